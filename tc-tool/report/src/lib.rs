// SPDX-License-Identifier: GPL-2.0

//! The charts and tables of `aqmctl analyze`, the generated docs and the lab.

#![forbid(unsafe_code)]

mod chart;
mod file;
mod table;

pub use chart::Chart;
pub use file::{create, replace, replace_private, write};
pub use table::{escape, spreadsheet_text, Table};
