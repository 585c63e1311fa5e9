// SPDX-License-Identifier: GPL-2.0

//! Spreads drops and marks over the arrivals, as the option `spacing` asks.
//!
//! - `even` leaves gaps of 1/p, give or take a quarter so that no periodic flow always takes the
//!   drop. Less noise in the signal is less noise in the queue, and most packets need no random
//!   number.
//! - `random` draws for each packet on its own.
//! - `counted` is RED's p/(1 − count·p), which makes gaps uniform from 1 to 1/p.

use crate::math::fixed::Ratio;
use crate::math::units::Probability;
use crate::uapi::shared::Spacing;

/// What a spacing remembers between packets.
#[derive(Clone, Copy, Default)]
pub(crate) struct Spacer {
    /// Even spacing: the probability summed since the last drop, less that drop's jitter.
    credit: Ratio,
    /// Counted spacing: packets since the last drop.
    count: u32,
}

impl Spacer {
    /// Whether to drop or mark a packet. A GSO packet has the chances of all its segments.
    #[inline]
    pub(crate) fn should_drop(
        &mut self,
        spacing: Spacing,
        p: Probability,
        segments: u32,
        random: impl FnOnce() -> u32,
    ) -> bool {
        if p == Probability::ZERO {
            self.count = 0;
            return false;
        }
        let draw = || Ratio::from_bits(i64::from(random()) << 16);
        let chance = p.get().repeated(segments);
        match spacing {
            Spacing::Even => {
                self.credit += chance;
                if self.credit < Ratio::ONE && p < Probability::ONE {
                    return false;
                }
                let jitter = (draw() - Ratio::HALF) * Ratio::HALF * (Ratio::ONE - p.get());
                self.credit = (self.credit - Ratio::ONE).clamp(Ratio::ZERO, Ratio::ONE) + jitter;
                true
            }
            Spacing::Random => draw() < chance,
            Spacing::Counted => {
                let dropped = draw() * (Ratio::ONE - p.get().repeated(self.count)) < chance;
                self.count = if dropped {
                    0
                } else {
                    self.count.saturating_add(segments)
                };
                dropped
            }
        }
    }
}
