// SPDX-License-Identifier: GPL-2.0

//! `docs/options.md`.

use super::prose::{
    has_range, is_shown, json_unit, CLASSES, CLASS_WORDS, FILTERS, FRAMING, MULTIQUEUE, PRESETS,
    RULES, VALUES,
};
use aqm_core::uapi::class;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::shared::{OPTIONS, STATS};
use aqm_core::uapi::stat::Stat;
use aqm_core::uapi::tree;
use aqm_report::Table;
use aqm_tc::{defaults, json_key, link_types, presets, range, syntax};

fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new(head);
    rows.into_iter().for_each(|row| table.row(row));
    table.markdown().trim_end().to_owned()
}

pub fn page() -> String {
    let option = |opt: &Opt| {
        [
            format!("`{}`", syntax(opt)),
            defaults(opt),
            if has_range(opt.unit) {
                range(opt)
            } else {
                String::new()
            },
            format!("`{}`: {}", json_key(opt), json_unit(opt.unit)),
            opt.help.to_owned(),
        ]
    };
    let head = ["option", "default", "range", "JSON", "meaning"];
    let options = table(head, OPTIONS.iter().map(option));
    let tree_option = table(head, [option(&tree::MATCH.erase())]);
    let words = CLASS_WORDS.map(|(word, help)| {
        let key = word.split(' ').next().unwrap_or_default();
        [
            format!("`{word}`"),
            "none".into(),
            String::new(),
            format!("`{key}`"),
            help.into(),
        ]
    });
    let class_options = table(head, tree::OPTIONS.iter().map(option).chain(words));
    let values = VALUES.map(|(name, forms, rule)| [name.into(), format!("`{forms}`"), rule.into()]);
    let values = table(["value", "examples", "rules"], values);
    let links = link_types().map(|(word, meaning)| [format!("`{word}`"), meaning]);
    let links = table(["link type", "stands for"], links);
    let presets = table(
        ["preset", "stands for"],
        presets().map(|(word, meaning)| [format!("`{word}`"), meaning]),
    );
    let row = |stat: &Stat| {
        let unit = if stat.counter {
            "counter"
        } else {
            json_unit(stat.unit)
        };
        [format!("`{}`", stat.key), unit.into(), stat.help.into()]
    };
    let stats = table(["key", "JSON", "meaning"], STATS.iter().map(row));
    let classes = table(
        ["key", "JSON", "meaning"],
        class::STATS.iter().filter(|stat| is_shown(stat)).map(row),
    );
    let tree_stats = table(
        ["key", "JSON", "meaning"],
        [tree::STATE, tree::CLASSES].iter().map(row),
    );
    format!(
        "<!-- Written from the option tables by `make generated`. -->
# Options and statistics

Every kind takes these options, in `tc` and in `aqmctl`. `tc-<kind>(8)` and
`aqmctl add <kind> help` add each kind's own, and the few defaults that it changes.

Tuned `raqm` has `cake`'s defaults in place of those in the table: `triple-isolate diffserv3`, and a `target` that is a
twentieth of `rtt`. So a `cake` line means the same with the name changed. `flowblind besteffort` gives a single queue.

{RULES}

## Options

{options}

In `tc -j` and `aqmctl -j` the keys are under `options`, and all are always present. An option that
follows the link is `\"auto\"`, and one that an older module does not know is `null`.

## Values

Units ignore letter case, and fractions of the stored unit are cut off.

{values}

## Link types

{FRAMING}

{links}

## Presets

{PRESETS}

{presets}

## Statistics

`tc -s` and `aqmctl -s` show these, and each kind's own. The first eight are `pie`'s, on the
two lines that flent parses.

{stats}

## Classes

{CLASSES}

{classes}

## Filters

{FILTERS}

## Multiqueue devices

{MULTIQUEUE}

## Trees of classes

`<kind>_tree` takes the same options, and has classes that guarantee and limit rates by
[these rules](home.md#how-the-link-is-shared). [provider.md](provider.md#without-aqmctl) builds one with `tc class add`, and
`tc-<kind>(8)` has the details. A change keeps what it does not name, and may name another parent. A class can have both
addresses and classes below it, but no qdisc.

A packet belongs to the class that `skb->priority` names, or else a filter, or else to the one with the longest prefix around
its address. Addresses inside a tunnel are not seen. All other packets belong to the root.

The qdisc has one more option:

{tree_option}

A class has these:

{class_options}

Its statistics are those of a host, and the two below. The backlog and the sojourn times are those
of its own packets, and the rest includes the classes below it.

{tree_stats}
"
    )
}
