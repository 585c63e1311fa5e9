// SPDX-License-Identifier: GPL-2.0

//! Tells bulk flows from short and slow ones by how they behave, for `redtail`.
//!
//! Each flow fills a leaky bucket. It is bulky from when that overflows until it has leaked empty.
//! All buckets of a kind leak at the same rate, so a running total serves them all and a packet
//! touches only its own. They stop leaking while the drop-tail queue is congested: flows that fill
//! it together are not slow, however small each one's share.

use crate::math::units::{Nanos, Rate, Timestamp};
use crate::platform::{NoMemory, Platform};

/// With a hundred bulk flows, a new flow shares a bucket with one of them once in forty times.
const BUCKETS: usize = 4096;

/// A bulky flow that pauses for this long starts afresh: TCP is back in slow start by then.
const IDLE_TIMEOUT: Nanos = Nanos::millis(2000);

/// The time over which the bulky flows are counted. Each sends at least once a round trip.
const CENSUS: Nanos = Nanos::millis(1000);

/// What is known of the flows that hash alike.
#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// The total that will have leaked when it is empty.
    empty_at: u64,
    last_seen: Timestamp,
    /// Its packets in the drop-tail queue, and in the RED queue.
    pub(super) queued: [u32; 2],
    is_bulky: bool,
    /// The last census that counted it.
    census: u16,
}

pub(super) struct FlowClassifier<P: Platform> {
    buckets: P::Table<Bucket>,
    /// What has leaked from the buckets of slow flows, and from those of bulky ones.
    leaked: [u64; 2],
    leaked_at: Nanos,
    census: u16,
    census_since: Nanos,
    /// The bulky flows of the last census, and of this one so far.
    bulky: [u32; 2],
}

impl<P: Platform> FlowClassifier<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            buckets: P::table(BUCKETS, Bucket::default)?,
            leaked: [0; 2],
            leaked_at: Nanos::ZERO,
            census: 0,
            census_since: Nanos::ZERO,
            bulky: [0; 2],
        })
    }

    /// The bucket for a hash. It uses the low bits, as flow queueing uses the high ones.
    pub(super) fn index(hash: u32) -> u16 {
        (hash as usize % BUCKETS) as u16
    }

    pub(super) fn bucket(&mut self, index: u16) -> Option<&mut Bucket> {
        self.buckets.get_mut(usize::from(index))
    }

    /// Lets every bucket leak at `slow` for the time since the last call. Among many bulky flows
    /// each is slow by that measure, so theirs leak at no more than a quarter of an equal share.
    pub(super) fn leak(&mut self, slow: Rate, capacity: Rate, now: Nanos) {
        if now - self.census_since >= CENSUS {
            (self.census, self.census_since, self.bulky) =
                (self.census.wrapping_add(1), now, [self.bulky[1], 0]);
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

    /// Counts a packet, and says whether its flow is bulky. A flow with packets in the RED queue
    /// stops being so only if it `may_return`.
    pub(super) fn is_bulky(
        &mut self,
        index: u16,
        bytes: u32,
        depth: u64,
        may_return: bool,
        now: Timestamp,
    ) -> bool {
        let [slow_leaked, bulky_leaked] = self.leaked;
        let leaked = |is_bulky| if is_bulky { bulky_leaked } else { slow_leaked };
        let Some(bucket) = self.buckets.get_mut(usize::from(index)) else {
            return false;
        };
        let mut level = (bucket.empty_at.wrapping_sub(leaked(bucket.is_bulky)) as i64)
            .max(0)
            .unsigned_abs();
        if now.since(core::mem::replace(&mut bucket.last_seen, now)) > IDLE_TIMEOUT {
            level = 0;
        }
        if level == 0 && (may_return || bucket.queued[1] == 0) {
            bucket.is_bulky = false;
        }
        level = level.saturating_add(bytes.into());
        bucket.is_bulky |= level > depth;
        bucket.empty_at = leaked(bucket.is_bulky).wrapping_add(level.min(depth));
        if bucket.is_bulky && core::mem::replace(&mut bucket.census, self.census) != self.census {
            self.bulky[1] = self.bulky[1].saturating_add(1);
        }
        bucket.is_bulky
    }

    /// Fills the bucket of a flow that is known to be bulky.
    pub(super) fn make_bulky(&mut self, index: u16, depth: u64, last_seen: Timestamp) {
        let empty_at = self.leaked[1].wrapping_add(depth);
        if let Some(bucket) = self.bucket(index) {
            *bucket = Bucket {
                empty_at,
                last_seen,
                is_bulky: true,
                ..*bucket
            };
        }
    }

    pub(super) fn reset(&mut self) {
        self.buckets.fill(Bucket::default());
        (self.leaked, self.bulky) = ([0; 2], [0; 2]);
    }
}
