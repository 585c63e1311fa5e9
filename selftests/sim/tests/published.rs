// SPDX-License-Identifier: GPL-2.0

//! What every kind declares, and the published behaviour that needs a whole qdisc to show.

use aqm_baselines::{blue::Blue, pi2::Pi2};
use aqm_core::aqm::discipline::Discipline;
use aqm_core::aqm::laws::{redtail::RedTail, KINDS, TREE_KINDS};
use aqm_core::aqm::prelude::{self, Arrival, Departure, Kind, Link, Probability};
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::math::units::Nanos;
use aqm_core::uapi::attribute;
use aqm_core::uapi::settings::{Refusal, Settings};
use aqm_sim::dumbbell::{Dumbbell, Group};
use aqm_sim::headers::Segment;
use aqm_sim::platform::{Ecn, Frame, World, FRAME};
use aqm_sim::qdisc::{self, Qdisc};
use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const PAPER: (&str, u64) = ("profile", 1);

fn make<D: Discipline>(options: &[(&str, u64)]) -> (Box<dyn Qdisc>, World) {
    let attr = |word| D::KIND.options().find(|opt| opt.word == word).unwrap().attr;
    let request = options
        .iter()
        .map(|&(word, value)| (attr(word), Some(value)));
    let mut world = World::new(1);
    let settings = Settings::new(D::KIND).with(request).unwrap();
    (qdisc::of::<D>(settings, &mut world), world)
}

fn prob(qdisc: &dyn Qdisc, world: &mut World) -> f64 {
    qdisc.stats(world)["prob"] as f64 / DECIMAL_ONE as f64
}

/// Each millisecond, offers `frames` and sends at most `sent`. Gives what was sent.
fn drive(
    (qdisc, world): &mut (Box<dyn Qdisc>, World),
    frames: &[Frame],
    sent: usize,
    millis: u32,
) -> Vec<Frame> {
    let mut out = Vec::new();
    for _ in 0..millis {
        for frame in frames {
            let _ = qdisc.enqueue(frame.clone(), world);
        }
        out.extend((0..sent).filter_map(|_| qdisc.dequeue(world)));
        world.now = world.now + Nanos::millis(1);
    }
    out
}

#[test]
fn declarations_are_distinct_and_their_defaults_in_range() {
    for kind in [KINDS, TREE_KINDS, aqm_baselines::KINDS].concat() {
        let (mut attrs, mut words) = (HashSet::new(), HashSet::new());
        for opt in kind.options() {
            let name = format!("{} {}", kind.name, opt.word);
            assert!(
                attrs.insert(opt.attr) && words.insert(opt.word),
                "{name}: its number or its word is taken"
            );
            assert_ne!(opt.attr, attribute::given_bit(opt.attr).0, "{name}");
            assert_ne!(
                Settings::new(kind).with([(opt.attr, None)]).err(),
                Some(Refusal::Unknown(opt.attr)),
                "{name}: more options than MAX_OPTIONS"
            );
            let mut defaults = [opt.tuned, opt.paper].into_iter().flatten();
            assert!(
                defaults.all(|value| opt.allows(value)),
                "{name}: a default is out of range"
            );
        }
        let (mut attrs, mut keys) = (HashSet::new(), HashSet::new());
        for stat in kind.stats() {
            assert!(
                attrs.insert(stat.attr) && keys.insert(stat.key),
                "{} {}: its number or its key is taken",
                kind.name,
                stat.key
            );
        }
    }
}

#[test]
fn without_push_out_the_red_queue_can_take_the_whole_buffer() {
    for (push_out, lengths) in [(1, [5, 15]), (0, [0, 20])] {
        let options = [
            PAPER,
            ("classify", 1),
            ("limit", 20),
            ("push-out", push_out),
        ];
        let mut bench = make::<RedTail>(&options);
        drive(&mut bench, &[Frame::new(5001, 0, FRAME)], 0, 30);
        drive(&mut bench, &[Frame::new(80, 0, FRAME)], 0, 5);
        let stats = bench.0.stats(&mut bench.1);
        assert_eq!([stats["tail_qlen"], stats["red_qlen"]], lengths);
        assert_eq!(stats["overlimit"], 15);
    }
}

#[test]
fn blue_steps_once_in_each_freeze_up_on_overflow_and_down_when_idle() {
    let frames = [Frame::new(1, 0, FRAME), Frame::new(1, 0, FRAME)];
    let mut bench = make::<Blue>(&[PAPER, ("limit", 100)]);
    drive(&mut bench, &frames, 1, 90);
    assert_eq!(prob(bench.0.as_ref(), &mut bench.1), 0.0);
    // The buffer is full after 100 ms, and then overflows for ten freezes.
    drive(&mut bench, &frames, 1, 960);
    assert_eq!(prob(bench.0.as_ref(), &mut bench.1), 10.0 * 0.0025);
    drive(&mut bench, &[], 100, 100);
    drive(&mut bench, &frames[..1], 1, 400);
    let lowered = prob(bench.0.as_ref(), &mut bench.1);
    assert!(
        (lowered - (0.025 - 4.0 * 0.00025)).abs() < 1e-9,
        "{lowered}"
    );
}

#[test]
fn a_drop_at_the_ceiling_is_an_overflow_too() {
    let mut bench = make::<Blue>(&[]);
    drive(&mut bench, &vec![Frame::new(1, 0, FRAME); 2], 1, 3000);
    let stats = bench.0.stats(&mut bench.1);
    assert!(stats["over_ceiling"] > 0 && stats["overlimit"] == 0);
    assert!(stats["prob"] > 0, "{stats:?}");
}

#[test]
fn pi2_marks_scalable_packets_with_twice_the_root_of_the_classic_probability() {
    let frame = |flow, codepoint| {
        let mut frame = Frame::new(flow, 0, FRAME);
        frame.ecn = Ecn::Capable;
        let segment = Segment {
            dsfield: codepoint,
            data: 1,
            ..Segment::default()
        };
        frame.headers = segment.bytes();
        frame
    };
    let frames = [frame(0, 0b10), frame(1, 0b01)];
    // Without alpha the base is beta times the delay, and nothing here answers a mark.
    let mut bench = make::<Pi2>(&[PAPER, ("alpha", 0)]);
    drive(&mut bench, &frames, 0, 50);
    drive(&mut bench, &frames, 2, 200);
    let sent = drive(&mut bench, &frames, 2, 20_000);
    let base: f64 = 3.2 * 0.05;
    for (flow, expected) in [(0, base * base), (1, 2.0 * base)] {
        let is_marked = |frame: &&Frame| frame.flow == flow && frame.ecn == Ecn::Marked;
        let share = sent.iter().filter(is_marked).count() as f64 / 20_000.0;
        assert!((share / expected - 1.0).abs() < 0.1, "{flow}: {share}");
    }
}

#[test]
fn a_law_is_not_told_an_unresponsive_flows_sojourn_times() {
    static LONGEST_NS: AtomicU64 = AtomicU64::new(0);

    #[derive(Clone)]
    struct Witness;

    impl prelude::Law for Witness {
        const KIND: &'static Kind = <Pi2 as prelude::Law>::KIND;
        const READS_PACKETS: bool = true;
        type Params = ();

        fn params(_: &Settings) {}

        fn new(_: &()) -> Self {
            Witness
        }

        fn probability(&mut self, _: &(), _: &Link, _: &Arrival) -> Probability {
            Probability::ZERO
        }

        fn on_dequeue(&mut self, _: &(), departure: &Departure) {
            LONGEST_NS.fetch_max(departure.sojourn.0, Relaxed);
        }
    }

    let mut bench = make::<Witness>(&[("flows", 64)]);
    let frames = [1, 1, 1, 1, 2].map(|flow| Frame::new(flow, 0, FRAME));
    drive(&mut bench, &frames, 3, 5000);
    assert!(LONGEST_NS.swap(0, Relaxed) > Nanos::millis(10).0);
    drive(&mut bench, &frames, 3, 1000);
    assert!(LONGEST_NS.load(Relaxed) < Nanos::millis(2).0);
}

#[test]
fn pi2_holds_its_target_at_any_load() {
    for flows in [5, 50] {
        let (mut qdisc, mut world) = make::<Pi2>(&[PAPER]);
        let link = Dumbbell {
            rate: 20e6,
            change: None,
            groups: vec![Group {
                flows,
                rtt: 0.04,
                start: (0.0, 1.0),
                reno: true,
                ecn: false,
            }],
            window: (10.0, 25.0),
        };
        let outcome = link.run(qdisc.as_mut(), &mut world);
        assert!(
            (0.013..0.017).contains(&outcome.mean_delay) && outcome.utilisation > 0.97,
            "{flows} flows: {outcome:?}"
        );
    }
}
