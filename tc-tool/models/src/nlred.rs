// SPDX-License-Identifier: GPL-2.0

//! RED's steady state under the marking curves F, G and H (the thesis, section 4).

use crate::fluid::Controller;
use crate::link::Link;
use crate::solve::bisect;

/// A family of marking curves. The thesis swaps "concave" and "convex", so they go by letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    /// x^φ.
    F,
    /// (1 − √(1 − x²))^φ, below the diagonal.
    G,
    /// (√(1 − (1 − x)²))^φ, above the diagonal.
    H,
}

impl Curve {
    /// Every family.
    pub const ALL: [Self; 3] = [Self::F, Self::G, Self::H];

    /// The curve at occupancy `x`, from 0 to 1.
    pub fn at(self, x: f64, phi: f64) -> f64 {
        let base = match self {
            Self::F => x,
            // Equal to 1 − √(1 − x²), which cancels to nothing near 0.
            Self::G => x * x / (1.0 + (1.0 - x * x).sqrt()),
            Self::H => (x * (2.0 - x)).sqrt(),
        };
        base.powf(phi)
    }
}

/// The share of packets that spacing by count drops at the marking probability p_b (Eq. 21).
pub fn counted_loss(marking: f64) -> f64 {
    2.0 * marking / (1.0 + marking)
}

/// RED's parameters.
#[derive(Clone, Copy, Debug)]
pub struct Red {
    /// The lower threshold, in packets.
    pub min: f64,
    /// The upper threshold, in packets.
    pub max: f64,
    /// The marking probability at `max`.
    pub maxp: f64,
    /// The curve between the thresholds.
    pub curve: Curve,
    /// The curve's exponent.
    pub phi: f64,
    /// The weight of each arrival in the average queue.
    pub weight: f64,
    /// Whether the probability climbs on to 1 at twice `max`, instead of leaping there.
    pub gentle: bool,
    /// Whether drops are spaced by RED's count, which nearly doubles them.
    pub counted: bool,
}

impl Red {
    /// The occupancy x of an average queue: 0 at `min`, 1 at `max`.
    pub fn occupancy(&self, queue: f64) -> f64 {
        (queue - self.min) / (self.max - self.min)
    }

    /// The average queue at occupancy `x`.
    pub fn queue(&self, x: f64) -> f64 {
        self.min + x * (self.max - self.min)
    }

    /// p_b at an average of `queue` packets (Eq. 17).
    pub fn marking(&self, queue: f64) -> f64 {
        if queue <= self.min {
            0.0
        } else if queue < self.max {
            self.maxp * self.curve.at(self.occupancy(queue), self.phi)
        } else if self.gentle {
            (self.maxp + (1.0 - self.maxp) * (queue / self.max - 1.0)).min(1.0)
        } else {
            1.0
        }
    }

    /// The share of packets dropped at the marking probability p_b.
    pub fn loss(&self, marking: f64) -> f64 {
        if self.counted {
            counted_loss(marking)
        } else {
            marking
        }
    }

    /// RED near an average of `queue` packets, as the fluid model sees it.
    pub fn controller(&self, link: &Link, queue: f64) -> Controller {
        // The slope is taken from below, since the probability may leap at `max`.
        let step = (queue - self.min) * 1e-6;
        let loss = |queue| self.loss(self.marking(queue));
        Controller {
            instant: (loss(queue - step) - loss(queue - 2.0 * step)) / step,
            averaging: -1.0 / ((1.0 - self.weight).ln() * link.capacity),
            ..Controller::default()
        }
    }

    /// x*, the occupancy toward which the marking at occupancy `x` drives the queue (Eqs. 18 to
    /// 23, with an acknowledgement for every packet).
    pub fn image(&self, link: &Link, x: f64) -> f64 {
        let loss = self.loss(self.marking(self.queue(x)));
        let window = 0.75 * (1.0 + (8.0 * (1.0 - loss) / (3.0 * loss) + 1.0).sqrt());
        self.occupancy(link.flows * window - link.capacity * link.rtt)
    }

    /// dx*/dx, by differences of Eq. 22, since Eq. 24 is misprinted.
    pub fn image_slope(&self, link: &Link, x: f64) -> f64 {
        let step = x * 1e-6;
        (self.image(link, x + step) - self.image(link, x - step)) / (2.0 * step)
    }

    /// The occupancy at which x* = x, by bisection, since iteration can diverge. Above 1 the
    /// flows are too many for `maxp`.
    pub fn fixed_point(&self, link: &Link) -> f64 {
        let all_dropped = self.occupancy(if self.gentle { 2.0 } else { 1.0 } * self.max);
        bisect(0.0, all_dropped, |x| self.image(link, x) > x)
    }

    /// The parameters once Adaptive RED has moved `maxp`, from `floor` to `ceiling`, to bring the
    /// average midway between the thresholds.
    pub fn adapted(&self, link: &Link, floor: f64, ceiling: f64) -> Self {
        let with = |maxp| Self { maxp, ..*self };
        with(bisect(floor, ceiling, |maxp| {
            with(maxp).image(link, 0.5) > 0.5
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_near;

    fn table_2(curve: Curve, phi: f64, flows: f64) -> (Red, Link) {
        let red = Red {
            min: 50.0,
            max: 100.0,
            maxp: 0.1,
            curve,
            phi,
            weight: 0.002,
            gentle: true,
            counted: true,
        };
        (red, Link::new(10e6, 1000.0, 0.01, flows))
    }

    #[test]
    fn the_curves_pass_through_the_reference_values() {
        assert_near(Curve::G.at(0.5, 1.0), 0.13397, 1e-4);
        assert_near(Curve::H.at(0.5, 1.0), 0.86603, 1e-5);
        assert_near(Curve::G.at(1e-9, 1.0), 5e-19, 1e-9);
    }

    #[test]
    fn table_2_gives_the_reference_fixed_points() {
        for (curve, points) in [
            (Curve::F, [0.0507, 0.1818, 0.2885]),
            (Curve::G, [0.2353, 0.4758, 0.6218]),
            (Curve::H, [0.0018, 0.0279, 0.0682]),
        ] {
            for (phi, expected) in [0.5, 1.0, 1.5].into_iter().zip(points) {
                let (red, link) = table_2(curve, phi, 10.0);
                let x = red.fixed_point(&link);
                assert!((x - expected).abs() < 5.1e-5, "{curve:?} {phi}: {x}");
            }
        }
    }

    #[test]
    fn the_slope_is_the_derivative_of_equation_22() {
        let (red, link) = table_2(Curve::F, 1.0, 10.0);
        let x: f64 = 0.3;
        let exact = -1.5 * 10.0 / (0.1 * x * x * (12.0 / (0.1 * x) - 3.0).sqrt()) / 50.0;
        assert_near(red.image_slope(&link, x), exact, 1e-6);
    }

    #[test]
    fn adaptive_red_centres_the_queue_with_maxp_growing_as_the_square_of_the_flows() {
        let adapted = |flows| {
            let (red, link) = table_2(Curve::F, 1.0, flows);
            let red = red.adapted(&link, 0.001, 0.5);
            assert_near(red.fixed_point(&link), 0.5, 1e-9);
            red.maxp
        };
        assert_near(adapted(10.0) / adapted(5.0), 4.0, 0.1);
    }

    #[test]
    fn too_many_flows_push_the_fixed_point_past_the_upper_threshold() {
        let (red, link) = table_2(Curve::F, 1.0, 60.0);
        assert!(red.fixed_point(&link) > 1.05);
        let abrupt = Red {
            gentle: false,
            ..red
        };
        assert_near(abrupt.fixed_point(&link), 1.0, 1e-9);
    }
}
