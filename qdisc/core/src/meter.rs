// SPDX-License-Identifier: GPL-2.0

//! Measures the link: the rate at which a backlog drains, and the arrivals.

use crate::fixed::Ratio;
use crate::units::{Nanos, Rate};

/// The busy time behind one sample of the drain rate.
const DRAIN_SAMPLE: Nanos = Nanos::millis(5);

/// The time behind one sample of the arrivals.
const TRAFFIC_SAMPLE: Nanos = Nanos::millis(100);

/// The rate at which the link takes packets while more are waiting.
///
/// The time from one departure to the next belongs to the first of the two packets. The clock is
/// read only where a busy period or a sample ends, so most packets cost an addition.
#[derive(Default)]
pub(crate) struct DrainMeter {
    /// 0 until measured.
    rate: Rate,
    /// A sample far below `rate`, which the next one must confirm; else 0.
    doubted: Rate,
    /// When the open stretch of busy time began, or 0 if none is open.
    since: Nanos,
    /// The sample's busy time before `since`.
    busy: Nanos,
    bytes: u64,
}

impl DrainMeter {
    pub(crate) fn rate(&self) -> Option<Rate> {
        (self.rate.0 != 0).then_some(self.rate)
    }

    /// Whether a departure is only to be counted. `recently` is any time not after the present.
    #[inline]
    pub(crate) fn just_counts(&mut self, bytes: u32, backlogged: bool, recently: Nanos) -> bool {
        let since = self.since;
        if since == Nanos::ZERO {
            return !backlogged;
        }
        let due = since
            .0
            .wrapping_add(DRAIN_SAMPLE.0)
            .wrapping_sub(self.busy.0);
        if !backlogged || recently.0 >= due {
            return false;
        }
        self.bytes = self.bytes.wrapping_add(bytes.into());
        true
    }

    /// Times a departure. Returns whether the estimate has jumped.
    pub(crate) fn time(&mut self, bytes: u32, backlogged: bool, now: Nanos) -> bool {
        let (since, before) = (core::mem::take(&mut self.since), self.rate.0);
        if since != Nanos::ZERO {
            self.busy = self.busy + (now - since);
        }
        if self.busy >= DRAIN_SAMPLE {
            self.sample(Rate::of(self.bytes, self.busy).max(Rate(1)));
            (self.bytes, self.busy) = (0, Nanos::ZERO);
        }
        if backlogged {
            self.since = now;
            self.bytes = self.bytes.wrapping_add(bytes.into());
        }
        self.rate.0.abs_diff(before) > before >> 3
    }

    fn sample(&mut self, sample: Rate) {
        let doubted = core::mem::take(&mut self.doubted);
        if self.rate.0 == 0 {
            self.rate = sample;
        } else if sample.0 >= self.rate.0 >> 1 {
            // Averaging the time for a byte, not the rate, keeps a token bucket's burst harmless.
            let slowness = Ratio::ONE.toward(self.rate.over(sample), const { Ratio::of(1, 8) });
            self.rate = Rate((Ratio::ONE / slowness).times(self.rate.0).saturating_add(1));
        } else if doubted.0 == 0 {
            // One slow sample is a pause. Two are a slower link.
            self.doubted = sample;
        } else {
            self.rate = sample.max(doubted);
        }
    }

    /// The link has carried `throughput`, so it is no slower, backlog or not.
    pub(crate) fn at_least(&mut self, throughput: Rate) {
        if throughput.0.wrapping_sub(throughput.0 >> 3) > self.rate.0 {
            self.rate = throughput;
        }
    }

    /// The backlog is gone without having departed.
    pub(crate) fn interrupt(&mut self) {
        *self = Self {
            rate: self.rate,
            ..Self::default()
        };
    }
}

/// What came and went in one sample.
#[derive(Default)]
pub(crate) struct TrafficMeter {
    since: Nanos,
    arrived_bytes: u64,
    arrived_segments: u64,
    departed_bytes: u64,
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

    #[inline]
    pub(crate) fn departed(&mut self, bytes: u32) {
        self.departed_bytes = self.departed_bytes.wrapping_add(bytes.into());
    }

    /// When the sample ends.
    pub(crate) fn due(&self) -> Nanos {
        self.since + TRAFFIC_SAMPLE
    }

    /// Ends the sample, and gives the bytes that left in it and its length.
    pub(crate) fn sample(&mut self, now: Nanos) -> (u64, Nanos) {
        let elapsed = now - self.since;
        let mean_size = match self.arrived_bytes.checked_div(self.arrived_segments) {
            Some(size) if self.mean_size == 0 => size,
            // The few packets of a quiet sample say little.
            Some(size) => {
                let weight = Ratio::of(self.arrived_segments.min(32), 128);
                approach(self.mean_size.into(), size, weight)
            }
            None => self.mean_size.into(),
        };
        let departed = self.departed_bytes;
        *self = Self {
            since: now,
            input_rate: self.input_rate(now),
            mean_size: mean_size as u32,
            ..Self::default()
        };
        (departed, elapsed)
    }

    /// The mean rate of arrivals. Only an arrival ends a sample, so this allows for silence.
    pub(crate) fn input_rate(&self, now: Nanos) -> Rate {
        if now < self.due() {
            return self.input_rate;
        }
        let elapsed = now - self.since;
        let weight = Ratio::of(elapsed.0, TRAFFIC_SAMPLE.repeated(4).0);
        Rate(approach(
            self.input_rate.0,
            Rate::of(self.arrived_bytes, elapsed).0,
            weight,
        ))
    }

    pub(crate) fn mean_size(&self) -> Option<u32> {
        (self.mean_size != 0).then_some(self.mean_size)
    }
}

/// One step of an average. It moves by at least 1, so that it reaches a constant sample exactly.
fn approach(mean: u64, sample: u64, weight: Ratio) -> u64 {
    let gap = mean.abs_diff(sample);
    let step = weight.times(gap).max(1).min(gap);
    if sample > mean {
        mean.wrapping_add(step)
    } else {
        mean.wrapping_sub(step)
    }
}
