// SPDX-License-Identifier: GPL-2.0

//! `[[interface.class]]`, and the keys that name files of classes.

use super::invalid::Invalid;
use super::rate;
use super::schema::{Class, Guarantee, Section, Text, TextOr};
use crate::classes::{Draft, Drafts, Limits, Parent, Source, Sources};
use crate::shaping::Way;
use crate::text::Lines;
use aqm_core::uapi::tree::{MAX_NAME, WEIGHT};
use aqm_netlink::Mac;
use aqm_tc::tree::parse_prefix;
use std::path::PathBuf;
use toml::{Spanned, Value};

struct Reader<'a> {
    lines: &'a Lines,
    /// Whether the interface has a rate for uploads, and for downloads.
    is_shaped: [bool; 2],
    drafts: Drafts,
}

/// A wrong class is no error yet, but a mistake that is listed with all the others.
pub fn sources(keys: &Section, is_shaped: [bool; 2], lines: &Lines) -> Result<Sources, Invalid> {
    if let (Some(network), None) = (&keys.network, &keys.subscribers) {
        let message = "network needs its subscribers, as in: subscribers = \"ShapedDevices.csv\"";
        return Err(Invalid::at(network, message));
    }
    let mut reader = Reader {
        lines,
        is_shaped,
        drafts: Drafts::default(),
    };
    keys.class.iter().for_each(|class| reader.class(class));
    let path = |value: &Option<Text>| Some(PathBuf::from(value.as_ref()?.get_ref().trim()));
    Ok(Sources {
        written: reader.drafts,
        network: path(&keys.network),
        subscribers: path(&keys.subscribers),
    })
}

impl Reader<'_> {
    fn line<T>(&self, value: &Spanned<T>) -> usize {
        self.lines.at(value.span().start)
    }

    /// The value, or its default once the mistake has been noted.
    fn checked<T: Default>(&mut self, value: Result<T, Invalid>) -> T {
        value.unwrap_or_else(|Invalid { offset, message }| {
            (self.drafts).mistake(Source::Configuration, self.lines.at(offset), message);
            T::default()
        })
    }

    fn class(&mut self, section: &Spanned<Class>) {
        let keys = section.get_ref();
        let name = keys.name.as_ref().map_or("", |name| name.get_ref().trim());
        if !(1..=MAX_NAME).contains(&name.len()) {
            let message =
                format!("a class needs a name of 1 to {MAX_NAME} bytes, as in: name = \"work\"");
            self.checked::<()>(Err(Invalid::at(section, message)));
        }
        let mut draft = Draft::new(Source::Configuration, self.line(section), name);
        if let Some(parent) = &keys.parent {
            let (ids, name) = (Default::default(), parent.get_ref().trim().to_owned());
            draft.parent = Parent::Named { ids, name };
        }
        let weight = self.checked(keys.weight.as_ref().map_or(Ok(0), weight));
        draft.limits = Way::BOTH.map(|way| {
            let value = [&keys.upload, &keys.download][way as usize].as_ref();
            let [min, max] = value.map_or([0; 2], |value| self.rates(way, value));
            Limits { min, max, weight }
        });
        let hosts = keys.hosts.as_ref().map(|hosts| match hosts.get_ref() {
            TextOr::Text(host) => vec![Spanned::new(hosts.span(), host.clone())],
            TextOr::Other(hosts) => hosts.clone(),
        });
        for host in hosts.iter().flatten() {
            let (text, line) = (host.get_ref().trim(), self.line(host));
            match (Mac::parse(text), parse_prefix(text)) {
                (Some(mac), _) => draft.macs.push((mac, line)),
                (_, Ok(prefix)) => draft.prefixes.push((prefix, line)),
                (_, Err(error)) => {
                    let message = format!("{error} A MAC address is written 02:00:00:00:00:01.");
                    self.checked(Err(Invalid::at(host, message)))
                }
            }
        }
        self.drafts.all.push(draft);
    }

    fn rates(&mut self, way: Way, value: &Spanned<TextOr<Guarantee>>) -> [u64; 2] {
        let key = way.name();
        let message = match value.get_ref() {
            _ if !self.is_shaped[way as usize] => {
                format!("a class's {key} has no effect until its interface has a rate for {key}.")
            }
            TextOr::Text(rate) => format!(
                "write {key} = {{ min = {rate:?} }} for a guarantee, or {key} = {{ max = {rate:?} }} for a limit."
            ),
            TextOr::Other(Guarantee { min, max }) => {
                return [("min", min), ("max", max)].map(|(key, value)| {
                    self.checked(value.as_ref().map_or(Ok(0), |it| rate::fixed(key, it)))
                });
            }
        };
        self.checked(Err(Invalid::at(value, message)))
    }
}

fn weight(value: &Spanned<Value>) -> Result<u64, Invalid> {
    let text = match value.get_ref() {
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        other => other.as_str().unwrap_or(other.type_str()).to_owned(),
    };
    let weight = aqm_tc::read_value(&WEIGHT, &text, None);
    Ok((weight.map_err(|error| Invalid::at(value, error))?).unwrap_or(0))
}
