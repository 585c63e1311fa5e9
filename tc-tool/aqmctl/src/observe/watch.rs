// SPDX-License-Identifier: GPL-2.0

//! `aqmctl watch`. It changes none of the terminal's modes, so however it ends, there is nothing
//! to restore and its last picture stays.

use super::chart;
use super::sampler::{interval, End, Reading, Sample, Sampler};
use super::screen::{self, Screen};
use crate::place::Selection;
use anyhow::Result;
use aqm_core::uapi::shared::{DELAY, ECN_MARK, INPUT_RATE, PROB};
use aqm_netlink::Handle;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Each measure's name, unit and decimal places.
const MEASURES: [(&str, &str, usize); 6] = [
    ("delay", "ms", 2),
    ("input", "Mbit/s", 2),
    ("output", "Mbit/s", 2),
    ("prob", "%", 3),
    ("drops", "/s", 1),
    ("marks", "/s", 1),
];
type Point = [f64; MEASURES.len()];

/// More points than a terminal has columns.
const HISTORY: usize = 1000;
/// The columns to the left of a chart.
const LEGEND: usize = 25;
/// Six charts of this many rows fill a tall terminal.
const MAX_CHART_ROWS: usize = 6;

#[derive(clap::Args)]
pub struct Watch {
    /// The time between samples, from 10ms
    #[arg(short, long, value_name = "TIME", default_value = "500ms", value_parser = interval)]
    interval: Duration,
    #[command(flatten)]
    end: End,
    #[command(flatten)]
    selection: Selection,
}

/// One qdisc over time.
struct Trace {
    last: Reading,
    at: Duration,
    points: VecDeque<Point>,
}

type Traces = BTreeMap<(u32, Handle, Handle), Trace>;

impl Watch {
    pub fn run(&self) -> Result<()> {
        // A rate takes two samples, so the first is not shown and does not count.
        let end = End {
            count: self.end.count.map(|count| count.saturating_add(1)),
            duration: self.end.duration.map(|duration| duration + self.interval),
        };
        let (mut sampler, _) = Sampler::new(&self.selection, self.interval, &end)?;
        let mut traces = Traces::new();
        while let Some(sample) = sampler.sample()? {
            let elapsed = sample.elapsed;
            traces = advance(traces, sample);
            screen::show(&match Screen::find() {
                Some(screen) => picture(&traces, screen),
                None => (traces.values())
                    .filter_map(|trace| trace.line(elapsed))
                    .collect(),
            })?;
        }
        Ok(())
    }
}

fn advance(mut traces: Traces, sample: Sample) -> Traces {
    let at = sample.elapsed;
    let trace = |last: Reading| {
        let key = (last.qdisc.device, last.qdisc.parent, last.qdisc.handle);
        let mut points = VecDeque::new();
        if let Some(old) = traces.remove(&key) {
            points = old.points;
            points.push_back(point(&old.last, &last, (at - old.at).as_secs_f64()));
            points.drain(..points.len().saturating_sub(HISTORY));
        }
        (key, Trace { last, at, points })
    };
    sample.readings.into_iter().map(trace).collect()
}

fn point(old: &Reading, new: &Reading, seconds: f64) -> Point {
    let stat = |reading: &Reading, stat| reading.statistics.as_ref()?.get(stat);
    let gauge = |which, scale: f64| stat(new, which).map_or(f64::NAN, |value| value as f64 * scale);
    // A qdisc that was made anew counts from 0 again.
    let rate = |old: u64, new: u64| new.checked_sub(old).unwrap_or(new) as f64 / seconds;
    let marks = stat(old, &ECN_MARK).zip(stat(new, &ECN_MARK));
    let (before, after) = (&old.qdisc.counters, &new.qdisc.counters);
    [
        gauge(&DELAY, 1e-3),
        gauge(&INPUT_RATE, 8e-6),
        rate(before.sent_bytes, after.sent_bytes) * 8e-6,
        gauge(&PROB, 1e-10),
        rate(before.drops.into(), after.drops.into()),
        marks.map_or(f64::NAN, |(old, new)| rate(old, new)),
    ]
}

/// A dash stands for what the qdisc does not report.
fn number(value: f64, places: usize) -> String {
    if value.is_nan() {
        "-".to_owned()
    } else {
        format!("{value:.places$}")
    }
}

impl Trace {
    fn line(&self, elapsed: Duration) -> Option<String> {
        let mut line = format!("{:.2}s {}", elapsed.as_secs_f64(), self.last.title());
        for ((name, unit, places), value) in MEASURES.iter().zip(self.points.back()?) {
            line += &format!(" {name} {}{unit}", number(*value, *places));
        }
        Some(line + "\n")
    }

    /// A title and a chart of `rows` for each measure, which reaches up to its greatest value.
    fn picture(&self, columns: usize, rows: usize) -> Vec<String> {
        let counters = &self.last.qdisc.counters;
        let mut lines = vec![format!(
            "{}   queued {}   sent {}   dropped {}",
            self.last.title(),
            counters.qlen,
            counters.sent_packets,
            counters.drops
        )];
        let width = columns.saturating_sub(LEGEND);
        for (index, &(name, unit, places)) in MEASURES.iter().enumerate() {
            let shown = self
                .points
                .iter()
                .skip(self.points.len().saturating_sub(width));
            let values: Vec<_> = shown.map(|point| point[index]).collect();
            let top = values.iter().copied().fold(f64::NAN, f64::max);
            let now = self.points.back().map_or(f64::NAN, |point| point[index]);
            for (row, bars) in chart::bars(&values, top, width, rows).iter().enumerate() {
                let (label, value) = match row {
                    0 => (name, now),
                    1 => ("  peak", top),
                    _ => ("", f64::NAN),
                };
                let value = (row < 2).then(|| format!("{:>9} {unit}", number(value, places)));
                let edge = if row + 1 == rows { '└' } else { '│' };
                lines.push(format!(
                    " {label:<6}{:<17}{edge}{bars}",
                    value.unwrap_or_default()
                ));
            }
        }
        lines
    }
}

fn picture(traces: &Traces, screen: Screen) -> String {
    let Screen { columns, rows } = screen;
    let each = rows / traces.len().max(1);
    let height = (each.saturating_sub(1) / MEASURES.len()).min(MAX_CHART_ROWS);
    let mut lines = Vec::new();
    for trace in traces.values() {
        match height {
            0 => lines.extend(trace.line(trace.at).map(|line| line.trim_end().to_owned())),
            _ => lines.extend(trace.picture(columns, height)),
        }
    }
    screen.picture(&lines)
}
