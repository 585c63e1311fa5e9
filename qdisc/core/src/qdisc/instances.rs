// SPDX-License-Identifier: GPL-2.0

//! Several instances as one qdisc: `<kind>_mq` has one for each transmit queue.
//!
//! They share the shaper's rate and nothing else. Their statistics and classes are added up only
//! when someone asks. The instance of a queue that is not in use is a spare, with small tables.

use super::{Change, Qdisc};
use crate::aqm::manager::QueueManager;
use crate::flow::hosts::{Listing, WAYS};
use crate::math::units::{proportion, Nanos};
use crate::packet::diffserv::WHOLE_LINK;
use crate::platform::{Env, Platform};
use crate::stats::account::Summary;
use crate::uapi::class::{self, FIRST_HOST};
use crate::uapi::kind::Kind;
use crate::uapi::shared::{DiffServ, CAPACITY, DELAY, DIFFSERV, INPUT_RATE, LINK_RATE, MAXQ};
use crate::uapi::stat::{ClassStats, Sink, Stat};
use crate::uapi::values::MAX_OPTIONS;

/// The instances of one qdisc, each behind its own lock.
pub trait Instances<Q> {
    /// Shows each to `visit`, always in the same order.
    fn each(&mut self, visit: impl FnMut(&Q));

    /// The same without the spares, which come last and have no hosts. The first is never one.
    fn each_in_use(&mut self, visit: impl FnMut(&Q)) {
        self.each(visit);
    }
}

impl<Q> Instances<Q> for &[Q] {
    fn each(&mut self, visit: impl FnMut(&Q)) {
        self.iter().for_each(visit);
    }
}

/// The statistics of all instances together. Counts, lengths and the input rate are sums; `maxq`
/// and `delay` are the greatest; the rest are those of the instance with the most input.
pub struct Totals {
    kind: Option<&'static Kind>,
    /// Each statistic's attribute, or 0, and its value so far.
    attrs: [u16; MAX_OPTIONS],
    values: [u64; MAX_OPTIONS],
}

impl Totals {
    /// Those of no instance.
    pub const NONE: Self = Self {
        kind: None,
        attrs: [0; MAX_OPTIONS],
        values: [0; MAX_OPTIONS],
    };

    /// Reports every statistic of the kind.
    pub fn report(&self, out: Sink<'_>) {
        for stat in self.kind.into_iter().flat_map(Kind::stats) {
            let mut entries = self.attrs.iter().zip(&self.values);
            if let Some((_, total)) = entries.find(|(attr, _)| **attr == stat.attr) {
                out(stat, *total);
            }
        }
    }

    #[inline(never)]
    fn add(&mut self, stat: &Stat, value: u64, is_busiest: bool) {
        let mut entries = self.attrs.iter_mut().zip(&mut self.values);
        if let Some((attr, total)) = entries.find(|(attr, _)| [stat.attr, 0].contains(attr)) {
            *total = if [MAXQ.attr, DELAY.attr].contains(&stat.attr) {
                value.max(*total)
            } else if stat.adds_up() || stat.attr == INPUT_RATE.attr {
                total.wrapping_add(value)
            } else if is_busiest {
                value
            } else {
                *total
            };
            *attr = stat.attr;
        }
    }
}

impl<P: Platform, A: QueueManager> Qdisc<P, A> {
    /// Makes a new qdisc an instance of the same qdisc as `first`, or the first. From then on all
    /// must get the same changes, in that order, and their environments the same shared clocks.
    pub fn join(&mut self, first: Option<&Self>) {
        self.common.shaper.share(first.is_none());
        // With one key, a host is in the same set of every instance's table.
        if let Some(first) = first {
            self.common.classifier.key = first.common.classifier.key;
        }
    }

    /// [`Self::change`] to or from a spare's settings. The accounts go on, as they are part of sums.
    pub fn resize(&mut self, change: &mut Change<P, A>, env: &mut impl Env<P>) {
        self.change(change, env);
        let (new, old) = (
            &mut self.common.stats.accounts,
            change.tables.as_deref_mut(),
        );
        if let Some((_, old, _)) = old.filter(|(_, old, _)| old.tiers.len() >= new.tiers.len()) {
            for (old, new) in old.tiers.iter_mut().zip(new.tiers.iter()) {
                (old.stats.qlen, old.stats.backlog) = (new.stats.qlen, new.stats.backlog);
            }
            core::mem::swap(new, old);
        }
    }

    /// Adds up the statistics of all instances.
    pub fn add_up(instances: &mut impl Instances<Self>, now: Nanos, totals: &mut Totals) {
        let (mut most, mut shared_rate) = (None, None);
        instances.each(|qdisc| {
            let input = Some((
                qdisc.estimator.traffic.input_rate(now),
                qdisc.backlog().bytes,
            ));
            let is_busiest = input > most;
            (most, totals.kind) = (most.max(input), Some(qdisc.settings.kind()));
            qdisc.report(now, &mut |stat: &Stat, value| {
                totals.add(stat, value, is_busiest)
            });
            let is_shared =
                qdisc.common.shaper.is_shared() && qdisc.settings.get(&CAPACITY).is_none();
            shared_rate = qdisc.common.shaper.rate().filter(|_| is_shared);
        });
        if let Some(rate) = shared_rate {
            totals.add(&LINK_RATE, rate.0, true);
        }
    }

    /// The hosts that are listed in the set of the entry `index`.
    fn listing(instances: &mut impl Instances<Self>, index: usize, now: Nanos) -> Listing {
        let mut listing = Listing::default();
        instances.each_in_use(|qdisc| {
            if let Some(hosts) = qdisc.scheduler.hosts() {
                hosts.list(index, now, &mut listing);
            }
        });
        listing
    }

    /// The minor number of the first class after `minor`.
    pub fn class_after_in(
        instances: &mut impl Instances<Self>,
        minor: u16,
        now: Nanos,
    ) -> Option<u16> {
        let (next, mut first) = (minor.checked_add(1)?, None);
        instances.each_in_use(|qdisc| {
            let stats = &qdisc.common.stats;
            let fixed = stats.classes.len().wrapping_add(stats.accounts.tiers.len());
            let table = (qdisc.scheduler.hosts()).filter(|_| qdisc.common.classifier.has_hosts());
            first.get_or_insert((fixed, table.map_or(0, |table| table.len())));
        });
        let (fixed, hosts) = first?;
        if usize::from(next) <= fixed {
            return Some(next);
        }
        let mut index = usize::from(next.saturating_sub(FIRST_HOST));
        while index < hosts {
            let listing = Self::listing(instances, index, now);
            for host in listing.get(index % WAYS..)? {
                if host.is_some() {
                    return FIRST_HOST.checked_add(index as u16);
                }
                index = index.wrapping_add(1);
            }
        }
        None
    }

    /// The counters of any class `:minor`. A tier or a host also reports its statistics.
    pub fn class_in(
        instances: &mut impl Instances<Self>,
        minor: u16,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<ClassStats> {
        if let Some(index) = minor.checked_sub(FIRST_HOST) {
            return Self::host_in(instances, index.into(), now, out);
        }
        let index = usize::from(minor).checked_sub(1)?;
        let (mut sum, mut own) = (ClassStats::default(), 0);
        instances.each(|qdisc| {
            let classes = &qdisc.common.stats.classes;
            own = classes.len();
            sum.add(&classes.get(index).copied().unwrap_or_default());
        });
        match index.checked_sub(own) {
            Some(tier) => Self::tier_in(instances, u8::try_from(tier).ok()?, now, out),
            None => Some(sum),
        }
    }

    fn tier_in(
        instances: &mut impl Instances<Self>,
        tier: u8,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<ClassStats> {
        let (mut sum, mut capacity) = (Summary::default(), 0);
        let mut mode: Option<DiffServ> = None;
        instances.each(|qdisc| {
            if let Some(account) = qdisc.common.stats.accounts.tiers.get(usize::from(tier)) {
                sum.add(account, now);
                capacity = capacity.max(
                    qdisc
                        .estimator
                        .current_capacity(qdisc.common.shaper.rate())
                        .0,
                );
                mode = Some(qdisc.settings.value(&DIFFSERV));
            }
        });
        out(&class::TIER, mode?.name(tier).into());
        let threshold = proportion(capacity, mode?.threshold(tier).into(), WHOLE_LINK.into());
        out(&class::THRESHOLD, threshold);
        Some(sum.report(now, out))
    }

    fn host_in(
        instances: &mut impl Instances<Self>,
        index: usize,
        now: Nanos,
        out: Sink<'_>,
    ) -> Option<ClassStats> {
        let key = (*Self::listing(instances, index, now).get(index % WAYS)?)?;
        let mut sum = Summary::default();
        instances.each_in_use(|qdisc| {
            if let Some(hosts) = qdisc.scheduler.hosts() {
                hosts
                    .accounts(index, key)
                    .for_each(|account| sum.add(account, now));
            }
        });
        out(&class::SIDE, key.side.into());
        out(&class::ADDRESS_HIGH, key.address[0]);
        out(&class::ADDRESS_LOW, key.address[1]);
        Some(sum.report(now, out))
    }
}
