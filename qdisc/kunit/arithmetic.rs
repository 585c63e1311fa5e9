// SPDX-License-Identifier: GPL-2.0

//! The fixed-point arithmetic, as the kernel's compiler and flags build it.

use crate::math::fixed::{Packets, Ratio};
use crate::math::units::{Nanos, Probability, Rate};
use crate::uapi::option::decimal;
use core::hint::black_box;
use kernel::macros::kunit_tests;

/// `digits × 10^-places`, hidden from the optimiser so that the kernel does the sums.
pub(crate) fn number(digits: u64, places: u32) -> Ratio {
    Ratio::from_decimal(black_box(decimal(digits, places)))
}

/// Whether `value` is within one part in `parts` of `expected`.
pub(crate) fn close(value: Ratio, expected: Ratio, parts: u64) -> bool {
    value.to_bits().abs_diff(expected.to_bits()) <= expected.to_bits().unsigned_abs() / parts
}

#[kunit_tests(aqm_arithmetic)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_known_values() {
        assert!(close(
            number(1, 0).exp(),
            number(2_718_281_828, 9),
            100_000_000
        ));
        assert!(close(
            (-number(10, 0)).exp(),
            number(45_399_930, 12),
            1_000_000
        ));
        assert!(close(
            number(10, 0).ln(),
            number(2_302_585_093, 9),
            100_000_000
        ));
        assert!(close(
            number(1, 6).ln(),
            -number(13_815_510_558, 9),
            100_000_000
        ));
    }

    #[test]
    fn roots_and_powers_match_known_values() {
        assert!(close(
            number(2, 0).sqrt(),
            number(1_414_213_562, 9),
            100_000_000
        ));
        assert_eq!(number(0, 0).sqrt(), Ratio::ZERO);
        assert_eq!(number(15, 1).powi(4), number(50625, 4));
        assert!(close(
            number(25, 2).pow(number(15, 1)),
            number(125, 3),
            100_000_000
        ));
    }

    #[test]
    fn overflow_saturates() {
        let most = black_box(Ratio::MAX);
        assert_eq!(most + most, most);
        assert_eq!(most * most, most);
        assert_eq!(most.exp(), most);
        assert!(-most - most < Ratio::ZERO);
        assert_eq!(most.times(u64::MAX), u64::MAX);
        assert_eq!(Packets::whole(black_box(u64::MAX)), Packets::MAX);
    }

    #[test]
    fn a_zero_divisor_saturates() {
        assert_eq!(Ratio::ONE / number(0, 0), Ratio::MAX);
        assert_eq!(Rate::of(1, black_box(Nanos::ZERO)), Rate(u64::MAX));
    }

    #[test]
    fn ten_terabits_need_no_wide_division() {
        let rate = black_box(Rate(1_250_000_000_000));
        assert_eq!(rate.bytes_in(Nanos::millis(10_000)), 12_500_000_000_000);
        assert_eq!(rate.time_for(1_250_000_000_000), Nanos::millis(1000));
    }

    #[test]
    fn probabilities_stay_between_zero_and_one() {
        assert_eq!(Probability::new(number(3, 0)), Probability::ONE);
        assert_eq!(Probability::new(-number(3, 0)), Probability::ZERO);
        assert_eq!(number(1, 12).to_decimal(), 1);
    }
}
