// SPDX-License-Identifier: GPL-2.0

//! `aqmctl top`: each qdisc's tiers, classes and hosts, the fastest first.

use super::classes::{self, Class, Owner};
use super::sampler::{interval, End, Heading, Reading, Sampler, Stamp};
use super::screen::{Page, Screen};
use crate::classes::label;
use crate::diagnostic::log;
use crate::names::{Given, Names};
use crate::place::Selection;
use crate::show::{json_lines, Members};
use anyhow::{ensure, Result};
use aqm_core::uapi::class::{MARKS, MEAN_SOJOURN, PEAK_SOJOURN, RATE};
use aqm_report::Table;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{stdout, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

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

/// The time after which names are looked up again.
const NAMES_LAST: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Top {
    /// The time between samples, from 10ms
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// The configuration for devices' names [default: /etc/aqmctl.toml, if it is there]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<PathBuf>,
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
    names: &'a Names,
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
        let given = Given::load(self.config.as_deref())?;
        let (mut names, mut named) = (Names::read(&given), Instant::now());
        let (mut sampler, present) = Sampler::new(&self.selection, self.interval, &self.end)?;
        let first = rank(&mut sampler, &present, &names)?;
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
            if named.elapsed() >= NAMES_LAST {
                names.refresh(&given);
                named = Instant::now();
            }
            let rankings = rank(&mut sampler, &sample.readings, &names)?;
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
fn rank<'a>(
    sampler: &mut Sampler,
    readings: &'a [Reading],
    names: &'a Names,
) -> Result<Vec<Ranking<'a>>> {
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
                names,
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

/// The values of [`MEASURES`] for some classes together.
fn figures(classes: &[&Class]) -> [String; MEASURES.len()] {
    let stat = |class: &Class, stat| class.usage.get(stat).unwrap_or(0) as f64;
    let sum = |term: &dyn Fn(&Class) -> f64| classes.iter().map(|it| term(it)).sum::<f64>();
    // One that has hardly sent still has its mean.
    let weight = |class: &Class| stat(class, &RATE).max(1.0);
    let mean = sum(&|it| weight(it) * stat(it, &MEAN_SOJOURN)) / sum(&weight);
    let peak = (classes.iter().map(|it| stat(it, &PEAK_SOJOURN))).fold(0.0, f64::max);
    [
        format!("{:.3}", sum(&|it| stat(it, &RATE)) * 8e-6),
        format!("{:.2}", mean * 1e-3),
        format!("{:.2}", peak * 1e-3),
        sum(&|it| it.counters.qlen.into()).to_string(),
        sum(&|it| it.counters.drops.into()).to_string(),
        sum(&|it| stat(it, &MARKS)).to_string(),
    ]
}

impl Ranking<'_> {
    fn object(&self, stamp: Stamp) -> Object {
        let [tiers, classes, hosts] = [0, 1, 2].map(|wanted| {
            let classes = (self.classes.iter()).filter(|(owner, _)| group(owner) == wanted);
            Vec::from_iter(classes.map(|(owner, it)| {
                let set = it.listed.iter().flat_map(|listed| listed.json());
                let members = Members::after(&it.counters, set.chain(it.usage.json()));
                match owner.address().map(|address| self.names.identity(address)) {
                    Some(device) => (members.and("name", self.names.name(device)))
                        .and("device", device.to_string()),
                    None => members,
                }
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
            for ((name, unit), value) in MEASURES.iter().zip(figures(&[class])) {
                line += &format!(" {name} {value}{unit}");
            }
            line.extend(
                self.device_name(owner)
                    .map(|name| format!(" name {name:?}")),
            );
            line + "\n"
        })
    }

    fn device_name(&self, owner: &Owner) -> Option<&str> {
        self.names.of(owner.address()?)
    }

    /// A table's rows. A device has one for all its addresses, under the fastest of them.
    fn rows(&self) -> Vec<(&Owner, Vec<&Class>)> {
        let (mut rows, mut places) = (Vec::<(_, Vec<_>)>::new(), BTreeMap::new());
        for (owner, class) in &self.classes {
            let place = match (owner, owner.address()) {
                (Owner::Host { side, .. }, Some(address)) => *places
                    .entry((side, self.names.identity(address)))
                    .or_insert(rows.len()),
                _ => rows.len(),
            };
            match rows.get_mut(place) {
                Some((_, classes)) => classes.push(class),
                None => rows.push((owner, vec![class])),
            }
        }
        let rate = |classes: &[&Class]| {
            classes
                .iter()
                .filter_map(|it| it.usage.get(&RATE))
                .sum::<u64>()
        };
        rows.sort_by_key(|(owner, classes)| (group(owner), Reverse(rate(classes))));
        rows
    }

    /// A title and a table, in at most `rows` lines if that leaves room for a class.
    fn table(&self, rows: usize) -> String {
        let all = self.rows();
        let shown = rows.saturating_sub(2).max(1).min(all.len());
        let mut title = self.reading.title();
        if shown < all.len() {
            title += &format!("   ({} more do not fit)", all.len() - shown);
        }
        let headings = MEASURES.map(|(name, unit)| format!("{name} {unit}").trim_end().to_owned());
        let mut table = Table::new([String::new()].into_iter().chain(headings.clone()));
        for (owner, classes) in &all[..shown] {
            let figures = figures(classes).into_iter().zip(&headings);
            let aligned = figures.map(|(value, heading)| format!("{value:>0$}", heading.len()));
            let mut name = match (owner, self.device_name(owner)) {
                (Owner::Host { address, side }, Some(name)) => format!("{side} {name:?} {address}"),
                _ => name(owner),
            };
            name.extend((classes.len() > 1).then(|| format!(" +{}", classes.len() - 1)));
            let name = String::from_iter(name.chars().take(NAME_WIDTH));
            table.row([name].into_iter().chain(aligned));
        }
        title + "\n" + &table.plain()
    }
}
