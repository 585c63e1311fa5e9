// SPDX-License-Identifier: GPL-2.0

//! What one tier, host or side of `l4s` has sent, and how long that waited.

use crate::math::units::{Nanos, Rate, Timestamp};
use crate::platform::Packet;
use crate::uapi::class;
use crate::uapi::stat::{ClassStats, Sink};

/// A window lasts 2³⁰ ns, about a second: as often as anyone looks.
const WINDOW_SHIFT: u32 = 30;

/// A host is listed for about ten minutes after its last packet, so that a monitoring system
/// sees its last counts.
const LISTED_WINDOWS: u32 = 560;

/// A window counts units of 16 bytes, so that 32 bits hold half a terabit a second.
const UNIT_SHIFT: u32 = 4;

#[inline]
pub(crate) fn window_of(now: Nanos) -> u32 {
    (now.0 >> WINDOW_SHIFT) as u32
}

/// The time since the window before that of `now` began.
pub(crate) fn span_of_windows(now: Nanos) -> Nanos {
    Nanos((1 << WINDOW_SHIFT) | (now.0 & ((1 << WINDOW_SHIFT) - 1)))
}

/// What was sent in one window. Times are in the units of a [`Timestamp`].
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
struct Window {
    units: u32,
    peak: u32,
    /// The sum of the sojourn times of as many of its packets as these two can hold.
    sojourns: u32,
    packets: u16,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Account {
    pub(crate) stats: ClassStats,
    marks: u64,
    /// The number of `current`.
    window: u32,
    current: Window,
    previous: Window,
}

impl Account {
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        let window = window_of(now);
        if window != self.window {
            let ended = core::mem::take(&mut self.current);
            let is_next = window == self.window.wrapping_add(1);
            self.previous = if is_next { ended } else { Window::default() };
            self.window = window;
        }
    }

    #[inline]
    pub(crate) fn sent(&mut self, packet: &impl Packet, now: Nanos) {
        let cb = packet.cb();
        let sojourn = Timestamp::from(now).0.wrapping_sub(cb.enqueued.0);
        self.advance(now);
        // Rounding by the packet's number makes the errors cancel.
        let rounding = self.stats.sent_packets as u32 & ((1 << UNIT_SHIFT) - 1);
        self.stats.sent(packet.length(), packet.segments());
        let window = &mut self.current;
        window.units = window
            .units
            .wrapping_add(cb.wire.wrapping_add(rounding) >> UNIT_SHIFT);
        window.peak = sojourn.max(window.peak);
        if let (Some(sum), Some(count)) = (
            window.sojourns.checked_add(sojourn),
            window.packets.checked_add(1),
        ) {
            (window.sojourns, window.packets) = (sum, count);
        }
    }

    pub(crate) fn marked(&mut self) {
        self.marks = self.marks.wrapping_add(1);
    }

    pub(crate) fn is_recent(&self, now: Nanos) -> bool {
        window_of(now).wrapping_sub(self.window) < LISTED_WINDOWS || self.stats.qlen != 0
    }
}

/// The sum of some accounts, over the window of one time and the one before.
#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) stats: ClassStats,
    pub(crate) marks: u64,
    units: u64,
    sojourns: u64,
    packets: u64,
    peak: u32,
}

impl Summary {
    #[inline(never)]
    pub(crate) fn add(&mut self, account: &Account, now: Nanos) {
        let mut account = *account;
        account.advance(now);
        self.stats.add(&account.stats);
        self.marks = self.marks.wrapping_add(account.marks);
        for window in [account.current, account.previous] {
            self.units = self.units.wrapping_add(window.units.into());
            self.sojourns = self.sojourns.wrapping_add(window.sojourns.into());
            self.packets = self.packets.wrapping_add(window.packets.into());
            self.peak = self.peak.max(window.peak);
        }
    }

    /// The mean sojourn time and the longest, in microseconds.
    pub(crate) fn sojourns(&self) -> [u64; 2] {
        let mean = self.sojourns.checked_div(self.packets).unwrap_or(0) as u32;
        [mean, self.peak].map(|time| Timestamp(time).since(Timestamp(0)).as_micros())
    }

    #[inline(never)]
    pub(crate) fn report(&self, now: Nanos, out: Sink<'_>) -> ClassStats {
        let span = span_of_windows(now);
        let [mean, peak] = self.sojourns();
        out(&class::RATE, Rate::of(self.units << UNIT_SHIFT, span).0);
        out(&class::MEAN_SOJOURN, mean);
        out(&class::PEAK_SOJOURN, peak);
        out(&class::MARKS, self.marks);
        self.stats
    }
}
