// SPDX-License-Identifier: GPL-2.0

//! The checkout around the current directory.

use anyhow::{Context, Result};
use std::{env, path::PathBuf};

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
}
