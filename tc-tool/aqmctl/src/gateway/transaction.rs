// SPDX-License-Identifier: GPL-2.0

//! Takes a plan's steps as a whole.

use super::step::Step;
use crate::diagnostic::{log, say};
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

/// Takes all the steps or, by undoing them, none. Prints them, and gives their number.
pub fn execute(netlink: &mut Netlink, steps: &[Step], dry_run: bool) -> Result<usize> {
    let mut done = Vec::new();
    for step in steps {
        let taken = if dry_run {
            Ok(Some(step.clone()))
        } else {
            step.take_or_fall_back(netlink)
        };
        match taken {
            Ok(taken) => done.extend(taken.inspect(|step| say(step))),
            Err(error) => {
                let outcome = roll_back(netlink, &done);
                return Err(error.context(format!("\"{step}\" failed, {outcome}")));
            }
        }
    }
    Ok(done.len())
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
