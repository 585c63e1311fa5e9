// SPDX-License-Identifier: GPL-2.0

//! Every kind, with any valid options, any packets and any timing.

use aqm_core::aqm::Held;
use aqm_core::fixed::DECIMAL_ONE;
use aqm_core::kind::Kind;
use aqm_core::option::Opt;
use aqm_core::settings::Settings;
use aqm_core::shared::{FLOWS, LIMIT, MEMLIMIT};
use aqm_core::units::Nanos;
use aqm_core::{laws, with_kinds};
use aqm_sim::platform::{Ecn, Frame, World};
use aqm_sim::qdisc::{self, Qdisc};
use proptest::prelude::*;
use std::collections::HashMap;

type Request = Vec<(u16, Option<u64>)>;

#[derive(Clone, Debug)]
enum Step {
    Send {
        flow: u32,
        size: u32,
        segments: u32,
        ecn: bool,
        times: u8,
    },
    Take(u8),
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

fn step(kind: &'static Kind) -> impl Strategy<Value = Step> {
    let size = prop_oneof![Just(0), Just(64), Just(1514), 0..70_000u32];
    let segments = prop_oneof![6 => Just(1), 1 => 2..45u32];
    prop_oneof![
        10 => (0..12u32, size, segments, any::<bool>(), 1..40u8)
            .prop_map(|(flow, size, segments, ecn, times)| Step::Send { flow, size, segments, ecn, times }),
        8 => (1..60u8).prop_map(Step::Take),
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
        self.next_number += u64::from(frame.segments);
        self.inside
            .extend((frame.sequence..self.next_number).map(|number| (number, frame.size)));
        let (before, first, segments) = (self.qdisc.held(), frame.sequence, frame.segments);
        let queued = self.qdisc.enqueue(frame, &mut self.world).is_ok();
        assert!(
            self.world.dropped.len() <= 5 * segments as usize,
            "unbounded work"
        );
        // A parent counts the packet only afterwards, and must never see its child empty.
        assert!(before.packets == 0 || self.qdisc.held().packets > u32::from(queued));
        self.check();
        assert!(
            queued || !(first..self.next_number).any(|number| self.inside.contains_key(&number))
        );
    }

    fn take(&mut self) {
        let had = self.qdisc.held().packets;
        self.world.wake = None;
        match self.qdisc.dequeue(&mut self.world) {
            Some(frame) => {
                let last = self.last_out.insert(frame.flow, frame.sequence);
                assert!(
                    last < Some(frame.sequence),
                    "flow {} was reordered",
                    frame.flow
                );
                self.gone(&frame);
            }
            None if had != 0 => assert!(self.world.wake > Some(self.world.now), "stalled"),
            None => {}
        }
        assert!(self.world.dropped.is_empty(), "dropped at dequeue");
    }

    fn check(&mut self) {
        for (frame, _) in std::mem::take(&mut self.world.dropped) {
            self.drops += 1;
            self.gone(&frame);
        }
        assert!(u64::from(self.qdisc.held().packets) <= self.qdisc.settings().count(&LIMIT));
    }

    fn check_books(&mut self) {
        self.check();
        let (held, stats) = (self.qdisc.held(), self.qdisc.stats(&mut self.world));
        assert_eq!(held.bytes, self.inside.values().sum::<u32>());
        assert_eq!(stats["dropped"], self.drops);
        assert!(stats["prob"] <= DECIMAL_ONE);
        assert!(
            stats["memory_used"] <= self.qdisc.settings().count(&MEMLIMIT) || held.packets == 1
        );
        let kind = self.qdisc.settings().kind();
        assert!(kind.stats().all(|stat| stats.contains_key(stat.key)));
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Send {
                flow,
                size,
                segments,
                ecn,
                times,
            } => {
                // A train's segments each hold their headers.
                let mut frame = Frame::new(
                    flow,
                    0,
                    if segments > 1 {
                        size.clamp(67, 1514)
                    } else {
                        size
                    },
                );
                (frame.segments, frame.ecn) =
                    (segments, if ecn { Ecn::Capable } else { Ecn::Unable });
                (0..times).for_each(|_| self.send(frame.clone()));
            }
            Step::Take(count) => (0..count).for_each(|_| self.take()),
            Step::Wait(nanos) => self.world.now = self.world.now + Nanos(nanos),
            Step::Change(request) => {
                if let Ok(settings) = self.qdisc.settings().with(request.iter().copied()) {
                    let resorted = |opt: &Opt| {
                        opt.word == "classify"
                            && settings.get(opt) != self.qdisc.settings().get(opt)
                    };
                    // Another rule for classes may move a flow past its own packets.
                    if settings.kind().options().any(resorted) {
                        self.drain();
                    }
                    self.qdisc.change(settings, &mut self.world);
                }
            }
            Step::Reset => self.qdisc.reset().iter().for_each(|frame| self.gone(frame)),
        }
        self.check_books();
    }

    fn drain(&mut self) {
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
    };
    steps.into_iter().for_each(|step| audit.apply(step));
    audit.drain();
    audit.check_books();
    assert!(audit.inside.is_empty());
    assert_eq!(audit.qdisc.held(), Held::default());
    assert_eq!(audit.qdisc.stats(&mut audit.world)["delay"], 0);
}

macro_rules! audits {
    ($($file:ident::$type:ident,)*) => {
        proptest! {$(
            #[test]
            fn $file(
                seed: u64,
                options in request(<kinds::$file::$type as Discipline>::KIND),
                steps in prop::collection::vec(step(<kinds::$file::$type as Discipline>::KIND), 1..60),
            ) {
                let defaults = Settings::new(<kinds::$file::$type as Discipline>::KIND);
                let settings = defaults.with(options).unwrap_or(defaults);
                audit(World::new(seed), |world| qdisc::of::<kinds::$file::$type>(settings, world), steps);
            }
        )*}
    };
}

mod packets_are_conserved_and_kept_in_order_by {
    use super::{laws as kinds, *};
    use aqm_core::queue::Discipline;

    with_kinds!(audits);

    mod the_baseline {
        use super::*;
        use aqm_baselines as kinds;

        aqm_baselines::with_baselines!(audits);
    }
}
