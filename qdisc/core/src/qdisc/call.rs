// SPDX-License-Identifier: GPL-2.0

//! One call into a qdisc, and the one place that counts packets in and out.

use super::classes::Classes;
use crate::aqm::guarded::{Guarded, Params};
use crate::aqm::manager::QueueManager;
use crate::link::shaper::Shaper;
use crate::math::units::Nanos;
use crate::packet::classify::Classifier;
use crate::platform::{Cb, DropReason, Env, Packet, Platform};
use crate::stats::Stats;

/// The most packets that make way for one arrival. One is enough for `limit`; a large packet may
/// need the memory of several, but the lock is held meanwhile.
const MAX_EVICTIONS: usize = 6;

/// What is queued, as the kernel counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// Packets; a GSO packet is one.
    pub packets: u32,
    /// The sum of their [`Packet::length`].
    pub bytes: u32,
}

/// What is queued, and its limits. A packet counts from before the scheduler gets it until it is
/// sent or dropped.
#[derive(Default)]
pub(super) struct Buffer {
    pub(super) packets: u32,
    pub(super) limit: u32,
    pub(super) bytes: u64,
    pub(super) memory: u64,
    pub(super) memlimit: u64,
}

impl Buffer {
    /// A packet larger than `memlimit` passes alone: otherwise nothing ever would. The kernel passes
    /// backlogs around as `int`.
    #[inline]
    pub(super) fn is_over_limit(&self, requeued: u32) -> bool {
        self.packets.saturating_add(requeued) > self.limit
            || (self.memory > self.memlimit && self.packets > 1)
            || self.bytes > i32::MAX as u64
    }

    /// Whether it holds over half of what either limit allows.
    #[inline]
    pub(super) fn is_half_full(&self) -> bool {
        self.packets >= self.limit >> 1 || self.memory >= self.memlimit >> 1
    }

    #[inline]
    pub(super) fn add(&mut self, packet: &impl Packet) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(packet.length().into());
        self.memory = self.memory.wrapping_add(packet.cb().memory.into());
    }

    #[inline]
    pub(super) fn remove(&mut self, packet: &impl Packet) {
        self.packets = self.packets.wrapping_sub(1);
        self.bytes = self.bytes.wrapping_sub(packet.length().into());
        self.memory = self.memory.wrapping_sub(packet.cb().memory.into());
    }
}

/// The parts of a qdisc that its scheduler uses.
pub(crate) struct Common<P: Platform, A: QueueManager> {
    pub(crate) params: P::Box<Params<A>>,
    pub(crate) classifier: Classifier,
    pub(super) buffer: Buffer,
    pub(super) stats: Stats<P>,
    pub(super) shaper: Shaper,
    pub(super) is_ingress: bool,
    /// In a `<kind>_tree`.
    pub(super) classes: Option<P::Box<Classes<P>>>,
}

impl<P: Platform, A: QueueManager> Common<P, A> {
    /// Whether a packet waits for the link, and not for its class's maximum.
    #[inline]
    pub(super) fn is_backlogged(&self) -> bool {
        self.buffer.packets != 0 && self.classes.as_deref().is_none_or(Classes::is_ready)
    }
}

/// A packet leaves a scheduler only by being dequeued, or through [`Self::drop_packet`].
pub(crate) struct Call<'a, P: Platform, A: QueueManager, E> {
    pub(crate) common: &'a mut Common<P, A>,
    pub(crate) env: &'a mut E,
    /// The time, or 0 until the clock has been read.
    now: Nanos,
}

impl<'a, P: Platform, A: QueueManager, E: Env<P>> Call<'a, P, A, E> {
    #[inline]
    pub(super) fn new(common: &'a mut Common<P, A>, env: &'a mut E, now: Nanos) -> Self {
        Self { common, env, now }
    }

    /// The time. The clock is read at most once in a call.
    #[inline]
    pub(crate) fn now(&mut self) -> Nanos {
        if self.now == Nanos::ZERO {
            self.now = self.env.now();
        }
        self.now
    }

    #[inline]
    pub(super) fn time_if_read(&self) -> Nanos {
        self.now
    }

    /// Counts a packet in.
    #[inline]
    pub(crate) fn arrived(&mut self, packet: &P::Packet) {
        self.common.buffer.add(packet);
        (self.common.stats).count(&packet.cb(), |class| class.enqueued(packet.length()));
    }

    /// Counts out a packet that leaves for the link.
    #[inline]
    pub(super) fn sent(&mut self, packet: &P::Packet) {
        self.common.buffer.remove(packet);
        if !self.common.stats.is_plain() {
            let now = self.now();
            self.common.stats.sent(packet, now);
        }
    }

    /// Whether the packets, with the one that is arriving, exceed `limit` or `memlimit`.
    #[inline]
    pub(crate) fn is_over_limit(&self) -> bool {
        self.common.buffer.is_over_limit(self.env.requeued())
    }

    /// Whether an enqueue may drop a queued packet. It must leave one: a parent counts the arrival
    /// only afterwards, and would take a child that it saw empty off its active list.
    #[inline]
    pub(crate) fn may_drop_queued(&self) -> bool {
        self.common.buffer.packets > 2
    }

    /// Calls `evict` until it drops nothing, a few times at most.
    #[inline(never)]
    pub(crate) fn evict(&mut self, mut evict: impl FnMut(&mut Self) -> bool) {
        (0..MAX_EVICTIONS).all(|_| self.may_drop_queued() && evict(self));
    }

    /// Calls `evict` until an arrival fits, and says whether it does.
    #[inline]
    pub(crate) fn make_room(&mut self, mut evict: impl FnMut(&mut Self) -> bool) -> bool {
        !self.is_over_limit() || {
            self.evict(|call| call.is_over_limit() && evict(call));
            !self.is_over_limit()
        }
    }

    /// Sets "congestion experienced", if the packet allows it.
    #[inline(never)]
    pub(crate) fn mark(&mut self, packet: &mut P::Packet) -> bool {
        let is_marked = packet.mark();
        if is_marked {
            self.common.stats.marked(&packet.cb());
            if let Some(classes) = &mut self.common.classes {
                classes.count_signal(&packet.cb(), false);
            }
        }
        is_marked
    }

    #[inline(never)]
    pub(crate) fn drop_packet(&mut self, packet: P::Packet, reason: DropReason) {
        self.common.buffer.remove(&packet);
        self.common.stats.dropped(&packet, reason);
        if let Some(classes) = &mut self.common.classes {
            classes.count_signal(&packet.cb(), true);
        }
        if self.common.is_ingress && self.common.shaper.is_on() {
            let now = self.now();
            self.common.shaper.charge_drop(packet.cb().wire, now);
        }
        self.env.drop_packet(packet, reason);
    }

    /// Drops a packet, and tells its tier's AQM if that has seen it.
    #[inline(never)]
    pub(crate) fn drop_and_tell(
        &mut self,
        packet: P::Packet,
        reason: DropReason,
        aqms: &mut [Guarded<A>],
    ) {
        let cb = packet.cb();
        let is_seen =
            !cb.has(Cb::EXEMPT | Cb::L4S | Cb::TAIL) && reason != DropReason::RedundantAck;
        if let Some(Guarded { aqm, .. }) = aqms.get_mut(usize::from(cb.tier)).filter(|_| is_seen) {
            aqm.on_signal(cb.wire, true);
            if reason != DropReason::Congested {
                aqm.on_overflow(&self.common.params.aqm);
            }
        }
        self.drop_packet(packet, reason);
    }
}
