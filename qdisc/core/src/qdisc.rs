// SPDX-License-Identifier: GPL-2.0

//! One qdisc's packet path: [`Qdisc::enqueue`] and [`Qdisc::dequeue`].

pub(crate) mod call;
mod classes;
mod control;
mod instances;

pub use crate::class::leases::room_for;
pub use crate::packet::classify::Overrides;
pub use call::Backlog;
pub use control::Change;
pub use instances::{Instances, Totals};

use crate::aqm::manager::QueueManager;
use crate::class::Scheduler;
use crate::flow::fifo::Fifo;
use crate::link::estimator::Estimator;
use crate::link::framing::Framing;
use crate::math::units::Nanos;
use crate::packet::classify::Headers;
use crate::platform::{Cb, DropReason, Env, Packet, Platform};
use crate::uapi::settings::Settings;
use call::{Call, Common};

/// What a dequeue gives.
#[derive(Debug)]
pub enum Dequeued<T> {
    /// The next packet.
    Packet(T),
    /// No packet may leave before this time.
    NotBefore(Nanos),
    /// There is no packet.
    Empty,
}

/// A qdisc whose AQM is `A`.
pub struct Qdisc<P: Platform, A: QueueManager> {
    common: Common<P, A>,
    /// Packets that leave before any of the scheduler's: those that a change of the tables found
    /// queued, or one that found the qdisc empty.
    unscheduled: Fifo<P>,
    /// Whether they are of the first sort, and so count as best effort.
    is_inherited: bool,
    scheduler: Scheduler<P, A>,
    framing: Framing,
    /// A GSO packet that takes more bytes on the link is split.
    split_above: u32,
    /// The environment's tick when the clock was last read for an arrival.
    tick: u32,
    /// A reading of the clock that no dequeue has followed yet, or 0.
    recent: Nanos,
    /// Whether no option needs the headers of a packet.
    may_bypass: bool,
    estimator: Estimator,
    settings: P::Box<Settings>,
}

impl<P: Platform, A: QueueManager> Qdisc<P, A> {
    /// What is queued.
    #[inline]
    pub fn backlog(&self) -> Backlog {
        Backlog {
            packets: self.common.buffer.packets,
            bytes: self.common.buffer.bytes as u32,
        }
    }

    /// Queues a packet, or hands it to [`Env::drop_packet`] and says why. A split packet counts as
    /// queued if any of its segments is. Other packets may be dropped, but never all of them.
    #[inline]
    pub fn enqueue(
        &mut self,
        mut packet: P::Packet,
        overrides: Overrides,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let wire = self.framing.wire(&packet);
        // With one queue, most packets of most links find it empty, and need neither a verdict nor
        // the clock: the first of each tick sees to the law's intervals.
        let is_alone = self.may_bypass && self.common.buffer.packets | env.requeued() == 0;
        if is_alone
            && env.tick() == self.tick
            && packet.segments() == 1
            && self.scheduler.bypass(0, wire)
        {
            packet.set_cb(Cb {
                wire,
                memory: packet.memory(),
                enqueued: self.estimator.last_arrival.into(),
                ..Cb::default()
            });
            self.common.buffer.add(&packet);
            self.pass(packet, wire);
            return Ok(());
        }
        self.schedule(packet, wire, overrides, env)
    }

    #[inline(never)]
    fn schedule(
        &mut self,
        mut packet: P::Packet,
        wire: u32,
        overrides: Overrides,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let (now, segments) = (env.now(), packet.segments());
        if self.estimator.is_due(wire, segments, now) {
            self.follow_link(now, env.mtu());
        }
        let is_same_tick = core::mem::replace(&mut self.tick, env.tick()) == self.tick;
        (self.estimator.last_arrival, self.recent) = (now, now);
        if self.common.classes.is_some() {
            return self.enqueue_in_tree(packet, wire, overrides, env);
        }
        let headers = self.common.classifier.classify::<P>(&mut packet, overrides);
        if segments > 1 && wire > self.split_above {
            return self.admit_segments(packet, &headers, env);
        }
        // On a link with capacity to spare, a packet that need not wait takes nobody's share.
        let is_idle = self.common.buffer.packets | env.requeued() == 0
            && self.estimator.estimate.is_underused;
        if is_idle && is_same_tick && segments == 1 && self.common.shaper.holds_until(now).is_none()
        {
            self.label(&mut packet, wire, &headers);
            let mut call = Call::new(&mut self.common, env, now);
            if self.scheduler.pass(&packet, &headers, &mut call) {
                call.arrived(&packet);
                self.is_inherited = false;
                self.pass(packet, wire);
                return Ok(());
            }
        }
        self.admit(packet, wire, &headers, env)
    }

    /// Holds the only packet, which has been counted in.
    #[inline]
    fn pass(&mut self, packet: P::Packet, wire: u32) {
        self.estimator.traffic.arrived(wire, 1);
        self.common.stats.counters.queued(1);
        self.unscheduled.push(packet);
    }

    #[inline]
    fn label(&self, packet: &mut P::Packet, wire: u32, headers: &Headers) {
        packet.set_cb(Cb {
            wire,
            memory: packet.memory(),
            enqueued: self.estimator.last_arrival.into(),
            number: 0,
            tier: headers.tier,
            account: headers.account,
            flags: headers.flags,
        });
    }

    #[inline(never)]
    fn admit(
        &mut self,
        mut packet: P::Packet,
        wire: u32,
        headers: &Headers,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        self.label(&mut packet, wire, headers);
        self.estimator.traffic.arrived(wire, packet.segments());
        let mut call = Call::new(&mut self.common, env, self.estimator.last_arrival);
        self.scheduler.enqueue(packet, headers, &mut call)?;
        self.common
            .stats
            .counters
            .queued(self.common.buffer.packets);
        Ok(())
    }

    #[inline(never)]
    fn admit_segments(
        &mut self,
        packet: P::Packet,
        headers: &Headers,
        env: &mut impl Env<P>,
    ) -> Result<(), DropReason> {
        let mut outcome = Err(DropReason::Unsplittable);
        match packet.split() {
            Ok(segments) => {
                for segment in segments {
                    let wire = self.framing.wire(&segment);
                    outcome = outcome.or(match self.common.classes {
                        Some(_) => self.admit_to_class(segment, wire, headers, env),
                        None => self.admit(segment, wire, headers, env),
                    });
                }
            }
            Err(mut packet) => {
                let wire = self.framing.wire(&packet);
                self.label(&mut packet, wire, headers);
                let mut call = Call::new(&mut self.common, env, Nanos::ZERO);
                call.arrived(&packet);
                call.drop_packet(packet, DropReason::Unsplittable);
            }
        }
        outcome
    }

    /// The next packet, or why there is none. Packets before it may be handed to
    /// [`Env::drop_packet`], but only when one is given.
    #[inline]
    pub fn dequeue<E: Env<P>>(&mut self, env: &mut E) -> Dequeued<P::Packet> {
        if self.common.buffer.packets == 0 {
            return Dequeued::Empty;
        }
        if self.common.classes.is_some() {
            return self.dequeue_from_tree(env).unwrap_or(Dequeued::Empty);
        }
        let mut now = Nanos::ZERO;
        if self.common.shaper.is_on() {
            // The reading of an enqueue or a dequeue serves the call that follows it at once. Should
            // that come late, the time that it gives has passed, and it is called again.
            let recent = core::mem::take(&mut self.recent);
            if let Some(delay) = E::POLL_DELAY.filter(|_| recent != Nanos::ZERO) {
                if let Some(time) = self
                    .common
                    .shaper
                    .holds_until(Nanos(recent.0.wrapping_add(delay.0)))
                {
                    return Dequeued::NotBefore(time);
                }
            }
            now = env.now();
            if let Some(time) = self.common.shaper.holds_until(now) {
                return Dequeued::NotBefore(time);
            }
        }
        self.send(now, env)
            .map_or(Dequeued::Empty, Dequeued::Packet)
    }

    /// A packet that is in no scheduler.
    #[inline]
    fn pop_unscheduled(&mut self) -> Option<P::Packet> {
        let mut packet = self.unscheduled.pop()?;
        if self.is_inherited {
            let account = self.scheduler.best_effort();
            packet.set_cb(Cb {
                account,
                ..packet.cb()
            });
        }
        Some(packet)
    }

    #[inline]
    fn send(&mut self, now: Nanos, env: &mut impl Env<P>) -> Option<P::Packet> {
        let first = self.pop_unscheduled();
        let mut call = Call::new(&mut self.common, env, now);
        let packet = first.or_else(|| self.scheduler.dequeue(0, &mut call))?;
        let now = call.time_if_read();
        self.depart(&packet, now, env);
        Some(packet)
    }

    /// Counts out a packet that leaves for the link. `now` is 0 unless the clock has been read.
    #[inline]
    fn depart(&mut self, packet: &P::Packet, now: Nanos, env: &mut impl Env<P>) {
        let mut call = Call::new(&mut self.common, env, now);
        call.sent(packet);
        let (bytes, is_backlogged) = (packet.cb().wire, call.common.is_backlogged());
        if !self.estimator.departed(bytes, is_backlogged) {
            let now = call.now();
            if self.estimator.time_departure(bytes, is_backlogged, now) {
                self.follow_link(now, env.mtu());
            }
        }
        if self.common.shaper.is_on() {
            self.recent = if is_backlogged { now } else { Nanos::ZERO };
            self.common.shaper.sent(bytes, is_backlogged, now, env);
        }
    }

    /// Renews the estimate of the link, and all that follows from it.
    #[inline(never)]
    fn follow_link(&mut self, now: Nanos, (mtu, header): (u32, u32)) {
        let (before, common) = (self.estimator.estimate, &self.common);
        let frame = |mtu: u32| self.framing.frame(mtu.saturating_add(header), header);
        let (shaped, is_backlogged) = (common.shaper.rate(), common.is_backlogged());
        let estimate = self.estimator.renew(frame, mtu, shaped, is_backlogged, now);
        if estimate != before {
            self.split_above = self.estimator.split_above(&common.params.link);
        }
        self.scheduler.follow(&common.params, &estimate, now);
    }
}
