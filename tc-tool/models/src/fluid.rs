// SPDX-License-Identifier: GPL-2.0

//! The linearised TCP fluid model in a loop with a controller, and that loop's margins.

use std::f64::consts::{PI, TAU};

use num_complex::Complex64;

use crate::link::Link;
use crate::solve::{bisect, grid};

/// A law near its operating point:
/// δp/δq = instant + (derivative·s + proportional + integral/s)·e^(−s·delay), all behind a
/// low-pass filter 1/(s·averaging + 1).
#[derive(Clone, Copy, Debug, Default)]
pub struct Controller {
    /// Probability for each packet that an arrival finds queued.
    pub instant: f64,
    /// Probability for each packet per second by which the queue grows.
    pub derivative: f64,
    /// Probability for each packet of queue.
    pub proportional: f64,
    /// Probability per second for each packet of queue.
    pub integral: f64,
    /// Seconds by which sampling delays those three terms.
    pub delay: f64,
    /// The time constant with which the queue is averaged, in seconds.
    pub averaging: f64,
}

impl Controller {
    /// The same controller with every gain multiplied by `factor`.
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            instant: self.instant * factor,
            derivative: self.derivative * factor,
            proportional: self.proportional * factor,
            integral: self.integral * factor,
            ..self
        }
    }

    /// The gain and the unwrapped phase at `omega` radians per second.
    fn response(&self, omega: f64) -> (f64, f64) {
        let terms = Complex64::new(
            self.proportional,
            self.derivative * omega - self.integral / omega,
        );
        let lagged = terms.arg() - omega * self.delay;
        let sum = self.instant + Complex64::from_polar(terms.norm(), lagged);
        // The phase follows the larger part, from which it differs by less than a right angle.
        let lead = if terms.norm() > self.instant {
            lagged
        } else {
            0.0
        };
        let filter = Complex64::new(1.0, omega * self.averaging);
        (
            sum.norm() / filter.norm(),
            lead + (sum * Complex64::cis(-lead)).arg() - filter.arg(),
        )
    }
}

/// The open loop C(s)·Km·e^(−sR)/((T₁s + 1)(T₂s + 1)) (API, Eq. 1).
#[derive(Clone, Copy, Debug)]
pub struct OpenLoop {
    controller: Controller,
    /// R, which is also T₂.
    round_trip: f64,
    /// W = RC/N, so that T₁ = RW/2 and Km = RC·W²/4.
    window: f64,
    capacity: f64,
}

/// How far a loop is from oscillating.
#[derive(Clone, Copy, Debug)]
pub struct Margins {
    /// Whether the closed loop is stable, by Nyquist's criterion.
    pub stable: bool,
    /// In decibels, at the phase crossover nearest to instability.
    pub gain: Option<f64>,
    /// In degrees, at the worst gain crossover.
    pub phase: Option<f64>,
    /// That gain crossover, in radians per second.
    pub crossover: Option<f64>,
}

impl OpenLoop {
    /// The loop of `controller` holding `queue` packets on `link`.
    pub fn new(link: &Link, queue: f64, controller: Controller) -> Self {
        Self {
            controller,
            round_trip: link.round_trip(queue),
            window: link.window(queue),
            capacity: link.capacity,
        }
    }

    /// The gain in decibels and the unwrapped phase in radians at `omega` radians per second.
    pub fn response(&self, omega: f64) -> (f64, f64) {
        let (law_gain, law_phase) = self.controller.response(omega);
        let queue_lag = omega * self.round_trip;
        let window_lag = queue_lag * self.window / 2.0;
        let plant_gain = self.round_trip * self.capacity * self.window.powi(2) / 4.0;
        let gain = law_gain * plant_gain / (queue_lag.hypot(1.0) * window_lag.hypot(1.0));
        let phase = law_phase - queue_lag.atan() - window_lag.atan() - omega * self.round_trip;
        (20.0 * gain.log10(), phase)
    }

    /// The margins, from a scan of the whole band in which a crossover can lie.
    pub fn margins(&self) -> Margins {
        let above_unity = |omega: f64| self.response(omega).0 > 0.0;
        // Counts the passes of the phase through an odd multiple of π.
        let turns = |omega: f64| ((PI - self.response(omega).1) / TAU).floor();
        let band = grid(-12.0, 4.0, 800).map(|decade| 10f64.powf(decade) / self.round_trip);

        let mut encirclements = 0.0;
        let mut gains = Vec::new();
        let mut phases = Vec::new();
        for (low, high) in band.clone().zip(band.skip(1)) {
            if above_unity(low) != above_unity(high) {
                let omega = bisect(low, high, |omega| above_unity(omega) == above_unity(low));
                phases.push((180.0 + self.response(omega).1.to_degrees(), omega));
            }
            if turns(low) != turns(high) {
                let omega = bisect(low, high, |omega| turns(omega) == turns(low));
                gains.push(-self.response(omega).0);
                if above_unity(omega) {
                    encirclements += turns(high) - turns(low);
                }
            }
        }

        let stable = encirclements == 0.0;
        let distance = |gain: &f64| if stable { gain.abs() } else { *gain };
        let worst = phases.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
        Margins {
            stable,
            gain: gains
                .into_iter()
                .min_by(|a, b| distance(a).total_cmp(&distance(b))),
            phase: worst.map(|(phase, _)| phase),
            crossover: worst.map(|(_, omega)| omega),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Integrates the linearised delay equations after a nudge, and says whether it dies away.
    fn decays(link: &Link, law: Controller) -> bool {
        let (r, w, step) = (link.rtt, link.window(0.0), link.rtt / 200.0);
        let mut past = std::collections::VecDeque::from(vec![0.0; 200]);
        let (mut window, mut queue, mut sum) = (0.0, 1.0, 0.0);
        let mut peaks = [0f64; 4];
        for tick in 0..400_000 {
            let growth = (link.flows * window - queue) / r;
            past.push_back(law.derivative * growth + law.proportional * queue + law.integral * sum);
            let probability = past.pop_front().unwrap();
            window += step * (-2.0 / (r * w) * window - w * w / (2.0 * r) * probability);
            queue += step * growth;
            sum += step * queue;
            peaks[tick / 100_000] = peaks[tick / 100_000].max(queue.abs());
        }
        peaks[3] < peaks[1]
    }

    fn hollot() -> (Link, Controller) {
        let law = Controller {
            proportional: 1.816e-5,
            integral: 160.0 * (1.822e-5 - 1.816e-5),
            ..Controller::default()
        };
        (Link::new(15e6, 500.0, 0.246, 60.0), law)
    }

    #[test]
    fn the_gain_margin_is_where_the_delay_equations_begin_to_oscillate() {
        let (link, law) = hollot();
        let margins = OpenLoop::new(&link, 0.0, law).margins();
        let limit = 10f64.powf(margins.gain.unwrap() / 20.0);
        for (factor, stable) in [(0.95 * limit, true), (1.05 * limit, false)] {
            let law = law.scaled(factor);
            assert_eq!(decays(&link, law), stable, "at {factor} times the gain");
            assert_eq!(OpenLoop::new(&link, 0.0, law).margins().stable, stable);
        }
    }

    #[test]
    fn an_instant_gain_is_a_proportional_one_without_delay() {
        let (link, law) = hollot();
        let instant = Controller {
            instant: law.proportional,
            proportional: 0.0,
            ..law
        };
        let [a, b] = [law, instant].map(|law| OpenLoop::new(&link, 0.0, law).margins());
        crate::assert_near(a.gain.unwrap(), b.gain.unwrap(), 1e-9);
        crate::assert_near(a.phase.unwrap(), b.phase.unwrap(), 1e-9);
    }

    #[test]
    fn the_phase_margin_is_the_delay_that_the_loop_can_still_bear() {
        let (link, law) = hollot();
        let margins = OpenLoop::new(&link, 0.0, law).margins();
        let spare = margins.phase.unwrap().to_radians() / margins.crossover.unwrap();
        for (delay, stable) in [(0.99 * spare, true), (1.01 * spare, false)] {
            let delayed = OpenLoop::new(&link, 0.0, Controller { delay, ..law });
            assert_eq!(delayed.margins().stable, stable);
        }
    }
}
