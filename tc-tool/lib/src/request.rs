// SPDX-License-Identifier: GPL-2.0

//! The grammar: from the words after a kind's name to the attributes of `TCA_OPTIONS`.

use crate::cake::{self, LinkType};
use crate::error::Error;
use crate::presets;
use crate::usage::{self, link_types};
use crate::value::{read_value, refusal};
use aqm_core::uapi::attribute;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{
    DiffServ, FlowMode, ATM, DIFFSERV, FLOWS, FLOW_MODE, INGRESS, MPU, OVERHEAD, PROFILE, RAW, RTT,
    TARGET, TARGETS_IN_RTT,
};
use std::collections::BTreeMap;

/// The options that some words name. As in `cake`, the words act in order: the last value of an
/// option counts, and a link type adds to the overhead before it.
#[derive(Clone, Debug)]
pub struct Request {
    kind: &'static Kind,
    values: BTreeMap<u16, Option<u64>>,
}

impl Request {
    /// Reads the words that follow the kind's name. A rate in percent is of `device`'s speed.
    pub fn parse(
        kind: &'static Kind,
        words: &[impl AsRef<str>],
        device: Option<&str>,
    ) -> Result<Self, Error> {
        let values = BTreeMap::new();
        let mut request = Self { kind, values };
        let (mut named_rtt, mut is_gateway) = (None, false);
        let mut words = words.iter().map(AsRef::as_ref).peekable();
        while let Some(typed) = words.next() {
            let word = typed.to_ascii_lowercase();
            let ends_here = words.peek().is_none_or(|next| {
                let mut known = self::words(kind).chain([cake::OBSOLETE, cake::AUTORATE.0]);
                known.any(|word| word.eq_ignore_ascii_case(next))
            });
            let mut bare =
                bare_words(kind).filter(|(w, _)| *w == word && (ends_here || word != FLOWS.word));
            if ends_here && word == DIFFSERV.word {
                // As in `cake`, where it is older than the other modes.
                request.set(&DIFFSERV, Some(DiffServ::Four as u64));
            } else if let Some((_, (opt, value))) = bare.next() {
                let auto = words.next_if(|next| next.eq_ignore_ascii_case("auto"));
                let value = value.filter(|_| auto.is_none());
                request.set(opt, value);
            } else if let Some((_, opt)) = leading_words(kind).find(|(w, _)| *w == word) {
                let text = words.next();
                let text = text.ok_or_else(|| refusal(opt, "the value is missing"))?;
                let value = read_value(opt, text, device)?;
                // `flows` is a flow mode too, and the last of those counts.
                if opt.attr == FLOWS.attr
                    && value > Some(1)
                    && request.get(&FLOW_MODE) == Some(FlowMode::Blind as u64)
                {
                    request.values.remove(&FLOW_MODE.attr);
                }
                named_rtt = named_rtt.filter(|_| opt.attr != RTT.attr);
                request.set(opt, value);
            } else if let Some(link) = cake::LINK_TYPES.iter().find(|link| link.word == word) {
                request.add_link_type(link)?;
            } else if let Some(&(_, rtt)) = cake::ROUND_TRIPS.iter().find(|(w, _)| *w == word) {
                named_rtt = Some(rtt);
                request.set(&RTT, named_rtt);
            } else if word == presets::GATEWAY {
                is_gateway = true;
            } else if word == cake::VLAN {
                request.add_overhead(cake::VLAN_TAG);
            } else if word != cake::OBSOLETE {
                return Err(unknown(kind, typed));
            }
        }
        if let Some(sum) = request.get(&OVERHEAD).filter(|&sum| !OVERHEAD.allows(sum)) {
            let fault = format!("the framing words add up to {}", sum as i64);
            return Err(refusal(&OVERHEAD.erase(), &fault));
        }
        if let Some(rtt) = named_rtt {
            // A target that follows `rtt` is left to do so, or a later `rtt` would not move it.
            let is_fixed = request.get(&PROFILE) == Some(1)
                || kind
                    .option(TARGET.attr)
                    .is_some_and(|it| it.tuned.is_some());
            request.imply(&TARGET, is_fixed.then_some(rtt / TARGETS_IN_RTT));
        }
        let gateway = is_gateway.then(|| presets::gateway(request.get(&INGRESS) == Some(1)));
        for (opt, value) in gateway.into_iter().flatten() {
            request.imply(&opt, Some(value));
        }
        Ok(request)
    }

    fn set<T>(&mut self, opt: &Opt<T>, value: Option<u64>) {
        self.values.insert(opt.attr, value);
        // `raw` undoes the overhead and the coding before it, but not `mpu`.
        if opt.attr == RAW.attr && value == Some(1) {
            self.values.remove(&OVERHEAD.attr);
            self.values.insert(ATM.attr, None);
        }
    }

    fn add_overhead(&mut self, bytes: i64) {
        let sum = self.get(&OVERHEAD).unwrap_or(0) as i64 + bytes;
        self.set(&OVERHEAD, Some(sum as u64));
    }

    fn add_link_type(&mut self, link: &LinkType) -> Result<(), Error> {
        if link.word == cake::CONSERVATIVE {
            self.set(&OVERHEAD, None);
        }
        self.add_overhead(link.overhead);
        if link.mpu.is_some() {
            self.set(&MPU, link.mpu);
        }
        if let Some(coding) = link.coding {
            self.set(&ATM, read_value(&ATM, coding, None)?);
        }
        Ok(())
    }

    /// Sets an option unless a word has named it.
    fn imply<T>(&mut self, opt: &Opt<T>, value: Option<u64>) {
        self.values.entry(opt.attr).or_insert(value);
    }

    fn get<T>(&self, opt: &Opt<T>) -> Option<u64> {
        self.values.get(&opt.attr).copied().flatten()
    }

    /// Each named option's attribute and value; `None` is `auto`.
    pub fn values(&self) -> impl Iterator<Item = (u16, Option<u64>)> + '_ {
        self.values.iter().map(|(&attr, &value)| (attr, value))
    }

    /// The payload of `TCA_OPTIONS`.
    pub fn attributes(&self) -> Vec<u8> {
        let encode = |(attr, value)| attribute::encode(attr, value);
        self.values().flat_map(encode).collect()
    }

    /// The settings of a qdisc that is added with these words, or why the kernel would refuse it.
    pub fn settings(&self) -> Result<Settings, Error> {
        let settings = Settings::new(self.kind).with(self.values());
        settings.map_err(|refusal| Error(format!("{refusal}.")))
    }
}

type Meaning = (&'static Opt, Option<u64>);

/// The words that stand alone, with the option and the value that each means.
fn bare_words(kind: &Kind) -> impl Iterator<Item = (&'static str, Meaning)> {
    kind.options().flat_map(|opt| {
        let mut words = vec![(opt.zero_word, Some(0)), (opt.auto_word, None)];
        match opt.unit {
            Unit::Flag { on, off } => words.extend([(Some(on), Some(1)), (off, Some(0))]),
            Unit::Words(all) => words.extend((0..).zip(all).map(|(i, w)| (Some(*w), Some(i)))),
            _ => {}
        }
        let words = words.into_iter();
        words.filter_map(move |(word, value)| Some((word?, (opt, value))))
    })
}

/// The words that a value follows.
fn leading_words(kind: &Kind) -> impl Iterator<Item = (&'static str, &'static Opt)> {
    kind.options().flat_map(|opt| {
        let words = [Some(opt.word), opt.synonym].into_iter().flatten();
        words.map(move |word| (word, opt))
    })
}

/// Every word that can begin one of the kind's options. Some come more than once.
pub fn words(kind: &Kind) -> impl Iterator<Item = &'static str> {
    leading_words(kind)
        .map(|(word, _)| word)
        .chain(bare_words(kind).map(|(word, _)| word))
        .chain(link_types().chain(usage::presets()).map(|(word, _)| word))
}

fn unknown(kind: &Kind, word: &str) -> Error {
    if word.eq_ignore_ascii_case(cake::AUTORATE.0) {
        return Error(cake::AUTORATE.1.into());
    }
    let name = kind.name;
    let guess = nearest(word, words(kind)).map(|near| format!(" Did you mean \"{near}\"?"));
    let guess = guess.unwrap_or_default();
    Error(format!(
        "{name} has no option {word:?}.{guess} \"{name} help\" lists them all."
    ))
}

/// The known word of which `typed` is most likely a slip or the start, if any is near.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.to_ascii_lowercase().chars().take(64).collect();
    let distances = known.into_iter().map(|word| {
        let slips = strsim::osa_distance(&typed, word);
        let begun = typed.len() > 2 && word.starts_with(&typed);
        (if begun { slips.min(1) } else { slips }, slips, word)
    });
    let (distance, _, word) = distances.min_by_key(|&(distance, slips, _)| (distance, slips))?;
    (distance <= typed.chars().count().div_ceil(3)).then_some(word)
}
