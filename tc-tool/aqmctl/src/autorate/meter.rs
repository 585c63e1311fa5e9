// SPDX-License-Identifier: GPL-2.0

//! What the link has lately carried, less its pauses. Times are in seconds, and rates in bytes a second.
//!
//! A download has crossed the link when it is counted. An upload is counted before the modem, and
//! has crossed when the probe behind it has.

use std::collections::VecDeque;

/// The time over which a throughput is measured: 60 packets at 4 Mbit/s.
pub const WINDOW: f64 = 0.19;

/// A fall of the throughput to this share may be a pause, which says nothing of the capacity. So the
/// next so many seconds are left out, but only once in so many: after that, the link is that slow.
const PAUSE_SHARE: f64 = 0.5;
const PAUSE: f64 = 0.13;
const PAUSE_GAP: f64 = 0.3;

/// A link keeps pausing if it has done so this many times in this long.
const PAUSES: (usize, f64) = (3, 8.0);
/// Falls this close count once: a step down, our cut and the senders' answer make three.
const SAME_EVENT: f64 = 0.8;

/// Counts are kept for as long as a probe can wait in a modem.
const MAX_WAIT: f64 = 5.0;

#[derive(Clone, Copy)]
struct Point {
    time: f64,
    bytes: u64,
    /// The rate of the window that ends here.
    rate: f64,
}

#[derive(Default)]
pub struct Meter {
    counts: VecDeque<(f64, u64)>,
    window: VecDeque<Point>,
    /// When the last count that has crossed was taken.
    counted: f64,
    /// When the last pauses began, the newest first.
    pauses: VecDeque<f64>,
}

impl Meter {
    pub fn count(&mut self, now: f64, bytes: u64) {
        while self.counts.front().is_some_and(|it| now - it.0 > MAX_WAIT) {
            self.counts.pop_front();
        }
        self.counts.push_back((now, bytes));
    }

    /// What had been counted at the time `counted` had crossed the link at `time`.
    pub fn cross(&mut self, counted: f64, time: f64, skips_pauses: bool) {
        let after = self.counts.partition_point(|it| it.0 <= counted);
        let Some(&(_, bytes)) = self.counts.get(after.wrapping_sub(1)) else {
            return;
        };
        let since = |first: &Point| bytes.saturating_sub(first.bytes) as f64 / (time - first.time);
        if let Some(&last) = self.window.back() {
            if time <= last.time || counted <= self.counted {
                return;
            }
            self.counted = counted;
            let may_pause = self.pauses.front().is_none_or(|at| time - at > PAUSE_GAP);
            if skips_pauses && may_pause && since(&last) < PAUSE_SHARE * last.rate {
                self.pauses.retain(|at| time - at > SAME_EVENT);
                self.pauses.push_front(time);
                self.pauses.truncate(PAUSES.0);
            }
            if self.pauses.front().is_some_and(|at| time - at < PAUSE) {
                self.window = [Point {
                    time,
                    bytes,
                    ..last
                }]
                .into();
                return;
            }
        }
        while self
            .window
            .get(1)
            .is_some_and(|it| time - it.time >= WINDOW)
        {
            self.window.pop_front();
        }
        let first = self
            .window
            .front()
            .filter(|first| time - first.time > WINDOW / 3.0);
        let rate = first.map_or(self.rate(), since);
        self.window.push_back(Point { time, bytes, rate });
    }

    pub fn rate(&self) -> f64 {
        self.window.back().map_or(0.0, |last| last.rate)
    }

    pub fn keeps_pausing(&self, now: f64) -> bool {
        (self.pauses.get(PAUSES.0 - 1)).is_some_and(|at| now - at < PAUSES.1)
    }

    /// Forgets the past, and gives the highest rate of the last window.
    pub fn restart(&mut self) -> f64 {
        let highest = self.window.iter().map(|it| it.rate).fold(0.0, f64::max);
        self.window.drain(..self.window.len().saturating_sub(1));
        highest
    }
}
