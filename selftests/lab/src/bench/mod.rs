// SPDX-License-Identifier: GPL-2.0

//! The benchmark: its goals, and the scorecard that sets the measurements beside them.

mod classes;
mod cost;
mod figures;
mod goals;
mod l4s;
mod measure;
mod memory;
mod neighbours;
mod pktgen;
mod plots;
mod rrul;
mod score;

pub use classes::{access_point, write_subscribers, ClassCost, ClassTraffic, Provider};
pub use cost::CostBench;
pub use rrul::Rrul;

use crate::lab::Checkout;
use crate::results::distinct;
use crate::{Lab, Report, Results, Scenario, Table};
use anyhow::{ensure, Context, Result};
use aqm_report::write;
use cost::Costs;
use measure::Cells;
use score::{Goal, Score};
use std::path::Path;

const VERSION: u32 = 1;
const TARGET_SWEEP: &str = "targets";
const SCENARIOS: [&str; 14] = [
    "grid",
    TARGET_SWEEP,
    "transients",
    "sharing",
    "pages",
    "bursts",
    "calls",
    "overload",
    "links",
    "hosts",
    "l4s",
    "neighbours",
    "neighbours-link",
    "neighbours-tunnel",
];

/// Every measure of every qdisc, with or without results.
fn scores(scenario: &Scenario, results: &Results) -> Vec<Score> {
    let mut scores = Vec::new();
    for row in goals::rows() {
        let runs = (scenario.runs.iter()).filter(|run| run.variant.starts_with(row.set));
        let mut qdiscs = distinct(runs.clone().map(|run| run.qdisc.name.as_str()));
        qdiscs.retain(|&qdisc| row.measure.peer() != Some(qdisc));
        for qdisc in qdiscs {
            let own = runs.clone().filter(|run| run.qdisc.name == qdisc);
            let cells = Cells {
                name: row.set,
                variants: distinct(own.map(|run| run.variant.as_str())),
                results,
            };
            scores.push(row.measure.score(&cells, qdisc, row.goal(qdisc)));
        }
    }
    scores
}

/// Each cell's terms of the scores of one set.
fn cell_table(scores: &[Score]) -> Table {
    let measures = distinct(scores.iter().map(|score| score.measure.as_str()));
    let mut table = Table::new(["cell", "qdisc"].iter().chain(&measures));
    for qdisc in distinct(scores.iter().map(|score| score.qdisc.as_str())) {
        let own = scores.iter().filter(|score| score.qdisc == qdisc);
        let cells = own.clone().flat_map(|score| score.by_cell.keys());
        for cell in distinct(cells.map(String::as_str)) {
            let terms = measures.iter().map(|&measure| {
                let score = own.clone().find(|score| score.measure == measure);
                let term = score.and_then(|score| score.by_cell.get(cell));
                term.map_or_else(String::new, |term| format!("{term:.3}"))
            });
            table.row([cell.into(), qdisc.into()].into_iter().chain(terms));
        }
    }
    table.without_empty_columns()
}

/// Runs the benchmark's scenarios and writes the scorecard into `output`, with the costs that
/// [`CostBench`] left there. A goal that is not met is reported; it is no error.
pub fn bench(lab: &Lab, output: &Path) -> Result<()> {
    scorecard(lab, output).map(drop)
}

/// As [`bench`], but it fails if the chosen runs miss a goal, or decide none.
pub fn bench_strictly(lab: &Lab, output: &Path) -> Result<()> {
    let scores = scorecard(lab, output)?;
    let decided = Vec::from_iter(scores.iter().filter_map(|score| score.met));
    ensure!(!decided.is_empty(), "these runs decide no goal");
    let missed = decided.iter().filter(|&&met| !met).count();
    ensure!(
        missed == 0,
        "{missed} of {} goals are not met",
        decided.len()
    );
    Ok(())
}

fn scorecard(lab: &Lab, output: &Path) -> Result<Vec<Score>> {
    let folder = Checkout::find()?.root.join("selftests/scenarios/bench");
    let scenarios = SCENARIOS
        .iter()
        .map(|name| Scenario::load(folder.join(format!("{name}.toml"))));
    let scenarios = scenarios.collect::<Result<Vec<_>>>()?;
    let costs = Costs::load(output)?;
    let (results, failures) = lab.run_all(&scenarios)?;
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
    let mut sections = vec![
        ("Neighbours".to_string(), neighbours::table(&results)),
        (
            "Goals".into(),
            Score::table(goals.into_iter().filter(|s| !neighbours::has(&s.set))),
        ),
        ("Other figures".into(), Score::table(others)),
        ("Cost".into(), costs.table()),
        ("Cost as the load grows".into(), costs.sweep_table()),
    ];
    let sets = scores.chunk_by(|a, b| a.set == b.set);
    sections.extend(
        sets.filter(|set| set.iter().any(|score| score.cells > 1))
            .map(|set| (format!("Each cell: {}", set[0].set), cell_table(set))),
    );

    let sweep = results.iter().find(|results| results.name == TARGET_SWEEP);
    let targets = plots::targets(&scores, sweep.context("the sweep has no results")?);
    let headline = plots::headline(&scores);
    targets.save(output.join("targets.svg"))?;
    headline.save(output.join("headline.svg"))?;
    let mut page = Report::new("Scorecard");
    page.text(&tally).chart(targets).chart(headline);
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
        let json = output.join(format!("{}.json", results.name));
        results.save(&json)?;
        results.save_summaries(&json)?;
        Report::new(&results.title)
            .scenario(results)
            .save(output.join(format!("{}.html", results.name)))?;
    }
    for (_, table) in sections
        .iter()
        .take(2)
        .filter(|(_, table)| !table.is_empty())
    {
        println!("{table}");
    }
    println!(
        "{tally}\nEvery figure and cell: {}/scorecard.{{md,html,json}}",
        output.display()
    );
    failures.map(|()| scores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_variant_is_in_a_set_and_every_set_has_cells() {
        let folder = Path::new("../scenarios/bench");
        let scenarios =
            SCENARIOS.map(|name| Scenario::load(folder.join(format!("{name}.toml"))).unwrap());
        let runs = scenarios.iter().flat_map(|scenario| &scenario.runs);
        let variants = distinct(runs.map(|run| run.variant.as_str()));
        let sets = distinct(goals::rows().into_iter().map(|row| row.set));
        for variant in &variants {
            assert!(sets.iter().any(|set| variant.starts_with(set)), "{variant}");
        }
        for set in sets {
            let cells = variants.iter().filter(|variant| variant.starts_with(set));
            let min = match set {
                "cubic" => 18,
                "page" => 8,
                _ => 1,
            };
            assert!(cells.count() >= min, "{set}");
        }
    }
}
