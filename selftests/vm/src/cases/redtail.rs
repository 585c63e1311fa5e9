// SPDX-License-Identifier: GPL-2.0

//! The two queues of `redtail`: what goes to which, and how they share the link.

use crate::bench::frame;
use crate::cases::prelude::*;
use aqm_core::aqm::laws::redtail::{RED_SENT, TAIL_SENT};
use serde_json::Value;

inventory::submit!(File(|suite| {
    suite.add(Stock, tc_shows_both_classes);
    suite
        .each(
            Stock,
            priority_and_filters_override,
            ["classify behaviour", "classify ports"],
        )
        .cost(1);
    suite.add(Stock, a_filter_can_drop).cost(1);
    suite
        .add(Stock, the_port_rule_spares_udp_and_the_web)
        .cost(1);
    suite
        .each(
            Stock,
            a_flow_turns_bulky_in_order,
            ["flows 1", "flows 64", "paper"],
        )
        .cost(1);
    suite.add(Stock, a_slow_flow_never_turns_bulky).cost(1);
    suite
        .each(
            Stock,
            a_flood_starves_neither_queue,
            ["tuned", "paper limit 100"],
        )
        .cost(4);
}));

const TAIL: u32 = HANDLE.0 | 1;

/// The packets that each class has sent.
fn sent(bench: &mut Bench) -> Result<[u64; 2]> {
    bench.drain()?;
    let subject = bench.near.subject()?;
    Ok([subject.stat(&TAIL_SENT), subject.stat(&RED_SENT)])
}

fn goes_to(bench: &mut Bench, frame: Frame, class: usize) -> Result<()> {
    let mut expected = sent(bench)?;
    expected[class - 1] += 1;
    bench.source.send(frame)?;
    ensure!(sent(bench)? == expected, "{frame:?} did not go to :{class}");
    Ok(())
}

fn tcp(port: u16) -> Frame {
    Frame {
        protocol: frame::TCP,
        ..Frame::udp(200).to_port(port)
    }
}

fn tc_shows_both_classes() -> Result<()> {
    let mut bench = Bench::new("redtail")?;
    for (priority, count) in [(TAIL, 3), (BULK, 5)] {
        bench.source.set_priority(priority)?;
        bench.source.burst(Frame::udp(100), count)?;
    }
    bench.drain()?;
    let shown = bench.near.namespace.run("tc -s -j class show dev near")?;
    let classes: Vec<Value> = serde_json::from_str(&shown).with_context(|| shown.clone())?;
    ensure!(classes.len() == 2, "tc shows {shown}");
    for (class, (handle, packets)) in classes.iter().zip([("10:1", 3), ("10:2", 5)]) {
        let stats = class.get("stats").unwrap_or(class);
        let right = class["handle"] == handle
            && stats["packets"] == packets
            && stats["bytes"] == packets * 100;
        ensure!(right, "tc shows {class}");
    }
    Ok(())
}

fn priority_and_filters_override(rule: &&str) -> Result<()> {
    let mut bench = Bench::new(&format!("redtail {rule}"))?;
    let udp = Frame::udp(200);
    goes_to(&mut bench, udp, 1)?;
    // A class that is not there, or another qdisc's, decides nothing.
    for (priority, frame, class) in [
        (BULK, udp, 2),
        (TAIL, tcp(22), 1),
        (HANDLE.0 | 3, udp, 1),
        (0x11_0002, udp, 1),
    ] {
        bench.source.set_priority(priority)?;
        goes_to(&mut bench, frame, class)?;
    }
    for (port, class) in [(5000, 2), (22, 1)] {
        let filter = format!("protocol ip u32 match ip dport {port} 0xffff flowid 10:{class}");
        bench.near.tc(&format!("filter add parent 10: {filter}"))?;
    }
    goes_to(&mut bench, udp, 2)?;
    goes_to(&mut bench, udp.to_port(5001), 1)?;
    goes_to(&mut bench, tcp(22), 1)?;
    bench.near.tc("filter del parent 10:")?;
    goes_to(&mut bench, udp, 1)
}

fn a_filter_can_drop() -> Result<()> {
    let mut bench = Bench::new("redtail")?;
    bench
        .near
        .tc("filter add parent 10: protocol ip u32 match ip dport 5000 0xffff action drop")?;
    bench.source.burst(Frame::udp(100), 3)?;
    ensure!(bench.drain()?.is_empty(), "the filter let packets pass");
    expect(
        "drops",
        bench.near.subject()?.counters.drops.into(),
        3.0..=3.0,
    )?;
    goes_to(&mut bench, tcp(22), 1)
}

fn the_port_rule_spares_udp_and_the_web() -> Result<()> {
    let mut bench = Bench::new("redtail classify ports")?;
    for wrapping in [
        frame::Wrapping::Ipv4,
        frame::Wrapping::Ipv6,
        frame::Wrapping::Vlan,
    ] {
        for (frame, class) in [
            (Frame::udp(200), 1),
            (tcp(80), 1),
            (tcp(443), 1),
            (tcp(8080), 1),
            (tcp(22), 2),
        ] {
            goes_to(&mut bench, Frame { wrapping, ..frame }, class)?;
        }
    }
    Ok(())
}

fn a_flow_turns_bulky_in_order(words: &&str) -> Result<()> {
    // A long drop-tail queue with a small share is what the RED queue would most easily overtake.
    let options = "bandwidth 2mbit target 10s bulk-size 30k min-share 0.1 max-share 0.1";
    let mut bench = Bench::new(&format!("redtail {options} {words}"))?;
    bench.source.burst(Frame::udp(1000), 60)?;
    let numbers = Vec::from_iter(bench.drain()?.iter().map(|arrival| arrival.number()));
    ensure!(numbers.is_sorted(), "the flow came as {numbers:?}");
    let [tail, red] = sent(&mut bench)?;
    expect(
        "packets through the drop-tail queue",
        tail as f64,
        28.0..=32.0,
    )?;
    expect("packets through the RED queue", red as f64, 20.0..=32.0)
}

fn a_slow_flow_never_turns_bulky() -> Result<()> {
    let mut bench = Bench::new("redtail bandwidth 10mbit")?;
    repeat(50.0, 10.0, |_| bench.source.send(Frame::udp(1000)))?;
    let sent = sent(&mut bench)?;
    ensure!(sent == [500, 0], "the classes sent {sent:?}");
    Ok(())
}

fn a_flood_starves_neither_queue(words: &&str) -> Result<()> {
    for (flooded, other) in [(TAIL, BULK), (BULK, TAIL)] {
        // The link carries 100 packets a second. One class gets 800, and the other 8.
        let mut bench = Bench::new(&format!("redtail bandwidth 800kbit {words}"))?;
        repeat(800.0, 5.0, |index| {
            let (priority, port) = if index % 100 == 99 {
                (other, 2)
            } else {
                (flooded, 1)
            };
            bench.source.set_priority(priority)?;
            bench.source.send(Frame::udp(1000).to_port(port))
        })?;
        let arrivals = bench.sink.take()?;
        let of_other = arrivals.iter().filter(|arrival| arrival.port() == 2);
        expect(
            "the share of the other class that came",
            of_other.count() as f64 / 40.0,
            0.95..,
        )?;
        expect("utilisation", arrivals.len() as f64 / 500.0, 0.85..=1.01)?;
    }
    Ok(())
}
