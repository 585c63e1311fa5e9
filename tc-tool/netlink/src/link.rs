// SPDX-License-Identifier: GPL-2.0

//! Network devices.

use crate::attribute::{self, field, find, string, u32_at};
use crate::error::{Error, Result};
use crate::request::{encode, structure, terminated, Request};
use crate::socket::Netlink;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

pub(crate) const IFINFOMSG: usize = 16;
const IFF_UP: u32 = 1;
const IFF_LOOPBACK: u32 = 8;
const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFLA_LINK: u16 = 5;
const IFLA_MASTER: u16 = 10;
const IFLA_LINKINFO: u16 = 18;
const IFLA_INFO_KIND: u16 = 1;
const IFLA_IFALIAS: u16 = 20;
pub(crate) const IFLA_STATS64: u16 = 23;
const IFLA_EXT_MASK: u16 = 29;
const IFLA_NUM_TX_QUEUES: u16 = 31;
const IFLA_LINK_NETNSID: u16 = 37;
const IFLA_PROP_LIST: u16 = 52;
const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;

/// The most devices that an error lists, so that it stays a line or two on a host with hundreds.
const DEVICES_LISTED: usize = 12;

/// A network device.
#[derive(Clone, Debug)]
pub struct Link {
    /// Its `ifindex`.
    pub index: u32,
    /// Its primary name.
    pub name: String,
    /// Its `ifalias`, or nothing.
    pub alias: String,
    /// Whether it is administratively up.
    pub up: bool,
    /// Its MTU.
    pub mtu: u32,
    /// The kind of a virtual device, such as `ifb`, or nothing.
    pub kind: String,
    /// Its alternative names.
    pub altnames: Vec<String>,
    /// Whether it is `lo`.
    pub is_loopback: bool,
    /// The transmit queues that it has, in use or not.
    pub queues: u32,
    /// The device of this namespace on which it runs, as a VLAN does, or a `veth`'s peer.
    pub parent: Option<u32>,
    /// The bridge or bond of which it is a port.
    pub master: Option<u32>,
}

/// A device's counts of bytes.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    /// Received.
    pub received: u64,
    /// Sent.
    pub sent: u64,
}

impl Link {
    /// Decodes the body of an `RTM_NEWLINK`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(IFINFOMSG..)?;
        let altnames = attribute::iter(find(top, IFLA_PROP_LIST).unwrap_or(&[]));
        let kind = find(top, IFLA_LINKINFO).and_then(|info| find(info, IFLA_INFO_KIND));
        let number = |attribute| u32_at(find(top, attribute)?, 0);
        Some(Self {
            index: u32_at(body, 4)?,
            name: string(find(top, IFLA_IFNAME)?),
            alias: find(top, IFLA_IFALIAS).map(string).unwrap_or_default(),
            up: u32_at(body, 8)? & IFF_UP != 0,
            mtu: number(IFLA_MTU).unwrap_or(0),
            kind: kind.map(string).unwrap_or_default(),
            altnames: altnames.map(|(_, name)| string(name)).collect(),
            is_loopback: u32_at(body, 8)? & IFF_LOOPBACK != 0,
            queues: number(IFLA_NUM_TX_QUEUES).unwrap_or(1),
            parent: number(IFLA_LINK).filter(|_| number(IFLA_LINK_NETNSID).is_none()),
            master: number(IFLA_MASTER),
        })
    }

    /// Its name, and then its alternative names.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        [&self.name].into_iter().chain(&self.altnames)
    }

    /// Whether this is its name or one of its alternative names.
    pub fn is_called(&self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }
}

impl Error {
    /// The error for a `name` that none of `links` has.
    pub fn no_device(name: &str, links: &[Link]) -> Self {
        let names = links.iter().map(|link| link.name.as_str());
        let listed = Vec::from_iter(names.take(DEVICES_LISTED)).join(", ");
        Self::new(
            libc::ENODEV,
            format!(
                "there is no device {name:?}. Name one that \"ip link\" lists, such as: {listed}"
            ),
        )
    }
}

impl Netlink {
    /// Every device.
    pub fn links(&mut self) -> Result<Vec<Link>> {
        self.dump(&every_link(), Link::decode)
    }

    /// The device with this name.
    pub fn device(&mut self, name: &str) -> Result<Link> {
        if name.len() < libc::IFNAMSIZ {
            let request = link_request(libc::RTM_GETLINK, 0).with(IFLA_IFNAME, &terminated(name));
            if let Ok(link) = self.get(&request, Link::decode) {
                return Ok(link);
            }
        }
        let links = self.links()?;
        let link = links.iter().find(|link| link.is_called(name));
        link.cloned().ok_or_else(|| Error::no_device(name, &links))
    }

    /// What a device has received and sent so far.
    pub fn traffic(&mut self, device: u32) -> Result<Traffic> {
        self.get(&link_request(libc::RTM_GETLINK, device), |body| {
            let stats = find(body.get(IFINFOMSG..)?, IFLA_STATS64)?;
            Some(Traffic {
                received: u64::from_ne_bytes(field(stats, 16)),
                sent: u64::from_ne_bytes(field(stats, 24)),
            })
        })
    }

    /// Makes an `ifb` device with so many transmit queues. It is down, and the kernel takes no alias
    /// for a new device.
    pub fn add_ifb(&mut self, name: &str, queues: u32) -> Result<()> {
        let request = link_request(libc::RTM_NEWLINK, 0)
            .with(IFLA_IFNAME, &terminated(name))
            .with(IFLA_NUM_TX_QUEUES, &queues.to_ne_bytes())
            .with(IFLA_LINKINFO, &encode(IFLA_INFO_KIND, &terminated("ifb")));
        self.execute(&request, NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Brings a device up, with this alias and MTU.
    pub fn set_up(&mut self, device: u32, alias: &str, mtu: u32) -> Result<()> {
        // The last two fields are the flags, and which of them change.
        let request = Request::new(libc::RTM_SETLINK, &structure(&[0, device, IFF_UP, IFF_UP]))
            .with(IFLA_IFALIAS, &terminated(alias))
            .with(IFLA_MTU, &mtu.to_ne_bytes());
        self.execute(&request, 0)
    }

    /// Deletes a device.
    pub fn delete_link(&mut self, device: u32) -> Result<()> {
        self.execute(&link_request(libc::RTM_DELLINK, device), 0)
    }
}

/// A request that begins with a `struct ifinfomsg`.
pub(crate) fn link_request(sort: u16, device: u32) -> Request {
    Request::new(sort, &structure(&[0, device, 0, 0]))
}

/// With any mask, the kernel also sizes the dump's datagrams to fit its largest device.
pub(crate) fn every_link() -> Request {
    link_request(libc::RTM_GETLINK, 0).with(IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes())
}
