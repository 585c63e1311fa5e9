// SPDX-License-Identifier: GPL-2.0

//! From the kernel's attributes to text and JSON, and back.

use aqm_core::aqm::laws::KINDS;
use aqm_core::uapi::attribute::encode;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::*;
use aqm_tc::{Json, Options, Request, Statistics};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{json, Value};

fn bytes(values: impl IntoIterator<Item = (u16, Option<u64>)>) -> Vec<u8> {
    let encoded = |(attr, value)| encode(attr, value);
    values.into_iter().flat_map(encoded).collect()
}

fn object(members: impl Iterator<Item = (String, Json)>) -> Value {
    let members = Vec::from_iter(members.map(|(key, value)| format!("\"{key}\":{value}")));
    serde_json::from_str(&format!("{{{}}}", members.join(","))).unwrap()
}

/// What the kernel would hold and report after these words.
fn added(kind: &'static Kind, line: &str) -> (Settings, Options) {
    let words = Vec::from_iter(line.split_whitespace());
    let request = Request::parse(kind, &words, None).unwrap();
    let settings = Settings::new(kind)
        .with_attributes(&request.attributes())
        .unwrap();
    let options = Options::decode(kind, &bytes(settings.dump()));
    (settings, options)
}

/// A value in the option's range, of any order of magnitude.
fn within(opt: &Opt, random: u64) -> u64 {
    let span = opt.max.wrapping_sub(opt.min);
    opt.min.wrapping_add((random >> (random % 64)) % (span + 1))
}

proptest! {
    #[test]
    fn what_is_shown_can_be_pasted_back(
        kind in select(KINDS),
        randoms in vec(any::<Option<u64>>(), 64),
    ) {
        let mut settings = Settings::new(kind);
        for (opt, random) in kind.options().zip(randoms) {
            let value = random.map(|random| within(opt, random));
            settings = settings.with([(opt.attr, value)]).unwrap_or(settings);
        }
        let options = Options::decode(kind, &bytes(settings.dump()));
        for text in [options.to_string(), options.brief()] {
            let (pasted, _) = added(kind, &text);
            for opt in kind.options() {
                prop_assert_eq!(pasted.get(opt), settings.get(opt), "{} in {}", opt.word, text);
            }
        }
    }

    #[test]
    fn any_bytes_give_json_with_every_key(
        kind in select(KINDS),
        values in vec((0..70u16, any::<Option<u64>>()), 0..40),
        tail in vec(any::<u8>(), 0..40),
    ) {
        let bytes = [bytes(values), tail].concat();
        let (options, stats) = (Options::decode(kind, &bytes), Statistics::decode(kind, &bytes));
        prop_assert_eq!(object(options.json()).as_object().unwrap().len(), kind.options().count());
        prop_assert_eq!(object(stats.json()).as_object().unwrap().len(), kind.stats().count());
        prop_assert!(!(options.to_string() + &stats.lines().concat()).contains('\n'));
    }

    #[test]
    fn words_are_refused_or_give_values_in_range(
        kind in select(KINDS),
        index in any::<prop::sample::Index>(),
        value in "[-+]?(0x)?[0-9]{0,30}\\.?[0-9]{0,30}(e[-+]?[0-9]{1,12})?(ms|tibps|gb|p|%|é)?",
    ) {
        let word = *index.get(&Vec::from_iter(aqm_tc::words(kind)));
        for (attr, value) in Request::parse(kind, &[word, &value], None).iter().flat_map(Request::values) {
            prop_assert!(value.is_none_or(|value| kind.option(attr).unwrap().allows(value)));
        }
    }
}

#[test]
fn json_has_the_documented_forms() {
    for kind in KINDS {
        let plain = object(added(kind, "flowblind besteffort").1.json());
        let line = "paper bandwidth 40gbit overhead -4 ptm no-split-gso overload 1 target 1.5ms gateway ack-filter fwmark 48";
        let set = object(added(kind, line).1.json());
        for (key, before, after) in [
            ("profile", json!("tuned"), json!("paper")),
            ("bandwidth", json!("unlimited"), json!(5_000_000_000u64)),
            ("target", json!(5000), json!(1500)),
            ("ecn", json!(true), json!(false)),
            ("raw", json!(true), json!(false)),
            ("overhead", json!(0), json!(-4)),
            ("atm", json!("noatm"), json!("ptm")),
            ("split_gso", json!("auto"), json!(false)),
            ("flowmode", json!("flowblind"), json!("dual-srchost")),
            ("diffserv", json!("besteffort"), json!("diffserv3")),
            ("ack-filter", json!("disabled"), json!("enabled")),
            ("fwmark", json!("0"), json!("0x30")),
        ] {
            assert_eq!((&plain[key], &set[key]), (&before, &after), "{key}");
        }
        assert_eq!(
            (&plain["capacity"], &set["overload"]),
            (&json!("auto"), &json!(1))
        );
    }
}

#[test]
fn the_brief_form_has_the_main_options_and_the_given_ones() {
    let brief = |line| added(KINDS[0], line).1.brief();
    assert_eq!(
        brief(""),
        "bandwidth unlimited target 5ms rtt 100ms triple-isolate nonat diffserv3 raw overhead 0 "
    );
    assert_eq!(
        brief("bandwidth 19mbit gateway docsis limit 500"),
        "bandwidth 19Mbit target 5ms rtt 100ms limit 500p flows 1024 dual-srchost nat diffserv3 noatm overhead 18 mpu 64 l4s "
    );
}

#[test]
fn only_what_was_named_counts_as_given() {
    let (_, options) = added(KINDS[0], "rtt 100ms");
    assert_eq!(
        (options.given(&RTT), options.given(&TARGET)),
        (Some(100_000), None)
    );
}

#[test]
fn an_older_or_a_newer_module_is_understood() {
    let dump = bytes([
        (31, Some(7)),
        (TARGET.attr, Some(6250)),
        (ATM.attr, Some(9)),
    ]);
    let options = Options::decode(KINDS[0], &dump);
    assert_eq!(options.to_string(), "target 6.25ms atm 9 ");
    assert_eq!(object(options.json())["rtt"], Value::Null);
}

#[test]
fn statistics_begin_with_the_two_lines_of_pie() {
    let values = [123_000_400, 4900, 2_500_000, 4, 5, 6, 7, 8, 9];
    let dump = bytes(
        STATS
            .iter()
            .zip(values)
            .map(|(stat, value)| (stat.attr, Some(value))),
    );
    for kind in KINDS {
        let statistics = Statistics::decode(kind, &dump);
        let lines = [
            "  prob 0.000123 delay 4.9ms avg_dq_rate 2500000",
            "  pkts_in 4 overlimit 5 dropped 6 maxq 7 ecn_mark 8",
            "  input_rate 9",
        ];
        assert_eq!(statistics.lines(), lines);
        assert_eq!(
            statistics.json().next().unwrap().1.to_string(),
            "0.0001230004"
        );
    }
}

#[test]
fn no_statistic_takes_a_key_that_tc_prints_itself() {
    let taken = "kind handle dev root parent refcnt offloaded options bytes packets drops \
                 overlimits requeues backlog qlen rate pps version time elapsed";
    for stat in KINDS.iter().flat_map(|kind| kind.stats()) {
        assert!(!taken.split(' ').any(|key| key == stat.key), "{}", stat.key);
    }
}
