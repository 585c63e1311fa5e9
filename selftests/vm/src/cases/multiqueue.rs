// SPDX-License-Identifier: GPL-2.0

//! `<kind>_mq`: one rate and one qdisc across a device's transmit queues.

use crate::bench::frame::EF;
use crate::bench::modules::{unload, MODULE};
use crate::bench::values::encode;
use crate::bench::{pace, Arrival, Device};
use crate::cases::prelude::*;
use std::time::{SystemTime, UNIX_EPOCH};

inventory::submit!(File(|suite| {
    suite
        .each(Stock, the_queues_share_one_rate, multiqueue_kinds())
        .cost(5)
        .sample(1);
    suite
        .each(Stock, it_reports_as_one_qdisc, multiqueue_kinds())
        .sample(1);
    suite
        .each(Stock, a_change_reaches_every_queue, multiqueue_kinds())
        .sample(1);
    suite.add(Stock, filters_and_priorities_reach_every_queue);
    suite.add(Stock, the_number_of_queues_can_change).cost(4);
    suite
        .each(
            Stock,
            a_queue_that_comes_into_use_has_every_option,
            kinds_with(&["gateway nonat", "besteffort dual-srchost"]).map(Subject::multiqueue),
        )
        .sample(2);
    suite.add(Stock, it_shapes_a_multiqueue_ifb).cost(3);
    suite.add(Stock, it_is_refused_where_it_cannot_work);
    suite.add(Debug, it_makes_way_for_any_other_root).cost(4);
}));

/// Packets of this length fill the link at this many a second.
const LENGTH: usize = 1000;
const PACE: f64 = 1000.0;
const SHAPED: &str = "bandwidth 8mbit";

/// A bench on which the frames to port N take the transmit queue N mod 4.
fn steered(words: &str) -> Result<Bench> {
    let mut bench = Bench::bare("numtxqueues 4")?;
    bench.near.tc("qdisc add clsact")?;
    for queue in 0..4 {
        bench.near.tc(&format!(
            "filter add egress protocol ip prio 1 u32 match ip dport {queue} 3 \
             action skbedit queue_mapping {queue}"
        ))?;
    }
    bench.near.root(words)?;
    Ok(bench)
}

fn clock() -> Result<f64> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs_f64())
}

/// What came in the last second of a load, and the longest wait of a packet to the last port.
struct Second {
    arrivals: Vec<Arrival>,
    longest_wait: f64,
}

impl Second {
    /// Sends to each port from 0 up at that part of the link.
    fn of(bench: &mut Bench, loads: &[f64]) -> Result<Self> {
        let (mut due, mut times) = (vec![0.0; loads.len()], Vec::new());
        repeat(PACE, 1.5, |_| {
            for (port, (due, load)) in (0..).zip(due.iter_mut().zip(loads)) {
                *due += load;
                while *due >= 1.0 {
                    *due -= 1.0;
                    let number = times.len() as u32;
                    times.push(clock()?);
                    bench.source.send(Frame {
                        number,
                        ..Frame::udp(LENGTH).to_port(port)
                    })?;
                }
            }
            Ok(())
        })?;
        let (end, mut arrivals) = (clock()?, bench.drain()?);
        arrivals.retain(|arrival| (end - 1.0..end).contains(&arrival.time));
        let last = arrivals
            .iter()
            .filter(|it| usize::from(it.port()) == loads.len() - 1);
        let waits = last.map(|arrival| arrival.time - times[arrival.number() as usize]);
        let longest_wait = waits
            .reduce(f64::max)
            .context("the last port got nothing")?;
        Ok(Self {
            arrivals,
            longest_wait,
        })
    }

    fn expect_full(&self, what: &str) -> Result<()> {
        expect_close(
            &format!("packets with {what}"),
            self.arrivals.len() as f64,
            PACE,
        )
    }

    fn share(&self, port: u16) -> f64 {
        self.arrivals.iter().filter(|it| it.port() == port).count() as f64 / PACE
    }
}

fn the_queues_share_one_rate(subject: &Subject) -> Result<()> {
    let mut bench = steered(&format!("{subject} {SHAPED} flows"))?;
    Second::of(&mut bench, &[1.5])?.expect_full("one busy queue")?;

    let second = Second::of(&mut bench, &[1.0, 0.4, 0.4, 0.4])?;
    second.expect_full("all queues busy")?;
    (0..4).try_for_each(|port| expect("a busy queue's share", second.share(port), 0.24..=0.26))?;

    let second = Second::of(&mut bench, &[1.5, 0.05, 0.05, 0.05])?;
    second.expect_full("three queues that trickle")?;
    expect("the busy queue's share", second.share(0), 0.84..=0.86)?;

    let second = Second::of(&mut bench, &[0.5, 0.5, 0.5, 0.05])?;
    second.expect_full("three busy queues")?;
    expect(
        "a quiet queue's longest wait, in packets",
        second.longest_wait * PACE,
        ..0.2,
    )
}

fn it_reports_as_one_qdisc(subject: &Subject) -> Result<()> {
    let words = "gateway nonat target 10s limit 5";
    let mut bench = steered(&format!("{subject} bandwidth 400kbit {words}"))?;
    for port in 0..4 {
        let frame = Frame::udp(1514).to_port(port);
        bench.source.burst(frame, 10)?;
        bench.source.send(Frame {
            source: 7,
            dscp: EF,
            ..frame.to_port(port + 4)
        })?;
    }
    let qdiscs = bench.near.netlink.qdiscs()?;
    let kinds = Vec::from_iter(qdiscs.iter().map(|qdisc| qdisc.kind.as_str()));
    ensure!(
        kinds == [&subject.name(), "clsact"],
        "the device has {kinds:?}"
    );
    let held = &qdiscs[0].counters;
    expect("packets held", held.qlen.into(), 18.0..=20.0)?;
    ensure!(held.backlog == held.qlen * 1514, "{held:?}");

    let sent = bench.drain()?.len();
    let json = bench.near.json()?;
    for (key, wanted) in [
        ("packets", sent),
        ("classic_pkts", sent),
        ("drops", 44 - sent),
        ("dropped", 44 - sent),
        ("maxq", 5),
        ("link_rate", 50_000),
    ] {
        ensure!(json[key] == wanted, "{key} is not {wanted} in {json}");
    }
    ensure!(json["options"]["l4s"] == true, "{json}");
    let usage = bench.near.usage()?;
    ensure!(bench.near.hosts()?.len() == 2, "{usage:?}");
    for (class, wanted) in [
        ("voice", 4),
        ("src 192.0.2.7", 4),
        ("best-effort", sent - 4),
        ("src 192.0.2.1", sent - 4),
    ] {
        ensure!(usage[class]["packets"] == wanted, "{class}: {usage:?}");
    }
    let shown = bench.near.namespace.run("aqmctl show -s dev near root")?;
    let start = format!("qdisc {} 10: ", subject.name());
    ensure!(
        shown.starts_with(&start) && shown.contains("pkts_in"),
        "{shown}"
    );
    Ok(())
}

fn a_change_reaches_every_queue(subject: &Subject) -> Result<()> {
    // Each packet books a second of this link, and none of that may outlast the change.
    let mut bench = steered(&format!(
        "{subject} bandwidth 8kbit target 10s ceiling 1000 max-burst 0"
    ))?;
    (0..4).try_for_each(|port| bench.source.burst(Frame::udp(LENGTH).to_port(port), 450))?;
    let before = bench.near.subject()?.options();
    refusal(
        "a limit of 0",
        bench.near.change(&format!("{subject} flows 8 limit 0")),
    )?;
    ensure!(
        bench.near.subject()?.options() == before,
        "a refusal changed the options"
    );

    bench.sink.take()?;
    let held = bench.near.subject()?.counters.qlen;
    expect("packets held", held.into(), 1000.0..)?;
    let line = format!("aqmctl change dev near root {subject} {SHAPED} flows 8");
    bench.near.namespace.run(&line)?;
    let arrivals = bench.drain()?;
    expect(
        "packets kept",
        arrivals.len() as f64 / f64::from(held),
        1.0..=1.0,
    )?;
    let times = Vec::from_iter(arrivals.iter().map(|arrival| arrival.time));
    expect_close("packets a second", pace(times[10..].iter().copied())?, PACE)
}

fn filters_and_priorities_reach_every_queue() -> Result<()> {
    let mut bench = steered("raqm_mq diffserv3")?;
    let pass = |bench: &mut Bench| {
        (0..4).try_for_each(|port| bench.source.send(Frame::udp(100).to_port(port)))?;
        anyhow::Ok(bench.drain()?.len())
    };
    bench
        .near
        .tc("filter add parent 10: matchall action drop")?;
    ensure!(pass(&mut bench)? == 0, "a queue ignored the filter");
    bench.near.tc("filter del parent 10:")?;
    bench.source.set_priority(HANDLE.0 | 3)?;
    ensure!(pass(&mut bench)? == 4, "a queue kept the filter");
    expect(
        "voice packets",
        bench.near.tiers()?[2].counters.sent_packets as f64,
        4.0..=4.0,
    )
}

fn the_number_of_queues_can_change() -> Result<()> {
    let mut bench = steered(&format!("raqm_mq {SHAPED}"))?;
    for count in [2, 1, 4] {
        (0..4).try_for_each(|port| bench.source.burst(Frame::udp(LENGTH).to_port(port), 30))?;
        bench
            .near
            .namespace
            .run(&format!("ethtool -L near tx {count}"))?;
        Second::of(&mut bench, &vec![1.2 / count as f64; count])?
            .expect_full(&format!("{count} queues"))?;
    }
    expect(
        "memory charged",
        bench.near.subject()?.stat(&shared::MEMORY_USED) as f64,
        ..=0.0,
    )
}

fn a_queue_that_comes_into_use_has_every_option(subject: &Subject) -> Result<()> {
    let mut bench = steered("pfifo")?;
    let use_queues = |bench: &Bench, count| {
        let line = format!("ethtool -L near tx {count}");
        bench.near.namespace.run(&line).map(drop)
    };
    let tiers = |bench: &mut Bench| {
        let counters = bench.near.tiers()?.into_iter().map(|tier| tier.counters);
        anyhow::Ok(counters.fold((0, 0), |sum, it| (sum.0 + it.sent_packets, sum.1 + it.qlen)))
    };
    use_queues(&bench, 1)?;
    bench.near.root(&subject.to_string())?;
    for round in 1..=2 {
        bench.near.change(&format!(
            "{} bandwidth {round}mbit target 10s",
            subject.name()
        ))?;
        use_queues(&bench, 4)?;
        for port in 0..4 {
            let source = 10 + u32::from(port);
            let frame = Frame::udp(1514).to_port(port);
            bench.source.burst(Frame { source, ..frame }, 5)?;
        }
        let times = bench.drain()?.into_iter().map(|arrival| arrival.time);
        expect_close(
            "packets a second",
            pace(times.skip(2))?,
            125e3 / 1514.0 * round as f64,
        )?;
        let usage = bench.near.usage()?;
        for host in (10..14).map(|host| format!("src 192.0.2.{host}")) {
            ensure!(usage.contains_key(&host), "no {host} in {usage:?}");
        }
        use_queues(&bench, 1)?;
        let counted = tiers(&mut bench)?;
        ensure!(counted == (20 * round, 0), "the tiers have {counted:?}");
    }

    // The kernel drops the packets of a queue that goes out of use.
    use_queues(&bench, 4)?;
    bench
        .near
        .change(&format!("{} bandwidth 8kbit", subject.name()))?;
    for dscp in [0, EF] {
        let frame = Frame::udp(LENGTH).to_port(3);
        bench.source.burst(Frame { dscp, ..frame }, 4)?;
    }
    expect("packets held", tiers(&mut bench)?.1.into(), 1.0..)?;
    use_queues(&bench, 1)?;
    bench.near.drain()
}

fn it_shapes_a_multiqueue_ifb() -> Result<()> {
    let mut bench = Bench::bare("")?;
    bench.ip("link add inward up numtxqueues 4 type ifb")?;
    let mut ifb = Device::open(&bench.near.namespace, "inward")?;
    ifb.root(&format!("raqm_mq {SHAPED} flows"))?;
    bench.near.tc("qdisc add clsact")?;
    bench
        .near
        .tc("filter add egress matchall action mirred egress redirect dev inward")?;
    // The hash spreads so many flows over all the queues.
    Second::of(&mut bench, &[0.04; 40])?.expect_full("40 flows")?;
    ifb.drain()
}

fn it_is_refused_where_it_cannot_work() -> Result<()> {
    let mut bench = Bench::bare("numtxqueues 32")?;
    bench.near.root("mq")?;
    let message = refusal("a child", bench.near.tc("qdisc add parent 10:1 raqm_mq"))?;
    ensure!(message.contains("only as a device's root"), message);

    let too_many = encode([(shared::FLOWS.attr, Some(65536))]);
    bench.near.root("raqm_mq diffserv3")?;
    for answer in [
        bench.near.netlink.graft(OTHER_HANDLE, "raqm_mq", &too_many),
        bench.near.netlink.change("raqm_mq", &too_many),
    ] {
        let message = refusal("two million flows", answer.map_err(Into::into))?;
        ensure!(message.contains("at most 1048576"), message);
    }
    refusal(
        "a qdisc in place of an instance",
        bench.near.tc("qdisc replace parent 10:1 pfifo"),
    )?;
    bench.carries_traffic()
}

/// The old root goes before its instances if the new one attaches its own, and else after them.
fn it_makes_way_for_any_other_root() -> Result<()> {
    let mut bench = steered("pfifo")?;
    for other in ["mq", "raqm", "raqm_mq", "pfifo"] {
        bench.near.root("redtail_mq bandwidth 8kbit gateway")?;
        bench
            .near
            .tc("filter add parent 10: matchall classid 1:2")?;
        (0..4).try_for_each(|port| bench.source.burst(Frame::udp(LENGTH).to_port(port), 5))?;
        bench
            .near
            .tc(&format!("qdisc replace root handle 20: {other}"))?;
        bench.carries_traffic()?;
    }
    bench.near.root("raqm_mq bandwidth 8kbit")?;
    bench.source.burst(Frame::udp(LENGTH), 5)?;
    bench.ip("link del near")?;
    unload(MODULE)
}
