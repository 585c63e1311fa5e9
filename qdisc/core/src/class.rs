// SPDX-License-Identifier: GPL-2.0

//! The top of the scheduler: priority [`tiers`], each with its AQM and its [queues](crate::flow).

mod bulky;
pub(crate) mod pair;
mod tiers;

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
use tiers::Tiers;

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

/// The longest queue of any tier: its bytes, its tier, and its place there.
fn longest<P: Platform>(singles: &[Single<P>]) -> (u64, usize, usize) {
    let mut longest = (0, 0, 0);
    for (tier, single) in (0..singles.len()).zip(singles) {
        for (place, backlog) in (0..3).zip(single.backlogs()) {
            longest = longest.max((backlog.bytes, tier, place));
        }
    }
    longest
}

/// It is work-conserving: only the shaper holds packets back.
pub(crate) struct Scheduler<P: Platform, A> {
    tiers: Tiers<P>,
    aqms: P::Table<Guarded<A>>,
    queues: Queues<P>,
    /// In `redtail`.
    classifier: Option<P::Box<FlowClassifier<P>>>,
    followed: Nanos,
}

impl<P: Platform, A: QueueManager> Scheduler<P, A> {
    /// Makes empty queues. [`Self::follow`] comes before any packet.
    #[inline(never)]
    pub(crate) fn new(settings: &Settings, params: &Params<A>) -> Result<Self, NoMemory> {
        let mode = settings.value(&DIFFSERV);
        let (count, is_pair) = (mode.tiers().into(), !settings.kind().classes.is_empty());
        Ok(Self {
            tiers: Tiers::new(mode)?,
            aqms: P::table(count, || Guarded::new(params))?,
            queues: match FlowMode::of(settings) {
                FlowMode::Blind => Queues::Single(Single::<P>::table(count, settings)?),
                _ => Queues::Flows(Pool::new(settings)?),
            },
            classifier: is_pair.then(FlowClassifier::<P>::boxed).transpose()?,
            followed: Nanos::ZERO,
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
        self.tiers.wake(headers.tier);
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
            let (bytes, at, other) = longest(singles);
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
    pub(crate) fn bypass(&mut self, tier: u8, bytes: u32) -> bool {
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

    /// Takes the next packet to send. It may drop others, but gives one whenever it held any.
    #[inline(never)]
    pub(crate) fn dequeue<E: Env<P>>(&mut self, call: &mut Call<'_, P, A, E>) -> Option<P::Packet> {
        let (queues, has_tiers) = (&self.queues, self.aqms.len() > 1);
        let tier = match has_tiers {
            true => self.tiers.next(
                |tier| queues.backlog(tier).segments != 0,
                |tier, mtu| matches!(queues, Queues::Flows(pool) if pool.has_small_first(tier, mtu)),
            )?,
            false => 0,
        };
        let packet = match &mut self.queues {
            Queues::Single(singles) => singles.get_mut(tier)?.dequeue(&mut self.aqms, call),
            Queues::Flows(pool) => pool.dequeue(tier, &mut self.aqms, call),
        }?;
        if has_tiers {
            self.tiers.charge(tier, packet.cb().wire);
        }
        Some(packet)
    }

    /// Drops the oldest packet of the longest queue as over the limit, unless all are empty.
    pub(crate) fn drop_longest<E: Env<P>>(&mut self, call: &mut Call<'_, P, A, E>) -> bool {
        if let Queues::Flows(pool) = &mut self.queues {
            return pool.drop_longest(&mut self.aqms, call);
        }
        let head = self.remove();
        head.map(|head| call.drop_and_tell(head, DropReason::Overlimit, &mut self.aqms))
            .is_some()
    }

    /// Gives up a packet without a verdict.
    pub(crate) fn remove(&mut self) -> Option<P::Packet> {
        match &mut self.queues {
            Queues::Single(singles) => {
                let (_, tier, place) = longest(singles);
                singles.get_mut(tier)?.fifo(place).pop()
            }
            Queues::Flows(pool) => pool.remove(),
        }
    }

    /// Takes over from a scheduler: best effort carries on its AQM, and its packets go to `rest`.
    pub(crate) fn inherit(&mut self, old: &mut Self, rest: &mut Fifo<P>) {
        let (heir, old_aqm) = (
            self.tiers.best_effort(),
            old.aqms.get_mut(old.tiers.best_effort()),
        );
        if let (Some(heir), Some(old)) = (self.aqms.get_mut(heir), old_aqm) {
            core::mem::swap(&mut heir.aqm, &mut old.aqm);
        }
        core::mem::swap(&mut self.classifier, &mut old.classifier);
        match &mut old.queues {
            Queues::Flows(pool) => pool.drain_into(rest),
            Queues::Single(singles) => singles
                .iter_mut()
                .rev()
                .for_each(|single| single.drain_into(rest)),
        }
    }

    /// Takes new options. Each AQM is made anew, unless its state `keeps` its meaning.
    pub(crate) fn change(&mut self, params: &Params<A>, keeps: bool, now: Nanos) {
        for aqm in self.aqms.iter_mut() {
            aqm.estimate = None;
            match keeps {
                true => aqm.aqm.on_change(&params.aqm, now),
                false => aqm.aqm = A::new(&params.aqm),
            }
        }
    }

    /// Takes the latest estimate of the link.
    #[inline(never)]
    pub(crate) fn follow(&mut self, params: &Params<A>, estimate: &Estimate, now: Nanos) {
        let elapsed = now - core::mem::replace(&mut self.followed, now);
        let (is_idle, mut in_tail) = (self.backlog().segments == 0, WireBacklog::default());
        let (aqms, queues) = (&mut self.aqms, &mut self.queues);
        self.tiers
            .follow(estimate, elapsed, is_idle, |tier, estimate| {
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
        if let Some(classifier) = self.classifier.as_deref_mut() {
            params
                .pair
                .leak(classifier, &params.link.link(estimate), in_tail, now);
        }
    }

    pub(crate) fn backlog(&self) -> WireBacklog {
        let tiers = (0..self.aqms.len()).map(|tier| self.queues.backlog(tier));
        tiers.fold(WireBacklog::default(), WireBacklog::plus)
    }

    pub(crate) fn best_effort(&self) -> u8 {
        self.tiers.best_effort() as u8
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
        let tier = self.tiers.best_effort();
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
