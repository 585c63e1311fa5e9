// SPDX-License-Identifier: GPL-2.0

//! Runs a [`Law`] as an AQM: keeps its intervals, and turns its drop probability into verdicts.
//!
//! There is no timer: an interval is closed by the first packet that comes after it.

use super::law::{Arrival, Interval, Law};
use super::link::{Link, WireBacklog};
use super::manager::{Departure, Offer, QueueManager, Verdict};
use super::spacing::Spacer;
use crate::math::fixed::{Packets, Ratio};
use crate::math::units::Nanos;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{Spacing, OVERLOAD, PROB, SPACING};
use crate::uapi::stat::Report;

/// A law starts anew after its queue has been idle for this long, and for four intervals. TCP
/// has restarted from slow start by then, so the old probability suits nothing.
const FORGET_AFTER: Nanos = Nanos::millis(3000);

/// The most that is added to a sampled queue for what has left since the interval ended. Senders'
/// bursts explain two packets; beyond that, the link may not have been sending.
const MAX_SAMPLE_CORRECTION: Packets = Packets::whole(2);

/// Half-packet correction: the length is sampled before enqueue.
const HALF_PACKET: Packets = Packets::of(1, 2);

/// The mean gap between signals is an EWMA of weight 1/16, kept in sixteenths of a packet.
const GAP_SCALE: u32 = 16;
/// Longer gaps count as this many packets, so that a flood shows within a hundred signals.
const MAX_GAP: u32 = 1024;

/// The options of a [`Controller`].
pub struct Params<L: Law> {
    law: L::Params,
    interval: Nanos,
    spacing: Spacing,
    /// Signals are marks while the mean gap between them is at least this.
    marking_gap: u32,
}

/// The open interval's counts.
#[derive(Clone, Copy, Default)]
struct Tally {
    arrived_bytes: u64,
    dropped_bytes: u64,
    /// The queue lengths that arrivals found, in packets times 2¹⁶.
    queue_sum: u64,
    offers: u32,
    segments: u32,
    signals: u32,
    /// Whether some arrivals were counted without reading the clock.
    has_untimed: bool,
}

/// The AQM that runs the law `L`.
#[derive(Clone)]
pub struct Controller<L> {
    law: L,
    /// When the open interval ends, or 0 before the first packet.
    due: Nanos,
    /// When the tally began.
    tally_since: Nanos,
    last_arrival: Nanos,
    tally: Tally,
    spacer: Spacer,
    /// `tally.segments` at the last signal; it is carried, negative, into the next interval.
    last_signal: u32,
    mean_gap: u32,
}

impl<L: Law> Controller<L> {
    #[inline]
    fn count(&mut self, bytes: u32, segments: u32) {
        let tally = &mut self.tally;
        tally.arrived_bytes = tally.arrived_bytes.wrapping_add(bytes.into());
        tally.offers = tally.offers.wrapping_add(1);
        tally.segments = tally.segments.wrapping_add(segments);
    }

    /// Marks cannot slow a sender that ignores them, nor shrink a window below two packets, and
    /// meanwhile they starve flows without ECN. So dense signals are drops. A mark on a GSO packet
    /// marks all its segments, so the gap is counted in packets of that size.
    fn mark_or_drop(&mut self, params: &Params<L>, segments: u32) -> Verdict {
        let gap = self.tally.segments.wrapping_sub(self.last_signal);
        let gap = gap.checked_div(segments).unwrap_or(gap).min(MAX_GAP);
        self.last_signal = self.tally.segments;
        self.mean_gap = self
            .mean_gap
            .wrapping_sub(self.mean_gap / GAP_SCALE)
            .wrapping_add(gap);
        if self.mean_gap >= params.marking_gap {
            Verdict::Mark
        } else {
            Verdict::Drop
        }
    }

    #[inline(never)]
    fn restart(&mut self, params: &Params<L>, now: Nanos) {
        *self = Self {
            due: now + params.interval,
            tally_since: now,
            last_arrival: now,
            ..Self::new(params)
        };
    }

    /// Gives the law the intervals that have ended, in at most two updates however many they are.
    #[inline(never)]
    fn catch_up(&mut self, params: &Params<L>, link: &Link, backlog: WireBacklog, now: Nanos) {
        let interval = params.interval;
        let is_forgotten = backlog.segments == 0
            && now - self.last_arrival > FORGET_AFTER.max(interval.repeated(4));
        if self.due == Nanos::ZERO || is_forgotten {
            return self.restart(params, now);
        }
        let missed = (now - self.due).0.checked_div(interval.0).unwrap_or(0);
        let (first_end, last_end) = (self.due, self.due + interval.repeated(missed));
        self.due = last_end + interval;
        let tally = core::mem::take(&mut self.tally);
        let tally_since = core::mem::replace(&mut self.tally_since, now);
        self.last_signal = tally
            .segments
            .wrapping_sub(self.last_signal)
            .min(MAX_GAP)
            .wrapping_neg();
        // A paused link says nothing about the senders, and would wind the law up.
        if link.is_paused {
            return;
        }

        // The packet that ends an interval finds the queue at a trough: add what has left since.
        let queue_at = |end: Nanos| match backlog.segments {
            0 => Packets::ZERO,
            _ => link.length(backlog) + link.packets_in(now - end).min(MAX_SAMPLE_CORRECTION),
        };
        let queue = queue_at(first_end);
        let mean = tally.queue_sum.checked_div(tally.offers.into());
        let mut seen = Interval {
            periods: 1,
            elapsed: interval,
            arrived_bytes: tally.arrived_bytes,
            admitted_bytes: tally.arrived_bytes.saturating_sub(tally.dropped_bytes),
            arrivals: tally.segments.into(),
            signals: tally.signals.into(),
            queue,
            mean_queue: mean.map_or(queue, |mean| Packets::of(mean, 1 << 16) + HALF_PACKET),
        };
        let mut silent = u32::try_from(missed).unwrap_or(u32::MAX);
        if tally.has_untimed {
            // Those arrivals may have come at any time up to now.
            (seen.periods, seen.elapsed) =
                (silent.saturating_add(1), (now - tally_since).max(interval));
            silent = 0;
        }
        self.law.update(&params.law, link, &seen);
        if silent != 0 {
            let queue = queue_at(last_end);
            let silence = Interval {
                periods: silent,
                elapsed: interval.repeated(silent.into()),
                queue,
                mean_queue: queue,
                ..Interval::default()
            };
            self.law.update(&params.law, link, &silence);
        }
    }
}

impl<L: Law> QueueManager for Controller<L> {
    type Params = Params<L>;

    const READS_PACKETS: bool = L::READS_PACKETS;

    fn params(settings: &Settings) -> Params<L> {
        let law = L::params(settings);
        Params {
            interval: L::interval(&law).max(Nanos::micros(1)),
            law,
            spacing: settings.value(&SPACING),
            marking_gap: (Ratio::ONE / settings.value(&OVERLOAD)).times(GAP_SCALE.into()) as u32,
        }
    }

    fn new(params: &Params<L>) -> Self {
        Self {
            law: L::new(&params.law),
            due: Nanos::ZERO,
            tally_since: Nanos::ZERO,
            last_arrival: Nanos::ZERO,
            tally: Tally::default(),
            spacer: Spacer::default(),
            last_signal: 0,
            mean_gap: MAX_GAP * GAP_SCALE,
        }
    }

    #[inline]
    fn on_enqueue(
        &mut self,
        params: &Params<L>,
        link: &Link,
        offer: &Offer,
        random: impl FnOnce() -> u32,
    ) -> Verdict {
        if offer.now >= self.due {
            self.catch_up(params, link, offer.backlog, offer.now);
        }
        let queue = link.length(offer.backlog);
        let arrival = Arrival {
            queue,
            bytes: offer.bytes,
            segments: offer.segments,
            gap: offer.now - self.last_arrival,
            ecn: offer.ecn,
        };
        self.last_arrival = offer.now;
        if offer.backlog.segments == 0 {
            self.law.on_idle(&params.law, offer.now);
        }
        self.count(offer.bytes, offer.segments);
        let sum = &mut self.tally.queue_sum;
        *sum = sum.wrapping_add(queue.to_bits() as u64 >> 16);

        let p = self.law.probability(&params.law, link, &arrival);
        if !offer.is_decided
            && self
                .spacer
                .should_drop(params.spacing, p, offer.segments, random)
        {
            self.mark_or_drop(params, offer.segments)
        } else {
            Verdict::Pass
        }
    }

    #[inline]
    fn on_dequeue(&mut self, params: &Params<L>, _link: &Link, departure: &Departure) -> Verdict {
        self.law.on_dequeue(&params.law, departure);
        Verdict::Pass
    }

    fn on_overflow(&mut self, params: &Params<L>) {
        self.law.on_overflow(&params.law, self.last_arrival);
    }

    fn on_signal(&mut self, bytes: u32, dropped: bool) {
        self.tally.signals = self.tally.signals.wrapping_add(1);
        if dropped {
            self.tally.dropped_bytes = self.tally.dropped_bytes.wrapping_add(bytes.into());
        }
    }

    #[inline]
    fn on_bypass(&mut self, bytes: u32) -> bool {
        self.count(bytes, 1);
        self.tally.has_untimed = true;
        true
    }

    /// A shorter interval must not wait for the end of a longer one.
    fn on_change(&mut self, params: &Params<L>, now: Nanos) {
        self.due = self.due.min(now + params.interval);
    }

    fn aim(params: &Params<L>, link: Link) -> Link {
        L::aim(&params.law, link)
    }

    fn min_ceiling(params: &Params<L>, link: &Link) -> Packets {
        L::min_ceiling(&params.law, link)
    }

    /// Reports the law as a packet would find it now. Looking changes nothing.
    fn report(
        &self,
        params: &Params<L>,
        link: &Link,
        backlog: WireBacklog,
        now: Nanos,
        out: &mut impl Report,
    ) {
        let mut copy = self.clone();
        if now >= copy.due {
            copy.catch_up(params, link, backlog, now);
        }
        let arrival = Arrival {
            queue: link.length(backlog),
            bytes: link.avpkt,
            segments: 1,
            gap: now - copy.last_arrival,
            ..Arrival::default()
        };
        let p = copy.law.probability(&params.law, link, &arrival);
        out.put(&PROB, p.get().to_decimal());
        copy.law.report(&params.law, link, out);
    }
}
