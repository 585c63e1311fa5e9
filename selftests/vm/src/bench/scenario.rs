// SPDX-License-Identifier: GPL-2.0

//! Short runs of the lab.

use anyhow::{Context, Result};
use aqm_core::uapi::stat::Stat;
use aqm_lab::{Distribution, LinkSummary, RunResult};

/// Runs one qdisc on one link in the lab. `settings` and `traffic` are pieces of a scenario.
pub fn run(words: &str, rate: &str, settings: &str, traffic: &str) -> Result<RunResult> {
    let link = if settings.contains("link =") {
        String::new()
    } else {
        format!("link = [{{ rate = '{rate}' }}]")
    };
    let scenario = format!(
        "version = 2\nsample = '20ms'\nqdisc = [{{ words = '{words}' }}]\ntraffic = [{traffic}]\n{link}\n{settings}"
    );
    aqm_lab::run_toml(&scenario)?
        .pop()
        .context("the scenario has no run")
}

pub fn sampled<'a>(link: &'a LinkSummary, stat: &Stat) -> Result<&'a Distribution> {
    (link.stats.get(stat.key)).with_context(|| format!("the lab has no {}", stat.key))
}
