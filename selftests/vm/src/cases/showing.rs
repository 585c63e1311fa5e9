// SPDX-License-Identifier: GPL-2.0

//! What `tc` and `aqmctl` show of a running qdisc.

use super::options::settings_of;
use crate::bench::subject::{key, other_value, shows, spell};
use crate::cases::prelude::*;
use aqm_core::uapi::settings::Settings;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde::Deserialize;
use serde_json::Value;
use std::{collections::BTreeSet, fmt};

inventory::submit!(File(|suite| {
    suite
        .each(
            Stock,
            json_has_every_default_and_no_key_twice,
            kinds_with(&["", "paper"]),
        )
        .cost(1)
        .sample(5);
    suite.each(Stock, what_is_shown_can_be_pasted_back, kinds());
    suite
        .each(Stock, aqmctl_agrees_with_tc_beside_other_qdiscs, kinds())
        .sample(2);
}));

/// JSON in which no object repeats a key, which `Value` would hide.
#[derive(Deserialize)]
#[serde(untagged)]
#[allow(dead_code, reason = "reading it is the check")]
enum Strict {
    Object(#[serde(deserialize_with = "distinct_keys")] ()),
    Array(Vec<Strict>),
    Text(String),
    Number(f64),
    Flag(bool),
}

fn distinct_keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<(), D::Error> {
    struct Keys;
    impl<'de> Visitor<'de> for Keys {
        type Value = ();

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
            let mut seen = BTreeSet::new();
            while let Some((key, _)) = map.next_entry::<String, Strict>()? {
                if !seen.insert(key) {
                    return Err(A::Error::custom("a repeated key"));
                }
            }
            Ok(())
        }
    }
    deserializer.deserialize_map(Keys)
}

fn shows_settings(shown: &Value, settings: &Settings) -> Result<()> {
    settings.kind().options().try_for_each(|opt| {
        let (value, shown) = (settings.get(opt), &shown["options"][key(opt)]);
        ensure!(
            shows(opt, value, shown),
            "{} is {value:?}, but is shown as {shown}",
            opt.word
        );
        Ok(())
    })
}

fn json_has_every_default_and_no_key_twice(subject: &Subject) -> Result<()> {
    let mut bench = Bench::new(&subject.to_string())?;
    bench.carries_traffic()?;
    let text = bench
        .near
        .namespace
        .run("tc -j -s -d qdisc show dev near")?;
    serde_json::from_str::<Strict>(&text)
        .with_context(|| format!("a key is repeated or null in {text}"))?;
    let shown = &serde_json::from_str::<Value>(&text)?[0];
    shows_settings(shown, &settings_of(subject)?)?;
    for stat in subject.kind.stats() {
        ensure!(
            shown[stat.key].is_number(),
            "{} is missing from {shown}",
            stat.key
        );
    }
    ensure!(
        shown["pkts_in"] == 1 && shown["dropped"] == 0,
        "one packet passed, but tc shows {shown}"
    );
    Ok(())
}

/// Gives about half of the options some value.
fn scramble(bench: &mut Bench, subject: &Subject) -> Result<Settings> {
    let (mut settings, mut words, mut random) =
        (Settings::new(subject.kind), subject.to_string(), random());
    for opt in subject.kind.options() {
        let value = other_value(&settings, opt, &mut random).filter(|_| random.bool());
        if let (Some(value), Ok(next)) = (value, settings.with([(opt.attr, value)])) {
            settings = next;
            words += &format!(" {}", spell(opt, value));
        }
    }
    bench.near.root(&words)?;
    Ok(settings)
}

fn what_is_shown_can_be_pasted_back(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    for _ in 0..2 {
        let settings = scramble(&mut bench, subject)?;
        let text = bench.near.namespace.run("tc qdisc show dev near")?;
        ensure!(
            text.lines().count() == 1,
            "the options take several lines: {text}"
        );
        let words = text
            .split_whitespace()
            .skip_while(|&word| word != "refcnt")
            .skip(2);
        bench
            .near
            .root(&format!("{subject} {}", Vec::from_iter(words).join(" ")))?;
        shows_settings(&bench.near.json()?, &settings).with_context(|| text.clone())?;
    }
    Ok(())
}

fn aqmctl_agrees_with_tc_beside_other_qdiscs(subject: &Subject) -> Result<()> {
    let mut bench = Bench::bare("")?;
    scramble(&mut bench, subject)?;
    for other in ["sfq", "mq", "cake"] {
        bench.ip(&format!("link add {other}0 up numtxqueues 2 type dummy"))?;
        bench
            .near
            .namespace
            .run(&format!("tc qdisc add dev {other}0 root {other}"))?;
    }
    let all: Vec<Value> = serde_json::from_str(&bench.near.namespace.run("aqmctl -j -s show")?)?;
    let shown = all
        .iter()
        .find(|qdisc| qdisc["handle"] == "10:")
        .context("aqmctl shows no 10:")?;
    let by_tc = bench.near.json()?;
    let stats = subject.kind.stats().map(|stat| stat.key);
    for key in stats.chain(["kind", "root", "options", "bytes", "drops", "qlen"]) {
        ensure!(
            shown[key] == by_tc[key],
            "{key}: aqmctl shows {}, tc {}",
            shown[key],
            by_tc[key]
        );
    }
    Ok(())
}
