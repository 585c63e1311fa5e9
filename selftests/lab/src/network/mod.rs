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
//!
//! With a reverse link, the way back leads from the netems to the last router, and from there over
//! that link to the sender. The receiver is then a LAN, and that router its gateway.

mod iperf3;
mod shaping;
mod tunnel;
mod wiring;

pub use aqm_bench::Namespace;
pub use iperf3::{Iperf3, Iperf3Report};

use crate::scenario::{Ecn, LinkOptions, NetworkOptions, Qdisc, Rate, Tcp, Time, TrafficOptions};
use anyhow::{ensure, Result};
use aqm_bench::TcSocket;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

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
    /// What its TCP sends, if not the network's choice.
    ecn: Option<Ecn>,
}

impl Path {
    fn rtt_us(&self) -> u64 {
        (self.rtt.0 * 1e6).round() as u64
    }

    /// The receiver's device that delays by this path's RTT.
    fn return_device(&self) -> String {
        format!("back{}", self.rtt_us())
    }
}

#[derive(Clone, Debug, Default)]
struct LinkLayout {
    shaped: Option<(Rate, Qdisc)>,
    options: LinkOptions,
}

/// Describes a [`Network`].
#[derive(Clone, Debug)]
pub struct NetworkBuilder {
    links: Vec<LinkLayout>,
    paths: Vec<Path>,
    packet_size: u32,
    ecn: bool,
    offloads: bool,
    tcp: Tcp,
    options: NetworkOptions,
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
    relays: Vec<tunnel::Relay>,
}

impl NetworkBuilder {
    /// Adds a bottleneck after the others. Its qdisc gets the handle `10:`.
    pub fn link(self, rate: Rate, qdisc: Qdisc) -> Self {
        self.link_with(rate, qdisc, LinkOptions::default())
    }

    /// The same with options. A reverse link comes last.
    pub(crate) fn link_with(mut self, rate: Rate, qdisc: Qdisc, options: LinkOptions) -> Self {
        let shaped = Some((rate, qdisc));
        self.links.push(LinkLayout { shaped, options });
        self
    }

    /// Adds a link without a qdisc, for the caller to set up.
    pub fn bare_link(mut self) -> Self {
        self.links.push(LinkLayout::default());
        self
    }

    /// Adds a path over all the links added so far.
    pub fn path(self, rtt: Time) -> Self {
        let last = self.links.len().saturating_sub(1);
        self.path_over(0, last, rtt)
    }

    /// Adds a path over the links `first` to `last`.
    pub fn path_over(self, first: usize, last: usize, rtt: Time) -> Self {
        self.path_for(&TrafficOptions::default(), (first, last), rtt)
    }

    /// The same for a group's traffic.
    pub(crate) fn path_for(
        mut self,
        group: &TrafficOptions,
        (first, last): (usize, usize),
        rtt: Time,
    ) -> Self {
        let [high, low] = (self.paths.len() as u16).wrapping_add(1).to_be_bytes();
        self.paths.push(Path {
            sender: Ipv4Addr::new(10, 1, high, low),
            receiver: match group.host {
                Some(host) => Ipv4Addr::new(10, 2, 255, host as u8),
                None => Ipv4Addr::new(10, 2, high, low),
            },
            rtt,
            first,
            last,
            ecn: group.ecn,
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

    pub(crate) fn options(self, options: NetworkOptions) -> Self {
        Self { options, ..self }
    }

    fn has_reverse_link(&self) -> bool {
        self.links.iter().any(|link| link.options.reverse)
    }

    /// The number of links toward the receiver, and so of routers.
    pub(crate) fn forward_links(&self) -> usize {
        self.links.len() - usize::from(self.has_reverse_link())
    }

    /// Makes the network.
    pub fn build(self) -> Result<Network> {
        let links = self.forward_links();
        ensure!(links > 0, "a network needs a link");
        let exists = |path: &Path| path.first <= path.last && path.last < links;
        ensure!(
            self.paths.iter().all(exists),
            "a path crosses a link that is not there"
        );
        let mut network = Network {
            sender: Namespace::new()?,
            routers: (0..links)
                .map(|_| Namespace::new())
                .collect::<Result<_>>()?,
            receiver: Namespace::new()?,
            paths: self.paths.clone(),
            layout: self,
            relays: Vec::new(),
        };
        network.tune()?;
        network.wire()?;
        network.add_qdiscs()?;
        if let Some((tunnel, carrier)) = network.options().wireguard.zip(network.carrier()) {
            network.relays = network.open_tunnel(tunnel, &carrier)?;
        }
        Ok(network)
    }
}

impl Network {
    /// The device of each router on which its link's qdisc sits.
    pub const DEVICE: &'static str = "bottleneck";
    /// The same for the reverse link, on the last router.
    const REVERSE_DEVICE: &'static str = "uplink";

    /// Starts a description, to which links and then paths are added.
    pub fn builder() -> NetworkBuilder {
        NetworkBuilder {
            links: Vec::new(),
            paths: Vec::new(),
            packet_size: 1514,
            ecn: false,
            offloads: false,
            tcp: Tcp::Linux,
            options: NetworkOptions::default(),
        }
    }

    /// The first router.
    pub fn router(&self) -> &Namespace {
        &self.routers[0]
    }

    /// The router and the device that have a link's qdisc.
    pub(crate) fn attach_point(&self, link: usize) -> (&Namespace, &'static str) {
        match self.routers.get(link) {
            Some(router) => (router, Self::DEVICE),
            None => (&self.routers[self.routers.len() - 1], Self::REVERSE_DEVICE),
        }
    }

    pub(crate) fn options(&self) -> NetworkOptions {
        self.layout.options
    }

    /// The path of the tunnel's own packets, if there is one. It is like the others.
    fn carrier(&self) -> Option<Path> {
        let inner = self.layout.options.wireguard.and(self.paths.first())?;
        Some(Path {
            sender: Ipv4Addr::new(10, 4, 0, 1),
            receiver: Ipv4Addr::new(10, 4, 0, 2),
            ..*inner
        })
    }

    /// Whether NAT hides the receiver's addresses on the paths, which it cannot inside a tunnel.
    pub(crate) fn translates_paths(&self) -> bool {
        self.layout.options.nat && self.layout.options.wireguard.is_none()
    }

    /// A path's addresses on the sender and the receiver. With IPv6 they lie under `fd00::/96`.
    pub(crate) fn addresses(&self, path: &Path) -> (IpAddr, IpAddr) {
        let address = |v4: Ipv4Addr| match self.layout.options.ipv6 {
            true => Ipv6Addr::from_bits((0xfd00 << 112) | u128::from(v4.to_bits())).into(),
            false => v4.into(),
        };
        (address(path.sender), address(path.receiver))
    }

    fn enable_ipv6(&self) -> Result<()> {
        for node in self.routers.iter().chain([&self.sender, &self.receiver]) {
            node.sysctl(&[
                // Without link-local addresses there is no neighbour discovery to count.
                ("net.ipv6.conf.default.addr_gen_mode", "1"),
                ("net.ipv6.conf.default.disable_ipv6", "0"),
            ])?;
        }
        (self.routers.iter())
            .try_for_each(|router| router.sysctl(&[("net.ipv6.conf.all.forwarding", "1")]))
    }

    fn tune(&self) -> Result<()> {
        if self.layout.options.ipv6 {
            self.enable_ipv6()?;
        }
        // Both hosts agree to ECN when asked. The receiver's routes say when it asks.
        let asks = if self.layout.ecn { "1" } else { "2" };
        self.sender.sysctl(&[("net.ipv4.tcp_ecn", asks)])?;
        self.receiver.sysctl(&[("net.ipv4.tcp_ecn", "2")])?;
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
}

impl Drop for Network {
    fn drop(&mut self) {
        for link in 0..self.layout.links.len() {
            let (router, device) = self.attach_point(link);
            // There may be no qdisc, or not even the device.
            let _ = TcSocket::open(router, device).map(|mut socket| socket.delete_root());
        }
    }
}
