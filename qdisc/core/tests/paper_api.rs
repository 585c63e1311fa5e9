// SPDX-License-Identifier: GPL-2.0

//! `api paper` beside the paper's Theorem 3 and Eq. 2 in floating point.

mod paper;

use std::f64::consts::FRAC_PI_4;

use aqm_core::aqm::laws::api::{Api, GAIN_A, GAIN_B, LOSS_WEIGHT};
use aqm_core::uapi::shared::RTT;
use fastrand::Rng;
use paper::{assert_follows, stored, wandering, Bench};

/// S, in hertz.
const SAMPLES: u32 = 160;

/// initAPI: a and b for each row. Theorem 3's maximum is searched for, not taken in closed form.
fn table(capacity: f64, longest_rtt: f64) -> Vec<(f64, f64)> {
    let omega = FRAC_PI_4 / longest_rtt;
    let tau = 1.0 / omega;
    let row = |index: u32| {
        let p = (f64::from(index) / 100.0).max(0.001);
        let h = (2.0 * p / 3.0).sqrt() + 15.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p);
        let least_t = |r: f64| {
            // Eq. 5, then the plant of Eq. 1.
            let n = h * capacity * r;
            let (km, t1, t2) = (
                (r * capacity).powi(3) / (4.0 * n * n),
                r * r * capacity / (2.0 * n),
                r,
            );
            km * tau / (1.0 - t1 * t2 * omega * omega).hypot((t1 + t2) * omega)
        };
        let round_trips = (1..=100_000).map(|i| longest_rtt * f64::from(i) / 1e5);
        let t = round_trips.map(least_t).fold(0.0, f64::max);
        (tau / t + 1.0 / (t * f64::from(SAMPLES)), tau / t)
    };
    (0..30).map(row).collect()
}

fn follows(capacity: u64, rtt_micros: u64, weight: f64) {
    let table = table(capacity as f64, rtt_micros as f64 / 1e6);
    let mut law = Bench::<Api>::new(
        capacity,
        &[
            (RTT.erase(), rtt_micros),
            (LOSS_WEIGHT.erase(), stored(weight)),
        ],
    );
    let (mut random, mut queues) = (Rng::with_seed(capacity), wandering(capacity, 50, 100));
    let (mut probability, mut last, mut loss, mut row) = (0f64, 0.0, 0.0, 0);
    let mut rows_used = [false; 30];
    for second in 0..2000 {
        let share = 0.6 * random.f64().powi(2);
        let (mut arrived, mut lost) = (0, 0);
        for queue in queues.by_ref().take(SAMPLES as usize) {
            let arrivals = random.u64(10..100);
            let dropped = (arrivals as f64 * share + random.f64()) as u64;
            (arrived, lost) = (arrived + arrivals, lost + dropped);
            law.update(arrivals, dropped, queue);
            // Eq. 2.
            let ((a, b), q) = (table[row], queue as f64);
            probability = ((a - b) * (q - 25.0) + b * (q - last) + probability).clamp(0.0, 1.0);
            last = q;
            assert_follows(law.offer(queue), probability, (second, row));
        }
        // updateAPI.
        loss = (1.0 - weight) * loss + weight * lost as f64 / arrived as f64;
        row = ((loss * 100.0 + 1e-12) as usize).min(29);
        rows_used[row] = true;
        assert_follows(law.stat(&GAIN_A), table[row].0, (second, row));
    }
    assert!(rows_used.iter().filter(|used| **used).count() > 25);
}

#[test]
fn it_follows_the_model_with_the_last_seconds_loss_rate() {
    follows(3750, 220_000, 1.0);
    follows(125_000, 30_000, 1.0);
}

#[test]
fn it_follows_the_model_with_an_averaged_loss_rate() {
    follows(3750, 220_000, 0.5);
}

#[test]
fn the_gains_have_the_reference_values_and_follow_the_capacity() {
    for (percent, b) in [
        (0, 5.23101e-5),
        (1, 2.04446e-4),
        (5, 8.86802e-4),
        (10, 2.97570e-3),
        (29, 0.203230),
    ] {
        let mut law = Bench::<Api>::new(3750, &[(RTT.erase(), 220_000)]);
        for _ in 0..SAMPLES {
            law.update(100, percent, 25);
        }
        assert_follows(law.stat(&GAIN_B), b, percent);
        law.set_capacity(7500);
        assert_follows(law.stat(&GAIN_B), b / 2.0, percent);
    }
}
