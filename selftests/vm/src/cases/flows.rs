// SPDX-License-Identifier: GPL-2.0

//! Flow queueing.

use crate::bench::scenario::run;
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite
        .each(Stock, an_unresponsive_flow_gets_only_its_share, kinds())
        .cost(5)
        .sample(1);
    suite.each(Stock, a_sparse_flow_goes_first, kinds()).cost(1);
    suite
        .each(Stock, changing_flows_keeps_packets_in_order, kinds())
        .cost(1);
}));

fn an_unresponsive_flow_gets_only_its_share(subject: &Subject) -> Result<()> {
    let traffic = "{ kind = 'iperf3', flows = 4, rtt = '40ms' }, { kind = 'udp', rate = '5mbit', rtt = '40ms' }";
    let words = format!("{subject} bandwidth 5mbit flows 1024");
    let result = run(&words, "5mbit", "duration = 10", traffic)?;
    let window = result.steady();
    let group = |name| window.group(name).context("a group is missing");
    // What TCP leaves unused of its quantum goes to the others, so a fifth is not quite the bound.
    expect(
        "UDP's share",
        group("udp")?.goodput_bps / window.goodput_bps(),
        0.18..=0.25,
    )?;
    expect(
        "Jain's index of TCP",
        group("iperf3")?.jain.unwrap_or_default(),
        0.98..,
    )?;
    expect("utilisation", window.link().utilisation, 0.95..=1.01)
}

fn a_sparse_flow_goes_first(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} bandwidth 1mbit target 10s flows 1024"))?;
    bench.source.set_priority(BULK)?;
    bench.source.burst(Frame::udp(1514), 30)?;
    // By now the bulk flow has used up its first quantum.
    std::thread::sleep(std::time::Duration::from_millis(50));
    bench.sink.take()?;
    bench.source.send(Frame::udp(100).to_port(53))?;
    let place = bench
        .drain()?
        .iter()
        .position(|arrival| arrival.port() == 53);
    ensure!(place == Some(0), "the sparse packet came at {place:?}");
    Ok(())
}

fn changing_flows_keeps_packets_in_order(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} bandwidth 1mbit target 10s"))?;
    bench.source.set_priority(BULK)?;
    let (ports, mut number) = (1..=8, 0);
    for flows in [1024, 2, 1, 5, 65536] {
        for port in ports.clone() {
            bench.source.burst(
                Frame {
                    number,
                    ..Frame::udp(1000).to_port(port)
                },
                4,
            )?;
        }
        number += 4;
        let before = bench.near.subject()?.counters.drops;
        bench.near.change(&format!("{subject} flows {flows}"))?;
        ensure!(
            bench.near.subject()?.counters.drops == before,
            "flows {flows} dropped packets"
        );
    }
    let arrivals = bench.drain()?;
    let dropped = bench.near.subject()?.counters.drops;
    ensure!(
        arrivals.len() as u32 + dropped == 8 * number,
        "packets were lost uncounted"
    );
    for port in ports {
        let flow = arrivals.iter().filter(|arrival| arrival.port() == port);
        ensure!(
            flow.map(|arrival| arrival.number()).is_sorted(),
            "flow {port} was reordered"
        );
    }
    Ok(())
}
