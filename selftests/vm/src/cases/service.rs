// SPDX-License-Identifier: GPL-2.0

//! Several files, optional links, JSON, and `aqmctl apply --follow` on a machine that is short of
//! something.

use crate::bench::gateway::{configure, expect_aqmctl, Follower, Gateway, BOTH, FILE};
use crate::cases::prelude::*;
use serde_json::Value;
use std::os::unix::fs::{chown, PermissionsExt};
use std::{fs, thread, time::Duration};

inventory::submit!(File(|suite| {
    suite.add(UserMode, a_file_removes_only_what_it_made);
    suite.add(UserMode, an_optional_link_may_be_absent_or_down);
    suite.add(UserMode, apply_and_down_print_json);
    suite.add(UserMode, down_holds_or_says_why_not);
    suite.add(UserMode, the_unit_reads_the_files_that_root_reads);
    suite.add(UserMode, ranges_get_their_descriptors_or_are_refused);
    suite
        .add(Stock, a_missing_module_costs_only_downloads)
        .cost(4);
}));

fn a_file_removes_only_what_it_made() -> Result<()> {
    let gateway = Gateway::new()?;
    let other = |command: &str, lines: &str| {
        fs::write("/tmp/other.toml", format!("[[interface]]\n{lines}"))?;
        gateway.run(&format!("aqmctl {command} /tmp/../tmp/other.toml"))
    };
    let is_shaped = |device| {
        gateway
            .root(device)
            .is_ok_and(|root| root["kind"] == "raqm")
    };
    gateway.apply(&[("near", "download = '9mbit'")])?;
    other("apply", &format!("name = 'far'\n{BOTH}"))?;
    gateway.expect("apply", 0, &["Nothing to change"])?;
    ensure!(["aqm-near", "far", "aqm-far"].into_iter().all(is_shaped));

    // It drops its own interface, and shapes the other direction of the first file's.
    other("apply", "name = 'near'\nupload = '1mbit'")?;
    ensure!(
        is_shaped("near") && is_shaped("aqm-near") && !is_shaped("far") && !is_shaped("aqm-far")
    );
    gateway.expect("status", 0, &[])?;
    other("down", "name = 'far'\nupload = '1mbit'")?;
    ensure!(!is_shaped("near") && is_shaped("aqm-near"));
    Ok(())
}

fn an_optional_link_may_be_absent_or_down() -> Result<()> {
    let gateway = Gateway::new()?;
    let backup = format!("{BOTH}\noptional = true");
    gateway.apply(&[("near", BOTH), ("backup", &backup)])?;
    let expect_away = || {
        gateway.expect("status", 0, &["backup: absent or down"])?;
        let metrics = gateway.run(&format!("aqmctl metrics --config {FILE}"))?;
        ensure!(
            metrics.contains("interface=\"near\"") && !metrics.contains("interface=\"backup\"")
        );
        Ok(())
    };
    expect_away()?;
    gateway.run("ip link add backup type dummy")?;
    expect_away()?;
    gateway.run("ip link set backup up")?;
    gateway.expect("status", 1, &["backup upload: NOT"])?;
    gateway.expect("apply", 0, &["backup: add root"])?;
    gateway.expect("status", 0, &["backup download: shaped"])
}

fn apply_and_down_print_json() -> Result<()> {
    let gateway = Gateway::new()?;
    configure(&[("near", BOTH)])?;
    for (command, steps) in [("apply -n", 5), ("apply", 5), ("apply", 0), ("down", 5)] {
        let printed: Value =
            serde_json::from_str(&gateway.run(&format!("aqmctl -j {command} {FILE}"))?)?;
        let list = printed["steps"].as_array().context("there are no steps")?;
        ensure!(
            list.len() == steps && list.iter().all(|it| it["interface"] == "near"),
            "{printed}"
        );
    }
    gateway.run("nft add table netdev t ; add chain netdev t c { type filter hook ingress device near priority 0 ; }")?;
    gateway.expect(
        "-j apply",
        1,
        &["\"problems\":[{\"cause\":\"it is not shaped"],
    )?;
    gateway.expect("-j apply --follow", 2, &["no JSON"])
}

/// While it lives, `/run/aqmctl` has no room for a file.
struct FullDirectory<'a>(&'a Gateway);

impl Drop for FullDirectory<'_> {
    fn drop(&mut self) {
        let _ = self.0.run("umount /run/aqmctl");
    }
}

fn down_holds_or_says_why_not() -> Result<()> {
    let gateway = Gateway::new()?;
    fs::create_dir_all("/run/aqmctl")?;
    gateway.run("mount -t tmpfs -o size=4k,nr_inodes=1 full /run/aqmctl")?;
    let _full = FullDirectory(&gateway);
    configure(&[("near", BOTH)])?;
    let follower = Follower::start(gateway.namespace(), "")?;
    let shaped = gateway.state()?;
    gateway.expect("down", 1, &["would shape again", "No space left"])?;
    gateway.expect_state(&shaped)?;
    drop(follower);
    gateway.expect("down", 0, &["near: delete the root qdisc"])
}

fn the_unit_reads_the_files_that_root_reads() -> Result<()> {
    let unit = include_str!("../../../../tc-tool/systemd/aqmctl.service");
    let set = unit
        .lines()
        .find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let set = set.context("the unit has no bounding set")?.to_lowercase();
    let set = set.replace(' ', ",").replace("cap_", "+");
    let (gateway, private) = (Gateway::new()?, "/tmp/private.toml");
    configure(&[("near", BOTH)])?;
    fs::copy(FILE, private)?;
    fs::set_permissions(private, fs::Permissions::from_mode(0o600))?;
    chown(private, Some(1000), Some(1000))?;
    gateway.run(&format!(
        "setpriv --bounding-set -all,{set} aqmctl apply {private}"
    ))?;
    ensure!(gateway.root("near")?["kind"] == "raqm");
    Ok(())
}

fn ranges_get_their_descriptors_or_are_refused() -> Result<()> {
    let mut gateway = Gateway::new()?;
    let names = Vec::from_iter((0..40).map(|index| format!("wan{index}")));
    for name in &names {
        gateway.0.ip(&format!("link add {name} up type dummy"))?;
    }
    let write = |max: &str| {
        let lines =
            format!("upload = {{ min = '1mbit', max = '{max}' }}\nreflectors = ['192.0.2.1']");
        configure(&Vec::from_iter(
            names.iter().map(|name| (name.as_str(), lines.as_str())),
        ))
    };
    write("9mbit")?;
    let run = gateway.run(&format!("prlimit --nofile=32 aqmctl apply --follow {FILE}"));
    let message = refusal("a hard limit", run)?;
    ensure!(message.contains("need 144 open files"), "{message}");

    let follower = Follower::start(gateway.namespace(), "prlimit --nofile=32:4096")?;
    write("2mbit")?;
    follower.await_line("wan39: change root")?;
    thread::sleep(Duration::from_secs(1));
    ensure!(!follower.log()?.contains("Error"), "{}", follower.log()?);
    Ok(())
}

fn a_missing_module_costs_only_downloads() -> Result<()> {
    for module in ["cls_u32", "ifb"] {
        let gateway = Gateway::new()?;
        let _missing = crate::bench::modules::Missing::new(module)?;
        configure(&[("near", BOTH)])?;
        gateway.expect(
            "apply",
            1,
            &[&format!("module {module}"), "rest of the file is in effect"],
        )?;
        let state = gateway.state()?;
        ensure!(
            state.matches("raqm").count() == 1 && !state.contains("clsact"),
            "{state}"
        );
        expect_aqmctl(
            gateway.namespace(),
            "doctor",
            1,
            &[&format!("without {module}")],
        )?;
    }
    Ok(())
}
