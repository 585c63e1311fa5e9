// SPDX-License-Identifier: GPL-2.0

//! Decodes the kernel's replies.
//!
//! `netlink-packet-route` fails a whole message over one attribute that it cannot parse, from
//! anyone's qdisc, and leaves `extack` alone. So this takes the few attributes that `aqmctl` needs
//! and passes over the rest.

use crate::handle::Handle;
use netlink_packet_core::{NetlinkBuffer, NlasIterator, NLM_F_ACK_TLVS, NLM_F_CAPPED};

const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const NLMSG_HEADER: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;
const NLM_F_DUMP_INTR: u16 = 0x10;

const IFINFOMSG: usize = 16;
const IFF_UP: u32 = 1;
const IFLA_IFNAME: u16 = 3;
const IFLA_IFALIAS: u16 = 20;
const IFLA_PROP_LIST: u16 = 52;

const TCMSG: usize = 20;
const TCA_KIND: u16 = 1;
pub const TCA_OPTIONS: u16 = 2;
const TCA_STATS2: u16 = 7;
const TCA_CHAIN: u16 = 11;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_STATS_APP: u16 = 4;
const TCA_STATS_PKT64: u16 = 8;

const TCA_MATCHALL_ACT: u16 = 2;
const FIRST_ACTION: u16 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_ACT_COOKIE: u16 = 6;
const TCA_MIRRED_PARMS: u16 = 2;
/// The offset of `ifindex` in `struct tc_mirred`.
const MIRRED_DEVICE: usize = 24;

/// The attributes in `bytes`, up to the first that is broken.
fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let whole = NlasIterator::new(bytes).map_while(Result::ok);
    whole.filter_map(|nla| {
        let (kind, end) = (nla.kind(), nla.length().into());
        Some((kind, nla.into_inner().get(4..end)?))
    })
}

/// The payload of the first attribute with this number.
pub fn find(bytes: &[u8], number: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, payload)| (kind == number).then_some(payload))
}

fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn u64_at(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.first_chunk()?))
}

fn string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)).into_owned()
}

/// One message from the kernel.
pub struct Reply<'a> {
    pub sequence: u32,
    /// What was being dumped changed meanwhile.
    pub interrupted: bool,
    pub content: Content<'a>,
}

pub enum Content<'a> {
    Object(&'a [u8]),
    /// The last message of an answer. With an `errno` of 0, the text is a warning.
    End {
        errno: i32,
        text: Option<String>,
    },
}

/// The messages of one datagram, up to the first that is broken.
pub fn replies(mut datagram: &[u8]) -> impl Iterator<Item = Reply<'_>> {
    std::iter::from_fn(move || {
        let header = NetlinkBuffer::new_checked(datagram).ok()?;
        let (length, flags) = (header.length() as usize, header.flags());
        let body = datagram.get(NLMSG_HEADER..length)?;
        let content = match header.message_type() {
            NLMSG_DONE => end(body, flags, 0)?,
            NLMSG_ERROR if flags & NLM_F_CAPPED != 0 => end(body, flags, NLMSG_HEADER)?,
            NLMSG_ERROR => end(body, flags, u32_at(body, 4)? as usize)?,
            _ => Content::Object(body),
        };
        let reply = Reply {
            sequence: header.sequence_number(),
            interrupted: flags & NLM_F_DUMP_INTR != 0,
            content,
        };
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or(&[]);
        Some(reply)
    })
}

/// An error number, then `echoed` bytes of the request, then `extack`'s attributes.
fn end(body: &[u8], flags: u16, echoed: usize) -> Option<Content<'_>> {
    let extack = body.get(4..)?.get(echoed.checked_next_multiple_of(4)?..);
    let extack = extack.filter(|_| flags & NLM_F_ACK_TLVS != 0);
    Some(Content::End {
        errno: (u32_at(body, 0)? as i32).saturating_neg(),
        text: extack.and_then(|bytes| find(bytes, NLMSGERR_ATTR_MSG).map(string)),
    })
}

/// A network device.
#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alias: String,
    pub up: bool,
    other_names: Vec<String>,
}

impl Link {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(IFINFOMSG..)?;
        let other_names = attributes(find(top, IFLA_PROP_LIST).unwrap_or(&[]));
        Some(Self {
            index: u32_at(body, 4)?,
            name: string(find(top, IFLA_IFNAME)?),
            alias: find(top, IFLA_IFALIAS).map(string).unwrap_or_default(),
            up: u32_at(body, 8)? & IFF_UP != 0,
            other_names: other_names.map(|(_, name)| string(name)).collect(),
        })
    }

    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }
}

/// A qdisc of any kind.
#[derive(Clone, Debug, Default)]
pub struct Qdisc {
    pub device: u32,
    pub handle: Handle,
    pub parent: Handle,
    pub references: u32,
    pub kind: String,
    /// The payload of `TCA_OPTIONS`.
    pub options: Vec<u8>,
    pub counters: Counters,
    /// The payload of `TCA_STATS_APP`.
    pub statistics: Vec<u8>,
}

impl Qdisc {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(TCMSG..)?;
        let stats = find(top, TCA_STATS2).unwrap_or(&[]);
        Some(Self {
            device: u32_at(body, 4)?,
            handle: Handle(u32_at(body, 8)?),
            parent: Handle(u32_at(body, 12)?),
            references: u32_at(body, 16)?,
            kind: string(find(top, TCA_KIND)?),
            options: find(top, TCA_OPTIONS).unwrap_or(&[]).to_vec(),
            counters: Counters::decode(stats),
            statistics: find(stats, TCA_STATS_APP).unwrap_or(&[]).to_vec(),
        })
    }
}

/// The statistics that the kernel keeps for every qdisc.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub bytes: u64,
    pub packets: u64,
    pub drops: u64,
    pub overlimits: u64,
    pub requeues: u64,
    pub backlog: u64,
    pub qlen: u64,
}

impl Counters {
    fn decode(stats: &[u8]) -> Self {
        let [basic, queue] = [TCA_STATS_BASIC, TCA_STATS_QUEUE].map(|n| find(stats, n));
        let field = |bytes, offset| u32_at(Option::unwrap_or(bytes, &[]), offset).unwrap_or(0);
        // The packets' count has an attribute of its own once it outgrows 32 bits.
        let packets = find(stats, TCA_STATS_PKT64).and_then(u64_at);
        Self {
            bytes: basic.and_then(u64_at).unwrap_or(0),
            packets: packets.unwrap_or(field(basic, 8).into()),
            qlen: field(queue, 0).into(),
            backlog: field(queue, 4).into(),
            drops: field(queue, 8).into(),
            requeues: field(queue, 12).into(),
            overlimits: field(queue, 16).into(),
        }
    }

    /// With the keys, and in the order, of `tc -j -s`.
    pub fn named(&self) -> [(&'static str, u64); 7] {
        [
            ("bytes", self.bytes),
            ("packets", self.packets),
            ("drops", self.drops),
            ("overlimits", self.overlimits),
            ("requeues", self.requeues),
            ("backlog", self.backlog),
            ("qlen", self.qlen),
        ]
    }
}

/// A filter of any kind.
#[derive(Clone, Debug)]
pub struct Filter {
    pub chain: u32,
    pub priority: u16,
    /// If it hands every packet to `mirred` with a cookie: the device's index, and the cookie.
    pub redirect: Option<(u32, Vec<u8>)>,
}

impl Filter {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(TCMSG..)?;
        Some(Self {
            chain: find(top, TCA_CHAIN).and_then(|c| u32_at(c, 0)).unwrap_or(0),
            priority: (u32_at(body, 16)? >> 16) as u16,
            redirect: Self::redirect(top),
        })
    }

    fn redirect(top: &[u8]) -> Option<(u32, Vec<u8>)> {
        let is = |bytes, number, kind| find(bytes, number).filter(|name| string(name) == kind);
        is(top, TCA_KIND, "matchall")?;
        let path = [TCA_OPTIONS, TCA_MATCHALL_ACT, FIRST_ACTION];
        let action = path.into_iter().try_fold(top, find)?;
        is(action, TCA_ACT_KIND, "mirred")?;
        let parameters = find(find(action, TCA_ACT_OPTIONS)?, TCA_MIRRED_PARMS)?;
        let cookie = find(action, TCA_ACT_COOKIE)?.to_vec();
        Some((u32_at(parameters, MIRRED_DEVICE)?, cookie))
    }
}
