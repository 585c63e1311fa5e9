// SPDX-License-Identifier: GPL-2.0

//! What the guest's kernel reports: its log, and kmemleak's findings.

use anyhow::{ensure, Context, Result};
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::{os::unix::fs::OpenOptionsExt, thread, time::Duration};

pub const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";

/// kmemleak reports nothing younger than five seconds.
const MIN_AGE: Duration = Duration::from_secs(6);

/// Syslog's priority for a warning from the kernel.
const WARNING: u32 = 4;

/// Warnings that tell of the guest or of a test's input, and of no fault.
const HARMLESS: [&str; 12] = [
    "callbacks suppressed",
    "loading out-of-tree module taints kernel",
    "hrtimer: interrupt took",
    "clocksource: ",
    "sched: DL replenish lagged",
    "hogged CPU for",
    "htb: too many events",
    "sch_tbf: burst",
    "plug qdisc 2: is non-work-conserving",
    "htb: prio qdisc 1: is non-work-conserving",
    "HTB: quantum of class",
    "bytes leftover after parsing attributes",
];

/// The kernel's log, from when this was opened.
pub struct Log(File);

impl Log {
    pub fn open() -> Result<Self> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        let mut file = options.open("/dev/kmsg")?;
        file.seek(SeekFrom::End(0))?;
        Ok(Self(file))
    }

    /// Fails if the kernel has warned of anything since the last call.
    pub fn check(&mut self) -> Result<()> {
        let (mut warnings, mut record) = (Vec::new(), [0; 8192]);
        loop {
            let length = match self.0.read(&mut record) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                other => other.context("the kernel's log overflowed")?,
            };
            let record = String::from_utf8_lossy(&record[..length]);
            let (fields, text) = record.split_once(';').context("a log record has no `;`")?;
            let priority: u32 = fields.split(',').next().unwrap_or_default().parse()?;
            if priority <= WARNING && !HARMLESS.iter().any(|part| text.contains(part)) {
                warnings.push(text.trim_end().to_owned());
            }
        }
        warnings.truncate(60);
        let warnings = warnings.join("\n");
        ensure!(warnings.is_empty(), "the kernel warned:\n{warnings}");
        Ok(())
    }
}

/// Fails if kmemleak finds memory to which nothing points.
pub fn leaks_nothing() -> Result<()> {
    // An object is a suspect only once two scans have seen it unchanged.
    for pause in [MIN_AGE, Duration::ZERO] {
        thread::sleep(pause);
        fs::write(KMEMLEAK, "scan").context("kmemleak has turned itself off")?;
    }
    let leaks = fs::read_to_string(KMEMLEAK)?;
    let leaks = Vec::from_iter(leaks.lines().take(60)).join("\n");
    ensure!(leaks.is_empty(), "kmemleak found:\n{leaks}");
    Ok(())
}
