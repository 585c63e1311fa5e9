// SPDX-License-Identifier: GPL-2.0

//! Every kind, with any valid options, any packets and any timing.

use aqm_core::aqm::laws;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::math::units::Nanos;
use aqm_core::qdisc::{Backlog, Overrides};
use aqm_core::uapi::class::FIRST_HOST;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{FLOWS, LIMIT, MEMLIMIT};
use aqm_core::with_kinds;
use aqm_sim::headers::{Segment, ACK};
use aqm_sim::platform::{Ecn, Frame, World};
use aqm_sim::qdisc::{self, Qdisc};
use proptest::prelude::*;
use std::collections::HashMap;

type Request = Vec<(u16, Option<u64>)>;

#[derive(Clone, Debug)]
enum Step {
    /// So many copies of a frame.
    Send(Frame, u8),
    Take(u8),
    /// Dequeues a packet and puts it back, as a parent does.
    Peek,
    Wait(u64),
    Change(Request),
    Reset,
}

/// `auto`, either end of the range, or a value of any magnitude within it.
fn value(opt: &'static Opt) -> impl Strategy<Value = Option<u64>> {
    // A large table only makes a case slow.
    let max = if opt.attr == FLOWS.attr { 70 } else { opt.max };
    let width = max.wrapping_sub(opt.min) + 1;
    let within = (any::<u64>(), 0..64u32)
        .prop_map(move |(bits, shift)| opt.min.wrapping_add((bits >> shift) % width));
    prop_oneof![1 => Just(None), 2 => Just(Some(opt.min)), 2 => Just(Some(max)), 4 => within.prop_map(Some)]
}

fn request(kind: &'static Kind) -> impl Strategy<Value = Request> {
    let option = |opt: &'static Opt| prop::option::weighted(0.2, (Just(opt.attr), value(opt)));
    Vec::from_iter(kind.options().map(option))
        .prop_map(|named| named.into_iter().flatten().collect())
}

/// Any valid settings. A request whose options contradict each other is drawn again.
fn settings(kind: &'static Kind) -> impl Strategy<Value = Settings> {
    request(kind).prop_filter_map("the options contradict each other", move |request| {
        Settings::new(kind).with(request).ok()
    })
}

/// What sorts a packet follows from its flow, since packets that are sorted apart may overtake.
/// Flows 12 to 15 are ACKs, and those from 16 have overrides.
fn frame() -> impl Strategy<Value = Frame> {
    let size = prop_oneof![Just(0), Just(64), Just(1514), 0..70_000u32];
    let segments = prop_oneof![6 => Just(1), 1 => 2..45u32];
    (
        0..20u32,
        size,
        segments,
        any::<bool>(),
        prop::bool::weighted(0.1),
    )
        .prop_map(|(flow, size, segments, ecn, is_unsplittable)| {
            // A GSO packet's segments each hold their headers.
            let mut frame = Frame::new(
                flow,
                0,
                if segments > 1 {
                    size.clamp(67, 1514)
                } else {
                    size
                },
            );
            (frame.segments, frame.is_unsplittable) = (segments, is_unsplittable);
            frame.ecn = if ecn { Ecn::Capable } else { Ecn::Unable };
            if flow >= 16 {
                let classid = [0, 0x1_0001, 0x2, 0x7_0000][flow as usize % 4];
                frame.overrides = Overrides {
                    priority: [2, 0, 0, 3][flow as usize % 4],
                    classid,
                };
            }
            frame
        })
}

/// The headers of a flow's packet. Every fourth flow has none that can be read.
fn headers(flow: u32, number: u64) -> Vec<u8> {
    let segment = Segment {
        is_ipv6: flow % 3 == 0,
        hosts: [flow as u16 % 3, flow as u16 % 2],
        port: flow as u16,
        dsfield: ([0, 8, 46, 34, 56][flow as usize % 5] << 2) | (flow / 2 % 4) as u8,
        number: number as u32,
        flags: ACK,
        data: (!(12..16).contains(&flow)).into(),
        ..Segment::default()
    };
    if flow % 4 == 3 {
        return Vec::new();
    }
    segment.bytes()
}

fn step(kind: &'static Kind) -> impl Strategy<Value = Step> {
    prop_oneof![
        10 => (frame(), 1..40u8).prop_map(|(frame, times)| Step::Send(frame, times)),
        8 => (1..60u8).prop_map(Step::Take),
        2 => Just(Step::Peek),
        8 => (any::<u64>(), 16..64u32).prop_map(|(bits, shift)| Step::Wait(bits >> shift)),
        1 => request(kind).prop_map(Step::Change),
        1 => Just(Step::Reset),
    ]
}

/// A qdisc, and an account of its packets that is kept apart from its own.
struct Audit {
    qdisc: Box<dyn Qdisc>,
    world: World,
    /// The bytes of each segment that is inside, by its number.
    inside: HashMap<u64, u32>,
    next_number: u64,
    last_out: HashMap<u32, u64>,
    drops: u64,
    /// Whether a packet has been peeked at, and so still counts against the limit.
    is_peeked: bool,
    /// Whether a packet with overrides has come since the qdisc was last drained.
    has_overridden: bool,
}

impl Audit {
    fn gone(&mut self, frame: &Frame) {
        for number in frame.sequence..frame.sequence + u64::from(frame.segments) {
            assert!(
                self.inside.remove(&number).is_some(),
                "a packet came out twice"
            );
        }
    }

    fn send(&mut self, mut frame: Frame) {
        frame.sequence = self.next_number;
        self.has_overridden |= frame.overrides != Overrides::default();
        frame.headers = headers(frame.flow, frame.sequence);
        self.next_number += u64::from(frame.segments);
        self.inside
            .extend((frame.sequence..self.next_number).map(|number| (number, frame.size)));
        let (before, first, segments) = (self.qdisc.held(), frame.sequence, frame.segments);
        let queued = self.qdisc.enqueue(frame, &mut self.world).is_ok();
        assert!(
            self.world.dropped.len() <= 16 * segments as usize,
            "unbounded work"
        );
        // A parent counts the packet only afterwards, and must never see its child empty.
        assert!(before.packets == 0 || self.qdisc.held().packets > u32::from(queued));
        self.check();
        assert!(
            queued || !(first..self.next_number).any(|number| self.inside.contains_key(&number))
        );
    }

    fn set_peeked(&mut self, is_peeked: bool) {
        self.is_peeked = is_peeked;
        self.world.set_requeued(is_peeked.into());
    }

    /// Whether a packet came out.
    fn take(&mut self) -> bool {
        if self.is_peeked {
            self.set_peeked(false);
            return true;
        }
        let had = self.qdisc.held().packets;
        self.world.wake = None;
        let frame = self.qdisc.dequeue(&mut self.world);
        match &frame {
            Some(frame) => {
                let last = self.last_out.insert(frame.flow, frame.sequence);
                assert!(
                    last < Some(frame.sequence),
                    "flow {} was reordered",
                    frame.flow
                );
                // Drops at dequeue are how a flow is signalled at its head. Only their number is bounded.
                assert!(self.world.dropped.len() <= 64, "unbounded work");
                self.gone(frame);
            }
            None => {
                assert!(
                    had == 0 || self.world.wake > Some(self.world.now),
                    "stalled"
                );
                assert!(
                    self.world.dropped.is_empty(),
                    "it dropped packets and gave none"
                );
            }
        }
        self.check();
        frame.is_some()
    }

    fn check(&mut self) {
        for (frame, _) in std::mem::take(&mut self.world.dropped) {
            self.drops += 1;
            self.gone(&frame);
        }
        assert!(
            self.qdisc.held().packets + u32::from(self.is_peeked)
                <= self.qdisc.settings().value(&LIMIT)
        );
    }

    /// The kind's own classes hold every packet between them, and so do the tiers.
    fn check_classes(&self) {
        let (own, classes) = (
            self.qdisc.settings().kind().classes.len() as u16,
            self.qdisc.classes(&self.world),
        );
        for minors in [1..own + 1, own + 1..FIRST_HOST] {
            let counts = classes
                .range(minors)
                .map(|(_, (class, _))| (class.qlen, class.backlog));
            if let Some((packets, bytes)) = counts.reduce(|a, b| (a.0 + b.0, a.1 + b.1)) {
                assert_eq!(Backlog { packets, bytes }, self.qdisc.held());
            }
        }
        let of_hosts = classes
            .range(FIRST_HOST..)
            .map(|(_, (class, _))| u64::from(class.qlen));
        assert!(of_hosts.sum::<u64>() <= 2 * u64::from(self.qdisc.held().packets));
    }

    fn check_counters(&mut self) {
        self.check();
        let (held, stats) = (self.qdisc.held(), self.qdisc.stats(&mut self.world));
        assert_eq!(held.bytes, self.inside.values().sum::<u32>());
        assert_eq!(stats["dropped"], self.drops);
        assert!(stats["prob"] <= DECIMAL_ONE);
        assert!(
            stats["memory_used"] <= self.qdisc.settings().value(&MEMLIMIT).into()
                || held.packets == 1
        );
        assert!(stats["l4s_prob"] <= DECIMAL_ONE);
        assert!(stats["l4s_drops"] + stats["classic_drops"] <= self.drops);
        self.check_classes();
        let kind = self.qdisc.settings().kind();
        assert!(kind.stats().all(|stat| stats.contains_key(stat.key)));
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Send(frame, times) => (0..times).for_each(|_| self.send(frame.clone())),
            Step::Take(count) => (0..count).for_each(|_| _ = self.take()),
            Step::Peek => {
                let has_packet = self.take();
                self.set_peeked(has_packet);
            }
            Step::Wait(nanos) => self.world.now = self.world.now + Nanos(nanos),
            Step::Change(request) => {
                // A refused request never reaches the qdisc.
                if let Ok(settings) = self.qdisc.settings().with(request.iter().copied()) {
                    let old = self.qdisc.settings();
                    let changes = |words: &[&str]| {
                        settings.kind().options().any(|opt| {
                            words.contains(&opt.word) && settings.get(opt) != old.get(opt)
                        })
                    };
                    // Another rule for classes may move a flow past its own packets, and new tables
                    // do not know what overrode the queued ones.
                    let (resorts, rebuilds) = (
                        changes(&["classify", "l4s"]) && !settings.kind().classes.is_empty(),
                        changes(&["flows", "flowmode", "diffserv", "l4s"]),
                    );
                    if resorts || (rebuilds && self.has_overridden) {
                        self.drain();
                    }
                    // The kernel drops a requeued packet first.
                    self.set_peeked(false);
                    self.qdisc.change(settings, &mut self.world);
                }
            }
            Step::Reset => self.qdisc.reset().iter().for_each(|frame| self.gone(frame)),
        }
        self.check_counters();
    }

    fn drain(&mut self) {
        self.has_overridden = false;
        while self.qdisc.held().packets != 0 {
            self.take();
            self.world.now = self.world.wake.unwrap_or(self.world.now);
        }
    }
}

fn audit(mut world: World, make: impl FnOnce(&mut World) -> Box<dyn Qdisc>, steps: Vec<Step>) {
    let mut audit = Audit {
        qdisc: make(&mut world),
        world,
        inside: HashMap::new(),
        next_number: 0,
        last_out: HashMap::new(),
        drops: 0,
        is_peeked: false,
        has_overridden: false,
    };
    steps.into_iter().for_each(|step| audit.apply(step));
    audit.drain();
    audit.check_counters();
    assert!(audit.inside.is_empty());
    assert_eq!(audit.qdisc.held(), Backlog::default());
    assert_eq!(audit.qdisc.stats(&mut audit.world)["delay"], 0);
}

macro_rules! audits {
    ($($file:ident::$type:ident,)*) => {
        proptest! {$(
            #[test]
            fn $file(
                seed: u64,
                settings in settings(<kinds::$file::$type as Discipline>::KIND),
                steps in prop::collection::vec(step(<kinds::$file::$type as Discipline>::KIND), 1..60),
            ) {
                audit(World::new(seed), |world| qdisc::of::<kinds::$file::$type>(settings, world), steps);
            }
        )*}
    };
}

mod packets_are_conserved_and_kept_in_order_by {
    use super::{laws as kinds, *};
    use aqm_core::aqm::discipline::Discipline;

    with_kinds!(audits);

    mod the_baseline {
        use super::*;
        use aqm_baselines as kinds;

        aqm_baselines::with_baselines!(audits);
    }
}
