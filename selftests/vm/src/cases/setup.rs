// SPDX-License-Identifier: GPL-2.0

//! `aqmctl setup` and `test`, behind a modem whose FIFO holds 300 ms.

use crate::bench::gateway::{aqmctl, expect_aqmctl, Follower, FILE};
use crate::bench::modem::{Home, GAME_MBIT, SERVER};
use crate::cases::prelude::*;
use crate::harness::Skip;
use aqm_bench::Daemon;
use serde_json::Value;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

inventory::submit!(File(|suite| {
    let slow = ["2 8 vlan", "2 8 pppoe", "2 8 ipv6", "1 16 ethernet"];
    suite
        .each(UserMode, one_command_shapes_a_link, slow)
        .cost(10)
        .sample(2);
    let fast = ["10 50 ipv6", "20 100 pppoe", "50 500 vlan"];
    suite
        .each(UserMode, one_command_shapes_a_link, fast)
        .cost(100)
        .sample(0);
    suite
        .add(UserMode, a_link_that_varies_gets_a_range)
        .cost(15);
    suite
        .add(UserMode, a_test_tells_a_good_rate_from_a_bad_one)
        .cost(10);
    suite
        .each(UserMode, a_web_server_makes_the_load, [200, 405])
        .cost(10)
        .sample(1);
    suite.add(UserMode, a_speed_test_is_watched).cost(10);
    suite.add(UserMode, a_bad_server_gives_no_rate).cost(10);
    suite
        .add(UserMode, an_interruption_changes_nothing)
        .cost(20);
}));

/// Mbit/s up and down.
const SLOW: [f64; 2] = [2.0, 8.0];

fn home(rates: [f64; 2]) -> Result<(Home, Daemon)> {
    let _ = fs::remove_file(FILE);
    let home = Home::new(rates)?;
    let server = Daemon::start(&home.far, "iperf3", &["--server"])?;
    Ok((home, server))
}

fn setup(arguments: &str) -> String {
    format!("setup --output {FILE} {arguments}").trim().into()
}

/// Runs a `setup` that must succeed in 90 s, and gives the file.
fn expect_setup(gateway: &aqm_bench::Namespace, arguments: &str) -> Result<String> {
    let start = Instant::now();
    let (status, text) = aqmctl(gateway, &setup(arguments))?;
    println!("{text}");
    ensure!(status == 0 && text.contains("download after") && text.contains(" MB"));
    expect("seconds", start.elapsed().as_secs_f64(), ..=90.0)?;
    Ok(fs::read_to_string(FILE)?)
}

/// Loads each direction from the LAN.
fn expect_shaped(home: &mut Home, rates: [f64; 2]) -> Result<()> {
    let seconds = if rates[1] > 50.0 { 10.0 } else { 20.0 };
    // Slow start fills the modem before any shaper behind it can answer.
    home.warm_up = 3.0;
    let mut load = |loaded| home.load(loaded, seconds, |_| rates, || Ok(()));
    let outcomes = [
        load([true, false])?.remove(0),
        load([false, true])?.remove(0),
    ];
    for (way, outcome) in outcomes.iter().enumerate() {
        let goodput = outcome.goodput + GAME_MBIT / rates[way];
        expect("goodput over the link, with the game's", goodput, 0.85..)?;
        // On a slow link, no qdisc spares it the wait for a packet that is being sent.
        let packet_ms = 1514.0 * 8e-3 / rates[way];
        expect(
            "the game's p95, ms",
            outcome.game[1],
            ..10f64.max(1.1 * packet_ms),
        )?;
    }
    Ok(())
}

fn one_command_shapes_a_link(variant: &&str) -> Result<()> {
    let words = Vec::from_iter(variant.split(' '));
    let rates = [words[0].parse()?, words[1].parse()?];
    // There the modem shares a CPU of 10⁹ instructions a second with both ends and the gateway.
    let is_emulated = !fs::read_to_string("/proc/cpuinfo")?.contains("User Mode Linux");
    if is_emulated && rates[1] >= 100.0 {
        anyhow::bail!(Skip("an emulated CPU cannot keep the modem at this rate"));
    }
    let (mut home, _server) = home(rates)?;
    let (name, link) = match words[2] {
        "vlan" => home.add_vlan().map(|()| ("wan.7", "overhead 42"))?,
        "pppoe" => home.add_pppoe().map(|()| ("ppp0", "overhead 46"))?,
        "ipv6" => home.add_ipv6().map(|()| ("wan", "ethernet"))?,
        _ => ("wan", "ethernet"),
    };
    let file = expect_setup(&home.gateway, &format!("--iperf3 {}", home.ends[1]))?;
    ensure!(
        file.contains(&format!("\"{name}\"")) && file.contains(link) && !file.contains("min =")
    );
    expect_aqmctl(&home.gateway, &format!("status {FILE}"), 0, &[])?;
    expect_aqmctl(&home.gateway, &setup(""), 2, &["--force"])?;
    expect_shaped(&mut home, rates)
}

fn a_link_that_varies_gets_a_range() -> Result<()> {
    let (mut home, _server) = home(SLOW)?;
    let gateway = home.gateway.try_clone()?;
    let rates = |time: f64| [SLOW[0], 6.0 + 2.5 * (time / 2.0).sin()];
    home.load([false; 2], 70.0, rates, || {
        let file = expect_setup(&gateway, &format!("--iperf3 {SERVER}"))?;
        ensure!(file.contains("download = { min = ") && file.contains("upload = \""));
        Ok(())
    })?;
    let follower = Follower::start(&gateway, "")?;
    follower.await_line("found the reflectors")?;
    let outcome = home.load([false, true], 25.0, rates, || Ok(()))?.remove(0);
    expect("goodput over the link", outcome.goodput, 0.8..)?;
    expect("the game's median, ms", outcome.game[0], ..=20.0)
}

fn apply(home: &Home, rates: &str) -> Result<()> {
    fs::write(
        FILE,
        format!("version = 2\n[[interface]]\nname = 'wan'\n{rates}\n"),
    )?;
    home.gateway.run(&format!("aqmctl apply {FILE}")).map(drop)
}

fn a_test_tells_a_good_rate_from_a_bad_one() -> Result<()> {
    let (home, _server) = home(SLOW)?;
    let test = format!("test --iperf3 {SERVER}");
    expect_aqmctl(&home.gateway, &test, 1, &["it is not shaped"])?;
    apply(&home, "upload = '1.9mbit'\ndownload = '9mbit'")?;
    expect_aqmctl(
        &home.gateway,
        &test,
        1,
        &["lower download from 9mbit to 7."],
    )?;
    apply(&home, "upload = '1.9mbit'\ndownload = '7.5mbit'")?;
    let text = (home.gateway).run(&format!("aqmctl -j {test} wan --reflector 10.9.2.11"))?;
    println!("{text}");
    let found: Value = serde_json::from_str(&text)?;
    ensure!(found["good"] == true && found["reflectors"][0] == "10.9.2.11");
    let mbit = |index: usize| {
        found["directions"][index]["goodput_mbit"]
            .as_f64()
            .context("no goodput")
    };
    expect("Mbit/s down", mbit(0)?, 6.5..7.3)?;
    expect("Mbit/s up", mbit(1)?, 1.7..1.9)
}

/// Serves a file of 3 MB at `/file`, and answers posts with `status`, until `/end` is asked for.
fn serve(listener: &TcpListener, status: u16) {
    thread::scope(|scope| {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(io::Result::ok);
            let request = String::from_iter(lines.take_while(|line| !line.is_empty()));
            if request.starts_with("GET /end") {
                return;
            }
            scope.spawn(move || {
                let (status, length) = match request.split_once(' ') {
                    Some(("POST", _)) if status == 200 => {
                        return io::copy(&mut stream, &mut io::sink()).map(drop)
                    }
                    Some(("POST", _)) => (status, 0),
                    Some((_, path)) if path.starts_with("/file") => (200, 3_000_000),
                    _ => (404, 0),
                };
                write!(
                    stream,
                    "HTTP/1.1 {status} -\r\nContent-Length: {length}\r\n\r\n"
                )?;
                stream.write_all(&vec![0; length])
            });
        }
    });
}

fn a_web_server_makes_the_load(&status: &u16) -> Result<()> {
    let (mut home, _server) = home(SLOW)?;
    let listener = home.far.enter(|| Ok(TcpListener::bind((SERVER, 80))?))?;
    let file = thread::scope(|scope| {
        scope.spawn(|| serve(&listener, status));
        let url = |path| format!("--url http://{SERVER}/{path}");
        let file = expect_aqmctl(
            &home.gateway,
            &setup(&url("none")),
            1,
            &["cannot fetch", "404"],
        )
        .and_then(|()| expect_setup(&home.gateway, &url("file")));
        let _ = home.gateway.run(&format!("curl http://{SERVER}/end"));
        file
    })?;
    ensure!(file.contains("download = \"7.") && file.contains("upload = ") == (status == 200));
    match status {
        200 => expect_shaped(&mut home, SLOW),
        _ => Ok(()),
    }
}

fn a_speed_test_is_watched() -> Result<()> {
    let (mut home, _server) = home(SLOW)?;
    thread::scope(|scope| {
        let user = scope.spawn(|| {
            ["-R", "", "-R", ""].into_iter().try_for_each(|flag| {
                thread::sleep(Duration::from_secs(if flag.is_empty() { 1 } else { 7 }));
                home.host
                    .run(&format!("iperf3 -c {SERVER} -P 4 -t 10 {flag}"))
                    .map(drop)
            })
        });
        expect_setup(&home.gateway, "")?;
        user.join().expect("the user does not panic")
    })?;
    expect_shaped(&mut home, SLOW)
}

/// The file, and every qdisc and device.
fn state(home: &Home) -> Result<String> {
    let qdiscs = home.gateway.run("tc qdisc show")? + &home.gateway.run("ip -brief link")?;
    Ok(qdiscs + &fs::read_to_string(FILE).unwrap_or("no file".into()))
}

fn a_bad_server_gives_no_rate() -> Result<()> {
    let (home, _server) = home(SLOW)?;
    let before = state(&home)?;
    let fails = |arguments: &str, part| {
        expect_aqmctl(&home.gateway, &setup(arguments), 1, &[part])?;
        ensure!(state(&home)? == before, "{arguments} changed something");
        Ok(())
    };
    fails(&format!("--iperf3 {SERVER}:9"), "Connection refused")?;
    fails("--iperf3 10.9.2.99", "10.9.2.99")?;
    let arguments = ["-c", SERVER, "-w", "4k", "-t", "8"];
    let other = Daemon::start(&home.modem, "iperf3", &arguments)?;
    fails(&format!("--iperf3 {SERVER}"), "busy")?;
    drop(other);

    // The server is slow by itself, and builds no queue that a ping meets.
    let slow = "the server is slower than the link";
    home.far
        .run("tc qdisc replace dev eth0 root fq maxrate 500kbit")?;
    fails(&format!("--iperf3 {SERVER}"), slow)?;

    // Its own link has the queue, and only the provider's router tells that from ours.
    home.far
        .run("tc qdisc replace dev eth0 root netem rate 3mbit limit 50")?;
    home.modem
        .run("tc qdisc replace dev inner root netem delay 20ms rate 8mbit")?;
    fails(&format!("--iperf3 {SERVER}"), slow)
}

fn an_interruption_changes_nothing() -> Result<()> {
    let (home, _server) = home(SLOW)?;
    let mut _follower = None;
    for is_shaped in [false, true] {
        if is_shaped {
            let range = "{ min = '1mbit', max = '3mbit' }";
            apply(
                &home,
                &format!("upload = '1mbit'\ndownload = {range}\noptions = 'rtt 80ms'"),
            )?;
            _follower = Some(Follower::start(&home.gateway, "")?);
        }
        let before = state(&home)?;
        // While it measures the link, and while it tests the new file.
        for seconds in [8, 42] {
            let command = setup(&format!("--force --iperf3 {SERVER}"));
            let line = format!("timeout --preserve-status --signal INT {seconds} aqmctl {command}");
            let message = refusal("an interrupted setup", home.gateway.run(&line))?;
            ensure!(
                message.contains("interrupted") && message.contains("applying") == (seconds > 8),
                "{message}"
            );
            let after = state(&home)?;
            ensure!(after == before, "there is\n{after}\nin place of\n{before}");
        }
    }
    // The old rates do not limit what is found.
    expect_setup(&home.gateway, &format!("--force --iperf3 {SERVER}"))?;
    expect_shaped(&mut { home }, SLOW)
}
