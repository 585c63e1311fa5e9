// SPDX-License-Identifier: GPL-2.0

//! Marking and hashing through VLAN tags, PPPoE, IPv6 and tunnels.

use crate::bench::frame::{checksum, Offload, Wrapping, CE, ECT, ETHERNET, TCP, UDP};
use crate::bench::Arrival;
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite
        .each(
            Stock,
            a_signal_is_a_mark_if_possible_and_else_a_drop,
            cross(single_queues_and_defaults(), &Wrapping::ALL),
        )
        .cost(1)
        .sample(10);
    suite
        .each(Stock, flows_are_told_apart_by_their_inner_headers, kinds())
        .cost(1);
    suite
        .each(
            UserMode,
            a_flow_keeps_its_order_wherever_its_ports_lie,
            kinds_with(&["flows besteffort", "gateway"]),
        )
        .cost(1);
}));

/// Options under which an overloaded law signals congestion, by ECN marks alone if it can.
pub const MARKING: &str = "bandwidth 160kbit ecn overload 1 ceiling 0 qref 3";
/// Three seconds of overload, in which every law starts to signal.
const OFFERED: u32 = 240;

/// Offers twice what [`MARKING`] carries, and gives what arrives.
pub fn overload(bench: &mut Bench, frame: Frame) -> Result<Vec<Arrival>> {
    bench.source.set_priority(BULK)?;
    repeat(80.0, f64::from(OFFERED) / 80.0, |_| {
        bench.source.send(frame)
    })?;
    bench.drain()
}

fn a_signal_is_a_mark_if_possible_and_else_a_drop(
    &With(subject, wrapping): &With<Wrapping>,
) -> Result<()> {
    for ecn in [ECT, 0] {
        let mut bench = Bench::new(&format!("{subject} {MARKING}"))?;
        let arrivals = overload(
            &mut bench,
            Frame {
                wrapping,
                ecn,
                ..Frame::udp(500)
            },
        )?;
        let level = bench.near.subject()?;
        let session = if wrapping == Wrapping::Pppoe { 8 } else { 0 };
        let marked = arrivals
            .iter()
            .filter(|arrival| arrival.ecn_after(session) == CE)
            .count() as u64;
        let dropped = level.counters.drops;
        println!("ECN field {ecn}: {marked} marked, {dropped} dropped");
        ensure!(
            marked == level.stat(&shared::ECN_MARK),
            "ecn_mark is {}",
            level.stat(&shared::ECN_MARK)
        );
        ensure!(
            arrivals.len() as u32 + dropped == OFFERED,
            "{} packets came",
            arrivals.len()
        );
        if ecn == ECT && wrapping != Wrapping::Pppoe {
            ensure!(marked > 0 && dropped == 0, "the law should have marked");
        } else {
            ensure!(marked == 0 && dropped > 0, "the law should have dropped");
        }
        for arrival in arrivals.iter().filter(|_| wrapping != Wrapping::Ipv6) {
            ensure!(
                checksum(&arrival.bytes[ETHERNET + session..][..20]) == 0,
                "a header's checksum is wrong"
            );
            ensure!(
                wrapping != Wrapping::Tunnel || arrival.ecn_after(20) == ecn,
                "the inner header was marked"
            );
        }
    }
    Ok(())
}

fn flows_are_told_apart_by_their_inner_headers(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    bench.source.set_priority(BULK)?;
    for wrapping in Wrapping::ALL {
        bench
            .near
            .root(&format!("{subject} bandwidth 8kbit target 10s flows 1024"))?;
        for port in 1..=4 {
            bench.source.burst(
                Frame {
                    wrapping,
                    ..Frame::udp(500).to_port(port)
                },
                3,
            )?;
        }
        let queues = bench.near.subject()?.stat(&shared::ACTIVE_FLOWS);
        ensure!(queues == 4, "4 flows in {wrapping} take {queues} queues");
    }
    Ok(())
}

/// Puts an extension header of padding after a frame's IPv6 header.
fn add_destination_options(bytes: &mut Vec<u8>) {
    const DESTINATION_OPTIONS: u8 = 60;
    let header = &mut bytes[ETHERNET..];
    let length = u16::from_be_bytes([header[4], header[5]]) + 8;
    header[4..6].copy_from_slice(&length.to_be_bytes());
    let next = std::mem::replace(&mut header[6], DESTINATION_OPTIONS);
    bytes.splice(ETHERNET + 40..ETHERNET + 40, [next, 0, 1, 4, 0, 0, 0, 0]);
}

fn a_flow_keeps_its_order_wherever_its_ports_lie(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("mtu 9000")?;
    // In each, the second half of the flow has so many bytes in its head, or an extension header.
    for (wrapping, linear) in [
        (Wrapping::Ipv6, None),
        (Wrapping::Ipv6, Some(ETHERNET + 40)),
        (Wrapping::Ipv6, Some(ETHERNET)),
        (Wrapping::Ipv4, Some(ETHERNET + 20)),
        (Wrapping::Ipv4, Some(ETHERNET)),
    ] {
        for protocol in [TCP, UDP] {
            bench.patient(subject, "")?;
            for number in 0..40 {
                // Only a frame of more than a page is given pages.
                let frame = Frame {
                    wrapping,
                    protocol,
                    number,
                    ..Frame::udp(4500)
                };
                let (mut bytes, mut offload) = (frame.bytes(), Offload::default());
                match linear {
                    _ if number < 20 => {}
                    Some(linear) => offload.linear = linear as u16,
                    None => add_destination_options(&mut bytes),
                }
                bench.source.send_bytes(offload, &bytes)?;
            }
            let numbers = Vec::from_iter(bench.drain()?.iter().map(Arrival::number));
            ensure!(
                numbers == Vec::from_iter(0..40),
                "protocol {protocol} over {wrapping}, with a head of {linear:?}, came as {numbers:?}"
            );
        }
    }
    Ok(())
}
