// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply` and `down`.

use crate::bench::gateway::{configure, eventually, Gateway, BOTH, FILE};
use crate::bench::modules::Missing;
use crate::cases::prelude::*;
use aqm_bench::{Daemon, Namespace};
use serde_json::{json, Value};
use std::{fs, process::Command};

inventory::submit!(File(|suite| {
    suite
        .each(Stock, both_directions_are_shaped, kinds())
        .cost(8)
        .sample(1);
    suite.add(
        Stock,
        applying_twice_changes_nothing_and_down_leaves_nothing,
    );
    suite.add(Stock, a_change_keeps_the_queue);
    suite.add(Stock, a_failed_step_rolls_back);
    suite.add(Stock, other_qdiscs_and_filters_are_left_alone);
    suite.add(Stock, a_filter_larger_than_a_page_is_read);
    suite.add(Stock, a_multiqueue_device_is_shaped_at_its_root);
    suite
        .add(Stock, multiqueue_can_be_switched_on_and_off)
        .cost(4);
    suite.add(Stock, cake_stands_in_while_the_module_is_missing);
    suite.add(Stock, gateway_suits_each_direction_and_carries_over_to_cake);
    suite.add(Stock, an_interface_that_comes_back_is_shaped_again);
    suite.add(Stock, systemd_accepts_the_unit).cost(5);
}));

fn both_directions_are_shaped(subject: &Subject) -> Result<()> {
    let (mut gateway, provider) = (Gateway::new()?, Namespace::new()?);
    let peer = format!("peer name lan netns {}", provider.path());
    gateway.0.ip(&format!("link add wan up type veth {peer}"))?;
    gateway.0.ip("address add 10.9.0.1/24 dev wan")?;
    provider.batch(
        "ip",
        &["link set lan up", "address add 10.9.0.2/24 dev lan"].map(String::from),
    )?;
    gateway.apply(&[(
        "wan",
        &format!("{BOTH}\nkind = '{subject}'\nlink = 'ethernet'"),
    )])?;
    for (port, flags, rate) in [("5301", "", 4e6), ("5302", "--reverse", 10e6)] {
        let _server = Daemon::start(&provider, "iperf3", &["--server", "--port", port])?;
        // The start counts too. What waited behind its losses would swell any later part.
        let client = format!("iperf3 -c 10.9.0.2 -p {port} -C cubic -l 16k -t 5 -J {flags}");
        let goodput = eventually(|| {
            let report: Value = serde_json::from_str(&gateway.run(&client)?)?;
            let goodput = report["end"]["sum_received"]["bits_per_second"].as_f64();
            goodput.with_context(|| report["error"].to_string())
        })?;
        // A frame carries 1448 bytes of TCP's data, and takes 1538 on Ethernet.
        let share = goodput / (rate * 1448.0 / 1538.0);
        expect(&format!("goodput {flags} over the most"), share, 0.8..1.03)?;
    }
    ensure!(gateway.root("aqm-wan")?["options"]["ingress"] == true);
    Ok(())
}

fn applying_twice_changes_nothing_and_down_leaves_nothing() -> Result<()> {
    let gateway = Gateway::new()?;
    let before = gateway.state()?;
    configure(&[("NEAR", BOTH)])?;
    let planned = gateway.run(&format!("aqmctl apply --dry-run {FILE}"))?;
    gateway.expect_state(&before)?;
    let done = gateway.apply(&[("near", BOTH)])?;
    ensure!(
        planned == done && done.contains("redirect"),
        "{planned}{done}"
    );
    let applied = gateway.state()?;
    ensure!(gateway.apply(&[("near", BOTH)])? == "Nothing to change.\n");
    gateway.run("aqmctl down --dry-run")?;
    let absent = refusal("a wrong name", gateway.apply(&[("neer", BOTH)]))?;
    ensure!(absent.contains("no device \"neer\""), "{absent}");
    gateway.expect_state(&applied)?;

    gateway.run("ip link del aqm-near")?;
    gateway.apply(&[("near", BOTH)])?;
    gateway.expect_state(&applied)?;

    // What the file no longer names goes too.
    gateway.apply(&[("far", BOTH)])?;
    ensure!(gateway.root("near")?["kind"] == "noqueue");
    gateway.run(&format!("aqmctl down {FILE}"))?;
    gateway.expect_state(&before)
}

fn a_change_keeps_the_queue() -> Result<()> {
    let mut gateway = Gateway::new()?;
    let calm = "flowblind paper min 500 max 900";
    let first =
        format!("kind = 'nlred'\nupload = '8kbit'\nlink = 'pppoe-ptm'\noptions = '{calm} rtt 1s'");
    gateway.apply(&[("near", &first)])?;
    gateway.0.source.burst(Frame::udp(1400), 400)?;
    let second = format!("kind = 'nlred'\nupload = '9kbit'\noptions = '{calm}'");
    gateway.apply(&[("near", &second)])?;
    let root = gateway.root("near")?;
    let options = &root["options"];
    ensure!(
        root["pkts_in"] == 400 && root["drops"] == 0 && root["qlen"] != 0,
        "{root}"
    );
    ensure!(
        options["bandwidth"] == 1125 && options["rtt"] == 100_000,
        "{root}"
    );
    ensure!(
        options["raw"] == true && options["atm"] == "noatm",
        "{root}"
    );
    gateway.apply(&[("near", &second.replace("paper", "paper flows 64"))])?;
    ensure!(gateway.root("near")?["options"]["flows"] == 64);
    gateway.apply(&[("near", "upload = '9kbit'\nkind = 'api'")])?;
    ensure!(gateway.root("near")?["kind"] == "api");
    gateway.0.carries_traffic()
}

fn a_failed_step_rolls_back() -> Result<()> {
    let gateway = Gateway::new()?;
    // The kernel takes no filter for one device of a shared block.
    gateway.run("tc qdisc add dev far ingress_block 1 ingress")?;
    let changes = [
        "upload = '1mbit'\nlink = 'docsis'",
        "download = '1mbit'\nkind = 'api'",
    ];
    for (applied, wanted) in [(false, BOTH), (true, changes[0]), (true, changes[1])] {
        if applied {
            gateway.apply(&[("near", BOTH)])?;
        }
        let before = gateway.state()?;
        let message = refusal(
            "a shared block",
            gateway.apply(&[("near", wanted), ("far", BOTH)]),
        )?;
        ensure!(message.contains("were rolled back"), "{message}");
        gateway.expect_state(&before)?;
    }
    Ok(())
}

fn other_qdiscs_and_filters_are_left_alone() -> Result<()> {
    let filter = "tc filter add dev near ingress prio 65535 matchall action continue";
    for (hook, filter_first) in [("clsact", true), ("ingress", true), ("", false)] {
        let gateway = Gateway::new()?;
        gateway.run("tc qdisc add dev far root handle 1: raqm")?;
        if filter_first {
            gateway.run(&format!("tc qdisc add dev near {hook}"))?;
            gateway.run(filter)?;
        }
        let before = gateway.state()?;
        let message = refusal(
            "a taken root",
            gateway.apply(&[("near", BOTH), ("far", BOTH)]),
        )?;
        ensure!(message.contains("tc qdisc del dev far root"), "{message}");
        gateway.expect_state(&before)?;

        gateway.apply(&[("near", BOTH), ("far", "download = '1mbit'")])?;
        gateway.run("tc filter add dev near ingress prio 7 matchall action continue")?;
        gateway.run("aqmctl down")?;
        gateway.run("tc filter del dev near ingress prio 7")?;
        if !filter_first {
            gateway.run("tc qdisc del dev near clsact")?;
        }
        gateway.expect_state(&before)?;
        gateway.run("tc qdisc del dev far root")?;
    }
    Ok(())
}

fn a_filter_larger_than_a_page_is_read() -> Result<()> {
    let gateway = Gateway::new()?;
    gateway.run("tc qdisc add dev near clsact")?;
    let actions = " action pedit ex munge ip ttl set 9 munge ip tos set 0 pipe".repeat(31);
    gateway.run(&format!(
        "tc filter add dev near ingress prio 7 protocol ip flower{actions} action continue"
    ))?;
    gateway.apply(&[("near", BOTH)])?;
    ensure!(gateway.root("aqm-near")?["kind"] == "raqm");
    gateway.run("aqmctl down")?;
    ensure!(gateway.root("aqm-near").is_err(), "the ifb device is left");
    Ok(())
}

fn a_multiqueue_device_is_shaped_at_its_root() -> Result<()> {
    let gateway = Gateway::new()?;
    let name = "enx001122334455";
    gateway.run("modprobe tun")?;
    gateway.run(&format!("ip tuntap add {name} mode tap multi_queue"))?;
    gateway.run(&format!("ip link set {name} up"))?;
    for by_hand in [false, true] {
        if by_hand {
            gateway.run(&format!("tc qdisc add dev {name} root mq"))?;
        }
        ensure!(gateway.root(name)?["kind"] == "mq");
        gateway.apply(&[(name, BOTH)])?;
        ensure!(gateway.root(name)?["options"]["bandwidth"] == 500_000);
        gateway.run("aqmctl down")?;
    }
    Ok(())
}

fn multiqueue_can_be_switched_on_and_off() -> Result<()> {
    let gateway = Gateway(Bench::bare("numtxqueues 4")?);
    let unshaped = gateway.state()?;
    for (flag, kind, queues) in [(false, "raqm", 1), (true, "raqm_mq", 4), (false, "raqm", 4)] {
        let section = format!("[[interface]]\nname = 'near'\n{BOTH}\nmultiqueue = {flag}");
        fs::write(FILE, format!("version = 2\n{section}"))?;
        gateway.run(&format!("aqmctl apply {FILE}"))?;
        for device in ["near", "aqm-near"] {
            ensure!(gateway.root(device)?["kind"] == kind, gateway.state()?);
        }
        let ifb = gateway.run("ip -d link show aqm-near")?;
        ensure!(ifb.contains(&format!("numtxqueues {queues} ")), ifb);
        gateway.run(&format!("aqmctl status {FILE}"))?;
    }
    gateway.run("aqmctl down")?;
    gateway.expect_state(&unshaped)
}

fn cake_stands_in_while_the_module_is_missing() -> Result<()> {
    let gateway = Gateway::new()?;
    let missing = Missing::new("sch_aqm")?;
    let message = refusal("raqm", gateway.run("aqmctl add dev near root raqm"))?;
    ensure!(message.contains("modprobe sch_aqm"), "{message}");
    let framed = format!("{BOTH}\nlink = 'overhead -4 mpu 64 ptm'");
    gateway.apply(&[("near", BOTH)])?;
    ensure!(gateway.root("near")?["options"]["raw"] == true);
    gateway.apply(&[("near", &framed)])?;
    for (device, rate, ingress) in [("near", 500_000, false), ("aqm-near", 1_250_000, true)] {
        let root = gateway.root(device)?;
        let options = &root["options"];
        ensure!(
            root["kind"] == "cake" && options["bandwidth"] == rate,
            "{root}"
        );
        ensure!(options["overhead"] == -4 && options["mpu"] == 64, "{root}");
        ensure!(
            options["atm"] == "ptm" && options["ingress"] == ingress,
            "{root}"
        );
    }
    let again = || Ok(Command::new("aqmctl").args(["apply", FILE]).output()?);
    let again = gateway.namespace().enter(again)?;
    ensure!(
        again.status.success() && again.stdout == b"Nothing to change.\n",
        "{again:?}"
    );
    ensure!(String::from_utf8(again.stderr)?.contains("falling back to cake"));
    drop(missing);
    gateway.apply(&[("near", &framed)])?;
    ensure!(gateway.root("aqm-near")?["kind"] == "raqm");
    Ok(())
}

fn an_interface_that_comes_back_is_shaped_again() -> Result<()> {
    let gateway = Gateway::new()?;
    gateway.run("modprobe tun")?;
    configure(&[("ppp0", BOTH)])?;
    let _follower = Daemon::start(gateway.namespace(), "aqmctl", &["apply", "--follow", FILE])?;
    for _ in 0..2 {
        gateway.run("ip tuntap add new0 mode tun")?;
        gateway.run("ip link set new0 name ppp0 up")?;
        eventually(|| {
            let filters = gateway.run("tc filter show dev ppp0 ingress")?;
            ensure!(filters.contains("Redirect to device aqm-ppp0"), "{filters}");
            Ok(())
        })?;
        ensure!(gateway.root("ppp0")?["options"]["bandwidth"] == 500_000);
        gateway.run("ip link del ppp0")?;
    }
    Ok(())
}

/// cloud-init runs after the network is up and before `sysinit.target`.
fn systemd_accepts_the_unit() -> Result<()> {
    let unit = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tc-tool/systemd/aqmctl.service"
    );
    let service = "[Service]\nExecStart=/bin/true\n";
    fs::create_dir_all("/tmp/units")?;
    fs::copy(unit, "/tmp/units/aqmctl.service")?;
    let early = "[Unit]\nDefaultDependencies=no\nWants=network-pre.target\nAfter=network-pre.target\nBefore=sysinit.target\n";
    fs::write("/tmp/units/cloud-init.service", format!("{early}{service}"))?;
    fs::write("/tmp/units/dkms.service", service)?;
    fs::write(
        "/tmp/units/all.target",
        "[Unit]\nWants=aqmctl.service cloud-init.service dkms.service\n",
    )?;
    let arguments = [
        "verify",
        "--man=no",
        "/tmp/units/all.target",
        "/tmp/units/aqmctl.service",
    ];
    let output = Command::new("systemd-analyze").args(arguments).output()?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success() && !complaints.contains("aqmctl") && !complaints.contains("cycle"),
        "{complaints}"
    );
    Ok(())
}

fn gateway_suits_each_direction_and_carries_over_to_cake() -> Result<()> {
    let gateway = Gateway::new()?;
    let expect_options = |device, kind: &str, wanted: Value| {
        let root = gateway.root(device)?;
        let mut wanted = wanted.as_object().into_iter().flatten();
        let agrees = wanted.all(|(key, value)| root["options"][key] == *value);
        ensure!(root["kind"] == kind && agrees, "{root}");
        Ok(())
    };
    let file =
        format!("{BOTH}\noptions = 'gateway'\nupload-options = 'ack-filter wash fwmark 0xf0'");
    let expect_gateway = |kind| {
        gateway.apply(&[("near", &file)])?;
        let up = json!({
            "flowmode": "dual-srchost", "nat": true, "diffserv": "diffserv3",
            "wash": true, "ack-filter": "enabled", "fwmark": "0xf0",
        });
        let down = json!({
            "flowmode": "dual-dsthost", "nat": true, "diffserv": "besteffort",
            "wash": false, "ack-filter": "disabled", "ingress": true,
        });
        expect_options("near", kind, up)?;
        expect_options("aqm-near", kind, down)?;
        ensure!(gateway.apply(&[("near", &file)])? == "Nothing to change.\n");
        Ok(())
    };
    let missing = Missing::new("sch_aqm")?;
    expect_gateway("cake")?;
    for tiers in ["diffserv4", "diffserv8", "precedence", "besteffort"] {
        let options = format!("upload = '4mbit'\noptions = 'flows 1024 {tiers}'");
        gateway.apply(&[("near", &options)])?;
        let wanted = json!({
            "flowmode": "triple-isolate", "nat": false, "diffserv": tiers,
            "wash": false, "ack-filter": "disabled", "fwmark": "0",
        });
        expect_options("near", "cake", wanted)?;
    }
    drop(missing);
    expect_gateway("raqm")
}
