// SPDX-License-Identifier: GPL-2.0

//! Packet sockets: one puts frames into a device's qdisc, and one sees them arrive.

use super::frame::{Frame, Offload, ETHERNET};
use anyhow::{ensure, Context, Result};
use aqm_bench::Namespace;
use aqm_netlink::attribute::field;
use nix::errno::Errno;
use nix::sys::socket::sockopt::{self, Priority, RcvBufForce, ReceiveTimestampns, SndBufForce};
use nix::sys::socket::{bind, recvmsg, send, setsockopt, ControlMessageOwned, MsgFlags};
use nix::{ifaddrs::getifaddrs, setsockopt_impl, sockopt_impl};
use socket2::{Domain, Protocol, Socket, Type};
use std::{io::IoSliceMut, os::fd::AsRawFd, time::Duration};

/// Only the qdisc may limit what is queued.
const BUFFER: usize = 256 << 20;
const PACKET_VNET_HDR: i32 = 15;

sockopt_impl!(
    /// Each frame follows an [`Offload`].
    VnetHeader,
    SetOnly,
    libc::SOL_PACKET,
    PACKET_VNET_HDR,
    bool
);

fn open(namespace: &Namespace, device: &str, protocol: i32) -> Result<Socket> {
    namespace.enter(|| {
        let protocol = Protocol::from(i32::from((protocol as u16).to_be()));
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol))?;
        let address = getifaddrs()?
            .filter(|entry| entry.interface_name == device)
            .find_map(|entry| entry.address?.as_link_addr().copied());
        bind(
            socket.as_raw_fd(),
            &address.with_context(|| format!("no device {device}"))?,
        )?;
        // In a user namespace, the ordinary limits must do.
        setsockopt(&socket, SndBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER))?;
        setsockopt(&socket, RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))?;
        Ok(socket)
    })
}

/// Sends on a device.
pub struct Source(Socket);

impl Source {
    pub fn open(namespace: &Namespace, device: &str) -> Result<Self> {
        let socket = open(namespace, device, 0)?;
        setsockopt(&socket, VnetHeader, &true)?;
        Ok(Self(socket))
    }

    /// Sets `skb->priority`.
    pub fn set_priority(&self, priority: u32) -> Result<()> {
        Ok(setsockopt(&self.0, Priority, &(priority as i32))?)
    }

    /// Sets the firewall mark.
    pub fn set_mark(&self, mark: u32) -> Result<()> {
        Ok(setsockopt(&self.0, sockopt::Mark, &mark)?)
    }

    /// Forgets that the device was down, which the next send would otherwise report.
    pub fn clear_error(&self) -> Result<()> {
        Ok(self.0.take_error().map(drop)?)
    }

    /// Sends any bytes. That the qdisc drops them is no error.
    pub fn send_bytes(&self, offload: Offload, bytes: &[u8]) -> nix::Result<()> {
        let message = [&offload.bytes(), bytes].concat();
        match send(self.0.as_raw_fd(), &message, MsgFlags::empty()) {
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(errno) => Err(errno),
        }
    }

    pub fn send(&self, frame: Frame) -> Result<()> {
        let bytes = frame.bytes();
        let sent = self.send_bytes(frame.offload(bytes.len()), &bytes);
        sent.with_context(|| format!("cannot send {frame:?}"))
    }

    /// Sends `count` frames back to back, numbered from the frame's own number.
    pub fn burst(&self, frame: Frame, count: u32) -> Result<()> {
        (frame.number..frame.number + count)
            .try_for_each(|number| self.send(Frame { number, ..frame }))
    }
}

/// A frame that has arrived. The kernel has taken off any VLAN tag.
pub struct Arrival {
    /// In seconds.
    pub time: f64,
    pub bytes: Vec<u8>,
}

impl Arrival {
    pub fn port(&self) -> u16 {
        u16::from_be_bytes(field(&self.bytes, self.bytes.len() - 6))
    }

    pub fn number(&self) -> u32 {
        u32::from_be_bytes(field(&self.bytes, self.bytes.len() - 4))
    }

    /// The ECN field of the IP header that follows `skipped` bytes of other headers.
    pub fn ecn_after(&self, skipped: usize) -> u8 {
        let [first, second] = field(&self.bytes, ETHERNET + skipped);
        (if first >> 4 == 6 { second >> 4 } else { second }) & 3
    }
}

/// Keeps what arrives at a device.
pub struct Sink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Sink {
    pub fn open(namespace: &Namespace, device: &str) -> Result<Self> {
        let socket = open(namespace, device, libc::ETH_P_ALL)?;
        setsockopt(&socket, ReceiveTimestampns, &true)?;
        let buffer = vec![0; 1 << 17];
        Ok(Self { socket, buffer })
    }

    /// What has arrived since the last call.
    pub fn take(&mut self) -> Result<Vec<Arrival>> {
        let (mut arrivals, mut control) = (Vec::new(), nix::cmsg_space!(libc::timespec));
        loop {
            let mut parts = [IoSliceMut::new(&mut self.buffer)];
            let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
            let message = match recvmsg::<()>(socket, &mut parts, Some(&mut control), flags) {
                Err(Errno::EAGAIN) => return Ok(arrivals),
                other => other?,
            };
            let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs()?.next() else {
                anyhow::bail!("a frame came without its time");
            };
            let length = message.bytes;
            arrivals.push(Arrival {
                time: Duration::from(time).as_secs_f64(),
                bytes: self.buffer[..length].into(),
            });
        }
    }
}

/// The packets a second at which a backlog drained, from their times. The first few are left out,
/// since they find the link idle and the sender still at work.
pub fn pace(times: impl IntoIterator<Item = f64>) -> Result<f64> {
    let times = Vec::from_iter(times.into_iter().skip(3));
    ensure!(times.len() >= 5, "too few packets arrived to time them");
    Ok((times.len() - 1) as f64 / (times[times.len() - 1] - times[0]))
}
