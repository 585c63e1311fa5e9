// SPDX-License-Identifier: GPL-2.0

//! The kernel memory that an idle qdisc takes.

use crate::Namespace;
use anyhow::{Context, Result};
use std::fs;

/// Enough that the slack in the slab caches is under a kilobyte for each.
const INSTANCES: u32 = 128;

/// What the slab allocator and `vmalloc` hold, in KB.
fn kernel_kb() -> Result<f64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let figure = |key| {
        let line = text.lines().find_map(|line| line.strip_prefix(key));
        line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok())
            .with_context(|| format!("/proc/meminfo has no {key}"))
    };
    Ok(figure("SUnreclaim:")? + figure("VmallocUsed:")?)
}

/// The KB of each instance of the qdisc that `words` describe.
pub(super) fn idle_kb(words: &str) -> Result<f64> {
    let namespace = Namespace::new()?;
    let for_each = |program, line: &dyn Fn(u32) -> String| {
        namespace.batch(program, &Vec::from_iter((0..INSTANCES).map(line)))
    };
    for_each("ip", &|n| format!("link add idle{n} type dummy"))?;
    let before = kernel_kb()?;
    for_each("tc", &|n| format!("qdisc add dev idle{n} root {words}"))?;
    Ok((kernel_kb()? - before) / f64::from(INSTANCES))
}
