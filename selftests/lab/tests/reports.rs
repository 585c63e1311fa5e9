// SPDX-License-Identifier: GPL-2.0

//! What is written from results: tables, warnings, figures and CSV.

use aqm_lab::{Report, Results};
use std::collections::BTreeMap;
use std::{fs, path::Path};

/// `pie`, and `rem` with its default guards, under three groups with two seeds. The series are cut
/// to ten points.
fn results() -> Results {
    Results::load("tests/frozen/results-1-groups.json").unwrap()
}

fn rows(csv: &str) -> Vec<BTreeMap<String, String>> {
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    reader.deserialize().map(Result::unwrap).collect()
}

#[test]
fn drops_that_the_guards_made_are_told_from_the_laws() {
    let mut results = results();
    let warnings = results.warnings();
    let said = "rem: the shared guards, not the law, made 98 % of the drops: 293 at `ceiling`";
    assert!(matches!(&warnings[..], [only] if only.starts_with(said)));
    let table = results.drop_table().markdown();
    assert!(table.contains("| rem | 299 | 6 | 293 | 0 |"), "{table}");
    assert!(table.contains("| pie target 5ms | 378 | 378 |  | 0 |"));
    for result in &mut results.runs {
        (result.windows[0].links[0].stats).insert("over_ceiling".into(), Default::default());
    }
    assert_eq!(results.warnings(), [""; 0]);
}

#[test]
fn figures_that_cannot_be_come_with_a_warning() {
    let mut results = results();
    results.runs.truncate(2);
    results.runs[1].windows[0].links[0].utilisation = 1.94;
    results.runs[0].late_ms = 300.0;
    let page = Report::new("").scenario(&results).render().unwrap();
    assert!(page.contains("the utilisation is 1.94") && page.contains("fell 300 ms behind"));
}

#[test]
fn a_link_has_the_goodput_and_the_sojourns_of_the_data_that_crosses_it() {
    let mut results = results();
    results.runs.truncate(1);
    let result = &mut results.runs[0];
    let (setup, window) = (&mut result.run.setup, &mut result.windows[0]);
    setup.links.push(setup.links[0].clone());
    window.links.push(window.links[0].clone());
    result.series.push(result.series[0].clone());
    (setup.links[1].name, window.links[1].name) = ("up".into(), "up".into());
    for key in ["link.up.reverse", "traffic.web.reverse"] {
        result.run.vars.insert(key.into(), "true".into());
    }
    for group in &mut window.groups {
        group.goodput_bps = 1e6;
    }
    // What waits long on the first link is the upload's ACKs.
    for (link, ms) in window.links.iter_mut().zip([777.0, 333.0]) {
        link.stats.get_mut("sojourn_ms.web").unwrap().mean = ms;
    }
    let mut rows = rows(&results.summary_csv().unwrap());
    rows.retain(|row| row["metric"] == "goodput_bps" && row["group"].is_empty());
    let goodputs = rows
        .iter()
        .map(|row| (row["link"].as_str(), row["value"].parse().unwrap()));
    assert_eq!(
        Vec::from_iter(goodputs),
        [("", 3e6), ("link1", 2e6), ("up", 1e6)]
    );
    let table = results.group_table().markdown();
    assert!(
        table.contains("333.00") && !table.contains("777.00"),
        "{table}"
    );
}

#[test]
fn pies_probability_is_in_the_summary() {
    let rows = rows(&results().summary_csv().unwrap());
    assert!(rows
        .iter()
        .any(|row| row["metric"] == "stat_prob" && row["qdisc"].starts_with("pie")));
}

#[test]
fn the_means_are_of_the_summarys_seeds() {
    let results = results();
    let p99 = |csv: String| {
        let mut rows = rows(&csv);
        rows.retain(|row| {
            ["qdisc", "link", "group", "metric"].map(|column| row[column].as_str())
                == ["rem", "link1", "web", "sojourn_p99_ms"]
        });
        rows
    };
    let number = |row: &BTreeMap<String, String>, column: &str| row[column].parse::<f64>().unwrap();
    let stored = results.select("", "rem").into_iter();
    let stored = stored.map(|run| run.steady().link().group_sojourn_ms("web").unwrap().p99);
    let seeds = p99(results.summary_csv().unwrap());
    let seeds = Vec::from_iter(seeds.iter().map(|row| number(row, "value")));
    assert_eq!(seeds, Vec::from_iter(stored));
    let means = p99(results.means_csv().unwrap());
    assert_eq!(number(&means[0], "mean"), (seeds[0] + seeds[1]) / 2.0);
    assert_eq!((means.len(), number(&means[0], "seeds")), (1, 2.0));
}

#[test]
fn the_groups_series_add_up_to_the_links_and_a_baseline_has_its_own() {
    let results = results();
    let links = rows(&results.link_series_csv().unwrap());
    let groups = rows(&results.group_series_csv().unwrap());
    assert_eq!((links.len(), groups.len()), (4 * 10, 4 * 10 * 3));
    let total = |rows: &[BTreeMap<String, String>]| -> f64 {
        (rows
            .iter()
            .map(|row| row["sent_bps"].parse::<f64>().unwrap()))
        .sum()
    };
    assert!((total(&groups) / total(&links) - 1.0).abs() < 0.01);
    let has_price = |row: &BTreeMap<String, String>| !row["stat_price"].is_empty();
    assert!(links
        .iter()
        .all(|row| has_price(row) == (row["qdisc"] == "rem")));
}

#[test]
fn a_users_names_stay_text_in_csv_pages_and_file_names() {
    let (mut results, name) = (results(), "=1+1,\"<b>\"/../x");
    for result in &mut results.runs {
        result.run.variant = name.into();
    }
    assert_eq!(
        rows(&results.summary_csv().unwrap())[0]["variant"],
        format!("'{name}")
    );

    let page = Path::new(env!("CARGO_TARGET_TMPDIR")).join("names/page.html");
    let figures = page.with_extension("figures");
    fs::create_dir_all(&figures).unwrap();
    fs::write(figures.join("stale.svg"), "").unwrap();
    Report::new("groups")
        .scenario(&results)
        .save(&page)
        .unwrap();
    let page = fs::read_to_string(page).unwrap();
    assert!(!page.contains("<b>"));
    let svg = fs::read_to_string(figures.join("1-1-b-x-throughput.svg")).unwrap();
    assert!(page.contains(&svg) && svg.contains("capacity") && svg.contains("web"));
    assert_eq!(
        fs::read_dir(figures).unwrap().count(),
        page.matches("<svg").count()
    );
}

#[test]
fn the_report_has_the_whole_set_up() {
    let page = Report::new("").scenario(&results()).render().unwrap();
    for part in [
        "duration 8s, packet_size 1514",
        "rate 5mbit",
        "web, congestion cubic, flows 5, rtt 20ms, think 1s, mss 500",
        "`pie target 5ms` under htb, seeds [1, 2]",
    ] {
        assert!(page.contains(part), "{part}");
    }
}
