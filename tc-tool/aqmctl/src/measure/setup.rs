// SPDX-License-Identifier: GPL-2.0

//! `aqmctl setup`: from no file to a shaped link.

use super::outcome::{table, Outcome};
use super::plan::{Plan, Rate};
use super::session::{roots, Session, ORDER};
use super::test::{self, Verdict};
use super::undo::Changes;
use super::{mbit, Arguments};
use crate::diagnostic::{log, say, UsageError};
use crate::gateway::{config, CONFIGURATION, HANDLES};
use crate::probe::{hops, Wan};
use crate::{kernel, runtime};
use anyhow::{bail, ensure, Context, Result};
use aqm_netlink::Qdisc;
use nix::unistd::{access, AccessFlags};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::Command;

/// How long each direction is loaded to find its rate.
const SECONDS: u32 = 14;

/// A fixed rate that adds more seconds than this at p95 is tried lower, by this factor.
const GOAL: f64 = 0.010;
const STEP: f64 = 0.96;
/// No such try begins later than this many seconds in, so that all ends within 90.
const LAST_TRY: f64 = 72.0;

/// The seconds in which `apply --follow` takes up a range, and finds its reflectors.
const SETTLE: f64 = 3.0;

#[derive(clap::Args)]
pub struct Setup {
    #[command(flatten)]
    arguments: Arguments,
    /// The configuration to write
    #[arg(short, long, value_name = "FILE", default_value = CONFIGURATION, value_hint = clap::ValueHint::FilePath)]
    output: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    force: bool,
}

impl Setup {
    pub fn run(&self, json: bool) -> Result<()> {
        self.check_file()?;
        let mut netlink = kernel::connect()?;
        let wan = Wan::find(&mut netlink, self.arguments.interface.as_deref())?;
        let old = roots(&mut netlink, &wan)?;
        for root in old.iter().flatten() {
            self.check_root(&wan.layer.link.name, root)?;
        }
        let mut session = Session::open(&self.arguments, wan, SECONDS + test::SECONDS)?;
        let mut changes = Changes::new(session.wan.layer.link.index, old, &self.output)?;
        changes.lift_shaping()?;
        let before = session.measure(&ORDER, SECONDS)?;
        let mut plan = self.plan(&session, &before)?;
        let after = self.try_out(&mut session, &mut changes, &mut plan)?;
        let (verdict, bytes) = (Verdict::of(&mut session, &after)?, session.bytes_used()?);
        changes.keep();
        log(format_args!("That used {:.1} MB.", bytes as f64 / 1e6));

        let text = match after.is_empty() {
            true => "The shaping has not been tested: run \"aqmctl test\".",
            false if verdict.is_good => "The link is shaped, and stays fast under load.",
            false => &verdict.text,
        };
        if json {
            say(json!({
                "interface": session.name(),
                "reflectors": session.reflectors,
                "bytes_used": bytes,
                "file": self.output.to_string_lossy(),
                "configuration": plan.file(),
                "before": Vec::from_iter(before.iter().map(Outcome::json)),
                "after": Vec::from_iter(after.iter().map(Outcome::json)),
                "good": verdict.is_good && !after.is_empty(),
                "verdict": text,
            }));
        } else {
            let rows = [("before", &before), ("after", &after)]
                .into_iter()
                .flat_map(|(when, all)| {
                    all.iter()
                        .map(move |it| (format!("{} {when}", it.way.name()), it))
                });
            say(format_args!("{}:\n{}", self.output.display(), plan.file()));
            say(table(rows));
            say(text);
        }
        self.start_service(plan.has_range());
        Ok(())
    }

    fn check_file(&self) -> Result<()> {
        let shown = self.output.display();
        if self.output.symlink_metadata().is_ok() && !self.output.is_file() {
            bail!(UsageError(format!("{shown} is not a regular file.")));
        }
        if self.output.exists() && !self.force {
            bail!(UsageError(format!(
                "{shown} exists. \"aqmctl test\" checks its rates, and --force replaces all of it."
            )));
        }
        let old = config::read(&std::fs::read(&self.output).unwrap_or_default());
        if old.is_ok_and(|old| old.iter().any(config::Interface::has_classes)) {
            bail!(UsageError(format!(
                "{shown} has classes, which would be lost. Set its rates as \"aqmctl test\" advises, \
                 or move it aside first."
            )));
        }
        let directory = self.output.parent().filter(|it| !it.as_os_str().is_empty());
        access(directory.unwrap_or(Path::new(".")), AccessFlags::W_OK)
            .with_context(|| format!("cannot write {shown}"))
    }

    /// Refuses a qdisc that could not be put back.
    fn check_root(&self, name: &str, root: &Qdisc) -> Result<()> {
        ensure!(
            HANDLES.contains(&root.handle),
            "another program has put {} on {name}. Stop it, or run: tc qdisc del dev {name} root",
            root.kind
        );
        ensure!(
            self.output.exists(),
            "{name} is shaped by another file. Name that with --output, or run \"aqmctl down\"."
        );
        Ok(())
    }

    fn plan(&self, session: &Session, outcomes: &[Outcome]) -> Result<Plan> {
        let is_whole = session.server.is_some() || outcomes.len() == ORDER.len();
        ensure!(
            is_whole,
            "a speed test must load each direction for at least 4 s."
        );
        let mut plan = Plan {
            name: session.name().into(),
            framing: session.framing,
            rates: [None; 2],
            reflectors: self.arguments.reflectors.clone(),
        };
        for outcome in outcomes {
            ensure!(
                outcome.has_queue(),
                "the {} reached {} Mbit/s and built no queue, so that may not be the link's rate. \
                 Either the server is slower than the link, so use a faster one; or that direction \
                 needs no shaping, so write the file by hand, as \"aqmctl test\" advises.",
                outcome.way.name(),
                mbit(outcome.goodput)
            );
            plan.rates[outcome.way as usize] = Some(Rate::choose(outcome, session.framing));
        }
        // Rate control finds its own, and so follows the provider's changes, if it can.
        let can_find =
            || hops::find(&session.wan.exits, None).is_ok_and(|it| !it.beyond.is_empty());
        if plan.has_range() && plan.reflectors.is_empty() && !can_find() {
            plan.reflectors.clone_from(&session.reflectors);
        }
        Ok(plan)
    }

    /// Applies the plan and tests it, and lowers a rate for as long as that helps.
    fn try_out(
        &self,
        session: &mut Session,
        changes: &mut Changes,
        plan: &mut Plan,
    ) -> Result<Vec<Outcome>> {
        log(format_args!(
            "Writing and applying {}...",
            self.output.display()
        ));
        changes.write_and_apply(&plan.file())?;
        if plan.has_range() {
            if !runtime::has_follower() {
                changes.follow()?;
            }
            session.wait(SETTLE)?;
        }
        let ways = ORDER
            .into_iter()
            .filter(|&way| plan.rates[way as usize].is_some());
        let mut outcomes = session.measure(&Vec::from_iter(ways), test::SECONDS)?;
        for outcome in &mut outcomes {
            let way = outcome.way;
            // No rate spares a probe the wait for a packet that is being sent.
            let goal = GOAL + session.framing.segment / outcome.goodput;
            while outcome.added() > goal && session.server.is_some() && session.now() < LAST_TRY {
                let Some(Rate::Fixed(rate)) = plan.rates[way as usize] else {
                    break;
                };
                let added = outcome.added() * 1e3;
                log(format_args!(
                    "The {} still adds {added:.0} ms. Trying a lower rate...",
                    way.name()
                ));
                plan.rates[way as usize] = Some(Rate::Fixed(rate * STEP));
                changes.write_and_apply(&plan.file())?;
                match session.measure(&[way], test::SECONDS)?.pop() {
                    Some(lower) if lower.added() < 0.8 * outcome.added() => *outcome = lower,
                    _ => {
                        plan.rates[way as usize] = Some(Rate::Fixed(rate));
                        changes.write_and_apply(&plan.file())?;
                        break;
                    }
                }
            }
        }
        Ok(outcomes)
    }

    /// Makes the shaping last, or says how to.
    fn start_service(&self, has_range: bool) {
        let is_units =
            self.output == Path::new(CONFIGURATION) && Path::new("/run/systemd/system").exists();
        let enable = || {
            Command::new("systemctl")
                .args(["enable", "--now", "--quiet", "aqmctl"])
                .status()
        };
        if is_units && enable().is_ok_and(|status| status.success()) {
            return log("The service aqmctl now keeps the link shaped, after a reboot too.");
        }
        let when = match has_range {
            true => "The link's rate varies. To follow it, run this now and at each boot",
            false => "To keep the link shaped, run this at each boot",
        };
        log(format_args!(
            "{when}: aqmctl apply --follow {}",
            self.output.display()
        ));
    }
}
