// SPDX-License-Identifier: GPL-2.0

//! What is wrong with the file, and where.

use crate::diagnostic::UsageError;
use crate::text::Lines;
use toml::Spanned;

/// An error quotes no more of a line than a terminal shows.
const MAX_QUOTED_CHARS: usize = 80;

/// serde's names for what it expected, and the same for somebody who writes TOML.
const EXPECTATIONS: [(&str, &str); 3] = [
    ("expected a string", "expected text in quotes"),
    (
        "expected a boolean",
        "expected true or false, without quotes",
    ),
    (
        "expected a sequence",
        "expected a list in brackets, or a section with two pairs of them, as [[interface]] has",
    ),
];

pub struct Invalid {
    /// The byte of the text at which the fault lies.
    pub offset: usize,
    pub message: String,
}

impl Invalid {
    pub fn at<T>(value: &Spanned<T>, message: impl ToString) -> Self {
        Self {
            offset: value.span().start,
            message: message.to_string(),
        }
    }

    /// Explains why `text` is not TOML, or does not have the schema's keys and types.
    pub fn from_toml(error: &toml::de::Error, text: &str) -> Self {
        let span = error.span().unwrap_or_default();
        let key = text.get(span.clone()).unwrap_or_default();
        let message = match error.message().rsplit_once(", expected ") {
            Some((what, known)) if what.starts_with("unknown field") => {
                unknown_key(key, &Vec::from_iter(known.split('`').skip(1).step_by(2)))
            }
            _ => {
                let plain = |text: String, (from, to)| text.replace(from, to);
                let message = EXPECTATIONS.into_iter().fold(error.message().into(), plain);
                // Escapes show what an editor hides, such as a no-break space.
                format!("{message}, in {:?}.", line_at(text, span.start))
            }
        };
        Self {
            offset: span.start,
            message,
        }
    }

    /// The error for the user, which begins with the line's number in `text`.
    pub fn placed(self, text: &str) -> UsageError {
        let line = Lines::new(text).at(self.offset);
        UsageError(format!("line {line}: {}", self.message))
    }
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    let advice = match aqm_tc::nearest(key, known.iter().copied()) {
        Some(near) => format!("Did you mean \"{near}\"?"),
        None if known.contains(&"interface") => {
            "An interface's keys belong under [[interface]].".into()
        }
        None => format!("The keys here are: {}.", known.join(", ")),
    };
    format!("unknown key {key:?}. {advice}")
}

fn line_at(text: &str, offset: usize) -> String {
    let (before, after) = text.split_at_checked(offset).unwrap_or_default();
    let halves = before.rsplit('\n').take(1).chain(after.lines().take(1));
    String::from_iter(halves.flat_map(str::chars).take(MAX_QUOTED_CHARS))
}
