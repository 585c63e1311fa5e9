// SPDX-License-Identifier: GPL-2.0

//! How our own packets get out through an interface.
//!
//! Its route may be on a device above it, such as a VLAN, or in a table that only its address selects.

use anyhow::{bail, Context, Result};
use aqm_netlink::{DefaultRoute, Layer, Netlink};
use nix::ifaddrs::getifaddrs;
use std::fs;
use std::net::IpAddr;

/// Devices are stacked no deeper.
const MAX_DEPTH: usize = 8;

/// What a socket of one family must be bound to.
#[derive(Clone, Debug, PartialEq)]
pub struct Exit {
    pub device: String,
    pub source: Option<IpAddr>,
    pub has_route: bool,
    /// Whether a socket that is not bound leaves this way too.
    pub is_preferred: bool,
}

pub struct Wan {
    pub layer: Layer,
    /// For IPv4 and IPv6.
    pub exits: [Exit; 2],
    /// The devices that its routed packets pass, from the top.
    pub stack: Vec<Layer>,
}

/// This machine's addresses, each with its device's name.
pub fn addresses() -> impl Iterator<Item = (String, IpAddr)> {
    getifaddrs().into_iter().flatten().filter_map(|it| {
        let address = it.address?;
        let ipv4 = address.as_sockaddr_in().map(|it| it.ip().into());
        let address = ipv4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))?;
        Some((it.interface_name, address))
    })
}

/// The address that selects a route's table: the device's one that is most like the gateway's.
fn source(route: &DefaultRoute, device: &str) -> Option<IpAddr> {
    let distance = |address| match (address, route.gateway) {
        (IpAddr::V4(own), Some(IpAddr::V4(gateway))) => own.to_bits() ^ gateway.to_bits(),
        (IpAddr::V6(own), _) => {
            2 * u32::from(own.is_unicast_link_local()) + u32::from(own.is_unique_local())
        }
        _ => 0,
    };
    let own = addresses().filter(|(name, it)| name == device && it.is_ipv6() == route.is_ipv6);
    (route.source).or(own.map(|(_, it)| it).min_by_key(|&it| distance(it)))
}

/// A device, and those that carry it.
fn stack(layers: &[Layer], index: u32) -> Vec<Layer> {
    // The kernel does not say which session is whose, so each counts for every PPP device.
    let sessions = fs::read_to_string("/proc/net/pppoe").unwrap_or_default();
    let carries = |lower: &Layer, upper: &Layer| {
        let is_session = |line: &str| line.split_whitespace().nth(2) == Some(&lower.link.name);
        // A veth's parent is only its peer.
        (upper.link.parent == Some(lower.link.index) && upper.link.kind != "veth")
            || lower.link.master == Some(upper.link.index)
            || (upper.hardware == libc::ARPHRD_PPP && sessions.lines().any(is_session))
    };
    let mut all = Vec::new();
    let mut level = Vec::from_iter(layers.iter().filter(|it| it.link.index == index));
    for _ in 0..MAX_DEPTH {
        all.extend(level.iter().copied().cloned());
        let is_below = |lower: &&Layer| level.iter().any(|upper| carries(lower, upper));
        level = layers.iter().filter(is_below).collect();
    }
    all
}

/// The devices and the default routes, read once for any number of interfaces.
pub struct Topology {
    layers: Vec<Layer>,
    /// Each with its device's stack.
    routes: Vec<(DefaultRoute, Vec<Layer>)>,
}

impl Topology {
    pub fn read(netlink: &mut Netlink) -> Result<Self> {
        let (layers, routes) = (netlink.layers()?, netlink.default_routes()?);
        let stacks = Vec::from_iter(routes.iter().map(|route| stack(&layers, route.device)));
        let routes = routes.into_iter().zip(stacks).collect();
        Ok(Self { layers, routes })
    }

    pub fn wan(&self, index: u32) -> Result<Wan> {
        let layer = self.layers.iter().find(|it| it.link.index == index);
        let layer = layer.context("the interface has gone")?;
        let ours =
            (self.routes.iter()).filter(|(_, stack)| stack.iter().any(|it| it.link.index == index));
        let ours = Vec::from_iter(ours);
        let exits = [false, true].map(|is_ipv6| {
            let found = ours.iter().find(|(route, _)| route.is_ipv6 == is_ipv6);
            let device = found
                .map_or(layer, |(_, stack)| &stack[0])
                .link
                .name
                .clone();
            let route = found.map(|(route, _)| route);
            let preferred = self
                .routes
                .iter()
                .map(|it| &it.0)
                .find(|it| it.is_ipv6 == is_ipv6);
            Exit {
                source: (route.filter(|it| !it.is_main)).and_then(|it| source(it, &device)),
                has_route: route.is_some(),
                is_preferred: (route.zip(preferred)).is_some_and(|(route, preferred)| {
                    route.is_main && route.device == preferred.device
                }),
                device,
            }
        });
        Ok(Wan {
            layer: layer.clone(),
            exits,
            stack: (ours.first()).map_or_else(|| stack(&self.layers, index), |it| it.1.clone()),
        })
    }
}

impl Wan {
    /// The interface of this name, or else that of the default route.
    pub fn find(netlink: &mut Netlink, name: Option<&str>) -> Result<Self> {
        let topology = Topology::read(netlink)?;
        topology.wan(match (name, topology.routes.first()) {
            (Some(name), _) => netlink.device(name)?.index,
            (None, Some((route, _))) => route.device,
            (None, None) => {
                bail!("there is no default route. Connect the link, or name its interface.")
            }
        })
    }
}
