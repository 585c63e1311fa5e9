// SPDX-License-Identifier: GPL-2.0

//! `aqmctl metrics`: Prometheus's text format, in its base units.

use super::sampler::{readings, Reading};
use crate::kinds;
use crate::place::Selection;
use anyhow::{Context, Result};
use aqm_core::option::Unit;
use aqm_core::stat::Stat;
use aqm_tc::show_value;
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, stdout, Write};
use std::path::{Path, PathBuf};

/// The statistics of every qdisc, in the order of [`aqm_netlink::Counters::named`].
const COUNTERS: [Stat; 7] = [
    Stat::counter(0, "sent_bytes", "Bytes sent."),
    Stat::counter(0, "sent_packets", "Packets sent."),
    Stat::counter(
        0,
        "drops",
        "Drops, as the kernel counts them for every qdisc.",
    ),
    Stat::counter(0, "overlimits", "Times that the shaper held a packet back."),
    Stat::counter(0, "requeues", "Packets that the device handed back."),
    Stat::gauge(0, "backlog", Unit::Size, "Bytes queued."),
    Stat::gauge(0, "backlog", Unit::Packets, "Packets queued."),
];

#[derive(clap::Args)]
pub struct Metrics {
    /// Replace this file in one step, as node_exporter's textfile collector needs
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

impl Metrics {
    pub fn run(&self) -> Result<()> {
        let text = exposition(&readings(&mut self.selection.open()?)?);
        match &self.output {
            Some(path) => replace(path, &text).context(path.display().to_string()),
            None => Ok(stdout().write_all(text.as_bytes())?),
        }
    }
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    // Renaming would put a file in the place of /dev/stdout, or of a link.
    if path.symlink_metadata().is_ok_and(|found| !found.is_file()) {
        return fs::write(path, text);
    }
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    let mut file = fs::File::create_new(&draft)?;
    let written = file
        .write_all(text.as_bytes())
        .and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// A metric's lines must stand together, under one `HELP` and `TYPE`.
fn exposition(readings: &[Reading]) -> String {
    let mut families = BTreeMap::new();
    for reading in readings {
        let qdisc = &reading.qdisc;
        let labels = format!(
            "device=\"{}\",kind=\"{}\",handle=\"{}\",parent=\"{}\"",
            escaped(&reading.device).replace('"', "\\\""),
            qdisc.kind,
            qdisc.handle,
            qdisc.parent
        );
        let counters = COUNTERS
            .iter()
            .zip(qdisc.counters.named().map(|(_, value)| value));
        let own = kinds::find(&qdisc.kind)
            .into_iter()
            .flat_map(|kind| kind.stats());
        let own = own.filter_map(|stat| Some((stat, reading.statistics.as_ref()?.get(stat)?)));
        for (stat, value) in counters.chain(own) {
            let (name, value) = metric(stat, value);
            let sort = if stat.counter { "counter" } else { "gauge" };
            let head = || {
                format!(
                    "# HELP {name} {}\n# TYPE {name} {sort}\n",
                    escaped(stat.help)
                )
            };
            *families.entry(name.clone()).or_insert_with(head) +=
                &format!("{name}{{{labels}}} {value}\n");
        }
    }
    families.into_values().collect()
}

fn metric(stat: &Stat, value: u64) -> (String, String) {
    let (suffix, value) = match stat.unit {
        _ if stat.counter => ("_total", value.to_string()),
        Unit::Time => ("_seconds", (value as f64 / 1e6).to_string()),
        Unit::Rate => ("_bytes_per_second", value.to_string()),
        Unit::Size => ("_bytes", value.to_string()),
        Unit::Packets => ("_packets", value.to_string()),
        Unit::Decimal | Unit::Signed => ("", show_value(stat.unit, value)),
        _ => ("", value.to_string()),
    };
    (format!("aqm_{}{suffix}", stat.key), value)
}

fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\n', "\\n")
}
