// SPDX-License-Identifier: GPL-2.0

//! Notifications of changes to devices, root qdiscs, filters and nftables.

use crate::attribute::u32_at;
use crate::error::Result;
use crate::handle::Handle;
use crate::socket::{bound_socket, Netlink};
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use netlink_sys::Socket;
use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};

/// The offset of `tcm_parent` in `struct tcmsg`.
const PARENT: usize = 12;

/// A subscription, in the network namespace of the thread that made it.
pub struct Events {
    sockets: Vec<Socket>,
    own_port: u32,
}

impl Events {
    /// Subscribes to what others than `own` change. nftables is left out where the kernel has none,
    /// or without `CAP_NET_ADMIN`.
    pub fn open(own: &Netlink) -> Result<Self> {
        let subscribe = |protocol, groups: &[u32]| -> Result<Socket> {
            let socket = bound_socket(protocol)?;
            for &group in groups {
                socket.add_membership(group)?;
            }
            Ok(socket)
        };
        let route = subscribe(NETLINK_ROUTE, &[libc::RTNLGRP_LINK, libc::RTNLGRP_TC])?;
        let nftables = subscribe(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]);
        Ok(Self {
            sockets: [route].into_iter().chain(nftables).collect(),
            own_port: own.port()?,
        })
    }

    /// What becomes readable when a notification comes.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(Socket::as_fd)
    }

    /// Discards the notifications that are waiting, and says whether any of them mattered.
    pub fn take(&self) -> Result<bool> {
        let mut has_changed = false;
        for socket in &self.sockets {
            loop {
                let mut head = [0u8; 36];
                match socket.recv(&mut &mut head[..], libc::MSG_DONTWAIT) {
                    Ok(_) => has_changed |= self.matters(&head),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    // An overrun may have lost any notification.
                    Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => has_changed = true,
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(has_changed)
    }

    /// The kernel also announces each qdisc and class that somebody merely reads by its handle.
    fn matters(&self, head: &[u8]) -> bool {
        let header = NetlinkBuffer::new(head);
        let parent = head.get(16..).and_then(|body| u32_at(body, PARENT));
        match header.message_type() {
            libc::RTM_NEWTCLASS | libc::RTM_DELTCLASS => false,
            // Rate control changes its qdiscs many times a second.
            libc::RTM_NEWQDISC if header.port_number() == self.own_port => false,
            libc::RTM_NEWQDISC => [Handle::ROOT, Handle::INGRESS]
                .iter()
                .any(|top| Some(top.0) == parent),
            _ => true,
        }
    }
}
