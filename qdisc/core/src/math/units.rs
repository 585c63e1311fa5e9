// SPDX-License-Identifier: GPL-2.0

//! Times, rates and probabilities, with the scale in the type.

use crate::math::fixed::{Fixed, Ratio};
use core::ops::{Add, Sub};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A duration, or an instant of a monotonic clock, in nanoseconds. The operators saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time.
    pub const ZERO: Self = Self(0);

    /// So many microseconds.
    pub const fn micros(n: u64) -> Self {
        Self(n.saturating_mul(1000))
    }

    /// So many milliseconds.
    pub const fn millis(n: u64) -> Self {
        Self(n.saturating_mul(1_000_000))
    }

    /// In whole microseconds.
    pub const fn as_micros(self) -> u64 {
        self.0 / 1000
    }

    /// In seconds.
    pub const fn as_seconds(self) -> Ratio {
        Ratio::of(self.0, NANOS_PER_SECOND)
    }

    /// `n` times as long.
    pub const fn repeated(self, n: u64) -> Self {
        Self(self.0.saturating_mul(n))
    }
}

impl Add for Nanos {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Nanos {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// An instant in 32 bits, for `skb->cb` and per-flow state. It counts units of 1024 ns, and wraps
/// after 73 minutes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timestamp(pub(crate) u32);

impl Timestamp {
    const SHIFT: u32 = 10;

    /// The time since `earlier`.
    #[inline]
    pub fn since(self, earlier: Self) -> Nanos {
        Nanos(u64::from(self.0.wrapping_sub(earlier.0)) << Self::SHIFT)
    }
}

impl From<Nanos> for Timestamp {
    #[inline]
    fn from(time: Nanos) -> Self {
        Self((time.0 >> Self::SHIFT) as u32)
    }
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    /// The rate at which `bytes` take `time`.
    pub fn of(bytes: u64, time: Nanos) -> Self {
        Self(proportion(bytes, NANOS_PER_SECOND, time.0))
    }

    /// The bytes that pass in `time`.
    pub fn bytes_in(self, time: Nanos) -> u64 {
        proportion(self.0, time.0, NANOS_PER_SECOND)
    }

    /// The time that `bytes` take.
    pub fn time_for(self, bytes: u64) -> Nanos {
        Nanos(proportion(bytes, NANOS_PER_SECOND, self.0))
    }

    /// This rate as a multiple of `other`.
    pub const fn over(self, other: Self) -> Ratio {
        Ratio::of(self.0, other.0)
    }
}

/// `a × b / divisor`, saturating; exact unless the product exceeds 64 bits.
pub(crate) fn proportion(a: u64, b: u64, divisor: u64) -> u64 {
    match a.checked_mul(b) {
        Some(product) => product.checked_div(divisor).unwrap_or(u64::MAX),
        None => {
            let (large, small) = (a.max(b), a.min(b));
            let whole = large.checked_div(divisor).unwrap_or(u64::MAX);
            let rest = Fixed::<62>::of(large.checked_rem(divisor).unwrap_or(0), divisor);
            whole
                .saturating_mul(small)
                .saturating_add(rest.times(small))
        }
    }
}

/// One step of an EWMA of whole numbers. It moves by at least 1, so that it reaches a constant
/// sample exactly.
pub(crate) fn ewma(mean: u64, sample: u64, weight: Ratio) -> u64 {
    let gap = mean.abs_diff(sample);
    let step = weight.times(gap).max(1).min(gap);
    if sample > mean {
        mean.wrapping_add(step)
    } else {
        mean.wrapping_sub(step)
    }
}

/// A number from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Probability(Ratio);

impl Probability {
    /// Never.
    pub const ZERO: Self = Self(Ratio::ZERO);
    /// Always.
    pub const ONE: Self = Self(Ratio::ONE);

    /// The probability nearest to `ratio`.
    #[inline]
    pub fn new(ratio: Ratio) -> Self {
        Self(ratio.clamp(Ratio::ZERO, Ratio::ONE))
    }

    /// As a plain number.
    #[inline]
    pub const fn get(self) -> Ratio {
        self.0
    }
}
