// SPDX-License-Identifier: GPL-2.0

//! What netlink requests do to a qdisc: make, change, reset and report it.

use super::call::{Buffer, Call, Common};
use super::classes::Classes;
use super::Qdisc;
use crate::aqm::guarded::Params;
use crate::aqm::manager::QueueManager;
use crate::class::leases::{leaves, room_for, Leases, BASIC_LEAVES};
use crate::class::Scheduler;
use crate::flow::fifo::Fifo;
use crate::link::estimator::Estimator;
use crate::link::framing::Framing;
use crate::link::shaper::Shaper;
use crate::math::units::Nanos;
use crate::packet::classify::{Classifier, Needs};
use crate::platform::{DropReason, Env, NoMemory, Packet, Platform};
use crate::stats::{Accounts, Stats};
use crate::uapi::option::Opt;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{
    FlowMode, BANDWIDTH, DIFFSERV, FLOWS, INGRESS, L4S, LIMIT, MEMLIMIT, MEMORY_USED,
};
use crate::uapi::stat::Sink;

/// The packets that one call of [`Qdisc::shrink`] drops, in well under a millisecond.
const SHRINK_BATCH: usize = 1024;

type Tables<P, A> = (Scheduler<P, A>, Accounts<P>, Leases<P>);

/// New settings, with all that they need allocated, so that applying them cannot fail. Afterwards
/// it holds what they replaced.
pub struct Change<P: Platform, A: QueueManager> {
    settings: P::Box<Settings>,
    params: P::Box<Params<A>>,
    /// If the old tables do not fit.
    pub(super) tables: Option<P::Box<Tables<P, A>>>,
    room: u32,
}

impl<P: Platform, A: QueueManager> Change<P, A> {
    /// Prepares to go from a qdisc's `old` settings to `settings`. For a tree, `rooms` are its
    /// [`Qdisc::room`] and that which it is to have.
    #[inline(never)]
    pub fn new(old: &Settings, settings: &Settings, rooms: [u32; 2]) -> Result<Self, NoMemory> {
        let shape = |settings, room| {
            (
                leaves(settings, room),
                FlowMode::of(settings),
                settings.value(&FLOWS),
                settings.value(&DIFFSERV),
                settings.value(&L4S),
            )
        };
        let params = P::boxed(|| Params::new(settings))?;
        let new @ (leaves, ..) = shape(settings, rooms[1]);
        let tables = match shape(old, rooms[0]) == new {
            true => None,
            false => {
                let scheduler = Scheduler::new(settings, &params, leaves)?;
                let tables = (scheduler, Accounts::new(settings)?, Leases::new(leaves)?);
                Some(P::boxed(|| tables)?)
            }
        };
        Ok(Self {
            settings: P::boxed(|| settings.clone())?,
            params,
            tables,
            room: rooms[1],
        })
    }
}

impl<P: Platform, A: QueueManager> Qdisc<P, A> {
    /// An empty qdisc.
    pub fn new(
        settings: P::Box<Settings>,
        env: &mut impl Env<P>,
    ) -> Result<P::Box<Self>, NoMemory> {
        let params = P::boxed(|| Params::new(&settings))?;
        let leaves = leaves(&settings, room_for(0));
        let (scheduler, stats) = (
            Scheduler::new(&settings, &params, leaves)?,
            Stats::new(&settings)?,
        );
        let classes = (settings.kind().is_tree())
            .then(|| Classes::<P>::new(leaves, room_for(0)))
            .transpose()?;
        let mut secret = || (u64::from(env.random()) << 32) | u64::from(env.random());
        let (key, now) = ([secret(), secret()], env.now());
        let mut qdisc = P::boxed(|| Self {
            common: Common {
                params,
                classifier: Classifier::new(&settings, Needs::default(), key),
                buffer: Buffer::default(),
                stats,
                shaper: Shaper::default(),
                is_ingress: false,
                classes,
            },
            unscheduled: Fifo::new(),
            is_inherited: false,
            scheduler,
            framing: Framing::new(&settings),
            split_above: u32::MAX,
            tick: env.tick().wrapping_sub(1),
            recent: Nanos::ZERO,
            may_bypass: false,
            estimator: Estimator::new(now),
            settings,
        })?;
        qdisc.configure(env);
        Ok(qdisc)
    }

    /// Has every part but the scheduler read its options.
    #[inline(never)]
    fn configure(&mut self, env: &mut impl Env<P>) {
        let (settings, common, now) = (&*self.settings, &mut self.common, env.now());
        // Only a tree's limits can be `auto`.
        let leaves = common.classes.as_mut().map_or(1, |classes| {
            classes.configure(settings);
            u32::from(classes.leases.len())
        });
        let limit = |opt: &Opt<u32>, every: u32| {
            let auto = (opt.tuned.unwrap_or(0) as u32).saturating_mul(leaves.div_ceil(every));
            settings.optional(opt).unwrap_or(auto)
        };
        common.buffer.limit = limit(&LIMIT, BASIC_LEAVES);
        common.buffer.memlimit = limit(&MEMLIMIT, 2 * BASIC_LEAVES).into();
        common.is_ingress = settings.value(&INGRESS);
        let needs = Needs {
            ecn: common.params.reads_packets,
            ..common.params.pair.needs
        };
        common.classifier = Classifier::new(settings, needs, common.classifier.key);
        self.may_bypass = common.classifier.is_blind() && common.classes.is_none();
        self.estimator.configure(settings);
        self.framing = Framing::new(settings);
        let (old, bandwidth) = (common.shaper.rate(), settings.value(&BANDWIDTH));
        if bandwidth != old.unwrap_or_default() {
            self.estimator.reshaped(old, bandwidth, now);
            common.shaper.set_rate(bandwidth, now, env);
        }
        self.follow_link(now, env.mtu());
        self.split_above = self.estimator.split_above(&self.common.params.link);
    }

    /// The options in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes new settings, and keeps the packets and the AQM's state: with new tables, only best
    /// effort's. Its time does not grow with the backlog. The caller then applies the new limits with
    /// [`Self::shrink`], dequeues at [`Self::next_departure`], and drops `change` outside its lock.
    #[inline(never)]
    pub fn change(&mut self, change: &mut Change<P, A>, env: &mut impl Env<P>) {
        core::mem::swap(&mut self.settings, &mut change.settings);
        core::mem::swap(&mut self.common.params, &mut change.params);
        if let Some(classes) = &mut self.common.classes {
            classes.room = change.room;
        }
        if let Some((scheduler, accounts, leases)) = change.tables.as_deref_mut() {
            core::mem::swap(&mut self.scheduler, scheduler);
            core::mem::swap(&mut self.common.stats.accounts, accounts);
            self.scheduler.inherit(
                scheduler,
                &mut |tier, packets| match &mut self.common.classes {
                    Some(classes) => classes.adopt(tier, packets),
                    None => self.unscheduled.append(packets),
                },
            );
            if let Some(classes) = &mut self.common.classes {
                classes.replace(leases);
            }
            self.is_inherited = true;
            let (held, tiers) = (self.backlog(), &mut self.common.stats.accounts.tiers);
            if let Some(tier) = tiers.get_mut(usize::from(self.scheduler.best_effort())) {
                (tier.stats.qlen, tier.stats.backlog) = (held.packets, held.bytes);
            }
        }
        let keeps = change.settings.same_law(&self.settings);
        self.scheduler.change(&self.common.params, keeps, env.now());
        self.configure(env);
    }

    /// When the next packet may leave, if there is one.
    pub fn next_departure(&mut self, now: Nanos) -> Option<Nanos> {
        let common = &mut self.common;
        (common.buffer.packets != 0).then(|| common.shaper.holds_until(now).unwrap_or(now))
    }

    /// Whether more is queued than the limits allow.
    pub fn is_over_limit(&self, env: &impl Env<P>) -> bool {
        self.common.buffer.is_over_limit(env.requeued())
    }

    /// Counts the drop of a packet that had already left: one of [`Env::requeued`].
    pub fn count_drop(&mut self, reason: DropReason) {
        self.common.stats.counters.dropped(reason);
    }

    /// Drops some of the packets that exceed the limits. Returns whether it must be called again.
    pub fn shrink(&mut self, env: &mut impl Env<P>) -> bool {
        (0..SHRINK_BATCH).all(|_| {
            if !self.is_over_limit(env) {
                return false;
            }
            self.estimator.interrupt();
            let mut call = Call::new(&mut self.common, env, Nanos::ZERO);
            if self.unscheduled.is_empty() && self.scheduler.drop_longest(0, &mut call) {
                return true;
            }
            let any = self.remove();
            let mut call = Call::new(&mut self.common, env, Nanos::ZERO);
            any.map(|packet| call.drop_packet(packet, DropReason::Overlimit))
                .is_some()
        })
    }

    /// Gives up any packet without a verdict.
    #[inline(never)]
    fn remove(&mut self) -> Option<P::Packet> {
        let first = self.pop_unscheduled().or_else(|| self.scheduler.remove(0));
        first.or_else(|| self.remove_from_tree())
    }

    /// Hands every packet to `free`, and returns the AQM to its first state.
    pub fn reset(&mut self, mut free: impl FnMut(P::Packet)) {
        while let Some(packet) = self.remove() {
            self.common.buffer.remove(&packet);
            (self.common.stats).count(&packet.cb(), |class| class.removed(packet.length()));
            free(packet);
        }
        self.scheduler
            .change(&self.common.params, false, Nanos::ZERO);
        self.common.shaper.reset();
        self.estimator.interrupt();
    }

    /// Reports every statistic of the kind.
    pub fn report(&self, now: Nanos, out: Sink<'_>) {
        let (common, unscheduled) = (&self.common, self.unscheduled.backlog());
        common.stats.report(now, out);
        out(&MEMORY_USED, common.buffer.memory);
        let backlog = self.scheduler.backlog().plus(unscheduled);
        (self.estimator).report(&common.params.link, backlog, common.shaper.rate(), now, out);
        self.scheduler
            .report(&common.params, unscheduled.segments.min(1), now, out);
    }
}
