// SPDX-License-Identifier: GPL-2.0

//! Flow queueing under one AQM.
//!
//! The AQM sees the whole backlog and the whole link, as it would with one queue, so the backlog
//! does not grow with the number of flows. Its drops and marks are not taken from the arrivals but
//! owed, and paid at the head of a flow that has had its share. The more are owed, the fewer flows
//! are spared. Three kinds of packet are hidden from the AQM: the bursts of flows below their share;
//! those of unresponsive flows, which are held to the ceiling's delay instead; and L4S packets,
//! which are marked by their own sojourn time.

use super::ack_filter;
use super::fifo::Fifo;
use super::flow_table::{Flow, FlowTable, Next, L4S_SHARE};
use super::guarded::Guarded;
use super::scheduler::{Context, Scheduler, MAX_DEQUEUE_DROPS};
use super::shares::Share;
use crate::aqm::link::{Estimate, WireBacklog};
use crate::aqm::manager::{QueueManager, Verdict};
use crate::math::units::{Nanos, Timestamp};
use crate::packet::classify::Headers;
use crate::platform::{Cb, DropReason, NoMemory, Packet, Platform};
use crate::uapi::settings::Settings;
use crate::uapi::shared::{FlowMode, FLOWS};
use crate::uapi::stat::Report;

/// A flow is heavy from this much of its share. CUBIC backs off to 0.7, so a flow that has just
/// done so is spared. Higher, signals wait for a flow to take them and the delay grows. A host
/// must have all but the whole of its share, or one with a single flow would never get there.
const HEAVY_SHARE: Share = Share { flow: 11, host: 15 };

/// A flow gets a burst allowance below this much of its share. Its bursts count less, so video
/// stays below it up to its whole share, and a bulk flow seldom does.
const BURST_SHARE: Share = Share { flow: 10, host: 14 };

/// The most signals that can be owed. More would be paid long after the AQM asked for them.
const MAX_OWED: u32 = 8;

/// From this many, a flow may lose the only packet that it has queued. Among many flows each has
/// TCP's least window, and only a timeout slows one further.
const OWED_FOR_TIMEOUTS: u32 = MAX_OWED / 2;

/// A flow is young for this many packets, which is most objects of a web page. A timeout would
/// take longer than its whole transfer.
const YOUNG_PACKETS: u8 = 64;

/// The strikes at which a flow counts as unresponsive. Each is a round in which it was signalled
/// with its packets waiting longer than the ceiling. TCP has all but emptied its queue after three.
const UNRESPONSIVE: u8 = 4;
/// The most strikes. A packet that leaves in good time takes one off, and an empty queue all.
const MAX_STRIKES: u8 = 20;
/// A flow with fewer packets queued earns no strike: its wait is that of a long round.
const MIN_STRIKE_BACKLOG: u64 = 3;

impl<P: Platform> Flow<P> {
    #[inline(always)]
    fn is_unresponsive(&self) -> bool {
        self.strikes >= UNRESPONSIVE
    }

    fn strike(&mut self) {
        self.strikes = self.strikes.saturating_add(1).min(MAX_STRIKES);
    }

    /// Notes a drop or a mark, unless the last was less than a `round` ago.
    #[inline(always)]
    fn note_signal(&mut self, now: Timestamp, round: Nanos, is_late: bool) {
        if now.since(self.signalled) >= round {
            self.signalled = now;
            if is_late && self.fifo.backlog().segments >= MIN_STRIKE_BACKLOG {
                self.strike();
            }
        }
    }

    /// What a packet counts towards its flow's share. A burst counts half, which also doubles its
    /// turns: it repays what the flow left unused. An unresponsive flow counts 3/8 more, so
    /// that the others are not heavy until they have nearly as much as it has.
    #[inline(always)]
    fn load_of(&self, cb: &Cb) -> u32 {
        match cb.has(Cb::HIDDEN) {
            false => cb.wire,
            true if self.is_unresponsive() => cb
                .wire
                .saturating_add(cb.wire >> 2)
                .saturating_add(cb.wire >> 3),
            true => cb.wire >> 1,
        }
    }
}

/// The flows' queues and their AQM.
pub struct FlowQueues<P: Platform, A: QueueManager> {
    pub(super) table: FlowTable<P>,
    pub(super) aqm: Guarded<A>,
    /// The signals that the AQM has asked for and no flow has had yet.
    owed: u32,
    /// The latest of those verdicts.
    verdict: Verdict,
    /// A packet that has waited for less than the target is not signalled. It is 0 without a floor.
    min_sojourn: Nanos,
    may_bypass: bool,
}

impl<P: Platform, A: QueueManager> FlowQueues<P, A> {
    pub(super) fn new(settings: &Settings, mode: FlowMode) -> Result<Self, NoMemory> {
        let isolates_hosts = matches!(
            mode,
            FlowMode::DualSrcHost | FlowMode::DualDstHost | FlowMode::Triple
        );
        Ok(Self {
            table: FlowTable::new(settings.value(&FLOWS) as usize, isolates_hosts)?,
            aqm: Guarded::new(settings),
            owed: 0,
            verdict: Verdict::Pass,
            min_sojourn: Nanos::ZERO,
            may_bypass: false,
        })
    }

    pub(super) fn follow(&mut self, estimate: &Estimate, now: Nanos) {
        self.table.follow(estimate, now);
        self.may_bypass = false;
        let has_changed = self.aqm.follow(estimate);
        if !(self.aqm.yield_to_l4s(estimate, now) || has_changed) {
            return;
        }
        let Guarded {
            link, guards, step, ..
        } = &self.aqm;
        self.table.l4s_target = estimate.capacity.bytes_in(step.target);
        self.min_sojourn = if guards.are_on() {
            link.time_for(link.target)
        } else {
            Nanos::ZERO
        };
    }

    /// The backlog that the AQM sees.
    #[inline(always)]
    fn standing(&self) -> WireBacklog {
        self.table.backlog.minus(self.table.hidden)
    }

    /// Whether that is above the ceiling, and above so many bursts.
    #[inline(always)]
    fn is_overloaded(&self, bursts: u64) -> bool {
        let (standing, guards) = (self.standing(), &self.aqm.guards);
        standing.bytes > guards.burst_bytes.wrapping_mul(bursts)
            && guards.is_above_ceiling(standing)
    }

    /// A packet that finds every queue empty cannot be dropped, so the AQM need only count it. The
    /// first after each estimate sees to its intervals.
    #[inline(always)]
    fn bypasses_aqm(&mut self, packet: &P::Packet) -> bool {
        self.table.active == 0
            && core::mem::replace(&mut self.may_bypass, self.aqm.guards.are_on())
            && packet.segments() == 1
            && self.aqm.aqm.on_bypass(packet.cb().wire)
    }

    #[inline(always)]
    fn owe(&mut self, verdict: Verdict) {
        if verdict != Verdict::Pass {
            (self.owed, self.verdict) = (self.owed.saturating_add(1).min(MAX_OWED), verdict);
        }
    }

    #[inline(never)]
    fn drop_head(&mut self, index: u32, reason: DropReason, cx: &mut impl Context<P>) -> bool {
        let head = self.table.take(index, Fifo::pop);
        head.map(|head| self.drop_packet(head, reason, cx))
            .is_some()
    }

    /// Drops a packet. The AQM hears of it only if it saw the packet.
    fn drop_packet(
        &mut self,
        packet: P::Packet,
        reason: DropReason,
        cx: &mut impl Context<P>,
    ) -> DropReason {
        if packet.cb().has(Cb::UNSEEN) {
            cx.drop_packet(packet, reason);
            return reason;
        }
        self.aqm.drop_packet(packet, reason, cx)
    }

    /// Drops a queued ACK that `arrival` makes redundant, if there is one.
    #[inline(never)]
    fn filter_ack(&mut self, index: u32, arrival: &P::Packet, cx: &mut impl Context<P>) -> bool {
        let mode = self.aqm.ack_filter;
        let ack = self.table.take(index, |fifo| {
            ack_filter::remove_redundant(fifo, arrival, mode)
        });
        ack.map(|ack| cx.drop_packet(ack, DropReason::RedundantAck))
            .is_some()
    }

    /// Makes room for an arrival to the flow `index`, at the cost of a much longer queue.
    #[inline(never)]
    fn evict_for(&mut self, index: u32, cx: &mut impl Context<P>) {
        cx.make_room(|cx| {
            let longest = self.table.longest();
            let backlog = self
                .table
                .get(longest)
                .map(|flow| flow.fifo.backlog())
                .unwrap_or_default();
            backlog.segments > 1
                && backlog.bytes > self.table.bytes_in(index).saturating_mul(2)
                && self.drop_head(longest, DropReason::Overlimit, cx)
        });
    }

    /// Keeps the backlog from growing: drops the head of the longest queue, or of the arrival's.
    #[inline(never)]
    fn shed_load(&mut self, index: u32, cx: &mut impl Context<P>) {
        let is_standing = |&index: &u32| {
            self.table
                .get(index)
                .is_some_and(|flow| !flow.allowance.is_open() && !flow.fifo.is_empty())
        };
        if let Some(victim) = [self.table.longest(), index].into_iter().find(is_standing) {
            self.drop_head(victim, DropReason::Ceiling, cx);
        }
    }

    /// Whether the flow `index` should have the next signal, on a packet that it has just given up.
    fn should_signal(&self, index: u32, cb: &Cb, now: Timestamp) -> bool {
        let Some(flow) = self.table.get(index) else {
            return false;
        };
        let (sojourn, behind) = (now.since(cb.enqueued), flow.fifo.backlog());
        // Packets that follow a loss let the sender find it without a timeout. A young flow that
        // has stopped sending has probably finished, and cannot slow down.
        let can_recover = match flow.age < YOUNG_PACKETS {
            true => behind.segments >= 2 && flow.is_sending,
            false => behind.segments >= 1 || self.owed >= OWED_FOR_TIMEOUTS,
        };
        // A packet that was queued before the last signal says nothing of the sender's answer.
        let is_due = now.since(flow.signalled) >= sojourn || self.owed >= MAX_OWED;
        if flow.allowance.is_open() || sojourn < self.min_sojourn || !can_recover || !is_due {
            return false;
        }
        // A queue of under a quarter of the longest is not what the AQM complains of.
        let longest = self
            .table
            .get(self.table.longest())
            .filter(|flow| !flow.allowance.is_open() && !flow.is_unresponsive());
        let is_long = longest.is_none_or(|longest| {
            longest.fifo.backlog().bytes >> 2 <= behind.bytes.saturating_add(cb.wire.into())
        });
        // Above the ceiling any flow of a heavy host will do, and above twice that any flow.
        let ceiling = self.aqm.guards.ceiling_time;
        if sojourn > ceiling {
            return sojourn - ceiling > ceiling
                || self.table.has_had(
                    Share {
                        flow: 0,
                        ..HEAVY_SHARE
                    },
                    index,
                    cb,
                );
        }
        is_long && self.table.has_had(HEAVY_SHARE, index, cb)
    }

    /// Whether an L4S packet has waited too long, or has been spared that wait although its flow has
    /// its share. The chance of that is a half, and 1 for the heaviest flow.
    fn should_mark_l4s(
        &mut self,
        next: Next,
        cb: &Cb,
        sojourn: Nanos,
        cx: &mut impl Context<P>,
    ) -> bool {
        let table = &self.table;
        let has_had = |more: u32| {
            let [flow, host] = [L4S_SHARE.flow, L4S_SHARE.host].map(|part| part.wrapping_add(more));
            table.has_had(Share { flow, host }, next.flow, cb)
        };
        let has_share = self.standing().segments != 0 && has_had(0);
        let is_first = next.goes_first();
        self.aqm
            .step
            .marks(cb.wire, sojourn, has_share && !is_first)
            || (has_share && is_first && has_had(cx.random() & 1))
    }

    /// Marks a departing packet or says why it should be dropped, if it is due for either.
    #[inline(never)]
    fn mark_or_drop(
        &mut self,
        next: Next,
        packet: &mut P::Packet,
        follows_drop: bool,
        cx: &mut impl Context<P>,
    ) -> Option<DropReason> {
        let (index, now, cb) = (next.flow, cx.now(), packet.cb());
        let sojourn = Timestamp::from(now).since(cb.enqueued);
        let is_late = sojourn > self.aqm.guards.ceiling_time;
        let flow = self.table.get_mut(index)?;
        if flow.is_unresponsive() && is_late && !flow.fifo.is_empty() {
            flow.strike();
            return Some(DropReason::Ceiling);
        }
        if !is_late && !follows_drop {
            flow.strikes = flow.strikes.saturating_sub(1);
        }
        if cb.has(Cb::L4S) {
            // Marks begin long before the ceiling, so a strike must allow for a whole round trip.
            if is_late {
                flow.note_signal(now.into(), sojourn + self.aqm.step.rtt, true);
            }
            if self.should_mark_l4s(next, &cb, sojourn, cx) {
                cx.mark(packet);
            }
            return None;
        }
        let has_strikes = flow.strikes != 0;
        if A::READS_PACKETS && !flow.allowance.is_open() && !cb.has(Cb::HIDDEN) {
            let verdict = self.aqm.on_dequeue(packet, self.standing(), now);
            self.owe(verdict);
        }
        if self.owed == 0 || !self.should_signal(index, &cb, now.into()) {
            return None;
        }

        // Under a ceiling, dense marks turn into drops only for a flow that they have not slowed.
        let may_mark = self.verdict != Verdict::Drop || (self.aqm.guards.are_on() && !has_strikes);
        let is_marked = may_mark && self.aqm.mark(packet, cx);
        if !is_marked && self.table.active == 0 {
            return None;
        }
        self.owed = self.owed.saturating_sub(1);
        self.table
            .get_mut(index)?
            .note_signal(now.into(), sojourn, is_late);
        (!is_marked).then_some(DropReason::Congested)
    }

    pub(super) fn drain(&mut self) -> Option<P::Packet> {
        let next = self.table.next()?;
        self.table.take(next.flow, Fifo::pop)
    }

    pub(super) fn reset(&mut self) {
        self.owed = 0;
        self.aqm.reset();
    }

    pub(super) fn report(&self, now: Nanos, out: &mut impl Report) {
        self.aqm.report(self.standing(), now, out);
    }
}

impl<P: Platform, A: QueueManager> Scheduler<P> for FlowQueues<P, A> {
    #[inline(never)]
    fn enqueue(
        &mut self,
        mut packet: P::Packet,
        headers: &Headers,
        cx: &mut impl Context<P>,
    ) -> Result<(), DropReason> {
        let (index, mut cb, now) = (self.table.find(headers.queue), packet.cb(), cx.now().into());
        // The queue is then no longer than before, so the AQM need not know.
        let replaces_ack =
            cb.has(Cb::ACK) && cx.may_drop_queued() && self.filter_ack(index, &packet, cx);

        // All flows together may have one burst queued, or two on a link that was not full.
        let (guards, mtu) = (&self.aqm.guards, self.aqm.link.mtu);
        let has_room_for_burst =
            self.table.hidden.bytes < guards.burst_bytes << u32::from(guards.is_underused);
        let is_below_share = self.table.bytes_in(index) == 0
            && (guards.is_underused || !self.table.has_had(BURST_SHARE, index, &cb));
        let Some(flow) = self.table.get_mut(index) else {
            return Err(self.drop_packet(packet, DropReason::Overlimit, cx));
        };
        let backlog = flow.fifo.backlog();
        if flow.fifo.is_empty() {
            flow.allowance.restart(now, is_below_share);
            flow.strikes = 0;
        } else if !has_room_for_burst && backlog.bytes < guards.burst_bytes {
            flow.allowance.close();
        }
        let is_covered = flow.allowance.covers(guards, mtu, backlog.bytes, now, || {
            packet.is_flow_controlled()
        });
        let is_unresponsive = flow.is_unresponsive();
        // On a full link, a flow's first two packets are no burst but part of the standing queue.
        let is_burst = is_covered && (guards.is_underused || backlog.bytes > mtu.into());

        // One flow's backlog is bounded by the ceiling or by a burst, whichever is more.
        if !is_covered
            && guards.is_above_ceiling(backlog)
            && (is_unresponsive || backlog.bytes >= guards.burst_bytes)
        {
            if flow.allowance.is_open() || !cx.may_drop_queued() {
                cx.drop_packet(packet, DropReason::Ceiling);
                return Err(DropReason::Ceiling);
            }
            flow.strike();
            self.drop_head(index, DropReason::Ceiling, cx);
        }

        if is_burst || is_unresponsive {
            cb.flags |= Cb::HIDDEN;
            packet.set_cb(cb);
        }
        if !is_unresponsive && !replaces_ack && !cb.has(Cb::L4S) && !self.bypasses_aqm(&packet) {
            let verdict = self.aqm.on_enqueue(&packet, self.standing(), is_burst, cx);
            self.owe(verdict);
        }

        if self.is_overloaded(2) && cx.may_drop_queued() && !cb.has(Cb::L4S) {
            self.shed_load(index, cx);
        }
        if cx.is_over_limit() {
            self.evict_for(index, cx);
            if cx.is_over_limit() {
                return Err(self.drop_packet(packet, DropReason::Overlimit, cx));
            }
        }
        self.table.push(index, packet);
        Ok(())
    }

    #[inline(never)]
    fn dequeue(&mut self, cx: &mut impl Context<P>) -> Option<P::Packet> {
        // An overload is cut at once, while the AQM catches up.
        if self.is_overloaded(1) {
            self.owed = MAX_OWED;
        }
        let mut drops = 0;
        loop {
            let next = self.table.next()?;
            let mut packet = self.table.take(next.flow, Fifo::pop)?;
            let cb = packet.cb();
            let (has_strikes, load) = self
                .table
                .get(next.flow)
                .map_or((false, 0), |flow| (flow.strikes != 0, flow.load_of(&cb)));
            let may_signal = self.owed != 0 || has_strikes || A::READS_PACKETS || cb.has(Cb::L4S);
            if may_signal && drops < MAX_DEQUEUE_DROPS {
                if let Some(reason) = self.mark_or_drop(next, &mut packet, drops != 0, cx) {
                    self.drop_packet(packet, reason, cx);
                    drops = drops.wrapping_add(1);
                    continue;
                }
            }
            self.table.sent(next, &cb, load, || cx.now());
            // Signals that are still owed when the backlog has gone would only idle the link.
            if self.table.active == 0 {
                self.owed = 0;
            }
            return Some(packet);
        }
    }

    fn drop_longest(&mut self, cx: &mut impl Context<P>) -> bool {
        self.drop_head(self.table.longest(), DropReason::Overlimit, cx)
            || self
                .table
                .next()
                .is_some_and(|next| self.drop_head(next.flow, DropReason::Overlimit, cx))
    }

    fn has_small_first(&self) -> bool {
        self.table.has_small_first()
    }

    #[inline(always)]
    fn backlog(&self) -> WireBacklog {
        self.table.backlog
    }
}
