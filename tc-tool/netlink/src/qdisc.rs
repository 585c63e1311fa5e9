// SPDX-License-Identifier: GPL-2.0

//! Qdiscs and classes.

use crate::attribute::{field, find, string, u32_at};
use crate::error::Result;
use crate::handle::Handle;
use crate::request::{structure, terminated, Request};
use crate::socket::Netlink;
use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

/// The size of `struct tcmsg`.
pub(crate) const TCMSG: usize = 20;
pub(crate) const TCA_KIND: u16 = 1;
pub(crate) const TCA_OPTIONS: u16 = 2;
const TCA_STATS2: u16 = 7;
const TCA_STATS_BASIC: u16 = 1;
const TCA_STATS_QUEUE: u16 = 3;
const TCA_STATS_APP: u16 = 4;
const TCA_STATS_PKT64: u16 = 8;

/// Longer than any kind, so the kernel still refuses it, and short enough for an attribute.
const MAX_KIND_CHARS: usize = 64;

/// What to do with a qdisc, with the meanings of `tc qdisc`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    /// Create it, unless its place is taken.
    Add,
    /// Create it in place of another, or change it if it is there.
    Replace,
    /// Change its options.
    Change,
    /// Delete it.
    Delete,
}

/// A qdisc of any kind. The kernel describes a class in the same way.
#[derive(Clone, Debug, Default)]
pub struct Qdisc {
    /// Its device's `ifindex`.
    pub device: u32,
    /// Its handle.
    pub handle: Handle,
    /// Its attach point.
    pub parent: Handle,
    /// A qdisc's reference count.
    pub references: u32,
    /// Its kind, such as `htb`.
    pub kind: String,
    /// The payload of `TCA_OPTIONS`.
    pub options: Vec<u8>,
    /// Its statistics.
    pub counters: Counters,
}

impl Qdisc {
    /// Decodes the body of an `RTM_NEWQDISC` or an `RTM_NEWTCLASS`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(TCMSG..)?;
        Some(Self {
            device: u32_at(body, 4)?,
            handle: Handle(u32_at(body, 8)?),
            parent: Handle(u32_at(body, 12)?),
            references: u32_at(body, 16)?,
            kind: string(find(top, TCA_KIND)?),
            options: find(top, TCA_OPTIONS).unwrap_or(&[]).to_vec(),
            counters: Counters::decode(body).unwrap_or_default(),
        })
    }
}

/// The statistics of a qdisc or a class. Those of 32 bits wrap.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Packets sent.
    pub sent_packets: u64,
    /// Packets dropped.
    pub drops: u32,
    /// Times that a shaper held a packet back.
    pub overlimits: u32,
    /// Packets that the driver handed back.
    pub requeues: u32,
    /// Bytes queued.
    pub backlog: u32,
    /// Packets queued.
    pub qlen: u32,
    /// The kind's own statistics: the payload of `TCA_STATS_APP`.
    pub app: Vec<u8>,
}

impl Counters {
    /// Decodes only the statistics in the body of an `RTM_NEWQDISC` or an `RTM_NEWTCLASS`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let mut counters = Self::default();
        for (number, payload) in crate::attribute::iter(find(body.get(TCMSG..)?, TCA_STATS2)?) {
            let narrow = |offset| u32::from_ne_bytes(field(payload, offset));
            let wide = || u64::from_ne_bytes(field(payload, 0));
            match number {
                TCA_STATS_BASIC => {
                    counters.sent_bytes = wide();
                    counters.sent_packets = narrow(8).into();
                }
                // It follows the basic statistics once the count outgrows 32 bits.
                TCA_STATS_PKT64 => counters.sent_packets = wide(),
                TCA_STATS_QUEUE => {
                    counters.qlen = narrow(0);
                    counters.backlog = narrow(4);
                    counters.drops = narrow(8);
                    counters.requeues = narrow(12);
                    counters.overlimits = narrow(16);
                }
                TCA_STATS_APP => counters.app = payload.to_vec(),
                _ => {}
            }
        }
        Some(counters)
    }

    /// With the keys, and in the order, of `tc -j -s`.
    pub fn named(&self) -> [(&'static str, u64); 7] {
        [
            ("bytes", self.sent_bytes),
            ("packets", self.sent_packets),
            ("drops", self.drops.into()),
            ("overlimits", self.overlimits.into()),
            ("requeues", self.requeues.into()),
            ("backlog", self.backlog.into()),
            ("qlen", self.qlen.into()),
        ]
    }
}

impl Netlink {
    /// The qdiscs of every device, each root before its descendants.
    pub fn qdiscs(&mut self) -> Result<Vec<Qdisc>> {
        self.dump(
            &Request::new(libc::RTM_GETQDISC, &[0; TCMSG]),
            Qdisc::decode,
        )
    }

    /// The classes of all of a device's qdiscs.
    pub fn classes(&mut self, device: u32) -> Result<Vec<Qdisc>> {
        let request = tc_request(libc::RTM_GETTCLASS, device, Handle::NONE, Handle::NONE);
        self.dump(&request, Qdisc::decode)
    }

    /// One qdisc, however many others there are.
    pub fn qdisc(&mut self, device: u32, handle: Handle) -> Result<Qdisc> {
        let request = tc_request(libc::RTM_GETQDISC, device, Handle::NONE, handle);
        self.get(&request, Qdisc::decode)
    }

    /// One qdisc's statistics, in two system calls: cheap enough to sample under emulation.
    pub fn qdisc_counters(&mut self, device: u32, handle: Handle) -> Result<Counters> {
        let request = tc_request(libc::RTM_GETQDISC, device, Handle::NONE, handle);
        self.get(&request, Counters::decode)
    }

    /// One class's statistics, as cheaply.
    pub fn class_counters(&mut self, device: u32, handle: Handle) -> Result<Counters> {
        let request = tc_request(libc::RTM_GETTCLASS, device, Handle::NONE, handle);
        self.get(&request, Counters::decode)
    }

    /// Sends part of a load, or a selection, to the `<kind>_tree` with this handle.
    pub fn edit_tree(&mut self, device: u32, handle: Handle, options: &[u8]) -> Result<()> {
        let request = tc_request(libc::RTM_NEWTCLASS, device, handle, handle)
            .with(TCA_OPTIONS | NLA_F_NESTED, options);
        self.execute(&request, NLM_F_CREATE)
    }

    /// Sends the qdisc's attach point, kind and options. The options go as they are, unchecked.
    pub fn modify_qdisc(&mut self, verb: Verb, qdisc: &Qdisc) -> Result<()> {
        let (sort, flags) = match verb {
            Verb::Add => (libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL),
            Verb::Replace => (libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE),
            Verb::Change => (libc::RTM_NEWQDISC, 0),
            Verb::Delete => (libc::RTM_DELQDISC, 0),
        };
        let mut request = tc_request(sort, qdisc.device, qdisc.parent, qdisc.handle);
        if !qdisc.kind.is_empty() {
            let kind = String::from_iter(qdisc.kind.chars().take(MAX_KIND_CHARS));
            request = request.with(TCA_KIND, &terminated(&kind));
        }
        if verb != Verb::Delete {
            request = request.with(TCA_OPTIONS | NLA_F_NESTED, &qdisc.options);
        }
        self.execute(&request, flags)
    }
}

/// A request that begins with a `struct tcmsg`.
pub(crate) fn tc_request(sort: u16, device: u32, parent: Handle, handle: Handle) -> Request {
    Request::new(sort, &structure(&[0, device, handle.0, parent.0, 0]))
}
