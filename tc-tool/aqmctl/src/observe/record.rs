// SPDX-License-Identifier: GPL-2.0

//! `aqmctl record`: a line for each qdisc in each sample.

use super::sampler::{interval, End, Reading, Sample, Sampler};
use crate::diagnostic::log;
use crate::place::Selection;
use crate::show::{self, Object};
use anyhow::{Context, Result};
use aqm_netlink::Counters;
use aqm_tc::Statistics;
use std::fs::File;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Every line carries it, so that any part of a recording can be read alone. New keys and columns
/// leave it as it is.
const VERSION: u32 = 1;

const RATE_COLUMNS: &str = "bandwidth,control_state,control_delay,control_reflectors,control_cuts";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Jsonl,
    Csv,
}

#[derive(clap::Args)]
pub struct Record {
    /// The time between samples, from 10ms
    #[arg(short, long, value_name = "TIME", default_value = "100ms", value_parser = interval)]
    interval: Duration,
    #[command(flatten)]
    end: End,
    /// JSON Lines or CSV [default: csv if FILE ends in .csv, else jsonl]
    #[arg(short, long)]
    format: Option<Format>,
    /// Write to this file, not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

impl Record {
    pub fn run(&self) -> Result<()> {
        let (mut sampler, present) = Sampler::new(&self.selection, self.interval, &self.end)?;
        let mut out = self
            .output
            .as_deref()
            .map_or(Ok(Output::Standard), Output::create)?;
        let extension = self.output.as_ref().and_then(|path| path.extension());
        let csv = match self.format {
            Some(format) => format == Format::Csv,
            None => extension.is_some_and(|text| text.eq_ignore_ascii_case("csv")),
        };
        let columns = csv.then(|| statistics_of(&present));
        if let Some(columns) = &columns {
            let counters = Counters::default().named().map(|(key, _)| key).join(",");
            let header = format!("version,time,elapsed,dev,kind,handle,parent,{counters}");
            out.write(&format!(
                "{},{RATE_COLUMNS}\n",
                [&[header], &columns[..]].concat().join(",")
            ))?;
        }
        while let Some(sample) = sampler.sample()? {
            let line = |reading| match &columns {
                Some(columns) => row(&sample, reading, columns) + "\n",
                None => object(&sample, reading).to_string() + "\n",
            };
            // One write for each sample, so that an interrupted recording ends with a whole line.
            let lines: String = sample.readings.iter().map(line).collect();
            out.write(&lines)?;
        }
        Ok(())
    }
}

enum Output<'a> {
    Standard,
    /// A file, and the length of its whole lines.
    File(&'a Path, File, u64),
}

impl<'a> Output<'a> {
    fn create(path: &'a Path) -> Result<Self> {
        let is_used = path
            .metadata()
            .is_ok_and(|old| old.is_file() && old.len() != 0);
        let file = File::create(path).context(path.display().to_string())?;
        if is_used {
            log(format_args!(
                "Warning: {} was there already, and is overwritten.",
                path.display()
            ));
        }
        Ok(Self::File(path, file, 0))
    }

    fn write(&mut self, lines: &str) -> Result<()> {
        let Self::File(path, file, length) = self else {
            return Ok(stdout().write_all(lines.as_bytes())?);
        };
        // A full disk takes part of a line. A device or a pipe cannot be cut back.
        let written = file
            .write_all(lines.as_bytes())
            .inspect_err(|_| drop(file.set_len(*length)));
        *length += lines.len() as u64;
        written.with_context(|| format!("cannot write to {}", path.display()))
    }
}

fn seconds(time: Duration) -> String {
    format!("{}.{:06}", time.as_secs(), time.subsec_micros())
}

fn object(sample: &Sample, reading: &Reading) -> Object {
    let mut stamp = Object::default();
    stamp.put("version", VERSION);
    stamp.put("time", seconds(sample.time));
    stamp.put("elapsed", seconds(sample.elapsed));
    let mut object = stamp.followed_by(show::object(Some(&reading.device), &reading.qdisc, true));
    if let Some(control) = reading.control {
        object.put("control", serde_json::json!(control));
    }
    object
}

fn own_statistics(reading: &Reading) -> impl Iterator<Item = (String, aqm_tc::Json)> + '_ {
    reading.statistics.iter().flat_map(Statistics::json)
}

/// The key of each statistic that any of them has.
fn statistics_of(readings: &[Reading]) -> Vec<String> {
    let mut keys = Vec::new();
    for (key, _) in readings.iter().flat_map(own_statistics) {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys
}

fn row(sample: &Sample, reading: &Reading, columns: &[String]) -> String {
    let Reading { device, qdisc, .. } = reading;
    let mut cells = vec![
        VERSION.to_string(),
        seconds(sample.time),
        seconds(sample.elapsed),
        quoted(device),
        qdisc.kind.clone(),
        qdisc.handle.to_string(),
        qdisc.parent.to_string(),
    ];
    cells.extend(qdisc.counters.named().map(|(_, value)| value.to_string()));
    let values: Vec<_> = own_statistics(reading).collect();
    cells.extend(columns.iter().map(|column| {
        let value = values.iter().find(|(key, _)| key == column);
        let value = value.map(|(_, value)| value.to_string());
        value.filter(|text| text != "null").unwrap_or_default()
    }));
    cells.push(
        reading
            .bandwidth()
            .map(|rate| rate.to_string())
            .unwrap_or_default(),
    );
    cells.push(reading.control.map_or(",,,".to_owned(), |it| {
        format!(
            "{},{},{},{}",
            it.state.name(),
            it.delay,
            it.reflectors,
            it.cuts
        )
    }));
    cells.join(",")
}

/// A cell as RFC 4180 has it. A device's name holds no white space.
fn quoted(text: &str) -> String {
    if text.contains([',', '"']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text.to_owned()
    }
}
