// SPDX-License-Identifier: GPL-2.0

//! Takes a plan's steps as a whole.

use super::fallback::take_or_fall_back;
use super::problem::{Problem, Severity};
use super::step::Step;
use crate::diagnostic::log;
use anyhow::Result;
use aqm_netlink::Netlink;
use nix::fcntl::{Flock, FlockArg};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

const LOCK: &str = "/run/aqmctl.lock";

/// Keeps two runs from mixing their steps. Root in a user namespace cannot make the file, and goes
/// on without it.
pub fn lock(dry_run: bool) -> Option<Flock<File>> {
    let mut options = File::options();
    options.write(true).create(true).mode(0o600);
    let file = (!dry_run).then(|| options.open(LOCK))?.ok()?;
    Flock::lock(file, FlockArg::LockExclusive).ok()
}

#[derive(Default)]
pub struct Outcome {
    /// The steps that were taken and stand.
    pub done: Vec<Step>,
    /// The directions that were left as they were, because the kernel lacks a module for them.
    pub refusals: Vec<Problem>,
}

/// Takes all the steps or, by undoing them, none. A module that is missing costs only the
/// direction that needs it.
pub fn execute(netlink: &mut Netlink, steps: &[Step]) -> Result<Outcome> {
    let ends_qdisc = steps.iter().any(Step::ends_qdisc);
    let _samples = (!steps.is_empty()).then(|| crate::history::around_change(ends_qdisc));
    let (mut done, mut refusals) = (Vec::new(), Vec::<Problem>::new());
    for steps in steps.chunk_by(|a, b| a.part == b.part) {
        let start = done.len();
        for step in steps {
            let error = match take_or_fall_back(step, netlink) {
                Ok(taken) => {
                    done.extend(taken);
                    continue;
                }
                Err(error) => error,
            };
            let Some(module) = step.missing_module(&error) else {
                let outcome = roll_back(netlink, &done);
                return Err(error.context(format!("\"{step}\" failed, {outcome}")));
            };
            roll_back(netlink, &done.split_off(start));
            let cause = format!("it needs the kernel's module {module}, which does not load");
            let remedy = "Install that. \"aqmctl doctor\" checks all that apply needs.";
            refusals.push(step.part.problem(Severity::Refusal, cause, remedy));
            break;
        }
    }
    Ok(Outcome { done, refusals })
}

fn roll_back(netlink: &mut Netlink, done: &[Step]) -> &'static str {
    let mut outcome = match done {
        [] => "and nothing was changed",
        _ => "and the earlier steps were rolled back",
    };
    for step in done.iter().rev().filter_map(Step::inverse) {
        if let Err(error) = step.take(netlink) {
            log(format_args!(
                "Warning: cannot roll back by \"{step}\": {error:#}"
            ));
            outcome = "and not every earlier step could be rolled back";
        }
    }
    outcome
}
