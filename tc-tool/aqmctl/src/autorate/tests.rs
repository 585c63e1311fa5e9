// SPDX-License-Identifier: GPL-2.0

//! The decisions, against a fluid model of a modem. The VM's cases have real TCP.

use super::controller::{Fault, Reading, State};
use super::decider::Decider;
use super::model::{honest, Answer, Load, Network, DOWN, MBIT, RANGE, STEADY, UP};
use crate::probe::Reply;
use crate::shaping::Range;
use proptest::prelude::*;

fn steps(time: f64) -> f64 {
    [20.0, 6.0, 12.0, 4.0][(time / 12.0) as usize % 4]
}

#[test]
fn a_steady_link_stays_full_with_a_short_queue() {
    let both = Network {
        loads: [Load::Greedy; 2],
        ..STEADY
    }
    .run(40.0);
    STEADY.run(40.0).expect(DOWN, 5.0, 0.97, 40.0);
    both.expect(UP, 5.0, 0.96, 40.0);
    both.expect(DOWN, 5.0, 0.97, 40.0);
}

#[test]
fn only_the_direction_whose_rate_moves_is_cut() {
    let capacities: [fn(f64) -> [f64; 2]; 2] =
        [|time| [steps(time), 50.0], |time| [50.0, steps(time)]];
    for (way, capacity) in capacities.into_iter().enumerate() {
        let run = Network {
            capacity: &capacity,
            loads: [Load::Greedy; 2],
            ..STEADY
        }
        .run(96.0);
        run.expect(way, 1.0, 0.9, 75.0);
        let other = run
            .from(5.0)
            .map(|moment| moment.rates[1 - way])
            .fold(f64::MAX, f64::min);
        assert_eq!(other, RANGE.max as f64);
    }
}

#[test]
fn echoes_alone_serve_for_the_direction_that_is_loaded() {
    let answer = |_, _, _| Some((0.0, None));
    let run = Network {
        capacity: &|time| [10.0, steps(time)],
        answer,
        ..STEADY
    }
    .run(96.0);
    run.expect(DOWN, 1.0, 0.9, 75.0);
    assert!(run.from(0.0).all(|moment| moment.rates[UP] == 8.0 * MBIT));
}

#[test]
fn a_longer_path_is_learnt_under_load() {
    let answers: [fn(usize, f64, f64) -> Answer; 2] = [
        |_, time, _| Some((if time > 10.0 { 0.04 } else { 0.0 }, Some(time))),
        |_, time, _| Some((if time > 10.0 { 0.004 } else { 0.0 }, None)),
    ];
    for answer in answers {
        Network { answer, ..STEADY }
            .run(40.0)
            .expect(DOWN, 14.0, 0.96, 40.0);
    }
}

#[test]
fn jitter_is_not_taken_for_a_queue() {
    let answer = |_, time, random| Some((0.02 * random, Some(time)));
    Network { answer, ..STEADY }
        .run(60.0)
        .expect(DOWN, 8.0, 0.93, 60.0);
}

#[test]
fn one_reflector_may_die_or_lie() {
    let faults: [fn(usize, f64, f64) -> Answer; 4] = [
        |index, time, _| honest(index, time, 0.0).filter(|_| index != 0 || time < 10.0),
        |index, time, random| {
            Some((
                if index == 0 && time > 10.0 {
                    0.3 * random
                } else {
                    0.0
                },
                Some(time),
            ))
        },
        |index, time, random| Some((0.0, Some(if index == 0 { 86_400.0 * random } else { time }))),
        |index, time, _| {
            Some((
                if index == 0 && time > 10.0 { 0.2 } else { 0.0 },
                Some(time),
            ))
        },
    ];
    for answer in faults {
        let run = Network {
            capacity: &|time| [10.0, steps(time)],
            answer,
            ..STEADY
        }
        .run(96.0);
        run.expect(DOWN, 1.0, 0.88, 75.0);
    }
}

#[test]
fn the_rate_is_held_while_no_reflector_answers() {
    let answer =
        |index, time, _| honest(index, time, 0.0).filter(|_| !(10.0..30.0).contains(&time));
    let run = Network { answer, ..STEADY }.run(45.0);
    let blind = Vec::from_iter(run.from(12.0).take_while(|moment| moment.time < 30.0));
    let held = blind[0].rates[DOWN];
    assert!(blind
        .iter()
        .all(|it| it.rates[DOWN] == held && it.state == Some(State::Blind)));
    assert!((8.0..12.0).contains(&(held / MBIT)), "{held}");
    run.expect(DOWN, 36.0, 0.96, 40.0);
}

#[test]
fn an_idle_link_keeps_its_rates_and_is_seldom_probed() {
    let run = Network {
        loads: [Load::None; 2],
        ..STEADY
    }
    .run(1200.0);
    assert!(run.from(0.0).all(|moment| moment.rates == [8.0 * MBIT; 2]));
    let probes: usize = run.from(600.0).map(|moment| moment.probes).sum();
    // A probe and its reply over IPv6 and Ethernet, for 31 days.
    let bytes = probes * 2 * 74 * 6 * 24 * 31;
    assert!((1..5_000_000).contains(&bytes), "{bytes}");
}

/// Four CUBIC flows in one direction, whose link has `mbit` by the time.
fn cubic(way: usize, mbit: impl Fn(f64) -> f64) -> [f64; 3] {
    let network = Network {
        capacity: &|time| [UP, DOWN].map(|it| if it == way { mbit(time) } else { 50.0 }),
        loads: [UP, DOWN].map(|it| if it == way { Load::Cubic } else { Load::None }),
        ..STEADY
    };
    network.run(90.0).outcome(way, 5.0)
}

#[test]
fn a_pause_is_not_taken_for_a_slower_link() {
    for (way, pause) in [(UP, 0.05), (UP, 0.1), (DOWN, 0.05), (DOWN, 0.1)] {
        for (period, mbit) in [(2.013, 20.0), (2.0, 35.0), (3.1, 20.0)] {
            let [used, median, _] =
                cubic(way, |time| if time % period < pause { 0.0 } else { mbit });
            assert!(
                used >= 0.85 && median <= 10.0,
                "{way} {pause} {period}: {used} {median}"
            );
        }
    }
}

#[test]
fn a_link_that_spikes_and_hands_over_is_followed() {
    let draw = |number: f64| fastrand::Rng::with_seed(number as u64).f64();
    for way in [UP, DOWN] {
        let [used, _, p95] = cubic(way, |time| match time % 7.0 {
            ..0.2 => 0.0,
            _ => (4.0 + 20.0 * draw(time / 7.0 + 1e4)) * (0.3 + 1.4 * draw(time * 10.0)),
        });
        assert!(used >= 0.8 && p95 <= 200.0, "{way}: {used} {p95}");
    }
}

#[test]
fn light_traffic_keeps_its_rate_when_the_path_changes() {
    let answers: [fn(usize, f64, f64) -> Answer; 3] = [
        |_, time, _| {
            Some((
                if (10.0..10.6).contains(&time) {
                    0.04
                } else {
                    0.0
                },
                Some(time),
            ))
        },
        |_, time, _| Some(((time / 15.0).floor() % 2.0 * 0.015, Some(time))),
        |_, time, _| Some(((time / 15.0).floor() * 0.015, None)),
    ];
    for answer in answers {
        for mbit in [2.5, 12.0] {
            let network = Network {
                capacity: &|_| [30.0; 2],
                loads: [Load::Stream(mbit); 2],
                answer,
                start: 27.0,
                ..STEADY
            };
            assert!(network
                .run(70.0)
                .from(0.0)
                .all(|it| it.rates == [27.0 * MBIT; 2]));
        }
    }
}

#[test]
fn a_cut_for_light_traffic_expires() {
    let run = Network {
        capacity: &|time| {
            [
                30.0,
                if (10.0..10.8).contains(&time) {
                    3.0
                } else {
                    30.0
                },
            ]
        },
        loads: [Load::None, Load::Stream(5.0)],
        start: 27.0,
        ..STEADY
    }
    .run(30.0);
    assert!(run.from(10.0).any(|it| it.rates[DOWN] < 5.0 * MBIT));
    assert!(run.from(25.0).all(|it| it.rates[DOWN] == 27.0 * MBIT));
}

#[test]
fn two_noisy_reflectors_are_discounted() {
    let answer =
        |index, time, random| Some((if index > 0 { 0.3 * random } else { 0.0 }, Some(time)));
    Network { answer, ..STEADY }
        .run(60.0)
        .expect(DOWN, 8.0, 0.95, 50.0);
}

#[test]
fn a_queue_that_cannot_be_drained_is_a_fault() {
    let fixed = |mbit: f64| Network {
        range: Range {
            min: (mbit * MBIT) as u64,
            max: (mbit * MBIT) as u64,
        },
        start: mbit,
        ..STEADY
    };
    let skipping = Network {
        probes_skip_the_queue: true,
        ..STEADY
    };
    let longer = Network {
        answer: |_, time, _| Some((if time > 10.0 { 0.04 } else { 0.0 }, Some(time))),
        ..fixed(9.0)
    };
    for (index, (network, fault)) in [
        (fixed(10.5), Some(Fault::Overrun)),
        (fixed(30.0), Some(Fault::Overrun)),
        (skipping, Some(Fault::Plateau)),
        (fixed(9.0), None),
        (longer, None),
        (STEADY, None),
    ]
    .into_iter()
    .enumerate()
    {
        let loads = [Load::None, Load::Cubic];
        let run = Network { loads, ..network }.run(40.0);
        assert!(run.from(12.0).all(|it| it.fault == fault), "{index}");
    }
}

proptest! {
    #[test]
    fn whatever_the_samples_a_rate_is_within_its_range(
        samples in prop::collection::vec((0.0..1.0, 0..2_000_000u64, 0.0..2.0, any::<u32>()), 1..200),
    ) {
        let (mut decider, mut now, mut rates) = (Decider::new([Some(RANGE); 2], [true; 2], 0.0), 0.0, [1e6; 2]);
        let mut total = 0;
        for (index, (gap, bytes, round_trip, clock)) in samples.into_iter().enumerate() {
            // Now and then the qdisc is made anew.
            (now, total) = (now + gap * gap, if clock % 50 == 0 { 0 } else { total + bytes });
            let timestamp = Some(f64::from(clock) / 1e3);
            decider.reflectors.receive(Reply { reflector: index % 2, sent: now - round_trip, received: now, timestamp });
            let decision = decider.decide(now, rates.map(|rate| Some(Reading { rate, bytes: total })));
            for (rate, new) in rates.iter_mut().zip(decision.rates) {
                prop_assert!(new.is_none_or(|new| (RANGE.min..=RANGE.max).contains(&new)), "{new:?}");
                *rate = new.map_or(*rate, |new| new as f64);
            }
        }
    }
}
