// SPDX-License-Identifier: GPL-2.0

//! `aqm-lab`: the lab's command line.

use anyhow::{ensure, Result};
use aqm_lab::{ClassCost, ClassTraffic, CostBench, Lab, Report, Results, Rfc7928, Rrul, Scenario};
use clap::Parser;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// The status on which `vm-images/run --repeatable` boots another guest.
const BOOT_AGAIN: u8 = 75;

/// Runs network scenarios on real Linux TCP, in virtual time
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Run scenarios, and write NAME.json, NAME.html, its figures and CSV files for each
    Run {
        #[arg(required = true, value_name = "SCENARIO.toml")]
        scenarios: Vec<PathBuf>,
        /// Where the results go
        #[arg(long, value_name = "DIRECTORY", default_value = "build/lab")]
        output: PathBuf,
        #[command(flatten)]
        lab: Lab,
    },
    /// Check scenarios and list their runs
    Check {
        #[arg(required = true, value_name = "SCENARIO.toml")]
        scenarios: Vec<PathBuf>,
    },
    /// Write the report, figures and CSV files of saved results beside them
    Report {
        #[arg(value_name = "RESULTS.json")]
        results: PathBuf,
    },
    /// Run the benchmark's scenarios and write the scorecard
    Bench {
        /// Where the scorecard goes, and where cost.json is looked for
        #[arg(long, value_name = "DIRECTORY", default_value = "build/bench")]
        output: PathBuf,
        /// Fail if a goal is missed
        #[arg(long)]
        strict: bool,
        #[command(flatten)]
        lab: Lab,
    },
    /// Run RFC 7928's scenarios, and write one report
    Rfc7928(Rfc7928),
    /// In a guest in virtual time: count each qdisc's instructions for a packet
    Cost(CostBench),
    /// In a guest in virtual time: count what a tree's classes cost, beside htb with cake leaves
    ClassCost(ClassCost),
    /// In User-Mode Linux: measure a tree's shares, and a call beside htb with cake leaves
    ClassTraffic(ClassTraffic),
    /// In a guest: run flent's rrul through a gateway with raqm, and with cake
    Rrul(Rrul),
    /// In a guest in virtual time: load a link through a FIFO, then through cake and raqm
    Demo {
        /// Where the plot goes
        #[arg(long, value_name = "DIRECTORY", default_value = "build/demo")]
        output: PathBuf,
    },
    /// In a guest: do the runs in a folder
    #[command(hide = true)]
    Work {
        folder: PathBuf,
        /// Do one, and ask for another boot if more wait
        #[arg(long)]
        once: bool,
    },
}

/// The scenarios, and the mistakes that did not keep them from opening.
fn load(paths: &[PathBuf]) -> Result<(Vec<Scenario>, Vec<String>)> {
    let (mut scenarios, mut doubts) = (Vec::new(), Vec::new());
    for path in paths {
        let (scenario, found) = Scenario::load_with_doubts(path)?;
        scenarios.push(scenario);
        doubts.extend(found);
    }
    Ok((scenarios, doubts))
}

fn run(paths: &[PathBuf], output: &Path, lab: &Lab) -> Result<()> {
    let (scenarios, mut doubts) = load(paths)?;
    let refusals = scenarios.iter().filter_map(|s| s.check_with_tc().err());
    doubts.extend(refusals.map(|error| format!("{error:#}")));
    doubts
        .iter()
        .for_each(|doubt| eprintln!("aqm-lab: warning: {doubt}"));
    let (results, failures) = lab.run_all(&scenarios)?;
    for results in results.iter().filter(|results| !results.runs.is_empty()) {
        let json = output.join(format!("{}.json", results.name));
        results.save(&json)?;
        show(results, &json)?;
    }
    failures
}

fn check(paths: &[PathBuf]) -> Result<()> {
    let (scenarios, doubts) = load(paths)?;
    ensure!(doubts.is_empty(), "{}", doubts.join("\n"));
    scenarios.iter().try_for_each(Scenario::check_with_tc)?;
    let mut list = String::new();
    for scenario in &scenarios {
        let runs = scenario.runs.iter();
        list.extend(runs.map(|run| format!("{}/{}\n", scenario.name, run.label())));
    }
    match std::io::stdout().write_all(list.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn show(results: &Results, json: &Path) -> Result<()> {
    let html = json.with_extension("html");
    Report::new(&results.title).scenario(results).save(&html)?;
    results.save_summaries(json)?;
    results.save_series(json)?;
    println!("{}\n", results.title);
    for table in [results.link_table(), results.group_table()]
        .iter()
        .filter(|table| !table.is_empty())
    {
        println!("{table}");
    }
    for warning in results.warnings() {
        println!("Warning: {warning}");
    }
    println!("Report: {}\nResults: {}", html.display(), json.display());
    let stem = json.with_extension("");
    println!("CSV: {0}.*.csv\nFigures: {0}.figures/", stem.display());
    Ok(())
}

fn obey(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run {
            scenarios,
            output,
            lab,
        } => run(&scenarios, &output, &lab)?,
        Command::Check { scenarios } => check(&scenarios)?,
        Command::Report { results } => show(&Results::load(&results)?, &results)?,
        Command::Bench {
            output,
            strict,
            lab,
        } => match strict {
            true => aqm_lab::bench_strictly(&lab, &output)?,
            false => aqm_lab::bench(&lab, &output)?,
        },
        Command::Rfc7928(rfc) => rfc.run()?,
        Command::ClassCost(bench) => bench.run()?,
        Command::ClassTraffic(bench) => bench.run()?,
        Command::Cost(cost) => cost.run()?,
        Command::Rrul(rrul) => rrul.run()?,
        Command::Demo { output } => aqm_lab::demo(&output)?,
        Command::Work {
            folder,
            once: false,
        } => aqm_lab::work(&folder)?,
        Command::Work { folder, once: true } => {
            if aqm_lab::work_once(&folder)? {
                return Ok(BOOT_AGAIN.into());
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    match obey(Command::parse()) {
        Ok(status) => status,
        Err(error) => {
            eprintln!("aqm-lab: {error:#}");
            ExitCode::FAILURE
        }
    }
}
