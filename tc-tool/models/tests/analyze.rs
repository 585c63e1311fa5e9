// SPDX-License-Identifier: GPL-2.0

//! Whole analyses, from a qdisc's settings to the report.

use aqm_core::aqm::laws::KINDS;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Unit;
use aqm_core::uapi::settings::Settings;
use aqm_models::{analyze, Assumptions, Unanswerable};
use serde_json::Value;

fn kind(name: &str) -> &'static Kind {
    KINDS.iter().find(|kind| kind.name == name).unwrap()
}

/// Options are in their stored units, but for decimals.
fn settings(name: &str, options: &[(&str, f64)]) -> Settings {
    let request = options.iter().map(|&(word, value)| {
        let opt = kind(name).options().find(|opt| opt.word == word).unwrap();
        let scale = if opt.unit == Unit::Decimal {
            DECIMAL_ONE as f64
        } else {
            1.0
        };
        (opt.attr, Some((value * scale).round() as u64))
    });
    Settings::new(kind(name)).with(request).unwrap()
}

/// The `paper` profile with packets of 1000 bytes.
fn paper(name: &str, (mbit, ms, flows): (f64, f64, f64), more: &[(&str, f64)]) -> Settings {
    let link = [
        ("profile", 1.0),
        ("avpkt", 1000.0),
        ("bandwidth", mbit * 125e3),
        ("rtt", ms * 1e3),
        ("flows", flows),
    ];
    settings(name, &[&link, more].concat())
}

fn json(settings: &Settings) -> Value {
    analyze(settings, &Assumptions::default()).unwrap().json()
}

#[track_caller]
fn assert_figure(report: &Value, pointer: &str, expected: f64, tolerance: f64) {
    let value = report
        .pointer(pointer)
        .and_then(Value::as_f64)
        .expect(pointer);
    assert!(
        (value / expected - 1.0).abs() <= tolerance,
        "{pointer} is {value}, not {expected}"
    );
}

#[test]
fn raqms_rate_loop_is_stable_only_below_its_bound() {
    for (gain, stable) in [(3.9, true), (4.1, false)] {
        let options = [("adaptive", 0.0), ("gain", gain), ("smoothing", 0.0)];
        let report = json(&paper("raqm", (10.0, 40.0, 4.0), &options));
        assert_eq!(report["rate_loop"]["stable"], stable);
        assert_figure(&report, "/rate_loop/alpha_bound", 4.0 / 1.25e6, 1e-9);
    }
}

#[test]
fn apis_table_has_the_reference_values() {
    let report = json(&paper("api", (30.0, 220.0, 40.0), &[]));
    for (row, b) in [
        (0, 5.23101e-5),
        (1, 2.04446e-4),
        (5, 8.86802e-4),
        (10, 2.97570e-3),
        (29, 0.203230),
    ] {
        assert_figure(&report, &format!("/gain_table/{row}/b"), b, 1e-5);
    }
}

#[test]
fn redtail_has_the_reference_values_with_the_papers_measurements() {
    let mut assumptions = Assumptions::default();
    assumptions.window = Some(6.02e4 / 8000.0);
    assumptions.rate_deviation = Some(128_490.0 / 8.0);
    let report = analyze(&paper("redtail", (6.0, 64.0, 40.0), &[]), &assumptions)
        .unwrap()
        .json();
    assert_figure(&report, "/equilibrium/queue", 253.0, 1e-9);
    assert_figure(&report, "/conditions/slot_bound", 0.02041, 2e-4);
    assert_figure(
        &report,
        "/distribution/gaussian_deviation",
        326_140.0 / 8000.0,
        1e-5,
    );
    assert_eq!(report["conditions"]["global_by_slope"], true);
}

#[test]
fn redtails_queue_follows_from_its_thresholds() {
    let queue = |more| json(&paper("redtail", (6.0, 64.0, 40.0), more));
    assert_figure(&queue(&[]), "/equilibrium/queue", 253.0, 0.08);
    assert_figure(
        &json(&paper("redtail", (6.0, 64.0, 20.0), &[("thresholds", 1.0)])),
        "/equilibrium/queue",
        50.0,
        1e-6,
    );
    assert_figure(
        &queue(&[("max-delay", 200e3)]),
        "/equilibrium/queue",
        120.0,
        1e-6,
    );
}

#[test]
fn nlred_has_the_reference_values() {
    let report = json(&paper(
        "nlred",
        (10.0, 10.0, 10.0),
        &[("min", 50.0), ("max", 100.0), ("curve", 1.0)],
    ));
    assert_figure(&report, "/fixed_point/occupancy", 0.4758, 2e-4);
    assert_figure(&report, "/curves/0/occupancy", 0.1818, 3e-4);
    assert_figure(&report, "/curves/3/occupancy", 0.5, 1e-9);
    let report = json(&paper(
        "nlred",
        (1.6, 1.0, 2.0),
        &[("min", 5.0), ("max", 15.0)],
    ));
    assert_figure(&report, "/transient/queue", 6.241, 1e-4);
    assert_figure(&report, "/poles/0/modulus", 0.603, 1e-3);
    assert_figure(&report, "/responses/1/overshoot", 1.40, 5e-3);
}

#[test]
fn raqms_equilibrium_has_the_higher_aim_of_a_download() {
    for (ingress, aim) in [(0.0, 0.65), (1.0, 0.91)] {
        let options = [
            ("bandwidth", 2.5e6),
            ("qref", 40.0),
            ("flows", 1024.0),
            ("ingress", ingress),
        ];
        let mut assumptions = Assumptions::default();
        (assumptions.flows, assumptions.round_trips) = (Some(12), vec![0.04]);
        let report = analyze(&settings("raqm", &options), &assumptions)
            .unwrap()
            .json();
        assert_figure(&report, "/equilibrium/queue", 40.0 * aim, 0.01);
        assert_figure(&report, "/long_run/mean_queue", 40.0 * aim, 0.05);
    }
}

/// The margins come from each law's equations, linearised by hand, and the long run from the
/// module's code. So this fails if a law changes and its analysis does not.
#[test]
fn the_margins_tell_whether_the_laws_own_code_comes_to_rest() {
    for (name, profile) in [
        ("raqm", 0.0),
        ("rqaqm", 0.0),
        ("rqaqm", 1.0),
        ("api", 0.0),
        ("api", 1.0),
    ] {
        let mut verdicts = Vec::new();
        for (flows, ms, qref) in [
            (2.0, 10.0, 40.0),
            (12.0, 10.0, 40.0),
            (1.0, 100.0, 40.0),
            (30.0, 100.0, 40.0),
            (60.0, 100.0, 40.0),
            (8.0, 300.0, 10.0),
            (8.0, 600.0, 40.0),
            (300.0, 600.0, 40.0),
        ] {
            let options = [
                ("profile", profile),
                ("bandwidth", 2.5e6),
                ("qref", qref),
                ("flows", flows),
            ];
            let mut assumptions = Assumptions::default();
            assumptions.round_trips = vec![ms / 1e3];
            let report = analyze(&settings(name, &options), &assumptions)
                .unwrap()
                .json();
            let number = |pointer| report.pointer(pointer).and_then(Value::as_f64).unwrap();
            // The margins are too cautious where many drops relieve the queue directly.
            let margin = number("/margins/0/gain_margin");
            if margin.abs() < 4.0 || (margin < 0.0 && number("/margins/0/loss") > 0.03) {
                continue;
            }
            let rests = number("/long_run/most_queue") - number("/long_run/least_queue") < 2.0;
            let case = format!(
                "{name} {profile}, {flows} flows, {ms} ms: {} {}",
                report["margins"], report["long_run"]
            );
            assert_eq!(report["margins"][0]["stable"], rests, "{case}");
            if rests {
                assert_figure(
                    &report,
                    "/long_run/mean_queue",
                    number("/equilibrium/queue"),
                    0.03,
                );
            }
            verdicts.push(rests);
        }
        assert!(
            verdicts.contains(&true) && verdicts.contains(&false),
            "{name} {profile}: {verdicts:?}"
        );
    }
}

#[test]
fn no_verdict_is_contradicted_by_its_long_run() {
    let mut outcomes = std::collections::BTreeSet::new();
    for kind in KINDS {
        for (link, more) in [
            ((20.0, 40.0, 8.0), ("profile", 0.0)),
            ((100.0, 900.0, 1.0), ("spacing", 1.0)),
            ((10.0, 100.0, 10.0), ("limit", 3.0)),
            ((10.0, 10.0, 500.0), ("limit", 100.0)),
        ] {
            let mut options = vec![("bandwidth", link.0 * 125e3), ("rtt", link.1 * 1e3), more];
            options.extend((more.0 != "profile").then_some(("profile", 1.0)));
            options.push(("flows", link.2));
            let report = json(&settings(kind.name, &options));
            outcomes.insert(report["outcome"].to_string());
            let [least, most, used] = ["least_queue", "most_queue", "utilisation"]
                .map(|key| report["long_run"][key].as_f64());
            let (Some(least), Some(most), Some(used)) = (least, most, used) else {
                assert_eq!(report["outcome"], "unknown");
                continue;
            };
            let case = format!("{} {link:?}: {}", kind.name, report["verdict"]);
            match report["outcome"].as_str().unwrap() {
                "stable" => assert!(used >= 0.9 && most - least <= 1.0 + 0.1 * most, "{case}"),
                "oscillates" => assert!(most - least >= 1.0 || used < 1.0, "{case}"),
                _ => {}
            }
        }
    }
    assert!(outcomes.len() >= 4, "{outcomes:?}");
}

#[test]
fn fengs_rule_leaves_maxp_alone_between_the_thresholds() {
    let maxp = |rule| {
        let options = [
            ("min", 50.0),
            ("max", 100.0),
            ("adaptive", 1.0),
            ("adaptation", rule),
        ];
        json(&paper("nlred", (10.0, 10.0, 10.0), &options))["fixed_point"]["maxp"].as_f64()
    };
    assert_eq!(maxp(1.0), Some(0.1));
    assert!(maxp(0.0) < Some(0.05));
}

#[test]
fn a_link_without_a_rate_is_refused() {
    let refusal = analyze(&settings("raqm", &[]), &Assumptions::default());
    assert_eq!(refusal.err(), Some(Unanswerable::NoRate));
}

#[test]
fn options_at_the_ends_of_their_ranges_give_text_json_and_svg() {
    let mut random = fastrand::Rng::with_seed(1);
    for kind in KINDS {
        let mut analysed = 0;
        while analysed < 6 {
            let request = kind.options().filter_map(|opt| {
                let given = opt.word == "bandwidth" || random.u32(..3) == 0;
                given.then(|| (opt.attr, random.choice([opt.min, opt.max])))
            });
            let Ok(settings) = Settings::new(kind).with(request) else {
                continue;
            };
            let report = analyze(&settings, &Assumptions::default()).unwrap();
            assert!(report.to_string().starts_with(kind.name));
            assert!(report.json()["stable"].is_boolean());
            assert!(report.svg().unwrap().contains("<polyline"), "{settings:?}");
            analysed += 1;
        }
    }
}
