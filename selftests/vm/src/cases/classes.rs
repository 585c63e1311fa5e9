// SPDX-License-Identifier: GPL-2.0

//! `<kind>_tree` through stock `tc`: its words, which class a packet gets, and who may look.

use crate::bench::frame::{Offload, Wrapping, ETHERNET};
use crate::cases::prelude::*;
use serde_json::{json, Value};
use std::process::Command;

inventory::submit!(File(|suite| {
    suite.add(UserMode, tc_adds_changes_shows_and_deletes_classes);
    suite.add(UserMode, a_mistake_is_named_and_changes_nothing);
    suite.each(UserMode, the_longest_prefix_wins, Wrapping::ALL);
    suite.add(UserMode, a_tunnel_cannot_choose_its_class);
    suite.add(UserMode, priority_and_filters_choose_a_class);
    let words = &[
        "",
        "paper",
        "gateway",
        "flowblind l4s",
        "flows 64 ack-filter",
    ];
    suite.each(UserMode, a_class_is_held_to_its_max, kinds_with(words));
    suite.add(UserMode, only_cap_net_admin_sees_classes);
}));

fn shown(bench: &Bench, flags: &str) -> Result<String> {
    (bench.near.namespace).run(&format!("tc {flags} class show dev near"))
}

fn tc_adds_changes_shows_and_deletes_classes() -> Result<()> {
    let mut bench = Bench::new("raqm_tree bandwidth 1gbit ethernet match dst")?;
    ensure!(bench.near.json()?["options"]["match"] == "dst");
    let words = "name home min 5Mbit max 100Mbit weight 1.5 ip 192.0.2.2 ip 2001:db8:100::/56";
    bench.near.add_class(0, 2, "max 500mbit")?;
    bench.near.add_class(2, 0xa3, words)?;
    bench.carries_traffic()?;
    let text = shown(&bench, "-s")?;
    println!("{text}");
    for line in [
        "class raqm_tree 10: root",
        "class raqm_tree 10:2 parent 10: max 500Mbit",
        &format!("class raqm_tree 10:a3 parent 10:2 {words}"),
        "state sending",
    ] {
        ensure!(text.contains(line), "{line:?} is missing");
    }

    (bench.near).tc("class change classid 10:a3 raqm_tree max 50mbit name a\"\u{1b}[2J")?;
    ensure!(
        !shown(&bench, "")?.contains('\u{1b}'),
        "a name reached the terminal"
    );
    let all: Vec<Value> = serde_json::from_str(&shown(&bench, "-s -j")?)?;
    let class = all
        .iter()
        .find(|it| it["handle"] == "10:a3")
        .context("no class")?;
    println!("{class}");
    for (key, value) in [
        ("parent", json!("10:2")),
        ("name", json!("a\"\u{1b}[2J")),
        ("min", json!(625_000)),
        ("max", json!(6_250_000)),
        ("weight", json!(1.5)),
        ("ip", json!(["192.0.2.2", "2001:db8:100::/56"])),
    ] {
        ensure!(class[key] == value, "{key} is not {value}");
    }
    ensure!(
        bench.near.class_packets()? == [1, 1, 1],
        "a change lost the counters"
    );

    bench
        .near
        .change("raqm_tree bandwidth 10mbit diffserv4 dual-dsthost")?;
    bench
        .near
        .tc("class change parent 10: classid 10:a3 raqm_tree")?;
    bench.near.tc("class del classid 10:2")?;
    bench.carries_traffic()?;
    ensure!(
        bench.near.class_packets()? == [2, 2],
        "the class did not move"
    );
    bench.near.tc("class del classid 10:a3")?;
    ensure!(bench.near.tree()?.is_empty());
    bench.carries_traffic()
}

fn a_mistake_is_named_and_changes_nothing() -> Result<()> {
    let mut bench = Bench::new("raqm_tree")?;
    bench.near.add_class(0, 1, "max 5mbit ip 10.0.0.0/8")?;
    bench.near.add_class(1, 2, "")?;
    let before = bench.near.tree()?;
    for (line, reason) in [
        ("add parent 10:7 classid 10:3 raqm_tree", "no parent"),
        (
            "add parent 10: classid 10:3 raqm_tree ip 10.0.0.0/8",
            "the same \"ip\"",
        ),
        (
            "add parent 10: classid 10:3 raqm_tree ip 10.0.0.1/8",
            "write 10.0.0.0/8",
        ),
        (
            "add parent 10: classid 10:3 raqm_tree ip ::/129",
            "from 0 to 128",
        ),
        (
            "add parent 10: classid 10:3 raqm_tree max 1bit",
            "8Kbit to 10Tbit",
        ),
        (
            "add parent 10: classid 10:3 raqm_tree weight -1",
            "negative",
        ),
        (
            "add parent 10: classid 10:3 raqm_tree ceil 1mbit",
            "mean \"max\"",
        ),
        ("add parent 10: classid 10:3 raqm_tree help", "Usage"),
        ("add parent 10: classid 10:ffff raqm_tree", "1 to fffe"),
        ("add parent 10: classid 10:2 raqm_tree", "exists"),
        ("add parent 10: raqm_tree max 1mbit", "\"classid\""),
        (
            "change classid 10:1 raqm_tree min 6mbit",
            "\"min\" above \"max\"",
        ),
        ("change parent 10:2 classid 10:1 raqm_tree", "loop"),
        ("del classid 10:1", "no parent"),
    ] {
        let text = refusal(line, bench.near.tc(&format!("class {line}")))?;
        ensure!(text.contains(reason), "{text}");
        ensure!(bench.near.tree()? == before, "`{line}` changed the tree");
    }
    refusal(
        "a child qdisc",
        bench.near.tc("qdisc add parent 10:2 pfifo"),
    )?;
    bench.near.root("drr")?;
    bench.near.tc("class add parent 10: classid 10:1 drr")?;
    let text = refusal(
        "a tree below drr",
        bench.near.tc("qdisc add parent 10:1 raqm_tree"),
    )?;
    ensure!(text.contains("above it"), "{text}");
    Ok(())
}

/// The class that gets what `send` sends. All classes are just below the root, which is 0.
fn class_of(bench: &mut Bench, send: impl FnOnce(&Bench) -> Result<()>) -> Result<usize> {
    let before = bench.near.class_packets()?;
    send(bench)?;
    ensure!(bench.collect(1, |_| 1)?.len() == 1, "the packet was lost");
    let after = bench.near.class_packets()?;
    Ok((1..after.len())
        .find(|&id| after[id] != before[id])
        .unwrap_or(0))
}

fn the_longest_prefix_wins(&wrapping: &Wrapping) -> Result<()> {
    let mut bench = Bench::new("raqm_tree")?;
    bench
        .near
        .add_class(0, 1, "ip 192.0.2.0/28 ip 2001:db8::/124")?;
    bench.near.add_class(0, 2, "ip 192.0.2.5 ip 2001:db8::5")?;
    for (side, source, destination, expected) in [
        ("dst", 99, 5, 2),
        ("dst", 5, 6, 1),
        ("dst", 5, 16, 0),
        ("src", 5, 6, 2),
        ("src", 99, 5, 0),
        ("auto", 5, 6, 2),
        ("auto", 6, 5, 2),
        ("auto", 6, 99, 1),
    ] {
        bench.near.change(&format!("raqm_tree match {side}"))?;
        let frame = Frame {
            wrapping,
            source,
            destination,
            ..Frame::udp(200)
        };
        let class = class_of(&mut bench, |bench| bench.source.send(frame))?;
        ensure!(class == expected, "{side}: class {class} got {frame:?}");
    }
    Ok(())
}

fn a_tunnel_cannot_choose_its_class() -> Result<()> {
    let mut bench = Bench::new("raqm_tree match dst")?;
    bench.near.add_class(0, 1, "ip 192.0.2.2")?;
    bench.near.add_class(0, 2, "ip 192.0.2.7")?;
    let wrapping = Wrapping::Tunnel;
    let mut plain = Frame {
        wrapping,
        ..Frame::udp(200)
    }
    .bytes();
    // The inner destination.
    plain[ETHERNET + 39] = 7;
    let length = (plain.len() - ETHERNET + 2) as u8;
    let session = [0x88, 0x64, 0x11, 0, 0, 1, 0, length, 0, 0x21];
    let in_pppoe = [&plain[..12], &session, &plain[ETHERNET..]].concat();
    let mut fragment = plain.clone();
    fragment[ETHERNET + 7] = 8;
    for bytes in [plain, in_pppoe, fragment] {
        let send = |bench: &Bench| Ok(bench.source.send_bytes(Offload::default(), &bytes)?);
        ensure!(class_of(&mut bench, send)? == 1, "{:x?}", &bytes[..64]);
    }
    Ok(())
}

fn priority_and_filters_choose_a_class() -> Result<()> {
    let mut bench = Bench::new("redtail_tree gateway")?;
    for (id, words) in [(1, "ip 192.0.2.2"), (2, ""), (3, "")] {
        bench.near.add_class(0, id, words)?;
    }
    let class_with = |bench: &mut Bench, priority| {
        bench.source.set_priority(priority)?;
        class_of(bench, |bench| bench.source.send(Frame::udp(200)))
    };
    ensure!(class_with(&mut bench, HANDLE.0 | 2)? == 2);
    ensure!(class_with(&mut bench, HANDLE.0 | 9)? == 1);
    bench
        .near
        .tc("filter add parent 10: matchall classid 10:3")?;
    ensure!(class_with(&mut bench, 0)? == 3);
    ensure!(class_with(&mut bench, HANDLE.0 | 2)? == 2);
    bench.near.tc("class del classid 10:3")?;
    ensure!(class_with(&mut bench, 0)? == 1);
    Ok(())
}

/// Two classes share a parent that is slower than their sum, under three times the load.
fn a_class_is_held_to_its_max(subject: &Subject) -> Result<()> {
    let words = subject.to_string().replacen(subject.kind.name, "", 1);
    let mut bench = Bench::new(format!("{}_tree{words}", subject.kind.name).trim_end())?;
    bench.near.add_class(0, 1, "max 600kbit")?;
    bench.near.add_class(1, 2, "max 200kbit ip 192.0.2.2")?;
    bench.near.add_class(1, 3, "ip 192.0.2.3")?;
    let mut load = |seconds| {
        let before = bench.near.class_packets()?;
        repeat(100.0, seconds, |_| {
            let frame = |destination| Frame {
                destination,
                ..Frame::udp(1000)
            };
            [2, 3]
                .into_iter()
                .try_for_each(|host| bench.source.send(frame(host)))
        })?;
        let after = bench.near.class_packets()?;
        anyhow::Ok([1, 2].map(|id| (after[id] - before[id]) as f64 * 8.0 / seconds))
    };
    load(1.0)?;
    let [parent, child] = load(8.0)?;
    // A law that judges arrivals may leave a short queue empty at times.
    expect("the parent's kbit/s", parent, 540.0..=606.0)?;
    expect("the child's kbit/s", child, 180.0..=202.0)
}

fn only_cap_net_admin_sees_classes() -> Result<()> {
    let mut bench = Bench::new("raqm_tree gateway")?;
    let mut monitor = Command::new("timeout");
    monitor
        .args(["3", "tc", "-s", "monitor"])
        .stdout(std::process::Stdio::piped());
    let monitor = bench.near.namespace.spawn(&mut monitor)?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    bench
        .near
        .add_class(0, 1, "name Alice max 7mbit ip 192.0.2.2")?;
    bench.carries_traffic()?;
    bench
        .near
        .tc("class change classid 10:1 raqm_tree min 1mbit")?;
    let heard = String::from_utf8(monitor.wait_with_output()?.stdout)?;

    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups";
    let listed = (bench.near.namespace).run(&format!("{nobody} tc -s class show dev near"))?;
    println!("{heard}\n{listed}");
    ensure!(
        listed.matches("class raqm_tree").count() == 1,
        "not only the root is listed"
    );
    for secret in ["Alice", "7Mbit", "192.0.2."] {
        ensure!(
            shown(&bench, "-s")?.contains(secret),
            "root sees no {secret}"
        );
        ensure!(
            !heard.contains(secret) && !listed.contains(secret),
            "{secret} leaks"
        );
    }
    ensure!(heard.contains("10:1"), "the listener heard nothing");
    Ok(())
}
