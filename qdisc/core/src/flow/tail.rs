// SPDX-License-Identifier: GPL-2.0

//! `redtail`'s drop-tail queue, beside its RED queue (section II of the paper that it cites).

use super::fifo::Fifo;
use super::single::Queue;
use crate::aqm::guarded::Params;
use crate::aqm::guards::Guards;
use crate::aqm::link::{Estimate, Link, LinkOptions};
use crate::aqm::manager::QueueManager;
use crate::class::pair::is_before;
use crate::math::fixed::{Packets, Ratio};
use crate::math::units::Rate;
use crate::platform::{Cb, Platform};
use crate::uapi::settings::Settings;

pub(crate) struct Tail<P: Platform> {
    pub(super) queue: Queue<P>,
    pub(super) guards: Guards,
    link: Link,
    /// C₁min and C₁max, over C.
    shares: [Ratio; 2],
    /// C₁/C when the last packet was chosen.
    share: Ratio,
    /// The bytes by which it is ahead of its share C₁.
    lead: u64,
    /// In the RED queue and in this one, packets up to that number may be of a flow that has moved on
    /// to the other. They leave in the order of their arrival.
    barriers: [Option<u32>; 2],
}

impl<P: Platform> Tail<P> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            queue: Queue::new(),
            guards: Guards::default(),
            link: LinkOptions::new(settings).link(&Estimate::new(Rate(1), 1, 1)),
            shares: [Ratio::ZERO; 2],
            share: Ratio::ZERO,
            lead: 0,
            barriers: [None; 2],
        }
    }

    pub(super) fn follow<A: QueueManager>(&mut self, params: &Params<A>, estimate: &Estimate) {
        self.link = params.link.link(estimate);
        self.guards = params.guards.scale(&self.link, Packets::ZERO, estimate);
        self.shares = params.pair.shares;
    }

    /// C₁/C. The target is maxth₁, and minth₁ is where the line meets C₁min.
    fn share(&self) -> Ratio {
        let length = self.link.length(self.queue.fifo.backlog());
        self.link.fill(length).clamp(self.shares[0], self.shares[1])
    }

    /// C₁.
    pub(crate) fn rate(&self) -> Rate {
        let is_idle = self.queue.fifo.is_empty();
        Rate(
            self.share()
                .times(if is_idle { 0 } else { self.link.capacity.0 }),
        )
    }

    pub(super) fn keep_order(&mut self, left_tail: bool, last: u32) {
        let [red, tail] = &mut self.barriers;
        let barrier = if left_tail { tail } else { red };
        *barrier = barrier
            .filter(|&number| is_before(last, number))
            .or(Some(last));
    }

    pub(super) fn has_barrier(&self) -> bool {
        self.barriers != [None; 2]
    }

    /// Whether this queue must go next to keep a flow in order, or must not.
    fn must_go(&mut self, red: &mut Fifo<P>) -> Option<bool> {
        let heads = [red.oldest(), self.queue.fifo.oldest()];
        for (barrier, head) in self.barriers.iter_mut().zip(heads) {
            *barrier = barrier.filter(|&last| head.is_some_and(|head| !is_before(last, head)));
        }
        let is_older = is_before(heads[1]?, heads[0]?);
        (if is_older {
            self.barriers[1]
        } else {
            self.barriers[0]
        })
        .map(|_| is_older)
    }

    /// Gives up its packets, and those of `red` that must leave before them.
    pub(super) fn drain_into(&mut self, red: &mut Fifo<P>, all: &mut Fifo<P>) {
        while self.barriers[0].is_some() && !self.queue.fifo.is_empty() {
            let is_reds = self.must_go(red) == Some(false);
            let head = if is_reds {
                red.pop()
            } else {
                self.queue.fifo.pop()
            };
            head.into_iter().for_each(|head| all.push(head));
        }
        all.append(&mut self.queue.fifo);
    }

    /// It goes first until it is ahead of C₁. Either queue lends the other what it does not use.
    #[inline(never)]
    pub(super) fn is_next(&mut self, red: &mut Fifo<P>, has_l4s: bool) -> bool {
        self.share = self.share();
        if let Some(must_go) = self.has_barrier().then(|| self.must_go(red)).flatten() {
            return must_go;
        }
        // A packet's worth of lead is free, so that a sparse flow never waits for a turn.
        !self.queue.fifo.is_empty()
            && (self.lead <= self.link.mtu.into() || (red.is_empty() && !has_l4s))
    }

    /// Counts a packet that either queue has sent.
    #[inline(never)]
    pub(super) fn charge(&mut self, sent: &Cb, has_red: bool) {
        let (share, bytes) = (self.share, sent.wire.into());
        if !sent.has(Cb::TAIL) {
            self.lead = self.lead.saturating_sub(share.times(bytes).max(1));
        } else if has_red {
            self.lead = self.lead.saturating_add((Ratio::ONE - share).times(bytes));
        }
    }
}
