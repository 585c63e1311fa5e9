// SPDX-License-Identifier: GPL-2.0

//! The classes of a `<kind>_tree`: as words for `tc`, as requests, and as the kernel lists them.

use crate::dump::Json;
use crate::error::Error;
use crate::notation::{show_value, syntax};
use crate::request::nearest;
use crate::value::{read_value, refusal};
use aqm_core::uapi::attribute::{self, encode};
use aqm_core::uapi::tree::*;
use std::net::{IpAddr, Ipv6Addr};

pub use aqm_core::uapi::tree::Prefix;

/// The most bytes of `TCA_OPTIONS` in one part of a load.
const PART: usize = 60_000;

/// The most prefixes that fit in the 4 KB of `tc`'s request for a class.
const MAX_TYPED_PREFIXES: usize = 128;

/// Reads an address, or an address and a length such as `192.168.9.0/24`.
pub fn parse_prefix(text: &str) -> Result<Prefix, Error> {
    let refuse = |fault: &str| Error(format!("{text:?} {fault}."));
    let (address, length) = text
        .split_once('/')
        .map_or((text, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.parse().map_err(|_| {
        refuse("is not an address or a prefix, such as 192.168.1.20 or 2001:db8:1::/64")
    })?;
    let bits: u8 = if address.is_ipv4() { 32 } else { 128 };
    let length = length.map_or(Some(bits), |length| length.parse().ok());
    let length = (length.filter(|&length| length <= bits))
        .ok_or_else(|| refuse(&format!("must have a length from 0 to {bits}")))?;
    let (address, spare) = (host_prefix(address).address(), bits - length);
    let first = address & u128::MAX.checked_shl(spare.into()).unwrap_or(0);
    let prefix = Prefix::new(first, 128 - spare).unwrap_or_default();
    if first != address {
        let meant = show_prefix(&prefix);
        return Err(refuse(&format!(
            "has bits set beyond its length: write {meant}, or the address alone"
        )));
    }
    Ok(prefix)
}

/// The prefix that holds only this address.
pub fn host_prefix(address: IpAddr) -> Prefix {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    Prefix::new(address.into(), 128).unwrap_or_default()
}

/// A prefix as [`parse_prefix`] reads it.
pub fn show_prefix(prefix: &Prefix) -> String {
    let address = Ipv6Addr::from(prefix.address()).to_canonical();
    match prefix.length() {
        128 => address.to_string(),
        length if address.is_ipv4() => format!("{address}/{}", length - 96),
        length => format!("{address}/{length}"),
    }
}

/// Appends an attribute of less than 64 KB. A load has millions, so this copies whole slices.
fn put(attr: u16, payload: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&attribute::header(attr, payload.len()));
    out.extend_from_slice(payload);
    out.resize(out.len().next_multiple_of(4), 0);
}

/// One class. Rates are in bytes a second, and the weight is in multiples of 10⁻¹². 0 is none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "they are the attributes of the same names")]
pub struct Class {
    pub id: u32,
    pub parent: u32,
    pub name: String,
    pub min: u64,
    pub max: u64,
    pub weight: u64,
    pub prefixes: Vec<Prefix>,
}

impl Class {
    fn numbers(&self) -> impl Iterator<Item = (&'static aqm_core::uapi::option::Opt, u64)> {
        OPTIONS.iter().zip([self.min, self.max, self.weight])
    }

    /// Appends its attributes. A name is cut to the length that the kernel keeps.
    fn put(&self, out: &mut Vec<u8>) {
        for (attr, value) in [
            (ID, self.id.into()),
            (PARENT, self.parent.into()),
            (MIN.attr, self.min),
            (MAX.attr, self.max),
            (WEIGHT.attr, self.weight),
        ] {
            if value != 0 {
                put(attr, &value.to_ne_bytes(), out);
            }
        }
        if !self.name.is_empty() {
            put(NAME, kept_name(&self.name).as_bytes(), out);
        }
        (self.prefixes.iter()).for_each(|prefix| put(IP, &prefix.to_bytes(), out));
    }
}

/// As much of a name as the kernel keeps.
pub fn kept_name(name: &str) -> &str {
    let mut ends = (0..=MAX_NAME.min(name.len())).rev();
    ends.find_map(|end| name.get(..end)).unwrap_or("")
}

/// The `TCA_OPTIONS` of one message in a dump of classes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listed {
    /// The class. The root has the id 0.
    pub class: Class,
    /// Whether this has only more prefixes of the class before it.
    pub is_continued: bool,
    /// For the root, the number of the last load.
    pub load: Option<u64>,
    /// For the root, if the dump was narrowed: the class that was selected, or 0.
    pub selected: Option<u32>,
}

impl Listed {
    /// Reads the payload, if it is that of a tree's class.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut listed, mut has_id) = (Self::default(), false);
        for (attr, payload) in attribute::payloads(bytes).flatten() {
            let number = attribute::value(attr, payload).ok().flatten().unwrap_or(0);
            let class = &mut listed.class;
            match attr {
                ID => (class.id, has_id) = (number as u32, true),
                PARENT => class.parent = number as u32,
                NAME => class.name = String::from_utf8_lossy(payload).into_owned(),
                IP => class.prefixes.extend(Prefix::from_bytes(payload)),
                CONTINUED => listed.is_continued = true,
                LOAD => listed.load = Some(number),
                SELECTED => listed.selected = Some(number as u32),
                _ if attr == MIN.attr => class.min = number,
                _ if attr == MAX.attr => class.max = number,
                _ if attr == WEIGHT.attr => class.weight = number,
                _ => {}
            }
        }
        has_id.then_some(listed)
    }

    /// Its words for `tc class show`. Ids are shown where no minor number stands for them.
    pub fn text(&self) -> String {
        let class = &self.class;
        let ids = [("id", class.id), ("parent-id", class.parent)].into_iter();
        let ids = ids.filter(|&(_, id)| id >= NO_MINOR.into());
        let mut words = Vec::from_iter(ids.map(|(word, id)| format!("{word} {id:#x}")));
        words.extend(self.is_continued.then(|| "continued".to_owned()));
        let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        words.extend(match &class.name {
            name if name.is_empty() => None,
            name if name.chars().all(is_plain) => Some(format!("name {name}")),
            name => Some(format!("name {name:?}")),
        });
        let given = class.numbers().filter(|(_, value)| *value != 0);
        words.extend(given.map(|(opt, n)| format!("{} {}", opt.word, show_value(opt.unit, n))));
        words.extend((class.prefixes.iter()).map(|prefix| format!("ip {}", show_prefix(prefix))));
        words.into_iter().map(|word| word + " ").collect()
    }

    /// The members that it adds to a class's JSON object.
    pub fn json(&self) -> impl Iterator<Item = (String, Json)> {
        let class = &self.class;
        let prefixes = Vec::from_iter(class.prefixes.iter().map(show_prefix));
        let mut members = vec![("id", Json::of(class.id)), ("ip", Json::of(prefixes))];
        if self.is_continued {
            members.push(("continued", Json::of(true)));
        } else {
            members.push(("parent_id", Json::of(class.parent)));
            members.push(("name", Json::of(class.name.as_str())));
            members.extend((class.numbers()).map(|(opt, n)| (opt.word, Json::new(opt.unit, n))));
        }
        (members.into_iter()).map(|(key, value)| (key.to_owned(), value))
    }
}

/// The `TCA_OPTIONS` of each request of a load, in order. With `deleted` it is a difference, and
/// without, `classes` are the whole tree. No class may have over [`MAX_CLASS_PREFIXES`] prefixes.
pub fn load(number: u64, classes: &[Class], deleted: Option<&[u32]>) -> Vec<Vec<u8>> {
    let count = classes.len() + deleted.map_or(0, <[_]>::len);
    let head = || Vec::from_iter(encode(LOAD, Some(number)));
    let (mut parts, mut part) = (Vec::new(), head());
    part.extend(encode(BEGIN, Some(count as u64)));
    if deleted.is_none() {
        part.extend(encode(REPLACE, None));
    }
    let mut add = |attr, payload: &[u8]| {
        if part.len() + payload.len() > PART {
            parts.push(std::mem::replace(&mut part, head()));
        }
        put(attr, payload, &mut part);
    };
    for id in deleted.unwrap_or_default() {
        add(DELETE, &id.to_ne_bytes());
    }
    let mut attributes = Vec::new();
    for class in classes {
        attributes.clear();
        class.put(&mut attributes);
        add(CLASS, &attributes);
    }
    part.extend(encode(COMMIT, None));
    parts.push(part);
    parts
}

/// What the next dump is narrowed to.
#[derive(Clone, Copy, Debug)]
pub enum Select {
    /// This class and those above it.
    Id(u32),
    /// The class of this address and those above it.
    Address(IpAddr),
    /// The tiers, the hosts, and the classes that are not idle.
    Active,
}

impl Select {
    /// The `TCA_OPTIONS` of the request.
    pub fn attributes(self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Id(id) => out.extend(encode(SELECT_ID, Some(id.into()))),
            Self::Address(address) => {
                put(SELECT_ADDRESS, &host_prefix(address).to_bytes(), &mut out)
            }
            Self::Active => out.extend(encode(SELECT_ACTIVE, None)),
        }
        out
    }
}

/// Reads the words of `tc class add` or `change`, and gives `TCA_OPTIONS`. A rate in percent is of
/// `device`'s speed.
pub fn parse_class(words: &[impl AsRef<str>], device: Option<&str>) -> Result<Vec<u8>, Error> {
    let (mut numbers, mut name, mut prefixes) = ([None; OPTIONS.len()], None, None);
    let mut words = words.iter().map(AsRef::as_ref);
    while let Some(typed) = words.next() {
        let word = typed.to_ascii_lowercase();
        if let Some(index) = OPTIONS.iter().position(|opt| opt.word == word) {
            let opt = &OPTIONS[index];
            let text = (words.next()).ok_or_else(|| refusal(opt, "the value is missing"))?;
            numbers[index] = Some(read_value(opt, text, device)?.unwrap_or(0));
            continue;
        }
        let mut text = |example| {
            let missing = || format!("{word}: the value is missing, as in \"{word} {example}\".");
            words.next().ok_or_else(|| Error(missing()))
        };
        match &*word {
            "name" => name = Some(text("guests")?),
            "ip" => {
                let (text, all) = (text("192.168.9.0/24")?, prefixes.get_or_insert(Vec::new()));
                if !text.eq_ignore_ascii_case("none") {
                    all.push(parse_prefix(text).map_err(|error| Error(format!("ip: {error}")))?);
                }
            }
            _ => {
                let known = OPTIONS.iter().map(|opt| opt.word).chain(["name", "ip"]);
                // The words of `htb`.
                let near = match &*word {
                    "rate" => Some(MIN.word),
                    "ceil" => Some(MAX.word),
                    _ => nearest(typed, known),
                };
                let guess = near.map(|near| format!(" Did you mean \"{near}\"?"));
                return Err(Error(format!(
                    "a class has no option {typed:?}.{} It takes min, max, weight, ip and name.",
                    guess.unwrap_or_default()
                )));
            }
        }
    }
    let given = OPTIONS.iter().zip(numbers).filter(|item| item.1.is_some());
    let mut out = Vec::from_iter(given.flat_map(|(opt, value)| encode(opt.attr, value)));
    if let Some(name) = name {
        if name.len() > MAX_NAME {
            return Err(Error(format!("name: it takes at most {MAX_NAME} bytes.")));
        }
        put(NAME, name.as_bytes(), &mut out);
    }
    if let Some(mut prefixes) = prefixes {
        prefixes.sort();
        prefixes.dedup();
        if prefixes.len() > MAX_TYPED_PREFIXES {
            let limit = format!("ip: tc can give a class at most {MAX_TYPED_PREFIXES} prefixes. aqmctl can give it {MAX_CLASS_PREFIXES}.");
            return Err(Error(limit));
        }
        out.extend(encode(IP, None));
        for prefix in &prefixes {
            put(IP, &prefix.to_bytes(), &mut out);
        }
    }
    Ok(out)
}

/// The answer to `tc class add KIND_tree help`.
pub fn class_usage(kind: &str) -> String {
    let forms = OPTIONS.iter().map(|opt| {
        let followed = syntax(opt).replacen(" | ", "|", 1);
        format!("[ {followed} ] ")
    });
    format!(
        "Usage: ... {kind}_tree {}[ name TEXT ]\n\t[ ip ADDRESS[/LENGTH]|none ]...\n\
         A change keeps what it does not name, and its addresses replace all the class's.\n\
         See tc-{kind}(8).\n",
        String::from_iter(forms)
    )
}
