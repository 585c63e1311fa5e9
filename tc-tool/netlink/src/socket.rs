// SPDX-License-Identifier: GPL-2.0

//! One request to the kernel and its replies.

use crate::error::{Error, Result};
use crate::reply::{replies, Content};
use crate::request::Request;
use netlink_packet_core::{
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NLM_F_ACK, NLM_F_DUMP, NLM_F_ECHO, NLM_F_REQUEST,
};
use netlink_sys::{protocols::NETLINK_ROUTE, Socket, SocketAddr};

/// The kernel sizes a dump's datagrams by the reader's buffer, up to this, and fails the dump if an
/// object fits in none. So with less, a large filter that `tc` shows could not be read.
const BUFFER_BYTES: usize = 32 * 1024;

/// How often an interrupted dump is restarted. One retry nearly always does; the bound is for a
/// host that creates devices without pause.
const DUMP_ATTEMPTS: usize = 20;

/// A `NETLINK_ROUTE` socket.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
    on_warning: fn(&str),
}

impl Netlink {
    /// Opens a socket in the calling thread's network namespace, where it then stays.
    pub fn open() -> Result<Self> {
        Self::of_protocol(NETLINK_ROUTE)
    }

    pub(crate) fn of_protocol(protocol: isize) -> Result<Self> {
        let socket = bound_socket(protocol)?;
        // Where a sandbox refuses these, errors only lose their text or echo the whole request.
        let _ = socket.set_ext_ack(true);
        let _ = socket.set_cap_ack(true);
        Ok(Self {
            socket,
            sequence: 0,
            buffer: Vec::with_capacity(BUFFER_BYTES),
            on_warning: |_| {},
        })
    }

    /// The number by which notifications name this socket as their cause.
    pub(crate) fn port(&self) -> Result<u32> {
        let mut address = SocketAddr::new(0, 0);
        self.socket.get_address(&mut address)?;
        Ok(address.port_number())
    }

    /// Passes the `extack` message of each request that succeeds to `on_warning`.
    pub fn on_warning(self, on_warning: fn(&str)) -> Self {
        Self { on_warning, ..self }
    }

    /// Makes a lost reply an error instead of a hang. The kernel replies before `send` returns,
    /// unless it has no memory to do so.
    pub fn nonblocking(self) -> Result<Self> {
        self.socket.set_non_blocking(true)?;
        Ok(self)
    }

    /// Sends a request that changes something, and waits for the acknowledgement.
    pub(crate) fn execute(&mut self, request: &Request, flags: u16) -> Result<()> {
        self.send(request, flags | NLM_F_ACK)?;
        self.receive_all(|_| {}).map(drop)
    }

    /// Asks for one object of under [`BUFFER_BYTES`], without an acknowledgement.
    pub(crate) fn get<T>(
        &mut self,
        request: &Request,
        decode: fn(&[u8]) -> Option<T>,
    ) -> Result<T> {
        // Without the flag, the kernel sends a qdisc or class only to the multicast group.
        self.send(request, NLM_F_ECHO)?;
        loop {
            if !self.receive()? {
                continue;
            }
            let reply = replies(&self.buffer).next().ok_or_else(Error::malformed)?;
            match reply.content {
                _ if reply.sequence != self.sequence => {}
                Content::Object(body) => return decode(body).ok_or_else(Error::malformed),
                Content::End { errno: 0, .. } => return Err(Error::malformed()),
                Content::End {
                    errno,
                    text: reason,
                } => return Err(Error { errno, reason }),
            }
        }
    }

    /// Asks for every object, and skips those that `decode` cannot read.
    pub(crate) fn dump<T>(
        &mut self,
        request: &Request,
        decode: fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut objects = Vec::new();
            self.send(request, NLM_F_DUMP)?;
            let interrupted = self.receive_all(|body| objects.extend(decode(body)))?;
            if !interrupted {
                return Ok(objects);
            }
        }
        let reason = "devices keep changing while they are listed: try again";
        Err(Error::new(libc::EAGAIN, reason))
    }

    fn send(&mut self, request: &Request, flags: u16) -> Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::new(
            NetlinkHeader::default(),
            NetlinkPayload::InnerMessage(request),
        );
        message.header.flags = flags | NLM_F_REQUEST;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        Ok(())
    }

    /// Reads replies up to the last, and tells whether their dump was interrupted.
    fn receive_all(&mut self, mut on_object: impl FnMut(&[u8])) -> Result<bool> {
        let mut interrupted = false;
        loop {
            self.fit_next_datagram()?;
            if !self.receive()? {
                continue;
            }
            let mut replies = replies(&self.buffer).peekable();
            replies.peek().ok_or_else(Error::malformed)?;
            for reply in replies.filter(|reply| reply.sequence == self.sequence) {
                interrupted |= reply.interrupted;
                match reply.content {
                    Content::Object(body) => on_object(body),
                    Content::End { errno: 0, text } => {
                        if let Some(warning) = text {
                            (self.on_warning)(&warning);
                        }
                        return Ok(interrupted);
                    }
                    Content::End {
                        errno,
                        text: reason,
                    } => return Err(Error { errno, reason }),
                }
            }
        }
    }

    /// Grows the buffer for a larger datagram, as a device with many virtual functions needs.
    fn fit_next_datagram(&mut self) -> Result<()> {
        self.buffer.clear();
        let flags = libc::MSG_PEEK | libc::MSG_TRUNC;
        let (length, _) = self.socket.recv_from(&mut self.buffer, flags)?;
        self.buffer.clear();
        self.buffer.reserve(length);
        Ok(())
    }

    /// Reads a datagram into the buffer, and tells whether the kernel sent it.
    fn receive(&mut self) -> Result<bool> {
        self.buffer.clear();
        let (_, sender) = self.socket.recv_from(&mut self.buffer, 0)?;
        Ok(sender.port_number() == 0)
    }
}

pub(crate) fn bound_socket(protocol: isize) -> Result<Socket> {
    let open = || {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(socket)
    };
    open().map_err(|error: std::io::Error| {
        let reason = format!("cannot open a netlink socket: {error}");
        Error::new(Error::from(error).errno, reason)
    })
}
