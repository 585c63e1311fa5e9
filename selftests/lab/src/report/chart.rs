// SPDX-License-Identifier: GPL-2.0

//! SVG plots.

use anyhow::Result;
use plotters::prelude::*;
use std::ops::Range;

/// Okabe and Ito's colours, which most colour-blind readers can tell apart, and seven more.
const COLOURS: [RGBColor; 14] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 34, 85),
    RGBColor(153, 153, 51),
    RGBColor(140, 140, 140),
    RGBColor(51, 34, 136),
    RGBColor(102, 61, 20),
    RGBColor(120, 200, 80),
    RGBColor(228, 26, 28),
];
const FONT: &str = "sans-serif";
const PLOT: (u32, u32) = (560, 300);
const LEGEND_LINE: i32 = 18;

#[derive(Clone, Debug)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    joined: bool,
}

/// A plot of lines and points. Series of one name share a colour.
#[derive(Clone, Debug, Default)]
pub struct Chart {
    title: String,
    labels: [String; 2],
    logarithmic: [bool; 2],
    series: Vec<Series>,
}

/// Four significant digits, without an exponent.
fn tick(value: f64) -> String {
    format!("{value:.3e}")
        .parse::<f64>()
        .unwrap_or(value)
        .to_string()
}

impl Chart {
    /// An empty plot.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Chart {
            title: title.into(),
            labels: [x_label.into(), y_label.into()],
            ..Self::default()
        }
    }

    /// Makes the x axis logarithmic.
    pub fn log_x(mut self) -> Self {
        self.logarithmic[0] = true;
        self
    }

    /// Makes the y axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.logarithmic[1] = true;
        self
    }

    /// Adds a line.
    pub fn line(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.series.push(Series {
            name: name.into(),
            points: Vec::from_iter(points),
            joined: true,
        });
    }

    /// Adds separate points.
    pub fn points(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.series.push(Series {
            name: name.into(),
            points: Vec::from_iter(points),
            joined: false,
        });
    }

    /// Adds a line from two of a [`crate::LinkSeries`]'s lists.
    pub fn over_time(&mut self, name: &str, time_s: &[f32], values: &[f32]) {
        self.line(
            name,
            time_s
                .iter()
                .zip(values)
                .map(|(&time, &value)| (time.into(), value.into())),
        );
    }

    /// Whether there is nothing to draw.
    pub fn is_empty(&self) -> bool {
        self.series.iter().all(|series| series.points.is_empty())
    }

    /// A series' points as drawn: in decades on a logarithmic axis, which cannot show zeros.
    fn placed<'a>(&self, series: &'a Series) -> impl Iterator<Item = (f64, f64)> + 'a {
        let [log_x, log_y] = self.logarithmic;
        let place = |value: f64, log| if log { value.log10() } else { value };
        (series
            .points
            .iter()
            .map(move |&(x, y)| (place(x, log_x), place(y, log_y))))
        .filter(|(x, y)| x.is_finite() && y.is_finite())
    }

    fn range(&self, axis: usize) -> Range<f64> {
        let values = self
            .series
            .iter()
            .flat_map(|series| self.placed(series))
            .map(|(x, y)| [x, y][axis]);
        let (low, high) = values.fold((f64::MAX, f64::MIN), |(low, high), v| {
            (low.min(v), high.max(v))
        });
        if low > high {
            return 0.0..1.0;
        }
        if self.logarithmic[axis] {
            return low.floor()..high.ceil().max(low.floor() + 1.0);
        }
        let margin = if high > low {
            (high - low) * 0.05
        } else {
            high.abs().max(1.0) * 0.05
        };
        if self.series.iter().any(|series| series.joined) {
            low.min(0.0)..high + margin
        } else {
            low - margin..high + margin
        }
    }

    /// Each name, with the place of its entry below the plot.
    fn legend(&self) -> Vec<(&str, (i32, i32))> {
        let mut entries = Vec::<(&str, _)>::new();
        let (mut x, mut y) = (20, PLOT.1 as i32 + 6);
        for Series { name, .. } in &self.series {
            if entries.iter().all(|(known, _)| known != name) {
                let width = 28 + 7 * name.chars().count() as i32;
                if x > 20 && x + width > PLOT.0 as i32 {
                    (x, y) = (20, y + LEGEND_LINE);
                }
                entries.push((name, (x, y)));
                x += width;
            }
        }
        entries
    }

    /// Draws it.
    pub fn svg(&self) -> Result<String> {
        let legend = self.legend();
        let height = legend
            .last()
            .map_or(PLOT.1, |(_, (_, y))| (y + LEGEND_LINE) as u32);
        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (PLOT.0, height)).into_drawing_area();
        canvas.fill(&WHITE)?;
        let area = canvas.split_vertically(PLOT.1).0;
        let ranges = [self.range(0), self.range(1)];
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, (FONT, 18))
            .margin(8)
            .margin_right(20)
            .x_label_area_size(38)
            .y_label_area_size(62)
            .build_cartesian_2d(ranges[0].clone(), ranges[1].clone())?;
        let label = |axis: usize, value: f64| {
            tick(if self.logarithmic[axis] {
                10f64.powf(value)
            } else if value.abs() < (ranges[axis].end - ranges[axis].start) * 1e-9 {
                // Ticks are sums of steps, and miss zero by a rounding error.
                0.0
            } else {
                value
            })
        };
        let ticks = |axis: usize| match self.logarithmic[axis] {
            true => (ranges[axis].end - ranges[axis].start) as usize + 1,
            false => 8,
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 14))
            .x_desc(&self.labels[0])
            .y_desc(&self.labels[1])
            .x_labels(ticks(0))
            .y_labels(ticks(1))
            .x_label_formatter(&|&x| label(0, x))
            .y_label_formatter(&|&y| label(1, y))
            .draw()?;
        for (&(name, (x, y)), colour) in legend.iter().zip(COLOURS.iter().cycle()) {
            for series in self.series.iter().filter(|series| series.name == name) {
                let points = self.placed(series);
                if series.joined {
                    chart.draw_series(LineSeries::new(points, colour.mix(0.85)))?;
                } else {
                    chart.draw_series(
                        points.map(|point| Circle::new(point, 4, colour.mix(0.8).filled())),
                    )?;
                }
            }
            canvas.draw(&Rectangle::new([(x, y), (x + 10, y + 10)], colour.filled()))?;
            canvas.draw(&Text::new(name, (x + 14, y), (FONT, 15)))?;
        }
        canvas.present()?;
        drop((chart, ranges));
        drop((area, canvas));
        Ok(svg)
    }

    /// Writes it as an SVG file.
    pub fn save(&self, path: impl AsRef<std::path::Path>) -> Result<()> {
        super::write(path.as_ref(), &self.svg()?)
    }
}
