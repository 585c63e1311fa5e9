// SPDX-License-Identifier: GPL-2.0

//! `aqmctl watch`. However it ends, its last picture stays.

use super::chart;
use super::pager::Pager;
use super::sampler::{interval, End, Reading, Sample, Sampler};
use super::screen::{self, Screen};
use crate::place::Selection;
use anyhow::Result;
use aqm_core::uapi::shared::{DELAY, ECN_MARK, INPUT_RATE, PROB};
use aqm_netlink::Handle;
use aqm_report::Table;
use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// Each measure's name, unit and decimal places.
const MEASURES: [(&str, &str, usize); 7] = [
    ("delay", "ms", 2),
    ("input", "Mbit/s", 2),
    ("output", "Mbit/s", 2),
    ("prob", "%", 3),
    ("drops", "/s", 1),
    ("marks", "/s", 1),
    ("bandwidth", "Mbit/s", 2),
];
/// The places there of the measures by which qdiscs are ranked, and of the one that not all have.
const OUTPUT: usize = 2;
const DROPS: usize = 4;
const BANDWIDTH: usize = 6;
type Point = [f64; MEASURES.len()];

/// More points than a terminal has columns.
const HISTORY: usize = 1000;
/// The columns to the left of a chart.
const LEGEND: usize = 28;
/// A chart of this many rows for each measure fills a tall terminal.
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
    /// When each point's time began.
    starts: VecDeque<Duration>,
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
        let mut pager = Pager::open()?;
        while let Some(sample) = sampler.sample()? {
            let elapsed = sample.elapsed;
            traces = advance(traces, sample);
            let Some(screen) = Screen::find() else {
                screen::show(&String::from_iter(
                    traces.values().filter_map(|trace| trace.line(elapsed)),
                ))?;
                continue;
            };
            if !pager.show(screen, &picture(&traces, screen), &sampler)? {
                break;
            }
        }
        Ok(())
    }
}

fn advance(mut traces: Traces, sample: Sample) -> Traces {
    let at = sample.elapsed;
    let trace = |last: Reading| {
        let key = (last.qdisc.device, last.qdisc.parent, last.qdisc.handle);
        let (mut points, mut starts) = Default::default();
        if let Some(old) = traces.remove(&key) {
            (points, starts) = (old.points, old.starts);
            starts.push_back(old.at);
            starts.drain(..starts.len().saturating_sub(HISTORY));
            points.push_back(point(&old.last, &last, (at - old.at).as_secs_f64()));
            points.drain(..points.len().saturating_sub(HISTORY));
        }
        (
            key,
            Trace {
                last,
                at,
                points,
                starts,
            },
        )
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
        new.bandwidth().map_or(f64::NAN, |rate| rate as f64 * 8e-6),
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
        line.extend(
            self.last
                .way()
                .map(|way| format!(" direction {}", way.name())),
        );
        line.extend(self.last.control.map(|it| {
            format!(
                " control {} modem {:.2}ms reflectors {}",
                it.state.name(),
                it.delay as f64 / 1e3,
                it.reflectors
            )
        }));
        Some(line + "\n")
    }

    fn name(&self) -> String {
        match self.last.way() {
            Some(way) => format!("{}: {}", way.name(), self.last.title()),
            None => self.last.title(),
        }
    }

    /// What it has sent and dropped in the last few samples, so that the order does not flicker.
    fn activity(&self) -> [u64; 2] {
        let sum = |measure| {
            self.points
                .iter()
                .rev()
                .take(10)
                .map(|point| point[measure])
                .sum::<f64>()
        };
        [OUTPUT, DROPS].map(|measure| (sum(measure) * 1e6) as u64)
    }

    /// Seconds before now, under a chart of `width` columns.
    fn axis(&self, width: usize) -> String {
        const TICK: usize = 12;
        let start = |age: usize| self.starts.iter().nth_back(age);
        let gap = start(0).map_or(Duration::ZERO, |start| self.at - *start);
        // The first sample gives no scale yet.
        let ticks = if gap.is_zero() {
            0
        } else {
            width.saturating_sub(3) / TICK
        };
        let labels = (1..=ticks).rev().map(|tick| {
            let age = tick * TICK + 2;
            let ago = start(age).map_or(gap * (age as u32 + 1), |start| self.at - *start);
            format!("{:<TICK$}", format!("╵-{:.1}s", ago.as_secs_f64()))
        });
        format!("{:>1$}", String::from_iter(labels) + "now", LEGEND + width)
    }

    /// A title, a chart of `rows` for each measure, which reaches up to its greatest value, and the
    /// time axis.
    fn picture(&self, columns: usize, rows: usize) -> Vec<String> {
        let counters = &self.last.qdisc.counters;
        let mut lines = vec![format!(
            "{}   queued {}   sent {}   dropped {}",
            self.name(),
            counters.qlen,
            counters.sent_packets,
            counters.drops
        )];
        lines.extend(self.last.control.map(|it| {
            let (state, delay) = (it.state.name(), it.delay as f64 / 1e3);
            format!(
                " rate control: {state}   modem's queue {delay:.1} ms   reflectors {}",
                it.reflectors
            )
        }));
        let width = columns.saturating_sub(LEGEND);
        let count = BANDWIDTH + usize::from(self.last.bandwidth().is_some());
        for (index, &(name, unit, places)) in MEASURES[..count].iter().enumerate() {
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
                    " {label:<9}{:<17}{edge}{bars}",
                    value.unwrap_or_default()
                ));
            }
        }
        lines.push(self.axis(width));
        lines
    }
}

/// Charts if all fit, and else a line for each qdisc, the busiest first.
fn picture(traces: &Traces, Screen { columns, rows }: Screen) -> Vec<String> {
    let frames = traces
        .values()
        .map(|trace| 2 + usize::from(trace.last.control.is_some()));
    let height = rows.saturating_sub(frames.sum()) / (MEASURES.len() * traces.len().max(1));
    if height != 0 {
        let pictures = traces
            .values()
            .map(|trace| trace.picture(columns, height.min(MAX_CHART_ROWS)));
        return pictures.flatten().collect();
    }
    let mut traces = Vec::from_iter(traces.values());
    traces.sort_by_cached_key(|trace| Reverse(trace.activity()));
    let shown = [0, OUTPUT, BANDWIDTH, DROPS];
    let headings = ["qdisc", "delay ms", "out Mbit/s", "set Mbit/s", "drops/s"];
    let mut table = Table::new(headings);
    for trace in traces {
        let point = trace.points.back().unwrap_or(&[f64::NAN; MEASURES.len()]);
        let cells = shown.iter().zip(&headings[1..]).map(|(&index, heading)| {
            format!(
                "{:>1$}",
                number(point[index], MEASURES[index].2),
                heading.len()
            )
        });
        table.row([trace.name()].into_iter().chain(cells));
    }
    table.plain().lines().map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::{Duration, Reading, Trace, VecDeque};

    #[test]
    fn the_axis_has_ticks_from_the_second_sample_on() {
        let mut trace = Trace {
            last: Reading {
                device: "eth0".into(),
                qdisc: aqm_netlink::Qdisc::default(),
                statistics: None,
                control: None,
            },
            at: Duration::from_secs(1),
            points: VecDeque::new(),
            starts: VecDeque::new(),
        };
        assert_eq!(trace.axis(20).trim(), "now");
        trace.starts.push_back(Duration::ZERO);
        assert!(trace.axis(20).contains("╵-15.0s"));
    }
}
