// SPDX-License-Identifier: GPL-2.0

//! The KUnit suites, each of whose cases counts as one here.

use crate::bench::modules::unload;
use crate::cases::prelude::*;
use crate::harness::{Event, Outcome};
use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

inventory::submit!(File(|suite| {
    suite.add(Debug, suites).cost(5);
}));

const MODULE: &str = "sch_aqm_kunit";

/// The name and outcome of each case in a suite's KTAP. The suite's own line is not indented.
fn cases(ktap: &str) -> Vec<(String, Outcome)> {
    let (mut cases, mut log) = (Vec::new(), String::new());
    for line in ktap.lines().filter_map(|line| line.strip_prefix("    ")) {
        let (passed, rest) = match (line.strip_prefix("ok "), line.strip_prefix("not ok ")) {
            (Some(rest), _) => (true, rest),
            (_, Some(rest)) => (false, rest),
            _ => {
                log += &format!("{line}\n");
                continue;
            }
        };
        let (log, name) = (
            std::mem::take(&mut log),
            rest.split(' ').nth(1).unwrap_or(rest),
        );
        cases.push((
            name.into(),
            match rest.split_once("# SKIP") {
                Some((_, reason)) => Outcome::Skipped(reason.trim().into()),
                None if passed => Outcome::Passed,
                None => Outcome::Failed(log),
            },
        ));
    }
    cases
}

fn directories() -> Result<BTreeSet<PathBuf>> {
    fs::read_dir("/sys/kernel/debug/kunit")?
        .map(|entry| Ok(entry?.path()))
        .collect()
}

fn suites() -> Result<()> {
    // The kernel has suites of its own, which must not count as ours.
    let built_in = directories()?;
    ensure!(
        Command::new("modprobe").arg(MODULE).status()?.success(),
        "{MODULE} does not load"
    );
    let (mut count, mut failed_suites) = (0, Vec::new());
    for suite in directories()?.difference(&built_in) {
        let title = suite.file_name().unwrap_or_default().to_owned();
        let ktap = fs::read_to_string(suite.join("results"))?;
        for (name, outcome) in cases(&ktap) {
            count += 1;
            Event::Part(format!("{}/{name}", title.to_string_lossy()), outcome).send();
        }
        if !ktap.lines().any(|line| line.starts_with("ok ")) {
            failed_suites.push(title);
        }
    }
    unload(MODULE)?;
    ensure!(
        failed_suites.is_empty(),
        "these suites failed: {failed_suites:?}"
    );
    ensure!(count > 0, "KUnit ran no case");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_case_of_a_suite_gets_its_own_outcome() {
        let ktap = "KTAP version 1\n1..1\n    1..3\n    ok 1 adds\n    # splits: wrong\n    not ok 2 splits\n    ok 3 marks # SKIP no ECN\nnot ok 1 adapter\n";
        let expected = [
            ("adds".into(), Outcome::Passed),
            ("splits".into(), Outcome::Failed("# splits: wrong\n".into())),
            ("marks".into(), Outcome::Skipped("no ECN".into())),
        ];
        assert_eq!(cases(ktap), expected);
    }
}
