// SPDX-License-Identifier: GPL-2.0

//! Links and loads on which other qdiscs have failed.

use super::encapsulation::overload;
use crate::bench::scenario::run;
use crate::bench::{frame::ECT, Router};
use crate::cases::prelude::*;
use aqm_lab::Network;
use socket2::SockRef;
use std::time::{Duration, Instant};
use std::{net::UdpSocket, thread};

inventory::submit!(File(|suite| {
    suite
        .each(
            Stock,
            a_64_kb_packet_is_split_on_a_slow_link,
            single_queues_and_defaults(),
        )
        .cost(1);
    suite
        .each(
            Stock,
            offloads_keep_p99_under_45_ms_at_4_mbit,
            single_queues_and_defaults(),
        )
        .cost(5)
        .sample(1);
    suite
        .each(
            Stock,
            a_link_of_500_kbit_stays_full,
            single_queues_and_defaults(),
        )
        .cost(3)
        .sample(1);
    suite
        .each(
            Stock,
            changing_bandwidth_neither_bursts_stalls_nor_drops,
            single_queues_and_defaults(),
        )
        .cost(1);
    suite
        .each(Stock, changing_bandwidth_keeps_the_law, single_queues())
        .sample(2);
    suite
        .each(
            Stock,
            a_paused_link_recovers_without_needless_drops,
            single_queues_and_defaults(),
        )
        .cost(6)
        .sample(1);
    let idle = the_first_packets_pass_after_idle_seconds;
    // 2³² ns, and an hour.
    suite.each(Stock, idle, [4.294_967_296]).cost(10);
    suite.each(Stock, idle, [3600.0]).cost(35).sample(0);
    suite
        .each(
            Stock,
            a_flood_is_contained_and_tcp_recovers,
            cross(single_queues_and_defaults(), &["ect", "not-ect"]),
        )
        .cost(6)
        .sample(2);
}));

fn a_64_kb_packet_is_split_on_a_slow_link(subject: &Subject) -> Result<()> {
    let gso = Frame {
        protocol: crate::bench::frame::TCP,
        payload: 1448,
        ..Frame::udp(100).times(45)
    };
    for (words, packets) in [
        ("bandwidth 4mbit target 200ms", 45),
        ("bandwidth 10gbit", 1),
        ("bandwidth 4mbit no-split-gso", 1),
    ] {
        let mut bench = Bench::new(&format!("{subject} {words}"))?;
        bench.source.send(gso)?;
        let came = bench.drain()?.len() as u32 + bench.near.subject()?.counters.drops;
        ensure!(came == packets, "with `{words}` it became {came} packets");
    }
    Ok(())
}

fn offloads_keep_p99_under_45_ms_at_4_mbit(subject: &Subject) -> Result<()> {
    let mut router = Router::new(Network::builder().offloads(true), 0.04)?;
    // TCP would size its packets to so slow a link. A receiver's GRO does not.
    router
        .network
        .sender
        .sysctl(&[("net.ipv4.tcp_min_tso_segs", "45")])?;
    router.link.root(&format!("{subject} bandwidth 4mbit"))?;
    router.load(4)?;
    router.watch(3.0)?;
    let trace = router.watch(10.0)?;
    expect("p99 delay in ms", trace.delay_ms(4e6).p99, ..45.0)?;
    expect("utilisation", trace.utilisation(4e6), 0.7..=1.01)
}

fn a_link_of_500_kbit_stays_full(subject: &Subject) -> Result<()> {
    let words = format!("{subject} bandwidth 500kbit");
    let result = run(
        &words,
        "500kbit",
        "duration = 24",
        "{ kind = 'iperf3', flows = 2, rtt = '40ms' }",
    )?;
    expect(
        "utilisation",
        result.steady().link().utilisation,
        0.95..=1.01,
    )
}

fn changing_bandwidth_neither_bursts_stalls_nor_drops(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} bandwidth 1mbit target 10s"))?;
    bench.source.burst(Frame::udp(1000), 250)?;
    let (before, mut random) = (bench.near.subject()?.counters.drops, random());
    bench.sink.take()?;
    repeat(20.0, 1.0, |_| {
        bench.near.change(&format!(
            "{subject} bandwidth {}kbit",
            random.u32(1000..=2000)
        ))
    })?;
    let arrivals = bench.drain()?;
    let gaps = aqm_lab::Distribution::of(
        arrivals
            .windows(2)
            .map(|pair| (pair[1].time - pair[0].time) * 1e3),
    );
    // A packet takes 4 to 8 ms.
    expect("the shortest gap in ms", gaps.min, 3.9..)?;
    expect("the longest gap in ms", gaps.max, ..8.1)?;
    ensure!(
        bench.near.subject()?.counters.drops == before,
        "a change dropped packets"
    );
    Ok(())
}

fn changing_bandwidth_keeps_the_law(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} bandwidth 800kbit ceiling 0"))?;
    bench.source.set_priority(BULK)?;
    let (mut sums, mut pairs) = ([0.0; 2], 0.0);
    // Not a round rate, so that the changes fall at every point of the law's period.
    repeat(137.3, 8.0, |index| {
        if index % 7 == 0 {
            let before = bench.near.subject()?;
            bench
                .near
                .change(&format!("{subject} bandwidth {}kbit", 795 + index % 2 * 10))?;
            let after = bench.near.subject()?;
            // A packet that leaves in between changes the probability by itself.
            if index >= 560 && before.counters.qlen == after.counters.qlen {
                sums[0] += before.stat(&shared::PROB) as f64 * 1e-12;
                sums[1] += after.stat(&shared::PROB) as f64 * 1e-12;
                pairs += 1.0;
            }
        }
        bench.source.send(Frame::udp(1000))
    })?;
    expect("changes compared", pairs, 10.0..)?;
    // Of 137 packets a second, 37 must go.
    expect("the probability before a change", sums[0] / pairs, 0.05..)?;
    expect(
        "that after it, over that before",
        sums[1] / sums[0],
        0.8..=1.25,
    )
}

fn a_paused_link_recovers_without_needless_drops(subject: &Subject) -> Result<()> {
    const RATE: f64 = 4e6;
    let radio =
        |verb, rate| format!("qdisc {verb} root handle 1: tbf rate {rate}bit burst 1600 limit 1");
    let mut router = Router::new(Network::builder(), 0.04)?;
    router.link.tc(&radio("add", RATE))?;
    router
        .link
        .tc(&format!("qdisc add parent 1:1 handle 10: {subject}"))?;
    router.load(4)?;
    router.watch(3.0)?;
    let before = router.watch(3.0)?;
    router.link.tc(&radio("change", 8.0))?;
    router.watch(1.0)?;
    router.link.tc(&radio("change", RATE))?;
    // A radio wakes its queue by itself, but tbf waits for a packet.
    datagrams(&router, 0)?.send(&[])?;
    let just_after = router.watch(3.0)?;
    let later = router.watch(3.0)?;
    let usual = before.count(&shared::DROPPED);
    expect(
        "drops in the next 3 s",
        just_after.count(&shared::DROPPED),
        ..=2.0 * usual + 10.0,
    )?;
    expect(
        "utilisation in the 3 s after those",
        later.utilisation(RATE),
        before.utilisation(RATE) - 0.1..,
    )
}

fn the_first_packets_pass_after_idle_seconds(&seconds: &f64) -> Result<()> {
    let start = |subject| {
        Ok((
            subject,
            Bench::new(&format!("{subject} bandwidth 160kbit qref 3"))?,
        ))
    };
    let mut benches = kinds_with(&["tuned", "paper"])
        .map(start)
        .collect::<Result<Vec<_>>>()?;
    let mut idle_since = Vec::new();
    // A short pause is each bench's own. They can share a long one.
    let shared_pause = seconds > 60.0;
    let wake = |subject: &Subject, bench: &mut Bench, since: Instant| {
        thread::sleep(Duration::from_secs_f64(seconds).saturating_sub(since.elapsed()));
        repeat(20.0, 0.5, |_| bench.source.send(Frame::udp(500)))?;
        expect(
            &format!("{subject}: packets of 10 that came"),
            bench.drain()?.len() as f64,
            10.0..,
        )
    };
    for (subject, bench) in &mut benches {
        overload(bench, Frame::udp(500))?;
        if shared_pause {
            idle_since.push(Instant::now());
        } else {
            wake(subject, bench, Instant::now())?;
        }
    }
    (benches.iter_mut().zip(idle_since))
        .try_for_each(|((subject, bench), since)| wake(subject, bench, since))
}

/// A socket from the sender to the receiver, where nobody listens.
fn datagrams(router: &Router, ecn: u8) -> Result<UdpSocket> {
    let network = &router.network;
    network.receiver.sysctl(&[
        ("net.ipv4.icmp_msgs_per_sec", "0"),
        ("net.ipv4.icmp_msgs_burst", "0"),
    ])?;
    let socket = network.sender.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    SockRef::from(&socket).set_tos_v4(ecn.into())?;
    socket.connect((network.paths[0].receiver, 9))?;
    Ok(socket)
}

fn a_flood_is_contained_and_tcp_recovers(With(subject, field): &With<&str>) -> Result<()> {
    // The minimum ceiling is 11 MTUs, which alone take 100 ms below 1.45 Mbit/s.
    const RATE: f64 = 2e6;
    let mut router = Router::new(Network::builder(), 0.04)?;
    router
        .link
        .root(&format!("{subject} bandwidth {RATE}bit"))?;
    router.load(2)?;
    router.watch(2.0)?;
    let socket = datagrams(&router, if *field == "ect" { ECT } else { 0 })?;
    SockRef::from(&socket).set_send_buffer_size(1 << 20)?;
    let flood = || {
        repeat(10.0 * RATE / 8.0 / 1514.0, 7.0, |_| {
            Ok(socket.send(&[0; 1472]).map(drop)?)
        })
    };
    let (early, late) = thread::scope(|scope| {
        let flood = scope.spawn(flood);
        let traces = (router.watch(5.0)?, router.watch(2.0)?);
        flood
            .join()
            .unwrap_or_else(|_| bail!("the flood panicked"))
            .map(|()| traces)
    })?;
    let offered = late.count(&shared::DROPPED) * 1514.0 * 8.0 / late.seconds() / RATE;
    expect("what is dropped, in links", offered, 8.5..)?;
    // With flows the two TCP flows go on, and each has a few packets beside the flood's queue.
    let has_flows = !subject.words.contains("flowblind");
    expect(
        "the longest delay after 5 s, in ms",
        late.delay_ms(RATE).max,
        ..if has_flows { 125.0 } else { 100.0 },
    )?;
    let memory = |trace: &crate::bench::Trace| {
        trace
            .spread(|level| level.stat(&shared::MEMORY_USED) as f64)
            .max
    };
    expect(
        "the most memory, in MB",
        memory(&early).max(memory(&late)) / 1e6,
        ..4.0,
    )?;
    // TCP has backed off for as long as the flood lasted, and may wait as long again.
    router.watch(10.0)?;
    expect(
        "utilisation afterwards",
        router.watch(4.0)?.utilisation(RATE),
        0.8..=1.01,
    )
}
