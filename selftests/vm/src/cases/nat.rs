// SPDX-License-Identifier: GPL-2.0

//! Hosts behind a masquerading router, which shapes uploads on `wan` and downloads on an `ifb`.

use crate::bench::frame::{Offload, Wrapping, EF, ETHERNET};
use crate::bench::{Ack, Device, Source};
use crate::cases::prelude::*;
use aqm_bench::{Namespace, TcSocket};
use std::net::UdpSocket;
use std::{fmt, thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(
            UserMode,
            hosts_are_seen_through_nat_both_ways,
            cross(kinds(), &[Uplink::Plain, Uplink::TwoTags]),
        )
        .cost(1);
    suite.each(UserMode, hosts_are_seen_on_the_inside_too, kinds());
    suite.each(
        UserMode,
        classes_are_found_through_nat,
        [Uplink::Plain, Uplink::TwoTags],
    );
    suite.add(UserMode, pings_to_one_server_name_their_hosts);
    suite.each(UserMode, a_forwarded_port_names_its_host, kinds());
    suite.each(UserMode, wrapped_downloads_name_their_host, kinds());
    suite.each(UserMode, hosts_share_equally_past_a_flowtable, kinds());
    suite
        .each(Stock, hosts_are_seen_inside_6in4, kinds())
        .sample(1);
    suite
        .each(Debug, a_gateway_survives_garbage_and_dumps, kinds())
        .cost(20)
        .sample(1);
}));

/// A [`Frame`] goes from the first of these to the second.
const SERVER: &str = "192.0.2.1";
const PUBLIC: &str = "192.0.2.2";
/// The source port of a [`Frame`], and the port from which every host sends.
const SERVER_PORT: u16 = 40_000;
const HOST_PORT: u16 = 7000;
/// Each host, and the datagrams that it sends in an exchange. It gets two answers to each.
const HOSTS: [(&str, u64); 2] = [("10.0.0.11", 3), ("10.0.0.12", 5)];

/// What lies between the router's public address and the device `wan`.
#[derive(Clone, Copy, Debug)]
enum Uplink {
    Plain,
    TwoTags,
}

impl fmt::Display for Uplink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Uplink {
    /// The lines that give `address` to `device`, or to a link above it.
    fn lines(self, device: &str, address: &str) -> String {
        match self {
            Self::Plain => format!("address add {address}/24 dev {device}"),
            Self::TwoTags => format!(
                "link add outer link {device} up arp off type vlan protocol 802.1ad id 5
                 link add inner link outer up arp off type vlan id 7
                 address add {address}/24 dev inner"
            ),
        }
    }
}

struct Home {
    router: Namespace,
    up: Device,
    down: Device,
    lan: Namespace,
    provider: Namespace,
}

fn bind(namespace: &Namespace, address: &str, port: u16) -> Result<UdpSocket> {
    let socket = namespace.enter(|| Ok(UdpSocket::bind((address, port))?))?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(socket)
}

/// Fails unless the device's hosts are these, on that side, with `copies` times their packets.
fn expect_hosts(device: &Device, side: &str, hosts: &[(&str, u64)], copies: u64) -> Result<()> {
    let classes = device.usage()?.into_iter();
    // IPv6 talks to its neighbours from link-local addresses, or from none.
    let is_chatter =
        |host: &str| host == "::" || host.starts_with("fe80") || host.starts_with("ff");
    let classes = classes.filter(|(_, it)| it["host"].as_str().is_some_and(|it| !is_chatter(it)));
    let seen = Vec::from_iter(classes.map(|(name, it)| (name, it["packets"].as_u64())));
    let wanted =
        (hosts.iter()).map(|(host, count)| (format!("{side} {host}"), Some(count * copies)));
    ensure!(
        seen == Vec::from_iter(wanted),
        "{} has {seen:?}",
        device.name
    );
    Ok(())
}

impl Home {
    fn new(uplink: Uplink) -> Result<Self> {
        let (lan, router, provider) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        // With one hardware address everywhere, no ARP enters the queues.
        let alike = "address 02:00:00:00:00:02 numtxqueues 1 numrxqueues 1";
        let (inside, outside) = (lan.path(), provider.path());
        let devices = format!(
            "link add wan up arp off {alike} type veth peer name line netns {outside} {alike}
             link add lan up arp off {alike} type veth peer name line netns {inside} {alike}
             link add download up type ifb
             {}
             address add 10.0.0.1/24 dev lan",
            uplink.lines("wan", PUBLIC)
        );
        router.batch_text("ip", &devices)?;
        let up = "link set line up arp off";
        let address = |host| format!("address add {host}/24 dev line");
        provider.batch_text("ip", &format!("{up}\n{}", uplink.lines("line", SERVER)))?;
        let hosts = HOSTS.map(|(host, _)| address(host)).join("\n");
        lan.batch_text("ip", &format!("{up}\n{hosts}\nroute add default dev line"))?;
        router.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        router.run(
            "nft add table ip home ; add chain ip home hide { type nat hook postrouting \
             priority 100 ; } ; add rule ip home hide oifname != lan masquerade",
        )?;
        let mut up = Device::open(&router, "wan")?;
        up.tc("qdisc add clsact")?;
        up.tc("filter add ingress matchall action mirred egress redirect dev download")?;
        let down = Device::open(&router, "download")?;
        Ok(Self {
            router,
            up,
            down,
            lan,
            provider,
        })
    }

    fn shape(&mut self, words: &str) -> Result<()> {
        self.up.root(words)?;
        self.down.root(&format!("{words} ingress"))
    }

    /// Every host talks to the server. They all use one port, so NAT must change that too.
    fn exchange(&self) -> Result<()> {
        let (server, mut buffer) = (bind(&self.provider, SERVER, SERVER_PORT)?, [0; 100]);
        for (host, count) in HOSTS {
            let client = bind(&self.lan, host, HOST_PORT)?;
            for _ in 0..count {
                client.send_to(&buffer, (SERVER, SERVER_PORT))?;
                let (_, seen) = server.recv_from(&mut buffer).context("no request came")?;
                ensure!(seen.ip().to_string() == PUBLIC, "{seen} is not hidden");
                for _ in 0..2 {
                    server.send_to(&buffer, seen)?;
                    client.recv(&mut buffer).context("no answer came")?;
                }
            }
        }
        Ok(())
    }
}

fn hosts_are_seen_through_nat_both_ways(&With(subject, uplink): &With<Uplink>) -> Result<()> {
    let mut home = Home::new(uplink)?;
    let together = [(PUBLIC, HOSTS.iter().map(|(_, count)| count).sum())];
    for (word, hosts) in [("nat", &HOSTS[..]), ("nonat", &together)] {
        home.shape(&format!("{subject} bandwidth 10mbit gateway {word}"))?;
        home.exchange()?;
        expect_hosts(&home.up, "src", hosts, 1).context(word)?;
        expect_hosts(&home.down, "dst", hosts, 2).context(word)?;
    }
    Ok(())
}

fn pings_to_one_server_name_their_hosts() -> Result<()> {
    let mut home = Home::new(Uplink::Plain)?;
    home.shape("raqm bandwidth 10mbit gateway")?;
    for (host, count) in HOSTS {
        (home.lan).run(&format!("ping -c {count} -i 0.01 -I {host} {SERVER}"))?;
    }
    expect_hosts(&home.up, "src", &HOSTS, 1)?;
    expect_hosts(&home.down, "dst", &HOSTS, 1)
}

fn classes_are_found_through_nat(&uplink: &Uplink) -> Result<()> {
    let mut home = Home::new(uplink)?;
    home.shape("raqm_tree bandwidth 10mbit gateway")?;
    for device in [&mut home.up, &mut home.down] {
        for (id, (host, _)) in (1..).zip(HOSTS) {
            device.add_class(0, id, &format!("ip {host}"))?;
        }
    }
    home.exchange()?;
    for (device, copies) in [(&mut home.up, 1), (&mut home.down, 2)] {
        let seen = device.class_packets()?;
        let is_right = seen[1..] == HOSTS.map(|(_, count)| count * copies);
        ensure!(is_right, "{} has {seen:?}", device.name);
    }
    Ok(())
}

/// On the port that faces the hosts, and on an `ifb` that takes what comes or goes there.
fn hosts_are_seen_on_the_inside_too(subject: &Subject) -> Result<()> {
    let home = Home::new(Uplink::Plain)?;
    let mut port = Device::open(&home.router, "lan")?;
    port.root(&format!("{subject} gateway dual-dsthost"))?;
    home.exchange()?;
    expect_hosts(&port, "dst", &HOSTS, 2)?;

    home.router.run("ip link add inside up type ifb")?;
    let mut ifb = Device::open(&home.router, "inside")?;
    port.tc("qdisc add clsact")?;
    for (hook, side, copies) in [("egress", "dst", 2), ("ingress", "src", 1)] {
        ifb.root(&format!("{subject} gateway dual-{side}host"))?;
        port.tc(&format!(
            "filter add {hook} matchall action mirred egress redirect dev inside"
        ))?;
        home.exchange()?;
        expect_hosts(&ifb, side, &HOSTS, copies).context(hook)?;
        port.tc(&format!("filter del {hook}"))?;
    }
    Ok(())
}

fn a_forwarded_port_names_its_host(subject: &Subject) -> Result<()> {
    let (mut home, (host, _)) = (Home::new(Uplink::Plain)?, HOSTS[1]);
    home.router.run(&format!(
        "nft add chain ip home open {{ type nat hook prerouting priority -100 ; }} ; \
         add rule ip home open udp dport 80 dnat to {host}:{HOST_PORT}"
    ))?;
    home.shape(&format!("{subject} gateway"))?;
    let mut port = Device::open(&home.router, "lan")?;
    port.root(&format!("{subject} gateway dual-dsthost"))?;
    let visitor = bind(&home.provider, SERVER, SERVER_PORT)?;
    let server = bind(&home.lan, host, HOST_PORT)?;
    for _ in 0..3 {
        visitor.send_to(&[0], (PUBLIC, 80))?;
        server.send_to(&[0], server.recv_from(&mut [0])?.1)?;
        visitor.recv(&mut [0])?;
    }
    expect_hosts(&home.up, "src", &[(host, 3)], 1)?;
    expect_hosts(&port, "dst", &[(host, 3)], 1)?;
    // The first packet arrives before there is a connection.
    expect_hosts(&home.down, "dst", &[(host, 2), (PUBLIC, 1)], 1)
}

/// As on the device below a PPPoE link, or below a tunnel in which the router masquerades.
fn wrapped_downloads_name_their_host(subject: &Subject) -> Result<()> {
    let mut home = Home::new(Uplink::Plain)?;
    home.exchange()?;
    let source = Source::open(&home.provider, "line")?;
    for wrapping in [Wrapping::Vlan, Wrapping::Pppoe, Wrapping::Tunnel] {
        home.shape(&format!("{subject} gateway"))?;
        // The first host has kept its port.
        let frame = Frame::udp(100).to_port(HOST_PORT);
        source.send(Frame { wrapping, ..frame })?;
        home.down.drain()?;
        expect_hosts(&home.down, "dst", &[(HOSTS[0].0, 1)], 1).context(wrapping)?;
    }
    Ok(())
}

fn hosts_share_equally_past_a_flowtable(subject: &Subject) -> Result<()> {
    const PACKETS: usize = 120;
    let mut home = Home::new(Uplink::Plain)?;
    home.router.run(
        "nft add flowtable ip home fast { hook ingress priority 0 ; devices = { lan, wan } ; } ; \
         add chain ip home pass { type filter hook forward priority 0 ; } ; \
         add rule ip home pass meta l4proto udp flow add @fast",
    )?;
    let (server, mut buffer) = (bind(&home.provider, SERVER, SERVER_PORT)?, [0; 200]);
    let mut uploads = Vec::new();
    for (index, flows) in [(0, 8), (1, 1)] {
        for _ in 0..flows {
            let client = bind(&home.lan, HOSTS[index].0, 0)?;
            client.connect((SERVER, SERVER_PORT))?;
            for _ in 0..2 {
                client.send(&[0])?;
                server.send_to(&[0], server.recv_from(&mut buffer)?.1)?;
                client.recv(&mut buffer)?;
            }
            uploads.push((client, index as u8, PACKETS / flows));
        }
    }
    // From here on, only what takes the flowtable gets through.
    home.router.run("nft insert rule ip home pass drop")?;
    let words = "bandwidth 1mbit target 10s max-burst 0 gateway";
    home.up.root(&format!("{subject} {words}"))?;
    if !subject.kind.classes.is_empty() {
        // These uploads are so short that `redtail` would take some of them for mice.
        home.up.tc("filter add parent 10: matchall classid 10:2")?;
    }
    for (client, host, count) in &uploads {
        (0..*count).try_for_each(|_| client.send(&[*host; 200]).map(drop))?;
    }
    let mut quiet = 0.0;
    for _ in 0..PACKETS {
        server.recv(&mut buffer).context("nothing is offloaded")?;
        quiet += f64::from(buffer[0]) / PACKETS as f64;
    }
    home.up.drain()?;
    expect_hosts(&home.up, "src", &HOSTS.map(|it| (it.0, 1)), PACKETS as u64)?;
    expect("the share of the host with one flow", quiet, 0.4..=0.6)
}

fn hosts_are_seen_inside_6in4(subject: &Subject) -> Result<()> {
    const HOST: &str = "2001:db8:1::11";
    const FAR: &str = "2001:db8::1";
    let mut home = Home::new(Uplink::Plain)?;
    for (namespace, [local, remote], address) in [
        (&home.router, [PUBLIC, SERVER], HOST),
        (&home.provider, [SERVER, PUBLIC], FAR),
    ] {
        namespace.run(&format!(
            "ip link add six type sit local {local} remote {remote}"
        ))?;
        namespace.sysctl(&[("net.ipv6.conf.six.disable_ipv6", "0")])?;
        let up = format!("link set six up\naddress add {address}/32 dev six nodad");
        namespace.batch_text("ip", &up)?;
    }
    home.shape(&format!("{subject} gateway"))?;
    let (host, far) = (bind(&home.router, HOST, 1)?, bind(&home.provider, FAR, 1)?);
    for _ in 0..3 {
        host.send_to(&[0], (FAR, 1))?;
        far.send_to(&[0], far.recv_from(&mut [0])?.1)?;
        host.recv(&mut [0])?;
    }
    expect_hosts(&home.up, "src", &[(HOST, 3)], 1)?;
    expect_hosts(&home.down, "dst", &[(HOST, 3)], 1)
}

/// A frame with a few bytes of its headers changed, and sometimes cut short.
fn garbled(random: &mut fastrand::Rng, place: u16) -> Vec<u8> {
    let wrapping = Wrapping::ALL[random.usize(..Wrapping::ALL.len())];
    let mut bytes = match wrapping {
        Wrapping::Ipv4 | Wrapping::Ipv6 if random.bool() => {
            let options = &[1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];
            let ack = Ack::nth(place);
            Ack { options, ..ack }.bytes(wrapping)
        }
        _ => Frame {
            wrapping,
            dscp: EF,
            source: random.u32(1..3000),
            ..Frame::udp(100)
        }
        .bytes(),
    };
    for _ in 0..random.u8(..4) {
        let index = random.usize(ETHERNET..bytes.len());
        bytes[index] = random.u8(..);
    }
    if random.u8(..4) == 0 {
        bytes.truncate(random.usize(ETHERNET + 4..bytes.len()));
    }
    bytes
}

fn a_gateway_survives_garbage_and_dumps(subject: &Subject) -> Result<()> {
    let mut home = Home::new(Uplink::Plain)?;
    home.shape(&format!("{subject} gateway ack-filter wash target 10s"))?;
    home.exchange()?;
    // With so much overhead a packet takes a third of a second, so queues form at any speed.
    let stopped = format!("{subject} bandwidth 8kbit overhead 256 limit 300");
    let router = home.router.try_clone()?;
    let sources = [
        Source::open(&router, "wan")?,
        Source::open(&home.provider, "line")?,
    ];
    for (device, source) in [&mut home.up, &mut home.down].into_iter().zip(&sources) {
        device.change(&stopped)?;
        let (mut reader, mut random) = (TcSocket::open(&router, &device.name)?, random());
        thread::scope(|scope| {
            let dumps = scope.spawn(move || (0..10).try_for_each(|_| reader.classes().map(drop)));
            for place in 0..30 {
                source.send_bytes(Offload::default(), &Ack::nth(place).bytes(Wrapping::Ipv4))?;
            }
            for place in 0..800 {
                source.send_bytes(Offload::default(), &garbled(&mut random, place))?;
            }
            dumps.join().expect("a dump does not panic")
        })?;
        device.change(&format!("{subject} unlimited"))?;
    }
    for device in [&mut home.down, &mut home.up] {
        device.drain()?;
        let (root, hosts) = (device.subject()?, device.hosts()?.len());
        let drops: u32 = device.tiers()?.iter().map(|it| it.counters.drops).sum();
        let all = root.counters.drops;
        ensure!(drops == all, "the tiers count {drops} drops of {all}");
        expect("filtered ACKs", root.stat(&shared::ACK_DROPS) as f64, 1.0..)?;
        expect("hosts", hosts as f64, 10.0..)?;
    }
    home.shape(&format!("{subject} gateway ack-filter wash"))?;
    home.exchange()
}
