// SPDX-License-Identifier: GPL-2.0

//! The fixed-point arithmetic against floating point and against 128-bit integers.

use aqm_core::math::fixed::{Packets, Ratio};
use aqm_core::math::units::{Nanos, Rate};
use proptest::prelude::*;

const SCALE: f64 = (1u64 << 48) as f64;

fn ratio(x: f64) -> Ratio {
    Ratio::from_bits((x * SCALE) as i64)
}

fn float(x: Ratio) -> f64 {
    x.to_bits() as f64 / SCALE
}

fn assert_close(got: Ratio, expected: f64) {
    let allowed = expected.abs() * 1e-7 + 1e-10;
    assert!(
        (float(got) - expected).abs() <= allowed,
        "{} for {expected}",
        float(got)
    );
}

/// Numbers of every size, which `any` would not give.
fn magnitude() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| bits >> shift)
}

proptest! {
    #[test]
    fn exp_matches_floating_point(x in -40.0..10.0f64) {
        assert_close(ratio(x).exp(), x.exp());
    }

    #[test]
    fn ln_and_sqrt_match_floating_point(exponent in -30.0..9.9f64) {
        let x = ratio(exponent.exp());
        assert_close(x.ln(), float(x).ln());
        assert_close(x.sqrt(), float(x).sqrt());
    }

    #[test]
    fn powers_match_floating_point(x in 0.0..1.0f64, phi in 0.01..20.0f64, whole in 0..17u32) {
        assert_close(ratio(x).pow(ratio(phi)), x.powf(phi));
        assert_close(ratio(x + 0.5).powi(whole), (x + 0.5).powi(whole as i32));
    }

    #[test]
    fn division_is_exact_or_saturates(a in magnitude(), b in magnitude()) {
        let b = b >> 1;
        let exact = (u128::from(a) << 48).checked_div(b.into()).unwrap_or(u128::MAX);
        prop_assert_eq!(Ratio::of(a, b).to_bits() as u128, exact.min(i64::MAX as u128));
    }

    #[test]
    fn products_are_exact_or_saturate(a in any::<i64>(), b in any::<i64>(), shift in 0..64u32) {
        let b = b >> shift;
        let exact = ((i128::from(a) * i128::from(b)) >> 48).clamp(i64::MIN.into(), i64::MAX.into());
        prop_assert_eq!(i128::from((Packets::from_bits(a) * Ratio::from_bits(b)).to_bits()), exact);
    }

    #[test]
    fn the_functions_keep_their_order_over_every_input(a in any::<i64>(), b in any::<i64>(), shift in 0..64u32) {
        let (a, b) = (a >> shift, b >> shift);
        let (low, high) = (Ratio::from_bits(a.min(b)), Ratio::from_bits(a.max(b)));
        for function in [Ratio::exp, Ratio::ln, Ratio::sqrt] {
            prop_assert!(float(function(low)) <= float(function(high)) + 1e-4);
        }
    }

    #[test]
    fn decimals_read_back_as_they_were_set(decimal in 0..1_000_000_000_000_000u64) {
        prop_assert_eq!(Ratio::from_decimal(decimal).to_decimal(), decimal);
    }

    #[test]
    fn rates_convert_within_a_byte(rate in 1000..1_250_000_000_000u64, nanos in 0..10_000_000_000u64) {
        let exact = u128::from(rate) * u128::from(nanos) / 1_000_000_000;
        prop_assert!(u128::from(Rate(rate).bytes_in(Nanos(nanos))).abs_diff(exact) <= 1);
    }
}
