// SPDX-License-Identifier: GPL-2.0

//! What the flow scheduler promises for any traffic, on generated mixes of hosts and senders.
//! Times are seconds, and rates are bit/s.

mod senders;

use aqm_core::aqm::laws::KINDS;
use aqm_sim::platform::FRAME;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestCaseResult};
use senders::{Fate, Group, Link, Sender};

/// The least part of its share that a busy host or flow gets.
const SHARE: f64 = 0.9;
/// The most that a flow below [`SHARE`] of its share loses.
const LOSS: f64 = 0.001;
const FRAME_BITS: f64 = FRAME as f64 * 8.0;

/// The modes that share the link between hosts, and then between each host's flows.
const DUAL_MODES: &[&str] = &["dual-srchost", "dual-dsthost", "triple-isolate"];
const HOST_MODES: &[&str] = &[
    "srchost",
    "dsthost",
    "hosts",
    "dual-srchost",
    "dual-dsthost",
    "triple-isolate",
];
const FLOW_MODES: &[&str] = &["flows", "dual-srchost", "dual-dsthost", "triple-isolate"];

fn config() -> ProptestConfig {
    let mut config = ProptestConfig::with_cases(48);
    (config.max_shrink_iters, config.failure_persistence) = (16, None);
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// Any kind on a link of 5 to 30 Mbit/s, with one of `modes` and with `sizes` for its tables.
fn link(
    modes: &'static [&'static str],
    sizes: impl Strategy<Value = String>,
) -> impl Strategy<Value = Link> {
    let kind = select(Vec::from_iter(KINDS.iter().map(|kind| kind.name)));
    let extras = select(&["besteffort", "diffserv3", "besteffort l4s", "diffserv3 l4s"][..]);
    let words = (kind, sizes, select(modes), extras);
    (words, 5..=30u32, any::<[bool; 2]>(), any::<u64>()).prop_map(
        |((kind, sizes, mode, extras), megabits, [shapes, either], seed)| Link {
            words: format!("{kind} {sizes} {mode} {extras}"),
            rate: f64::from(megabits) * 1e6,
            shapes,
            hosts_receive: mode.contains("dst") || (either && !mode.contains("src")),
            own_servers: mode == "triple-isolate",
            seed,
        },
    )
}

fn usual_sizes() -> impl Strategy<Value = String> {
    let limit = select(&["", "limit 1000"][..]);
    (select(&[256, 1024, 8192][..]), limit).prop_map(|(n, limit)| format!("flows {n} {limit}"))
}

/// Few queues, or little room for packets, or both.
fn small_sizes() -> impl Strategy<Value = String> {
    let limit = select(&["", "limit 100", "limit 300", "memlimit 256kb"][..]);
    (select(&[32, 64, 1024][..]), limit).prop_map(|(n, limit)| format!("flows {n} {limit}"))
}

/// Like flows, on a link whose rate is not yet known.
#[derive(Clone, Copy, Debug)]
struct Load {
    flows: u32,
    behaviour: Behaviour,
    size: u32,
    rtt_ms: u32,
}

/// The numbers are for all of the flows together, in per cent of the link.
#[derive(Clone, Copy, Debug)]
enum Behaviour {
    Paced(u32),
    /// Each flow has at least two packets in flight.
    IgnoresLoss(u32),
    AnswersLoss,
    AnswersMarks,
}

impl Load {
    fn on(self, host: usize, link: &Link) -> Group {
        let rtt = f64::from(self.rtt_ms) / 1e3;
        let each = |percent| link.rate * f64::from(percent) / 100.0 / f64::from(self.flows);
        let packets = |percent| (each(percent) * rtt / f64::from(self.size * 8)).ceil() as u32;
        Group {
            host: host as u16,
            flows: self.flows,
            sender: match self.behaviour {
                Behaviour::Paced(percent) => Sender::Paced(each(percent)),
                Behaviour::IgnoresLoss(percent) => Sender::Window(packets(percent).max(2)),
                Behaviour::AnswersLoss => Sender::Reno,
                Behaviour::AnswersMarks => Sender::RenoEcn,
            },
            size: self.size,
            rtt,
            dscp: 0,
        }
    }
}

fn size() -> impl Strategy<Value = u32> {
    prop_oneof![Just(FRAME), 200..=FRAME]
}

fn ignores_loss() -> impl Strategy<Value = Behaviour> {
    prop_oneof![
        (20..=200u32).prop_map(Behaviour::Paced),
        (100..=300u32).prop_map(Behaviour::IgnoresLoss),
    ]
}

fn answers() -> impl Strategy<Value = Behaviour> {
    select(&[Behaviour::AnswersLoss, Behaviour::AnswersMarks][..])
}

fn load(
    flows: impl Strategy<Value = u32>,
    behaviour: impl Strategy<Value = Behaviour>,
    rtt_ms: impl Strategy<Value = u32>,
) -> impl Strategy<Value = Load> {
    (flows, behaviour, size(), rtt_ms).prop_map(|(flows, behaviour, size, rtt_ms)| Load {
        flows,
        behaviour,
        size,
        rtt_ms,
    })
}

/// Any behaviour at any round trip.
fn any_load(flows: impl Strategy<Value = u32>) -> impl Strategy<Value = Load> {
    load(flows, prop_oneof![ignores_loss(), answers()], 5..=60u32)
}

/// A host with a few flows, dozens, or more than there are queues.
fn neighbour() -> impl Strategy<Value = Load> {
    any_load(prop_oneof![1..=4u32, 5..=100u32, 500..=3000u32])
}

/// A host that can fill its share. Flows that halve their windows can, if there are several and
/// their round trip is short.
fn busy_host() -> impl Strategy<Value = Load> {
    prop_oneof![
        load(1..=8u32, ignores_loss(), 5..=60u32),
        load(3..=8u32, answers(), 4..=10u32),
    ]
}

/// A paced flow: its rate in per cent of its share, and its packets' size.
fn thin_flow() -> impl Strategy<Value = (u32, u32)> {
    (5..90u32, 100..=FRAME)
}

fn thin(host: usize, share: f64, (percent, size): (u32, u32)) -> Group {
    Group {
        host: host as u16,
        flows: 1,
        sender: Sender::Paced(share * f64::from(percent) / 100.0),
        size,
        rtt: 0.0,
        dscp: 0,
    }
}

/// Each load on a host of its own.
fn hosts(link: &Link, loads: &[&[Load]]) -> Vec<Group> {
    let loads = loads.concat().into_iter().enumerate();
    loads.map(|(host, load)| load.on(host, link)).collect()
}

/// The max-min fair share: what each gets who asks for more.
fn fair_share(mut rate: f64, demands: impl Iterator<Item = f64>) -> f64 {
    let mut demands = Vec::from_iter(demands);
    demands.sort_by(|a, b| b.total_cmp(a));
    while let Some(&least) = demands.last() {
        let share = rate / demands.len() as f64;
        if least > share {
            return share;
        }
        rate -= least;
        demands.pop();
    }
    f64::INFINITY
}

fn host_demand(group: &Group) -> f64 {
    group.demand() * f64::from(group.flows)
}

fn gets_its_share(fate: &Fate, share: f64) -> TestCaseResult {
    let part = fate.rate / share;
    prop_assert!(part >= SHARE, "it got {part:.2} of its share");
    Ok(())
}

/// A round is at its longest when each turn overdraws its quantum, of a full packet, by as much.
fn is_unharmed(fate: &Fate, share: f64) -> TestCaseResult {
    prop_assert!(fate.loss() <= LOSS, "it lost {:.2} %", fate.loss() * 100.0);
    let round_ms = 2.0 * FRAME_BITS / share * 1e3;
    let wait_ms = fate.longest_wait() * 1e3;
    prop_assert!(
        wait_ms <= round_ms,
        "it waited {wait_ms:.1} ms, and a round takes {round_ms:.1}"
    );
    Ok(())
}

/// The first of `groups`, each on a host of its own, gets its share.
fn first_host_gets_its_share(link: &Link, groups: &[Group]) -> TestCaseResult {
    let share = fair_share(link.rate, groups.iter().map(host_demand));
    let fate = Fate::of(&link.carry(groups)[0]);
    gets_its_share(&fate, share.min(host_demand(&groups[0])))
}

/// A thin flow on a further host is unharmed by `loads`.
fn thin_host_is_unharmed(link: &Link, loads: &[Load], flow: (u32, u32)) -> TestCaseResult {
    let mut groups = hosts(link, &[loads]);
    let share = link.rate / (loads.len() + 1) as f64;
    groups.push(thin(loads.len(), share, flow));
    is_unharmed(&link.carry(&groups)[loads.len()][0], share)
}

// 1. A share is never taken.
proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_busy_host_gets_its_share_whatever_the_others_send(
        link in link(HOST_MODES, usual_sizes()),
        host in busy_host(),
        others in vec(neighbour(), 1..=4),
    ) {
        first_host_gets_its_share(&link, &hosts(&link, &[&[host], &others]))?;
    }

    #[test]
    fn a_busy_flow_gets_its_share_whatever_its_hosts_other_flows_send(
        link in link(FLOW_MODES, usual_sizes()),
        flow in load(Just(1), ignores_loss(), 5..=60u32),
        others in vec(any_load(1..=6u32), 1..=3),
    ) {
        let groups = Vec::from_iter([flow].iter().chain(&others).map(|load| load.on(0, &link)));
        let demands = groups.iter().flat_map(|g| (0..g.flows).map(|_| g.demand()));
        let share = fair_share(link.rate, demands).min(groups[0].demand());
        gets_its_share(&link.carry(&groups)[0][0], share)?;
    }
}

// 2. A flow below its share loses nothing, and waits no longer than a round.
proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_flow_below_its_share_is_unharmed_by_other_hosts(
        link in link(HOST_MODES, usual_sizes()),
        flow in thin_flow(),
        others in vec(neighbour(), 1..=4),
    ) {
        thin_host_is_unharmed(&link, &others, flow)?;
    }

    #[test]
    fn a_flow_below_its_share_is_unharmed_by_its_own_host(
        link in link(DUAL_MODES, usual_sizes()),
        flow in thin_flow(),
        own in any_load(1..=8u32),
        others in vec(any_load(1..=30u32), 0..=3),
    ) {
        let mut groups = hosts(&link, &[&[own], &others]);
        let share = link.rate / groups.len() as f64 / f64::from(own.flows + 1);
        groups.push(thin(0, share, flow));
        is_unharmed(&link.carry(&groups)[groups.len() - 1][0], share)?;
    }

    #[test]
    fn video_below_its_share_loses_no_key_frame(
        link in link(FLOW_MODES, usual_sizes()),
        percent in 30..85u32,
        others in any_load(1..=6u32),
    ) {
        let share = link.rate / f64::from(others.flows + 1);
        let video = Group {
            sender: Sender::Video(share * f64::from(percent) / 100.0),
            ..thin(0, share, (percent, 1200))
        };
        let loss = link.carry(&[video, others.on(0, &link)])[0][0].loss();
        prop_assert!(loss <= LOSS, "it lost {:.2} %", loss * 100.0);
    }

    /// The voice tier's share is a quarter of the link, however many hosts there are.
    #[test]
    fn a_flow_below_its_tiers_threshold_is_unharmed(
        link in link(FLOW_MODES, usual_sizes()),
        flow in thin_flow(),
        others in vec(any_load(1..=30u32), 6..=9),
    ) {
        let link = Link { words: link.words.replace("besteffort", "diffserv3"), ..link };
        let (mut groups, share) = (hosts(&link, &[&others]), link.rate / 4.0);
        groups.push(Group { dscp: 46, ..thin(others.len(), share, flow) });
        is_unharmed(&link.carry(&groups)[others.len()][0], share)?;
    }
}

// 3. Tables and memory are shared like the link.
proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_host_that_fills_the_queues_or_the_buffer_takes_no_others_share(
        link in link(DUAL_MODES, small_sizes()),
        host in busy_host(),
        hogs in vec(any_load(200..=3000u32), 1..=2),
    ) {
        first_host_gets_its_share(&link, &hosts(&link, &[&[host], &hogs]))?;
    }

    #[test]
    fn a_host_that_fills_the_queues_or_the_buffer_harms_no_others_thin_flow(
        link in link(DUAL_MODES, small_sizes()),
        flow in thin_flow(),
        hogs in vec(any_load(200..=3000u32), 1..=2),
    ) {
        thin_host_is_unharmed(&link, &hogs, flow)?;
    }
}

// 4. A flow's signals follow its own answer to them.
proptest! {
    #![proptest_config(config())]

    /// The measure is the same flow alone on a link as fast as its share. A tenth less rate takes a
    /// quarter more signals, and four seconds of them are a small sample.
    #[test]
    fn flows_that_ignore_loss_raise_neither_anothers_signals_nor_its_queue(
        link in link(FLOW_MODES, usual_sizes()),
        target_ms in select(&[5, 15][..]),
        flow in load(Just(1), answers(), 5..=20u32),
        others in vec(load(Just(1), (100..=300u32).prop_map(Behaviour::IgnoresLoss), 5..=60u32), 1..=2),
    ) {
        let link = Link { words: format!("{} target {target_ms}ms", link.words), ..link };
        let groups = hosts(&link, &[&[flow], &others]);
        let share = link.rate / groups.len() as f64;
        let beside = &link.carry(&groups)[0][0];
        let alone = &Link { rate: share, ..link }.carry(&groups[..1])[0][0];

        gets_its_share(beside, alone.rate)?;
        let [signals, usual] = [beside, alone].map(|fate| fate.signals() * 100.0);
        // A flow that joins a busy link is spared until it has had its share, and its queue winds up
        // the law. For a while it is then signalled whenever it waits for the target, but no sooner.
        prop_assert!(
            signals <= 3.0 * usual + 0.1,
            "{signals:.2} % of its packets were signals, and {usual:.2} % alone"
        );
        let [wait_ms, usual_ms] = [beside, alone].map(|fate| fate.mean_wait() * 1e3);
        prop_assert!(
            wait_ms <= 1.5 * usual_ms + FRAME_BITS / share * 1e3,
            "it waited {wait_ms:.1} ms on average, and {usual_ms:.1} alone"
        );
    }

    #[test]
    fn the_target_bounds_the_queue_of_flows_that_answer_beside_those_that_do_not(
        link in link(FLOW_MODES, usual_sizes()),
        target_ms in select(&[5, 15][..]),
        host in load(1..=3u32, answers(), 20..=60u32),
        other in load(Just(1), ignores_loss(), 5..=60u32),
    ) {
        let link = Link { words: format!("{} target {target_ms}ms", link.words), ..link };
        // `redtail` gives bulk flows four targets.
        let aim_ms = f64::from(target_ms) * if link.words.starts_with("redtail") { 4.0 } else { 1.0 };
        let round_ms = FRAME_BITS * f64::from(2 * host.flows) / link.rate * 1e3;
        let wait_ms = Fate::of(&link.carry(&hosts(&link, &[&[host, other]]))[0]).mean_wait() * 1e3;
        prop_assert!(wait_ms <= 2.0 * (aim_ms + round_ms), "it waited {wait_ms:.1} ms on average");
    }
}

// 5. A drop must buy something.
proptest! {
    #![proptest_config(config())]

    /// No drop can slow these flows, and each wastes the link.
    #[test]
    fn with_ingress_windows_of_two_packets_keep_the_link_useful(
        link in link(FLOW_MODES, Just("flows 1024 ingress".into())),
        crowd in load(20..=300u32, Just(Behaviour::IgnoresLoss(0)), 5..=40u32),
    ) {
        let link = Link { shapes: true, ..link };
        first_host_gets_its_share(&link, &hosts(&link, &[&[crowd]]))?;
    }

    /// It takes a drop in every four or five packets to keep these windows near their least, and
    /// more buy nothing.
    #[test]
    fn with_ingress_a_crowd_keeps_the_link_useful_and_pays_for_its_own_drops(
        link in link(DUAL_MODES, Just("flows 1024 ingress".into())),
        host in load(3..=4u32, answers(), 4..=10u32),
        crowd in load(50..=300u32, Just(Behaviour::AnswersLoss), 5..=40u32),
    ) {
        let link = Link { shapes: true, ..link };
        let fates = link.carry(&hosts(&link, &[&[host, crowd]]));
        let useful = Fate::of(fates.iter().flatten()).rate / link.rate;
        prop_assert!(useful >= 0.75, "only {useful:.2} of the link was useful");
        gets_its_share(&Fate::of(&fates[0]), link.rate / 2.0)?;
    }
}
