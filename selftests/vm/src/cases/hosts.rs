// SPDX-License-Identifier: GPL-2.0

//! The flow modes, the filters that override them, and the hosts' classes.

use crate::bench::backlog::LENGTH;
use crate::bench::frame::{Wrapping, CE, ECT, EF};
use crate::cases::prelude::*;
use aqm_core::uapi::class::{MARKS, MAX_HOSTS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use aqm_netlink::Qdisc;

inventory::submit!(File(|suite| {
    suite
        .each(Stock, each_flow_mode_shares_the_link_its_way, kinds())
        .cost(6)
        .sample(1);
    suite
        .each(
            Stock,
            triple_isolate_weighs_a_flow_by_its_busier_end,
            kinds(),
        )
        .sample(1);
    let (plain, classful): (Vec<_>, Vec<_>) = kinds().partition(|it| it.kind.classes.is_empty());
    suite
        .each(Stock, filters_mean_what_they_do_in_cake, plain)
        .cost(4)
        .sample(1);
    suite.each(Stock, filters_choose_a_kinds_own_class, classful);
    suite
        .each(Stock, classes_count_what_each_one_sent, kinds())
        .sample(2);
    suite.add(Stock, the_table_of_hosts_is_bounded);
}));

/// Six flows' sources and destinations. No two modes treat them alike.
const ENDS: [(u32, u32); 6] = [(1, 11), (1, 11), (1, 12), (2, 12), (3, 12), (2, 13)];

/// Each flow's weight. Where flows share a queue, the first one's burst has it to itself.
const MODES: [(&str, [u32; 6]); 7] = [
    ("flowblind", [1, 0, 0, 0, 0, 0]),
    ("srchost", [1, 0, 0, 1, 1, 0]),
    ("dsthost", BY_DESTINATION),
    ("hosts", [1, 0, 1, 1, 1, 1]),
    ("flows", [1; 6]),
    ("dual-srchost", [2, 2, 2, 3, 6, 3]),
    ("dual-dsthost", [3, 3, 2, 2, 2, 6]),
];
const BY_DESTINATION: [u32; 6] = [1, 0, 1, 0, 0, 1];

fn flows(ends: [(u32, u32); 6], wrapping: Wrapping) -> Vec<Frame> {
    let flow = |(port, (source, destination))| Frame {
        wrapping,
        source,
        destination,
        ..Frame::udp(LENGTH).to_port(port)
    };
    (1..).zip(ends).map(flow).collect()
}

fn each_flow_mode_shares_the_link_its_way(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for (mode, weights) in MODES {
        for wrapping in [Wrapping::Ipv4, Wrapping::Ipv6] {
            bench.patient(subject, mode)?;
            let shares = bench.shares(&flows(ENDS, wrapping))?;
            shares.expect(&format!("{mode} over {wrapping}"), &weights)?;
        }
    }
    Ok(())
}

/// The flows keep sending, since it takes a few tenths of a second to count each host's.
fn triple_isolate_weighs_a_flow_by_its_busier_end(subject: &Subject) -> Result<()> {
    // One source has three flows, one destination has two, and the last flow is alone.
    let apart = [(1, 11), (1, 12), (1, 13), (2, 14), (3, 14), (4, 15)];
    let mut bench = Bench::bare("")?;
    for (ends, weights) in [(ENDS, [2, 2, 2, 2, 2, 3]), (apart, [2, 2, 2, 3, 3, 6])] {
        for wrapping in [Wrapping::Ipv4, Wrapping::Ipv6] {
            bench.patient(subject, "triple-isolate")?;
            let shares = bench.steady_shares(&flows(ends, wrapping))?;
            shares.expect(&format!("{ends:?} over {wrapping}"), &weights)?;
        }
    }
    Ok(())
}

const PATIENT_CAKE: &str = "cake bandwidth 4mbit besteffort interplanetary";
const BY_HASH: &str = "handle 1 flow hash keys dst divisor 1024";

/// A flow mode, its filters, and each flow's weight. A packet's mark is its source's number.
const FILTERS: [(&str, &[&str], [u32; 6]); 4] = [
    ("flows", &[BY_HASH], BY_DESTINATION),
    // The minor number is the flow, and the major number the host.
    ("flows", &["handle 1 fw classid 10:7"], [1, 0, 0, 1, 1, 1]),
    (
        "dual-srchost",
        &["handle 2 fw classid 5:", "handle 3 fw classid 5:"],
        [1; 6],
    ),
    ("flows", &["handle 1 fw action drop"], [0, 0, 0, 1, 1, 1]),
];

fn add_filter(bench: &mut Bench, filter: &str) -> Result<()> {
    let line = format!("filter add parent 10: protocol all prio 1 {filter}");
    bench.near.tc(&line).map(drop)
}

fn filters_mean_what_they_do_in_cake(subject: &Subject) -> Result<()> {
    let (mut bench, flows) = (Bench::bare("")?, flows(ENDS, Wrapping::Ipv4));
    for (mode, filters, weights) in FILTERS {
        for kind in ["cake", subject.kind.name] {
            let mut attempt = || {
                match kind {
                    "cake" => bench.near.root(&format!("{PATIENT_CAKE} {mode}"))?,
                    _ => bench.patient(subject, mode)?,
                }
                (filters.iter()).try_for_each(|filter| add_filter(&mut bench, filter))?;
                (bench.shares(&flows)?).expect(&format!("{kind} with {filters:?}"), &weights)
            };
            match attempt() {
                // A `flow` filter has a random key, with which two destinations collide once in 340.
                Err(_) if filters == [BY_HASH] => attempt()?,
                outcome => outcome?,
            }
        }
    }
    Ok(())
}

fn filters_choose_a_kinds_own_class(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} gateway"))?;
    add_filter(&mut bench, "handle 5 fw classid 10:2")?;
    for (mark, count) in [(5, 3), (0, 2)] {
        bench.source.set_mark(mark)?;
        bench.source.burst(Frame::udp(100), count)?;
    }
    bench.drain()?;
    for (minor, count) in [(1, 2), (2, 3)] {
        let sent = bench.near.netlink.class_counters(minor)?.sent_packets;
        ensure!(sent == count, "class {minor} sent {sent}");
    }
    bench.near.tc("filter del parent 10:")?;
    add_filter(&mut bench, BY_HASH)?;
    bench.carries_traffic()
}

/// A host floods a 1 Mbit/s link with ECN, beside another's call.
fn classes_count_what_each_one_sent(subject: &Subject) -> Result<()> {
    const FIRST_BURST: u32 = 80;
    let mut bench = Bench::new(&format!("{subject} bandwidth 1mbit gateway limit 60"))?;
    let flood = Frame {
        ecn: ECT,
        ..Frame::udp(1000)
    };
    let call = Frame {
        wrapping: Wrapping::Ipv6,
        source: 7,
        dscp: EF,
        ..Frame::udp(230).to_port(7)
    };
    bench.source.burst(flood, FIRST_BURST)?;
    repeat(130.0, 4.0, |index| {
        bench.source.send(flood)?;
        bench.source.burst(call, u32::from(index % 10 == 0))
    })?;
    let mut hosts = bench.near.hosts()?;
    hosts.sort_by_key(|host| host.stat(&RATE));
    let [quiet, busy] = &hosts[..] else {
        bail!("there are {} hosts", hosts.len())
    };
    let stat = |host: &Qdisc, stat| host.stat(stat) as f64;
    expect(
        "the call's bytes a second",
        stat(quiet, &RATE),
        2700.0..3600.0,
    )?;
    expect("the flood's", stat(busy, &RATE), 110e3..125e3)?;
    // It waits at most for the one packet that is on the link.
    expect(
        "the call's peak, µs",
        stat(quiet, &PEAK_SOJOURN),
        1.0..8500.0,
    )?;
    let longer = stat(quiet, &MEAN_SOJOURN)..=stat(busy, &PEAK_SOJOURN);
    expect("the flood's mean, µs", stat(busy, &MEAN_SOJOURN), longer)?;

    let (arrivals, root) = (bench.drain()?, bench.near.subject()?);
    let usage = bench.near.usage()?;
    for (names, frame, offered) in [
        (["best-effort", "src 192.0.2.1"], flood, FIRST_BURST + 520),
        (["voice", "src 2001:db8::7"], call, 52),
    ] {
        let own = Vec::from_iter(arrivals.iter().filter(|it| it.port() == frame.port));
        let marks = match frame.ecn {
            ECT => root.stat(&shared::ECN_MARK) as usize,
            _ => 0,
        };
        ensure!(own.iter().filter(|it| it.ecn_after(0) == CE).count() <= marks);
        let wanted = [
            ("packets", own.len()),
            ("bytes", own.len() * frame.bytes().len()),
            ("drops", offered as usize - own.len()),
            (MARKS.key, marks),
            ("backlog", 0),
            ("qlen", 0),
        ];
        for name in names {
            let class = (usage.get(name)).with_context(|| format!("no {name} in {usage:?}"))?;
            for (key, value) in wanted {
                ensure!(class[key] == value, "{key} is not {value} in {class}");
            }
        }
    }
    ensure!(root.counters.drops > 0 && usage["bulk"]["packets"] == 0);

    let text = bench.near.namespace.run("tc -s class show dev near")?;
    println!("{text}");
    for start in [
        "tier bulk threshold_rate ",
        "tier voice threshold_rate 250Kbit rate ",
        "host 192.0.2.1 side src rate ",
        "host 2001:db8::7 side src rate ",
    ] {
        let is_shown = |line: &str| line.trim_start().starts_with(start);
        ensure!(text.lines().any(is_shown), "no line starts with {start:?}");
    }
    Ok(())
}

fn the_table_of_hosts_is_bounded() -> Result<()> {
    let mut bench = Bench::new("raqm gateway")?;
    for source in 1..=4000 {
        bench.source.send(Frame {
            source,
            ..Frame::udp(100)
        })?;
    }
    ensure!(bench.drain()?.len() == 4000, "packets were lost");
    let listed = bench.near.hosts()?.len() as f64;
    expect("hosts", listed, 1000.0..=MAX_HOSTS.into())?;
    // The 4000th address after 192.0.2.0.
    let is_listed = bench.near.usage()?.contains_key("src 192.0.17.160");
    ensure!(is_listed, "the latest host found no room");
    Ok(())
}
