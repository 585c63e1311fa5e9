// SPDX-License-Identifier: GPL-2.0

//! Network devices.

use crate::attribute::{self, find, string, u32_at};
use crate::error::{Error, Result};
use crate::socket::Netlink;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkExtentMask, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetLink, NewLink, SetLink};

const IFINFOMSG: usize = 16;
const IFF_UP: u32 = 1;
const IFLA_IFNAME: u16 = 3;
const IFLA_IFALIAS: u16 = 20;
const IFLA_PROP_LIST: u16 = 52;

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
    altnames: Vec<String>,
}

impl Link {
    /// Decodes the body of an `RTM_NEWLINK`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(IFINFOMSG..)?;
        let altnames = attribute::iter(find(top, IFLA_PROP_LIST).unwrap_or(&[]));
        Some(Self {
            index: u32_at(body, 4)?,
            name: string(find(top, IFLA_IFNAME)?),
            alias: find(top, IFLA_IFALIAS).map(string).unwrap_or_default(),
            up: u32_at(body, 8)? & IFF_UP != 0,
            altnames: altnames.map(|(_, name)| string(name)).collect(),
        })
    }

    /// Whether this is its name or one of its alternative names.
    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.altnames.iter().any(|other| other == name)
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
        let mut request = LinkMessage::default();
        // Any mask also makes the kernel size its datagrams for the largest device.
        let mask = LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]);
        request.attributes.push(mask);
        self.dump(&GetLink(request), Link::decode)
    }

    /// The device with this name.
    pub fn device(&mut self, name: &str) -> Result<Link> {
        let links = self.links()?;
        let link = links.iter().find(|link| link.is_called(name));
        link.cloned().ok_or_else(|| Error::no_device(name, &links))
    }

    /// Makes an `ifb` device that is up and has this alias. On failure no device is left.
    pub fn add_ifb(&mut self, name: &str, alias: &str) -> Result<()> {
        let mut message = LinkMessage::default();
        message.attributes = vec![
            LinkAttribute::IfName(name.to_owned()),
            LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Ifb)]),
        ];
        self.execute(NewLink(message), NLM_F_CREATE | NLM_F_EXCL)?;
        // The kernel takes no alias for a new device.
        let device = self.device(name)?.index;
        self.set_up(device, alias).or_else(|error| {
            self.delete_link(device).map_err(|second| {
                Error::new(
                    second.errno,
                    format!("{error} Deleting the device failed too: {second}"),
                )
            })?;
            Err(error)
        })
    }

    /// Brings a device up and sets its alias.
    pub fn set_up(&mut self, device: u32, alias: &str) -> Result<()> {
        let mut message = link_message(device);
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        message.attributes = vec![LinkAttribute::IfAlias(alias.to_owned())];
        self.execute(SetLink(message), 0)
    }

    /// Deletes a device.
    pub fn delete_link(&mut self, device: u32) -> Result<()> {
        self.execute(DelLink(link_message(device)), 0)
    }
}

fn link_message(device: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = device;
    message
}
