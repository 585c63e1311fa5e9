// SPDX-License-Identifier: GPL-2.0

//! What `setup` changes, in a form that is undone unless it succeeds.

use crate::autorate::set_rate;
use crate::diagnostic::log;
use crate::gateway::HANDLES;
use crate::shaping::Shaper;
use crate::{kernel, runtime};
use anyhow::{ensure, Context, Result};
use aqm_netlink::{Netlink, Qdisc};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

/// In bytes a second: more than any link, so that a shaper holds nothing back.
const UNLIMITED: u64 = 12_500_000_000;

/// The time in which rate control ends a step that it has begun.
const STEP: Duration = Duration::from_millis(200);

pub struct Changes {
    netlink: Netlink,
    device: u32,
    was_held: bool,
    file: PathBuf,
    old_bytes: Option<Vec<u8>>,
    /// Whether `apply` had shaped anything.
    was_applied: bool,
    /// The interface's own shapers, as they were.
    old_roots: Vec<Qdisc>,
    is_written: bool,
    follower: Option<Child>,
    is_kept: bool,
}

/// This program with `arguments` and the file, out of Ctrl-C's reach.
fn aqmctl(arguments: &[&str], file: &Path) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.args(arguments).arg("--").arg(file);
    command.stdout(Stdio::null()).process_group(0);
    Ok(command)
}

fn run(arguments: &[&str], file: &Path) -> Result<()> {
    let output = aqmctl(arguments, file)?.output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{}",
        errors.trim().trim_start_matches("Error: ")
    );
    errors.lines().for_each(log);
    Ok(())
}

impl Changes {
    pub fn new(device: u32, roots: [Option<Qdisc>; 2], file: &Path) -> Result<Self> {
        let mut netlink = kernel::connect()?;
        let old_bytes = file.exists().then(|| fs::read(file)).transpose();
        Ok(Self {
            was_applied: (netlink.qdiscs()?.iter()).any(|it| HANDLES.contains(&it.handle)),
            netlink,
            device,
            was_held: runtime::is_held(device),
            file: file.into(),
            old_bytes: old_bytes.with_context(|| format!("cannot read {}", file.display()))?,
            old_roots: roots.into_iter().flatten().collect(),
            is_written: false,
            follower: None,
            is_kept: false,
        })
    }

    /// Lets the link's own rates be measured.
    pub fn lift_shaping(&mut self) -> Result<()> {
        if self.old_roots.is_empty() {
            return Ok(());
        }
        runtime::hold(self.device)?;
        thread::sleep(STEP);
        for root in &self.old_roots {
            set_rate(&mut self.netlink, root, UNLIMITED)?;
        }
        Ok(())
    }

    /// Gives the old shapers their rates again, where they are still there.
    fn lower_shaping(&mut self) {
        for root in &self.old_roots {
            if let Some(rate) = Shaper::found(root).rate() {
                let _ = set_rate(&mut self.netlink, root, rate);
            }
        }
    }

    pub fn write_and_apply(&mut self, text: &str) -> Result<()> {
        self.lower_shaping();
        aqm_report::replace(&self.file, text)?;
        self.is_written = true;
        run(&["apply"], &self.file)
    }

    /// Controls the rates for as long as this lasts.
    pub fn follow(&mut self) -> Result<()> {
        let mut command = aqmctl(&["apply", "--follow"], &self.file)?;
        // It is not the service, even where we are part of one.
        command.env_remove("NOTIFY_SOCKET").stderr(Stdio::null());
        self.follower = Some(command.spawn()?);
        Ok(())
    }

    pub fn keep(mut self) {
        self.is_kept = true;
    }

    fn restore_file(&mut self) -> Result<()> {
        let is_reapplied = self.was_applied && self.old_bytes.is_some();
        if let Some(bytes) = self.old_bytes.as_ref().filter(|_| is_reapplied) {
            fs::write(&self.file, bytes)?;
            return run(&["apply", "--skip-absent"], &self.file);
        }
        let down = run(&["down"], &self.file);
        match &self.old_bytes {
            Some(bytes) => fs::write(&self.file, bytes)?,
            None => fs::remove_file(&self.file)?,
        }
        down
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        if let Some(follower) = &mut self.follower {
            let _ = follower.kill().and_then(|()| follower.wait());
        }
        if self.is_kept {
            return;
        }
        let restored = if self.is_written {
            self.restore_file()
        } else {
            Ok(())
        };
        self.lower_shaping();
        match self.was_held {
            true => drop(runtime::hold(self.device)),
            false => runtime::release(self.device),
        }
        match restored {
            Ok(()) => log("The file and the qdiscs are as they were."),
            Err(error) => log(format_args!("Warning: cannot undo the changes: {error:#}")),
        }
    }
}
