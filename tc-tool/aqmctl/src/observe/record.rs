// SPDX-License-Identifier: GPL-2.0

//! `aqmctl record`: a line for each qdisc in each sample.

use super::output::Destination;
use super::sampler::{interval, End, Reading, Sample, Sampler, Stamp};
use crate::autorate::Report;
use crate::diagnostic::UsageError;
use crate::place::Selection;
use crate::{kinds, show};
use anyhow::Result;
use aqm_netlink::Counters;
use aqm_tc::Statistics;
use serde::Serialize;
use std::collections::BTreeMap;
use std::time::Duration;

/// Every line carries it, so that any part of a recording can be read alone. New keys and columns
/// leave it as it is.
const VERSION: u32 = 1;

const FIRST_COLUMNS: [&str; 7] = [
    "version", "time", "elapsed", "dev", "kind", "handle", "parent",
];
const LAST_COLUMNS: [&str; 5] = [
    "bandwidth",
    "control_state",
    "control_delay",
    "control_reflectors",
    "control_cuts",
];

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
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Line<'a> {
    version: u32,
    #[serde(flatten)]
    stamp: Stamp,
    #[serde(flatten)]
    qdisc: show::Object<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    control: Option<Report>,
}

impl Record {
    pub fn run(&self, json: bool) -> Result<()> {
        let extension = (self.destination.output.as_ref()).and_then(|path| path.extension());
        let is_csv = match self.format {
            Some(Format::Csv) if json => {
                return Err(UsageError("-j contradicts --format csv.".into()).into())
            }
            Some(format) => format == Format::Csv,
            None => !json && extension.is_some_and(|text| text.eq_ignore_ascii_case("csv")),
        };
        let (mut sampler, _) = Sampler::new(&self.selection, self.interval, &self.end)?;
        let statistics = statistics();
        let mut out = if is_csv {
            let counters = Counters::default().named().map(|(key, _)| key);
            let header =
                csv([[&FIRST_COLUMNS[..], &counters, &statistics, &LAST_COLUMNS].concat()])?;
            self.destination.open(&header, |first| first == header)?
        } else {
            let is_ours = |line: serde_json::Value| line["version"] == VERSION;
            (self.destination).open(b"", |first| {
                serde_json::from_slice(first).is_ok_and(is_ours)
            })?
        };
        while let Some(sample) = sampler.sample()? {
            let readings = sample.readings.iter();
            // One write for each sample, so that an interrupted recording ends with a whole line.
            out.write(&match is_csv {
                true => csv(readings.map(|reading| row(&sample, reading, &statistics)))?,
                false => show::json_lines(readings.map(|reading| Line {
                    version: VERSION,
                    stamp: sample.stamp(),
                    qdisc: show::Object::new(Some(&reading.device), &reading.qdisc, true),
                    control: reading.control,
                }))?,
            })?;
        }
        Ok(())
    }
}

fn csv(rows: impl IntoIterator<Item = Vec<impl AsRef<[u8]>>>) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    (rows.into_iter()).try_for_each(|row| writer.write_record(row))?;
    Ok(writer.into_inner()?)
}

/// The keys of every kind's statistics, as a qdisc of any kind may come while it records.
fn statistics() -> Vec<&'static str> {
    let mut keys = Vec::new();
    for stat in kinds::all().flat_map(|kind| kind.stats()) {
        if !keys.contains(&stat.key) {
            keys.push(stat.key);
        }
    }
    keys
}

fn row(sample: &Sample, reading: &Reading, statistics: &[&str]) -> Vec<String> {
    fn cell(value: Option<impl ToString>) -> String {
        value.map(|it| it.to_string()).unwrap_or_default()
    }
    let (stamp, qdisc, control) = (sample.stamp(), &reading.qdisc, reading.control);
    let mut cells = vec![
        VERSION.to_string(),
        format!("{:.6}", stamp.time),
        format!("{:.6}", stamp.elapsed),
        aqm_report::spreadsheet_text(&reading.device),
        qdisc.kind.clone(),
        qdisc.handle.to_string(),
        qdisc.parent.to_string(),
    ];
    cells.extend(qdisc.counters.named().map(|(_, value)| value.to_string()));
    let values = BTreeMap::from_iter(reading.statistics.iter().flat_map(Statistics::json));
    cells.extend(statistics.iter().map(|&key| {
        let value = values.get(key).map(ToString::to_string);
        cell(value.filter(|text| text != "null"))
    }));
    cells.extend([
        cell(reading.bandwidth()),
        cell(control.map(|it| it.state.name())),
        cell(control.map(|it| it.delay)),
        cell(control.map(|it| it.reflectors)),
        cell(control.map(|it| it.cuts)),
    ]);
    cells
}
