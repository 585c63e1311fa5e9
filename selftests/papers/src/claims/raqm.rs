// SPDX-License-Identifier: GPL-2.0

//! RAQM, section 3.

use super::{at_target, claim, least, Claim, Finding, Trial};
use crate::evidence::{seconds_over, Evidence};
use aqm_lab::{Chart, RunResult};

/// The paper's target queue length, in packets.
const TARGET: f64 = 50.0;
const SWEEP: &str = "raqm-sweep";
const RIVALS: [&str; 2] = ["pi", "rem"];

/// Each experiment's title, scenario and variant.
fn cases() -> Vec<(String, &'static str, String)> {
    let names =
        (1..=3).flat_map(|case| [40, 400].map(|flows| format!("case {case}, {flows} flows")));
    let mut cases = Vec::from_iter(names.map(|name| (name.clone(), "raqm-cases", name)));
    cases.push(("case 4".into(), "raqm-hybrid", "case 4".into()));
    cases
}

/// One run of Figure 7, as a whole.
#[derive(Clone, Copy)]
struct Point {
    queue: f64,
    /// Payload over what the link could carry of it.
    goodput: f64,
    loss: f64,
}

impl Point {
    fn of(result: &RunResult) -> Option<Self> {
        // Ethernet, IP, TCP and its timestamps.
        const HEADERS: f64 = 66.0;
        let (setup, window) = (&result.run.setup, result.window("whole run")?);
        let payload = setup.links.first()?.rate.0 * (1.0 - HEADERS / f64::from(setup.packet_size));
        Some(Self {
            queue: window.link().packets.mean,
            goodput: window.goodput_bps() / payload,
            loss: window.link().loss,
        })
    }
}

/// A qdisc's points, where `run` finds its run of a variant.
fn curve<'a>(run: impl Fn(&str) -> Option<&'a RunResult>) -> Vec<Point> {
    let targets = (20..=90).step_by(10);
    Vec::from_iter(targets.filter_map(|target| Point::of(run(&format!("qref {target}"))?)))
}

/// Whether our `figure` `beats` each rival's, where the two mean queues come nearest.
fn sweep(
    trial: &Trial,
    figure: fn(Point) -> f64,
    beats: fn(&f64, &f64) -> bool,
) -> Option<Finding> {
    let ours = curve(|variant| trial.run(SWEEP, variant, "raqm"));
    let shown = |point: Point| format!("{:.1} at {:.0}", 100.0 * figure(point), point.queue);
    let gap = |(a, b): &(Point, Point)| (a.queue - b.queue).abs();
    let (mut texts, mut holds) = (Vec::new(), true);
    for name in RIVALS {
        let theirs = curve(|variant| trial.rival(SWEEP, variant, name));
        let pairs = ours
            .iter()
            .flat_map(|&a| theirs.iter().map(move |&b| (a, b)));
        let (own, rival) = pairs.min_by(|x, y| gap(x).total_cmp(&gap(y)))?;
        texts.push(format!("{}, {name} {}", shown(own), shown(rival)));
        holds &= beats(&figure(own), &figure(rival));
    }
    Some(Finding {
        measured: texts.join("; "),
        holds,
    })
}

/// Goodput and loss against the mean queue.
pub fn figure_7(evidence: &Evidence) -> [Chart; 2] {
    let [mut goodput, mut loss] = ["goodput", "loss"].map(|name| {
        Chart::new(
            &format!("RAQM's Figure 7: {name}"),
            "mean queue, packets",
            name,
        )
    });
    for name in ["raqm", "tuned"].into_iter().chain(RIVALS) {
        let points = curve(|variant| evidence.run(SWEEP, variant, name));
        goodput.points(
            name,
            points.iter().map(|point| (point.queue, point.goodput)),
        );
        loss.points(name, points.iter().map(|point| (point.queue, point.loss)));
    }
    [goodput, loss]
}

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = Vec::new();
    for (title, scenario, variant) in cases() {
        claims.push(claim(
            format!("The queue is soon held at 50: {title}"),
            move |trial| {
                Some(at_target(
                    [trial.run(scenario, &variant, "raqm")?.steady().link()],
                    TARGET,
                ))
            },
        ));
    }
    for (title, scenario, variant) in cases() {
        claims.push(claim(
            format!("It overshoots for less time than PI and REM (seconds above 75): {title}"),
            move |trial| {
                let seconds = |run| seconds_over(run, TARGET) as f64;
                let rival = |name| Some((name, seconds(trial.rival(scenario, &variant, name)?)));
                let ours = seconds(trial.run(scenario, &variant, "raqm")?);
                Some(least(ours, &[rival(RIVALS[0])?, rival(RIVALS[1])?], 0))
            },
        ));
    }
    for target in [20, 50, 90] {
        claims.push(claim(
            format!("Figure 7: the mean queue follows a target of {target}"),
            move |trial| {
                let run = trial.run(SWEEP, &format!("qref {target}"), "raqm")?;
                Some(at_target([run.steady().link()], target.into()))
            },
        ));
    }
    claims.extend([
        claim(
            "Figure 7: goodput is about 0.96 (at least 0.94) even at a target of 20",
            |trial| {
                let share = Point::of(trial.run(SWEEP, "qref 20", "raqm")?)?.goodput;
                Some(Finding {
                    measured: format!("{share:.3}"),
                    holds: share >= 0.94,
                })
            },
        ),
        claim(
            "Figure 7: goodput is higher than PI's and REM's (%, at the nearest mean queues)",
            |trial| sweep(trial, |point| point.goodput, f64::gt),
        ),
        claim(
            "Figure 7: loss is lower than PI's and REM's (the same way)",
            |trial| sweep(trial, |point| point.loss, f64::lt),
        ),
    ]);
    claims
}
