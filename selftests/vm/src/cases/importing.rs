// SPDX-License-Identifier: GPL-2.0

//! An imported configuration beside the qdiscs that sqm-scripts makes of the same file.

use crate::bench::backlog::LENGTH;
use crate::bench::gateway::{Gateway, FILE};
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite.add(UserMode, small_packets_leave_as_fast_as_under_htb);
    suite.add(UserMode, a_quiet_guest_gets_what_cake_gave_it);
    suite.add(UserMode, use_mq_works_on_any_device);
}));

/// Shapes `near` by these settings of sqm-scripts, in place of its qdisc.
fn import(gateway: &mut Gateway, settings: &str) -> Result<()> {
    let _ = gateway.0.near.netlink.delete_root();
    std::fs::write("/tmp/near.iface.conf", settings)?;
    gateway.run(&format!(
        "aqmctl import --force --output {FILE} /tmp/near.iface.conf"
    ))?;
    gateway.run(&format!("aqmctl apply {FILE}")).map(drop)
}

fn small_packets_leave_as_fast_as_under_htb() -> Result<()> {
    let mut gateway = Gateway::new()?;
    let near = &mut gateway.0.near;
    near.root("stab mtu 2047 tsize 512 overhead 20 linklayer ethernet htb default 1")?;
    near.tc("class add parent 10: classid 10:1 htb rate 1mbit burst 1 cburst 1")?;
    let before = gateway.0.pace_of(Frame::udp(100), 40)?;
    import(
        &mut gateway,
        "UPLINK=1000\nDOWNLINK=0\nSCRIPT=simplest.qos\nLINKLAYER=ethernet\nOVERHEAD=20",
    )?;
    let after = gateway.0.pace_of(Frame::udp(100), 40)?;
    expect_close("packets a second", after, before)
}

/// The device faces the guests. One of them fetches from five servers, and the other from one.
fn a_quiet_guest_gets_what_cake_gave_it() -> Result<()> {
    let flows = Vec::from_iter((1..=6).map(|server| Frame {
        source: server,
        destination: if server == 1 { 11 } else { 12 },
        ..Frame::udp(LENGTH).to_port(server as u16)
    }));
    let mut gateway = Gateway::new()?;
    gateway.0.near.root("cake bandwidth 4mbit nat besteffort")?;
    let before = gateway.0.steady_shares(&flows)?.of_flows[0];
    import(
        &mut gateway,
        "UPLINK=4000\nDOWNLINK=0\nSCRIPT=piece_of_cake.qos",
    )?;
    let after = gateway.0.steady_shares(&flows)?.of_flows[0];
    expect("its share under cake", before, 0.35..0.5)?;
    expect("its share after the import", after, before - 0.03..0.5)
}

fn use_mq_works_on_any_device() -> Result<()> {
    for queues in [1, 4] {
        let mut gateway = Gateway(Bench::bare(&format!("numtxqueues {queues}"))?);
        import(&mut gateway, "UPLINK=4000\nDOWNLINK=9000\nUSE_MQ=1")?;
        let root = gateway.root("near")?;
        ensure!(queues == 1 || root["kind"] == "raqm_mq", "{root}");
        gateway.run(&format!("aqmctl status {FILE}"))?;
        gateway.0.carries_traffic()?;
    }
    Ok(())
}
