// SPDX-License-Identifier: GPL-2.0

//! Traffic that filled the shaper, and then stays level below its rate: something else holds it.
//!
//! The counters cannot tell a full link from a sender with a steady rate of its own, which a cut
//! would harm. So a plateau is only reported.

use super::controller::Reading;

/// The seconds over which each throughput is measured, and for which a plateau must last.
const SAMPLE: f64 = 1.0;
const DURATION: f64 = 4.0;

/// The share by which a level throughput may vary, and the most of the rate that it may use.
const TOLERANCE: f64 = 0.05;
const MAX_LOAD: f64 = 0.9;

#[derive(Default)]
pub struct Plateau {
    /// The time and the count of bytes at the start of this sample.
    sample: (f64, u64),
    /// The throughput, and since when it has held.
    level: Option<(f64, f64)>,
}

impl Plateau {
    pub fn measure(&mut self, now: f64, reading: Reading, was_saturated: bool) {
        let (start, bytes) = self.sample;
        if now - start < SAMPLE {
            return;
        }
        self.sample = (now, reading.bytes);
        let throughput = reading.bytes.saturating_sub(bytes) as f64 / (now - start);
        let holds = |&(level, _): &(f64, f64)| (throughput - level).abs() < TOLERANCE * level;
        self.level = (self.level.filter(holds))
            .or(was_saturated.then_some((throughput, now)))
            .filter(|_| throughput < MAX_LOAD * reading.rate);
    }

    pub fn is_reached(&self, now: f64) -> bool {
        self.level.is_some_and(|(_, since)| now - since > DURATION)
    }
}
