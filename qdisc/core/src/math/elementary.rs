// SPDX-License-Identifier: GPL-2.0

//! Exponentials, logarithms and roots of a [`Ratio`], good to about nine digits.

use crate::math::fixed::Ratio;

const LN_2: Ratio = Ratio::of(693_147_180_559_945_309, 1_000_000_000_000_000_000);
const LOG2_E: Ratio = Ratio::of(1_442_695_040_888_963_407, 1_000_000_000_000_000_000);

const fn inverse(n: u64) -> Ratio {
    Ratio::of(1, n)
}

/// 1/n!, from n = 8 down.
const EXP_SERIES: [Ratio; 9] = [
    inverse(40320),
    inverse(5040),
    inverse(720),
    inverse(120),
    inverse(24),
    inverse(6),
    inverse(2),
    Ratio::ONE,
    Ratio::ONE,
];

/// atanh(s)/s in powers of s², from the highest down.
const ATANH_SERIES: [Ratio; 6] = [
    inverse(11),
    inverse(9),
    inverse(7),
    inverse(5),
    inverse(3),
    Ratio::ONE,
];

/// The root of 0 or of a number of 63 or 64 bits, in at most six of Newton's steps. `u64::isqrt`
/// would bring the kernel's overflow checks, and so a panic, into the object.
fn whole_root(square: u64) -> u64 {
    let mut root = if square == 0 { 0 } else { u64::from(u32::MAX) };
    while let Some(other) = square.checked_div(root).filter(|&other| other < root) {
        root = root.wrapping_add(other) >> 1;
    }
    root
}

impl Ratio {
    /// ½.
    pub const HALF: Self = inverse(2);

    fn polynomial(self, coefficients: &[Self]) -> Self {
        coefficients
            .iter()
            .fold(Self::ZERO, |sum, &next| sum * self + next)
    }

    /// `self × 2^exponent`, for a positive number.
    fn doubled(self, exponent: i64) -> Self {
        let places = exponent.unsigned_abs().min(63) as u32;
        if exponent < 0 {
            Self::from_bits(self.to_bits().wrapping_shr(places))
        } else if places < self.to_bits().leading_zeros() {
            Self::from_bits(self.to_bits().wrapping_shl(places))
        } else {
            Self::MAX
        }
    }

    /// e to this power.
    pub fn exp(self) -> Self {
        // eˣ = 2ⁿ·eʳ, where |r| ≤ ½ ln 2.
        let x = self.clamp(-Self::whole(64), Self::whole(64));
        let n = (x * LOG2_E + Self::HALF).to_bits() >> 48;
        let r = x - Self::from_bits(LN_2.to_bits().wrapping_mul(n));
        r.polynomial(&EXP_SERIES).doubled(n)
    }

    /// The natural logarithm. What is not positive counts as the smallest positive number.
    pub fn ln(self) -> Self {
        // x = 2ⁿ·m with m from ⅔ to 1⅓, and ln m = 2 atanh((m − 1)/(m + 1)).
        let x = self.max(Self::from_bits(1));
        let raised = x + x * Self::HALF;
        let n = 15i64.wrapping_sub(i64::from(raised.to_bits().leading_zeros()));
        let m = x.doubled(n.wrapping_neg());
        let s = (m - Self::ONE) / (m + Self::ONE);
        (s * (s * s).polynomial(&ATANH_SERIES)).repeated(2)
            + Self::from_bits(LN_2.to_bits().wrapping_mul(n))
    }

    /// The square root. Negative numbers give 0.
    pub fn sqrt(self) -> Self {
        // An even shift fills the word; the root of what has 48 + shift fractional bits has half.
        let bits = self.to_bits().max(0).unsigned_abs();
        let shift = bits.leading_zeros().min(62) & !1;
        let root = Self::from_bits(whole_root(bits.wrapping_shl(shift)) as i64);
        root.doubled(24i64.wrapping_sub(i64::from(shift >> 1)))
    }

    /// This number to a whole power. It costs a few multiplications.
    #[inline]
    pub fn powi(self, mut exponent: u32) -> Self {
        if exponent == 0 {
            return Self::ONE;
        }
        let mut square = self;
        while exponent & 1 == 0 {
            exponent >>= 1;
            square *= square;
        }
        let mut product = square;
        while exponent > 1 {
            exponent >>= 1;
            square *= square;
            if exponent & 1 == 1 {
                product *= square;
            }
        }
        product
    }

    /// This number, which is not negative, to a positive power.
    #[inline]
    pub fn pow(self, exponent: Self) -> Self {
        let whole = exponent.times(1);
        if self <= Self::ZERO {
            Self::ZERO
        } else if Self::whole(whole) == exponent {
            self.powi(whole as u32)
        } else {
            (self.ln() * exponent).exp()
        }
    }
}
