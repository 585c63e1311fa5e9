// SPDX-License-Identifier: GPL-2.0

//! The shaper's rate, and the bytes that it charges for a packet.

use crate::bench::{pace, Device, Sink};
use crate::cases::prelude::*;
use std::{net::UdpSocket, time::Instant};
use tappers::{Interface, Tun};

inventory::submit!(File(|suite| {
    suite.each(Stock, the_shaper_is_within_1_percent, kinds());
    suite
        .each(Stock, framing_and_presets_are_those_of_cake, kinds())
        .cost(8)
        .sample(1);
    suite.each(Stock, overhead_is_charged_once, kinds()).cost(1);
    suite
        .each(
            Stock,
            overhead_means_the_same_on_ethernet_vlan_and_tun,
            kinds(),
        )
        .sample(2);
}));

const FRAMINGS: [&str; 21] = [
    "raw",
    "overhead 0",
    "overhead -20",
    "overhead 256",
    "overhead 18 mpu 256",
    "overhead 10 atm",
    "overhead 30 ptm",
    "atm",
    "conservative",
    "ethernet",
    "ethernet ether-vlan ether-vlan",
    "docsis",
    "pppoe-ptm",
    "bridged-ptm",
    "pppoa-vcmux",
    "pppoa-llc",
    "pppoe-vcmux",
    "pppoe-llcsnap",
    "bridged-vcmux",
    "bridged-llcsnap",
    "ipoa-llcsnap",
];

/// A target so long that a burst is queued whole.
fn shaper(subject: &Subject, rate: &str) -> String {
    format!("{subject} target 10s bandwidth {rate}")
}

fn the_shaper_is_within_1_percent(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for (rate, length) in [
        (8e3, 100),
        (500e3, 1514),
        (20e6, 64),
        (20e6, 1514),
        (200e6, 1514),
    ] {
        bench.near.root(&shaper(subject, &format!("{rate}bit")))?;
        let sent = bench.pace_of(Frame::udp(length), if rate < 1e6 { 12 } else { 200 })?;
        expect_close("bit/s", sent * length as f64 * 8.0, rate)?;
    }
    Ok(())
}

fn framing_and_presets_are_those_of_cake(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for framing in FRAMINGS {
        for frame in [Frame::udp(54), Frame::udp(1514), Frame::udp(300).times(4)] {
            let words = format!("no-split-gso {framing}");
            bench.near.root(&format!(
                "cake bandwidth 1mbit besteffort interplanetary {words}"
            ))?;
            let of_cake = bench.pace_of(frame, 10)?;
            bench
                .near
                .root(&format!("{} {words}", shaper(subject, "1mbit")))?;
            let what = format!(
                "{framing}: packets of {} x {} a second",
                frame.segments, frame.payload
            );
            expect_close(&what, bench.pace_of(frame, 10)?, of_cake)?;
        }
    }
    Ok(())
}

/// Packets of 200 bytes of IP a second, at 200 kbit/s with 50 bytes of overhead.
const FRAMED_PACE: f64 = 100.0;
const FRAMED_LENGTH: usize = 200;

fn framed(subject: &Subject) -> String {
    format!("{} overhead 50", shaper(subject, "200kbit"))
}

fn overhead_is_charged_once(subject: &Subject) -> Result<()> {
    let frame = Frame::udp(FRAMED_LENGTH + 14);
    let mut bench = Bench::new(&format!("{} overhead 50", framed(subject)))?;
    expect_close("given twice", bench.pace_of(frame, 12)?, FRAMED_PACE)?;
    for words in ["overhead 50", "limit 500"] {
        bench.near.change(&format!("{subject} {words}"))?;
        expect_close(words, bench.pace_of(frame, 12)?, FRAMED_PACE)?;
    }
    Ok(())
}

const DATAGRAMS: usize = 16;

/// Sends datagrams out of `device` through the stack, which adds that device's own headers.
fn send_through(bench: &mut Bench, device: &str) -> Result<UdpSocket> {
    bench.ip(&format!("address replace 192.0.2.1/32 dev {device}"))?;
    bench.ip(&format!("route replace 192.0.2.2 dev {device}"))?;
    let socket = bench
        .near
        .namespace
        .enter(|| Ok(UdpSocket::bind("192.0.2.1:0")?))?;
    for _ in 0..DATAGRAMS {
        socket.send_to(&[0; FRAMED_LENGTH - 28], "192.0.2.2:9")?;
    }
    Ok(socket)
}

fn overhead_means_the_same_on_ethernet_vlan_and_tun(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    let namespace = bench.near.namespace.try_clone()?;
    // Without the offload, a tag is in the frame when the lower device's qdisc sees it.
    bench.ip("link add link near name vlan arp off up type vlan id 5")?;
    bench.ip("link add link near name inline arp off up type vlan id 6 reorder_hdr off")?;
    for (qdisc_on, sent_on) in [
        ("near", "near"),
        ("vlan", "vlan"),
        ("near", "vlan"),
        ("near", "inline"),
    ] {
        let (mut device, mut sink) = (
            Device::open(&namespace, qdisc_on)?,
            Sink::open(&namespace, "far")?,
        );
        device.root(&framed(subject))?;
        send_through(&mut bench, sent_on)?;
        device.drain()?;
        let sent = pace(sink.take()?.iter().map(|arrival| arrival.time))?;
        expect_close(
            &format!("sent on {sent_on}, shaped on {qdisc_on}"),
            sent,
            FRAMED_PACE,
        )?;
    }

    if !std::fs::exists("/dev/net/tun")? {
        namespace.run("modprobe tun")?;
    }
    let tunnel = namespace.enter(|| Ok(Tun::new_named(Interface::new("tun")?)?))?;
    bench.ip("link set tun up")?;
    let mut device = Device::open(&namespace, "tun")?;
    device.root(&framed(subject))?;
    send_through(&mut bench, "tun")?;
    let (start, mut times) = (Instant::now(), Vec::new());
    for _ in 0..DATAGRAMS - device.subject()?.counters.drops as usize {
        ensure!(
            tunnel.recv(&mut [0; 1500])? == FRAMED_LENGTH,
            "another packet came"
        );
        times.push(start.elapsed().as_secs_f64());
    }
    expect_close("on tun", pace(times)?, FRAMED_PACE)
}
