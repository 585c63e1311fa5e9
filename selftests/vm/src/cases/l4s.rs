// SPDX-License-Identifier: GPL-2.0

//! `l4s`: what is marked, what goes first, and what a flood gets.

use crate::bench::frame::{Wrapping, CE, ECT, ECT1};
use crate::bench::{scenario::run, Arrival};
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite
        .each(Stock, a_packet_is_marked_by_its_sojourn_time, subjects())
        .sample(2);
    suite
        .each(Stock, a_flood_is_held_and_starves_nothing, subjects())
        .cost(4)
        .sample(2);
    suite
        .each(
            Stock,
            the_l4s_queue_goes_first_but_for_a_tenth,
            single_queues(),
        )
        .sample(1);
    suite
        .each(
            Stock,
            dctcp_shares_with_cubic_and_loses_nothing,
            subjects().take(2),
        )
        .cost(8)
        .sample(1);
}));

fn subjects() -> impl Iterator<Item = Subject> {
    kinds_with(&["l4s flowblind besteffort", "l4s flows besteffort"])
}

/// A full packet a millisecond.
const SHAPED: &str = "bandwidth 12112kbit";

fn frame(ecn: u8) -> Frame {
    Frame {
        ecn,
        ..Frame::udp(1514).to_port(ecn.into())
    }
}

fn from(arrivals: &[Arrival], ecn: u8) -> impl Iterator<Item = &Arrival> {
    arrivals
        .iter()
        .filter(move |arrival| arrival.port() == u16::from(ecn))
}

fn a_packet_is_marked_by_its_sojourn_time(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    // The nth packet of a burst waits for n - 1 others, and the floor allows for two.
    for (words, ecn, unmarked) in [
        ("", ECT1, 3),
        ("l4s-target 1us", ECT1, 3),
        ("l4s-target 7200us", ECT1, 8),
        ("noecn", ECT1, 3),
        ("", ECT, 10),
    ] {
        for wrapping in [Wrapping::Ipv4, Wrapping::Ipv6] {
            bench.near.root(&format!("{subject} {SHAPED} {words}"))?;
            bench.source.burst(
                Frame {
                    wrapping,
                    payload: 1452,
                    ..frame(ecn)
                },
                10,
            )?;
            let seen = Vec::from_iter(bench.drain()?.iter().map(|it| it.ecn_after(0)));
            let wanted = [vec![ecn; unmarked], vec![CE; 10 - unmarked]].concat();
            ensure!(seen == wanted, "{words} over {wrapping}: {seen:?}");

            let json = bench.near.json()?;
            let [own, other] = if ecn == ECT1 {
                ["l4s", "classic"]
            } else {
                ["classic", "l4s"]
            };
            let stat = |side, name| json[format!("{side}_{name}")].as_f64().unwrap_or(f64::NAN);
            let counts = [
                stat(own, "pkts"),
                stat(own, "marks"),
                stat(own, "drops"),
                stat(other, "pkts"),
            ];
            ensure!(counts == [10.0, 10.0 - unmarked as f64, 0.0, 0.0], "{json}");
            expect(
                "the mean sojourn time, µs",
                stat(own, "delay"),
                4000.0..4600.0,
            )?;
            expect("the longest", stat(own, "peak"), 8000.0..9100.0)?;
        }
    }
    Ok(())
}

fn the_l4s_queue_goes_first_but_for_a_tenth(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    bench.patient(subject, "l4s")?;
    let [classic, scalable] = [0, ECT1].map(|ecn| Frame {
        payload: 958,
        ..frame(ecn)
    });
    bench
        .shares(&[classic, scalable])?
        .expect("two backlogs", &[1, 9])?;

    // Neither a lone classic packet nor a lone CE packet waits for the other queue's backlog.
    for (backlog, lone) in [(scalable, classic), (classic, frame(CE))] {
        bench.source.burst(backlog, 50)?;
        std::thread::sleep(std::time::Duration::from_millis(31));
        bench.sink.take()?;
        bench.source.send(lone)?;
        let place = bench.drain()?.iter().position(|it| it.port() == lone.port);
        ensure!(place == Some(0), "{lone:?} came at {place:?}");
    }
    Ok(())
}

fn a_flood_is_held_and_starves_nothing(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} {SHAPED}"))?;
    let load = |bench: &mut Bench, seconds| {
        repeat(2000.0, seconds, |tick| {
            bench.source.send(frame(ECT1))?;
            if tick % 25 == 0 {
                bench.source.send(frame(0))
            } else {
                Ok(())
            }
        })?;
        bench.sink.take()
    };
    load(&mut bench, 1.0)?;
    let arrivals = load(&mut bench, 1.0)?;
    // The ceiling is 30 ms, in which 60 of the flood's packets arrive.
    expect(
        "packets queued",
        bench.near.subject()?.counters.qlen.into(),
        ..=66.0,
    )?;
    expect(
        "classic packets of 80",
        from(&arrivals, 0).count() as f64,
        78.0..,
    )?;
    expect_close("packets", arrivals.len() as f64, 1000.0)
}

fn dctcp_shares_with_cubic_and_loses_nothing(subject: &Subject) -> Result<()> {
    let traffic =
        "{ name = 'dctcp', kind = 'bulk', congestion = 'dctcp', ecn = 'ect1', rtt = '20ms' }, \
                   { name = 'cubic', kind = 'bulk', rtt = '20ms' }";
    let result = run(
        &format!("{subject} bandwidth 12mbit"),
        "12mbit",
        "duration = 12",
        traffic,
    )?;
    let window = result.steady();
    let group = |name| window.group(name).context("a group is missing");
    let (dctcp, cubic) = (group("dctcp")?, group("cubic")?);
    expect(
        "DCTCP's rate over CUBIC's",
        dctcp.goodput_bps / cubic.goodput_bps,
        0.5..=2.0,
    )?;
    expect("the share that it resent", dctcp.retransmitted, ..=0.0)?;
    expect("utilisation", window.link().utilisation, 0.95..=1.01)
}
