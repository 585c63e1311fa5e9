// SPDX-License-Identifier: GPL-2.0

//! The papers' claims, each with the test that a measurement must pass.

mod api;
mod nlred;
mod raqm;
mod redtail;
mod rqaqm;

pub use raqm::figure_7;

use crate::evidence::Evidence;
use aqm_lab::{LinkSummary, RunResult, Table};

pub const KEY: &str =
    "Queues are in packets, as mean ± standard deviation. A queue is held if its \
    mean is within a fifth of the target. The old TCP has no SACK, a first window of 2 and a \
    time-out of at least 1 s.";

/// Whose runs a claim is tried on.
#[derive(Clone, Copy, PartialEq)]
enum Contender {
    /// The published law with today's Reno.
    Paper,
    /// The published law with the TCP of its day.
    OldTcp,
    /// The tuned law with today's Reno.
    Tuned,
}

/// One contender's view of the evidence.
struct Trial<'a> {
    evidence: &'a Evidence,
    contender: Contender,
}

impl Trial<'_> {
    /// The contender's run, where `law` is the name that the published law has.
    fn run(&self, scenario: &str, variant: &str, law: &str) -> Option<&RunResult> {
        match self.contender {
            Contender::Paper => self.evidence.run(scenario, variant, law),
            Contender::OldTcp => self
                .evidence
                .run(scenario, &format!("{variant}, old TCP"), law),
            Contender::Tuned => self.evidence.run(scenario, variant, "tuned"),
        }
    }

    /// Another qdisc's run with the contender's TCP.
    fn rival(&self, scenario: &str, variant: &str, name: &str) -> Option<&RunResult> {
        match self.contender {
            Contender::Tuned => self.evidence.run(scenario, variant, name),
            _ => self.run(scenario, variant, name),
        }
    }
}

/// What was measured, and whether it bears a claim out.
struct Finding {
    measured: String,
    holds: bool,
}

/// A claim's test gives nothing if a run that it needs is missing.
type Test = dyn Fn(&Trial) -> Option<Finding>;

struct Claim {
    text: String,
    test: Box<Test>,
}

fn claim(text: impl Into<String>, test: impl Fn(&Trial) -> Option<Finding> + 'static) -> Claim {
    Claim {
        text: text.into(),
        test: Box::new(test),
    }
}

fn queue(link: &LinkSummary) -> String {
    format!("{:.1} ± {:.1}", link.packets.mean, link.packets.deviation)
}

/// Whether each of these queues is held at `target`.
fn at_target<'a>(links: impl IntoIterator<Item = &'a LinkSummary>, target: f64) -> Finding {
    let links = Vec::from_iter(links);
    let shown = |link: &&LinkSummary| match link.utilisation {
        used if used < 0.98 => format!("{} (link {:.0} % full)", queue(link), 100.0 * used),
        _ => queue(link),
    };
    Finding {
        measured: Vec::from_iter(links.iter().map(shown)).join(", "),
        holds: links
            .iter()
            .all(|link| (link.packets.mean / target - 1.0).abs() <= 0.2),
    }
}

/// Whether our figure is below every rival's.
fn least(ours: f64, rivals: &[(&str, f64)], digits: usize) -> Finding {
    let shown = rivals
        .iter()
        .map(|(name, figure)| format!("{name} {figure:.digits$}"));
    Finding {
        measured: format!("{ours:.digits$}; {}", Vec::from_iter(shown).join(", ")),
        holds: rivals.iter().all(|(_, figure)| ours < *figure),
    }
}

fn verdict(paper: Option<&Finding>, old_tcp: Option<&Finding>) -> &'static str {
    match (
        paper.map(|finding| finding.holds),
        old_tcp.map(|finding| finding.holds),
    ) {
        (None, _) => "not run",
        (Some(true), _) => "holds",
        (Some(false), Some(true)) => "holds only with the TCP of its day",
        (Some(false), _) => "does not hold",
    }
}

/// Every claim, what was measured, and the verdict.
pub fn table(evidence: &Evidence) -> Table {
    let mut table = Table::new([
        "paper",
        "claim",
        "measured",
        "with the old TCP",
        "verdict",
        "tuned",
    ]);
    for (paper, claims) in [
        ("RAQM", raqm::claims()),
        ("RQ-AQM", rqaqm::claims()),
        ("API", api::claims()),
        ("RED+Tail", redtail::claims()),
        ("RED thesis", nlred::claims()),
    ] {
        for Claim { text, test } in claims {
            let [published, old_tcp, tuned] =
                [Contender::Paper, Contender::OldTcp, Contender::Tuned].map(|contender| {
                    test(&Trial {
                        evidence,
                        contender,
                    })
                });
            let verdict = verdict(published.as_ref(), old_tcp.as_ref());
            let measured = |finding: Option<Finding>| {
                finding.map(|finding| finding.measured).unwrap_or_default()
            };
            let tuned = tuned.map(|Finding { measured, holds }| {
                format!(
                    "{measured}: {}",
                    if holds { "holds" } else { "does not hold" }
                )
            });
            table.row([
                paper,
                &text,
                &measured(published),
                &measured(old_tcp),
                verdict,
                &tuned.unwrap_or_default(),
            ]);
        }
        if paper == "API" {
            table.row([
                paper,
                "It beats PIP",
                "",
                "",
                "cannot be tested: PIP's law is not in the paper",
                "",
            ]);
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_old_tcp_decides_only_a_claim_that_fails_today() {
        let [yes, no] = [1.0, 3.0].map(|ours| least(ours, &[("pi", 2.0), ("rem", 4.0)], 0));
        assert_eq!(no.measured, "3; pi 2, rem 4");
        assert_eq!(verdict(Some(&yes), Some(&no)), "holds");
        assert_eq!(
            verdict(Some(&no), Some(&yes)),
            "holds only with the TCP of its day"
        );
        assert_eq!(verdict(Some(&no), None), "does not hold");
        assert_eq!(verdict(None, Some(&yes)), "not run");
    }

    #[test]
    fn no_claim_holds_without_evidence() {
        assert!(!table(&Evidence(Vec::new())).to_string().contains("| holds"));
    }

    #[test]
    fn every_scenario_loads() {
        let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/../scenarios/papers");
        for path in crate::files(directory.as_ref(), "toml").unwrap() {
            assert!(!aqm_lab::Scenario::load(path).unwrap().runs.is_empty());
        }
    }
}
