// SPDX-License-Identifier: GPL-2.0

//! Flow queueing: hashed queues served by deficit round robin, sparse flows first (RFC 8290).
//!
//! Each queue runs its own copy of the law against its share of the link, so drops fall on the
//! flows that build a queue, and one that ignores them harms nobody else.

use super::lane::Lane;
use super::{Offer, Verdict};
use crate::controller::{Controller, Rules};
use crate::fixed::Ratio;
use crate::law::Law;
use crate::link::Link;
use crate::platform::{NoMemory, Packet, Platform};
use crate::shared::ACTIVE_FLOWS;
use crate::stat::Report;
use crate::units::Nanos;

/// A flow may take any of this many neighbouring queues, which makes collisions rare.
const WAYS: u32 = 4;

/// The end of a list.
const NONE: u32 = u32::MAX;

/// The most turns that one packet can cost. It bounds a dequeue's work, and only a GSO packet
/// beyond 64 KB, or a size table, can reach it.
const MOST_TURNS_OWED: i32 = 64;

pub(super) struct Flow<P: Platform, L> {
    hash: u32,
    /// Its place on the sparse list and on the bulk list: the queue after it there.
    sparse: Option<u32>,
    bulk: Option<u32>,
    /// The bytes that it may still send in its turn.
    deficit: i32,
    /// Whether it has not yet used up a turn. Until it does, it goes first whenever it has a packet.
    light: bool,
    /// Whether other flows, finding no queue free, have joined this one.
    crowded: bool,
    lane: Lane<P>,
    controller: Controller<L>,
}

impl<P: Platform, L> Flow<P, L> {
    fn is_free(&self) -> bool {
        self.sparse.is_none() && self.bulk.is_none()
    }
}

/// Queues that wait for their turn.
struct List<const SPARSE: bool> {
    head: u32,
    tail: u32,
}

impl<const SPARSE: bool> List<SPARSE> {
    const EMPTY: Self = Self {
        head: NONE,
        tail: NONE,
    };

    fn place<P: Platform, L>(flow: &mut Flow<P, L>) -> &mut Option<u32> {
        if SPARSE {
            &mut flow.sparse
        } else {
            &mut flow.bulk
        }
    }

    /// Appends a queue, unless it is on the list.
    #[inline]
    fn append<P: Platform, L>(&mut self, table: &mut [Flow<P, L>], index: u32) {
        let Some(place @ None) = table.get_mut(index as usize).map(Self::place) else {
            return;
        };
        *place = Some(NONE);
        match table.get_mut(self.tail as usize) {
            Some(last) if self.head != NONE => *Self::place(last) = Some(index),
            _ => self.head = index,
        }
        self.tail = index;
    }

    /// Takes off the first queue, which is `flow`.
    #[inline]
    fn advance<P: Platform, L>(&mut self, flow: &mut Flow<P, L>) {
        self.head = Self::place(flow).take().unwrap_or(NONE);
    }

    fn clear<P: Platform, L>(&mut self, table: &mut [Flow<P, L>]) {
        while let Some(flow) = table.get_mut(self.head as usize) {
            flow.crowded = false;
            self.advance(flow);
        }
    }
}

pub(super) struct Flows<P: Platform, L> {
    table: P::Table<Flow<P, L>>,
    sparse: List<true>,
    bulk: List<false>,
    /// A queue that is, or lately was, the longest. A flow that builds a queue keeps arriving, so
    /// comparing at each arrival finds it without a search.
    longest: u32,
    /// Queues that hold a packet.
    occupied: u32,
    /// The mean of `occupied`.
    sharers: Ratio,
    bytes: u64,
}

impl<P: Platform, L: Law> Flows<P, L> {
    pub(super) fn new(count: usize, rules: &Rules<L>) -> Result<Self, NoMemory> {
        let table = P::table(count, || Flow {
            hash: 0,
            sparse: None,
            bulk: None,
            deficit: 0,
            light: false,
            crowded: false,
            lane: Lane::new(),
            controller: Controller::new(rules),
        })?;
        Ok(Self {
            table,
            sparse: List::EMPTY,
            bulk: List::EMPTY,
            longest: 0,
            occupied: 0,
            sharers: Ratio::ONE,
            bytes: 0,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// One queue's share of `link`.
    pub(super) fn share(&mut self, link: Link) -> Link {
        let occupied = Ratio::whole(self.occupied.max(1).into());
        self.sharers = self.sharers.toward(occupied, const { Ratio::of(1, 8) });
        link.share(self.sharers)
    }

    /// The queue of the flow with this hash.
    #[inline]
    pub(super) fn route(&mut self, hash: u32, rules: &Rules<L>) -> u32 {
        let home = (u64::from(hash).wrapping_mul(self.table.len() as u64) >> 32) as u32;
        let first = home & !(WAYS - 1);
        let set = self.table.get_mut(first as usize..).unwrap_or_default();
        let ways = set.len().min(WAYS as usize);
        let set = set.get_mut(..ways).unwrap_or_default();
        if let Some(way) = set.iter().position(|flow| flow.hash == hash) {
            return first.wrapping_add(way as u32);
        }
        // Of the free queues, the one unused for longest: a bulk flow whose queue is empty for a
        // moment keeps its law.
        let mut free: Option<(u32, &mut Flow<P, L>)> = None;
        let mut crowded = false;
        for (index, flow) in (first..first.wrapping_add(WAYS)).zip(set) {
            crowded |= index == home && flow.crowded;
            let idle_since = flow.controller.last_arrival();
            let older =
                |(_, best): &(u32, &mut Flow<P, L>)| idle_since < best.controller.last_arrival();
            if flow.is_free() && free.as_ref().is_none_or(older) {
                free = Some((index, flow));
            }
        }
        // This flow may have packets in a crowded home, and must stay behind them.
        if let Some((index, flow)) = free.filter(|_| !crowded) {
            flow.hash = hash;
            flow.controller = Controller::new(rules);
            return index;
        }
        if let Some(flow) = self.table.get_mut(home as usize) {
            flow.crowded = true;
        }
        home
    }

    #[inline(always)]
    pub(super) fn judge(
        &mut self,
        index: u32,
        rules: &Rules<L>,
        link: &Link,
        offer: &Offer,
        random: impl FnOnce() -> u32,
    ) -> Verdict {
        let Some(flow) = self.table.get_mut(index as usize) else {
            return Verdict::Drop;
        };
        flow.controller
            .judge(rules, link, flow.lane.backlog(), offer, random)
    }

    pub(super) fn controller(&mut self, index: u32) -> Option<&mut Controller<L>> {
        Some(&mut self.table.get_mut(index as usize)?.controller)
    }

    pub(super) fn controllers(&mut self) -> impl Iterator<Item = &mut Controller<L>> {
        self.table.iter_mut().map(|flow| &mut flow.controller)
    }

    fn bytes_in(&self, index: u32) -> u64 {
        self.table
            .get(index as usize)
            .map_or(0, |flow| flow.lane.backlog().bytes)
    }

    /// Queues a packet, or gives it back if there is no such queue.
    #[inline]
    pub(super) fn store(
        &mut self,
        index: u32,
        packet: P::Packet,
        quantum: u32,
    ) -> Option<P::Packet> {
        let most = self.bytes_in(self.longest);
        let Some(flow) = self.table.get_mut(index as usize) else {
            return Some(packet);
        };
        self.bytes = self.bytes.wrapping_add(packet.tag().wire.into());
        self.occupied = self.occupied.wrapping_add(flow.lane.is_empty().into());
        flow.lane.push(packet);
        if flow.lane.backlog().bytes > most {
            self.longest = index;
        }
        if flow.is_free() {
            (flow.light, flow.deficit) = (true, quantum as i32);
        }
        if flow.light {
            self.sparse.append(&mut self.table, index);
        }
        None
    }

    /// The next packet to send. Every turn that is skipped was paid for by an earlier packet, so
    /// the work is constant for each packet.
    #[inline]
    pub(super) fn next(&mut self, quantum: u32) -> Option<P::Packet> {
        let quantum = (quantum as i32).max(1);
        loop {
            let from_sparse = self.sparse.head != NONE;
            let index = if from_sparse {
                self.sparse.head
            } else {
                self.bulk.head
            };
            let flow = self.table.get_mut(index as usize)?;
            if flow.deficit <= 0 {
                flow.light = false;
                // A queue that waits on the bulk list gets its next turn there.
                if !from_sparse || flow.bulk.is_none() {
                    flow.deficit = flow.deficit.saturating_add(quantum);
                }
            } else if let Some(packet) = flow.lane.pop() {
                let bytes = packet.tag().wire;
                let most_owed = quantum.saturating_mul(-MOST_TURNS_OWED);
                flow.deficit = flow.deficit.saturating_sub_unsigned(bytes).max(most_owed);
                self.bytes = self.bytes.wrapping_sub(bytes.into());
                self.occupied = self.occupied.wrapping_sub(flow.lane.is_empty().into());
                if self.occupied == 0 {
                    self.sparse.clear(&mut self.table);
                    self.bulk.clear(&mut self.table);
                }
                return Some(packet);
            } else if !from_sparse {
                flow.crowded = false;
                self.bulk.advance(flow);
                continue;
            }
            if from_sparse {
                self.sparse.advance(flow);
            } else {
                self.bulk.advance(flow);
            }
            // An emptied sparse flow also waits a round before its turn is renewed, or it could
            // stay sparse at any rate.
            self.bulk.append(&mut self.table, index);
        }
    }

    /// The oldest packet of the longest queue, if that is over twice as long as `bytes`.
    pub(super) fn evict(&mut self, bytes: u64) -> Option<P::Packet> {
        let lane = &mut self.table.get_mut(self.longest as usize)?.lane;
        if lane.backlog().bytes <= bytes.saturating_mul(2) {
            return None;
        }
        let packet = lane.pop_surplus()?;
        self.bytes = self.bytes.wrapping_sub(packet.tag().wire.into());
        Some(packet)
    }

    pub(super) fn evict_for(&mut self, index: u32) -> Option<P::Packet> {
        self.evict(self.bytes_in(index))
    }

    pub(super) fn report(&self, rules: &Rules<L>, link: &Link, now: Nanos, out: &mut impl Report) {
        out.put(&ACTIVE_FLOWS, self.occupied.into());
        if let Some(flow) = self.table.get(self.longest as usize) {
            flow.controller
                .report(rules, link, flow.lane.backlog(), now, out);
        }
    }
}
