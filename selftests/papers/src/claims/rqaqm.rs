// SPDX-License-Identifier: GPL-2.0

//! RQ-AQM, "Simulation and comparison".

use super::{claim, held, least, settles_first, Claim, Finding};
use crate::evidence::Trial;
use crate::path::is_near;
use aqm_lab::{mean, RunResult};

/// The paper's target queue length, in packets.
const TARGET: f64 = 300.0;

/// Table 2: each law, with the mean and the deviation of its queue.
const TABLE_2: [(&str, f64, f64); 6] = [
    ("rqaqm", 304.7, 43.7),
    ("red", 307.8, 73.9),
    ("ared", 344.2, 55.7),
    ("pi", 378.0, 124.0),
    ("avq", 245.2, 66.2),
    ("rem", 321.0, 55.8),
];

fn laws() -> [&'static str; 6] {
    TABLE_2.map(|row| row.0)
}

fn table_2<'a>(trial: &Trial<'a>, law: &str) -> Option<&'a RunResult> {
    trial.run("rqaqm-table", "table 2", law)
}

/// How many times larger the paper's link is than a run's.
fn scale(run: &RunResult) -> Option<f64> {
    Some(45e6 / run.run.setup.links.last()?.rate.0)
}

/// A law's figures, with its queue at the paper's scale.
struct Row {
    mean: f64,
    deviation: f64,
    loss: f64,
    /// The share of the flows that delivered nothing.
    starved: f64,
}

fn row(trial: &Trial, law: &str) -> Option<Row> {
    let run = table_2(trial, law)?;
    let (link, scale) = (run.steady().links.last()?, scale(run)?);
    let groups = run.steady().groups.iter();
    let flows = groups.flat_map(|group| &group.flow_goodput_bps);
    Some(Row {
        mean: scale * link.packets.mean,
        deviation: scale * link.packets.deviation,
        loss: link.loss,
        starved: mean(flows.map(|&goodput| f64::from(goodput == 0.0)))?,
    })
}

/// The claim that it holds the queue of the link that so many others follow.
fn holds_in(text: &str, scenario: &'static str, variant: String, followers: usize) -> Claim {
    claim(text, move |trial| {
        let run = trial.run(scenario, &variant, "rqaqm")?;
        let link = run.series.len().checked_sub(1 + followers)?;
        held(run, run.steady(), link, TARGET)
    })
}

/// The claim that it has the least of the six laws by this measure.
fn best(text: &str, measure: fn(Row) -> f64) -> Claim {
    claim(text, move |trial| {
        least(&laws(), 1, |law| row(trial, law).map(measure))
    })
}

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = Vec::new();
    for flows in [100, 1500] {
        let text = format!("Case 1: the queue is held at 300 with {flows} flows");
        claims.push(holds_in(&text, "rqaqm-load", format!("flows={flows}"), 0));
    }
    for (case, manner) in [(2, "by hundreds"), (3, "at random")] {
        for change in ["joining", "leaving"] {
            let text = format!("Case {case}: and with flows {change} {manner}");
            let variant = format!("case {case}, {change}");
            claims.push(holds_in(&text, "rqaqm-churn", variant, 0));
        }
    }
    for rate in [15, 115] {
        let text = format!("Case 4: and after the link goes to {rate} Mbit/s");
        let variant = format!("rate={rate}mbit");
        claims.push(holds_in(&text, "rqaqm-capacity", variant, 0));
    }
    for (name, followers) in [("first", 1), ("second", 0)] {
        let text = format!("Future work: and at the {name} of two bottlenecks");
        claims.push(holds_in(
            &text,
            "rqaqm-bottlenecks",
            String::new(),
            followers,
        ));
    }
    let text = "Future work: and beside web and UDP traffic";
    claims.push(holds_in(text, "rqaqm-mixed", String::new(), 0));

    for (law, mean, deviation) in TABLE_2 {
        let text = format!(
            "Table 2: {law}'s queue is {mean} ± {deviation} (the mean within a fifth, the deviation at most half more)"
        );
        claims.push(claim(text, move |trial| {
            let row = row(trial, law)?;
            let holds = (row.mean / mean - 1.0).abs() <= 0.2 && row.deviation <= 1.5 * deviation;
            let finding = Finding::new(holds)
                .with("mean", row.mean, 1)
                .with("deviation", row.deviation, 1)
                .with("starved flows in %", 100.0 * row.starved, 0);
            Some(finding)
        }));
    }
    claims.extend([
        best("Table 2: its mean is nearest to 300 (distance)", |row| {
            (row.mean - TARGET).abs()
        }),
        claim(
            "Table 2: of the laws whose mean is near 300, it has the least deviation",
            |trial| {
                // An empty queue and a full buffer are steady too.
                let is_far = |law| row(trial, law).is_some_and(|row| !is_near(row.mean, TARGET));
                let mut laws = Vec::from(laws());
                laws.retain(|&law| law == "rqaqm" || !is_far(law));
                let mut finding = least(&laws, 1, |law| Some(row(trial, law)?.deviation))?;
                finding.holds &= !is_far("rqaqm");
                Some(finding)
            },
        ),
        best("Table 2: its loss is the least (%)", |row| 100.0 * row.loss),
        claim("Figure 6: it settles soonest (s)", |trial| {
            let target = TARGET / scale(table_2(trial, "rqaqm")?)?;
            settles_first(&laws(), target, |law| table_2(trial, law))
        }),
    ]);
    claims
}
