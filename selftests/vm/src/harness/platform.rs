// SPDX-License-Identifier: GPL-2.0

//! The kernel, architecture and build that a run tests, and the cases that suit them.

use super::{Case, Machine};
use anyhow::Result;
use aqm_bench::user_mode;
use std::collections::HashMap;

/// The sanitizer kernel's files whose checks are worth running without a sanitizer too.
const PORTABLE: [&str; 2] = ["packets::", "parents::"];

/// The smoke test: how many variants it takes of each function whose name starts so.
const SMOKE: [(&str, usize); 6] = [
    ("loading::", 1),
    ("options::", 1),
    ("packets::odd_packets", 1),
    ("parents::", 3),
    ("multiqueue::it_reports", 1),
    ("laws::raqm_keeps_a_full_link", 1),
];

/// That of the stand-alone build, whose own code allocates, frees, loads and unloads.
const STANDALONE_SMOKE: [(&str, usize); 6] = [
    ("faults::each_allocation_of_init", 1),
    ("faults::a_table_that_cannot_be_had", 1),
    ("netlink::options_of_any_length", 1),
    ("packets::odd_packets", 1),
    ("parents::the_counters", 1),
    ("races::change_and_dump", 1),
];

/// With none of these, each case runs on the machine that it names.
#[derive(clap::Args)]
pub struct Platform {
    /// Run the cases that need no sanitizer on Debian's kernel of this series, such as 6.12
    #[arg(long, value_name = "SERIES")]
    kernel: Option<String>,
    /// Run them on this architecture, for which this program must have been built too
    #[arg(long, value_parser = ["arm64"])]
    arch: Option<String>,
    /// Run the sanitizer kernel's cases on the stand-alone build
    #[arg(long, conflicts_with_all = ["kernel", "arch"])]
    standalone: bool,
    #[arg(skip)]
    lacks_user_mode: bool,
}

impl Platform {
    fn is_packaged(&self) -> bool {
        self.kernel.is_some() || self.arch.is_some()
    }

    /// Tries User-Mode Linux if some of `cases` want it.
    pub fn probe(&mut self, cases: &[&Case]) -> Result<()> {
        let wants = |case: &&Case| self.machine(case) == Some(Machine::UserMode);
        self.lacks_user_mode = cases.iter().any(wants) && !user_mode::works(".".as_ref())?;
        Ok(())
    }

    /// The guest in which a case runs, if it runs at all.
    pub fn machine(&self, case: &Case) -> Option<Machine> {
        let is_stock = matches!(case.machine, Machine::Stock | Machine::UserMode);
        if self.is_packaged() {
            let is_portable = PORTABLE.iter().any(|file| case.name.starts_with(file));
            (is_stock || is_portable).then_some(Machine::Stock)
        } else if self.standalone {
            // KUnit's suites are written on the kernel crate.
            (!is_stock && !case.name.starts_with("kunit::")).then_some(case.machine)
        } else if case.machine == Machine::UserMode && self.lacks_user_mode {
            Some(Machine::Stock)
        } else {
            Some(case.machine)
        }
    }

    /// What `vm-images/run` needs besides a machine's own flags.
    pub fn flags(&self) -> Vec<String> {
        let flags = [
            (self.kernel.as_ref()).map(|series| format!("--kernel={series}")),
            self.arch.as_ref().map(|arch| format!("--arch={arch}")),
            self.standalone.then(|| "--standalone".into()),
        ];
        flags.into_iter().flatten().collect()
    }

    /// This program, as the guest runs it.
    pub fn program(&self) -> &'static str {
        match self.arch {
            Some(_) => "build/cargo/aarch64-unknown-linux-gnu/debug/aqm-selftests",
            None => "build/cargo/debug/aqm-selftests",
        }
    }

    /// Keeps the few cases of this platform's smoke test.
    pub fn keep_smoke_test(&self, cases: &mut Vec<&Case>) {
        let wanted = if self.standalone {
            STANDALONE_SMOKE
        } else {
            SMOKE
        };
        let mut taken = HashMap::new();
        cases.retain(|&case| {
            let function = case.name.split('/').next();
            let count = *taken.entry(function).and_modify(|n| *n += 1).or_insert(1);
            (wanted.iter()).any(|&(start, most)| case.name.starts_with(start) && count <= most)
        });
    }
}
