// SPDX-License-Identifier: GPL-2.0

//! Shares and delays in a tree with real TCP, on a router and on a bridge.

use crate::bench::Device;
use crate::cases::prelude::*;
use aqm_core::uapi::class::MEAN_SOJOURN;
use aqm_lab::{access_point, Provider};
use aqm_tc::ClassUsage;
use std::net::Ipv4Addr;

inventory::submit!(File(|suite| {
    suite
        .each(UserMode, tcp_gets_its_shares, ["router", "bridge"])
        .cost(2);
    suite
        .add(UserMode, hosts_share_a_class_and_its_law_holds_the_delay)
        .cost(1);
    suite
        .each(UserMode, a_call_passes_a_full_access_point, [10, 30])
        .cost(2);
}));

/// A provider whose downloads pass a tree with these words.
fn shaped(is_bridge: bool, words: &str) -> Result<(Provider, Device)> {
    let provider = Provider::new(is_bridge)?;
    let mut edge = Device::open(&provider.shaper, "edge")?;
    edge.root(&format!("raqm_tree match dst {words}"))?;
    Ok((provider, edge))
}

fn host(number: u32) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 1, number as u8)
}

fn tcp_gets_its_shares(place: &&str) -> Result<()> {
    let (mut provider, mut edge) = shaped(*place == "bridge", "bandwidth 20mbit")?;
    // Class 1 is full. Of the 14 Mbit/s that it leaves, minima take 4 and class 7 takes 1, and the
    // rest has five parts: two, two hosts', and that of a host without a class.
    let classes = [
        (0, "max 6mbit", 0, 6.0),
        (1, "weight 10 ip 10.0.1.2", 1, 1.5),
        (1, "weight 30 ip 10.0.1.3", 2, 4.5),
        (0, "weight 2 ip 10.0.1.4", 1, 3.6),
        (0, "min 4mbit ip 10.0.1.5", 2, 5.8),
        (0, "ip 10.0.1.6", 8, 1.8),
        (0, "max 1mbit ip 10.0.1.7", 4, 1.0),
    ];
    for (id, (parent, words, flows, _)) in (1..).zip(classes) {
        edge.add_class(parent, id, words)?;
        provider.download(host(id), flows)?;
    }
    provider.download(host(30), 3)?;
    let rates = provider.settled_rates(12)?;
    println!("{rates:.3?}");
    expect("the link's Mbit/s", rates[0], 19.8..=20.02)?;
    for ((_, words, _, want), got) in classes.into_iter().zip(&rates[1..]) {
        let most = if words.starts_with("max") { 1.01 } else { 1.05 };
        expect(&format!("`{words}`, over {want}"), got / want, 0.95..=most)?;
    }
    Ok(())
}

fn hosts_share_a_class_and_its_law_holds_the_delay() -> Result<()> {
    let (mut provider, mut edge) = shaped(false, "bandwidth 1gbit")?;
    edge.add_class(0, 1, "max 10mbit ip 10.0.1.0/24")?;
    provider.download(host(1), 1)?;
    provider.download(host(2), 4)?;
    expect(
        "the class's Mbit/s",
        provider.settled_rates(8)?[1],
        9.7..=10.1,
    )?;
    let usage = edge.usage()?;
    let [one, many] = ["dst 10.0.1.1", "dst 10.0.1.2"].map(|host| usage[host]["bytes"].as_f64());
    let ratio = one.zip(many).map_or(0.0, |(one, many)| one / many);
    expect("one flow's host over four flows'", ratio, 0.85..=1.1)?;
    let class = ClassUsage::decode(&edge.listed()?[1].1.app);
    let delay = class
        .and_then(|it| it.get(&MEAN_SOJOURN))
        .context("no sojourn")?;
    expect("the mean sojourn, ms", delay as f64 / 1e3, ..20.0)
}

fn a_call_passes_a_full_access_point(&megabits: &u64) -> Result<()> {
    let [busy, idle] = access_point(megabits, 20, false)?;
    expect("the p99 of a busy subscriber's call, ms", busy, ..1.0)?;
    expect("the p99 of an idle one's", idle, ..1.0)
}
