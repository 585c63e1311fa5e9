// SPDX-License-Identifier: GPL-2.0

//! Hosts whose flows do or do not answer loss, sending through one qdisc. Times are seconds, and
//! rates are bit/s.

use aqm_core::aqm::laws::KINDS;
use aqm_core::math::units::Nanos;
use aqm_sim::headers::{Segment, ACK};
use aqm_sim::platform::{Ecn, Frame, World, HEADERS};
use aqm_sim::qdisc::{self, Qdisc};
use aqm_tc::Request;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

/// The time that is measured. The run goes on, so that the packets of that time can leave.
const WINDOW: Range<f64> = 3.0..7.0;
const END: f64 = 7.5;
/// Above the ports that any kind treats specially.
const FIRST_FLOW: u32 = 10_000;
const LEAST_WINDOW: f64 = 2.0;
const TIMEOUT: f64 = 0.2;
const ECT0: u8 = 2;

/// How a flow decides when to send.
#[derive(Clone, Copy, Debug)]
pub enum Sender {
    /// At this rate, whatever is lost.
    Paced(f64),
    /// At this mean rate, in 30 frames a second, of which one is five times as large.
    Video(f64),
    /// With this many packets in flight, whatever is lost, much as BBR does.
    Window(u32),
    /// With a window that grows by a packet in each round trip and halves at a loss, down to two.
    Reno,
    /// The same, and it takes marks.
    RenoEcn,
}

/// Like flows of one host.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub host: u16,
    pub flows: u32,
    pub sender: Sender,
    /// Each packet's bytes.
    pub size: u32,
    pub rtt: f64,
    pub dscp: u8,
}

impl Group {
    /// What one of its flows would send on an empty link of any speed.
    pub fn demand(&self) -> f64 {
        match self.sender {
            Sender::Paced(rate) | Sender::Video(rate) => rate,
            Sender::Window(packets) => f64::from(packets * self.size * 8) / self.rtt,
            Sender::Reno | Sender::RenoEcn => f64::INFINITY,
        }
    }
}

/// A qdisc on a link.
#[derive(Clone, Debug)]
pub struct Link {
    /// The kind and its options, without `bandwidth`.
    pub words: String,
    pub rate: f64,
    /// Whether the qdisc holds the rate itself, or is the leaf of a shaper.
    pub shapes: bool,
    /// Whether the hosts are the packets' destinations.
    pub hosts_receive: bool,
    /// Whether each host talks to a server of its own, or all to one.
    pub own_servers: bool,
    pub seed: u64,
}

/// What became of the packets that a flow sent in the measured time.
#[derive(Clone, Debug, Default)]
pub struct Fate {
    /// The rate at which the link carried the flow in that time.
    pub rate: f64,
    pub offered: u32,
    pub dropped: u32,
    pub marked: u32,
    /// How long each packet that left was queued.
    pub waits: Vec<f64>,
}

impl Fate {
    /// The flows taken together.
    pub fn of<'a>(flows: impl IntoIterator<Item = &'a Fate>) -> Fate {
        flows.into_iter().fold(Fate::default(), |mut sum, flow| {
            sum.rate += flow.rate;
            sum.offered += flow.offered;
            sum.dropped += flow.dropped;
            sum.marked += flow.marked;
            sum.waits.extend(&flow.waits);
            sum
        })
    }

    /// The share that never left.
    pub fn loss(&self) -> f64 {
        1.0 - self.waits.len() as f64 / f64::from(self.offered)
    }

    /// The share that was dropped or marked.
    pub fn signals(&self) -> f64 {
        f64::from(self.dropped + self.marked) / f64::from(self.offered)
    }

    pub fn mean_wait(&self) -> f64 {
        self.waits.iter().sum::<f64>() / self.waits.len() as f64
    }

    pub fn longest_wait(&self) -> f64 {
        self.waits.iter().copied().fold(0.0, f64::max)
    }
}

struct Flow {
    group: Group,
    headers: Vec<u8>,
    next: u64,
    in_flight: u32,
    window: f64,
    in_slow_start: bool,
    /// Signals of packets before this one belong to the last reduction.
    recover: u64,
    lost_in_a_row: u32,
    /// A video's frames so far, and the packets that they came to.
    frames: (u32, f64),
    fate: Fate,
}

impl Flow {
    fn new(index: usize, group: Group, link: &Link) -> Self {
        let server = 1000 + if link.own_servers { group.host } else { 0 };
        let mut hosts = [1 + group.host, server];
        hosts.rotate_left(link.hosts_receive.into());
        let takes_marks = matches!(group.sender, Sender::RenoEcn);
        let segment = Segment {
            hosts,
            port: FIRST_FLOW as u16 + index as u16,
            dsfield: (group.dscp << 2) | if takes_marks { ECT0 } else { 0 },
            flags: ACK,
            data: (group.size - HEADERS) as u16,
            ..Segment::default()
        };
        Flow {
            group,
            headers: segment.bytes(),
            next: 0,
            in_flight: 0,
            window: match group.sender {
                Sender::Window(packets) => packets.into(),
                _ => LEAST_WINDOW,
            },
            in_slow_start: true,
            recover: 0,
            lost_in_a_row: 0,
            frames: (0, 0.0),
            fate: Fate::default(),
        }
    }

    /// How long the sender takes to learn of a packet's fate. If a whole window is lost, only a
    /// timeout tells it, and each is twice the last.
    fn notice(&mut self, is_dropped: bool) -> f64 {
        self.lost_in_a_row = if is_dropped {
            self.lost_in_a_row + 1
        } else {
            0
        };
        let timeouts = self.lost_in_a_row.checked_sub(self.window as u32);
        self.group.rtt + timeouts.map_or(0.0, |n| TIMEOUT * f64::from(1 << n.min(8)))
    }

    fn hear(&mut self, sequence: u64, is_signal: bool) {
        self.in_flight -= 1;
        if matches!(self.group.sender, Sender::Window(_)) || sequence < self.recover {
            return;
        }
        if is_signal {
            self.window = (self.window / 2.0).max(LEAST_WINDOW);
            (self.recover, self.in_slow_start) = (self.next, false);
        } else if self.in_slow_start {
            self.window += 1.0;
        } else {
            self.window += self.window.recip();
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A flow starts, or its next paced packet is due.
    Send(usize),
    /// A flow learns whether the packet of that number was dropped or marked.
    Hear(usize, u64, bool),
    /// The link is free, or the qdisc asked to be woken.
    Dequeue,
}

struct Run<'a> {
    link: &'a Link,
    qdisc: Box<dyn Qdisc>,
    world: World,
    zero: Nanos,
    flows: Vec<Flow>,
    agenda: BinaryHeap<Reverse<(Nanos, Event)>>,
    /// When the link has sent its packet, if the qdisc does not shape.
    link_free: Nanos,
    /// The last wake-up that was put on the agenda.
    wake: Nanos,
}

impl Run<'_> {
    fn seconds(&self, time: Nanos) -> f64 {
        (time - self.zero).0 as f64 / 1e9
    }

    fn after(&mut self, seconds: f64, event: Event) -> Nanos {
        let time = self.world.now + Nanos((seconds * 1e9) as u64);
        self.agenda.push(Reverse((time, event)));
        time
    }

    fn offer(&mut self, index: usize) {
        let is_measured = WINDOW.contains(&self.seconds(self.world.now));
        let flow = &mut self.flows[index];
        let mut frame = Frame::new(FIRST_FLOW + index as u32, flow.next, flow.group.size);
        (frame.headers, frame.sent) = (flow.headers.clone(), self.world.now);
        if matches!(flow.group.sender, Sender::RenoEcn) {
            frame.ecn = Ecn::Capable;
        }
        flow.next += 1;
        flow.in_flight += 1;
        flow.fate.offered += u32::from(is_measured);
        // Drops are taken from the world, which also sees those of other packets.
        let _ = self.qdisc.enqueue(frame, &mut self.world);
    }

    fn send(&mut self, index: usize) {
        let group = self.flows[index].group;
        if let Sender::Paced(rate) = group.sender {
            self.offer(index);
            // Jitter keeps the flows from locking into one order.
            let gap = f64::from(group.size * 8) / rate * (0.95 + 0.1 * self.world.random.f64());
            self.after(gap, Event::Send(index));
            return;
        }
        if let Sender::Video(rate) = group.sender {
            let (frames, packets) = &mut self.flows[index].frames;
            let parts = if *frames % 30 == 29 { 5.0 } else { 1.0 };
            *frames += 1;
            *packets += rate * parts / 34.0 / f64::from(group.size * 8);
            for _ in self.flows[index].next..self.flows[index].frames.1 as u64 {
                self.offer(index);
            }
            self.after(1.0 / 30.0, Event::Send(index));
            return;
        }
        while self.flows[index].in_flight < self.flows[index].window as u32 {
            self.offer(index);
        }
    }

    /// Counts a packet that left the qdisc either way, and tells its sender.
    fn settle(&mut self, frame: &Frame, is_dropped: bool) {
        let index = (frame.flow - FIRST_FLOW) as usize;
        let (sent, now) = (self.seconds(frame.sent), self.seconds(self.world.now));
        let (Flow { group, fate, .. }, is_marked) =
            (&mut self.flows[index], frame.ecn == Ecn::Marked);
        if !is_dropped && WINDOW.contains(&now) {
            fate.rate += f64::from(frame.size * 8) / (WINDOW.end - WINDOW.start);
        }
        if WINDOW.contains(&sent) {
            fate.dropped += u32::from(is_dropped);
            fate.marked += u32::from(is_marked && !is_dropped);
            fate.waits.extend((!is_dropped).then_some(now - sent));
        }
        if !matches!(group.sender, Sender::Paced(_) | Sender::Video(_)) {
            let delay = self.flows[index].notice(is_dropped);
            let is_signal = is_dropped || is_marked;
            self.after(delay, Event::Hear(index, frame.sequence, is_signal));
        }
    }

    fn transmit(&mut self) {
        while self.link_free <= self.world.now {
            let Some(frame) = self.qdisc.dequeue(&mut self.world) else {
                break;
            };
            self.settle(&frame, false);
            if !self.link.shapes {
                let time = f64::from(frame.size * 8) / self.link.rate;
                self.link_free = self.after(time, Event::Dequeue);
            }
        }
        if let Some(wake) = self.world.wake.take().filter(|&wake| wake != self.wake) {
            self.wake = wake.max(self.world.now + Nanos(1));
            self.agenda.push(Reverse((self.wake, Event::Dequeue)));
        }
        for (frame, _) in std::mem::take(&mut self.world.dropped) {
            self.settle(&frame, true);
        }
    }

    fn run(&mut self) {
        while let Some(Reverse((time, event))) = self.agenda.pop() {
            if self.seconds(time) > END {
                return;
            }
            self.world.now = time;
            match event {
                Event::Send(index) => self.send(index),
                Event::Hear(index, sequence, is_signal) => {
                    self.flows[index].hear(sequence, is_signal);
                    self.send(index);
                }
                Event::Dequeue => {}
            }
            self.transmit();
        }
    }
}

impl Link {
    fn qdisc(&self, world: &mut World) -> Box<dyn Qdisc> {
        let mut line = self.words.clone();
        if self.shapes {
            line += &format!(" bandwidth {:.0}", self.rate);
        }
        let words = Vec::from_iter(line.split_whitespace());
        let kind = KINDS.iter().find(|kind| kind.name == words[0]).unwrap();
        let request = Request::parse(kind, &words[1..], None).unwrap();
        qdisc::new(request.settings().unwrap(), world)
    }

    /// The fate of each flow of each group. The flows start at random in the first second.
    pub fn carry(&self, groups: &[Group]) -> Vec<Vec<Fate>> {
        let mut world = World::new(self.seed);
        let flows = (groups.iter()).flat_map(|&g| (0..g.flows).map(move |_| g));
        let flows = flows
            .enumerate()
            .map(|(index, group)| Flow::new(index, group, self));
        let mut run = Run {
            link: self,
            qdisc: self.qdisc(&mut world),
            zero: world.now,
            world,
            flows: flows.collect(),
            agenda: BinaryHeap::new(),
            link_free: Nanos(0),
            wake: Nanos(0),
        };
        for index in 0..run.flows.len() {
            let group = run.flows[index].group;
            // Slow flows spread over their interval, so that together they keep a steady rate.
            let interval = f64::from(group.size * 8) / group.demand();
            let (phase, start) = (run.world.random.f64(), run.world.random.f64());
            let start = (start / interval.max(1e-9)).floor() * interval.max(1e-9);
            run.after(start + phase * interval, Event::Send(index));
        }
        run.run();
        let mut fates = run.flows.into_iter().map(|flow| flow.fate);
        let of_group = |group: &Group| Vec::from_iter(fates.by_ref().take(group.flows as usize));
        groups.iter().map(of_group).collect()
    }
}
