// SPDX-License-Identifier: GPL-2.0

//! The network's devices, addresses, routes and packet rewriting.

use super::{tunnel, Namespace, Network, Path};
use crate::scenario::{Ecn, Tcp, ETHERNET_HEADER};
use anyhow::Result;
use std::net::{IpAddr, Ipv4Addr};

/// The address behind which the last router hides the receiver's.
const PUBLIC_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 3, 0, 1);
/// That router's device toward the receiver, when its link's device is an `ifb`.
const LAN: &str = "lan";
const SENDER: usize = 0;

/// What sets the sending end of a veth pair apart.
#[derive(Clone, Copy)]
struct Device {
    mtu: u32,
    queues: u32,
    /// Whether TCP may hand it GSO packets.
    offloads: bool,
}

/// The `ip` lines for each node: the sender, the routers, then the receiver.
struct Wiring<'a> {
    network: &'a Network,
    nodes: Vec<&'a Namespace>,
    plain: Device,
    /// Each pair's node and name at the sending end. The other end of pair `n` is called `in<n>`.
    cables: Vec<(usize, String)>,
    /// These make the pairs, and so come first.
    pairs: Vec<String>,
    lines: Vec<Vec<String>>,
}

impl Wiring<'_> {
    /// Makes sure of a veth pair with one end called `name`, and names the other end.
    fn cable(&mut self, from: usize, name: &str, to: usize, device: Device) -> String {
        if let Some(index) = (self.cables.iter()).position(|(n, known)| *n == from && known == name)
        {
            return format!("in{index}");
        }
        let Device {
            mtu,
            queues,
            offloads,
        } = device;
        // With one hardware address everywhere, nobody needs ARP.
        let alike = format!(
            "address 02:00:00:00:00:01 mtu {mtu} numtxqueues {queues} numrxqueues {queues}"
        );
        let segments = if offloads { "" } else { "gso_max_segs 1" };
        let peer = format!("in{}", self.cables.len());
        let (here, there) = (self.nodes[from].path(), self.nodes[to].path());
        self.cables.push((from, name.into()));
        self.pairs.push(format!(
            "link add name {name} netns {here} {alike} {segments} type veth peer name {peer} netns {there} {alike}"
        ));
        self.lines[from].push(format!("link set {name} arp off up"));
        self.lines[to].push(format!("link set {peer} arp off up"));
        peer
    }

    fn route(&mut self, node: usize, address: IpAddr, device: &str, options: &str) {
        self.lines[node].push(format!("route replace {address} dev {device} {options}"));
    }

    fn receiver(&self) -> usize {
        self.nodes.len() - 1
    }

    /// The last router, which has the reverse link and NAT.
    fn gateway(&self) -> usize {
        self.receiver() - 1
    }

    /// The device through which a router forwards toward the receiver.
    fn onward(&self, router: usize) -> &'static str {
        match self.network.layout.options.nat && router == self.gateway() {
            true => LAN,
            false => Network::DEVICE,
        }
    }

    /// A host's device, where TCP learns whether it may make GSO packets.
    fn host_device(&self) -> Device {
        Device {
            offloads: self.network.layout.offloads,
            ..self.plain
        }
    }

    fn add_links(&mut self) {
        for (index, link) in self.network.layout.links.iter().enumerate() {
            let device = Device {
                mtu: link.options.mtu.unwrap_or(self.plain.mtu),
                // taprio refuses a device with one queue.
                queues: if link.options.pause.is_some() { 2 } else { 1 },
                ..self.plain
            };
            let router = index + 1;
            if link.options.reverse {
                self.cable(self.gateway(), Network::REVERSE_DEVICE, SENDER, device);
            } else if self.onward(router) == LAN {
                let Device { mtu, queues, .. } = device;
                self.cable(router, LAN, router + 1, self.plain);
                self.lines[router].extend([
                    format!(
                        "link add {} up mtu {mtu} numtxqueues {queues} txqueuelen 1000 type ifb",
                        Network::DEVICE
                    ),
                    format!("address add {PUBLIC_ADDRESS} dev lo"),
                ]);
            } else {
                self.cable(router, Network::DEVICE, router + 1, device);
            }
        }
    }

    /// What the hosts' routes tell TCP.
    fn metrics(&self) -> String {
        let layout = &self.network.layout;
        let mut metrics = match layout.tcp {
            Tcp::Linux => String::new(),
            Tcp::Papers => "rto_min 1s".into(),
        };
        let papers_window = (layout.tcp == Tcp::Papers).then_some(2);
        if let Some(window) = layout.options.first_window.or(papers_window) {
            metrics += &format!(" initcwnd {window}");
        }
        metrics
    }

    /// Leads every path into the tunnel, whose own packets take `carrier`.
    fn add_tunnel(&mut self, carrier: &Path) {
        self.add_path(carrier);
        let (device, mtu) = (tunnel::DEVICE, self.plain.mtu - tunnel::OVERHEAD);
        let (receiver, metrics) = (self.receiver(), self.metrics());
        for host in [SENDER, receiver] {
            self.lines[host].push(format!("link add {device} up mtu {mtu} type wireguard"));
        }
        for path in &self.network.paths {
            let (near, far) = self.network.addresses(path);
            for (host, own, other) in [(SENDER, near, far), (receiver, far, near)] {
                self.lines[host].push(format!("address replace {own} dev lo"));
                self.route(host, other, device, &format!("src {own} {metrics}"));
            }
        }
    }

    fn add_path(&mut self, path: &Path) {
        let (layout, receiver) = (&self.network.layout, self.receiver());
        let (near, far) = self.network.addresses(path);
        let mut metrics = self.metrics();
        let flags = if layout.options.ipv6 { "nodad" } else { "" };
        self.lines[SENDER].push(format!("address replace {near} dev lo {flags}"));
        self.lines[receiver].push(format!("address replace {far} dev lo {flags}"));

        let seen = if layout.options.nat {
            PUBLIC_ADDRESS.into()
        } else {
            far
        };
        let (entry, after, out) = (path.first + 1, path.last + 2, format!("out{}", path.first));
        self.cable(SENDER, &out, entry, self.host_device());
        self.route(SENDER, seen, &out, &format!("src {near} {metrics}"));
        for router in entry..after {
            let device = self.onward(router);
            self.route(router, if device == LAN { far } else { seen }, device, "");
        }
        if after != receiver {
            self.cable(after, "exit", receiver, self.plain);
            self.route(after, far, "exit", "");
        }

        let back = path.return_device();
        if layout.has_reverse_link() {
            self.cable(receiver, &back, self.gateway(), self.host_device());
            self.route(self.gateway(), near, Network::REVERSE_DEVICE, "");
        } else {
            self.cable(receiver, &back, SENDER, self.plain);
        }
        // The receiver opens the connections, so its route decides whether they ask for ECN.
        if path.ecn.map_or(layout.ecn, |ecn| ecn != Ecn::Off) {
            metrics += " features ecn";
        }
        self.route(receiver, near, &back, &format!("src {far} {metrics}"));
    }
}

/// Adds a base chain with one rule. `nft` joins its arguments, so they need no quotes.
fn add_rule(node: &Namespace, chain: &str, hook: &str, rule: &str) -> Result<()> {
    let table = "inet lab";
    node.run(&format!(
        "nft add table {table} ; add chain {table} {chain} {{ {hook} ; }} ; add rule {table} {chain} {rule}"
    ))
    .map(drop)
}

impl Network {
    pub(super) fn wire(&self) -> Result<()> {
        let nodes = Vec::from_iter(
            [&self.sender]
                .into_iter()
                .chain(&self.routers)
                .chain([&self.receiver]),
        );
        let mut wiring = Wiring {
            network: self,
            lines: vec![vec!["link set lo up".into()]; nodes.len()],
            nodes,
            plain: Device {
                mtu: self.layout.packet_size.saturating_sub(ETHERNET_HEADER),
                queues: 1,
                offloads: true,
            },
            cables: Vec::new(),
            pairs: Vec::new(),
        };
        wiring.add_links();
        match self.carrier() {
            Some(carrier) => wiring.add_tunnel(&carrier),
            None => self.paths.iter().for_each(|path| wiring.add_path(path)),
        }
        wiring.lines[SENDER].splice(0..0, std::mem::take(&mut wiring.pairs));
        (wiring.nodes.iter().zip(&wiring.lines))
            .try_for_each(|(node, lines)| node.batch("ip", lines))?;

        if self.layout.options.nat {
            let previous = wiring.gateway() - 1;
            let name = if previous == SENDER {
                "out0"
            } else {
                Self::DEVICE
            };
            let wan = wiring.cable(previous, name, previous + 1, wiring.plain);
            self.masquerade(&wan)?;
        }
        self.send_ect1()
    }

    /// Hides the receiver, and redirects what arrives on `wan` through the `ifb`.
    fn masquerade(&self, wan: &str) -> Result<()> {
        let gateway = &self.routers[self.routers.len() - 1];
        let rule = format!("oifname {} masquerade", Self::REVERSE_DEVICE);
        add_rule(
            gateway,
            "hide",
            "type nat hook postrouting priority 100",
            &rule,
        )?;
        gateway.sysctl(&[
            // A mapping must outlast any silence in a run, and any burst of losses.
            ("net.netfilter.nf_conntrack_udp_timeout", "86400"),
            ("net.netfilter.nf_conntrack_udp_timeout_stream", "86400"),
            ("net.netfilter.nf_conntrack_tcp_be_liberal", "1"),
        ])?;
        let redirect = format!(
            "matchall action mirred egress redirect dev {}",
            Self::DEVICE
        );
        let lines = [
            format!("qdisc add dev {wan} clsact"),
            format!("filter add dev {wan} ingress {redirect}"),
        ];
        gateway.batch("tc", &lines)?;
        if self.routers.len() == 1 {
            // The redirect comes before IP frees a packet from its socket, so TCP small queues
            // would see the ifb's queue. netem frees it.
            let line = "qdisc add dev out0 root netem delay 1us limit 1000000";
            self.sender.batch("tc", &[line.into()])?;
        }
        Ok(())
    }

    /// No congestion control in Linux sends ECT(1), so the hosts rewrite their ECT(0).
    fn send_ect1(&self) -> Result<()> {
        let (ip, rewrite) = match self.layout.options.ipv6 {
            // The kernel takes a new traffic class only together with the version before it, and
            // `ip6 ecn set` writes the second byte alone.
            true => ("ip6", "@nh,0,16 set @nh,0,16 ^ 0x30"),
            false => ("ip", "ip ecn set ect1"),
        };
        let paths = self.paths.iter().filter(|path| path.ecn == Some(Ecn::Ect1));
        let addresses = Vec::from_iter(paths.map(|path| self.addresses(path).0.to_string()));
        if addresses.is_empty() {
            return Ok(());
        }
        for (host, field) in [(&self.sender, "saddr"), (&self.receiver, "daddr")] {
            let addresses = addresses.join(",");
            let rule = format!("{ip} {field} {{ {addresses} }} {ip} ecn ect0 {rewrite}");
            add_rule(
                host,
                "scalable",
                "type filter hook output priority 0",
                &rule,
            )?;
        }
        Ok(())
    }
}
