// SPDX-License-Identifier: GPL-2.0

//! What is counted for each class.

use crate::math::units::{Nanos, Rate};
use crate::stats::account::{span_of_windows, window_of};
use crate::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use crate::uapi::stat::{ClassStats, Sink};
use crate::uapi::tree::{State, STATE};

/// A class counts as limited for this long after its maximum has held a packet: through the pause
/// that a TCP sender makes after a loss.
const LIMITED_FOR: Nanos = Nanos::millis(500);

/// The credit for so many bytes in the last one to two windows.
#[inline(always)]
fn credit(recent: u64) -> u32 {
    (recent >> 5).min(u32::MAX.into()) as u32
}

#[derive(Clone, Copy, Default)]
struct Window {
    /// The count of bytes when it began.
    bytes_before: u64,
    /// The number of the class's own packets, the sum of their sojourn times, and the longest.
    packets: u32,
    peak_micros: u32,
    sojourns: Nanos,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Meter {
    pub(super) stats: ClassStats,
    pub(super) marks: u64,
    limited_until: Nanos,
    /// The number of `current`.
    window: u32,
    current: Window,
    previous: Window,
}

impl Meter {
    #[inline(never)]
    fn begin(&mut self, window: u32) {
        let empty = Window {
            bytes_before: self.stats.sent_bytes,
            ..Window::default()
        };
        let is_next = window == self.window.wrapping_add(1);
        self.previous = if is_next { self.current } else { empty };
        (self.window, self.current) = (window, empty);
    }

    #[inline(always)]
    fn advance(&mut self, now: Nanos) {
        let window = window_of(now);
        if window != self.window {
            self.begin(window);
        }
    }

    /// Counts a packet of this class or of one below it.
    #[inline(always)]
    pub(super) fn sent(&mut self, bytes: u32, segments: u32, now: Nanos) {
        self.advance(now);
        self.stats.sent_bytes = self.stats.sent_bytes.wrapping_add(bytes.into());
        self.stats.sent_packets = self.stats.sent_packets.wrapping_add(segments.into());
    }

    /// Notes how long a packet of this class itself has waited.
    #[inline(always)]
    pub(super) fn waited(&mut self, sojourn: Nanos, now: Nanos) {
        self.advance(now);
        let window = &mut self.current;
        window.packets = window.packets.wrapping_add(1);
        window.sojourns = window.sojourns + sojourn;
        window.peak_micros = window.peak_micros.max(sojourn.as_micros() as u32);
    }

    /// The bytes of its share that a class may leave unused, and have later: what it has lately sent
    /// in about 50 ms. TCP leaves its queue empty for a while after each loss.
    #[inline(always)]
    pub(super) fn credit(&self) -> u32 {
        let recent = self
            .stats
            .sent_bytes
            .wrapping_sub(self.previous.bytes_before);
        credit(recent)
    }

    /// The same for its own hosts, whose packets have about so many `bytes`.
    #[inline(always)]
    pub(super) fn own_credit(&self, bytes: u32) -> u32 {
        let packets = u64::from(self.current.packets).wrapping_add(self.previous.packets.into());
        credit(packets.wrapping_mul(bytes.into())).min(self.credit())
    }

    /// Notes that its maximum holds packets back until `time`.
    #[inline(always)]
    pub(super) fn limited(&mut self, time: Nanos) {
        self.limited_until = time + LIMITED_FOR;
    }

    #[inline(always)]
    pub(super) fn is_limited(&self, now: Nanos) -> bool {
        now < self.limited_until
    }

    #[inline(never)]
    pub(super) fn state(mut self, now: Nanos) -> State {
        self.advance(now);
        if self.is_limited(now) {
            State::Limited
        } else if self.stats.sent_bytes != self.previous.bytes_before {
            State::Sending
        } else {
            State::Idle
        }
    }

    #[inline(never)]
    pub(super) fn report(mut self, now: Nanos, out: Sink<'_>) -> ClassStats {
        self.advance(now);
        let (current, previous) = (self.current, self.previous);
        let span = span_of_windows(now);
        let bytes = self.stats.sent_bytes.wrapping_sub(previous.bytes_before);
        let packets = u64::from(current.packets).wrapping_add(previous.packets.into());
        let sojourns = (current.sojourns + previous.sojourns).as_micros();
        let peak = current.peak_micros.max(previous.peak_micros);
        for (stat, value) in [
            (&STATE, self.state(now) as u64),
            (&RATE, Rate::of(bytes, span).0),
            (&MEAN_SOJOURN, sojourns.checked_div(packets).unwrap_or(0)),
            (&PEAK_SOJOURN, peak.into()),
            (&MARKS, self.marks),
        ] {
            out(stat, value);
        }
        self.stats
    }
}
