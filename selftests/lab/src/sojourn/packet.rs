// SPDX-License-Identifier: GPL-2.0

//! What identifies a packet on both sides of a qdisc. It leaves out all that marking, washing, NAT
//! and forwarding rewrite.

use crate::traffic::Label;
use siphasher::sip::SipHasher13;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

const TCP: u8 = libc::IPPROTO_TCP as u8;
const IPV6_FRAGMENT: u8 = libc::IPPROTO_FRAGMENT as u8;
const CE: u8 = 3;
/// UDP's, or an ICMP echo's.
const DATAGRAM_HEADER: usize = 8;

pub(super) struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// A digest of what the segments of one GSO packet have in common.
    pub stream: u64,
    /// What grows from one segment to the next: TCP's sequence number, or a datagram's number.
    pub position: u64,
    /// The last bytes that were captured, which tell encrypted datagrams apart.
    pub tail: u64,
    /// The bytes of the IP and transport headers.
    pub headers: u32,
    /// The bytes after those.
    pub payload: u32,
    /// Whether its ECN field is CE.
    pub is_marked: bool,
}

struct IpHeader {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    header_length: usize,
    total_length: usize,
    fragment_offset: u16,
    ecn: u8,
}

fn bytes<const N: usize>(head: &[u8], offset: usize) -> Option<[u8; N]> {
    head.get(offset..)?.first_chunk().copied()
}

fn digest(fields: impl Hash) -> u64 {
    let mut hasher = SipHasher13::new();
    fields.hash(&mut hasher);
    hasher.finish()
}

impl IpHeader {
    fn parse(head: &[u8]) -> Option<Self> {
        let word = |offset| bytes(head, offset).map(u16::from_be_bytes);
        match head.first()? >> 4 {
            4 => Some(IpHeader {
                source: bytes::<4>(head, 12)?.into(),
                destination: bytes::<4>(head, 16)?.into(),
                protocol: head[9],
                header_length: usize::from(head[0] & 0xf) * 4,
                total_length: word(2)?.into(),
                fragment_offset: word(6)? & 0x1fff,
                ecn: head[1] & CE,
            }),
            6 => {
                let (protocol, header_length, fragment_offset) = match *head.get(6)? {
                    IPV6_FRAGMENT => (*head.get(40)?, 48, word(42)? >> 3),
                    protocol => (protocol, 40, 0),
                };
                Some(IpHeader {
                    source: bytes::<16>(head, 8)?.into(),
                    destination: bytes::<16>(head, 24)?.into(),
                    protocol,
                    header_length,
                    total_length: 40 + usize::from(word(4)?),
                    fragment_offset,
                    ecn: (head[1] >> 4) & CE,
                })
            }
            _ => None,
        }
    }
}

impl Packet {
    /// Reads the start of an IP packet of the lab's traffic.
    pub fn parse(head: &[u8]) -> Option<Self> {
        let ip = IpHeader::parse(head)?;
        let transport = head.get(ip.header_length..)?;
        let length = ip.total_length.checked_sub(ip.header_length)?;
        let (header, stream, position) = if ip.protocol == TCP {
            let header = usize::from(transport.get(12)? >> 4) * 4;
            // The acknowledgement number is random for each connection, and the timestamp option
            // tells a retransmission from its original.
            let (acknowledged, options) = (transport.get(8..12)?, transport.get(20..header)?);
            let stream = digest((acknowledged, options, length > header));
            let sequence = u32::from_be_bytes(bytes(transport, 4)?);
            (header, stream, sequence.into())
        } else {
            let header = match ip.fragment_offset {
                0 => DATAGRAM_HEADER,
                _ => 0,
            };
            let label = Label::read(transport.get(header..)?)?;
            let stream = digest((label.group, ip.fragment_offset));
            (header, stream, label.number)
        };
        Some(Packet {
            source: ip.source,
            destination: ip.destination,
            stream,
            position,
            tail: u64::from_ne_bytes(*head.last_chunk()?),
            headers: (ip.header_length + header) as u32,
            payload: length.checked_sub(header)? as u32,
            is_marked: ip.ecn == CE,
        })
    }

    /// How many IP packets of that size it stands for.
    pub fn segments(&self, size: u32) -> u32 {
        let room = size.saturating_sub(self.headers).max(1);
        self.payload.div_ceil(room).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A full TCP segment with a timestamp option.
    fn segment(timestamp: u8) -> [u8; 52] {
        let mut head = [0; 52];
        head[..4].copy_from_slice(&[0x45, 0x02, 0x05, 0xdc]);
        (head[9], head[27], head[32], head[47]) = (TCP, 7, 0x80, timestamp);
        head
    }

    fn identity(head: &[u8]) -> Option<(u64, u64, u32)> {
        Packet::parse(head).map(|packet| (packet.stream, packet.position, packet.payload))
    }

    #[test]
    fn a_segment_keeps_its_identity_through_a_mark_and_nat_but_not_when_resent() {
        let mut rewritten = segment(1);
        (rewritten[1], rewritten[15], rewritten[21]) = (0x03, 9, 9);
        assert!(matches!(identity(&rewritten), Some((_, 7, 1448))));
        assert_eq!(identity(&rewritten), identity(&segment(1)));
        assert_ne!(identity(&segment(2)), identity(&segment(1)));
    }

    #[test]
    fn a_packet_cut_short_is_ignored() {
        assert!((0..52).all(|length| identity(&segment(1)[..length]).is_none()));
    }
}
