// SPDX-License-Identifier: GPL-2.0

//! The modules come when `tc` names a kind, and go when nothing uses them.

use crate::cases::prelude::*;
use nix::errno::Errno;
use nix::kmod::{delete_module, DeleteModuleFlags};
use std::{ffi::CString, fs, thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(Stock, tc_loads_the_module_and_it_unloads, kinds())
        .sample(2);
    suite.add(Stock, tc_without_the_plugin_adds_and_shows);
    suite
        .each(Stock, a_baseline_loads_and_carries_tcp, baselines())
        .cost(4)
        .sample(1);
}));

pub const MODULE: &str = "sch_aqm";
const BASELINES: &str = "sch_aqm_baselines";

fn baselines() -> impl Iterator<Item = Subject> {
    (aqm_baselines::KINDS.iter()).map(|&kind| Subject { kind, words: "" })
}

pub fn is_loaded(module: &str) -> Result<bool> {
    Ok(fs::exists(format!("/sys/module/{module}"))?)
}

pub fn try_unload(module: &str) -> nix::Result<()> {
    let name = CString::new(module).map_err(|_| Errno::EINVAL)?;
    delete_module(&name, DeleteModuleFlags::O_NONBLOCK)
}

/// Unloads a module if it is there. An earlier case's namespace can take a moment to let go of it.
pub fn unload(module: &str) -> Result<()> {
    for _ in 0..100 {
        match try_unload(module) {
            Ok(()) | Err(Errno::ENOENT) => return Ok(()),
            Err(_) => thread::sleep(Duration::from_millis(200)),
        }
    }
    bail!("{module} does not unload")
}

fn tc_loads_the_module_and_it_unloads(subject: &Subject) -> Result<()> {
    unload(MODULE)?;
    let mut bench = Bench::new(&subject.to_string())?;
    ensure!(is_loaded(MODULE)?, "the module was not loaded");
    bench.carries_traffic()?;
    ensure!(
        try_unload(MODULE) == Err(Errno::EAGAIN),
        "the module was not held"
    );
    bench.near.tc("qdisc del root")?;
    try_unload(MODULE).context("the module is still held")?;
    ensure!(!is_loaded(MODULE)?, "the module is still there");
    Ok(())
}

fn tc_without_the_plugin_adds_and_shows() -> Result<()> {
    let mut bench = Bench::bare("")?;
    let tc = "env TC_LIB_DIR=/nonexistent tc";
    for subject in kinds() {
        let namespace = &bench.near.namespace;
        namespace.run(&format!("{tc} qdisc replace dev near root {subject}"))?;
        let shown = namespace.run(&format!("{tc} -s qdisc show dev near"))?;
        ensure!(
            shown.contains(&format!("qdisc {subject} ")),
            "tc shows {shown}"
        );
        ensure!(!shown.contains("target"), "tc found the plugin: {shown}");
        bench.carries_traffic()?;
    }
    Ok(())
}

fn a_baseline_loads_and_carries_tcp(subject: &Subject) -> Result<()> {
    unload(BASELINES)?;
    let words = format!("{subject} bandwidth 3mbit");
    let result = super::laws::run(
        &words,
        "3mbit",
        "duration = '6s'",
        "{ kind = 'iperf3', flows = 6, rtt = '60ms' }",
    )?;
    ensure!(is_loaded(BASELINES)?, "the module was not loaded");
    let link = result.steady().link();
    expect("utilisation", link.utilisation, 0.7..=1.01)?;
    let prob = super::laws::sampled(link, &shared::PROB)?;
    ensure!(prob.max > 0.0, "the law never answered the queue");
    try_unload(BASELINES).context("the module is still held")
}
