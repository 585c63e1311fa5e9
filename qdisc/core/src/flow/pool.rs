// SPDX-License-Identifier: GPL-2.0

//! All flows and hosts of a qdisc, and their rounds: who goes next, and what that costs them.
//!
//! A flow is in its host's round while it has a packet, and a host in its tier's while it has such
//! a flow.

use super::fifo::{size, Fifo};
use super::hosts::{Host, HostTable};
use super::load::{self, Epoch, Loads, Usage};
use super::round::{Round, NONE};
use super::state::{is_small, CREDIT};
use super::table::{Flow, FlowTable};
use crate::aqm::link::WireBacklog;
use crate::aqm::manager::Verdict;
use crate::class::leases::{FLOWS_FOR_A_LEAF, HOSTS_FOR_A_LEAF};
use crate::math::units::Nanos;
use crate::platform::{Cb, NoMemory, Packet, Platform};
use crate::stats::account::Account;
use crate::uapi::class::MAX_HOSTS;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{FlowMode, DIFFSERV, FLOWS};
use core::ops::Range;

/// The bytes by which a host goes ahead of its turn for a flow that has saved credit. Without
/// that, a call would wait for a round of all hosts whenever its own is busy (`neighbours/game busy host`).
const ADVANCE: i32 = 9000;

/// Small packets may go beyond their flow's share on one part in this many of their host's. A
/// call needs that among hundreds of its own host's flows, and cannot slow down (`calls/voice`).
const SPARE_PARTS: u32 = 16;

/// The most that a tier remembers of what it has sent towards that.
const MAX_EARNED: u32 = 1 << 18;

/// What a packet takes of the buffer besides its bytes, roughly: its `sk_buff`.
const PACKET_FOOTPRINT: u32 = 512;

fn footprint(backlog: WireBacklog) -> u32 {
    (backlog.bytes as u32).wrapping_add((backlog.segments as u32).wrapping_mul(PACKET_FOOTPRINT))
}

/// A tier's part of the pool.
pub(super) struct Tier {
    pub(super) hosts: Round,
    /// The load of its heaviest host, and that of all.
    loads: Loads<2>,
    /// The bytes sent that have not yet paid for a packet by [`SPARE_PARTS`].
    earned: u32,
    /// When its link last had capacity to spare.
    pub(super) underused: Epoch,
    pub(super) backlog: WireBacklog,
    /// The part of it that has [`Cb::EXEMPT`].
    pub(super) exempt: WireBacklog,
    /// The signals that the law has asked for and no flow has taken yet.
    pub(super) pending: u8,
    /// The latest of those verdicts.
    pub(super) verdict: Verdict,
}

impl Tier {
    /// The backlog that the law sees.
    #[inline]
    pub(super) fn standing(&self) -> WireBacklog {
        self.backlog.minus(self.exempt)
    }
}

pub(crate) struct Pool<P: Platform> {
    pub(super) flows: FlowTable<P>,
    pub(crate) hosts: HostTable<P>,
    pub(super) tiers: P::Table<Tier>,
    /// A host that holds, or lately held, most of the buffer. A tree keeps one for each leaf.
    pub(crate) fattest: u16,
    /// The queues that hold a packet.
    pub(crate) active: u32,
    /// Whether the link is shared between hosts. With `hosts` it is shared between pairs of them.
    is_by_host: bool,
    is_tree: bool,
}

impl<P: Platform> Pool<P> {
    pub(crate) fn new(settings: &Settings, leaves: u16) -> Result<Self, NoMemory> {
        let mode = FlowMode::of(settings);
        let tiers = leaves.wrapping_mul(settings.value(&DIFFSERV).tiers().into());
        let [flows, hosts] =
            [FLOWS_FOR_A_LEAF, HOSTS_FOR_A_LEAF].map(|each| each.wrapping_mul(leaves.into()));
        let hosts = if mode.has_hosts() {
            MAX_HOSTS.max(hosts as u16)
        } else {
            0
        };
        Ok(Self {
            flows: FlowTable::new(settings.value(&FLOWS).max(flows))?,
            hosts: HostTable::new(tiers, hosts)?,
            tiers: P::table(tiers.into(), || Tier {
                hosts: Round::EMPTY,
                loads: Loads::new(0),
                earned: 0,
                underused: 0,
                backlog: WireBacklog::default(),
                exempt: WireBacklog::default(),
                pending: 0,
                verdict: Verdict::Pass,
            })?,
            fattest: NONE,
            active: 0,
            is_by_host: mode != FlowMode::Hosts,
            is_tree: leaves > 1,
        })
    }

    /// All that a tier holds, and the part that its law sees.
    #[inline]
    pub(crate) fn backlogs(&self, tier: usize) -> [WireBacklog; 2] {
        (self.tiers.get(tier)).map_or_else(Default::default, |tier| [tier.backlog, tier.standing()])
    }

    /// The queues that a host holds. In a tree it answers for all hosts of its class, or one that is
    /// sent to at many addresses would take the others' queues.
    pub(super) fn held(&self, host: u16) -> u16 {
        self.hosts.get(host).map_or(0, |host| {
            let tier = self.tiers.get(usize::from(host.turn.parent));
            let hosts = tier.filter(|_| self.is_tree).map_or(1, |it| it.hosts.len);
            host.flows.len.saturating_mul(hosts)
        })
    }

    /// The hosts that these tiers count as, in multiples of `one`: those that have a packet or, if it
    /// is more, all that they have lately sent over their heaviest host's part. That includes each
    /// whose queue the law has just emptied.
    #[inline]
    pub(crate) fn hosts_in(&self, tiers: Range<usize>, one: u32, now: Nanos) -> u32 {
        let (mut heaviest, mut all, mut busy) = (0u64, 0u64, 1);
        for tier in self.tiers.get(tiers).unwrap_or_default() {
            let [most, sum] = tier.loads.at(load::epoch(now));
            heaviest = heaviest.wrapping_add(most.into());
            (all, busy) = (all.wrapping_add(sum.into()), tier.hosts.len.max(busy));
        }
        let lately = all.wrapping_mul(one.into()).checked_div(heaviest);
        let lately = u32::try_from(lately.unwrap_or(0)).unwrap_or(u32::MAX);
        lately.max(u32::from(busy).wrapping_mul(one))
    }

    /// The flow whose turn it is in a tier.
    #[inline]
    pub(super) fn next(&self, tier: usize) -> Option<u16> {
        let host = self.hosts.get(self.tiers.get(tier)?.hosts.first)?;
        Some(host.flows.first)
    }

    /// Whether the next packet of a tier is a small one of a sparse flow.
    pub(crate) fn has_small_first(&self, tier: usize, mtu: u32) -> bool {
        let flow = self.next(tier).and_then(|flow| self.flows.get(flow));
        flow.is_some_and(|flow| flow.state.is_burst() && is_small(flow.fifo.bytes(), mtu))
    }

    /// The host in whose round a flow waits: its busier end, or else its tier's default host. It
    /// stays with the `current` one unless the other has clearly more.
    #[inline]
    pub(super) fn owner(&self, ends: [u16; 2], current: u16, tier: u16, now: Epoch) -> u16 {
        let load = |end: u16| {
            let [load, _] = self
                .hosts
                .get(end)
                .map_or([0; 2], |host| host.loads.at(now));
            load.saturating_add(if end == current { load >> 3 } else { 0 })
        };
        match ends {
            [NONE, NONE] => tier,
            _ if !self.is_by_host => tier,
            [end, NONE] | [NONE, end] => end,
            [source, destination] if load(destination) > load(source) => destination,
            [source, _] => source,
        }
    }

    /// How much of its share a flow has lately had.
    #[inline]
    pub(super) fn usage(&self, index: u16, mtu: u32, now: Epoch) -> Option<Usage> {
        let flow = self.flows.get(index)?;
        let host = self.hosts.get(flow.turn.parent)?;
        let [heaviest_host, _] = self.tiers.get(usize::from(host.turn.parent))?.loads.at(now);
        let ([of_host, heaviest_flow], [of_flow]) = (host.loads.at(now), flow.load.at(now));
        // A flood takes every turn that others miss, so they need more queue (`sharing/unresponsive`).
        let has_flood = || {
            self.flows
                .get(host.longest)
                .is_some_and(|flow| flow.state.is_flood())
        };
        Some(
            match load::usage([of_flow, of_host], [heaviest_flow, heaviest_host], mtu) {
                Usage::Below if has_flood() => Usage::Light,
                usage => usage,
            },
        )
    }

    /// Updates the accounts of a flow's ends.
    #[inline]
    pub(super) fn count(&mut self, ends: [u16; 2], mut update: impl FnMut(&mut Account)) {
        for end in ends {
            if let Some(host) = self.hosts.get_mut(end) {
                update(&mut host.account);
            }
        }
    }

    /// Gives a flow that is in no round another host.
    pub(super) fn adopt(&mut self, index: u16, host: u16) -> Option<()> {
        let turn = &mut self.flows.get_mut(index)?.turn;
        if core::mem::replace(&mut turn.parent, host) != host {
            self.hosts.get(host)?.flows.welcome(turn);
        }
        Some(())
    }

    /// Puts a flow in its host's round, with at most so many full `packets` of credit. A short queue
    /// has more of that left, and so goes first.
    #[inline]
    fn join(&mut self, index: u16, packets: i32, mtu: u32) -> Option<()> {
        let flow = self.flows.get(index)?;
        let (at, ends, bytes) = (flow.turn.parent, flow.ends, flow.fifo.bytes());
        let credit = |n: i32| {
            (mtu as i32)
                .wrapping_mul(n)
                .wrapping_sub(bytes.min(mtu) as i32)
        };
        for end in ends {
            if let Some(host) = self.hosts.get_mut(end) {
                host.ends = host.ends.wrapping_add(1);
            }
        }
        self.active = self.active.wrapping_add(1);
        let host = self.hosts.get_mut(at)?;
        host.flows
            .join(&mut self.flows.entries, index, credit(packets));
        let hosts = &mut self.tiers.get_mut(usize::from(host.turn.parent))?.hosts;
        if host.flows.len == 1 {
            return hosts.join(&mut self.hosts.entries, at, credit(packets.max(CREDIT)));
        }
        let is_sparse = host.flows.first == index && packets > CREDIT;
        if is_sparse && hosts.first != at && !core::mem::replace(&mut host.is_advanced, true) {
            hosts.shift(&mut self.hosts.entries, at, -ADVANCE);
        }
        Some(())
    }

    /// Takes a flow out of its host's round.
    #[inline]
    pub(super) fn leave(&mut self, index: u16) -> Option<()> {
        let flow = self.flows.get_mut(index)?;
        let (at, ends) = (flow.turn.parent, flow.ends);
        if flow.fifo.is_empty() {
            flow.guests = 0;
        }
        for end in ends {
            if let Some(host) = self.hosts.get_mut(end) {
                host.ends = host.ends.wrapping_sub(1);
            }
        }
        self.active = self.active.wrapping_sub(1);
        let host = self.hosts.get_mut(at)?;
        host.flows.leave(&mut self.flows.entries, index);
        if host.flows.len == 0 {
            let tier = self.tiers.get_mut(usize::from(host.turn.parent))?;
            host.is_advanced = false;
            tier.hosts.leave(&mut self.hosts.entries, at);
            // Signals that are still pending when the backlog has gone would only idle the link.
            if tier.hosts.len == 0 {
                tier.pending = 0;
            }
        }
        Some(())
    }

    /// Queues a packet, or gives it back if there is no such flow. `credit` is for [`Self::join`].
    #[inline]
    pub(super) fn push(
        &mut self,
        index: u16,
        packet: P::Packet,
        credit: i32,
        mtu: u32,
    ) -> Option<P::Packet> {
        let (cb, size, length) = (packet.cb(), size(&packet), packet.length());
        let most = self
            .hosts
            .get(self.fattest)
            .map_or(0, |host| host.footprint);
        let Some((flow, host, tier)) = self.path(index) else {
            return Some(packet);
        };
        let (was_empty, ends, at) = (flow.fifo.is_empty(), flow.ends, flow.turn.parent);
        flow.fifo.push(packet);
        tier.backlog = tier.backlog.plus(size);
        if cb.has(Cb::EXEMPT) {
            tier.exempt = tier.exempt.plus(size);
        }
        host.footprint = host.footprint.wrapping_add(footprint(size));
        let (bytes, longest) = (flow.fifo.bytes(), host.longest);
        if host.footprint > most {
            self.fattest = at;
        }
        if longest != index && bytes > self.bytes_of(longest, at) {
            self.hosts.get_mut(at)?.longest = index;
        }
        self.count(ends, |account| account.stats.enqueued(length));
        if was_empty {
            self.join(index, credit, mtu);
        }
        None
    }

    /// A flow, its host and its tier.
    #[inline]
    pub(super) fn path(&mut self, index: u16) -> Option<(&mut Flow<P>, &mut Host, &mut Tier)> {
        let flow = self.flows.get_mut(index)?;
        let host = self.hosts.get_mut(flow.turn.parent)?;
        let tier = self.tiers.get_mut(usize::from(host.turn.parent))?;
        Some((flow, host, tier))
    }

    /// The bytes in a queue, if it is that of a flow of `host`.
    #[inline]
    fn bytes_of(&self, index: u16, host: u16) -> u32 {
        let flow = self
            .flows
            .get(index)
            .filter(|flow| flow.turn.parent == host);
        flow.map_or(0, |flow| flow.fifo.bytes())
    }

    /// Takes a packet from a flow's queue with `take`. A flow that is then empty must [`Self::leave`].
    #[inline]
    pub(super) fn take(
        &mut self,
        index: u16,
        take: impl FnOnce(&mut Fifo<P>) -> Option<P::Packet>,
    ) -> Option<P::Packet> {
        let (flow, host, tier) = self.path(index)?;
        let packet = take(&mut flow.fifo)?;
        let size = size(&packet);
        tier.backlog = tier.backlog.minus(size);
        if packet.cb().has(Cb::EXEMPT) {
            tier.exempt = tier.exempt.minus(size);
        }
        host.footprint = host.footprint.wrapping_sub(footprint(size));
        Some(packet)
    }

    /// The longest flow of the host that holds most of the buffer, unless the flow `index` would
    /// hold as much with an arrival of this `size`.
    pub(super) fn victim(&self, index: u16, size: WireBacklog) -> Option<u16> {
        let (own, bytes) = self
            .flows
            .get(index)
            .map_or((NONE, 0), |flow| (flow.turn.parent, flow.fifo.bytes()));
        let holds = |at: u16| self.hosts.get(at).map_or(0, |host| host.footprint);
        let is_other = holds(self.fattest) > holds(own).saturating_add(footprint(size));
        let at = if is_other { self.fattest } else { own };
        let host = self.hosts.get(at)?;
        let longest = [host.flows.first, host.longest]
            .into_iter()
            .max_by_key(|&flow| self.bytes_of(flow, at))?;
        let is_longer = self.bytes_of(longest, at) >> 1 > bytes.saturating_add(size.bytes as u32);
        (is_other || is_longer).then_some(longest)
    }

    /// Adds so many bytes to the loads of a flow and of its ends.
    #[inline]
    pub(super) fn weigh(&mut self, index: u16, bytes: u32, now: Epoch) -> Option<()> {
        let (flow, host, tier) = self.path(index)?;
        let [of_flow] = flow.load.at(now).map(|load| load::plus(load, bytes));
        let [of_host, heaviest_flow] = host.loads.at(now);
        let (of_host, [heaviest_host, all]) = (load::plus(of_host, bytes), tier.loads.at(now));
        flow.load.set([of_flow], now);
        host.loads.set([of_host, heaviest_flow.max(of_flow)], now);
        (tier.loads).set([heaviest_host.max(of_host), load::plus(all, bytes)], now);
        if flow.has_two_ends() {
            let other = flow.ends[0] ^ flow.ends[1] ^ flow.turn.parent;
            let other = self.hosts.get_mut(other).filter(|_| self.is_by_host)?;
            let [load, heaviest_flow] = other.loads.at(now);
            other
                .loads
                .set([load::plus(load, bytes), heaviest_flow], now);
        }
        Some(())
    }

    /// Whether a packet that leaves costs its flow nothing, by [`SPARE_PARTS`].
    #[inline]
    fn is_spared(&mut self, index: u16, bytes: u32, mtu: u32) -> Option<bool> {
        let (flow, host, tier) = self.path(index)?;
        tier.earned = tier.earned.wrapping_add(bytes).min(MAX_EARNED);
        let price = bytes.wrapping_mul(SPARE_PARTS.wrapping_mul(tier.hosts.len.into()));
        let is_spared = is_small(bytes.max(flow.fifo.bytes()), mtu)
            && host.flows.len > 1
            && price <= tier.earned
            && !host
                .flows
                .has_credit(&flow.turn, mtu.wrapping_mul(CREDIT as u32));
        if is_spared {
            tier.earned = tier.earned.wrapping_sub(price);
        }
        Some(is_spared)
    }

    /// Charges the flow whose turn it was, and its host, for so many bytes.
    #[inline]
    pub(super) fn charge(&mut self, index: u16, bytes: u32, mtu: u32, now: Epoch) -> Option<()> {
        let own_cost = if self.is_spared(index, bytes, mtu)? {
            0
        } else {
            bytes
        };
        self.weigh(index, own_cost, now);
        let flow = self.flows.get_mut(index)?;
        let (at, ends, is_empty) = (flow.turn.parent, flow.ends, flow.fifo.is_empty());
        let host = self.hosts.get_mut(at)?;
        let tier = host.turn.parent;
        let hosts = &mut self.tiers.get_mut(usize::from(tier))?.hosts;
        // As in `cake`, a flow's weight is 1 over the flows of its busier end, wherever those wait.
        let cost = match (host.ends.max(1), host.flows.len) {
            (all, own) if all == own => bytes,
            (all, own) => bytes.saturating_mul(all.into()).checked_div(own.into())?,
        };
        let has_ended = host.flows.charge(&mut flow.turn, own_cost, !is_empty);
        let repaid = if core::mem::take(&mut host.is_advanced) {
            ADVANCE
        } else {
            0
        };
        if hosts.charge(&mut host.turn, cost, !is_empty || host.flows.len > 1) || repaid != 0 {
            hosts.shift(&mut self.hosts.entries, at, repaid);
        }
        if is_empty {
            return self.leave(index);
        }
        let owner = if flow.has_two_ends() {
            self.owner(ends, at, tier, now)
        } else {
            at
        };
        if owner != at {
            return self.transfer(index, owner, mtu);
        }
        if has_ended {
            self.hosts
                .get_mut(at)?
                .flows
                .shift(&mut self.flows.entries, index, 0);
        }
        Some(())
    }

    /// Moves a flow that has packets to the round of its other end.
    #[inline(never)]
    fn transfer(&mut self, index: u16, to: u16, mtu: u32) -> Option<()> {
        let (flow, host, _) = self.path(index)?;
        let held = footprint(flow.fifo.backlog());
        host.footprint = host.footprint.wrapping_sub(held);
        self.leave(index);
        self.adopt(index, to);
        let host = self.hosts.get_mut(to)?;
        host.footprint = host.footprint.wrapping_add(held);
        self.join(index, 1, mtu)
    }

    /// Gives every queue and its tier to `take`. The pool is of no further use.
    pub(crate) fn drain(&mut self, take: &mut dyn FnMut(u16, &mut Fifo<P>)) {
        for flow in self
            .flows
            .entries
            .iter_mut()
            .filter(|flow| !flow.fifo.is_empty())
        {
            let host = self.hosts.get(flow.turn.parent);
            take(host.map_or(0, |host| host.turn.parent), &mut flow.fifo);
        }
    }
}
