// SPDX-License-Identifier: GPL-2.0

//! What was seen of a link, and the figures of any part of that. Times are in seconds.

use crate::probe::Reply;
use crate::shaping::Way;
use std::ops::Range;

/// The time over which a link's variation is judged. TCP's own is faster.
const WINDOW: f64 = 2.0;

/// A speed test is looked for in slots of this length.
const SLOT: f64 = 0.5;
/// It carries at least this many bytes a second, and this share of its peak, for this long.
const MIN_LOAD: f64 = 40_000.0;
const MIN_SHARE: f64 = 0.1;
const MIN_TEST: f64 = 4.0;

pub struct Sample {
    pub time: f64,
    /// TCP's payload that has been delivered so far, up and down.
    pub payload: [f64; 2],
}

#[derive(Default)]
pub struct Timeline {
    pub samples: Vec<Sample>,
    pub replies: Vec<Reply>,
}

/// Round trips.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub median: f64,
    pub p95: f64,
}

/// The value below which that share lies. Of two in the middle, it is the lower.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let last = values.len().checked_sub(1)?;
    Some(values[(last as f64 * share) as usize])
}

impl Timeline {
    /// The delay of the probes to one reflector that were sent in `span`, if enough were answered.
    pub fn delay(&self, reflector: usize, span: &Range<f64>) -> Option<Delay> {
        let replies =
            (self.replies.iter()).filter(|it| it.reflector == reflector && span.contains(&it.sent));
        let times = Vec::from_iter(replies.map(|it| it.received - it.sent));
        let at = |share| quantile(times.iter().copied(), share).filter(|_| times.len() >= 3);
        Some(Delay {
            median: at(0.5)?,
            p95: at(0.95)?,
        })
    }

    /// The payload's bytes a second in `span`.
    pub fn goodput(&self, way: Way, span: &Range<f64>) -> f64 {
        let [first, last] = [span.start, span.end].map(|time| {
            let index = self.samples.partition_point(|it| it.time < time);
            self.samples.get(index).or(self.samples.last())
        });
        let samples = first
            .zip(last)
            .filter(|(first, last)| last.time > first.time);
        samples.map_or(0.0, |(first, last)| {
            let bytes = last.payload[way as usize] - first.payload[way as usize];
            bytes.max(0.0) / (last.time - first.time)
        })
    }

    /// What crossed the link. Uploads are counted before the modem, whose queue may have grown.
    pub fn carried(&self, way: Way, span: &Range<f64>, reflector: usize) -> f64 {
        let [first, last] = [span.start, span.end].map(|time| {
            let delay = self.delay(reflector, &(time - 0.15..time + 0.15));
            delay.filter(|_| way == Way::Upload)
        });
        let growth = first
            .zip(last)
            .map_or(0.0, |(first, last)| last.median - first.median);
        self.goodput(way, span) / (1.0 + growth / (span.end - span.start)).max(0.5)
    }

    /// The least and the most that it carried in any window of `span`.
    pub fn extremes(&self, way: Way, span: &Range<f64>, reflector: usize) -> [f64; 2] {
        let count = ((span.end - span.start) / WINDOW).floor().max(1.0);
        let length = (span.end - span.start) / count;
        let starts = (0..count as u32).map(|index| span.start + f64::from(index) * length);
        let rates =
            Vec::from_iter(starts.map(|at| self.carried(way, &(at..at + length), reflector)));
        [0.0, 1.0].map(|share| quantile(rates.iter().copied(), share).unwrap_or_default())
    }

    /// The busiest run of traffic in one direction within `span`, if it looks like a speed test's.
    pub fn speed_test(&self, way: Way, span: &Range<f64>) -> Option<Range<f64>> {
        let at = |slot: usize| span.start + slot as f64 * SLOT;
        let slots = 0..((span.end - span.start) / SLOT) as usize;
        let rates =
            Vec::from_iter(slots.map(|slot| (slot, self.goodput(way, &(at(slot)..at(slot + 1))))));
        let least = MIN_LOAD.max(MIN_SHARE * quantile(rates.iter().map(|it| it.1), 1.0)?);
        let runs = rates.split(|it| it.1 < least);
        let runs = runs.filter(|run| run.len() as f64 * SLOT >= MIN_TEST);
        let run = runs.max_by_key(|run| run.iter().map(|it| it.1 as u64).sum::<u64>())?;
        let run = at(run[0].0)..at(run[run.len() - 1].0 + 1);
        // QUIC's acknowledgements of the other direction's test count as payload.
        let other = self.goodput(Way::BOTH[1 - way as usize], &run);
        (self.goodput(way, &run) > MIN_SHARE * other).then_some(run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeline(rates: impl Fn(f64) -> [f64; 2]) -> Timeline {
        let mut payload = [0.0; 2];
        let samples = (0..=320).map(|step| {
            let (time, before) = (f64::from(step) / 8.0, payload);
            payload = [0, 1].map(|way| payload[way] + rates(time)[way] / 8.0);
            Sample {
                time,
                payload: before,
            }
        });
        Timeline {
            samples: samples.collect(),
            replies: Vec::new(),
        }
    }

    #[test]
    fn a_speed_test_is_told_from_pages_and_acknowledgements() {
        let seen = timeline(|time| match time as u32 {
            2..4 => [0.0, 9e6],
            10..20 => [2e5, 1e7],
            22..28 => [1e6, 2e4],
            _ => [1e3, 1e4],
        });
        let found = |end| Way::BOTH.map(|way| seen.speed_test(way, &(0.0..end)));
        assert_eq!(found(9.0), [None, None]);
        assert_eq!(found(21.0), [None, Some(10.0..20.0)]);
        assert_eq!(found(40.0), [Some(22.0..28.0), Some(10.0..20.0)]);
    }

    #[test]
    fn what_the_modem_s_queue_took_has_not_been_carried() {
        let mut seen = timeline(|_| [1.1e6; 2]);
        seen.replies.extend((0..500).map(|index| {
            let sent = f64::from(index) / 50.0;
            Reply {
                reflector: 0,
                sent,
                received: sent * 1.1 + 0.02,
                timestamp: None,
            }
        }));
        let [up, down] = Way::BOTH.map(|way| seen.carried(way, &(2.0..8.0), 0));
        assert!(
            (up - 1e6).abs() < 5e3 && (down - 1.1e6).abs() < 1.0,
            "{up} {down}"
        );
    }
}
