// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply` and `down`.

use super::config::{self, Interface};
use super::marks::ifb_name;
use super::plan::Plan;
use super::problem::Severity;
use super::snapshot::Snapshot;
use super::step::Step;
use super::transaction::{execute, lock};
use super::{follow, goal, CONFIGURATION};
use crate::diagnostic::{log, say};
use crate::{kernel, runtime};
use anyhow::{bail, Context, Result};
use aqm_netlink::Netlink;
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
    pub fn run(&self) -> Result<()> {
        let interfaces = config::load(&self.file)?;
        if self.follow {
            return follow::run(&self.file, interfaces);
        }
        config::warn(&interfaces);
        self.apply(&mut kernel::connect()?, &interfaces)
    }

    fn apply(&self, netlink: &mut Netlink, interfaces: &[Interface]) -> Result<()> {
        let _lock = lock(self.dry_run);
        let snapshot = Snapshot::take(netlink)?;
        let (goals, absent) = goal::resolve(&snapshot, interfaces)?;
        for Interface { name, optional, .. } in absent {
            if !self.skip_absent && !optional {
                let error = aqm_netlink::Error::no_device(name, &netlink.links()?);
                return Err(error)
                    .context("nothing was changed (--skip-absent would shape the others)");
            }
            log(format_args!("{name}: not there, so skipped"));
        }
        let mut plan = Plan::new(netlink, &snapshot);
        goals.iter().try_for_each(|goal| plan.pursue(goal))?;
        plan.clear_all_but(&goals)?;
        let Plan {
            steps, problems, ..
        } = plan;
        if let Some(conflict) = problems.iter().find(|it| it.severity == Severity::Conflict) {
            bail!("{conflict}");
        }
        change(netlink, &snapshot, &steps, self.dry_run)?;
        if !self.dry_run {
            goals
                .iter()
                .for_each(|goal| runtime::hold(goal.link.index, false));
        }

        let (errors, warnings): (Vec<_>, Vec<_>) = problems.iter().partition(|it| {
            it.severity == Severity::Refusal
                || (it.severity == Severity::Pending && !self.skip_absent)
        });
        for warning in warnings {
            log(format_args!("Warning: {warning}"));
        }
        if !errors.is_empty() {
            let errors = Vec::from_iter(errors.iter().map(ToString::to_string));
            let verb = if self.dry_run { "would be" } else { "is" };
            bail!(
                "{}\nThe rest of the file {verb} in effect.",
                errors.join("\nError: ")
            );
        }
        Ok(())
    }
}

impl Down {
    pub fn run(&self) -> Result<()> {
        let interfaces = self.file.as_deref().map(config::load).transpose()?;
        let _lock = lock(self.dry_run);
        let mut netlink = kernel::connect()?;
        let snapshot = Snapshot::take(&mut netlink)?;
        let names = interfaces.map(|interfaces| {
            let names = interfaces
                .iter()
                .map(|i| snapshot.find(&i.name).map_or(&i.name, |link| &link.name));
            BTreeSet::from_iter(names.flat_map(|name| [name.clone(), ifb_name(name)]))
        });
        let mut plan = Plan::new(&mut netlink, &snapshot);
        plan.clear(|link| names.as_ref().is_none_or(|all| all.contains(&link.name)))?;
        let steps = plan.steps;
        change(&mut netlink, &snapshot, &steps, self.dry_run)
    }
}

/// Takes the steps, and keeps a running `--follow` from undoing them.
fn change(netlink: &mut Netlink, snapshot: &Snapshot, steps: &[Step], dry_run: bool) -> Result<()> {
    if execute(netlink, steps, dry_run)? == 0 {
        say("Nothing to change.");
    }
    let changed = steps.iter().filter_map(|step| snapshot.named(&step.device));
    changed
        .filter(|_| !dry_run)
        .for_each(|link| runtime::hold(link.index, true));
    Ok(())
}
