// SPDX-License-Identifier: GPL-2.0

//! Classes from `aqmctl`'s files: a home's and a provider's, and the commands that show them.

use crate::bench::gateway::{configure, eventually, expect_aqmctl, Follower, Gateway, FILE};
use crate::bench::home::{script, Home, SHAPED};
use crate::cases::prelude::*;
use aqm_bench::Namespace;
use aqm_lab::{write_subscribers, Provider};
use serde_json::Value;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::{fs, thread, time::Duration};

inventory::submit!(File(|suite| {
    let places = ["arriving", "lan"];
    (suite.each(UserMode, a_homes_limits_hold_through_nat, places)).cost(2);
    suite.add(UserMode, a_mac_address_is_followed_to_its_new_addresses);
    let places = ["router", "bridge"];
    (suite.each(UserMode, a_providers_plans_follow_its_files, places)).cost(3);
    suite.add(UserMode, names_are_private_and_stay_text);
    suite.add(UserMode, classes_come_and_go_in_whole_steps);
    (suite.add(UserMode, the_commands_cope_with_many_subscribers)).cost(10);
    suite.add(UserMode, the_guides_examples_work_as_they_stand);
}));

const DEVICES: &str = "/tmp/ShapedDevices.csv";
const PROVIDER: &str = "upload = '100mbit'\ndownload = '100mbit'\n\
                        subscribers = 'ShapedDevices.csv'\nnetwork = 'network.json'";

fn json(namespace: &Namespace, arguments: &str) -> Result<Value> {
    let text = namespace.run(&format!("aqmctl -j {arguments}"))?;
    serde_json::from_str(&text).with_context(|| text.clone())
}

/// What `why` says of the downloads of an address or a name.
fn why(namespace: &Namespace, subject: &str) -> Result<Value> {
    let answers = json(namespace, &format!("why {subject}"))?;
    let mut answers = answers.as_array().into_iter().flatten();
    let download = answers.find(|it| it["direction"] == "download");
    download.cloned().context("there is no answer")
}

fn a_homes_limits_hold_through_nat(&place: &&str) -> Result<()> {
    let lan = if place == "lan" { "lan = 'br0'" } else { "" };
    let home = Home::new(false)?;
    let file = |limits: &str| {
        format!(
            "{SHAPED}\n{lan}
             [[interface.class]]\nname = 'guests'\nhosts = ['10.0.0.0/24']\n{limits}
             [[interface.class]]\nname = 'work'\nhosts = ['10.0.0.12']\ndownload.min = '1mbit'"
        )
    };
    let limited = file("upload.max = '500kbit'\ndownload.max = '1500kbit'");
    home.apply("wan", &limited, 0, &["wan: load 2 classes"])?;
    home.expect("apply", 0, &["Nothing to change"])?;
    let load = home.load(2)?;
    thread::sleep(Duration::from_secs(3));
    let (trips, [up, down]) = load.beside(|| home.call(7000, 400))?;
    // Each direction also carries the other's ACKs.
    expect("the guests' upload, kbit/s", up / 1e3, 380.0..500.0)?;
    expect("their download", down / 1e3, 1300.0..1500.0)?;
    ensure!(trips.len() == 400, "the call lost packets");
    let slowest = trips.into_iter().fold(0.0, f64::max);
    expect("the call's longest round trip, ms", slowest, ..35.0)?;

    let expect_text = |command, parts| expect_aqmctl(&home.router, command, 0, parts);
    expect_text(
        "why 10.0.0.11",
        &["in the class \"guests\"", "Its own max of 1.50 Mbit/s"],
    )?;
    expect_text("why WORK", &["Nothing here holds it back"])?;
    expect_text("top -c 1", &["class \"guests\" rate 1.", "src 10.0.0.11"])?;
    home.expect("status", 0, &["class:  \"guests\" 1.", "at its max"])?;
    println!("{}", home.router.run("aqmctl why 10.0.0.11")?);

    home.apply("wan", &file(""), 0, &["wan: load 2 classes"])?;
    thread::sleep(Duration::from_secs(5));
    let answer = why(&home.router, "guests")?;
    ensure!(answer["held_by"] == "link", "{answer}");
    expect_aqmctl(&home.router, "why nobody", 1, &["neither an address nor"])
}

fn a_mac_address_is_followed_to_its_new_addresses() -> Result<()> {
    let (gateway, device) = (Gateway::new()?, Namespace::new()?);
    let router = gateway.namespace();
    for namespace in [router, &device] {
        namespace.sysctl(&[
            ("net.ipv6.conf.default.disable_ipv6", "0"),
            ("net.ipv6.conf.default.accept_dad", "0"),
        ])?;
    }
    router.sysctl(&[("net.ipv6.conf.all.forwarding", "1")])?;
    let peer = format!("line address 02:00:00:00:00:01 netns {}", device.path());
    script(
        router,
        &format!(
            "ip link add lan up type veth peer name {peer}
             ip link add wan up type dummy
             ip address add 2001:db8:1::1/64 dev lan
             ip address add 10.0.0.1/24 dev lan
             ip route add 2001:db8:2::/64 dev wan"
        ),
    )?;
    script(
        &device,
        "ip link set line up\nip address add 10.0.0.7/24 dev line",
    )?;
    let class = "[[interface.class]]\nname = 'phone'\nhosts = '02:00:00:00:00:01'";
    configure(&[("wan", &format!("{SHAPED}\n{class}"))])?;
    let follower = Follower::start(router, "")?;

    // More often than a repair may be repeated.
    for n in 10..20 {
        let address = format!("2001:db8:1::{n}");
        device.run(&format!("ip address add {address}/64 dev line"))?;
        device.run("ip route replace ::/0 via 2001:db8:1::1")?;
        // The first answer to a new address makes it a neighbour.
        router.run(&format!("ping -c 1 {address}"))?;
        thread::sleep(Duration::from_millis(500));
        let socket = device.enter(|| Ok(UdpSocket::bind((&*address, 0))?))?;
        socket.send_to(&[0; 100], "[2001:db8:2::1]:7000")?;
        thread::sleep(Duration::from_millis(100));
        let upload = json(router, &format!("why {address} dev wan"))?;
        ensure!(upload[0]["path"][0]["packets"] == n - 9, "{upload}");
    }
    router.run("ping -c 1 10.0.0.7")?;
    thread::sleep(Duration::from_millis(500));
    ensure!(why(router, "10.0.0.7")?["class"] == "phone");
    ensure!(why(router, "02:00:00:00:00:01")?["class"] == "phone");

    // The address passes to another device.
    router.run("ip neighbour replace 10.0.0.7 lladdr 02:00:00:00:00:02 dev lan")?;
    thread::sleep(Duration::from_millis(500));
    ensure!(why(router, "10.0.0.7")?["class"].is_null());
    ensure!(!follower.log()?.contains("Warning"), "{}", follower.log()?);
    gateway.expect("status", 0, &[])
}

fn a_providers_plans_follow_its_files(place: &&str) -> Result<()> {
    let mut provider = Provider::new(*place == "bridge")?;
    let host = |n: u8| Ipv4Addr::new(10, 0, 1, n);
    write_subscribers(Path::new("/tmp"), 300, host(0), 2.0)?;
    configure(&[("core", &format!("{PROVIDER}\nlan = 'edge'"))])?;
    let shaper = provider.shaper.try_clone()?;
    let follower = Follower::start(&shaper, "")?;
    ensure!(!shaper.run("ip link")?.contains("aqm-"), "there is an ifb");
    [7, 200]
        .into_iter()
        .try_for_each(|n| provider.download(host(n), 2))?;
    let rates = |wanted: [f64; 2]| {
        let mut busy = provider.settled_rates(5)?;
        busy.retain(|&rate| rate > 0.0);
        busy.sort_by(f64::total_cmp);
        // Each subscriber has its own access point and site, and the root comes last.
        for (got, wanted) in [busy[0], busy[3]].into_iter().zip(wanted) {
            expect(
                "a subscriber's rate over its plan",
                got / wanted,
                0.93..=1.01,
            )?;
        }
        anyhow::Ok(())
    };
    rates([2.0, 2.0])?;
    let status = format!("status {FILE}");
    expect_aqmctl(
        &shaper,
        &status,
        0,
        &["\"7 Long Road, Hilltown\"", "others are"],
    )?;
    let before = why(&shaper, "10.0.1.200")?;
    ensure!(before["holder"] == "200 Long Road, Hilltown", "{before}");
    ensure!(before["path"][0]["name"] == "Site 1", "{before}");

    let clean = fs::read_to_string(DEVICES)?;
    fs::write(
        DEVICES,
        clean
            .replace("10.0.1.9,", "10.0.1.8,")
            .replace("Point 3,", "Point 33,"),
    )?;
    follower.await_line("line 11: 10.0.1.8 of")?;
    follower.await_line("line 101: the parent \"Point 33\"")?;
    expect_aqmctl(&shaper, &format!("apply {FILE}"), 2, &["26 mistakes"])?;
    rates([2.0, 2.0])?;

    fs::write(
        DEVICES,
        clean.replace(":700::/56,0.1,0.1,2,", ":700::/56,0.1,0.1,5,"),
    )?;
    eventually(|| {
        ensure!(why(&shaper, "7")?["path"][2]["max"] == 625_000);
        Ok(())
    })?;
    rates([2.0, 5.0])?;
    let bytes = |answer: &Value| answer["path"][2]["bytes"].as_u64();
    ensure!(bytes(&why(&shaper, "200")?) > bytes(&before).map(|bytes| 2 * bytes));

    // What has gone is restored, unless it was taken down.
    shaper.run("tc qdisc del dev edge root")?;
    eventually(|| expect_aqmctl(&shaper, &status, 0, &[]))?;
    shaper.run("aqmctl down")?;
    thread::sleep(Duration::from_secs(6));
    ensure!(!shaper.run("tc qdisc show")?.contains("raqm"));
    Ok(())
}

fn names_are_private_and_stay_text() -> Result<()> {
    let gateway = Gateway::new()?;
    let class = r#"[[interface.class]]
        name = "Ann\"} 1\n\u001b[2J\\"
        hosts = "192.0.2.2""#;
    gateway.apply(&[("near", &format!("{SHAPED}\n{class}"))])?;
    gateway.0.source.send(Frame::udp(200))?;
    let (status, metrics) = (format!("status {FILE}"), "metrics --hosts");
    for command in [&*status, metrics, "top -c 1", "why 192.0.2.2", "why Ann"] {
        let text = gateway.run(&format!("aqmctl {command}"))?;
        let escaped = if command == metrics {
            r#"class="Ann\"} 1\n?[2J\\""#
        } else {
            r#""Ann\"} 1\n\u{1b}[2J\\""#
        };
        ensure!(text.contains(escaped) && !text.contains('\u{1b}'), "{text}");

        let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
        let outcome = gateway.run(&format!("{nobody} aqmctl {command}"));
        let text = outcome.unwrap_or_else(|error| format!("{error:#}").replace("why Ann", ""));
        ensure!(!text.contains("Ann"), "anybody sees a name: {text}");
    }
    ensure!(!gateway.run("aqmctl metrics")?.contains("Ann"));
    let top = json(gateway.namespace(), "top -c 1 dev near")?;
    let names = top["classes"].as_array().into_iter().flatten();
    ensure!(
        names
            .filter(|it| it["name"] == "Ann\"} 1\n\u{1b}[2J\\")
            .count()
            == 1,
        "{top}"
    );
    Ok(())
}

fn classes_come_and_go_in_whole_steps() -> Result<()> {
    let gateway = Gateway::new()?;
    let with = |keys: &str| {
        format!("{SHAPED}\n{keys}\n[[interface.class]]\nname = 'a'\nupload.max = '1mbit'")
    };
    let has_class = |kind: &str| {
        let text = gateway.run("tc class show dev near")?;
        let is_there =
            text.contains(&format!("class {kind} ")) && text.contains("name a max 1Mbit");
        ensure!(is_there, "{text}");
        gateway.expect("status", 0, &[])
    };
    gateway.run("ip link add wide numtxqueues 64 up type dummy")?;
    gateway.apply(&[("near", SHAPED)])?;
    let plain = gateway.state()?;
    gateway.apply(&[("near", &with(""))])?;
    has_class("raqm_tree")?;

    let handle = gateway.root("near")?["handle"].take();
    let parent = handle.as_str().context("no handle")?;
    gateway.run(&format!(
        "tc class add dev near parent {parent} classid {parent}1 raqm_tree"
    ))?;
    gateway.expect(
        "status",
        1,
        &["the classes on near are not those of the file"],
    )?;
    gateway.expect("apply", 0, &["near: load 1 class"])?;

    // The second interface cannot have so many flows, so the first gets its old kind back.
    let refused = format!("{SHAPED}\nmultiqueue = true\noptions = 'flows 65536'");
    configure(&[("near", &with("kind = 'api'")), ("wide", &refused)])?;
    gateway.expect("apply", 1, &["were rolled back"])?;
    configure(&[("near", &with(""))])?;
    has_class("raqm_tree")?;
    gateway.apply(&[("near", &with("kind = 'api'"))])?;
    has_class("api_tree")?;

    gateway.apply(&[("near", SHAPED)])?;
    let kinds = |state: String| state.replace("a92:", "a91:");
    let state = gateway.state()?;
    ensure!(kinds(state.clone()) == kinds(plain), "{state}");
    Ok(())
}

fn the_commands_cope_with_many_subscribers() -> Result<()> {
    let gateway = Gateway::new()?;
    write_subscribers(Path::new("/tmp"), 100_000, Ipv4Addr::new(192, 0, 2, 0), 1.0)?;
    let steps = gateway.apply(&[("near", PROVIDER)])?;
    ensure!(steps.contains("aqm-near: load 104500 classes"), "{steps}");
    for source in 0..3000 {
        let source = source * 31;
        gateway.0.source.send(Frame {
            source,
            ..Frame::udp(200)
        })?;
    }
    thread::sleep(Duration::from_millis(200));
    let lines = |command: &str, part: &str| {
        let text = gateway.run(&format!("aqmctl {command}"))?;
        anyhow::Ok(text.lines().filter(|line| line.contains(part)).count())
    };
    ensure!(lines("top -c 1 dev near", " class ")? == 1000);
    ensure!(
        lines(
            "metrics --hosts --classes 20 dev near",
            "aqm_class_limited{"
        )? == 20
    );
    ensure!(lines(&format!("status {FILE}"), "")? < 30);
    let answer = why(gateway.namespace(), "2001:db8:186:9f00::1")?;
    ensure!(answer["class"] == "99999 Long Road, Hilltown", "{answer}");
    expect_aqmctl(gateway.namespace(), "why Road", 2, &["100000 classes"])
}

/// The text of each block of a guide that is in this language.
fn blocks(guide: &str, language: &str) -> Result<Vec<String>> {
    let text = fs::read_to_string(format!("{}/../../docs/{guide}", env!("CARGO_MANIFEST_DIR")))?;
    let own = (text.split("```")).filter_map(|block| block.strip_prefix(&format!("{language}\n")));
    Ok(own.map(str::to_owned).collect())
}

fn the_guides_examples_work_as_they_stand() -> Result<()> {
    let gateway = Gateway::new()?;
    let router = gateway.namespace();
    script(
        router,
        "ip link add eth0 up type dummy\nip link add eth1 up type dummy",
    )?;
    fs::write(FILE, &blocks("home.md", "toml")?[0])?;
    gateway.expect("apply", 0, &["load 2 classes"])?;
    ensure!(why(router, "192.168.9.9")?["class"] == "guests");

    fs::write(FILE, &blocks("provider.md", "toml")?[0])?;
    fs::write(DEVICES, &blocks("provider.md", "csv")?[0])?;
    fs::write("/tmp/network.json", &blocks("provider.md", "json")?[0])?;
    gateway.expect("apply", 0, &["eth1: load 4 classes"])?;
    for address in ["100.64.0.1", "2001:db8:100::10"] {
        ensure!(why(router, address)?["class"] == "Mill Lane 3");
    }
    router.run("aqmctl down")?;

    let commands = blocks("provider.md", "sh")?.concat();
    let mut commands = commands.lines().filter(|line| line.starts_with("tc "));
    commands.try_for_each(|command| router.run(command).map(drop))?;
    ensure!(json(router, "why 2001:db8:100::10")?[0]["path"][1]["max"] == 12_500_000);
    router.run("tc qdisc del dev eth1 root").map(drop)
}
