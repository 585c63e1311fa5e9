// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl analyze` predicts for each run, beside what the kernel did.

use crate::evidence::{Evidence, Response};
use anyhow::Result;
use aqm_core::aqm::laws::KINDS;
use aqm_lab::{Chart, Distribution, Kind, RunResult, Table, WindowSummary};
use aqm_models::Assumptions;
use aqm_tc::Request;
use serde_json::Value;
use std::collections::BTreeMap;

pub const KEY: &str =
    "Each row is a window with one bottleneck and a steady number of bulk flows, \
    given to aqmctl analyze with the run's own words. The queue of raqm, rqaqm and api comes from \
    the long run of the fluid model, that of redtail from its Markov chain, and that of nlred from \
    its fixed point.";

/// The analysis of a run's qdisc under `flows` flows, unless its kind has no model.
fn analyze(result: &RunResult, flows: u32, at: f64) -> Result<Option<Value>> {
    let (setup, qdisc) = (&result.run.setup, &result.run.qdisc);
    let ([link], [group, ..]) = (&setup.links[..], &setup.traffic[..]) else {
        return Ok(None);
    };
    let rate = link
        .changes
        .iter()
        .rfind(|change| change.at.0 <= at)
        .map_or(link.rate, |change| change.rate);
    let words = qdisc.words.replace("$link_rate", &rate.to_string());
    let words = format!("{words} flows {flows} avpkt {}", setup.packet_size);
    let mut words = words.split_whitespace();
    let name = words.next();
    let Some(kind) = KINDS.iter().find(|kind| Some(kind.name) == name) else {
        return Ok(None);
    };
    let settings = Request::parse(kind, &Vec::from_iter(words), None)?.settings()?;
    let mut assumptions = Assumptions::default();
    assumptions.round_trips = group.rtt.steps(16).iter().map(|time| time.0).collect();
    Ok(Some(aqm_models::analyze(&settings, &assumptions)?.json()))
}

/// The number of flows, if all are bulk flows that drop packets and none starts or stops in `window`.
fn steady_flows(result: &RunResult, window: &WindowSummary) -> Option<u32> {
    let setup = &result.run.setup;
    let flows = setup.traffic.iter().map(|group| {
        let start = group
            .start
            .as_ref()
            .map_or((0.0, 0.0), |start| start.bounds());
        let stop = group
            .stop
            .as_ref()
            .map_or((f64::MAX, f64::MAX), |stop| stop.bounds());
        let throughout = start.1 <= window.from_s && stop.0 >= window.to_s;
        let absent = start.0 >= window.to_s || stop.1 <= window.from_s;
        (group.kind == Kind::Bulk && (throughout || absent)).then_some(if absent {
            0
        } else {
            group.flows
        })
    });
    flows.sum::<Option<u32>>().filter(|_| !setup.ecn)
}

/// The first of these figures that an analysis has.
fn figure(analysis: &Value, pointers: &[&str]) -> Option<f64> {
    pointers
        .iter()
        .find_map(|pointer| analysis.pointer(pointer)?.as_f64())
}

/// The steady states.
pub struct Comparison {
    pub table: Table,
    /// Each kind's median and worst errors.
    pub summary: Table,
    pub queues: Chart,
    pub losses: Chart,
}

pub fn compare(evidence: &Evidence) -> Result<Comparison> {
    let mut table = Table::new([
        "experiment",
        "qdisc",
        "flows",
        "stable",
        "queue predicted",
        "measured",
        "error",
        "deviation predicted",
        "measured",
        "loss predicted",
        "measured",
    ]);
    // For each kind, the measured and the predicted queue, and the same for the loss.
    let mut kinds = BTreeMap::<String, Vec<[(f64, f64); 2]>>::new();
    let runs = evidence
        .0
        .iter()
        .flat_map(|results| results.runs.iter().map(|run| (&results.name, run)));
    let mut seen = Vec::new();
    for (scenario, result) in runs {
        // Two scenarios may share a run.
        let run = (&result.run.setup, &result.run.qdisc.words, result.run.seed);
        if seen.contains(&run) {
            continue;
        }
        seen.push(run);
        for window in &result.windows {
            let Some(flows) = steady_flows(result, window) else {
                continue;
            };
            let Some(analysis) = analyze(result, flows, window.from_s)? else {
                continue;
            };
            let queue = figure(
                &analysis,
                &[
                    "/fixed_point/queue",
                    "/long_run/mean_queue",
                    "/distribution/markov_mean",
                ],
            );
            let loss = figure(
                &analysis,
                &["/fixed_point/loss", "/long_run/loss", "/equilibrium/loss"],
            );
            let (Some(queue), Some(loss)) = (queue, loss) else {
                continue;
            };
            let deviation = figure(
                &analysis,
                &[
                    "/long_run/queue_deviation",
                    "/distribution/markov_deviation",
                ],
            );
            let link = window.link();
            table.row([
                format!("{scenario} {}", result.run.variant),
                result.run.qdisc.name.clone(),
                flows.to_string(),
                if analysis["stable"] == true {
                    "yes"
                } else {
                    "no"
                }
                .into(),
                format!("{queue:.1}"),
                format!("{:.1}", link.packets.mean),
                format!("{:+.0} %", 100.0 * (queue / link.packets.mean - 1.0)),
                deviation
                    .map(|deviation| format!("{deviation:.1}"))
                    .unwrap_or_default(),
                format!("{:.1}", link.packets.deviation),
                format!("{:.1} %", 100.0 * loss),
                format!("{:.1} %", 100.0 * link.loss),
            ]);
            let kind = ["kind", "profile"]
                .map(|key| analysis[key].as_str().unwrap_or_default())
                .join(" ");
            kinds
                .entry(kind)
                .or_default()
                .push([(link.packets.mean, queue), (link.loss, loss)]);
        }
    }

    let mut summary = Table::new([
        "model",
        "windows",
        "queue: median error",
        "worst",
        "loss: median error",
        "worst",
    ]);
    let mut charts = ["Mean queue, packets", "Loss"]
        .map(|title| Chart::new(title, "measured", "predicted").log_x().log_y());
    for (kind, pairs) in &kinds {
        let mut row = vec![kind.clone(), pairs.len().to_string()];
        for (index, chart) in charts.iter_mut().enumerate() {
            let points = pairs.iter().map(|pair| pair[index]);
            let errors = Distribution::of(
                points
                    .clone()
                    .map(|(measured, predicted)| (predicted / measured - 1.0).abs()),
            );
            row.extend([errors.p50, errors.max].map(|error| format!("{:.0} %", 100.0 * error)));
            chart.points(kind, points);
        }
        summary.row(row);
    }
    let [mut queues, mut losses] = charts;
    queues.line("equal", [(3.0, 3.0), (1000.0, 1000.0)]);
    losses.line("equal", [(0.002, 0.002), (0.7, 0.7)]);
    Ok(Comparison {
        table,
        summary,
        queues,
        losses,
    })
}

/// RED's transients.
pub struct Responses {
    pub table: Table,
    pub charts: Vec<Chart>,
}

pub fn responses(evidence: &Evidence) -> Result<Responses> {
    let mut table = Table::new([
        "experiment",
        "queue before: predicted",
        "measured",
        "after: predicted",
        "measured",
        "overshoot: predicted",
        "measured",
    ]);
    let mut charts = Vec::new();
    for result in evidence
        .scenario("nlred-response")
        .into_iter()
        .flat_map(|results| &results.runs)
    {
        let flows = result
            .run
            .setup
            .traffic
            .first()
            .map_or(1, |group| group.flows);
        let (Some(analysis), Some(response)) = (analyze(result, flows, 0.0)?, Response::of(result))
        else {
            continue;
        };
        let mut row = vec![result.run.variant.clone()];
        for (pointer, measured) in [
            ("/transient/queue", response.before),
            ("/responses/3/queue", response.after),
            ("/responses/3/overshoot", response.overshoot),
        ] {
            let figures = [figure(&analysis, &[pointer]), Some(measured)];
            row.extend(figures.map(|figure| {
                figure
                    .map(|figure| format!("{figure:.1}"))
                    .unwrap_or_default()
            }));
        }
        table.row(row);

        let plots = analysis["plots"].as_array().into_iter().flatten();
        let mut series = plots.filter_map(|plot| plot["series"].as_array()).flatten();
        let path = series
            .find(|series| series["name"] == "C3, C4")
            .map(|series| series["points"].clone());
        let path: Vec<(f64, f64)> = path
            .map(serde_json::from_value)
            .transpose()?
            .unwrap_or_default();
        let mut chart = Chart::new(
            &format!("A flow joins: {}", result.run.variant),
            "seconds",
            "packets",
        );
        chart.line("kernel", response.path);
        chart.line("model", path.into_iter().filter(|point| point.0 < 4.0));
        charts.push(chart);
    }
    Ok(Responses { table, charts })
}
