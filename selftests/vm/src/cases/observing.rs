// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl` prints and says, and what other programs make of it.

use crate::bench::frame::EF;
use crate::bench::gateway::eventually;
use crate::cases::prelude::*;
use serde_json::Value;
use std::{fs, process::Command};

inventory::submit!(File(|suite| {
    suite.each(Stock, aqmctl_prints_the_very_bytes_of_tc, kinds());
    suite.add(Stock, the_kernels_refusals_and_warnings_come_through);
    suite.add(Stock, a_recording_keeps_its_pace_and_its_format);
    suite.add(Stock, metrics_escape_the_devices_name);
    suite
        .add(Stock, watch_prints_lines_in_a_pipe_and_draws_in_a_terminal)
        .cost(5);
    suite
        .add(Stock, watch_ranks_many_leaves_and_scrolls)
        .cost(8)
        .sample(0);
    suite
        .add(Stock, one_leaf_of_thousands_is_recorded_at_full_pace)
        .cost(20)
        .sample(0);
    suite.add(UserMode, a_recording_ends_whole_on_a_full_disk);
    suite.add(UserMode, a_recording_overwrites_nothing_unasked);
    suite.add(UserMode, a_recording_has_the_statistics_of_a_later_kind);
    suite.add(UserMode, top_and_watch_print_json);
    suite.add(UserMode, hosts_stay_hidden_from_other_users);
    suite.add(UserMode, top_can_be_suspended_resized_and_killed);
    suite.add(Stock, top_ranks_tiers_and_hosts_in_a_pipe);
    suite
        .add(Stock, top_draws_in_a_terminal_and_restores_it)
        .cost(5);
    suite.add(Stock, metrics_have_tiers_and_hosts_only_on_request);
    suite.add(Stock, flent_reads_our_statistics).cost(15);
}));

/// What version 1 of `aqmctl record` wrote, less the extension.
const RECORDING: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../tc-tool/aqmctl/tests/samples/recording-1"
);

/// Runs a line of bash beside the bench, and gives all that it printed.
fn shell(bench: &Bench, line: &str) -> Result<String> {
    let mut bash = Command::new("bash");
    bash.args(["-e", "-c", &format!("exec 2>&1; {line}")]);
    let output = bench.near.namespace.enter(|| Ok(bash.output()?))?;
    let text = String::from_utf8(output.stdout)?;
    ensure!(output.status.success(), "`{line}` failed: {text}");
    Ok(text)
}

/// A qdisc that has queued 20 packets and dropped 10, and is at rest.
fn used(subject: impl std::fmt::Display) -> Result<Bench> {
    let mut bench = Bench::new(&format!("{subject} paper bandwidth 8kbit limit 19"))?;
    bench.source.burst(Frame::udp(1400), 30)?;
    bench.near.change(&format!("{subject} bandwidth 10mbit"))?;
    bench.drain()?;
    Ok(bench)
}

fn aqmctl_prints_the_very_bytes_of_tc(subject: &Subject) -> Result<()> {
    let bench = used(subject)?;
    let words = "bandwidth 1% target 1.001ms overload 0.123456789012 pppoe-ptm ecn auto";
    // The speed of a device is in the sysfs of its own namespace.
    let change = format!("aqmctl change dev near root {subject} {words}");
    shell(
        &bench,
        &format!("unshare -m sh -c 'mount -t sysfs sys /sys && {change}'"),
    )?;
    let show = |program: &str, flags: &str| bench.near.namespace.run(&format!("{program} {flags}"));
    ensure!(show("aqmctl", "show")?.contains("bandwidth 100Mbit "));
    for (flags, words) in [
        ("", "dev near"),
        ("-j", "handle 10:"),
        ("-s", "handle 10:"),
        ("-s -j", "dev near root"),
    ] {
        // Gauges move as time passes, so their digits cannot be compared.
        let steady = |text: String| match text.split_once("prob") {
            Some((head, tail)) => {
                head.to_owned() + &tail.replace(|c| "0123456789.mu".contains(c), "")
            }
            None => text,
        };
        let gauges = |text| {
            if flags.contains("-s") {
                steady(text)
            } else {
                text
            }
        };
        let ours = gauges(show("aqmctl", &format!("{flags} show {words}"))?);
        let theirs = gauges(show("tc", &format!("{flags} qdisc show {words}"))?);
        ensure!(ours == theirs, "aqmctl prints\n{ours}and tc\n{theirs}");
    }
    let [ours, theirs] = ["aqmctl -s -j", "tc -s -j qdisc"].map(|program| {
        let text = show(program, "show dev near root")?;
        anyhow::Ok(serde_json::from_str::<serde_json::Value>(&text)?[0].take())
    });
    let (ours, theirs) = (ours?, theirs?);
    ensure!(ours[shared::OVERLIMIT.key].as_u64() > Some(0), "{ours}");
    for stat in subject.kind.stats().filter(|stat| stat.counter) {
        ensure!(ours[stat.key] == theirs[stat.key], "{ours}\n{theirs}");
    }
    Ok(())
}

fn the_kernels_refusals_and_warnings_come_through() -> Result<()> {
    let bench = Bench::bare("numtxqueues 2")?;
    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    for (line, part) in [
        (
            "aqmctl add dev near root nlred min 9 max 3",
            "must be below",
        ),
        ("aqmctl add dev nowhere root raqm", "ip link"),
        (&format!("{nobody} aqmctl add dev near root raqm"), "sudo"),
    ] {
        let message = shell(&bench, &format!("{line} || echo status $?"))?;
        ensure!(
            message.contains(part) && message.ends_with("status 1\n"),
            "{message}"
        );
    }
    shell(&bench, "tc qdisc add dev near root handle 1: mq")?;
    let warning = shell(
        &bench,
        "aqmctl add dev near parent 1:2 raqm bandwidth 1mbit",
    )?;
    ensure!(
        warning.starts_with("Warning: ") && warning.contains("queue"),
        "{warning}"
    );
    shell(&bench, "aqmctl replace dev near parent 1:2 handle a: api")?;
    ensure!(shell(&bench, &format!("{nobody} aqmctl show parent 1:2"))?.starts_with("qdisc api a:"));
    ensure!(shell(
        &bench,
        "aqmctl del dev near parent 1:2; aqmctl show handle a:"
    )?
    .is_empty());
    Ok(())
}

/// Whether `new` has every key of `old`, at every depth.
fn extends(new: &Value, old: &Value) -> bool {
    let mut members = old.as_object().into_iter().flatten();
    members.all(|(key, old)| new.get(key).is_some_and(|new| extends(new, old)))
}

fn a_recording_keeps_its_pace_and_its_format() -> Result<()> {
    let bench = used("raqm")?;
    let text = shell(&bench, "aqmctl record --interval 10ms --count 101")?;
    let lines: Vec<Value> = text
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?;
    ensure!(lines.len() == 101, "{} lines", lines.len());
    let elapsed = |index: usize| lines[index]["elapsed"].as_f64().context("no time");
    expect_close("seconds for 50 samples", elapsed(100)? - elapsed(50)?, 0.5)?;
    ensure!(
        lines[0]["drops"] == 10 && lines[0]["version"] == 1,
        "{}",
        lines[0]
    );
    let frozen = fs::read_to_string(format!("{RECORDING}.jsonl"))?;
    ensure!(
        extends(&lines[0], &serde_json::from_str(&frozen)?),
        "{}",
        lines[0]
    );

    let text = shell(
        &bench,
        "aqmctl record -d 300ms --force -o /tmp/run.csv dev near; cat /tmp/run.csv",
    )?;
    let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
    ensure!(
        rows.len() == 4 && rows.iter().all(|row| row.len() == rows[0].len()),
        "{text}"
    );
    let cell = |name| Some(rows[1][rows[0].iter().position(|column| *column == name)?]);
    let frozen = fs::read_to_string(format!("{RECORDING}.csv"))?;
    let mut frozen = frozen.lines().take(1).flat_map(|header| header.split(','));
    ensure!(frozen.all(|name| cell(name).is_some()), "{text}");
    ensure!(
        (cell("dev"), cell("dropped")) == (Some("near"), Some("10")),
        "{text}"
    );
    Ok(())
}

fn metrics_escape_the_devices_name() -> Result<()> {
    let bench = used("raqm")?;
    let text = shell(
        &bench,
        r#"name='=a"b\c,d'; ip link add "$name" type dummy; aqmctl add dev "$name" root handle 2: redtail
        aqmctl metrics --output /tmp/aqm.prom; aqmctl record -c 1 -f csv dev "$name"; ip link del "$name""#,
    )?;
    ensure!(text.contains(r#","'=a""b\c,d",redtail,"#), "{text}");
    let text = fs::read_to_string("/tmp/aqm.prom")?;
    for line in [
        r#"aqm_dropped_total{device="near",kind="raqm",handle="10:",parent="root"} 10"#,
        r#"aqm_target_delay_seconds{device="=a\"b\\c,d",kind="redtail",handle="2:",parent="root"} 0.0"#,
        "# TYPE aqm_prob gauge",
    ] {
        ensure!(
            text.matches(line).count() == 1,
            "{line} is not once in\n{text}"
        );
    }
    let mut family = "";
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        match line.strip_prefix("# TYPE ") {
            Some(rest) => family = rest.split(' ').next().context("no name")?,
            None => {
                let (series, value) = line.rsplit_once(' ').context("no value")?;
                ensure!(
                    series.starts_with(&format!("{family}{{")) && value.parse::<f64>().is_ok(),
                    "{line}"
                );
            }
        }
    }
    Ok(())
}

fn watch_prints_lines_in_a_pipe_and_draws_in_a_terminal() -> Result<()> {
    let bench = Bench::new("nlred paper min 8000 max 9000 limit 9000 bandwidth 1mbit")?;
    // Fetching programs from the disk would make the clock leap, and the queue drain.
    let watch = "aqmctl watch --count 2 --interval 1s";
    let pane = format!(
        "tmux new-session -d -x 80 -y 24 '{watch}; tmux wait-for -S drawn; sleep 60'
        tmux wait-for drawn; tmux capture-pane -p; tmux kill-server"
    );
    shell(&bench, &pane)?;
    bench.source.burst(Frame::udp(1250), 4000)?;
    let text = shell(&bench, watch)?;
    ensure!(
        text.lines().count() == 2 && !text.contains('\x1b'),
        "{text}"
    );
    let output = text
        .split(" output ")
        .nth(2)
        .and_then(|rest| rest.split("Mbit/s").next());
    expect("Mbit/s", output.context(text.clone())?.parse()?, 0.98..1.02)?;
    let screen = shell(&bench, &pane)?;
    for part in [
        "near nlred 10:",
        "delay",
        "prob",
        "drops",
        "█",
        "bandwidth",
        "╵-15.0s",
        "now",
    ] {
        ensure!(screen.contains(part), "{part} is not in\n{screen}");
    }
    Ok(())
}

/// An `htb` with so many leaves, whose last gets all packets.
fn leaves(count: u32) -> Result<Bench> {
    let bench = Bench::new(&format!("htb default {count:x}"))?;
    let leaf = |minor| {
        let class = format!("class add dev near parent 10: classid 10:{minor:x} htb rate 1mbit");
        [
            class,
            format!("qdisc add dev near parent 10:{minor:x} raqm"),
        ]
    };
    bench
        .near
        .namespace
        .batch("tc", &Vec::from_iter((1..=count).flat_map(leaf)))?;
    Ok(bench)
}

fn watch_ranks_many_leaves_and_scrolls() -> Result<()> {
    let bench = leaves(200)?;
    let tmux = |line: &str| shell(&bench, &format!("tmux -L leaves {line}"));
    tmux("new-session -d -x 80 -y 24 'aqmctl watch -i 1s; echo status $?; sleep 600'")?;
    let shown = |part: &str| {
        eventually(|| {
            bench.source.burst(Frame::udp(1000), 10)?;
            let screen = tmux("capture-pane -p")?;
            let top = screen.lines().take(3).chain(screen.lines().skip(21));
            ensure!(
                String::from_iter(top).contains(part),
                "{part} is not in\n{screen}"
            );
            Ok(())
        })
    };
    shown("parent 10:c8")?;
    shown("Lines 1 to 22 of 20")?;
    tmux("send-keys Down PageDown")?;
    shown("Lines 24 to 45")?;
    tmux("send-keys q")?;
    shown("status 0")?;
    tmux("kill-server").map(drop)
}

fn one_leaf_of_thousands_is_recorded_at_full_pace() -> Result<()> {
    let bench = leaves(10_000)?;
    for place in ["dev near parent 10:100", "parent 10:100"] {
        let text = shell(&bench, &format!("aqmctl record -i 10ms -d 1s {place}"))?;
        ensure!(
            text.matches(r#""parent":"10:100""#).count() == 100,
            "{} lines",
            text.lines().count()
        );
    }
    Ok(())
}

fn a_recording_ends_whole_on_a_full_disk() -> Result<()> {
    let text = shell(
        &used("raqm")?,
        "mkdir -p /tmp/small; unshare --mount sh -c 'mount -t tmpfs -o size=8k none /tmp/small
        aqmctl record -c 1 -o /tmp/small/run; aqmctl record -i 10ms -c 100 --append -o /tmp/small/run; echo status $?; cat /tmp/small/run'",
    )?;
    let (messages, lines) = text.split_once("status 1\n").context(text.clone())?;
    ensure!(messages.contains("write to /tmp/small/run"), "{messages}");
    ensure!(
        lines.ends_with("}\n")
            && lines
                .lines()
                .all(|line| serde_json::from_str::<Value>(line).is_ok()),
        "{lines}"
    );
    Ok(())
}

fn a_recording_overwrites_nothing_unasked() -> Result<()> {
    let bench = used("raqm")?;
    for (file, header, other) in [("/tmp/day.csv", 1, "jsonl"), ("/tmp/day.jsonl", 0, "csv")] {
        fs::write(file, "")?;
        let record = |flags: &str, outcome: &str, samples: usize| {
            let line = format!("aqmctl record -c 1 -o {file} {flags} && echo 0 || echo $?");
            let (said, text) = (shell(&bench, &line)?, fs::read_to_string(file)?);
            ensure!(said.ends_with(outcome), "{line}: {said}");
            ensure!(text.lines().count() == header + samples, "{line}: {text}");
            Ok(text)
        };
        let first = record("", "0\n", 1)?;
        ensure!(record("", "--force to overwrite it.\n2\n", 1)? == first);
        ensure!(record("--force dev nowhere", "\n1\n", 1)? == first);
        ensure!(record(&format!("--append -f {other}"), "another file.\n2\n", 1)? == first);
        ensure!(record("--append", "0\n", 2)?.starts_with(&first));
        fs::write(file, first.clone() + "half")?;
        ensure!(record("--append", "0\n", 3)?.contains("\nhalf\n"));
        record("--force", "0\n", 1)?;
    }
    Ok(())
}

fn a_recording_has_the_statistics_of_a_later_kind() -> Result<()> {
    let text = shell(
        &used("raqm")?,
        "aqmctl record -i 1s -c 3 -f csv dev near | {
            read -r header; echo $header; aqmctl replace dev near root handle 2: redtail; tail -n 1; }",
    )?;
    let (header, row) = text.trim().split_once('\n').context(text.clone())?;
    let key = aqm_core::aqm::laws::redtail::TAIL_BACKLOG.key;
    let mut cells = header.split(',').zip(row.split(','));
    ensure!(cells.any(|cell| cell == (key, "0")), "{text}");
    Ok(())
}

/// Feeds what flent's own script collects to flent's own parser.
const FLENT: &str = "
import io, json, subprocess, sys
sys.path.insert(0, '/usr/share/flent')
from flent.runners import TcRunner
runner = TcRunner.__new__(TcRunner)
for device in sys.argv[1:]:
    text = subprocess.check_output(runner.find_binary(device, 30, 30).split(), text=True)
    print(json.dumps(runner.parse(io.StringIO(text), None)[1][0]))
";

fn flent_reads_our_statistics() -> Result<()> {
    let mut bench = used("raqm")?;
    let mut devices = vec!["near".to_owned()];
    for subject in kinds() {
        bench.ip(&format!("link add {subject}0 up type dummy"))?;
        shell(
            &bench,
            &format!("tc qdisc add dev {subject}0 root {subject}"),
        )?;
        devices.push(format!("{subject}0"));
    }
    fs::write("/tmp/parse.py", FLENT)?;
    let text = bench
        .near
        .namespace
        .run(&format!("python3 /tmp/parse.py {}", devices.join(" ")))?;
    ensure!(text.lines().count() == devices.len(), "{text}");
    for (line, device) in text.lines().zip(&devices) {
        let parsed: Value = serde_json::from_str(line)?;
        for key in [
            "prob",
            "delay",
            "avg_dq_rate",
            "maxq",
            "ecn_mark",
            "backlog_pkts",
        ] {
            ensure!(parsed[key].is_number(), "{device}: no {key} in {parsed}");
        }
        if device == "near" {
            ensure!(
                parsed["pkts_in"] == 20.0 && parsed["dropped_pie"] == 10.0,
                "{parsed}"
            );
        } else {
            bench.ip(&format!("link del {device}"))?;
        }
    }
    Ok(())
}

/// A gateway on which one host fills the link for 40 s, and another has sent a little.
fn busy_gateway() -> Result<Bench> {
    let bench = Bench::new("nlred paper min 8000 max 9000 limit 9000 bandwidth 1mbit gateway")?;
    // Fetching the program from the disk would make the clock leap, and the queue drain.
    shell(&bench, "aqmctl top --count 1; aqmctl metrics")?;
    bench.source.burst(Frame::udp(1250), 4000)?;
    std::thread::sleep(std::time::Duration::from_secs(3));
    let call = Frame {
        source: 9,
        dscp: EF,
        ..Frame::udp(200)
    };
    bench.source.burst(call, 3)?;
    Ok(bench)
}

fn top_ranks_tiers_and_hosts_in_a_pipe() -> Result<()> {
    let bench = busy_gateway()?;
    let text = shell(&bench, "aqmctl top --count 2 --interval 100ms")?;
    let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(' '))));
    let names = Vec::from_iter(rows.iter().skip(5).map(|row| row[1..6].join(" ")));
    let wanted = [
        "tier best-effort",
        "tier voice",
        "tier bulk",
        "src 192.0.2.1",
        "src 192.0.2.9",
    ];
    ensure!(
        names == wanted.map(|name| format!("near nlred 10: {name}")) && !text.contains('\x1b'),
        "{text}"
    );
    let figure = |row: usize, name, unit| -> Result<f64> {
        let pair = rows[row].windows(2).find(|pair| pair[0] == name);
        let number = pair.and_then(|pair| pair[1].strip_suffix(unit));
        Ok(number.context(text.clone())?.parse()?)
    };
    expect("Mbit/s", figure(8, "rate", "Mbit/s")?, 0.97..1.02)?;
    let peak = figure(8, "peak", "ms")?;
    expect(
        "the flood's mean, ms",
        figure(8, "mean", "ms")?,
        1000.0..peak,
    )?;
    expect("the call's peak, ms", figure(9, "peak", "ms")?, 0.0..20.0)?;

    let message = refusal("one queue", shell(&used("raqm")?, "aqmctl top --count 1"))?;
    ensure!(message.contains("\"gateway\""), "{message}");
    Ok(())
}

fn top_and_watch_print_json() -> Result<()> {
    let bench = busy_gateway()?;
    let line = |command| -> Result<Value> {
        let object: Value = serde_json::from_str(&shell(&bench, command)?)?;
        ensure!(
            object["dev"] == "near" && object["handle"] == "10:",
            "{object}"
        );
        Ok(object)
    };
    let number = |value: &Value| value.as_f64().context("no number");
    let top = line("aqmctl -j top --count 1")?;
    let (flood, call) = (&top["hosts"][0], &top["hosts"][1]);
    ensure!(
        top["tiers"][0]["tier"] == "best-effort" && flood["host"] == "192.0.2.1",
        "{top}"
    );
    ensure!(
        call["host"] == "192.0.2.9" && call["side"] == "src",
        "{top}"
    );
    expect("bytes a second", number(&flood["rate"])?, 121e3..128e3)?;
    let watch = line("aqmctl watch -j --count 1 --interval 1s")?;
    expect(
        "bytes a second",
        number(&watch["output_rate"])?,
        121e3..128e3,
    )?;
    expect("microseconds", number(&watch["delay"])?, 1e6..40e6)?;
    ensure!(number(&watch["bandwidth"])? == 125e3, "{watch}");
    Ok(())
}

fn hosts_stay_hidden_from_other_users() -> Result<()> {
    let bench = busy_gateway()?;
    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    for command in ["top -c 1", "-j top -c 1", "metrics --hosts"] {
        for (user, is_shown) in [("", true), (nobody, false)] {
            let text = shell(&bench, &format!("{user} aqmctl {command}"))?;
            ensure!(
                text.contains("best-effort")
                    && text.contains("192.0.2.9") == is_shown
                    && text.contains("CAP_NET_ADMIN") != is_shown,
                "{user} {command}: {text}"
            );
        }
    }
    // The collector's user owns the directory, and the file was for everybody before.
    let text = shell(
        &bench,
        &format!(
            "install -d -o 1234 /tmp/collector; cd /tmp/collector
            aqmctl metrics -o aqm.prom; {nobody} grep -c -m 1 aqm_prob aqm.prom
            aqmctl metrics --hosts -o aqm.prom; {nobody} cat aqm.prom || true
            setpriv --reuid=1234 grep -c -m 1 192.0.2.9 aqm.prom"
        ),
    )?;
    ensure!(text == "1\ncat: aqm.prom: Permission denied\n1\n", "{text}");
    Ok(())
}

fn top_can_be_suspended_resized_and_killed() -> Result<()> {
    let bench = busy_gateway()?;
    let tmux = |line: &str| shell(&bench, &format!("tmux -L jobs {line}"));
    let shown = |part: &str, absent: &str| {
        eventually(|| {
            let screen = tmux("capture-pane -p")?;
            ensure!(
                screen.contains(part) && !screen.contains(absent),
                "{part}:\n{screen}"
            );
            Ok(())
        })
    };
    tmux("new-session -d -x 80 -y 24 'bash --norc'")?;
    tmux("send-keys 'aqmctl top' Enter")?;
    shown("src 192.0.2.9", "aqmctl top")?;
    tmux("send-keys C-z")?;
    shown("Stopped", "more do not fit")?;
    tmux("send-keys fg Enter")?;
    shown("src 192.0.2.9", "Stopped")?;
    tmux("resize-window -x 70 -y 5")?;
    shown("3 more do not fit", "src")?;
    tmux("resize-window -x 80 -y 24")?;
    tmux("send-keys q")?;
    shown("bash-", "Stopped")?;
    // Unlike bash, sh leaves the modes as a program that was killed has left them.
    let killed = r#"sh -c "a=\$(stty -g); timeout --foreground 5 aqmctl top; test \$a = \$(stty -g) && echo SAME | tr A-Z a-z""#;
    tmux(&format!("send-keys '{killed}' Enter"))?;
    shown("\nsame", "Stopped")?;
    tmux("kill-server").map(drop)
}

fn top_draws_in_a_terminal_and_restores_it() -> Result<()> {
    let bench = busy_gateway()?;
    for (key, status) in [("q", 0), ("C-c", 130)] {
        let script = format!(
            "tmux -L {key} new-session -d -x 80 -y 24 'trap : INT; modes=$(stty -g); aqmctl top -i 1000s
                echo status $?; test $modes = $(stty -g) && echo restored; sleep 600'
            await() {{
                for _ in $(seq 100); do tmux -L {key} capture-pane -p | grep -q $1 && break; sleep 1; done
            }}
            await 192.0.2.9; tmux -L {key} send-keys x {key}; await restored
            tmux -L {key} capture-pane -p; tmux -L {key} kill-server"
        );
        let screen = shell(&bench, &script)?;
        let status = format!("status {status}\nrestored");
        for part in ["near nlred 10:", "rate Mbit/s", "src 192.0.2.1", &status] {
            ensure!(screen.contains(part), "{part} is not in\n{screen}");
        }
    }
    Ok(())
}

fn metrics_have_tiers_and_hosts_only_on_request() -> Result<()> {
    let bench = busy_gateway()?;
    let labels = r#"device="near",kind="nlred",handle="10:",parent="root""#;
    let text = shell(&bench, "sleep 1; aqmctl metrics")?;
    ensure!(
        !text.contains("192.0.2") && !text.contains("aqm_host"),
        "{text}"
    );
    let with_hosts = shell(&bench, "aqmctl metrics --hosts")?;
    let (voice, host) = (r#"tier="voice""#, r#"host="192.0.2.9",side="src""#);
    for (text, name, own, value) in [
        (&text, "tier_sent_packets_total", voice, 3),
        (&text, "tier_threshold_rate_bytes_per_second", voice, 31_250),
        (&with_hosts, "tier_marks_total", voice, 0),
        (&with_hosts, "host_sent_bytes_total", host, 600),
        (&with_hosts, "host_drops_total", host, 0),
    ] {
        let line = format!("\naqm_{name}{{{labels},{own}}} {value}\n");
        let head = format!("# TYPE aqm_{name} ");
        ensure!(
            text.matches(&line).count() == 1 && text.matches(&head).count() == 1,
            "{line} is not once in\n{text}"
        );
    }
    Ok(())
}
