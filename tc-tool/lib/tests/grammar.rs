// SPDX-License-Identifier: GPL-2.0

//! What operators type, for every kind.

use aqm_core::aqm::laws::KINDS;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{Opt, Unit};
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::*;
use aqm_tc::{Error, Request};
use proptest::prelude::*;

fn parse(kind: &'static Kind, line: &str) -> Result<Request, Error> {
    Request::parse(kind, &Vec::from_iter(line.split(' ')), None)
}

/// Every kind sends exactly these options for the line.
#[track_caller]
fn sends(line: &str, expected: &[(Opt, Option<u64>)]) {
    let mut expected = Vec::from_iter(expected.iter().map(|(opt, value)| (opt.attr, *value)));
    expected.sort_unstable();
    for kind in KINDS {
        let request = parse(kind, line).unwrap_or_else(|error| panic!("{line}: {error}"));
        assert_eq!(Vec::from_iter(request.values()), expected, "{line}");
    }
}

#[track_caller]
fn reads<T>(opt: Opt<T>, cases: &[(&str, u64)]) {
    let opt = opt.erase();
    for (text, value) in cases {
        sends(&format!("{} {text}", opt.word), &[(opt, Some(*value))]);
    }
}

/// Every kind refuses the line with a message that has all these parts.
#[track_caller]
fn refuses(line: &str, parts: &[&str]) {
    for kind in KINDS {
        let message = parse(kind, line).expect_err(line).to_string();
        for part in parts {
            assert!(message.contains(part), "{line}: {message}");
        }
    }
}

#[test]
fn rates_are_spelt_as_in_tc() {
    let cases = [
        ("95mbit", 11_875_000),
        ("95Mbit", 11_875_000),
        ("0.5gbit", 62_500_000),
        ("1e9", 125_000_000),
        ("10mibit", 1_310_720),
        ("12mbps", 12_000_000),
        ("2KiBps", 2048),
        ("8kbit", 1000),
        ("8007", 1000),
        ("40gbit", 5_000_000_000),
        ("10tbit", 1_250_000_000_000),
        ("1.000000008gbit", 125_000_001),
    ];
    reads(BANDWIDTH, &cases);
    reads(CAPACITY, &cases);
}

#[test]
fn times_are_spelt_as_in_tc_and_are_exact() {
    for text in [
        "5ms", "5MSEC", "5msecs", "0.005s", ".005sec", "5000", "5e3us",
    ] {
        reads(TARGET, &[(text, 5000)]);
    }
    reads(RTT, &[("500us", 500), ("0.29s", 290_000), ("100.9us", 100)]);
}

#[test]
fn sizes_are_powers_of_1024() {
    reads(MEMLIMIT, &[("4mb", 4 << 20), ("1.5G", 3 << 29)]);
    reads(
        AVPKT,
        &[("64k", 65536), ("1500b", 1500), ("1mbit", 1 << 17)],
    );
}

#[test]
fn counts_take_what_show_prints() {
    reads(LIMIT, &[("1000", 1000), ("0x400", 1024), ("1000p", 1000)]);
    reads(OVERHEAD, &[("-64", -64i64 as u64), ("+256", 256)]);
}

#[test]
fn decimals_have_no_float_noise() {
    let cases = [
        ("0", 0),
        ("1", 10u64.pow(12)),
        ("1e-12", 1),
        ("0.29", 290_000_000_000),
    ];
    reads(OVERLOAD, &cases);
    let third = format!("0.{}", "3".repeat(60));
    reads(OVERLOAD, &[(&third, 333_333_333_333)]);
}

#[test]
fn a_size_for_a_count_of_packets_is_explained() {
    refuses("limit 400kb", &["limit", "packets, not bytes"]);
    let nlred = KINDS.iter().find(|kind| kind.name == "nlred").unwrap();
    for line in ["min 30000b", "max 90k"] {
        assert!(parse(nlred, line)
            .unwrap_err()
            .to_string()
            .contains("packets, not bytes"));
    }
}

#[test]
fn every_number_refuses_nonsense_with_its_word_range_and_an_example_that_works() {
    let bare = |opt: &&Opt| matches!(opt.unit, Unit::Flag { .. } | Unit::Words(_));
    let nonsense = [
        "-100",
        "nan",
        "inf",
        "1e400",
        "18446744073709551616000",
        "5xyz",
        "",
        "1,5",
        "--1",
        "5é",
    ];
    for kind in KINDS {
        for opt in kind.options().filter(|opt| !bare(opt)) {
            let lines = nonsense.map(|text| format!("{} {text}", opt.word));
            // Alone, `flows` is a flow mode.
            let alone = Some(opt.word).filter(|&word| word != FLOWS.word);
            let lines = lines.iter().map(|line| line.as_str()).chain(alone);
            for line in lines.filter(|line| line.trim() != FLOWS.word) {
                let message = parse(kind, line).expect_err(line).to_string();
                assert!(message.starts_with(opt.word), "{message}");
                assert!(message.contains(&aqm_tc::range(opt)), "{message}");
                let example = message.rsplit('"').nth(1).unwrap();
                assert!(parse(kind, example).is_ok(), "{message}");
            }
        }
    }
}

#[test]
fn a_unit_of_another_sort_is_refused() {
    refuses("bandwidth 5ms", &["not a rate"]);
    refuses("bandwidth 5mb", &["not a rate"]);
    refuses("target 5mbit", &["not a time"]);
    refuses("memlimit 5s", &["not a size"]);
    refuses("flows 1.5", &["whole number"]);
    refuses("overload 1ms", &["plain number"]);
}

#[test]
fn a_tiny_rate_does_not_turn_the_shaper_off() {
    refuses("bandwidth 7", &["8Kbit to 10Tbit"]);
    for line in ["unlimited", "bandwidth unlimited", "bandwidth 0"] {
        sends(line, &[(BANDWIDTH.erase(), Some(0))]);
    }
}

#[test]
fn a_percentage_needs_a_device_with_a_speed() {
    refuses("bandwidth 50%", &["no device is named"]);
    refuses("bandwidth 101%", &["over 100%"]);
    let error = Request::parse(KINDS[0], &["bandwidth", "50%"], Some("lo")).unwrap_err();
    assert!(error.to_string().contains("reports none"), "{error}");
}

#[test]
fn a_typo_gets_the_nearest_word() {
    refuses("bandwith 5mbit", &["\"bandwith\"", "mean \"bandwidth\""]);
    refuses("traget 5ms", &["mean \"target\""]);
    refuses("band 5mbit", &["mean \"bandwidth\""]);
    refuses("dosis", &["mean \"docsis\""]);
    for far in ["zebra", "ｄｏｃｓｉｓ"] {
        assert_eq!(aqm_tc::nearest(far, ["target", "limit"]), None);
    }
}

#[test]
fn autorate_ingress_is_refused_with_what_to_do() {
    refuses(
        "autorate-ingress",
        &["autorate-ingress", "bandwidth", "aqmctl"],
    );
}

#[test]
fn flows_and_diffserv_need_no_value() {
    let (blind, flows) = (Some(FlowMode::Blind as u64), Some(FlowMode::Flows as u64));
    sends("flows", &[(FLOW_MODE.erase(), flows)]);
    sends(
        "flows nat",
        &[(FLOW_MODE.erase(), flows), (NAT.erase(), Some(1))],
    );
    sends(
        "flows 64 flowblind",
        &[(FLOWS.erase(), Some(64)), (FLOW_MODE.erase(), blind)],
    );
    sends("flowblind flows 64", &[(FLOWS.erase(), Some(64))]);
    sends(
        "diffserv",
        &[(DIFFSERV.erase(), Some(DiffServ::Four as u64))],
    );
    refuses("flows many", &["flows", "1 to 65536"]);
}

/// Every kind sends the same for both lines.
#[track_caller]
fn same(line: &str, meaning: &str) {
    for kind in KINDS {
        let values = |line| Vec::from_iter(parse(kind, line).unwrap().values());
        assert_eq!(values(line), values(meaning), "{line}");
    }
}

#[test]
fn named_options_override_gateway_wherever_they_stand() {
    same("gateway", "flows 1024 nat l4s dual-srchost diffserv3");
    same(
        "gateway ingress",
        "flows 1024 nat l4s dual-dsthost besteffort ingress",
    );
    same(
        "diffserv4 gateway nonat",
        "flows 1024 nonat l4s dual-srchost diffserv4",
    );
}

#[test]
fn the_last_round_trip_counts_and_a_given_target_overrides_its_name() {
    same("paper metro", "paper rtt 10ms target 500us");
    same("rtt 20ms oceanic", "oceanic");
    same("satellite rtt 100ms", "rtt 100ms");
    same("target 2ms satellite", "rtt 1s target 2ms");
    for kind in KINDS {
        let settings = parse(kind, "interplanetary").unwrap().settings().unwrap();
        assert_eq!(settings.get(&RTT), Some(1000 * SECOND));
        assert_eq!(settings.get(&TARGET), Some(50 * SECOND));
    }
}

#[test]
fn the_target_follows_rtt_only_in_tuned_raqm_and_until_it_is_given() {
    let after = |name, lines: &[&str]| {
        let kind = KINDS.iter().find(|kind| kind.name == name).unwrap();
        let change = |settings: Settings, line: &&str| {
            settings.with(parse(kind, line).unwrap().values()).unwrap()
        };
        let settings = lines.iter().fold(Settings::new(kind), change);
        settings.get(&TARGET).unwrap()
    };
    assert_eq!(after("raqm", &["rtt 300ms"]), 15_000);
    assert_eq!(after("raqm", &["satellite", "rtt 100ms"]), 5000);
    assert_eq!(after("raqm", &["target 2ms", "rtt 300ms"]), 2000);
    assert_eq!(after("raqm", &["target 2ms", "oceanic"]), 15_000);
    assert_eq!(after("raqm", &["target 2ms metro", "target auto"]), 500);
    assert_eq!(after("raqm", &["rtt 300ms", "paper"]), 5000);
    assert_eq!(after("api", &["rtt 300ms"]), 5000);
    assert_eq!(after("api", &["oceanic"]), 15_000);
}

#[test]
fn auto_returns_any_option_to_its_default() {
    for kind in KINDS {
        for opt in kind.options() {
            let request = parse(kind, &format!("{} auto", opt.word)).unwrap();
            assert_eq!(Vec::from_iter(request.values()), [(opt.attr, None)]);
        }
    }
    sends("noecn auto", &[(ECN.erase(), None)]);
    sends("auto-split-gso", &[(SPLIT_GSO.erase(), None)]);
}

#[test]
fn link_types_mean_what_they_do_in_cake() {
    let (noatm, atm, ptm) = (Some(0), Some(1), Some(2));
    sends(
        "ethernet",
        &[(OVERHEAD.erase(), Some(38)), (MPU.erase(), Some(84))],
    );
    sends(
        "docsis",
        &[
            (OVERHEAD.erase(), Some(18)),
            (MPU.erase(), Some(64)),
            (ATM.erase(), noatm),
        ],
    );
    sends(
        "conservative",
        &[(OVERHEAD.erase(), Some(48)), (ATM.erase(), atm)],
    );
    sends(
        "pppoe-ptm ether-vlan",
        &[(OVERHEAD.erase(), Some(34)), (ATM.erase(), ptm)],
    );
    sends("ether-vlan ether-vlan", &[(OVERHEAD.erase(), Some(8))]);
    sends("raw", &[(RAW.erase(), Some(1)), (ATM.erase(), None)]);
    refuses("overhead 256 ether-vlan", &["260", "-64 to 256"]);
}

#[test]
fn framing_words_act_in_order() {
    same("overhead 18 overhead 18", "overhead 18");
    same("overhead 22 docsis", "overhead 40 mpu 64 noatm");
    same("docsis overhead 22", "overhead 22 mpu 64 noatm");
    same("ether-vlan overhead 18", "overhead 18");
    same("ethernet pppoe-ptm", "overhead 68 mpu 84 ptm");
    same("ethernet conservative", "overhead 48 mpu 84 atm");
    same("overhead 256 ether-vlan overhead 4", "overhead 4");
    same("conservative raw", "raw");
    same("docsis raw", "raw mpu 64");
    sends(
        "raw pppoa-llc",
        &[
            (RAW.erase(), Some(1)),
            (OVERHEAD.erase(), Some(14)),
            (ATM.erase(), Some(1)),
        ],
    );
}

#[test]
fn no_word_of_a_kind_has_two_meanings() {
    for kind in KINDS {
        let mut owners = std::collections::BTreeMap::new();
        let links = aqm_tc::link_types().map(|(word, _)| (word.to_owned(), 0));
        let options = kind.options().flat_map(|opt| {
            let syntax = aqm_tc::syntax(opt);
            let forms = syntax
                .split(" | ")
                .filter_map(|form| form.split(' ').next());
            Vec::from_iter(
                forms
                    .chain([opt.word])
                    .map(|word| (word.to_owned(), opt.attr)),
            )
        });
        // The flow mode `flows` and the number of flows are one word, with and without a value.
        let is_mode = |(word, attr): &(String, u16)| word == FLOWS.word && *attr == FLOW_MODE.attr;
        for (word, attr) in links.chain(options).filter(|entry| !is_mode(entry)) {
            assert_eq!(word, word.to_lowercase());
            assert_eq!(*owners.entry(word.clone()).or_insert(attr), attr, "{word}");
        }
    }
}

proptest! {
    #[test]
    fn a_classes_words_are_refused_or_come_back_as_they_are_shown(
        words in prop::collection::vec(
            "(min|max|weight|ip|name|rate) (none|-?[0-9]{1,3}(\\.5)?([kmg]bit)?|10\\.0\\.[0-2]\\.0(/[0-9]{1,2})?|2001:db8::(/[0-9]{1,3})?|)",
            0..4,
        ),
    ) {
        use aqm_tc::tree::{parse_class, Listed};
        let read = |text: &str| {
            let bytes = parse_class(&Vec::from_iter(text.split_whitespace()), None).ok()?;
            let id = aqm_core::uapi::attribute::encode(aqm_core::uapi::tree::ID, Some(1));
            Listed::decode(&Vec::from_iter(id.chain(bytes)))
        };
        let is_plain = |it: &Listed| !it.class.name.contains([':', '/']);
        if let Some(listed) = read(&words.join(" ")).filter(is_plain) {
            prop_assert_eq!(read(&listed.text()), Some(listed));
        }
    }
}
