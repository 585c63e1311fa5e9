// SPDX-License-Identifier: GPL-2.0

//! The ACK filter: when an ACK arrives, finds a queued one that has become redundant.
//!
//! On a link that is much slower upstream, a download's ACKs can fill the uplink. TCP's ACKs are
//! cumulative, so one that carries nothing else can go once a later one is queued.

use super::fifo::Fifo;
use crate::packet::tcp::Ack;
use crate::platform::{Cb, Packet, Platform};
use crate::uapi::shared::AckFilter;

/// The packets that one arrival looks at, from the head. A flow's own queue is far shorter, as
/// the filter keeps it so; a single queue need not be.
const MAX_SCAN: usize = 64;

/// Walks along one connection's ACKs.
#[derive(Default)]
struct Search {
    previous: Option<Ack>,
    /// The latest ACK, and its index in the queue.
    current: Option<(Ack, usize)>,
    /// The index of the oldest redundant ACK, and how many follow it.
    found: Option<(usize, u32)>,
}

impl Search {
    fn visit(&mut self, next: Ack, index: usize) {
        if let Some((_, followers)) = &mut self.found {
            *followers = followers.saturating_add(1);
        } else if let Some((current, at)) = &self.current {
            // The oldest ACK goes only if the next takes its place. In a shared queue the sender
            // would otherwise hear nothing for as long as new ACKs keep coming.
            let keeps_pace = self.previous.is_some() || at.wrapping_add(1) == index;
            if keeps_pace && current.is_redundant(self.previous.as_ref(), &next) {
                self.found = Some((*at, 1));
            }
        }
        self.previous = self.current.replace((next, index)).map(|(ack, _)| ack);
    }
}

/// Takes the oldest ACK of `arrival`'s connection that need not be sent.
#[inline(never)]
pub(super) fn remove_redundant<P: Platform>(
    fifo: &mut Fifo<P>,
    arrival: &P::Packet,
    mode: AckFilter,
) -> Option<P::Packet> {
    let newest = Ack::parse(arrival.network_header())?;
    let (mut search, mut index) = (Search::default(), 0);
    fifo.scan(|packet| {
        let ack = packet
            .cb()
            .has(Cb::ACK)
            .then(|| Ack::parse(packet.network_header()));
        if let Some(ack) = ack
            .flatten()
            .filter(|ack| ack.is_of_same_connection(&newest))
        {
            search.visit(ack, index);
        }
        index = index.wrapping_add(1);
        index < MAX_SCAN
    });
    // After a scan that was cut short, the arrival may not be the connection's next ACK.
    if index < MAX_SCAN {
        search.visit(newest, index);
    }
    let (at, followers) = search.found?;
    (mode == AckFilter::Aggressive || followers >= 2).then(|| fifo.remove(at))?
}
