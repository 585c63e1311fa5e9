// SPDX-License-Identifier: GPL-2.0

//! A whole `<kind>_tree`, with its leaves, hosts, flows and laws.

use crate::shares::assert_progressive_filling;
use aqm_core::aqm::laws::TREE_KINDS;
use aqm_core::class::tree::{Edit, Lock, Tree};
use aqm_core::math::units::Nanos;
use aqm_core::platform::NoMemory;
use aqm_core::qdisc::{room_for, Change, Overrides, Qdisc};
use aqm_core::uapi::kind::Kind;
use aqm_sim::filling::{classes, ideal, Spec, FLOOD};
use aqm_sim::headers::Segment;
use aqm_sim::platform::{Ecn, Frame, World};
use aqm_sim::qdisc::{AnyAqm, Qdisc as _, Queue};
use aqm_tc::tree::{load, Class};
use aqm_tc::Request;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

const SECOND: u64 = 1_000_000_000;

struct Shaper {
    qdisc: Box<Qdisc<World, AnyAqm>>,
    world: World,
}

impl Lock<World> for Shaper {
    fn hold(&mut self, work: &mut dyn FnMut(&mut Tree<World>, Nanos)) {
        work(self.qdisc.tree_mut().unwrap(), self.world.now);
    }

    fn reserve(&mut self, classes: usize) -> Result<(), NoMemory> {
        let (settings, old) = (Qdisc::settings(&self.qdisc), self.qdisc.room());
        let mut change = Change::new(settings, settings, [old, old.max(room_for(classes))])?;
        Qdisc::change(&mut self.qdisc, &mut change, &mut self.world);
        Ok(())
    }
}

fn request(kind: &'static Kind, words: &str) -> Request {
    Request::parse(kind, &Vec::from_iter(words.split_whitespace()), None).unwrap()
}

/// A packet to a host of the class `id` of [`classes`]. Its flow is that class.
fn frame(id: usize, host: u16, port: u16, size: u32) -> Frame {
    let segment = Segment {
        hosts: [1, host],
        port,
        ..Segment::default()
    };
    let mut frame = Frame::new(id as u32, 0, size);
    frame.headers = segment.bytes();
    frame.headers[17..19].copy_from_slice(&(id as u16).to_be_bytes());
    frame
}

impl Shaper {
    fn new(kind: &'static Kind, words: &str, seed: u64) -> Self {
        let (settings, mut world) = (request(kind, words).settings().unwrap(), World::new(seed));
        let qdisc = Qdisc::new(Box::new(settings), &mut world).unwrap();
        Self { qdisc, world }
    }

    fn load(&mut self, classes: &[Class]) {
        for attributes in &load(1, classes, None) {
            let thread = 1;
            Edit::Root { attributes, thread }.apply(self).unwrap();
        }
    }

    fn enqueue(&mut self, frame: Frame) {
        _ = Queue::enqueue(&mut *self.qdisc, frame, &mut self.world);
    }

    fn dequeue(&mut self) -> Option<Frame> {
        self.world.wake = None;
        Queue::dequeue(&mut *self.qdisc, &mut self.world)
    }
}

/// The Mbit/s of each class's own hosts. A greedy one offers half as much again as it should get.
fn open_loop(specs: &[Spec], seconds: u64, seed: u64) -> Vec<f64> {
    let words = format!(
        "bandwidth {}mbit match dst dual-dsthost diffserv3",
        specs[0].max
    );
    let mut shaper = Shaper::new(TREE_KINDS[0], &words, seed);
    shaper.load(&classes(specs));
    let (want, mut bytes) = (ideal(specs), vec![0; specs.len()]);
    let (start, end) = (3 * SECOND, (3 + seconds) * SECOND);
    let hosts = (0..specs.len()).flat_map(|id| (0..specs[id].hosts).map(move |host| (id, host)));
    let mut arrivals = BinaryHeap::from_iter(hosts.map(|host| Reverse((SECOND, host))));
    while shaper.world.now.0 < end {
        while let Some(&Reverse((at, (id, host)))) = arrivals.peek() {
            if at > shaper.world.now.0 {
                break;
            }
            let spec = &specs[id];
            let offered = if spec.offered == FLOOD {
                1.5 * want[id] + 0.1
            } else {
                spec.offered
            };
            let gap = 1514.0 * 8e3 * f64::from(spec.hosts) / offered;
            let gap = gap * (0.5 + shaper.world.random.f64());
            arrivals.pop();
            arrivals.push(Reverse((at + gap as u64, (id, host))));
            shaper.enqueue(frame(id, host as u16, 1, 1514));
        }
        while let Some(frame) = shaper.dequeue() {
            bytes[frame.flow as usize] +=
                u64::from(frame.size) * u64::from(shaper.world.now.0 >= start);
        }
        shaper.world.dropped.clear();
        let timer = shaper
            .world
            .wake
            .map_or(end, |time| time.0 + shaper.world.random.u64(..50_000));
        shaper.world.now = Nanos(timer.min(arrivals.peek().map_or(end, |it| it.0 .0)));
    }
    bytes
        .iter()
        .map(|&bytes| bytes as f64 * 8e-6 / seconds as f64)
        .collect()
}

#[test]
fn hosts_in_classes_get_what_progressive_filling_gives() {
    assert_progressive_filling(30, |specs, seed| open_loop(specs, 10, seed));
}

#[test]
fn a_flood_in_one_class_costs_the_others_nothing() {
    let mut shaper = Shaper::new(
        TREE_KINDS[0],
        "bandwidth 100mbit match dst dual-dsthost limit 200",
        1,
    );
    let plan = Spec {
        max: 2.0,
        ..Spec::default()
    };
    shaper.load(&classes(&[plan; 3]));
    let mut delivered = 0;
    for step in 0..50_000u32 {
        shaper.world.now.0 += 100_000;
        shaper.enqueue(frame(1, (step % 250) as u16, (step % 7919) as u16, 1514));
        if step % 500 == 0 {
            (0..7).for_each(|port| shaper.enqueue(frame(2, 1, port % 2, 1514)));
        }
        while let Some(frame) = shaper.dequeue() {
            delivered += u32::from(frame.flow == 2);
        }
    }
    assert_eq!(delivered, 700);
}

#[test]
fn whatever_happens_each_packet_is_sent_or_dropped_and_the_counts_agree() {
    const WORDS: &[&str] = &[
        "gateway",
        "flowblind besteffort",
        "flowblind l4s diffserv8",
        "flows 2 triple-isolate ack-filter",
        "flows 4096 hosts diffserv4",
        "paper",
        "tuned",
        "limit 1",
        "limit 30 memlimit 40kb",
        "limit auto memlimit auto",
        "bandwidth 1mbit ingress",
        "unlimited egress",
        "match src",
        "match auto",
    ];
    for seed in 0..60 {
        let (kind, random) = (
            TREE_KINDS[seed % 5],
            &mut fastrand::Rng::with_seed(seed as u64),
        );
        let mut shaper = Shaper::new(kind, "split-gso", seed as u64);
        let (mut held, count) = (0, [8, 60, 700][seed % 3]);
        for _ in 0..6000 {
            match random.u16(..1000) {
                0..4 => {
                    let specs = (0..random.usize(1..count)).map(|id| Spec {
                        parent: random.usize(..id.clamp(1, 20)),
                        min: [0.0, 0.01][random.usize(..2)],
                        max: [0.0, 0.01, 1.0][random.usize(..3)],
                        weight: [0.0, 0.01, 1e6][random.usize(..3)],
                        ..Spec::default()
                    });
                    shaper.load(&classes(&Vec::from_iter(specs)));
                }
                4..8 => {
                    let change = request(kind, WORDS[random.usize(..WORDS.len())]);
                    let settings = Qdisc::settings(&shaper.qdisc)
                        .with(change.values())
                        .unwrap();
                    aqm_sim::qdisc::Qdisc::change(&mut *shaper.qdisc, settings, &mut shaper.world);
                    assert!(!shaper.qdisc.is_over_limit(&shaper.world), "seed {seed}");
                }
                8 => held -= aqm_sim::qdisc::Qdisc::reset(&mut *shaper.qdisc).len(),
                9..100 => shaper.world.now.0 += 1 << random.u32(10..31),
                100..600 => {
                    let (id, size) = (random.usize(..count), [66, 1514][random.usize(..2)]);
                    let mut frame = frame(id, random.u16(..200), random.u16(..4), size);
                    frame.headers[1] = random.u8(..);
                    frame.ecn = [Ecn::Unable, Ecn::Capable][random.usize(..2)];
                    frame.segments = [1, 1, 3][random.usize(..3)];
                    let priority = [0, random.u16(..9)][random.usize(..2)];
                    frame.overrides = Overrides {
                        priority,
                        classid: 0,
                    };
                    held += frame.segments as usize;
                    shaper.enqueue(frame);
                }
                _ => held -= shaper.dequeue().iter().count(),
            }
            held -= shaper.world.dropped.drain(..).count();
            assert_eq!(shaper.qdisc.held().packets as usize, held, "seed {seed}");
        }
        while shaper.qdisc.held().packets != 0 {
            if shaper.dequeue().is_none() {
                shaper.world.now = shaper.world.wake.expect("packets wait without a timer");
            }
        }
        assert_eq!(shaper.qdisc.stats(&mut shaper.world)["memory_used"], 0);
        for (minor, (counts, _)) in shaper.qdisc.classes(&shaper.world) {
            assert_eq!(
                (counts.qlen, counts.backlog),
                (0, 0),
                "seed {seed}, :{minor:x}"
            );
        }
    }
}
