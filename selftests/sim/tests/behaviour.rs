// SPDX-License-Identifier: GPL-2.0

//! How the shared parts and the tuned laws behave, in simulated time.

use aqm_core::aqm::discipline::Discipline;
use aqm_core::aqm::laws::{raqm, raqm::Raqm, redtail::RedTail, KINDS};
use aqm_core::math::units::{Nanos, Rate};
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::shared::{
    DiffServ, FlowMode, ATM, BANDWIDTH, CEILING, DIFFSERV, FLOWS, FLOW_MODE, INGRESS, LIMIT, MPU,
    OVERHEAD, PROFILE,
};
use aqm_sim::dumbbell::{Dumbbell, Group};
use aqm_sim::platform::{Frame, World, FRAME};
use aqm_sim::qdisc::{self, Qdisc};
use proptest::prelude::*;

/// Options under which `raqm` drops nothing before its first update.
const NO_DROPS: [(Opt, u64); 2] = [(raqm::START_PROB.erase(), 0), (CEILING.erase(), 0)];

fn make(kind: &'static Kind, options: &[(Opt, u64)]) -> (Box<dyn Qdisc>, World) {
    let request = options.iter().map(|(opt, value)| (opt.attr, Some(*value)));
    let mut world = World::new(1);
    (
        qdisc::new(qdisc::single_queue(kind).with(request).unwrap(), &mut world),
        world,
    )
}

/// The time from the first departure to the last, when the shaper gets `count` of `frame` at once.
fn shaping_time(options: &[(Opt, u64)], frame: &Frame, count: u32) -> Nanos {
    let (mut qdisc, mut world) = make(Raqm::KIND, &[options, &NO_DROPS].concat());
    let start = world.now;
    for _ in 0..count {
        let _ = qdisc.enqueue(frame.clone(), &mut world);
    }
    while qdisc.held().packets != 0 {
        if qdisc.dequeue(&mut world).is_none() {
            world.now = world.wake.unwrap();
        }
    }
    world.now - start
}

/// Offers `load` times the link's `rate` for `millis`, and gives the share that was dropped.
fn offer(qdisc: &mut dyn Qdisc, world: &mut World, rate: Rate, load: f64, millis: u64) -> f64 {
    let (end, slot) = (
        world.now + Nanos::millis(millis),
        rate.time_for(FRAME.into()),
    );
    let (mut due, mut offered) = (0.0, 0);
    world.dropped.clear();
    while world.now < end {
        due += load;
        while due >= 1.0 {
            (due, offered) = (due - 1.0, offered + 1);
            let _ = qdisc.enqueue(Frame::new(1, 0, FRAME), world);
        }
        qdisc.dequeue(world);
        world.now = world.now + slot;
    }
    world.dropped.len() as f64 / f64::from(offered)
}

fn bulk(flows: u32, rtt: f64) -> Group {
    Group {
        flows,
        rtt,
        start: (0.0, 1.0),
        reno: false,
        ecn: false,
    }
}

fn link(megabits: f64, groups: Vec<Group>) -> Dumbbell {
    Dumbbell {
        rate: megabits * 1e6,
        change: None,
        groups,
        window: (10.0, 25.0),
    }
}

#[test]
fn the_shaper_is_exact_from_8_kbit_to_10_tbit() {
    for rate in [1000, 12_500_000, 5_000_000_000, 1_250_000_000_000] {
        let time = shaping_time(&[(BANDWIDTH.erase(), rate)], &Frame::new(1, 0, 64), 5001);
        assert!(
            time.0.abs_diff(Rate(rate).time_for(64 * 5000).0) <= 1,
            "{rate}"
        );
    }
}

#[test]
fn framing_charges_what_cake_does() {
    // At 1 MB/s a byte takes a microsecond. The frames have 14 bytes before IP.
    let charge = |options: &[(Opt, u64)], frame: &Frame| {
        let options = [
            options,
            &[
                (BANDWIDTH.erase(), 1_000_000),
                (aqm_core::uapi::shared::SPLIT_GSO.erase(), 0),
            ],
        ]
        .concat();
        shaping_time(&options, frame, 2).as_micros()
    };
    let (full, small) = (Frame::new(1, 0, 1514), Frame::new(1, 0, 54));
    assert_eq!(charge(&[], &full), 1514);
    assert_eq!(charge(&[(OVERHEAD.erase(), 18)], &full), 1518);
    assert_eq!(
        charge(&[(OVERHEAD.erase(), 38), (MPU.erase(), 84)], &small),
        84
    );
    assert_eq!(charge(&[(OVERHEAD.erase(), -64i64 as u64)], &small), 1);
    assert_eq!(
        charge(&[(OVERHEAD.erase(), 40), (ATM.erase(), 1)], &full),
        33 * 53
    );
    assert_eq!(
        charge(&[(OVERHEAD.erase(), 30), (ATM.erase(), 2)], &full),
        1530 + 24
    );
    let mut gso = full;
    gso.segments = 10;
    assert_eq!(
        charge(&[(OVERHEAD.erase(), 40), (ATM.erase(), 1)], &gso),
        10 * 33 * 53
    );
}

#[test]
fn ingress_charges_for_drops_but_keeps_two_thirds_of_the_rate() {
    let time = |offered| {
        let options = [
            (BANDWIDTH.erase(), 1_000_000),
            (INGRESS.erase(), 1),
            (LIMIT.erase(), 101),
        ];
        shaping_time(&options, &Frame::new(1, 0, 1000), offered).as_micros()
    };
    assert_eq!(
        (time(101), time(111), time(5000)),
        (100_000, 110_000, 150_000)
    );
}

#[test]
fn capacity_is_measured_and_follows_the_link_down_and_up() {
    let (mut qdisc, mut world) = make(Raqm::KIND, &[]);
    for rate in [12_500_000, 250_000, 2_500_000] {
        offer(qdisc.as_mut(), &mut world, Rate(rate), 1.2, 1000);
        assert!(
            qdisc.stats(&mut world)["link_rate"].abs_diff(rate) < rate / 50,
            "{rate}"
        );
    }
}

#[test]
fn each_tuned_law_holds_its_target_and_fills_the_link() {
    for kind in KINDS.iter().filter(|kind| kind.classes.is_empty()) {
        for (megabits, flows, rtt) in [(10.0, 4, 0.04), (20.0, 64, 0.04), (50.0, 8, 0.1)] {
            let (mut qdisc, mut world) = make(kind, &[]);
            let outcome = link(megabits, vec![bulk(flows, rtt)]).run(qdisc.as_mut(), &mut world);
            assert!(
                outcome.mean_delay < 0.00625 && outcome.utilisation > 0.96,
                "{}: {outcome:?}",
                kind.name
            );
        }
    }
}

#[test]
fn marks_alone_hold_the_target_after_the_link_has_halved() {
    for kind in KINDS.iter().filter(|kind| kind.classes.is_empty()) {
        let (mut qdisc, mut world) = make(kind, &[]);
        let marked = Group {
            ecn: true,
            ..bulk(4, 0.04)
        };
        let halving = Dumbbell {
            change: Some((5.0, 20e6)),
            ..link(40.0, vec![marked])
        };
        let outcome = halving.run(qdisc.as_mut(), &mut world);
        let holds = outcome.mean_delay < 0.00625 && outcome.utilisation > 0.9;
        assert!(holds && outcome.loss == 0.0, "{}: {outcome:?}", kind.name);
    }
}

#[test]
fn flow_queueing_shares_equally_across_round_trips() {
    for kind in KINDS {
        let (mut qdisc, mut world) = make(kind, &[(FLOWS.erase(), 1024)]);
        let outcome =
            link(10.0, vec![bulk(8, 0.01), bulk(8, 0.06)]).run(qdisc.as_mut(), &mut world);
        assert!(outcome.fairness > 0.98, "{}: {outcome:?}", kind.name);
    }
}

#[test]
fn a_sparse_flow_goes_first_however_long_the_round_is() {
    let (mut qdisc, mut world) = make(
        Raqm::KIND,
        &[&[(FLOWS.erase(), 65536)], &NO_DROPS[..]].concat(),
    );
    for number in 0..1000 {
        qdisc
            .enqueue(Frame::new(number % 20, 0, FRAME), &mut world)
            .unwrap();
    }
    for _ in 0..100 {
        // The first round spends the bulk flows' own first turns.
        qdisc.dequeue(&mut world);
    }
    for _ in 0..100 {
        qdisc.enqueue(Frame::new(99, 0, 200), &mut world).unwrap();
        assert_eq!(qdisc.dequeue(&mut world).unwrap().flow, 99);
        (0..8).for_each(|_| assert!(qdisc.dequeue(&mut world).is_some()));
    }
}

fn change(qdisc: &mut dyn Qdisc, world: &mut World, (opt, value): (Opt, u64)) {
    let settings = qdisc.settings().with([(opt.attr, Some(value))]).unwrap();
    qdisc.change(settings, world);
}

#[test]
fn what_new_tables_find_queued_leaves_before_any_arrival() {
    let tiers = [(DIFFSERV.erase(), DiffServ::Three as u64)];
    let (mut qdisc, mut world) = make(Raqm::KIND, &[&tiers, &NO_DROPS[..]].concat());
    let offer = |qdisc: &mut dyn Qdisc, world: &mut World, number, priority| {
        let mut frame = Frame::new(1, number, FRAME);
        frame.overrides.priority = priority;
        qdisc.enqueue(frame, world).unwrap();
    };
    for (number, priority) in [(4, 1), (2, 2), (3, 2), (0, 3), (1, 3)] {
        offer(qdisc.as_mut(), &mut world, number, priority);
    }
    change(qdisc.as_mut(), &mut world, (FLOWS.erase(), 64));
    offer(qdisc.as_mut(), &mut world, 5, 3);
    let order = std::iter::from_fn(|| qdisc.dequeue(&mut world)).map(|frame| frame.sequence);
    assert_eq!(Vec::from_iter(order), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn redtails_raised_thresholds_come_back_with_flow_queueing() {
    let min_th = |load| {
        let (mut qdisc, mut world) = make(RedTail::KIND, &[]);
        offer(qdisc.as_mut(), &mut world, Rate(2_500_000), load, 20_000);
        let before = qdisc.stats(&mut world)["min_th"];
        change(qdisc.as_mut(), &mut world, (FLOWS.erase(), 64));
        offer(qdisc.as_mut(), &mut world, Rate(2_500_000), 1.002, 2500);
        (before as f64, qdisc.stats(&mut world)["min_th"] as f64)
    };
    let (calm, loaded) = (min_th(1.002), min_th(1.1));
    assert!(loaded.0 > 2.0 * calm.0, "{calm:?} {loaded:?}");
    assert!(loaded.1 < 1.1 * calm.1, "{calm:?} {loaded:?}");
}

#[test]
fn a_queue_that_holds_a_packet_is_active_in_every_kind() {
    for kind in KINDS {
        let (mut qdisc, mut world) = make(kind, &[]);
        qdisc.enqueue(Frame::new(1, 0, FRAME), &mut world).unwrap();
        assert_eq!(qdisc.stats(&mut world)["active_flows"], 1, "{}", kind.name);
    }
}

#[test]
fn raqm_aims_higher_for_downloads_only_with_flow_queueing() {
    let aim = |mode: FlowMode| {
        let options = [
            (INGRESS.erase(), 1),
            (FLOWS.erase(), 64),
            (FLOW_MODE.erase(), mode as u64),
        ];
        raqm::aims(make(Raqm::KIND, &options).0.settings())[0]
    };
    assert!(aim(FlowMode::Blind) == raqm::aims(&qdisc::single_queue(Raqm::KIND))[0]);
    assert!(aim(FlowMode::Flows) > aim(FlowMode::Blind));
}

proptest! {
    #[test]
    fn each_law_recovers_after_any_overload(
        kind in prop::sample::select(KINDS),
        paper in 0..2u64,
        flows in prop_oneof![Just(1), Just(64)],
        rate in 250_000..2_000_000u64,
        load in 1.1..20.0f64,
        millis in 100..6000u64,
    ) {
        let (mut qdisc, mut world) = make(kind, &[(PROFILE.erase(), paper), (FLOWS.erase(), flows)]);
        offer(qdisc.as_mut(), &mut world, Rate(rate), load, millis);
        if paper == 0 {
            prop_assert!(qdisc.stats(&mut world)["delay"] < 150_000);
        }
        // As published, the PI laws unwind their integral only over minutes.
        offer(qdisc.as_mut(), &mut world, Rate(rate), 0.5, if paper == 0 { 1000 } else { 120_000 });
        prop_assert!(offer(qdisc.as_mut(), &mut world, Rate(rate), 0.5, 2000) < 0.01);
    }
}
