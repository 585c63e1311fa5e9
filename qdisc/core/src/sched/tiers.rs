// SPDX-License-Identifier: GPL-2.0

//! Priority tiers, each with its own scheduler and AQM.
//!
//! The clock is the link's bytes, so tiers work at any rate, shaped or not. A packet moves its
//! tier's due time on by its size over the tier's threshold. Of the tiers that are due, the most
//! favoured goes first; if none is, the one that will be soonest. So a tier above its threshold
//! gets only what the others leave, and the link never idles.

use super::scheduler::{Configurable, Context, Scheduler};
use crate::aqm::link::{Estimate, WireBacklog};
use crate::aqm::throughput::{Throughput, SPAN};
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate};
use crate::packet::classify::Headers;
use crate::packet::diffserv::WHOLE_LINK;
use crate::platform::{DropReason, NoMemory, Packet, Platform};
use crate::uapi::attribute::BLOCK;
use crate::uapi::settings::Settings;
use crate::uapi::shared::DiffServ;
use crate::uapi::stat::{ClassStats, Report, Stat};

/// The full packets by which a tier can be ahead of its threshold, or behind it: enough for a few
/// flows' packets to coincide.
const MAX_CREDIT: u64 = 3;

/// A tier that has waited for this many full packets goes next. The thresholds of eight tiers add
/// up to five links, so priority alone would starve the low ones.
const MAX_WAIT: u64 = 32;

struct Tier<S> {
    scheduler: S,
    /// Its threshold as a share of the link, and the inverse of that.
    share: Ratio,
    cost: Ratio,
    /// The clock from which it is below its threshold.
    due: u64,
    /// The clock when it last sent, or began to wait.
    waiting_since: u64,
    throughput: Throughput,
}

impl<S> Tier<S> {
    /// Not inlined, which keeps its copies of the scheduler off the stack while that is made.
    #[inline(never)]
    fn put(
        place: &mut Option<Self>,
        scheduler: Result<S, NoMemory>,
        share: Ratio,
    ) -> Result<(), NoMemory> {
        *place = Some(Self {
            scheduler: scheduler?,
            share,
            cost: Ratio::ONE / share,
            due: 0,
            waiting_since: 0,
            throughput: Throughput::default(),
        });
        Ok(())
    }

    /// Whether a tier that is above its threshold may send all the same, and pay later. A full packet
    /// costs the bulk tier 39 ms of a 5 Mbit/s link. ACKs that waited so long would make their
    /// senders burst, and cost the other direction 3 %.
    #[inline(never)]
    fn may_borrow<P: Platform>(&self, clock: u64, mtu: u64) -> bool
    where
        S: Scheduler<P>,
    {
        self.scheduler.has_small_first()
            && self.due.wrapping_sub(clock) < self.cost.times(mtu.wrapping_mul(MAX_CREDIT - 1))
    }
}

pub(crate) struct Tiers<P: Platform, S> {
    /// Every entry is filled. A table is allocated whole, and a tier allocates in its turn.
    tiers: P::Table<Option<Tier<S>>>,
    mode: DiffServ,
    /// The bytes that the link has carried or could have, from a start that leaves room for credit.
    clock: u64,
    mtu: u64,
    sampled: Nanos,
}

impl<P: Platform, S: Configurable<P>> Tiers<P, S> {
    /// No tiers at all.
    pub(super) fn empty() -> Result<Self, NoMemory> {
        P::table(0, || None).map(|tiers| Self::of(tiers, DiffServ::BestEffort))
    }

    fn of(tiers: P::Table<Option<Tier<S>>>, mode: DiffServ) -> Self {
        Self {
            tiers,
            mode,
            clock: 1 << 32,
            mtu: 0,
            sampled: Nanos::ZERO,
        }
    }

    #[inline(never)]
    pub(super) fn new(settings: &Settings, mode: DiffServ) -> Result<Self, NoMemory> {
        let mut tiers = P::table(mode.tiers().into(), || None)?;
        for (index, place) in (0..mode.tiers()).zip(tiers.iter_mut()) {
            let share = Ratio::of(mode.threshold(index).into(), WHOLE_LINK.into());
            Tier::put(place, S::new(settings), share)?;
        }
        Ok(Self::of(tiers, mode))
    }

    fn schedulers(&mut self) -> impl Iterator<Item = &mut S> {
        self.tiers
            .iter_mut()
            .flatten()
            .map(|tier| &mut tier.scheduler)
    }

    pub(super) fn best_effort_mut(&mut self) -> Option<&mut S> {
        let index = self.mode.tier(0);
        self.schedulers().nth(index.into())
    }

    pub(super) fn best_effort_last(&self) -> impl Iterator<Item = &S> {
        let (before, after) = self
            .tiers
            .split_at_checked(usize::from(self.mode.tier(0)).wrapping_add(1))
            .unwrap_or_default();
        after
            .iter()
            .chain(before)
            .flatten()
            .map(|tier| &tier.scheduler)
    }

    /// The tier that has the most bytes queued.
    fn longest(&mut self) -> Option<&mut S> {
        self.schedulers()
            .max_by_key(|scheduler| scheduler.backlog().bytes)
    }

    /// The tier of a packet, ready for it. The classifier has the same mode, so there is one.
    #[inline(always)]
    fn tier_for(&mut self, headers: &Headers) -> Option<&mut S> {
        let tier = self.tiers.get_mut(usize::from(headers.tier))?.as_mut()?;
        if tier.scheduler.backlog().segments == 0 {
            tier.waiting_since = self.clock;
        }
        Some(&mut tier.scheduler)
    }

    pub(super) fn change(&mut self, old: &Settings, new: &Settings, now: Nanos) {
        self.schedulers()
            .for_each(|scheduler| scheduler.change(old, new, now));
    }

    /// A tier's link is what the others leave or, if that is more, as much of its threshold as the
    /// more favoured ones leave.
    pub(super) fn follow(&mut self, estimate: &Estimate, now: Nanos) {
        let elapsed = now - core::mem::replace(&mut self.sampled, now);
        let (mut idle, mut total) = (estimate.capacity.bytes_in(elapsed.min(SPAN)), 0u64);
        for tier in self.tiers.iter_mut().flatten() {
            idle = idle.saturating_sub(tier.throughput.sample(elapsed));
            total = total.saturating_add(tier.throughput.rate.0);
        }
        if self.backlog().segments == 0 {
            self.clock = self.clock.wrapping_add(idle);
        }
        self.mtu = estimate.mtu.into();

        let mut unclaimed = estimate.capacity.0;
        for &index in self.mode.priorities() {
            let Some(Some(tier)) = self.tiers.get_mut(usize::from(index)) else {
                continue;
            };
            let (threshold, rate) = (
                tier.share.times(estimate.capacity.0),
                tier.throughput.rate.0,
            );
            let left = estimate
                .capacity
                .0
                .saturating_sub(total.saturating_sub(rate));
            let capacity = left
                .max(threshold.min(unclaimed))
                .max(estimate.capacity.0 / MAX_WAIT)
                .max(1);
            unclaimed = unclaimed.saturating_sub(rate.min(threshold));
            let is_underused = estimate.is_underused || rate < capacity >> 1;
            tier.scheduler.follow(
                &Estimate {
                    capacity: Rate(capacity),
                    is_underused,
                    ..*estimate
                },
                now,
            );
        }
    }

    pub(super) fn drain(&mut self) -> Option<P::Packet> {
        self.schedulers().find_map(S::drain)
    }

    pub(super) fn requeue(&mut self, packet: P::Packet, headers: &Headers) {
        if let Some(scheduler) = self.tier_for(headers) {
            scheduler.requeue(packet, headers);
        }
    }

    pub(super) fn reset(&mut self) {
        self.schedulers().for_each(S::reset);
    }

    /// Counts and lengths are those of all tiers together. The rest are best effort's.
    pub(super) fn report(&self, now: Nanos, out: &mut impl Report) {
        let mut sums = [0u64; BLOCK as usize];
        let mut schedulers = self.best_effort_last().peekable();
        while let Some(scheduler) = schedulers.next() {
            let is_last = schedulers.peek().is_none();
            scheduler.report(now, &mut |stat: &Stat, mut value: u64| {
                if let Some(sum) = sums
                    .get_mut(usize::from(stat.attr))
                    .filter(|_| stat.adds_up())
                {
                    value = value.wrapping_add(*sum);
                    *sum = value;
                }
                if is_last {
                    out.put(stat, value);
                }
            });
        }
    }

    pub(super) fn class(&self, minor: u16) -> Option<ClassStats> {
        let mut sum = ClassStats::default();
        for tier in self.tiers.iter().flatten() {
            sum.add(&tier.scheduler.class(minor)?);
        }
        Some(sum)
    }
}

impl<P: Platform, S: Configurable<P>> Scheduler<P> for Tiers<P, S> {
    #[inline(never)]
    fn enqueue(
        &mut self,
        packet: P::Packet,
        headers: &Headers,
        cx: &mut impl Context<P>,
    ) -> Result<(), DropReason> {
        cx.make_room(|cx| {
            let own = self.tier_for(headers).map_or(0, |own| own.backlog().bytes);
            self.longest()
                .is_some_and(|longest| longest.backlog().bytes > own && longest.drop_longest(cx))
        });
        let Some(scheduler) = self.tier_for(headers) else {
            cx.drop_packet(packet, DropReason::Overlimit);
            return Err(DropReason::Overlimit);
        };
        scheduler.enqueue(packet, headers, cx)
    }

    #[inline(never)]
    fn dequeue(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        let (clock, patience) = (self.clock, self.mtu.wrapping_mul(MAX_WAIT));
        let (mut chosen, mut soonest) = (usize::MAX, u64::MAX);
        for &index in self.mode.priorities() {
            let tier = self.tiers.get(usize::from(index))?.as_ref()?;
            if tier.scheduler.backlog().segments != 0 {
                let is_starved = clock.wrapping_sub(tier.waiting_since) > patience;
                let turn = if is_starved {
                    tier.waiting_since
                } else if tier.due <= clock || tier.may_borrow(clock, self.mtu) {
                    clock
                } else {
                    tier.due
                };
                if turn < soonest || chosen == usize::MAX {
                    (chosen, soonest) = (index.into(), turn);
                }
            }
        }
        let tier = self.tiers.get_mut(chosen)?.as_mut()?;
        let packet = tier.scheduler.dequeue(cx)?;
        let bytes = packet.cb().wire.into();
        let credit = tier.cost.times(self.mtu.wrapping_mul(MAX_CREDIT));
        let start = tier
            .due
            .min(clock.saturating_add(credit))
            .max(clock.saturating_sub(credit));
        self.clock = clock.wrapping_add(bytes);
        tier.due = start.saturating_add(tier.cost.times(bytes));
        tier.waiting_since = self.clock;
        tier.throughput.count(packet.cb().wire);
        Some(packet)
    }

    fn drop_longest(&mut self, cx: &mut impl Context<P>) -> bool {
        self.longest()
            .is_some_and(|longest| longest.drop_longest(cx))
    }

    fn backlog(&self) -> WireBacklog {
        self.tiers
            .iter()
            .flatten()
            .fold(WireBacklog::default(), |sum, tier| {
                sum.plus(tier.scheduler.backlog())
            })
    }
}
