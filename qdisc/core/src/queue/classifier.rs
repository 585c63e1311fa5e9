// SPDX-License-Identifier: GPL-2.0

//! Tells bulk flows from short and slow ones by how they behave.
//!
//! Each flow fills a leaky bucket, and is bulky once that overflows. All buckets leak at the same
//! rate, so one running total serves them all and a packet touches only its own. They stop leaking
//! while the drop-tail queue is congested: flows that fill it together are not slow, however small
//! each one's share.

use crate::platform::{NoMemory, Platform};
use crate::units::{Nanos, Rate};

const BUCKETS: usize = 4096;

/// A bulky flow that pauses for this long starts afresh.
const PARDON_AFTER: Nanos = Nanos::millis(2000);

/// What is known of the flows that hash alike.
#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// The value of `leaked` at which it is empty.
    empty_at: u64,
    last_seen: Nanos,
    /// How many packets the drop-tail queue had taken with the last of this flow's.
    pub(super) last_in_tail: u64,
    /// Its packets in the RED queue.
    pub(super) in_red: u32,
    bulky: bool,
}

pub(super) struct Classifier<P: Platform> {
    buckets: P::Table<Bucket>,
    leaked: u64,
    leaked_at: Nanos,
}

impl<P: Platform> Classifier<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            buckets: P::table(BUCKETS, Bucket::default)?,
            leaked: 0,
            leaked_at: Nanos::ZERO,
        })
    }

    /// The bucket for a hash. It uses the low bits, as flow queueing uses the high ones.
    pub(super) fn index(hash: u32) -> u16 {
        (hash as usize % BUCKETS) as u16
    }

    pub(super) fn bucket(&mut self, index: u16) -> Option<&mut Bucket> {
        self.buckets.get_mut(usize::from(index))
    }

    /// Lets every bucket leak for the time since the last call.
    pub(super) fn leak(&mut self, rate: Rate, now: Nanos) {
        let elapsed = (now - self.leaked_at).min(PARDON_AFTER);
        self.leaked = self.leaked.wrapping_add(rate.bytes_in(elapsed));
        self.leaked_at = now;
    }

    /// Counts a packet, and says whether its flow has now sent `depth` more than has leaked.
    pub(super) fn is_bulky(&mut self, index: u16, bytes: u32, depth: u64, now: Nanos) -> bool {
        let leaked = self.leaked;
        let Some(bucket) = self.bucket(index) else {
            return false;
        };
        // While it has packets in the RED queue, later ones must not overtake them.
        if now - bucket.last_seen > PARDON_AFTER && bucket.in_red == 0 {
            (bucket.bulky, bucket.empty_at) = (false, leaked);
        }
        bucket.last_seen = now;
        if !bucket.bulky {
            let level = bucket.empty_at.wrapping_sub(leaked) as i64;
            let level = level.max(0).unsigned_abs().saturating_add(bytes.into());
            bucket.empty_at = leaked.wrapping_add(level);
            bucket.bulky = level > depth;
        }
        bucket.bulky
    }

    pub(super) fn restart(&mut self) {
        self.buckets.fill(Bucket::default());
        self.leaked = 0;
    }
}
