// SPDX-License-Identifier: GPL-2.0

//! The table of flows: which queue a packet goes to, and who gives way when there is none.

use super::fifo::Fifo;
use super::load::{Epoch, Loads};
use super::round::{Member, Turn, NONE};
use super::state::State;
use crate::platform::{NoMemory, Platform};

/// A flow may take any of this many neighbouring queues. With half of all queues in use, one set
/// in a hundred is full.
const WAYS: u16 = 16;

/// It takes 64 bytes in the kernel.
pub(super) struct Flow<P: Platform> {
    pub(super) fifo: Fifo<P>,
    pub(super) state: State,
    /// Its place among its host's flows. The parent is the host.
    pub(super) turn: Turn,
    /// The hosts that are its source and its destination, where those are isolated.
    pub(super) ends: [u16; 2],
    pub(super) load: Loads<1>,
    /// When `ends` were looked up.
    pub(super) stamp: u8,
    /// A bit for the home of each other flow of its host that, finding no queue free, has joined it.
    pub(super) guests: u8,
    hash: u32,
}

impl<P: Platform> Flow<P> {
    #[inline]
    pub(super) fn has_two_ends(&self) -> bool {
        self.ends[0] != NONE && self.ends[1] != NONE
    }

    fn new(hash: u32, epoch: Epoch) -> Self {
        Self {
            fifo: Fifo::new(),
            state: State::new(epoch),
            turn: Turn::new(NONE),
            ends: [NONE; 2],
            load: Loads::new(epoch),
            stamp: 0,
            guests: 0,
            hash,
        }
    }
}

impl<P: Platform> Member for Flow<P> {
    #[inline]
    fn turn(&mut self) -> &mut Turn {
        &mut self.turn
    }
}

/// The queue for a flow that has none.
pub(super) enum Claim {
    /// One that is empty.
    Free(u16),
    /// That of another flow of its host, and its bit among the guests there.
    Shared(u16, u8),
    /// One that another host must give up.
    Taken(u16),
}

pub(super) struct FlowTable<P: Platform> {
    pub(super) entries: P::Table<Flow<P>>,
}

impl<P: Platform> FlowTable<P> {
    /// A table of whole sets.
    pub(super) fn new(flows: u32) -> Result<Self, NoMemory> {
        let sets = flows.div_ceil(WAYS.into()).min((NONE / WAYS).into());
        let len = sets.wrapping_mul(WAYS.into()) as usize;
        P::table(len, || Flow::new(0, 0)).map(|entries| Self { entries })
    }

    #[inline]
    pub(super) fn get(&self, index: u16) -> Option<&Flow<P>> {
        self.entries.get(usize::from(index))
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u16) -> Option<&mut Flow<P>> {
        self.entries.get_mut(usize::from(index))
    }

    #[inline]
    fn home(&self, hash: u32) -> u16 {
        (u64::from(hash).wrapping_mul(self.entries.len() as u64) >> 32) as u16
    }

    /// The queues that a flow may take, the likeliest first.
    #[inline]
    fn ways(&self, hash: u32) -> impl Iterator<Item = (u16, &Flow<P>)> {
        let home = self.home(hash);
        (0..WAYS).filter_map(move |way| Some((home ^ way, self.get(home ^ way)?)))
    }

    #[inline]
    pub(super) fn find(&self, hash: u32) -> Option<(u16, &Flow<P>)> {
        self.ways(hash).find(|(_, flow)| flow.hash == hash)
    }

    /// Chooses a queue for a new flow of `host`, by how many each host has `held`.
    pub(super) fn claim(
        &self,
        hash: u32,
        host: u16,
        held: impl Fn(u16) -> u16,
        now: Epoch,
    ) -> Option<Claim> {
        let guest = 1u8.rotate_left(self.home(hash).into());
        // The best queue of each sort, by a rank in which less is better.
        let [mut free, mut own, mut taken] = [(u64::MAX, NONE); 3];
        for (index, flow) in self.ways(hash) {
            let (owner, bytes) = (flow.turn.parent, u64::from(flow.fifo.bytes()));
            let (best, rank) = if flow.fifo.is_empty() {
                // The queue of a host that holds fewer is as good as in use, unless it is idle.
                let is_spared = held(owner) < held(host) && flow.load.age(now) < 2;
                let [load] = flow.load.at(now);
                (
                    &mut free,
                    (u64::from(is_spared && load != 0) << 32) | u64::from(load),
                )
            } else if owner != host {
                (&mut taken, (u64::from(!held(owner)) << 32) | bytes)
            } else if flow.guests & guest != 0 {
                // This flow may have packets there, and must stay behind them.
                return Some(Claim::Shared(index, guest));
            } else {
                (&mut own, u64::from(index ^ self.home(hash)))
            };
            if rank < best.0 {
                *best = (rank, index);
            }
        }
        let holds_most = self
            .get(taken.1)
            .is_none_or(|flow| held(flow.turn.parent) <= held(host));
        if free.0 >> 32 == 0 || (free.1 != NONE && own.1 == NONE) {
            Some(Claim::Free(free.1))
        } else if own.1 != NONE && (holds_most || free.1 != NONE) {
            Some(Claim::Shared(own.1, guest))
        } else {
            (taken.1 != NONE).then_some(Claim::Taken(taken.1))
        }
    }

    /// Gives an empty queue to the flow with this hash.
    pub(super) fn assign(&mut self, index: u16, hash: u32, now: Epoch) -> Option<&mut Flow<P>> {
        let flow = self.get_mut(index).filter(|flow| flow.fifo.is_empty())?;
        *flow = Flow::new(hash, now);
        Some(flow)
    }
}
