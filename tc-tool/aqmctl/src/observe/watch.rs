// SPDX-License-Identifier: GPL-2.0

//! `aqmctl watch`. However it ends, its last picture stays.

use super::sampler::{interval, End, Heading, Reading, Sample, Sampler, Stamp};
use super::screen::{Page, Screen};
use crate::autorate::Report;
use crate::place::Selection;
use crate::show::json_lines;
use anyhow::Result;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::shared::{DELAY, ECN_MARK, INPUT_RATE, PROB};
use aqm_netlink::Handle;
use aqm_report::Table;
use ratatui::widgets::{RenderDirection, Sparkline};
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::io::{stdout, Write};
use std::time::Duration;

/// Each measure's name and unit, how many of that unit make one of [`Point`]'s, and its decimals.
const MEASURES: [(&str, &str, f64, usize); 7] = [
    ("delay", "ms", 1e-3, 2),
    ("input", "Mbit/s", 8e-6, 2),
    ("output", "Mbit/s", 8e-6, 2),
    ("prob", "%", 100.0, 3),
    ("drops", "/s", 1.0, 1),
    ("marks", "/s", 1.0, 1),
    ("bandwidth", "Mbit/s", 8e-6, 2),
];
/// The places there of the measures by which qdiscs are ranked, and of the one that not all have.
const OUTPUT: usize = 2;
const DROPS: usize = 4;
const BANDWIDTH: usize = 6;
/// The measures in the units of [`Object`]. What the qdisc does not report is not a number.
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

/// A point in JSON: microseconds, bytes a second, a probability and packets a second.
#[derive(Serialize)]
struct Object<'a> {
    #[serde(flatten)]
    heading: Heading<'a>,
    delay: f64,
    input_rate: f64,
    output_rate: f64,
    prob: f64,
    drop_rate: f64,
    mark_rate: f64,
    bandwidth: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    control: Option<Report>,
}

impl Watch {
    pub fn run(&self, json: bool) -> Result<()> {
        // A rate takes two samples, so the first is not shown and does not count.
        let end = End {
            count: self.end.count.map(|count| count.saturating_add(1)),
            duration: self.end.duration.map(|duration| duration + self.interval),
        };
        let (mut sampler, _) = Sampler::new(&self.selection, self.interval, &end)?;
        let mut traces = Traces::new();
        let mut screen = Screen::open().filter(|_| !json);
        while let Some(sample) = sampler.sample()? {
            let stamp = sample.stamp();
            traces = advance(traces, sample);
            if let Some(screen) = &mut screen {
                if !screen.show(&sampler, |page| draw(&traces, page))? {
                    break;
                }
            } else if json {
                let objects = traces.values().filter_map(|trace| trace.object(stamp));
                stdout().write_all(&json_lines(objects)?)?;
            } else {
                let lines = traces.values().filter_map(Trace::line);
                stdout().write_all(String::from_iter(lines).as_bytes())?;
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
    let gauge = |which| stat(new, which).map_or(f64::NAN, |value| value as f64);
    // A qdisc that was made anew counts from 0 again.
    let rate = |old: u64, new: u64| new.checked_sub(old).unwrap_or(new) as f64 / seconds;
    let marks = stat(old, &ECN_MARK).zip(stat(new, &ECN_MARK));
    let (before, after) = (&old.qdisc.counters, &new.qdisc.counters);
    [
        gauge(&DELAY),
        gauge(&INPUT_RATE),
        rate(before.sent_bytes, after.sent_bytes),
        gauge(&PROB) / DECIMAL_ONE as f64,
        rate(before.drops.into(), after.drops.into()),
        marks.map_or(f64::NAN, |(old, new)| rate(old, new)),
        new.bandwidth().map_or(f64::NAN, |rate| rate as f64),
    ]
}

/// A value in the unit of its measure. A dash stands for what the qdisc does not report.
fn number(value: f64, measure: usize) -> String {
    let (.., scale, places) = MEASURES[measure];
    if value.is_nan() {
        "-".to_owned()
    } else {
        format!("{:.places$}", value * scale)
    }
}

/// Bars that reach `top` at the full height of `rows`. The first value is at the right edge.
fn bars(newest_first: &[f64], top: f64, rows: usize) -> Sparkline<'static> {
    let eighths = rows as u64 * 8;
    // Rounding up keeps a small value apart from none.
    let height = |value: &f64| (value / top * eighths as f64).ceil() as u64;
    Sparkline::default()
        .data(newest_first.iter().map(height))
        .max(eighths)
        .direction(RenderDirection::RightToLeft)
}

impl Trace {
    fn object(&self, stamp: Stamp) -> Option<Object> {
        let [delay, input_rate, output_rate, prob, drop_rate, mark_rate, bandwidth] =
            *self.points.back()?;
        Some(Object {
            heading: self.last.heading(stamp),
            delay,
            input_rate,
            output_rate,
            prob,
            drop_rate,
            mark_rate,
            bandwidth,
            control: self.last.control,
        })
    }

    fn line(&self) -> Option<String> {
        let mut line = format!("{:.2}s {}", self.at.as_secs_f64(), self.last.title());
        for (index, (name, unit, ..)) in MEASURES.iter().enumerate() {
            line += &format!(
                " {name} {}{unit}",
                number(self.points.back()?[index], index)
            );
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
        [OUTPUT, DROPS].map(|measure| sum(measure).ceil() as u64)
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
    fn draw(&self, page: &mut Page, rows: usize) {
        let counters = &self.last.qdisc.counters;
        page.line(&format!(
            "{}   queued {}   sent {}   dropped {}",
            self.name(),
            counters.qlen,
            counters.sent_packets,
            counters.drops
        ));
        if let Some(it) = self.last.control {
            let (state, delay) = (it.state.name(), it.delay as f64 / 1e3);
            page.line(&format!(
                " rate control: {state}   modem's queue {delay:.1} ms   reflectors {}",
                it.reflectors
            ));
        }
        let width = usize::from(page.rest.width).saturating_sub(LEGEND);
        let count = BANDWIDTH + usize::from(self.last.bandwidth().is_some());
        for (index, &(name, unit, ..)) in MEASURES[..count].iter().enumerate() {
            let shown = self.points.iter().rev().take(width);
            let values = Vec::from_iter(shown.map(|point| point[index]));
            let top = values.iter().copied().fold(f64::NAN, f64::max);
            let now = self.points.back().map_or(f64::NAN, |point| point[index]);
            let figure = |value| format!("{:>9} {unit}", number(value, index));
            let legend = (0..rows).map(|row| {
                let (label, figure) = match row {
                    0 => (name, figure(now)),
                    1 => ("  peak", figure(top)),
                    _ => ("", String::new()),
                };
                let edge = if row + 1 == rows { '└' } else { '│' };
                format!(" {label:<9}{figure:<17}{edge}")
            });
            page.beside(legend, LEGEND as u16, bars(&values, top, rows));
        }
        page.line(&self.axis(width));
    }
}

/// Charts if all fit, and else a line for each qdisc, the busiest first.
fn draw(traces: &Traces, page: &mut Page) {
    let frames = traces
        .values()
        .map(|trace| 2 + usize::from(trace.last.control.is_some()));
    let rows = usize::from(page.rest.height).saturating_sub(frames.sum());
    let height = (rows / (MEASURES.len() * traces.len().max(1))).min(MAX_CHART_ROWS);
    if height != 0 {
        return traces.values().for_each(|trace| trace.draw(page, height));
    }
    let mut traces = Vec::from_iter(traces.values());
    traces.sort_by_cached_key(|trace| Reverse(trace.activity()));
    let shown = [0, OUTPUT, BANDWIDTH, DROPS];
    let headings = ["qdisc", "delay ms", "out Mbit/s", "set Mbit/s", "drops/s"];
    let mut table = Table::new(headings);
    for trace in traces {
        let point = trace.points.back().unwrap_or(&[f64::NAN; MEASURES.len()]);
        let cells = shown
            .iter()
            .zip(&headings[1..])
            .map(|(&index, heading)| format!("{:>1$}", number(point[index], index), heading.len()));
        table.row([trace.name()].into_iter().chain(cells));
    }
    page.list(&Vec::from_iter(table.plain().lines()));
}

#[cfg(test)]
mod tests {
    use super::{bars, Duration, Reading, Trace, VecDeque};
    use ratatui::{buffer::Buffer, widgets::Widget};

    #[test]
    fn the_newest_values_fill_the_chart_from_the_right_and_only_zero_is_blank() {
        for (values, top, lines) in [
            (&[4.0, 3.0, 1.0, 0.0][..], 4.0, &["   ▄█", "  ▄██"][..]),
            (&[4.0, 0.001, 4.0], 4.0, &["▁█"]),
            (&[0.0, f64::NAN], 0.0, &["  "]),
        ] {
            let expected = Buffer::with_lines(lines.iter().copied());
            let mut drawn = Buffer::empty(expected.area);
            bars(values, top, lines.len()).render(expected.area, &mut drawn);
            assert_eq!(drawn, expected);
        }
    }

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
