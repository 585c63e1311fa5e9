// SPDX-License-Identifier: GPL-2.0

//! Bar charts in a terminal's block characters.

const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// The rows of a chart from 0 to `top`, the highest first. The last value is at the right edge.
pub fn bars(values: &[f64], top: f64, columns: usize, rows: usize) -> Vec<String> {
    let shown = &values[values.len().saturating_sub(columns)..];
    // Rounding up keeps a small value apart from none.
    let height = |value: &f64| (value / top * (rows * 8) as f64).ceil() as usize;
    let row = |row: usize| {
        let cell = |value| EIGHTHS[height(value).saturating_sub(row * 8).min(8)];
        format!("{:>columns$}", shown.iter().map(cell).collect::<String>())
    };
    (0..rows).rev().map(row).collect()
}

#[cfg(test)]
mod tests {
    use super::bars;

    #[test]
    fn the_newest_values_fill_the_chart_from_the_right() {
        assert_eq!(bars(&[0.0, 1.0, 3.0, 4.0], 4.0, 5, 2), ["   ▄█", "  ▄██"]);
        assert_eq!(bars(&[4.0, 0.001, 4.0], 4.0, 2, 1), ["▁█"]);
    }

    #[test]
    fn an_idle_link_draws_nothing() {
        assert_eq!(bars(&[0.0, 0.0], 0.0, 2, 1), ["  "]);
    }
}
