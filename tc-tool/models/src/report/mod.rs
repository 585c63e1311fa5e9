// SPDX-License-Identifier: GPL-2.0

//! An analysis as data, from which its text, its JSON and its SVG are all made.

mod json;
mod svg;
mod text;

use aqm_report::Chart;

/// What an analysis found.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub(crate) kind: String,
    pub(crate) profile: String,
    pub(crate) stable: bool,
    /// Why it is stable or not, in one sentence.
    pub(crate) verdict: String,
    pub(crate) sections: Vec<Section>,
    pub(crate) notes: Vec<String>,
    pub(crate) plots: Vec<Chart>,
}

/// Figures under a heading.
#[derive(Clone, Debug)]
pub(crate) struct Section {
    key: &'static str,
    title: &'static str,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    List(Vec<Figure>),
    /// Each row has the same figures in the same order.
    Table(Vec<Vec<Figure>>),
}

impl Section {
    pub(crate) fn list(key: &'static str, title: &'static str, figures: Vec<Figure>) -> Self {
        let body = Body::List(figures);
        Self { key, title, body }
    }

    pub(crate) fn table(
        key: &'static str,
        title: &'static str,
        rows: impl IntoIterator<Item = Vec<Figure>>,
    ) -> Self {
        let body = Body::Table(rows.into_iter().collect());
        Self { key, title, body }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Figure {
    key: &'static str,
    label: &'static str,
    value: Value,
}

/// A figure with its key in JSON and its label, unit included, in text.
pub(crate) fn figure(key: &'static str, label: &'static str, value: impl Into<Value>) -> Figure {
    let value = value.into();
    Figure { key, label, value }
}

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Number(f64),
    Flag(bool),
    Word(String),
    /// The model has no such figure for this link.
    Absent,
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        if number.is_finite() {
            Self::Number(number)
        } else {
            Self::Absent
        }
    }
}

impl From<Option<f64>> for Value {
    fn from(number: Option<f64>) -> Self {
        number.map_or(Self::Absent, Self::from)
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

impl From<&str> for Value {
    fn from(word: &str) -> Self {
        Self::Word(word.into())
    }
}
