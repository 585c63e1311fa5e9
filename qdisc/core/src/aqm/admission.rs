// SPDX-License-Identifier: GPL-2.0

//! A packet's way into the qdisc: splitting, the law's verdict, the limits and ECN.

use super::Aqm;
use crate::platform::{DropReason, Host, Packet, Platform, Tag};
use crate::queue::{Discipline, Offer, Storage, Verdict};

/// The kernel's backlogs are passed around as `int`.
const MOST_BYTES: u32 = i32::MAX as u32;

/// The most packets that make way for one arrival.
const MOST_EVICTIONS: usize = 4;

type Place<P, D> = <<D as Discipline>::Queue<P> as Storage<P>>::Place;

impl<P: Platform, D: Discipline> Aqm<P, D> {
    /// Queues a packet, or hands it to [`Host::discard`] and says why. A split packet counts as
    /// queued if any of its segments is. Other packets may be discarded to make room, but never
    /// all of them.
    ///
    /// `class` is the minor number that a filter or `skb->priority` asked for.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        packet: P::Packet,
        class: Option<u16>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        // Most packets of most links find the queue empty, and need neither the law nor the clock:
        // the first of each tick sees to the intervals.
        let idle = self.held.packets == 0 && host.parked() == 0 && !self.shaper.is_on();
        if idle && host.tick() == self.tick && packet.segments() == 1 {
            let bytes = self.config.framing.wire(&packet);
            if let Some(place) = self.queue.wave_through(bytes) {
                self.traffic.arrived(bytes, 1);
                self.store(packet, place, bytes);
                return Ok(());
            }
        }
        self.consider(packet, class, host)
    }

    #[inline(never)]
    fn consider(
        &mut self,
        packet: P::Packet,
        class: Option<u16>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        let now = host.now();
        (self.recently, self.tick) = (now, host.tick());
        if now >= self.link_expires {
            self.survey(now, host);
        }
        if self.shaper.is_on() && self.held.packets == 0 {
            self.shaper.resume(now);
        }
        let offer = self.offer(&packet);
        let place = self.queue.route(&packet, class, &offer);
        if offer.segments > 1 && offer.bytes > self.split_above {
            return self.admit_segments(packet, place, host);
        }
        self.admit(packet, place, &offer, host)
    }

    #[inline(always)]
    fn offer(&self, packet: &P::Packet) -> Offer {
        Offer {
            now: self.recently,
            bytes: self.config.framing.wire(packet),
            segments: packet.segments(),
        }
    }

    #[inline(never)]
    fn admit_segments(
        &mut self,
        packet: P::Packet,
        place: Place<P, D>,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        match packet.split() {
            Ok(segments) => {
                let mut outcome = Err(DropReason::Unsplittable);
                for segment in segments {
                    let offer = self.offer(&segment);
                    outcome = outcome.or(self.admit(segment, place, &offer, host));
                }
                outcome
            }
            Err(packet) => {
                let offer = self.offer(&packet);
                self.refuse(packet, place, offer, DropReason::Unsplittable, host)
            }
        }
    }

    #[inline(always)]
    fn admit(
        &mut self,
        mut packet: P::Packet,
        place: Place<P, D>,
        offer: &Offer,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        self.traffic.arrived(offer.bytes, offer.segments);
        let verdict = self.queue.judge(place, offer, host);
        if verdict != Verdict::Pass || !self.has_room(&packet, host) {
            if let Err(reason) = self.contest(&mut packet, place, *offer, verdict, host) {
                return self.refuse(packet, place, *offer, reason, host);
            }
        }
        self.store(packet, place, offer.bytes);
        Ok(())
    }

    #[inline(always)]
    fn store(&mut self, mut packet: P::Packet, place: Place<P, D>, wire: u32) {
        let memory = packet.memory();
        packet.set_tag(Tag {
            wire,
            memory,
            note: 0,
        });
        self.memory = self.memory.wrapping_add(memory);
        self.held.packets = self.held.packets.wrapping_add(1);
        self.held.bytes = self.held.bytes.wrapping_add(packet.length());
        self.counters.queued = self.counters.queued.wrapping_add(1);
        self.counters.longest = self.counters.longest.max(self.held.packets);
        self.queue.store(place, packet);
    }

    #[inline(always)]
    fn has_room(&self, packet: &P::Packet, host: &impl Host<P>) -> bool {
        let sum = |a: u32, b: u32| u64::from(a).wrapping_add(b.into());
        // A packet larger than `memlimit` passes alone: otherwise nothing ever would.
        sum(self.held.packets, host.parked()) < self.config.limit.into()
            && (sum(self.memory, packet.memory()) <= self.config.memlimit.into()
                || self.held.packets == 0)
            && sum(self.held.bytes, packet.length()) <= MOST_BYTES.into()
    }

    /// Settles a packet that was picked or found no room: it may yet be queued.
    #[inline(never)]
    fn contest(
        &mut self,
        packet: &mut P::Packet,
        place: Place<P, D>,
        offer: Offer,
        verdict: Verdict,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        match verdict {
            Verdict::Ceiling => return Err(DropReason::Ceiling),
            Verdict::Drop => return Err(DropReason::Congested),
            Verdict::Mark if !packet.mark() => return Err(DropReason::Congested),
            Verdict::Mark | Verdict::Pass => {}
        }
        for _ in 0..MOST_EVICTIONS {
            if self.has_room(packet, host) {
                break;
            }
            let victim = self.queue.evict(place).ok_or(DropReason::Overlimit)?;
            self.release(&victim);
            self.discard(victim, DropReason::Overlimit, host);
        }
        if !self.has_room(packet, host) {
            return Err(DropReason::Overlimit);
        }
        if verdict == Verdict::Mark {
            self.counters.marked = self.counters.marked.wrapping_add(1);
            self.queue.signalled(place, &offer, false);
        }
        Ok(())
    }

    #[inline(never)]
    fn refuse(
        &mut self,
        packet: P::Packet,
        place: Place<P, D>,
        offer: Offer,
        reason: DropReason,
        host: &mut impl Host<P>,
    ) -> Result<(), DropReason> {
        self.queue.signalled(place, &offer, true);
        self.discard(packet, reason, host);
        Err(reason)
    }

    fn discard(&mut self, packet: P::Packet, reason: DropReason, host: &mut impl Host<P>) {
        if self.config.ingress && self.shaper.is_on() {
            self.shaper.owe(self.config.framing.wire(&packet));
        }
        self.count_drop(reason);
        host.discard(packet, reason);
    }
}
