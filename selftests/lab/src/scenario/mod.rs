// SPDX-License-Identifier: GPL-2.0

//! Scenario files, and the runs that they expand to.

mod budget;
mod capacity;
mod migration;
mod options;
mod resolve;
mod rules;
mod setup;
mod units;
mod variables;

pub(crate) use options::{
    Ecn, LinkOptions, NetworkOptions, Options, Pause, TrafficOptions, Tunnel,
};
pub use setup::{Change, Kind, Link, Qdisc, Setup, Shaper, Tcp, Traffic, Window};
pub(crate) use setup::{ETHERNET_HEADER, LINK_RATE};
pub use units::{Rate, Spread, Time};

use anyhow::{anyhow, Context, Result};
use budget::{Budget, MAX_FILE_BYTES};
use resolve::{resolve, Resolved};
use serde::{de::DeserializeOwned, Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::{fs::File, io::Read, ops::Range, path::Path};
use toml::de::{DeTable, DeValue, ValueDeserializer};
use toml::Spanned;

const VERSION: u32 = 2;
const MAX_DOUBTS: usize = 20;

/// A scenario file, expanded.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The file's name without its extension.
    pub name: String,
    /// The heading of its report.
    pub title: String,
    /// The paragraph under that heading.
    pub description: String,
    /// Every variant with every qdisc and seed, nested in that order.
    pub runs: Vec<Run>,
}

/// One variant with one qdisc and one seed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// The variant's name, such as `flows=4`; empty if the scenario has only one.
    pub variant: String,
    /// The variant's variables, as text. Keys that [`Setup`] has no field for are here too, as
    /// JSON under their dotted paths: `traffic.call.dscp`.
    pub vars: BTreeMap<String, String>,
    /// The qdisc on every link that has none of its own.
    pub qdisc: Qdisc,
    /// Seeds the traffic and, when [`crate::Lab`] has it run in User-Mode Linux, the kernel.
    pub seed: u64,
    /// The links and the traffic.
    pub setup: Setup,
}

/// An error at a byte of the file.
struct Located {
    offset: usize,
    message: String,
}

impl Located {
    fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Located {
            offset: span.start,
            message: message.into(),
        }
    }

    /// The message with its line of the file.
    fn show(&self, origin: &str, text: &str) -> String {
        let before = text.bytes().take(self.offset);
        let line = before.filter(|&byte| byte == b'\n').count();
        let source = text.lines().nth(line).unwrap_or_default();
        format!("{origin}:{}: {}\n    {source:.400}", line + 1, self.message)
    }
}

impl From<toml::de::Error> for Located {
    fn from(error: toml::de::Error) -> Self {
        Located::new(error.span().unwrap_or_default(), error.message())
    }
}

fn take<T: DeserializeOwned>(table: &mut DeTable, key: &str) -> Result<Option<T>, Located> {
    let value = table.remove(key).map(ValueDeserializer::from);
    Ok(value.map(T::deserialize).transpose()?)
}

/// Where a dotted key is written or, if it is left out, the nearest table around it.
fn locate(table: &DeTable, key: &str) -> Range<usize> {
    let mut parts = key.split('.');
    let mut value = parts.next().and_then(|part| table.get(part));
    for part in parts {
        let inner = value.and_then(|value| match value.get_ref() {
            DeValue::Table(table) => table.get(part),
            DeValue::Array(items) => items.get(part.parse::<usize>().ok()?),
            _ => None,
        });
        value = inner.or(value);
    }
    value.map(Spanned::span).unwrap_or_default()
}

fn take_seeds(file: &mut DeTable, doubts: &mut Vec<Located>) -> Result<Vec<u64>, Located> {
    let place = locate(file, "seeds");
    let mut seeds: Vec<u64> = take(file, "seeds")?.unwrap_or(vec![1]);
    if !(1..=100).contains(&seeds.len()) {
        return Err(Located::new(place, "`seeds` must list 1 to 100 numbers"));
    }
    let mut seen = BTreeSet::new();
    if let Some(seed) = seeds.iter().find(|&&seed| !seen.insert(seed)) {
        let message = format!("`seeds` has {seed} twice, and the same seed is the same run");
        doubts.push(Located::new(place, message));
    }
    seen.clear();
    seeds.retain(|&seed| seen.insert(seed));
    Ok(seeds)
}

/// The scenario, and what is doubtful in it.
fn expand(name: &str, text: &str, folder: &Path) -> Result<(Scenario, Vec<Located>), Located> {
    if text.len() > MAX_FILE_BYTES {
        let message = format!("a scenario has at most {} MB", MAX_FILE_BYTES >> 20);
        return Err(Located::new(0..0, message));
    }
    let mut file = DeTable::parse(text)?.into_inner();
    let version_at = locate(&file, "version");
    let Some(version @ 1..=VERSION) = take(&mut file, "version")? else {
        return Err(Located::new(
            version_at,
            format!("this lab reads scenarios with `version = {VERSION}` or an earlier one"),
        ));
    };
    let mut doubts = Vec::new();
    let seeds = take_seeds(&mut file, &mut doubts)?;
    let mut scenario = Scenario {
        name: name.into(),
        title: take(&mut file, "title")?.unwrap_or(name.into()),
        description: take(&mut file, "description")?.unwrap_or_default(),
        runs: Vec::new(),
    };
    let multiplier = ["sweep", "variant"]
        .into_iter()
        .find_map(|key| file.get(key));
    let multiplier = multiplier.map(Spanned::span).unwrap_or_default();
    let too_much = |message| Located::new(multiplier.clone(), message);
    let variables = variables::Variables::take(&mut file)?;
    let (mut budget, mut traces) = (Budget::default(), capacity::Traces::new(folder));
    budget
        .spend(variables.count() * text.len())
        .map_err(too_much)?;

    let (mut names, mut used, mut ever_runs) = (BTreeSet::new(), BTreeSet::new(), BTreeMap::new());
    let mut expanded = BTreeSet::new();
    for number in 0..variables.count() {
        let (mut variant, mut file) = (variables.get(number)?, file.clone());
        if let Some(entry) = variables.entry_of(number) {
            if !names.insert(variant.name()) {
                return Err(Located::new(
                    entry..entry,
                    "another variant has the same name",
                ));
            }
        }
        // A sweep that repeats a value: the same run must not count as another seed.
        if !expanded.insert((variant.name(), variant.texts())) {
            continue;
        }
        file.iter_mut()
            .try_for_each(|(_, value)| variant.substitute(value))?;
        budget.spend(variant.substituted).map_err(too_much)?;
        let Resolved {
            setup,
            options,
            qdiscs,
            selected,
            doubts: found,
        } = resolve(&file, version, &variant.name(), &mut traces, &mut budget)?;
        for doubt in found {
            if doubts.len() < MAX_DOUBTS && doubts.iter().all(|d| d.offset != doubt.offset) {
                doubts.push(doubt);
            }
        }
        for (place, runs) in selected {
            *ever_runs.entry(place.start).or_default() |= runs;
        }
        for (qdisc, qdisc_options) in qdiscs {
            let mut vars = variant.texts();
            options.store(&setup, &qdisc_options, &mut vars);
            let (variant, setup) = (variant.name(), setup.clone());
            let run = Run {
                variant,
                vars,
                qdisc,
                seed: 0,
                setup,
            };
            let bytes = serde_json::to_vec(&run).map_or(0, |json| json.len());
            budget.add_runs(seeds.len(), bytes).map_err(too_much)?;
            (scenario.runs).extend(seeds.iter().map(|&seed| Run {
                seed,
                ..run.clone()
            }));
        }
        used.append(&mut variant.used);
    }
    let idle = ever_runs
        .into_iter()
        .filter(|&(_, runs): &(usize, bool)| !runs);
    doubts.extend(idle.map(|(offset, _)| {
        Located::new(
            offset..offset,
            "no variant's name starts with a text of `only`",
        )
    }));
    doubts.extend(variables.doubts(&used));
    doubts.truncate(MAX_DOUBTS);
    Ok((scenario, doubts))
}

/// Reads one byte more than a scenario may have, at most.
pub(crate) fn read(path: &Path) -> Result<String> {
    let mut text = String::new();
    File::open(path)
        .and_then(|file| {
            file.take(MAX_FILE_BYTES as u64 + 1)
                .read_to_string(&mut text)
        })
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text)
}

impl Scenario {
    /// Reads a scenario's file. An error names its line.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::load_with_doubts(path)?.0)
    }

    /// Reads a scenario's text. `origin` is its name or path.
    pub fn parse(origin: &str, text: &str) -> Result<Self> {
        Ok(Self::parse_with_doubts(origin, text)?.0)
    }

    /// As [`Self::load`], with the mistakes that leave the file readable, each with its line: a
    /// variable that nothing uses, a repeated seed, or what would make some runs fail.
    pub fn load_with_doubts(path: impl AsRef<Path>) -> Result<(Self, Vec<String>)> {
        let path = path.as_ref();
        Self::parse_with_doubts(&path.to_string_lossy(), &read(path)?)
    }

    /// The same for a text.
    pub fn parse_with_doubts(origin: &str, text: &str) -> Result<(Self, Vec<String>)> {
        let name = Path::new(origin).file_stem().unwrap_or_default();
        let folder = Path::new(origin).parent().unwrap_or(Path::new(""));
        let (scenario, doubts) = expand(&name.to_string_lossy(), text, folder)
            .map_err(|error| anyhow!(error.show(origin, text)))?;
        let doubts = doubts.iter().map(|doubt| doubt.show(origin, text));
        Ok((scenario, doubts.collect()))
    }
}

impl Run {
    /// Names the run in messages.
    pub fn label(&self) -> String {
        let label = format!("{} [{}] seed {}", self.variant, self.qdisc.name, self.seed);
        label.trim_start().into()
    }

    /// Refuses a run that would fail in the guest, or give figures that cannot be.
    pub(crate) fn check(&self) -> Result<()> {
        let (qdiscs, setup) = (self.qdiscs()?, &self.setup);
        let options = self.options()?;
        (qdiscs.iter().zip(&setup.links))
            .try_for_each(|(qdisc, link)| rules::doubts::qdisc("", qdisc, link))
            .and_then(|()| rules::doubts::traffic(setup, &options))
            .map_err(|fault| anyhow!(fault.message))
    }
}
