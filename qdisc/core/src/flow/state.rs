// SPDX-License-Identifier: GPL-2.0

//! What is known of a queue's sender, and how much credit that earns it.

use super::load::{Epoch, Usage};
use crate::math::units::Timestamp;
use crate::platform::Cb;

/// The signals in a row that make a flow unresponsive. They take 2.3 times `rtt` and its own delay,
/// in which TCP has answered twice. After four times as many it is a flood.
const UNRESPONSIVE: u16 = 4;

/// A flow is young for this many packets, which is most objects of a web page.
const YOUNG_PACKETS: u8 = 64;

/// A flow is modest once it has been below its share for this many epochs, about 17 seconds. Most
/// TCP flows are below theirs at any moment, but not for a whole sawtooth (`grid/cubic 20mbit 160ms`).
const MODEST_EPOCHS: u8 = 32;

/// The credit of a host, and of a flow that is below its share, in full packets. With less, TCP's
/// pairs of packets are parted. With more, bulk flows wait for those back from a timeout (`grid/cubic`).
pub(super) const CREDIT: i32 = 3;

/// The credit of a modest flow, which passes a video's frame at once (`calls/video`). An L4S flow has
/// half: with less, the marks for its wait would starve it (`l4s/dctcp beside 12mbit 50ms`).
const SAVED_CREDIT: i32 = 12;

#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// It has a [burst allowance](super::burst), which has been renewed so many times.
    Burst { renewals: u16 },
    /// It has had its share, or its burst has not drained. Each [signal](super::signal) adds one to
    /// the count, and packets that leave in good time take them off.
    Standing { unanswered: u16 },
}

#[derive(Clone, Copy)]
pub(super) struct State {
    pub(super) phase: Phase,
    /// When the burst's period began, or when the last signal was.
    pub(super) since: Timestamp,
    /// The backlog that a burst must fall below: its first period's peak, or a later trough. It is
    /// in units of 512 bytes.
    pub(super) level: u16,
    /// The epoch in which it last had all of its share.
    had_share: u8,
    /// The packets that it has sent, up to 255.
    pub(super) sent: u8,
}

impl State {
    /// That of a sender who is new at `now`.
    pub(super) const fn new(now: Epoch) -> Self {
        Self {
            phase: Phase::Standing { unanswered: 0 },
            since: Timestamp(0),
            level: 0,
            had_share: (now as u8).wrapping_sub(MODEST_EPOCHS),
            sent: 0,
        }
    }

    #[inline]
    pub(super) fn is_burst(&self) -> bool {
        matches!(self.phase, Phase::Burst { .. })
    }

    /// Whether a signal has gone unanswered. Its queue would then wind up the law against others.
    #[inline]
    pub(super) fn has_missed_signal(&self) -> bool {
        matches!(self.phase, Phase::Standing { unanswered: 2.. })
    }

    #[inline]
    pub(super) fn is_unresponsive(&self) -> bool {
        matches!(self.phase, Phase::Standing { unanswered } if unanswered >= UNRESPONSIVE)
    }

    #[inline]
    pub(super) fn is_flood(&self) -> bool {
        matches!(self.phase, Phase::Standing { unanswered } if unanswered >= 4 * UNRESPONSIVE)
    }

    #[inline]
    pub(super) fn is_young(&self) -> bool {
        self.sent < YOUNG_PACKETS
    }

    #[inline]
    pub(super) fn has_had_share(&self, now: Epoch) -> bool {
        self.had_share == now as u8
    }

    /// Notes whether it has all of its share, and says whether it is modest: it has not for a while.
    #[inline]
    pub(super) fn is_modest(&mut self, has_share: bool, now: Epoch) -> bool {
        let age = match has_share {
            true => 0,
            false => (now as u8).wrapping_sub(self.had_share).min(MODEST_EPOCHS),
        };
        self.had_share = (now as u8).wrapping_sub(age);
        age == MODEST_EPOCHS
    }

    /// The full packets of credit that it keeps, when this packet finds its queue empty. With 1 it
    /// is served in the order of arrival, which evens out the delay of bulk flows.
    #[inline]
    pub(super) fn credit(&self, cb: &Cb, usage: Usage, is_modest: bool, mtu: u32) -> i32 {
        if cb.has(Cb::ACK) && usage != Usage::Light {
            // The ACK filter can thin them only while they wait (`hosts/ack-filter`).
            -1
        } else if cb.has(Cb::L4S) {
            SAVED_CREDIT / 2
        } else if !self.is_burst() {
            1
        } else if is_small(cb.wire, mtu) || (is_modest && !self.is_young()) {
            SAVED_CREDIT
        } else {
            CREDIT
        }
    }
}

/// Whether so many bytes are as little as a call, a game or a lookup sends at a time.
#[inline]
pub(super) fn is_small(bytes: u32, mtu: u32) -> bool {
    bytes <= mtu >> 2
}
