// SPDX-License-Identifier: GPL-2.0

//! The results of the experiments, and the measures of a queue's path that claims need.

use aqm_lab::{mean, Results, RunResult};

/// Every scenario's results. Where there are several seeds, the first is used.
pub struct Evidence(pub Vec<Results>);

impl Evidence {
    pub fn scenario(&self, name: &str) -> Option<&Results> {
        self.0.iter().find(|results| results.name == name)
    }

    pub fn run(&self, scenario: &str, variant: &str, qdisc: &str) -> Option<&RunResult> {
        self.scenario(scenario)?
            .select(variant, qdisc)
            .first()
            .copied()
    }
}

/// The first link's queue: seconds and packets.
fn path(result: &RunResult) -> impl Iterator<Item = (f64, f64)> + '_ {
    let series = result.series.iter().take(1);
    let points = series.flat_map(|series| series.time_s.iter().zip(&series.packets));
    points.map(|(&time, &packets)| (time.into(), packets.into()))
}

fn mean_queue(result: &RunResult, from: f64, to: f64) -> Option<f64> {
    mean(
        path(result)
            .filter(|(time, _)| (from..to).contains(time))
            .map(|point| point.1),
    )
}

/// The whole seconds of a run in which the mean queue was over one and a half times `target`.
pub fn seconds_over(result: &RunResult, target: f64) -> usize {
    let seconds = (0..result.run.setup.duration.0 as u32).map(f64::from);
    let means = seconds.filter_map(|second| mean_queue(result, second, second + 1.0));
    means.filter(|queue| *queue > 1.5 * target).count()
}

/// The root of the mean square of the queue's distance from `target`, over the whole run.
pub fn error(result: &RunResult, target: f64) -> Option<f64> {
    mean(path(result).map(|(_, queue)| (queue - target).powi(2))).map(f64::sqrt)
}

/// The queue around the arrival of a flow, averaged over the arrivals of the group `newcomers`.
pub struct Response {
    /// Seconds from the arrival, and packets.
    pub path: Vec<(f64, f64)>,
    /// The mean over the 2 s before the arrival.
    pub before: f64,
    /// The mean from 2 s to 4 s after it.
    pub after: f64,
    /// How far the first second's highest tenth is above `after`.
    pub overshoot: f64,
}

impl Response {
    pub fn of(result: &RunResult) -> Option<Self> {
        let group = result
            .run
            .setup
            .traffic
            .iter()
            .find(|group| group.name == "newcomers")?;
        let arrivals = group.start.as_ref()?.steps(1);
        let between = |from: f64, to: f64| {
            mean(
                arrivals
                    .iter()
                    .filter_map(|at| mean_queue(result, at.0 + from, at.0 + to)),
            )
        };
        let tenths = (-10..40).map(|tenth| f64::from(tenth) / 10.0);
        let path: Vec<_> = tenths
            .filter_map(|time| Some((time + 0.05, between(time, time + 0.1)?)))
            .collect();
        let after = between(2.0, 4.0)?;
        let first_second = path.iter().filter(|(time, _)| (0.0..1.0).contains(time));
        Some(Self {
            before: between(-2.0, 0.0)?,
            overshoot: first_second
                .map(|(_, queue)| queue - after)
                .fold(0.0, f64::max),
            after,
            path,
        })
    }
}
