// SPDX-License-Identifier: GPL-2.0

//! Runs cases in the guest, one after another.

use super::kernel::{self, Log};
use super::{Event, Suite};
use anyhow::{anyhow, ensure, Context, Result};
use fastrand::Rng;
use nix::sys::mman::{mlockall, MlockAllFlags};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::process::{Command, ExitCode};
use std::{cell::RefCell, env, fs};

/// Set in the copy of this program that runs without privilege.
const UNPRIVILEGED: &str = "AQM_SELFTESTS_UNPRIVILEGED";

/// The case that is running.
struct Current {
    name: String,
    seed: u64,
    random: Rng,
}

thread_local!(static CURRENT: RefCell<Current> = const { RefCell::new(Current {
    name: String::new(),
    seed: 0,
    random: Rng::with_seed(0),
}) });

/// Random numbers for the running case. The same seed gives it the same ones again.
pub fn random() -> Rng {
    CURRENT.with_borrow_mut(|current| current.random.fork())
}

/// Runs `body` as the user `nobody`, in a user namespace. It must be all that its case does.
pub fn unprivileged(body: impl FnOnce() -> Result<()>) -> Result<()> {
    if env::var_os(UNPRIVILEGED).is_some() {
        return body();
    }
    // The checkout may be closed to other users.
    let program = "/tmp/aqm-selftests";
    fs::copy("/proc/self/exe", program)?;
    let (name, seed) = CURRENT.with_borrow(|current| (current.name.clone(), current.seed));
    let output = Command::new("setpriv")
        .args(["--reuid=65534", "--regid=65534", "--clear-groups"])
        .args(["unshare", "--map-root-user", "--net", program])
        .args(["--guest", &format!("--seed={seed}"), &name])
        .env(UNPRIVILEGED, "1")
        .current_dir("/")
        .output()?;
    print!("{}", String::from_utf8_lossy(&output.stdout));
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{errors}");
    Ok(())
}

fn run_case(suite: &Suite, name: &str) -> Result<()> {
    let case = suite.cases.iter().find(|case| case.name == name);
    let body = &case.context("no such case")?.body;
    CURRENT.set(Current {
        name: name.into(),
        seed: suite.seed,
        random: suite.random(name),
    });
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| Err(anyhow!("the case panicked")))
}

/// Keeps both errors, if there are two.
fn both(first: Result<()>, second: Result<()>) -> Result<()> {
    match (first, second) {
        (Err(first), Err(second)) => Err(first.context(format!("{second:#}"))),
        (first, second) => first.and(second),
    }
}

/// Runs the named cases. Their outcomes go to the host as events, not into the exit status.
pub fn run(suite: &Suite, names: &[String]) -> Result<ExitCode> {
    ensure!(
        env::var_os("RUST_AQM_GUEST").is_some(),
        "cases run only in the guest"
    );
    if env::var_os(UNPRIVILEGED).is_some() {
        names.iter().try_for_each(|name| run_case(suite, name))?;
        return Ok(ExitCode::SUCCESS);
    }
    // Virtual time would leap if a page had to be fetched during a measurement.
    mlockall(MlockAllFlags::MCL_CURRENT)?;
    fs::read("/usr/sbin/tc")?;

    let mut log = Log::open()?;
    for name in names {
        Event::Began(name.clone()).send();
        let result = run_case(suite, name);
        Event::Ended(both(log.check(), result).into()).send();
    }
    if fs::exists(kernel::KMEMLEAK)? {
        Event::Began("kernel::leaks_nothing".into()).send();
        Event::Ended(both(kernel::leaks_nothing(), log.check()).into()).send();
    }
    Ok(ExitCode::SUCCESS)
}
