// SPDX-License-Identifier: GPL-2.0

//! Tables of text, for HTML, Markdown and the terminal.

use super::escape;
use std::fmt;

/// A table. It displays as Markdown, padded so that it also reads well in a terminal.
#[derive(Clone, Debug)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

fn strings(cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    cells.into_iter().map(|cell| cell.to_string()).collect()
}

impl Table {
    /// An empty table with these columns.
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Table {
            header: strings(header),
            rows: Vec::new(),
        }
    }

    /// Adds a row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let mut row = strings(cells);
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
    }

    /// Whether it has no rows.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Leaves out the columns in which no row has anything.
    pub fn without_empty_columns(mut self) -> Self {
        for column in (0..self.header.len()).rev() {
            if self.rows.iter().all(|row| row[column].is_empty()) {
                for row in self.rows.iter_mut().chain([&mut self.header]) {
                    row.remove(column);
                }
            }
        }
        self
    }

    pub(super) fn html(&self) -> String {
        let line = |tag: &str, cells: &[String]| {
            let cells = cells
                .iter()
                .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
            format!("<tr>{}</tr>\n", String::from_iter(cells))
        };
        let rows = String::from_iter(self.rows.iter().map(|row| line("td", row)));
        format!(
            "<div class=\"table\"><table>\n{}{rows}</table></div>\n",
            line("th", &self.header)
        )
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| {
            let rows = self.rows.iter().chain([&self.header]);
            rows.map(|row| row[column].chars().count())
                .fold(3, usize::max)
        };
        let widths = Vec::from_iter((0..self.header.len()).map(width));
        let rule = strings(widths.iter().map(|&width| "-".repeat(width)));
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(f, "| {:width$} ", cell.replace('|', "\\|"))?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}
