// SPDX-License-Identifier: GPL-2.0

//! An analysis as data, from which its text, its JSON and its SVG are all made.

mod json;
mod svg;
mod text;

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
    pub(crate) plots: Vec<Plot>,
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

#[derive(Clone, Debug)]
pub(crate) struct Plot {
    pub(crate) title: String,
    pub(crate) x_label: &'static str,
    pub(crate) y_label: &'static str,
    /// The bounds of the y axis, where the data would stretch it too far.
    pub(crate) y_range: Option<(f64, f64)>,
    pub(crate) series: Vec<Series>,
}

impl Plot {
    pub(crate) fn new(title: &str, x_label: &'static str, y_label: &'static str) -> Self {
        Self {
            title: title.into(),
            x_label,
            y_label,
            y_range: None,
            series: Vec::new(),
        }
    }

    pub(crate) fn within(mut self, low: f64, high: f64) -> Self {
        self.y_range = Some((low, high));
        self
    }

    pub(crate) fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let finite = |(x, y): &(f64, f64)| x.is_finite() && y.is_finite();
        self.series.push(Series {
            name: name.into(),
            guide: false,
            points: points.into_iter().filter(finite).collect(),
        });
        self
    }

    /// A straight line against which the others are read.
    pub(crate) fn guide(self, name: &str, from: (f64, f64), to: (f64, f64)) -> Self {
        let mut plot = self.line(name, [from, to]);
        if let Some(series) = plot.series.last_mut() {
            series.guide = true;
        }
        plot
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Series {
    name: String,
    guide: bool,
    points: Vec<(f64, f64)>,
}
