// SPDX-License-Identifier: GPL-2.0

//! A report's plots as one SVG picture.

use std::error::Error;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::text::rounded;
use super::{Plot, Report};

const PANEL: (u32, u32) = (560, 380);
const HEADLINE: u32 = 36;
const FONT: &str = "sans-serif";
const GUIDE: RGBColor = RGBColor(130, 130, 130);
/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];

impl Report {
    /// The plots, two abreast, under the verdict.
    pub fn svg(&self) -> Result<String, Box<dyn Error + Send + Sync>> {
        let rows = self.plots.len().div_ceil(2).max(1);
        let size = (2 * PANEL.0, HEADLINE + rows as u32 * PANEL.1);
        let mut svg = String::new();
        {
            let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            page.fill(&WHITE)?;
            let (top, rest) = page.split_vertically(HEADLINE);
            top.draw_text(&self.headline(), &(FONT, 16).into(), (14, 12))?;
            for (plot, panel) in self.plots.iter().zip(rest.split_evenly((rows, 2))) {
                draw(plot, &panel)?;
            }
            page.present()?;
        }
        Ok(svg)
    }
}

fn draw(
    plot: &Plot,
    panel: &DrawingArea<SVGBackend<'_>, Shift>,
) -> Result<(), Box<dyn Error + Send + Sync>> {
    let points = || plot.series.iter().flat_map(|series| &series.points);
    let x_range = span(points().map(|point| point.0), 0.0);
    let y_range = match plot.y_range {
        Some((low, high)) => low..high,
        None => span(points().map(|point| point.1), 0.05),
    };
    let mut chart = ChartBuilder::on(panel)
        .caption(&plot.title, (FONT, 18))
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(62)
        .build_cartesian_2d(x_range, y_range.clone())?;
    // Ticks that should be 0 come out as 1e-17.
    let tick = |value: &f64| rounded((value * 1e12).round() / 1e12);
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style((FONT, 14))
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .x_desc(plot.x_label)
        .y_desc(plot.y_label)
        .draw()?;

    for (index, (series, colour)) in plot.series.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let style = if series.guide {
            GUIDE.stroke_width(1)
        } else {
            // The first line still shows where a later one covers it.
            colour.stroke_width(if index == 0 { 4 } else { 2 })
        };
        // A line ends where it leaves the plot, instead of creeping along the edge.
        let outside = |point: &(f64, f64)| point.1 < y_range.start || point.1 > y_range.end;
        let stretches = series.points.chunk_by(|a, b| !(outside(a) && outside(b)));
        let clipped = |&(x, y): &(f64, f64)| (x, y.max(y_range.start).min(y_range.end));
        let path =
            |stretch: &[_]| PathElement::new(Vec::from_iter(stretch.iter().map(clipped)), style);
        chart
            .draw_series(stretches.filter(|stretch| stretch.len() > 1).map(path))?
            .label(&series.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 14))
        .background_style(WHITE.mix(0.8))
        .draw()?;
    Ok(())
}

/// The range of `values`, never empty, with a share `room` of it added at both ends.
fn span(values: impl Iterator<Item = f64>, room: f64) -> Range<f64> {
    let widen = |(low, high): (f64, f64), value: f64| (low.min(value), high.max(value));
    let (low, high) = values.fold((f64::INFINITY, f64::NEG_INFINITY), widen);
    if low > high {
        return 0.0..1.0;
    }
    let least = low.abs().max(1e-3) * 1e-3;
    let room = if high - low < least {
        least
    } else {
        (high - low) * room
    };
    low - room..high + room
}
