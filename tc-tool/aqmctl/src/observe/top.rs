// SPDX-License-Identifier: GPL-2.0

//! `aqmctl top`: each qdisc's tiers, classes and hosts, the fastest first.

use super::classes::{self, Class, Owner};
use super::sampler::{interval, End, Heading, Reading, Sampler, Stamp};
use super::screen::{Page, Screen};
use crate::classes::label;
use crate::diagnostic::log;
use crate::place::Selection;
use crate::show::{json_lines, Members};
use anyhow::{ensure, Result};
use aqm_core::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use aqm_report::Table;
use serde::Serialize;
use std::cmp::Reverse;
use std::io::{stdout, Write};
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

/// A table cuts a longer name, which would push the figures off the screen. An IPv6 host's fits.
const NAME_WIDTH: usize = 43;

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

/// One qdisc's tiers, then its classes and then its hosts, each by rate.
struct Ranking<'a> {
    reading: &'a Reading,
    classes: Vec<(Owner, Class)>,
    hides_hosts: bool,
}

/// A ranking in JSON. Each class has the keys of `tc -j -s class show`.
#[derive(Serialize)]
struct Object<'a> {
    #[serde(flatten)]
    heading: Heading<'a>,
    tiers: Vec<Members>,
    /// Only a tree has these, and only while the kernel shows them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    classes: Vec<Members>,
    /// `None` if the kernel hides them.
    hosts: Option<Vec<Members>>,
}

impl Top {
    pub fn run(&self, json: bool) -> Result<()> {
        let (mut sampler, present) = Sampler::new(&self.selection, self.interval, &self.end)?;
        let first = rank(&mut sampler, &present)?;
        ensure!(
            !first.is_empty(),
            "no qdisc there tells hosts or tiers apart. Give one \"gateway\", a flow mode such as \
             \"dual-srchost\", or tiers such as \"diffserv3\"."
        );
        let mut screen = Screen::open().filter(|_| !json);
        if screen.is_none() && first.iter().any(|ranking| ranking.hides_hosts) {
            log(classes::HIDDEN);
        }
        while let Some(sample) = sampler.sample()? {
            let rankings = rank(&mut sampler, &sample.readings)?;
            if let Some(screen) = &mut screen {
                if !screen.show(&sampler, |page| draw(&rankings, page))? {
                    break;
                }
            } else if json {
                let objects = rankings.iter().map(|it| it.object(sample.stamp()));
                stdout().write_all(&json_lines(objects)?)?;
            } else {
                let lines = rankings.iter().flat_map(|it| it.lines(sample.elapsed));
                stdout().write_all(String::from_iter(lines).as_bytes())?;
            }
        }
        Ok(())
    }
}

/// The qdiscs that have tiers or hosts.
fn rank<'a>(sampler: &mut Sampler, readings: &'a [Reading]) -> Result<Vec<Ranking<'a>>> {
    let mut rankings = Vec::new();
    for (reading, classes) in
        readings
            .iter()
            .zip(classes::read(sampler.reader(), readings, classes::BUSIEST)?)
    {
        let hides_hosts = classes::hides_hosts(reading, &classes);
        let mut classes = Vec::from_iter(classes);
        classes.sort_by_key(|(owner, class)| (group(owner), Reverse(class.usage.get(&RATE))));
        if !classes.is_empty() || hides_hosts {
            rankings.push(Ranking {
                reading,
                classes,
                hides_hosts,
            });
        }
    }
    Ok(rankings)
}

fn draw(rankings: &[Ranking], page: &mut Page) {
    if rankings.iter().any(|ranking| ranking.hides_hosts) {
        page.line(classes::HIDDEN);
    }
    let rows = usize::from(page.rest.height) / rankings.len().max(1);
    let tables = String::from_iter(rankings.iter().map(|ranking| ranking.table(rows)));
    page.list(&Vec::from_iter(tables.lines()));
}

fn group(owner: &Owner) -> usize {
    match owner {
        Owner::Tier(_) => 0,
        Owner::Class { .. } => 1,
        Owner::Host { .. } => 2,
    }
}

fn name(owner: &Owner) -> String {
    match owner {
        Owner::Tier(name) => format!("tier {name}"),
        Owner::Class { id: 0, .. } => "all classes".to_owned(),
        Owner::Class { id, name } => format!("class {}", label(*id, name)),
        Owner::Host { address, side } => format!("{side} {address}"),
    }
}

/// The values of [`MEASURES`]. A dash stands for what the module does not report.
fn figures(
    Class {
        counters, usage, ..
    }: &Class,
) -> [String; MEASURES.len()] {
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

impl Ranking<'_> {
    fn object(&self, stamp: Stamp) -> Object {
        let [tiers, classes, hosts] = [0, 1, 2].map(|wanted| {
            let classes = (self.classes.iter()).filter(|(owner, _)| group(owner) == wanted);
            Vec::from_iter(classes.map(|(_, it)| {
                let set = it.listed.iter().flat_map(|listed| listed.json());
                Members::after(&it.counters, set.chain(it.usage.json()))
            }))
        });
        Object {
            heading: self.reading.heading(stamp),
            tiers,
            classes,
            hosts: Some(hosts).filter(|_| !self.hides_hosts),
        }
    }

    fn lines(&self, elapsed: Duration) -> impl Iterator<Item = String> + '_ {
        self.classes.iter().map(move |(owner, class)| {
            let seconds = elapsed.as_secs_f64();
            let mut line = format!("{seconds:.2}s {} {}", self.reading.title(), name(owner));
            for ((name, unit), value) in MEASURES.iter().zip(figures(class)) {
                line += &format!(" {name} {value}{unit}");
            }
            line + "\n"
        })
    }

    /// A title and a table, in at most `rows` lines if that leaves room for a class.
    fn table(&self, rows: usize) -> String {
        let shown = rows.saturating_sub(2).max(1).min(self.classes.len());
        let mut title = self.reading.title();
        if shown < self.classes.len() {
            title += &format!("   ({} more do not fit)", self.classes.len() - shown);
        }
        let headings = MEASURES.map(|(name, unit)| format!("{name} {unit}").trim_end().to_owned());
        let mut table = Table::new([String::new()].into_iter().chain(headings.clone()));
        for (owner, class) in &self.classes[..shown] {
            let figures = figures(class).into_iter().zip(&headings);
            let aligned = figures.map(|(value, heading)| format!("{value:>0$}", heading.len()));
            let name = String::from_iter(name(owner).chars().take(NAME_WIDTH));
            table.row([name].into_iter().chain(aligned));
        }
        title + "\n" + &table.plain()
    }
}
