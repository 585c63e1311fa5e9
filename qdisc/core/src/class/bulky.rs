// SPDX-License-Identifier: GPL-2.0

//! Tells bulk flows from short and slow ones by how they behave, for `redtail`.
//!
//! Each flow fills a leaky bucket. It is bulky from when that overflows until it has leaked empty.
//! All buckets of a kind leak at the same rate, so a running total serves them all and a packet
//! touches only its own.

use super::pair::is_before;
use crate::math::units::{Nanos, Rate, Timestamp};
use crate::platform::{Cb, NoMemory, Platform};

/// With a hundred bulk flows, a new flow shares a bucket with one of them once in forty times.
const BUCKETS: usize = 4096;

/// A bulky flow that pauses for this long starts afresh: TCP is back in slow start by then.
/// The bulky flows are counted over half of it.
const IDLE_TIMEOUT: Nanos = Nanos::millis(2000);

/// What is known of the flows that hash alike.
#[derive(Clone, Copy, Default)]
struct Bucket {
    /// The total that will have leaked when it is empty.
    empty_at: u64,
    last_seen: Timestamp,
    /// The number of its last packet.
    last: u32,
    is_bulky: bool,
    /// The last period in which it was counted.
    period: u16,
}

pub(super) struct FlowClassifier<P: Platform> {
    buckets: P::Table<Bucket>,
    /// What has leaked from the buckets of slow flows, and from those of bulky ones.
    leaked: [u64; 2],
    leaked_at: Nanos,
    /// A bucket that holds more overflows, whatever its depth.
    pub(super) tolerance: u64,
    /// The number of the last packet.
    number: u32,
    period: u16,
    period_since: Nanos,
    /// The bulky flows of the last period, and of this one so far.
    bulky: [u32; 2],
}

impl<P: Platform> FlowClassifier<P> {
    pub(super) fn boxed() -> Result<P::Box<Self>, NoMemory> {
        let buckets = P::table(BUCKETS, Bucket::default)?;
        P::boxed(|| Self {
            buckets,
            leaked: [0; 2],
            leaked_at: Nanos::ZERO,
            tolerance: u64::MAX,
            number: 0,
            period: 0,
            period_since: Nanos::ZERO,
            bulky: [0; 2],
        })
    }

    /// Numbers a packet.
    pub(super) fn next_number(&mut self) -> u32 {
        self.number = self.number.wrapping_add(1);
        self.number
    }

    /// Lets every bucket leak at `slow` for the time since the last call. Among many bulky flows
    /// each is slow by that measure, so theirs leak at no more than a quarter of an equal share.
    pub(super) fn leak(&mut self, slow: Rate, capacity: Rate, now: Nanos) {
        if now - self.period_since > Nanos(IDLE_TIMEOUT.0 >> 1) {
            (self.period, self.period_since, self.bulky) =
                (self.period.wrapping_add(1), now, [self.bulky[1], 0]);
        }
        let share = capacity
            .0
            .checked_div(self.bulky[0].max(self.bulky[1]).into())
            .unwrap_or(u64::MAX);
        let elapsed = (now - core::mem::replace(&mut self.leaked_at, now)).min(IDLE_TIMEOUT);
        for (leaked, rate) in self
            .leaked
            .iter_mut()
            .zip([slow, slow.min(Rate(share >> 2))])
        {
            *leaked = leaked.wrapping_add(rate.bytes_in(elapsed));
        }
    }

    /// Counts a packet. Says whether its flow is bulky and, if that is new, gives the number of its last.
    pub(super) fn count(&mut self, hash: u32, cb: &Cb, depth: u64) -> (bool, Option<u32>) {
        let [slow_leaked, bulky_leaked] = self.leaked;
        let leaked = |is_bulky| if is_bulky { bulky_leaked } else { slow_leaked };
        // Flow queueing uses the high bits.
        let Some(bucket) = self.buckets.get_mut(hash as usize % BUCKETS) else {
            return (false, None);
        };
        let (was_bulky, last) = (
            bucket.is_bulky,
            core::mem::replace(&mut bucket.last, cb.number),
        );
        let level = match cb
            .enqueued
            .since(core::mem::replace(&mut bucket.last_seen, cb.enqueued))
            > IDLE_TIMEOUT
        {
            true => 0,
            false => (bucket.empty_at.wrapping_sub(leaked(was_bulky)) as i64)
                .max(0)
                .unsigned_abs(),
        };
        let stays = was_bulky && level != 0;
        let level = level.saturating_add(cb.wire.into());
        bucket.is_bulky = stays || level > depth.min(self.tolerance);
        bucket.empty_at = leaked(bucket.is_bulky).wrapping_add(level.min(depth));
        if bucket.is_bulky && core::mem::replace(&mut bucket.period, self.period) != self.period {
            self.bulky[1] = self.bulky[1].saturating_add(1);
        }
        (
            bucket.is_bulky,
            Some(last).filter(|&last| bucket.is_bulky != was_bulky && is_before(last, cb.number)),
        )
    }
}
