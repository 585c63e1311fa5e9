// SPDX-License-Identifier: GPL-2.0

//! `make rfc7928`: that guide's scenarios for any qdiscs, in one report.

use crate::lab::{appendix, Checkout};
use crate::report::show;
use crate::results::distinct;
use crate::{
    geometric_mean, mean, scenario, Kind, Lab, Report, Results, RunResult, Scenario, Table,
};
use anyhow::{ensure, Result};
use aqm_report::write;
use std::{collections::BTreeMap, path::PathBuf};

const SCENARIOS: [&str; 5] = ["transports", "fairness", "bursts", "stability", "mixes"];
/// `pie` gets the others' target, and marks as they do. As in the scorecard, `cake` and
/// `raqm-flows` shape the link themselves, and the others are `htb` leaves.
const QDISCS: [(&str, &str); 9] = [
    ("pie", "pie target 5ms ecn"),
    ("fq_codel", "fq_codel"),
    ("cake", "cake bandwidth $link_rate besteffort flows"),
    ("raqm", "raqm flowblind besteffort"),
    ("rqaqm", "rqaqm"),
    ("api", "api"),
    ("redtail", "redtail"),
    ("nlred", "nlred"),
    (
        "raqm-flows",
        "raqm bandwidth $link_rate flows 1024 besteffort",
    ),
];
const ABOUT: &str = "The scenarios of RFC 7928, named by its sections, on real Linux TCP. The \
    drop-tail queue holds the bandwidth-delay product of the fastest link. Each figure is of a scenario's first window \
    and first link: its mean over the seeds, ± the margin of its 95 % confidence interval.";
const OVERALL: &str = "Over the scenarios that have long TCP flows: the geometric mean of the \
    delays, and the mean of the rest. Each scenario's set-up, groups and plots follow these tables.";

/// Runs RFC 7928's scenarios, and writes one report.
#[derive(Clone, Debug, clap::Args)]
pub struct Rfc7928 {
    /// A qdisc to compare with drop-tail, as tc takes it, with or without NAME= before it.
    /// `$buffer` is the drop-tail queue's length [default: our kinds, pie, fq_codel and cake]
    #[arg(value_name = "[NAME=]WORDS")]
    qdiscs: Vec<String>,
    /// Where the report goes
    #[arg(long, value_name = "DIRECTORY", default_value = "build/rfc7928")]
    output: PathBuf,
    #[command(flatten)]
    lab: Lab,
}

/// A heading, a number of decimals, and what is taken from each run that has it.
type Figure = (&'static str, usize, fn(&RunResult) -> Option<f64>);

const MEAN_DELAY: Figure = ("Mean sojourn time, ms", 1, |r| {
    Some(r.steady().link().sojourn_ms()?.mean)
});
const P99_DELAY: Figure = ("p99 sojourn time, ms", 1, |r| {
    Some(r.steady().link().sojourn_ms()?.p99)
});
const UTILISATION: Figure = ("Utilisation", 3, |r| Some(r.steady().link().utilisation));
const LOSS: Figure = ("Loss, %", 2, |r| Some(r.steady().link().loss * 100.0));
const FIGURES: [Figure; 9] = [
    MEAN_DELAY,
    P99_DELAY,
    UTILISATION,
    LOSS,
    ("Goodput of category II over that of I", 2, |r| {
        let goodput = |name| Some(r.steady().group(name)?.goodput_bps);
        Some(goodput("II")? / goodput("I").filter(|&bps| bps > 0.0)?)
    }),
    (
        "Median time of a page or a short flow that ended, ms",
        0,
        |r| {
            let times = &r.steady().group("page")?.completion_ms;
            (times.count > 0).then_some(times.p50)
        },
    ),
    ("Those that did not end", 1, |r| {
        Some(r.steady().group("page")?.unfinished as f64)
    }),
    ("Whole video frames, %", 1, |r| {
        let video = r.steady().group("video")?;
        let whole = video.completion_ms.count as f64;
        Some(100.0 * whole / (whole + video.unfinished as f64))
    }),
    ("Loss of the constant-rate flow, %", 2, |r| {
        Some(r.steady().group("cbr")?.loss * 100.0)
    }),
];

/// A row for each variant that has the figure, and a column for each qdisc.
fn by_scenario(all: &[Results], qdiscs: &[&str], (_, decimals, figure): Figure) -> Table {
    let mut table = Table::new(["scenario"].iter().chain(qdiscs));
    for results in all {
        for variant in results.variants() {
            let cells = Vec::from_iter(qdiscs.iter().map(|qdisc| {
                let seeds = results.select(variant, qdisc).into_iter();
                show(&Vec::from_iter(seeds.filter_map(figure)), 1.0, decimals)
            }));
            if cells.iter().any(|cell| !cell.is_empty()) {
                table.row([variant.to_string()].into_iter().chain(cells));
            }
        }
    }
    table
}

/// A row for each qdisc. Each seed that has all of its scenarios gives one value.
fn overall(all: &[Results], qdiscs: &[&str]) -> Table {
    let figures = [MEAN_DELAY, P99_DELAY, UTILISATION, LOSS];
    let headings = figures.map(|figure| figure.0);
    let mut table = Table::new(["qdisc", "scenarios", "seeds"].iter().chain(&headings));
    for &qdisc in qdiscs {
        let mut seeds = BTreeMap::<u64, Vec<&RunResult>>::new();
        for result @ RunResult { run, .. } in all.iter().flat_map(|results| &results.runs) {
            if run.qdisc.name == qdisc && run.setup.traffic.iter().any(|g| g.kind == Kind::Bulk) {
                seeds.entry(run.seed).or_default().push(result);
            }
        }
        let scenarios = seeds.values().map(Vec::len).max().unwrap_or(0);
        seeds.retain(|_, runs| runs.len() == scenarios);
        let cells = figures.map(|(heading, decimals, figure)| {
            let values = seeds.values().filter_map(|runs| {
                let values = runs.iter().filter_map(|run| figure(run));
                if heading.ends_with("ms") {
                    geometric_mean(values)
                } else {
                    mean(values)
                }
            });
            show(&Vec::from_iter(values), 1.0, decimals)
        });
        let counts = [qdisc.into(), scenarios.to_string(), seeds.len().to_string()];
        table.row(counts.into_iter().chain(cells));
    }
    table
}

/// The `[[qdisc]]` tables for what the user typed. A string of JSON's is one of TOML's.
fn qdisc_tables(typed: &[String]) -> Result<String> {
    let chosen = typed
        .iter()
        .map(|text| appendix(text).unwrap_or((text.clone(), text.clone())));
    let mut chosen = Vec::from_iter(chosen);
    if chosen.is_empty() {
        chosen.extend(QDISCS.map(|(name, words)| (name.into(), words.into())));
    }
    let mut tables = String::new();
    for (name, words) in chosen {
        let (name, words) = (
            serde_json::to_string(&name)?,
            serde_json::to_string(&words)?,
        );
        tables += &format!("\n[[qdisc]]\nname = {name}\nwords = {words}\n");
    }
    Ok(tables)
}

fn load(folder: &std::path::Path, typed: &[String]) -> Result<Vec<Scenario>> {
    let tables = qdisc_tables(typed)?;
    let load = |name| {
        let path = folder.join(format!("{name}.toml"));
        let text = scenario::read(&path)? + &tables;
        let (scenario, doubts) = Scenario::parse_with_doubts(&path.to_string_lossy(), &text)?;
        ensure!(doubts.is_empty(), "{}", doubts.join("\n"));
        Ok(scenario)
    };
    SCENARIOS.into_iter().map(load).collect()
}

impl Rfc7928 {
    /// Does the runs that are not stored, and writes the report, its figures and the CSV files.
    pub fn run(&self) -> Result<()> {
        let folder = Checkout::find()?.root.join("selftests/scenarios/rfc7928");
        let scenarios = load(&folder, &self.qdiscs)?;
        for scenario in &scenarios {
            scenario.check_with_tc()?;
        }
        let (all, failures) = self.lab.run_all(&scenarios)?;
        let runs = all.iter().flat_map(|results| &results.runs);
        let qdiscs = distinct(runs.map(|result| result.run.qdisc.name.as_str()));

        let (mut page, summary) = (Report::new("RFC 7928"), overall(&all, &qdiscs));
        page.text(ABOUT)
            .heading("Summary")
            .text(OVERALL)
            .table(&summary);
        let mut markdown = format!("# RFC 7928\n\n{ABOUT}\n\n{OVERALL}\n\n{summary}");
        for figure in FIGURES {
            let table = by_scenario(&all, &qdiscs, figure);
            if !table.is_empty() {
                page.heading(figure.0).table(&table);
                markdown += &format!("\n## {}\n\n{table}", figure.0);
            }
        }
        for results in all.iter().filter(|results| !results.runs.is_empty()) {
            let json = self.output.join(format!("{}.json", results.name));
            results.save(&json)?;
            results.save_summaries(&json)?;
            results.save_series(&json)?;
            page.scenario(results);
        }
        let html = self.output.join("report.html");
        page.save(&html)?;
        write(&self.output.join("summary.md"), &markdown)?;
        println!("{summary}\nReport: {}", html.display());
        failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(typed: &[&str]) -> Result<Vec<Scenario>> {
        let typed = Vec::from_iter(typed.iter().map(|text| text.to_string()));
        super::load("../scenarios/rfc7928".as_ref(), &typed)
    }

    #[test]
    fn every_scenario_that_the_rfc_requires_runs_for_every_qdisc() {
        let scenarios = load(&[]).unwrap();
        for section in [
            "5.1.1", "5.1.2", "5.2", "5.3", "6.2", "7.2", "8.2.5", "8.2.6",
        ] {
            let runs = scenarios.iter().flat_map(|scenario| &scenario.runs);
            let runs = runs.filter(|run| run.variant.starts_with(section));
            let qdiscs = distinct(runs.map(|run| run.qdisc.name.as_str()));
            assert_eq!(qdiscs.len(), QDISCS.len() + 1, "{section}");
        }
    }

    #[test]
    fn a_users_qdiscs_replace_the_usual_ones_and_are_checked() {
        let scenarios = load(&["mine=codel limit $buffer", "pi paper"]).unwrap();
        let words = distinct(scenarios[0].runs.iter().map(|run| run.qdisc.words.as_str()));
        assert_eq!(words, ["pfifo limit 83", "codel limit 83", "pi paper"]);
        assert!(load(&["raqn"]).unwrap_err().to_string().contains("`raqm`?"));
    }
}
