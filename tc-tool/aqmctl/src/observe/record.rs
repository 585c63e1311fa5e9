// SPDX-License-Identifier: GPL-2.0

//! `aqmctl record`: a line for each qdisc in each sample.

use super::sampler::{interval, End, Reading, Sample, Sampler};
use crate::place::Selection;
use crate::show::{self, Object};
use anyhow::{Context, Result};
use aqm_netlink::Counters;
use aqm_tc::Statistics;
use std::fs::File;
use std::io::{stdout, Write};
use std::path::PathBuf;
use std::time::Duration;

/// Every line carries it, so that any part of a recording can be read alone. New keys and columns
/// leave it as it is.
const VERSION: u32 = 1;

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
        let mut out: Box<dyn Write> = match &self.output {
            Some(path) => Box::new(File::create(path).context(path.display().to_string())?),
            None => Box::new(stdout()),
        };
        let extension = self.output.as_ref().and_then(|path| path.extension());
        let csv = match self.format {
            Some(format) => format == Format::Csv,
            None => extension.is_some_and(|text| text.eq_ignore_ascii_case("csv")),
        };
        let columns = csv.then(|| statistics_of(&present));
        if let Some(columns) = &columns {
            let counters = Counters::default().named().map(|(key, _)| key).join(",");
            let header = format!("version,time,elapsed,dev,kind,handle,parent,{counters}");
            writeln!(out, "{}", [&[header], &columns[..]].concat().join(","))?;
        }
        while let Some(sample) = sampler.sample()? {
            let line = |reading| match &columns {
                Some(columns) => row(&sample, reading, columns) + "\n",
                None => object(&sample, reading).to_string() + "\n",
            };
            // One write for each sample, so that an interrupted recording ends with a whole line.
            let lines: String = sample.readings.iter().map(line).collect();
            out.write_all(lines.as_bytes())?;
        }
        Ok(())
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
    stamp.followed_by(show::object(Some(&reading.device), &reading.qdisc, true))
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
