// SPDX-License-Identifier: GPL-2.0

//! One qdisc: the limits, ECN, GSO splitting, the shaper and the statistics around its queues.

use crate::framing::Framing;
use crate::link::{Link, LinkOptions};
use crate::meter::{DrainMeter, TrafficMeter};
use crate::platform::{DropReason, Host, NoMemory, Packet, Platform, Tag};
use crate::queue::{Discipline, Offer, Storage, Verdict};
use crate::settings::Settings;
use crate::shaper::Shaper;
use crate::shared::{self, BANDWIDTH, INGRESS, LIMIT, MEMLIMIT, SPLIT_GSO};
use crate::stat::{ClassStats, Report};
use crate::units::{Nanos, Rate};

/// The capacity assumed until there is a measurement: 100 Mbit/s.
const FIRST_GUESS: Rate = Rate(12_500_000);

/// How long a view of the link serves.
const LINK_LIFETIME: Nanos = Nanos::millis(10);

/// The kernel's backlogs are passed around as `int`.
const MOST_BYTES: u32 = i32::MAX as u32;

/// The most packets that make way for one arrival.
const MOST_EVICTIONS: usize = 4;

type Place<P, D> = <<D as Discipline>::Queue<P> as Storage<P>>::Place;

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

    /// Queues a packet, or hands it to [`Host::discard`] and says why. A split packet counts as
    /// queued if any of its segments is. Other packets may be discarded to make room, but never
    /// all of them.
    ///
    /// `class` is the minor number that a filter or `skb->priority` asked for.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        packet: P::Packet,
        class: Option<u16>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        // Most packets of most links find the queue empty, and need neither the law nor the clock:
        // the first of each tick sees to the intervals.
        let idle = self.held.packets == 0 && host.parked() == 0 && !self.shaper.is_on();
        if idle && host.tick() == self.tick && packet.segments() == 1 {
            let bytes = self.config.framing.wire(&packet);
            if let Some(place) = self.queue.wave_through(bytes) {
                self.traffic.arrived(bytes, 1);
                self.store(packet, place, bytes);
                return Ok(());
            }
        }
        self.consider(packet, class, host)
    }

    #[inline(never)]
    fn consider(
        &mut self,
        packet: P::Packet,
        class: Option<u16>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        let now = host.now();
        (self.recently, self.tick) = (now, host.tick());
        if now >= self.link_expires {
            self.survey(now, host);
        }
        if self.shaper.is_on() && self.held.packets == 0 {
            self.shaper.resume(now);
        }
        let offer = self.offer(&packet);
        let place = self.queue.route(&packet, class, &offer);
        if offer.segments > 1 && offer.bytes > self.split_above {
            return self.admit_segments(packet, place, host);
        }
        self.admit(packet, place, &offer, host)
    }

    #[inline(always)]
    fn offer(&self, packet: &P::Packet) -> Offer {
        Offer {
            now: self.recently,
            bytes: self.config.framing.wire(packet),
            segments: packet.segments(),
        }
    }

    #[inline(never)]
    fn admit_segments(
        &mut self,
        packet: P::Packet,
        place: Place<P, D>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        let offer = self.offer(&packet);
        let mut outcome = Err(DropReason::Unsplittable);
        match packet.split() {
            Ok(segments) => {
                for segment in segments {
                    let offer = self.offer(&segment);
                    outcome = outcome.or(self.admit(segment, place, &offer, host));
                }
                outcome
            }
            Err(packet) => self.refuse(packet, place, offer, DropReason::Unsplittable, host),
        }
    }

    #[inline(always)]
    fn admit(
        &mut self,
        mut packet: P::Packet,
        place: Place<P, D>,
        offer: &Offer,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        self.traffic.arrived(offer.bytes, offer.segments);
        let verdict = self.queue.judge(place, offer, host);
        if verdict != Verdict::Pass || !self.has_room(&packet, host) {
            if let Err(reason) = self.contest(&mut packet, place, *offer, verdict, host) {
                return self.refuse(packet, place, *offer, reason, host);
            }
        }
        self.store(packet, place, offer.bytes);
        Ok(())
    }

    #[inline(always)]
    fn store(&mut self, mut packet: P::Packet, place: Place<P, D>, wire: u32) {
        let memory = packet.memory();
        packet.set_tag(Tag {
            wire,
            memory,
            note: 0,
        });
        self.memory = self.memory.wrapping_add(memory);
        self.held.packets = self.held.packets.wrapping_add(1);
        self.held.bytes = self.held.bytes.wrapping_add(packet.length());
        self.counters.queued = self.counters.queued.wrapping_add(1);
        self.counters.longest = self.counters.longest.max(self.held.packets);
        self.queue.store(place, packet);
    }

    #[inline(always)]
    fn has_room(&self, packet: &P::Packet, host: &impl Host<P>) -> bool {
        let sum = |a: u32, b: u32| u64::from(a).wrapping_add(b.into());
        // A packet larger than `memlimit` passes alone: otherwise nothing ever would.
        sum(self.held.packets, host.parked()) < self.config.limit.into()
            && (sum(self.memory, packet.memory()) <= self.config.memlimit.into()
                || self.held.packets == 0)
            && sum(self.held.bytes, packet.length()) <= MOST_BYTES.into()
    }

    /// Settles a packet that was picked or found no room: it may yet be queued.
    #[inline(never)]
    fn contest(
        &mut self,
        packet: &mut P::Packet,
        place: Place<P, D>,
        offer: Offer,
        verdict: Verdict,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        match verdict {
            Verdict::Ceiling => return Err(DropReason::Ceiling),
            Verdict::Drop => return Err(DropReason::Congested),
            Verdict::Mark if !packet.mark() => return Err(DropReason::Congested),
            Verdict::Mark | Verdict::Pass => {}
        }
        for _ in 0..MOST_EVICTIONS {
            if self.has_room(packet, host) {
                break;
            }
            let victim = self.queue.evict(place).ok_or(DropReason::Overlimit)?;
            self.release(&victim);
            self.discard(victim, DropReason::Overlimit, host);
        }
        if !self.has_room(packet, host) {
            return Err(DropReason::Overlimit);
        }
        if verdict == Verdict::Mark {
            self.counters.marked = self.counters.marked.wrapping_add(1);
            self.queue.signalled(place, &offer, false);
        }
        Ok(())
    }

    #[inline(never)]
    fn refuse(
        &mut self,
        packet: P::Packet,
        place: Place<P, D>,
        offer: Offer,
        reason: DropReason,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        self.queue.signalled(place, &offer, true);
        self.discard(packet, reason, host);
        Err(reason)
    }

    fn discard(&mut self, packet: P::Packet, reason: DropReason, host: &mut impl Host<P>) {
        if self.config.ingress && self.shaper.is_on() {
            self.shaper.owe(self.config.framing.wire(&packet));
        }
        self.count_drop(reason);
        host.discard(packet, reason);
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

    fn link(&self, host: &impl Host<P>) -> Link {
        let capacity = match (self.shaper.rate(), self.drain.rate()) {
            // A measurement close to the shaper's rate is that rate and some noise.
            (Some(shaped), Some(measured)) if measured.0 < shaped.0.wrapping_sub(shaped.0 >> 3) => {
                measured
            }
            (Some(shaped), _) => shaped,
            (None, measured) => measured.unwrap_or(FIRST_GUESS),
        };
        let (mtu, header) = host.mtu();
        let mtu = self
            .config
            .framing
            .frame(mtu.saturating_add(header), header)
            .max(64);
        let mut link =
            self.config
                .link
                .link(capacity, self.traffic.mean_size().unwrap_or(mtu), mtu);
        link.stalled = self.stalled;
        link
    }

    /// Renews the view of the link.
    #[inline(never)]
    fn survey(&mut self, now: Nanos, host: &impl Host<P>) {
        if now >= self.traffic.due() {
            let (departed, elapsed) = self.traffic.sample(now);
            let throughput = Rate::of(departed, elapsed);
            if self.drain.rate().is_some() || throughput > FIRST_GUESS {
                self.drain.at_least(throughput);
            }
            let link = self.link(host);
            let overdue = link.capacity.bytes_in(elapsed) > u64::from(link.mtu).saturating_mul(4);
            self.stalled = departed == 0 && overdue && self.held.packets != 0;
        }
        let link = self.link(host);
        self.queue.follow(&link, now);
        self.link_expires = now + LINK_LIFETIME;
        self.split_above = match self.config.split {
            Some(true) => 0,
            Some(false) => u32::MAX,
            None => u32::try_from(link.target.times(link.avpkt.into()) / 5).unwrap_or(u32::MAX),
        };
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

    /// Reports every statistic of the kind.
    pub fn report(&self, host: &mut impl Host<P>, out: &mut impl Report) {
        let (now, link, counters) = (host.now(), self.link(host), &self.counters);
        for (stat, value) in [
            (
                &shared::DELAY,
                link.capacity.time_for(self.queue.bytes()).as_micros(),
            ),
            (
                &shared::AVG_DQ_RATE,
                self.drain.rate().unwrap_or_default().0,
            ),
            (&shared::PKTS_IN, counters.queued),
            (&shared::OVERLIMIT, counters.overlimit),
            (&shared::DROPPED, counters.dropped),
            (&shared::MAXQ, counters.longest.into()),
            (&shared::ECN_MARK, counters.marked),
            (&shared::INPUT_RATE, self.traffic.input_rate(now).0),
            (&shared::LINK_RATE, link.capacity.0),
            (
                &shared::TARGET_DELAY,
                link.time_for(link.target).as_micros(),
            ),
            (&shared::OVER_CEILING, counters.over_ceiling),
            (&shared::MEMORY_USED, self.memory.into()),
        ] {
            out.put(stat, value);
        }
        self.queue.report(now, out);
    }

    /// The state of class `:minor`, if the kind has it.
    pub fn class(&self, minor: u16) -> Option<ClassStats> {
        self.queue.class(minor)
    }
}
