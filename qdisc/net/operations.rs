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

/// The state of a qdisc of any of a module's kinds, and the kernel's calls on it.
pub(crate) trait Operations: Queue + Sized + Send + 'static {
    /// The classes from this one on tell of other people's traffic. They appear only in dumps, and
    /// only for those who have `CAP_NET_ADMIN` over the device.
    const FIRST_PRIVATE_CLASS: u16;

    /// How many classes, from `:1`, a filter or `skb->priority` can choose in a qdisc of this name. A
    /// priority that names one is not shown to the filters.
    fn fixed_classes(name: &[u8]) -> u16;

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

    /// Gives the next packet, and may drop others through `context`. If it holds one back, it asks
    /// to be woken.
    fn dequeue(&mut self, context: &mut Context<'_, Dequeue>) -> Option<SkBuff>;

    /// Gives every packet to `free`.
    fn reset(&mut self, free: impl FnMut(SkBuff));

    /// Applies all of the options to all instances, or nothing. It may sleep while `this` is not locked.
    fn change(this: &mut Writer<'_, Self>, options: &[u8], extack: &mut ExtAck<'_>) -> Result;

    /// From now on only the first `in_use` instances get packets, and that is at least one. It may
    /// sleep like `change`, and drops nothing. If it fails, every instance still works.
    fn resize(this: &mut Writer<'_, Self>, in_use: usize) -> Result;

    /// Describes the options.
    fn dump(this: &mut Reader<'_, Self>, out: OptionsDump<'_>) -> Result;

    /// Gives the kind's own statistics.
    fn dump_stats(this: &mut Reader<'_, Self>, out: StatsDump<'_>) -> Result;

    /// The minor number of the first class after `minor`.
    fn class_after(this: &mut Reader<'_, Self>, minor: u16) -> Option<u16>;

    /// Gives the statistics of class `:minor`, which may have gone since it was listed.
    fn dump_class_stats(this: &mut Reader<'_, Self>, minor: u16, out: StatsDump<'_>) -> Result;
}
