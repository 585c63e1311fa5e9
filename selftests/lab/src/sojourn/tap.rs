// SPDX-License-Identifier: GPL-2.0

//! A packet socket that sees what a router receives, and what one of its devices sends.

use crate::Namespace;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::sockopt::{RcvBufForce, ReceiveTimestampns};
use nix::sys::socket::{recvmmsg, setsockopt, ControlMessageOwned};
use nix::sys::socket::{LinkAddr, MsgFlags, MultiHeaders};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Socket, Type};
use std::time::{Duration, SystemTime};
use std::{io::IoSliceMut, os::fd::AsRawFd};

/// Holds an IPv6 header and the longest TCP header.
const SNAP_LENGTH: usize = 100;
/// Packets for each system call, which in User-Mode Linux costs more than forwarding one does.
const BATCH: usize = 128;
/// Far more than 10 Gbit/s brings between two drains, so that the socket loses nothing.
const BUFFER_BYTES: usize = 1 << 29;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Event {
    Arrival,
    Departure,
}

pub(super) struct Tap {
    socket: Socket,
    device: usize,
    headers: MultiHeaders<LinkAddr>,
    heads: Vec<[u8; SNAP_LENGTH]>,
}

impl Tap {
    pub fn open(router: &Namespace, device: &str) -> Result<Self> {
        let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
        let (socket, device) = router.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(every_protocol.into()));
            Ok((
                socket.context("cannot open a packet socket")?,
                if_nametoindex(device)? as usize,
            ))
        })?;
        setsockopt(&socket, RcvBufForce, &BUFFER_BYTES)?;
        setsockopt(&socket, ReceiveTimestampns, &true)?;
        Ok(Tap {
            socket,
            device,
            headers: MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(TimeSpec))),
            heads: vec![[0; SNAP_LENGTH]; BATCH],
        })
    }

    /// Gives `observe` each waiting packet's time and first bytes, from the IP header on.
    pub fn drain(&mut self, mut observe: impl FnMut(Event, SystemTime, &[u8])) -> Result<()> {
        loop {
            let mut slices = Vec::from_iter(self.heads.iter_mut().map(|h| [IoSliceMut::new(h)]));
            let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
            let messages = match recvmmsg(socket, &mut self.headers, &mut slices, flags, None) {
                Err(Errno::EAGAIN) => return Ok(()),
                result => result.context("cannot read the packet socket")?,
            };
            let mut count = 0;
            for message in messages {
                count += 1;
                let event = match message.address.map(|a| (a.pkttype(), a.ifindex())) {
                    Some((libc::PACKET_HOST, _)) => Event::Arrival,
                    Some((libc::PACKET_OUTGOING, on)) if on == self.device => Event::Departure,
                    _ => continue,
                };
                if let (Some(ControlMessageOwned::ScmTimestampns(stamp)), Some(head)) =
                    (message.cmsgs()?.next(), message.iovs().next())
                {
                    observe(event, SystemTime::UNIX_EPOCH + Duration::from(stamp), head);
                }
            }
            if count < BATCH {
                return Ok(());
            }
        }
    }
}
