// SPDX-License-Identifier: GPL-2.0

//! A provider's network: a server, the machine that shapes, and the subscribers' hosts.

use crate::Namespace;
use anyhow::{Context, Result};
use aqm_bench::{repeat, TcSocket};
use aqm_tc::tree::Listed;
use socket2::{Domain, SockRef, Socket, Type};
use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

const SERVER: &str = "10.1.0.1";

/// The shaper has the devices `core`, towards the server, and `edge`, towards the hosts. Those are
/// all of 10.0.0.0/16. Only the way back has a delay, of 20 ms, so a packet's time from the server to
/// a host is its time in the qdisc.
pub struct Provider {
    server: Namespace,
    hosts: Namespace,
    /// The router, or the bridge.
    pub shaper: Namespace,
    connections: Vec<TcpStream>,
}

impl Provider {
    /// As a bridge it carries a VLAN.
    pub fn new(is_bridge: bool) -> Result<Self> {
        let (server, shaper, hosts) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        let one = "numtxqueues 1 numrxqueues 1";
        for (name, end) in [("core", &server), ("edge", &hosts)] {
            let peer = format!("peer name line {one} netns {}", end.path());
            shaper.run(&format!("ip link add {name} up {one} type veth {peer}"))?;
            end.batch_text("ip", "link set lo up\nlink set line up")?;
            if is_bridge {
                end.run("ip link add tagged link line up type vlan id 7")?;
            }
        }
        let (device, length, gateways, inside) = match is_bridge {
            true => (
                "tagged",
                8,
                ["10.2.0.1", SERVER],
                "link add br0 up type bridge
                 link set core master br0
                 link set edge master br0",
            ),
            false => (
                "line",
                24,
                ["10.1.0.254", "10.2.0.254"],
                "address add 10.1.0.254/24 dev core
                 address add 10.2.0.254/24 dev edge
                 route add 10.0.0.0/16 via 10.2.0.1",
            ),
        };
        shaper.batch_text("ip", inside)?;
        shaper.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        let [down, up] = gateways;
        server.batch_text(
            "ip",
            &format!(
                "address add {SERVER}/{length} dev {device}\nroute add 10.0.0.0/16 via {down}"
            ),
        )?;
        hosts.batch_text(
            "ip",
            &format!("address add 10.2.0.1/{length} dev {device}\nroute add default via {up}"),
        )?;
        hosts.batch_text("ip", "route add local 10.0.0.0/16 dev lo")?;
        hosts.run("tc qdisc add dev line root netem delay 20ms limit 100000")?;
        // A bridge takes a moment to see its ports' carriers, and the first packet waits for ARP.
        thread::sleep(Duration::from_secs(2));
        let provider = Self {
            server,
            hosts,
            shaper,
            connections: Vec::new(),
        };
        provider.call(&[Ipv4Addr::new(10, 0, 0, 1)], 0.02)?;
        Ok(provider)
    }

    /// Starts CUBIC downloads to a host, which last until this is dropped.
    pub fn download(&mut self, host: Ipv4Addr, flows: u32) -> Result<()> {
        let listener = self.server.enter(|| Ok(TcpListener::bind((SERVER, 0))?))?;
        for _ in 0..flows {
            let client =
                (self.hosts).enter(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?))?;
            client.bind(&SocketAddr::from((host, 0)).into())?;
            let connected = client.connect(&listener.local_addr()?.into());
            connected.with_context(|| {
                let classes = self.shaper.run("tc -s class show dev edge");
                format!("{host} cannot connect:\n{}", classes.unwrap_or_default())
            })?;
            let (mut client, (mut sender, _)) = (TcpStream::from(client), listener.accept()?);
            SockRef::from(&sender).set_tcp_congestion(b"cubic")?;
            (self.connections).extend([client.try_clone()?, sender.try_clone()?]);
            thread::spawn(move || while sender.write_all(&[0; 1 << 16]).is_ok() {});
            thread::spawn(move || {
                let mut buffer = vec![0; 1 << 20];
                while client.read(&mut buffer).is_ok_and(|bytes| bytes != 0) {
                    thread::sleep(Duration::from_millis(10));
                }
            });
        }
        Ok(())
    }

    /// A socket of the server's, and the port of one that takes what it sends to any host.
    pub fn datagrams(&self) -> Result<(UdpSocket, UdpSocket)> {
        Ok((
            self.server.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?,
            self.hosts.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?,
        ))
    }

    /// The Mbit/s that each class of the tree on `edge` sends during `work`, in the order of the ids.
    /// The root comes first.
    pub fn rates(&self, work: impl FnOnce() -> Result<()>) -> Result<Vec<f64>> {
        let mut netlink = TcSocket::open(&self.shaper, "edge")?;
        let mut bytes = || {
            let all = netlink.classes()?.into_iter();
            let sent = all.filter_map(|it| {
                Some((
                    Listed::decode(&it.options)?.class.id,
                    it.counters.sent_bytes,
                ))
            });
            anyhow::Ok((BTreeMap::from_iter(sent), Instant::now()))
        };
        let (before, began) = bytes()?;
        work()?;
        let (after, ended) = bytes()?;
        let rate = |(id, bytes): (u32, u64)| {
            (bytes - before.get(&id).unwrap_or(&0)) as f64 * 8e-6 / (ended - began).as_secs_f64()
        };
        Ok(after.into_iter().map(rate).collect())
    }

    /// The same over so many seconds, once the senders have had three to settle.
    pub fn settled_rates(&self, seconds: u64) -> Result<Vec<f64>> {
        thread::sleep(Duration::from_secs(3));
        self.rates(|| {
            thread::sleep(Duration::from_secs(seconds));
            Ok(())
        })
    }

    /// Sends each host a packet of a call every 20 ms, and gives their delays in ms.
    pub fn call(&self, hosts: &[Ipv4Addr], seconds: f64) -> Result<Vec<Vec<f64>>> {
        let ((sender, receiver), mut delays) = (self.datagrams()?, vec![Vec::new(); hosts.len()]);
        receiver.set_read_timeout(Some(Duration::from_secs(1)))?;
        let port = receiver.local_addr()?.port();
        repeat(50.0 * hosts.len() as f64, seconds, |step| {
            let (index, began) = (step as usize % hosts.len(), Instant::now());
            sender.send_to(&[0; 172], (hosts[index], port))?;
            (receiver.recv(&mut [0; 172])).context("the call lost a packet")?;
            delays[index].push(began.elapsed().as_secs_f64() * 1e3);
            Ok(())
        })?;
        Ok(delays)
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        for stream in &self.connections {
            // Without lingering, what is unsent goes with the socket.
            _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
            _ = stream.shutdown(Shutdown::Both);
        }
        // The namespaces outlive this for a while, and would keep the module loaded.
        _ = self.shaper.run("tc qdisc del dev edge root");
    }
}
