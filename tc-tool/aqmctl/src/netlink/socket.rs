// SPDX-License-Identifier: GPL-2.0

//! One request to the kernel and its answer.

use super::reply::{replies, Content};
use anyhow::{bail, ensure, Context, Result};
use netlink_packet_core::{NetlinkHeader, NetlinkMessage, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::{protocols::NETLINK_ROUTE, Socket};
use std::{fmt, io};

/// How often a dump is begun again because it was disturbed.
const DUMP_ATTEMPTS: usize = 20;

/// The kernel's no.
#[derive(Debug)]
pub struct Refusal {
    pub errno: i32,
    /// Its `extack` message.
    pub reason: Option<String>,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.reason {
            Some(reason) => write!(f, "{}.", reason.trim_end_matches('.')),
            None => write!(f, "{}.", io::Error::from_raw_os_error(self.errno)),
        }
    }
}

impl std::error::Error for Refusal {}

/// A connection to the routing part of the kernel.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> Result<Self> {
        let socket = bound_socket()?;
        // Where a sandbox lacks this, errors only lose their text.
        let _ = socket.set_ext_ack(true);
        let sequence = 0;
        Ok(Self { socket, sequence })
    }

    /// Sends a request and returns the objects of its answer. It fails with a [`Refusal`] if the
    /// kernel does, and prints the kernel's warning.
    pub(super) fn ask(&mut self, request: RouteNetlinkMessage, flags: u16) -> Result<Vec<Vec<u8>>> {
        Ok(self.exchange(request, flags | NLM_F_ACK)?.0)
    }

    pub(super) fn dump(&mut self, request: &RouteNetlinkMessage) -> Result<Vec<Vec<u8>>> {
        for _ in 0..DUMP_ATTEMPTS {
            if let (objects, false) = self.exchange(request.clone(), NLM_F_DUMP)? {
                return Ok(objects);
            }
        }
        bail!("devices keep changing while they are listed: try again.")
    }

    /// Returns the objects, and whether their dump was disturbed.
    fn exchange(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> Result<(Vec<Vec<u8>>, bool)> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), request.into());
        message.header.flags = flags | NLM_F_REQUEST;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0).context("netlink")?;

        let (mut objects, mut interrupted) = (Vec::new(), false);
        loop {
            let (datagram, sender) = self.socket.recv_from_full().context("netlink")?;
            if sender.port_number() != 0 {
                continue;
            }
            let mut replies = replies(&datagram).peekable();
            ensure!(replies.peek().is_some(), "the kernel's reply is malformed.");
            for reply in replies.filter(|reply| reply.sequence == self.sequence) {
                interrupted |= reply.interrupted;
                match reply.content {
                    Content::Object(body) => objects.push(body.to_vec()),
                    Content::End { errno: 0, text } => {
                        if let Some(text) = text {
                            crate::tell(format_args!("Warning: {}.", text.trim_end_matches('.')));
                        }
                        return Ok((objects, interrupted));
                    }
                    Content::End { errno, text } => bail!(Refusal {
                        errno,
                        reason: text
                    }),
                }
            }
        }
    }
}

/// The kernel's notices of devices that come, go and change.
pub struct LinkEvents(Socket);

impl LinkEvents {
    pub fn open() -> Result<Self> {
        let socket = bound_socket()?;
        socket
            .add_membership(libc::RTNLGRP_LINK)
            .context("netlink")?;
        Ok(Self(socket))
    }

    /// Waits for a notice, and discards it with all others that are waiting.
    pub fn wait(&self) -> Result<()> {
        let mut flags = 0;
        loop {
            match self.0.recv(&mut &mut [0u8; 1][..], flags) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                // Lost notices mean as much as any other.
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => bail!(error),
                _ => flags = libc::MSG_DONTWAIT,
            }
        }
    }
}

fn bound_socket() -> Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE).context("cannot open a netlink socket")?;
    socket.bind_auto().context("cannot bind a netlink socket")?;
    Ok(socket)
}
