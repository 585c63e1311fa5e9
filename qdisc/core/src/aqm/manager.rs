// SPDX-License-Identifier: GPL-2.0

//! What an AQM implements: a verdict on each packet as it arrives, as it leaves, or both.

use super::link::{Link, WireBacklog};
use crate::math::fixed::Packets;
use crate::math::units::Nanos;
use crate::platform::Ecn;
use crate::uapi::settings::Settings;
use crate::uapi::stat::Report;

/// What should become of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Let it go on.
    Pass,
    /// Signal congestion: mark it if it is ECN-capable and `ecn` is on, and else drop it.
    Mark,
    /// Drop it. Flow queueing under a `ceiling` still marks a flow that marks have slowed.
    Drop,
}

/// A packet that arrives.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Offer {
    /// The time.
    pub now: Nanos,
    /// What is queued before it, without the bursts that `max-burst` lets pass.
    pub backlog: WireBacklog,
    /// Its bytes on the link.
    pub bytes: u32,
    /// Its packets on the link: more than 1 for a GSO packet.
    pub segments: u32,
    /// Its ECN codepoint, if the AQM [reads packets](QueueManager::READS_PACKETS).
    pub ecn: Ecn,
    /// Whether a guard has already decided for it. The verdict is then ignored.
    pub is_decided: bool,
}

/// A packet that is about to leave.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Departure {
    /// The time.
    pub now: Nanos,
    /// How long it has been queued.
    pub sojourn: Nanos,
    /// What is queued behind it.
    pub backlog: WireBacklog,
    /// Its bytes on the link.
    pub bytes: u32,
    /// Its ECN codepoint when it arrived.
    pub ecn: Ecn,
}

/// The state of an AQM for one backlog: a single queue, or all flows' queues together.
///
/// It only gives verdicts. The scheduler carries them out and the qdisc counts them, so an AQM
/// cannot lose a packet or leave a counter wrong.
pub trait QueueManager: Clone + Send + 'static {
    /// Its options in the form in which it uses them.
    type Params: Send;

    /// Whether it needs [`Self::on_dequeue`] and ECN codepoints. They cost a clock reading at
    /// each dequeue, and a look at each packet's header.
    const READS_PACKETS: bool = true;

    /// [`Self::READS_PACKETS`], for an AQM that is chosen at run time.
    fn reads_packets(_params: &Self::Params) -> bool {
        Self::READS_PACKETS
    }

    /// Reads the options.
    fn params(settings: &Settings) -> Self::Params;

    /// The state before the first packet.
    fn new(params: &Self::Params) -> Self;

    /// Gives a verdict on an arrival. With `flows`, it falls on the head of a heavy flow instead.
    fn on_enqueue(
        &mut self,
        _params: &Self::Params,
        _link: &Link,
        _offer: &Offer,
        _random: impl FnOnce() -> u32,
    ) -> Verdict {
        Verdict::Pass
    }

    /// Gives a verdict on a departure. After a drop it is asked about the next packet. A queue's
    /// last packet is never dropped, so a parent always gets a packet from a child that has one.
    fn on_dequeue(
        &mut self,
        _params: &Self::Params,
        _link: &Link,
        _departure: &Departure,
    ) -> Verdict {
        Verdict::Pass
    }

    /// A packet of `bytes` has been marked, or dropped for any reason but the ACK filter.
    fn on_signal(&mut self, _bytes: u32, _dropped: bool) {}

    /// That drop was for want of room: at `limit`, `memlimit` or the `ceiling`.
    fn on_overflow(&mut self, _params: &Self::Params) {}

    /// A packet has found the queue empty, and no guard would let it be dropped. Returns
    /// whether this call can stand in for [`Self::on_enqueue`], which saves reading the clock.
    fn on_bypass(&mut self, _bytes: u32) -> bool {
        false
    }

    /// A shared option has changed. (When the profile or one of its own does, it is made anew.)
    fn on_change(&mut self, _params: &Self::Params, _now: Nanos) {}

    /// The link with the AQM's own target, if that is not `target` or `qref`.
    fn aim(_params: &Self::Params, link: Link) -> Link {
        link
    }

    /// The queue length below which the `ceiling` must not lie.
    fn min_ceiling(_params: &Self::Params, _link: &Link) -> Packets {
        Packets::ZERO
    }

    /// Reports `prob` and its own statistics.
    fn report(
        &self,
        params: &Self::Params,
        link: &Link,
        backlog: WireBacklog,
        now: Nanos,
        out: &mut impl Report,
    );
}
