// SPDX-License-Identifier: GPL-2.0

//! Notifications of changes to devices, root qdiscs, filters, nftables and neighbours.

use crate::attribute::u32_at;
use crate::error::Result;
use crate::handle::Handle;
use crate::neighbour::{Mac, Neighbour};
use crate::socket::{bound_socket, Netlink};
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use netlink_sys::Socket;
use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

/// The offset of `tcm_parent` in `struct tcmsg`.
const PARENT: usize = 12;

/// What is read of a notification. A neighbour's two addresses come first, and fit.
const HEAD_BYTES: usize = 96;

/// A subscription, in the network namespace of the thread that made it.
pub struct Events {
    sockets: Vec<Socket>,
    own_port: u32,
    /// The MAC address that each neighbour was last announced with, if neighbours are followed.
    neighbours: Option<HashMap<(u32, IpAddr), Mac>>,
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
            neighbours: None,
        })
    }

    /// Sets whether it also matters that an address gains, changes or loses its MAC address.
    pub fn follow_neighbours(&mut self, is_wanted: bool) -> Result<()> {
        match (is_wanted, self.neighbours.is_some()) {
            (true, false) => self.sockets[0].add_membership(libc::RTNLGRP_NEIGH)?,
            (false, true) => self.sockets[0].drop_membership(libc::RTNLGRP_NEIGH)?,
            _ => return Ok(()),
        }
        self.neighbours = is_wanted.then(HashMap::new);
        Ok(())
    }

    /// What becomes readable when a notification comes.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(Socket::as_fd)
    }

    /// Discards the notifications that are waiting, and says whether any of them mattered.
    pub fn take(&mut self) -> Result<bool> {
        let mut has_changed = false;
        for index in 0..self.sockets.len() {
            loop {
                let mut head = [0u8; HEAD_BYTES];
                match self.sockets[index].recv(&mut &mut head[..], libc::MSG_DONTWAIT) {
                    Ok(_) => has_changed |= self.matters(&head),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    // An overrun may have lost any notification.
                    Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                        self.neighbours.iter_mut().for_each(HashMap::clear);
                        has_changed = true;
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(has_changed)
    }

    /// The kernel also announces each qdisc and class that somebody merely reads by its handle.
    fn matters(&mut self, head: &[u8; HEAD_BYTES]) -> bool {
        let (header, body) = (NetlinkBuffer::new(head), &head[16..]);
        match header.message_type() {
            libc::RTM_NEWTCLASS | libc::RTM_DELTCLASS | libc::RTM_GETNEIGH => false,
            // Rate control changes its qdiscs many times a second.
            libc::RTM_NEWQDISC if header.port_number() == self.own_port => false,
            libc::RTM_NEWQDISC => [Handle::ROOT, Handle::INGRESS]
                .iter()
                .any(|top| Some(top.0) == u32_at(body, PARENT)),
            sort @ (libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH) => {
                let (Some(known), Some(it)) = (&mut self.neighbours, Neighbour::decode(body))
                else {
                    return false;
                };
                // Most of these only say that a neighbour is stale, or reachable again.
                match (sort, it.mac) {
                    (libc::RTM_NEWNEIGH, Some(mac)) => {
                        known.insert((it.device, it.address), mac) != Some(mac)
                    }
                    (_, mac) => known.remove(&(it.device, it.address)).or(mac).is_some(),
                }
            }
            _ => true,
        }
    }
}
