// SPDX-License-Identifier: GPL-2.0

use super::{read, warnings, Direction, MAX_FILE_BYTES};
use crate::shaping::Shaper;

const SAMPLE: &str = include_str!("../../../tests/samples/configuration-1.toml");
const SAMPLE_2: &str = include_str!("../../../tests/samples/configuration-2.toml");

/// Each interface's name, upload and download.
fn meaning(bytes: &[u8]) -> Vec<String> {
    let words = |direction: &Option<Direction>| match direction {
        Some(direction) => {
            Shaper::new(&direction.settings("none0").unwrap(), direction.multiqueue).to_string()
        }
        None => "unshaped".to_owned(),
    };
    let interfaces = read(bytes).unwrap().into_iter();
    Vec::from_iter(interfaces.flat_map(|i| [i.name, words(&i.upload), words(&i.download)]))
}

#[test]
fn multiqueue_chooses_the_root_for_both_directions() {
    let file = |line: &str| {
        format!(
            "version = 2\n[[interface]]\nname = 'a'\nupload = '1mbit'\ndownload = '2mbit'\n{line}"
        )
    };
    for (line, kind) in [
        ("multiqueue = true", "raqm_mq "),
        ("multiqueue = false", "raqm "),
        ("kind = 'NLRED_MQ'", "nlred_mq "),
    ] {
        let meaning = meaning(file(line).as_bytes());
        assert!(
            meaning[1..].iter().all(|words| words.starts_with(kind)),
            "{meaning:?}"
        );
    }
    let error = read(file("multiqueue = 'yes'").as_bytes()).unwrap_err();
    assert!(error.to_string().contains("true or false"), "{error}");
}

#[test]
fn version_1_still_opens() {
    let expected = [
        "eth0.7",
        "nlred bandwidth 19Mbit rtt 50ms noecn flows 1024 ptm overhead 34",
        "nlred bandwidth 95Mbit rtt 80ms flows 1024 ptm overhead 34 ingress",
        "ppp0",
        "raqm bandwidth 800Kbit flows 1024 dual-srchost nat diffserv3 l4s",
        "unshaped",
    ];
    assert_eq!(meaning(SAMPLE.as_bytes()), expected);
}

#[test]
fn gateway_takes_the_form_of_each_direction() {
    let file = "[[interface]]\nname = 'eth0'\nupload = '1mbit'\ndownload = '9mbit'\n\
                options = 'gateway'\nupload-options = 'diffserv4'";
    let expected = [
        "eth0",
        "raqm bandwidth 1Mbit flows 1024 dual-srchost nat diffserv4 l4s",
        "raqm bandwidth 9Mbit flows 1024 dual-dsthost nat besteffort ingress l4s",
    ];
    assert_eq!(meaning(file.as_bytes()), expected);
}

#[test]
fn version_2_still_opens() {
    let interfaces = read(SAMPLE_2.as_bytes()).unwrap();
    let range = interfaces[0].download.as_ref().unwrap().range.unwrap();
    assert_eq!(
        (range.min, range.max, interfaces[0].reflectors.len()),
        (500_000, 8_000_000, 2)
    );
    let meaning = meaning(SAMPLE_2.as_bytes());
    for (index, parts) in [
        (1, &["bandwidth 8Mbit", "dual-srchost", "ack-filter"][..]),
        (2, &["bandwidth 16Mbit", "dual-dsthost", "ingress"]),
        (4, &["bandwidth 19Mbit", "diffserv3", "nat"]),
        (5, &["unshaped"]),
    ] {
        assert!(
            parts.iter().all(|part| meaning[index].contains(part)),
            "{meaning:?}"
        );
    }
}

#[test]
fn a_fault_in_version_2_gets_its_line_and_the_remedy() {
    for (right, wrong, line, remedy) in [
        ("19mbit", "50000", 15, "\"50000kbit\""),
        ("\"4mbit", "\"4000", 8, "\"4000kbit\""),
        ("\"4mbit", "\"50%", 8, "min takes a rate"),
        ("\"4mbit", "\"0", 8, "min takes a rate"),
        ("\"4mbit", "\"65mbit", 8, "at most max"),
        ("8mbit", "10mbit", 7, "between"),
        (", max = \"64mbit\"", "", 8, "needs min and max"),
        ("start", "stat", 7, "mean \"start\""),
        ("192.0.2.1", "example.net", 9, "\"example.net\""),
        ("192.0.2.1", "127.0.0.1", 9, "remote"),
        ("ack-filter", "flowblind", 5, "flow queueing"),
        ("false", "'no'", 10, "false"),
    ] {
        let message = read(SAMPLE_2.replacen(right, wrong, 1).as_bytes())
            .expect_err(wrong)
            .to_string();
        assert!(
            message.starts_with(&format!("line {line}: ")) && message.contains(remedy),
            "{wrong}: {message}"
        );
    }
}

#[test]
fn in_version_1_a_rate_of_0_is_unshaped_too() {
    assert_eq!(
        meaning(SAMPLE.replace("95mbit", "0").as_bytes())[2],
        "unshaped"
    );
}

#[test]
fn a_rate_of_auto_opens_with_a_warning_that_points_to_a_range() {
    for (version, key) in [(1, "upload"), (2, "download")] {
        let file = format!("version = {version}\n[[interface]]\nname = 'a'\n{key} = 'Auto'");
        let text = String::from_iter(warnings(&read(file.as_bytes()).unwrap()));
        let range = format!("{key} = {{ min");
        assert!(
            text.contains("sets no rate") && text.contains(&range),
            "{text}"
        );
    }
}

#[test]
fn the_example_opens() {
    assert_eq!(meaning(include_bytes!("../../../aqmctl.toml"))[0], "eth0");
}

#[test]
fn a_bom_line_ends_and_letter_case_change_nothing() {
    let shouted = SAMPLE.lines().map(|line| match line.split_once(" = ") {
        Some((key, value)) if key != "name" => format!("{key} = {}", value.to_uppercase()),
        _ => line.to_owned(),
    });
    let windows = format!("\u{feff}{}", Vec::from_iter(shouted).join("\r\n"));
    let wide = Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes));
    let latin = [b"# f\xfcr DSL\n", SAMPLE.as_bytes()].concat();
    let [spaced, per_second] =
        ["19 Mbit", "19\u{a0}Mbit/s"].map(|rate| SAMPLE.replace("19mbit", rate).into_bytes());
    for variant in [windows.as_bytes(), &wide, &latin, &spaced, &per_second] {
        assert_eq!(meaning(variant), meaning(SAMPLE.as_bytes()));
    }
}

#[test]
fn a_fault_gets_its_line_and_the_remedy() {
    for (right, wrong, line, remedy) in [
        ("download =", "dowload =", 8, "mean \"download\""),
        ("[[interface]]", "[[interfaces]]", 5, "mean \"interface\""),
        ("version = 1", "version = 3\nnew = 1", 3, "version = 1"),
        (
            "version = 1",
            "upload = \"1mbit\"",
            3,
            "under [[interface]]",
        ),
        ("\"19mbit\"", "19000", 7, "in quotes"),
        ("\"19mbit\"", "19mbit", 7, "upload = 19mbit"),
        ("kind =", "kind\u{a0}=", 10, "\\u{a0}"),
        ("19mbit", "19", 7, "8Kbit to 10Tbit"),
        ("19mbit", "19 000 kbit", 7, "not a rate"),
        ("19mbit", "150%", 7, "over 100%"),
        ("\"nlred\"", "\"nlerd\"", 10, "mean \"nlred\""),
        ("ether-vlan", "flows 8", 9, "belong in options"),
        ("noecn", "autorate-ingress", 12, "not supported"),
        ("noecn", "bandwidth 1mbit", 12, "upload and download"),
        ("noecn", "min 9 max 3", 5, "\"min\" must be below"),
        ("ppp0", "eth0.7", 15, "twice"),
        ("19mbit", "95Mbps", 7, "\"95mbit\" for bits, or \"760mbit\""),
        ("19mbit", "2.5 MB/s", 7, "\"20mbit\" for bytes"),
        ("19mbit", "19.000 kbit", 7, "\"19000kbit\""),
        ("pppoe-ptm", "pppoe", 9, "fibre with PPPoE"),
        ("pppoe-ptm", "LTE", 9, "\"overhead 0\" for LTE"),
        ("pppoe-ptm", "overhead 999", 9, "out of range"),
        ("ppp0", "a/b", 16, "no device can"),
        ("upload = \"800kbit\"", "", 15, "needs upload"),
    ] {
        let text = SAMPLE.replacen(right, wrong, 1);
        let message = read(text.as_bytes()).expect_err(wrong).to_string();
        let placed = message.starts_with(&format!("line {line}: "));
        assert!(placed && message.contains(remedy), "{wrong}: {message}");
    }
}

#[test]
fn an_empty_file_and_one_over_1_mb_are_refused() {
    let mut bytes = SAMPLE.as_bytes().to_vec();
    bytes.resize(MAX_FILE_BYTES, b' ');
    assert!(read(&bytes).is_ok());
    bytes.push(b' ');
    assert!(read(&bytes).unwrap_err().to_string().contains("1 MB"));
    assert!(read(b"").unwrap_err().to_string().contains("[[interface]]"));
}

#[test]
fn without_version_2_gateway_is_left_out_only_where_a_flow_mode_is_named() {
    for header in ["", "version = 1\n"] {
        let file = format!(
            "{header}[[interface]]\nname = 'a'\nupload = '1mbit'\ndownload = '2mbit'\n\
             options = 'wash'\ndownload-options = 'flowblind'"
        );
        let meaning = meaning(file.as_bytes());
        assert!(meaning[1].contains("dual-srchost nat"), "{meaning:?}");
        assert!(!meaning[2].contains("nat"), "{meaning:?}");
    }
}

#[test]
fn a_number_without_a_unit_is_refused_where_it_may_mean_kilobits() {
    let file = |header, rate| format!("{header}\n[[interface]]\nname = 'a'\nupload = '{rate}'");
    for (header, rate, shown) in [
        ("version = 1", "50000", " 50Kbit"),
        ("", "5000000", " 5Mbit"),
    ] {
        assert!(meaning(file(header, rate).as_bytes())[1].contains(shown));
    }
    let error = read(file("", "50000").as_bytes()).unwrap_err();
    assert!(error.to_string().contains("\"50000kbit\""), "{error}");
}

#[test]
fn every_link_type_that_the_hint_offers_is_read() {
    for link in super::LINKS.split('"').skip(1).step_by(2) {
        let file = SAMPLE.replace("pppoe-ptm", link);
        assert!(read(file.as_bytes()).is_ok(), "{link}");
    }
}

#[test]
fn lan_takes_one_port_or_several() {
    let file = |lan| format!("[[interface]]\nname = 'wan'\ndownload = '2mbit'\nlan = {lan}");
    for (lan, ports) in [
        ("'br0'", &["br0"][..]),
        ("['br0', ' guest0']", &["br0", "guest0"]),
    ] {
        assert_eq!(read(file(lan).as_bytes()).unwrap()[0].lan, ports);
        assert!(meaning(file(lan).as_bytes())[2].contains(" nonat "));
    }
    for lan in ["[]", "'wan'", "'br0 guest0'", "[1]", "true"] {
        let message = read(file(lan).as_bytes()).expect_err(lan).to_string();
        assert!(message.starts_with("line 4: "), "{message}");
    }
}
