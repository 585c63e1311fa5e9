// SPDX-License-Identifier: GPL-2.0

//! Descriptions of options, for `help`, the man pages and errors.

use crate::cake;
use crate::notation::{chosen, show_value, syntax};
use crate::presets::{gateway, round_trips, GATEWAY};
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{Opt, Unit};

const COLUMNS: usize = 100;

/// An option's key under `options` in JSON.
pub fn json_key(opt: &Opt) -> String {
    opt.json
        .map_or_else(|| opt.word.replace('-', "_"), |(key, _)| key.into())
}

/// An option's default, such as `5ms` or `ecn (paper: noecn)`.
pub fn defaults(opt: &Opt) -> String {
    let [tuned, paper] = [opt.tuned, opt.paper].map(|value| spell(opt, value));
    if tuned == paper {
        tuned
    } else {
        format!("{tuned} (paper: {paper})")
    }
}

/// A value as it is typed, without the option's own word.
pub(crate) fn spell(opt: &Opt, value: Option<u64>) -> String {
    match (value, opt.zero_word) {
        (None, _) => opt.auto_word.unwrap_or("auto").to_owned(),
        (Some(0), Some(word)) => word.to_owned(),
        (Some(value), _) => show_value(opt.unit, value),
    }
}

/// An option with a value, as it is typed. It is empty where no word says so.
pub(crate) fn phrase(opt: &Opt, value: Option<u64>) -> String {
    let is_bare = match (opt.unit, value) {
        (_, None) => opt.auto_word.is_some(),
        (Unit::Flag { .. }, _) => true,
        (Unit::Words(_), Some(index)) => chosen(opt.unit, index).is_some(),
        _ => false,
    };
    match spell(opt, value) {
        text if is_bare => text,
        text => format!("{} {text}", opt.word),
    }
}

/// `gateway` and the names for round trips, each with the options that it stands for.
pub fn presets() -> impl Iterator<Item = (&'static str, String)> {
    let spelt = |values: Vec<(Opt, u64)>| {
        Vec::from_iter(values.iter().map(|(opt, value)| phrase(opt, Some(*value)))).join(" ")
    };
    let [egress, ingress] = [false, true].map(|is_ingress| spelt(gateway(is_ingress)));
    let gateway = (GATEWAY, format!("{egress}; with ingress, {ingress}"));
    [gateway]
        .into_iter()
        .chain(round_trips().map(move |(word, values)| (word, spelt(values))))
}

/// Each link type of `tc-cake(8)`, with the words that it stands for.
pub fn link_types() -> impl Iterator<Item = (&'static str, String)> {
    let whole = cake::LINK_TYPES.iter().map(|link| {
        let mut words = format!("overhead {}", link.overhead);
        words.extend(link.mpu.map(|mpu| format!(" mpu {mpu}")));
        words.extend(link.coding.map(|coding| format!(" {coding}")));
        (link.word, words)
    });
    let tag = format!("{} more bytes of overhead, each time", cake::VLAN_TAG);
    whole.chain([(cake::VLAN, tag)])
}

/// The answer to `KIND help`.
pub fn usage(kind: &Kind) -> String {
    let name = kind.name;
    let suffix = if kind.is_tree() {
        Kind::TREE_SUFFIX
    } else {
        ""
    };
    let mut text = format!(
        "Usage: ... {name}{suffix} [ OPTION ]...\n{}\n\n",
        kind.summary
    );
    let row = |option: &str, default: &str| match option.len() {
        ..=46 => format!("  {option:<46} {default}\n"),
        _ => format!(
            "  {}\n{:49}{default}\n",
            option.replace("| dual-src", "|\n    dual-src"),
            ""
        ),
    };
    text += &row("OPTION", "DEFAULT");
    for opt in kind.options() {
        text += &row(&syntax(opt), &defaults(opt));
    }
    let mut line =
        "\ngateway sets flows 1024, the flow mode, nat, l4s and tiers, for a provider's link.\n\
                    Link types and round trips, as in tc-cake(8):"
            .to_owned();
    for word in link_types()
        .map(|(word, _)| word)
        .chain(round_trips().map(|(word, _)| word))
    {
        if line.len() + word.len() >= COLUMNS {
            text += &std::mem::replace(&mut line, "\n ".to_owned());
        }
        line = line + " " + word;
    }
    format!("{text}{line}\n\"OPTION auto\" returns an option to its default. See tc-{name}(8).\n")
}
