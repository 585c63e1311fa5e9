// SPDX-License-Identifier: GPL-2.0

//! The burst allowance: tells a burst, which drains by itself, from a standing queue.
//!
//! A queue that starts to grow while its sender is below its share gets `max-burst` of time in
//! which up to `max-burst` of backlog is left alone. The allowance is renewed for as long as the
//! queue shrinks. A video's key frame passes that test however long it takes to drain, and a TCP
//! flow that has filled its share does not.

use super::fifo::Fifo;
use super::state::{Phase, State};
use crate::aqm::guards::Guards;
use crate::math::units::Timestamp;
use crate::platform::{Packet, Platform};

/// The renewals that a blocking local socket gets although its queue does not shrink: three
/// seconds by default. It writes as fast as its packets are freed, so dropping them makes it lose
/// the rest at once (`a_local_socket_gets_to_block`).
const SOCKET_RENEWALS: u16 = 20;

/// A queue that has not reached this many full packets in a quarter of `max-burst` is no burst.
/// It is TCP's window, which grows by a packet in each round trip.
pub(super) const MIN_BURST: u32 = 4;

/// Bytes as a [`State::level`].
fn units(bytes: u32) -> u16 {
    u16::try_from(bytes >> 9).unwrap_or(u16::MAX)
}

impl State {
    /// The queue is empty, or as good as. It gets an allowance if it is below its share.
    #[inline]
    pub(super) fn restart(&mut self, now: Timestamp, is_below_share: bool) {
        if is_below_share {
            (self.phase, self.since, self.level) = (Phase::Burst { renewals: 0 }, now, 0);
        } else if self.is_burst() {
            self.phase = Phase::Standing { unanswered: 0 };
        }
    }

    /// Whether the allowance covers an arrival at `queue`. For a [modest](Self::is_modest) flow it
    /// is enough that the queue does not grow: near its share, a key frame drains slowly.
    #[inline]
    pub(super) fn covers<P: Platform>(
        &mut self,
        queue: &Fifo<P>,
        arrival: &P::Packet,
        guards: &Guards,
        is_modest: bool,
    ) -> bool {
        let (Phase::Burst { renewals }, since, level) =
            (&mut self.phase, &mut self.since, &mut self.level)
        else {
            return false;
        };
        let (now, backlog) = (arrival.cb().enqueued, units(queue.bytes()));
        let (age, fits) = (
            now.since(*since),
            u64::from(queue.bytes()) < guards.burst_bytes,
        );
        let mut is_open = true;
        if age >= guards.max_burst {
            // Two packets are within the noise of a standing queue.
            if units(queue.bytes().saturating_add(guards.mtu.saturating_mul(2))) < *level {
                *level = backlog;
            } else {
                is_open = (backlog < *level && is_modest)
                    || (*renewals < SOCKET_RENEWALS && fits && arrival.is_flow_controlled());
            }
            (*since, *renewals) = (now, renewals.saturating_add(1));
        } else if *renewals == 0 {
            *level = backlog.max(*level);
            is_open = age.0 <= guards.max_burst.0 >> 2
                || *level >= units(guards.mtu.saturating_mul(MIN_BURST))
                || is_modest;
        }
        if !is_open {
            self.phase = Phase::Standing { unanswered: 0 };
        }
        is_open && fits
    }
}
