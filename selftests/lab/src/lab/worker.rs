// SPDX-License-Identifier: GPL-2.0

//! A guest's part of the pool.

use crate::{Run, RunResult};
use anyhow::{ensure, Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Mixes its argument into the kernel's entropy pool, credits the pool (`RNDADDTOENTCNT`), and keys
/// the generator from it (`RNDRESEEDCRNG`). In Rust those calls would need `unsafe`.
const SEED_KERNEL: &str = r#"
    open my $pool, ">", "/dev/urandom" or die $!;
    syswrite $pool, $ARGV[0] or die $!;
    ioctl $pool, 0x40045201, my $bits = pack "i", 256 or die $!;
    ioctl $pool, 0x5207, 0 or die $!;
"#;

pub(super) fn files(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths = entries.collect::<Result<Vec<_>, _>>()?;
    paths.retain(|path| path.extension().is_some_and(|e| e == extension));
    paths.sort();
    Ok(paths)
}

/// The kernel's taints for a bad page, an oops, a warning and a soft lockup.
const FAULTS: u64 = (1 << 5) | (1 << 7) | (1 << 9) | (1 << 14);

/// The host learns of a fault only when the guest ends, and would have stored the result by then.
fn unless_tainted(result: RunResult) -> Result<RunResult> {
    let taints: u64 = fs::read_to_string("/proc/sys/kernel/tainted")?
        .trim()
        .parse()?;
    let label = result.run.label();
    ensure!(taints & FAULTS == 0, "{label}: the kernel reported a fault");
    Ok(result)
}

/// Does the first run that no other guest has taken, and tells whether more were waiting.
fn do_next(folder: &Path, prepare: impl Fn(&Run) -> Result<()>) -> Result<bool> {
    let mut queue = files(folder, "run")?.into_iter();
    while let Some(waiting) = queue.next() {
        let taken = waiting.with_extension("taken");
        if fs::rename(&waiting, &taken).is_err() {
            continue;
        }
        let run: Run = serde_json::from_slice(&fs::read(&taken)?)?;
        prepare(&run)?;
        let (extension, text) = match run.execute().and_then(unless_tainted) {
            Ok(result) => ("done", serde_json::to_string(&result)?),
            Err(error) => ("failed", format!("{error:#}")),
        };
        fs::write(&taken, text)?;
        fs::rename(&taken, taken.with_extension(extension))?;
        return Ok(queue.any(|waiting| waiting.exists()));
    }
    Ok(false)
}

/// In a guest: does the runs in `folder` until none is left.
pub fn work(folder: &Path) -> Result<()> {
    while do_next(folder, |_| Ok(()))? {}
    Ok(())
}

/// In a guest that `vm-images/run --repeatable` has just booted: does one run, with the kernel's
/// random numbers seeded by its seed. Tells whether more runs wait.
///
/// Each run needs a boot of its own, as the kernel draws its hash keys and port secrets only once.
pub fn work_once(folder: &Path) -> Result<bool> {
    do_next(folder, |run| {
        ensure!(
            std::env::var_os("RUST_AQM_GUEST").is_some(),
            "only a guest's kernel is seeded: start this through vm-images/run"
        );
        let mut perl = Command::new("perl");
        // Or perl reads /dev/urandom, and the kernel spins for a second to fill its pool.
        perl.envs([("PERL_HASH_SEED", "0"), ("PERL_INTERNAL_RAND_SEED", "1")]);
        let status = perl
            .args(["-e", SEED_KERNEL, &run.seed.to_string()])
            .status();
        let status = status.context("cannot start perl")?;
        ensure!(status.success(), "cannot seed the kernel");
        Ok(())
    })
}
