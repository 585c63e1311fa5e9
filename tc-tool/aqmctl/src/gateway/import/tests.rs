// SPDX-License-Identifier: GPL-2.0

use super::translate;
use crate::config;
use crate::diagnostic::UsageError;
use aqm_core::uapi::shared::{OVERHEAD, RAW};
use proptest::prelude::*;

const SHELL: &str = include_str!("../../../tests/samples/eth0.iface.conf");
const UCI: &str = include_str!("../../../tests/samples/sqm");
/// The settings that sqm-scripts installs.
const DEFAULTS: &str = "UPLINK=1000\nDOWNLINK=85000\nSCRIPT=piece_of_cake.qos";

/// Imports the files that are no `default.conf` and no `local`. `@` stands for their directory.
fn import(files: &[(&str, &str)]) -> anyhow::Result<(String, String)> {
    let (directory, mut paths) = (tempfile::tempdir()?, Vec::new());
    for (name, text) in files {
        let path = directory.path().join(name);
        std::fs::write(
            &path,
            text.replace('@', &directory.path().to_string_lossy()),
        )?;
        paths.extend((!["default.conf", "local"].contains(name)).then_some(path));
    }
    translate(&paths).map(|(configuration, notes)| (configuration, notes.join("\n")))
}

fn shell(text: &str) -> anyhow::Result<(String, String)> {
    let local = ("local", "UPLINK=7000");
    import(&[("default.conf", DEFAULTS), local, ("eth0.iface.conf", text)])
}

/// The lines in force, after the first `[[interface]]`.
fn lines(configuration: &str) -> Vec<&str> {
    let lines = configuration.lines().skip(1);
    Vec::from_iter(
        lines
            .filter(|it| !it.is_empty() && !it.starts_with('#'))
            .skip(1),
    )
}

#[track_caller]
fn expect_line(text: &str, line: &str) -> String {
    let (configuration, notes) = shell(text).unwrap();
    assert!(
        lines(&configuration).contains(&line),
        "{text}\n{configuration}"
    );
    notes
}

#[test]
fn a_shell_file_keeps_its_rates_framing_and_options() {
    let (configuration, notes) = shell(SHELL).unwrap();
    let expected = [
        r#"name = "eth0""#,
        r#"upload = "19000kbit""#,
        r#"download = "95000kbit""#,
        r#"link = "overhead 18 mpu 64""#,
        r#"upload-options = "diffserv3 nat dual-srchost ack-filter""#,
        r#"download-options = "besteffort wash nat dual-dsthost ingress""#,
    ];
    assert_eq!(lines(&configuration), expected);
    for part in ["autorate-ingress", "line 14", "SHAPER_BURST_DUR_US"] {
        assert!(notes.contains(part), "{part} is not in {notes}");
    }
    assert_eq!(notes.lines().count(), 3, "{notes}");
}

#[test]
fn an_empty_file_takes_default_conf() {
    assert_eq!(expect_line("", r#"upload = "1000kbit""#), "");
}

/// Each is checked against the shell itself.
#[test]
fn a_rate_is_the_one_that_the_shell_works_out() {
    for text in [
        "UPLINK=$((20000 * 95 / 100))",
        "UPLINK=${RATE:-19000}",
        "RATE=; UPLINK=${RATE:-19000}",
        "RATE=19000\nUPLINK=\"${RATE:-5}\"",
        "RATE=; UPLINK=${RATE-5}19000",
        "A=7 B=$A; UPLINK=${C:-${B}000}",
        "FULL=20001\nexport UPLINK=$(( (FULL - 1 - $FULL % 7) / 3 * (1 + 2) + UPLINK ))",
        "UPLINK=1'9'\"0\"\\\n00 # it's 20",
        "RATE=5; unset RATE\nUPLINK=${RATE:-19000}",
        "NOTE='\nUPLINK=5\n'",
    ] {
        let script = format!("{DEFAULTS}\n{text}\necho $UPLINK");
        let mut sh = std::process::Command::new("sh");
        let output = sh.args(["-c", &script]).env_clear().output().unwrap();
        let rate = String::from_utf8(output.stdout).unwrap();
        expect_line(text, &format!("upload = \"{}kbit\"", rate.trim()));
    }
}

#[test]
fn a_rate_is_found_wherever_it_is_set() {
    for (text, rate) in [
        ("UPLINK = 19000", "19000kbit"),
        (". @/local", "7000kbit"),
        ("[ -f @/local ] && . @/local", "7000kbit"),
        ("UPLINK=900\n[ -f @/none ] && . @/none", "900kbit"),
        ("ethtool -K eth0 gro off\nUPLINK=900", "900kbit"),
        ("EQDISC_OPTS='bandwidth 1mbps'", "8000kbit"),
        ("EQDISC_OPTS=unlimited", "0"),
        ("UPLINK=unlimited", "0"),
    ] {
        expect_line(text, &format!("upload = \"{rate}\""));
    }
    let notes = expect_line("UPLINK=0\nDOWNLINK=0", r#"download = "0""#);
    assert!(notes.contains("nothing is shaped"), "{notes}");
    let interfaces = config::read(shell("UPLINK=0\nDOWNLINK=0").unwrap().0.as_bytes()).unwrap();
    assert!(config::warnings(&interfaces).any(|it| it.contains("nothing is shaped")));
}

#[test]
fn what_cannot_be_worked_out_is_named() {
    let nested = |open: &str| format!("UPLINK={}", open.repeat(100_000));
    for (text, fault) in [
        ("UPLINK=19mbit", "kbit/s"),
        ("UPLINK=19.000", "\"19.000\""),
        ("UPLINK=19 000", "\"19 000\""),
        ("RATE=19000\nUPLINK='$RATE'", "\"$RATE\""),
        ("UPLINK=$RATE", "UPLINK"),
        ("\nUPLINK=$(cat /run/rate)", "line 2: UPLINK"),
        ("UPLINK=`cat /run/rate`", "UPLINK"),
        ("UPLINK=${RATE%k}", "UPLINK"),
        ("UPLINK=$((RATE * 95 / 100))", "UPLINK"),
        ("UPLINK=$((020000 / 2))", "UPLINK"),
        ("UPLINK=$((20000 * 0.95))", "UPLINK"),
        ("UPLINK=$((1 / 0))", "UPLINK"),
        ("UPLINK=$((9999999999 * 9999999999))", "UPLINK"),
        ("[ -e /run/lte ] && UPLINK=5000", "UPLINK=5000"),
        ("if [ -e /run/lte ]; then\nUPLINK=5000\nfi", "line 1"),
        ("night() {\nUPLINK=5000\n}", "line 1"),
        ("UPLINK: 5000", "UPLINK"),
        (". @/eth0.iface.conf", "more than 16"),
        ("UPLINK=1000\nDOWNLINK='1000", "line 2"),
        ("UPLINK=1", "8Kbit"),
        ("LINKLAYER=atm\nOVERHEAD=4400", "OVERHEAD"),
        ("EQDISC_OPTS='overhead 4400'", "EQDISC_OPTS"),
        (
            "LINKLAYER=atm\nLLAM=tc_stab\nEQDISC_OPTS=docsis",
            "Keep one",
        ),
        ("config queue\noption overhead 2 2", "line 2"),
        (&nested("${A:-"), "UPLINK"),
        (&nested("$(("), "UPLINK"),
        (&format!("A=x\n{}", "A=$A$A\n".repeat(99)), "4096 bytes"),
    ] {
        let error = shell(text).expect_err(text);
        let message = format!("{error:#}");
        assert!(
            message.contains(fault) && error.is::<UsageError>(),
            "{text:.80}: {message}"
        );
    }
    for (name, text, fault) in [
        ("eth0", DEFAULTS, "no interface"),
        ("eth0.iface.conf", "# nothing", "none of sqm-scripts'"),
    ] {
        let message = format!("{:#}", import(&[(name, text)]).unwrap_err());
        assert!(message.contains(fault), "{text}: {message}");
    }
}

#[test]
fn the_overhead_is_counted_as_sqm_scripts_counts_it() {
    for (text, is_raw, overhead) in [
        ("", false, 22),
        ("EQDISC_OPTS=docsis", false, 40),
        ("EQDISC_OPTS='overhead 30'", false, 30),
        ("LLAM=tc_stab", true, 22),
        ("SCRIPT=simple.qos", true, 22),
        ("SCRIPT=simple.qos\nLLAM=htb_private", true, 22),
        ("SCRIPT=simple.qos\nLLAM=cake", true, 0),
        ("SCRIPT=simple.qos\nQDISC=cake", false, 22),
        ("SCRIPT=simplest_tbf.qos\nQDISC=cake", true, 22),
        ("LINKLAYER=none", true, 0),
    ] {
        let (file, _) = shell(&format!("LINKLAYER=ethernet\nOVERHEAD=22\n{text}")).unwrap();
        let upload = config::read(file.as_bytes()).unwrap().remove(0).upload;
        let settings = upload.unwrap().settings("eth0").unwrap();
        let given = settings.given(&OVERHEAD);
        let counts_frames = settings.given(&RAW) == Some(1) || given.is_none();
        assert_eq!(
            (counts_frames, given.unwrap_or(0)),
            (is_raw, overhead),
            "{file}"
        );
    }
}

#[test]
fn the_options_are_those_that_the_script_gave_its_qdisc() {
    for (text, options) in [
        ("", "triple-isolate besteffort wash"),
        ("IQDISC_OPTS=flows", "besteffort wash flows"),
        (
            "IQDISC_OPTS=nat dual-dsthost",
            "besteffort wash nat dual-dsthost",
        ),
        ("SCRIPT=simplest.qos", "triple-isolate besteffort"),
        (
            "SCRIPT=layer_cake.qos\nINGRESS_CAKE_OPTS=nonat\nIGNORE_DSCP_INGRESS=0",
            "diffserv3 triple-isolate nonat wash",
        ),
        (
            "SCRIPT=simplest.qos\nIQDISC_OPTS='interval 300ms memory_limit 4mb'",
            "triple-isolate besteffort rtt 300ms memlimit 4mb target 5ms",
        ),
        (
            "SCRIPT=simplest.qos\nITARGET=Auto\nTARGET=9ms",
            "triple-isolate besteffort",
        ),
    ] {
        let notes = expect_line(text, &format!("download-options = \"{options}\""));
        assert_eq!(notes, "", "{text}");
    }
    assert_eq!(expect_line("USE_MQ=1", "multiqueue = true"), "");
    assert_eq!(shell("USE_MQ=0").unwrap(), shell("").unwrap());
}

#[test]
fn of_openwrts_queues_only_those_that_are_enabled_are_shaped() {
    let (configuration, notes) = import(&[("sqm", UCI)]).unwrap();
    let expected = [
        r#"name = "pppoe-wan""#,
        r#"upload = "9500kbit""#,
        r#"download = "47000kbit""#,
        r#"link = "raw overhead 34""#,
        r#"upload-options = "diffserv3 triple-isolate noecn target 8ms""#,
        r#"download-options = "diffserv3 triple-isolate""#,
    ];
    assert_eq!(lines(&configuration), expected);
    assert!(
        notes.contains("eth1: a queue that is disabled") && notes.contains("quantum 300"),
        "{notes}"
    );
    let disabled = UCI.replace("enabled '1'", "enabled '0'");
    let (configuration, notes) = import(&[("sqm", &disabled)]).unwrap();
    assert!(
        lines(&configuration).contains(&"[[interface]]") && notes.contains("will be shaped here"),
        "{notes}"
    );
}

#[test]
fn a_disabled_queue_that_is_incomplete_is_left_out() {
    let whole = import(&[("sqm", UCI)]).unwrap().0;
    for line in ["option interface 'eth1'", "option upload '5000'"] {
        let (configuration, notes) = import(&[("sqm", &UCI.replace(line, ""))]).unwrap();
        assert_eq!(lines(&configuration), lines(&whole));
        assert!(notes.contains("a disabled queue is left out"), "{notes}");
    }
    let alone = import(&[("sqm", "config queue\noption interface eth1")]);
    assert!(format!("{:#}", alone.unwrap_err()).contains("option upload"));
}

#[test]
fn a_section_for_each_direction_gives_one_interface() {
    let section = |upload, download, more| {
        format!(
            "config queue\noption enabled 1\noption interface wan\noption upload {upload}\n\
             option download {download}\n{more}\n"
        )
    };
    let framing = "option linklayer atm\noption overhead 40";
    let text = section(900, 0, framing) + &section(0, 8000, "") + &section(500, 0, "");
    let (configuration, notes) = import(&[("sqm", &text)]).unwrap();
    let expected = [
        r#"name = "wan""#,
        r#"upload = "900kbit""#,
        r#"download = "8000kbit""#,
        r#"upload-options = "atm overhead 40 triple-isolate besteffort""#,
        r#"download-options = "triple-isolate besteffort wash""#,
    ];
    assert_eq!(lines(&configuration), expected);
    assert!(
        notes.contains("second queue") && notes.lines().count() == 1,
        "{notes}"
    );
}

proptest! {
    #[test]
    fn a_damaged_file_is_refused_or_gives_one_section_for_each_queue_at_most(
        text in prop::sample::select(&[SHELL, UCI, "A=${B:-'1'}\nUPLINK=\"$(((A+9)*$A))\""][..]),
        damage in prop::collection::vec(any::<(prop::sample::Index, char)>(), 0..6),
    ) {
        // A damaged path must not lead to a file of this machine's.
        let mut chars = Vec::from_iter(text.replace("/etc/sqm", "@").chars());
        for (index, c) in damage {
            *index.get_mut(&mut chars) = c;
        }
        if let Ok((configuration, _)) = shell(&String::from_iter(chars)) {
            prop_assert!(config::read(configuration.as_bytes()).unwrap().len() <= 2);
        }
    }
}
