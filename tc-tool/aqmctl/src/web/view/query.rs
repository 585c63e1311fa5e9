// SPDX-License-Identifier: GPL-2.0

//! What the page asks to see.

use crate::diagnostic::UsageError;
use crate::history::store::{Kind, Period, Reader};
use crate::web::verdict::Source;
use anyhow::Result;
use jiff::tz::Offset;
use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::RangeInclusive;

pub const KINDS: [&str; 2] = ["devices", "classes"];
const SORTS: [(&str, Sort); 4] = [
    ("total", Sort::Total),
    ("name", Sort::Name),
    ("download", Sort::Download),
    ("upload", Sort::Upload),
];

const LIVE_SECONDS: i64 = 300;
const MIN_SECONDS: i64 = 10;
const MAX_TIME: i64 = 1 << 36;

#[derive(Clone, Copy, PartialEq)]
pub enum When {
    /// The last minutes while the record goes on, and else its last day.
    Unsaid,
    Last(i64),
    Between(Period),
}

impl When {
    pub fn period(self, reader: &Reader, source: Source) -> Result<Period> {
        let last = |seconds: i64| Period {
            from: (reader.now - seconds).max(0),
            to: reader.now.max(MIN_SECONDS),
        };
        Ok(match self {
            Self::Between(period) => period,
            Self::Last(seconds) => last(seconds),
            Self::Unsaid => match reader.extent()?.filter(|_| source != Source::Running) {
                Some(Period { from, to }) => Period {
                    from: from.max(to - 86_400),
                    to,
                },
                None => last(LIVE_SECONDS),
            },
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Sort {
    Total,
    Name,
    Download,
    Upload,
}

pub struct Query {
    pub interface: String,
    pub when: When,
    pub zone: Offset,
    /// Of the plots, in pixels.
    pub width: u32,
    pub kind: Option<Kind>,
    pub search: String,
    pub sort: Sort,
    pub is_reversed: bool,
    /// From 0.
    pub page: usize,
}

impl Query {
    pub fn read<'a>(
        parameters: impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)>,
    ) -> Result<Self> {
        let given = HashMap::<_, _>::from_iter(parameters);
        let text = |key: &str| given.get(key).map_or("", |value| value.trim());
        let number = |key: &str, range: RangeInclusive<i64>| match text(key).parse() {
            _ if text(key).is_empty() => Ok(None),
            Ok(number) if range.contains(&number) => Ok(Some(number)),
            _ => {
                let (least, most) = range.into_inner();
                Err(UsageError(format!(
                    "{key} takes a whole number from {least} to {most}."
                )))
            }
        };
        let choice = |key: &str, words: &[&str]| match words.iter().position(|&it| it == text(key))
        {
            None if !text(key).is_empty() => Err(UsageError(format!(
                "{key} takes one of: {}.",
                words.join(", ")
            ))),
            index => Ok(index),
        };
        let times = (number("from", 0..=MAX_TIME)?, number("to", 0..=MAX_TIME)?);
        let when = match (times, number("span", MIN_SECONDS..=MAX_TIME)?) {
            ((Some(from), Some(to)), _) => When::Between(Period {
                from,
                to: to.max(from + MIN_SECONDS),
            }),
            (_, span) => span.map_or(When::Unsaid, When::Last),
        };
        Ok(Self {
            interface: text("interface").into(),
            when,
            zone: Offset::from_seconds(number("zone", -86_400..=86_400)?.unwrap_or(0) as i32)?,
            width: number("width", 160..=4000)?.unwrap_or(800) as u32,
            kind: choice("kind", &KINDS)?.map(|index| Kind::BOTH[index]),
            search: text("search").into(),
            sort: SORTS[choice("sort", &SORTS.map(|it| it.0))?.unwrap_or(0)].1,
            is_reversed: !text("reversed").is_empty(),
            page: number("page", 0..=1_000_000)?.unwrap_or(0) as usize,
        })
    }
}
