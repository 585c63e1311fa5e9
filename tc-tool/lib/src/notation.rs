// SPDX-License-Identifier: GPL-2.0

//! Writes values, ranges and options as they are typed.

use crate::number::shifted;
use aqm_core::uapi::option::{Opt, Unit};

/// The ways to give an option, such as `bandwidth RATE | unlimited`.
pub fn syntax(opt: &Opt) -> String {
    let followed_by = |value: &str| {
        let words = [Some(opt.word), opt.synonym].into_iter().flatten();
        words.map(|word| format!("{word} {value}")).collect()
    };
    let mut forms: Vec<String> = match opt.unit {
        Unit::Flag { on, off } => [on].into_iter().chain(off).map(Into::into).collect(),
        Unit::Words(words) => words.iter().map(|&word| word.into()).collect(),
        Unit::Choice(words) => followed_by(&words.join("|")),
        Unit::Rate => followed_by("RATE"),
        Unit::Time => followed_by("TIME"),
        Unit::Size => followed_by("BYTES"),
        Unit::Packets => followed_by("PACKETS"),
        Unit::Mask => followed_by("MASK"),
        Unit::Decimal => followed_by("X"),
        _ => followed_by("N"),
    };
    let bare = opt.zero_word.into_iter().chain(opt.auto_word);
    forms.extend(bare.map(Into::into));
    forms.join(" | ")
}

/// The values that an option takes, such as `100us to 10s`.
pub fn range(opt: &Opt) -> String {
    let show = |value| show_value(opt.unit, value);
    match (opt.unit, opt.zero_word) {
        (Unit::Words(words) | Unit::Choice(words), _) => words.join(" or "),
        (Unit::Flag { .. }, _) => syntax(opt).replace('|', "or"),
        (_, Some(zero)) => format!("{} to {} or {zero}", show(opt.min), show(opt.max)),
        _ => format!("{} to {}", show(opt.min), show(opt.max)),
    }
}

/// A stored value as it is typed, unrounded.
pub fn show_value(unit: Unit, value: u64) -> String {
    let largest = |mut amount: u128, base: u128, names: &[&str]| {
        let mut name = names[0];
        for larger in &names[1..] {
            if amount == 0 || amount % base != 0 {
                break;
            }
            (amount, name) = (amount / base, larger);
        }
        format!("{amount}{name}")
    };
    match unit {
        Unit::Rate => {
            let names = ["bit", "Kbit", "Mbit", "Gbit", "Tbit"];
            largest(u128::from(value) * 8, 1000, &names)
        }
        Unit::Size => largest(value.into(), 1024, &["b", "Kb", "Mb", "Gb"]),
        Unit::Time if value >= 1_000_000 => shifted(value, 6) + "s",
        Unit::Time if value >= 1000 => shifted(value, 3) + "ms",
        Unit::Time => format!("{value}us"),
        Unit::Packets => format!("{value}p"),
        Unit::Mask if value != 0 => format!("{value:#x}"),
        Unit::Signed => (value as i64).to_string(),
        Unit::Decimal => shifted(value, 12),
        Unit::Flag { on, .. } if value != 0 => on.to_owned(),
        Unit::Flag { off, .. } => off.unwrap_or("").to_owned(),
        _ => chosen(unit, value).map_or_else(|| value.to_string(), str::to_owned),
    }
}

/// The word that a value stands for. A newer module may know more of them.
pub(crate) fn chosen(unit: Unit, value: u64) -> Option<&'static str> {
    let (Unit::Words(words) | Unit::Choice(words)) = unit else {
        return None;
    };
    words.get(usize::try_from(value).ok()?).copied()
}
