// SPDX-License-Identifier: GPL-2.0

//! A tier without flow queueing: one FIFO, whose law judges each arrival. `l4s` sets a
//! [queue for scalable flows](super::coupling) beside it, and `redtail` a [drop-tail one](super::tail).

use super::burst::MIN_BURST;
use super::coupling::Scalable;
use super::fifo::Fifo;
use super::state::State;
use super::tail::Tail;
use super::{ack_filter, MAX_DEQUEUE_DROPS};
use crate::aqm::guarded::{Guarded, Params};
use crate::aqm::guards::Guards;
use crate::aqm::link::{Estimate, WireBacklog};
use crate::aqm::manager::{QueueManager, Verdict};
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Timestamp};
use crate::platform::{Cb, DropReason, Env, NoMemory, Packet, Platform};
use crate::qdisc::call::Call;
use crate::uapi::settings::Settings;
use crate::uapi::shared::L4S;

/// A burst that outlasts its allowance, as a page does beside a bulk flow, is spared the ceiling for
/// this many `max-burst`s more: dropping every arrival until it had drained would cost TCP a timeout
/// (RFC 7928's bursts). It must follow twice as long below the ceiling, or it is a standing queue.
const EXTENSION: u64 = 2;

/// A FIFO and its guards' memory of it.
pub(super) struct Queue<P: Platform> {
    pub(super) fifo: Fifo<P>,
    state: State,
    /// When it last held a burst, and when it was last above the ceiling without an allowance.
    last_burst: Timestamp,
    last_above: Timestamp,
    /// When its burst's extension began.
    extended: Option<Timestamp>,
}

/// What the guards make of an arrival.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Admission {
    /// The law does not see it, or it would punish the packets that follow.
    Burst,
    Standing,
    AboveCeiling,
}

impl<P: Platform> Queue<P> {
    pub(super) fn new() -> Self {
        Self {
            fifo: Fifo::new(),
            state: State::new(0),
            last_burst: Timestamp::default(),
            last_above: Timestamp::default(),
            extended: None,
        }
    }

    #[inline]
    pub(super) fn admit(&mut self, packet: &P::Packet, guards: &Guards) -> Admission {
        let (backlog, now) = (self.fifo.backlog(), packet.cb().enqueued);
        if backlog.bytes <= guards.mtu.into() || backlog.segments <= 1 {
            self.state.restart(now, guards.is_underused);
        }
        if self.state.covers(&self.fifo, packet, guards, false) {
            if backlog.bytes >= guards.mtu.saturating_mul(MIN_BURST).into() {
                self.last_burst = now;
            }
            Admission::Burst
        } else if guards.is_above_ceiling(backlog) && !self.is_extended(guards, now) {
            Admission::AboveCeiling
        } else {
            Admission::Standing
        }
    }

    #[inline(never)]
    fn is_extended(&mut self, guards: &Guards, now: Timestamp) -> bool {
        let extension = guards.max_burst.repeated(EXTENSION);
        if now.since(core::mem::replace(&mut self.last_above, now)) > extension.repeated(2) {
            self.extended = (now.since(self.last_burst) < guards.max_burst).then_some(now);
        }
        self.extended = self.extended.filter(|&since| now.since(since) < extension);
        self.extended.is_some() && self.fifo.backlog().bytes < guards.burst_bytes
    }

    /// Takes the next packet, after dropping those that the law or an overrun of the guards says, but
    /// never the last. A queue that has `guards` of its own has no law.
    #[inline]
    pub(super) fn dequeue<A: QueueManager, E: Env<P>>(
        &mut self,
        guards: Option<&Guards>,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<P::Packet> {
        let mut packet = self.fifo.pop()?;
        for _ in 0..MAX_DEQUEUE_DROPS {
            let (backlog, aqm) = (
                self.fifo.backlog(),
                aqms.get_mut(usize::from(packet.cb().tier))?,
            );
            let reason = if guards.unwrap_or(&aqm.guards).is_overrun(backlog) {
                DropReason::Ceiling
            } else if !call.common.params.reads_packets || guards.is_some() || self.state.is_burst()
            {
                break;
            } else {
                match aqm.on_dequeue(&packet, backlog, call) {
                    Verdict::Pass => break,
                    Verdict::Mark if aqm.mark(&mut packet, call) => break,
                    Verdict::Mark | Verdict::Drop => DropReason::Congested,
                }
            };
            let Some(next) = self.fifo.pop() else { break };
            call.drop_and_tell(core::mem::replace(&mut packet, next), reason, aqms);
        }
        Some(packet)
    }
}

pub(crate) struct Single<P: Platform> {
    classic: Queue<P>,
    l4s: Option<P::Box<Scalable<P>>>,
    tail: Option<P::Box<Tail<P>>>,
}

impl<P: Platform> Single<P> {
    /// One for each of so many tiers.
    #[inline(never)]
    pub(crate) fn table(tiers: usize, settings: &Settings) -> Result<P::Table<Self>, NoMemory> {
        let mut singles = P::table(tiers, || Self {
            classic: Queue::new(),
            l4s: None,
            tail: None,
        })?;
        for single in singles.iter_mut() {
            if settings.value(&L4S) {
                single.l4s = Some(P::boxed(Scalable::new)?);
            }
            if !settings.kind().classes.is_empty() {
                single.tail = Some(P::boxed(|| Tail::new(settings))?);
            }
        }
        Ok(singles)
    }

    /// What is in the law's queue, the L4S queue and the drop-tail queue.
    #[inline]
    pub(crate) fn backlogs(&self) -> [WireBacklog; 3] {
        let of = |fifo: Option<&Fifo<P>>| fifo.map(Fifo::backlog).unwrap_or_default();
        [
            self.classic.fifo.backlog(),
            of(self.l4s.as_ref().map(|l4s| &l4s.fifo)),
            of(self.tail.as_ref().map(|tail| &tail.queue.fifo)),
        ]
    }

    /// The queue that has this place in [`Self::backlogs`].
    pub(crate) fn fifo(&mut self, place: usize) -> &mut Fifo<P> {
        match (place, &mut self.l4s, &mut self.tail) {
            (1, Some(l4s), _) => &mut l4s.fifo,
            (2, _, Some(tail)) => &mut tail.queue.fifo,
            _ => &mut self.classic.fifo,
        }
    }

    /// The place of a packet's queue.
    pub(crate) fn place(cb: &Cb) -> usize {
        if cb.has(Cb::TAIL) {
            2
        } else {
            cb.has(Cb::L4S).into()
        }
    }

    /// The backlog that the law sees.
    pub(crate) fn standing(&self, guards: &Guards) -> WireBacklog {
        let backlog = self.classic.fifo.backlog();
        match self.classic.state.is_burst() && backlog.bytes < guards.burst_bytes {
            true => WireBacklog::default(),
            false => backlog,
        }
    }

    /// The probability that the law's queue couples to the L4S queue.
    pub(crate) fn coupled(&self) -> Ratio {
        self.l4s.as_deref().map_or(Ratio::ZERO, Scalable::coupled)
    }

    pub(crate) fn tail(&self) -> Option<&Tail<P>> {
        self.tail.as_deref()
    }

    /// A flow has left the drop-tail queue, or else the law's, after the packet numbered `last`.
    pub(crate) fn keep_order(&mut self, left_tail: bool, last: u32) {
        if let Some(tail) = &mut self.tail {
            tail.keep_order(left_tail, last);
        }
    }

    /// Gives up every packet, each flow's in order.
    pub(crate) fn drain_into(&mut self, all: &mut Fifo<P>) {
        if let Some(l4s) = &mut self.l4s {
            all.append(&mut l4s.fifo);
        }
        if let Some(tail) = &mut self.tail {
            tail.drain_into(&mut self.classic.fifo, all);
        }
        all.append(&mut self.classic.fifo);
    }

    #[inline(never)]
    pub(crate) fn follow<A: QueueManager>(
        &mut self,
        aqm: &Guarded<A>,
        params: &Params<A>,
        estimate: &Estimate,
        elapsed: Nanos,
        now: Nanos,
    ) {
        let standing = self.standing(&aqm.guards);
        if let Some(l4s) = &mut self.l4s {
            l4s.follow(aqm.probability(params, standing, now), elapsed, &aqm.guards);
        }
        if let Some(tail) = &mut self.tail {
            tail.follow(params, estimate);
        }
    }

    /// Queues a packet, or drops it and says why.
    #[inline]
    pub(crate) fn enqueue<A: QueueManager, E: Env<P>>(
        &mut self,
        mut packet: P::Packet,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Result<(), DropReason> {
        let (cb, place) = (packet.cb(), Self::place(&packet.cb()));
        // The queue is then no longer than before, so the law need not know.
        let replaces_ack = cb.has(Cb::ACK) && call.may_drop_queued() && {
            let mode = call.common.params.ack_filter;
            let ack = ack_filter::remove_redundant(self.fifo(place), &packet, mode);
            ack.map(|ack| call.drop_packet(ack, DropReason::RedundantAck))
                .is_some()
        };
        let (mut admission, mut verdict) = (Admission::Standing, Verdict::Pass);
        let mut aqm = aqms.get_mut(usize::from(cb.tier));
        match (place, &mut aqm, self.tail.as_deref_mut()) {
            _ if replaces_ack => {}
            (0, Some(aqm), _) => {
                admission = self.classic.admit(&packet, &aqm.guards);
                let backlog = match admission {
                    Admission::Burst => WireBacklog::default(),
                    _ => self.classic.fifo.backlog(),
                };
                verdict = aqm.on_enqueue(&packet, backlog, admission != Admission::Standing, call);
            }
            (1, ..) if self.l4s.as_deref_mut().is_some_and(Scalable::is_overloaded) => {
                verdict = Verdict::Drop
            }
            (2, _, Some(tail)) => admission = tail.queue.admit(&packet, &tail.guards),
            _ => {}
        }
        let is_signalled = admission == Admission::AboveCeiling || verdict != Verdict::Pass;
        if let Some(l4s) = self.l4s.as_mut().filter(|_| place == 0) {
            l4s.note_classic(is_signalled);
        }
        let reason = match verdict {
            _ if admission == Admission::AboveCeiling => DropReason::Ceiling,
            Verdict::Drop => DropReason::Congested,
            _ if call.is_over_limit() => DropReason::Overlimit,
            Verdict::Mark if !aqm.is_some_and(|aqm| aqm.mark(&mut packet, call)) => {
                DropReason::Congested
            }
            Verdict::Mark | Verdict::Pass => {
                self.fifo(place).push(packet);
                return Ok(());
            }
        };
        call.drop_and_tell(packet, reason, aqms);
        Err(reason)
    }

    /// Takes the next packet. It may drop others, but gives one whenever it has any.
    #[inline]
    pub(crate) fn dequeue<A: QueueManager, E: Env<P>>(
        &mut self,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<P::Packet> {
        let has_classic = !self.classic.fifo.is_empty();
        let has_l4s = self.l4s.as_ref().is_some_and(|l4s| !l4s.fifo.is_empty());
        let tail = self.tail.as_mut();
        let is_tails = tail.is_some_and(|tail| tail.is_next(&mut self.classic.fifo, has_l4s));
        let packet = match (&mut self.l4s, self.tail.as_deref_mut()) {
            (Some(l4s), _) if !is_tails && l4s.is_next(has_classic) => l4s.dequeue(aqms, call),
            (_, tail) => {
                // A drop at the head could carry a queue past a barrier.
                let has_barrier = tail.as_deref().is_some_and(Tail::has_barrier);
                let (queue, guards) = match tail {
                    Some(tail) if is_tails => (&mut tail.queue, Some(&tail.guards)),
                    _ => (&mut self.classic, None),
                };
                match has_barrier {
                    true => queue.fifo.pop(),
                    false => queue.dequeue(guards, aqms, call),
                }
            }
        }?;
        if let Some(l4s) = self.l4s.as_mut().filter(|_| !is_tails) {
            l4s.charge(&packet.cb());
        }
        if let Some(tail) = &mut self.tail {
            tail.charge(&packet.cb(), has_classic || has_l4s);
        }
        Some(packet)
    }
}
