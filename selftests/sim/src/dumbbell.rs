// SPDX-License-Identifier: GPL-2.0

//! Bulk TCP flows through one queue on one link.

use crate::platform::{Ecn, Frame, World, FRAME};
use crate::qdisc::Queue;
use crate::tcp::Sender;
use aqm_core::math::units::Nanos;
use std::collections::VecDeque;

/// The time between looks at timers and at the backlog.
const TICK: f64 = 0.001_037;
const ACK_DELAY: f64 = 0.04;

/// Flows that share a round trip. Times are seconds.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    /// How many.
    pub flows: u32,
    /// Their round trip without queueing.
    pub rtt: f64,
    /// They start at random between these times.
    pub start: (f64, f64),
    /// Reno, or else CUBIC.
    pub reno: bool,
    /// Whether they are ECN-capable.
    pub ecn: bool,
}

/// A link and its load.
#[derive(Clone, Debug)]
pub struct Dumbbell {
    /// The link's bits a second.
    pub rate: f64,
    /// When the rate changes, and to what.
    pub change: Option<(f64, f64)>,
    /// The flows.
    pub groups: Vec<Group>,
    /// The time that is measured. The run ends with it.
    pub window: (f64, f64),
}

/// What was measured.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The mean of the backlog over the link's rate, in seconds.
    pub mean_delay: f64,
    /// Its 99th percentile.
    pub p99_delay: f64,
    /// The share of the time that the link was busy.
    pub utilisation: f64,
    /// The share of packets dropped.
    pub loss: f64,
    /// Jain's index of the flows' deliveries.
    pub fairness: f64,
}

struct Flow {
    sender: Sender,
    group: usize,
    start: f64,
    delivered: u64,
    /// The receiver: the packet that it expects, one whose acknowledgement it delays and since
    /// when, and until when it has a hole and so delays none.
    expected: u64,
    delayed: Option<(Frame, f64)>,
    hurried_until: f64,
}

struct Ack {
    due: f64,
    frame: Frame,
    count: u64,
}

struct Run<'a, Q: ?Sized> {
    link: &'a Dumbbell,
    queue: &'a mut Q,
    world: &'a mut World,
    zero: Nanos,
    now: f64,
    flows: Vec<Flow>,
    /// The acknowledgements on their way, for each group.
    returning: Vec<VecDeque<Ack>>,
    link_free: f64,
    busy: f64,
    offered: u64,
    dropped: u64,
    delays: Vec<f64>,
}

impl<Q: Queue + ?Sized> Run<'_, Q> {
    fn rate(&self) -> f64 {
        let changed = self.link.change.filter(|&(at, _)| self.now >= at);
        changed.map_or(self.link.rate, |(_, rate)| rate)
    }

    fn measuring(&self) -> bool {
        self.now >= self.link.window.0
    }

    fn send(&mut self, index: usize) {
        let ecn = if self.link.groups[self.flows[index].group].ecn {
            Ecn::Capable
        } else {
            Ecn::Unable
        };
        while let Some(sequence) = self.flows[index].sender.send() {
            let mut frame = Frame::new(index as u32, sequence, FRAME);
            (frame.ecn, frame.sent) = (ecn, self.world.now - self.zero);
            // Drops are counted from the world, which also sees evictions.
            let _ = self.queue.enqueue(frame, self.world);
            if self.measuring() {
                self.offered += 1;
                self.dropped += self.world.dropped.len() as u64;
            }
            self.world.dropped.clear();
            self.transmit();
        }
    }

    fn transmit(&mut self) {
        if self.link_free > self.now {
            return;
        }
        let Some(frame) = self.queue.dequeue(self.world) else {
            return;
        };
        let time = f64::from(frame.size) * 8.0 / self.rate();
        self.link_free = self.now + time;
        if self.measuring() {
            self.busy += time;
            self.flows[frame.flow as usize].delivered += 1;
        }
        self.receive(frame);
    }

    fn receive(&mut self, mut frame: Frame) {
        let flow = &mut self.flows[frame.flow as usize];
        let rtt = self.link.groups[flow.group].rtt;
        if frame.sequence != flow.expected || frame.ecn == Ecn::Marked {
            flow.hurried_until = self.now + rtt;
        }
        flow.expected = frame.sequence + 1;
        let earlier = flow.delayed.take();
        if earlier.is_none() && self.now > flow.hurried_until && frame.sequence > 16 {
            flow.delayed = Some((frame, self.now));
            return;
        }
        if earlier
            .as_ref()
            .is_some_and(|(earlier, _)| earlier.ecn == Ecn::Marked)
        {
            frame.ecn = Ecn::Marked;
        }
        let (due, count) = (self.now + rtt, 1 + u64::from(earlier.is_some()));
        self.returning[flow.group].push_back(Ack { due, frame, count });
    }

    fn tick(&mut self) {
        for index in 0..self.flows.len() {
            let flow = &mut self.flows[index];
            if self.now < flow.start {
                continue;
            }
            if let Some((frame, _)) = flow
                .delayed
                .take_if(|(_, since)| self.now > *since + ACK_DELAY)
            {
                let due = self.now + self.link.groups[flow.group].rtt;
                self.returning[flow.group].push_back(Ack {
                    due,
                    frame,
                    count: 1,
                });
            }
            flow.sender.check_timeout(self.now);
            self.send(index);
        }
        if self.measuring() {
            self.delays
                .push(f64::from(self.queue.held().bytes) * 8.0 / self.rate());
        }
    }

    fn run(&mut self) {
        let mut next_tick = 0.0;
        while self.now < self.link.window.1 {
            let dues = self.returning.iter().enumerate();
            let ack = dues
                .filter_map(|(group, acks)| Some((acks.front()?.due, group)))
                .min_by(|a, b| a.0.total_cmp(&b.0));
            let waiting = self.queue.held().packets != 0;
            let departure = if waiting {
                self.link_free
            } else {
                f64::INFINITY
            };
            self.now = ack
                .map_or(next_tick, |(due, _)| due.min(next_tick))
                .min(departure);
            self.world.now = self.zero + Nanos((self.now * 1e9) as u64);
            if self.now == departure {
                self.transmit();
            } else if self.now == next_tick {
                next_tick += TICK;
                self.tick();
            } else if let Some(Ack { frame, count, .. }) =
                ack.and_then(|(_, group)| self.returning[group].pop_front())
            {
                let (marked, sent) = (frame.ecn == Ecn::Marked, frame.sent.0 as f64 / 1e9);
                let index = frame.flow as usize;
                self.flows[index]
                    .sender
                    .acknowledge(frame.sequence, count, marked, sent, self.now);
                self.send(index);
            }
        }
    }
}

impl Dumbbell {
    /// Runs the flows through `queue`, which must not have a shaper of its own.
    pub fn run(&self, queue: &mut (impl Queue + ?Sized), world: &mut World) -> Outcome {
        let mut flows = Vec::new();
        for (index, group) in self.groups.iter().enumerate() {
            for _ in 0..group.flows {
                let start = group.start.0 + world.random.f64() * (group.start.1 - group.start.0);
                flows.push(Flow {
                    sender: Sender::new(group.reno, group.rtt, start),
                    group: index,
                    start,
                    delivered: 0,
                    expected: 0,
                    delayed: None,
                    hurried_until: 0.0,
                });
            }
        }
        let mut run = Run {
            link: self,
            queue,
            zero: world.now,
            world,
            now: 0.0,
            flows,
            returning: self.groups.iter().map(|_| VecDeque::new()).collect(),
            link_free: 0.0,
            busy: 0.0,
            offered: 0,
            dropped: 0,
            delays: Vec::new(),
        };
        run.run();

        run.delays.sort_by(f64::total_cmp);
        let shares = || run.flows.iter().map(|flow| flow.delivered as f64);
        let squares: f64 = shares().map(|share| share * share).sum();
        Outcome {
            mean_delay: run.delays.iter().sum::<f64>() / run.delays.len() as f64,
            p99_delay: run.delays[run.delays.len() * 99 / 100],
            utilisation: run.busy / (self.window.1 - self.window.0),
            loss: run.dropped as f64 / run.offered as f64,
            fairness: shares().sum::<f64>().powi(2) / (run.flows.len() as f64 * squares),
        }
    }
}
