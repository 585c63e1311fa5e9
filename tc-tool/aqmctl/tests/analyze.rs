// SPDX-License-Identifier: GPL-2.0

//! `aqmctl analyze` as a user runs it.

use serde_json::Value;
use std::process::{Command, Output};

fn analyze(words: &str) -> Output {
    let mut aqmctl = Command::new(env!("CARGO_BIN_EXE_aqmctl"));
    aqmctl
        .arg("analyze")
        .args(words.split(' '))
        .output()
        .unwrap()
}

fn printed(words: &str) -> String {
    let output = analyze(words);
    assert!(output.status.success(), "{words}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn json(words: &str) -> Value {
    serde_json::from_str(&printed(&format!("{words} -j"))).unwrap()
}

#[test]
fn every_kind_and_profile_has_text_and_plots() {
    for kind in aqm_core::aqm::laws::KINDS {
        for profile in ["tuned", "paper"] {
            let words = format!("{} {profile} bandwidth 20mbit flows 8 rtt 40ms", kind.name);
            assert!(printed(&words).starts_with(&format!("{} {profile} ", kind.name)));
            assert!(printed(&format!("{words} --svg -")).starts_with("<svg"));
        }
    }
}

#[test]
fn the_words_of_add_are_taken_as_they_are() {
    let report = json("dev eth0 root handle 1: api bandwidth 8mbit overhead -4 flows 7 rtt 30ms");
    let link = serde_json::json!({"rate": 1e6, "packet": 1514.0, "flows": 7.0, "rtt": 0.03});
    assert_eq!(report["link"], link);
}

#[test]
fn path_rtt_moves_the_flows_and_leaves_the_gains() {
    let [near, far] = ["20ms,60ms", "400ms"].map(|rtt| {
        json(&format!(
            "api paper capacity 30mbit flows 40 --path-rtt {rtt}"
        ))
    });
    assert!((near["link"]["rtt"].as_f64().unwrap() - 0.03).abs() < 1e-12);
    assert_eq!(near["gain_table"][3]["b"], far["gain_table"][3]["b"]);
    assert_eq!(far["stable"], false);
}

#[test]
fn redtail_takes_the_papers_measurements() {
    let report = json(
        "redtail paper bandwidth 6mbit avpkt 1000 flows 20 rtt 64ms --window 7.525 --slot 500ms",
    );
    assert!((report["equilibrium"]["queue"].as_f64().unwrap() - 102.5).abs() < 1e-6);
    assert_eq!(report["stable"], false);
}

#[test]
fn a_wrong_question_is_told_what_to_change() {
    for (words, hint) in [
        ("raqm flows 4", "bandwidth RATE"),
        ("raqm bandwidth 1mbit flows 0", "65536"),
        ("raqm bandwidth 1mbit --path-rtt 20s", "--path-rtt"),
        ("raqm bandwidth 1mbit --window 3", "only for redtail"),
        ("nlred bandwidth 1mbit min 9 max 3", "below"),
        ("rakm bandwidth 1mbit", "\"raqm\""),
    ] {
        let output = analyze(words);
        assert_eq!(output.status.code(), Some(2), "{words}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(hint),
            "{output:?}"
        );
    }
}
