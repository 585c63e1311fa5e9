// SPDX-License-Identifier: GPL-2.0

//! Makes an estimate of the link from the meters and the options.

use super::meters::{DrainMeter, TrafficMeter};
use crate::aqm::link::{Estimate, LinkOptions, WireBacklog};
use crate::math::fixed::Ratio;
use crate::math::units::{ewma, Nanos, Rate};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{self, CAPACITY, INGRESS, L4S, L4S_TARGET, SPLIT_GSO};
use crate::uapi::stat::Sink;

/// The capacity assumed until there is a measurement: 100 Mbit/s. A burst does not depend on it.
const FIRST_GUESS: Rate = Rate(12_500_000);

/// How long an estimate serves: short beside a round trip, and long enough that its divisions
/// cost little for each packet.
const LIFETIME: Nanos = Nanos::millis(10);

/// The time over which the link's use is averaged: a little over the default `max-burst`, so that
/// one burst does not make an idle link look full.
const USE_SPAN: Nanos = Nanos::millis(200);

/// The time over which the fastest throughput and the largest packet are forgotten. It spans
/// several cycles of a link that swings or serves in bursts.
const PEAK_SPAN: Nanos = Nanos::millis(2000);

/// A link counts as swinging for this long after it has leapt to twice its drain rate. Senders cannot
/// follow swings that are as short as their round trips, so the queue must ride them out.
const SWING_SPAN: Nanos = Nanos::millis(300);

/// A full packet is taken to have at least this MTU, even while only small ones are seen.
const ETHERNET_MTU: u32 = 1500;

/// An unsplit GSO packet may hold the link for a fifth of the target.
const SPLIT_DIVISOR: u64 = 5;

pub(crate) struct Estimator {
    /// When the clock was last read for an arrival.
    pub(crate) last_arrival: Nanos,
    pub(crate) traffic: TrafficMeter,
    drain: DrainMeter,
    pub(crate) estimate: Estimate,
    /// When the estimate must be renewed, and when it last was.
    expires: Nanos,
    renewed: Nanos,
    /// `traffic.departed` at that time.
    departed: u64,
    /// All arrivals until then.
    arrived: u64,
    /// Whether a dropped packet has used the link too.
    is_ingress: bool,
    /// The mean throughput, and the fastest that has lately been seen.
    throughput: Rate,
    peak: Rate,
    /// The drain rate at `renewed`, if it was current.
    drained: Option<Rate>,
    swings_until: Nanos,
    /// The largest packet since `sizes_since`, and in the span before.
    largest: [u32; 2],
    sizes_since: Nanos,
    /// Whether the link took nothing in the last sample of the traffic.
    is_stopped: bool,
    capacity: Option<Rate>,
    split_gso: Option<bool>,
    /// With `l4s`, its target.
    l4s_target: Option<Nanos>,
}

impl Estimator {
    pub(crate) fn new(now: Nanos) -> Self {
        Self {
            last_arrival: now,
            traffic: TrafficMeter::default(),
            drain: DrainMeter::default(),
            estimate: Estimate::new(FIRST_GUESS, 1, 1),
            expires: now,
            renewed: now,
            departed: 0,
            arrived: 0,
            is_ingress: false,
            throughput: Rate(0),
            peak: Rate(0),
            drained: None,
            swings_until: Nanos::ZERO,
            largest: [0; 2],
            sizes_since: now,
            is_stopped: false,
            capacity: None,
            split_gso: None,
            l4s_target: None,
        }
    }

    pub(crate) fn configure(&mut self, settings: &Settings) {
        self.is_ingress = settings.value(&INGRESS);
        self.capacity = settings.optional(&CAPACITY);
        self.split_gso = settings.optional(&SPLIT_GSO);
        self.l4s_target = settings.value(&L4S).then(|| settings.value(&L4S_TARGET));
    }

    /// The shaper has another rate. How fast a backlog drained under the old one says nothing of
    /// it, but a leap up is a swing like any other.
    pub(crate) fn reshaped(&mut self, old: Option<Rate>, new: Rate, now: Nanos) {
        (self.drain, self.drained) = (DrainMeter::default(), None);
        match old.filter(|_| new.0 != 0) {
            Some(old) if new.0 >> 1 > old.0 => {
                (self.peak, self.swings_until) = (new, now + SWING_SPAN)
            }
            Some(_) => {}
            None => (self.peak, self.swings_until) = (Rate(0), Nanos::ZERO),
        }
    }

    /// Packets have left without being sent.
    pub(crate) fn interrupt(&mut self) {
        self.drain.interrupt();
    }

    /// Notes the size of an arrival, and says whether the estimate must be renewed for it.
    #[inline]
    pub(crate) fn is_due(&mut self, bytes: u32, segments: u32, now: Nanos) -> bool {
        if u64::from(bytes) > u64::from(self.largest[0]).wrapping_mul(segments.into()) {
            self.largest[0] = bytes
                .checked_div(segments)
                .unwrap_or(0)
                .saturating_add((segments > 1).into());
            return self.largest[0] > self.estimate.mtu || now >= self.expires;
        }
        now >= self.expires
    }

    /// Counts a departure. Returns false if [`Self::time_departure`] must follow.
    #[inline]
    pub(crate) fn departed(&mut self, bytes: u32, is_backlogged: bool) -> bool {
        self.traffic.departed = self.traffic.departed.wrapping_add(bytes.into());
        self.drain.count(bytes, is_backlogged, self.last_arrival)
    }

    /// Returns whether the estimate must be renewed.
    #[inline(never)]
    pub(crate) fn time_departure(&mut self, bytes: u32, is_backlogged: bool, now: Nanos) -> bool {
        self.drain.time(bytes, is_backlogged, now)
    }

    fn is_swinging(&self) -> bool {
        self.renewed < self.swings_until
    }

    /// The capacity, and whether it is current.
    fn capacity(&self, shaped: Option<Rate>) -> (Rate, bool) {
        let measured = self.drain.rate();
        let (rate, is_current) = match (self.capacity, shaped) {
            (Some(given), _) => return (given, true),
            (None, Some(shaped)) => {
                // A measurement within an eighth of the shaper's rate is that rate and some noise.
                let limits = |rate: &Rate| {
                    self.drain.is_current() && rate.0 < shaped.0.wrapping_sub(shaped.0 >> 3)
                };
                (measured.filter(limits).unwrap_or(shaped), true)
            }
            (None, None) => (measured.unwrap_or(FIRST_GUESS), self.drain.is_current()),
        };
        // A backlog, and so a measurement, comes mostly with the slow half of a swing.
        let mean = Rate(rate.0.saturating_add(self.peak.max(rate).0) >> 1);
        (if self.is_swinging() { mean } else { rate }, is_current)
    }

    /// Makes a new estimate. `frame` gives the link's bytes for a packet of some MTU.
    #[inline(never)]
    pub(crate) fn renew(
        &mut self,
        frame: impl Fn(u32) -> u32,
        device_mtu: u32,
        shaped: Option<Rate>,
        is_backlogged: bool,
        now: Nanos,
    ) -> Estimate {
        if now - self.sizes_since > PEAK_SPAN {
            (self.largest, self.sizes_since) = ([0, self.largest[0]], now);
        }
        let largest = self.largest[0].max(self.largest[1]);
        let mtu = largest
            .min(frame(device_mtu))
            .max(frame(device_mtu.min(ETHERNET_MTU)))
            .max(64);

        self.drain.age(now);
        let sample = self.traffic.sample(now);
        if let Some(throughput) = sample.map(|(departed, elapsed)| Rate::of(departed, elapsed)) {
            if self.drain.rate().is_some() || throughput > FIRST_GUESS {
                self.drain.at_least(throughput);
            }
        }
        let (capacity, is_current) = self.capacity(shaped);

        // The link is paused if, with packets waiting, it took far less than it could have: in a
        // whole sample of the traffic, or since the last arrival.
        let falls_short = |departed: u64, time: Nanos| {
            is_backlogged && capacity.bytes_in(time) >> 2 > departed.saturating_add(mtu.into())
        };
        if let Some((departed, elapsed)) = sample {
            self.is_stopped = departed == 0 && falls_short(0, elapsed);
        }
        let departed = self.traffic.departed.wrapping_sub(self.departed);
        let is_paused = self.is_stopped || falls_short(departed, now - self.last_arrival);

        let elapsed = now - self.renewed;
        if elapsed >= LIFETIME {
            let weight = |span: Nanos| Ratio::of(elapsed.0, span.0).min(Ratio::ONE);
            let all = self.traffic.all_arrived();
            let arrived = all.wrapping_sub(core::mem::replace(&mut self.arrived, all));
            let used = if self.is_ingress { arrived } else { departed };
            self.throughput = Rate(ewma(
                self.throughput.0,
                Rate::of(used, elapsed).0,
                weight(USE_SPAN),
            ));
            // The packets at the two ends may have been sent mostly outside this time.
            let proven = Rate::of(departed.saturating_sub(u64::from(mtu) << 1), elapsed);
            self.peak = proven.max(Rate(ewma(self.peak.0, 0, weight(PEAK_SPAN))));
            if self.drained.is_some_and(|slow| proven.0 >> 1 > slow.0) {
                self.swings_until = now + SWING_SPAN;
            }
            self.drained = self.drain.rate().filter(|_| self.drain.is_current());
            (self.renewed, self.departed) = (now, self.traffic.departed);
        }
        // Behind a shaper nothing faster counts, and a late timer would seem so. A link that swings
        // is full at its mean.
        let fastest = if shaped.is_some() || self.is_swinging() {
            capacity
        } else {
            capacity.max(self.peak)
        }
        .0;

        self.expires = now + LIFETIME;
        self.estimate = Estimate {
            is_current,
            is_underused: !is_current || self.throughput.0 < fastest.wrapping_sub(fastest >> 3),
            is_paused,
            ..Estimate::new(capacity, self.traffic.mean_size().unwrap_or(mtu), mtu)
        };
        self.estimate
    }

    /// The bytes on the link above which a GSO packet is split.
    pub(crate) fn split_above(&self, options: &LinkOptions) -> u32 {
        match self.split_gso {
            Some(true) => 0,
            Some(false) => u32::MAX,
            None => {
                let link = options.link(&self.estimate);
                let classic = link.target.times(link.avpkt.into()) / SPLIT_DIVISOR;
                // An L4S packet must not be marked for having waited behind one other.
                let l4s = self
                    .l4s_target
                    .map(|target| link.capacity.bytes_in(target) >> 1);
                u32::try_from(classic.min(l4s.unwrap_or(classic))).unwrap_or(u32::MAX)
            }
        }
    }

    /// The capacity as an arrival would find it now.
    pub(crate) fn current_capacity(&self, shaped: Option<Rate>) -> Rate {
        self.capacity(shaped).0.max(Rate(1))
    }

    pub(crate) fn report(
        &self,
        options: &LinkOptions,
        backlog: WireBacklog,
        shaped: Option<Rate>,
        now: Nanos,
        out: Sink<'_>,
    ) {
        let capacity = self.current_capacity(shaped);
        let link = options.link(&Estimate {
            capacity,
            ..self.estimate
        });
        for (stat, value) in [
            (&shared::DELAY, capacity.time_for(backlog.bytes).as_micros()),
            (
                &shared::AVG_DQ_RATE,
                self.drain.rate().unwrap_or_default().0,
            ),
            (&shared::INPUT_RATE, self.traffic.input_rate(now).0),
            (&shared::ARRIVED_BYTES, self.traffic.all_arrived()),
            (&shared::DRAINED_BYTES, self.traffic.departed),
            (&shared::LINK_RATE, capacity.0),
            (
                &shared::TARGET_DELAY,
                link.time_for(link.target).as_micros(),
            ),
        ] {
            out(stat, value);
        }
    }
}
