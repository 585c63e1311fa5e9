// SPDX-License-Identifier: GPL-2.0

//! `aqmctl why`: a device's class, the path above it, and what holds it back now.

use super::classes::HIDDEN;
use super::sampler::{readings, Reading};
use crate::classes::{id_of, is_routed, label, list, Listing, Member, Source};
use crate::diagnostic::{say, UsageError};
use crate::names::{Given, Names};
use crate::place::Selection;
use crate::show::{json_lines, Members};
use anyhow::{ensure, Context, Result};
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::shared::INPUT_RATE;
use aqm_core::uapi::tree::{State, STATE, WEIGHT};
use aqm_netlink::{Mac, Netlink};
use aqm_report::Table;
use aqm_tc::show_value;
use aqm_tc::tree::{Class, Select};
use serde::Serialize;
use std::collections::BTreeSet;
use std::io::{stdout, Write};
use std::net::IpAddr;

/// A part of a name may be that of thousands of subscribers.
const MAX_MATCHES: usize = 5;

#[derive(clap::Args)]
pub struct Why {
    /// An IP or MAC address, a device's or a class's name, or a subscriber's Circuit ID
    #[arg(value_name = "ADDRESS|NAME")]
    subject: String,
    /// The configuration for devices' names [default: /etc/aqmctl.toml, if it is there]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    config: Option<std::path::PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

/// What one qdisc does to one class.
#[derive(Serialize)]
struct Answer<'a> {
    dev: &'a str,
    direction: Option<&'static str>,
    device: Option<&'a str>,
    class: Option<String>,
    /// The class and those above it, from the top down.
    path: Vec<Members>,
    /// `class` or `link`, and that class's name.
    held_by: Option<&'static str>,
    holder: Option<String>,
    verdict: String,
    #[serde(skip)]
    text: String,
}

impl Why {
    pub fn run(&self, json: bool) -> Result<()> {
        let (subject, mut reader) = (self.subject.trim(), self.selection.open()?);
        let mut readings = readings(&mut reader)?;
        let netlink = reader.netlink();
        let names = Names::read(&*Given::load(self.config.as_deref())?);
        let mut addresses = addresses(subject, netlink)?;
        if addresses.is_empty() {
            let named = Vec::from_iter(names.find(subject).into_iter().filter(is_routed));
            // A device chooses its own name, so it must not hide a class.
            if !named.is_empty() && !is_class(subject, &readings, netlink)? {
                addresses = named;
            }
        }
        let host = |address: IpAddr| (address, names.of(address));
        readings.retain(|it| it.is_tree() || (it.bandwidth().is_some() && !addresses.is_empty()));
        readings.sort_by_key(Reading::way);
        let mut answers = Vec::new();
        for reading in &readings {
            if !reading.is_tree() {
                answers.push(Answer::of_link(reading, host(addresses[0])));
                continue;
            }
            let mut seen = BTreeSet::new();
            let mut list = |select| list(netlink, &reading.qdisc, select)?.context(HIDDEN);
            for &address in &addresses {
                let listing = list(Some(Select::Address(address)))?;
                let id = listing.root.listed.selected.unwrap_or(0);
                if seen.insert(id) {
                    answers.push(Answer::new(reading, &listing, id, Some(host(address))));
                }
            }
            if addresses.is_empty() {
                let listing = list(None)?;
                let ids = named(subject, &listing)?.into_iter();
                answers.extend(ids.map(|id| Answer::new(reading, &listing, id, None)));
            }
        }
        let unknown = match addresses.is_empty() {
            true => format!("{subject:?} is neither an address nor the name of a device or a class. \"aqmctl top\" lists those."),
            false => "nothing is shaped here. \"aqmctl status\" says why.".to_owned(),
        };
        ensure!(!answers.is_empty(), unknown);
        if json {
            return Ok(stdout().write_all(&json_lines([answers])?)?);
        }
        say(Vec::from_iter(answers.into_iter().map(|it| it.text)).join("\n\n"));
        Ok(())
    }
}

/// An address, and the name of its device.
type Host<'a> = (IpAddr, Option<&'a str>);

fn describe((address, name): Host) -> String {
    name.map_or_else(
        || address.to_string(),
        |name| format!("{address} ({name:?})"),
    )
}

fn is_class(name: &str, readings: &[Reading], netlink: &mut Netlink) -> Result<bool> {
    let name = name.to_lowercase();
    for tree in readings.iter().filter(|it| it.is_tree()) {
        let members = list(netlink, &tree.qdisc, None)?.map_or_else(Vec::new, |it| it.members);
        if (members.iter()).any(|it| it.class().name.to_lowercase() == name) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The addresses that the subject stands for, unless it is a name.
fn addresses(subject: &str, netlink: &mut Netlink) -> Result<Vec<IpAddr>> {
    let Some(mac) = Mac::parse(subject) else {
        return Ok(Vec::from_iter(subject.parse::<IpAddr>()));
    };
    let own = (netlink.neighbours()?.into_iter()).filter(|it| it.mac == Some(mac));
    let addresses = Vec::from_iter(own.map(|it| it.address).filter(is_routed));
    ensure!(
        !addresses.is_empty(),
        "no neighbour has the address {mac} now."
    );
    Ok(addresses)
}

/// The classes of this name, or else the circuit of this id, or else those whose names hold it.
fn named(subject: &str, listing: &Listing) -> Result<Vec<u32>, UsageError> {
    let (wanted, circuit) = (subject.to_lowercase(), id_of(Source::Subscribers, subject));
    let classes = || listing.members.iter().map(Member::class);
    let those = |test: &dyn Fn(&Class) -> bool| {
        Some(Vec::from_iter(classes().filter(|it| test(it)))).filter(|found| !found.is_empty())
    };
    let found = those(&|it| it.name == subject || label(it.id, &it.name) == subject)
        .or_else(|| those(&|it| it.id == circuit))
        .or_else(|| those(&|it| it.name.to_lowercase() == wanted))
        .or_else(|| those(&|it| it.name.to_lowercase().contains(&wanted)))
        .unwrap_or_default();
    if found.len() > MAX_MATCHES {
        let (count, example) = (found.len(), &found[0].name);
        return Err(UsageError(format!(
            "{subject:?} is in the names of {count} classes, such as {example:?}. Give more of one."
        )));
    }
    Ok(found.iter().map(|class| class.id).collect())
}

fn megabits(rate: u64) -> String {
    format!("{:.2} Mbit/s", rate as f64 * 8e-6)
}

fn heading(reading: &Reading) -> String {
    let way = reading.way().map(|way| format!(" ({})", way.name()));
    reading.title() + &way.unwrap_or_default()
}

/// A short burst also meets a limit for a moment, but leaves the rate far below it.
fn is_full(member: &Member, max: u64) -> bool {
    member.is(State::Limited) && member.rate() >= max / 2
}

impl<'a> Answer<'a> {
    fn blank(reading: &'a Reading) -> Self {
        Self {
            dev: &reading.device,
            direction: reading.way().map(|way| way.name()),
            device: None,
            class: None,
            path: Vec::new(),
            held_by: None,
            holder: None,
            verdict: String::new(),
            text: String::new(),
        }
    }

    /// For a qdisc that has no classes.
    fn of_link(reading: &'a Reading, host: Host<'a>) -> Self {
        let subject = describe(host);
        let max = reading.bandwidth().unwrap_or(0);
        let input = (reading.statistics.as_ref()).and_then(|it| it.get(&INPUT_RATE));
        let is_full = input.is_some_and(|input| input >= max / 10 * 9);
        let verdict = match is_full {
            true => format!(
                "The link is full at {}, and its hosts share it.",
                megabits(max)
            ),
            false => format!(
                "Nothing here holds it back: the link of {} is not full.",
                megabits(max)
            ),
        };
        Self {
            device: host.1,
            held_by: is_full.then_some("link"),
            text: format!(
                "{}: {subject} is in no class.\n  {verdict}",
                heading(reading)
            ),
            verdict,
            ..Self::blank(reading)
        }
    }

    /// For the class `id` of a tree, which is 0 for an address that is in none.
    fn new(reading: &'a Reading, listing: &Listing, id: u32, host: Option<Host<'a>>) -> Self {
        let up = std::iter::successors(listing.get(id), |it| listing.get(it.class().parent));
        // A dump that an edit has crossed may have a loop.
        let up = Vec::from_iter(up.take(listing.members.len()));
        let name = |it: &Member| label(it.class().id, &it.class().name);
        let (own, link) = (up.first().copied(), reading.bandwidth().unwrap_or(0));
        let is_idle = own.is_some_and(|own| own.is(State::Idle));
        let holder = (up.iter().copied()).find(|it| !is_idle && is_full(it, it.class().max));
        let is_link = holder.is_none() && !is_idle && is_full(&listing.root, link);
        let gets = own.map(|own| format!(" {} gets {}.", name(own), megabits(own.rate())));
        let gets = gets.unwrap_or_default();
        let verdict = match holder {
            Some(it) if it.class().id == id => {
                format!("Its own max of {} holds it back.", megabits(it.class().max))
            }
            Some(it) => {
                let (holder, max) = (name(it), megabits(it.class().max));
                format!("The class {holder} holds it back, which is full at {max}.{gets}")
            }
            None if is_link => {
                format!(
                    "The link holds it back, which is full at {}.{gets}",
                    megabits(link)
                )
            }
            None if is_idle => "Nothing here holds it back: it is idle.".to_owned(),
            None => format!("Nothing here holds it back: no limit above it is reached.{gets}"),
        };

        let mut table = Table::new(["", "rate", "min", "max", "weight", "state"]);
        let given = |unit, value| {
            Some(value)
                .filter(|&it| it != 0)
                .map(|it| show_value(unit, it))
        };
        for member in [&listing.root].into_iter().chain(up.iter().rev().copied()) {
            let class = member.class();
            let (title, max) = match class.id {
                0 => ("the link".to_owned(), link),
                _ => (name(member), class.max),
            };
            let cells = [
                Some(title),
                Some(megabits(member.rate())),
                given(Unit::Rate, class.min),
                given(Unit::Rate, max),
                given(WEIGHT.unit, class.weight),
                (member.usage.get(&STATE)).map(|state| show_value(STATE.unit, state)),
            ];
            table.row(cells.map(Option::unwrap_or_default));
        }
        let place = match (host.map(describe), own.map(name)) {
            (Some(address), Some(class)) => format!("{address} is in the class {class}"),
            (Some(address), None) => format!("{address} is in no class, and counts as one host"),
            (None, class) => format!("the class {}", class.unwrap_or_default()),
        };
        let members =
            |it: &&Member| Members::after(&it.counters, it.listed.json().chain(it.usage.json()));
        Self {
            device: host.and_then(|it| it.1),
            class: own.map(|it| it.class().name.clone()),
            path: up.iter().rev().map(members).collect(),
            held_by: holder.map(|_| "class").or(is_link.then_some("link")),
            holder: holder.map(|it| it.class().name.clone()),
            text: format!(
                "{}: {place}.\n{}  {verdict}",
                heading(reading),
                table.plain()
            ),
            verdict,
            ..Self::blank(reading)
        }
    }
}
