// SPDX-License-Identifier: GPL-2.0

//! Netlink attributes, and the fields of the C structs in them.

use netlink_packet_core::NlasIterator;

const HEADER: usize = 4;

/// The type and payload of each attribute, up to the first malformed one.
pub fn iter(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let whole = NlasIterator::new(bytes).map_while(Result::ok);
    whole.filter_map(|nla| {
        let (kind, end) = (nla.kind(), nla.length().into());
        Some((kind, nla.into_inner().get(HEADER..end)?))
    })
}

/// The payload of the first attribute of this type.
pub fn find(bytes: &[u8], number: u16) -> Option<&[u8]> {
    iter(bytes).find_map(|(kind, payload)| (kind == number).then_some(payload))
}

/// One attribute, padded. Its length field has 16 bits, so the payload must be under 64 KB.
pub fn encode(number: u16, payload: &[u8]) -> Vec<u8> {
    let length = ((HEADER + payload.len()) as u16).to_ne_bytes();
    let mut bytes = [&length, &number.to_ne_bytes(), payload].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The `N` bytes at `offset`, or zeros past the end, as for a field that an older struct lacks.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    field.copied().unwrap_or([0; N])
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(crate) fn string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)).into_owned()
}
