// SPDX-License-Identifier: GPL-2.0

//! The RED queue of `redtail paper` beside section III of the paper in floating point.

mod paper;

use aqm_core::aqm::laws::red::{MAXP, MAX_P, MAX_TH, MIN_TH};
use aqm_core::aqm::laws::redtail::{MovingRed, MEAN_PROB, THRESHOLDS};
use aqm_core::uapi::shared::LIMIT;
use fastrand::Rng;
use paper::{assert_follows, stored, Bench, Red};

/// D.
const SPAN: f64 = 60.0;
const BUFFER: u64 = 500;

/// Runs 3000 s at 6 Mbit/s, and gives the least and the greatest `min` on the way.
fn follows(seed: u64, dynamic: bool) -> (f64, f64) {
    // From a round maxp, steps of 0.01 land on the bound of 0.5, where rounding decides.
    let maxp = 0.1037;
    let mut law = Bench::<MovingRed>::new(
        750,
        &[
            (MAXP.erase(), stored(maxp)),
            (LIMIT.erase(), BUFFER),
            (THRESHOLDS.erase(), (!dynamic).into()),
        ],
    );
    let mut red = Red {
        min: 20.0,
        max: 80.0,
        maxp,
        curve: 'F',
        phi: 1.0,
        gentle: true,
        average: 0.0,
    };
    let (mut random, mut mean, mut load) = (Rng::with_seed(seed), 0.0, 0.0);
    let (mut least, mut most) = (red.min, red.min);
    for second in 0..3000 {
        if second % 150 == 0 {
            load = 1.6 * random.f64() - 0.3;
        }
        let mut sum = 0.0;
        for _ in 0..2 {
            let level = red.min + SPAN * (load + 0.6 * (random.f64() - 0.5));
            for _ in 0..375 {
                let queue = (level + 20.0 * (random.f64() - 0.5)).max(1.0) as u64;
                let (probability, expected) = (law.offer(queue), red.offer(queue, 0.0));
                if !red.on_an_edge() {
                    assert_follows(probability, expected, (second, red));
                }
                sum += expected;
            }
            law.update(375, 0, level.max(0.0) as u64);
            red.adapt();
        }
        mean = (mean + sum / 750.0) / 2.0;
        if dynamic && mean > 0.02 {
            red.min = (red.min * 1.05).min(BUFFER as f64 - SPAN);
        } else if dynamic && mean < 0.01 {
            red.min = (red.min * 0.95).max(5.0);
        }
        red.max = red.min + SPAN;
        for (stat, expected) in [(MIN_TH, red.min), (MAX_TH, red.max), (MAX_P, red.maxp)] {
            assert_follows(law.stat(&stat), expected, (second, stat.key, red));
        }
        // Only the band's edges matter, so the mean is kept to a ten-millionth.
        assert_follows(
            law.stat(&MEAN_PROB).max(1e-3),
            mean.max(1e-3),
            (second, red),
        );
        (least, most) = (least.min(red.min), most.max(red.min));
    }
    (least, most)
}

#[test]
fn moving_thresholds_follow_the_model_from_their_floor_to_the_buffer() {
    for seed in 0..2 {
        assert_eq!(follows(seed, true), (5.0, BUFFER as f64 - SPAN));
    }
}

#[test]
fn fixed_thresholds_follow_the_model() {
    follows(2, false);
}
