// SPDX-License-Identifier: GPL-2.0

//! Any bytes as the headers of queued packets: the classifier and the ACK filter never panic, and
//! lose no packet uncounted.

#![no_main]

use aqm_core::uapi::shared::{AckFilter, FlowMode};
use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: (bool, Vec<Vec<u8>>)| {
    let (has_flows, mut packets) = input;
    packets.truncate(200);
    let mode = if has_flows {
        FlowMode::Triple
    } else {
        FlowMode::Blind
    };
    let dropped = aqm_sim::acks::filtered(&packets, AckFilter::Aggressive, mode);
    // The newest packet has nothing after it, and an ACK has an IP and a TCP header.
    assert!(dropped
        .iter()
        .all(|&index| index + 1 < packets.len() && packets[index].len() >= 40));
});
