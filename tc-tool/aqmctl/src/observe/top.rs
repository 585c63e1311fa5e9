// SPDX-License-Identifier: GPL-2.0

//! `aqmctl top`: each qdisc's tiers and hosts, the fastest first.

use super::classes::{self, Class, Owner};
use super::pager::Pager;
use super::sampler::{interval, End, Reading, Sampler};
use super::screen::{self, Screen};
use crate::place::Selection;
use anyhow::{ensure, Result};
use aqm_core::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use aqm_report::Table;
use std::cmp::Reverse;
use std::time::Duration;

/// Each measure's name and unit.
const MEASURES: [(&str, &str); 6] = [
    ("rate", "Mbit/s"),
    ("mean", "ms"),
    ("peak", "ms"),
    ("queued", ""),
    ("drops", ""),
    ("marks", ""),
];

#[derive(clap::Args)]
pub struct Top {
    /// The time between samples, from 10ms
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    #[command(flatten)]
    end: End,
    #[command(flatten)]
    selection: Selection,
}

/// One qdisc's tiers and then its hosts, each by rate.
struct Ranking {
    title: String,
    classes: Vec<(Owner, Class)>,
}

impl Top {
    pub fn run(&self) -> Result<()> {
        let (mut sampler, present) = Sampler::new(&self.selection, self.interval, &self.end)?;
        ensure!(
            !rank(&mut sampler, &present)?.is_empty(),
            "no qdisc there tells hosts or tiers apart. Give one \"gateway\", a flow mode such as \
             \"dual-srchost\", or tiers such as \"diffserv3\"."
        );
        let mut pager = Pager::open()?;
        while let Some(sample) = sampler.sample()? {
            let rankings = rank(&mut sampler, &sample.readings)?;
            let Some(screen) = Screen::find() else {
                let lines = rankings
                    .iter()
                    .flat_map(|ranking| ranking.lines(sample.elapsed));
                screen::show(&String::from_iter(lines))?;
                continue;
            };
            let rows = screen.rows / rankings.len().max(1);
            let tables = Vec::from_iter(rankings.iter().flat_map(|ranking| ranking.table(rows)));
            if !pager.show(screen, &tables, &sampler)? {
                break;
            }
        }
        Ok(())
    }
}

/// The qdiscs that have tiers or hosts.
fn rank(sampler: &mut Sampler, readings: &[Reading]) -> Result<Vec<Ranking>> {
    let mut rankings = Vec::new();
    for (reading, classes) in readings
        .iter()
        .zip(classes::read(sampler.reader(), readings)?)
    {
        let mut classes = Vec::from_iter(classes);
        classes.sort_by_key(|(owner, class)| {
            let is_host = matches!(owner, Owner::Host { .. });
            (is_host, Reverse(class.usage.get(&RATE)))
        });
        if !classes.is_empty() {
            let title = reading.title();
            rankings.push(Ranking { title, classes });
        }
    }
    Ok(rankings)
}

fn name(owner: &Owner) -> String {
    match owner {
        Owner::Tier(name) => format!("tier {name}"),
        Owner::Host { address, side } => format!("{side} {address}"),
    }
}

/// The values of [`MEASURES`]. A dash stands for what the module does not report.
fn figures(Class { counters, usage }: &Class) -> [String; MEASURES.len()] {
    let scaled = |stat, scale: f64, places: usize| match usage.get(stat) {
        Some(value) => format!("{:.places$}", value as f64 * scale),
        None => "-".to_owned(),
    };
    [
        scaled(&RATE, 8e-6, 3),
        scaled(&MEAN_SOJOURN, 1e-3, 2),
        scaled(&PEAK_SOJOURN, 1e-3, 2),
        counters.qlen.to_string(),
        counters.drops.to_string(),
        scaled(&MARKS, 1.0, 0),
    ]
}

impl Ranking {
    fn lines(&self, elapsed: Duration) -> impl Iterator<Item = String> + '_ {
        self.classes.iter().map(move |(owner, class)| {
            let seconds = elapsed.as_secs_f64();
            let mut line = format!("{seconds:.2}s {} {}", self.title, name(owner));
            for ((name, unit), value) in MEASURES.iter().zip(figures(class)) {
                line += &format!(" {name} {value}{unit}");
            }
            line + "\n"
        })
    }

    /// A title and a table, in at most `rows` lines if that leaves room for a class.
    fn table(&self, rows: usize) -> Vec<String> {
        let shown = rows.saturating_sub(2).clamp(1, self.classes.len());
        let mut title = self.title.clone();
        if shown < self.classes.len() {
            title += &format!("   ({} more do not fit)", self.classes.len() - shown);
        }
        let headings = MEASURES.map(|(name, unit)| format!("{name} {unit}").trim_end().to_owned());
        let mut table = Table::new([String::new()].into_iter().chain(headings.clone()));
        for (owner, class) in &self.classes[..shown] {
            let figures = figures(class).into_iter().zip(&headings);
            let aligned = figures.map(|(value, heading)| format!("{value:>0$}", heading.len()));
            table.row([name(owner)].into_iter().chain(aligned));
        }
        let table = table.plain();
        Vec::from_iter([title].into_iter().chain(table.lines().map(str::to_owned)))
    }
}
