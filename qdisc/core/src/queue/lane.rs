// SPDX-License-Identifier: GPL-2.0

//! One first-in, first-out queue that knows its length.

use crate::link::Backlog;
use crate::platform::{Packet, PacketList, Platform};

pub(super) struct Lane<P: Platform> {
    packets: P::List,
    backlog: Backlog,
}

impl<P: Platform> Lane<P> {
    pub(super) fn new() -> Self {
        Self {
            packets: P::List::default(),
            backlog: Backlog::default(),
        }
    }

    #[inline]
    pub(super) fn backlog(&self) -> Backlog {
        self.backlog
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.backlog.segments == 0
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: P::Packet) {
        self.backlog.bytes = self.backlog.bytes.wrapping_add(packet.tag().wire.into());
        self.backlog.segments = self.backlog.segments.wrapping_add(packet.segments().into());
        self.packets.push(packet);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<P::Packet> {
        let packet = self.packets.pop()?;
        self.backlog.bytes = self.backlog.bytes.wrapping_sub(packet.tag().wire.into());
        self.backlog.segments = self.backlog.segments.wrapping_sub(packet.segments().into());
        Some(packet)
    }

    /// The oldest packet, unless it is the only one.
    pub(super) fn pop_surplus(&mut self) -> Option<P::Packet> {
        let packet = self.pop()?;
        if self.is_empty() {
            self.push(packet);
            return None;
        }
        Some(packet)
    }
}
