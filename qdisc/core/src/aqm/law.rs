// SPDX-License-Identifier: GPL-2.0

//! A control law: it turns observations into a drop probability, and does nothing else.

use crate::aqm::link::Link;
use crate::aqm::manager::Departure;
use crate::math::fixed::Packets;
use crate::math::units::{Nanos, Probability, Rate};
use crate::platform::Ecn;
use crate::uapi::kind::Kind;
use crate::uapi::settings::Settings;
use crate::uapi::stat::Report;

/// What a queue saw since its law's last update.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Interval {
    /// How many of the law's intervals this is: 1, or more if the queue was idle in them.
    pub periods: u32,
    /// Their length together.
    pub elapsed: Nanos,
    /// The bytes that arrived, dropped or not.
    pub arrived_bytes: u64,
    /// The bytes that were queued.
    pub admitted_bytes: u64,
    /// The packets that arrived.
    pub arrivals: u64,
    /// The packets that were dropped or marked.
    pub signals: u64,
    /// The queue's length now.
    pub queue: Packets,
    /// The mean length, judged by what arrivals found, or `queue` if there were none.
    pub mean_queue: Packets,
}

impl Interval {
    /// The rate of arrivals, dropped or not.
    pub fn arrival_rate(&self) -> Rate {
        Rate::of(self.arrived_bytes, self.elapsed)
    }

    /// The rate of what was queued.
    pub fn admitted_rate(&self) -> Rate {
        Rate::of(self.admitted_bytes, self.elapsed)
    }
}

/// A packet that asks to be queued.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Arrival {
    /// The length of the queue before it.
    pub queue: Packets,
    /// Its bytes on the link.
    pub bytes: u32,
    /// Its packets on the link: more than 1 for a GSO packet.
    pub segments: u32,
    /// The time since the arrival before it.
    pub gap: Nanos,
    /// Its ECN codepoint, if the law [reads packets](Law::READS_PACKETS).
    pub ecn: Ecn,
}

/// The state of a control law for one backlog: a single queue, or all flows' queues together.
///
/// It is made anew when a queue has been idle for some seconds, and when the profile or one of the
/// law's own options changes.
pub trait Law: Clone + Send + 'static {
    /// The law's name, options and statistics.
    const KIND: &'static Kind;

    /// Whether it needs [`Self::on_dequeue`] and ECN codepoints. They cost a clock reading at
    /// each dequeue, and a look at each packet's header.
    const READS_PACKETS: bool = false;

    /// The law's options in the form in which it uses them.
    type Params: Send;

    /// Reads the options.
    fn params(settings: &Settings) -> Self::Params;

    /// The time between calls to [`Self::update`].
    fn interval(_params: &Self::Params) -> Nanos {
        Nanos::millis(100)
    }

    /// The state before the first packet.
    fn new(params: &Self::Params) -> Self;

    /// Takes in an interval that has ended. A law that only reads events needs neither this nor
    /// [`Self::interval`].
    fn update(&mut self, _params: &Self::Params, _link: &Link, _seen: &Interval) {}

    /// The probability of dropping or marking a packet. This is the packet path, where a division
    /// costs as much as the rest of a law: divide in [`Self::update`] if you can.
    ///
    /// Under a `ceiling`, a packet that finds the queue empty may pass without this call.
    fn probability(&mut self, params: &Self::Params, link: &Link, arrival: &Arrival)
        -> Probability;

    /// A packet has been dropped for want of room: at `limit`, `memlimit` or the `ceiling`.
    fn on_overflow(&mut self, _params: &Self::Params, _now: Nanos) {}

    /// An arrival has found the queue empty, but for a burst that `max-burst` lets pass.
    /// [`Self::probability`] comes next.
    fn on_idle(&mut self, _params: &Self::Params, _now: Nanos) {}

    /// A packet is leaving, unless it is of such a burst or of an unresponsive flow.
    fn on_dequeue(&mut self, _params: &Self::Params, _departure: &Departure) {}

    /// Reports the law's own statistics.
    fn report(&self, _params: &Self::Params, _link: &Link, _out: &mut impl Report) {}

    /// The link with the law's own target, if that is not `target` or `qref`.
    fn aim(_params: &Self::Params, link: Link) -> Link {
        link
    }

    /// The queue length below which the `ceiling` must not lie.
    fn min_ceiling(_params: &Self::Params, _link: &Link) -> Packets {
        Packets::ZERO
    }
}
