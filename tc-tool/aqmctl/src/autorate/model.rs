// SPDX-License-Identifier: GPL-2.0

//! A fluid model of senders, our shapers, a modem and reflectors, for the tests.

use super::controller::{Fault, Reading, State};
use super::decider::Decider;
use crate::probe::Reply;
use crate::shaping::{Range, Way};
use std::collections::VecDeque;

pub const MBIT: f64 = 125_000.0;
pub const UP: usize = Way::Upload as usize;
pub const DOWN: usize = Way::Download as usize;
pub const RANGE: Range = Range {
    min: 250_000,
    max: 5_000_000,
};

const STEP: f64 = 0.002;
const ROUND_TRIP: f64 = 0.036;
const PACKET: f64 = 1500.0;
/// The modem's FIFO, in bytes.
const BUFFER: f64 = 400_000.0;

/// What a reflector adds to the round trip and says of the time, or nothing if it is silent.
pub type Answer = Option<(f64, Option<f64>)>;

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    None,
    /// It fills the shaper at once, until the modem holds 100 ms of the shaper's rate.
    Greedy,
    /// Four flows, whose windows follow the drops.
    Cubic,
    /// So many Mbit/s, whatever happens.
    Stream(f64),
}

#[derive(Clone, Copy)]
pub struct Network<'a> {
    /// Mbit/s by the time, for each direction.
    pub capacity: &'a dyn Fn(f64) -> [f64; 2],
    pub loads: [Load; 2],
    /// By the reflector, the time, and a number from 0 to 1.
    pub answer: fn(usize, f64, f64) -> Answer,
    pub probes_skip_the_queue: bool,
    pub range: Range,
    /// The first rate, in Mbit/s.
    pub start: f64,
}

/// Its clock is an hour ahead, and drifts.
pub fn honest(_: usize, time: f64, _: f64) -> Answer {
    Some((0.0, Some(3600.0 + time * 1.0002)))
}

pub const STEADY: Network = Network {
    capacity: &|_| [10.0, 10.0],
    loads: [Load::None, Load::Greedy],
    answer: honest,
    probes_skip_the_queue: false,
    range: RANGE,
    start: 8.0,
};

/// RFC 9438's window, in packets.
#[derive(Clone, Copy)]
struct Flow {
    window: f64,
    /// The window at the last drop, and the time of that.
    drop: Option<(f64, f64)>,
}

impl Flow {
    fn grow(&mut self, time: f64, packets: f64) {
        self.window += packets
            * self.drop.map_or(1.0, |(peak, at)| {
                let cubic = peak + 0.4 * (time - at - (peak * 0.75).cbrt()).powi(3);
                (cubic - self.window).clamp(0.53, self.window / 2.0) / self.window
            });
    }
}

/// One direction, in bytes.
struct Pipe {
    way: usize,
    rate: f64,
    flows: [Flow; 4],
    in_flight: f64,
    /// What is acknowledged in each of the next steps.
    acknowledged: VecDeque<f64>,
    shaper: f64,
    /// The shaper drops when this reaches 1.
    pressure: f64,
    modem: f64,
    /// What has entered and left the modem so far.
    entered: f64,
    left: f64,
}

impl Pipe {
    fn new(way: usize, rate: f64) -> Self {
        let (window, drop) = (10.0, None);
        Self {
            way,
            rate,
            flows: [Flow { window, drop }; 4],
            in_flight: 0.0,
            acknowledged: vec![0.0; (ROUND_TRIP / STEP) as usize].into(),
            shaper: 0.0,
            pressure: 0.0,
            modem: 0.0,
            entered: 0.0,
            left: 0.0,
        }
    }

    /// The largest flow that has not had a drop in this round trip gets one.
    fn drop(&mut self, time: f64) {
        let round_trip = ROUND_TRIP + self.shaper / self.rate;
        let flows = self.flows.iter_mut();
        let flows = flows.filter(|it| it.drop.is_none_or(|(_, at)| time - at > round_trip));
        if let Some(flow) = flows.max_by(|a, b| a.window.total_cmp(&b.window)) {
            flow.drop = Some((flow.window, time));
            flow.window = (flow.window * 0.7).max(2.0);
        }
    }

    fn shape(&mut self, time: f64, arrived: f64) -> f64 {
        let sent = (self.shaper + arrived).min(self.rate * STEP);
        self.shaper = (self.shaper + arrived - sent).min(BUFFER);
        let target = 0.005f64.max(2.0 * PACKET / self.rate);
        let excess = (self.shaper / self.rate / target - 1.0).min(5.0);
        self.pressure = (self.pressure + excess * STEP / 0.1).max(0.0);
        if self.pressure >= 1.0 {
            self.pressure = 0.0;
            self.drop(time);
        }
        sent
    }

    fn carry(&mut self, time: f64, arrived: f64, capacity: f64) -> f64 {
        if self.modem > BUFFER {
            self.drop(time);
            self.in_flight -= arrived;
        } else {
            (self.modem, self.entered) = (self.modem + arrived, self.entered + arrived);
        }
        let carried = self.modem.min(capacity * STEP);
        (self.modem, self.left) = (self.modem - carried, self.left + carried);
        carried
    }

    /// Gives the bytes that the link carries.
    fn step(&mut self, time: f64, load: Load, capacity: f64) -> f64 {
        let acknowledged = self.acknowledged.pop_front().unwrap_or_default();
        self.in_flight -= acknowledged;
        let window: f64 = self.flows.iter().map(|flow| flow.window).sum();
        let offered = match load {
            _ if time < 1.0 => 0.0,
            Load::Greedy if self.modem < 0.1 * self.rate => self.rate * STEP,
            Load::None | Load::Greedy => 0.0,
            Load::Stream(mbit) => mbit * MBIT * STEP,
            Load::Cubic => {
                for flow in &mut self.flows {
                    flow.grow(time, acknowledged / PACKET * flow.window / window);
                }
                (window * PACKET - self.in_flight).clamp(0.0, 2.0 * acknowledged + PACKET)
            }
        };
        self.in_flight += offered;
        let (carried, delivered);
        if self.way == UP {
            let sent = self.shape(time, offered);
            carried = self.carry(time, sent, capacity);
            delivered = carried;
        } else {
            carried = self.carry(time, offered, capacity);
            delivered = self.shape(time, carried);
        }
        self.acknowledged.push_back(delivered);
        carried
    }
}

/// A small packet in the modem: when it came, and the bytes that must leave before it.
#[derive(Clone, Copy)]
struct Waiting(f64, f64);

impl Waiting {
    fn is_through(self, pipe: &Pipe, capacity: f64) -> bool {
        capacity > 0.0 && pipe.left >= self.1 - 1.0
    }
}

pub struct Moment {
    pub time: f64,
    pub rates: [f64; 2],
    pub capacities: [f64; 2],
    pub carried: [f64; 2],
    /// How long a packet that comes now waits in the modem.
    pub queues: [f64; 2],
    pub probes: usize,
    /// Of the download.
    pub state: Option<State>,
    pub fault: Option<Fault>,
}

pub struct Run(Vec<Moment>);

impl Network<'_> {
    pub fn run(&self, seconds: f64) -> Run {
        let mut decider = Decider::new([Some(self.range); 2], [true; 3], 0.0);
        let mut pipes = [UP, DOWN].map(|way| Pipe::new(way, self.start * MBIT));
        let (mut due, mut replies, mut moments) = (0.0, Vec::<Reply>::new(), Vec::<Moment>::new());
        let (mut going, mut returning) = (VecDeque::new(), VecDeque::new());
        let mut calls = [const { VecDeque::new() }; 2];
        let mut random = fastrand::Rng::with_seed(1);
        for time in (0..(seconds / STEP) as u32).map(|step| f64::from(step) * STEP) {
            let capacities = (self.capacity)(time).map(|mbit| mbit * MBIT);
            let carried = [UP, DOWN].map(|i| pipes[i].step(time, self.loads[i], capacities[i]));
            let mut probes = 0;
            if time >= due {
                replies.sort_by(|a, b| a.received.total_cmp(&b.received));
                let come = replies.partition_point(|reply| reply.received <= time);
                for reply in replies.drain(..come) {
                    decider.reflectors.receive(reply);
                }
                let counts = [pipes[UP].entered, pipes[DOWN].left];
                let readings = [UP, DOWN].map(|way| {
                    Some(Reading {
                        rate: pipes[way].rate,
                        bytes: ((counts[way] / PACKET).floor() * PACKET) as u64,
                    })
                });
                let decision = decider.decide(time, readings);
                for (pipe, rate) in pipes.iter_mut().zip(decision.rates) {
                    pipe.rate = rate.map_or(pipe.rate, |rate| rate as f64);
                }
                (due, probes) = (time + decision.pause - STEP / 2.0, decision.probes.len());
                let place = Waiting(time, pipes[UP].entered);
                going.extend(decision.probes.into_iter().map(|probe| (place, probe)));
            }

            let is_through = |place: Waiting, way: usize| {
                self.probes_skip_the_queue || place.is_through(&pipes[way], capacities[way])
            };
            while let Some(&(place, probe)) = going.front().filter(|it| is_through(it.0, UP)) {
                going.pop_front();
                let answer = (self.answer)(probe.reflector, time, random.f64());
                let answer = answer.filter(|(_, clock)| clock.is_some() || !probe.is_timestamp);
                returning.extend(answer.map(|(extra, clock)| {
                    let clock = clock.filter(|_| probe.is_timestamp);
                    let reply = Reply {
                        reflector: probe.reflector,
                        sent: place.0,
                        received: time + ROUND_TRIP + extra,
                        timestamp: clock.map(|it| (it * 1e3).floor() / 1e3),
                    };
                    (Waiting(time + ROUND_TRIP, f64::NAN), reply)
                }));
            }
            for (place, _) in &mut returning {
                if place.0 <= time && place.1.is_nan() {
                    place.1 = pipes[DOWN].entered;
                }
            }
            while let Some(&(place, mut reply)) = (returning.front())
                .filter(|(place, _)| !place.1.is_nan() && is_through(*place, DOWN))
            {
                returning.pop_front();
                reply.received += time - place.0;
                replies.push(reply);
            }

            let download = decider.controller(Way::Download);
            moments.push(Moment {
                time,
                rates: [UP, DOWN].map(|way| pipes[way].rate),
                capacities,
                carried,
                queues: [0.0; 2],
                probes,
                state: download.map(|it| it.state),
                fault: download.and_then(|it| it.fault(time)),
            });
            for (way, calls) in calls.iter_mut().enumerate() {
                calls.push_back((Waiting(time, pipes[way].entered), moments.len() - 1));
                while let Some(&(place, index)) =
                    (calls.front()).filter(|it| it.0.is_through(&pipes[way], capacities[way]))
                {
                    calls.pop_front();
                    moments[index].queues[way] = time - place.0;
                }
            }
        }
        Run(moments)
    }
}

impl Run {
    pub fn from(&self, time: f64) -> impl Iterator<Item = &Moment> {
        self.0.iter().filter(move |moment| moment.time >= time)
    }

    /// From `time` on: the share of the link that is used, and the median and p95 delay in ms.
    pub fn outcome(&self, way: usize, time: f64) -> [f64; 3] {
        let mut queues = Vec::from_iter(self.from(time).map(|moment| moment.queues[way] * 1e3));
        queues.sort_by(f64::total_cmp);
        let carried: f64 = self.from(time).map(|moment| moment.carried[way]).sum();
        let capacity: f64 = self.from(time).map(|it| it.capacities[way] * STEP).sum();
        let [median, p95] = [50, 95].map(|percent| queues[queues.len() * percent / 100]);
        [carried / capacity, median, p95]
    }

    /// Fails unless, from `time` on, so much of the link is used, with a p95 delay of at most `p95_ms`.
    #[track_caller]
    pub fn expect(&self, way: usize, time: f64, least: f64, p95_ms: f64) {
        let [used, _, p95] = self.outcome(way, time);
        assert!(
            used >= least && p95 <= p95_ms,
            "{used:.3} of the link, p95 {p95:.1} ms"
        );
    }
}
