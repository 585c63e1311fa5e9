// SPDX-License-Identifier: GPL-2.0

//! One interface's classes, checked against each other and numbered for the kernel.

use super::draft::{show_rate, Draft, Drafts, Parent, Source};
use crate::shaping::Way;
use aqm_core::uapi::tree::{MAX_CLASS_PREFIXES, MAX_LEVELS, MAX_PREFIXES, NO_MINOR};
use aqm_netlink::{Mac, Neighbour};
use aqm_tc::tree::{host_prefix, kept_name, show_prefix, Class, Prefix};
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::sync::Arc;

/// One direction's classes, in the order of their ids.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    /// The kernel keeps this with the classes, so comparing them takes no dump. No classes have 0.
    pub digest: u64,
    pub classes: Arc<[Class]>,
}

impl Tree {
    fn new(classes: Vec<Class>) -> Self {
        Self {
            digest: (hash(&classes) | 1) * u64::from(!classes.is_empty()),
            classes: classes.into(),
        }
    }
}

impl PartialEq for Tree {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

#[derive(Debug, Default)]
pub struct Hierarchy {
    trees: [Tree; 2],
    /// The id of the class that each MAC address is in.
    macs: HashMap<Mac, u32>,
}

impl Hierarchy {
    /// Adds to the drafts' mistakes what is wrong between them. If they then have any, it is empty.
    pub(super) fn new(drafts: &mut Drafts) -> Self {
        let all = std::mem::take(&mut drafts.all);
        let parents = find_parents(&all, drafts);
        check_levels(&all, &parents, drafts);
        check_limits(&all, drafts);
        let mut prefixes = owners(&all, |it| &it.prefixes, show_prefix, drafts);
        let macs = owners(&all, |it| &it.macs, |mac| *mac, drafts);
        if let Some(&(_, last)) = prefixes.get(MAX_PREFIXES as usize) {
            let message =
                format!("all classes together can have at most {MAX_PREFIXES} addresses.");
            drafts.mistake(all[last].source, all[last].line, message);
        }
        if !drafts.mistakes.is_empty() {
            return Self::default();
        }

        let (ids, names) = (ids(&all), names(&all));
        let mut own = vec![Vec::<Prefix>::new(); all.len()];
        (prefixes.drain(..)).for_each(|(prefix, index)| own[index].push(prefix));
        let mut order = Vec::from_iter(0..all.len());
        order.sort_unstable_by_key(|&index| ids[index]);
        let trees = Way::BOTH.map(|way| {
            let class = |&index: &usize| {
                let limits = all[index].limits[way as usize];
                Class {
                    id: ids[index],
                    parent: parents[index].map_or(0, |parent| ids[parent]),
                    name: kept_name(&names[index]).to_owned(),
                    min: limits.min,
                    max: limits.max,
                    weight: limits.weight,
                    prefixes: own[index].clone(),
                }
            };
            Tree::new(order.iter().map(class).collect())
        });
        let macs = (macs.into_iter().map(|(mac, index)| (mac, ids[index]))).collect();
        Self { trees, macs }
    }

    /// Whether any class finds its devices in the neighbour table.
    pub fn has_macs(&self) -> bool {
        !self.macs.is_empty()
    }

    /// A direction's classes, with the addresses that their MAC addresses now have. An address that
    /// a file gives to a class stays there.
    pub fn tree(&self, way: Way, neighbours: &[Neighbour]) -> Tree {
        let tree = &self.trees[way as usize];
        let found = (neighbours.iter().filter(|it| is_routed(&it.address)))
            .filter_map(|it| Some((host_prefix(it.address), *self.macs.get(&it.mac?)?)));
        let mut found = Vec::from_iter(found);
        if found.is_empty() {
            return tree.clone();
        }
        found.sort_unstable();
        let given = tree.classes.iter().flat_map(|class| &class.prefixes);
        let (mut taken, mut classes) = (HashSet::<_>::from_iter(given), tree.classes.to_vec());
        for (prefix, id) in found.iter().filter(|(prefix, _)| taken.insert(prefix)) {
            let index = classes.partition_point(|class| class.id < *id);
            let prefixes = &mut classes[index].prefixes;
            if prefixes.len() < MAX_CLASS_PREFIXES {
                prefixes.insert(prefixes.partition_point(|it| it < prefix), *prefix);
            }
        }
        Tree::new(classes)
    }
}

fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The ids that a file's classes can have. The configuration's are minor numbers, which filters can name.
fn id_range(source: Source) -> (u64, u64) {
    match source {
        Source::Configuration => (1, NO_MINOR.into()),
        _ => (1 << 16, 1 << 32),
    }
}

/// Whether packets from this address can cross a router, and so reach a class.
pub fn is_routed(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !address.is_link_local(),
        IpAddr::V6(address) => !address.is_unicast_link_local(),
    }
}

/// The id of a class, unless another had it first. It does not depend on the rest of the file, so an
/// edit leaves each class its packets and its counters.
pub fn id_of(source: Source, key: &str) -> u32 {
    let (first, end) = id_range(source);
    (first + hash(&(source, key)) % (end - first)) as u32
}

fn ids(all: &[Draft]) -> Vec<u32> {
    let mut ids = Vec::from_iter(all.iter().map(|it| id_of(it.source, &it.key)));
    let mut order = Vec::from_iter(0..all.len());
    order.sort_unstable_by_key(|&index| (ids[index], &all[index].key));
    let mut taken = HashSet::<u32>::from_iter(ids.iter().copied());
    let mut last = 0;
    for index in order {
        if std::mem::replace(&mut last, ids[index]) == ids[index] {
            let (first, end) = id_range(all[index].source);
            let mut others = (u64::from(last)..end).chain(first..end).map(|id| id as u32);
            ids[index] = others.find(|&id| taken.insert(id)).unwrap_or(last);
        }
    }
    ids
}

/// Names that several share are told apart by their keys.
fn names(all: &[Draft]) -> Vec<String> {
    let mut counts = HashMap::<&str, usize>::with_capacity(all.len());
    (all.iter()).for_each(|it| *counts.entry(&it.name).or_default() += 1);
    let name = |it: &Draft| match counts[&*it.name] > 1 && it.key != it.name {
        true => format!("{} ({})", it.name, it.key),
        false => it.name.clone(),
    };
    all.iter().map(name).collect()
}

/// Each draft's parent among them.
fn find_parents(all: &[Draft], drafts: &mut Drafts) -> Vec<Option<usize>> {
    let (mut by_name, mut by_id) = (HashMap::<String, Vec<usize>>::new(), HashMap::new());
    for (index, draft) in all.iter().enumerate() {
        if draft.source == Source::Subscribers {
            continue;
        }
        let alike = by_name.entry(draft.name.to_lowercase()).or_default();
        // Nodes in different places may share a name.
        if let Some(&first) = (alike.first()).filter(|&&it| all[it].source == Source::Configuration)
        {
            let (name, line) = (&draft.name, all[first].line);
            let message = format!(
                "{name:?} is also the name of the class in line {line} of the configuration."
            );
            drafts.mistake(draft.source, draft.line, message);
            continue;
        }
        alike.push(index);
        if draft.source == Source::Network {
            by_id.insert(&draft.key, index);
        }
    }
    let find = |draft: &Draft| {
        let (ids, name) = match &draft.parent {
            Parent::Top => return Ok(None),
            Parent::Draft(index) => return Ok(Some(*index)),
            Parent::Named { ids, name } => (ids, name),
        };
        if let Some(&index) = ids.iter().find_map(|id| by_id.get(id)) {
            return Ok(Some(index));
        }
        let mut alike = by_name
            .get(&name.to_lowercase())
            .cloned()
            .unwrap_or_default();
        if alike.iter().any(|&it| all[it].name == *name) {
            alike.retain(|&it| all[it].name == *name);
        }
        let named = [name, &ids[1], &ids[0]]
            .into_iter()
            .find(|it| !it.is_empty());
        match alike[..] {
            [index] => Ok(Some(index)),
            // Without a network all subscribers are at the top, as in LibreQoS.
            [] if draft.source == Source::Subscribers && by_id.is_empty() => Ok(None),
            [] => Err(format!(
                "the parent {:?} of {:?} does not exist.",
                named.unwrap_or(name),
                draft.name
            )),
            [a, b, ..] => Err(format!(
                "the parent {name:?} may be the node in line {} or in line {} of the network. \
                 Give them different names.",
                all[a].line, all[b].line
            )),
        }
    };
    let parent = |draft: &Draft| {
        let found = find(draft).map_err(|why| drafts.mistake(draft.source, draft.line, why));
        found.ok().flatten()
    };
    all.iter().map(parent).collect()
}

/// Finds each class that is in a loop, or is the first to be too deep.
fn check_levels(all: &[Draft], parents: &[Option<usize>], drafts: &mut Drafts) {
    const LEVELS: usize = MAX_LEVELS as usize;
    let above = |index: usize| std::iter::successors(parents[index], |&it| parents[it]);
    let mut is_explained = false;
    let mut too_deep = None;
    for (index, draft) in all.iter().enumerate() {
        let message = match above(index).take(LEVELS + 1).position(|it| it == index) {
            Some(_) => "is in a loop: it is below itself.".to_owned(),
            None => match above(index).take(LEVELS + 1).count() {
                ..LEVELS => continue,
                LEVELS => format!("is too deep. Classes can have at most {LEVELS} levels."),
                _ => {
                    too_deep.get_or_insert(draft);
                    continue;
                }
            },
        };
        is_explained = true;
        drafts.mistake(
            draft.source,
            draft.line,
            format!("{:?} {message}", draft.name),
        );
    }
    if let Some(draft) = too_deep.filter(|_| !is_explained) {
        let message = format!("{:?} is in or below a loop of parents.", draft.name);
        drafts.mistake(draft.source, draft.line, message);
    }
}

fn check_limits(all: &[Draft], drafts: &mut Drafts) {
    for draft in all {
        let mut mistake = |fault| {
            drafts.mistake(
                draft.source,
                draft.line,
                format!("{:?} {fault}", draft.name),
            );
        };
        for (way, limits) in Way::BOTH.into_iter().zip(draft.limits) {
            if limits.max != 0 && limits.min > limits.max {
                let (way, [min, max]) = (way.name(), [limits.min, limits.max].map(show_rate));
                mistake(format!(
                    "has its {way} minimum, {min}, above its maximum, {max}."
                ));
            }
        }
        if draft.prefixes.len() > MAX_CLASS_PREFIXES {
            mistake(format!(
                "has over {MAX_CLASS_PREFIXES} addresses and prefixes."
            ));
        }
    }
}

/// Each address with the index of its draft, in order. One that a second draft has is a mistake.
fn owners<T: Copy + Ord, D: Display>(
    all: &[Draft],
    addresses: impl Fn(&Draft) -> &Vec<(T, usize)>,
    show: impl Fn(&T) -> D,
    drafts: &mut Drafts,
) -> Vec<(T, usize)> {
    let mut uses = Vec::new();
    for (index, draft) in all.iter().enumerate() {
        let own = addresses(draft).iter();
        uses.extend(own.map(|&(address, line)| (address, draft.source, line, index)));
    }
    uses.sort_unstable();
    let first_use = |same: &[(T, Source, usize, usize)]| {
        let (address, first_source, first_line, first) = same[0];
        for &(_, source, line, index) in same.iter().filter(|it| it.3 != first) {
            let file = match source == first_source {
                true => "",
                false => " of the configuration",
            };
            let (address, name, other) = (show(&address), &all[index].name, &all[first].name);
            let message = format!(
                "{address} of {name:?} also belongs to {other:?}, in line {first_line}{file}."
            );
            drafts.mistake(source, line, message);
        }
        (address, first)
    };
    uses.chunk_by(|a, b| a.0 == b.0).map(first_use).collect()
}
