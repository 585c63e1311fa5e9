// SPDX-License-Identifier: GPL-2.0

//! Signed fixed-point numbers whose operators saturate, so that a law reads like its equations and
//! cannot overflow or divide by zero.

use core::ops::{Add, AddAssign, Div, Mul, MulAssign, Neg, Sub};

/// A number with `FRAC` fractional bits in an `i64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fixed<const FRAC: u32>(i64);

/// A pure number within ±32768. A PI controller's increments need its 48 fractional bits.
pub type Ratio = Fixed<48>;

/// A queue length within ±2³¹ packets, fine enough for RED's slowest average.
pub type Packets = Fixed<32>;

/// Options and statistics carry decimals as multiples of 10⁻¹², which read back as they were typed.
pub const DECIMAL_ONE: u64 = 1_000_000_000_000;

impl<const FRAC: u32> Fixed<FRAC> {
    /// 0.
    pub const ZERO: Self = Self(0);
    /// 1.
    pub const ONE: Self = Self(1 << FRAC);
    /// Where results saturate.
    pub const MAX: Self = Self(i64::MAX);

    /// The number `bits / 2^FRAC`.
    pub const fn from_bits(bits: i64) -> Self {
        Self(bits)
    }

    /// The number times `2^FRAC`.
    pub const fn to_bits(self) -> i64 {
        self.0
    }

    /// A whole number.
    #[inline]
    pub const fn whole(n: u64) -> Self {
        if n > (i64::MAX >> FRAC) as u64 {
            Self::MAX
        } else {
            Self((n << FRAC) as i64)
        }
    }

    /// `numerator / denominator`, rounded down. A zero denominator gives [`Self::MAX`].
    pub const fn of(numerator: u64, denominator: u64) -> Self {
        Self(divide(numerator, denominator, FRAC))
    }

    /// A decimal as an option stores it.
    pub const fn from_decimal(decimal: u64) -> Self {
        Self::of(decimal, DECIMAL_ONE)
    }

    /// The nearest decimal, as a statistic carries it. Negative numbers give 0.
    pub fn to_decimal(self) -> u64 {
        self.times(DECIMAL_ONE << 1).saturating_add(1) >> 1
    }

    /// `self × n`, rounded down to a whole number. Negative numbers give 0.
    #[inline]
    pub fn times(self, n: u64) -> u64 {
        let product = u128::from(self.0.max(0).unsigned_abs()).wrapping_mul(u128::from(n));
        u64::try_from(product >> FRAC).unwrap_or(u64::MAX)
    }

    /// `self × n`.
    #[inline]
    pub fn repeated(self, n: u32) -> Self {
        Self(self.0.saturating_mul(i64::from(n)))
    }

    /// The nearest number from `low` to `high`. Unlike [`Ord::clamp`] it cannot panic.
    #[inline]
    pub fn clamp(self, low: Self, high: Self) -> Self {
        self.min(high).max(low)
    }

    /// One step of an exponentially weighted moving average (EWMA): `weight` is that of `sample`.
    #[inline]
    pub fn ewma(self, sample: Self, weight: Ratio) -> Self {
        self + (sample - self) * weight
    }
}

impl Packets {
    /// `self × gain`, for a gain that is given for each packet.
    #[inline]
    pub fn weighted(self, gain: Ratio) -> Ratio {
        Fixed(multiply::<32>(self.0, gain.0))
    }
}

#[inline]
fn multiply<const SHIFT: u32>(a: i64, b: i64) -> i64 {
    let product = i128::from(a).wrapping_mul(i128::from(b)) >> SHIFT;
    i64::try_from(product).unwrap_or_else(|_| saturated(product < 0))
}

/// A call keeps saturation a branch that is never taken, not a dozen instructions that always run.
#[cold]
#[inline(never)]
fn saturated(negative: bool) -> i64 {
    if negative {
        i64::MIN
    } else {
        i64::MAX
    }
}

/// `numerator × 2^shift / denominator`, by long division: the kernel has no 128-bit divide.
const fn divide(numerator: u64, denominator: u64, mut shift: u32) -> i64 {
    // Each step needs a spare bit above the remainder.
    let halved = (denominator >> 63) as u32;
    let Some(divisor) = core::num::NonZeroU64::new(denominator.wrapping_shr(halved)) else {
        return i64::MAX;
    };
    let mut remainder = numerator.wrapping_shr(halved);
    let mut quotient = 0u64;
    loop {
        let (Some(digits), Some(rest)) = (
            remainder.checked_div(divisor.get()),
            remainder.checked_rem(divisor.get()),
        ) else {
            return i64::MAX;
        };
        quotient |= digits;
        if quotient.leading_zeros() <= shift {
            return i64::MAX;
        }
        if shift == 0 {
            return quotient as i64;
        }
        let room = rest.leading_zeros();
        let step = if room < shift { room } else { shift };
        quotient = quotient.wrapping_shl(step);
        remainder = rest.wrapping_shl(step);
        shift = shift.wrapping_sub(step);
    }
}

impl<const FRAC: u32> Add for Fixed<FRAC> {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl<const FRAC: u32> AddAssign for Fixed<FRAC> {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.saturating_add(other.0);
    }
}

impl<const FRAC: u32> Sub for Fixed<FRAC> {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl<const FRAC: u32> Neg for Fixed<FRAC> {
    type Output = Self;
    #[inline]
    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl<const FRAC: u32> Mul<Ratio> for Fixed<FRAC> {
    type Output = Self;
    #[inline]
    fn mul(self, factor: Ratio) -> Self {
        Self(multiply::<48>(self.0, factor.0))
    }
}

impl<const FRAC: u32> MulAssign<Ratio> for Fixed<FRAC> {
    #[inline]
    fn mul_assign(&mut self, factor: Ratio) {
        self.0 = multiply::<48>(self.0, factor.0);
    }
}

/// Division is slow beside the other operators: keep it off the packet path.
impl<const FRAC: u32> Div for Fixed<FRAC> {
    type Output = Ratio;
    fn div(self, other: Self) -> Ratio {
        let size = Ratio::of(self.0.unsigned_abs(), other.0.unsigned_abs());
        if (self.0 < 0) == (other.0 < 0) {
            size
        } else {
            -size
        }
    }
}
