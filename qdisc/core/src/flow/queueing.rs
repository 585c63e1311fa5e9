// SPDX-License-Identifier: GPL-2.0

//! A packet's way through the pool of flows.

use super::fifo::{size, Fifo};
use super::load::{self, Epoch, Usage};
use super::pool::{Pool, Tier};
use super::round::NONE;
use super::signal::{Action, Head};
use super::state::is_small;
use super::table::Claim;
use super::{ack_filter, MAX_DEQUEUE_DROPS};
use crate::aqm::guarded::Guarded;
use crate::aqm::manager::{QueueManager, Verdict};
use crate::math::units::Timestamp;
use crate::packet::classify::{Headers, Hosts};
use crate::platform::{Cb, DropReason, Env, Packet, Platform};
use crate::qdisc::call::Call;
use crate::stats::account::Account;
use core::ops::Range;

/// The most signals that can be pending. More would be taken long after the law asked for them.
const MAX_PENDING: u8 = 8;

impl Tier {
    #[inline]
    fn note(&mut self, verdict: Verdict) {
        if verdict != Verdict::Pass {
            (self.pending, self.verdict) =
                (self.pending.saturating_add(1).min(MAX_PENDING), verdict);
        }
    }
}

impl<P: Platform> Pool<P> {
    /// Queues a packet, or drops it and says why. `aqms` are those of all tiers.
    #[inline]
    pub(crate) fn enqueue<A: QueueManager, E: Env<P>>(
        &mut self,
        mut packet: P::Packet,
        headers: &Headers,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Result<(), DropReason> {
        let index = self.queue_for(&packet, headers, aqms, call).unwrap_or(NONE);
        let refusal = self.admit(index, &mut packet, aqms, call);
        let reason = match (refusal, aqms.get(usize::from(headers.tier))) {
            (Some(Ok(credit)), Some(aqm)) => match self.push(index, packet, credit, aqm.guards.mtu)
            {
                None => return Ok(()),
                Some(unqueued) => {
                    packet = unqueued;
                    DropReason::Overlimit
                }
            },
            (Some(Err(reason)), _) => reason,
            _ => DropReason::Overlimit,
        };
        let ends = self.flows.get(index).map_or([NONE; 2], |flow| flow.ends);
        self.count(ends, |account| account.stats.enqueued(packet.length()));
        self.drop_packet(index, packet, reason, aqms, call);
        Err(reason)
    }

    /// Counts a packet that passes an idle link as sent.
    #[inline]
    pub(crate) fn pass<A: QueueManager, E: Env<P>>(
        &mut self,
        packet: &P::Packet,
        headers: &Headers,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<()> {
        let (index, now) = (self.queue_for(packet, headers, aqms, call)?, call.now());
        let flow = self.flows.get_mut(index)?;
        flow.state.sent = flow.state.sent.saturating_add(1);
        let ends = flow.ends;
        self.count(ends, |account| {
            account.stats.enqueued(packet.length());
            account.sent(packet, now);
        });
        self.weigh(index, packet.cb().wire, load::epoch(now))
    }

    /// The queue of a packet's flow. Its hosts are looked up only now and then.
    #[inline]
    fn queue_for<A: QueueManager, E: Env<P>>(
        &mut self,
        packet: &P::Packet,
        headers: &Headers,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<u16> {
        let (now, tier) = (load::epoch(call.now()), headers.tier);
        let found = self.flows.find(headers.queue);
        let known = found.filter(|(_, flow)| {
            // The stamp wraps, and an end's entry may since have passed to another tier.
            let is_ours = |&end: &u16| {
                self.hosts
                    .get(end)
                    .is_none_or(|host| host.turn.parent == tier)
            };
            let is_current = !flow.fifo.is_empty()
                || (flow.stamp == self.stamp(now) && flow.ends.iter().all(is_ours));
            is_current
                && self
                    .hosts
                    .get(flow.turn.parent)
                    .is_some_and(|host| host.turn.parent == tier)
        });
        let Some((index, flow)) = known else {
            let empty = found.filter(|(_, flow)| flow.fifo.is_empty());
            return self.look_up(empty.map(|(index, _)| index), packet, headers, aqms, call);
        };
        if flow.fifo.is_empty() && flow.has_two_ends() {
            self.adopt(index, self.owner(flow.ends, flow.turn.parent, tier, now));
        }
        Some(index)
    }

    /// It changes when a host's entry may have gone, and twice a second for NAT's sake.
    fn stamp(&self, now: Epoch) -> u8 {
        self.hosts.generation.wrapping_add(now as u8)
    }

    /// Finds a packet's hosts, and a queue unless its flow has an `empty` one. Each step takes much
    /// of a router's stack, so neither is called from within the other.
    #[inline(never)]
    fn look_up<A: QueueManager, E: Env<P>>(
        &mut self,
        empty: Option<u16>,
        packet: &P::Packet,
        headers: &Headers,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<u16> {
        let hosts = call.common.classifier.hosts(packet, headers);
        self.claim(empty, &hosts, headers, aqms, call)
    }

    #[inline(never)]
    fn claim<A: QueueManager, E: Env<P>>(
        &mut self,
        empty: Option<u16>,
        hosts: &Hosts,
        headers: &Headers,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<u16> {
        let (time, tier) = (call.now(), headers.tier);
        let (now, classifier) = (load::epoch(time), &call.common.classifier);
        let (round, mut spared) = (&self.tiers.get(usize::from(tier))?.hosts, NONE);
        let ends = hosts.map(|key| {
            let find = |key| {
                self.hosts
                    .find(key, &classifier.key, (tier, round), spared, time)
            };
            spared = key.and_then(find).unwrap_or(NONE);
            spared
        });
        let current = empty.and_then(|index| self.flows.get(index));
        let host = self.owner(
            ends,
            current.map_or(NONE, |flow| flow.turn.parent),
            tier,
            now,
        );
        let mut stamp = self.stamp(now);
        let index = match empty {
            Some(index) => index,
            None => {
                let index =
                    match self
                        .flows
                        .claim(headers.queue, host, |host| self.held(host), now)?
                    {
                        Claim::Free(index) => index,
                        Claim::Shared(index, guest) => {
                            self.flows.get_mut(index)?.guests |= guest;
                            return Some(index);
                        }
                        Claim::Taken(index) => {
                            call.evict(|call| {
                                self.drop_head(index, DropReason::Overlimit, aqms, call)
                            });
                            index
                        }
                    };
                // Conntrack knows a connection from outside only after its first packet.
                stamp = stamp.wrapping_sub(1);
                self.flows.assign(index, headers.queue, now)?;
                index
            }
        };
        let flow = self.flows.get_mut(index)?;
        (flow.ends, flow.stamp) = (ends, stamp);
        self.adopt(index, host).map(|()| index)
    }

    /// Decides whether the law sees an arrival at the flow `index`, and makes room for it. Gives
    /// the flow's credit.
    #[inline]
    fn admit<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        packet: &mut P::Packet,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<Result<i32, DropReason>> {
        let (mut cb, now) = (packet.cb(), load::epoch(call.now()));
        // The queue is then no longer than before, so the law need not know.
        let replaces_ack =
            cb.has(Cb::ACK) && call.may_drop_queued() && self.filter_ack(index, packet, aqms, call);

        let aqm = aqms.get_mut(usize::from(cb.tier))?;
        let guards = &aqm.guards;
        let flow = self.flows.get(index)?;
        let usage = if guards.is_underused {
            Usage::Light
        } else if flow.state.has_had_share(now) && !flow.fifo.is_empty() {
            Usage::Full
        } else {
            self.usage(index, guards.mtu, now)?
        };
        let (flow, _, tier) = self.path(index)?;
        let (state, backlog) = (&mut flow.state, flow.fifo.backlog());
        if guards.is_underused {
            tier.underused = now;
        }
        let has_share = usage == Usage::Full && now.wrapping_sub(tier.underused) >= load::MEMORY;
        let is_modest = state.is_modest(has_share, now);
        let is_covered = if flow.fifo.is_empty() {
            state.restart(cb.enqueued, is_modest || usage == Usage::Light);
            state.is_burst() && guards.burst_bytes != 0
        } else {
            state.covers(&flow.fifo, packet, guards, is_modest)
        };
        let credit = state.credit(&cb, usage, is_modest, guards.mtu);
        let is_overlong =
            guards.is_above_ceiling(backlog) && state.is_overlong(backlog, &cb, guards);

        // On a full link, a flow's first two packets are part of the standing queue (`grid/cubic`).
        let is_burst = is_covered && (guards.is_underused || backlog.bytes > guards.mtu.into());
        let is_apart = cb.has(Cb::L4S | Cb::TAIL) || (state.has_missed_signal() && guards.are_on);
        if is_burst || is_apart {
            cb.flags |= Cb::EXEMPT;
            packet.set_cb(cb);
        }
        if !is_apart && !replaces_ack {
            tier.note(aqm.on_enqueue(packet, tier.standing(), is_burst, call));
        }

        if is_overlong
            && !(call.may_drop_queued() && self.drop_head(index, DropReason::Ceiling, aqms, call))
        {
            return Some(Err(DropReason::Ceiling));
        }
        let size = size(packet);
        let has_room = call.make_room(|call| {
            let victim = self.victim(index, size);
            victim.is_some_and(|victim| self.drop_head(victim, DropReason::Overlimit, aqms, call))
        });
        has_room.then_some(Ok(credit))
    }

    /// Drops a queued ACK that `arrival` makes redundant, if there is one.
    #[inline(never)]
    fn filter_ack<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        arrival: &P::Packet,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        let mode = call.common.params.ack_filter;
        let ack = self.take(index, |fifo| {
            ack_filter::remove_redundant(fifo, arrival, mode)
        });
        ack.map(|ack| self.drop_queued(index, ack, DropReason::RedundantAck, aqms, call))
            .is_some()
    }

    #[inline(never)]
    fn drop_head<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        reason: DropReason,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        let head = self.take(index, Fifo::pop);
        head.map(|head| self.drop_queued(index, head, reason, aqms, call))
            .is_some()
    }

    /// Drops a packet that has been taken from the flow `index`.
    #[inline(never)]
    fn drop_queued<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        packet: P::Packet,
        reason: DropReason,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) {
        self.drop_packet(index, packet, reason, aqms, call);
        if self
            .flows
            .get(index)
            .is_some_and(|flow| flow.fifo.is_empty())
        {
            self.leave(index);
        }
    }

    #[inline(never)]
    fn drop_packet<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        packet: P::Packet,
        reason: DropReason,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) {
        let ends = self.flows.get(index).map_or([NONE; 2], |flow| flow.ends);
        self.count(ends, |account| account.stats.dropped(packet.length()));
        call.drop_and_tell(packet, reason, aqms);
    }

    /// Drops the oldest packet of whoever holds most, as over the limit.
    pub(crate) fn drop_longest<A: QueueManager, E: Env<P>>(
        &mut self,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> bool {
        let victim = self.victim(NONE, Default::default());
        victim.is_some_and(|victim| self.drop_head(victim, DropReason::Overlimit, aqms, call))
    }

    fn any(&self, mut tiers: Range<usize>) -> Option<u16> {
        tiers.find_map(|tier| self.next(tier))
    }

    /// Gives up a packet of these tiers without a verdict.
    pub(crate) fn remove(&mut self, tiers: Range<usize>) -> Option<P::Packet> {
        let index = self.any(tiers)?;
        let packet = self.take(index, Fifo::pop)?;
        let flow = self.flows.get(index)?;
        let (ends, is_empty) = (flow.ends, flow.fifo.is_empty());
        self.count(ends, |account| account.stats.removed(packet.length()));
        if is_empty {
            self.leave(index);
        }
        Some(packet)
    }

    /// Takes a tier's next packet. It may drop others, but gives one whenever the tier has any.
    #[inline]
    pub(crate) fn dequeue<A: QueueManager, E: Env<P>>(
        &mut self,
        tier: usize,
        aqms: &mut [Guarded<A>],
        call: &mut Call<'_, P, A, E>,
    ) -> Option<P::Packet> {
        let (now, mut drops, mut wasted) = (call.now(), 0, 0u32);
        loop {
            let (index, aqm) = (self.next(tier)?, aqms.get_mut(tier)?);
            let mut packet = self.take(index, Fifo::pop)?;
            let reason =
                (drops < MAX_DEQUEUE_DROPS).then(|| self.signal(index, &mut packet, aqm, call));
            let (wire, flow) = (packet.cb().wire, self.flows.get(index)?);
            let Some(reason) = reason.flatten() else {
                self.count(flow.ends, |account| account.sent(&packet, now));
                self.charge(
                    index,
                    wire.saturating_add(wasted),
                    aqm.guards.mtu,
                    load::epoch(now),
                );
                return Some(packet);
            };
            // With `ingress` it has used the link, and its own flow pays (`neighbours/125 downloads`).
            // One that cannot slow down pays for one drop only, or it would get nothing through.
            if aqm.guards.is_ingress {
                wasted = wire.saturating_add(if flow.state.is_unresponsive() {
                    0
                } else {
                    wasted
                });
            }
            drops = drops.wrapping_add(1);
            self.drop_queued(index, packet, reason, aqms, call);
        }
    }

    /// Marks a departing packet or says why it must be dropped, if it is due for either.
    #[inline]
    fn signal<A: QueueManager, E: Env<P>>(
        &mut self,
        index: u16,
        packet: &mut P::Packet,
        aqm: &mut Guarded<A>,
        call: &mut Call<'_, P, A, E>,
    ) -> Option<DropReason> {
        let (cb, now) = (packet.cb(), call.now());
        let (sojourn, tier) = (
            Timestamp::from(now).since(cb.enqueued),
            self.tiers.get_mut(usize::from(cb.tier))?,
        );
        if call.common.params.reads_packets && !cb.has(Cb::EXEMPT) {
            tier.note(aqm.on_dequeue(packet, tier.standing(), call));
        }
        let is_pending = tier.pending != 0
            && !cb.has(Cb::L4S | Cb::TAIL)
            && self.usage(index, aqm.guards.mtu, load::epoch(now))? != Usage::Light;
        let (flow, host, tier) = self.path(index)?;
        // A call's packet or two are not the standing queue, and dropping one would not shorten that.
        let is_pending = is_pending && !is_small(cb.wire.max(flow.fifo.bytes()), aqm.guards.mtu);
        let head = Head {
            now: now.into(),
            sojourn,
            behind: flow.fifo.backlog().segments as u32,
            siblings: host.flows.len.wrapping_sub(1),
            is_pending,
        };
        let is_marked = match flow.state.judge(&head, &aqm.guards) {
            Action::Drop => return Some(DropReason::Ceiling),
            _ if cb.has(Cb::L4S) => aqm.marks_l4s(cb.wire, sojourn) && call.mark(packet),
            Action::Send => {
                if cb.has(Cb::EXEMPT) && flow.state.has_missed_signal() {
                    aqm.apart.count(cb.wire);
                }
                false
            }
            Action::Signal => {
                tier.pending = tier.pending.saturating_sub(is_pending.into());
                // Under a ceiling, marks turn into drops only for a flow that they have not slowed.
                let may_mark = tier.verdict != Verdict::Drop || aqm.guards.are_on;
                if !(may_mark && aqm.mark(packet, call)) {
                    return Some(DropReason::Congested);
                }
                true
            }
        };
        if is_marked {
            let ends = flow.ends;
            self.count(ends, Account::marked);
        }
        None
    }
}
