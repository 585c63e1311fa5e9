// SPDX-License-Identifier: GPL-2.0

//! Rates as people write them in the file. One that can be read in two ways is refused.

use super::invalid::Invalid;
use super::schema::{Bounds, Text, TextOr};
use super::Version;
use crate::shaping::Range;
use aqm_core::uapi::shared::BANDWIDTH;
use toml::Spanned;

/// Up to here, a number without a unit may well be sqm-scripts' kbit/s.
const MAX_KILOBITS: f64 = 1e6;

/// A direction's rate.
pub struct Rate {
    /// As `bandwidth` takes it. With a range it is where the rate starts.
    pub word: String,
    pub range: Option<Range>,
}

/// Reads `upload` or `download`. A rate of 0 leaves the direction unshaped, as in sqm-scripts.
pub fn of_direction(
    key: &'static str,
    value: &Spanned<TextOr<Bounds>>,
    version: Version,
    warnings: &mut Vec<String>,
) -> Result<Option<Rate>, Invalid> {
    let text = match value.get_ref() {
        TextOr::Other(bounds) => return range(key, value, bounds).map(Some),
        TextOr::Text(text) => text,
    };
    let word = spelt_for_tc(key, text, version).map_err(|why| Invalid::at(value, why))?;
    if !is_share(&word) {
        match read(key, &word).map_err(|error| Invalid::at(value, error))? {
            Some(0) if word.starts_with('0') => return Ok(None),
            Some(_) => warnings.extend(without_unit(key, &word)),
            None => warnings.push(format!(
                "{key} = \"auto\" sets no rate, so the qdisc limits nothing. To follow the link's \
                 rate, give a range, as in: {key} = {{ min = \"5mbit\", max = \"60mbit\" }}"
            )),
        }
    }
    Ok(Some(Rate { word, range: None }))
}

/// Reads a rate that must be a number with its unit, into bytes a second. An error names it as `key`.
pub fn fixed(key: &'static str, value: &Text) -> Result<u64, Invalid> {
    let word = spelt_for_tc(key, value.get_ref(), Version::Two);
    let word = word.map_err(|why| Invalid::at(value, why))?;
    let rate = match is_share(&word) {
        true => None,
        false => read(key, &word).map_err(|error| Invalid::at(value, error))?,
    };
    rate.filter(|&rate| rate != 0)
        .ok_or_else(|| Invalid::at(value, format!("{key} takes a rate in bit/s, from 8Kbit.")))
}

fn range<T>(key: &str, value: &Spanned<T>, bounds: &Bounds) -> Result<Rate, Invalid> {
    let wrong = |what: &str| {
        let message = format!("{what}, as in: {key} = {{ min = \"5mbit\", max = \"60mbit\" }}");
        Invalid::at(value, message)
    };
    let (Some(min), Some(max)) = (&bounds.min, &bounds.max) else {
        return Err(wrong("a range needs min and max"));
    };
    let (min, max) = (fixed("min", min)?, fixed("max", max)?);
    let start = bounds.start.as_ref().map(|start| fixed("start", start));
    let start = start.transpose()?;
    if min > max || start.is_some_and(|start| !(min..=max).contains(&start)) {
        return Err(wrong("min must be at most max, and start between them"));
    }
    let range = Range { min, max };
    Ok(Rate {
        word: format!("{}bps", start.unwrap_or(range.middle())),
        range: Some(range),
    })
}

/// Makes "95 Mbit/s" into "95Mbit", or says which two things the text could mean.
fn spelt_for_tc(key: &str, text: &str, version: Version) -> Result<String, String> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    let unit = unit.trim_start().to_ascii_lowercase();
    let Ok(value) = number.parse::<f64>() else {
        return Ok(text.to_owned());
    };
    let bytes = unit.strip_suffix("bps").or(unit.strip_suffix("b/s"));
    if let Some(prefix) = bytes.filter(|_| value != 0.0) {
        return Err(format!(
            "{key} = {text:?} is bits to a provider, and bytes to tc. Write \"{number}{prefix}bit\" \
             for bits, or \"{}{prefix}bit\" for bytes.",
            value * 8.0
        ));
    }
    let unit = unit.replace("bits", "bit").replace("bit/s", "bit");
    if unit == "kbit" && number.split_once('.').is_some_and(|(_, it)| it.len() == 3) {
        return Err(format!(
            "the point in {key} = {text:?} may mark thousands. Write \"{}kbit\", or \"{}bit\".",
            number.replace('.', ""),
            (value * 1e3).round()
        ));
    }
    let word = match unit.starts_with(|c: char| c.is_ascii_digit()) {
        true => text.to_owned(),
        false => format!("{number}{unit}"),
    };
    let needs_unit = match version {
        Version::Unstated => value < MAX_KILOBITS && unit.is_empty(),
        Version::One => false,
        Version::Two => true,
    };
    without_unit(key, &word)
        .filter(|_| needs_unit && value != 0.0)
        .map_or(Ok(word), Err)
}

fn read(key: &'static str, word: &str) -> Result<Option<u64>, aqm_tc::Error> {
    let mut option = BANDWIDTH.erase();
    option.word = key;
    aqm_tc::read_value(&option, word, None)
}

/// A percentage can only be read once the device is there and reports its speed.
fn is_share(word: &str) -> bool {
    let share = word.strip_suffix('%').and_then(|n| n.parse::<f64>().ok());
    share.is_some_and(|share| share > 0.0 && share <= 100.0)
}

/// What to say of a bare number. sqm-scripts counts it in kbit/s, and `tc` in bit/s.
fn without_unit(key: &str, word: &str) -> Option<String> {
    word.parse::<f64>().is_ok_and(f64::is_finite).then(|| {
        format!(
            "{key} = \"{word}\" has no unit. Write \"{word}kbit\" for sqm-scripts' unit, or \
             \"{word}bit\" for tc's."
        )
    })
}
