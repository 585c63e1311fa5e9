// SPDX-License-Identifier: GPL-2.0

//! The thesis on RED, sections 3.4 and 4.2.

use super::{claim, least, Claim, Contender, Finding, Trial};
use crate::evidence::Response;

const ADAPTIVE: &str = "adaptive F";

fn overshoot(trial: &Trial, flows: u32) -> Option<f64> {
    Some(Response::of(trial.run("nlred-response", &format!("flows={flows}"), "red")?)?.overshoot)
}

/// A curve's mean queue with 5, 10 and 20 flows.
fn queues(trial: &Trial, curve: &str) -> Option<[f64; 3]> {
    // The tuned law adapts, so it stands in for no fixed curve.
    if trial.contender == Contender::Tuned && curve != ADAPTIVE {
        return None;
    }
    let queue = |flows| {
        Some(
            trial
                .run("nlred-curves", &format!("flows={flows}"), curve)?
                .steady()
                .link()
                .packets
                .mean,
        )
    };
    Some([queue(5)?, queue(10)?, queue(20)?])
}

fn listed(figures: [f64; 3]) -> String {
    figures.map(|figure| format!("{figure:.1}")).join(", ")
}

fn rising(figures: [f64; 3]) -> Finding {
    Finding {
        measured: listed(figures),
        holds: figures.is_sorted_by(|a, b| a < b),
    }
}

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = vec![
        claim(
            "One more flow overshoots further, the fewer there were (5, 2, 1)",
            |trial| {
                Some(rising([
                    overshoot(trial, 5)?,
                    overshoot(trial, 2)?,
                    overshoot(trial, 1)?,
                ]))
            },
        ),
        claim(
            "With five flows the overshoot is under one packet",
            |trial| {
                let overshoot = overshoot(trial, 5)?;
                Some(Finding {
                    measured: format!("{overshoot:.1}"),
                    holds: overshoot < 1.0,
                })
            },
        ),
    ];
    for curve in ["F", "G", "H"] {
        let text = format!("With curve {curve} the queue grows with the flows (5, 10, 20)");
        claims.push(claim(text, move |trial| {
            Some(rising(queues(trial, curve)?))
        }));
    }
    claims.extend([
        claim(
            "H gives the shortest queue and G the longest (H, F, G at 10 flows)",
            |trial| {
                let at_ten = |curve| Some(queues(trial, curve)?[1]);
                Some(rising([at_ten("H")?, at_ten("F")?, at_ten("G")?]))
            },
        ),
        claim(
            "G's queue depends least on the flows (growth from 5 to 20)",
            |trial| {
                let growth = |curve| queues(trial, curve).map(|[few, _, many]| (curve, many - few));
                Some(least(growth("G")?.1, &[growth("F")?, growth("H")?], 1))
            },
        ),
        claim(
            "Adaptive RED's queue hardly depends on them (5, 10, 20; all within 70 to 80)",
            |trial| {
                let queues = queues(trial, ADAPTIVE)?;
                let holds = queues.iter().all(|queue| (70.0..=80.0).contains(queue));
                Some(Finding {
                    measured: listed(queues),
                    holds,
                })
            },
        ),
    ]);
    claims
}
