// SPDX-License-Identifier: GPL-2.0

//! TCP segments without data, all of one connection.

use super::frame::{Frame, Wrapping, ETHERNET, TCP};
use aqm_netlink::attribute::field;

/// Offsets in the TCP header.
const NUMBER: usize = 8;
const DATA_OFFSET: usize = 12;
const FLAGS: usize = 13;
const CHECKSUM: usize = 16;
const OPTIONS: usize = 20;

#[derive(Clone, Copy)]
pub struct Ack {
    /// What it acknowledges.
    pub number: u32,
    /// Those besides ACK.
    pub flags: u8,
    /// A multiple of four bytes.
    pub options: &'static [u8],
    /// Its place in a row. It travels as the checksum, which no qdisc reads.
    pub place: u16,
}

fn tcp_offset(frame: &[u8]) -> usize {
    ETHERNET + if frame[ETHERNET] >> 4 == 6 { 40 } else { 20 }
}

impl Ack {
    /// One of a row, in which each acknowledges two more segments.
    pub fn nth(place: u16) -> Self {
        Self {
            number: 1 + u32::from(place) * 2896,
            flags: 0,
            options: &[],
            place,
        }
    }

    pub fn bytes(&self, wrapping: Wrapping) -> Vec<u8> {
        let frame = Frame {
            wrapping,
            protocol: TCP,
            payload: self.options.len(),
            ..Frame::udp(100)
        };
        let mut bytes = frame.bytes();
        let start = tcp_offset(&bytes);
        let tcp = &mut bytes[start..];
        tcp[NUMBER..][..4].copy_from_slice(&self.number.to_be_bytes());
        tcp[DATA_OFFSET] = ((tcp.len() / 4) << 4) as u8;
        tcp[FLAGS] |= self.flags;
        tcp[CHECKSUM..][..2].copy_from_slice(&self.place.to_be_bytes());
        tcp[OPTIONS..].copy_from_slice(self.options);
        bytes
    }

    /// The place of an ACK that has arrived.
    pub fn place(frame: &[u8]) -> u16 {
        u16::from_be_bytes(field(frame, tcp_offset(frame) + CHECKSUM))
    }
}
