// SPDX-License-Identifier: GPL-2.0

//! What the core needs from the kernel, or from a test that stands in for it.

use crate::units::Nanos;
use core::ops::DerefMut;

/// What the core remembers of a packet while it is queued. It fits in `skb->cb`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tag {
    /// The bytes that it takes on the link.
    pub(crate) wire: u32,
    /// The memory for which it was charged.
    pub(crate) memory: u32,
    /// The queue's own.
    pub(crate) note: u64,
}

impl From<[u32; 4]> for Tag {
    #[inline]
    fn from([wire, memory, low, high]: [u32; 4]) -> Self {
        let note = (u64::from(high) << 32) | u64::from(low);
        Self { wire, memory, note }
    }
}

impl From<Tag> for [u32; 4] {
    #[inline]
    fn from(tag: Tag) -> Self {
        [
            tag.wire,
            tag.memory,
            tag.note as u32,
            (tag.note >> 32) as u32,
        ]
    }
}

/// A packet, or a GSO train of them.
pub trait Packet: Sized {
    /// What [`Self::split`] gives.
    type Segments: Iterator<Item = Self>;

    /// Its bytes as the kernel counts them, with the headers of every segment.
    fn length(&self) -> u32;

    /// How many packets it becomes on the link: at least 1.
    fn segments(&self) -> u32;

    /// The payload of each segment but the last, if there are several.
    fn segment_payload(&self) -> u32;

    /// Its bytes as they lie in memory, with the headers once.
    fn stored_length(&self) -> u32;

    /// The bytes before its IP header.
    fn link_header(&self) -> u32;

    /// The memory that it takes.
    fn memory(&self) -> u32;

    /// A hash of its flow under a secret key.
    fn flow_hash(&self, key: &[u64; 2]) -> u32;

    /// Its IP protocol and its source and destination ports, as far as it has them.
    fn transport(&self) -> (u8, [u16; 2]);

    /// Sets ECN's "congestion experienced", if it can.
    fn mark(&mut self) -> bool;

    /// Splits it into its segments, or gives it back.
    fn split(self) -> Result<Self::Segments, Self>;

    /// What [`Self::set_tag`] stored.
    fn tag(&self) -> Tag;

    /// Stores a tag.
    fn set_tag(&mut self, tag: Tag);
}

/// A first-in, first-out list that never allocates.
pub trait PacketList<T>: Default {
    /// Appends a packet.
    fn push(&mut self, packet: T);

    /// Takes the oldest packet.
    fn pop(&mut self) -> Option<T>;
}

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// The types in which packets and tables live.
pub trait Platform {
    /// A packet.
    type Packet: Packet;
    /// A list of packets.
    type List: PacketList<Self::Packet>;
    /// A slice on the heap.
    type Table<T>: DerefMut<Target = [T]>;

    /// Allocates a table. Never called on the packet path or under the lock.
    fn table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Self::Table<T>, NoMemory>;
}

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DropReason {
    /// `limit` or `memlimit` left no room.
    Overlimit,
    /// The law picked it.
    Congested,
    /// The queue was above its ceiling.
    Ceiling,
    /// It had to be split, and could not be.
    Unsplittable,
}

/// The world around one call into a qdisc.
pub trait Host<P: Platform> {
    /// The monotonic clock. It costs as much as a law does, so the core reads it sparingly.
    fn now(&mut self) -> Nanos;

    /// A number that changes every few milliseconds and costs nothing to read.
    fn tick(&self) -> u32;

    /// 32 unpredictable bits.
    fn random(&mut self) -> u32;

    /// The device's MTU, and the length of its link-layer header.
    fn mtu(&self) -> (u32, u32);

    /// Packets that have left the core but still count against `limit`, such as a peeked one.
    fn parked(&self) -> u32;

    /// Takes a dropped packet.
    fn discard(&mut self, packet: P::Packet, reason: DropReason);

    /// The shaper holds a packet back: dequeue again at `time`.
    fn wake_at(&mut self, time: Nanos);
}
