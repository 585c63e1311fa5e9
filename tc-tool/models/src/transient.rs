// SPDX-License-Identifier: GPL-2.0

//! RED's response to a change in the number of flows (the thesis, section 3).
//!
//! Time advances by a sequence: the round trips from one loss of a flow to its next.

use num_complex::Complex64;

use crate::link::Link;
use crate::nlred::Red;
use crate::solve::{bisect, eigenvalues};

/// A response is followed for this many sequences, a bound for one that never settles.
const SEQUENCES: usize = 2000;

/// The ways in which the number of flows changes (section 3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    /// Flows end.
    C1,
    /// Flows resume after a short pause, with their old windows.
    C2,
    /// Flows resume after a long pause, in slow start.
    C3,
    /// New flows begin, in slow start. The model cannot tell this from C3.
    C4,
}

impl Case {
    /// Every case.
    pub const ALL: [Self; 4] = [Self::C1, Self::C2, Self::C3, Self::C4];
}

/// The average state transition equations, linearised at their equilibrium (Eq. 8).
#[derive(Clone, Copy, Debug)]
pub struct Transient {
    /// w*, a flow's window just after a loss, in packets.
    pub window: f64,
    /// q*, in packets.
    pub queue: f64,
    /// The length of a sequence, in seconds.
    pub sequence: f64,
    flows: f64,
    /// The next window's derivatives by the window, the average queue and the flows.
    window_by: [f64; 3],
    /// What a sequence leaves of the old average, (1 − q_w)^X̄.
    memory: f64,
}

/// The queue's path after a change, and the measures of section 3.4.1.
#[derive(Clone, Debug)]
pub struct Response {
    /// Seconds and packets, at each sequence.
    pub path: Vec<(f64, f64)>,
    /// The new equilibrium, in packets.
    pub settled: f64,
    /// Packets by which the queue passes the new equilibrium.
    pub overshoot: f64,
    /// Seconds until it has made 90 % of the change.
    pub rise_time: Option<f64>,
    /// Seconds until it stays within 5 % of the new equilibrium.
    pub settling_time: Option<f64>,
}

impl Transient {
    /// The model of `red` on `link`.
    pub fn new(red: &Red, link: &Link) -> Self {
        // X̄, the packets from one mark to the next.
        let gap = |average: f64| 1.0 / red.loss(red.marking(average));
        let steady_window = |average| (0.25 + 2.0 * gap(average) / (3.0 * link.flows)).sqrt() - 0.5;
        let queue = bisect(red.min, 2.0 * red.max, |average| {
            link.flows * steady_window(average) - link.capacity * link.rtt > average
        });
        let window = link.window(queue);

        // Eq. 5, with the s̄ = ½ − w + √((w − ½)² + 2X̄/N) that the thesis leaves out, is
        // w′ = (root − ½)/2. At the equilibrium the root is 2w* + ½.
        let root = 2.0 * window + 0.5;
        let step = (queue - red.min) * 1e-6;
        let gap_slope = (gap(queue + step) - gap(queue - step)) / (2.0 * step);
        let by_gap = 1.0 / (2.0 * root * link.flows);
        Self {
            window,
            queue,
            sequence: (window + 1.0) * link.round_trip(queue),
            flows: link.flows,
            window_by: [
                (window - 0.5) / (2.0 * root),
                by_gap * gap_slope,
                -by_gap * gap(queue) / link.flows,
            ],
            memory: (1.0 - red.weight).powf(gap(queue)),
        }
    }

    /// The poles, the larger first. The matrix has two more that say nothing of the queue: 0,
    /// since Eq. 6 ties it to the window, and 1, since only the input changes the flows.
    pub fn poles(&self) -> [Complex64; 2] {
        let [by_window, by_average, _] = self.window_by;
        let feedback = by_average * (1.0 - self.memory) * self.flows;
        eigenvalues(by_window + self.memory, by_window * self.memory - feedback)
    }

    /// Whether every pole lies inside the unit circle.
    pub fn stable(&self) -> bool {
        self.poles()[0].norm() < 1.0
    }

    /// What `flows` flows coming or going add to the mean window and to the count.
    ///
    /// The thesis lets slow start double for ever (Eq. 15). Here it ends at 2w*, the window at
    /// which the model's flows meet a loss, and which it always reaches within one sequence. The
    /// newcomers then count as flows like the others, and their excess of w* enters the window.
    fn input(&self, case: Case, flows: f64) -> (f64, f64) {
        match case {
            Case::C1 => (0.0, -flows),
            Case::C2 => (0.0, flows),
            Case::C3 | Case::C4 => (self.window * flows / self.flows, flows),
        }
    }

    /// The response to `flows` flows coming or going. There is none if the model is unstable, or
    /// if no flow would be left.
    pub fn response(&self, case: Case, flows: f64) -> Option<Response> {
        if !self.stable() || (case == Case::C1 && flows >= self.flows) {
            return None;
        }
        let [by_window, by_average, by_flows] = self.window_by;
        let (mut window, added) = self.input(case, flows);
        let (mut queue, mut average) = (0.0, 0.0);
        let mut path = vec![(0.0, self.queue)];
        for sequence in 1..=SEQUENCES {
            window = by_window * window + by_average * average + by_flows * added;
            average = self.memory * average + (1.0 - self.memory) * queue;
            queue = self.flows * window + self.window * added;
            path.push((sequence as f64 * self.sequence, self.queue + queue));
        }

        let change = added * (self.window * (1.0 - by_window) + self.flows * by_flows)
            / (1.0 - by_window - self.flows * by_average);
        let settled = self.queue + change;
        let beyond = |queue: f64| (queue - settled) * added.signum();
        let risen = |point: &&(f64, f64)| beyond(point.1) >= -0.1 * change.abs();
        let unsettled = |point: &(f64, f64)| (point.1 - settled).abs() > 0.05 * settled.abs();
        let first_settled = path.iter().rposition(unsettled).map_or(0, |last| last + 1);
        Some(Response {
            settled,
            overshoot: path.iter().map(|point| beyond(point.1)).fold(0.0, f64::max),
            rise_time: path.iter().find(risen).map(|point| point.0),
            settling_time: path.get(first_settled).map(|point| point.0),
            path,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assert_near;
    use crate::nlred::Curve;

    /// The settings of section 3.4.
    fn thesis(flows: f64) -> Transient {
        let red = Red {
            min: 5.0,
            max: 15.0,
            maxp: 0.1,
            curve: Curve::F,
            phi: 1.0,
            weight: 0.002,
            gentle: true,
            counted: true,
        };
        Transient::new(&red, &Link::new(1.6e6, 1000.0, 0.001, flows))
    }

    #[test]
    fn one_more_flow_gives_the_reference_values() {
        for (flows, queue, pole, overshoot) in [
            (1.0, 5.800, 0.751, 2.93),
            (2.0, 6.241, 0.603, 1.40),
            (5.0, 6.954, 0.799, 0.49),
        ] {
            let model = thesis(flows);
            assert_near(model.queue, queue, 1e-4);
            assert_near(model.poles()[0].norm(), pole, 1e-3);
            let response = model.response(Case::C2, 1.0).unwrap();
            assert_near(response.overshoot, overshoot, 5e-3);
            assert_near(response.path.last().unwrap().1, response.settled, 1e-9);
        }
    }

    #[test]
    fn the_overshoot_is_under_a_packet_beyond_four_flows() {
        for flows in [5.0, 6.0, 7.0] {
            assert!(thesis(flows).response(Case::C2, 1.0).unwrap().overshoot < 1.0);
        }
    }

    #[test]
    fn a_flow_that_ends_mirrors_one_that_resumes() {
        let model = thesis(5.0);
        let [ended, resumed] = [Case::C1, Case::C2].map(|case| model.response(case, 1.0).unwrap());
        assert_near(ended.overshoot, resumed.overshoot, 1e-9);
        assert_near(ended.settled + resumed.settled, 2.0 * model.queue, 1e-9);
        assert!(thesis(1.0).response(Case::C1, 1.0).is_none());
    }

    #[test]
    fn slow_start_overshoots_further_and_settles_at_the_same_queue() {
        let model = thesis(5.0);
        let [resumed, new] = [Case::C2, Case::C4].map(|case| model.response(case, 1.0).unwrap());
        assert!(new.overshoot > resumed.overshoot);
        assert_near(new.settled, resumed.settled, 1e-9);
    }

    #[test]
    fn the_times_are_whole_sequences() {
        let model = thesis(2.0);
        let response = model.response(Case::C2, 1.0).unwrap();
        assert_eq!(response.rise_time, Some(model.sequence));
        // The queue is 0.41 above its 6.6 packets after four sequences, and 0.20 after five.
        assert_eq!(response.settling_time, Some(5.0 * model.sequence));
    }
}
