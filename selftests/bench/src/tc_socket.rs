// SPDX-License-Identifier: GPL-2.0

//! One device's qdiscs, over netlink.

use crate::namespace::Namespace;
use anyhow::{Context, Result};
use aqm_netlink::{Counters, Handle, Netlink, Qdisc, Verb};
use nix::net::if_::if_nametoindex;

/// The handle of the qdisc under test, `10:`.
pub const HANDLE: Handle = Handle(0x10 << 16);

/// A netlink socket for one device of a namespace. Options go to the kernel as raw bytes, so they
/// need not be well formed.
pub struct TcSocket {
    netlink: Netlink,
    device: u32,
}

impl TcSocket {
    /// Opens one for `device`, which must exist.
    pub fn open(namespace: &Namespace, device: &str) -> Result<Self> {
        namespace.enter(|| {
            Ok(Self {
                netlink: Netlink::open()?.nonblocking()?,
                device: if_nametoindex(device).with_context(|| format!("no device {device}"))?,
            })
        })
    }

    /// Puts a new qdisc with this handle at the root, in place of any with another.
    pub fn graft(&mut self, handle: Handle, kind: &str, options: &[u8]) -> aqm_netlink::Result<()> {
        self.modify(Verb::Replace, Handle::ROOT, handle, kind, options)
    }

    /// Changes the qdisc under test.
    pub fn change(&mut self, kind: &str, options: &[u8]) -> aqm_netlink::Result<()> {
        self.modify(Verb::Change, Handle::NONE, HANDLE, kind, options)
    }

    /// Sends part of a load, or a selection, to the tree under test.
    pub fn edit_tree(&mut self, options: &[u8]) -> aqm_netlink::Result<()> {
        self.netlink.edit_tree(self.device, HANDLE, options)
    }

    /// Deletes the root qdisc.
    pub fn delete_root(&mut self) -> aqm_netlink::Result<()> {
        self.modify(Verb::Delete, Handle::ROOT, Handle::NONE, "", &[])
    }

    fn modify(
        &mut self,
        verb: Verb,
        parent: Handle,
        handle: Handle,
        kind: &str,
        options: &[u8],
    ) -> aqm_netlink::Result<()> {
        let qdisc = Qdisc {
            device: self.device,
            parent,
            handle,
            kind: kind.into(),
            options: options.into(),
            ..Qdisc::default()
        };
        self.netlink.modify_qdisc(verb, &qdisc)
    }

    /// The device's qdiscs, the root first.
    pub fn qdiscs(&mut self) -> Result<Vec<Qdisc>> {
        let mut qdiscs = self.netlink.qdiscs()?;
        qdiscs.retain(|qdisc| qdisc.device == self.device);
        Ok(qdiscs)
    }

    /// The classes of all of those.
    pub fn classes(&mut self) -> Result<Vec<Qdisc>> {
        Ok(self.netlink.classes(self.device)?)
    }

    /// The qdisc under test.
    pub fn subject(&mut self) -> Result<Qdisc> {
        let found = (self.qdiscs()?.into_iter()).find(|qdisc| qdisc.handle == HANDLE);
        found.with_context(|| format!("there is no qdisc {HANDLE}"))
    }

    /// Only the statistics of the qdisc under test, which is far cheaper.
    pub fn counters(&mut self) -> Result<Counters> {
        let counters = self.netlink.qdisc_counters(self.device, HANDLE);
        counters.context("cannot sample the qdisc")
    }

    /// The statistics of one of its classes.
    pub fn class_counters(&mut self, minor: u32) -> Result<Counters> {
        let counters = (self.netlink).class_counters(self.device, Handle(HANDLE.0 | minor));
        counters.context("cannot sample the qdisc's class")
    }
}
