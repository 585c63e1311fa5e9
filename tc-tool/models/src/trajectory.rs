// SPDX-License-Identifier: GPL-2.0

//! The non-linear TCP fluid model, run against a law's own code.
//!
//! Margins say whether a small swing grows. This says how large it becomes.

use std::collections::VecDeque;

use aqm_core::aqm::law::{Arrival, Interval, Law};
use aqm_core::aqm::manager::Departure;
use aqm_core::math::fixed::{Packets, Ratio};
use aqm_core::math::units::Nanos;
use aqm_core::uapi::settings::Settings;

use crate::link::Link;

/// Euler steps must be short beside the feedback delay, which is one round trip.
const STEPS_IN_A_ROUND_TRIP: f64 = 40.0;
/// 5000 round trips: minutes on a usual path, as the papers' slow laws need to settle.
const STEPS: usize = 200_000;

pub(crate) fn packets(length: Packets) -> f64 {
    length.to_bits() as f64 / Packets::ONE.to_bits() as f64
}

pub(crate) fn ratio(ratio: Ratio) -> f64 {
    ratio.to_bits() as f64 / Ratio::ONE.to_bits() as f64
}

fn length(packets: f64) -> Packets {
    Packets::from_bits((packets * Packets::ONE.to_bits() as f64) as i64)
}

fn nanos(seconds: f64) -> Nanos {
    Nanos((seconds * 1e9) as u64)
}

/// The model at one instant.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub time: f64,
    pub queue: f64,
    /// The share of the link in use.
    pub utilisation: f64,
    pub loss: f64,
}

/// Up to 5000 round trips of flows that just fill the link at the start, into a buffer of `buffer`
/// packets, and the law as it ends. The queue never falls below 0, nor a window below 1. `loss_at`
/// gives the share of packets that a probability drops.
pub fn run<L: Law>(
    settings: &Settings,
    law_link: &aqm_core::aqm::link::Link,
    link: &Link,
    buffer: f64,
    loss_at: impl Fn(f64) -> f64,
) -> (Vec<Point>, L) {
    let params = L::params(settings);
    let mut law = L::new(&params);
    let interval = L::interval(&params);
    let period = interval.0 as f64 / 1e9;
    let step = link.round_trip(packets(law_link.target).min(buffer)) / STEPS_IN_A_ROUND_TRIP;
    let step = step.min(4.0 * period);

    let (mut window, mut queue) = (link.window(0.0).max(1.0), 0f64);
    // When the senders learn of each step's losses, and how many those are for a flow in a second.
    let (mut news, mut losses) = (VecDeque::new(), 0.0);
    // Since the last update: seconds, packets offered and dropped, and the queue that they found.
    let mut tally = [0.0; 4];
    // RED's average moves with whole packets; this is the part of one that has arrived so far.
    let mut fraction = 0.0;
    let point = |tick: usize| {
        let time = tick as f64 * step;
        let round_trip = link.round_trip(queue);
        let offered = link.flows * window / round_trip * step;
        let whole = (fraction + offered).floor();
        fraction += offered - whole;
        let mut arrival = Arrival::default();
        (arrival.queue, arrival.gap) = (length(queue), nanos(step));
        (arrival.bytes, arrival.segments) = ((offered * link.packet) as u32, whole as u32);
        if arrival.queue == Packets::ZERO {
            law.on_idle(&params, nanos(time));
        }
        let early = loss_at(ratio(law.probability(&params, law_link, &arrival).get()));
        let (passed, room) = (
            offered * (1.0 - early),
            buffer - queue + link.capacity * step,
        );
        if passed > room {
            law.on_overflow(&params, nanos(time));
        }
        let admitted = passed.min(room);
        if L::READS_PACKETS {
            let mut departure = Departure::default();
            (departure.now, departure.sojourn) = (nanos(time), nanos(queue / link.capacity));
            law.on_dequeue(&params, &departure);
        }
        let sent = (queue + admitted).min(link.capacity * step);
        let dropped = offered - admitted;

        for (sum, part) in tally
            .iter_mut()
            .zip([step, offered, dropped, queue * offered])
        {
            *sum += part;
        }
        queue = (queue + admitted - sent).max(0.0);
        if tally[0] >= period {
            let [seconds, offered, dropped, found] = std::mem::take(&mut tally);
            let periods = (seconds / period).floor();
            let bytes = |packets: f64| (packets * link.packet * period / seconds) as u64;
            let mut seen = Interval::default();
            (seen.periods, seen.elapsed) = (1, interval);
            (seen.arrived_bytes, seen.admitted_bytes) = (bytes(offered), bytes(offered - dropped));
            // Only their ratio matters, and a fluid's packets come in fractions.
            (seen.arrivals, seen.signals) = ((offered * 1e4) as u64, (dropped * 1e4) as u64);
            (seen.queue, seen.mean_queue) = (length(queue), length(found / offered));
            for _ in 0..periods as u32 {
                law.update(&params, law_link, &seen);
            }
            // The part of a period that is left over opens the next, at the same rates.
            let left = 1.0 - periods * period / seconds;
            tally = [seconds, offered, dropped, found].map(|sum| sum * left);
        }

        news.push_back((time + round_trip, dropped / step / link.flows));
        while let Some(&(_, rate)) = news.front().filter(|(due, _)| *due <= time) {
            losses = rate;
            news.pop_front();
        }
        // A window halves at most once in a round trip, however many packets it loses.
        let halvings = f64::min(losses, 1.0 / round_trip);
        window = (window + step * (1.0 / round_trip - window * halvings / 2.0)).max(1.0);
        Point {
            time,
            queue,
            utilisation: sent / (link.capacity * step),
            loss: dropped / offered,
        }
    };
    ((0..STEPS).map(point).collect(), law)
}
