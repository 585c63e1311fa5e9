// SPDX-License-Identifier: GPL-2.0

//! Results as tidy CSV: a column for each variable, and a row for each observation.

use super::observations::observations;
use super::plots::capacity_bps;
use crate::results::Key;
use crate::{Interval, LinkSeries, Results, RunResult};
use anyhow::Result;
use aqm_report::{spreadsheet_text, write};
use std::collections::BTreeSet;
use std::path::Path;

/// Longer variables are lists of traffic and the like, which no plot has on an axis.
const MAX_VARIABLE: usize = 40;

fn number(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}

struct Sheet<'a> {
    writer: csv::Writer<Vec<u8>>,
    scenario: &'a str,
    variables: Vec<&'a str>,
}

impl<'a> Sheet<'a> {
    /// Its columns are the scenario, the variant, `variables`, the qdisc and `more`.
    fn new(
        results: &'a Results,
        variables: Vec<&'a str>,
        more: &[impl AsRef<str>],
    ) -> Result<Self> {
        let mut header = vec!["scenario".to_string(), "variant".into()];
        header.extend(variables.iter().map(|name| format!("var_{name}")));
        header.push("qdisc".into());
        header.extend(more.iter().map(|name| name.as_ref().into()));
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(header)?;
        Ok(Sheet {
            writer,
            scenario: &results.name,
            variables,
        })
    }

    fn row(&mut self, result: &RunResult, more: impl IntoIterator<Item = String>) -> Result<()> {
        let run = &result.run;
        let variables = (self.variables.iter()).map(|&name| run.vars.get(name).map_or("", |v| v));
        let names = [self.scenario, &run.variant].into_iter().chain(variables);
        let names = names.chain([run.qdisc.name.as_str()]).map(spreadsheet_text);
        Ok(self.writer.write_record(names.chain(more))?)
    }

    fn finish(self) -> Result<String> {
        Ok(String::from_utf8(self.writer.into_inner()?)?)
    }
}

impl Results {
    /// The scenario's own variables that are short in every run.
    fn variables(&self) -> Vec<&str> {
        let all = || self.runs.iter().flat_map(|result| &result.run.vars);
        let mut names = BTreeSet::from_iter(all().map(|(name, _)| name.as_str()));
        for (name, value) in all() {
            if name.contains('.') || value.len() > MAX_VARIABLE {
                names.remove(name.as_str());
            }
        }
        names.into_iter().collect()
    }

    /// A row for each metric of each seed's windows, links and groups.
    pub fn summary_csv(&self) -> Result<String> {
        let columns = ["seed", "window", "link", "group", "metric", "value"];
        let mut sheet = Sheet::new(self, self.variables(), &columns)?;
        for result in &self.runs {
            for (subject, metrics) in observations(result) {
                for (metric, value) in metrics.0 {
                    let row = [result.run.seed.to_string()].into_iter();
                    let row = row.chain(subject.names(result).map(spreadsheet_text));
                    sheet.row(result, row.chain([metric, value.to_string()]))?;
                }
            }
        }
        sheet.finish()
    }

    /// The same as means over the seeds, with 95 % confidence intervals.
    pub fn means_csv(&self) -> Result<String> {
        let columns = [
            "window", "link", "group", "metric", "seeds", "mean", "low", "high",
        ];
        let mut sheet = Sheet::new(self, self.variables(), &columns)?;
        for cell in self.cells() {
            for (subject, metrics) in &cell.values {
                for (metric, values) in metrics {
                    let Some(Interval { mean, margin, .. }) = Interval::of(values.iter().copied())
                    else {
                        continue;
                    };
                    let row = subject
                        .names(cell.first())
                        .map(spreadsheet_text)
                        .into_iter()
                        .chain([
                            metric.clone(),
                            values.len().to_string(),
                            mean.to_string(),
                            number(margin.map(|margin| mean - margin)),
                            number(margin.map(|margin| mean + margin)),
                        ]);
                    sheet.row(cell.first(), row)?;
                }
            }
        }
        sheet.finish()
    }

    /// A row for each point of each link's series.
    pub fn link_series_csv(&self) -> Result<String> {
        let series = self.runs.iter().flat_map(|result| &result.series);
        let mut stats = BTreeSet::from_iter(series.flat_map(|series| series.stats.keys()));
        stats.retain(|key| !Key::covers(key));
        let columns =
            "seed link time_s capacity_bps sent_bps loss sojourn_ms backlog_ms queue_packets";
        let own = stats.iter().map(|key| format!("stat_{key}"));
        let columns = Vec::from_iter(columns.split(' ').map(String::from).chain(own));
        let mut sheet = Sheet::new(self, Vec::new(), &columns)?;
        for result in &self.runs {
            for (link, series) in result.series.iter().enumerate() {
                let capacity = capacity_bps(result, link);
                for (index, time) in series.time_s.iter().enumerate() {
                    let at = |values: &[f32]| values.get(index).copied();
                    let values = [
                        at(&capacity),
                        at(&series.sent_bps),
                        at(&series.loss),
                        series.sojourn_at(None, index),
                        at(&series.delay_ms),
                        at(&series.packets),
                    ];
                    let own = stats.iter().map(|&key| at(series.stats.get(key)?));
                    let row = [
                        result.run.seed.to_string(),
                        spreadsheet_text(&series.name),
                        time.to_string(),
                    ];
                    let values = values.into_iter().chain(own).map(number);
                    sheet.row(result, row.into_iter().chain(values))?;
                }
            }
        }
        sheet.finish()
    }

    /// The same for each group that crosses the link.
    pub fn group_series_csv(&self) -> Result<String> {
        let columns = [
            "seed",
            "link",
            "group",
            "time_s",
            "sent_bps",
            "loss",
            "sojourn_ms",
        ];
        let mut sheet = Sheet::new(self, Vec::new(), &columns)?;
        for result in &self.runs {
            for series @ LinkSeries { name, time_s, .. } in &result.series {
                for group in result.run.setup.traffic.iter().map(|g| g.name.as_str()) {
                    let (sent, lost) = (series.of(Key::Sent, group), series.of(Key::Lost, group));
                    for (index, ((time, &sent), &lost)) in
                        time_s.iter().zip(sent).zip(lost).enumerate()
                    {
                        let row = [
                            result.run.seed.to_string(),
                            spreadsheet_text(name),
                            spreadsheet_text(group),
                            time.to_string(),
                        ];
                        let values = [
                            Some(sent),
                            Some(lost),
                            series.sojourn_at(Some(group), index),
                        ];
                        sheet.row(result, row.into_iter().chain(values.map(number)))?;
                    }
                }
            }
        }
        sheet.finish()
    }

    /// Writes `STEM.summary.csv` and `STEM.means.csv` beside `path`, which is `STEM.EXTENSION`.
    pub fn save_summaries(&self, path: &Path) -> Result<()> {
        write(&path.with_extension("summary.csv"), &self.summary_csv()?)?;
        write(&path.with_extension("means.csv"), &self.means_csv()?)
    }

    /// The same for `STEM.links.csv` and `STEM.groups.csv`, the series.
    pub fn save_series(&self, path: &Path) -> Result<()> {
        write(&path.with_extension("links.csv"), &self.link_series_csv()?)?;
        write(
            &path.with_extension("groups.csv"),
            &self.group_series_csv()?,
        )
    }
}
