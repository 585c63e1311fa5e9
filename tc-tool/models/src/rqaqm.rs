// SPDX-License-Identifier: GPL-2.0

//! RQ-AQM's controller (Eq. 2).

use crate::fluid::Controller;

/// The published law: p = r_kp·(r/C − 1) + q_kp·e/BDP + q_ki·∫e/BDP dt.
#[derive(Clone, Copy, Debug)]
pub struct RqAqm {
    /// r_kp.
    pub rate_gain: f64,
    /// q_kp.
    pub queue_gain: f64,
    /// q_ki, per second.
    pub integral_gain: f64,
    /// The packets by which the queue's error is divided.
    pub bdp: f64,
    /// dt, the seconds between two updates.
    pub interval: f64,
}

impl RqAqm {
    /// The law as the fluid model sees it, on a link of `capacity` packets per second. There
    /// r − C is the growth of the queue, so the rate term is a derivative.
    pub fn controller(&self, capacity: f64) -> Controller {
        Controller {
            derivative: self.rate_gain / capacity,
            proportional: self.queue_gain / self.bdp,
            integral: self.integral_gain / self.bdp,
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

    const PAPER: RqAqm = RqAqm {
        rate_gain: 0.0095,
        queue_gain: 0.0077,
        integral_gain: 0.08,
        bdp: 562.5,
        interval: 0.00625,
    };

    #[test]
    fn one_update_gives_the_reference_probability() {
        let law = PAPER.controller(5625.0);
        let (growth, error) = (40.0 / PAPER.interval - 5625.0, 100.0);
        let probability =
            law.derivative * growth + (law.proportional + law.integral * PAPER.interval) * error;
        assert_near(probability, 0.00276667, 2e-6);
    }

    #[test]
    fn more_flows_widen_the_margins() {
        let margins = |flows| {
            let link = Link::new(45e6, 1000.0, 0.1, flows);
            OpenLoop::new(&link, 300.0, PAPER.controller(link.capacity)).margins()
        };
        assert!(!margins(20.0).stable);
        assert!(margins(500.0).stable);
        assert!(margins(1000.0).gain > margins(500.0).gain);
    }
}
