// SPDX-License-Identifier: GPL-2.0

//! `aqmctl metrics`: Prometheus's text format, in its base units.

use super::classes::{self, Class, Classes, Owner};
use super::sampler::{readings, Reading};
use crate::autorate::State;
use crate::diagnostic::{log, UsageError};
use crate::gateway::{config, status, CONFIGURATION};
use crate::kinds;
use crate::names::{Given, Names};
use crate::place::Selection;
use anyhow::Result;
use aqm_core::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE, THRESHOLD};
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::stat::Stat;
use aqm_core::uapi::tree::{self, STATE};
use aqm_netlink::Counters;
use aqm_tc::show_value;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{stdout, Write};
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

/// What a tree's class has besides.
const CLASS: [Stat; 3] = [
    Stat::gauge(
        0,
        "min",
        Unit::Rate,
        "The rate that it is guaranteed, or 0.",
    ),
    Stat::gauge(
        0,
        "max",
        Unit::Rate,
        "The rate that it is limited to, or 0.",
    ),
    Stat::gauge(
        0,
        "limited",
        Unit::Count,
        "1 if its max has just made packets wait, and else 0.",
    ),
];

const BANDWIDTH: Stat = Stat::gauge(0, "bandwidth", Unit::Rate, "The shaper's rate.");
const SHAPED: Stat = Stat::gauge(
    0,
    "shaped",
    Unit::Count,
    "1 if aqmctl status finds this direction shaped as the file asks, and else 0.",
);
const READABLE: Stat = Stat::gauge(
    0,
    "configuration_ok",
    Unit::Count,
    "1 if the configuration can be read and compared with the kernel, and else 0.",
);
const NAMED: Stat = Stat::gauge(
    0,
    "info",
    Unit::Count,
    "1, with the name of the host's device.",
);
const CONTROL_STATE: Stat = Stat::gauge(
    0,
    "state",
    Unit::Count,
    "1 for what rate control is doing, and 0 for the other states.",
);
const CONTROL: [Stat; 5] = [
    Stat::gauge(
        0,
        "delay",
        Unit::Time,
        "The queueing delay beyond the shaper.",
    ),
    Stat::gauge(0, "reflectors", Unit::Count, "The reflectors that answer."),
    Stat::counter(0, "cuts", "Times that rate control has found a queue."),
    Stat::gauge(0, "min", Unit::Rate, "The least rate."),
    Stat::gauge(0, "max", Unit::Rate, "The greatest rate."),
];

#[derive(clap::Args)]
pub struct Metrics {
    /// Replace this file in one step, as node_exporter's textfile collector needs
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Add each host's and each class's series, with its address or name. Only the owner of FILE's directory can then read FILE
    #[arg(long)]
    hosts: bool,
    /// With --hosts, the most classes of a tree. A larger tree gives its busiest
    #[arg(long, value_name = "N", default_value_t = classes::BUSIEST, requires = "hosts")]
    classes: usize,
    /// The configuration for aqm_shaped [default: /etc/aqmctl.toml, if it is there]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

impl Metrics {
    pub fn run(&self) -> Result<()> {
        let mut families = Families::default();
        // A device that has gone must not leave its last series standing.
        let outcome = self.add_qdiscs(&mut families);
        if outcome
            .as_ref()
            .is_err_and(|error| error.is::<UsageError>())
        {
            return outcome;
        }
        let text = self.finish(families);
        match &self.output {
            Some(path) if self.hosts => aqm_report::replace_private(path, &text)?,
            Some(path) => aqm_report::replace(path, &text)?,
            None => stdout().write_all(text.as_bytes())?,
        }
        outcome
    }

    /// The text of every qdisc, for `aqmctl web`.
    #[cfg(feature = "web")]
    pub fn served(config: Option<PathBuf>, hosts: bool) -> Result<String> {
        let (output, selection, mut families) = Default::default();
        let metrics = Self {
            output,
            hosts,
            classes: classes::BUSIEST,
            config,
            selection,
        };
        metrics.add_qdiscs(&mut families)?;
        Ok(metrics.finish(families))
    }

    fn finish(&self, mut families: Families) -> String {
        let usual = Some(Path::new(CONFIGURATION)).filter(|path| path.exists());
        if let Some(path) = self.config.as_deref().or(usual) {
            families.add_status(path);
        }
        String::from_iter(families.0.into_values())
    }

    fn add_qdiscs(&self, families: &mut Families) -> Result<()> {
        let mut reader = self.selection.open()?;
        let readings = readings(&mut reader)?;
        let classes = classes::read(&mut reader, &readings, self.classes)?;
        let mut pairs = readings.iter().zip(&classes);
        if self.hosts && pairs.any(|(reading, classes)| classes::hides_hosts(reading, classes)) {
            log(classes::HIDDEN);
        }
        if self.hosts {
            let given = Given::load(self.config.as_deref()).unwrap_or_default();
            families.add_names(&Names::read(&given), &classes);
        }
        for (reading, classes) in readings.iter().zip(classes) {
            families.add_qdisc(reading);
            for (owner, class) in classes {
                if self.hosts || matches!(owner, Owner::Tier(_)) {
                    families.add_class(reading, &owner, &class);
                }
            }
        }
        Ok(())
    }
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
        if let Some(rate) = reading.bandwidth() {
            self.add("aqm", &labels, &BANDWIDTH, rate);
        }
        let Some(it) = reading.control else { return };
        for (stat, value) in CONTROL
            .iter()
            .zip([it.delay, it.reflectors, it.cuts, it.min, it.max])
        {
            self.add("aqm_control", &labels, stat, value);
        }
        for state in State::ALL {
            let labels = format!("{labels},state=\"{}\"", state.name());
            self.add(
                "aqm_control",
                &labels,
                &CONTROL_STATE,
                (state == it.state).into(),
            );
        }
    }

    /// A wrong file must not cost the other series.
    fn add_status(&mut self, path: &Path) {
        let findings = config::load(path).and_then(|interfaces| status::inspect(&interfaces));
        let findings = findings.inspect_err(|error| log(format_args!("Warning: {error:#}")));
        let file = format!("file={}", quoted(&path.to_string_lossy()));
        self.add("aqm", &file, &READABLE, findings.is_ok().into());
        for finding in findings.iter().flatten() {
            let labels = format!(
                "interface={},direction=\"{}\"",
                quoted(&finding.interface),
                finding.way.name()
            );
            self.add("aqm", &labels, &SHAPED, finding.is_shaped().into());
        }
    }

    /// A name is no label of the host's own series, which would start anew whenever it changed.
    fn add_names(&mut self, names: &Names, classes: &[Classes]) {
        let owners = classes.iter().flat_map(Classes::keys);
        for address in BTreeSet::from_iter(owners.filter_map(Owner::address)) {
            if let Some(name) = names.of(address) {
                let labels = format!("host=\"{address}\",name={}", quoted(name));
                self.add("aqm_host", &labels, &NAMED, 1);
            }
        }
    }

    fn add_class(&mut self, reading: &Reading, owner: &Owner, class: &Class) {
        let (prefix, own_labels) = match owner {
            Owner::Tier(name) => ("aqm_tier", format!("tier=\"{name}\"")),
            Owner::Class { id: 0, .. } => return,
            Owner::Class { id, name } => {
                ("aqm_class", format!("class={},id=\"{id}\"", quoted(name)))
            }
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
        if let Some(listed) = &class.listed {
            let is_limited = class.usage.get(&STATE) == Some(tree::State::Limited as u64);
            let values = [listed.class.min, listed.class.max, is_limited.into()];
            for (stat, value) in CLASS.iter().zip(values) {
                self.add(prefix, &labels, stat, value);
            }
        }
    }
}

fn counted(counters: &Counters) -> impl Iterator<Item = (&'static Stat, u64)> {
    (COUNTERS.iter()).zip(counters.named().map(|(_, value)| value))
}

fn labels(Reading { device, qdisc, .. }: &Reading) -> String {
    format!(
        "device={},kind=\"{}\",handle=\"{}\",parent=\"{}\"",
        quoted(device),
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

fn quoted(text: &str) -> String {
    format!("\"{}\"", escaped(text).replace('"', "\\\""))
}

fn escaped(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace('\n', "\\n");
    text.replace(char::is_control, "?")
}
