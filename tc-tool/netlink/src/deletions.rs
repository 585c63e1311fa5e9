// SPDX-License-Identifier: GPL-2.0

//! Notifications of qdiscs that have been deleted or replaced. They carry the last counters.

use crate::error::Result;
use crate::qdisc::Qdisc;
use crate::socket::bound_socket;
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::{protocols::NETLINK_ROUTE, Socket};

/// The kernel builds a qdisc's notification in at most this much.
const BUFFER_BYTES: usize = 8192;

/// A subscription, in the network namespace of the thread that made it.
pub struct Deletions(Socket);

impl Deletions {
    /// Subscribes.
    pub fn open() -> Result<Self> {
        let socket = bound_socket(NETLINK_ROUTE)?;
        socket.add_membership(libc::RTNLGRP_TC)?;
        socket.set_no_enobufs(true)?;
        Ok(Self(socket))
    }

    /// The qdiscs that have gone since the last call. A flood of other notifications may hide some.
    pub fn take(&self) -> Vec<Qdisc> {
        let (mut deleted, mut buffer) = (Vec::new(), Vec::with_capacity(BUFFER_BYTES));
        while let Ok((_, sender)) = self.0.recv_from(&mut buffer, libc::MSG_DONTWAIT) {
            let first = NetlinkBuffer::new_checked(&buffer).ok();
            let first = first.filter(|it| it.message_type() == libc::RTM_DELQDISC);
            let first = first.filter(|_| sender.port_number() == 0);
            deleted.extend(first.and_then(|it| Qdisc::decode(it.payload())));
            buffer.clear();
        }
        deleted
    }
}
