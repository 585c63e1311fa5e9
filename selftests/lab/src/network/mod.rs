// SPDX-License-Identifier: GPL-2.0

//! The test network: a sender, one router for each bottleneck, and a receiver.
//!
//! ```text
//! sender ──▶ router 0 ══link0══▶ router 1 ══link1══▶ receiver
//!    ▲                                                  │
//!    └──────────── one netem for each RTT ◀─────────────┘
//! ```
//!
//! The queue is on a router, since TCP small queues would hide one on the sender. All of the
//! propagation delay is on the way back, where there are half as many packets, and that way skips
//! the routers. TCP cannot tell, and emulation costs less.

mod iperf3;

pub use aqm_bench::Namespace;
pub use iperf3::{Iperf3, Iperf3Report};

use crate::scenario::{Qdisc, Rate, Tcp, Time, LINK_RATE};
use anyhow::{ensure, Result};
use aqm_bench::{TcSocket, HANDLE};
use std::{collections::BTreeSet, net::Ipv4Addr};

pub(crate) const ETHERNET_HEADER: u32 = 14;

/// A way through the network, chosen by its addresses.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    /// Its address on the sender.
    pub sender: Ipv4Addr,
    /// Its address on the receiver.
    pub receiver: Ipv4Addr,
    /// Its round-trip time without queueing.
    pub rtt: Time,
    first: usize,
    last: usize,
}

impl Path {
    fn rtt_us(&self) -> u64 {
        (self.rtt.0 * 1e6).round() as u64
    }
}

/// Describes a [`Network`].
#[derive(Clone, Debug)]
pub struct NetworkBuilder {
    links: Vec<Option<(Rate, Qdisc)>>,
    paths: Vec<Path>,
    packet_size: u32,
    ecn: bool,
    offloads: bool,
    tcp: Tcp,
}

/// A network of namespaces. Dropping it removes the links' qdiscs at once, so a module can unload.
#[derive(Debug)]
pub struct Network {
    /// Where data comes from.
    pub sender: Namespace,
    /// Router `i` sends on link `i`, through the device [`Network::DEVICE`].
    pub routers: Vec<Namespace>,
    /// Where data goes.
    pub receiver: Namespace,
    /// In the order in which they were added.
    pub paths: Vec<Path>,
    layout: NetworkBuilder,
}

impl NetworkBuilder {
    /// Adds a bottleneck after the others. Its qdisc gets the handle `10:`.
    pub fn link(mut self, rate: Rate, qdisc: Qdisc) -> Self {
        self.links.push(Some((rate, qdisc)));
        self
    }

    /// Adds a link without a qdisc, for the caller to set up.
    pub fn bare_link(mut self) -> Self {
        self.links.push(None);
        self
    }

    /// Adds a path over all the links added so far.
    pub fn path(self, rtt: Time) -> Self {
        let last = self.links.len().saturating_sub(1);
        self.path_over(0, last, rtt)
    }

    /// Adds a path over the links `first` to `last`.
    pub fn path_over(mut self, first: usize, last: usize, rtt: Time) -> Self {
        let [high, low] = (self.paths.len() as u16).wrapping_add(1).to_be_bytes();
        self.paths.push(Path {
            sender: Ipv4Addr::new(10, 1, high, low),
            receiver: Ipv4Addr::new(10, 2, high, low),
            rtt,
            first,
            last,
        });
        self
    }

    /// Sets a full packet's bytes with its Ethernet header, in place of 1514.
    pub fn packet_size(self, packet_size: u32) -> Self {
        Self {
            packet_size,
            ..self
        }
    }

    /// Sets whether TCP negotiates ECN. At first it does not.
    pub fn ecn(self, ecn: bool) -> Self {
        Self { ecn, ..self }
    }

    /// Sets whether TCP's GSO packets reach the qdisc. At first they do not.
    pub fn offloads(self, offloads: bool) -> Self {
        Self { offloads, ..self }
    }

    /// Sets which TCP the hosts imitate.
    pub fn tcp(self, tcp: Tcp) -> Self {
        Self { tcp, ..self }
    }

    /// Makes the network.
    pub fn build(self) -> Result<Network> {
        let links = self.links.len();
        ensure!(links > 0, "a network needs a link");
        let exists = |path: &Path| path.first <= path.last && path.last < links;
        ensure!(
            self.paths.iter().all(exists),
            "a path crosses a link that is not there"
        );
        let network = Network {
            sender: Namespace::new()?,
            routers: (0..links)
                .map(|_| Namespace::new())
                .collect::<Result<_>>()?,
            receiver: Namespace::new()?,
            paths: self.paths.clone(),
            layout: self,
        };
        network.tune()?;
        network.wire()?;
        network.add_qdiscs()?;
        Ok(network)
    }
}

/// The `ip` lines for each namespace: the sender, the routers, then the receiver.
struct Wiring<'a> {
    nodes: Vec<&'a Namespace>,
    mtu: u32,
    cables: Vec<String>,
    lines: Vec<Vec<String>>,
}

impl Wiring<'_> {
    /// Makes sure of a veth pair, one end called `name`, and routes `address` over it.
    fn route(&mut self, from: usize, name: &str, to: usize, address: Ipv4Addr, options: &str) {
        self.cable(from, name, to, "");
        self.lines[from].push(format!("route add {address} dev {name} {options}"));
    }

    fn cable(&mut self, from: usize, name: &str, to: usize, options: &str) {
        let up = format!("link set {name} arp off up");
        if self.lines[from].contains(&up) {
            return;
        }
        // With one hardware address everywhere, nobody needs ARP.
        let alike = format!(
            "address 02:00:00:00:00:01 mtu {} numtxqueues 1 numrxqueues 1",
            self.mtu
        );
        let (peer, here, there) = (
            format!("in{}", self.cables.len()),
            self.nodes[from].path(),
            self.nodes[to].path(),
        );
        self.cables.push(format!(
            "link add name {name} netns {here} {alike} {options} type veth peer name {peer} netns {there} {alike}"
        ));
        self.lines[from].push(up);
        self.lines[to].push(format!("link set {peer} arp off up"));
    }
}

impl Network {
    /// The device of each router on which its link's qdisc sits.
    pub const DEVICE: &'static str = "bottleneck";

    /// Starts a description, to which links and then paths are added.
    pub fn builder() -> NetworkBuilder {
        NetworkBuilder {
            links: Vec::new(),
            paths: Vec::new(),
            packet_size: 1514,
            ecn: false,
            offloads: false,
            tcp: Tcp::Linux,
        }
    }

    /// The first router.
    pub fn router(&self) -> &Namespace {
        &self.routers[0]
    }

    fn tune(&self) -> Result<()> {
        let asymmetric = [
            ("net.ipv4.conf.all.rp_filter", "0"),
            ("net.ipv4.conf.default.rp_filter", "0"),
        ];
        for router in &self.routers {
            router.sysctl(&asymmetric)?;
            router.sysctl(&[
                ("net.ipv4.ip_forward", "1"),
                ("net.ipv4.ip_early_demux", "0"),
            ])?;
        }
        for host in [&self.sender, &self.receiver] {
            host.sysctl(&asymmetric)?;
            host.sysctl(&[
                ("net.ipv4.tcp_ecn", if self.layout.ecn { "1" } else { "0" }),
                ("net.ipv4.tcp_ecn_fallback", "0"),
                ("net.ipv4.tcp_no_metrics_save", "1"),
                ("net.ipv4.ping_group_range", "0 0"),
                // Only congestion control may limit a flow.
                ("net.ipv4.tcp_rmem", "4096 16777216 134217728"),
                ("net.ipv4.tcp_wmem", "4096 65536 134217728"),
            ])?;
            if self.layout.tcp == Tcp::Papers {
                host.sysctl(&[
                    ("net.ipv4.tcp_sack", "0"),
                    ("net.ipv4.tcp_early_retrans", "0"),
                    ("net.ipv4.tcp_frto", "0"),
                ])?;
            }
        }
        Ok(())
    }

    fn wire(&self) -> Result<()> {
        let nodes = Vec::from_iter(
            [&self.sender]
                .into_iter()
                .chain(&self.routers)
                .chain([&self.receiver]),
        );
        let (sender, receiver) = (0, nodes.len() - 1);
        let mut wiring = Wiring {
            lines: vec![vec!["link set lo up".into()]; nodes.len()],
            nodes,
            mtu: self.layout.packet_size.saturating_sub(ETHERNET_HEADER),
            cables: Vec::new(),
        };
        for router in 1..receiver {
            wiring.cable(router, Self::DEVICE, router + 1, "");
        }
        let segments = if self.layout.offloads {
            ""
        } else {
            "gso_max_segs 1"
        };
        let metrics = match self.layout.tcp {
            Tcp::Linux => "",
            Tcp::Papers => "rto_min 1s initcwnd 2",
        };
        for path in &self.paths {
            let (near, far) = (path.sender, path.receiver);
            let (entry, after, out) = (path.first + 1, path.last + 2, format!("out{}", path.first));
            wiring.lines[sender].push(format!("address add {near} dev lo"));
            wiring.lines[receiver].push(format!("address add {far} dev lo"));
            wiring.cable(sender, &out, entry, segments);
            wiring.route(sender, &out, entry, far, &format!("src {near} {metrics}"));
            for router in entry..after {
                wiring.route(router, Self::DEVICE, router + 1, far, "");
            }
            if after != receiver {
                wiring.route(after, "exit", receiver, far, "");
            }
            let back = format!("back{}", path.rtt_us());
            wiring.route(
                receiver,
                &back,
                sender,
                near,
                &format!("src {far} {metrics}"),
            );
        }
        wiring.cables.append(&mut wiring.lines[sender]);
        wiring.lines[sender] = wiring.cables;
        (wiring.nodes.iter().zip(&wiring.lines))
            .try_for_each(|(node, lines)| node.batch("ip", lines))
    }

    fn add_qdiscs(&self) -> Result<()> {
        let delays = BTreeSet::from_iter(self.paths.iter().map(Path::rtt_us).filter(|&us| us > 0));
        let netem = |us| format!("qdisc add dev back{us} root netem delay {us}us limit 1000000");
        self.receiver
            .batch("tc", &Vec::from_iter(delays.iter().map(netem)))?;
        for (index, router) in self.routers.iter().enumerate() {
            if let Some((rate, _)) = self.layout.links[index] {
                router.batch("tc", &self.shaping(index, rate, true))?;
            }
        }
        Ok(())
    }

    /// The `tc` lines that set up a link at `rate`, or change it to that.
    pub(crate) fn shaping(&self, link: usize, rate: Rate, first_time: bool) -> Vec<String> {
        let Some(Some((_, qdisc))) = self.layout.links.get(link) else {
            return Vec::new();
        };
        let (device, burst) = (Self::DEVICE, self.layout.packet_size);
        let verb = if first_time { "add" } else { "change" };
        let mut lines = Vec::new();
        if !qdisc.shapes() {
            if first_time {
                lines.push(format!(
                    "qdisc add dev {device} root handle 1: htb default 1"
                ));
            }
            lines.push(format!(
                "class {verb} dev {device} parent 1: classid 1:1 htb rate {rate} burst {burst} cburst {burst} quantum {burst}"
            ));
        }
        if first_time || qdisc.words.contains(LINK_RATE) {
            let parent = if qdisc.shapes() { "root" } else { "parent 1:1" };
            let words = qdisc.words.replace(LINK_RATE, &rate.to_string());
            lines.push(format!(
                "qdisc {verb} dev {device} {parent} handle {HANDLE} {words}"
            ));
        }
        lines
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for router in &self.routers {
            // There may be no qdisc, or not even the device.
            let _ = TcSocket::open(router, Self::DEVICE).map(|mut socket| socket.delete_root());
        }
    }
}
