// SPDX-License-Identifier: GPL-2.0

//! Who is using the link: an account for each tier, and for each host in a table of fixed size.

use crate::math::units::{proportion, Nanos, Rate, Timestamp};
use crate::packet::classify::HostKey;
use crate::packet::diffserv::WHOLE_LINK;
use crate::platform::{Cb, NoMemory, Packet, Platform};
use crate::uapi::class::{self, FIRST_HOST, MAX_HOSTS};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{DiffServ, FlowMode, DIFFSERV};
use crate::uapi::stat::{ClassStats, Report};

/// A window lasts 2³⁰ ns, about a second: as often as anyone looks.
const WINDOW_SHIFT: u32 = 30;

/// A host is listed for about ten minutes after its last packet, so that a monitoring system
/// sees its last counts.
const LISTED_WINDOWS: u32 = 560;

/// A host may take any of this many neighbouring entries. Where all have packets queued, it
/// shares one.
const WAYS: usize = 8;

fn window_of(now: Nanos) -> u32 {
    (now.0 >> WINDOW_SHIFT) as u32
}

/// What was sent in one window.
#[derive(Clone, Copy, Default)]
struct Window {
    bytes: u64,
    /// The sum of the sojourn times, and the longest.
    sojourns: Nanos,
    peak: Nanos,
    packets: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Account {
    pub(super) stats: ClassStats,
    pub(super) marks: u64,
    /// The number of `current`.
    window: u32,
    current: Window,
    previous: Window,
}

impl Account {
    #[inline(always)]
    fn advance(&mut self, window: u32) {
        if window != self.window {
            let is_next = window == self.window.wrapping_add(1);
            self.previous = if is_next {
                self.current
            } else {
                Window::default()
            };
            (self.window, self.current) = (window, Window::default());
        }
    }

    fn report(mut self, now: Nanos, out: &mut impl Report) -> ClassStats {
        self.advance(window_of(now));
        let (a, b) = (self.previous, self.current);
        let span = Nanos((1 << WINDOW_SHIFT) | (now.0 & ((1 << WINDOW_SHIFT) - 1)));
        let mean = (a.sojourns + b.sojourns)
            .0
            .checked_div(a.packets.wrapping_add(b.packets));
        out.put(
            &class::RATE,
            Rate::of(a.bytes.wrapping_add(b.bytes), span).0,
        );
        out.put(&class::MEAN_SOJOURN, Nanos(mean.unwrap_or(0)).as_micros());
        out.put(&class::PEAK_SOJOURN, a.peak.max(b.peak).as_micros());
        out.put(&class::MARKS, self.marks);
        self.stats
    }
}

#[derive(Clone, Copy, Default)]
struct Host {
    /// `None` while the entry is unused.
    key: Option<HostKey>,
    account: Account,
}

pub(super) struct Usage<P: Platform> {
    tiers: P::Table<Account>,
    /// Empty unless the flow mode isolates hosts.
    hosts: P::Table<Host>,
    diffserv: DiffServ,
}

impl<P: Platform> Usage<P> {
    /// The accounts that the options ask for: none with one tier and no hosts.
    pub(super) fn new(settings: &Settings) -> Result<Option<Self>, NoMemory> {
        let (diffserv, has_hosts) = (
            settings.value(&DIFFSERV),
            FlowMode::of(settings).has_hosts(),
        );
        if diffserv == DiffServ::BestEffort && !has_hosts {
            return Ok(None);
        }
        Ok(Some(Self {
            tiers: P::table(diffserv.tiers().into(), Account::default)?,
            hosts: P::table(if has_hosts { MAX_HOSTS.into() } else { 0 }, Host::default)?,
            diffserv,
        }))
    }

    /// A host's entry, from 1. A new host replaces the one that has been idle longest.
    #[inline(always)]
    pub(super) fn host(&mut self, key: &HostKey, secret: &[u64; 2], now: Nanos) -> u16 {
        let home = key.hash::<P>(secret) as usize & const { MAX_HOSTS as usize - 1 };
        let first = home & !(WAYS - 1);
        let set = self
            .hosts
            .get_mut(first..first.wrapping_add(WAYS))
            .unwrap_or_default();
        let way = set.iter().position(|host| host.key.as_ref() == Some(key));
        let way = way.or_else(|| Self::claim(set, key, now));
        way.map_or(home, |way| first.wrapping_add(way))
            .wrapping_add(1) as u16
    }

    #[inline(never)]
    fn claim(set: &mut [Host], key: &HostKey, now: Nanos) -> Option<usize> {
        let rank = |way: usize| {
            let host = set.get(way).filter(|host| host.account.stats.qlen == 0)?;
            Some((host.key.is_some(), host.account.window, way))
        };
        let (_, _, way) = (0..WAYS).filter_map(rank).min()?;
        *set.get_mut(way)? = Host {
            key: Some(*key),
            account: Account {
                window: window_of(now),
                ..Account::default()
            },
        };
        Some(way)
    }

    /// Updates the accounts of a packet's tier and hosts.
    #[inline(always)]
    pub(super) fn each(&mut self, cb: &Cb, mut update: impl FnMut(&mut Account)) {
        if let Some(tier) = self.tiers.get_mut(usize::from(cb.tier)) {
            update(tier);
        }
        for entry in cb.hosts {
            if let Some(host) = self.hosts.get_mut(usize::from(entry).wrapping_sub(1)) {
                update(&mut host.account);
            }
        }
    }

    #[inline(never)]
    pub(super) fn enqueued(&mut self, cb: &Cb, length: u32) {
        self.each(cb, |account| account.stats.enqueued(length));
    }

    #[inline(never)]
    pub(super) fn sent(&mut self, packet: &P::Packet, now: Nanos) {
        let cb = packet.cb();
        let sojourn = Timestamp::from(now).since(cb.enqueued);
        self.each(&cb, |account| {
            account.stats.sent(packet.length(), packet.segments());
            account.advance(window_of(now));
            let window = &mut account.current;
            window.bytes = window.bytes.wrapping_add(cb.wire.into());
            window.packets = window.packets.wrapping_add(1);
            (window.sojourns, window.peak) = (window.sojourns + sojourn, window.peak.max(sojourn));
        });
    }

    fn listed(&self, minor: u16, now: Nanos) -> Option<(&HostKey, &Account)> {
        let Host { key, account } = self
            .hosts
            .get(usize::from(minor.checked_sub(FIRST_HOST)?))?;
        let is_recent = window_of(now).wrapping_sub(account.window) < LISTED_WINDOWS;
        key.as_ref()
            .filter(|_| is_recent || account.stats.qlen != 0)
            .map(|key| (key, account))
    }

    /// The first class after `minor`. The tiers follow `own_classes` others.
    pub(super) fn class_after(&self, minor: u16, own_classes: u16, now: Nanos) -> Option<u16> {
        let next = minor.max(own_classes).checked_add(1)?;
        if next <= own_classes.saturating_add(self.diffserv.tiers().into()) {
            return Some(next);
        }
        (next.max(FIRST_HOST)..FIRST_HOST + MAX_HOSTS)
            .find(|&minor| self.listed(minor, now).is_some())
    }

    /// Reports a tier or a host.
    pub(super) fn class(
        &self,
        minor: u16,
        own_classes: u16,
        capacity: Rate,
        now: Nanos,
        out: &mut impl Report,
    ) -> Option<ClassStats> {
        if let Some((key, account)) = self.listed(minor, now) {
            out.put(&class::SIDE, key.side.into());
            out.put(&class::ADDRESS_HIGH, key.address[0]);
            out.put(&class::ADDRESS_LOW, key.address[1]);
            return Some(account.report(now, out));
        }
        let tier = u8::try_from(minor.checked_sub(own_classes)?.checked_sub(1)?).ok()?;
        let account = self.tiers.get(usize::from(tier))?;
        out.put(&class::TIER, self.diffserv.name(tier).into());
        out.put(
            &class::THRESHOLD,
            proportion(
                capacity.0,
                self.diffserv.threshold(tier).into(),
                WHOLE_LINK.into(),
            ),
        );
        Some(account.report(now, out))
    }
}
