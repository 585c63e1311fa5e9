// SPDX-License-Identifier: GPL-2.0

//! `make demo`: iperf3 and a video call through a FIFO, then through `cake` and `raqm` as they come.

use crate::{results, Chart, Report, Results, Scenario, Table};
use anyhow::{ensure, Context, Result};
use std::{path::Path, process::Command};

const SCENARIO: &str = include_str!("../../scenarios/examples/demo.toml");

/// Runs the demonstration here, in a guest, and writes its plot and report into `output`.
pub fn demo(output: &Path) -> Result<()> {
    let scenario = Scenario::parse("demo", SCENARIO)?;
    println!("{}", scenario.description);
    let mut table = Table::new([
        "qdisc",
        "ping under load",
        "queueing delay",
        "p99",
        "goodput",
        "link in use",
        "loss",
        "whole video frames",
        "frame delay",
    ]);
    let mut chart = Chart::new("Queueing delay under load", "time, s", "ms").log_y();
    let mut runs = Vec::new();
    for run in &scenario.runs {
        println!(
            "Measuring `{}` for {} s of virtual time",
            run.qdisc.words, run.setup.duration.0
        );
        let result = run.execute()?;
        let (window, series) = (result.steady(), &result.series[0]);
        let (link, ping) = (
            window.link(),
            window.group("ping").context("the demo has no ping")?,
        );
        let iperf3 = window.group("iperf3").context("the demo has no iperf3")?;
        let video = window.group("video").context("the demo has no video")?;
        let frames = &video.completion_ms;
        let sojourns = link.sojourn_ms().context("the demo has no sojourn times")?;
        table.row([
            run.qdisc.words.clone(),
            format!(
                "{:.1} ms",
                run.setup.traffic[0].rtt.bounds().0 * 1e3 + ping.delay_ms.mean
            ),
            format!("{:.1} ms", sojourns.mean),
            format!("{:.1} ms", sojourns.p99),
            format!("{:.2} Mbit/s", iperf3.goodput_bps / 1e6),
            format!("{:.1} %", link.utilisation * 100.0),
            format!("{:.2} %", link.loss * 100.0),
            format!("{} of {}", frames.count, frames.count + video.unfinished),
            format!("{:.1} ms", frames.mean),
        ]);
        chart.over_time(&run.qdisc.words, &series.time_s, &series.delay_ms);
        runs.push(result);
    }
    println!("\n{table}");

    let results = Results {
        version: results::VERSION,
        name: scenario.name,
        title: scenario.title,
        description: scenario.description,
        runs,
    };
    let (plot, page) = (output.join("delay.svg"), output.join("demo.html"));
    chart.save(&plot)?;
    results.save(output.join("demo.json"))?;
    Report::new(&results.title)
        .table(&table)
        .scenario(&results)
        .save(&page)?;
    println!("Plot: {}\nReport: {}", plot.display(), page.display());

    ensure!(
        Command::new("rmmod").arg("sch_aqm").status()?.success(),
        "sch_aqm did not unload"
    );
    println!("sch_aqm is unloaded.");
    Ok(())
}
