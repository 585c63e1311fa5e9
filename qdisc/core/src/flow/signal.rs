// SPDX-License-Identifier: GPL-2.0

//! Whether the packet at the head of a queue is dropped or marked. It depends on that queue alone,
//! and on whether the law has a signal pending.

use super::state::{Phase, State};
use crate::aqm::guards::Guards;
use crate::aqm::link::WireBacklog;
use crate::math::units::{Nanos, Timestamp};
use crate::platform::Cb;

/// The packets that must follow a drop for it to cost the sender no timeout, and for its window to
/// have room to shrink. With fewer, `neighbours/game cubic` loses a twentieth of its goodput, and
/// `pages/` a quarter of their speed.
const SAFE_BEHIND: u32 = 3;

/// The packets of a burst, or any with `ingress`, may wait this many times as long as others. A key
/// frame leaves at its flow's share of the link only.
const LONG_WAIT: u64 = 4;

/// A packet that is about to leave.
pub(super) struct Head {
    pub(super) now: Timestamp,
    pub(super) sojourn: Nanos,
    /// The packets behind it in its queue.
    pub(super) behind: u32,
    /// Its host's other flows that have packets.
    pub(super) siblings: u16,
    /// Whether the law has a signal pending that this packet may take.
    pub(super) is_pending: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Send,
    /// Mark it if it can be marked, and else drop it.
    Signal,
    /// Drop it, as its sender does not answer.
    Drop,
}

impl State {
    /// A drop must buy something. With `ingress` the packet has already used the link, and a young
    /// flow would end before its timeout. An older one may lose its only packet, and time out, if
    /// its host has others to fill the link: nothing else slows many flows (`grid/cubic`).
    #[inline]
    fn is_worth_dropping(&self, head: &Head, guards: &Guards) -> bool {
        if guards.is_ingress {
            head.behind > SAFE_BEHIND
        } else if self.is_young() && !self.is_unresponsive() {
            head.behind >= SAFE_BEHIND
        } else {
            let may_time_out =
                u32::from(head.siblings) >= SAFE_BEHIND && head.sojourn < guards.max_burst;
            head.behind != 0 || (may_time_out && head.is_pending)
        }
    }

    /// Whether a queue that is above the ceiling must lose its head to an arrival. A fast flood's
    /// packets are pushed out before they have waited long, so their delay does not bound its queue.
    /// Nor is it a sign that the flood has stopped.
    pub(super) fn is_overlong(
        &mut self,
        backlog: WireBacklog,
        arrival: &Cb,
        guards: &Guards,
    ) -> bool {
        let is_held = self.is_flood() && !guards.is_ingress;
        if is_held {
            self.since = arrival.enqueued;
        }
        is_held || backlog.bytes >= guards.burst_bytes
    }

    #[inline]
    pub(super) fn judge(&mut self, head: &Head, guards: &Guards) -> Action {
        self.sent = self.sent.saturating_add(1);
        let is_standing =
            head.sojourn >= guards.target_time && self.is_worth_dropping(head, guards);
        if is_standing && head.sojourn > guards.ceiling_time {
            let allowances = if self.is_burst() || guards.is_ingress {
                LONG_WAIT
            } else {
                1
            };
            if head.sojourn > guards.max_burst.repeated(allowances) {
                return Action::Drop;
            }
        }
        let is_unresponsive = self.is_unresponsive() && guards.are_on;
        let is_wanted = head.is_pending || (self.has_missed_signal() && guards.are_on);
        let Phase::Standing { unanswered } = &mut self.phase else {
            return Action::Send;
        };
        if !is_standing && !is_unresponsive {
            *unanswered = unanswered.saturating_sub(1);
            return Action::Send;
        }
        if !is_wanted && head.sojourn <= guards.ceiling_time {
            return Action::Send;
        }

        // A sender answers within a round trip and its own delay. The wait shrinks with the root of
        // the count, as in CoDel, for the queue may be a tunnel's with many senders in it.
        let square = |time: Nanos| (time.0 >> 10).saturating_pow(2);
        let since = head.now.since(self.since);
        let waited = square(since).saturating_mul((*unanswered).into());
        let is_due = match *unanswered {
            // A packet that was queued before the last signal says nothing of the answer.
            0 => since >= head.sojourn,
            _ if is_unresponsive => waited >= square(guards.rtt),
            _ => waited >= square(guards.rtt + head.sojourn),
        };
        if is_due {
            let step = if is_standing { 1 } else { -1 };
            (self.since, *unanswered) = (head.now, unanswered.saturating_add_signed(step));
        }
        match is_unresponsive {
            true if is_standing && (is_due || head.sojourn > guards.hold_time) => Action::Drop,
            false if is_due => Action::Signal,
            _ => Action::Send,
        }
    }
}
