// SPDX-License-Identifier: GPL-2.0

//! SVG plots.

use anyhow::Result;
use plotters::coord::Shift;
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
const GUIDE: RGBColor = RGBColor(130, 130, 130);
const FONT: &str = "sans-serif";
/// Sizes in pixels. Two plots fit side by side on a laptop's screen.
const PLOT: (u32, u32) = (560, 300);
const LEGEND_LINE: i32 = 18;
const HEADLINE: u32 = 36;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    Line,
    Points,
    Guide,
}

#[derive(Clone, Debug)]
struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    style: Style,
}

/// A plot of lines and points. Series of one name share a colour.
#[derive(Clone, Debug, Default)]
pub struct Chart {
    title: String,
    labels: [String; 2],
    logarithmic: [bool; 2],
    /// Whether it shows a model's smooth curves, and not noisy measurements.
    curves: bool,
    y_range: Option<Range<f64>>,
    series: Vec<Series>,
}

/// Four significant digits, with an exponent only where the zeros would not fit beside an axis.
fn tick(value: f64) -> String {
    let rounded: f64 = format!("{value:.3e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-6..1e9).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}

/// Makes a white picture of `size`, on which `draw` works.
fn picture(size: (u32, u32), draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut svg = String::new();
    {
        let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        canvas.fill(&WHITE)?;
        draw(&canvas)?;
        canvas.present()?;
    }
    Ok(svg)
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

    /// An empty plot for smooth curves: its lines are bold, and its axes need not start at 0.
    pub fn curves(title: &str, x_label: &str, y_label: &str) -> Self {
        Chart {
            curves: true,
            ..Self::new(title, x_label, y_label)
        }
    }

    /// Fixes the range of a linear y axis. Lines are cut off where they leave it.
    pub fn y_range(mut self, low: f64, high: f64) -> Self {
        self.y_range = Some(low..high);
        self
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

    fn add(&mut self, name: &str, style: Style, points: impl IntoIterator<Item = (f64, f64)>) {
        self.series.push(Series {
            name: name.into(),
            points: Vec::from_iter(points),
            style,
        });
    }

    /// Adds a line.
    pub fn line(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.add(name, Style::Line, points);
    }

    /// Adds separate points.
    pub fn points(&mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.add(name, Style::Points, points);
    }

    /// This plot with one more line.
    pub fn with_line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.line(name, points);
        self
    }

    /// This plot with a grey reference line.
    pub fn with_guide(mut self, name: &str, from: (f64, f64), to: (f64, f64)) -> Self {
        self.add(name, Style::Guide, [from, to]);
        self
    }

    /// Adds a line from a list of times and a list of values.
    pub fn over_time(&mut self, name: &str, time_s: &[f32], values: &[f32]) {
        self.line(
            name,
            time_s
                .iter()
                .zip(values)
                .map(|(&time, &value)| (time.into(), value.into())),
        );
    }

    /// Its title.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// The labels of its x and y axes.
    pub fn labels(&self) -> &[String; 2] {
        &self.labels
    }

    /// The name and the finite points of each series.
    pub fn series(&self) -> impl Iterator<Item = (&str, Vec<(f64, f64)>)> {
        let finite = |(x, y): &(f64, f64)| x.is_finite() && y.is_finite();
        self.series.iter().map(move |series| {
            let points = series.points.iter().copied().filter(finite);
            (series.name.as_str(), points.collect())
        })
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
        if let (1, Some(range)) = (axis, &self.y_range) {
            return range.clone();
        }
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
        // Ticks of four digits could not tell the ends of a narrower range apart.
        let flat = high - low <= low.abs() * 1e-3;
        let margin = match (flat, self.curves, axis) {
            (true, ..) if high == 0.0 => 0.05,
            (true, ..) => high.abs() * 0.05,
            (false, true, 0) => 0.0,
            _ => (high - low) * 0.05,
        };
        if !self.curves && self.series.iter().any(|series| series.style == Style::Line) {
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

    /// The height of the plot and its legend.
    fn height(&self) -> u32 {
        let last = self.legend().pop();
        last.map_or(PLOT.1, |(_, (_, y))| (y + LEGEND_LINE) as u32)
    }

    /// Draws it.
    pub fn svg(&self) -> Result<String> {
        picture((PLOT.0, self.height()), |canvas| self.draw(canvas))
    }

    /// Draws `charts` in one picture, two abreast under a headline.
    pub fn grid_svg(headline: &str, charts: &[Chart]) -> Result<String> {
        let rows = charts.len().div_ceil(2).max(1);
        let height = charts.iter().map(Chart::height).fold(PLOT.1, u32::max);
        picture((2 * PLOT.0, HEADLINE + rows as u32 * height), |canvas| {
            let (top, rest) = canvas.split_vertically(HEADLINE);
            top.draw_text(headline, &(FONT, 16).into(), (14, 12))?;
            let mut panels = charts.iter().zip(rest.split_evenly((rows, 2)));
            panels.try_for_each(|(chart, panel)| chart.draw(&panel))
        })
    }

    /// Writes it as an SVG file.
    pub fn save(&self, path: impl AsRef<std::path::Path>) -> Result<()> {
        crate::file::write(path.as_ref(), &self.svg()?)
    }

    fn draw(&self, canvas: &Area) -> Result<()> {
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
        for (index, (name, (x, y))) in self.legend().into_iter().enumerate() {
            let mut colour = COLOURS[index % COLOURS.len()];
            for series in self.series.iter().filter(|series| series.name == name) {
                let points = self.placed(series);
                let stroke = match series.style {
                    Style::Points => {
                        let dot = |point| Circle::new(point, 4, colour.mix(0.8).filled());
                        chart.draw_series(points.map(dot))?;
                        continue;
                    }
                    Style::Guide => {
                        colour = GUIDE;
                        colour.stroke_width(1)
                    }
                    // The first curve still shows where a later one covers it.
                    Style::Line if self.curves => {
                        colour.stroke_width(if index == 0 { 4 } else { 2 })
                    }
                    Style::Line => colour.mix(0.85).stroke_width(1),
                };
                let pieces = clip(&Vec::from_iter(points), &ranges[1]).into_iter();
                chart.draw_series(pieces.map(|piece| PathElement::new(piece, stroke)))?;
            }
            canvas.draw(&Rectangle::new([(x, y), (x + 10, y + 10)], colour.filled()))?;
            canvas.draw(&Text::new(name, (x + 14, y), (FONT, 15)))?;
        }
        Ok(())
    }
}

/// The pieces of a line within `range` of y. Each ends at the edge instead of creeping along it.
fn clip(points: &[(f64, f64)], range: &Range<f64>) -> Vec<Vec<(f64, f64)>> {
    let outside = |&(_, y): &(f64, f64)| y < range.start || y > range.end;
    let clamp = |&(x, y): &(f64, f64)| (x, y.max(range.start).min(range.end));
    (points.chunk_by(|a, b| !(outside(a) && outside(b))))
        .filter(|piece| piece.len() > 1)
        .map(|piece| piece.iter().map(clamp).collect())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::{clip, tick, Chart};

    #[test]
    fn a_line_ends_where_it_leaves_the_range() {
        let points = [(0.0, 0.5), (1.0, 2.0), (2.0, 3.0), (3.0, 2.0), (4.0, 0.5)];
        assert_eq!(
            clip(&points, &(0.0..1.0)),
            [[(0.0, 0.5), (1.0, 1.0)], [(3.0, 1.0), (4.0, 0.5)]]
        );
    }

    #[test]
    fn ticks_keep_four_digits() {
        let ticks = [0.0, 0.30000000004, 0.0001, 123456.0, 2.5e12].map(tick);
        assert_eq!(ticks, ["0", "0.3", "0.0001", "123500", "2.5e12"]);
    }

    #[test]
    fn only_measurements_are_drawn_from_zero() {
        let points = [(10.0, 100.0), (20.0, 200.0), (30.0, f64::NAN)];
        let ranges =
            |chart: Chart| [0, 1].map(|axis| chart.clone().with_line("", points).range(axis));
        assert_eq!(ranges(Chart::new("", "", "")), [0.0..20.5, 0.0..205.0]);
        assert_eq!(ranges(Chart::curves("", "", "")), [10.0..20.0, 95.0..205.0]);
    }
}
