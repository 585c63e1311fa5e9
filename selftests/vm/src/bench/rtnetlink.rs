// SPDX-License-Identifier: GPL-2.0

//! Messages straight to the kernel, with options that need not be well formed.

use anyhow::{anyhow, Context, Result};
use aqm_core::{attribute, stat::Stat};
use aqm_lab::netlink::{attributes, field, Counters};
use aqm_lab::Namespace;
use libc::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE, NLM_F_REQUEST};
use netlink_sys::{protocols::NETLINK_ROUTE, Socket};
use nix::{errno::Errno, net::if_::if_nametoindex};
use std::{collections::BTreeMap, fmt};

/// The handle of the qdisc under test, `10:`.
pub const HANDLE: u32 = 0x10 << 16;
const ROOT: u32 = u32::MAX;

const HEADER: usize = 16;
const TCMSG: usize = 20;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// The kernel's no.
#[derive(Debug)]
pub struct Refused {
    pub errno: Errno,
    /// The `extack` message, or nothing.
    pub reason: String,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.errno, self.reason)
    }
}

impl std::error::Error for Refused {}

impl From<std::io::Error> for Refused {
    fn from(error: std::io::Error) -> Self {
        let errno = Errno::from_raw(error.raw_os_error().unwrap_or_default());
        let reason = String::new();
        Self { errno, reason }
    }
}

/// Attributes by number. `None` is `auto`.
pub type Values = BTreeMap<u16, Option<u64>>;

/// A qdisc or a class, as the kernel dumps it.
#[derive(Clone, Debug)]
pub struct Level {
    pub kind: String,
    pub handle: u32,
    pub counters: Counters,
    options: Vec<u8>,
}

fn values(bytes: &[u8]) -> Values {
    attribute::decode(bytes).flatten().collect()
}

impl Level {
    fn parse(message: &[u8]) -> Result<Self> {
        let find = |wanted| {
            let mut all = attributes(message.get(TCMSG..).unwrap_or_default());
            (all.find(|&(number, _)| number == wanted)).map_or(&[][..], |(_, payload)| payload)
        };
        let kind = String::from_utf8_lossy(find(libc::TCA_KIND));
        Ok(Self {
            kind: kind.trim_end_matches('\0').into(),
            handle: u32::from_ne_bytes(field(message, 8)),
            counters: Counters::parse(message)?,
            options: find(libc::TCA_OPTIONS).into(),
        })
    }

    /// The options of one of our kinds.
    pub fn options(&self) -> Values {
        values(&self.options)
    }

    /// The statistics of one of our kinds.
    pub fn stats(&self) -> Values {
        values(&self.counters.app)
    }

    /// One of those, which must be there.
    pub fn stat(&self, stat: &Stat) -> u64 {
        let value = self.stats().get(&stat.attr).copied().flatten();
        value.unwrap_or_else(|| panic!("{} reports no {}", self.kind, stat.key))
    }
}

/// An attribute with any payload.
pub fn attribute(number: u16, payload: &[u8]) -> Vec<u8> {
    let length = (4 + payload.len() as u16).to_ne_bytes();
    let mut bytes = [&length, &number.to_ne_bytes(), payload].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Well-formed options.
pub fn encode(values: impl IntoIterator<Item = (u16, Option<u64>)>) -> Vec<u8> {
    let each = |(number, value)| attribute::encode(number, value);
    values.into_iter().flat_map(each).collect()
}

/// A socket for one device.
pub struct Rtnetlink {
    socket: Socket,
    device: u32,
    buffer: Vec<u8>,
}

impl Rtnetlink {
    pub fn open(namespace: &Namespace, device: &str) -> Result<Self> {
        namespace.enter(|| {
            let socket = Socket::new(NETLINK_ROUTE)?;
            socket.set_ext_ack(true)?;
            socket.set_cap_ack(true)?;
            // The kernel answers before `send` returns, unless it has no memory to do so.
            socket.set_non_blocking(true)?;
            Ok(Self {
                socket,
                device: if_nametoindex(device).with_context(|| format!("no device {device}"))?,
                buffer: Vec::with_capacity(32 << 10),
            })
        })
    }

    /// Sends a request, and gives the bodies of the replies.
    fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> Result<Vec<Vec<u8>>, Refused> {
        let length = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((NLM_F_REQUEST | flags) as u16).to_ne_bytes();
        let message = [&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], body];
        self.socket.send(&message.concat(), 0)?;
        let mut replies = Vec::new();
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while let Some(body) = rest.get(HEADER..u32::from_ne_bytes(field(rest, 0)) as usize) {
                if u16::from_ne_bytes(field(rest, 4)) < libc::NLMSG_MIN_TYPE as u16 {
                    return verdict(body).map(|()| replies);
                }
                replies.push(body.into());
                rest = &rest[HEADER + body.len()..];
            }
        }
    }

    fn tcmsg(&self, handle: u32, parent: u32) -> Vec<u8> {
        let words = [0, self.device, handle, parent, 0];
        words.map(u32::to_ne_bytes).concat()
    }

    fn modify(
        &mut self,
        flags: i32,
        place: &[u8],
        kind: &str,
        options: &[u8],
    ) -> Result<(), Refused> {
        let kind = attribute(libc::TCA_KIND, format!("{kind}\0").as_bytes());
        let options = attribute(libc::TCA_OPTIONS | libc::NLA_F_NESTED as u16, options);
        let body = [place, &kind, &options].concat();
        self.request(libc::RTM_NEWQDISC, NLM_F_ACK | flags, &body)
            .map(drop)
    }

    /// Puts a new qdisc with this handle at the root, in place of any with another.
    pub fn graft(&mut self, handle: u32, kind: &str, options: &[u8]) -> Result<(), Refused> {
        let place = self.tcmsg(handle, ROOT);
        self.modify(NLM_F_CREATE | NLM_F_REPLACE, &place, kind, options)
    }

    /// Changes `10:`.
    pub fn change(&mut self, kind: &str, options: &[u8]) -> Result<(), Refused> {
        self.modify(0, &self.tcmsg(HANDLE, 0), kind, options)
    }

    pub fn delete_root(&mut self) -> Result<(), Refused> {
        self.request(libc::RTM_DELQDISC, NLM_F_ACK, &self.tcmsg(0, ROOT))
            .map(drop)
    }

    fn dump(&mut self, kind: u16) -> Result<Vec<Level>> {
        let messages = self.request(kind, NLM_F_DUMP, &self.tcmsg(0, 0))?;
        let here = |message: &&Vec<u8>| u32::from_ne_bytes(field(message, 4)) == self.device;
        let messages = messages.iter().filter(here);
        messages.map(|message| Level::parse(message)).collect()
    }

    /// The device's qdiscs, the root first.
    pub fn qdiscs(&mut self) -> Result<Vec<Level>> {
        self.dump(libc::RTM_GETQDISC)
    }

    /// The classes of all of those.
    pub fn classes(&mut self) -> Result<Vec<Level>> {
        self.dump(libc::RTM_GETTCLASS)
    }

    /// The qdisc `10:`.
    pub fn subject(&mut self) -> Result<Level> {
        let found = (self.qdiscs()?.into_iter()).find(|level| level.handle == HANDLE);
        found.ok_or_else(|| anyhow!("there is no qdisc 10:"))
    }
}

/// Reads the acknowledgement, or the end of a dump.
fn verdict(body: &[u8]) -> Result<(), Refused> {
    let errno = -i32::from_ne_bytes(field(body, 0));
    if errno == 0 {
        return Ok(());
    }
    let mut details = attributes(body.get(4 + HEADER..).unwrap_or_default());
    let message = details.find(|&(number, _)| number == NLMSGERR_ATTR_MSG);
    let reason = String::from_utf8_lossy(message.map_or(&[], |(_, text)| text));
    Err(Refused {
        errno: Errno::from_raw(errno),
        reason: reason.trim_end_matches('\0').into(),
    })
}
