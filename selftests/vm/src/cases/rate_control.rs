// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply --follow` with a range, behind a modem whose FIFO holds 300 ms.

use crate::bench::gateway::{expect_aqmctl, Follower, FILE};
use crate::bench::modem::{set_round_trip, Home, Outcome, REFLECTORS, SERVER};
use crate::cases::prelude::*;
use aqm_bench::Namespace;
use serde_json::Value;
use std::{fs, net::UdpSocket, thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(UserMode, a_link_whose_rate_steps_is_followed, WAYS)
        .cost(40)
        .sample(0);
    suite
        .each(UserMode, a_steady_link_loses_under_3_percent, WAYS)
        .cost(20)
        .sample(0);
    suite
        .each(
            UserMode,
            a_cellular_link_has_less_delay_than_at_its_mean_rate,
            ["fading", "handover"],
        )
        .cost(60)
        .sample(0);
    suite
        .add(UserMode, only_the_bloated_direction_is_cut)
        .cost(20)
        .sample(0);
    suite
        .add(
            Stock,
            the_rate_outlives_reflectors_and_a_reload_and_is_shown,
        )
        .cost(15);
    suite
        .add(Stock, a_ping_socket_serves_without_cap_net_raw)
        .cost(10)
        .sample(0);
    let pauses = ["upload 50", "upload 100", "download 50", "download 100"];
    suite
        .each(UserMode, a_link_that_pauses_stays_full, pauses)
        .cost(20)
        .sample(1);
    suite
        .each(
            UserMode,
            a_link_that_spikes_and_hands_over_is_followed,
            WAYS,
        )
        .cost(30)
        .sample(1);
    let traces = fs::read_dir(TRACES).into_iter().flatten().flatten();
    let traces = traces.filter_map(|it| it.file_name().into_string().ok());
    suite
        .each(UserMode, a_recorded_trace_beats_its_mean_rate, traces)
        .cost(100)
        .sample(0);
    let routes = ["main", "table", "vlan", "pppoe", "ipv6"];
    suite
        .each(
            UserMode,
            reflectors_are_found_and_the_rate_outlives_a_restart,
            routes,
        )
        .cost(5)
        .sample(2);
    suite
        .add(UserMode, light_traffic_keeps_its_rate_when_the_path_changes)
        .cost(5);
    suite
        .add(UserMode, two_noisy_reflectors_are_discounted)
        .cost(10);
    suite
        .add(UserMode, allowances_go_only_while_the_modem_is_full)
        .cost(5);
    let causes = ["fixed", "skipped"];
    suite
        .each(UserMode, status_fails_for_a_queue_that_stays, causes)
        .cost(5);
    suite.add(UserMode, an_idle_link_is_seldom_probed).cost(5);
}));

const WAYS: [&str; 2] = ["upload", "download"];
const RANGE: &str = "{ min = '2mbit', max = '40mbit' }";

/// Where to put Mahimahi traces. One whose name ends in `.up` is an upload's.
const TRACES: &str = "build/traces";

/// The share of a full frame that is TCP's payload.
const PAYLOAD: f64 = 1448.0 / 1514.0;

/// The rate of a direction that is not under test.
const AMPLE: f64 = 50.0;

fn configure(lines: &str) -> Result<()> {
    let file =
        format!("version = 2\n[[interface]]\nname = 'wan'\nreflectors = {REFLECTORS:?}\n{lines}\n");
    Ok(fs::write(FILE, file)?)
}

/// Loads one direction, whose link has `rate` Mbit/s by the second, and which is shaped to `setting`.
fn run(
    way: &str,
    setting: &str,
    seconds: f64,
    mut rate: impl FnMut(f64) -> f64,
) -> Result<Outcome> {
    let loaded = WAYS.map(|it| it == way);
    let mut rates = |time| {
        let rate = rate(time);
        loaded.map(|is_loaded| if is_loaded { rate } else { AMPLE })
    };
    let mut home = Home::new(rates(0.0))?;
    configure(&format!("{way} = {setting}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    let outcome = home.load(loaded, seconds, rates, || Ok(()))?.remove(0);
    let (goodput, [median, p95]) = (outcome.goodput, outcome.game);
    println!("{way} = {setting}: goodput {goodput:.3} of the link; the game's added delay {median:.1} and {p95:.1} ms");
    Ok(outcome)
}

fn a_link_whose_rate_steps_is_followed(way: &&str) -> Result<()> {
    let outcome = run(way, RANGE, 60.0, |time| {
        [20.0, 6.0, 12.0, 4.0][(time / 12.0) as usize % 4]
    })?;
    expect("goodput over the link", outcome.goodput, 0.85..)?;
    expect("the game's median, ms", outcome.game[0], ..=10.0)?;
    expect("its p95, ms", outcome.game[1], ..=75.0)
}

/// The shaper's own drops cost a download some of the link at any rate, so the peer is the best
/// fixed rate that keeps the queue out of the modem.
fn a_steady_link_loses_under_3_percent(way: &&str) -> Result<()> {
    let [fixed, controlled] = ["'9.9mbit'", RANGE].map(|setting| run(way, setting, 30.0, |_| 10.0));
    let (fixed, controlled) = (fixed?, controlled?);
    expect(
        "goodput over that at a fixed rate",
        controlled.goodput / fixed.goodput,
        0.97..,
    )?;
    expect("the game's p95, ms", controlled.game[1], ..=40.0)
}

/// Two synthetic traces. One fades smoothly between 4 and 20 Mbit/s. The other keeps a level for five
/// seconds, and moves by up to 15 % around it each second.
fn cellular(name: &str, time: f64) -> f64 {
    let draw = |number: f64| fastrand::Rng::with_seed(number as u64).f64();
    match name {
        "fading" => 12.0 + 6.0 * (time / 3.0).sin() + 2.0 * (time / 0.7).sin(),
        _ => (5.0 + 15.0 * draw(time / 5.0 + 1000.0)) * (0.85 + 0.3 * draw(time)),
    }
}

fn a_cellular_link_has_less_delay_than_at_its_mean_rate(name: &&str) -> Result<()> {
    let [fixed, controlled] = ["'12mbit'", RANGE]
        .map(|setting| run("download", setting, 40.0, |time| cellular(name, time)));
    let (fixed, controlled) = (fixed?, controlled?);
    expect("goodput over the link", controlled.goodput, 0.75..)?;
    expect(
        "the game's p95 over that at a fixed rate",
        controlled.game[1] / fixed.game[1],
        ..0.5,
    )
}

/// Each sample's Mbit/s of one device, from `aqmctl record`.
fn recorded(gateway: &Namespace, arguments: &str) -> Result<Vec<f64>> {
    let text = gateway.run(&format!("aqmctl record --interval 500ms {arguments}"))?;
    let rate = |line| {
        let sample: Value = serde_json::from_str(line)?;
        ensure!(sample["control"]["state"].is_string(), "{sample}");
        Ok(sample["options"]["bandwidth"].as_f64().context("no rate")? * 8e-6)
    };
    text.lines().map(rate).collect()
}

fn only_the_bloated_direction_is_cut() -> Result<()> {
    let mut home = Home::new([8.0; 2])?;
    let range = "{ min = '1mbit', max = '6mbit', start = '6mbit' }";
    configure(&format!("upload = {range}\ndownload = {range}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    let gateway = home.gateway.try_clone()?;
    for (slow, [cut, spared]) in [[3.0, 8.0], [8.0, 3.0]]
        .into_iter()
        .zip([["wan", "aqm-wan"], ["aqm-wan", "wan"]])
    {
        home.load(
            [true; 2],
            12.0,
            |time| if time < 4.0 { [8.0; 2] } else { slow },
            || {
                thread::sleep(Duration::from_secs(4));
                let least = recorded(&gateway, &format!("--count 12 dev {spared}"))?
                    .into_iter()
                    .fold(f64::MAX, f64::min);
                expect(&format!("{spared}'s least Mbit/s"), least, 5.4..)?;
                expect(
                    &format!("{cut}'s Mbit/s"),
                    recorded(&gateway, &format!("--count 1 dev {cut}"))?[0],
                    2.0..4.0,
                )
            },
        )?;
    }
    Ok(())
}

fn the_rate_outlives_reflectors_and_a_reload_and_is_shown() -> Result<()> {
    let mut home = Home::new([AMPLE, 3.0])?;
    configure("download = { min = '1mbit', max = '20mbit', start = '9mbit' }")?;
    let (gateway, far) = (home.gateway.try_clone()?, home.far.try_clone()?);
    let aqmctl =
        |command: &str, status, parts: &[&str]| expect_aqmctl(&gateway, command, status, parts);
    let (status, apply) = (format!("status {FILE}"), format!("apply {FILE}"));
    aqmctl(&apply, 0, &["bandwidth 9Mbit"])?;
    aqmctl(&status, 1, &["nothing controls its rate"])?;
    gateway.run("aqmctl down")?;
    let follower = Follower::start(&gateway, "setpriv --bounding-set=-all,+net_admin,+net_raw")?;
    let silence = |reflector| far.run(&format!("ip address del {reflector}/24 dev eth0"));
    silence(REFLECTORS[0])?;
    home.load(
        [false, true],
        8.0,
        |_| [AMPLE, 3.0],
        || {
            thread::sleep(Duration::from_secs(4));
            aqmctl(&status, 0, &["packets pass"])?;
            aqmctl(
                "watch --count 1",
                0,
                &["direction download control ", "reflectors 2"],
            )
        },
    )?;
    follower.await_line(&format!("{} does not answer", REFLECTORS[0]))?;

    REFLECTORS[1..]
        .iter()
        .try_for_each(|reflector| silence(reflector).map(drop))?;
    let held = recorded(&gateway, "--count 1")?[0];
    expect("Mbit/s", held, 2.2..4.2)?;
    configure(
        "download = { min = '1mbit', max = '30mbit', start = '9mbit' }\noptions = 'rtt 80ms'",
    )?;
    aqmctl(&apply, 0, &["change root"])?;
    home.load([false, true], 10.0, |_| [AMPLE, 6.0], || Ok(()))?;
    expect_close(
        "Mbit/s without reflectors",
        recorded(&gateway, "--count 1")?[0],
        held,
    )?;
    aqmctl(&status, 1, &["no reflector answers"])?;
    aqmctl(
        "metrics",
        0,
        &[
            "state=\"blind\"} 1",
            "aqm_control_max_bytes_per_second",
            "aqm_bandwidth_bytes_per_second",
        ],
    )?;
    aqmctl(
        "record --count 1 --format csv",
        0,
        &["control_state", ",blind,"],
    )
}

/// This judges the socket, not a slow link: at 3 Mbit/s a full packet takes 4 ms, and the few in the
/// modem put the game's median at 16 ms.
fn a_ping_socket_serves_without_cap_net_raw() -> Result<()> {
    let mut home = Home::new([AMPLE, 8.0])?;
    configure("download = { min = '1mbit', max = '20mbit', start = '16mbit' }")?;
    let follower = Follower::start(&home.gateway, "setpriv --bounding-set=-all,+net_admin")?;
    follower.await_line("ping_group_range")?;
    home.gateway
        .sysctl(&[("net.ipv4.ping_group_range", "0 0")])?;
    thread::sleep(Duration::from_secs(6));
    let outcome = home
        .load([false, true], 15.0, |_| [AMPLE, 8.0], || Ok(()))?
        .remove(0);
    expect("goodput over the link", outcome.goodput, 0.8..)?;
    expect("the game's median, ms", outcome.game[0], ..=15.0)
}

/// Loads one direction of a radio link that has `rate` Mbit/s by the second, and `mean` on average.
fn run_radio(
    way: &str,
    setting: &str,
    mean: f64,
    seconds: f64,
    rate: impl Fn(f64) -> f64,
) -> Result<Outcome> {
    let (mut home, loaded) = (Home::with_radio(mean)?, WAYS.map(|it| it == way));
    configure(&format!("{way} = {setting}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    // `htb` cannot stop, and would owe too long for a packet at less.
    let rates = |time| loaded.map(|it| if it { rate(time).max(0.25) } else { AMPLE });
    let outcome = home.load(loaded, seconds, rates, || Ok(()))?.remove(0);
    let (used, [median, p95]) = (outcome.goodput / PAYLOAD, outcome.game);
    println!("{way} = {setting}: {used:.3} of the link in use; the game's added delay {median:.1} and {p95:.1} ms");
    Ok(outcome)
}

fn a_link_that_pauses_stays_full(variant: &&str) -> Result<()> {
    let (way, ms) = variant.split_once(' ').context("no pause")?;
    let start = 1.99 - ms.parse::<f64>()? / 1e3;
    let outcome = run_radio(way, RANGE, 20.0, 40.0, |time| {
        if time % 2.0 > start {
            0.0
        } else {
            20.0
        }
    })?;
    expect(
        "the share of the link in use",
        outcome.goodput / PAYLOAD,
        0.85..,
    )?;
    expect("the game's median, ms", outcome.game[0], ..=10.0)
}

/// Every 7 s the link stops for 200 ms and takes a new level, around which it moves by 70 % every 100 ms.
fn a_link_that_spikes_and_hands_over_is_followed(way: &&str) -> Result<()> {
    let draw = |number: f64| fastrand::Rng::with_seed(number as u64).f64();
    let outcome = run_radio(way, RANGE, 14.0, 60.0, |time| match time % 7.0 {
        6.8.. => 0.0,
        _ => (4.0 + 20.0 * draw(time / 7.0 + 1e4)) * (0.3 + 1.4 * draw(time * 10.0)),
    })?;
    expect(
        "the share of the link in use",
        outcome.goodput / PAYLOAD,
        0.75..,
    )?;
    expect("the game's p95, ms", outcome.game[1], ..=150.0)
}

/// Each line of a trace is a millisecond in which 1500 bytes may pass.
fn a_recorded_trace_beats_its_mean_rate(name: &impl AsRef<str>) -> Result<()> {
    let (name, mut slots) = (name.as_ref(), Vec::<f64>::new());
    for line in fs::read_to_string(format!("{TRACES}/{name}"))?.lines() {
        let slot = line.trim().parse::<u32>()? as usize / 50;
        slots.resize(slots.len().max(slot + 1), 0.0);
        slots[slot] += 1500.0 * 8e-6 / 0.05;
    }
    let (way, count) = (WAYS[usize::from(!name.ends_with(".up"))], slots.len());
    let mean = slots.iter().sum::<f64>() / count as f64;
    let rate = |time: f64| slots[(time / 0.05).round() as usize % count];
    let run = |setting: &str| run_radio(way, setting, mean, count as f64 * 0.05, rate);
    let (fixed, controlled) = (run(&format!("'{mean:.1}mbit'"))?, run(RANGE)?);
    expect(
        "the share of the link in use",
        controlled.goodput / PAYLOAD,
        0.65..,
    )?;
    expect(
        "the game's p95 over that at a fixed rate",
        controlled.game[1] / fixed.game[1],
        ..0.75,
    )
}

fn reflectors_are_found_and_the_rate_outlives_a_restart(route: &&str) -> Result<()> {
    let mut home = Home::new([AMPLE, 3.0])?;
    match *route {
        "vlan" => home.add_vlan()?,
        "pppoe" => home.add_pppoe()?,
        "ipv6" => home.add_ipv6()?,
        "table" => {
            let script = [
                "route del default",
                "route add default via 10.9.1.2 table 7",
                "rule add from 10.9.1.1 table 7",
                "rule add from 10.9.0.2 table 7",
            ];
            home.gateway.batch("ip", &script.map(String::from))?;
        }
        _ => {}
    }
    let range = "{ min = '1mbit', max = '20mbit', start = '9mbit' }";
    fs::write(
        FILE,
        format!("version = 2\n[[interface]]\nname = 'wan'\ndownload = {range}\n"),
    )?;
    let follower = Follower::start(&home.gateway, "")?;
    follower.await_line(&format!("found the reflectors {}", home.ends[1]))?;
    home.load([false, true], 6.0, |_| [AMPLE, 3.0], || Ok(()))?;
    expect_aqmctl(&home.gateway, &format!("status {FILE}"), 0, &[])?;
    let found = recorded(&home.gateway, "--count 1")?[0];
    expect("Mbit/s", found, 2.0..4.5)?;

    drop(follower);
    home.gateway.run("aqmctl down")?;
    let _follower = Follower::start(&home.gateway, "")?;
    expect_close(
        "Mbit/s after a restart",
        recorded(&home.gateway, "--count 1")?[0],
        found,
    )
}

fn light_traffic_keeps_its_rate_when_the_path_changes() -> Result<()> {
    let home = Home::new([AMPLE, 30.0])?;
    configure("download = { min = '2mbit', max = '40mbit', start = '27mbit' }")?;
    let _follower = Follower::start(&home.gateway, "")?;
    let _player = home.host.enter(|| Ok(UdpSocket::bind("0.0.0.0:5004")?))?;
    let sender = home.far.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?;
    // A call of 2.5 Mbit/s and a stream of 12, at 30 frames a second.
    for packets in [9, 42] {
        repeat(30.0, 12.0, |frame| {
            let steps = [(90, 70), (108, 30), (180, 45), (270, 60), (330, 30)];
            if let Some(&(_, ms)) = steps.iter().find(|step| step.0 == frame) {
                set_round_trip(&home.far, ms)?;
            }
            (0..packets)
                .try_for_each(|_| Ok(sender.send_to(&[0; 1160], (home.ends[0], 5004)).map(drop)?))
        })?;
        expect_aqmctl(&home.gateway, "record --count 1", 0, &["\"cuts\":0"])?;
    }
    Ok(())
}

/// Gives the packets out of `device` that `matches` a band of their own, ahead of the others.
fn divide(
    namespace: &Namespace,
    device: &str,
    parent: &str,
    matches: &[&str],
    qdiscs: [&str; 2],
) -> Result<()> {
    let mut script = vec![
        format!(
            "qdisc replace dev {device} {parent} handle 5: prio bands 2 priomap{}",
            " 1".repeat(16)
        ),
        format!("qdisc add dev {device} parent 5:1 {}", qdiscs[0]),
        format!("qdisc add dev {device} parent 5:2 {}", qdiscs[1]),
    ];
    let filter =
        |it| format!("filter add dev {device} parent 5: protocol ip u32 match ip {it} flowid 5:1");
    script.extend(matches.iter().map(filter));
    namespace.batch("tc", &script)
}

fn two_noisy_reflectors_are_discounted() -> Result<()> {
    let mut home = Home::new([AMPLE, 10.0])?;
    let noisy = [0, 1].map(|index| format!("src {}", REFLECTORS[index]));
    let qdiscs = ["netem delay 180ms 150ms", "netem delay 30ms limit 100000"];
    divide(&home.far, "eth0", "root", &[&noisy[0], &noisy[1]], qdiscs)?;
    configure(&format!("download = {RANGE}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    let outcome = home
        .load([false, true], 30.0, |_| [AMPLE, 10.0], || Ok(()))?
        .remove(0);
    expect("goodput over the link", outcome.goodput, 0.85..)?;
    expect("the game's p95, ms", outcome.game[1], ..=50.0)
}

/// The link is slower than the range, so its queue stays for as long as the load.
fn allowances_go_only_while_the_modem_is_full() -> Result<()> {
    let mut home = Home::new([AMPLE, 1.5])?;
    configure(&format!("download = {RANGE}\noptions = 'max-burst 90ms'"))?;
    let follower = Follower::start(&home.gateway, "")?;
    let gateway = home.gateway.try_clone()?;
    let expect_options = |is_ingress: bool, max_burst: u64| {
        let text = gateway.run("aqmctl record --count 1 dev aqm-wan")?;
        let options = &serde_json::from_str::<Value>(&text)?["options"];
        ensure!(
            options["ingress"] == is_ingress && options["max_burst"] == max_burst,
            "{options}"
        );
        Ok(())
    };
    expect_options(true, 90_000)?;
    let check = || {
        thread::sleep(Duration::from_secs(7));
        expect_options(false, 0)
    };
    home.load([false, true], 8.0, |_| [AMPLE, 1.5], check)?;
    thread::sleep(Duration::from_secs(3));
    expect_options(true, 90_000)?;
    let log = follower.log()?;
    ensure!(
        !log.contains("differs") && !log.contains("change root"),
        "{log}"
    );
    expect_aqmctl(&gateway, &format!("status {FILE}"), 0, &[])
}

fn status_fails_for_a_queue_that_stays(variant: &&str) -> Result<()> {
    let mut home = Home::new([AMPLE, 5.0])?;
    let (setting, cause) = match *variant {
        "fixed" => ("'6mbit'", "the link is slower than the file's rate"),
        _ => {
            divide(
                &home.modem,
                "inner",
                "parent 1:1",
                &["protocol 1 0xff"],
                ["pfifo", "bfifo limit 187500"],
            )?;
            (
                "{ min = '1mbit', max = '20mbit' }",
                "pings skip the modem's queue",
            )
        }
    };
    configure(&format!("download = {setting}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    let (gateway, status) = (home.gateway.try_clone()?, format!("status {FILE}"));
    expect_aqmctl(&gateway, &status, 0, &[])?;
    let check = || {
        thread::sleep(Duration::from_secs(10));
        expect_aqmctl(&gateway, &status, 1, &[cause])
    };
    home.load([false, true], 12.0, |_| [AMPLE, 5.0], check)
        .map(drop)
}

fn an_idle_link_is_seldom_probed() -> Result<()> {
    let home = Home::new([AMPLE; 2])?;
    configure(&format!("download = {RANGE}"))?;
    let _follower = Follower::start(&home.gateway, "")?;
    let bytes = || -> Result<f64> {
        thread::sleep(Duration::from_secs(900));
        let link: Value = serde_json::from_str(&home.gateway.run("ip -j -s link show wan")?)?;
        let ways = ["rx", "tx"].map(|way| link[0]["stats64"][way]["bytes"].as_f64());
        ways.into_iter().sum::<Option<f64>>().context("no counters")
    };
    let (before, after) = (bytes()?, bytes()?);
    expect(
        "MB in 31 days",
        (after - before) * 96.0 * 31.0 / 1e6,
        0.1..5.0,
    )
}
