// SPDX-License-Identifier: GPL-2.0

//! `nlred paper` beside the thesis's RED in floating point.

mod paper;

use aqm_core::aqm::laws::nlred::NlRed;
use aqm_core::aqm::laws::red::{
    ADAPTATION, ADAPTIVE, AVG_QUEUE, CURVE, GENTLE, MAX, MAX_P, MIN, PHI, WEIGHT,
};
use aqm_core::math::units::Nanos;
use aqm_core::uapi::option::Opt;
use paper::{assert_follows, stored, wandering, Bench, Red};

/// Table 2's link, on which a packet takes 800 µs.
const CAPACITY: u64 = 1250;

fn table_2(curve: char, phi: f64, gentle: bool, more: &[(Opt, u64)]) -> (Bench<NlRed>, Red) {
    let index = "FGH".find(curve).unwrap() as u64;
    let options = [
        (MIN.erase(), 50),
        (MAX.erase(), 100),
        (CURVE.erase(), index),
        (PHI.erase(), stored(phi)),
        (GENTLE.erase(), gentle.into()),
    ];
    let model = Red {
        min: 50.0,
        max: 100.0,
        maxp: 0.1,
        curve,
        phi,
        gentle,
        average: 0.0,
    };
    (Bench::new(CAPACITY, &[&options, more].concat()), model)
}

#[test]
fn every_curve_follows_the_model() {
    for (seed, curve) in (0..).zip("FGH".chars()) {
        for (phi, gentle) in [(0.5, true), (1.0, false), (1.5, true), (3.0, false)] {
            let (mut law, mut model) = table_2(curve, phi, gentle, &[]);
            let mut on_the_curve = 0;
            for queue in wandering(seed, 230, 2000).take(200_000) {
                let (probability, expected) = (law.offer(queue), model.offer(queue, 0.0));
                if !model.on_an_edge() {
                    assert_follows(probability, expected, model);
                    on_the_curve += u32::from(expected > 0.0 && expected < 0.1);
                }
            }
            assert!(
                on_the_curve > 20_000,
                "the trace proves little: {on_the_curve}"
            );
        }
    }
}

#[test]
fn the_curves_have_the_reference_values() {
    for (curve, value) in [('F', 0.5), ('G', 0.13397), ('H', 0.86603)] {
        let (mut law, _) = table_2(curve, 1.0, false, &[(WEIGHT.erase(), stored(1.0))]);
        assert_follows(law.offer(75), 0.1 * value, curve);
    }
}

#[test]
fn the_average_decays_while_the_link_is_idle() {
    let (mut law, mut model) = table_2('F', 1.0, false, &[]);
    for idle in [0, 1, 10, 300, 2000] {
        for _ in 0..1000 {
            law.offer(90);
            model.offer(90, 0.0);
        }
        // The link first sends the 91 packets that were queued.
        law.offer_after(Nanos::micros(800 * (91 + idle)), 0);
        model.offer(0, idle as f64);
        assert_follows(law.stat(&AVG_QUEUE), model.average, idle);
    }
}

#[test]
fn adaptive_red_follows_the_model() {
    let (mut law, mut model) = table_2('G', 1.0, true, &[(ADAPTIVE.erase(), 1)]);
    assert_eq!(law.interval(), 0.5);
    let (mut least, mut most) = (model.maxp, model.maxp);
    let mut queues = wandering(7, 200, 20_000);
    for _ in 0..4000 {
        for queue in queues.by_ref().take(625) {
            let (probability, expected) = (law.offer(queue), model.offer(queue, 0.0));
            if !model.on_an_edge() {
                assert_follows(probability, expected, model);
            }
        }
        law.update(625, 0, 75);
        model.adapt();
        assert_follows(law.stat(&MAX_P), model.maxp, model);
        (least, most) = (least.min(model.maxp), most.max(model.maxp));
    }
    assert!(
        least < 0.01 && most > 0.5,
        "maxp stayed from {least} to {most}"
    );
}

#[test]
fn fengs_rule_moves_maxp_once_each_time_the_average_leaves_the_thresholds() {
    let feng = [
        (ADAPTIVE.erase(), 1),
        (ADAPTATION.erase(), 1),
        (WEIGHT.erase(), stored(1.0)),
    ];
    let (mut law, _) = table_2('F', 1.0, true, &feng);
    for (queue, maxp) in [
        (10, 0.1),
        (55, 0.1),
        (95, 0.1),
        (101, 0.2),
        (150, 0.2),
        (99, 0.2),
        (101, 0.4),
        (49, 0.4 / 3.0),
        (0, 0.4 / 3.0),
        (120, 0.8 / 3.0),
        (75, 0.8 / 3.0),
        (120, 1.6 / 3.0),
        (75, 1.6 / 3.0),
        (120, 1.0),
    ] {
        // Floyd's rule would move it at each of these updates.
        for _ in 0..3 {
            law.offer(queue);
            law.update(1, 0, queue);
        }
        assert_follows(law.stat(&MAX_P), maxp, queue);
    }
    assert_follows(law.offer(75), 0.5, "the curve takes the new maxp");
}
