// SPDX-License-Identifier: GPL-2.0

//! What the kernel reports of a qdisc, as text and as JSON.
//!
//! The module may be older or newer than this library. So an unknown attribute is passed over, and
//! a missing one is left out of the text and is `null` in JSON.

use crate::notation::{chosen, show_value};
use crate::number::shifted;
use crate::usage::{json_key, phrase};
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::attribute;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::uapi::shared::{self, FlowMode, AVG_DQ_RATE, ECN_MARK};
use aqm_core::uapi::stat::Stat;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fmt;

/// The most statistics on a line, after the two lines that are `pie`'s.
const STATS_TO_A_LINE: usize = 4;

/// One value in JSON's syntax, which `Display` writes. A decimal is exact and has no exponent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Json(String);

impl Json {
    pub(crate) fn of(value: impl Into<Value>) -> Self {
        Self(value.into().to_string())
    }

    pub(crate) fn new(unit: Unit, value: u64) -> Self {
        match unit {
            Unit::Flag { .. } => Self::of(value != 0),
            Unit::Mask => Self::of(show_value(unit, value)),
            Unit::Signed => Self::of(value as i64),
            // As a float it would lose digits.
            Unit::Decimal => Self(show_value(unit, value)),
            _ => chosen(unit, value).map_or_else(|| Self::of(value), Self::of),
        }
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A qdisc's options. `Display` writes them all, as words that [`crate::Request`] reads back.
#[derive(Clone, Debug)]
pub struct Options {
    kind: &'static Kind,
    values: BTreeMap<u16, Option<u64>>,
}

impl Options {
    /// Reads the payload of `TCA_OPTIONS`.
    pub fn decode(kind: &'static Kind, bytes: &[u8]) -> Self {
        let values = attribute::decode(bytes).flatten().collect();
        Self { kind, values }
    }

    /// The option's value, if the user gave one.
    pub fn given<T>(&self, opt: &Opt<T>) -> Option<u64> {
        let (mask, bit) = attribute::given_bit(opt.attr);
        let given = (*self.values.get(&mask)?)?;
        self.get(opt).filter(|_| given & bit != 0)
    }

    fn get<T>(&self, opt: &Opt<T>) -> Option<u64> {
        *self.values.get(&opt.attr)?
    }

    /// The options for which `shown` holds, as they are typed. As in `tc`, a space follows each.
    fn text(&self, shown: impl Fn(&Opt) -> bool) -> String {
        // `flows N` says that the mode is `flows`.
        let is_implied = |opt: &Opt| {
            opt.attr == shared::FLOW_MODE.attr
                && self.get(opt) == Some(FlowMode::Flows as u64)
                && self.get(&shared::FLOWS) > Some(1)
                && shown(&shared::FLOWS.erase())
        };
        let options = self
            .kind
            .options()
            .filter(|opt| shown(opt) && !is_implied(opt));
        let phrases = options.filter_map(|opt| Some(phrase(opt, *self.values.get(&opt.attr)?)));
        phrases
            .filter(|text| !text.is_empty())
            .map(|text| text + " ")
            .collect()
    }

    /// The few options that an operator looks for, and those that were given. They too read back.
    pub fn brief(&self) -> String {
        use shared::{
            ATM, BANDWIDTH, DIFFSERV, FLOW_MODE, NAT, OVERHEAD, PROFILE, RAW, RTT, TARGET,
        };
        let mut usual = vec![
            BANDWIDTH.attr,
            DIFFSERV.attr,
            FLOW_MODE.attr,
            NAT.attr,
            RTT.attr,
            RAW.attr,
            OVERHEAD.attr,
        ];
        // Read back, a target would replace the paper's queue length.
        usual.extend((self.get(&PROFILE) == Some(0)).then_some(TARGET.attr));
        usual.extend((self.get(&RAW) == Some(0)).then_some(ATM.attr));
        self.text(|opt| usual.contains(&opt.attr) || self.given(opt).is_some())
    }

    /// The members of the JSON object `options`.
    pub fn json(&self) -> impl Iterator<Item = (String, Json)> + '_ {
        self.kind.options().map(|opt| {
            let value = match (self.values.get(&opt.attr), opt.zero_word) {
                (None, _) => Json::of(Value::Null),
                (Some(None), _) => Json::of("auto"),
                (Some(Some(0)), Some(word)) => Json::of(word),
                (Some(&Some(value)), _) => Json::new(
                    opt.json.map_or(opt.unit, |(_, words)| Unit::Words(words)),
                    value,
                ),
            };
            (json_key(opt), value)
        })
    }
}

impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text(|_| true))
    }
}

/// A qdisc's own statistics.
#[derive(Clone, Debug)]
pub struct Statistics {
    kind: &'static Kind,
    values: BTreeMap<u16, Option<u64>>,
}

impl Statistics {
    /// Reads the payload of `TCA_STATS_APP`.
    pub fn decode(kind: &'static Kind, bytes: &[u8]) -> Self {
        let values = attribute::decode(bytes).flatten().collect();
        Self { kind, values }
    }

    /// One statistic, in its unit's stored form.
    pub fn get(&self, stat: &Stat) -> Option<u64> {
        *self.values.get(&stat.attr)?
    }

    /// The members that they add to a qdisc's JSON object.
    pub fn json(&self) -> impl Iterator<Item = (String, Json)> + '_ {
        self.kind.stats().map(|stat| {
            let value = self.get(stat).map(|value| Json::new(stat.unit, value));
            (
                stat.key.to_owned(),
                value.unwrap_or_else(|| Json::of(Value::Null)),
            )
        })
    }

    /// The lines of text. The first two are `pie`'s, which flent parses.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![Vec::new()];
        // Those of `l4s` are left out until it has seen a packet.
        let of_l4s = shared::L4S_PKTS.attr..=shared::L4S_PROB.attr;
        let has_l4s = (of_l4s.clone()).any(|attr| self.values.get(&attr) > Some(&Some(0)));
        for stat in self
            .kind
            .stats()
            .filter(|stat| has_l4s || !of_l4s.contains(&stat.attr))
        {
            let past_pie = lines.len() > 2;
            let Some(line) = lines.last_mut() else { break };
            let value = self.get(stat).map(|value| statistic(stat.unit, value));
            line.extend(value.map(|value| format!("{} {value}", stat.key)));
            if [AVG_DQ_RATE, ECN_MARK].contains(stat) || (past_pie && line.len() == STATS_TO_A_LINE)
            {
                lines.push(Vec::new());
            }
        }
        lines.retain(|line| !line.is_empty());
        let indented = |line: &Vec<String>| format!("  {}", line.join(" "));
        lines.iter().map(indented).collect()
    }
}

fn statistic(unit: Unit, value: u64) -> String {
    const MILLIONTH: u64 = DECIMAL_ONE / 1_000_000;
    match unit {
        Unit::Decimal => shifted(value.saturating_add(MILLIONTH / 2) / MILLIONTH, 6),
        Unit::Rate | Unit::Size | Unit::Packets => value.to_string(),
        _ => show_value(unit, value),
    }
}
