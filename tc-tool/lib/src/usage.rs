// SPDX-License-Identifier: GPL-2.0

//! Descriptions of options, for `help`, the man pages and errors.

use crate::cake;
use crate::notation::{show_value, syntax};
use aqm_core::kind::Kind;
use aqm_core::option::Opt;

const COLUMNS: usize = 100;

/// An option's key under `options` in JSON.
pub fn json_key(opt: &Opt) -> String {
    opt.word.replace('-', "_")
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
    let mut text = format!("Usage: ... {name} [ OPTION ]...\n{}\n\n", kind.summary);
    let row = |option: &str, default: &str| format!("  {option:<46} {default}\n");
    text += &row("OPTION", "DEFAULT");
    for opt in kind.options() {
        text += &row(&syntax(opt), &defaults(opt));
    }
    let mut line = "\nLink types, as in tc-cake(8):".to_owned();
    for (word, _) in link_types() {
        if line.len() + word.len() >= COLUMNS {
            text += &std::mem::replace(&mut line, "\n ".to_owned());
        }
        line = line + " " + word;
    }
    format!("{text}{line}\n\"OPTION auto\" returns an option to its default. See tc-{name}(8).\n")
}
