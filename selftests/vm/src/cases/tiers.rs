// SPDX-License-Identifier: GPL-2.0

//! Priority tiers: what chooses one, what it is worth, and `wash`.

use crate::bench::backlog::{LENGTH, PACE};
use crate::bench::frame::{Wrapping, CS1, EF};
use crate::cases::prelude::*;
use aqm_core::uapi::class::THRESHOLD;
use aqm_netlink::attribute::{self, field, find};

inventory::submit!(File(|suite| {
    suite
        .each(Stock, every_code_point_goes_where_cake_puts_it, kinds())
        .cost(4)
        .sample(1);
    suite
        .each(Stock, the_mark_decides_then_the_priority, kinds())
        .sample(2);
    suite.each(UserMode, a_filters_action_sets_the_priority, kinds());
    suite
        .each(Stock, priority_ends_at_the_threshold, kinds())
        .sample(2);
    suite.add(Stock, a_small_packet_borrows_on_its_tier);
    suite
        .each(Stock, wash_clears_only_the_dscp, kinds())
        .sample(1);
}));

const TCA_CAKE_STATS_TIN_STATS: u16 = 10;
const TCA_CAKE_TIN_STATS_SENT_PACKETS: u16 = 2;
const TCA_CAKE_TIN_STATS_THRESHOLD_RATE64: u16 = 12;

fn marked(dscp: u8) -> Frame {
    Frame {
        dscp,
        ..Frame::udp(LENGTH).to_port(dscp.into())
    }
}

/// The packets sent and the threshold of each of our tiers, or of `cake`'s tins.
fn tiers(bench: &mut Bench) -> Result<Vec<(u64, u64)>> {
    let root = bench.near.subject()?;
    if root.kind != "cake" {
        let tiers = bench.near.tiers()?.into_iter();
        return Ok((tiers.map(|it| (it.counters.sent_packets, it.stat(&THRESHOLD)))).collect());
    }
    let tins = find(&root.counters.app, TCA_CAKE_STATS_TIN_STATS).context("cake has no tins")?;
    let read = |(_, tin)| {
        let packets = u32::from_ne_bytes(field(find(tin, TCA_CAKE_TIN_STATS_SENT_PACKETS)?, 0));
        let rate = u64::from_ne_bytes(field(find(tin, TCA_CAKE_TIN_STATS_THRESHOLD_RATE64)?, 0));
        Some((packets.into(), rate))
    };
    Option::from_iter(attribute::iter(tins).map(read)).context("a tin lacks a statistic")
}

/// The tier, from 1, that sends this frame.
fn tier_of(bench: &mut Bench, frame: Frame) -> Result<usize> {
    let before = tiers(bench)?;
    bench.source.send(frame)?;
    bench.drain()?;
    let after = tiers(bench)?;
    let grown = before
        .iter()
        .zip(after)
        .position(|(old, new)| new.0 > old.0);
    Ok(grown.with_context(|| format!("no tier sent {frame:?}"))? + 1)
}

fn every_code_point_goes_where_cake_puts_it(subject: &Subject) -> Result<()> {
    let (mut ours, mut cake) = (Bench::bare("")?, Bench::bare("")?);
    for mode in ["diffserv3", "diffserv4", "diffserv8", "precedence"] {
        (ours.near).root(&format!("{subject} bandwidth 1gbit {mode}"))?;
        cake.near.root(&format!("cake bandwidth 1gbit {mode}"))?;
        for dscp in 0..64 {
            let wanted = tier_of(&mut cake, marked(dscp))?;
            for wrapping in [Wrapping::Ipv4, Wrapping::Ipv6] {
                let frame = Frame {
                    wrapping,
                    ..marked(dscp)
                };
                let tier = tier_of(&mut ours, frame)?;
                ensure!(
                    tier == wanted,
                    "{mode}: DSCP {dscp} over {wrapping} is in tier {tier}, and cake's {wanted}"
                );
            }
        }
        let (ours, cake) = (tiers(&mut ours)?, tiers(&mut cake)?);
        ensure!(ours.len() == cake.len(), "{mode}: {ours:?} and {cake:?}");
        for ((_, ours), (_, cake)) in ours.into_iter().zip(cake) {
            expect_close(&format!("a threshold of {mode}"), ours as f64, cake as f64)?;
        }
    }
    Ok(())
}

fn the_mark_decides_then_the_priority(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} diffserv4 fwmark 0xf00"))?;
    let class = |tier: u32| HANDLE.0 | (subject.kind.classes.len() as u32 + tier);
    for (mark, priority, wanted) in [
        (0, 0, 4),
        (0, class(3), 3),
        (0x100, class(3), 1),
        (0xf2ff, 0, 2),
        // What names no tier leaves the choice to the next.
        (0x0ff, class(1), 1),
        (0x500, class(2), 2),
        (0, class(5), 4),
        (0, OTHER_HANDLE.0 | 3, 4),
    ] {
        bench.source.set_mark(mark)?;
        bench.source.set_priority(priority)?;
        let tier = tier_of(&mut bench, marked(EF))?;
        ensure!(
            tier == wanted,
            "EF with mark {mark:#x} and priority {priority:#x} is in tier {tier}, not {wanted}"
        );
    }
    Ok(())
}

fn a_filters_action_sets_the_priority(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} diffserv4"))?;
    let own = subject.kind.classes.len();
    // It overrides the sender's priority too.
    bench.source.set_priority(HANDLE.0 | (own as u32 + 2))?;
    for (port, minor) in [(1, own + 1), (3, own + 3), (9, own)] {
        bench.near.tc(&format!(
            "filter add parent 10: u32 match ip dport {port} 0xffff action skbedit priority 10:{minor}"
        ))?;
    }
    for (port, wanted) in [(1, 1), (3, 3), (5, 2), (9, 4)] {
        let tier = tier_of(&mut bench, marked(EF).to_port(port))?;
        ensure!(tier == wanted, "port {port} is in tier {tier}");
    }
    // The last of the kind's own classes, for which port 9's priority stands.
    if own != 0 {
        let sent = bench.near.netlink.class_counters(own as u32)?.sent_packets;
        ensure!(sent == 1, "class {own} sent {sent}");
    }
    Ok(())
}

fn priority_ends_at_the_threshold(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    bench.patient(subject, "diffserv3")?;
    bench.source.burst(marked(0), 50)?;
    bench.sink.take()?;
    bench.source.send(marked(EF))?;
    let place = (bench.drain()?.iter()).position(|arrival| arrival.port() == u16::from(EF));
    ensure!(place == Some(0), "a lone EF packet came at {place:?}");

    for (dscps, weights) in [
        (&[EF, 0, CS1][..], &[4, 11, 1][..]),
        (&[EF, 0], &[1, 3]),
        (&[EF], &[1]),
        (&[CS1], &[1]),
    ] {
        bench.patient(subject, "diffserv3")?;
        let shares = bench.shares(&Vec::from_iter(dscps.iter().copied().map(marked)))?;
        shares.expect(&format!("floods of {dscps:?}"), weights)?;
        ensure!(!shares.of_flows.contains(&0.0), "one of {dscps:?} starves");
        expect_close("packets a second", shares.pace, PACE)?;
    }

    bench.patient(subject, "precedence")?;
    let shares = bench.shares(&Vec::from_iter((0..8).map(|tier| marked(tier << 3))))?;
    let all = &shares.of_flows;
    ensure!(!all.contains(&0.0), "one of eight starves: {all:.3?}");
    expect_close("packets a second", shares.pace, PACE)
}

fn a_small_packet_borrows_on_its_tier() -> Result<()> {
    let mut bench = Bench::new("raqm bandwidth 4mbit target 10s max-burst 0 flows diffserv3")?;
    bench.source.burst(marked(CS1), 30)?;
    bench.source.burst(marked(0), 190)?;
    // By then the bulk tier has spent its credit, and sends one packet in sixteen.
    std::thread::sleep(std::time::Duration::from_millis(101));
    bench.sink.take()?;
    let ack = Frame {
        dscp: CS1,
        ..Frame::udp(66).to_port(99)
    };
    repeat(90.0, 0.1, |_| {
        bench.source.send(ack)?;
        std::thread::sleep(std::time::Duration::from_micros(4500));
        let has_come = bench.sink.take()?.iter().any(|it| it.port() == ack.port);
        ensure!(has_come, "a small packet waited for more than two others");
        Ok(())
    })
}

fn wash_clears_only_the_dscp(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for (word, left) in [("wash", 0), ("nowash", EF)] {
        bench.near.root(&format!("{subject} diffserv3 {word}"))?;
        for (wrapping, ecn) in [Wrapping::Ipv4, Wrapping::Ipv6]
            .into_iter()
            .flat_map(|wrapping| (0..4).map(move |ecn| (wrapping, ecn)))
        {
            let frame = |dscp| Frame {
                wrapping,
                ecn,
                dscp,
                ..Frame::udp(100)
            };
            bench.source.send(frame(EF))?;
            let arrivals = Vec::from_iter(bench.drain()?.into_iter().map(|it| it.bytes));
            // A frame that is made afresh has the right checksum.
            ensure!(
                arrivals == [frame(left).bytes()],
                "{word} made {arrivals:02x?} of {:?}",
                frame(EF)
            );
        }
        let sent = Vec::from_iter(tiers(&mut bench)?.into_iter().map(|(packets, _)| packets));
        ensure!(sent == [0, 0, 8], "with {word} the tiers sent {sent:?}");
    }
    Ok(())
}
