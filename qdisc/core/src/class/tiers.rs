// SPDX-License-Identifier: GPL-2.0

//! Which priority tier goes next.
//!
//! The clock is the link's bytes, so tiers work at any rate, shaped or not. A packet moves its
//! tier's due time on by its size over the tier's threshold. Of the tiers that are due, the most
//! favoured goes first; if none is, the one that will be soonest. So a tier above its threshold
//! gets only what the others leave, and the link never idles.

use crate::aqm::link::Estimate;
use crate::link::throughput::{Throughput, SPAN};
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate};
use crate::packet::diffserv::WHOLE_LINK;
use crate::platform::{NoMemory, Platform};
use crate::uapi::shared::DiffServ;
use core::ops::Range;

/// The full packets by which a tier can be ahead of its threshold, or behind it: enough for a few
/// flows' packets to coincide.
const MAX_CREDIT: u64 = 3;

/// A tier that has waited for this many full packets goes next. The thresholds of eight tiers add
/// up to five links, so priority alone would starve the low ones.
const MAX_WAIT: u64 = 32;

struct Tier {
    /// Its number, from the least favoured up.
    index: u8,
    /// Its threshold as a share of the link, and the inverse of that.
    share: Ratio,
    cost: Ratio,
    /// The clock's advance for [`MAX_CREDIT`].
    credit: u64,
    /// The clock from which it is below its threshold.
    due: u64,
    /// The clock when it last sent, or began to wait.
    waiting_since: u64,
    throughput: Throughput,
}

/// What the tiers of one leaf share.
struct Leaf {
    /// A bit for each tier that may have packets.
    busy: u8,
    mtu: u32,
    /// The bytes that the link has carried or could have, from a start that leaves room for credit.
    clock: u64,
    followed: Nanos,
}

pub(super) struct Tiers<P: Platform> {
    leaves: P::Table<Leaf>,
    /// Each leaf's, in the order of their priority.
    tiers: P::Table<Tier>,
    /// The tiers of a leaf, and which of them is best effort.
    pub(super) width: u8,
    pub(super) best_effort: u8,
}

impl<P: Platform> Tiers<P> {
    pub(super) fn new(mode: DiffServ, leaves: u16) -> Result<Self, NoMemory> {
        let (mut order, clock) = (mode.priorities().iter().cycle(), 1 << 32);
        let count = usize::from(leaves).wrapping_mul(mode.tiers().into());
        let tiers = P::table(count, || {
            let index = order.next().copied().unwrap_or(0);
            let share = Ratio::of(mode.threshold(index).into(), WHOLE_LINK.into());
            Tier {
                index,
                share,
                cost: Ratio::ONE / share,
                credit: 0,
                due: 0,
                waiting_since: clock,
                throughput: Throughput::default(),
            }
        })?;
        let leaves = P::table(leaves.into(), || Leaf {
            busy: 0,
            mtu: 0,
            clock,
            followed: Nanos::ZERO,
        })?;
        Ok(Self {
            leaves,
            tiers,
            width: mode.tiers(),
            best_effort: mode.tier(0),
        })
    }

    /// The numbers of a leaf's tiers.
    #[inline]
    pub(super) fn of(&self, leaf: u16) -> Range<usize> {
        let first = usize::from(leaf).wrapping_mul(self.width.into());
        first..first.wrapping_add(self.width.into())
    }

    #[inline]
    fn get(&mut self, leaf: u16) -> Option<(&mut Leaf, &mut [Tier])> {
        let tiers = self.of(leaf);
        (self.leaves.get_mut(usize::from(leaf))).zip(self.tiers.get_mut(tiers))
    }

    /// Gives `each` tier its link: what the others leave or, if that is more, as much of its
    /// threshold as the more favoured ones leave. It also gets the time since its last.
    pub(super) fn follow(
        &mut self,
        (leaf, is_idle): (u16, bool),
        whole: &Estimate,
        now: Nanos,
        mut each: impl FnMut(usize, &Estimate, Nanos) -> Option<()>,
    ) -> Option<()> {
        let (leaf, tiers) = self.get(leaf)?;
        let elapsed = now - core::mem::replace(&mut leaf.followed, now);
        let (link, is_alone) = (whole.capacity.0, tiers.len() == 1);
        let (mut unused, mut total) = (whole.capacity.bytes_in(elapsed.min(SPAN)), 0u64);
        for tier in tiers.iter_mut() {
            unused = unused.saturating_sub(tier.throughput.sample(elapsed));
            total = total.saturating_add(tier.throughput.rate.0);
        }
        if is_idle {
            leaf.clock = leaf.clock.wrapping_add(unused);
        }
        leaf.mtu = whole.mtu;

        let mut unclaimed = link;
        for tier in tiers.iter_mut() {
            tier.credit = tier
                .cost
                .times(u64::from(whole.mtu).wrapping_mul(MAX_CREDIT));
            if is_idle {
                tier.waiting_since = leaf.clock;
            }
            let (threshold, rate) = (tier.share.times(link), tier.throughput.rate.0);
            let left = link.saturating_sub(total.saturating_sub(rate));
            let capacity = left
                .max(threshold.min(unclaimed))
                .max(link / MAX_WAIT)
                .max(1);
            unclaimed = unclaimed.saturating_sub(rate.min(threshold));
            let estimate = Estimate {
                capacity: Rate(capacity),
                is_underused: whole.is_underused || (!is_alone && rate < capacity >> 1),
                ..*whole
            };
            each(tier.index.into(), &estimate, elapsed);
        }
        Some(())
    }

    /// A packet has come for a tier.
    #[inline]
    pub(super) fn wake(&mut self, leaf: u16, index: u8) -> Option<()> {
        let bit = 1u8.rotate_left(index.into());
        if self.leaves.get(usize::from(leaf))?.busy & bit == 0 {
            let (leaf, tiers) = self.get(leaf)?;
            leaf.busy |= bit;
            let tier = tiers.iter_mut().find(|tier| tier.index == index)?;
            tier.waiting_since = leaf.clock;
        }
        Some(())
    }

    /// The tier whose turn it is. If none has a packet, it may be any.
    ///
    /// One that is above its threshold may send a small packet of a sparse flow all the same, and
    /// pay later. A full packet costs the bulk tier 39 ms of a 5 Mbit/s link, and ACKs that waited
    /// so long would cost the other direction 3 % (`make rrul`).
    #[inline]
    pub(super) fn next(
        &mut self,
        leaf: u16,
        has_packets: impl Fn(usize) -> bool,
        has_small_first: impl Fn(usize, u32) -> bool,
    ) -> Option<usize> {
        let busy = self.leaves.get(usize::from(leaf))?.busy;
        if busy.is_power_of_two() {
            return Some(busy.trailing_zeros() as usize);
        }
        let (leaf, tiers) = self.get(leaf)?;
        let (clock, mtu, mut next) = (leaf.clock, leaf.mtu, None);
        for tier in tiers.iter_mut() {
            let index = usize::from(tier.index);
            if !has_packets(index) {
                leaf.busy &= !1u8.rotate_left(tier.index.into());
                continue;
            }
            let may_borrow = || {
                tier.due.wrapping_sub(clock) < tier.credit.wrapping_sub(tier.credit / MAX_CREDIT)
                    && has_small_first(index, mtu)
            };
            let turn =
                if clock.wrapping_sub(tier.waiting_since) > u64::from(mtu).wrapping_mul(MAX_WAIT) {
                    tier.waiting_since
                } else if tier.due <= clock || may_borrow() {
                    clock
                } else {
                    tier.due
                };
            if next.is_none_or(|(soonest, _)| turn < soonest) {
                next = Some((turn, index));
            }
        }
        next.map(|(_, index)| index)
    }

    #[inline]
    pub(super) fn charge(&mut self, leaf: u16, index: usize, bytes: u32) -> Option<()> {
        let (leaf, tiers) = self.get(leaf)?;
        let clock = leaf.clock;
        leaf.clock = clock.wrapping_add(bytes.into());
        let tier = (tiers.iter_mut()).find(|tier| usize::from(tier.index) == index)?;
        let start = tier.due.min(clock.saturating_add(tier.credit));
        let start = start.max(clock.saturating_sub(tier.credit));
        tier.due = start.saturating_add(tier.cost.times(bytes.into()));
        tier.waiting_since = leaf.clock;
        tier.throughput.count(bytes);
        Some(())
    }
}
