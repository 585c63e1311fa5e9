// SPDX-License-Identifier: GPL-2.0

//! `raqm paper` beside the paper's equations in floating point.

mod paper;

use aqm_core::aqm::laws::raqm::{Raqm, ADAPTIVE, EPSILON, GAIN, MODE, UTILISATION};
use aqm_core::uapi::option::Opt;
use fastrand::Rng;
use paper::{assert_follows, stored, Bench};

/// 10 Mbit/s.
const CAPACITY: u64 = 1250;

#[derive(Clone, Copy, Debug)]
enum Alpha {
    /// m.
    Static(f64),
    /// ε.
    Adaptive(f64),
}

#[derive(Debug)]
struct Model {
    alpha: Alpha,
    expected: f64,
    rate: f64,
    probability: f64,
}

impl Model {
    /// One period of a second.
    fn update(&mut self, arrivals: f64) {
        // Eq. 2.
        self.rate = 0.9 * arrivals + 0.1 * self.rate;
        let r0 = self.expected;
        let exponent = match self.alpha {
            Alpha::Static(m) => m / r0 * (self.rate - r0),
            Alpha::Adaptive(_) if self.rate == r0 => 0.0,
            Alpha::Adaptive(epsilon) => {
                // Eq. 11, which needs 0 < r < 2r₀.
                let r = self.rate.clamp(0.01 * r0, 1.99 * r0);
                epsilon * ((2.0 * r0 - r).ln() - r.ln()) / (0.5 * (r0 - r)) * (r - r0)
            }
        };
        // Eq. 3, with the floor without which an idle link would end all dropping.
        self.probability = (self.probability * exponent.exp()).clamp(5e-5, 1.0);
    }
}

fn follows(alpha: Alpha, share: f64, dependent: bool, options: &[(Opt, u64)]) {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let mut law = Bench::<Raqm>::new(CAPACITY, options);
        assert_eq!(law.interval(), 1.0);
        let mut model = Model {
            alpha,
            expected: share * CAPACITY as f64,
            rate: 0.0,
            probability: 2e-4,
        };
        for period in 0..20_000 {
            // Senders that mostly respond keep p between its bounds, where errors can add up.
            let load = match random.u32(..50) {
                0 => 3.0 * random.f64(),
                _ => (0.01 / model.probability).powf(0.1) * (0.7 + 0.6 * random.f64()),
            };
            let (arrivals, queue) = ((load * model.expected) as u64, random.u64(..=100));
            law.update(arrivals, random.u64(..=arrivals / 4), queue);
            model.update(arrivals as f64);
            // Eq. 12.
            let scale = if dependent { queue as f64 / 50.0 } else { 1.0 };
            let expected = (model.probability * scale).min(1.0);
            assert_follows(law.offer(queue), expected, (seed, period, &model));
        }
    }
}

#[test]
fn adaptive_alpha_follows_the_model() {
    follows(Alpha::Adaptive(0.5), 1.0, true, &[]);
    follows(
        Alpha::Adaptive(0.9),
        1.0,
        true,
        &[(EPSILON.erase(), stored(0.9))],
    );
}

#[test]
fn static_alpha_follows_the_model() {
    follows(
        Alpha::Static(3.5),
        1.0,
        true,
        &[(ADAPTIVE.erase(), 0), (GAIN.erase(), stored(3.5))],
    );
}

#[test]
fn the_queue_independent_mode_follows_the_model_below_the_capacity() {
    follows(
        Alpha::Adaptive(0.5),
        0.9,
        false,
        &[(MODE.erase(), 1), (UTILISATION.erase(), stored(0.9))],
    );
}

#[test]
fn static_alpha_gives_the_reference_probabilities() {
    let mut law = Bench::<Raqm>::new(
        CAPACITY,
        &[(ADAPTIVE.erase(), 0), (GAIN.erase(), stored(2.0))],
    );
    for (arrivals, expected) in [
        (1875, 4.027505e-4),
        (1875, 1.062434e-3),
        (1250, 1.170653e-3),
        (625, 4.805914e-4),
        (0, 7.267427e-5),
    ] {
        law.update(arrivals, 0, 50);
        assert_follows(law.offer(50), expected, arrivals);
    }
}

#[test]
fn adaptive_alpha_has_the_reference_bounds() {
    // The first period leaves r = 0.9 of the arrivals, and multiplies p by e^(ε·c(x)·(x − 1)).
    for (x, bound) in [(0.5, 4.39445), (1.9, 6.54320)] {
        let mut law = Bench::<Raqm>::new(9000, &[]);
        law.update((x * 10_000.0) as u64, 0, 50);
        assert_follows((law.offer(50) / 2e-4).ln() / (0.5 * (x - 1.0)), bound, x);
    }
}
