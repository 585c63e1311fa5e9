// SPDX-License-Identifier: GPL-2.0

//! A report's plots as one SVG picture.

use std::error::Error;

use aqm_report::Chart;

use super::Report;

impl Report {
    /// The plots, two abreast, under the verdict.
    pub fn svg(&self) -> Result<String, Box<dyn Error + Send + Sync>> {
        Ok(Chart::grid_svg(&self.headline(), &self.plots)?)
    }
}
