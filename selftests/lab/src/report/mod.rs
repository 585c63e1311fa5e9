// SPDX-License-Identifier: GPL-2.0

//! Self-contained HTML reports.

mod overview;

pub(crate) use aqm_report::write;
pub use aqm_report::{Chart, Table};

use anyhow::Result;
use aqm_report::escape;
use std::path::Path;

const STYLE: &str = "\
body{font:15px/1.45 system-ui,sans-serif;max-width:1160px;margin:2em auto;padding:0 1em;color:#222;background:#fff}\
h2{border-bottom:1px solid #ccc;margin-top:1.8em}p{max-width:50em}svg{margin:6px}\
.table{overflow-x:auto}table{border-collapse:collapse;margin:.8em 0;font-size:14px;font-variant-numeric:tabular-nums}\
th,td{padding:3px 10px;text-align:left;border-bottom:1px solid #e4e4e4}th{background:#f3f3f3}\
summary{cursor:pointer;font-weight:600;margin:.4em 0}";

#[derive(Clone, Debug)]
enum Block {
    Html(String),
    Chart(Chart),
}

/// An HTML page, built from top to bottom.
#[derive(Clone, Debug)]
pub struct Report {
    title: String,
    blocks: Vec<Block>,
}

impl Report {
    /// A page with only its title.
    pub fn new(title: &str) -> Self {
        Report {
            title: escape(title),
            blocks: Vec::new(),
        }
    }

    fn html(&mut self, html: String) -> &mut Self {
        self.blocks.push(Block::Html(html));
        self
    }

    /// Starts a section.
    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.html(format!("<h2>{}</h2>\n", escape(text)))
    }

    /// Adds a paragraph.
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.html(format!("<p>{}</p>\n", escape(text)))
    }

    /// Adds a table, unless it is empty.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.html(if table.is_empty() {
            String::new()
        } else {
            table.html()
        })
    }

    /// Adds a plot, unless it is empty. Plots in a row stand side by side.
    pub fn chart(&mut self, chart: Chart) -> &mut Self {
        self.blocks
            .extend((!chart.is_empty()).then_some(Block::Chart(chart)));
        self
    }

    /// The whole page.
    pub fn render(&self) -> Result<String> {
        let title = &self.title;
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n"
        );
        for block in &self.blocks {
            match block {
                Block::Html(html) => page += html,
                Block::Chart(chart) => page += &chart.svg()?,
            }
        }
        Ok(page + "</html>\n")
    }

    /// Writes the page.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        write(path.as_ref(), &self.render()?)
    }
}
