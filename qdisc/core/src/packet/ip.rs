// SPDX-License-Identifier: GPL-2.0

//! IPv4 and IPv6 headers.

use crate::platform::Address;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const ARP: u16 = 0x0806;

pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;

/// The `N` bytes at `offset`.
#[inline(always)]
pub(crate) fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// An IPv4 address as an [`Address`].
#[inline(always)]
pub(crate) fn mapped(address: [u8; 4]) -> Address {
    [0, (0xffff << 32) | u64::from(u32::from_be_bytes(address))]
}

/// An IPv6 address as an [`Address`].
#[inline(always)]
pub(crate) fn halves(address: [u8; 16]) -> Address {
    let number = u128::from_be_bytes(address);
    [(number >> 64) as u64, number as u64]
}

/// The DSCP and the ECN field, as one byte.
#[inline(always)]
pub(crate) fn dsfield((ethertype, bytes): (u16, &[u8])) -> Option<u8> {
    let word = u16::from_be_bytes(field(bytes, 0)?);
    match ethertype {
        IPV4 => Some(word as u8),
        IPV6 => Some((word >> 4) as u8),
        _ => None,
    }
}

/// An IP packet that is not a fragment. IPv6's extension headers count as its protocol.
pub(crate) struct Ip<'a> {
    /// The source and the destination.
    pub(crate) addresses: [Address; 2],
    pub(crate) protocol: u8,
    /// The payload's length, as the header states it.
    pub(crate) payload_length: usize,
    /// The payload, as far as it is contiguous.
    pub(crate) payload: &'a [u8],
}

impl<'a> Ip<'a> {
    #[inline(always)]
    pub(crate) fn parse((ethertype, bytes): (u16, &'a [u8])) -> Option<Self> {
        match ethertype {
            IPV4 => Self::v4(bytes),
            IPV6 => Self::v6(bytes),
            _ => None,
        }
    }

    #[inline(always)]
    fn v4(bytes: &'a [u8]) -> Option<Self> {
        /// "More fragments" and the fragment's offset.
        const FRAGMENT: u16 = 0x3fff;
        let header: &[u8; 20] = bytes.first_chunk()?;
        let length = usize::from(header[0] & 0xf) << 2;
        if length < header.len() || u16::from_be_bytes(field(header, 6)?) & FRAGMENT != 0 {
            return None;
        }
        Some(Self {
            addresses: [mapped(field(header, 12)?), mapped(field(header, 16)?)],
            protocol: header[9],
            payload_length: usize::from(u16::from_be_bytes(field(header, 2)?))
                .saturating_sub(length),
            payload: bytes.get(length..)?,
        })
    }

    #[inline(always)]
    fn v6(bytes: &'a [u8]) -> Option<Self> {
        let (header, payload) = bytes.split_first_chunk::<40>()?;
        Some(Self {
            addresses: [halves(field(header, 8)?), halves(field(header, 24)?)],
            protocol: header[6],
            payload_length: u16::from_be_bytes(field(header, 4)?).into(),
            payload,
        })
    }

    /// The four bytes of the ports, if this is TCP or UDP.
    #[inline(always)]
    pub(crate) fn port_bytes(&self) -> Option<[u8; 4]> {
        field(self.payload, 0).filter(|_| matches!(self.protocol, TCP | UDP))
    }

    /// The source and destination ports.
    #[inline(always)]
    pub(crate) fn ports(&self) -> Option<[u16; 2]> {
        let [a, b, c, d] = self.port_bytes()?;
        Some([u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])])
    }
}
