// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply --follow` and `status` on a machine where other things happen.

use crate::bench::gateway::{configure, eventually, expect_aqmctl, Follower, Gateway, BOTH, FILE};
use crate::bench::Source;
use crate::cases::prelude::*;
use std::fmt::{self, Display};
use std::{fs, thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .add(Stock, damage_is_repaired_within_2_s_and_logged)
        .cost(8);
    suite
        .add(Stock, another_programs_choices_are_reported_and_not_fought)
        .cost(10);
    suite
        .add(Stock, a_firewalls_ingress_chain_is_never_switched_off)
        .cost(8);
    suite
        .each(Stock, what_takes_the_packets_first_is_named, OBSTACLES)
        .cost(4)
        .sample(2);
    suite.add(Stock, a_clsact_that_others_use_stays);
    suite
        .add(Stock, an_edited_file_is_checked_as_apply_checks_it)
        .cost(4);
    suite.add(Stock, the_metrics_of_a_device_that_has_gone_say_so);
    let kills = ["apply", "down"]
        .into_iter()
        .flat_map(|command| (1..=MAX_REQUESTS).map(move |at| Kill(command, at)));
    suite
        .each(Stock, a_killed_run_is_completed_by_the_next, kills)
        .cost(3)
        .sample(2);
    suite
        .add(Stock, a_link_that_is_not_ready_holds_up_no_other)
        .cost(4);
    suite.add(Stock, rates_as_sqm_scripts_has_them_are_explained);
    suite
        .add(Stock, the_requests_grow_linearly_with_the_interfaces)
        .cost(15)
        .sample(0);
}));

const TWO_SECONDS: Duration = Duration::from_secs(2);

impl Gateway {
    fn followed() -> Result<(Self, Follower)> {
        let gateway = Self::new()?;
        // Loading a module takes any amount of virtual time.
        gateway.apply(&[("near", BOTH)])?;
        gateway.run("aqmctl down")?;
        let follower = Follower::start(gateway.namespace(), "")?;
        Ok((gateway, follower))
    }
}

fn damage_is_repaired_within_2_s_and_logged() -> Result<()> {
    let (gateway, follower) = Gateway::followed()?;
    let whole = gateway.state()?;
    for (damage, repair) in [
        ("ip link del aqm-near", "add the ifb device"),
        ("ip link set aqm-near down", "bring the ifb device up"),
        ("rmmod ifb", "add the ifb device"),
        ("tc qdisc del dev near root", "near: add root"),
        ("tc qdisc del dev aqm-near root", "aqm-near: add root"),
        ("tc filter del dev near ingress", "redirect arrivals"),
        ("tc qdisc del dev near clsact", "add the clsact qdisc"),
        ("ip link set near mtu 9000", "MTU 9000"),
    ] {
        let logged = follower.log()?.len();
        gateway.run(damage)?;
        thread::sleep(TWO_SECONDS);
        let news = follower.log()?.split_off(logged);
        ensure!(news.contains(repair), "after {damage}, the log has: {news}");
        gateway.expect_state(&whole).context(damage)?;
    }
    ensure!(gateway.run("ip link show aqm-near")?.contains("mtu 9000"));
    gateway.expect(
        "status",
        0,
        &["near upload: shaped", "near download: shaped"],
    )?;

    // `down` is no damage.
    gateway.run("aqmctl down")?;
    thread::sleep(TWO_SECONDS * 4);
    gateway.expect(
        "status",
        1,
        &[
            "no root qdisc of ours",
            "aqm-near is missing",
            "aqmctl apply",
        ],
    )?;
    gateway.expect(
        "metrics --config",
        0,
        &["aqm_shaped{interface=\"near\",direction=\"upload\"} 0"],
    )?;
    gateway.expect("apply", 0, &[])?;
    gateway.run("ip link del aqm-near")?;
    thread::sleep(TWO_SECONDS);
    gateway.expect("-j status", 0, &["\"shaped\":true"])
}

fn another_programs_choices_are_reported_and_not_fought() -> Result<()> {
    let (gateway, follower) = Gateway::followed()?;
    gateway.run("aqmctl change dev near root raqm bandwidth 3mbit")?;
    follower.await_line("differs from the file")?;
    gateway.expect("status", 1, &["bandwidth 3Mbit", "bandwidth 4Mbit"])?;

    let logged = follower.log()?.lines().count();
    for _ in 0..3 {
        gateway.run("tc qdisc change root dev near cake bandwidth 1500kbit")?;
        thread::sleep(TWO_SECONDS * 3);
    }
    let log = follower.log()?;
    ensure!(
        log.lines().count() == logged + 1 && log.contains("cake-autorate"),
        "{log}"
    );
    gateway.expect(
        "status",
        1,
        &["(cake ", "tc qdisc del dev near root", "download: shaped"],
    )?;

    // A program that deletes the ifb device whenever it is there.
    for _ in 0..12 {
        let _ = gateway.run("ip link del aqm-near");
        thread::sleep(TWO_SECONDS);
    }
    let log = follower.log()?;
    ensure!(log.contains("keeps undoing"), "{log}");
    expect(
        "repairs",
        log.matches("delete the redirect").count() as f64,
        6.0..12.0,
    )?;
    let filters = gateway.run("tc filter show dev near ingress")?;
    ensure!(
        !filters.contains("device *"),
        "the link is cut off: {filters}"
    );
    Ok(())
}

fn an_edited_file_is_checked_as_apply_checks_it() -> Result<()> {
    let (gateway, follower) = Gateway::followed()?;
    gateway.run("ip link property add dev near altname uplink")?;
    configure(&[("near", BOTH), ("uplink", BOTH)])?;
    follower.await_line(&format!("last good settings: {FILE}: near is named twice"))?;
    gateway.run("tc qdisc del dev near root")?;
    eventually(|| {
        ensure!(
            gateway.root("near")?["kind"] == "raqm",
            "{}",
            follower.log()?
        );
        Ok(())
    })?;

    configure(&[("near", "upload = '5000000'")])?;
    follower.await_line("bandwidth 5Mbit")?;
    thread::sleep(TWO_SECONDS * 3);
    let log = follower.log()?;
    ensure!(log.matches("has no unit").count() == 1, "{log}");
    Ok(())
}

fn the_metrics_of_a_device_that_has_gone_say_so() -> Result<()> {
    let gateway = Gateway::new()?;
    gateway.run("ip link add wan up type dummy")?;
    gateway.apply(&[("wan", "upload = '4mbit'")])?;
    let expect_series = |status, verdict: u8| {
        let command = format!("metrics --config {FILE} --output /tmp/wan.prom dev wan");
        expect_aqmctl(gateway.namespace(), &command, status, &[])?;
        let text = fs::read_to_string("/tmp/wan.prom")?;
        let series = format!("aqm_shaped{{interface=\"wan\",direction=\"upload\"}} {verdict}");
        ensure!(text.contains(&series), "{text}");
        Ok(())
    };
    expect_series(0, 1)?;
    gateway.run("ip link del wan")?;
    expect_series(1, 0)
}

fn a_firewalls_ingress_chain_is_never_switched_off() -> Result<()> {
    let (gateway, follower) = Gateway::followed()?;
    let is_redirected = || {
        anyhow::Ok(
            gateway
                .run("tc filter show dev near ingress")?
                .contains("mirred"),
        )
    };
    for (family, hook) in [
        ("netdev", "device near"),
        ("netdev", "devices = { far, near }"),
        ("inet", "device near"),
    ] {
        ensure!(is_redirected()?, "{}", follower.log()?);
        gateway.run(&format!(
            "nft add table {family} guard ; add chain {family} guard early {{ type filter hook ingress {hook} priority 0 ; }}"
        ))?;
        thread::sleep(TWO_SECONDS);
        let name = format!("{family} guard early");
        ensure!(
            !is_redirected()? && follower.log()?.contains(&name),
            "{}",
            follower.log()?
        );
        gateway.expect("apply --dry-run", 1, &[&name, "would be in effect"])?;
        gateway.expect("apply", 1, &[&name, "priority -450"])?;
        gateway.expect("status", 1, &[&name, "upload: shaped"])?;
        ensure!(!is_redirected()?);
        gateway.run("nft flush ruleset")?;
        thread::sleep(TWO_SECONDS);
    }
    gateway.run(
        "nft add table inet guard ; add chain inet guard early { type filter hook prerouting priority -450 ; } ; \
         add chain inet guard other { type filter hook ingress device far priority 0 ; } ; \
         add flowtable inet guard fast { hook ingress priority 0 ; devices = { near } ; }",
    )?;
    gateway.expect("status", 0, &["flowtable \"inet guard fast\""])
}

/// A name, the command that puts it on `near`, what is said of it, and whether packets get past.
#[derive(Clone, Copy)]
struct Obstacle(&'static str, &'static str, &'static str, bool);

impl Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

const OBSTACLES: [Obstacle; 7] = [
    Obstacle(
        "sqm",
        "tc filter add dev near ingress protocol all prio 10 u32 match u32 0 0 flowid 1:1 action mirred egress redirect dev ifb4near",
        "sqm-scripts",
        false,
    ),
    Obstacle("pass", "tc filter add dev near ingress prio 3 matchall action pass", "priority 3", false),
    Obstacle("flower", "tc filter add dev near ingress prio 4 protocol ip flower action pass", "priority 4", false),
    // Nothing tells this one from a filter for a few packets, but the traffic.
    Obstacle("udp", "tc filter add dev near ingress prio 5 protocol ip flower ip_proto udp action pass", "", false),
    Obstacle("continue", "tc filter add dev near ingress prio 6 matchall action continue", "", true),
    Obstacle("tcx-pass", "python3 /tmp/tcx.py 0", "tcx program of id", false),
    Obstacle("tcx-next", "python3 /tmp/tcx.py -1", "tcx program of id", true),
];

/// Attaches a tcx program that returns its argument.
const TCX: &str = "
import ctypes, platform, socket, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
def bpf(command, attributes):
    result = libc.syscall({'x86_64': 321, 'aarch64': 280}[platform.machine()], command, attributes, len(attributes))
    assert result >= 0, ctypes.get_errno()
    return result
code = ctypes.create_string_buffer(struct.pack('BBhiBBhi', 0xb7, 0, 0, int(sys.argv[1]), 0x95, 0, 0, 0))
licence = ctypes.create_string_buffer(b'GPL')
program = bpf(5, struct.pack('IIQQ24x16s', 3, 2, ctypes.addressof(code), ctypes.addressof(licence), b'verdict'))
bpf(8, struct.pack('IIII', socket.if_nametoindex('near'), program, 46, 0))
";

fn what_takes_the_packets_first_is_named(
    &Obstacle(_, command, name, passes): &Obstacle,
) -> Result<()> {
    let gateway = Gateway::new()?;
    fs::write("/tmp/tcx.py", TCX)?;
    gateway.run("ip link add ifb4near up type ifb")?;
    gateway.run("tc qdisc add dev near clsact")?;
    gateway.run(command)?;
    configure(&[("near", BOTH)])?;
    // What surely takes every packet is refused. Of the others only the traffic can tell.
    let is_refused = !name.is_empty() && !name.starts_with("tcx");
    gateway.expect("apply", is_refused.into(), &[name])?;
    ensure!(gateway.root("aqm-near").is_err() == is_refused);
    let source = Source::open(gateway.namespace(), "far")?;
    let is_done = std::sync::atomic::AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(std::sync::atomic::Ordering::Relaxed)
                && source.send(Frame::udp(500)).is_ok()
            {
                thread::sleep(Duration::from_millis(50));
            }
        });
        let verdict = if passes {
            "download: shaped, and packets pass"
        } else {
            "download: NOT"
        };
        let outcome = gateway.expect("status", (!passes).into(), &[verdict, name]);
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        outcome
    })
}

fn a_clsact_that_others_use_stays() -> Result<()> {
    let gateway = Gateway::new()?;
    gateway.apply(&[("near", BOTH)])?;
    gateway.run("tc filter add dev near egress prio 9 matchall action continue")?;
    ensure!(!gateway
        .run("tc filter show dev near ingress")?
        .contains("pref 9 "));
    gateway.run("aqmctl down")?;
    ensure!(gateway
        .run("tc filter show dev near egress")?
        .contains("pref 9 "));
    Ok(())
}

/// No run for one interface sends more.
const MAX_REQUESTS: u32 = 18;

/// A command, and the request before which it is killed.
struct Kill(&'static str, u32);

impl Display for Kill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.1)
    }
}

fn a_killed_run_is_completed_by_the_next(&Kill(command, at): &Kill) -> Result<()> {
    let gateway = Gateway::new()?;
    let state = || anyhow::Ok(gateway.state()? + &gateway.run("ip -brief link show type ifb")?);
    let bare = state()?;
    configure(&[("near", BOTH)])?;
    for next in ["apply", "down"] {
        if command == "down" {
            gateway.expect("apply", 0, &[])?;
        }
        let run = gateway.run(&format!(
            "strace -o /dev/null -e trace=sendto -e inject=sendto:signal=KILL:when={at} aqmctl {command} {FILE}"
        ));
        ensure!(run.is_err() || at > 3, "it was not killed");
        ensure!(
            run.is_ok() || at < MAX_REQUESTS,
            "it sends more requests than are tried"
        );
        if next == "apply" {
            gateway.expect("apply", 0, &[])?;
            gateway.expect("apply --dry-run", 0, &["Nothing to change"])?;
        }
        gateway.run("aqmctl down")?;
        ensure!(state()? == bare, "after {next}, there is:\n{}", state()?);
    }
    Ok(())
}

fn a_link_that_is_not_ready_holds_up_no_other() -> Result<()> {
    let gateway = Gateway::new()?;
    gateway.run("ip link add wan type veth peer name modem")?;
    configure(&[("wan", "upload = '50%'"), ("near", BOTH)])?;
    // The speed of a device is in the sysfs of its own namespace.
    fs::write("/tmp/own-sysfs", "mount -t sysfs sys /sys && exec \"$@\"")?;
    let follower = Follower::start(gateway.namespace(), "unshare --mount sh /tmp/own-sysfs")?;
    follower.await_line("Bring the link up")?;
    ensure!(gateway.root("near")?["kind"] == "raqm");
    gateway.run("ip link set wan up")?;
    eventually(|| {
        ensure!(
            gateway.root("wan")?["options"]["bandwidth"] == 625_000_000,
            "{}",
            follower.log()?
        );
        Ok(())
    })
}

fn rates_as_sqm_scripts_has_them_are_explained() -> Result<()> {
    let gateway = Gateway::new()?;
    configure(&[("near", "upload = '50000'\ndownload = '0'")])?;
    gateway.expect("apply", 2, &["\"50000kbit\""])?;
    gateway.apply(&[("near", "upload = '50000kbit'\ndownload = '0'")])?;
    ensure!(gateway.root("aqm-near").is_err(), "there is an ifb device");

    fs::write(
        "/tmp/near.iface.conf",
        "UPLINK=4000\nDOWNLINK=10000\nEQDISC_OPTS='nat ack-filter'\n",
    )?;
    fs::write(FILE, gateway.run("aqmctl import /tmp/near.iface.conf")?)?;
    gateway.expect(
        "apply",
        0,
        &[
            "bandwidth 4Mbit",
            "ack-filter",
            "bandwidth 10Mbit",
            "triple-isolate",
        ],
    )
}

/// Counts the bytes that the kernel sends, as a dump for each interface is what would square them.
fn the_requests_grow_linearly_with_the_interfaces() -> Result<()> {
    let bytes = |count: usize| {
        let mut gateway = Gateway::new()?;
        let names = Vec::from_iter((0..count).map(|index| format!("wan{index}")));
        for name in &names {
            gateway.0.ip(&format!("link add {name} type dummy"))?;
        }
        configure(&Vec::from_iter(
            names.iter().map(|name| (name.as_str(), BOTH)),
        ))?;
        gateway.run(&format!(
            "strace -o /tmp/calls -e trace=recvfrom -e raw=all aqmctl apply {FILE}"
        ))?;
        let calls = fs::read_to_string("/tmp/calls")?;
        let lengths = calls
            .lines()
            .filter_map(|line| u32::from_str_radix(line.rsplit_once("= 0x")?.1, 16).ok());
        anyhow::Ok(f64::from(lengths.sum::<u32>()))
    };
    expect(
        "bytes for 100 over those for 10",
        bytes(100)? / bytes(10)?,
        5.0..11.0,
    )
}
