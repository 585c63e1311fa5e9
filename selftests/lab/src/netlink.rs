// SPDX-License-Identifier: GPL-2.0

//! A qdisc's counters over rtnetlink. The sampler runs under emulation a hundred times a second,
//! so it reads the few attributes that it needs in place rather than decoding whole messages.

use crate::Namespace;
use anyhow::{bail, Context, Result};
use socket2::{Domain, Socket, Type};
use std::io::{self, Read};

pub(crate) const ROOT: u32 = 0xffff_ffff;

const HEADER: usize = 16;
const TCMSG: usize = 20;
const TCA_STATS2: u16 = 7;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_STATS_APP: u16 = 4;

/// A qdisc's or a class's state at an instant.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Packets sent.
    pub sent: u32,
    /// Packets dropped.
    pub dropped: u32,
    /// Packets queued.
    pub packets: u32,
    /// Bytes queued.
    pub backlog_bytes: u32,
    /// Its own statistics, undecoded.
    pub app: Vec<u8>,
}

impl Counters {
    /// Reads the body of a qdisc's or a class's message.
    pub fn parse(reply: &[u8]) -> Result<Self> {
        let (_, statistics) = attributes(reply.get(TCMSG..).unwrap_or_default())
            .find(|&(number, _)| number == TCA_STATS2)
            .context("the kernel sent no statistics")?;
        let mut counters = Counters::default();
        for (number, payload) in attributes(statistics) {
            let word = |offset| u32::from_ne_bytes(field(payload, offset));
            match number {
                TCA_STATS_BASIC => {
                    (counters.sent_bytes, counters.sent) =
                        (u64::from_ne_bytes(field(payload, 0)), word(8))
                }
                TCA_STATS_QUEUE => {
                    (counters.packets, counters.backlog_bytes, counters.dropped) =
                        (word(0), word(4), word(8))
                }
                TCA_STATS_APP => counters.app = payload.into(),
                _ => {}
            }
        }
        Ok(counters)
    }
}

/// A socket for the traffic control of one device.
pub(crate) struct Netlink {
    socket: Socket,
    device: u32,
    reply: Vec<u8>,
}

/// The `N` bytes at `offset`, or zeros past the end.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    field.copied().unwrap_or([0; N])
}

/// The number and payload of each attribute.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let length = usize::from(u16::from_ne_bytes(field(bytes, 0)));
        let number = u16::from_ne_bytes(field(bytes, 2)) & libc::NLA_TYPE_MASK as u16;
        let payload = bytes.get(4..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((number, payload))
    })
}

impl Netlink {
    pub fn open(namespace: &Namespace, device: &str) -> Result<Self> {
        let socket = namespace.enter(|| {
            Ok(Socket::new(
                Domain::from(libc::AF_NETLINK),
                Type::RAW,
                None,
            )?)
        })?;
        socket.set_nonblocking(true)?;
        let mut netlink = Netlink {
            socket,
            device: 0,
            reply: vec![0; 32 * 1024],
        };
        // An `ifinfomsg` of zeros, then the name.
        let mut body = vec![0; 16];
        body.extend((device.len() as u16 + 5).to_ne_bytes());
        body.extend(libc::IFLA_IFNAME.to_ne_bytes());
        body.extend(device.bytes().chain([0]));
        let link = netlink
            .request(libc::RTM_GETLINK, 0, &body)
            .with_context(|| format!("no device {device}"))?;
        netlink.device = u32::from_ne_bytes(field(link, 4));
        Ok(netlink)
    }

    /// The kernel answers before `send` returns, so this never waits.
    fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> Result<&[u8]> {
        let length = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes();
        self.socket
            .send(&[&length[..], &kind.to_ne_bytes(), &flags, &[0; 8], body].concat())?;
        let length = self.socket.read(&mut self.reply)?;
        let error = i32::from_ne_bytes(field(&self.reply, HEADER));
        if i32::from(u16::from_ne_bytes(field(&self.reply, 4))) == libc::NLMSG_ERROR && error != 0 {
            bail!(io::Error::from_raw_os_error(-error));
        }
        self.reply
            .get(HEADER..length)
            .context("a short netlink reply")
    }

    fn tc(&mut self, kind: u16, flags: i32, handle: u32, parent: u32) -> Result<&[u8]> {
        let body = [0, self.device, handle, parent, 0].map(u32::to_ne_bytes);
        self.request(kind, flags, body.as_flattened())
    }

    fn counters(&mut self, kind: u16, handle: u32) -> Result<Counters> {
        let reply = self.tc(kind, libc::NLM_F_ECHO, handle, 0)?;
        Counters::parse(reply)
    }

    pub fn qdisc(&mut self, major: u32) -> Result<Counters> {
        self.counters(libc::RTM_GETQDISC, major << 16)
            .context("cannot sample the qdisc")
    }

    pub fn class(&mut self, major: u32, minor: u32) -> Result<Counters> {
        self.counters(libc::RTM_GETTCLASS, (major << 16) | minor)
            .context("cannot sample the qdisc's class")
    }

    pub fn delete_root(&mut self) -> Result<()> {
        self.tc(libc::RTM_DELQDISC, libc::NLM_F_ACK, 0, ROOT)
            .map(drop)
    }
}
