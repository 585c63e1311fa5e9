// SPDX-License-Identifier: GPL-2.0

//! API's gain table (Theorem 3 and section 2.3).

use std::f64::consts::{FRAC_PI_4, PI};

use crate::fluid::Controller;
use crate::link::Tcp;
use crate::solve::grid;

/// The loss rates for which the table has gains.
#[derive(Clone, Copy, Debug)]
pub struct Rows {
    /// From one row to the next, or 0 for gains that follow the loss rate smoothly.
    pub step: f64,
    /// The first row's.
    pub first: f64,
    /// The last row's.
    pub last: f64,
}

impl Rows {
    /// The loss rate of the row that a measured loss rate selects.
    pub fn row_for(&self, loss: f64) -> f64 {
        // The nudge keeps 0.29/0.01 from rounding down to row 28.
        let below = (loss / self.step + 1e-9).floor() * self.step;
        let row = if self.step > 0.0 { below } else { loss };
        row.max(self.first).min(self.last)
    }

    /// Every row, or a dozen spread over the range if there are more than a hundred.
    pub fn all(&self) -> Vec<f64> {
        let steps = (self.last / self.step).ceil();
        let mut rows: Vec<f64> = if steps <= 100.0 {
            (0..=steps as u32)
                .map(|row| self.row_for(f64::from(row) * self.step))
                .collect()
        } else {
            grid(self.first.ln(), self.last.ln(), 11)
                .map(f64::exp)
                .collect()
        };
        rows.dedup_by(|a, b| (*a - *b).abs() < 1e-12);
        rows
    }
}

/// The gains of p ← p + a·(q − q₀) − b·(q_prev − q₀) (Eq. 2).
#[derive(Clone, Copy, Debug)]
pub struct Gains {
    /// τ/T, the proportional gain.
    pub b: f64,
    /// τ, the integral time, in seconds.
    pub tau: f64,
    /// 1/S, the seconds between two updates.
    pub interval: f64,
}

impl Gains {
    /// Theorem 3's gains at this loss rate, for `capacity` packets per second and round trips of
    /// up to `rtt` seconds, with its maximum over the round trips in closed form.
    pub fn new(loss: f64, capacity: f64, rtt: f64, interval: f64) -> Self {
        let h = 1.0 / Tcp::Timeouts.window(loss);
        let omega = FRAC_PI_4 / rtt;
        let b = if h <= PI * PI / 32.0 {
            2.0 * h * omega * (1.0 + 2.0 * h) / capacity
        } else {
            4.0 * h * h * (PI / 8.0 / h).hypot(1.0) * FRAC_PI_4.hypot(1.0) / (rtt * capacity)
        };
        Self {
            b,
            tau: 1.0 / omega,
            interval,
        }
    }

    /// The gain on the newest sample.
    pub fn a(&self) -> f64 {
        self.b * (1.0 + self.interval / self.tau)
    }

    /// The law as the fluid model sees it.
    pub fn controller(&self) -> Controller {
        Controller {
            proportional: self.b,
            integral: self.b / self.tau,
            delay: self.interval / 2.0,
            ..Controller::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_near;
    use crate::fluid::OpenLoop;
    use crate::link::Link;

    const ROWS: Rows = Rows {
        step: 0.01,
        first: 0.001,
        last: 0.29,
    };

    fn paper(loss: f64) -> Gains {
        Gains::new(loss, 3750.0, 0.22, 1.0 / 160.0)
    }

    #[test]
    fn the_table_has_the_reference_values() {
        for (loss, b) in [
            (0.001, 5.23101e-5),
            (0.01, 2.04446e-4),
            (0.05, 8.86802e-4),
            (0.10, 2.97570e-3),
            (0.29, 0.203230),
        ] {
            assert_near(paper(loss).b, b, 1e-5);
        }
        assert_near(1.0 / paper(0.01).tau, 3.57, 1e-4);
    }

    #[test]
    fn the_closed_form_is_theorem_3s_maximum_over_the_round_trips() {
        for loss in ROWS.all() {
            let h = 1.0 / Tcp::Timeouts.window(loss);
            let omega = FRAC_PI_4 / 0.22;
            let gain_at = |r: f64| {
                let (km, t1) = (r * 3750.0 / (4.0 * h * h), r / (2.0 * h));
                km / (1.0 - t1 * r * omega * omega).hypot((t1 + r) * omega)
            };
            let most = grid(0.0, 0.22, 2000).map(gain_at).fold(0.0, f64::max);
            assert_near(paper(loss).b, 1.0 / most, 1e-6);
        }
    }

    #[test]
    fn theorem_3s_gains_can_leave_a_negative_phase_margin() {
        let flows = 3750.0 * 0.22 / Tcp::Timeouts.window(0.001);
        let link = Link::new(30e6, 1000.0, 0.22, flows);
        let margins = OpenLoop::new(&link, 0.0, paper(0.001).controller()).margins();
        assert!(
            margins.phase.unwrap() < 0.0 && !margins.stable,
            "{margins:?}"
        );
    }

    #[test]
    fn a_loss_rate_selects_the_row_below_it() {
        assert_eq!(
            [0.0, 0.0099, 0.057, 0.8].map(|loss| ROWS.row_for(loss)),
            [0.001, 0.001, 0.05, 0.29]
        );
        assert_eq!(ROWS.all().len(), 30);
    }
}
