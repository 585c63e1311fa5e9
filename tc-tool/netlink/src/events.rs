// SPDX-License-Identifier: GPL-2.0

//! Notifications of devices that come, go and change.

use crate::error::Result;
use crate::socket::bound_socket;
use netlink_sys::Socket;
use std::io::ErrorKind;

/// A subscription to `RTNLGRP_LINK`.
pub struct LinkEvents(Socket);

impl LinkEvents {
    /// Subscribes, in the calling thread's network namespace.
    pub fn open() -> Result<Self> {
        let socket = bound_socket()?;
        socket.add_membership(libc::RTNLGRP_LINK)?;
        Ok(Self(socket))
    }

    /// Waits for a notification, and discards it with all others that are waiting.
    pub fn wait(&self) -> Result<()> {
        let mut flags = 0;
        loop {
            match self.0.recv(&mut &mut [0u8; 1][..], flags) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                // An overrun means that something changed, as any notification does.
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => {
                    return Err(error.into())
                }
                _ => flags = libc::MSG_DONTWAIT,
            }
        }
    }
}
