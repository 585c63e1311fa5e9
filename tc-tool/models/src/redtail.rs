// SPDX-License-Identifier: GPL-2.0

//! RED+Tail's model of the RED queue while moving thresholds hold the loss rate (section IV).
//!
//! Queues and windows are in packets, where the paper has bits.

use crate::link::Link;
use crate::solve::bisect;

/// The Markov chain has at most this many states; a longer range takes several packets to each.
/// That is finer than a plot shows, and the transition matrix grows with its square.
const MAX_STATES: usize = 400;

/// The queue from slot to slot: q ← clamp(f(q) + ξ, 0, buffer) (Eq. 14).
#[derive(Clone, Debug)]
pub struct Lindley {
    /// C, in packets per second.
    pub capacity: f64,
    /// The flows: each round-trip propagation delay d in seconds, with how many have it.
    pub flows: Vec<(f64, f64)>,
    /// W̄, the mean window that the loss rate allows.
    pub window: f64,
    /// S, the seconds between two changes of the flows' rates.
    pub slot: f64,
    /// σ, the standard deviation of one flow's rate, in packets per second.
    pub rate_deviation: f64,
    /// B.
    pub buffer: f64,
}

/// A distribution of the queue's length.
#[derive(Clone, Debug)]
pub struct Distribution {
    /// Packets from one state to the next.
    pub spacing: f64,
    /// Each state's queue length and probability.
    pub states: Vec<(f64, f64)>,
}

impl Distribution {
    /// The mean length.
    pub fn mean(&self) -> f64 {
        self.states.iter().map(|(queue, p)| queue * p).sum()
    }

    /// The standard deviation of the length.
    pub fn deviation(&self) -> f64 {
        let mean = self.mean();
        let squares = self.states.iter().map(|(q, p)| (q - mean).powi(2) * p);
        squares.sum::<f64>().sqrt()
    }
}

impl Lindley {
    /// The flows of `link` with a slot of one round trip, each varying as a Reno sawtooth does:
    /// evenly between ⅔ and ⁴⁄₃ of its mean.
    pub fn new(link: &Link, window: f64, buffer: f64) -> Self {
        let round_trip = (link.flows * window / link.capacity).max(link.rtt);
        Self {
            capacity: link.capacity,
            flows: vec![(link.rtt, link.flows)],
            window,
            slot: round_trip,
            rate_deviation: window / round_trip / 27f64.sqrt(),
            buffer,
        }
    }

    /// Σ over the flows of their round trip behind `queue`, to the power `power`.
    fn sum_round_trips(&self, queue: f64, power: i32) -> f64 {
        let term =
            |(delay, count): &(f64, f64)| count * (delay + queue / self.capacity).powi(power);
        self.flows.iter().map(term).sum()
    }

    /// The window that makes `queue` the equilibrium.
    pub fn window_at(&self, queue: f64) -> f64 {
        self.capacity / self.sum_round_trips(queue, -1)
    }

    /// f(q) (Eq. 5).
    pub fn next(&self, queue: f64) -> f64 {
        queue + self.slot * (self.window * self.sum_round_trips(queue, -1) - self.capacity)
    }

    /// f′(q) (Eq. 12). At the equilibrium, a modulus under 1 means local stability, and a value
    /// of at least 0 global stability (Proposition 4.2), whatever the round trips.
    pub fn slope(&self, queue: f64) -> f64 {
        1.0 - self.slot * self.window * self.sum_round_trips(queue, -2) / self.capacity
    }

    /// q_e (Eq. 8), whatever the buffer; 0 if the flows cannot fill the link (Eq. 7).
    pub fn equilibrium(&self) -> f64 {
        if self.next(0.0) <= 0.0 {
            return 0.0;
        }
        let all_windows = self.window * self.sum_round_trips(0.0, 0);
        bisect(0.0, all_windows, |queue| self.next(queue) > queue)
    }

    /// The slot below which the equilibrium is globally stable (Eq. 9), in seconds.
    pub fn slot_bound(&self) -> f64 {
        2.0 * self.capacity / (self.window * self.sum_round_trips(0.0, -2))
    }

    /// The standard deviation of ξ. Its variance is N·S²·σ², where the paper prints N·S·σ².
    fn noise(&self) -> f64 {
        self.slot * self.rate_deviation * self.sum_round_trips(0.0, 0).sqrt()
    }

    /// The queue's standard deviation in the Gaussian approximation (Eq. 19), if it is stable.
    pub fn gaussian_deviation(&self) -> Option<f64> {
        let slope = self.slope(self.equilibrium());
        (slope.abs() < 1.0).then(|| self.noise() / (1.0 - slope * slope).sqrt())
    }

    /// The steady state of the Markov chain (Eq. 17).
    pub fn markov(&self) -> Distribution {
        // States that the queue all but never reaches are left out, to keep the others fine.
        let centre = self.equilibrium().min(self.buffer);
        let reach = self
            .gaussian_deviation()
            .map_or(f64::MAX, |d| 6.0 * d + 2.0);
        let first = (centre - reach).max(0.0).floor();
        let span = (centre + reach).min(self.buffer).ceil() - first;
        let steps = (span as usize).clamp(1, MAX_STATES);
        let spacing = span.max(1.0) / steps as f64;
        let lengths: Vec<f64> = (0..=steps).map(|i| first + i as f64 * spacing).collect();

        let noise = self.noise().max(f64::MIN_POSITIVE);
        let row = |&from: &f64| {
            let mean = self.next(from);
            let mut below = 0.0;
            let entry = |(state, to): (usize, &f64)| {
                let edge = (to + spacing / 2.0 - mean) / noise;
                let upto = if state == steps {
                    1.0
                } else {
                    normal_cdf(edge)
                };
                upto - std::mem::replace(&mut below, upto)
            };
            lengths.iter().enumerate().map(entry).collect::<Vec<f64>>()
        };
        let transitions: Vec<_> = lengths.iter().map(row).collect();

        let mut shares = vec![1.0 / lengths.len() as f64; lengths.len()];
        for _ in 0..1000 {
            // Half of each share stays put: the steady state is the same, and a chain that
            // alternates between empty and full converges to it too.
            let mut next: Vec<f64> = shares.iter().map(|share| share / 2.0).collect();
            for (share, row) in shares.iter().zip(&transitions) {
                for (to, chance) in next.iter_mut().zip(row) {
                    *to += share * chance / 2.0;
                }
            }
            let change: f64 = next.iter().zip(&shares).map(|(a, b)| (a - b).abs()).sum();
            shares = next;
            if change < 1e-10 {
                break;
            }
        }
        Distribution {
            spacing,
            states: lengths.into_iter().zip(shares).collect(),
        }
    }
}

fn normal_cdf(z: f64) -> f64 {
    libm::erfc(-z / std::f64::consts::SQRT_2) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_near;

    const BITS: f64 = 8000.0;

    /// Figure 7's settings.
    fn paper(flows: f64, rate_deviation: f64) -> Lindley {
        let link = Link::new(6e6, 1000.0, 0.064, flows);
        Lindley {
            rate_deviation: rate_deviation / BITS,
            ..Lindley::new(&link, 6.02e4 / BITS, 500.0)
        }
    }

    #[test]
    fn the_papers_link_gives_the_reference_values() {
        for (flows, sigma, queue, bound, deviation) in [
            (20.0, 77_021.0, 102.5, 0.04082, 69_119.0),
            (40.0, 128_490.0, 253.0, 0.02041, 326_140.0),
        ] {
            let model = paper(flows, sigma);
            assert_near(model.equilibrium(), queue, 1e-9);
            assert_near(model.slot_bound(), bound, 2e-4);
            assert_near(model.gaussian_deviation().unwrap() * BITS, deviation, 1e-5);
        }
    }

    #[test]
    fn the_markov_chain_agrees_with_the_gaussian_far_from_the_buffers_ends() {
        for model in [paper(20.0, 77_021.0), paper(40.0, 128_490.0)] {
            let chain = model.markov();
            assert_near(chain.states.iter().map(|state| state.1).sum(), 1.0, 1e-9);
            assert_near(chain.mean(), model.equilibrium(), 0.04);
            assert_near(chain.deviation(), model.gaussian_deviation().unwrap(), 0.06);
        }
    }

    #[test]
    fn a_buffer_below_the_equilibrium_is_mostly_full() {
        let model = Lindley {
            buffer: 100.0,
            ..paper(40.0, 128_490.0)
        };
        let (queue, share) = *model.markov().states.last().unwrap();
        assert_eq!(queue, 100.0);
        assert!(share > 0.99, "{share}");
    }

    #[test]
    fn a_slot_beyond_two_round_trips_is_unstable() {
        let mut model = paper(40.0, 128_490.0);
        let calm = model.markov().deviation();
        model.slot *= 2.1;
        assert!(model.slope(model.equilibrium()) < -1.0);
        assert!(model.gaussian_deviation().is_none());
        assert!(model.markov().deviation() > 3.0 * calm);
    }

    #[test]
    fn mixed_round_trips_share_the_link_at_the_equilibrium() {
        let model = Lindley {
            flows: vec![(0.02, 10.0), (0.2, 10.0)],
            ..paper(20.0, 77_021.0)
        };
        let queue = model.equilibrium();
        let rate = |delay: f64| 10.0 * model.window / (delay + queue / 750.0);
        assert_near(rate(0.02) + rate(0.2), 750.0, 1e-9);
        let slope = (model.next(queue + 1e-4) - model.next(queue - 1e-4)) / 2e-4;
        assert_near(model.slope(queue), slope, 1e-5);
    }
}
