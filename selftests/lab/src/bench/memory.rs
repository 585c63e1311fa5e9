// SPDX-License-Identifier: GPL-2.0

//! The kernel memory that an idle qdisc and a module's code take.

use crate::Namespace;
use anyhow::{Context, Result};
use std::fs;

/// Enough that the slack in the slab caches is under a kilobyte for each.
const INSTANCES: u32 = 128;

/// What the slab allocator and `vmalloc` hold, in KB.
pub(super) fn kernel_kb() -> Result<f64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let figure = |key| {
        let line = text.lines().find_map(|line| line.strip_prefix(key));
        line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok())
            .with_context(|| format!("/proc/meminfo has no {key}"))
    };
    Ok(figure("SUnreclaim:")? + figure("VmallocUsed:")?)
}

/// The KB of each instance of the qdiscs that these words describe. All stay until the end, as the
/// kernel frees them in the background.
pub(super) fn idle_kb<const N: usize>(qdiscs: &[String; N]) -> Result<[f64; N]> {
    let namespace = Namespace::new()?;
    let mut sizes = [0.0; N];
    for (set, (words, kb)) in qdiscs.iter().zip(&mut sizes).enumerate() {
        let for_each = |program, line: &dyn Fn(String) -> String| {
            let devices = (0..INSTANCES).map(|n| format!("idle{set}-{n}"));
            namespace.batch(program, &Vec::from_iter(devices.map(line)))
        };
        for_each("ip", &|name| format!("link add {name} type dummy"))?;
        let before = kernel_kb()?;
        for_each("tc", &|name| format!("qdisc add dev {name} root {words}"))?;
        *kb = (kernel_kb()? - before) / f64::from(INSTANCES);
    }
    Ok(sizes)
}

/// The KB of a module's sections of machine code.
pub(super) fn code_kb(module: &str) -> Result<f64> {
    let namespace = Namespace::new()?;
    let file = namespace.run(&format!("modinfo --filename {module}"))?;
    let sections = namespace.run(&format!("size --format=sysv {file}"))?;
    let sizes = sections.lines().filter_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|name| name.starts_with(".text"))?;
        words.next()?.parse::<f64>().ok()
    });
    let bytes = sizes.reduce(|sum, size| sum + size);
    Ok(bytes.with_context(|| format!("{module} has no code"))? / 1024.0)
}
