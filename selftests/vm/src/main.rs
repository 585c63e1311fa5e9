// SPDX-License-Identifier: GPL-2.0

//! The tests that run in the VM. On the host this program selects cases and boots guests; in a guest
//! it runs them. `cases/mod.rs` tells how to add some.

mod bench;
mod cases;
mod harness;

use anyhow::{ensure, Result};
use clap::Parser;
use harness::{guest, host, Platform, Scope, Suite};
use std::{num::NonZeroUsize, process::ExitCode, thread};

/// Runs the tests in the VM: by default, a seeded subset of each matrix.
#[derive(Parser)]
struct Arguments {
    /// Run every case whose name holds one of these
    names: Vec<String>,
    /// Run the full matrices
    #[arg(long)]
    all: bool,
    /// Run the soak tests, and no others
    #[arg(long, conflicts_with = "all")]
    soak: bool,
    /// Run a few cases that suit the kernel or the build, in one guest
    #[arg(long, conflicts_with_all = ["all", "soak"])]
    smoke: bool,
    #[command(flatten)]
    platform: Platform,
    /// Seeds the subset and the cases' random input
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Guests at a time [default: one for each core]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Print the names of the cases, and run nothing
    #[arg(long)]
    list: bool,
    /// Print what passing cases measured, too
    #[arg(long)]
    verbose: bool,
    /// Run the cases of exactly these names here, in a guest
    #[arg(long, hide = true)]
    guest: bool,
}

fn main() -> Result<ExitCode> {
    let mut arguments = Arguments::parse();
    let (suite, names) = (Suite::collect(arguments.seed), &arguments.names);
    if arguments.guest {
        return guest::run(&suite, names);
    }
    let scope = if arguments.soak {
        Scope::Soak
    } else if arguments.all || !names.is_empty() {
        Scope::Full
    } else {
        Scope::Subset
    };
    let mut cases = suite.select(scope, names);
    cases.retain(|case| arguments.platform.machine(case).is_some());
    if arguments.smoke {
        arguments.platform.keep_smoke_test(&mut cases);
    }
    ensure!(!cases.is_empty(), "no case that runs on this kernel has any of {names:?} in its name; the soak tests need --soak");
    if arguments.list {
        cases.iter().for_each(|case| println!("{}", case.name));
        return Ok(ExitCode::SUCCESS);
    }
    arguments.platform.probe(&cases)?;
    let jobs = arguments.jobs.or(thread::available_parallelism().ok());
    let jobs = jobs.filter(|_| !arguments.smoke);
    let run = host::Run::new(arguments.seed, arguments.verbose, arguments.platform);
    Ok(run.all(cases, jobs.map_or(1, usize::from)))
}
