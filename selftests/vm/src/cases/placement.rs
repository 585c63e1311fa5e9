// SPDX-License-Identifier: GPL-2.0

//! Where a qdisc can sit: under `mq`, `prio` or `htb`, as the default, behind `ifb`, in a container.

use crate::bench::{Device, Router};
use crate::cases::prelude::*;
use aqm_lab::Network;
use std::fs;

inventory::submit!(File(|suite| {
    suite
        .each(UserMode, bandwidth_is_refused_below_other_parents, kinds())
        .cost(1);
    suite
        .each(
            UserMode,
            a_leaf_shapes_while_traffic_passes_beside_it,
            cross(kinds(), &["prio", "htb", "prio in htb"]),
        )
        .cost(1);
    suite
        .each(
            Stock,
            bandwidth_under_mq_warns_and_is_for_each_queue,
            kinds(),
        )
        .cost(1);
    suite
        .each(Stock, serves_as_the_default_qdisc, kinds())
        .cost(1);
    suite
        .each(
            Stock,
            a_device_without_a_txqueuelen_gets_a_sensible_limit,
            kinds(),
        )
        .cost(1);
    suite
        .each(Stock, ingress_through_ifb_charges_for_drops, kinds())
        .cost(5)
        .sample(1);
}));

fn a_leaf_shapes_while_traffic_passes_beside_it(&With(subject, tree): &With<&str>) -> Result<()> {
    const BESIDE: u16 = 7;
    let lines: &[&str] = match tree {
        "prio" => &["qdisc add root handle 1: prio"],
        "htb" => &[
            "qdisc add root handle 1: htb",
            "class add parent 1: classid 1:1 htb rate 1gbit quantum 1514",
            "class add parent 1: classid 1:2 htb rate 1gbit quantum 1514",
        ],
        _ => &[
            "qdisc add root handle 2: htb default 1",
            "class add parent 2: classid 2:1 htb rate 1gbit quantum 1514",
            "qdisc add parent 2:1 handle 1: prio",
        ],
    };
    let mut bench = Bench::bare("")?;
    let leaf = format!("qdisc add parent 1:1 handle 10: {subject} bandwidth 8mbit target 10s");
    let beside =
        format!("filter add parent 1: prio 1 u32 match ip dport {BESIDE} 0xffff classid 1:2");
    let rest = "filter add parent 1: prio 2 matchall classid 1:1";
    for line in lines.iter().chain(&[&*leaf, &beside, rest]) {
        let warning = bench.near.tc(line)?;
        ensure!(warning.is_empty(), "`{line}` warns: {warning}");
    }
    for mbit in [8.0, 2.0] {
        bench
            .near
            .change(&format!("{subject} bandwidth {mbit}mbit"))?;
        bench.source.burst(Frame::udp(1000), 60)?;
        bench.source.burst(Frame::udp(1000).to_port(BESIDE), 60)?;
        let arrivals = bench.drain()?.into_iter();
        let (passed, shaped): (Vec<_>, Vec<_>) = arrivals.partition(|it| it.port() == BESIDE);
        ensure!(passed.len() == 60 && shaped.len() == 60, "some were lost");
        ensure!(passed[59].time < shaped[30].time, "the others waited");
        let pace = crate::bench::pace(shaped.iter().map(|arrival| arrival.time))?;
        expect_close("Mbit/s", pace * 8e-3, mbit)?;
    }
    Ok(())
}

fn bandwidth_is_refused_below_other_parents(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    let warning = bench
        .near
        .tc(&format!("qdisc add root {subject} bandwidth 1mbit"))?;
    ensure!(warning.is_empty(), "at the root, tc warns: {warning}");
    for (root, between) in [
        ("tbf rate 1mbit burst 2000 limit 9000", None),
        ("ets bands 2", None),
        ("ets bands 2", Some("prio")),
    ] {
        bench.near.tc("qdisc del root")?;
        bench.near.tc(&format!("qdisc add root handle 1: {root}"))?;
        if let Some(kind) = between {
            (bench.near).tc(&format!("qdisc add parent 1:1 handle 2: {kind}"))?;
        }
        let parent = if between.is_some() { "2:1" } else { "1:1" };
        let add = format!("qdisc add parent {parent} handle 10: {subject}");
        let on_add = refusal(
            "adding with bandwidth",
            bench.near.tc(&format!("{add} bandwidth 1mbit")),
        )?;
        bench.near.tc(&format!("{add} unlimited"))?;
        let on_change = refusal(
            "a change to bandwidth",
            bench.near.change(&format!("{subject} bandwidth 1mbit")),
        )?;
        for message in [on_add, on_change] {
            let reason = message.rsplit("failed: ").next().unwrap_or_default();
            ensure!(
                reason.contains("leave out \"bandwidth\"") && reason.contains("mqprio above it"),
                "the refusal says {message}"
            );
        }
        ensure!(
            bench.near.subject()?.options()[&shared::BANDWIDTH.attr] == Some(0),
            "the refused change took effect"
        );
    }
    Ok(())
}

fn bandwidth_under_mq_warns_and_is_for_each_queue(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("numtxqueues 2")?;
    bench.near.tc("qdisc add root handle 1: mq")?;
    for queue in 1..=2 {
        let warning = bench.near.tc(&format!(
            "qdisc add parent 1:{queue} {subject} bandwidth 1mbit target 10s"
        ))?;
        ensure!(
            warning.contains("Warning") && warning.contains("queue"),
            "tc says `{warning}`"
        );
    }
    (0..100).try_for_each(|port| bench.source.send(Frame::udp(1000).to_port(port)))?;
    let arrivals = bench.drain()?;
    let while_both_are_busy = arrivals.iter().take(45).map(|arrival| arrival.time);
    expect(
        "Mbit/s of two queues",
        crate::bench::pace(while_both_are_busy)? * 8e-3,
        1.9..=2.1,
    )
}

fn serves_as_the_default_qdisc(subject: &Subject) -> Result<()> {
    const SYSCTL: &str = "/proc/sys/net/core/default_qdisc";
    let check = || {
        for queues in [1, 4] {
            // An ifb has a queue by default, as a network card does. A veth has none until it gets mq.
            let mut bench = Bench::bare(&format!("numtxqueues {queues}"))?;
            if queues > 1 {
                bench.near.tc("qdisc add root handle 1: mq")?;
                bench.carries_traffic()?;
            } else {
                bench.ip("link add card up type ifb")?;
            }
            let mut card = Device::open(
                &bench.near.namespace,
                if queues > 1 { "near" } else { "card" },
            )?;
            let qdiscs = card.netlink.qdiscs()?;
            let ours = Vec::from_iter(
                qdiscs
                    .iter()
                    .filter(|level| level.kind == subject.kind.name),
            );
            ensure!(ours.len() == queues, "{queues} queues have {qdiscs:?}");
            let sent: u64 = ours.iter().map(|level| level.counters.sent_packets).sum();
            ensure!(queues == 1 || sent == 1, "they sent {sent} packets");
            ensure!(
                ours[0].options()[&shared::TARGET.attr] == shared::TARGET.tuned,
                "the options are no defaults"
            );
        }
        Ok(())
    };
    let before = fs::read(SYSCTL)?;
    fs::write(SYSCTL, subject.kind.name)?;
    let outcome = check();
    fs::write(SYSCTL, before)?;
    outcome
}

fn a_device_without_a_txqueuelen_gets_a_sensible_limit(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("txqueuelen 0")?;
    bench
        .near
        .root(&format!("{subject} bandwidth 1mbit target 10s"))?;
    bench.source.burst(Frame::udp(100), 200)?;
    let level = bench.near.subject()?;
    expect(
        "limit",
        level.options()[&shared::LIMIT.attr].unwrap_or(0) as f64,
        1000.0..,
    )?;
    expect(
        "drops at the limit",
        level.stat(&shared::OVERLIMIT) as f64,
        ..=0.0,
    )?;
    expect("packets queued", level.counters.qlen.into(), 100.0..)
}

fn ingress_through_ifb_charges_for_drops(subject: &Subject) -> Result<()> {
    const RATE: f64 = 3e6;
    let mut router = Router::new(Network::builder(), 0.02)?;
    let receiver = &router.network.receiver;
    receiver.run("ip link add ifb up type ifb")?;
    let mut inlet = Device::open(receiver, "in0")?;
    inlet.tc("qdisc add ingress")?;
    inlet.tc("filter add ingress matchall action mirred egress redirect dev ifb")?;
    router.link = Device::open(receiver, "ifb")?;
    router
        .link
        .root(&format!("{subject} bandwidth {RATE}bit ingress"))?;
    router.load(8)?;
    router.watch(3.0)?;
    let trace = router.watch(6.0)?;
    let dropped = trace.count(&shared::DROPPED) * 1514.0 * 8.0 / trace.seconds() / RATE;
    expect("the share of the link that is dropped", dropped, 0.02..)?;
    expect(
        "the share that is sent or dropped",
        trace.utilisation(RATE) + dropped,
        0.9..=1.01,
    )
}
