// SPDX-License-Identifier: GPL-2.0

//! Devices' link layers, and the default routes.

use crate::attribute::{field, find, u32_at};
use crate::error::Result;
use crate::link::{every_link, link_request, Link, IFINFOMSG, IFLA_STATS64};
use crate::request::Request;
use crate::socket::Netlink;
use std::net::IpAddr;

const IFLA_ADDRESS: u16 = 1;

const RTMSG: usize = 12;
const RTNEXTHOP: usize = 8;
const RTA_OIF: u16 = 4;
const RTA_GATEWAY: u16 = 5;
const RTA_PRIORITY: u16 = 6;
const RTA_PREFSRC: u16 = 7;
const RTA_MULTIPATH: u16 = 9;

/// A device, and its link layer.
#[derive(Clone, Debug)]
pub struct Layer {
    /// The device.
    pub link: Link,
    /// Its `ARPHRD_` type.
    pub hardware: u16,
    /// Its link-layer address, which may be empty.
    pub address: Vec<u8>,
}

impl Layer {
    fn decode(body: &[u8]) -> Option<Self> {
        let (link, top) = (Link::decode(body)?, body.get(IFINFOMSG..)?);
        Some(Self {
            hardware: u16::from_ne_bytes(field(body, 2)),
            address: find(top, IFLA_ADDRESS).unwrap_or_default().to_vec(),
            link,
        })
    }
}

/// One next hop of a default route.
#[derive(Clone, Debug)]
pub struct DefaultRoute {
    /// Its family.
    pub is_ipv6: bool,
    /// Whether it is in the main table.
    pub is_main: bool,
    /// The lowest wins.
    pub metric: u32,
    /// The device that it leaves by.
    pub device: u32,
    /// The next router.
    pub gateway: Option<IpAddr>,
    /// Its preferred source address.
    pub source: Option<IpAddr>,
}

fn address(attributes: &[u8], number: u16) -> Option<IpAddr> {
    let bytes = find(attributes, number)?;
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

impl DefaultRoute {
    fn decode(body: &[u8]) -> Option<Vec<Self>> {
        let [family, prefix_length, _, _, table, _, _, kind] = field(body, 0);
        let is_ip = [libc::AF_INET, libc::AF_INET6].contains(&family.into());
        let top = body.get(RTMSG..);
        let top = top.filter(|_| is_ip && prefix_length == 0 && kind == libc::RTN_UNICAST)?;
        let number = |attribute| u32_at(find(top, attribute)?, 0);
        let route = |device, attributes| Self {
            is_ipv6: i32::from(family) == libc::AF_INET6,
            is_main: table == libc::RT_TABLE_MAIN,
            metric: number(RTA_PRIORITY).unwrap_or(0),
            device,
            gateway: address(attributes, RTA_GATEWAY),
            source: address(top, RTA_PREFSRC),
        };
        let mut routes = Vec::from_iter(number(RTA_OIF).map(|device| route(device, top)));
        let mut hops = find(top, RTA_MULTIPATH).unwrap_or_default();
        while let Some(attributes) = hops.get(RTNEXTHOP..u16::from_ne_bytes(field(hops, 0)).into())
        {
            routes.push(route(u32_at(hops, 4)?, attributes));
            hops = &hops[RTNEXTHOP + attributes.len()..];
        }
        Some(routes)
    }
}

impl Netlink {
    /// Every device, with its link layer.
    pub fn layers(&mut self) -> Result<Vec<Layer>> {
        self.dump(&every_link(), Layer::decode)
    }

    /// The default routes of all tables, the preferred first.
    pub fn default_routes(&mut self) -> Result<Vec<DefaultRoute>> {
        let request = Request::new(libc::RTM_GETROUTE, &[0; RTMSG]);
        let mut routes = self.dump(&request, DefaultRoute::decode)?.concat();
        routes.sort_by_key(|route| (!route.is_main, route.is_ipv6, route.metric));
        Ok(routes)
    }

    /// The packets and the bytes that a device has sent so far, and then those that it has received.
    pub fn packets_and_bytes(&mut self, device: u32) -> Result<[[u64; 2]; 2]> {
        self.get(&link_request(libc::RTM_GETLINK, device), |body| {
            let stats = find(body.get(IFINFOMSG..)?, IFLA_STATS64)?;
            Some([[8, 24], [0, 16]].map(|way| way.map(|at| u64::from_ne_bytes(field(stats, at)))))
        })
    }
}
