// SPDX-License-Identifier: GPL-2.0

//! RQ-AQM, "Simulation and comparison".

use super::{at_target, claim, least, queue, Claim, Finding};
use crate::evidence::error;
use aqm_lab::RunResult;

/// The paper's target queue length, in packets.
const TARGET: f64 = 300.0;
const TABLE: &str = "rqaqm-table";

/// The claim that every link's queue is held in a variant.
fn holds_in(text: &str, scenario: &'static str, variant: String) -> Claim {
    claim(text, move |trial| {
        let run = trial.run(scenario, &variant, "rqaqm")?;
        Some(at_target(&run.steady().links, TARGET))
    })
}

/// The claim that it has the least of the six laws by this measure.
fn best(text: &str, measure: fn(&RunResult) -> Option<f64>) -> Claim {
    claim(text, move |trial| {
        let rivals = ["red", "ared", "pi", "avq", "rem"].into_iter();
        let rivals = rivals.map(|name| Some((name, measure(trial.rival(TABLE, "drops", name)?)?)));
        let ours = measure(trial.run(TABLE, "drops", "rqaqm")?)?;
        Some(least(ours, &rivals.collect::<Option<Vec<_>>>()?, 1))
    })
}

fn table_2(text: &str, variant: &'static str) -> Claim {
    claim(text, move |trial| {
        let link = trial.run(TABLE, variant, "rqaqm")?.steady().link();
        Some(Finding {
            measured: format!("{}, loss {:.1} %", queue(link), 100.0 * link.loss),
            holds: (285.0..=325.0).contains(&link.packets.mean) && link.packets.deviation < 60.0,
        })
    })
}

pub(super) fn claims() -> Vec<Claim> {
    let mut claims = Vec::new();
    for flows in [100, 500, 1000, 1500] {
        let text = format!("Case 1: the queue is held at 300 with {flows} flows");
        claims.push(holds_in(&text, "rqaqm-load", format!("flows={flows}")));
    }
    for (case, manner) in [(2, "by hundreds"), (3, "at random")] {
        for change in ["joining", "leaving"] {
            let text = format!("Case {case}: and with flows {change} {manner}");
            claims.push(holds_in(
                &text,
                "rqaqm-churn",
                format!("case {case}, {change}"),
            ));
        }
    }
    for rate in [15, 115] {
        let text = format!("Case 4: and after the link goes to {rate} Mbit/s");
        claims.push(holds_in(
            &text,
            "rqaqm-capacity",
            format!("rate={rate}mbit"),
        ));
    }
    claims.extend([
        table_2(
            "Table 2: the queue is 304.7 ± 43.7, here with drops",
            "drops",
        ),
        table_2(
            "Table 2: the same with ECN marks alone, as published",
            "marks",
        ),
        best("Table 2: its mean is nearest to 300 (distance)", |run| {
            Some((run.steady().link().packets.mean - TARGET).abs())
        }),
        best("Table 2: its deviation is the least", |run| {
            Some(run.steady().link().packets.deviation)
        }),
        best("Table 2: its loss is the least (%)", |run| {
            Some(100.0 * run.steady().link().loss)
        }),
        best(
            "Figure 6: it converges fastest (RMS distance from 300, whole run)",
            |run| error(run, TARGET),
        ),
        holds_in(
            "Future work: two bottlenecks in a row are each held at 300",
            "rqaqm-bottlenecks",
            String::new(),
        ),
        holds_in(
            "Future work: the queue is held beside web and UDP traffic",
            "rqaqm-mixed",
            String::new(),
        ),
    ]);
    claims
}
