// SPDX-License-Identifier: GPL-2.0

//! Packets that no stack would send.
//!
//! A packet socket cannot send a frame of no bytes. The shortest here has only its Ethernet header,
//! and `overhead -64` makes it count as nothing.

use super::encapsulation::MARKING;
use crate::bench::frame::{Offload, Wrapping, CE, ECT, ETHERNET, TCP, UDP};
use crate::bench::{Device, Sink};
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite
        .each(Debug, odd_packets_are_sent_or_dropped, kinds_and_flows())
        .cost(10)
        .sample(2);
    suite
        .each(
            Debug,
            marking_a_clone_leaves_the_original,
            single_queues_and_defaults(),
        )
        .cost(4)
        .sample(1);
}));

/// Frames that are cut short, lie about themselves, or are not IP at all.
fn odd_frames() -> Vec<(Offload, Vec<u8>)> {
    let (mut frames, mut random, plain) = (Vec::new(), random(), Offload::default());
    for wrapping in Wrapping::ALL {
        let frame = Frame {
            wrapping,
            ecn: ECT,
            protocol: TCP,
            ..Frame::udp(100)
        };
        let whole = frame.bytes();
        // From no payload at all to the middle of the transport's header.
        for length in [ETHERNET, 15, 17, 19, 33, 35, 37, 53, 55, 60] {
            frames.push((plain, whole[..length].into()));
        }
        for _ in 0..4 {
            let mut garbled = whole.clone();
            (0..3).for_each(|_| garbled[random.usize(12..60)] = random.u8(..));
            frames.push((plain, garbled));
        }
        // Far above an Ethernet's MTU, with even the IP header outside the linear part.
        let paged = Offload {
            linear: ETHERNET as u16,
            ..plain
        };
        frames.push((
            paged,
            Frame {
                payload: 9000,
                ..frame
            }
            .bytes(),
        ));
        frames.push((
            paged,
            Frame {
                payload: 65_400,
                ..frame
            }
            .bytes(),
        ));
    }
    for ethertype in [0x0806u16, 0x8847, 0x88a8, 0x0001, 0xffff] {
        let mut bytes = Frame::udp(80).bytes();
        bytes[12..14].copy_from_slice(&ethertype.to_be_bytes());
        frames.push((plain, bytes));
    }
    for (protocol, wrapping) in [
        (TCP, Wrapping::Ipv4),
        (TCP, Wrapping::Ipv6),
        (UDP, Wrapping::Vlan),
    ] {
        let gso = Frame {
            protocol,
            wrapping,
            ecn: ECT,
            payload: 100,
            ..Frame::udp(100).times(3)
        };
        let bytes = gso.bytes();
        let valid = gso.offload(bytes.len());
        let sizes =
            [0, 1, 7, 299, 300, 301, 0xfffe, 0xffff].map(|gso_size| Offload { gso_size, ..valid });
        let starts = [0, 15, 300].map(|checksum_start| Offload {
            checksum_start,
            ..valid
        });
        let types = [1, 3, 4, 5].map(|gso_type| Offload {
            gso_type,
            flags: 0,
            ..valid
        });
        frames.extend(
            sizes
                .into_iter()
                .chain(starts)
                .chain(types)
                .map(|offload| (offload, bytes.clone())),
        );
        frames.push((valid, bytes[..usize::from(valid.linear)].into()));
        // A transport header that claims more than there is.
        let mut long_header = bytes[..usize::from(valid.linear) + 8].to_vec();
        long_header[usize::from(valid.checksum_start) + 12] = 0xf0;
        frames.push((
            Offload {
                gso_size: 2,
                ..valid
            },
            long_header,
        ));
    }
    frames
}

fn odd_packets_are_sent_or_dropped(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("mtu 65535")?;
    let ports = if subject.kind.classes.is_empty() {
        ""
    } else {
        "classify ports"
    };
    // The second counts the shortest frames as nothing at all.
    for words in [
        "split-gso".into(),
        format!("no-split-gso overhead -64 atm ingress {ports}"),
    ] {
        bench.near.root(&format!(
            "{subject} {MARKING} bandwidth 8kbit limit 400 {words}"
        ))?;
        // A standing queue makes the law try to mark the odd packets.
        bench.source.set_priority(BULK)?;
        repeat(100.0, 0.6, |_| {
            bench.source.send(Frame {
                ecn: ECT,
                ..Frame::udp(1000)
            })
        })?;
        let (mut frames, mut random) = (odd_frames(), random());
        random.shuffle(&mut frames);
        for (offload, bytes) in &frames {
            bench
                .source
                .set_priority(if random.bool() { BULK } else { 0 })?;
            // The kernel refuses some before they get there.
            let _ = bench.source.send_bytes(*offload, bytes);
        }
        bench
            .near
            .change(&format!("{} unlimited", subject.kind.name))?;
        bench.drain()?;
        let level = bench.near.subject()?;
        ensure!(
            level.stat(&shared::MEMORY_USED) == 0,
            "an empty queue is charged for memory"
        );
        let seen = level.stat(&shared::PKTS_IN) + level.stat(&shared::DROPPED);
        expect(
            "the share that reached the qdisc",
            (seen as f64 - 60.0) / frames.len() as f64,
            0.7..,
        )?;
        bench
            .near
            .change(&format!("{} ceiling auto", subject.kind.name))?;
        bench.carries_traffic()?;
    }
    Ok(())
}

fn marking_a_clone_leaves_the_original(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&format!("{subject} {MARKING} bandwidth 8kbit"))?;
    // Each packet is mirrored to another pair, where its twin lies unread while it is marked here.
    bench.ip("link add mirror up type veth peer name witness")?;
    bench.ip("link set witness up")?;
    let mut witness = Sink::open(&bench.near.namespace, "witness")?;
    let mut near = Device::open(&bench.near.namespace, "near")?;
    near.tc("qdisc add clsact")?;
    near.tc("filter add egress matchall action mirred egress mirror dev mirror")?;
    bench.source.set_priority(BULK)?;
    let mut sent = 0;
    while bench.near.subject()?.stat(&shared::ECN_MARK) < 10 {
        ensure!(sent < 2000, "the law marks nothing");
        // A flow with a queue of its own is marked once in a round trip, and here that takes seconds.
        repeat(100.0, 0.1, |flow| {
            bench.source.send(Frame {
                ecn: ECT,
                ..Frame::udp(500).to_port(1000 + flow as u16)
            })
        })?;
        sent += 10;
    }
    bench.near.change(&format!("{subject} unlimited"))?;
    let marks = |arrivals: &[crate::bench::Arrival]| {
        arrivals
            .iter()
            .filter(|arrival| arrival.ecn_after(0) == CE)
            .count() as f64
    };
    expect(
        "marked packets",
        marks(&bench.collect(sent, |_| 1)?),
        10.0..,
    )?;
    let twins = witness.take()?;
    expect("twins", twins.len() as f64, 10.0..)?;
    expect("marked twins", marks(&twins), ..=0.0)
}
