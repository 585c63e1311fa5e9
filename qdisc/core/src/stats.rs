// SPDX-License-Identifier: GPL-2.0

//! The statistics. They only observe: nothing that decides a packet's fate reads them.

pub(crate) mod account;

use crate::class::pair::options::CLASS_STATS;
use crate::math::units::Nanos;
use crate::platform::{Cb, DropReason, NoMemory, Packet, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{self, DiffServ, FlowMode, DIFFSERV, L4S};
use crate::uapi::stat::{ClassStats, Sink, Stat};
use account::{Account, Summary};

/// The accounts that the options ask for.
pub(crate) struct Accounts<P: Platform> {
    /// Empty with one tier and no hosts.
    pub(crate) tiers: P::Table<Account>,
    /// Classic and L4S, or empty. They count only what has left.
    sides: P::Table<Account>,
}

impl<P: Platform> Accounts<P> {
    pub(crate) fn new(settings: &Settings) -> Result<Self, NoMemory> {
        let diffserv = settings.value(&DIFFSERV);
        let has_tiers = diffserv != DiffServ::BestEffort || FlowMode::of(settings).has_hosts();
        let tiers = if has_tiers { diffserv.tiers() } else { 0 };
        Ok(Self {
            tiers: P::table(tiers.into(), Account::default)?,
            sides: P::table(if settings.value(&L4S) { 2 } else { 0 }, Account::default)?,
        })
    }

    #[inline]
    fn each(&mut self, cb: &Cb, mut update: impl FnMut(&mut Account)) {
        if let Some(tier) = self.tiers.get_mut(usize::from(cb.account)) {
            update(tier);
        }
        if let Some(side) = self.sides.get_mut(usize::from(cb.has(Cb::L4S))) {
            update(side);
        }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    queued: u64,
    dropped: u64,
    overlimit: u64,
    over_ceiling: u64,
    redundant_acks: u64,
    marked: u64,
    max_packets: u32,
}

impl Counters {
    /// An arrival has been queued, which makes so many `packets`.
    #[inline]
    pub(crate) fn queued(&mut self, packets: u32) {
        self.queued = self.queued.wrapping_add(1);
        self.max_packets = self.max_packets.max(packets);
    }

    pub(crate) fn dropped(&mut self, reason: DropReason) {
        self.dropped = self.dropped.wrapping_add(1);
        let counter = match reason {
            DropReason::Overlimit => &mut self.overlimit,
            DropReason::Ceiling => &mut self.over_ceiling,
            DropReason::RedundantAck => &mut self.redundant_acks,
            DropReason::Congested | DropReason::Unsplittable => return,
        };
        *counter = counter.wrapping_add(1);
    }
}

/// All but the hosts' accounts, which are in their own entries.
pub(crate) struct Stats<P: Platform> {
    pub(crate) counters: Counters,
    pub(crate) accounts: Accounts<P>,
    /// The kind's own classes: `redtail`'s two, or none.
    pub(crate) classes: P::Table<ClassStats>,
}

impl<P: Platform> Stats<P> {
    pub(crate) fn new(settings: &Settings) -> Result<Self, NoMemory> {
        Ok(Self {
            counters: Counters::default(),
            accounts: Accounts::new(settings)?,
            classes: P::table(settings.kind().classes.len(), ClassStats::default)?,
        })
    }

    #[inline]
    fn class(&mut self, cb: &Cb) -> Option<&mut ClassStats> {
        self.classes.get_mut(usize::from(!cb.has(Cb::TAIL)))
    }

    /// Updates the counters of a packet's tier and class.
    #[inline]
    pub(crate) fn count(&mut self, cb: &Cb, mut update: impl FnMut(&mut ClassStats)) {
        if let Some(tier) = self.accounts.tiers.get_mut(usize::from(cb.account)) {
            update(&mut tier.stats);
        }
        self.class(cb).map(update);
    }

    /// Whether it has nothing but the counters.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.accounts.tiers.len() | self.accounts.sides.len() | self.classes.len() == 0
    }

    #[inline]
    pub(crate) fn sent(&mut self, packet: &P::Packet, now: Nanos) {
        let cb = packet.cb();
        self.accounts.each(&cb, |account| account.sent(packet, now));
        if let Some(class) = self.class(&cb) {
            class.sent(packet.length(), packet.segments());
        }
    }

    pub(crate) fn dropped(&mut self, packet: &P::Packet, reason: DropReason) {
        let cb = packet.cb();
        self.counters.dropped(reason);
        self.accounts
            .each(&cb, |account| account.stats.dropped(packet.length()));
        if let Some(class) = self.class(&cb) {
            class.dropped(packet.length());
        }
    }

    pub(crate) fn marked(&mut self, cb: &Cb) {
        self.counters.marked = self.counters.marked.wrapping_add(1);
        self.accounts.each(cb, Account::marked);
    }

    pub(crate) fn report(&self, now: Nanos, out: Sink<'_>) {
        use shared::*;
        const SIDES: &[[Stat; 5]; 2] = &[
            [
                CLASSIC_PKTS,
                CLASSIC_MARKS,
                CLASSIC_DROPS,
                CLASSIC_DELAY,
                CLASSIC_PEAK,
            ],
            [L4S_PKTS, L4S_MARKS, L4S_DROPS, L4S_DELAY, L4S_PEAK],
        ];
        let counters = &self.counters;
        out(&PKTS_IN, counters.queued);
        out(&OVERLIMIT, counters.overlimit);
        out(&DROPPED, counters.dropped);
        out(&MAXQ, counters.max_packets.into());
        out(&ECN_MARK, counters.marked);
        out(&OVER_CEILING, counters.over_ceiling);
        out(&ACK_DROPS, counters.redundant_acks);
        for (index, stats) in (0..2).zip(SIDES) {
            let mut side = Summary::default();
            if let Some(account) = self.accounts.sides.get(index) {
                side.add(account, now);
            }
            let [mean, peak] = side.sojourns();
            let values = [
                side.stats.sent_packets,
                side.marks,
                side.stats.drops,
                mean,
                peak,
            ];
            stats
                .iter()
                .zip(values)
                .for_each(|(stat, value)| out(stat, value));
        }
        for (class, stats) in self.classes.iter().zip(&CLASS_STATS) {
            let values = [
                class.qlen.into(),
                class.backlog.into(),
                class.sent_packets,
                class.drops,
            ];
            stats
                .iter()
                .zip(values)
                .for_each(|(stat, value)| out(stat, value));
        }
    }
}
