// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply` and `down`.

use super::config::{self, Interface};
use super::marks::shaping_device;
use super::owners::Owners;
use super::plan::Plan;
use super::problem::{Problem, Severity};
use super::snapshot::Snapshot;
use super::step::Step;
use super::transaction::{execute, lock, Outcome};
use super::{follow, goal, CONFIGURATION};
use crate::diagnostic::{log, say, UsageError};
use crate::shaping::Way;
use crate::{kernel, runtime};
use anyhow::{bail, ensure, Context, Result};
use aqm_netlink::Netlink;
use serde_json::json;
use std::collections::BTreeSet;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Apply {
    /// The configuration
    #[arg(default_value = CONFIGURATION, value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Print the steps, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Skip an interface that is absent, or down with a rate in percent, instead of failing
    #[arg(long)]
    skip_absent: bool,
    /// Keep running: repair the shaping, follow the file, and control the rates that have a range
    #[arg(long, conflicts_with = "dry_run")]
    follow: bool,
}

#[derive(clap::Args)]
pub struct Down {
    /// Undo only this configuration's interfaces [default: all that apply has set up]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Print the steps, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Apply {
    pub fn run(&self, json: bool) -> Result<()> {
        let without_json =
            "--follow writes a log, and no JSON. \"aqmctl -j status\" has its state.";
        ensure!(!(json && self.follow), UsageError(without_json.into()));
        if self.follow {
            return follow::run(&self.file);
        }
        let interfaces = config::load(&self.file)?;
        config::warn(&interfaces);
        let (steps, problems) = self.apply(&mut kernel::connect()?, &interfaces)?;
        let (errors, warnings): (Vec<_>, Vec<_>) = problems.into_iter().partition(|it| {
            it.severity.is_error() || (it.severity == Severity::Pending && !self.skip_absent)
        });
        report(&steps, [&errors, &warnings], self.dry_run, json);
        let errors = Vec::from_iter(errors.iter().map(ToString::to_string));
        ensure!(
            errors.is_empty(),
            "{}\nThe rest of the file {} in effect.",
            errors.join("\nError: "),
            if self.dry_run { "would be" } else { "is" }
        );
        Ok(())
    }

    /// Gives the steps that were taken, and what is still wrong.
    fn apply(
        &self,
        netlink: &mut Netlink,
        interfaces: &[Interface],
    ) -> Result<(Vec<Step>, Vec<Problem>)> {
        let _lock = lock(self.dry_run);
        let snapshot = Snapshot::take(netlink)?.with_neighbours(netlink, interfaces)?;
        let owners = Owners::read(&self.file);
        let (goals, absent) = goal::resolve(&snapshot, interfaces)?;
        let absent = absent.iter().map(|it| (&it.name, it.optional));
        let ports = goals.iter().flat_map(|goal| &goal.absent_ports);
        for (name, is_optional) in absent.chain(ports.map(|&name| (name, false))) {
            if !self.skip_absent && !is_optional {
                let error = aqm_netlink::Error::no_device(name, &netlink.links()?);
                return Err(error)
                    .context("nothing was changed (--skip-absent would shape the others)");
            }
            log(format_args!("{name}: not there, so skipped"));
        }
        let mut plan = Plan::new(&snapshot);
        goals.iter().for_each(|goal| plan.pursue(goal, &owners));
        plan.clear_all_but(&goals, &owners);
        let (steps, mut problems) = (plan.steps, plan.problems);
        if let Some(conflict) = problems.iter().find(|it| it.severity == Severity::Conflict) {
            bail!("{conflict}");
        }
        if self.dry_run {
            return Ok((steps, problems));
        }
        let Outcome { done, refusals } = execute(netlink, &steps)?;
        owners.claim(&goals);
        (goals.iter().flat_map(goal::Goal::indices)).for_each(runtime::release);
        problems.extend(refusals);
        Ok((done, problems))
    }
}

impl Down {
    pub fn run(&self, json: bool) -> Result<()> {
        let interfaces = self.file.as_deref().map(config::load).transpose()?;
        let _lock = lock(self.dry_run);
        let mut netlink = kernel::connect()?;
        let (snapshot, owners) = (
            Snapshot::take(&mut netlink)?,
            self.file.as_deref().map(Owners::read),
        );
        let names = interfaces.iter().flatten();
        let names = names.map(|it| snapshot.find(&it.name).map_or(&it.name, |link| &link.name));
        let named = names.flat_map(|name| Way::BOTH.map(|way| shaping_device(name, way)));
        let ports = interfaces.iter().flatten().filter(|it| it.is_on_port);
        let ports = ports.filter_map(|it| Some(snapshot.find(it.lan.first()?)?.name.clone()));
        let named = BTreeSet::from_iter(named.chain(ports));
        let mut plan = Plan::new(&snapshot);
        plan.clear(|device| {
            (owners.as_ref()).is_none_or(|owners| named.contains(device) || owners.is_own(device))
        });
        let mut steps = plan.steps;
        if !self.dry_run {
            let links = steps
                .iter()
                .filter_map(|it| snapshot.named(&it.part.interface));
            let mut unheld = BTreeSet::from_iter(links.map(|link| link.index));
            unheld.retain(|&device| !runtime::is_held(device));
            let held = unheld.iter().try_for_each(|&device| runtime::hold(device));
            let outcome = held.and_then(|()| execute(&mut netlink, &steps));
            let release = |_: &_| unheld.iter().copied().for_each(runtime::release);
            steps = outcome.inspect_err(release)?.done;
        }
        report(&steps, [&[], &[]], self.dry_run, json);
        Ok(())
    }
}

/// Prints the steps and the warnings. The errors are the caller's to raise.
fn report(steps: &[Step], [errors, warnings]: [&[Problem]; 2], dry_run: bool, json: bool) {
    if json {
        let list = |problems: &[Problem]| Vec::from_iter(problems.iter().map(Problem::json));
        return say(json!({
            "dry_run": dry_run,
            "steps": Vec::from_iter(steps.iter().map(Step::json)),
            "problems": list(errors),
            "notes": list(warnings),
        }));
    }
    steps.iter().for_each(say);
    if steps.is_empty() && errors.is_empty() {
        say("Nothing to change.");
    }
    (warnings.iter()).for_each(|warning| log(format_args!("Warning: {warning}")));
}
