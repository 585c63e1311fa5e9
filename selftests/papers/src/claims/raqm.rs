// SPDX-License-Identifier: GPL-2.0

//! RAQM, section 3.

use super::{claim, held, least, Claim, Finding, Trial};
use crate::evidence::seconds_over;
use aqm_lab::RunResult;

const TARGET: f64 = 50.0;
const RIVALS: [&str; 2] = ["pi", "rem"];

/// Each experiment's title, scenario and variant.
fn cases() -> Vec<(String, &'static str, String)> {
    let names =
        (1..=3).flat_map(|case| [40, 400].map(|flows| format!("case {case}, {flows} flows")));
    let mut cases = Vec::from_iter(names.map(|name| (name.clone(), "raqm-cases", name)));
    cases.push(("case 4".into(), "raqm-hybrid", "case 4".into()));
    cases
}

/// Figure 7 at its least, middle and greatest target: whether ours has the least `cost` at each.
fn sweep(trial: &Trial, cost: fn(&RunResult) -> f64) -> Option<Finding> {
    let mut findings = Vec::new();
    for target in [20, 50, 90] {
        let variant = format!("qref {target}");
        let rival = |name| Some((name, cost(trial.rival("raqm-sweep", &variant, name)?)));
        let ours = cost(trial.run("raqm-sweep", &variant, "raqm")?);
        let finding = least(ours, &[rival(RIVALS[0])?, rival(RIVALS[1])?], 1);
        findings.push((format!("at {target}: {}", finding.measured), finding.holds));
    }
    Some(Finding {
        holds: findings.iter().all(|finding| finding.1),
        measured: Vec::from_iter(findings.into_iter().map(|finding| finding.0)).join(". "),
    })
}

/// Payload over what the link could carry of it.
fn goodput(result: &RunResult) -> f64 {
    // Ethernet, IP, TCP and its timestamps.
    const HEADERS: f64 = 66.0;
    let setup = &result.run.setup;
    let rate = setup.links.first().map_or(f64::NAN, |link| link.rate.0);
    result.steady().goodput_bps() / (rate * (1.0 - HEADERS / f64::from(setup.packet_size)))
}

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = Vec::new();
    for (title, scenario, variant) in cases() {
        claims.push(claim(
            format!("The queue is soon held at 50: {title}"),
            move |trial| {
                Some(held(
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
                let run = trial.run("raqm-sweep", &format!("qref {target}"), "raqm")?;
                Some(held([run.steady().link()], target.into()))
            },
        ));
    }
    claims.extend([
        claim(
            "Figure 7: goodput is about 0.96 even at a target of 20",
            |trial| {
                let share = goodput(trial.run("raqm-sweep", "qref 20", "raqm")?);
                Some(Finding {
                    measured: format!("{share:.3}"),
                    holds: share >= 0.94,
                })
            },
        ),
        claim(
            "Figure 7: goodput is higher than PI's and REM's (% of the link wasted)",
            |trial| sweep(trial, |result| 100.0 * (1.0 - goodput(result))),
        ),
        claim("Figure 7: loss is lower than PI's and REM's (%)", |trial| {
            sweep(trial, |result| 100.0 * result.steady().link().loss)
        }),
    ]);
    claims
}
