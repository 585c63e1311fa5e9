// SPDX-License-Identifier: GPL-2.0

//! Turns a probability into a choice of packets.

use crate::fixed::Ratio;
use crate::units::Probability;

/// The values of the option `spacing`.
#[derive(Clone, Copy)]
pub(crate) enum Spacing {
    /// Gaps of 1/p, give or take a quarter so that no periodic flow always takes the drop. Less
    /// noise in the signal is less noise in the queue, and most packets need no random number.
    Even,
    /// Each packet on its own.
    Random,
    /// RED's p/(1 − count·p), which makes gaps uniform from 1 to 1/p.
    Counted,
}

impl Spacing {
    pub(crate) fn new(choice: u64) -> Self {
        match choice {
            0 => Self::Even,
            1 => Self::Random,
            _ => Self::Counted,
        }
    }
}

/// What a spacing remembers of one queue.
#[derive(Clone, Copy, Default)]
pub(crate) struct Picker {
    /// Even spacing: the probability summed since the last pick, less that pick's jitter.
    credit: Ratio,
    /// Counted spacing: packets since the last pick.
    count: u32,
}

impl Picker {
    /// Whether to pick a packet, which is as likely as picking any of its segments.
    #[inline]
    pub(crate) fn pick(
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
                self.credit = (self.credit - Ratio::ONE).within(Ratio::ZERO, Ratio::ONE) + jitter;
                true
            }
            Spacing::Random => draw() < chance,
            Spacing::Counted => {
                let picked = draw() * (Ratio::ONE - p.get().repeated(self.count)) < chance;
                self.count = if picked {
                    0
                } else {
                    self.count.saturating_add(segments)
                };
                picked
            }
        }
    }
}
