// SPDX-License-Identifier: GPL-2.0

//! Passes packets through the ACK filter, for its tests and its fuzzer.

use crate::platform::{Frame, World};
use crate::qdisc;
use aqm_core::aqm::law::Law;
use aqm_core::aqm::laws::raqm::Raqm;
use aqm_core::platform::DropReason;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{AckFilter, FlowMode, ACK_FILTER, DIFFSERV, FLOW_MODE};

/// Queues packets with these headers all at once, and gives the indices of those that the filter
/// drops. It panics if a packet is lost in any other way.
pub fn filtered(packets: &[Vec<u8>], filter: AckFilter, mode: FlowMode) -> Vec<usize> {
    let request = [
        (ACK_FILTER.attr, filter as u64),
        (FLOW_MODE.attr, mode as u64),
        (DIFFSERV.attr, 1),
    ];
    let settings = Settings::new(Raqm::KIND).with(request.map(|(attr, value)| (attr, Some(value))));
    let mut world = World::new(1);
    let mut qdisc = qdisc::new(settings.expect("the options are in range"), &mut world);
    for (index, headers) in (0..).zip(packets) {
        let mut frame = Frame::new(0, index, 80);
        frame.headers.clone_from(headers);
        qdisc
            .enqueue(frame, &mut world)
            .expect("a burst on an idle link is queued");
    }
    let sent = std::iter::from_fn(|| qdisc.dequeue(&mut world)).count();
    assert_eq!(sent + world.dropped.len(), packets.len());
    assert!(world
        .dropped
        .iter()
        .all(|&(_, reason)| reason == DropReason::RedundantAck));
    let mut dropped = Vec::from_iter(
        world
            .dropped
            .iter()
            .map(|(frame, _)| frame.sequence as usize),
    );
    dropped.sort_unstable();
    dropped
}
