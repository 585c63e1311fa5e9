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
fn the_flag_counts_the_flows_and_without_it_the_option_does_with_a_note() {
    let has_note = |report: &Value| report["notes"].to_string().contains("--tcp-flows");
    let with_flag = json("raqm bandwidth 95mbit flows 1024 --tcp-flows 8");
    assert_eq!(with_flag["link"]["flows"], 8.0);
    assert!(!has_note(&with_flag));
    // A flow mode's queues, and those that `raqm` has by default, are not taken for TCP flows.
    for (words, flows) in [("flows 1024", 1024.0), ("gateway", 1.0), ("ecn", 1.0)] {
        let without = json(&format!("raqm bandwidth 95mbit {words}"));
        assert_eq!(without["link"]["flows"], flows, "{words}");
        assert!(has_note(&without));
    }
    // Read that way, the option must not also switch redtail to its thresholds for flow queueing.
    let [option, flag] = ["flows 8", "--tcp-flows 8"]
        .map(|words| json(&format!("redtail bandwidth 20mbit {words}")));
    assert_eq!(option["long_run"], flag["long_run"]);
}

#[test]
fn redtail_has_the_verdict_of_the_same_red_alone() {
    let red = "paper bandwidth 20mbit flows 4 rtt 300ms min 5 max 6 maxp 1 static nogentle";
    let alone = json(&format!("nlred {red}"));
    let beside = json(&format!("redtail {red} thresholds fixed"));
    assert_eq!(beside["outcome"], "oscillates");
    assert_eq!(beside["verdict"], alone["verdict"]);
}

#[test]
fn raqms_bound_alone_does_not_make_it_stable() {
    let report = json("raqm paper bandwidth 100mbit flows 1 rtt 900ms");
    assert_eq!(report["rate_loop"]["stable"], true);
    assert_eq!(report["outcome"], "unknown", "{}", report["verdict"]);
    let slow = json("raqm paper bandwidth 20mbit rtt 40ms --tcp-flows 8");
    assert_eq!(slow["outcome"], "drifts", "{}", slow["verdict"]);
}

#[test]
fn windows_too_small_for_the_model_get_no_figures() {
    let words = "api paper bandwidth 30mbit avpkt 1000 rtt 220ms --path-rtt 120ms --tcp-flows 400";
    let (text, report) = (printed(words), json(words));
    assert!(text.starts_with("api paper is beyond the model"), "{text}");
    assert!(!text.contains("Long run") && !text.contains("Margins"));
    assert_eq!(report["outcome"], "unknown");
    assert_eq!(report["long_run"].get("mean_queue"), Some(&Value::Null));
}

#[cfg(feature = "baselines")]
#[test]
fn a_law_without_a_model_of_its_own_has_a_long_run() {
    let run = |kind| {
        json(&format!(
            "{kind} paper bandwidth 20mbit rtt 40ms --tcp-flows 10"
        ))
    };
    let figure = |report: &Value, key: &str| report["long_run"][key].as_f64().unwrap();
    // PI2 reads sojourn times: 15 ms is 24.8 packets.
    assert!((figure(&run("pi2"), "mean_queue") - 24.8).abs() < 0.5);
    // BLUE reads overflows: without them the queue would stay at its limit of 200.
    assert!(figure(&run("blue"), "mean_queue") < 195.0);
    assert_eq!(analyze("rcodel bandwidth 20mbit").status.code(), Some(2));
}

#[test]
fn a_wrong_question_is_told_what_to_change() {
    for (words, hint) in [
        ("raqm flows 4", "bandwidth RATE"),
        ("raqm bandwidth 1mbit flows 0", "65536"),
        ("raqm bandwidth 1mbit --tcp-flows 0", "--tcp-flows"),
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
