// SPDX-License-Identifier: GPL-2.0

//! What a qdisc implements.

use super::context::{Context, Control, Dequeue, DropReason, Enqueue};
use super::netlink::{ExtAck, OptionsDump, StatsDump};
use super::qdisc::{Queue, Reader, Writer};
use super::runtime::{KBox, Result};
use super::skb::SkBuff;

/// What `skb->priority` and the filters say of a packet. 0 says nothing.
#[derive(Clone, Copy)]
pub(crate) struct Classified {
    /// The minor number of a priority whose major number is the qdisc's.
    pub(crate) priority: u16,
    /// The class ID that a filter gave.
    pub(crate) classid: u32,
}

/// The state of a qdisc, and the kernel's calls on it.
pub(crate) trait Operations: Queue + Sized + Send + 'static {
    /// The kind's name, of at most 15 bytes.
    const NAME: &'static str;

    /// How many classes, from `:1`, a filter or `skb->priority` can choose. A priority that names
    /// one is not shown to the filters.
    const FIXED_CLASSES: u16;

    /// The classes from this one on tell of other people's traffic. They appear only in dumps, and
    /// only for those who have `CAP_NET_ADMIN` over the device.
    const FIRST_PRIVATE_CLASS: u16;

    /// What [`Self::poll`] has found out.
    type Ready;

    /// Makes the state from the payload of `TCA_OPTIONS`. It may sleep.
    fn init(
        context: &mut Context<'_, Control>,
        options: &[u8],
        extack: &mut ExtAck<'_>,
    ) -> Result<KBox<Self>>;

    /// Makes a new state an instance of the same multiqueue root as `first`, or the first.
    fn join(&mut self, first: Option<&Self>);

    /// Queues a packet, or drops it through `context` and says why.
    ///
    /// It may split the packet and drop others, but not all that it held: a parent that sees its
    /// child empty takes it off its active list.
    fn enqueue(
        &mut self,
        context: &mut Context<'_, Enqueue>,
        skb: SkBuff,
        classified: Classified,
    ) -> Result<(), DropReason>;

    /// That a packet may leave, if that is known without [`Self::poll`]. There is one.
    fn always_ready(&self) -> Option<Self::Ready>;

    /// Otherwise, whether a packet may leave now. There is one. If not, it may ask to be woken.
    fn poll(&self, context: &mut Context<'_, Dequeue>) -> Option<Self::Ready>;

    /// Gives the next packet. It may drop others through `context`.
    fn dequeue(&mut self, context: &mut Context<'_, Dequeue>, ready: Self::Ready)
        -> Option<SkBuff>;

    /// Gives every packet to `free`.
    fn reset(&mut self, free: impl FnMut(SkBuff));

    /// Applies all of the options to all instances, or nothing. It may sleep while `this` is not locked.
    fn change(this: &mut Writer<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result;

    /// Describes the options.
    fn dump(this: &mut Reader<'_, Self>, out: OptionsDump<'_>) -> Result;

    /// Gives the kind's own statistics.
    fn dump_stats(this: &mut Reader<'_, Self>, out: StatsDump<'_>) -> Result;

    /// The minor number of the first class after `minor`.
    fn class_after(this: &mut Reader<'_, Self>, minor: u16) -> Option<u16>;

    /// Gives the statistics of class `:minor`, which may have gone since it was listed.
    fn dump_class_stats(this: &mut Reader<'_, Self>, minor: u16, out: StatsDump<'_>) -> Result;
}
