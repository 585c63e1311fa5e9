// SPDX-License-Identifier: GPL-2.0

//! LibreQoS's `network.json`: sites and access points, as nested objects keyed by name.

use super::draft::{from_megabits, Draft, Drafts, Limits, Parent, Source};
use crate::text::Lines;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::tree::{MAX, MAX_CLASSES, MAX_LEVELS, MIN};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::Value;
use std::fmt;

/// An object's members, unparsed. Their place in the text gives their lines, and a key that comes
/// twice stays twice.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of nodes by their names")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

impl<'a> Members<'a> {
    fn get(&self, key: &str) -> Option<&'a RawValue> {
        let mut given = self.0.iter().filter(|(_, value)| value.get() != "null");
        let found = given.find(|(it, _)| it.eq_ignore_ascii_case(key));
        found.map(|&(_, value)| value)
    }

    /// A number, a flag or text, as text.
    fn text(&self, key: &str) -> Option<String> {
        let raw = self.get(key)?.get();
        Some(match serde_json::from_str(raw) {
            Ok(Value::String(text)) => text.trim().to_owned(),
            _ => raw.to_owned(),
        })
    }
}

struct Reader<'a> {
    text: &'a str,
    lines: Lines,
    drafts: &'a mut Drafts,
}

/// Returns whether it was read to its end.
pub fn read(text: &str, drafts: &mut Drafts) -> bool {
    let nodes = match serde_json::from_str(text) {
        Ok(nodes) => nodes,
        Err(error) => {
            let message = format!("this is not a network in JSON: {error}.");
            drafts.mistake(Source::Network, error.line(), message);
            return false;
        }
    };
    let lines = Lines::new(text);
    let mut reader = Reader {
        text,
        lines,
        drafts,
    };
    reader.nodes(nodes, &Parent::Top, 1).is_some()
}

impl Reader<'_> {
    fn line(&self, value: &RawValue) -> usize {
        (self.lines).at(value.get().as_ptr() as usize - self.text.as_ptr() as usize)
    }

    fn mistake(&mut self, value: &RawValue, message: String) {
        (self.drafts).mistake(Source::Network, self.line(value), message);
    }

    fn object<'t>(&mut self, what: &str, value: &'t RawValue) -> Option<Members<'t>> {
        let members = serde_json::from_str(value.get()).ok();
        if members.is_none() && value.get() != "[]" {
            self.mistake(value, format!("{what} must be an object, in braces."));
        }
        members
    }

    /// Adds these nodes and all below them, unless that passes a limit.
    fn nodes(&mut self, nodes: Members, parent: &Parent, level: u32) -> Option<()> {
        for (name, value) in nodes.0 {
            if level > MAX_LEVELS || self.drafts.all.len() == MAX_CLASSES as usize {
                let limits = format!("at most {MAX_CLASSES} classes on {MAX_LEVELS} levels");
                self.mistake(
                    value,
                    format!("{name:?} is one too many. A tree has {limits}."),
                );
                return None;
            }
            let Some(keys) = self.object(&format!("the node {name:?}"), value) else {
                continue;
            };
            let mut draft = Draft::new(Source::Network, self.line(value), name.trim());
            draft.parent = parent.clone();
            draft.key = (keys.text("id").filter(|id| !id.is_empty())).unwrap_or(draft.key);
            let is_virtual = |(key, word): (&str, &str)| {
                keys.text(key)
                    .is_some_and(|it| it.eq_ignore_ascii_case(word))
            };
            if ![("virtual", "true"), ("type", "virtual")]
                .into_iter()
                .any(is_virtual)
            {
                draft.limits = ["upload", "download"].map(|way| {
                    let key = format!("{way}BandwidthMbps");
                    if keys.get(&key).is_none() {
                        let remedy = "Give it one, or \"virtual\": true";
                        self.mistake(value, format!("the node {name:?} has no {key}. {remedy}."));
                    }
                    Limits {
                        min: self.rate(&keys, &format!("{key}Min"), &MIN.erase()),
                        max: self.rate(&keys, &key, &MAX.erase()),
                        weight: 0,
                    }
                });
            }
            let own = Parent::Draft(self.drafts.all.len());
            self.drafts.all.push(draft);
            let children = keys.get("children");
            if let Some(children) = children.and_then(|it| self.object("children", it)) {
                self.nodes(children, &own, level + 1)?;
            }
        }
        Some(())
    }

    fn rate(&mut self, keys: &Members, key: &str, opt: &Opt) -> u64 {
        let Some((value, text)) = keys.get(key).zip(keys.text(key)) else {
            return 0;
        };
        let number = (text.parse()).map_err(|_| format!("{key} is {text:?}, which is no number."));
        let rate = number.and_then(|megabits| from_megabits(key, megabits, opt));
        rate.map_err(|why| self.mistake(value, why)).unwrap_or(0)
    }
}
