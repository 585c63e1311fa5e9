// SPDX-License-Identifier: GPL-2.0

//! Which class has which leaf of the scheduler, and what link that leaf's laws see.
//!
//! A leaf is tiers, hosts and flows, and takes a few kilobytes. A small tree has one for each
//! class. In a large one a class borrows one once it has a queue, and keeps it until another needs
//! it. Without a leaf a class has one short FIFO, and still gets exactly its rate.

use super::tree::{Tree, ROOT};
use crate::aqm::link::Estimate;
use crate::link::throughput::{Throughput, SPAN};
use crate::math::units::{Nanos, Rate};
use crate::platform::{NoMemory, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{DIFFSERV, FLOWS};

/// The flows and the hosts that the pool has for each leaf, at least.
pub(crate) const FLOWS_FOR_A_LEAF: u32 = 8;
pub(crate) const HOSTS_FOR_A_LEAF: u32 = 2;

/// The leaves that `limit` and `memlimit` of a plain qdisc are enough for, and that a tree has
/// before it begins to lend them.
pub(crate) const BASIC_LEAVES: u32 = 256;

/// Beyond those, there is a leaf for so many classes.
const CLASSES_FOR_A_LEAF: u32 = 16;

/// The pool numbers its flows and its hosts in 16 bits.
const MAX_LEAVES: u32 = 8192;
const MAX_TIERS: u32 = 1 << 15;

/// A leaf stays with its class for this long after a packet, so that its laws last through the
/// pauses of TCP.
const KEPT_FOR: Nanos = Nanos::millis(200);

/// The leaves that one arrival tries.
const TRIES: usize = 4;

/// A leaf's link is renewed as often as a plain qdisc's, but not before this many full packets
/// have left or [`SPAN`] has passed.
const RENEWED_AFTER: Nanos = Nanos::millis(10);
const SAMPLE_PACKETS: u64 = 8;

/// The capacity of a leaf that nothing limits and that has never waited: 100 Gbit/s.
const UNLIMITED: Rate = Rate(12_500_000_000);

/// The classes, with the root, that a tree of so many is given room for. Growing makes the
/// scheduler's tables anew, so it happens in few steps.
pub fn room_for(classes: usize) -> u32 {
    let room = (classes as u32)
        .saturating_add(1)
        .checked_next_power_of_two();
    room.unwrap_or(u32::MAX).max(16)
}

/// The leaves of a qdisc that has `room` for so many classes.
#[inline(never)]
pub(crate) fn leaves(settings: &Settings, room: u32) -> u16 {
    if !settings.kind().is_tree() {
        return 1;
    }
    let wanted = (room / CLASSES_FOR_A_LEAF).max(settings.value(&FLOWS) / FLOWS_FOR_A_LEAF);
    let most = MAX_TIERS.checked_div(settings.value(&DIFFSERV).tiers().into());
    let most = most.unwrap_or(0).min(MAX_LEAVES);
    wanted.max(BASIC_LEAVES).min(room).min(most) as u16
}

/// A leaf's use by one class.
#[derive(Default)]
pub(crate) struct Lease {
    /// The first leaf is always the root's. Any other that seems so is unused.
    class: u32,
    /// When it last sent a packet, or began to wait.
    active: Nanos,
    renewed: Nanos,
    /// The bytes sent since then.
    fresh: u64,
    /// Decaying sums of the bytes sent, and of the time for which they kept it busy.
    bytes: u64,
    busy: Nanos,
    throughput: Throughput,
    /// 0 until its link has been renewed.
    pub(crate) capacity: Rate,
    pub(crate) is_underused: bool,
    /// Its host that holds most of the buffer.
    pub(crate) fattest: u16,
}

impl Lease {
    #[inline]
    pub(crate) fn began_to_wait(&mut self, now: Nanos) {
        self.active = now;
    }

    #[inline]
    pub(crate) fn sent(&mut self, bytes: u32, now: Nanos) {
        self.busy = self.busy + (now - core::mem::replace(&mut self.active, now));
        self.fresh = self.fresh.wrapping_add(bytes.into());
        self.throughput.count(bytes);
    }

    #[inline]
    pub(crate) fn is_due(&self, mtu: u32, now: Nanos) -> bool {
        let has_sample = self.fresh >= u64::from(mtu).wrapping_mul(SAMPLE_PACKETS);
        self.capacity.0 == 0 || now - self.renewed >= if has_sample { RENEWED_AFTER } else { SPAN }
    }

    /// The leaf's link: the rate at which it is served while it has packets, but at most `bound`.
    #[inline(never)]
    pub(crate) fn renew(&mut self, link: &Estimate, bound: Option<Rate>, now: Nanos) -> Estimate {
        let elapsed = now - core::mem::replace(&mut self.renewed, now);
        self.throughput.sample(elapsed);
        self.bytes = self.bytes.saturating_add(core::mem::take(&mut self.fresh));
        let sample = u64::from(link.mtu).wrapping_mul(SAMPLE_PACKETS);
        let (most, measured) = (
            bound.unwrap_or(UNLIMITED).0,
            Rate::of(self.bytes, self.busy).0,
        );
        let has_measured = self.bytes >= sample >> 2;
        // As for the link, what is within an eighth of the bound is that bound and some noise.
        self.capacity = match has_measured && measured < most.wrapping_sub(most >> 3) {
            true => Rate(measured.max(1)),
            false => Rate(most),
        };
        // The sums cover about `SPAN`, or on a slow link a few packets.
        if self.bytes > sample {
            let shift = (SPAN.0.checked_div(elapsed.0).unwrap_or(0) | 2).ilog2();
            self.bytes = self.bytes.wrapping_sub(self.bytes.wrapping_shr(shift));
            self.busy = self.busy - Nanos(self.busy.0.wrapping_shr(shift));
        }
        let capacity = self.capacity.0;
        self.is_underused = self.throughput.rate.0 < capacity.wrapping_sub(capacity >> 3);
        Estimate {
            capacity: self.capacity,
            is_current: true,
            is_underused: self.is_underused,
            ..*link
        }
    }
}

pub(crate) struct Leases<P: Platform> {
    leases: P::Table<Lease>,
    /// The leaf that was last tried.
    hand: u16,
}

impl<P: Platform> Leases<P> {
    pub(crate) fn new(leaves: u16) -> Result<Self, NoMemory> {
        let leases = P::table(leaves.into(), Lease::default)?;
        Ok(Self { leases, hand: 0 })
    }

    pub(crate) fn len(&self) -> u16 {
        self.leases.len() as u16
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, leaf: u16) -> Option<&mut Lease> {
        self.leases.get_mut(usize::from(leaf))
    }

    /// The class that has a leaf.
    #[inline]
    pub(crate) fn class(&self, leaf: u16) -> Option<u32> {
        Some(self.leases.get(usize::from(leaf))?.class)
    }

    /// The leaf that a class has, given the one that it `last` had.
    #[inline]
    pub(crate) fn leaf(&self, class: u32, last: u16) -> Option<u16> {
        (self.class(last) == Some(class)).then_some(last)
    }

    /// Gives a class a leaf that `is_empty` and has not lately been used, if one is at hand.
    #[inline(never)]
    pub(crate) fn lend(
        &mut self,
        tree: &mut Tree<P>,
        class: u32,
        now: Nanos,
        is_empty: impl Fn(u16) -> bool,
    ) -> Option<u16> {
        let others = self.len().wrapping_sub(1);
        for _ in 0..TRIES {
            self.hand = self.hand.checked_rem(others)?.wrapping_add(1);
            let (leaf, lease) = (self.hand, self.get_mut(self.hand)?);
            if lease.class == ROOT || (now - lease.active > KEPT_FOR && is_empty(leaf)) {
                *lease = Lease {
                    class,
                    active: now,
                    fattest: u16::MAX,
                    ..Lease::default()
                };
                tree.own_mut(class)?.leaf = leaf;
                return Some(leaf);
            }
        }
        None
    }
}
