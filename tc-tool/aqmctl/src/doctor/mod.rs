// SPDX-License-Identifier: GPL-2.0

//! `aqmctl doctor`: whether this machine can run the qdiscs, and how to fix what is missing.

mod checks;
mod machine;
#[cfg(test)]
mod tests;

use anyhow::{ensure, Result};
use checks::{Finding, Status};
use machine::Machine;
use std::io::{stdout, Write};

pub fn run(json: bool) -> Result<()> {
    let findings = checks::all(&Machine::examine());
    let report = if json { as_json } else { as_text }(&findings);
    let written = stdout().write_all(report.as_bytes());
    let failed = findings.iter().filter(|(_, f)| f.status == Status::Fail);
    let failed: Vec<_> = failed.map(|&(check, _)| check).collect();
    ensure!(
        failed.is_empty(),
        "this machine cannot run the qdiscs yet. See above: {}.",
        failed.join(", ")
    );
    Ok(written?)
}

fn as_text(findings: &[(&str, Finding)]) -> String {
    let mut text = String::new();
    for (check, finding) in findings {
        text += &format!("{:<5}{check:<13}{}\n", finding.status.word(), finding.found);
        for line in finding.remedy.iter().flat_map(|remedy| remedy.lines()) {
            text += &format!("{:18}{line}\n", "");
        }
    }
    text
}

fn as_json(findings: &[(&str, Finding)]) -> String {
    let object = |(check, finding): &(&str, Finding)| {
        serde_json::json!({
            "check": check,
            "status": finding.status.word(),
            "found": finding.found,
            "remedy": finding.remedy,
        })
    };
    let array: serde_json::Value = findings.iter().map(object).collect();
    format!("{array}\n")
}
