// SPDX-License-Identifier: GPL-2.0

//! Parses one option's value.

use crate::error::Error;
use crate::notation::{range, show_value};
use crate::number::Number;
use crate::units::{rate_scale, size_scale, time_scale};
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::option::{Opt, Unit};

/// Reads the value that follows an option's word; `None` is `auto`. A rate in percent is of
/// `device`'s speed.
pub fn read_value<T>(opt: &Opt<T>, text: &str, device: Option<&str>) -> Result<Option<u64>, Error> {
    let opt = &opt.erase();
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
    let underflowed = opt.zero_word.is_some() && stored == 0 && !number.is_zero();
    match value {
        Some(value) if opt.allows(value) && !underflowed => Ok(Some(value)),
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
        Unit::Mask => 0xf,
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
        (Unit::Rate, _) => rate_scale(suffix)
            .map(|scale| number.times(scale) / 8)
            .ok_or_else(|| wrong("a rate (bit, kbit, mbit, gbit, or bps for bytes)")),
        (Unit::Time, _) => time_scale(suffix)
            .map(|scale| number.times(scale))
            .ok_or_else(|| wrong("a time (us, ms or s)")),
        (Unit::Size, _) => size_scale(suffix)
            .map(|scale| number.times(scale))
            .ok_or_else(|| wrong("a size (b, kb, mb or gb)")),
        (Unit::Decimal, "") => Ok(number.times(DECIMAL_ONE)),
        (Unit::Decimal, _) => Err(wrong("a plain number")),
        (Unit::Packets, "p") | (_, "") => whole(),
        (Unit::Packets, _) if size_scale(suffix).is_some() => {
            Err("is a size, but unlike in tc-red this counts packets, not bytes".into())
        }
        _ => Err(wrong("a whole number")),
    }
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
