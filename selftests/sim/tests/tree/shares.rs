// SPDX-License-Identifier: GPL-2.0

//! The class scheduler alone, under open-loop load and with timers that fire late.

use crate::Bench;
use aqm_core::class::tree::{Head, Sent, ONE_HOST};
use aqm_core::math::units::Nanos;
use aqm_sim::filling::{classes, ideal, random_tree, Spec, FLOOD};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

const SECOND: u64 = 1_000_000_000;
const CALL_PACKET: u32 = 214;

#[derive(Default)]
struct Source {
    size: u32,
    queued: u32,
    /// When each of its sparse packets arrived.
    sparse: VecDeque<u64>,
    bytes: u64,
    delays: Vec<f64>,
}

impl Source {
    fn head(&self) -> Head {
        match (self.sparse.len(), self.queued) {
            (0, 0) => Head::Empty,
            (0, _) => Head::Bulk,
            _ => Head::Sparse,
        }
    }
}

/// Gives the Mbit/s of each class's own hosts, and the delays of its sparse packets in ms. `calls`
/// are the classes that send those, each with the nanoseconds between two.
fn run(specs: &[Spec], calls: &[(usize, u64)], seconds: u64, seed: u64) -> Vec<(f64, Vec<f64>)> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut bench = Bench::new();
    bench.load(&classes(specs), None).unwrap();
    let tree = &mut bench.tree;
    let index =
        Vec::from_iter((0..specs.len()).map(|id| tree.class_of_minor(id as u16).unwrap_or(0)));
    let (start, end, mut now) = (2 * SECOND, (2 + seconds) * SECOND, SECOND);
    let mut sources = Vec::from_iter(specs.iter().map(|_| Source {
        size: [1514, 1514, random.u32(300..1514)][random.usize(..3)],
        ..Source::default()
    }));
    let busy = (0..specs.len()).filter(|&class| specs[class].offered > 0.0);
    let mut arrivals = BinaryHeap::from_iter(
        (busy.map(|class| (class, 0)).chain(calls.iter().copied()))
            .map(|(class, gap)| Reverse((now + random.u64(..SECOND / 20), class, gap))),
    );
    while now < end {
        while let Some(&Reverse((at, class, gap))) = arrivals.peek().filter(|it| it.0 .0 <= now) {
            arrivals.pop();
            let (source, offered) = (&mut sources[class], specs[class].offered);
            let mean = match gap {
                0 => f64::from(source.size) * 8e3 / offered,
                _ => gap as f64,
            };
            match gap {
                0 if offered == FLOOD => source.queued = u32::MAX,
                0 => source.queued = (source.queued + 1).min(100),
                _ if source.sparse.len() < 100 => source.sparse.push_back(at),
                _ => {}
            }
            if gap != 0 || offered != FLOOD {
                arrivals.push(Reverse((
                    at + (mean * (0.5 + random.f64())) as u64,
                    class,
                    gap,
                )));
            }
            tree.set_head(index[class], source.head(), Nanos(now));
        }
        let class = match crate::next(tree, Nanos(now)) {
            Ok(next) => index.iter().position(|&it| it == next).unwrap(),
            Err(wake) => {
                let timer = wake.map_or(end, |time| time.0.max(now) + random.u64(..50_000));
                now = timer.min(arrivals.peek().map_or(end, |it| it.0 .0));
                continue;
            }
        };
        let source = &mut sources[class];
        let arrived = source.sparse.pop_front();
        let wire = arrived.map_or(source.size, |_| CALL_PACKET);
        source.queued -= u32::from(arrived.is_none());
        if now >= start {
            source.bytes += u64::from(wire);
            (source.delays).extend(arrived.map(|at| (now - at) as f64 / 1e6));
        }
        let sent = Sent {
            wire,
            length: wire,
            segments: 1,
            sojourn: Nanos::ZERO,
            hosts: specs[class].hosts.max(1) * ONE_HOST,
        };
        tree.sent(index[class], &sent, source.head(), Nanos(now));
        now += (f64::from(wire) * 8e3 / specs[0].max) as u64;
    }
    let result = |source: Source| (source.bytes as f64 * 8e-6 / seconds as f64, source.delays);
    sources.into_iter().map(result).collect()
}

fn rates(specs: &[Spec], seconds: u64, seed: u64) -> Vec<f64> {
    let results = run(specs, &[], seconds, seed).into_iter();
    results.map(|(rate, _)| rate).collect()
}

/// Each class's rate with those below it.
fn totals(specs: &[Spec], own: &[f64]) -> Vec<f64> {
    let mut totals = own.to_vec();
    for class in (1..specs.len()).rev() {
        totals[specs[class].parent] += totals[class];
    }
    totals
}

fn percentile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share) as usize]
}

fn assert_within_maxima(specs: &[Spec], own: &[f64], seed: u64) {
    for (spec, total) in specs.iter().zip(totals(specs, own)) {
        let is_within = spec.max == 0.0 || total <= 1.002 * spec.max;
        assert!(is_within, "seed {seed}: {total} in {spec:?}");
    }
}

fn link(max: f64) -> Spec {
    Spec {
        max,
        ..Spec::default()
    }
}

fn greedy(parent: usize, min: f64, max: f64, weight: f64) -> Spec {
    Spec {
        parent,
        min,
        max,
        weight,
        hosts: 1,
        offered: FLOOD,
    }
}

fn idle(parent: usize, min: f64, max: f64, weight: f64) -> Spec {
    Spec {
        hosts: 0,
        offered: 0.0,
        ..greedy(parent, min, max, weight)
    }
}

#[track_caller]
fn assert_rates(specs: &[Spec], expected: &[f64]) {
    let got = rates(specs, 20, 1);
    let is_near = |(got, want): (&f64, &f64)| (got - want).abs() <= 0.02 * want;
    assert!(got.iter().zip(expected).all(is_near), "{got:?}");
}

/// Asserts that on so many random trees, the `rates` of a seed are near the ideal ones.
pub fn assert_progressive_filling(trees: u64, rates: impl Fn(&[Spec], u64) -> Vec<f64>) {
    let mut errors = Vec::new();
    for seed in 0..trees {
        let specs = random_tree(&mut fastrand::Rng::with_seed(seed), true);
        let (want, got) = (ideal(&specs), rates(&specs, seed));
        for class in (0..specs.len()).filter(|&class| specs[class].offered > 0.0) {
            // Less than 0.5 Mbit/s is too few packets for a ratio.
            let error = (got[class] - want[class]).abs() / want[class].max(0.5);
            if error > 0.05 {
                let (spec, got, want) = (specs[class], got[class], want[class]);
                println!("seed {seed}, class {class}: {got:.2} for {want:.2} in {spec:.2?}");
            }
            errors.push(error);
        }
    }
    let [p50, p99, worst] = [0.5, 0.99, 1.0].map(|share| percentile(&mut errors, share));
    println!(
        "{} classes: p50 {p50:.4}, p99 {p99:.4}, worst {worst:.4}",
        errors.len()
    );
    assert!(p99 < 0.03 && worst < 0.2);
}

#[test]
fn shares_follow_progressive_filling() {
    assert_progressive_filling(120, |specs, seed| {
        let got = rates(specs, 8, seed);
        assert_within_maxima(specs, &got, seed);
        let used = got.iter().sum::<f64>() / ideal(specs).iter().sum::<f64>();
        assert!(used > 0.99, "seed {seed}: {used} of the link");
        got
    });
}

#[test]
fn minima_that_do_not_fit_break_no_maximum_and_waste_nothing() {
    for seed in 0..40 {
        let mut specs = random_tree(&mut fastrand::Rng::with_seed(seed), false);
        let got = rates(&specs, 8, seed);
        assert_within_maxima(&specs, &got, seed);
        specs.iter_mut().for_each(|spec| spec.min = 0.0);
        let used = got.iter().sum::<f64>() / ideal(&specs).iter().sum::<f64>();
        assert!(used > 0.97, "seed {seed}: {used} of the link");
    }
}

#[test]
fn minima_that_do_not_fit_shrink_in_proportion_and_leave_three_per_cent() {
    let members = |parent| [30.0, 10.0, 0.0].map(|min| greedy(parent, min, 0.0, 0.0));
    let expected = [0.0, 0.0, 23.25, 7.75, 1.0];
    // What they do not fit in is the link, a maximum, or a minimum that has shrunk.
    for top in [
        [link(32.0), idle(0, 0.0, 0.0, 0.0)],
        [link(100.0), idle(0, 0.0, 32.0, 0.0)],
        [link(32.0), idle(0, 50.0, 0.0, 1.0)],
    ] {
        assert_rates(&[&top[..], &members(1)].concat(), &expected);
    }
}

#[test]
fn a_minimum_holds_below_a_class_with_a_small_share_or_a_smaller_minimum() {
    for min in [0.0, 2.0] {
        let specs = [
            link(20.0),
            idle(0, min, 0.0, 1.0),
            greedy(1, 10.0, 0.0, 0.0),
            greedy(0, 0.0, 0.0, 9.0),
        ];
        assert_rates(&specs, &[0.0, 0.0, 11.0, 9.0]);
    }
}

#[test]
fn the_members_of_a_class_with_only_a_minimum_share_the_rest_as_if_it_were_not_there() {
    let specs = [
        greedy(0, 0.0, 60.0, 0.0),
        idle(0, 10.0, 0.0, 0.0),
        greedy(1, 0.0, 0.0, 3.0),
        greedy(1, 0.0, 0.0, 0.0),
    ];
    assert_rates(&specs, &[10.0, 0.0, 37.5, 12.5]);
}

/// An access point of 50 Mbit/s with so many busy subscribers, and one more that is idle.
fn access_point(busy: usize, min: f64) -> Vec<Spec> {
    let mut specs = vec![
        link(1000.0),
        idle(0, 0.0, 500.0, 0.0),
        idle(1, 0.0, 50.0, 0.0),
    ];
    specs.extend((0..busy).map(|_| greedy(2, min, 50.0, 50.0)));
    specs.push(idle(2, min, 50.0, 50.0));
    specs
}

#[test]
fn a_call_waits_under_a_millisecond_on_a_full_access_point() {
    for (busy, min) in [(20, 0.0), (20, 0.1), (100, 0.1), (40, 1.0), (100, 1.0)] {
        let callers = [3, busy + 3];
        let calls = callers.map(|class| (class, SECOND / 50));
        let mut results = run(&access_point(busy, min), &calls, 20, 1);
        for class in callers {
            let p99 = percentile(&mut results[class].1, 0.99);
            assert!(p99 < 1.0, "{busy} busy, min {min}, class {class}: {p99} ms");
        }
        let ratio = results[3].0 / results[4].0;
        assert!(
            (ratio - 1.0).abs() < 0.02,
            "{busy} busy, min {min}: {ratio}"
        );
    }
}

#[test]
fn going_first_gains_a_class_nothing() {
    for seed in 0..30 {
        let specs = random_tree(&mut fastrand::Rng::with_seed(seed), true);
        let Some(cheat) = specs.iter().rposition(|spec| spec.offered == FLOOD) else {
            continue;
        };
        let gap = f64::from(CALL_PACKET) * 8e3 / specs[0].max;
        let got = run(&specs, &[(cheat, gap as u64)], 4, seed)[cheat].0;
        let want = ideal(&specs)[cheat];
        assert!(got < 1.1 * want + 0.05, "seed {seed}: {got} for {want}");
    }
}
