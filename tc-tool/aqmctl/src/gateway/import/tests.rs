// SPDX-License-Identifier: GPL-2.0

use super::translate;
use proptest::prelude::*;

const SHELL: &str = include_str!("../../../tests/samples/eth0.iface.conf");
const UCI: &str = include_str!("../../../tests/samples/sqm");

/// The lines that are no comments, and the notes.
fn imported(text: &str, interface: Option<&str>, defaults: Option<&str>) -> (Vec<String>, String) {
    let (configuration, notes) = translate(text, interface, defaults).unwrap();
    let lines = configuration
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    (lines.skip(2).map(str::to_owned).collect(), notes.join("\n"))
}

#[test]
fn a_shell_file_keeps_its_rates_framing_and_options() {
    let (lines, notes) = imported(SHELL, Some("eth0"), None);
    let expected = [
        r#"name = "eth0""#,
        r#"upload = "19000kbit""#,
        r#"download = "95000kbit""#,
        r#"link = "overhead 18 mpu 64""#,
        r#"upload-options = "diffserv3 nat dual-srchost ack-filter""#,
        r#"download-options = "besteffort wash nat dual-dsthost ingress""#,
    ];
    assert_eq!(lines, expected);
    for part in ["autorate-ingress", "line 14", "SHAPER_BURST_DUR_US"] {
        assert!(notes.contains(part), "{part} is not in {notes}");
    }
}

#[test]
fn an_empty_file_takes_default_conf() {
    let (lines, notes) = imported(
        "",
        Some("ppp0"),
        Some("UPLINK=900\nDOWNLINK=0\nLINKLAYER=atm\nOVERHEAD=44"),
    );
    let expected = [
        r#"name = "ppp0""#,
        r#"upload = "900kbit""#,
        r#"download = "0""#,
        r#"link = "atm overhead 44""#,
    ];
    assert_eq!(
        (&lines[..4], notes.as_str()),
        (&expected.map(String::from)[..], "")
    );
}

#[test]
fn of_openwrts_queues_only_those_that_are_enabled_are_shaped() {
    let (lines, notes) = imported(UCI, None, None);
    let expected = [
        r#"name = "pppoe-wan""#,
        r#"upload = "9500kbit""#,
        r#"download = "47000kbit""#,
        r#"link = "overhead 34""#,
        r#"upload-options = "diffserv3 noecn target 8ms""#,
        r#"download-options = "diffserv3""#,
    ];
    assert_eq!(lines, expected);
    assert!(
        notes.contains("eth1: a queue that is disabled") && notes.contains("quantum 300"),
        "{notes}"
    );
    let (lines, notes) = imported(&UCI.replace("enabled '1'", "enabled '0'"), None, None);
    assert!(
        lines.contains(&"[[interface]]".into()) && notes.contains("will be shaped here"),
        "{notes}"
    );
}

#[test]
fn a_disabled_queue_that_is_incomplete_is_left_out() {
    for line in ["option interface 'eth1'", "option upload '5000'"] {
        let (lines, notes) = imported(&UCI.replace(line, ""), None, None);
        assert_eq!(lines, imported(UCI, None, None).0);
        assert!(notes.contains("a disabled queue is left out"), "{notes}");
    }
    let alone = translate("config queue\noption interface eth1", None, None);
    assert!(alone.unwrap_err().to_string().contains("option upload"));
}

#[test]
fn what_cannot_be_read_is_named() {
    for (text, interface, fault) in [
        ("UPLINK=19mbit\nDOWNLINK=1000", Some("eth0"), "kbit/s"),
        (
            "UPLINK=$((19 * 1000))\nDOWNLINK=1000",
            Some("eth0"),
            "UPLINK",
        ),
        ("UPLINK=1000\nDOWNLINK='1000", Some("eth0"), "line 2"),
        ("UPLINK=1000\nDOWNLINK=1000", None, "no interface"),
        ("UPLINK=1\nDOWNLINK=1000", Some("eth0"), "8Kbit"),
        ("# nothing", Some("eth0"), "none of sqm-scripts'"),
    ] {
        let message = translate(text, interface, None)
            .expect_err(text)
            .to_string();
        assert!(message.contains(fault), "{text}: {message}");
    }
}

proptest! {
    #[test]
    fn a_damaged_file_is_refused_or_gives_one_section_for_each_queue_at_most(
        text in prop::sample::select(&[SHELL, UCI][..]),
        damage in prop::collection::vec(any::<(prop::sample::Index, char)>(), 0..6),
    ) {
        let mut chars = Vec::from_iter(text.chars());
        for (index, c) in damage {
            *index.get_mut(&mut chars) = c;
        }
        if let Ok((configuration, _)) = translate(&String::from_iter(chars), Some("eth0"), None) {
            prop_assert!(crate::config::read(configuration.as_bytes()).unwrap().len() <= 2);
        }
    }
}
