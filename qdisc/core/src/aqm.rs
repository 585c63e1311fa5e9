// SPDX-License-Identifier: GPL-2.0

//! One qdisc: the limits, ECN, GSO splitting, the shaper and the statistics around its queues.

mod admission;
mod survey;

use crate::framing::Framing;
use crate::link::{Link, LinkOptions};
use crate::meter::{DrainMeter, TrafficMeter};
use crate::platform::{DropReason, Host, NoMemory, Packet, Platform};
use crate::queue::{Discipline, Storage};
use crate::settings::Settings;
use crate::shaper::Shaper;
use crate::shared::{BANDWIDTH, INGRESS, LIMIT, MEMLIMIT, SPLIT_GSO};
use crate::stat::ClassStats;
use crate::units::{Nanos, Rate};

/// The capacity assumed until there is a measurement: 100 Mbit/s.
const FIRST_GUESS: Rate = Rate(12_500_000);

/// What is queued, as the kernel counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    /// Packets; a GSO train is one.
    pub packets: u32,
    /// The sum of their [`Packet::length`].
    pub bytes: u32,
}

/// New settings, with all that they need allocated, so that applying them cannot fail.
pub struct Change<P: Platform, D: Discipline> {
    settings: Settings,
    spare: <D::Queue<P> as Storage<P>>::Spare,
}

impl<P: Platform, D: Discipline> Change<P, D> {
    /// Prepares to go from a qdisc's `old` settings to `settings`.
    pub fn new(old: &Settings, settings: Settings) -> Result<Self, NoMemory> {
        let spare = <D::Queue<P>>::prepare(old, &settings)?;
        Ok(Self { settings, spare })
    }
}

/// The options of the packet path.
struct Config {
    limit: u32,
    memlimit: u32,
    ingress: bool,
    split: Option<bool>,
    framing: Framing,
    link: LinkOptions,
}

impl Config {
    fn new(settings: &Settings) -> Self {
        Self {
            limit: settings.count(&LIMIT) as u32,
            memlimit: settings.count(&MEMLIMIT) as u32,
            ingress: settings.flag(&INGRESS),
            split: settings.get(&SPLIT_GSO).map(|on| on != 0),
            framing: Framing::new(settings),
            link: LinkOptions::new(settings),
        }
    }
}

#[derive(Default)]
struct Counters {
    queued: u64,
    dropped: u64,
    overlimit: u64,
    over_ceiling: u64,
    marked: u64,
    longest: u32,
}

/// A qdisc of kind `D`.
pub struct Aqm<P: Platform, D: Discipline> {
    config: Config,
    held: Held,
    memory: u32,
    /// A GSO train that takes more bytes on the link is split.
    split_above: u32,
    /// When the clock was last read for an arrival, and the host's tick then.
    recently: Nanos,
    tick: u32,
    link_expires: Nanos,
    stalled: bool,
    queue: D::Queue<P>,
    shaper: Shaper,
    drain: DrainMeter,
    traffic: TrafficMeter,
    counters: Counters,
    settings: Settings,
}

impl<P: Platform, D: Discipline> Aqm<P, D> {
    /// An empty qdisc.
    pub fn new(settings: Settings, host: &mut impl Host<P>) -> Result<Self, NoMemory> {
        let now = host.now();
        let mut shaper = Shaper::default();
        shaper.set_rate(Rate(settings.count(&BANDWIDTH)), now);
        let mut aqm = Self {
            config: Config::new(&settings),
            held: Held::default(),
            memory: 0,
            split_above: 0,
            recently: now,
            tick: host.tick().wrapping_sub(1),
            link_expires: now,
            stalled: false,
            queue: Storage::new(&settings, &Link::new(&settings, FIRST_GUESS, 1, 1), host)?,
            shaper,
            drain: DrainMeter::default(),
            traffic: TrafficMeter::default(),
            counters: Counters::default(),
            settings,
        };
        aqm.survey(now, host);
        Ok(aqm)
    }

    /// The options in force.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What is queued.
    #[inline]
    pub fn held(&self) -> Held {
        self.held
    }

    /// Counts a dropped packet that was never queued here, or had already left: a parked one.
    pub fn count_drop(&mut self, reason: DropReason) {
        let counters = &mut self.counters;
        counters.dropped = counters.dropped.wrapping_add(1);
        match reason {
            DropReason::Overlimit => counters.overlimit = counters.overlimit.wrapping_add(1),
            DropReason::Ceiling => counters.over_ceiling = counters.over_ceiling.wrapping_add(1),
            DropReason::Congested | DropReason::Unsplittable => {}
        }
    }

    #[inline(always)]
    fn release(&mut self, packet: &P::Packet) {
        self.memory = self.memory.wrapping_sub(packet.tag().memory);
        self.held.packets = self.held.packets.wrapping_sub(1);
        self.held.bytes = self.held.bytes.wrapping_sub(packet.length());
    }

    /// The next packet, unless there is none or the shaper holds it. It never drops one.
    #[inline(always)]
    pub fn dequeue(&mut self, host: &mut impl Host<P>) -> Option<P::Packet> {
        if self.held.packets == 0 {
            return None;
        }
        let mut now = None;
        if self.shaper.is_on() {
            if let Some(time) = self.shaper.holds_until(*now.insert(host.now())) {
                host.wake_at(time);
                return None;
            }
        }
        let packet = self.queue.next()?;
        self.release(&packet);
        let (bytes, backlogged) = (packet.tag().wire, self.held.packets != 0);
        if let Some(now) = now {
            self.shaper.sent(bytes, now);
        }
        self.traffic.departed(bytes);
        if !self.drain.just_counts(bytes, backlogged, self.recently) {
            let now = now.unwrap_or_else(|| host.now());
            if self.drain.time(bytes, backlogged, now) {
                self.link_expires = now;
            }
        }
        Some(packet)
    }

    /// Takes new settings, and keeps the packets and the law's state. The caller then applies the
    /// new limits with [`Self::shrink`], and drops `change`, which holds the old tables, outside
    /// its lock.
    pub fn change(&mut self, change: &mut Change<P, D>, host: &mut impl Host<P>) {
        let now = host.now();
        self.queue
            .change(&self.settings, &change.settings, &mut change.spare, now);
        self.config = Config::new(&change.settings);
        let bandwidth = Rate(change.settings.count(&BANDWIDTH));
        if bandwidth != self.shaper.rate().unwrap_or_default() {
            // What was measured under the old rate says nothing of the new.
            self.drain = DrainMeter::default();
            self.shaper.set_rate(bandwidth, now);
        }
        core::mem::swap(&mut self.settings, &mut change.settings);
        self.survey(now, host);
        if self.held.packets != 0 {
            host.wake_at(self.shaper.holds_until(now).unwrap_or(now));
        }
    }

    /// Whether more is queued than the limits allow.
    pub fn is_over_limit(&self, host: &impl Host<P>) -> bool {
        self.held.packets.saturating_add(host.parked()) > self.config.limit
            || (self.memory > self.config.memlimit && self.held.packets > 1)
    }

    /// Drops packets until the limits hold.
    pub fn shrink(&mut self, host: &mut impl Host<P>) {
        while self.is_over_limit(host) {
            let Some(packet) = self.queue.shed() else {
                break;
            };
            self.release(&packet);
            self.count_drop(DropReason::Overlimit);
            host.discard(packet, DropReason::Overlimit);
            self.drain.interrupt();
        }
    }

    /// Hands every packet to `free`, and returns the laws to their first state.
    pub fn reset(&mut self, mut free: impl FnMut(P::Packet)) {
        while let Some(packet) = self.queue.shed() {
            self.release(&packet);
            free(packet);
        }
        self.queue.restart();
        self.shaper.reset();
        self.drain.interrupt();
    }

    /// The state of class `:minor`, if the kind has it.
    pub fn class(&self, minor: u16) -> Option<ClassStats> {
        self.queue.class(minor)
    }
}
