// SPDX-License-Identifier: GPL-2.0

//! Tables of text, for HTML, Markdown and the terminal.

use std::fmt;

/// The fewest dashes that every Markdown reader takes for a rule.
const RULE: usize = 3;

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

    /// The header and the rows.
    fn lines(&self) -> impl Iterator<Item = &Vec<String>> {
        [&self.header].into_iter().chain(&self.rows)
    }

    /// The characters in each column's longest cell.
    fn widths(&self) -> Vec<usize> {
        let width = |column: usize| self.lines().map(|row| row[column].chars().count()).max();
        (0..self.header.len()).filter_map(width).collect()
    }

    /// As plain text: aligned columns, each after two spaces.
    pub fn plain(&self) -> String {
        let (mut text, widths) = (String::new(), self.widths());
        for row in self.lines().filter(|row| !row.is_empty()) {
            let cells = row.iter().zip(&widths);
            let cells = cells.map(|(cell, width)| format!("  {cell:width$}"));
            text += String::from_iter(cells).trim_end();
            text.push('\n');
        }
        text
    }

    /// As Markdown without padding, so that a change to one cell is a change to one line.
    pub fn markdown(&self) -> String {
        self.padded_markdown(&vec![0; self.header.len()])
    }

    fn padded_markdown(&self, widths: &[usize]) -> String {
        let rule = strings(widths.iter().map(|&width| "-".repeat(width.max(RULE))));
        let mut text = String::new();
        for row in [&self.header, &rule].into_iter().chain(&self.rows) {
            for (cell, width) in row.iter().zip(widths) {
                text += &format!("| {:width$} ", cell.replace('|', "\\|"));
            }
            text += "|\n";
        }
        text
    }

    /// As HTML.
    pub fn html(&self) -> String {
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

/// The first row is the header.
impl FromIterator<Vec<String>> for Table {
    fn from_iter<I: IntoIterator<Item = Vec<String>>>(rows: I) -> Self {
        let mut rows = rows.into_iter();
        let mut table = Self::new(rows.next().unwrap_or_default());
        rows.for_each(|row| table.row(row));
        table
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let widths = self.widths().into_iter().map(|width| width.max(RULE));
        f.write_str(&self.padded_markdown(&Vec::from_iter(widths)))
    }
}

/// Escapes text for the content of an HTML element.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// Text for a cell of CSV. A spreadsheet would run one that starts like a formula.
pub fn spreadsheet_text(cell: &str) -> String {
    let start = cell.trim_start_matches(' ');
    match start.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        true => format!("'{cell}"),
        false => cell.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::Table;

    #[test]
    fn each_format_aligns_and_escapes_its_cells() {
        let mut table = Table::new(["µs", "rule"]);
        table.row(["1234", "a|<b"]);
        table.row(["5"]);
        assert_eq!(table.plain(), "  µs    rule\n  1234  a|<b\n  5\n");
        assert_eq!(
            table.markdown(),
            "| µs | rule |\n| --- | --- |\n| 1234 | a\\|<b |\n| 5 |  |\n"
        );
        assert!((table.to_string()).starts_with("| µs   | rule |\n| ---- | ---- |\n"));
        assert!(table.html().contains("<td>a|&lt;b</td>"));
    }
}
