// SPDX-License-Identifier: GPL-2.0

//! Hosts behind a masquerading router, which shapes uploads on `wan` and downloads on an `ifb`.

use crate::bench::frame::{Offload, Wrapping, EF, ETHERNET};
use crate::bench::{Ack, Device, Source};
use crate::cases::prelude::*;
use aqm_bench::{Namespace, TcSocket};
use std::net::UdpSocket;
use std::{thread, time::Duration};

inventory::submit!(File(|suite| {
    suite
        .each(Stock, hosts_are_seen_through_nat_both_ways, kinds())
        .sample(1);
    suite
        .each(Debug, a_gateway_survives_garbage_and_dumps, kinds())
        .cost(20)
        .sample(1);
}));

/// A [`Frame`] goes from the first of these to the second.
const SERVER: &str = "192.0.2.1";
const PUBLIC: &str = "192.0.2.2";
/// Each host, and the datagrams that it sends in an exchange. It gets two answers to each.
const HOSTS: [(&str, u64); 2] = [("10.0.0.11", 3), ("10.0.0.12", 5)];

struct Home {
    up: Device,
    down: Device,
    lan: Namespace,
    provider: Namespace,
}

fn lines(namespace: &Namespace, program: &str, text: &str) -> Result<()> {
    namespace.batch(
        program,
        &Vec::from_iter(text.lines().map(|it| it.trim().into())),
    )
}

impl Home {
    fn new() -> Result<Self> {
        let (lan, router, provider) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        // With one hardware address everywhere, no ARP enters the queues.
        let alike = "address 02:00:00:00:00:02 numtxqueues 1 numrxqueues 1";
        let (inside, outside) = (lan.path(), provider.path());
        let devices = format!(
            "link add wan up arp off {alike} type veth peer name line netns {outside} {alike}
             link add lan up arp off {alike} type veth peer name line netns {inside} {alike}
             link add download up type ifb
             address add {PUBLIC}/24 dev wan
             address add 10.0.0.1/24 dev lan"
        );
        lines(&router, "ip", &devices)?;
        let up = "link set line up arp off";
        let address = |host| format!("address add {host}/24 dev line");
        lines(&provider, "ip", &format!("{up}\n{}", address(SERVER)))?;
        let hosts = HOSTS.map(|(host, _)| address(host)).join("\n");
        lines(
            &lan,
            "ip",
            &format!("{up}\n{hosts}\nroute add default dev line"),
        )?;
        router.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        router.run(
            "nft add table ip home ; add chain ip home hide { type nat hook postrouting \
             priority 100 ; } ; add rule ip home hide oifname wan masquerade",
        )?;
        let mut up = Device::open(&router, "wan")?;
        up.tc("qdisc add clsact")?;
        up.tc("filter add ingress matchall action mirred egress redirect dev download")?;
        let down = Device::open(&router, "download")?;
        Ok(Self {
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
        let bind = |namespace: &Namespace, address| {
            let socket = namespace.enter(|| Ok(UdpSocket::bind((address, 7000))?))?;
            socket.set_read_timeout(Some(Duration::from_secs(60)))?;
            anyhow::Ok(socket)
        };
        let (server, mut buffer) = (bind(&self.provider, SERVER)?, [0; 100]);
        for (host, count) in HOSTS {
            let client = bind(&self.lan, host)?;
            for _ in 0..count {
                client.send_to(&buffer, (SERVER, 7000))?;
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

fn hosts_are_seen_through_nat_both_ways(subject: &Subject) -> Result<()> {
    let mut home = Home::new()?;
    let together = [(PUBLIC, HOSTS.iter().map(|(_, count)| count).sum())];
    for (word, hosts) in [("nat", &HOSTS[..]), ("nonat", &together)] {
        home.shape(&format!("{subject} bandwidth 10mbit gateway {word}"))?;
        home.exchange()?;
        for (device, side, copies) in [(&home.up, "src", 1), (&home.down, "dst", 2)] {
            let classes = device.usage()?.into_iter();
            let classes = classes.filter(|(_, class)| class["host"].is_string());
            let seen = Vec::from_iter(classes.map(|(name, it)| (name, it["packets"].as_u64())));
            let wanted = hosts.iter();
            let wanted =
                wanted.map(|(host, count)| (format!("{side} {host}"), Some(count * copies)));
            ensure!(
                seen == Vec::from_iter(wanted),
                "with {word}, {} has {seen:?}",
                device.name
            );
        }
    }
    Ok(())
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
    let mut home = Home::new()?;
    home.shape(&format!("{subject} gateway ack-filter wash target 10s"))?;
    home.exchange()?;
    // With so much overhead a packet takes a third of a second, so queues form at any speed.
    let stopped = format!("{subject} bandwidth 8kbit overhead 256 limit 300");
    let router = home.up.namespace.try_clone()?;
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
