// SPDX-License-Identifier: GPL-2.0

//! `aqmctl apply` beside a firewall and a flowtable, and downloads that are shaped on a `lan`.

use crate::bench::gateway::{configure, Follower, Gateway, BOTH, FILE};
use crate::bench::home::{script, Home, RATES, SHAPED};
use crate::bench::pppoe;
use crate::cases::prelude::*;
use std::{thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(
            UserMode,
            a_call_is_lossless_and_every_rule_filters,
            ["arriving", "lan"],
        )
        .cost(6);
    suite.add(UserMode, a_chain_that_downloads_would_skip_is_named);
    suite
        .add(UserMode, a_flowtable_below_a_vlan_is_named)
        .cost(4);
    suite.add(UserMode, a_flowtable_below_pppoe_is_named);
    suite
        .add(UserMode, lan_counts_only_what_came_by_the_interface)
        .cost(4);
    suite.add(UserMode, two_links_share_a_lan_and_are_repaired);
}));

const TC_DROP: &str = "tc qdisc add dev lan clsact
    tc filter add dev lan egress protocol ip flower ip_proto udp src_port 7002 action drop";

fn expect_blocked(home: &Home, ports: &[u16]) -> Result<()> {
    for &port in ports {
        ensure!(!home.is_answered(port)?, "port {port} is not filtered");
    }
    ensure!(home.is_answered(7000)?, "nothing passes");
    Ok(())
}

fn a_call_is_lossless_and_every_rule_filters(&place: &&str) -> Result<()> {
    let home = Home::new(false)?;
    home.add_flowtable()?;
    home.block(7001, "inet", "forward")?;
    script(&home.router, TC_DROP)?;
    home.block(7003, "netdev", "egress device lan")?;
    let lan = if place == "lan" {
        home.block(7004, "netdev", "ingress device wan")?;
        home.block(7005, "netdev", "egress device br0")?;
        "lan = 'br0'"
    } else {
        home.block(7004, "inet", "prerouting")?;
        home.block(7005, "inet", "postrouting")?;
        ""
    };
    // A flowtable itself skips the chains of the IP layer, and the bridge.
    script(
        &home.router,
        "nft insert rule inet home speed udp sport { 7001, 7004, 7005 } return
         nft insert rule inet home speed udp dport { 7001, 7004, 7005 } return
         nft insert rule inet home speed counter",
    )?;
    expect_blocked(&home, &[7001, 7002, 7003, 7004, 7005])?;
    let load = home.load(4)?;
    let measure = || {
        thread::sleep(Duration::from_secs(3));
        let (trips, goodput) = load.beside(|| home.call(7000, 400))?;
        let worst = trips.iter().copied().fold(0.0, f64::max);
        println!(
            "{} of 400 came back, within {worst:.0} ms; {goodput:.0?} bit/s",
            trips.len()
        );
        anyhow::Ok((trips.len(), worst, goodput))
    };
    expect(
        "the worst round trip unshaped, in ms",
        measure()?.1,
        200.0..2000.0,
    )?;

    home.apply("wan", &format!("{SHAPED}\n{lan}"), 0, &[])?;
    let (answers, worst, goodput) = measure()?;
    ensure!(answers == 400, "the call lost {} packets", 400 - answers);
    expect("the worst round trip, in ms", worst, 20.0..70.0)?;
    for (goodput, rate) in goodput.into_iter().zip(RATES) {
        expect("goodput over the rate", goodput / rate, 0.7..1.0)?;
    }
    let passing = ["upload", "download"].map(|way| format!("{way}: shaped, and packets pass"));
    home.expect("status", 0, &[&passing[0], &passing[1]])?;
    if place == "lan" {
        // Only what the flowtable has not taken comes to this counter.
        let chain = home.router.run("nft list chain inet home speed")?;
        let slow = chain
            .split("packets ")
            .nth(1)
            .and_then(|it| it.split(' ').next());
        expect(
            "packets not offloaded",
            slow.context("no counter")?.parse()?,
            1.0..200.0,
        )?;
    }
    expect_blocked(&home, &[7001, 7002, 7003, 7004, 7005])
}

fn a_chain_that_downloads_would_skip_is_named() -> Result<()> {
    let home = Home::new(false)?;
    // Downloads do not leave by the interface by which they came.
    home.block(7009, "netdev", "egress device wan")?;
    for hook in ["egress device br0", "ingress device wan"] {
        home.apply("wan", SHAPED, 0, &[])?;
        home.block(7001, "netdev", hook)?;
        ensure!(home.is_answered(7001)?, "the redirect does not skip {hook}");
        let chain = "chain \"netdev t7001 guard\"";
        home.expect("status", 1, &[chain, "is being skipped", "upload: shaped"])?;

        home.expect("apply", 1, &[chain, "would switch off", "lan = ["])?;
        expect_blocked(&home, &[7001])?;
        home.expect("status", 1, &["not shaped", "upload: shaped"])?;

        home.router
            .run("nft add table netdev t7001 { flags dormant ; }")?;
        home.expect("apply", 0, &["redirect arrivals"])?;
        home.router.run("nft add table netdev t7001")?;
        home.apply(
            "wan",
            &format!("{SHAPED}\nlan = ['br0']"),
            0,
            &["br0: redirect"],
        )?;
        expect_blocked(&home, &[7001])?;
        home.expect("status", 0, &["download: shaped"])?;
        home.router.run("nft delete table netdev t7001")?;
    }

    // No filter runs after a redirect.
    home.router.run("aqmctl down")?;
    script(
        &home.router,
        "tc qdisc add dev wan clsact
         tc filter add dev wan ingress prio 65535 protocol ip flower ip_proto udp src_port 7001 action drop",
    )?;
    home.apply("wan", SHAPED, 1, &["priority 65535", "would switch off"])?;
    expect_blocked(&home, &[7001])
}

fn packets_through(home: &Home, device: &str) -> Result<u64> {
    let command = format!("tc -j -s qdisc show dev {device} root");
    let qdiscs: serde_json::Value = serde_json::from_str(&home.router.run(&command)?)?;
    qdiscs[0]["packets"].as_u64().context("there is no qdisc")
}

fn a_flowtable_below_a_vlan_is_named() -> Result<()> {
    let home = Home::new(true)?;
    let table = "flowtable \"inet home fast\"";
    home.apply("wan.7", SHAPED, 0, &[])?;
    home.add_flowtable()?;
    home.expect("status", 1, &[table, "upload: NOT", "download: NOT"])?;
    let series = "aqm_shaped{interface=\"wan.7\",direction=\"upload\"} 0";
    home.expect("metrics --config", 0, &[series])?;

    // Who may not read nftables sees the traffic that passes below.
    let load = home.load(1)?;
    thread::sleep(Duration::from_secs(1));
    let unprivileged = format!("setpriv --reuid 65534 --clear-groups aqmctl status {FILE}");
    let before = packets_through(&home, "wan.7")?;
    let message = refusal("a bypass", home.router.run(&unprivileged))?;
    // Linux 6.12's flowtable still sends uploads through the VLAN's device.
    let uploads_pass = packets_through(&home, "wan.7")? > before + 50;
    let verdict = format!("{} of 2 directions", if uploads_pass { 1 } else { 2 });
    ensure!(message.contains(&verdict), "{message}");

    home.router.run("aqmctl down")?;
    home.expect("apply", 1, &[table, "shape wan in place of wan.7"])?;
    ensure!(!home.router.run("tc qdisc show")?.contains("raqm"));

    // That cure works, also where the packets are known by the VLAN by which they came.
    home.apply(
        "wan",
        &format!("{SHAPED}\nlan = 'br0'"),
        0,
        &["wan or wan.7"],
    )?;
    thread::sleep(Duration::from_secs(3));
    let (_, goodput) = load.beside(|| home.call(7000, 200))?;
    for (goodput, rate) in goodput.into_iter().zip(RATES) {
        expect("goodput over the rate", goodput / rate, 0.5..1.0)?;
    }
    home.router.run(&unprivileged).map(drop)
}

fn a_flowtable_below_pppoe_is_named() -> Result<()> {
    let gateway = Gateway::new()?;
    let _session = pppoe::open(gateway.namespace(), "near")?;
    let flowtable = |device| {
        gateway.run(&format!(
            "nft flush ruleset ; add table inet home ; add flowtable inet home fast {{ hook ingress priority 0 ; devices = {{ {device} }} ; }}"
        ))
    };
    configure(&[("ppp0", BOTH)])?;
    flowtable("near")?;
    gateway.expect(
        "apply",
        1,
        &["ppp0 upload: the nftables flowtable", "Take near out"],
    )?;
    flowtable("far")?;
    gateway.expect("apply", 0, &["ppp0: add root"])
}

fn lan_counts_only_what_came_by_the_interface() -> Result<()> {
    let home = Home::new(false)?;
    let shaped = || packets_through(&home, "aqm-wan");
    let lan = |ports| format!("{SHAPED}\nlan = {ports}");
    home.apply(
        "wan",
        &lan("['br0', 'br9']"),
        1,
        &["no device \"br9\"", "nothing was changed"],
    )?;
    home.apply("wan", &lan("'br0'"), 0, &[])?;
    home.hosts.run("ping -c 5 -i 0.2 10.0.0.1")?;
    ensure!(
        home.call(7000, 7)?.len() == 7 && shaped()? == 7,
        "{}",
        shaped()?
    );

    // Downloads that leave by another port pass beside the shaper, and status sees that.
    home.router.run("ip link add guests up type dummy")?;
    home.apply("wan", &lan("'guests'"), 0, &["br0: delete the clsact"])?;
    let _load = home.load(1)?;
    thread::sleep(Duration::from_secs(1));
    home.expect("status", 1, &["download: NOT", "Add to lan"])
}

fn two_links_share_a_lan_and_are_repaired() -> Result<()> {
    let gateway = Gateway::new()?;
    script(
        gateway.namespace(),
        "ip link add main up type dummy\nip link add backup up type dummy",
    )?;
    let state = || anyhow::Ok(gateway.state()? + &gateway.run("tc filter show dev near egress")?);
    let expect_redirects = |count| {
        thread::sleep(Duration::from_secs(2));
        let filters = gateway.run("tc filter show dev near egress")?;
        let working = filters.matches("Redirect to device aqm-").count();
        ensure!(
            working == count && !filters.contains("device *"),
            "{filters}"
        );
        gateway.expect("status", 0, &[])
    };
    let (bare, lines) = (state()?, format!("{BOTH}\nlan = 'near'\noptional = true"));
    configure(&[("main", &lines), ("backup", &lines)])?;
    let follower = Follower::start(gateway.namespace(), "")?;
    expect_redirects(2)?;
    for (damage, count) in [
        ("ip link del aqm-main", 2),
        ("tc qdisc del dev near clsact", 2),
        ("ip link del backup", 1),
        ("ip link add backup up type dummy", 2),
    ] {
        gateway.run(damage)?;
        expect_redirects(count).context(damage)?;
    }
    ensure!(!follower.log()?.contains("Error"), "{}", follower.log()?);
    gateway.run("aqmctl down")?;
    thread::sleep(Duration::from_secs(6));
    ensure!(state()? == bare, "{}", state()?);
    Ok(())
}
