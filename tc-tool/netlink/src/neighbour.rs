// SPDX-License-Identifier: GPL-2.0

//! The neighbour table: which MAC address has which IPv4 and IPv6 addresses.

use crate::attribute::{field, find, u32_at};
use crate::error::Result;
use crate::request::Request;
use crate::socket::Netlink;
use std::fmt;
use std::net::IpAddr;

/// The size of `struct ndmsg`.
const NDMSG: usize = 12;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Reads six bytes in hexadecimal, in either case, with colons or hyphens between them.
    pub fn parse(text: &str) -> Option<Self> {
        let byte = |part: &str| {
            let is_plain = part.len() <= 2 && !part.starts_with('+');
            u8::from_str_radix(part, 16).ok().filter(|_| is_plain)
        };
        let bytes: Option<Vec<u8>> = text.split([':', '-']).map(byte).collect();
        bytes?.try_into().ok().map(Self)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// An entry of ARP's table, or of IPv6's neighbour discovery.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbour {
    /// The `ifindex` of the device behind which it is.
    pub device: u32,
    /// Its address.
    pub address: IpAddr,
    /// `None` while it is asked for, after it failed to answer, and if it is not one station's.
    pub mac: Option<Mac>,
    /// One of the kernel's `NUD_*` states.
    pub state: u16,
    /// Whether it has announced itself as an IPv6 router.
    pub is_router: bool,
}

impl Neighbour {
    /// Decodes the body of an `RTM_NEWNEIGH` or an `RTM_DELNEIGH`, unless it is a bridge's.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(NDMSG..)?;
        let address = find(top, libc::NDA_DST)?;
        let address = match i32::from(body[0]) {
            libc::AF_INET => IpAddr::from(<[u8; 4]>::try_from(address).ok()?),
            libc::AF_INET6 => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
            _ => return None,
        };
        let mac = find(top, libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok().map(Mac));
        Some(Self {
            device: u32_at(body, 4)?,
            address,
            mac: mac.filter(|mac| mac.0[0] & 1 == 0 && mac.0 != [0; 6]),
            state: u16::from_ne_bytes(field(body, 8)),
            is_router: body[10] & libc::NTF_ROUTER != 0,
        })
    }
}

impl Netlink {
    /// The IPv4 and IPv6 neighbours of every device.
    pub fn neighbours(&mut self) -> Result<Vec<Neighbour>> {
        self.dump(
            &Request::new(libc::RTM_GETNEIGH, &[0; NDMSG]),
            Neighbour::decode,
        )
    }
}
