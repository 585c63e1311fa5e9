// SPDX-License-Identifier: GPL-2.0

//! User-Mode Linux, as the host that boots it sees it.

use anyhow::{ensure, Result};
use nix::sched::{sched_getaffinity, sched_setaffinity, CpuSet};
use nix::unistd::Pid;
use std::path::Path;
use std::process::{self, Child, Command};

/// Whether it runs on this host. If not, says that the guests are emulated instead.
pub fn works(checkout: &Path) -> Result<bool> {
    let probe = checkout.join("vm-images/user-mode-works");
    let status = Command::new(probe).status()?;
    let works = status.success();
    if !works {
        ensure!(
            status.code() == Some(1),
            "User-Mode Linux could not be built"
        );
        eprintln!("User-Mode Linux does not run here, so the guests are emulated");
    }
    Ok(works)
}

/// Keeps guest number `index` on one core. It switches between two of the host's processes at every
/// system call, and across cores that halves its speed.
pub fn pin(guest: &Child, index: usize) -> Result<()> {
    let allowed = sched_getaffinity(Pid::this())?;
    let cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    // Programs that run side by side should not all begin at the first core.
    let turn = (process::id() as usize + index) % cores.clone().count();
    let mut chosen = CpuSet::new();
    cores
        .skip(turn)
        .take(1)
        .try_for_each(|core| chosen.set(core))?;
    Ok(sched_setaffinity(
        Pid::from_raw(guest.id() as i32),
        &chosen,
    )?)
}
