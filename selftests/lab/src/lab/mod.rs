// SPDX-License-Identifier: GPL-2.0

//! The host's side: chooses runs, has guests do those that are not stored, and gathers results.

mod checkout;
mod machine;
mod pool;
mod store;
mod words;
mod worker;

pub(crate) use checkout::Checkout;
pub use worker::{work, work_once};

use crate::{results, Results, Run, RunResult, Scenario};
use anyhow::{bail, ensure, Result};
use machine::Machine;
use std::{collections::BTreeSet, num::NonZeroUsize, path::PathBuf};
use store::Store;

/// Which runs to do, and how. Flatten it into a command line, or take the default.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Lab {
    /// Guests at a time [default: one for each core]
    #[arg(long, short, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
    /// Only variants whose SCENARIO/VARIANT contains one of these
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    pub only: Vec<String>,
    /// Only the qdiscs of these names
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub qdisc: Vec<String>,
    /// These seeds in place of the scenario's
    #[arg(long, value_name = "SEED", value_delimiter = ',')]
    pub seeds: Vec<u64>,
    /// Add words to the qdisc of that name, to try a setting
    #[arg(long, value_name = "NAME=WORDS", value_parser = appendix)]
    pub append: Vec<(String, String)>,
    /// Do stored runs again
    #[arg(long, conflicts_with = "stored")]
    pub fresh: bool,
    /// Start no guest: report the runs that are stored
    #[arg(long)]
    pub stored: bool,
    /// Use Debian's own kernel in QEMU, not User-Mode Linux. It is far slower
    #[arg(long)]
    pub emulate: bool,
    /// Where finished runs are kept [default: $XDG_CACHE_HOME/rust-aqm/lab]
    #[arg(long, value_name = "DIRECTORY")]
    pub store: Option<PathBuf>,
}

pub(crate) fn appendix(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once('=').filter(|_| !text.contains('\n'));
    parts
        .map(|(name, words)| (name.into(), words.into()))
        .ok_or("expected NAME=WORDS, such as 'pie=alpha 4'")
}

impl Lab {
    /// The runs of a scenario that the filters leave.
    fn choose(&self, scenario: &Scenario) -> Result<Vec<Run>> {
        let mut runs = scenario.runs.clone();
        runs.retain(|run| {
            let path = format!("{}/{}", scenario.name, run.variant);
            (self.only.is_empty() || self.only.iter().any(|text| path.contains(text)))
                && (self.qdisc.is_empty() || self.qdisc.contains(&run.qdisc.name))
        });
        for run in &mut runs {
            for (name, words) in &self.append {
                if *name == run.qdisc.name {
                    run.append(words)?;
                }
            }
        }
        if self.seeds.is_empty() {
            return Ok(runs);
        }
        let mut seen = BTreeSet::new();
        if let Some(seed) = self.seeds.iter().find(|&seed| !seen.insert(seed)) {
            bail!("--seeds has {seed} twice, and the same seed is the same run");
        }
        ensure!(seen.len() <= 100, "--seeds must list 1 to 100 numbers");
        runs.dedup_by(|a, b| a.variant == b.variant && a.qdisc == b.qdisc);
        let seeded = runs.iter().flat_map(|run| {
            self.seeds.iter().map(|&seed| Run {
                seed,
                ..run.clone()
            })
        });
        Ok(seeded.collect())
    }

    fn check_names(&self, scenarios: &[Scenario]) -> Result<()> {
        let known = BTreeSet::from_iter(
            scenarios
                .iter()
                .flat_map(|s| &s.runs)
                .map(|run| &run.qdisc.name),
        );
        for name in self
            .qdisc
            .iter()
            .chain(self.append.iter().map(|(name, _)| name))
        {
            ensure!(
                known.contains(name),
                "no qdisc is called `{name}`; there are {known:?}"
            );
        }
        Ok(())
    }

    /// Gives the results of each scenario, in order; those that the filters empty have no runs.
    pub fn run(&self, scenarios: &[Scenario]) -> Result<Vec<Results>> {
        let (results, failures) = self.run_all(scenarios)?;
        failures.map(|()| results)
    }

    /// The same, but runs that fail do not hide the others: their error comes beside the results.
    pub fn run_all(&self, scenarios: &[Scenario]) -> Result<(Vec<Results>, Result<()>)> {
        self.check_names(scenarios)?;
        let chosen = scenarios.iter().map(|scenario| self.choose(scenario));
        let mut chosen = chosen.collect::<Result<Vec<_>>>()?;
        ensure!(
            chosen.iter().any(|runs| !runs.is_empty()),
            "--only and --qdisc leave no run"
        );
        let mut failures = Vec::new();
        for runs in &mut chosen {
            runs.retain(|run| {
                let error = run.check().err();
                failures.extend(error.iter().map(|e| format!("{}: {e:#}", run.label())));
                error.is_none()
            });
        }
        let checkout = Checkout::find()?;
        let machine = Machine::choose(self.emulate, &checkout)?;
        let kernel = machine.kernel_release(&checkout)?;
        let store = Store::open(self.store.as_deref(), &checkout, kernel)?;

        let (mut keys, mut missing) = (BTreeSet::new(), Vec::new());
        for run in chosen.iter().flatten() {
            let key = store.key(run)?;
            if self.fresh {
                store.forget(&key)?;
            }
            if keys.insert(key.clone()) && store.get(&key).is_none() {
                missing.push((key, run));
            }
        }
        eprintln!(
            "lab: {} of {} runs are stored",
            keys.len() - missing.len(),
            keys.len()
        );
        if !missing.is_empty() && !self.stored {
            // Seed by seed, so that an interrupted job covers everything once; long runs first.
            missing.sort_by_key(|(_, run)| (run.seed, std::cmp::Reverse(run.setup.work())));
            let jobs = self
                .jobs
                .map_or_else(std::thread::available_parallelism, Ok)?;
            failures.extend(pool::execute(
                &checkout,
                machine,
                &store,
                &missing,
                jobs.get(),
            )?);
        }

        let gather = |(scenario, runs): (&Scenario, Vec<Run>)| {
            let mut results = Vec::new();
            for run in runs {
                results.extend(
                    store
                        .get(&store.key(&run)?)
                        .map(|stored| RunResult { run, ..stored }),
                );
            }
            Ok(Results {
                version: results::VERSION,
                name: scenario.name.clone(),
                title: scenario.title.clone(),
                description: scenario.description.clone(),
                runs: results,
            })
        };
        let results = scenarios.iter().zip(chosen).map(gather);
        Ok((results.collect::<Result<_>>()?, verdict(&failures)))
    }
}

fn verdict(failures: &[String]) -> Result<()> {
    const SHOWN: usize = 10;
    ensure!(
        failures.is_empty(),
        "{} of the runs failed:\n{}{}",
        failures.len(),
        failures[..failures.len().min(SHOWN)].join("\n"),
        if failures.len() > SHOWN { "\n..." } else { "" }
    );
    Ok(())
}
