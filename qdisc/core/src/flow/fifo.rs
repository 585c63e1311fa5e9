// SPDX-License-Identifier: GPL-2.0

//! One first-in, first-out queue that knows its length.

use crate::aqm::link::WireBacklog;
use crate::platform::{Packet, PacketList, Platform};

/// A packet as a backlog of one.
#[inline]
pub(crate) fn size(packet: &impl Packet) -> WireBacklog {
    WireBacklog::of(packet.cb().wire, packet.segments())
}

/// The counts fit in 32 bits because `memlimit` does, which keeps a flow's entry small.
pub(crate) struct Fifo<P: Platform> {
    packets: P::List,
    bytes: u32,
    segments: u32,
}

impl<P: Platform> Fifo<P> {
    pub(crate) fn new() -> Self {
        Self {
            packets: P::List::default(),
            bytes: 0,
            segments: 0,
        }
    }

    #[inline]
    pub(crate) fn backlog(&self) -> WireBacklog {
        WireBacklog::of(self.bytes, self.segments)
    }

    #[inline]
    pub(crate) fn bytes(&self) -> u32 {
        self.bytes
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.segments == 0
    }

    #[inline]
    pub(crate) fn push(&mut self, packet: P::Packet) {
        self.bytes = self.bytes.wrapping_add(packet.cb().wire);
        self.segments = self.segments.wrapping_add(packet.segments());
        self.packets.push(packet);
    }

    #[inline]
    fn uncount(&mut self, packet: P::Packet) -> P::Packet {
        self.bytes = self.bytes.wrapping_sub(packet.cb().wire);
        self.segments = self.segments.wrapping_sub(packet.segments());
        packet
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<P::Packet> {
        let packet = self.packets.pop()?;
        Some(self.uncount(packet))
    }

    /// Moves all of `other` to the end of this.
    pub(crate) fn append(&mut self, other: &mut Self) {
        self.bytes = self.bytes.wrapping_add(core::mem::take(&mut other.bytes));
        self.segments = self
            .segments
            .wrapping_add(core::mem::take(&mut other.segments));
        self.packets.append(&mut other.packets);
    }

    /// The number of its oldest packet.
    pub(crate) fn oldest(&mut self) -> Option<u32> {
        let mut oldest = None;
        self.packets.scan(|packet| {
            oldest = Some(packet.cb().number);
            false
        });
        oldest
    }

    /// Takes the packet that has `index` others before it.
    pub(crate) fn remove(&mut self, index: usize) -> Option<P::Packet> {
        let packet = self.packets.remove(index)?;
        Some(self.uncount(packet))
    }

    /// Shows the packets to `visit`, oldest first, until it returns false.
    pub(crate) fn scan(&mut self, visit: impl FnMut(&P::Packet) -> bool) {
        self.packets.scan(visit);
    }
}
