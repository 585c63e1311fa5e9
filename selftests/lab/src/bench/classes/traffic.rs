// SPDX-License-Identifier: GPL-2.0

//! Shares on random trees, and a call on a full access point.

use super::super::score::{Goal, Score};
use super::{peer, Provider};
use crate::experiment::prepare_guest;
use crate::Distribution;
use anyhow::Result;
use aqm_bench::TcSocket;
use aqm_report::write;
use aqm_sim::filling::{classes, ideal, random_tree, Spec, FLOOD};
use aqm_tc::tree::{host_prefix, load, Class};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

/// Each access point's Mbit/s, and its busy subscribers.
const ACCESS_POINTS: [(u64, u32); 3] = [(10, 10), (50, 40), (100, 100)];

/// Below so many Mbit/s a class has too few packets for a ratio, and its error counts against this.
const LEAST_RATE: f64 = 0.5;

/// The command line of the benchmark of shares and calls.
#[derive(Clone, Debug, clap::Args)]
pub struct ClassTraffic {
    /// How many random trees
    #[arg(long, value_name = "N", default_value_t = 12)]
    trees: u64,
    /// The seed of the first
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Where class-traffic.md goes
    #[arg(long, value_name = "DIRECTORY", default_value = "build/bench")]
    output: PathBuf,
}

fn install(provider: &Provider, megabits: f64, classes: &[Class]) -> Result<()> {
    let tree = format!("raqm_tree bandwidth {megabits}mbit match dst");
    (provider.shaper).run(&format!("tc qdisc add dev edge root handle 10: {tree}"))?;
    let mut netlink = TcSocket::open(&provider.shaper, "edge")?;
    let parts = load(1, classes, None);
    Ok(parts.iter().try_for_each(|part| netlink.edit_tree(part))?)
}

/// The p99 in ms of a busy subscriber's call and of an idle one's, on an access point of so many
/// Mbit/s whose `busy` subscribers each have two downloads.
pub fn access_point(megabits: u64, busy: u32, is_peer: bool) -> Result<[f64; 2]> {
    const MEGABIT: u64 = 125_000;
    let (mut provider, host) = (Provider::new(false)?, |n: u32| {
        Ipv4Addr::new(10, 0, 1, n as u8)
    });
    let node = |id, parent, megabits| Class {
        id,
        parent,
        max: megabits * MEGABIT,
        ..Class::default()
    };
    let mut all = vec![node(1000, 0, 500), node(1001, 1000, megabits)];
    all.extend((1..=busy + 1).map(|n| Class {
        min: MEGABIT / 10,
        weight: 25 * 10u64.pow(12),
        prefixes: vec![host_prefix(host(n).into())],
        ..node(n, 1001, 25)
    }));
    if is_peer {
        (provider.shaper).run("tc qdisc add dev edge root handle 10: htb")?;
        peer::add_classes(&provider.shaper, "edge", &all)?;
    } else {
        install(&provider, 1000.0, &all)?;
    }
    (1..=busy).try_for_each(|n| provider.download(host(n), 2))?;
    thread::sleep(Duration::from_secs(3));
    let delays = provider.call(&[1, busy + 1].map(host), 6.0)?;
    Ok([0, 1].map(|who| Distribution::of(delays[who].iter().copied()).p99))
}

/// Each class's hosts, with its position.
fn hosts(specs: &[Spec]) -> impl Iterator<Item = (usize, Ipv4Addr)> + '_ {
    let own = |(id, spec): (usize, &Spec)| {
        (1..=spec.hosts).map(move |n| (id, Ipv4Addr::new(10, 0, id as u8, n as u8)))
    };
    specs.iter().enumerate().flat_map(own)
}

/// A greedy class offers half as much again as it should get, whatever it does get.
fn open_loop(provider: &Provider, specs: &[Spec], random: &mut fastrand::Rng) -> Result<Vec<f64>> {
    const FRAME_BITS: f64 = 1514.0 * 8.0;
    let ((sender, receiver), want) = (provider.datagrams()?, ideal(specs));
    let (port, start) = (receiver.local_addr()?.port(), Instant::now());
    let mut due = BinaryHeap::from_iter(hosts(specs).map(|host| Reverse((start, host))));
    let mut send_until = |seconds| {
        let end = start + Duration::from_secs(seconds);
        while let Some(Reverse((at, (id, host)))) = due.peek().copied().filter(|it| it.0 .0 < end) {
            thread::sleep(at.saturating_duration_since(Instant::now()));
            sender.send_to(&[0; 1472], (host, port))?;
            let offered = match specs[id].offered {
                FLOOD => 1.5 * want[id] + 0.1,
                modest => modest,
            };
            let gap = FRAME_BITS * f64::from(specs[id].hosts) / (offered * 1e6);
            due.pop();
            let next = at + Duration::from_secs_f64(gap * (0.5 + random.f64()));
            due.push(Reverse((next, (id, host))));
        }
        Ok(())
    };
    send_until(2)?;
    provider.rates(|| send_until(8))
}

/// The error of each busy class's own hosts, and each class's rate over its maximum.
fn shares(seed: u64, is_tcp: bool) -> Result<[Vec<f64>; 2]> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut specs, mut provider) = (random_tree(&mut random, true), Provider::new(false)?);
    install(&provider, specs[0].max, &classes(&specs))?;
    let totals = if is_tcp {
        (specs.iter_mut().filter(|spec| spec.hosts != 0)).for_each(|spec| spec.offered = FLOOD);
        hosts(&specs).try_for_each(|(_, host)| provider.download(host, random.u32(1..4)))?;
        provider.settled_rates(12)?
    } else {
        open_loop(&provider, &specs, &mut random)?
    };
    let mut own = totals.clone();
    (specs.iter().zip(&totals).skip(1)).for_each(|(spec, total)| own[spec.parent] -= total);
    let busy = (own.iter().zip(ideal(&specs)).zip(&specs)).filter(|it| it.1.hosts != 0);
    let errors = busy.map(|((got, want), spec)| {
        let error = (got - want).abs() / want.max(LEAST_RATE);
        if error > 0.04 {
            eprintln!("tree {seed}: {got:.2} Mbit/s for {want:.2} in {spec:.2?}");
        }
        error
    });
    let limited = totals.iter().zip(&specs).filter(|it| it.1.max != 0.0);
    Ok([
        errors.collect(),
        limited.map(|(total, spec)| total / spec.max).collect(),
    ])
}

impl ClassTraffic {
    /// Measures here, in User-Mode Linux, and prints the table.
    pub fn run(&self) -> Result<()> {
        prepare_guest()?;
        let mut scores = Vec::new();
        let mut score = |set: &str, measure: &str, qdisc, goal, value| {
            scores.push(Score::single(set, measure.into(), qdisc, goal, Some(value)));
        };
        for (load, is_tcp, most) in [("open-loop load", false, 3.0), ("CUBIC", true, 5.0)] {
            let (mut errors, mut ratios) = (Vec::new(), Vec::new());
            for seed in self.seed..self.seed + self.trees {
                let [more_errors, more_ratios] = shares(seed, is_tcp)?;
                errors.extend(more_errors.iter().map(|error| error * 100.0));
                ratios.extend(more_ratios);
            }
            let set = format!(
                "{} busy classes on {} trees, {load}",
                errors.len(),
                self.trees
            );
            let (errors, ratios) = (Distribution::of(errors), Distribution::of(ratios));
            for (measure, goal, value) in [
                ("error of a share in %, mean", Goal::Report, errors.mean),
                ("error of a share in %, p99", Goal::AtMost(most), errors.p99),
                ("rate over max, highest", Goal::AtMost(1.01), ratios.max),
            ] {
                score(&set, measure, "raqm_tree", goal, value);
            }
        }
        for (megabits, busy) in ACCESS_POINTS {
            let set = format!("{busy} busy subscribers on {megabits} Mbit/s");
            for (qdisc, goal) in [
                ("htb and cake", Goal::Report),
                ("raqm_tree", Goal::AtMost(1.0)),
            ] {
                let [of_busy, of_idle] = access_point(megabits, busy, goal == Goal::Report)?;
                score(&set, "a busy one's call, p99 in ms", qdisc, goal, of_busy);
                score(&set, "an idle one's call, p99 in ms", qdisc, goal, of_idle);
            }
        }
        let text = Score::table(&scores).to_string();
        println!("{text}");
        write(&self.output.join("class-traffic.md"), &text)
    }
}
