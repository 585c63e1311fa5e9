// SPDX-License-Identifier: GPL-2.0

//! The kinds under test and their options, all taken from the core's tables.

use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::{aqm::laws::KINDS, uapi::kind::Kind, uapi::settings::Settings};
use fastrand::Rng;
use serde_json::{json, Value};
use std::fmt;

/// A kind and some of its options. It displays as `tc` takes it.
#[derive(Clone, Copy)]
pub struct Subject {
    pub kind: &'static Kind,
    pub words: &'static str,
    pub is_multiqueue: bool,
}

impl Subject {
    pub fn new(kind: &'static Kind, words: &'static str) -> Self {
        Self {
            kind,
            words,
            is_multiqueue: false,
        }
    }

    /// The same as `<kind>_mq`.
    pub fn multiqueue(self) -> Self {
        Self {
            is_multiqueue: true,
            ..self
        }
    }

    /// The qdisc's name.
    pub fn name(&self) -> String {
        format!(
            "{}{}",
            self.kind.name,
            if self.is_multiqueue { "_mq" } else { "" }
        )
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("{} {}", self.name(), self.words).trim_end())
    }
}

/// Every kind with each of these sets of options.
pub fn kinds_with(variants: &'static [&'static str]) -> impl Iterator<Item = Subject> + Clone {
    let vary = |&kind| variants.iter().map(move |&words| Subject::new(kind, words));
    KINDS.iter().flat_map(vary)
}

/// Every kind as it comes.
pub fn kinds() -> impl Iterator<Item = Subject> + Clone {
    kinds_with(&[""])
}

/// The words for one queue, whatever the kind's defaults.
const ONE_QUEUE: &str = "flowblind besteffort";

/// Every kind with one queue.
pub fn single_queues() -> impl Iterator<Item = Subject> + Clone {
    kinds_with(&[ONE_QUEUE])
}

/// The same, and `raqm` as it comes: so every kind's default is among them.
pub fn single_queues_and_defaults() -> impl Iterator<Item = Subject> + Clone {
    single_queues().chain(kinds().take(1))
}

/// Every kind as it comes, with one queue and with many.
pub fn kinds_and_flows() -> impl Iterator<Item = Subject> + Clone {
    single_queues_and_defaults().chain(kinds_with(&["flows 64 besteffort"]))
}

/// Every kind's `<kind>_mq`, as it comes.
pub fn multiqueue_kinds() -> impl Iterator<Item = Subject> + Clone {
    kinds().map(Subject::multiqueue)
}

/// A subject in some setting.
pub struct With<T>(pub Subject, pub T);

impl<T: fmt::Display> fmt::Display for With<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0, self.1)
    }
}

/// Each subject in each setting.
pub fn cross<T: Copy>(subjects: impl Iterator<Item = Subject>, settings: &[T]) -> Vec<With<T>> {
    let vary = |subject| settings.iter().map(move |&setting| With(subject, setting));
    subjects.flat_map(vary).collect()
}

/// The arguments that give an option a value in its stored unit.
pub fn spell(opt: &Opt, value: u64) -> String {
    let word = opt.word;
    match (opt.unit, opt.zero_word) {
        (_, Some(zero)) if value == 0 => zero.into(),
        (Unit::Rate, _) => format!("{word} {value}bps"),
        (Unit::Time, _) => format!("{word} {value}us"),
        (Unit::Signed, _) => format!("{word} {}", value as i64),
        (Unit::Decimal, _) => format!("{word} {}.{:012}", value / DECIMAL_ONE, value % DECIMAL_ONE),
        (Unit::Flag { on, .. }, _) if value != 0 => on.into(),
        (Unit::Flag { off, .. }, _) => off.unwrap_or_default().into(),
        (Unit::Words(words), _) => words[value as usize].into(),
        (Unit::Choice(words), _) => format!("{word} {}", words[value as usize]),
        _ => format!("{word} {value}"),
    }
}

/// An option's key in JSON.
pub fn key(opt: &Opt) -> String {
    match opt.word {
        // As `cake` has it.
        "ack-filter" => opt.word.into(),
        word => word.replace('-', "_"),
    }
}

/// Whether `shown` is how JSON should have this value.
pub fn shows(opt: &Opt, value: Option<u64>, shown: &Value) -> bool {
    match (opt.unit, value) {
        (Unit::Decimal, Some(value)) => shown.as_f64() == Some(value as f64 / DECIMAL_ONE as f64),
        _ => *shown == json_of(opt, value),
    }
}

/// A value as JSON has it.
pub fn json_of(opt: &Opt, value: Option<u64>) -> Value {
    match (opt.unit, value) {
        (_, None) => json!("auto"),
        (_, Some(0)) if opt.zero_word.is_some() => json!(opt.zero_word),
        (Unit::Signed, Some(value)) => json!(value as i64),
        (Unit::Decimal, Some(value)) => json!(value as f64 / DECIMAL_ONE as f64),
        (Unit::Flag { .. }, Some(value)) => json!(value != 0),
        (Unit::Mask, Some(0)) => json!("0"),
        (Unit::Mask, Some(value)) => json!(format!("{value:#x}")),
        (_, Some(value)) if opt.word == "ack-filter" => {
            json!(["disabled", "enabled", "aggressive"][value as usize])
        }
        (Unit::Words(words) | Unit::Choice(words), Some(value)) => json!(words[value as usize]),
        (_, Some(value)) => json!(value),
    }
}

/// A value in an option's range: either end, or one of any magnitude.
pub fn any_value(opt: &Opt, random: &mut Rng) -> u64 {
    let span = opt.max.wrapping_sub(opt.min);
    let above_min = match random.u8(..6) {
        0 => 0,
        1 => span,
        _ => random.u64(..=span) >> random.u32(..=span.max(1).ilog2()),
    };
    opt.min.wrapping_add(above_min)
}

/// A value that differs from the present one, can be typed, and agrees with the other options.
pub fn other_value(settings: &Settings, opt: &Opt, random: &mut Rng) -> Option<u64> {
    (0..200).map(|_| any_value(opt, random)).find(|&value| {
        settings.get(opt) != Some(value)
            && !spell(opt, value).is_empty()
            && settings.with([(opt.attr, Some(value))]).is_ok()
    })
}
