// SPDX-License-Identifier: GPL-2.0

//! The ACK filter drops only what tells the sender nothing.

use aqm_core::uapi::shared::{AckFilter, FlowMode};
use aqm_sim::acks::filtered;
use aqm_sim::headers::{Segment, ACK};
use proptest::prelude::*;
use proptest::sample::select;

const ECE: u16 = 0x40;
const NOPS: &[u8] = &[1, 1];
const TIMESTAMPS: &[u8] = &[1, 1, 8, 10, 0, 0, 0, 9, 0, 0, 0, 7];
const SACK: &[u8] = &[5, 10, 0, 0, 9, 0, 0, 0, 10, 0];
const ACCECN: &[u8] = &[172, 5, 0, 0, 1];
const UNKNOWN: &[u8] = &[99, 2];
const OVERRUN: &[u8] = &[8, 10, 0];

fn ack(number: u32) -> Segment {
    Segment {
        number,
        flags: ACK,
        options: TIMESTAMPS.into(),
        ..Segment::default()
    }
}

fn dropped(segments: &[Segment], filter: AckFilter, mode: FlowMode) -> Vec<usize> {
    filtered(
        &Vec::from_iter(segments.iter().map(Segment::bytes)),
        filter,
        mode,
    )
}

#[test]
fn a_run_of_plain_acks_shrinks_to_its_last_two() {
    for is_ipv6 in [false, true] {
        // The numbers wrap on the way.
        let acks = Vec::from_iter((0..10).map(|n| Segment {
            is_ipv6,
            ..ack((u32::MAX - 4).wrapping_add(n))
        }));
        for mode in [FlowMode::Blind, FlowMode::Flows] {
            assert_eq!(
                dropped(&acks, AckFilter::Conservative, mode),
                Vec::from_iter(0..8)
            );
            assert_eq!(dropped(&acks, AckFilter::Off, mode), [0; 0]);
        }
    }
}

#[test]
fn the_aggressive_filter_needs_only_one_later_ack() {
    let acks = [Segment { port: 9, ..ack(1) }, ack(1), ack(2)];
    assert_eq!(dropped(&acks, AckFilter::Aggressive, FlowMode::Flows), [1]);
    assert_eq!(
        dropped(&acks, AckFilter::Conservative, FlowMode::Flows),
        [0; 0]
    );
}

#[test]
fn in_a_shared_queue_a_connections_oldest_ack_keeps_its_place() {
    let data = Segment {
        port: 9,
        data: 1000,
        ..ack(1)
    };
    let segments = [ack(1), data.clone(), ack(2), data, ack(3)];
    assert_eq!(
        dropped(&segments, AckFilter::Aggressive, FlowMode::Blind),
        [2]
    );
}

/// The segments of two connections, most of them plain ACKs that advance.
fn segments() -> impl Strategy<Value = Vec<Segment>> {
    let flags = prop_oneof![8 => Just(ACK), 3 => Just(ACK | ECE), 1 => 0..0x200u16];
    let options = prop_oneof![8 => Just(TIMESTAMPS), 3 => select(&[NOPS, SACK, ACCECN, UNKNOWN, OVERRUN][..])];
    let rarely = |most: u8| prop_oneof![9 => Just(0), 1 => 0..=most];
    let segment = (
        0..2u16,
        prop_oneof![5 => Just(1448u32), 1 => Just(0)],
        flags,
        options,
        rarely(3),
        rarely(1),
    );
    (
        any::<u32>(),
        any::<bool>(),
        prop::collection::vec(segment, 0..90),
    )
        .prop_map(|(first, is_ipv6, steps)| {
            let mut numbers = [first; 2];
            let segments =
                steps
                    .into_iter()
                    .map(|(port, advance, flags, options, dsfield, data)| {
                        let number = &mut numbers[usize::from(port)];
                        *number = number.wrapping_add(advance);
                        Segment {
                            is_ipv6,
                            port,
                            flags,
                            options: options.into(),
                            dsfield,
                            data: data.into(),
                            ..ack(*number)
                        }
                    });
            segments.collect()
        })
}

proptest! {
    #[test]
    fn no_dropped_ack_carries_anything_new(
        segments in segments(),
        filter in select(&[AckFilter::Conservative, AckFilter::Aggressive][..]),
        mode in select(&[FlowMode::Blind, FlowMode::Flows, FlowMode::Triple][..]),
    ) {
        let dropped = dropped(&segments, filter, mode);
        let is_ack = |segment: &&Segment| segment.data == 0 && segment.flags & ACK != 0;
        for &index in &dropped {
            let lost = &segments[index];
            let is_kin = |segment: &&Segment| segment.port == lost.port && is_ack(segment);
            prop_assert!(is_ack(&lost) && lost.flags & 0x3f == ACK && lost.dsfield != 3, "{lost:?}");
            prop_assert!([TIMESTAMPS, NOPS].contains(&&lost.options[..]), "{lost:?}");
            // It is neither a duplicate nor the start or the end of a run of ECN feedback.
            let before = segments[..index].iter().rfind(is_kin);
            let after = segments[index + 1..].iter().find(is_kin);
            prop_assert!(after.is_some(), "the last ACK was dropped");
            for neighbour in before.into_iter().chain(after) {
                prop_assert!(neighbour.number != lost.number && neighbour.flags == lost.flags, "{lost:?} beside {neighbour:?}");
            }
        }
    }

    #[test]
    fn damaged_headers_lose_no_packet_uncounted(
        segments in segments(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>(), 0..80usize), 90),
    ) {
        let packets = Vec::from_iter(segments.iter().zip(damage).map(|(segment, (index, byte, length))| {
            let mut bytes = segment.bytes();
            *index.get_mut(&mut bytes) = byte;
            bytes.truncate(length * 2);
            bytes
        }));
        let dropped = filtered(&packets, AckFilter::Aggressive, FlowMode::Triple);
        prop_assert!(dropped.iter().all(|&index| packets[index].len() >= 40));
    }
}
