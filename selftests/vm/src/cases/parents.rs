// SPDX-License-Identifier: GPL-2.0

//! Every kind below every parent: the counters of each level agree, whatever is dropped or split.
//!
//! A packet socket at the far end counts what came. Every qdisc and class must end at zero, except
//! `taprio`'s own backlog and `multiq`'s bytes, which Linux miscounts with any child.
//!
//! To see this fail, add `sch->qstats.backlog++` to `aqm_rtnl_qdisc_drop` in `qdisc/net/helpers.c`.
//! `the_counters_of_every_level_agree` then says that the queues do not drain.

use crate::bench::tree::{Parent, Speed, Tree, PARENTS};
use crate::bench::{frame, Arrival};
use crate::cases::prelude::*;
use aqm_netlink::Qdisc;

inventory::submit!(File(|suite| {
    // The subset has some of the parents, each with some kind.
    let mut parents = PARENTS;
    suite.random("parents").shuffle(&mut parents);
    for (index, parent) in parents.into_iter().enumerate() {
        let family = cross(kinds_and_flows().chain(codels()), &[parent]);
        suite
            .each(Debug, the_counters_of_every_level_agree, family)
            .cost(4)
            .sample(usize::from(index < PARENTS_IN_SUBSET));
    }
    let filling = Vec::from_iter(PARENTS.into_iter().filter(Parent::fills_its_child));
    suite
        .each(
            Debug,
            drops_at_dequeue_reach_the_parent,
            cross(codels(), &filling),
        )
        .cost(4)
        .sample(2);
    let pacing = Vec::from_iter(PARENTS.into_iter().filter(Parent::paces_its_child));
    suite
        .each(
            Debug,
            head_drops_reach_the_parent,
            cross(kinds_with(&["flows 64"]), &pacing),
        )
        .cost(4)
        .sample(1);
    suite
        .each(
            Debug,
            hfsc_goes_on_when_its_last_packet_is_dropped,
            single_queues_and_defaults().chain(codels()),
        )
        .cost(3)
        .sample(1);
}));

/// With the three cases of drops at dequeue, this makes about 40 CPU-seconds of `make test`.
const PARENTS_IN_SUBSET: usize = 7;

/// The payload of a segment. It is longer than the headers, so a frame's length tells its segments.
const PAYLOAD: usize = 200;

/// The baseline that drops at dequeue, with one queue and with many.
fn codels() -> impl Iterator<Item = Subject> + Clone {
    let kind = <aqm_baselines::rcodel::CoDel as aqm_core::aqm::discipline::Discipline>::KIND;
    ["", "flows 64"]
        .map(|words| Subject::new(kind, words))
        .into_iter()
}

fn drops_since(tree: &mut Tree, before: &Qdisc) -> Result<usize> {
    Ok((tree.bench.near.subject()?.counters.drops - before.counters.drops) as usize)
}

/// Waits until every level says that it is empty, and returns the packets dropped since `before`.
fn drain(tree: &mut Tree, before: &Qdisc) -> Result<usize> {
    tree.bench.near.drain()?;
    ensure!(
        tree.bench.near.subject()?.stat(&shared::MEMORY_USED) == 0,
        "an empty queue is charged for memory"
    );
    drops_since(tree, before)
}

/// Returns the arrivals, which with the `dropped` segments must be all that were `offered`.
fn account(
    tree: &mut Tree,
    offered: usize,
    dropped: usize,
    segments: fn(&Arrival) -> usize,
) -> Result<Vec<Arrival>> {
    let offered = offered * tree.parent.copies();
    let arrivals = tree
        .bench
        .collect(offered.saturating_sub(dropped), segments)?;
    let came: usize = arrivals.iter().map(segments).sum();
    ensure!(
        came + dropped == offered,
        "of {offered} segments, {came} came and {dropped} were dropped"
    );
    Ok(arrivals)
}

/// Overloads the queue under the options `hold`, applies `shrink`, and lets it drain.
fn overflow(tree: &mut Tree, segments: usize, hold: &str, shrink: &str) -> Result<()> {
    tree.change(hold)?;
    tree.set_speed(Speed::Stopped)?;
    let before = tree.bench.near.subject()?;
    let frame = Frame {
        protocol: frame::TCP,
        payload: PAYLOAD,
        ..Frame::udp(100).times(segments)
    };
    let mut offered = 0;
    let mut offer = |bench: &Bench, port: u16, count| {
        offered += count as usize;
        // In `redtail`, both queues take part.
        bench.source.set_priority(BULK - u32::from(port % 2))?;
        bench.source.burst(frame.to_port(port), count)
    };
    // One long flow, and then others for which it must make way.
    [(2, 24), (1, 3), (3, 2), (4, 2)]
        .into_iter()
        .try_for_each(|(port, count)| offer(&tree.bench, port, count))?;
    let full = tree.bench.near.subject()?.counters;
    tree.change(shrink)?;
    let shrunk = tree.bench.near.subject()?.counters.qlen;
    if tree.parent.fills_its_child() {
        ensure!(
            full.drops > before.counters.drops,
            "the queue did not overflow"
        );
        ensure!(full.qlen > 3, "its backlog was {} packets", full.qlen);
        ensure!(
            shrunk <= 3,
            "after `{shrink}` its backlog is {shrunk} packets"
        );
    }
    offer(&tree.bench, 5, 2)?;
    tree.set_speed(Speed::Full)?;
    offer(&tree.bench, 6, 1)?;

    let segments_in_a_drop = if hold.contains("no-split-gso") {
        segments
    } else {
        1
    };
    let dropped = drain(tree, &before)? * segments_in_a_drop;
    account(tree, offered * segments, dropped, |arrival| {
        arrival.bytes.len() / PAYLOAD
    })
    .map(drop)
}

fn the_counters_of_every_level_agree(&With(subject, parent): &With<Parent>) -> Result<()> {
    let mut tree = Tree::new(subject, parent)?;
    for (segments, hold, shrink) in [
        (1, "limit 12", "limit 1"),
        (4, "limit 12 split-gso", "limit 3"),
        (4, "limit 12 no-split-gso", "memlimit 4096 limit 3"),
        (
            4,
            "limit 200 memlimit auto qref 2 ceiling 1 max-burst 0 split-gso",
            "limit 2 flows 3",
        ),
    ] {
        let round = overflow(&mut tree, segments, hold, shrink);
        round.with_context(|| format!("with {segments} segments, `{hold}` and `{shrink}`"))?;
    }
    // The parent must also forget a child that is taken away with its backlog.
    tree.change("limit 20")?;
    tree.set_speed(Speed::Stopped)?;
    tree.bench.source.burst(Frame::udp(500), 10)?;
    tree.replace_subject()?;
    tree.bench.source.send(Frame::udp(100))?;
    tree.bench.carries_traffic()
}

/// Queues `count` frames without loss, and then drains them slowly with a sojourn time far above
/// CoDel's target. Returns the numbers of those that arrive, of `0..=count`.
fn drain_late(tree: &mut Tree, frame: Frame, count: u32, interval: &str) -> Result<Vec<u32>> {
    tree.change("target 10s ceiling 0 max-burst 0 limit 1000")?;
    tree.set_speed(Speed::Stopped)?;
    let before = tree.bench.near.subject()?;
    tree.bench.source.burst(frame, count)?;
    ensure!(
        drops_since(tree, &before)? == 0,
        "packets were dropped at enqueue"
    );
    tree.change(&format!("target 100us interval {interval}"))?;
    tree.set_speed(Speed::Slow)?;
    tree.bench.source.send(Frame {
        number: count,
        ..frame
    })?;
    let dropped = drain(tree, &before)?;
    let arrivals = account(tree, count as usize + 1, dropped, |_| 1)?;
    let numbers = Vec::from_iter(arrivals.iter().map(Arrival::number));
    println!("with interval {interval}, these came: {numbers:?}");
    ensure!(dropped > 0, "nothing was dropped at dequeue");
    ensure!(
        numbers.last() == Some(&count),
        "the last packet was dropped"
    );
    Ok(numbers)
}

fn drops_at_dequeue_reach_the_parent(&With(subject, parent): &With<Parent>) -> Result<()> {
    let mut tree = Tree::new(subject, parent)?;
    if !parent.paces_its_child() {
        // Even at full speed and without the sanitizers, so many packets take several intervals.
        drain_late(&mut tree, Frame::udp(250), 300, "100us")?;
        return tree.bench.carries_traffic();
    }
    // A packet takes half an interval, so drops and departures alternate.
    drain_late(&mut tree, Frame::udp(250), 40, "20ms")?;
    if !subject.words.is_empty() {
        // A flow gets time to answer each signal, so its drops never come in a run.
        return tree.bench.carries_traffic();
    }
    // A packet takes 60 intervals, so one dequeue finds a drop due for all but the last.
    // CoDel spares a backlog of up to one MTU, which with this overhead is less than a packet.
    tree.change("overhead 256")?;
    let numbers = drain_late(&mut tree, Frame::udp(1514), 30, "1ms")?;
    // Frame 30 only wakes the link, and can come after the others have left.
    let is_final_run = |pair: &[u32]| pair[1] >= 29 && pair[1] - pair[0] > 20;
    ensure!(
        numbers.windows(2).any(is_final_run),
        "no run of drops reached the last packet"
    );
    tree.bench.carries_traffic()
}

/// With `flows`, a law's drops fall on the head of a flow, at dequeue.
fn head_drops_reach_the_parent(&With(subject, parent): &With<Parent>) -> Result<()> {
    let mut tree = Tree::new(subject, parent)?;
    tree.change(
        "target auto capacity 200kbit qref 2 ceiling 0 max-burst 0 limit 5000 memlimit 32mb",
    )?;
    tree.set_speed(Speed::Slow)?;
    tree.bench.source.set_priority(BULK)?;
    let (before, mut offered) = (tree.bench.near.subject()?, 0);
    while drops_since(&mut tree, &before)? < 5 {
        ensure!(offered < 3000, "the law drops nothing");
        // Three times the link's rate, in two flows.
        repeat(150.0, 0.2, |index| {
            offered += 1;
            tree.bench
                .source
                .send(Frame::udp(500).to_port(index as u16 % 2))
        })?;
    }
    tree.set_speed(Speed::Full)?;
    tree.bench.source.send(Frame::udp(500))?;
    let dropped = drain(&mut tree, &before)?;
    let after = tree.bench.near.subject()?;
    ensure!(after.stat(&shared::OVERLIMIT) == 0, "the queue overflowed");
    account(&mut tree, offered + 1, dropped, |_| 1).map(drop)
}

fn hfsc_goes_on_when_its_last_packet_is_dropped(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    let class = |verb, rate| {
        format!("class {verb} parent 1: classid 1:1 hfsc sc rate {rate} ul rate {rate}")
    };
    bench.near.tc("qdisc add root handle 1: hfsc default 1")?;
    bench.near.tc(&class("add", "40kbit"))?;
    bench.near.tc(&format!(
        "qdisc add parent 1:1 handle 10: {subject} target 10s"
    ))?;
    for words in ["limit 1", "memlimit 4096", "limit 1 split-gso"] {
        bench
            .near
            .change(&format!("{subject} limit auto memlimit auto"))?;
        // hfsc peeks at the head of the queue, and the change then drops that very packet.
        bench.source.burst(Frame::udp(1000), 6)?;
        bench.near.change(&format!("{subject} {words}"))?;
        bench.source.burst(Frame::udp(500).times(3), 2)?;
        bench.carries_traffic().context(words)?;
    }
    expect("drops", bench.near.subject()?.counters.drops.into(), 3.0..)
}
