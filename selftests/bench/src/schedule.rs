// SPDX-License-Identifier: GPL-2.0

//! Work at a steady rate.

use anyhow::Result;
use std::thread;
use std::time::{Duration, Instant};

/// Calls `step` with 0, 1, 2... this many times a second for `seconds`, without drifting.
pub fn repeat(hertz: f64, seconds: f64, mut step: impl FnMut(u32) -> Result<()>) -> Result<()> {
    let start = Instant::now();
    (0..(hertz * seconds).round() as u32).try_for_each(|index| {
        step(index)?;
        let next = Duration::from_secs_f64(f64::from(index + 1) / hertz);
        thread::sleep(next.saturating_sub(start.elapsed()));
        Ok(())
    })
}
