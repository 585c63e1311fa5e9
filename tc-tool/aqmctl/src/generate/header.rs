// SPDX-License-Identifier: GPL-2.0

//! `rust_aqm.h`: the netlink interface, for programs in C.

use crate::kinds;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::attribute::GIVEN;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::uapi::stat::Stat;
use aqm_core::uapi::tree;
use aqm_core::uapi::{class, shared};
use std::fmt::Display;

const PREAMBLE: &str = "\
/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The netlink interface of rust-aqm's qdiscs. \"aqmctl generate header\" writes
 * this from the option tables, and tc-<kind>(8) says what each name means.
 *
 * Options are attributes nested in TCA_OPTIONS, and statistics are attributes
 * nested in TCA_STATS_APP. Each holds an unsigned integer of 4 or 8 bytes in
 * host order, as NLA_UINT does. An option without a payload is \"auto\".
 * <attribute>_UNIT says how to read the integer.
 *
 * Numbers never change. A reader must skip the attributes that it does not know.
 */
#ifndef RUST_AQM_H
#define RUST_AQM_H
";

/// The units' names and meanings. Programs compile their order in, so a new one goes last.
const UNITS: [(&str, &str); 10] = [
    ("COUNT", "a plain number"),
    ("RATE", "bytes per second"),
    ("TIME", "microseconds"),
    ("SIZE", "bytes"),
    ("PACKETS", "packets"),
    ("SIGNED", "two's complement, in 8 bytes"),
    ("DECIMAL", "fixed point, over RUST_AQM_DECIMAL_ONE"),
    ("FLAG", "0 or 1"),
    ("ENUM", "one of the values that follow the attribute"),
    ("MASK", "a bit mask"),
];

fn unit_name(unit: Unit) -> &'static str {
    match unit {
        Unit::Rate => "RATE",
        Unit::Time => "TIME",
        Unit::Size => "SIZE",
        Unit::Packets => "PACKETS",
        Unit::Signed => "SIGNED",
        Unit::Decimal => "DECIMAL",
        Unit::Mask => "MASK",
        Unit::Flag { .. } => "FLAG",
        Unit::Words(_) | Unit::Choice(_) => "ENUM",
        _ => "COUNT",
    }
}

/// The keywords that stand for values of an option, from 0 up.
fn keywords(opt: &Opt) -> Vec<Option<&'static str>> {
    match opt.unit {
        Unit::Words(words) | Unit::Choice(words) => words.iter().copied().map(Some).collect(),
        Unit::Flag { .. } => Vec::new(),
        _ => vec![opt.zero_word],
    }
}

struct Header(String);

impl Header {
    fn comment(&mut self, text: &str) {
        self.0 += &format!("\n/* {text} */\n");
    }

    fn define(&mut self, name: &str, value: impl Display) {
        let name = name.to_ascii_uppercase().replace('-', "_");
        self.0 += &format!("#define {name:<48} {value}\n");
    }

    fn attribute(&mut self, name: &str, attr: u16, unit: Unit) {
        self.define(&format!("TCA_{name}"), attr);
        let unit = format!("RUST_AQM_UNIT_{}", unit_name(unit));
        self.define(&format!("TCA_{name}_UNIT"), unit);
    }

    fn option(&mut self, prefix: &str, opt: &Opt) {
        let name = format!("{prefix}_{}", opt.word);
        self.attribute(&name, opt.attr, opt.unit);
        for (value, keyword) in keywords(opt).into_iter().enumerate() {
            if let Some(keyword) = keyword {
                self.define(&format!("{name}_{keyword}"), value);
            }
        }
    }

    fn statistic(&mut self, prefix: &str, stat: &Stat) {
        self.attribute(
            &format!("{prefix}_STATS_{}", stat.key),
            stat.attr,
            stat.unit,
        );
    }

    fn kind(&mut self, kind: &Kind) {
        let name = kind.name;
        self.comment(&format!("{name}: its TCA_KIND, and its own attributes"));
        self.define(&format!("RUST_AQM_KIND_{name}"), format!("\"{name}\""));
        let prefix = format!("RUST_AQM_{name}");
        self.define(&format!("{prefix}_CLASSES"), kind.classes.len());
        (kind.options())
            .filter(|opt| shared::OPTIONS.iter().all(|other| other.attr != opt.attr))
            .for_each(|opt| self.option(&prefix, opt));
        (kind.stats())
            .filter(|stat| !shared::STATS.contains(stat))
            .for_each(|stat| self.statistic(&prefix, stat));
    }
}

pub fn text() -> String {
    let mut header = Header(PREAMBLE.into());
    header.comment("Units");
    for (value, (name, meaning)) in UNITS.into_iter().enumerate() {
        let value = format!("{value} /* {meaning} */");
        header.define(&format!("RUST_AQM_UNIT_{name}"), value);
    }
    header.define("RUST_AQM_DECIMAL_ONE", format!("{DECIMAL_ONE}ULL"));
    header.comment(
        "Attribute numbers come in blocks of 64. In a dump, the last of each block is a\n \
         * mask of the block's options that were given, as opposed to defaults.",
    );
    header.define("TCA_RUST_AQM_GIVEN", GIVEN);
    header.define("RUST_AQM_GIVEN_ATTR(N)", "((N) | TCA_RUST_AQM_GIVEN)");
    header.define(
        "RUST_AQM_GIVEN_BIT(N)",
        "(1ULL << ((N) & TCA_RUST_AQM_GIVEN))",
    );
    header.comment("Options of every kind");
    (shared::OPTIONS.iter()).for_each(|opt| header.option("RUST_AQM", opt));
    header.comment("Statistics of every kind");
    (shared::STATS.iter()).for_each(|stat| header.statistic("RUST_AQM", stat));
    header.comment("Classes: the tiers follow a kind's own, and the hosts start here");
    header.define("RUST_AQM_FIRST_HOST", class::FIRST_HOST);
    for stat in class::STATS {
        header.statistic("RUST_AQM_CLASS", stat);
        if let Unit::Words(words) = stat.unit {
            (words.iter().enumerate()).for_each(|(value, word)| {
                header.define(&format!("RUST_AQM_CLASS_{}_{word}", stat.key), value)
            });
        }
    }
    header.comment("<kind>_tree: its option, and the attributes of a class");
    header.option("RUST_AQM", &tree::MATCH.erase());
    (tree::OPTIONS.iter()).for_each(|opt| header.option("RUST_AQM_TREE", opt));
    for (name, attr) in tree::ATTRIBUTES {
        header.define(&format!("TCA_RUST_AQM_TREE_{name}"), attr);
    }
    for stat in [tree::STATE, tree::CLASSES] {
        header.statistic("RUST_AQM_CLASS", &stat);
    }
    kinds::all().for_each(|kind| header.kind(kind));
    header.0 + "\n#endif /* RUST_AQM_H */\n"
}
