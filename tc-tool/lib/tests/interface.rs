// SPDX-License-Identifier: GPL-2.0

//! The released interface only grows. `make generated` adds what is new to `interface.txt`.

use aqm_core::aqm::laws::KINDS;
use aqm_core::uapi::attribute::GIVEN;
use aqm_core::uapi::class;
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::tree;
use std::{env, fs};

const FROZEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interface.txt");

fn sort(unit: Unit) -> String {
    let name = format!("{unit:?}").to_lowercase();
    name.chars().take_while(char::is_ascii_alphabetic).collect()
}

/// One line for each fact that somebody's script or program may rely on.
fn facts() -> Vec<String> {
    let mut facts = vec![format!("every attribute {GIVEN} given")];
    facts.extend(
        aqm_tc::link_types().map(|(word, meaning)| format!("every link {word}: {meaning}")),
    );
    facts.extend(aqm_tc::presets().map(|(word, _)| format!("every preset {word}")));
    facts.extend(class::STATS.iter().map(|stat| {
        format!(
            "every class-statistic {} {} {}",
            stat.attr,
            stat.key,
            sort(stat.unit)
        )
    }));
    let options = [tree::MATCH.erase()]
        .into_iter()
        .chain(tree::OPTIONS.iter().copied());
    facts.extend(
        options.map(|opt| format!("tree option {} {} {}", opt.attr, opt.word, sort(opt.unit))),
    );
    facts.extend(tree::ATTRIBUTES.map(|(name, attr)| format!("tree attribute {attr} {name}")));
    facts.extend(tree::STATS.iter().map(|stat| {
        format!(
            "tree statistic {} {} {}",
            stat.attr,
            stat.key,
            sort(stat.unit)
        )
    }));
    for kind in KINDS {
        let name = kind.name;
        for opt in kind.options() {
            let (attr, word, key) = (opt.attr, opt.word, aqm_tc::json_key(opt));
            facts.push(format!(
                "{name} option {attr} {word} {} {key}",
                sort(opt.unit)
            ));
            let values = match opt.unit {
                Unit::Words(words) | Unit::Choice(words) => {
                    words.iter().copied().map(Some).collect()
                }
                Unit::Flag { on, off } => vec![off, Some(on)],
                _ => vec![opt.zero_word],
            };
            let values = (0..).map(|value: u8| value.to_string()).zip(values);
            let others = [
                ("auto".into(), opt.auto_word),
                ("synonym".into(), opt.synonym),
            ];
            for (meaning, word) in values.chain(others) {
                facts.extend(word.map(|word| format!("{name} word {attr} {word} {meaning}")));
            }
        }
        for stat in kind.stats() {
            facts.push(format!(
                "{name} statistic {} {} {}",
                stat.attr,
                stat.key,
                sort(stat.unit)
            ));
        }
        facts.extend((1..=kind.classes.len()).map(|minor| format!("{name} class {minor}")));
    }
    facts
}

#[test]
fn numbers_words_and_keys_only_grow() {
    let (text, facts) = (fs::read_to_string(FROZEN).unwrap(), facts());
    let frozen = Vec::from_iter(text.lines().filter(|line| !line.starts_with('#')));
    let lost = Vec::from_iter(
        frozen
            .iter()
            .filter(|line| !facts.iter().any(|fact| fact == *line)),
    );
    assert!(
        lost.is_empty(),
        "released, but now gone or changed: {lost:#?}"
    );
    let new = Vec::from_iter(
        facts
            .iter()
            .map(String::as_str)
            .filter(|fact| !frozen.contains(fact)),
    );
    if !new.is_empty() {
        let asked = env::var_os("AQM_REGENERATE").is_some();
        assert!(asked, "`make generated` would freeze these: {new:#?}");
        fs::write(FROZEN, format!("{text}{}\n", new.join("\n"))).unwrap();
    }
}
