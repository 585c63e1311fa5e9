// SPDX-License-Identifier: GPL-2.0

//! The scheduler at the top of a qdisc: the kind's own, or one of those for each tier.

use super::scheduler::{Configurable, Context, Scheduler};
use super::tiers::Tiers;
use crate::aqm::link::{Estimate, WireBacklog};
use crate::math::units::Nanos;
use crate::packet::classify::{Headers, Needs};
use crate::platform::{DropReason, NoMemory, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{DiffServ, DIFFSERV};
use crate::uapi::stat::{ClassStats, Report};

pub(crate) enum Root<P: Platform, S> {
    Plain(S),
    Tiers(Tiers<P, S>),
}

impl<P: Platform, S: Configurable<P>> Scheduler<P> for Root<P, S> {
    #[inline(always)]
    fn enqueue(
        &mut self,
        packet: P::Packet,
        headers: &Headers,
        cx: &mut impl Context<P>,
    ) -> Result<(), DropReason> {
        match self {
            Self::Plain(inner) => inner.enqueue(packet, headers, cx),
            Self::Tiers(inner) => inner.enqueue(packet, headers, cx),
        }
    }

    #[inline(always)]
    fn dequeue(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        match self {
            Self::Plain(inner) => inner.dequeue(cx),
            Self::Tiers(inner) => inner.dequeue(cx),
        }
    }

    fn drop_longest(&mut self, cx: &mut impl Context<P>) -> bool {
        match self {
            Self::Plain(inner) => inner.drop_longest(cx),
            Self::Tiers(inner) => inner.drop_longest(cx),
        }
    }

    #[inline(always)]
    fn backlog(&self) -> WireBacklog {
        match self {
            Self::Plain(inner) => inner.backlog(),
            Self::Tiers(inner) => inner.backlog(),
        }
    }

    #[inline(always)]
    fn bypass(&mut self, packet: P::Packet) -> Result<(), P::Packet> {
        match self {
            Self::Plain(inner) => inner.bypass(packet),
            Self::Tiers(inner) => inner.bypass(packet),
        }
    }

    #[inline(always)]
    fn dequeue_unsignalled(&mut self) -> Option<P::Packet> {
        match self {
            Self::Plain(inner) => inner.dequeue_unsignalled(),
            Self::Tiers(_) => None,
        }
    }
}

/// The control path: that of a [`Configurable`], but that it is built in place.
impl<P: Platform, S: Configurable<P>> Root<P, S> {
    pub(crate) fn needs(settings: &Settings) -> Needs {
        S::needs(settings)
    }

    /// One that has no queue, until [`Self::build`].
    pub(crate) fn empty() -> Result<Self, NoMemory> {
        Tiers::empty().map(Self::Tiers)
    }

    pub(crate) fn build(&mut self, settings: &Settings) -> Result<(), NoMemory> {
        match settings.value(&DIFFSERV) {
            DiffServ::BestEffort => self.build_plain(settings),
            mode => Tiers::new(settings, mode).map(|tiers| self.set_tiers(tiers)),
        }
    }

    #[inline(never)]
    fn build_plain(&mut self, settings: &Settings) -> Result<(), NoMemory> {
        self.set_plain(S::new(settings))
    }

    /// Each move of a scheduler takes its size of the stack. Apart, the moves are not beneath the
    /// calls that allocate.
    #[inline(never)]
    fn set_plain(&mut self, scheduler: Result<S, NoMemory>) -> Result<(), NoMemory> {
        scheduler.map(|scheduler| *self = Self::Plain(scheduler))
    }

    #[inline(never)]
    fn set_tiers(&mut self, tiers: Tiers<P, S>) {
        *self = Self::Tiers(tiers);
    }

    /// Best effort carries on the AQM of the old best effort, and the counters of all old tiers.
    pub(crate) fn inherit(&mut self, old: &Self) {
        let heir = match self {
            Self::Plain(inner) => Some(inner),
            Self::Tiers(tiers) => tiers.best_effort_mut(),
        };
        match (heir, old) {
            (Some(heir), Self::Plain(old)) => heir.inherit(old),
            (Some(heir), Self::Tiers(old)) => {
                old.best_effort_last().for_each(|old| heir.inherit(old))
            }
            (None, _) => {}
        }
    }

    pub(crate) fn change(&mut self, old: &Settings, new: &Settings, now: Nanos) {
        match self {
            Self::Plain(inner) => inner.change(old, new, now),
            Self::Tiers(inner) => inner.change(old, new, now),
        }
    }

    pub(crate) fn follow(&mut self, estimate: &Estimate, now: Nanos) {
        match self {
            Self::Plain(inner) => inner.follow(estimate, now),
            Self::Tiers(inner) => inner.follow(estimate, now),
        }
    }

    pub(crate) fn drain(&mut self) -> Option<P::Packet> {
        match self {
            Self::Plain(inner) => inner.drain(),
            Self::Tiers(inner) => inner.drain(),
        }
    }

    pub(crate) fn requeue(&mut self, packet: P::Packet, headers: &Headers) {
        match self {
            Self::Plain(inner) => inner.requeue(packet, headers),
            Self::Tiers(inner) => inner.requeue(packet, headers),
        }
    }

    pub(crate) fn reset(&mut self) {
        match self {
            Self::Plain(inner) => inner.reset(),
            Self::Tiers(inner) => inner.reset(),
        }
    }

    pub(crate) fn report(&self, now: Nanos, out: &mut impl Report) {
        match self {
            Self::Plain(inner) => inner.report(now, out),
            Self::Tiers(inner) => inner.report(now, out),
        }
    }

    pub(crate) fn class(&self, minor: u16) -> Option<ClassStats> {
        match self {
            Self::Plain(inner) => inner.class(minor),
            Self::Tiers(inner) => inner.class(minor),
        }
    }
}
