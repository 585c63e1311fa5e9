// SPDX-License-Identifier: GPL-2.0

//! Scenario and result files, as a user writes and keeps them.

use aqm_lab::{Rate, Report, Results, Run, Scenario};

const PLAIN: &str = r#"version = 2
duration = "10s"
[[qdisc]]
words = "cake bandwidth 10mbit"
[[link]]
rate = "10mbit"
[[traffic]]
kind = "bulk"
rtt = "40ms"
"#;

fn error(text: &str) -> String {
    Scenario::parse("s.toml", text).unwrap_err().to_string()
}

#[test]
fn a_version_1_scenario_expands_to_every_variant_qdisc_and_seed() {
    let runs = Scenario::load("tests/frozen/scenario-1.toml").unwrap().runs;
    assert_eq!(runs.len(), 2 * 2 * 2 * 2);
    assert_eq!(runs[0].label(), "slow 1.5mbit qref=20 [q] seed 1");
    assert_eq!(runs[15].label(), "rate=1gbit qref=50 [pie] seed 7");
    assert_eq!(
        runs[4].qdisc.words,
        "raqm qref 50 capacity $link_rate flowblind besteffort"
    );
    assert_eq!(
        (runs[0].setup.links[0].rate, runs[8].setup.links[0].rate),
        (Rate(1.5e6), Rate(1e9))
    );
}

#[test]
fn the_keys_that_later_releases_added_to_version_1_still_open() {
    let runs = Scenario::load("tests/frozen/scenario-1-gateway.toml")
        .unwrap()
        .runs;
    assert_eq!(runs.len(), 3);
    assert_eq!(runs[0].vars["traffic.video.key_burst"], "42");
    assert!(runs[0].setup.links[0].changes.len() >= 9);
}

#[test]
fn the_words_of_version_1_are_rewritten_to_mean_what_they_did() {
    for (stored, now) in [
        ("raqm", "raqm flowblind besteffort"),
        (
            "raqm_mq bandwidth $link_rate flows 64",
            "raqm_mq bandwidth $link_rate flows 64 besteffort",
        ),
        ("raqm diffserv", "raqm diffserv flowblind"),
        ("raqm gateway ingress", "raqm gateway ingress"),
        (
            "raqm gateway rtt 300ms",
            "raqm gateway rtt 300ms target 5ms",
        ),
        (
            "raqm gateway rtt 1s target 2ms",
            "raqm gateway rtt 1s target 2ms",
        ),
        ("raqm paper rtt 300ms", "raqm paper rtt 300ms"),
        (
            "raqm gateway rtt 20ms Oceanic",
            "raqm rtt 300ms target 15ms gateway rtt 20ms",
        ),
        (
            "api satellite rtt 100ms",
            "api rtt 1s target 50ms rtt 100ms",
        ),
        ("api interplanetary", "api rtt 10s target 10s"),
        ("api overhead 22 docsis", "api docsis overhead 22"),
        ("api ether-vlan overhead 18", "api overhead 18 ether-vlan"),
        ("api conservative raw", "api raw conservative"),
        ("pi2 mpu 0 ethernet ethernet", "pi2 ethernet mpu 0"),
        ("cake overhead 22 docsis", "cake overhead 22 docsis"),
    ] {
        let run = |version| {
            let text = format!(
                "version = {version}\nduration = 9\n\
                 qdisc = [{{ words = '{stored}', reverse = '{stored}' }}]\n\
                 link = [{{ rate = 1e7 }}, {{ rate = 1e7, qdisc = '{stored}' }}, {{ rate = 1e7, reverse = true }}]\n\
                 traffic = [{{ kind = 'bulk', rtt = '40ms' }}]"
            );
            Scenario::parse("s.toml", &text).unwrap().runs.remove(0)
        };
        for (run, words) in [(run(1), now), (run(2), stored)] {
            assert_eq!(run.qdisc.name, stored);
            assert_eq!(run.qdisc.words, words);
            assert_eq!(run.vars["qdisc.reverse"], format!("{words:?}"));
            assert_eq!(run.setup.links[1].qdisc.as_deref(), Some(words));
        }
    }
}

#[test]
fn a_run_reaches_the_guest_unchanged() {
    for run in Scenario::load("tests/frozen/scenario-1.toml").unwrap().runs {
        let json = serde_json::to_string(&run).unwrap();
        assert_eq!(serde_json::from_str::<Run>(&json).unwrap(), run);
    }
}

#[test]
fn version_1_results_open_and_make_a_report_that_stands_alone() {
    let mut results = Results::load("tests/frozen/results-1.json").unwrap();
    assert_eq!(
        results.runs[0]
            .window("slow")
            .unwrap()
            .group("web")
            .unwrap()
            .unfinished,
        3
    );
    results.description = "<script>".into();
    let page = Report::new("A").scenario(&results).render().unwrap();
    assert_eq!(page.matches("<svg").count(), 6);
    assert!(!page.contains("<script") && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn the_examples_are_valid() {
    let files = Vec::from_iter(std::fs::read_dir("../scenarios/examples").unwrap());
    assert!(!files.is_empty());
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        if path
            .extension()
            .is_some_and(|extension| extension == "toml")
        {
            assert_eq!(Scenario::load_with_doubts(path).unwrap().1, [""; 0]);
        }
    }
}

#[test]
fn quic_calls_and_tunnels_refuse_what_they_cannot_do() {
    let call = "[[traffic]]\nkind = 'udp'\nrate = '1mbit'\nrtt = '9ms'\n";
    let tunnel = "wireguard = 'remote'";
    for (top, end, message) in [
        (
            "",
            "quic = true\ncongestion = 'vegas'",
            "bbr, cubic or reno",
        ),
        ("", "quic = true\nflows = 65", "from 1 to 64"),
        ("", "quic = true\ndscp = 8", "`dscp` does not apply"),
        ("offloads = true", "quic = true", "no `offloads`"),
        ("", "adaptive = true", "does not apply to bulk"),
        ("", &format!("{call}adaptive = true"), "needs a `burst`"),
        ("wireguard = 'on'", "", "`local` or `remote`"),
        (tunnel, call, "one `rtt`"),
        (tunnel, "ecn = 'ect1'", "`ecn` does not apply"),
    ] {
        let error = error(&format!("{top}\n{PLAIN}{end}"));
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    Scenario::parse("s.toml", PLAIN).unwrap();
    let changes = "[[link]]\nchanges = [{ at = \"5s\", rate = \"1mbit\" }]";
    let mistakes = [
        ("version = 2", "version = 3", 1, "version = 2"),
        ("\"10s\"", "\"10s", 2, "string"),
        ("\"10s\"", "\"0s\"", 2, "from 0.1s"),
        ("\"10s\"", "nan", 2, "a time from"),
        ("\"10mbit\"", "\"10mph\"", 6, "kbit, mbit or gbit"),
        ("\"10mbit\"", "\"$speed\"", 6, "`$speed` is not set"),
        ("[[link]]", changes, 4, "$link_rate"),
        ("\"bulk\"", "\"ftp\"", 8, "`web`"),
        ("\"bulk\"", "\"udp\"", 8, "`rate` or `interval`"),
        ("rtt =", "rt =", 9, "unknown field `rt`"),
        ("\"40ms\"", "[]", 9, "1 to 64"),
        ("\"40ms\"", "\"40ms\"\nflows = 0", 10, "from 1 to 5000"),
        (
            "\"40ms\"",
            "\"40ms\"\nthink = \"1s\"",
            10,
            "does not apply to bulk",
        ),
        ("\"40ms\"", "\"40ms\"\nlinks = [\"x\"]", 10, "link1"),
        (
            "\"40ms\"",
            "\"$rtt\"\n[sweep]\nrtt = [\"1s\",\n\"11s\"]",
            12,
            "to 10s",
        ),
        (
            "\"40ms\"",
            "\"40ms\"\n[[window]]\nname = \"w\"\nfrom = \"10s\"",
            12,
            "before 10s",
        ),
    ];
    for (right, wrong, line, hint) in mistakes {
        let message = error(&PLAIN.replacen(right, wrong, 1));
        assert!(
            message.starts_with(&format!("s.toml:{line}: ")) && message.contains(hint),
            "{message}"
        );
    }
}

#[test]
fn a_key_of_real_traffic_is_refused_with_its_name_and_range() {
    let udp = "kind = 'udp'\ninterval = '20ms'";
    let web = "kind = 'web'\nthink = '1s'";
    let bulk = "kind = 'bulk'";
    for (top, link, kind, key, hint) in [
        ("", "", bulk, "dscp = 64", "`dscp` must be from 0 to 63"),
        ("", "", bulk, "host = 0", "`host` must be from 1 to 254"),
        ("", "", bulk, "ecn = 'ce'", "`ect1`"),
        ("", "", bulk, "dcsp = 46", "`dscp`"),
        ("", "", bulk, "burst = 2", "does not apply to bulk"),
        ("", "", bulk, "reverse = true", "needs a link with `reverse"),
        ("", "", udp, "burst = 10_001", "from 1 to 10000"),
        ("", "", udp, "burst = 9000", "`interval` must be from 0.2"),
        ("", "", udp, "key_burst = 40", "`key_every`"),
        ("", "", udp, "size = 65_001", "from 64 to 65000"),
        ("", "", udp, "gso = true", "`offloads = true`"),
        ("", "", web, "connections = 0", "from 1 to 1000"),
        ("", "", web, "size = 9\nmax_size = 8", "must be from 9 to"),
        ("first_window = 0", "", bulk, "", "from 1 to 1000"),
        ("nat = true", "", bulk, "", "`nat` needs a link"),
        ("", "mtu = 1499", bulk, "", "from 1500 to 65535"),
        ("", "reverse = true", bulk, "", "only the last link"),
        ("", "trace = 'a'", bulk, "", "takes no `rate`"),
        (
            "",
            "pause = { open = 2, shut = 1 }",
            bulk,
            "",
            "`open` must",
        ),
        (
            "",
            "swing = { rate = 8, lasts = 0 }",
            bulk,
            "",
            "`lasts` must",
        ),
    ] {
        let message = error(&format!(
            "version = 2\nduration = 9\n{top}\nqdisc = [{{ words = 'pie' }}]\n\
             [[link]]\nrate = '1mbit'\n{link}\n[[traffic]]\nrtt = 0\n{kind}\n{key}"
        ));
        assert!(message.contains(hint), "{message}");
    }
}

#[test]
fn later_keys_are_stored_with_a_run_and_earlier_runs_have_none() {
    let runs = Scenario::load("../scenarios/examples/gateway.toml")
        .unwrap()
        .runs;
    let stored = ["network.nat", "link.up.reverse", "traffic.game.dscp"];
    assert_eq!(stored.map(|key| &runs[0].vars[key]), ["true", "true", "46"]);
    assert!(Scenario::parse("s", PLAIN).unwrap().runs[0].vars.is_empty());
}

#[test]
fn a_qdisc_can_be_kept_to_some_variants() {
    let text = "[[qdisc]]\nwords = 'pie'\nonly = ['b']\n[[variant]]\nname = 'ab'\n[[variant]]\nname = 'ba'";
    let runs = Scenario::parse("s", &format!("{PLAIN}{text}"))
        .unwrap()
        .runs;
    let pie = runs.iter().filter(|run| run.qdisc.name == "pie");
    assert_eq!(Vec::from_iter(pie.map(|run| &run.variant)), ["ba"]);
}

#[test]
fn a_file_cut_short_anywhere_is_refused() {
    for length in 0..PLAIN.len() - 1 {
        assert!(error(&PLAIN[..length]).starts_with("s.toml:"));
    }
}

#[test]
fn what_a_run_would_trip_on_is_found_with_its_line_and_the_file_still_opens() {
    let doubts = |text: &str| Scenario::parse_with_doubts("s", text).unwrap().1;
    assert_eq!(doubts(PLAIN), [""; 0]);
    let cake = "cake bandwidth 10mbit";
    let udp = "[[traffic]]\nkind = 'udp'\nrate = 800\nrtt = 0\nhost = 1\nport = 9\n";
    let one_port = format!("{udp}{udp}name = 'b'\n[[traffic]]");
    for (right, wrong, line, hint) in [
        (
            cake,
            "raqm bandwidth 20mbit",
            4,
            "at most the link's 10mbit",
        ),
        (
            cake,
            "cake bandwidth 10mbps",
            4,
            "at most the link's 10mbit",
        ),
        (cake, "raqm bandwidth unlimited", 4, "at most the link's"),
        (cake, "fq_codl", 4, "did you mean `fq_codel`?"),
        (cake, "raqm targt 5ms", 4, "targt"),
        (cake, "pi limit 0", 4, "limit"),
        ("[[link]]", "[[link]]\nqdisc = 'pfifoo'", 6, "`pfifo`?"),
        ("[[link]]", "only = ['x']\n[[link]]", 5, "no variant's name"),
        ("duration", "seeds = [1, 1]\nduration", 2, "has 1 twice"),
        (
            "duration",
            "sweep.n = [1, 2]\nduration",
            2,
            "`n` changes nothing",
        ),
        ("\"10s\"", "'$d'\nsweep.d = [1, 2, 1]", 3, "has 1 twice"),
        ("duration", "congestion = 'cubik'\nduration", 2, "`cubic`?"),
        ("[[traffic]]", &one_port, 18, "has `port` 9"),
        (
            "\"bulk\"",
            "'web'\nthink = 1\nflows = 200\nconnections = 1000",
            10,
            "130000 connections",
        ),
        (
            "\"bulk\"",
            "'web'\nthink = 1\nflows = 100\nconnections = 300",
            10,
            "28000 connections",
        ),
        (
            "\"bulk\"",
            "'short'\narrivals = 9000\nlasts = 5",
            9,
            "not 45000",
        ),
        ("\"bulk\"", "'iperf3'\nstop = 2.2", 9, "whole seconds"),
        (cake, "raqm_mq", 4, "only as the root"),
        (
            "[[link]]",
            "[[qdisc]]\nwords = 'pie'\n[[link]]\nqdisc = 'pfifo'",
            8,
            "are on none",
        ),
    ] {
        let found = doubts(&PLAIN.replacen(right, wrong, 1));
        let fits =
            |doubt: &String| doubt.starts_with(&format!("s:{line}: ")) && doubt.contains(hint);
        assert!(
            matches!(&found[..], [only] if fits(only)),
            "{wrong}: {found:?}"
        );
    }
    for twice in ["seeds = [1, 1]", "sweep.n = [4, 4]"] {
        let scenario = Scenario::parse("s", &format!("{twice}\n{PLAIN}"));
        assert_eq!(scenario.unwrap().runs.len(), 1, "{twice}");
    }
}

#[test]
fn a_run_that_would_exceed_its_link_is_refused_before_it_starts() {
    let text = PLAIN.replace("cake bandwidth 10mbit", "raqm bandwidth 20mbit");
    let error = aqm_lab::run_toml(&text).unwrap_err();
    assert!(format!("{error:#}").contains("at most the link's 10mbit"));
}

#[test]
fn a_small_file_cannot_expand_without_bound() {
    let numbers = |count| format!("{:?}", Vec::from_iter(1..=count));
    let sweep = |count| format!("sweep = {{ a = {0}, b = {0} }}\n", numbers(count));
    let seeds = format!("seeds = {}\n", numbers(100));
    let swinging = PLAIN.replace(
        "[[link]]",
        "[[link]]\nswing = { rate = 8000, lasts = '1ms' }",
    );
    let swinging = swinging.replace("bandwidth 10mbit", "");
    let copies = format!(
        "vars.x = '{}'\nwindow = [{}]\n",
        "x".repeat(9000),
        "'$x',".repeat(1000)
    );
    for (text, hint) in [
        (sweep(100) + &seeds + PLAIN, "at most 50000 runs"),
        (sweep(101) + PLAIN, "at most 10000 variants"),
        (sweep(3) + &seeds + &swinging, "may come to 128 MB"),
        (copies + PLAIN, "may expand to 8 MB"),
        (" ".repeat(9 << 20), "at most 8 MB"),
    ] {
        assert!(error(&text).contains(hint), "{hint}");
    }
}
