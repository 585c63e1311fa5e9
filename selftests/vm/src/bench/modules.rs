// SPDX-License-Identifier: GPL-2.0

//! Whether a kernel module is loaded, and unloading it.

use anyhow::{bail, Result};
use nix::errno::Errno;
use nix::kmod::{delete_module, DeleteModuleFlags};
use std::{ffi::CString, fs, thread, time::Duration};

pub const MODULE: &str = "sch_aqm";
pub const BASELINES: &str = "sch_aqm_baselines";

pub fn is_loaded(module: &str) -> Result<bool> {
    Ok(fs::exists(format!("/sys/module/{module}"))?)
}

pub fn try_unload(module: &str) -> nix::Result<()> {
    let name = CString::new(module).map_err(|_| Errno::EINVAL)?;
    delete_module(&name, DeleteModuleFlags::O_NONBLOCK)
}

/// Unloads a module if it is there. An earlier case's namespace can take a moment to let go of it.
pub fn unload(module: &str) -> Result<()> {
    for _ in 0..100 {
        match try_unload(module) {
            Ok(()) | Err(Errno::ENOENT) => return Ok(()),
            Err(_) => thread::sleep(Duration::from_millis(200)),
        }
    }
    bail!("{module} does not unload")
}

/// While it lives, a module is unloaded and cannot be loaded.
pub struct Missing;

impl Missing {
    const RULE: &str = "/run/modprobe.d/missing.conf";

    pub fn new(module: &str) -> Result<Self> {
        std::fs::create_dir_all("/run/modprobe.d")?;
        std::fs::write(Self::RULE, format!("install {module} /bin/false\n"))?;
        let missing = Self;
        unload(module)?;
        Ok(missing)
    }
}

impl Drop for Missing {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(Self::RULE);
    }
}
