// SPDX-License-Identifier: GPL-2.0

//! Both ends of one TCP transfer. No payload is copied: `sendfile` lends pages of zeros, and
//! `MSG_TRUNC` discards them.

use anyhow::Result;
use aqm_netlink::attribute::field;
use nix::errno::Errno;
use nix::sys::memfd::{memfd_create, MFdFlags};
use nix::sys::{
    sendfile::sendfile,
    socket::{getsockopt, setsockopt},
};
use socket2::Socket;
use std::io::{ErrorKind, Write};
use std::{fs::File, mem::MaybeUninit, time::Duration};

const ZEROS: u64 = 1 << 20;
/// The bytes that gather before the lab is woken to discard them. With `SO_RCVLOWAT` set, Linux
/// acknowledges just as it does for a program that reads at once.
const GATHER: u64 = 256 << 10;

mod options {
    use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};

    sockopt_impl!(
        LowWater,
        SetOnly,
        libc::SOL_SOCKET,
        libc::SO_RCVLOWAT,
        usize
    );
    sockopt_impl!(Info, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, [u8; 200]);
}

/// Offsets in `struct tcp_info`.
mod info {
    pub const RTT: usize = 68;
    pub const TOTAL_RETRANS: usize = 100;
    pub const BYTES_RECEIVED: usize = 128;
    pub const DATA_SEGS_IN: usize = 152;
    pub const DATA_SEGS_OUT: usize = 156;
    pub const DELIVERED_CE: usize = 196;
}

/// Where payload comes from and goes.
pub(super) struct Payload {
    zeros: File,
    sink: Box<[MaybeUninit<u8>]>,
}

impl Payload {
    pub fn new() -> Result<Self> {
        let mut zeros = File::from(memfd_create(c"payload", MFdFlags::MFD_CLOEXEC)?);
        zeros.write_all(&vec![0; ZEROS as usize])?;
        Ok(Payload {
            zeros,
            sink: Box::new_uninit_slice(16 << 20),
        })
    }
}

/// A connection's counts so far; all but the first are of data segments.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub bytes: u64,
    pub sent: u64,
    pub arrived: u64,
    pub retransmitted: u64,
    pub marked: u64,
}

#[derive(Default)]
pub(super) struct Connection {
    /// The ends that receive and send the data. The server's is absent until it is accepted.
    reader: Option<Socket>,
    writer: Option<Socket>,
    /// The bytes to send, unless it sends until it is closed.
    size: Option<u64>,
    written: u64,
    read: u64,
    counts: Counts,
}

impl Connection {
    pub fn new(size: Option<u64>) -> Self {
        Connection {
            size,
            ..Self::default()
        }
    }

    pub fn set_reader(&mut self, reader: Socket) -> Result<()> {
        let low_water = self.size.unwrap_or(GATHER).min(GATHER) as usize;
        setsockopt(&reader, options::LowWater, &low_water)?;
        self.reader = Some(reader);
        Ok(())
    }

    pub fn set_writer(&mut self, writer: Socket) {
        self.writer = Some(writer);
    }

    /// Fills the sender's buffer.
    pub fn write(&mut self, payload: &Payload) -> Result<()> {
        let Some(writer) = &self.writer else {
            return Ok(());
        };
        let size = self.size.unwrap_or(u64::MAX);
        while self.written < size {
            let offset = self.written % ZEROS;
            let count = (size - self.written).min(ZEROS - offset) as usize;
            match sendfile(writer, &payload.zeros, Some(&mut (offset as i64)), count) {
                Ok(written) => self.written += written as u64,
                // A flow that loss has killed shows in the results.
                Err(Errno::EAGAIN | Errno::ETIMEDOUT | Errno::ECONNRESET | Errno::EPIPE) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Discards what has arrived, and tells whether more can come.
    pub fn read(&mut self, payload: &mut Payload) -> Result<bool> {
        let Some(reader) = &self.reader else {
            return Ok(false);
        };
        match reader.recv_with_flags(&mut payload.sink, libc::MSG_TRUNC) {
            Ok(count @ 1..) => self.read += count as u64,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => return Ok(false),
        }
        let left = self
            .size
            .map_or(GATHER, |size| size.saturating_sub(self.read));
        if (1..GATHER).contains(&left) {
            setsockopt(reader, options::LowWater, &(left as usize))?;
        }
        Ok(left > 0)
    }

    pub fn is_complete(&self) -> bool {
        self.size == Some(self.read)
    }

    pub fn counts(&mut self) -> Result<Counts> {
        if let (Some(reader), Some(writer)) = (&self.reader, &self.writer) {
            let (reader, writer) = (
                getsockopt(reader, options::Info)?,
                getsockopt(writer, options::Info)?,
            );
            let count = |bytes: &[u8], offset| u64::from(u32::from_ne_bytes(field(bytes, offset)));
            self.counts = Counts {
                bytes: u64::from_ne_bytes(field(&reader, info::BYTES_RECEIVED)),
                arrived: count(&reader, info::DATA_SEGS_IN),
                sent: count(&writer, info::DATA_SEGS_OUT),
                retransmitted: count(&writer, info::TOTAL_RETRANS),
                marked: count(&writer, info::DELIVERED_CE),
            };
        }
        Ok(self.counts)
    }

    /// The sender's smoothed RTT, in seconds.
    pub fn rtt(&self) -> Option<f64> {
        let bytes = getsockopt(self.writer.as_ref()?, options::Info).ok()?;
        let micros = u32::from_ne_bytes(field(&bytes, info::RTT));
        (micros > 0).then(|| f64::from(micros) / 1e6)
    }

    /// Closes both ends. One that is cut short resets, or its buffer would go on sending.
    pub fn close(&mut self) -> Result<()> {
        self.counts()?;
        let linger = (!self.is_complete()).then_some(Duration::ZERO);
        let ends = [self.writer.take(), self.reader.take()];
        Ok(ends
            .iter()
            .flatten()
            .try_for_each(|end| end.set_linger(linger))?)
    }
}
