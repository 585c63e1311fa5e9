// SPDX-License-Identifier: GPL-2.0

//! Measures the rate at which a backlog drains, and the traffic.

use crate::math::fixed::Ratio;
use crate::math::units::{ewma, Nanos, Rate};

/// The busy time behind one sample of the drain rate: one default target, so that a queue that
/// matters has been measured.
const DRAIN_SAMPLE: Nanos = Nanos::millis(5);

/// The EWMA's weight for each sample: it follows a link within 40 ms of busy time.
const DRAIN_WEIGHT: Ratio = Ratio::of(1, 8);

/// A drain rate is out of date after this long without a sample. A radio link can be at any rate
/// by then.
const DRAIN_LIFETIME: Nanos = Nanos::millis(500);

/// The time behind one sample of the arrivals: a usual round trip, which evens out TCP's bursts.
const TRAFFIC_SAMPLE: Nanos = Nanos::millis(100);

/// The rate at which the link takes packets while more are waiting.
///
/// The time from one departure to the next belongs to the first of the two packets. The clock is
/// read only where a busy period or a sample ends, so most packets cost an addition.
#[derive(Default)]
pub(super) struct DrainMeter {
    /// 0 until measured.
    rate: Rate,
    /// When `rate` last took in a sample, or 0 if it is out of date.
    sampled: Nanos,
    /// A sample far from `rate`, which the next one must confirm; else 0.
    outlier: Rate,
    /// When the open stretch of busy time began, or 0 if none is open.
    since: Nanos,
    /// The sample's busy time before `since`.
    busy: Nanos,
    bytes: u64,
}

impl DrainMeter {
    pub(super) fn rate(&self) -> Option<Rate> {
        (self.rate.0 != 0).then_some(self.rate)
    }

    /// Whether the rate has lately been measured.
    pub(super) fn is_current(&self) -> bool {
        self.sampled != Nanos::ZERO
    }

    /// Lets the rate go out of date, unless the link is busy and so being measured.
    pub(super) fn age(&mut self, now: Nanos) {
        if self.is_current() && self.since == Nanos::ZERO && now - self.sampled > DRAIN_LIFETIME {
            *self = Self {
                rate: self.rate,
                ..Self::default()
            };
        }
    }

    /// Counts a departure, unless it must be timed. `recently` is any time not after the present.
    #[inline]
    pub(super) fn count(&mut self, bytes: u32, is_backlogged: bool, recently: Nanos) -> bool {
        let since = self.since;
        if since == Nanos::ZERO {
            return !is_backlogged;
        }
        let due = since
            .0
            .wrapping_add(DRAIN_SAMPLE.0)
            .wrapping_sub(self.busy.0);
        if !is_backlogged || recently.0 >= due || !self.is_current() {
            return false;
        }
        self.bytes = self.bytes.wrapping_add(bytes.into());
        true
    }

    /// Times a departure. Returns whether the estimate has jumped, or is current again.
    pub(super) fn time(&mut self, bytes: u32, is_backlogged: bool, now: Nanos) -> bool {
        let (since, before, was_current) = (
            core::mem::take(&mut self.since),
            self.rate.0,
            self.is_current(),
        );
        if since != Nanos::ZERO {
            self.busy = self.busy + (now - since);
        }
        if self.busy >= DRAIN_SAMPLE {
            self.sample(Rate::of(self.bytes, self.busy).max(Rate(1)));
            (self.bytes, self.busy, self.sampled) = (0, Nanos::ZERO, now);
        }
        if is_backlogged {
            self.since = now;
            self.bytes = self.bytes.wrapping_add(bytes.into());
        }
        self.rate.0.abs_diff(before) > before >> 3 || self.is_current() != was_current
    }

    fn sample(&mut self, sample: Rate) {
        let outlier = core::mem::take(&mut self.outlier);
        let is_slow = |rate: Rate| rate.0 < self.rate.0 >> 1;
        let is_fast = |rate: Rate| rate.0 >> 1 > self.rate.0;
        if !self.is_current() {
            self.rate = sample;
        } else if is_slow(sample) && outlier.0 != 0 && is_slow(outlier) {
            // One slow sample is a pause. Two are a slower link.
            self.rate = sample.max(outlier);
        } else if is_fast(sample) && is_fast(outlier) {
            // One fast sample is a token bucket's burst. Two are a faster link.
            self.rate = sample.min(outlier);
        } else if is_slow(sample) {
            self.outlier = sample;
        } else {
            self.outlier = if is_fast(sample) { sample } else { Rate(0) };
            // Averaging the time for a byte, not the rate, keeps a token bucket's burst harmless.
            let slowness = Ratio::ONE.ewma(self.rate.over(sample), DRAIN_WEIGHT);
            self.rate = Rate((Ratio::ONE / slowness).times(self.rate.0).saturating_add(1));
        }
    }

    /// The link has carried `throughput`, so it is no slower, backlog or not. An eighth is noise.
    pub(super) fn at_least(&mut self, throughput: Rate) {
        if throughput.0.wrapping_sub(throughput.0 >> 3) > self.rate.0 {
            self.rate = throughput;
        }
    }

    /// The backlog is gone without having departed.
    pub(super) fn interrupt(&mut self) {
        *self = Self {
            rate: self.rate,
            sampled: self.sampled,
            ..Self::default()
        };
    }
}

/// What came and went.
#[derive(Default)]
pub(crate) struct TrafficMeter {
    since: Nanos,
    arrived_bytes: u64,
    arrived_segments: u64,
    /// The bytes that arrived before this sample.
    arrived_before: u64,
    /// All that has ever departed, and its value when the sample began.
    pub(super) departed: u64,
    departed_before: u64,
    input_rate: Rate,
    /// 0 until measured.
    mean_size: u32,
}

impl TrafficMeter {
    #[inline]
    pub(crate) fn arrived(&mut self, bytes: u32, segments: u32) {
        self.arrived_bytes = self.arrived_bytes.wrapping_add(bytes.into());
        self.arrived_segments = self.arrived_segments.wrapping_add(segments.into());
    }

    /// The bytes that have ever arrived.
    pub(super) fn all_arrived(&self) -> u64 {
        self.arrived_before.wrapping_add(self.arrived_bytes)
    }

    /// Ends the sample if it is time, and gives the bytes that left in it and its length.
    pub(super) fn sample(&mut self, now: Nanos) -> Option<(u64, Nanos)> {
        let elapsed = Some(now - self.since).filter(|&elapsed| elapsed >= TRAFFIC_SAMPLE)?;
        let mean_size = match self.arrived_bytes.checked_div(self.arrived_segments) {
            Some(size) if self.mean_size == 0 => size,
            // The few packets of a quiet sample say little. A busy one weighs a quarter.
            Some(size) => ewma(
                self.mean_size.into(),
                size,
                Ratio::of(self.arrived_segments.min(32), 128),
            ),
            None => self.mean_size.into(),
        };
        let departed = self.departed.wrapping_sub(self.departed_before);
        *self = Self {
            since: now,
            departed: self.departed,
            departed_before: self.departed,
            arrived_before: self.all_arrived(),
            input_rate: self.input_rate(now),
            mean_size: mean_size as u32,
            ..Self::default()
        };
        Some((departed, elapsed))
    }

    /// The mean rate of arrivals. Only an arrival ends a sample, so this allows for silence.
    pub(crate) fn input_rate(&self, now: Nanos) -> Rate {
        let elapsed = now - self.since;
        if elapsed < TRAFFIC_SAMPLE {
            return self.input_rate;
        }
        let weight = Ratio::of(elapsed.0, TRAFFIC_SAMPLE.repeated(4).0);
        Rate(ewma(
            self.input_rate.0,
            Rate::of(self.arrived_bytes, elapsed).0,
            weight,
        ))
    }

    pub(super) fn mean_size(&self) -> Option<u32> {
        (self.mean_size != 0).then_some(self.mean_size)
    }
}
