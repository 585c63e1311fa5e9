// SPDX-License-Identifier: GPL-2.0

//! Who may learn the hosts' addresses and rates.

use crate::bench::modules::{is_loaded, MODULE};
use crate::cases::prelude::*;
use crate::harness::guest::unprivileged;
use aqm_core::uapi::class::SIDE;
use aqm_netlink::Netlink;
use nix::net::if_::if_nametoindex;
use nix::unistd::{seteuid, Uid};
use std::process::Command;

inventory::submit!(File(|suite| {
    let subjects = || kinds().chain(multiqueue_kinds());
    suite
        .each(Stock, tc_lists_hosts_only_with_cap_net_admin, subjects())
        .sample(1);
    suite.each(UserMode, no_notification_has_a_host, subjects());
    suite.each(UserMode, a_lent_socket_gets_no_host, subjects());
    suite
        .each(Stock, a_container_sees_its_own_hosts, kinds())
        .sample(1);
}));

/// The source of a [`Frame`].
const HOST: &str = "192.0.2.1";
const NOBODY: &str = "--reuid=65534 --regid=65534 --clear-groups";

fn with_a_host(subject: &Subject) -> Result<Bench> {
    let mut bench = Bench::new(&format!("{subject} gateway"))?;
    bench.carries_traffic()?;
    ensure!(bench.near.hosts()?.len() == 1, "root sees no host");
    Ok(bench)
}

fn tc_lists_hosts_only_with_cap_net_admin(subject: &Subject) -> Result<()> {
    let bench = with_a_host(subject)?;
    let admin = format!("{NOBODY} --inh-caps=+net_admin --ambient-caps=+net_admin");
    let elsewhere = format!("{NOBODY} unshare --map-root-user");
    for (who, may_see) in [
        (&*admin, true),
        (NOBODY, false),
        (&elsewhere, false),
        ("--bounding-set=-net_admin", false),
    ] {
        let line = format!("{who} tc -s -j class show dev near");
        let run = || Ok(Command::new("setpriv").args(line.split(' ')).output()?);
        let output = bench.near.namespace.enter(run)?;
        let [listing, note] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        println!("setpriv {line}:\n{listing}{note}");
        ensure!(output.status.success(), "tc failed");
        serde_json::from_str::<serde_json::Value>(&listing)?;
        ensure!(listing.contains("voice"), "the tiers are missing");
        ensure!(listing.contains(HOST) == may_see, "the host is wrong");
        let notes = note.matches("CAP_NET_ADMIN").count();
        ensure!(notes == usize::from(!may_see), "tc explains {notes} times");
    }
    Ok(())
}

/// The kernel sends its answer about one class to all who listen, whoever asked.
fn no_notification_has_a_host(subject: &Subject) -> Result<()> {
    let mut bench = with_a_host(subject)?;
    let [tier, host] = [bench.near.tiers()?, bench.near.hosts()?].map(|it| it[0].handle.0 & 0xffff);
    bench.near.netlink.class_counters(tier)?;
    let answer = bench.near.netlink.class_counters(host);
    refusal("a request for a host's class", answer).map(drop)
}

/// As when a user gives a socket to a set-user-ID program as its output.
fn a_lent_socket_gets_no_host(subject: &Subject) -> Result<()> {
    let bench = with_a_host(subject)?;
    let classes = bench.near.namespace.enter(|| {
        seteuid(Uid::from_raw(65534))?;
        let socket = Netlink::open();
        seteuid(Uid::from_raw(0))?;
        Ok(socket?.classes(if_nametoindex("near")?)?)
    })?;
    ensure!(!classes.is_empty(), "there are no classes");
    let host = classes
        .iter()
        .find(|it| it.stats().contains_key(&SIDE.attr));
    ensure!(host.is_none(), "the socket got {host:?}");
    Ok(())
}

fn a_container_sees_its_own_hosts(subject: &Subject) -> Result<()> {
    // Only the machine's root may load the module.
    if !is_loaded(MODULE)? {
        Bench::new(subject.kind.name)?;
    }
    unprivileged(|| with_a_host(subject).map(drop))
}
