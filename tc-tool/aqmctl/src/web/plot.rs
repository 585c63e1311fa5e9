// SPDX-License-Identifier: GPL-2.0

//! Plots over time, as SVG. No text of a user's goes into one.

use crate::history::store::{Period, Series};
use anyhow::Result;
use jiff::{tz::Offset, Timestamp};
use plotters::prelude::*;

/// The pixels to the left of the plotted area and to its right.
pub const MARGINS: [u32; 2] = [40, 8];
const TIME_AXIS: u32 = 22;
/// The least pixels between the times on the axis, and the seconds that there may be.
const TICK_PIXELS: i64 = 72;
#[rustfmt::skip]
const TICKS: [i64; 22] = [
    1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200,
    DAY, 2 * DAY, 7 * DAY, 30 * DAY, 91 * DAY,
];
const DAY: i64 = 86_400;

/// What a mark stands for. The plots have its number for a colour, and the style sheet has the colours.
#[derive(Clone, Copy, PartialEq)]
pub struct Ink(pub u8);

impl Ink {
    /// The first so many stand for the busiest devices or classes.
    pub const USERS: u8 = 6;
    pub const OTHERS: Self = Self(6);
    pub const SHAPER: Self = Self(7);
    pub const DOWNLOAD: Self = Self(8);
    pub const UPLOAD: Self = Self(9);
    pub const WORST: Self = Self(10);
    const GRID: Self = Self(11);
    const LABEL: Self = Self(12);

    fn colour(self) -> RGBColor {
        RGBColor(0, 1, self.0)
    }

    pub fn class(self) -> String {
        format!("swatch ink{}", self.0)
    }
}

/// A value for each column of a series, or none where the link was not watched.
pub struct Trace<'a> {
    pub ink: Ink,
    pub series: &'a Series,
    pub values: Vec<Option<f64>>,
}

impl Trace<'_> {
    /// The outline of each unbroken run of columns, within a period.
    fn runs(&self, period: Period) -> Vec<Vec<(i64, f64)>> {
        let (mut runs, step) = (vec![Vec::new()], self.series.step);
        for (start, value) in (self.series.start..)
            .step_by(step as usize)
            .zip(&self.values)
        {
            match (value, runs.last_mut()) {
                (Some(value), Some(run)) => {
                    run.extend(
                        [start, start + step].map(|at| (at.clamp(period.from, period.to), *value)),
                    );
                }
                _ => runs.push(Vec::new()),
            }
        }
        runs.retain(|run| !run.is_empty());
        runs
    }
}

/// What the plots of one page share.
pub struct Frame {
    pub period: Period,
    /// In pixels.
    pub width: u32,
    pub zone: Offset,
}

impl Frame {
    /// Draws areas down to zero, each over the one before, and then lines. The scale reaches at
    /// least up to `least`.
    pub fn draw(
        &self,
        areas: &[Trace],
        lines: &[Trace],
        least: f64,
        has_times: bool,
    ) -> Result<String> {
        let values = areas
            .iter()
            .chain(lines)
            .flat_map(|it| it.values.iter().flatten());
        let top = values.fold(least, |top, &value| top.max(value)) * 1.06;
        let (Period { from, to }, (tick, times)) = (self.period, self.ticks());
        let below = if has_times { TIME_AXIS } else { 6 };
        let height = (self.width / 7).clamp(84, 124) + below;
        let mut svg = String::new();
        {
            let canvas =
                SVGBackend::with_string(&mut svg, (self.width, height)).into_drawing_area();
            let mut chart = ChartBuilder::on(&canvas)
                .margin_top(6)
                .margin_right(MARGINS[1])
                .y_label_area_size(MARGINS[0])
                .x_label_area_size(below)
                .build_cartesian_2d((from..to).with_key_points(times), 0.0..top)?;
            let time = |&time: &i64| {
                if has_times {
                    self.label(time, tick)
                } else {
                    String::new()
                }
            };
            (chart.configure_mesh())
                .y_labels(5)
                .max_light_lines(0)
                .set_all_tick_mark_size(3)
                .bold_line_style(Ink::GRID.colour())
                .axis_style(TRANSPARENT)
                .label_style(("sans-serif", 14).into_font().color(&Ink::LABEL.colour()))
                .x_label_formatter(&time)
                .y_label_formatter(&|value| ((value * 1e6).round() / 1e6).to_string())
                .draw()?;
            for trace in areas {
                chart.draw_series(trace.runs(self.period).into_iter().map(|mut run| {
                    run.extend([(run[run.len() - 1].0, 0.0), (run[0].0, 0.0)]);
                    Polygon::new(run, trace.ink.colour())
                }))?;
            }
            for trace in lines {
                let runs = trace.runs(self.period).into_iter();
                chart.draw_series(runs.map(|run| PathElement::new(run, trace.ink.colour())))?;
            }
            canvas.present()?;
        }
        Ok(svg)
    }

    /// The seconds between the times on the axis, and those times. They are round in the reader's zone.
    fn ticks(&self) -> (i64, Vec<i64>) {
        let (Period { from, to }, width) = (self.period, i64::from(self.width));
        let least = (to - from) * TICK_PIXELS / width;
        let tick = TICKS.into_iter().find(|&it| it > least).unwrap_or(least);
        let first = from + (-from - i64::from(self.zone.seconds())).rem_euclid(tick);
        // A label at the very end would be cut off.
        let last = to - (to - from) * 20 / width;
        (tick, (first..last).step_by(tick as usize).collect())
    }

    fn label(&self, time: i64, tick: i64) -> String {
        let local = self
            .zone
            .to_datetime(Timestamp::from_second(time).unwrap_or_default());
        let form = match tick {
            ..60 => "%H:%M:%S",
            _ if local.time() == jiff::civil::Time::midnight() => "%-d %b",
            _ => "%H:%M",
        };
        local.strftime(form).to_string()
    }
}
