// SPDX-License-Identifier: GPL-2.0

//! The top of the scheduler: priority [`tiers`], each with its AQM and its [queues](crate::flow).
//!
//! One set of tiers is a leaf. A plain qdisc has one, and a [`tree`] has many, which it lends to its
//! classes. All tables number the tiers through all leaves.

mod bulky;
pub(crate) mod leases;
pub(crate) mod pair;
mod tiers;
pub mod tree;

use crate::aqm::guarded::{Guarded, Params};
use crate::aqm::link::{Estimate, WireBacklog};
use crate::aqm::manager::QueueManager;
use crate::flow::fifo::Fifo;
use crate::flow::hosts::HostTable;
use crate::flow::pool::Pool;
use crate::flow::single::Single;
use crate::math::units::Nanos;
use crate::packet::classify::Headers;
use crate::platform::{Cb, DropReason, Env, NoMemory, Packet, Platform};
use crate::qdisc::call::Call;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{FlowMode, ACTIVE_FLOWS, DIFFSERV, L4S_PROB};
use crate::uapi::stat::Sink;
use bulky::FlowClassifier;
use core::ops::Range;
use tiers::Tiers;
use tree::{Head, ONE_HOST};

/// The queues of all tiers.
enum Queues<P: Platform> {
    /// With `flowblind`.
    Single(P::Table<Single<P>>),
    Flows(Pool<P>),
}

impl<P: Platform> Queues<P> {
    #[inline]
    fn backlog(&self, tier: usize) -> WireBacklog {
        match self {
            Self::Single(singles) => {
                let [a, b, c] = singles.get(tier).map(Single::backlogs).unwrap_or_default();
                a.plus(b).plus(c)
            }
            Self::Flows(pool) => pool.backlogs(tier)[0],
        }
    }
}

/// The longest queue of these tiers: its bytes, its tier, and its place there.
fn longest<P: Platform>(singles: &[Single<P>], tiers: Range<usize>) -> (u64, usize, usize) {
    let mut longest = (0, 0, 0);
    for (tier, single) in tiers.clone().zip(singles.get(tiers).unwrap_or_default()) {
        for (place, backlog) in (0..3).zip(single.backlogs()) {
            longest = longest.max((backlog.bytes, tier, place));
        }
    }
    longest
}

/// It is work-conserving: only the shaper and the tree hold packets back.
pub(crate) struct Scheduler<P: Platform, A> {
    tiers: Tiers<P>,
    aqms: P::Table<Guarded<A>>,
    queues: Queues<P>,
    /// In `redtail`.
    classifier: Option<P::Box<FlowClassifier<P>>>,
}

impl<P: Platform, A: QueueManager> Scheduler<P, A> {
    /// Makes empty queues. [`Self::follow`] comes before any packet.
    #[inline(never)]
    pub(crate) fn new(
        settings: &Settings,
        params: &Params<A>,
        leaves: u16,
    ) -> Result<Self, NoMemory> {
        let (mode, is_pair) = (
            settings.value(&DIFFSERV),
            !settings.kind().classes.is_empty(),
        );
        let count = usize::from(leaves).wrapping_mul(mode.tiers().into());
        Ok(Self {
            tiers: Tiers::new(mode, leaves)?,
            aqms: P::table(count, || Guarded::new(params))?,
            queues: match FlowMode::of(settings) {
                FlowMode::Blind => Queues::Single(Single::<P>::table(count, settings)?),
                _ => Queues::Flows(Pool::new(settings, leaves)?),
            },
            classifier: is_pair.then(FlowClassifier::<P>::boxed).transpose()?,
        })
    }

    /// Queues a packet, or drops it and says why. It may drop others.
    #[inline]
    pub(crate) fn enqueue<E: Env<P>>(
        &mut self,
        mut packet: P::Packet,
        headers: &Headers,
        call: &mut Call<'_, P, A, E>,
    ) -> Result<(), DropReason> {
        if self.classifier.is_some() {
            self.choose_class(&mut packet, headers, &call.common.params);
        }
        call.arrived(&packet);
        self.tiers.wake(headers.leaf, headers.account);
        let (tier, aqms) = (usize::from(headers.tier), &mut *self.aqms);
        let singles = match &mut self.queues {
            Queues::Flows(pool) => return pool.enqueue(packet, headers, aqms, call),
            Queues::Single(singles) => singles,
        };
        let place = Single::<P>::place(&packet.cb());
        call.make_room(|call| {
            let own = singles
                .get(tier)
                .and_then(|own| own.backlogs().get(place).copied());
            let (bytes, at, other) = longest(singles, self.tiers.of(headers.leaf));
            let may_push = at != tier || place.max(other) < 2 || call.common.params.pair.pushes_out;
            let fifo = singles.get_mut(at).map(|single| single.fifo(other));
            let fifo = fifo.filter(|fifo| may_push && fifo.backlog().segments > 1);
            let head = fifo
                .filter(|_| bytes > own.unwrap_or_default().bytes)
                .and_then(Fifo::pop);
            head.map(|head| call.drop_and_tell(head, DropReason::Overlimit, aqms))
                .is_some()
        });
        let Some(single) = singles.get_mut(tier) else {
            call.drop_packet(packet, DropReason::Overlimit);
            return Err(DropReason::Overlimit);
        };
        single.enqueue(packet, aqms, call)
    }

    /// Puts a packet of `redtail` in one of its two classes.
    #[inline(never)]
    fn choose_class(
        &mut self,
        packet: &mut P::Packet,
        headers: &Headers,
        params: &Params<A>,
    ) -> Option<()> {
        let (mut cb, classifier) = (packet.cb(), self.classifier.as_deref_mut()?);
        cb.number = classifier.next_number();
        let (is_tail, moved) = params.pair.classify(classifier, headers, &cb);
        cb.flags |= if is_tail { Cb::TAIL } else { 0 };
        packet.set_cb(cb);
        if let Queues::Single(singles) = &mut self.queues {
            singles
                .get_mut(usize::from(cb.tier))?
                .keep_order(!is_tail, moved?);
        }
        Some(())
    }

    /// Counts a packet that passes an empty qdisc, if its tier's AQM needs no more than that.
    #[inline]
    pub(crate) fn bypass(&mut self, tier: u16, bytes: u32) -> bool {
        let aqm = self.aqms.get_mut(usize::from(tier));
        aqm.is_some_and(|aqm| aqm.guards.are_on && aqm.aqm.on_bypass(bytes))
    }

    /// The same for one whose flow and hosts count too.
    #[inline]
    pub(crate) fn pass<E: Env<P>>(
        &mut self,
        packet: &P::Packet,
        headers: &Headers,
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        let passes = self.classifier.is_none() && self.bypass(headers.tier, packet.cb().wire);
        if let (true, Queues::Flows(pool)) = (passes, &mut self.queues) {
            pool.pass(packet, headers, &mut self.aqms, call);
        }
        passes
    }

    /// The tier of a leaf whose turn it is, counted from the leaf's `first`.
    #[inline]
    fn next_tier(&mut self, leaf: u16, first: usize) -> Option<usize> {
        let (queues, at) = (&self.queues, |tier: usize| first.wrapping_add(tier));
        self.tiers.next(
            leaf,
            |tier| queues.backlog(at(tier)).segments != 0,
            |tier, mtu| matches!(queues, Queues::Flows(pool) if pool.has_small_first(at(tier), mtu)),
        )
    }

    /// What a leaf sends next.
    pub(crate) fn head(&mut self, leaf: u16, mtu: u32) -> Head {
        let first = self.tiers.of(leaf).start;
        let tier = first.wrapping_add(self.next_tier(leaf, first).unwrap_or(0));
        match &self.queues {
            queues if queues.backlog(tier).segments == 0 => Head::Empty,
            Queues::Flows(pool) if pool.has_small_first(tier, mtu) => Head::Sparse,
            _ => Head::Bulk,
        }
    }

    /// Replaces the host that gives way when the buffer is full, and gives the last one.
    #[inline]
    pub(crate) fn swap_fattest(&mut self, host: u16) -> u16 {
        match &mut self.queues {
            Queues::Flows(pool) => core::mem::replace(&mut pool.fattest, host),
            Queues::Single(_) => host,
        }
    }

    /// The hosts that a leaf counts as, in multiples of [`ONE_HOST`].
    #[inline]
    pub(crate) fn hosts_in(&self, leaf: u16, now: Nanos) -> u32 {
        match &self.queues {
            Queues::Flows(pool) => pool.hosts_in(self.tiers.of(leaf), ONE_HOST, now),
            Queues::Single(_) => ONE_HOST,
        }
    }

    /// Takes a leaf's next packet. It may drop others, but gives one whenever the leaf held any.
    #[inline(never)]
    pub(crate) fn dequeue<E: Env<P>>(
        &mut self,
        leaf: u16,
        call: &mut Call<'_, P, A, E>,
    ) -> Option<P::Packet> {
        let (first, has_tiers) = (self.tiers.of(leaf).start, self.tiers.width > 1);
        let turn = if has_tiers {
            self.next_tier(leaf, first)?
        } else {
            0
        };
        let tier = first.wrapping_add(turn);
        let packet = match &mut self.queues {
            Queues::Single(singles) => singles.get_mut(tier)?.dequeue(&mut self.aqms, call),
            Queues::Flows(pool) => pool.dequeue(tier, &mut self.aqms, call),
        }?;
        if has_tiers {
            self.tiers.charge(leaf, turn, packet.cb().wire);
        }
        Some(packet)
    }

    /// Drops the oldest packet of the longest queue as over the limit. Failing that, it drops
    /// any of `leaf`.
    pub(crate) fn drop_longest<E: Env<P>>(
        &mut self,
        leaf: u16,
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        if let Queues::Flows(pool) = &mut self.queues {
            if pool.drop_longest(&mut self.aqms, call) {
                return true;
            }
        }
        let head = self.remove(leaf);
        head.map(|head| call.drop_and_tell(head, DropReason::Overlimit, &mut self.aqms))
            .is_some()
    }

    /// Gives up a packet of a leaf without a verdict.
    #[inline(never)]
    pub(crate) fn remove(&mut self, leaf: u16) -> Option<P::Packet> {
        let tiers = self.tiers.of(leaf);
        match &mut self.queues {
            Queues::Single(singles) => {
                let (_, tier, place) = longest(singles, tiers.clone());
                singles.get_mut(tier.max(tiers.start))?.fifo(place).pop()
            }
            Queues::Flows(pool) => pool.remove(tiers),
        }
    }

    /// Takes over from a scheduler: best effort carries on its AQM, and its packets go to `rest`
    /// with the numbers of their tiers.
    pub(crate) fn inherit(&mut self, old: &mut Self, rest: &mut dyn FnMut(u16, &mut Fifo<P>)) {
        let (heir, old_aqm) = (
            usize::from(self.tiers.best_effort),
            old.aqms.get_mut(usize::from(old.tiers.best_effort)),
        );
        if let (Some(heir), Some(old)) = (self.aqms.get_mut(heir), old_aqm) {
            core::mem::swap(&mut heir.aqm, &mut old.aqm);
        }
        core::mem::swap(&mut self.classifier, &mut old.classifier);
        match &mut old.queues {
            Queues::Flows(pool) => pool.drain(rest),
            Queues::Single(singles) => {
                for (tier, single) in singles.iter_mut().enumerate().rev() {
                    let mut packets = Fifo::new();
                    single.drain_into(&mut packets);
                    rest(tier as u16, &mut packets);
                }
            }
        }
    }

    /// Returns an empty leaf's AQMs to their first state, for another class.
    #[inline(never)]
    pub(crate) fn restart(&mut self, leaf: u16, params: &Params<A>) {
        let tiers = self.tiers.of(leaf);
        for aqm in self.aqms.get_mut(tiers).unwrap_or_default() {
            *aqm = Guarded::new(params);
        }
    }

    /// Takes new options. Each AQM is made anew, unless its state `keeps` its meaning.
    #[inline(never)]
    pub(crate) fn change(&mut self, params: &Params<A>, keeps: bool, now: Nanos) {
        for aqm in self.aqms.iter_mut() {
            aqm.estimate = None;
            match keeps {
                true => aqm.aqm.on_change(&params.aqm, now),
                false => aqm.aqm = A::new(&params.aqm),
            }
        }
    }

    /// Takes the latest estimate of the link. In a tree each leaf has a link of its own.
    pub(crate) fn follow(&mut self, params: &Params<A>, estimate: &Estimate, now: Nanos) {
        let in_tail = (self.aqms.len() == self.tiers.width.into())
            .then(|| self.follow_leaf(0, params, estimate, now));
        if let Some(classifier) = self.classifier.as_deref_mut() {
            params.pair.leak(
                classifier,
                &params.link.link(estimate),
                in_tail.unwrap_or_default(),
                now,
            );
        }
    }

    /// Takes the latest estimate of a leaf's link, and gives what its laws do not see.
    #[inline(never)]
    pub(crate) fn follow_leaf(
        &mut self,
        leaf: u16,
        params: &Params<A>,
        estimate: &Estimate,
        now: Nanos,
    ) -> WireBacklog {
        let (is_idle, mut in_tail) = (self.backlog_of(leaf).segments == 0, WireBacklog::default());
        let (first, aqms, queues) = (self.tiers.of(leaf).start, &mut self.aqms, &mut self.queues);
        self.tiers
            .follow((leaf, is_idle), estimate, now, |tier, estimate, elapsed| {
                let tier = first.wrapping_add(tier);
                let aqm = aqms.get_mut(tier)?;
                aqm.follow(params, estimate, elapsed);
                in_tail = in_tail.plus(match queues {
                    Queues::Single(singles) => {
                        let single = singles.get_mut(tier)?;
                        single.follow(aqm, params, estimate, elapsed, now);
                        single.backlogs()[2]
                    }
                    Queues::Flows(pool) => {
                        let [all, standing] = pool.backlogs(tier);
                        all.minus(standing)
                    }
                });
                Some(())
            });
        in_tail
    }

    #[inline]
    pub(crate) fn backlog_of(&self, leaf: u16) -> WireBacklog {
        let tiers = self.tiers.of(leaf).map(|tier| self.queues.backlog(tier));
        tiers.fold(WireBacklog::default(), WireBacklog::plus)
    }

    pub(crate) fn backlog(&self) -> WireBacklog {
        let tiers = (0..self.aqms.len()).map(|tier| self.queues.backlog(tier));
        tiers.fold(WireBacklog::default(), WireBacklog::plus)
    }

    pub(crate) fn best_effort(&self) -> u8 {
        self.tiers.best_effort
    }

    pub(crate) fn hosts(&self) -> Option<&HostTable<P>> {
        match &self.queues {
            Queues::Single(_) => None,
            Queues::Flows(pool) => Some(&pool.hosts),
        }
    }

    /// Reports best effort's AQM, and the queues that hold a packet: at `least` so many.
    pub(crate) fn report(
        &self,
        params: &Params<A>,
        least: u64,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<()> {
        let tier = usize::from(self.tiers.best_effort);
        let aqm = self.aqms.get(tier)?;
        let (standing, active, single) = match &self.queues {
            Queues::Single(singles) => {
                let queues = singles.iter().flat_map(Single::backlogs);
                let active =
                    queues.fold(0, |sum: u64, queue| sum.wrapping_add(queue.segments.min(1)));
                (
                    singles.get(tier)?.standing(&aqm.guards),
                    active,
                    singles.get(tier),
                )
            }
            Queues::Flows(pool) => (pool.backlogs(tier)[1], pool.active.into(), None),
        };
        aqm.report(params, standing, now, out);
        out(&ACTIVE_FLOWS, active.max(least));
        out(
            &L4S_PROB,
            single.map_or(0, |single| single.coupled().to_decimal()),
        );
        if self.classifier.is_some() {
            let tail = single.and_then(Single::tail);
            out(
                &pair::options::TAIL_RATE,
                tail.map_or(0, |tail| tail.rate().0),
            );
        }
        Some(())
    }
}
