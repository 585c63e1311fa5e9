// SPDX-License-Identifier: GPL-2.0

//! The L4S side of RFC 9332's coupled dual queue, whose classic side has the kind's own law.
//!
//! L4S packets go first. They yield all the same, because the law's probability p marks them with
//! k·√p: a classic window follows 1/√p and a scalable one 1/p, so the two come out alike.

use super::fifo::Fifo;
use super::signal::{Action, Head};
use super::state::State;
use super::MAX_DEQUEUE_DROPS;
use crate::aqm::guarded::{Guarded, CLASSIC_PARTS};
use crate::aqm::guards::Guards;
use crate::aqm::manager::QueueManager;
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Timestamp};
use crate::platform::{Cb, DropReason, Env, Packet, Platform};
use crate::qdisc::call::Call;

/// k. RFC 9332 has 2 for a classic queue of 15 ms; ours is shorter, which favours classic flows.
const COUPLING: Ratio = Ratio::of(5, 4);

/// From a few per cent of loss on, timeouts hold a classic window below 1/√p. So k grows by this
/// many times √p (`l4s/dctcp beside 12mbit 5ms`).
const TIMEOUT_TERM: u32 = 4;

/// p is averaged over this many times `rtt`. Without that, `rqaqm` gives DCTCP seven times CUBIC's rate.
const SMOOTHING: u64 = 4;

pub(super) struct Scalable<P: Platform> {
    pub(super) fifo: Fifo<P>,
    state: State,
    /// The bytes that it may send before the classic queue has its turn.
    lead: i64,
    /// The mean of p, and the probability of a mark that follows from it.
    classic: Ratio,
    coupled: Ratio,
    /// The share of the latest classic arrivals that were dropped or marked.
    loss: Ratio,
    /// The sums of `loss` and `coupled` over the packets since the last drop, and since the last mark.
    sums: [Ratio; 2],
}

/// Adds a probability to its sum, and says whether that has reached 1.
fn is_due(sum: &mut Ratio, probability: Ratio) -> bool {
    *sum += probability;
    let is_due = *sum >= Ratio::ONE;
    if is_due {
        *sum = *sum - Ratio::ONE;
    }
    is_due
}

impl<P: Platform> Scalable<P> {
    pub(super) fn new() -> Self {
        Self {
            fifo: Fifo::new(),
            state: State::new(0),
            lead: 0,
            classic: Ratio::ZERO,
            coupled: Ratio::ZERO,
            loss: Ratio::ZERO,
            sums: [Ratio::ZERO; 2],
        }
    }

    pub(super) fn coupled(&self) -> Ratio {
        self.coupled
    }

    /// Takes the law's probability. A classic sender answers to its mean, however it swings, and
    /// the root of the mean is more than the mean of the roots.
    pub(super) fn follow(&mut self, classic: Ratio, elapsed: Nanos, guards: &Guards) {
        let weight = Ratio::of(elapsed.0, guards.rtt.repeated(SMOOTHING).0).min(Ratio::ONE);
        self.classic = self.classic.ewma(classic, weight);
        let coupled = self.classic.sqrt() + self.classic.repeated(TIMEOUT_TERM);
        self.coupled = (coupled * COUPLING).min(Ratio::ONE);
    }

    pub(super) fn note_classic(&mut self, is_signalled: bool) {
        self.loss = self.loss.ewma(
            Ratio::whole(is_signalled.into()),
            const { Ratio::of(1, 64) },
        );
    }

    /// Whether to drop an arrival. Once every packet is marked, marks can do no more, and both queues
    /// lose alike (RFC 9332, section 4.2.3).
    pub(super) fn is_overloaded(&mut self) -> bool {
        self.coupled == Ratio::ONE && is_due(&mut self.sums[0], self.loss)
    }

    #[inline]
    pub(super) fn is_next(&self, has_classic: bool) -> bool {
        !self.fifo.is_empty() && (self.lead > 0 || !has_classic)
    }

    /// Each classic packet gives this queue a lead of nine times its size. So a sparse classic flow
    /// never waits, and a backlog of them keeps a tenth of the link.
    #[inline]
    pub(super) fn charge(&mut self, sent: &Cb) {
        let bytes = i64::from(sent.wire);
        if sent.has(Cb::L4S) {
            self.lead = self.lead.max(0).wrapping_sub(bytes);
        } else {
            let earned = bytes.wrapping_mul(const { CLASSIC_PARTS as i64 - 1 });
            self.lead = self.lead.min(0).wrapping_add(earned);
        }
    }

    #[inline(never)]
    pub(super) fn dequeue<A: QueueManager, E: Env<P>>(
        &mut self,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<P::Packet> {
        let (mut packet, now) = (self.fifo.pop()?, Timestamp::from(call.now()));
        let aqm = aqms.get_mut(usize::from(packet.cb().tier))?;
        for _ in 0..MAX_DEQUEUE_DROPS {
            let head = Head {
                now,
                sojourn: now.since(packet.cb().enqueued),
                behind: self.fifo.backlog().segments as u32,
                siblings: 0,
                is_pending: false,
            };
            if self.state.judge(&head, &aqm.guards) != Action::Drop {
                break;
            }
            let Some(next) = self.fifo.pop() else { break };
            call.drop_packet(core::mem::replace(&mut packet, next), DropReason::Ceiling);
        }
        // A mark on a GSO packet marks all its segments, so it has the chance of one.
        let (cb, is_coupled) = (packet.cb(), is_due(&mut self.sums[1], self.coupled));
        if aqm.marks_l4s(cb.wire, now.since(cb.enqueued)) || is_coupled {
            call.mark(&mut packet);
        }
        Some(packet)
    }
}
