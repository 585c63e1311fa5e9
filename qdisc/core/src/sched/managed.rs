// SPDX-License-Identifier: GPL-2.0

//! An AQM with the queues that the flow mode asks for.

use super::flows::FlowQueues;
use super::guarded::Guarded;
use super::scheduler::{Configurable, Context, Scheduler};
use super::single::SingleQueue;
use crate::aqm::link::{Estimate, WireBacklog};
use crate::aqm::manager::QueueManager;
use crate::math::units::Nanos;
use crate::packet::classify::{Headers, Needs};
use crate::platform::{DropReason, NoMemory, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::FlowMode;
use crate::uapi::stat::Report;

/// The scheduler of a kind that is one AQM.
pub enum Managed<P: Platform, A: QueueManager> {
    /// With `flowblind`.
    Single(SingleQueue<P, A>),
    /// With any other flow mode.
    Flows(FlowQueues<P, A>),
}

impl<P: Platform, A: QueueManager> Managed<P, A> {
    fn guarded(&mut self) -> &mut Guarded<A> {
        match self {
            Self::Single(queue) => &mut queue.aqm,
            Self::Flows(queues) => &mut queues.aqm,
        }
    }
}

impl<P: Platform, A: QueueManager> Scheduler<P> for Managed<P, A> {
    #[inline(always)]
    fn enqueue(
        &mut self,
        packet: P::Packet,
        headers: &Headers,
        cx: &mut impl Context<P>,
    ) -> Result<(), DropReason> {
        match self {
            Self::Single(inner) => inner.enqueue(packet, headers, cx),
            Self::Flows(inner) => inner.enqueue(packet, headers, cx),
        }
    }

    #[inline(always)]
    fn dequeue(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        match self {
            Self::Single(inner) => inner.dequeue(cx),
            Self::Flows(inner) => inner.dequeue(cx),
        }
    }

    fn drop_longest(&mut self, cx: &mut impl Context<P>) -> bool {
        match self {
            Self::Single(inner) => inner.drop_longest(cx),
            Self::Flows(inner) => inner.drop_longest(cx),
        }
    }

    #[inline(always)]
    fn backlog(&self) -> WireBacklog {
        match self {
            Self::Single(inner) => inner.backlog(),
            Self::Flows(inner) => inner.backlog(),
        }
    }

    #[inline(always)]
    fn bypass(&mut self, packet: P::Packet) -> Result<(), P::Packet> {
        match self {
            Self::Single(inner) => inner.bypass(packet),
            Self::Flows(inner) => inner.bypass(packet),
        }
    }

    #[inline(always)]
    fn dequeue_unsignalled(&mut self) -> Option<P::Packet> {
        match self {
            Self::Single(inner) => inner.dequeue_unsignalled(),
            Self::Flows(_) => None,
        }
    }
}

impl<P: Platform, A: QueueManager> Configurable<P> for Managed<P, A> {
    fn needs(_settings: &Settings) -> Needs {
        Needs {
            ecn: A::READS_PACKETS,
            ..Needs::default()
        }
    }

    fn new(settings: &Settings) -> Result<Self, NoMemory> {
        match FlowMode::of(settings) {
            FlowMode::Blind => Ok(Self::Single(SingleQueue::new(settings))),
            mode => FlowQueues::new(settings, mode).map(Self::Flows),
        }
    }

    fn inherit(&mut self, old: &Self) {
        self.guarded().aqm.clone_from(match old {
            Self::Single(queue) => &queue.aqm.aqm,
            Self::Flows(queues) => &queues.aqm.aqm,
        });
    }

    fn change(&mut self, old: &Settings, new: &Settings, now: Nanos) {
        self.guarded().change(old, new, now);
    }

    fn follow(&mut self, estimate: &Estimate, now: Nanos) {
        match self {
            Self::Single(queue) => _ = queue.aqm.follow(estimate),
            Self::Flows(queues) => queues.follow(estimate, now),
        }
    }

    fn drain(&mut self) -> Option<P::Packet> {
        match self {
            Self::Single(queue) => queue.fifo.pop(),
            Self::Flows(queues) => queues.drain(),
        }
    }

    fn requeue(&mut self, packet: P::Packet, headers: &Headers) {
        match self {
            Self::Single(queue) => queue.fifo.push(packet),
            Self::Flows(queues) => {
                let index = queues.table.find(headers.queue);
                queues.table.push(index, packet);
            }
        }
    }

    fn reset(&mut self) {
        match self {
            Self::Single(queue) => queue.aqm.reset(),
            Self::Flows(queues) => queues.reset(),
        }
    }

    fn report(&self, now: Nanos, out: &mut impl Report) {
        match self {
            Self::Single(inner) => inner.report(now, out),
            Self::Flows(inner) => inner.report(now, out),
        }
    }
}
