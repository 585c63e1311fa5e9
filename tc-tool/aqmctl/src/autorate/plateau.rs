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
    /// The most that was carried while the shaper was full. What stays after a fall from that is
    /// only the traffic that was there beside a transfer.
    peak: f64,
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
        self.peak = f64::from(was_saturated) * self.peak.max(throughput);
        let begins = was_saturated && throughput > MAX_LOAD * self.peak;
        self.level = (self.level.filter(holds))
            .or(begins.then_some((throughput, now)))
            .filter(|_| throughput < MAX_LOAD * reading.rate);
    }

    pub fn is_reached(&self, now: f64) -> bool {
        self.level.is_some_and(|(_, since)| now - since > DURATION)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_outlasts_a_download_is_no_plateau() {
        for (later, is_reached) in [(850, true), (300, false)] {
            let (mut plateau, mut bytes) = (Plateau::default(), 0);
            for second in 1..12 {
                bytes += if second < 4 { 900 } else { later };
                plateau.measure(second.into(), Reading { rate: 1e3, bytes }, second < 6);
            }
            assert_eq!(plateau.is_reached(11.0), is_reached, "{later}");
        }
    }
}
