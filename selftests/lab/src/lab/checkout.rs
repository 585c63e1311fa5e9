// SPDX-License-Identifier: GPL-2.0

//! The checkout around the current directory, and its VM runner.

use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

pub(crate) struct Checkout {
    pub root: PathBuf,
}

impl Checkout {
    pub fn find() -> Result<Self> {
        let here = env::current_dir()?;
        let root = here
            .ancestors()
            .find(|directory| directory.join("vm-images/run").is_file());
        let root = root
            .context("run the lab inside a checkout of rust-aqm")?
            .into();
        Ok(Checkout { root })
    }

    pub fn program(&self) -> PathBuf {
        self.root.join("build/cargo/debug/aqm-lab")
    }

    /// A command that runs `program` in a new guest, in virtual time.
    pub fn guest(&self, program: &Path) -> Command {
        let mut command = Command::new(self.root.join("vm-images/run"));
        command
            .current_dir(&self.root)
            .stdin(Stdio::null())
            .arg("--virtual-time")
            .arg(program);
        command
    }

    pub fn kernel_release(&self) -> Result<String> {
        let image = Command::new(self.root.join("vm-images/image"))
            .arg("kernel")
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(
            image.status.success(),
            "the guest's kernel could not be prepared"
        );
        Ok(fs::read_to_string(
            Path::new(String::from_utf8(image.stdout)?.trim_end()).join("release"),
        )?)
    }
}
