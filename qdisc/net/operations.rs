// SPDX-License-Identifier: GPL-2.0

//! What a qdisc implements.

use super::netlink::{ClassCounts, ExtAck, OptionsDump, StatsDump};
use super::qdisc::{Context, Shared};
use super::skb::SkBuff;
use kernel::prelude::*;

/// Packets, and the sum of their [`SkBuff::pkt_len`].
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Count {
    pub(crate) packets: u32,
    pub(crate) bytes: u32,
}

impl Count {
    #[inline]
    pub(super) fn of(skb: &SkBuff) -> Self {
        Self {
            packets: 1,
            bytes: skb.pkt_len(),
        }
    }

    /// The difference, in two's complement.
    #[inline]
    pub(super) fn less(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_sub(other.packets),
            bytes: self.bytes.wrapping_sub(other.bytes),
        }
    }
}

/// Why a packet is dropped, as tracing shows it.
#[derive(Clone, Copy)]
pub(crate) enum DropReason {
    Generic,
    Overlimit,
    Congested,
    Flood,
}

/// The state of a qdisc, and the kernel's calls on it.
///
/// The kernel's counts of packets and bytes, in this qdisc and in all above it, are kept for the
/// implementation: they follow [`Self::held`].
pub(crate) trait Operations: Sized + Send + 'static {
    /// The kind's name, of at most 15 bytes.
    const NAME: &'static str;

    /// How many classes it has. With any, it takes filters too.
    const CLASSES: u16;

    /// Makes the state from the payload of `TCA_OPTIONS`. It may sleep.
    fn init(
        context: &mut Context<'_>,
        options: &[u8],
        extack: &mut ExtAck<'_>,
    ) -> Result<KBox<Self>>;

    /// What it holds.
    fn held(&self) -> Count;

    /// Queues a packet, or drops it through `context` and says why. `class` is what a filter or
    /// `skb->priority` chose.
    ///
    /// It may split the packet and drop others, but not all that it held: a parent that sees its
    /// child empty takes it off its active list.
    fn enqueue(
        &mut self,
        context: &mut Context<'_>,
        skb: SkBuff,
        class: Option<u16>,
    ) -> Result<(), DropReason>;

    /// Gives the next packet. It drops none.
    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<SkBuff>;

    /// Gives every packet to `free`.
    fn reset(&mut self, free: impl FnMut(SkBuff));

    /// Applies all of the options or none. It may sleep while `this` is not locked.
    fn change(this: &mut Shared<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result;

    /// Describes the options.
    fn dump(this: &mut Shared<'_, Self>, out: OptionsDump<'_>) -> Result;

    /// Gives the kind's own statistics.
    fn dump_stats(this: &mut Shared<'_, Self>, out: StatsDump<'_>) -> Result;

    /// The statistics of class `:minor`.
    fn class(&self, minor: u16) -> Option<ClassCounts>;
}
