// SPDX-License-Identifier: GPL-2.0

//! The shaper's clock, which each packet advances by its time on the link.

use super::turns::{Turns, SLACK};
use crate::math::fixed::Fixed;
use crate::math::units::{proportion, Nanos, Rate};
use crate::platform::{Env, Platform};

/// How much of a late timer, or of a stopped device, is made up for afterwards. It covers a
/// tick of the coarsest kernel clock, and is the longest burst that the next hop must absorb.
const MAX_CATCH_UP: Nanos = Nanos::millis(10);

/// The most dropped bytes that can wait to be charged: four GSO packets of 64 KB.
const MAX_DEBT: u32 = 1 << 18;

/// Nanoseconds times 2³².
#[inline]
fn time_for(bytes: u32, byte_time: u64) -> u128 {
    u128::from(bytes).wrapping_mul(byte_time.into())
}

#[derive(Default)]
pub(crate) struct Shaper {
    /// 0 is unlimited.
    rate: Rate,
    /// Nanoseconds for a byte, times 2³².
    byte_time: u64,
    /// When the next packet may leave.
    next: Nanos,
    /// The fraction of a nanosecond beyond `next`, times 2³². It matters above 100 Gbit/s.
    fraction: u32,
    debt: u32,
    turns: Turns,
    /// Whether a packet has been waiting since the last one left, or since before its time.
    is_backlogged: bool,
}

impl Shaper {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.rate.0 != 0
    }

    pub(crate) fn rate(&self) -> Option<Rate> {
        self.is_on().then_some(self.rate)
    }

    /// Shares the rate with other queues' shapers.
    pub(crate) fn share(&mut self, is_first: bool) {
        self.turns = Turns::new(self.rate, is_first);
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.turns.quantum != 0
    }

    /// Changes the rate. The packet on the link finishes at the new one.
    pub(crate) fn set_rate<P: Platform>(&mut self, rate: Rate, now: Nanos, env: &mut impl Env<P>) {
        let old = self.rate;
        if self.is_shared() {
            let end = self.turns.set_rate(old, rate, now, env);
            if self.next > now {
                self.next = end;
            }
        } else if old.0 == 0 || rate.0 == 0 {
            self.next = now;
        } else if self.next > now {
            self.next = now + Nanos(proportion((self.next - now).0, old.0, rate.0));
        }
        self.rate = rate;
        self.byte_time = Fixed::<32>::of(1_000_000_000, rate.0)
            .to_bits()
            .unsigned_abs();
    }

    /// When the next packet may leave, if that is later than `now`. A packet is waiting.
    #[inline]
    pub(crate) fn holds_until(&mut self, now: Nanos) -> Option<Nanos> {
        (self.next > now).then(|| {
            self.is_backlogged = true;
            self.next
        })
    }

    /// Charges for a packet. Time in which nothing waited earns no credit, but repays the debt.
    #[inline]
    pub(crate) fn sent<P: Platform>(
        &mut self,
        mut bytes: u32,
        is_backlogged: bool,
        now: Nanos,
        env: &mut impl Env<P>,
    ) {
        let was_backlogged = core::mem::replace(&mut self.is_backlogged, is_backlogged);
        if self.debt | self.turns.quantum != 0 {
            if self.debt != 0 {
                bytes = self.with_repayment(bytes, was_backlogged, now);
            }
            if self.is_shared() {
                let earliest = now - if was_backlogged { MAX_CATCH_UP } else { SLACK };
                let time = |bytes| Nanos((time_for(bytes, self.byte_time) >> 32) as u64);
                self.next = self.turns.charge(bytes, earliest, time, env).unwrap_or(now);
                return;
            }
        }
        let earliest = if was_backlogged {
            now - MAX_CATCH_UP
        } else {
            now
        };
        let time = time_for(bytes, self.byte_time).wrapping_add(self.fraction.into());
        self.fraction = time as u32;
        self.next = self.next.max(earliest) + Nanos((time >> 32) as u64);
    }

    /// Lets the time for which the link has been idle repay the debt.
    fn expire_debt(&mut self, now: Nanos) {
        let unused = self.rate.bytes_in(now - self.next);
        self.debt = u64::from(self.debt).saturating_sub(unused) as u32;
        self.next = self.next.max(now);
    }

    /// Repaying at most half a packet with each keeps two thirds of the rate under a flood.
    #[inline(never)]
    fn with_repayment(&mut self, bytes: u32, was_backlogged: bool, now: Nanos) -> u32 {
        if !was_backlogged {
            self.expire_debt(now);
        }
        let repaid = self.debt.min(bytes >> 1);
        self.debt = self.debt.wrapping_sub(repaid);
        bytes.saturating_add(repaid)
    }

    /// Charges for a dropped packet that has already crossed the link.
    pub(crate) fn charge_drop(&mut self, bytes: u32, now: Nanos) {
        if !self.is_backlogged {
            self.expire_debt(now);
        }
        self.debt = self.debt.saturating_add(bytes).min(MAX_DEBT);
    }

    pub(crate) fn reset(&mut self) {
        (self.next, self.fraction, self.debt) = (Nanos::ZERO, 0, 0);
        self.is_backlogged = false;
    }
}
