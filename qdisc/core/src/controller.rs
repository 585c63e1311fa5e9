// SPDX-License-Identifier: GPL-2.0

//! Runs a law for one queue: keeps its intervals, and makes verdicts of its probabilities.
//!
//! There is no timer: an interval is closed by the first packet that comes after it.

use crate::fixed::{Packets, Ratio};
use crate::law::{Arrival, Interval, Law};
use crate::link::{Backlog, Link};
use crate::queue::{Offer, Verdict};
use crate::settings::Settings;
use crate::shared::{ECN, OVERLOAD, PROB, SPACING};
use crate::spacing::{Picker, Spacing};
use crate::stat::Report;
use crate::units::Nanos;

/// A law starts anew after its queue has been idle for this long, and for four intervals.
const FORGET_AFTER: Nanos = Nanos::millis(3000);

/// Senders' bursts explain no more than this; beyond it, the link may not have been sending.
const MOST_SAMPLE_CORRECTION: Packets = Packets::whole(2);

/// An arrival finds a packet fewer than it leaves, and the mean over time lies between the two.
const OWN_SHARE: Packets = Packets::of(1, 2);

/// The mean gap between picks is kept in sixteenths of a packet.
const GAP_SCALE: u32 = 16;
/// Longer gaps count as this many packets, so that a flood shows within a hundred picks.
const LONGEST_GAP: u32 = 1024;

/// The options that all of a qdisc's controllers share.
pub(crate) struct Rules<L: Law> {
    pub(crate) params: L::Params,
    spacing: Spacing,
    /// Picked packets are marked while the mean gap between picks is at least this.
    marking_gap: u32,
}

impl<L: Law> Rules<L> {
    fn interval(&self) -> Nanos {
        L::interval(&self.params).max(Nanos::micros(1))
    }

    pub(crate) fn new(settings: &Settings) -> Self {
        let params = L::params(settings);
        let overload = if settings.flag(&ECN) {
            settings.ratio(&OVERLOAD)
        } else {
            Ratio::ZERO
        };
        Self {
            params,
            spacing: Spacing::new(settings.count(&SPACING)),
            marking_gap: (Ratio::ONE / overload).times(GAP_SCALE.into()) as u32,
        }
    }
}

/// The open interval's counts.
#[derive(Clone, Copy, Default)]
struct Tally {
    arrived_bytes: u64,
    refused_bytes: u64,
    /// The queue lengths that arrivals found, in packets times 2¹⁶.
    queue_sum: u64,
    offers: u32,
    segments: u32,
    signals: u32,
}

#[derive(Clone)]
pub(crate) struct Controller<L> {
    law: L,
    /// When the open interval ends, or 0 before the first packet.
    due: Nanos,
    last_arrival: Nanos,
    tally: Tally,
    picker: Picker,
    /// `tally.segments` at the last pick; it is carried, negative, into the next interval.
    last_pick: u32,
    mean_gap: u32,
}

impl<L: Law> Controller<L> {
    pub(crate) fn new(rules: &Rules<L>) -> Self {
        Self {
            law: L::new(&rules.params),
            due: Nanos::ZERO,
            last_arrival: Nanos::ZERO,
            tally: Tally::default(),
            picker: Picker::default(),
            last_pick: 0,
            mean_gap: LONGEST_GAP * GAP_SCALE,
        }
    }

    pub(crate) fn last_arrival(&self) -> Nanos {
        self.last_arrival
    }

    /// Counts an arrival.
    #[inline(always)]
    pub(crate) fn count(&mut self, bytes: u32, segments: u32) {
        let tally = &mut self.tally;
        tally.arrived_bytes = tally.arrived_bytes.wrapping_add(bytes.into());
        tally.offers = tally.offers.wrapping_add(1);
        tally.segments = tally.segments.wrapping_add(segments);
    }

    #[inline(always)]
    pub(crate) fn judge(
        &mut self,
        rules: &Rules<L>,
        link: &Link,
        backlog: Backlog,
        offer: &Offer,
        random: impl FnOnce() -> u32,
    ) -> Verdict {
        if offer.now >= self.due {
            self.catch_up(rules, link, backlog, offer.now);
            if self.due == Nanos::ZERO {
                (self.due, self.last_arrival) = (offer.now + rules.interval(), offer.now);
            }
        }
        let queue = link.length(backlog);
        let arrival = Arrival {
            queue,
            bytes: offer.bytes,
            segments: offer.segments,
            gap: offer.now - self.last_arrival,
        };
        self.last_arrival = offer.now;
        self.count(offer.bytes, offer.segments);
        let sum = &mut self.tally.queue_sum;
        *sum = sum.wrapping_add(queue.to_bits() as u64 >> 16);

        let p = self.law.probability(&rules.params, link, &arrival);
        // Dropping from a queue of one packet could only leave the link idle.
        if backlog.bytes <= link.mtu.into() && link.is_guarded() {
            return Verdict::Pass;
        }
        if queue > link.ceiling {
            return Verdict::Ceiling;
        }
        if self.picker.pick(rules.spacing, p, offer.segments, random) {
            self.picked(rules)
        } else {
            Verdict::Pass
        }
    }

    /// Marks cannot slow a sender that ignores them, nor shrink a window below two packets, and
    /// meanwhile they starve flows without ECN. So dense picks are drops.
    fn picked(&mut self, rules: &Rules<L>) -> Verdict {
        let gap = self
            .tally
            .segments
            .wrapping_sub(self.last_pick)
            .min(LONGEST_GAP);
        self.last_pick = self.tally.segments;
        self.mean_gap = self
            .mean_gap
            .wrapping_sub(self.mean_gap / GAP_SCALE)
            .wrapping_add(gap);
        if self.mean_gap >= rules.marking_gap {
            Verdict::Mark
        } else {
            Verdict::Drop
        }
    }

    /// The packet that was last judged has been marked, or dropped for any reason.
    pub(crate) fn signalled(&mut self, offer: &Offer, dropped: bool) {
        self.tally.signals = self.tally.signals.wrapping_add(1);
        if dropped {
            self.tally.refused_bytes = self.tally.refused_bytes.wrapping_add(offer.bytes.into());
        }
    }

    /// Gives the law the intervals that have ended, in at most two updates however many they are.
    #[inline(never)]
    fn catch_up(&mut self, rules: &Rules<L>, link: &Link, backlog: Backlog, now: Nanos) {
        if self.due == Nanos::ZERO || now < self.due {
            return;
        }
        let interval = link.stretch(rules.interval());
        let patience = FORGET_AFTER.max(interval.repeated(4));
        if backlog.segments == 0 && now - self.last_arrival > patience {
            *self = Self::new(rules);
            return;
        }
        let missed = (now - self.due).0.checked_div(interval.0).unwrap_or(0);
        let (first_end, last_end) = (self.due, self.due + interval.repeated(missed));
        self.due = last_end + interval;
        let tally = core::mem::take(&mut self.tally);
        let unpicked = tally.segments.wrapping_sub(self.last_pick).min(LONGEST_GAP);
        self.last_pick = unpicked.wrapping_neg();
        // A paused link says nothing about the senders, and would wind the law up.
        if link.stalled && link.is_guarded() {
            return;
        }

        // The packet that ends an interval finds the queue at a trough: add what has left since.
        let queue_at = |end: Nanos| match backlog.segments {
            0 => Packets::ZERO,
            _ => link.length(backlog) + link.packets_in(now - end).min(MOST_SAMPLE_CORRECTION),
        };
        let queue = queue_at(first_end);
        let mean = tally.queue_sum.checked_div(tally.offers.into());
        let seen = Interval {
            periods: 1,
            elapsed: interval,
            arrived_bytes: tally.arrived_bytes,
            admitted_bytes: tally.arrived_bytes.saturating_sub(tally.refused_bytes),
            arrivals: tally.segments.into(),
            signals: tally.signals.into(),
            queue,
            mean_queue: mean.map_or(queue, |mean| Packets::of(mean, 1 << 16) + OWN_SHARE),
        };
        self.law.update(&rules.params, link, &seen);
        if missed != 0 {
            let periods = u32::try_from(missed).unwrap_or(u32::MAX);
            let queue = queue_at(last_end);
            let silence = Interval {
                periods,
                elapsed: interval.repeated(periods.into()),
                queue,
                mean_queue: queue,
                ..Interval::default()
            };
            self.law.update(&rules.params, link, &silence);
        }
    }

    /// The options have changed. A shorter interval must not wait for the end of a longer one.
    pub(crate) fn follow(&mut self, rules: &Rules<L>, same_law: bool, now: Nanos) {
        if same_law {
            self.due = self.due.min(now + rules.interval());
        } else {
            *self = Self::new(rules);
        }
    }

    /// Reports the law as a packet would find it now. Looking changes nothing.
    pub(crate) fn report(
        &self,
        rules: &Rules<L>,
        link: &Link,
        backlog: Backlog,
        now: Nanos,
        out: &mut impl Report,
    ) {
        let mut copy = self.clone();
        copy.catch_up(rules, link, backlog, now);
        let arrival = Arrival {
            queue: link.length(backlog),
            bytes: link.avpkt,
            segments: 1,
            gap: now - copy.last_arrival,
        };
        let p = copy.law.probability(&rules.params, link, &arrival);
        out.put(&PROB, p.get().to_decimal());
        copy.law.report(&rules.params, link, out);
    }
}
