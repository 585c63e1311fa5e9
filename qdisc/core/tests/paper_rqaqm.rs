// SPDX-License-Identifier: GPL-2.0

//! `rqaqm paper` beside the paper's Eq. 2 in floating point.

mod paper;

use aqm_core::aqm::laws::rqaqm::RqAqm;
use fastrand::Rng;
use paper::{assert_follows, wandering, Bench};

const DT: f64 = 0.00625;

#[derive(Debug, Default)]
struct Model {
    integral: f64,
}

impl Model {
    fn update(&mut self, capacity: f64, arrivals: f64, queue: f64) -> f64 {
        let error = (queue - 300.0) / (capacity * 0.1);
        self.integral = (self.integral + 0.08 * error * DT).clamp(0.0, 1.0);
        (0.0095 * (arrivals / DT / capacity - 1.0) + 0.0077 * error + self.integral).clamp(0.0, 1.0)
    }
}

#[test]
fn one_update_gives_the_reference_probability() {
    let mut law = Bench::<RqAqm>::new(5625, &[]);
    law.update(40, 0, 400);
    assert_follows(law.offer(400), 0.00276667, ());
}

#[test]
fn it_follows_the_model_while_the_capacity_changes() {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let mut capacity = 5625;
        let (mut law, mut model) = (Bench::<RqAqm>::new(capacity, &[]), Model::default());
        let mut between_bounds = 0;
        for (step, queue) in wandering(seed, 600, 500).take(200_000).enumerate() {
            if step % 10_000 == 9999 {
                // 15, 45 and 115 Mbit/s as in case 4, and 10 Gbit/s.
                capacity = random.choice([1875, 5625, 14_375, 1_250_000]).unwrap();
                law.set_capacity(capacity);
            }
            let arrivals = random.u64(..=capacity / 80);
            law.update(arrivals, arrivals / 10, queue);
            let expected = model.update(capacity as f64, arrivals as f64, queue as f64);
            assert_follows(law.offer(queue), expected, (seed, step, &model));
            between_bounds += u32::from(expected > 0.0 && expected < 1.0);
        }
        assert!(
            between_bounds > 100_000,
            "the trace proves little: {between_bounds}"
        );
    }
}

#[test]
fn the_integral_does_not_wind_up_beyond_0_or_1() {
    let (mut law, mut model) = (Bench::<RqAqm>::new(5625, &[]), Model::default());
    for queue in [0, 1125, 0].into_iter().flat_map(|queue| [queue; 4000]) {
        law.update(35, 0, queue);
        assert_follows(
            law.offer(queue),
            model.update(5625.0, 35.0, queue as f64),
            &model,
        );
    }
}
