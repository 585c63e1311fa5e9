// SPDX-License-Identifier: GPL-2.0

//! `tc`'s unit suffixes.

use crate::number::Number;

/// Parses a time such as `40ms` into seconds. Unlike in an option, the unit is required.
pub fn parse_seconds(text: &str) -> Option<f64> {
    parse(text, time_scale, -6)
}

/// Parses a rate such as `10mbit` into bit/s. Unlike in an option, the unit is required.
pub fn parse_bits_per_second(text: &str) -> Option<f64> {
    parse(text, rate_scale, 0)
}

fn parse(text: &str, scale: fn(&str) -> Option<u64>, exponent: i32) -> Option<f64> {
    let text = text.trim_start().to_ascii_lowercase();
    let (number, suffix) = Number::read(&text)?;
    let suffix = Some(suffix.trim_start()).filter(|suffix| !suffix.is_empty())?;
    number.to_f64(scale(suffix)?, exponent)
}

/// Microseconds per unit.
pub(crate) fn time_scale(suffix: &str) -> Option<u64> {
    Some(match suffix {
        "s" | "sec" | "secs" => 1_000_000,
        "ms" | "msec" | "msecs" => 1000,
        "" | "us" | "usec" | "usecs" => 1,
        _ => return None,
    })
}

/// Bit/s per unit.
pub(crate) fn rate_scale(suffix: &str) -> Option<u64> {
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

/// Bytes per unit.
pub(crate) fn size_scale(suffix: &str) -> Option<u64> {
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
