// SPDX-License-Identifier: GPL-2.0

//! From one variant's TOML to what its runs need, checked.

use super::budget::Budget;
use super::capacity::{Capacity, Traces};
use super::options::{self, Options, QdiscOptions};
use super::{locate, migration, rules, take, Link, Located, Qdisc, Setup, Traffic};
use serde::{de::DeserializeOwned, Deserialize, Serialize};
use std::ops::Range;
use toml::de::{DeTable, DeValue, ValueDeserializer};
use toml::Spanned;

pub(super) struct Resolved {
    pub setup: Setup,
    pub options: Options,
    pub qdiscs: Vec<(Qdisc, QdiscOptions)>,
    /// For each of the file's qdiscs: where its `only` is, and whether it runs here.
    pub selected: Vec<(Range<usize>, bool)>,
    pub doubts: Vec<Located>,
}

/// What a qdisc's entry says about where it runs.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Selection {
    /// How the names of its variants start.
    only: Option<Vec<String>>,
}

fn read<T: DeserializeOwned>(table: DeTable) -> Result<T, toml::de::Error> {
    let value = Spanned::new(0..0, DeValue::Table(table));
    T::deserialize(ValueDeserializer::from(value))
}

/// The tables in the list `key`. Anything else there is left for its reader to refuse.
fn tables<'a, 'b>(file: &'b mut DeTable<'a>, key: &str) -> Vec<&'b mut DeTable<'a>> {
    let Some(DeValue::Array(items)) = file.get_mut(key).map(Spanned::get_mut) else {
        return Vec::new();
    };
    let tables = items.iter_mut().filter_map(|item| match item.get_mut() {
        DeValue::Table(table) => Some(table),
        _ => None,
    });
    tables.collect()
}

/// A table that several types read between them.
struct Shared<'a, 'b> {
    table: &'b mut DeTable<'a>,
    taken: Vec<String>,
}

impl<'a, 'b> Shared<'a, 'b> {
    fn new(table: &'b mut DeTable<'a>) -> Self {
        let taken = Vec::new();
        Shared { table, taken }
    }

    /// Takes out the keys of `T`.
    fn take<T: Default + Serialize + DeserializeOwned>(&mut self) -> Result<T, Located> {
        let keys = options::keys::<T>();
        let entries = keys
            .iter()
            .filter_map(|key| self.table.remove_entry(key.as_str()));
        let part = read(entries.collect())?;
        self.taken.extend(keys);
        Ok(part)
    }

    /// Refuses a key that `T`, which gets the rest, lacks too. The message lists every key.
    fn leave_to<T: DeserializeOwned>(self) -> Result<(), Located> {
        match read::<T>(self.table.clone()) {
            Err(error)
                if self
                    .table
                    .keys()
                    .any(|key| Some(key.span()) == error.span()) =>
            {
                let mut error = Located::from(error);
                (error.message).extend(self.taken.iter().map(|key| format!(", `{key}`")));
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

/// A trace decides the link's rate. Until it is read, any rate will do.
fn reserve_rate(link: &mut DeTable) -> Result<(), Located> {
    if let Some(rate) = link.get("rate") {
        return Err(Located::new(
            rate.span(),
            "a link with a `trace` takes no `rate`",
        ));
    }
    let rate = DeValue::String("1mbit".into());
    link.insert(Spanned::new(0..0, "rate".into()), Spanned::new(0..0, rate));
    Ok(())
}

pub(super) fn resolve(
    file: &DeTable,
    version: u32,
    variant: &str,
    traces: &mut Traces,
    budget: &mut Budget,
) -> Result<Resolved, Located> {
    let mut rest = file.clone();
    let mut options = Options {
        network: Shared::new(&mut rest).take()?,
        ..Options::default()
    };
    let (mut selections, mut qdisc_options, mut capacities) = (Vec::new(), Vec::new(), Vec::new());
    for mut qdisc in tables(&mut rest, "qdisc").into_iter().map(Shared::new) {
        selections.push(qdisc.take::<Selection>()?);
        qdisc_options.push(qdisc.take::<QdiscOptions>()?);
        qdisc.leave_to::<Qdisc>()?;
    }
    for mut link in tables(&mut rest, "link").into_iter().map(Shared::new) {
        options.links.push(link.take()?);
        let capacity: Capacity = link.take()?;
        if capacity.trace.is_some() {
            reserve_rate(link.table)?;
        }
        capacities.push(capacity);
        link.leave_to::<Link>()?;
    }
    for mut group in tables(&mut rest, "traffic").into_iter().map(Shared::new) {
        options.traffic.push(group.take()?);
        group.leave_to::<Traffic>()?;
    }

    let mut qdiscs: Vec<Qdisc> = take(&mut rest, "qdisc")?.unwrap_or_default();
    for qdisc in &mut qdiscs {
        qdisc.words = qdisc.words.trim().into();
        if qdisc.name.is_empty() {
            qdisc.name.clone_from(&qdisc.words);
        }
    }
    let mut setup: Setup = read(rest)?;
    setup.fill_defaults();
    // serde also reads a struct from a list of its fields, and such an entry has no options.
    qdisc_options.resize_with(qdiscs.len(), Default::default);
    selections.resize_with(qdiscs.len(), Default::default);
    options
        .links
        .resize_with(setup.links.len(), Default::default);
    options
        .traffic
        .resize_with(setup.traffic.len(), Default::default);

    if version == 1 {
        let compared = qdiscs.iter_mut().map(|qdisc| &mut qdisc.words);
        let reverse = qdisc_options.iter_mut().flat_map(|it| &mut it.reverse);
        let fixed = setup.links.iter_mut().flat_map(|link| &mut link.qdisc);
        for words in compared.chain(reverse).chain(fixed) {
            *words = migration::from_version_1(words);
        }
    }

    let located = |fault: rules::Fault| Located::new(locate(file, &fault.key), fault.message);
    rules::check_sizes(&setup, &qdiscs).map_err(located)?;
    for (index, (link, capacity)) in setup.links.iter_mut().zip(&capacities).enumerate() {
        let key = if capacity.trace.is_some() {
            "trace"
        } else {
            "swing"
        };
        capacity
            .apply(link, traces, budget, setup.duration.0)
            .map_err(|error| {
                Located::new(
                    locate(file, &format!("link.{index}.{key}")),
                    format!("{error:#}"),
                )
            })?;
    }
    let selected = selections
        .iter()
        .enumerate()
        .map(|(index, Selection { only })| {
            let starts = |only: &Vec<String>| only.iter().any(|start| variant.starts_with(start));
            let place = locate(file, &format!("qdisc.{index}.only"));
            (place, only.as_ref().is_none_or(starts))
        });
    let selected = Vec::from_iter(selected);
    let (mut chosen, mut placed) = (Vec::new(), Vec::from_iter(rules::fixed(&setup)));
    let entries = Vec::from_iter(qdiscs.into_iter().zip(qdisc_options));
    for (index, entry) in entries.iter().enumerate() {
        if selected[index].1 {
            rules::check_qdisc(index, entry, &setup, &options).map_err(located)?;
            placed.extend(rules::compared(index, entry, &setup, &options));
            chosen.push(entry.clone());
        }
    }
    rules::check(&setup, &options).map_err(located)?;
    let doubts = (placed.iter())
        .map(|(key, qdisc, link)| rules::doubts::qdisc(key, qdisc, link))
        .chain([rules::doubts::traffic(&setup, &options)])
        .chain((entries.len() > 1).then(|| rules::doubts::comparison(&setup)));
    Ok(Resolved {
        doubts: doubts.filter_map(Result::err).map(located).collect(),
        setup,
        options,
        qdiscs: chosen,
        selected,
    })
}
