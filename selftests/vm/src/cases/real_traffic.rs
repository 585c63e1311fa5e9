// SPDX-License-Identifier: GPL-2.0

//! Traffic that is not bulk TCP: bursts, video, calls, local senders, tunnels and tagged frames.

use super::encapsulation::MARKING;
use crate::bench::frame::{checksum, Offload, CE, ECT, ETHERNET};
use crate::bench::{scenario::run, Device, Source};
use crate::cases::prelude::*;
use aqm_bench::Namespace;
use aqm_lab::GroupSummary;
use aqm_netlink::attribute::field;
use socket2::SockRef;
use std::{fs, net::UdpSocket, thread, time::Duration};

inventory::submit!(File(|suite| {
    let bursts = cross(kinds_and_flows(), &["datagrams", "fragments", "video"]);
    suite
        .each(Stock, an_idle_link_absorbs_a_burst, bursts)
        .cost(1)
        .sample(6);
    suite
        .add(Stock, a_call_above_its_share_waits_under_100_ms)
        .cost(3);
    suite
        .each(Stock, a_local_socket_gets_to_block, kinds_and_flows())
        .cost(1)
        .sample(3);
    suite
        .add(Stock, a_call_inside_wireguard_is_a_flow_of_its_own)
        .cost(4);
    let classless = kinds().filter(|subject| subject.kind.classes.is_empty());
    suite
        .each(Stock, a_mark_spares_the_inner_vlan_tag, classless)
        .cost(1)
        .sample(1);
    suite
        .each(Stock, a_change_counts_no_overlimit, kinds_and_flows())
        .sample(3);
    suite
        .add(Stock, the_lab_times_packets_through_nat_in_both_directions)
        .cost(3);
}));

const CALL: &str = "name = 'call', kind = 'udp', interval = '20ms', size = 214, rtt = '30ms'";

fn an_idle_link_absorbs_a_burst(&With(subject, burst): &With<&str>) -> Result<()> {
    // The link needs 99, 50 and 42 ms for these: more than the ceiling, and less than `max-burst`.
    let keys = match burst {
        "datagrams" => "interval = '1s', size = 1242, burst = 100",
        "fragments" => "interval = '1s', size = 60_042, burst = 1",
        _ => "rate = '2.7mbit', size = 1242, burst = 8, key_burst = 42, key_every = 30",
    };
    let result = run(
        &format!("{subject} bandwidth 10mbit"),
        "10mbit",
        "duration = 3\nwindow = [{ name = 'all', from = 0 }]",
        &format!("{{ kind = 'udp', rtt = '30ms', {keys} }}"),
    )?;
    let bursts = &result.steady().groups[0];
    expect("broken bursts", bursts.unfinished as f64, ..=0.0)?;
    expect("whole bursts", bursts.completion_ms.count as f64, 3.0..)
}

fn a_call_above_its_share_waits_under_100_ms() -> Result<()> {
    let traffic = format!("{{ kind = 'bulk', flows = 16, rtt = '30ms' }}, {{ {CALL} }}");
    let result = run(
        "raqm bandwidth 1mbit flows 1024 besteffort",
        "1mbit",
        "duration = 15",
        &traffic,
    )?;
    let call = result.steady().group("call").context("no call")?;
    // Its share is two thirds of its rate, and small packets may go beyond that.
    expect("its loss", call.loss, ..0.2)?;
    expect("its median delay in ms", call.delay_ms.p50, ..100.0)
}

/// The socket's buffer holds some 90 datagrams. If they may queue, it blocks and paces the writer.
fn a_local_socket_gets_to_block(subject: &Subject) -> Result<()> {
    const SENT: usize = 2000;
    let mut bench = Bench::bare("")?;
    bench.ip("address add 192.0.2.1/24 dev near")?;
    bench.near.tc("qdisc add root handle 1: htb default 1")?;
    bench
        .near
        .tc("class add parent 1: classid 1:1 htb rate 20mbit quantum 1514")?;
    bench
        .near
        .tc(&format!("qdisc add parent 1:1 handle 10: {subject}"))?;
    let socket = bench
        .near
        .namespace
        .enter(|| Ok(UdpSocket::bind("192.0.2.1:0")?))?;
    // The kernel doubles this, to the 208 KB that most systems give a socket.
    SockRef::from(&socket).set_send_buffer_size(104 << 10)?;
    for _ in 0..SENT {
        socket.send_to(&[0; 1200], "192.0.2.2:9")?;
    }
    expect(
        "the share that arrives",
        bench.drain()?.len() as f64 / SENT as f64,
        0.75..,
    )
}

/// Joins two namespaces by the veth pair `wire`, and by WireGuard over it as 10.9.0.1 and 10.9.0.2.
fn tunnel() -> Result<[Namespace; 2]> {
    let ends = [Namespace::new()?, Namespace::new()?];
    let peer = ends[1].path();
    ends[0].run(&format!(
        "ip link add wire type veth peer name wire netns {peer}"
    ))?;
    let mut keys = Vec::new();
    for (host, end) in (1..).zip(&ends) {
        let lines = [
            format!("address add 192.0.2.{host}/24 dev wire"),
            "link set wire up".into(),
            "link add wg0 up type wireguard".into(),
            format!("address add 10.9.0.{host}/24 dev wg0"),
        ];
        end.batch("ip", &lines)?;
        let key = std::env::temp_dir().join("wireguard.key");
        fs::write(&key, end.run("wg genkey")?)?;
        end.run(&format!(
            "wg set wg0 listen-port 51820 private-key {}",
            key.display()
        ))?;
        fs::remove_file(key)?;
        keys.push(end.run("wg show wg0 public-key")?);
    }
    for (end, (key, host)) in ends.iter().zip([(&keys[1], 2), (&keys[0], 1)]) {
        end.run(&format!(
            "wg set wg0 peer {key} allowed-ips 10.9.0.{host} endpoint 192.0.2.{host}:51820"
        ))?;
    }
    Ok(ends)
}

/// WireGuard leaves the inner flow's hash on the packet that it encrypts.
fn a_call_inside_wireguard_is_a_flow_of_its_own() -> Result<()> {
    const CALL_PACKETS: u32 = 150;
    let [near, far] = tunnel()?;
    let open = |end: &Namespace, address: &str| end.enter(|| Ok(UdpSocket::bind(address)?));
    let (inbox, _discard) = (open(&far, "10.9.0.2:5004")?, open(&far, "10.9.0.2:9")?);
    inbox.set_read_timeout(Some(Duration::from_secs(10)))?;
    let call = open(&near, "10.9.0.1:0")?;
    call.connect(inbox.local_addr()?)?;
    call.send(&[])?;
    inbox.recv(&mut []).context("the tunnel does not come up")?;

    let mut wire = Device::open(&near, "wire")?;
    wire.root("raqm bandwidth 3mbit flows 1024 besteffort")?;
    let mut floods = Vec::new();
    for _ in 0..4 {
        let flood = open(&near, "10.9.0.1:0")?;
        SockRef::from(&flood).set_send_buffer_size(1 << 20)?;
        floods.push(flood);
    }
    // Together the floods send 4.2 Mbit/s. The call takes each place among them in turn.
    let mut received = 0;
    inbox.set_nonblocking(true)?;
    let mut receive = || received += std::iter::from_fn(|| inbox.recv(&mut []).ok()).count();
    repeat(50.0, f64::from(CALL_PACKETS) / 50.0, |turn| {
        for (place, flood) in (0..).zip(floods.iter().chain(&floods)) {
            flood.send_to(&[0; 1250], "10.9.0.2:9")?;
            if place == turn % 8 {
                call.send(&[0; 172])?;
            }
        }
        receive();
        Ok(())
    })?;
    wire.drain()?;
    thread::sleep(Duration::from_millis(100));
    receive();
    expect("drops", wire.subject()?.counters.drops.into(), 1.0..)?;
    expect(
        "the call's lost packets",
        f64::from(CALL_PACKETS) - received as f64,
        ..=0.0,
    )
}

/// A received frame loses its outer tag to the skb, so the inner one lies where IP's header would.
/// VLAN 101 reads there as ECT(1), and a mark makes it 103.
fn a_mark_spares_the_inner_vlan_tag(subject: &Subject) -> Result<()> {
    const TAGS: [u8; 8] = [0x81, 0, 0, 5, 0x81, 0, 0, 101];
    const ADDRESSES: usize = 12;
    let mut bench = Bench::new(&format!("{subject} {MARKING}"))?;
    for line in [
        "link add bridge0 type bridge mcast_snooping 0",
        "link add feed type veth peer name port",
        "link set port master bridge0 up",
        "link set near master bridge0",
        "link set feed up",
        "link set bridge0 up",
    ] {
        bench.ip(line)?;
    }
    // The bridge may take a second to hear that its ports are up.
    thread::sleep(Duration::from_millis(1500));
    let mut frame = Frame {
        ecn: ECT,
        ..Frame::udp(500)
    }
    .bytes();
    frame.splice(ADDRESSES..ADDRESSES, TAGS);
    let feed = Source::open(&bench.near.namespace, "feed")?;
    repeat(80.0, 3.0, |_| {
        Ok(feed.send_bytes(Offload::default(), &frame)?)
    })?;

    let arrivals = bench.drain()?;
    expect("arrivals", arrivals.len() as f64, 100.0..)?;
    for arrival in &arrivals {
        let vlan = u16::from_be_bytes(field(&arrival.bytes, ETHERNET));
        ensure!(vlan == 101, "a frame left on VLAN {vlan}");
        ensure!(
            checksum(&arrival.bytes[ETHERNET + 4..][..20]) == 0,
            "a header's checksum is wrong"
        );
    }
    let marked = arrivals.iter().filter(|a| a.ecn_after(4) == CE).count() as f64;
    let dropped = f64::from(bench.near.subject()?.counters.drops);
    expect("marks and drops", marked + dropped, 1.0..)
}

fn a_change_counts_no_overlimit(subject: &Subject) -> Result<()> {
    // The first packet holds the link for 1.5 s, and the others wait.
    let mut bench = Bench::new(&format!("{subject} bandwidth 8kbit target 10s"))?;
    bench.source.burst(Frame::udp(1500), 4)?;
    let mut counts = |change: &str| {
        bench
            .near
            .change(&format!("{} {change}", subject.kind.name))?;
        let qdisc = bench.near.subject()?;
        let overlimits = u64::from(qdisc.counters.overlimits) + qdisc.stat(&shared::OVERLIMIT);
        anyhow::Ok((qdisc.counters.qlen, overlimits))
    };
    // A packet may leave between two changes, and then the shaper rightly counts one.
    let mut before = counts("rtt 50ms")?;
    for _ in 0..3 {
        let after = counts("rtt 50ms")?;
        if after.0 == before.0 && after.0 > 0 {
            return expect("new overlimits", (after.1 - before.1) as f64, ..=0.0);
        }
        before = after;
    }
    bail!("the backlog did not stand still")
}

/// A datagram's delay is measured at its two ends, so it checks what the router's tap says.
fn the_lab_times_packets_through_nat_in_both_directions() -> Result<()> {
    let settings = "duration = 3\nnat = true\noffloads = true
        link = [{ rate = '4mbit' }, { rate = '2mbit', reverse = true }]";
    let traffic = format!(
        "{{ name = 'download', kind = 'bulk', host = 1, rtt = '30ms' }},
        {{ name = 'upload', kind = 'bulk', host = 1, reverse = true, rtt = '30ms' }},
        {{ {}, host = 2 }}, {{ {}, host = 2, reverse = true }}",
        CALL.replace("call", "down"),
        CALL.replace("call", "up"),
    );
    let result = run(
        "cake bandwidth $link_rate flowblind nat",
        "",
        settings,
        &traffic,
    )?;
    let window = result.steady();
    for (link, name) in window.links.iter().zip(["down", "up"]) {
        let all = link.sojourn_ms().context("no sojourn times")?;
        expect(
            "packets timed, over those sent",
            all.count as f64 / link.sent as f64,
            0.95..=1.05,
        )?;
        expect("utilisation", link.utilisation, 0.5..=1.01)?;
        let call = link
            .group_sojourn_ms(name)
            .context("the call was not timed")?;
        let GroupSummary { delay_ms, .. } = window.group(name).context("no call")?;
        expect(
            "its delay less its sojourn, in ms",
            delay_ms.mean - call.mean,
            -0.5..0.5,
        )?;
    }
    Ok(())
}
