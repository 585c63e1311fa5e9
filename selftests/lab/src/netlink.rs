// SPDX-License-Identifier: GPL-2.0

//! Kept so that crates written against the first release build. Use `aqm_netlink` instead.

#![allow(deprecated)]

use anyhow::{Context, Result};

/// A qdisc's or a class's state at an instant.
#[deprecated(note = "use `aqm_netlink::Counters`")]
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
        let counters = aqm_netlink::Counters::decode(reply);
        let counters = counters.context("the kernel sent no statistics")?;
        Ok(Self {
            sent_bytes: counters.sent_bytes,
            sent: counters.sent_packets as u32,
            dropped: counters.drops,
            packets: counters.qlen,
            backlog_bytes: counters.backlog,
            app: counters.app,
        })
    }
}

/// The `N` bytes at `offset`, or zeros past the end.
#[deprecated(note = "use `aqm_netlink::attribute::field`")]
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    aqm_netlink::attribute::field(bytes, offset)
}

/// The number and payload of each attribute.
#[deprecated(note = "use `aqm_netlink::attribute::iter`")]
pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    aqm_netlink::attribute::iter(bytes)
}
