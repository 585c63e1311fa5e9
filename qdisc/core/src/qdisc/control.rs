// SPDX-License-Identifier: GPL-2.0

//! What netlink requests do to a qdisc: make, change, reset and report it.

use super::estimator::Estimator;
use super::ledger::{Call, Ledger};
use super::usage::Usage;
use super::Qdisc;
use crate::math::units::Nanos;
use crate::packet::classify::{Classifier, Overrides};
use crate::platform::{Cb, DropReason, Env, NoMemory, Packet, Platform};
use crate::sched::root::Root;
use crate::sched::scheduler::Scheduler;
use crate::sched::Discipline;
use crate::shaper::{Framing, Shaper};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{FlowMode, BANDWIDTH, DIFFSERV, FLOWS, L4S};
use crate::uapi::stat::{ClassStats, Report};
use core::ops::DerefMut;
use core::slice::from_ref;

/// New settings, with all that they need allocated, so that applying them cannot fail.
pub struct Change<P: Platform, D: Discipline> {
    settings: Settings,
    /// The new scheduler, if the old one's tables do not fit. Afterwards it is the old one.
    root: Root<P, D::Queue<P>>,
    is_reshaped: bool,
    usage: Option<Usage<P>>,
}

impl<P: Platform, D: Discipline> Change<P, D> {
    /// Prepares to go from a qdisc's `old` settings to `settings`.
    pub fn new(old: &Settings, settings: Settings) -> Result<Self, NoMemory> {
        let mut change = Self::place(&settings, Ok)?;
        change.build(old).map(|()| change)
    }

    /// The same, built in the place that `boxed` gives it. See [`Qdisc::new_in`].
    pub fn new_in<B: DerefMut<Target = Self>>(
        old: &Settings,
        settings: &Settings,
        boxed: impl FnOnce(Self) -> Result<B, NoMemory>,
    ) -> Result<B, NoMemory> {
        let mut change = Self::place(settings, boxed)?;
        change.build(old).map(|()| change)
    }

    #[inline(never)]
    fn place<B>(
        settings: &Settings,
        boxed: impl FnOnce(Self) -> Result<B, NoMemory>,
    ) -> Result<B, NoMemory> {
        boxed(Self {
            root: Root::empty()?,
            settings: settings.clone(),
            is_reshaped: false,
            usage: None,
        })
    }

    fn build(&mut self, old: &Settings) -> Result<(), NoMemory> {
        let shape = |settings| {
            (
                FlowMode::of(settings),
                settings.value(&FLOWS),
                settings.value(&DIFFSERV),
                settings.value(&L4S),
            )
        };
        self.is_reshaped = shape(old) != shape(&self.settings);
        if self.is_reshaped {
            self.root.build(&self.settings)?;
            self.usage = Usage::new(&self.settings)?;
        }
        Ok(())
    }
}

impl<P: Platform, D: Discipline> Qdisc<P, D> {
    /// An empty qdisc.
    pub fn new(settings: Settings, env: &mut impl Env<P>) -> Result<Self, NoMemory> {
        let mut qdisc = Self::place(&settings, env, Ok)?;
        qdisc.build(env).map(|()| qdisc)
    }

    /// The same, built in the place that `boxed` gives it. Returned by value, a scheduler is on the
    /// stack once for each level of its nest, and the kernel's stack has 16 KB.
    pub fn new_in<B: DerefMut<Target = Self>>(
        settings: &Settings,
        env: &mut impl Env<P>,
        boxed: impl FnOnce(Self) -> Result<B, NoMemory>,
    ) -> Result<B, NoMemory> {
        let mut qdisc = Self::place(settings, env, boxed)?;
        qdisc.build(env).map(|()| qdisc)
    }

    #[inline(never)]
    fn place<B>(
        settings: &Settings,
        env: &mut impl Env<P>,
        boxed: impl FnOnce(Self) -> Result<B, NoMemory>,
    ) -> Result<B, NoMemory> {
        let mut secret = || (u64::from(env.random()) << 32) | u64::from(env.random());
        let key = [secret(), secret()];
        boxed(Self {
            root: Root::empty()?,
            ledger: Ledger::new(),
            shaper: Shaper::default(),
            framing: Framing::new(settings),
            split_above: u32::MAX,
            tick: env.tick().wrapping_sub(1),
            may_bypass: false,
            estimator: Estimator::new(settings, env.now()),
            classifier: Classifier::new(settings, Default::default(), key),
            settings: settings.clone(),
        })
    }

    fn build(&mut self, env: &mut impl Env<P>) -> Result<(), NoMemory> {
        self.ledger.usage = Usage::new(&self.settings)?;
        self.root.build(&self.settings)?;
        self.configure(env);
        Ok(())
    }

    /// Has every part but the scheduler read its options.
    fn configure(&mut self, env: &mut impl Env<P>) {
        let (settings, now) = (&self.settings, env.now());
        self.ledger.configure(settings);
        self.estimator.configure(settings);
        self.framing = Framing::new(settings);
        self.classifier = Classifier::new(
            settings,
            Root::<P, D::Queue<P>>::needs(settings),
            self.classifier.key,
        );
        let bandwidth = settings.value(&BANDWIDTH);
        if bandwidth != self.shaper.rate().unwrap_or_default() {
            self.estimator.forget_rates();
            self.shaper.set_rate(bandwidth, now, env);
        }
        self.may_bypass = self.classifier.is_blind();
        self.follow_link(now, env);
        self.split_above = self.estimator.split_above();
    }

    /// The options in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Takes new settings, and keeps the packets and the AQM's state: with new tables, only best
    /// effort's. The caller then applies the new limits with [`Self::shrink`], and drops `change`,
    /// which holds the old tables, outside its lock.
    #[inline(never)]
    pub fn change(&mut self, change: &mut Change<P, D>, env: &mut impl Env<P>) {
        let now = env.now();
        core::mem::swap(&mut self.settings, &mut change.settings);
        if change.is_reshaped {
            core::mem::swap(&mut self.root, &mut change.root);
            core::mem::swap(&mut self.ledger.usage, &mut change.usage);
            self.root.inherit(&change.root);
        }
        self.root.change(&change.settings, &self.settings, now);
        self.configure(env);
        let has_same_tiers = change.settings.value(&DIFFSERV) == self.settings.value(&DIFFSERV);
        while let Some(mut packet) = change.root.drain() {
            let (mut headers, new) = self.classify(&mut packet, Overrides::default(), now);
            let old = packet.cb();
            // What chose its tier may be gone: a filter's verdict, or a DSCP that was washed.
            if has_same_tiers {
                headers.tier = old.tier;
            }
            let cb = Cb {
                tier: headers.tier,
                hosts: new.hosts,
                flags: new.flags | (old.flags & Cb::RED),
                ..old
            };
            packet.set_cb(cb);
            if let Some(usage) = &mut self.ledger.usage {
                usage.enqueued(&cb, packet.length());
            }
            self.root.requeue(packet, &headers);
        }
        if !self.ledger.is_empty() {
            env.wake_at(self.shaper.holds_until(now).unwrap_or(now));
        }
    }

    /// Whether more is queued than the limits allow.
    pub fn is_over_limit(&self, env: &impl Env<P>) -> bool {
        self.ledger.is_over_limit(env.requeued())
    }

    /// Counts the drop of a packet that had already left: one of [`Env::requeued`].
    pub fn count_drop(&mut self, reason: DropReason) {
        self.ledger.count_drop(reason);
    }

    /// Drops packets until the limits hold.
    pub fn shrink(&mut self, env: &mut impl Env<P>) {
        while self.is_over_limit(env)
            && self.root.drop_longest(&mut Call::new(
                &mut self.ledger,
                &mut self.shaper,
                env,
                None,
            ))
        {
            self.estimator.interrupt();
        }
    }

    /// Hands every packet to `free`, and returns the AQM to its first state.
    pub fn reset(&mut self, mut free: impl FnMut(P::Packet)) {
        while let Some(packet) = self.root.drain() {
            self.ledger.removed(&packet);
            free(packet);
        }
        self.root.reset();
        self.shaper.reset();
        self.estimator.interrupt();
    }

    /// Reports every statistic of the kind.
    pub fn report(&self, now: Nanos, out: &mut impl Report) {
        self.ledger.report(out);
        self.estimator
            .report(self.root.backlog(), self.shaper.rate(), now, out);
        self.root.report(now, out);
        Usage::report_sides(self.ledger.usage.as_ref(), now, out);
    }

    /// The minor number of the first class after `minor`.
    pub fn class_after(&self, minor: u16, now: Nanos) -> Option<u16> {
        Self::class_after_in(&mut from_ref(self), minor, now)
    }

    /// The counters of the kind's own class `:minor`.
    pub fn own_class(&self, minor: u16) -> Option<ClassStats> {
        self.root.class(minor)
    }

    /// The counters of any class `:minor`. A tier or a host also reports its statistics.
    pub fn class(&self, minor: u16, now: Nanos, out: &mut impl Report) -> Option<ClassStats> {
        Self::class_in(&mut from_ref(self), minor, now, out)
    }
}
