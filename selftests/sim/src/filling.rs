// SPDX-License-Identifier: GPL-2.0

//! What each class of a tree should get, as a fluid: progressive filling, and random trees.

use aqm_tc::tree::Class;

/// A class, by its position in a list that has the root first and parents before their children.
/// Rates are in Mbit/s, and 0 is none.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "they are a class's words")]
pub struct Spec {
    pub parent: usize,
    pub min: f64,
    pub max: f64,
    pub weight: f64,
    /// Its own hosts, and what they offer together.
    pub hosts: u32,
    pub offered: f64,
}

/// An offer that no link carries.
pub const FLOOD: f64 = 1e9;

impl Spec {
    fn limit(&self) -> f64 {
        if self.max == 0.0 {
            f64::INFINITY
        } else {
            self.max
        }
    }
}

/// The classes of a list. Their ids are their positions, and the class n has the prefix 10.0.n.0/24.
pub fn classes(specs: &[Spec]) -> Vec<Class> {
    let class = |(id, spec): (usize, &Spec)| Class {
        id: id as u32,
        parent: spec.parent as u32,
        min: (spec.min * 125e3) as u64,
        max: (spec.max * 125e3) as u64,
        weight: (spec.weight * 1e12) as u64,
        prefixes: Vec::from_iter(aqm_tc::tree::Prefix::new(
            0xffff_0a00_0000 | ((id as u128) << 8),
            120,
        )),
        name: String::new(),
    };
    specs.iter().enumerate().skip(1).map(class).collect()
}

struct Member {
    weight: f64,
    most: f64,
    /// The classes whose room it takes.
    path: Vec<usize>,
}

/// Raises all members in proportion to their weights, each until it is content or has no room.
fn fill(members: &[Member], room: &mut [f64]) -> Vec<f64> {
    let mut rates = vec![0.0; members.len()];
    loop {
        let has_room = |member: &Member| member.path.iter().all(|&class| room[class] > 1e-9);
        let open = Vec::from_iter(
            (members.iter().enumerate())
                .filter(|(i, it)| rates[*i] < it.most - 1e-9 && has_room(it)),
        );
        let mut weights = vec![0.0; room.len()];
        for (_, member) in &open {
            (member.path.iter()).for_each(|&class| weights[class] += member.weight);
        }
        let content = open.iter().map(|(i, it)| (it.most - rates[*i]) / it.weight);
        let full = (room.iter().zip(&weights)).filter(|(_, &weight)| weight > 0.0);
        let Some(step) = content.chain(full.map(|(r, w)| r / w)).reduce(f64::min) else {
            return rates;
        };
        (open.iter()).for_each(|(i, member)| rates[*i] += step * member.weight);
        (room.iter_mut().zip(weights)).for_each(|(room, weight)| *room -= step * weight);
    }
}

/// The rate of each class's own hosts. The minima must fit, and a class that has a minimum and
/// children must have a weight.
pub fn ideal(specs: &[Spec]) -> Vec<f64> {
    let count = specs.len();
    let mut demand = Vec::from_iter(specs.iter().map(|spec| spec.offered));
    // What the minima give a class, and what they give its children.
    let (mut given, mut below) = (vec![0.0; count], vec![0.0; count]);
    for (class, spec) in specs.iter().enumerate().rev() {
        demand[class] = demand[class].min(spec.limit());
        given[class] = demand[class].min(spec.min.max(below[class]));
        if class != 0 {
            demand[spec.parent] += demand[class];
            below[spec.parent] += given[class];
        }
    }
    let is_scope = |class: usize| class == 0 || specs[class].weight + specs[class].min > 0.0;
    let path = |mut class: usize| {
        let mut path = vec![class];
        while !is_scope(class) {
            class = specs[class].parent;
            path.push(class);
        }
        path
    };
    let (mut total, mut own) = (demand.clone(), vec![0.0; count]);
    for scope in (0..count).filter(|&class| is_scope(class)) {
        let mut room = Vec::from_iter((0..count).map(|i| specs[i].limit() - below[i]));
        room[scope] = total[scope] - below[scope];
        let (mut members, mut who) = (Vec::new(), Vec::new());
        for (class, spec) in specs.iter().enumerate() {
            let hosts = f64::from(spec.hosts);
            let weight = if spec.weight > 0.0 {
                spec.weight
            } else {
                hosts
            };
            let as_hosts = (hosts > 0.0).then_some((true, hosts, spec.offered, class));
            let most = demand[class] - given[class];
            let as_class =
                (class != 0 && is_scope(class)).then_some((false, weight, most, spec.parent));
            for (is_own, weight, most, from) in as_hosts.into_iter().chain(as_class) {
                let path = path(from);
                if path.last() == Some(&scope) && weight > 0.0 {
                    members.push(Member { weight, most, path });
                    who.push((class, is_own));
                }
            }
        }
        for ((class, is_own), rate) in who.into_iter().zip(fill(&members, &mut room)) {
            match is_own {
                true => own[class] = rate,
                false => total[class] = given[class] + rate,
            }
        }
    }
    own
}

/// A tree of 5 to 55 classes of every sort, with some hosts idle, some modest and most greedy. If
/// `fits`, the minima fit in nine tenths of each maximum.
pub fn random_tree(random: &mut fastrand::Rng, fits: bool) -> Vec<Spec> {
    let mut between = |low: f64, high: f64| low * (high / low).powf(random.f64());
    let inner = between(1.0, 11.0) as usize;
    let count = inner + between(5.0, 45.0) as usize;
    let mut specs = Vec::<Spec>::new();
    for class in 0..count {
        let mut chance = |p: f64| between(1.0, 2.0).log2() < p;
        let (is_inner, has_weight) = (class <= inner, chance(0.6) && class != 0);
        let (has_max, has_min) = (chance(0.8), chance(0.5) && (has_weight || !is_inner));
        let (is_busy, is_modest) = (chance(if is_inner { 0.3 } else { 0.85 }), chance(0.3));
        let max = match class {
            0 => between(30.0, 300.0),
            _ if is_inner => between(10.0, 200.0),
            _ => between(2.0, 100.0),
        };
        let some = |is_given: bool, value: f64| if is_given { value } else { 0.0 };
        let parents = class.min(inner + 1) as f64;
        specs.push(Spec {
            parent: (between(1.0, 2.0).log2() * parents) as usize,
            min: some(has_min, max * between(0.01, 0.7)),
            max: some(has_max || class == 0, max),
            weight: some(has_weight, between(1.0, 30.0)),
            hosts: some(is_busy, between(1.0, 5.0)) as u32,
            offered: some(is_busy, if is_modest { between(0.2, 20.0) } else { FLOOD }),
        });
    }
    while fits && !minima_fit(&specs) {
        (specs.iter_mut()).for_each(|spec| spec.min *= 0.8);
    }
    (specs.iter_mut().filter(|spec| spec.min < 0.01)).for_each(|spec| spec.min = 0.0);
    specs
}

fn minima_fit(specs: &[Spec]) -> bool {
    let mut below = vec![0.0; specs.len()];
    for (class, spec) in specs.iter().enumerate().skip(1).rev() {
        below[spec.parent] += spec.min.max(below[class]);
    }
    (specs.iter().zip(below)).all(|(spec, sum)| sum <= 0.9 * spec.limit())
}
