// SPDX-License-Identifier: GPL-2.0

//! One option's value, in `tc`'s spelling.

use crate::number::{shifted, Number};
use crate::request::Error;
use crate::usage::range;
use aqm_core::fixed::DECIMAL_ONE;
use aqm_core::option::{Opt, Unit};

/// Reads the value that follows an option's word; `None` is `auto`. A rate in percent is of
/// `device`'s speed.
pub fn read_value(opt: &Opt, text: &str, device: Option<&str>) -> Result<Option<u64>, Error> {
    let lower = text.to_ascii_lowercase();
    if lower == "auto" {
        return Ok(None);
    }
    if opt.zero_word == Some(&lower) {
        return Ok(Some(0));
    }
    let refuse = |fault: &str| refusal(opt, &format!("{text:?} {fault}"));
    if let Unit::Words(words) | Unit::Choice(words) = opt.unit {
        let index = words.iter().position(|w| w.eq_ignore_ascii_case(text));
        return Ok(Some(index.ok_or_else(|| refuse("is unknown"))? as u64));
    }
    let magnitude = lower.strip_prefix('-').filter(|m| !m.starts_with('+'));
    let (number, suffix) =
        Number::read(magnitude.unwrap_or(&lower)).ok_or_else(|| refuse("is not a number"))?;
    if magnitude.is_some() && opt.unit != Unit::Signed {
        return Err(refuse("is negative"));
    }
    let stored = stored(opt.unit, number, suffix, device).map_err(|fault| refuse(&fault))?;
    let value = match opt.unit {
        Unit::Signed => i64::try_from(stored)
            .ok()
            .map(|n| (if magnitude.is_some() { -n } else { n }) as u64),
        _ => u64::try_from(stored).ok(),
    };
    // A rate that truncates to 0 must not turn the shaper off.
    let vanished = opt.zero_word.is_some() && stored == 0 && !number.is_zero();
    match value {
        Some(value) if opt.allows(value) && !vanished => Ok(Some(value)),
        _ => Err(refuse("is out of range")),
    }
}

/// Says what is wrong with an option's value, what it may be, and how to write one.
pub(crate) fn refusal(opt: &Opt, fault: &str) -> Error {
    let example = match opt.unit {
        Unit::Rate => 12_500_000,
        Unit::Time => 5000,
        Unit::Size => 1500,
        Unit::Packets => 100,
        Unit::Signed => 18,
        _ => opt.max,
    };
    let example = [opt.tuned, opt.paper, Some(example)]
        .into_iter()
        .flatten()
        .find(|&value| value > 1 && opt.allows(value))
        .unwrap_or(opt.max);
    let (word, example) = (opt.word, show_value(opt.unit, example));
    Error(format!(
        "{word}: {fault}. It takes {}, as in \"{word} {example}\".",
        range(opt)
    ))
}

/// The number in the unit's stored form.
fn stored(unit: Unit, number: Number, suffix: &str, device: Option<&str>) -> Result<u128, String> {
    let wrong = |what: &str| format!("is not {what}");
    let whole = || {
        let is_whole = number.times(DECIMAL_ONE) % u128::from(DECIMAL_ONE) == 0;
        let fits = number.times(1) <= u64::MAX.into();
        if fits && (!is_whole || (number.times(1) == 0 && !number.is_zero())) {
            return Err(wrong("a whole number"));
        }
        Ok(number.times(1))
    };
    match (unit, suffix) {
        (Unit::Rate, "%") if number.times(1_000_000) > 100_000_000 => Err("is over 100%".into()),
        (Unit::Rate, "%") => Ok(number.times(u64::from(megabits(device)?) * 10_000) / 8),
        (Unit::Rate, _) => bits_a_second(suffix)
            .map(|scale| number.times(scale) / 8)
            .ok_or_else(|| wrong("a rate (bit, kbit, mbit, gbit, or bps for bytes)")),
        (Unit::Time, "s" | "sec" | "secs") => Ok(number.times(1_000_000)),
        (Unit::Time, "ms" | "msec" | "msecs") => Ok(number.times(1000)),
        (Unit::Time, "" | "us" | "usec" | "usecs") => Ok(number.times(1)),
        (Unit::Time, _) => Err(wrong("a time (us, ms or s)")),
        (Unit::Size, _) => bytes(suffix)
            .map(|scale| number.times(scale))
            .ok_or_else(|| wrong("a size (b, kb, mb or gb)")),
        (Unit::Decimal, "") => Ok(number.times(DECIMAL_ONE)),
        (Unit::Decimal, _) => Err(wrong("a plain number")),
        (Unit::Packets, "p") | (_, "") => whole(),
        (Unit::Packets, _) if bytes(suffix).is_some() => {
            Err("is a size, but unlike in tc-red this counts packets, not bytes".into())
        }
        _ => Err(wrong("a whole number")),
    }
}

fn bits_a_second(suffix: &str) -> Option<u64> {
    let (prefix, bits) = match suffix.strip_suffix("bps") {
        Some(prefix) => (prefix, 8),
        None if suffix.is_empty() => ("", 1),
        None => (suffix.strip_suffix("bit")?, 1),
    };
    let (letter, base) = match prefix.strip_suffix('i') {
        Some(letter) if !letter.is_empty() => (letter, 1024u64),
        _ => (prefix, 1000),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|l| *l == letter)?;
    Some(bits * base.pow(power as u32))
}

fn bytes(suffix: &str) -> Option<u64> {
    Some(match suffix {
        "" | "b" => 1,
        "k" | "kb" => 1 << 10,
        "m" | "mb" => 1 << 20,
        "g" | "gb" => 1 << 30,
        "kbit" => 1 << 7,
        "mbit" => 1 << 17,
        "gbit" => 1 << 27,
        _ => return None,
    })
}

/// The device's speed in Mbit/s.
fn megabits(device: Option<&str>) -> Result<u32, String> {
    let device = device.ok_or("is a share of a device's speed, but no device is named")?;
    let speed = std::fs::read_to_string(format!("/sys/class/net/{device}/speed"));
    let speed = speed.ok().and_then(|text| text.trim().parse().ok());
    speed
        .filter(|&speed| speed > 0)
        .ok_or_else(|| format!("is a share of the speed of {device:?}, which reports none"))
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
