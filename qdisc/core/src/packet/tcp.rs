// SPDX-License-Identifier: GPL-2.0

//! TCP segments without data, as the ACK filter compares them.

use super::ip::{self, field, Ip};
use crate::platform::Address;

/// The twelve bits after the data offset.
mod flag {
    pub(super) const ALL: u16 = 0xfff;
    pub(super) const ACK: u16 = 0x010;
    pub(super) const ECE: u16 = 0x040;
    pub(super) const CWR: u16 = 0x080;
    /// AccECN's third bit (RFC 9768).
    pub(super) const AE: u16 = 0x100;
}

mod option {
    pub(super) const END: u8 = 0;
    pub(super) const NOP: u8 = 1;
    pub(super) const TIMESTAMPS: u8 = 8;
}

const HEADER: usize = 20;

/// Whether `a` is after `b` in a sequence space that wraps.
fn is_after(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) > 0
}

/// A TCP segment that has the ACK flag and no data.
#[derive(Clone, Copy)]
pub(crate) struct Ack {
    connection: ([Address; 2], [u16; 2]),
    sequence: u32,
    number: u32,
    flags: u16,
    /// The ECN field of its IP header.
    ecn: u8,
    /// TSval and TSecr.
    timestamps: Option<[u32; 2]>,
    /// Whether it has any option but timestamps: SACK, AccECN, one unknown, or one malformed.
    has_other_options: bool,
}

impl Ack {
    /// Whether a packet is such a segment. This is much cheaper than [`Self::parse`].
    #[inline]
    pub(crate) fn is_ack(ip: &Ip<'_>) -> bool {
        let Some(word) = field(ip.payload, 12).map(u16::from_be_bytes) else {
            return false;
        };
        ip.protocol == ip::TCP
            && word & flag::ACK != 0
            && usize::from(word >> 12) << 2 == ip.payload_length
    }

    pub(crate) fn parse(header: (u16, &[u8])) -> Option<Self> {
        let ip = Ip::parse(header).filter(Self::is_ack)?;
        let mut ack = Self {
            connection: (ip.addresses, ip.ports()?),
            sequence: u32::from_be_bytes(field(ip.payload, 4)?),
            number: u32::from_be_bytes(field(ip.payload, 8)?),
            flags: u16::from_be_bytes(field(ip.payload, 12)?) & flag::ALL,
            ecn: ip::dsfield(header)? & 3,
            timestamps: None,
            has_other_options: false,
        };
        let mut options = ip.payload.get(HEADER..ip.payload_length)?;
        loop {
            options = match *options {
                [] | [option::END, ..] => return Some(ack),
                [option::NOP, ref rest @ ..] => rest,
                [option::TIMESTAMPS, 10, a, b, c, d, e, f, g, h, ref rest @ ..] => {
                    ack.timestamps = Some([[a, b, c, d], [e, f, g, h]].map(u32::from_be_bytes));
                    rest
                }
                _ => {
                    return Some(Self {
                        has_other_options: true,
                        ..ack
                    })
                }
            };
        }
    }

    pub(crate) fn is_of_same_connection(&self, other: &Self) -> bool {
        self.connection == other.connection
    }

    /// Whether `next`, the connection's next ACK, acknowledges more and gives the same feedback.
    fn is_continued_by(&self, next: &Self) -> bool {
        is_after(next.number, self.number) && (self.flags, self.ecn) == (next.flags, next.ecn)
    }

    /// Whether the sender learns nothing from this ACK that `next` does not tell it. `previous` is
    /// the ACK before it, if that is still queued.
    pub(crate) fn is_redundant(&self, previous: Option<&Self>, next: &Self) -> bool {
        const CE: u8 = 3;
        let timestamps_follow = match (self.timestamps, next.timestamps) {
            (Some([value, echo]), Some([next_value, next_echo])) => {
                !is_after(value, next_value) && !is_after(echo, next_echo)
            }
            (own, next) => own == next,
        };
        // With nothing to compare it with, ECE or CWR could be the first news of a mark.
        let follows_previous =
            previous.map_or(self.flags == flag::ACK, |it| it.is_continued_by(self));
        self.flags & !(flag::ECE | flag::CWR | flag::AE) == flag::ACK
            && self.ecn != CE
            && !self.has_other_options
            && !is_after(self.sequence, next.sequence)
            && timestamps_follow
            && follows_previous
            && self.is_continued_by(next)
    }
}
