// SPDX-License-Identifier: GPL-2.0

//! The benchmark: its goals, and the scorecard that sets the measurements beside them.

mod cost;
mod measure;
mod pktgen;
mod score;

pub use cost::CostBench;

use crate::lab::Checkout;
use crate::report::write;
use crate::{Chart, Lab, Report, Results, Scenario, Table};
use anyhow::{Context, Result};
use cost::Costs;
use measure::*;
use score::{Goal, Score};
use std::{collections::BTreeSet, path::Path};

const VERSION: u32 = 1;
const SCENARIOS: [&str; 3] = ["grid", "transients", "sharing"];
const STEADY: &[Measure] = &[P99, UTILISATION, LOSS, ON_TARGET];
/// Ends the name of a qdisc that shapes the link itself. It has the goals of the `htb` leaf.
const SHAPER: &str = "-shaper";

/// Each set is the variants whose names start with its own.
const SETS: [(&str, &[Measure]); 14] = [
    ("cubic", STEADY),
    ("held-out", STEADY),
    ("reno", STEADY),
    ("mixed", STEADY),
    ("ecn", STEADY),
    ("bbr", STEADY),
    ("offloads", STEADY),
    ("arrival", &[P99]),
    ("slowdown", &[P99]),
    ("sparse 10mbit", &[SPARSE_DELAY, SPARSE_UTILISATION, JAIN]),
    ("sparse 5mbit", &[SPARSE_DELAY, SPARSE_UTILISATION, JAIN]),
    ("fairness", &[JAIN]),
    ("web", &[WEB_MEDIAN, WEB_P90]),
    ("unresponsive", &[FLOOD_SHARE]),
];

fn goal(set: &str, measure: &Measure, qdisc: &str) -> Goal {
    use Goal::{AtLeast, AtMost, Report};
    let steady = |p99, utilisation, on_target| {
        let goals = [
            AtMost(p99),
            AtLeast(utilisation),
            AtMost(1.2),
            AtLeast(on_target),
        ];
        (STEADY
            .iter()
            .zip(goals)
            .find(|(m, _)| m.name == measure.name))
        .map_or(Report, |(_, goal)| goal)
    };
    let (sparse, is) = (set.starts_with("sparse"), |other: Measure| {
        other.name == measure.name
    });
    match (set, qdisc.trim_end_matches(SHAPER)) {
        ("cubic", "raqm") => steady(0.70, -0.005, 1.0),
        ("held-out", "raqm") => steady(0.75, -0.005, 1.0),
        ("cubic" | "held-out", "rqaqm" | "api" | "nlred") => steady(1.0, -0.01, 0.9),
        ("arrival", "raqm") => AtMost(0.2),
        ("slowdown", "raqm") => AtMost(0.5),
        (_, "raqm-flows" | "redtail") if is(SPARSE_DELAY) => AtMost(1.0),
        (_, "raqm-flows" | "redtail") if sparse && is(SPARSE_UTILISATION) => AtLeast(-0.01),
        (_, "raqm-flows") if is(JAIN) => AtLeast(0.98),
        // Its fair share, with 5 % for the measurement.
        ("unresponsive", "raqm-flows") => AtMost(1.05),
        _ => Report,
    }
}

fn cells<'a>(set: &'a str, scenario: &'a Scenario, results: &'a Results) -> Cells<'a> {
    let mut variants = Vec::from_iter(scenario.runs.iter().map(|run| run.variant.as_str()));
    variants.retain(|variant| variant.starts_with(set));
    variants.dedup();
    Cells {
        name: set,
        variants,
        results,
    }
}

/// Every measure of every qdisc, with or without results.
fn scores(scenario: &Scenario, results: &Results) -> Vec<Score> {
    let mut seen = BTreeSet::new();
    let qdiscs = Vec::from_iter(
        scenario
            .runs
            .iter()
            .map(|run| run.qdisc.name.as_str())
            .filter(|&name| seen.insert(name)),
    );
    let mut scores = Vec::new();
    for (set, measures) in SETS {
        let cells = cells(set, scenario, results);
        for measure in measures.iter().filter(|_| !cells.variants.is_empty()) {
            let compared = qdiscs
                .iter()
                .filter(|&&qdisc| measure.peer() != Some(qdisc));
            scores.extend(
                compared.map(|qdisc| measure.score(&cells, qdisc, goal(set, measure, qdisc))),
            );
        }
    }
    scores
}

/// Each cell's terms of the four steady measures.
fn cell_table(grid: &Results) -> Table {
    let mut table = Table::new([
        "cell",
        "qdisc",
        "p99 over pie's",
        "utilisation less pie's",
        "loss over pie's",
        "mean delay over target",
    ]);
    for qdisc in grid.qdiscs().into_iter().filter(|&qdisc| qdisc != "pie") {
        for variant in grid
            .variants()
            .into_iter()
            .filter(|variant| !grid.select(variant, qdisc).is_empty())
        {
            let terms = STEADY
                .iter()
                .map(|measure| measure.of_cell(grid, variant, qdisc, None));
            let terms =
                terms.map(|term| term.map_or_else(String::new, |term| format!("{term:.3}")));
            table.row([variant.into(), qdisc.into()].into_iter().chain(terms));
        }
    }
    table
}

/// Delay against utilisation over the CUBIC cells: a point for each qdisc and seed.
fn headline(scores: &[Score]) -> Chart {
    let mut chart = Chart::new(
        "CUBIC on 2 to 100 Mbit/s: up and left is better",
        "p99 queueing delay over pie's, geometric mean",
        "utilisation less pie's, %",
    );
    chart.points("pie", [(1.0, 0.0)]);
    let of = |measure: Measure| {
        scores
            .iter()
            .filter(move |s| s.set == "cubic" && s.measure == measure.name)
    };
    for (delay, utilisation) in of(P99)
        .zip(of(UTILISATION))
        .filter(|(delay, _)| delay.value.is_some() && !delay.qdisc.ends_with(SHAPER))
    {
        chart.points(
            &delay.qdisc,
            delay
                .by_seed
                .iter()
                .zip(&utilisation.by_seed)
                .map(|(&x, &y)| (x, y * 100.0)),
        );
    }
    chart
}

/// Runs the benchmark's scenarios and writes the scorecard into `output`, with the costs that
/// [`CostBench`] left there. A goal that is not met is reported; it is no error.
pub fn bench(lab: &Lab, output: &Path) -> Result<()> {
    let folder = Checkout::find()?.root.join("selftests/scenarios/bench");
    let scenarios = SCENARIOS
        .iter()
        .map(|name| Scenario::load(folder.join(format!("{name}.toml"))));
    let scenarios = scenarios.collect::<Result<Vec<_>>>()?;
    let costs = Costs::load(output)?;
    let results = lab.run(&scenarios)?;
    let mut scores = Vec::from_iter(
        scenarios
            .iter()
            .zip(&results)
            .flat_map(|(s, r)| scores(s, r)),
    );
    scores.extend(costs.scores());

    let (goals, others): (Vec<_>, Vec<_>) =
        scores.iter().partition(|score| score.goal != Goal::Report);
    let whole = |met| {
        goals
            .iter()
            .filter(|s| s.met == Some(met) && s.cells_measured == s.cells)
            .count()
    };
    let (met, missed) = (whole(true), whole(false));
    let tally = format!(
        "Of {} goals, {met} are met, {missed} are not, and {} lack runs.",
        goals.len(),
        goals.len() - met - missed
    );
    let sections = [
        ("Goals", Score::table(goals)),
        ("Other figures", Score::table(others)),
        ("Cost", costs.table()),
        ("Cost as the load grows", costs.sweep_table()),
        (
            "Each cell",
            cell_table(results.first().context("the grid has no results")?),
        ),
    ];

    let chart = headline(&scores);
    chart.save(output.join("headline.svg"))?;
    let mut page = Report::new("Scorecard");
    page.text(&tally).chart(chart);
    let mut markdown = format!("# Scorecard\n\n{tally}\n");
    for (heading, table) in sections.iter().filter(|(_, table)| !table.is_empty()) {
        page.heading(heading).table(table);
        markdown += &format!("\n## {heading}\n\n{table}");
    }
    page.save(output.join("scorecard.html"))?;
    write(&output.join("scorecard.md"), &markdown)?;
    let json = serde_json::json!({ "version": VERSION, "scores": scores });
    write(
        &output.join("scorecard.json"),
        &serde_json::to_string_pretty(&json)?,
    )?;
    for results in &results {
        results.save(output.join(format!("{}.json", results.name)))?;
        Report::new(&results.title)
            .scenario(results)
            .save(output.join(format!("{}.html", results.name)))?;
    }
    for (_, table) in sections
        .iter()
        .take(1)
        .filter(|(_, table)| !table.is_empty())
    {
        println!("{table}");
    }
    println!(
        "{tally}\nEvery figure and cell: {}/scorecard.{{md,html,json}}",
        output.display()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_variant_is_in_one_set_and_every_set_has_cells() {
        let folder = Path::new("../scenarios/bench");
        let scenarios =
            SCENARIOS.map(|name| Scenario::load(folder.join(format!("{name}.toml"))).unwrap());
        let variants = BTreeSet::from_iter(
            scenarios
                .iter()
                .flat_map(|s| &s.runs)
                .map(|run| &run.variant),
        );
        for variant in &variants {
            assert_eq!(
                SETS.iter()
                    .filter(|(set, _)| variant.starts_with(set))
                    .count(),
                1,
                "{variant}"
            );
        }
        for (set, _) in SETS {
            let cells = variants
                .iter()
                .filter(|variant| variant.starts_with(set))
                .count();
            assert!(cells >= if set == "cubic" { 18 } else { 1 }, "{set}");
        }
    }
}
