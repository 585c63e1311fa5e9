// SPDX-License-Identifier: GPL-2.0

//! `aqmctl metrics`: Prometheus's text format, in its base units.

use super::classes::{self, Class, Owner};
use super::sampler::{readings, Reading};
use crate::kinds;
use crate::place::Selection;
use anyhow::{Context, Result};
use aqm_core::option::Unit;
use aqm_core::stat::Stat;
use aqm_core::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE, THRESHOLD};
use aqm_netlink::Counters;
use aqm_tc::show_value;
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, stdout, Write};
use std::path::{Path, PathBuf};

/// The statistics of every qdisc, in the order of [`Counters::named`].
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

/// Those of [`COUNTERS`] that a tier or a host has no part in.
const QDISC_ONLY: [&str; 2] = ["overlimits", "requeues"];

/// The statistics of a class that are measurements. The others become labels.
const USAGE: [Stat; 5] = [THRESHOLD, RATE, MEAN_SOJOURN, PEAK_SOJOURN, MARKS];

#[derive(clap::Args)]
pub struct Metrics {
    /// Replace this file in one step, as node_exporter's textfile collector needs
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Add each host's series, with its address; a qdisc can have 1024 hosts
    #[arg(long)]
    hosts: bool,
    #[command(flatten)]
    selection: Selection,
}

impl Metrics {
    pub fn run(&self) -> Result<()> {
        let (mut reader, mut families) = (self.selection.open()?, Families::default());
        let readings = readings(&mut reader)?;
        for (reading, classes) in readings.iter().zip(classes::read(&mut reader, &readings)?) {
            families.add_qdisc(reading);
            for (owner, class) in classes {
                if self.hosts || matches!(owner, Owner::Tier(_)) {
                    families.add_class(reading, &owner, &class);
                }
            }
        }
        let text = String::from_iter(families.0.into_values());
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

/// Each metric's lines, which must stand together under one `HELP` and `TYPE`.
#[derive(Default)]
struct Families(BTreeMap<String, String>);

impl Families {
    fn add(&mut self, prefix: &str, labels: &str, stat: &Stat, value: u64) {
        let (name, value) = metric(prefix, stat, value);
        let sort = if stat.counter { "counter" } else { "gauge" };
        let help = escaped(stat.help);
        let head = || format!("# HELP {name} {help}\n# TYPE {name} {sort}\n");
        *self.0.entry(name.clone()).or_insert_with(head) +=
            &format!("{name}{{{labels}}} {value}\n");
    }

    fn add_qdisc(&mut self, reading: &Reading) {
        let own = kinds::find(&reading.qdisc.kind)
            .into_iter()
            .flat_map(|kind| kind.stats());
        let own = own.filter_map(|stat| Some((stat, reading.statistics.as_ref()?.get(stat)?)));
        let labels = labels(reading);
        for (stat, value) in counted(&reading.qdisc.counters).chain(own) {
            self.add("aqm", &labels, stat, value);
        }
    }

    fn add_class(&mut self, reading: &Reading, owner: &Owner, class: &Class) {
        let (prefix, own_labels) = match owner {
            Owner::Tier(name) => ("aqm_tier", format!("tier=\"{name}\"")),
            Owner::Host { address, side } => {
                ("aqm_host", format!("host=\"{address}\",side=\"{side}\""))
            }
        };
        let labels = format!("{},{own_labels}", labels(reading));
        let counters = counted(&class.counters).filter(|(stat, _)| !QDISC_ONLY.contains(&stat.key));
        let usage = (USAGE.iter()).filter_map(|stat| Some((stat, class.usage.get(stat)?)));
        for (stat, value) in counters.chain(usage) {
            self.add(prefix, &labels, stat, value);
        }
    }
}

fn counted(counters: &Counters) -> impl Iterator<Item = (&'static Stat, u64)> {
    (COUNTERS.iter()).zip(counters.named().map(|(_, value)| value))
}

fn labels(Reading { device, qdisc, .. }: &Reading) -> String {
    format!(
        "device=\"{}\",kind=\"{}\",handle=\"{}\",parent=\"{}\"",
        escaped(device).replace('"', "\\\""),
        qdisc.kind,
        qdisc.handle,
        qdisc.parent
    )
}

fn metric(prefix: &str, stat: &Stat, value: u64) -> (String, String) {
    let (suffix, value) = match stat.unit {
        _ if stat.counter => ("_total", value.to_string()),
        Unit::Time => ("_seconds", (value as f64 / 1e6).to_string()),
        Unit::Rate => ("_bytes_per_second", value.to_string()),
        Unit::Size => ("_bytes", value.to_string()),
        Unit::Packets => ("_packets", value.to_string()),
        Unit::Decimal | Unit::Signed => ("", show_value(stat.unit, value)),
        _ => ("", value.to_string()),
    };
    (format!("{prefix}_{}{suffix}", stat.key), value)
}

fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\n', "\\n")
}
