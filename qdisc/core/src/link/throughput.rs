// SPDX-License-Identifier: GPL-2.0

//! The rate at which one of several queues sends, from which the others' capacity follows.

use crate::math::fixed::Ratio;
use crate::math::units::{ewma, Nanos, Rate};

/// The time over which the rate is averaged: about an interval of the laws.
pub(crate) const SPAN: Nanos = Nanos::millis(100);

#[derive(Default)]
pub(crate) struct Throughput {
    /// The bytes since the last sample.
    sent: u64,
    /// The mean rate until then.
    pub(crate) rate: Rate,
}

impl Throughput {
    #[inline]
    pub(crate) fn count(&mut self, bytes: u32) {
        self.sent = self.sent.wrapping_add(bytes.into());
    }

    /// Takes in what was sent in the time since the last sample, and gives those bytes.
    pub(crate) fn sample(&mut self, elapsed: Nanos) -> u64 {
        if elapsed == Nanos::ZERO {
            return 0;
        }
        let sent = core::mem::take(&mut self.sent);
        let weight = Ratio::of(elapsed.0, SPAN.0).min(Ratio::ONE);
        self.rate = Rate(ewma(self.rate.0, Rate::of(sent, elapsed).0, weight));
        sent
    }
}
