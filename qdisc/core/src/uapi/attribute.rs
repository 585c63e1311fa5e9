// SPDX-License-Identifier: GPL-2.0

//! The netlink attributes inside `TCA_OPTIONS` and `TCA_STATS_APP`.
//!
//! Each holds a native-endian unsigned number of 4 or 8 bytes, as `NLA_UINT` does. An option
//! without a payload is `auto`.
//!
//! Numbers come in blocks of 64, all laid out alike: the first half means the same in every kind,
//! the second half is each kind's own, and the last number is the block's [`GIVEN`] mask.

/// The attribute numbers in a block.
pub const BLOCK: u16 = 64;

/// In a dump only: a mask with bit `attr` set for each option of the first block that was given.
pub const GIVEN: u16 = 63;

/// The attribute that has the [`GIVEN`] mask for the option `attr`, and its bit in that mask.
pub const fn given_bit(attr: u16) -> (u16, u64) {
    (attr | GIVEN, 1u64.wrapping_shl((attr % BLOCK) as u32))
}

/// Whether an attribute means something else in each kind.
pub const fn is_own(attr: u16) -> bool {
    attr % BLOCK >= BLOCK / 2
}

const HEADER: usize = 4;

/// The most bytes that one attribute takes.
pub const LONGEST: usize = HEADER + 8;

/// An attribute that is no number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Malformed {
    /// Its length overruns the message or leaves no room for its header. Nothing follows it.
    Truncated,
    /// This attribute's payload has neither 0, 4 nor 8 bytes.
    Length(u16),
}

/// Reads attributes: the number and the payload of each.
pub fn payloads(mut bytes: &[u8]) -> impl Iterator<Item = Result<(u16, &[u8]), Malformed>> {
    core::iter::from_fn(move || {
        if bytes.is_empty() {
            return None;
        }
        let Some((attr, payload, rest)) = split(bytes) else {
            bytes = &[];
            return Some(Err(Malformed::Truncated));
        };
        bytes = rest;
        Some(Ok((attr, payload)))
    })
}

/// The value in the payload of the attribute `attr`.
pub fn value(attr: u16, payload: &[u8]) -> Result<Option<u64>, Malformed> {
    match *payload {
        [] => Ok(None),
        [a, b, c, d] => Ok(Some(u32::from_ne_bytes([a, b, c, d]).into())),
        _ => match payload.try_into() {
            Ok(wide) => Ok(Some(u64::from_ne_bytes(wide))),
            Err(_) => Err(Malformed::Length(attr)),
        },
    }
}

/// Reads attributes: the number and the value of each.
pub fn decode(bytes: &[u8]) -> impl Iterator<Item = Result<(u16, Option<u64>), Malformed>> + '_ {
    payloads(bytes).map(|item| item.and_then(|(attr, payload)| Ok((attr, value(attr, payload)?))))
}

fn split(bytes: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let &[l0, l1, t0, t1] = bytes.first_chunk()?;
    let length = usize::from(u16::from_ne_bytes([l0, l1]));
    let payload = bytes.get(HEADER..length)?;
    let rest = bytes.get(length.saturating_add(3) & !3..).unwrap_or(&[]);
    Some((u16::from_ne_bytes([t0, t1]), payload, rest))
}

/// The bytes of one attribute.
pub fn encode(attr: u16, value: Option<u64>) -> impl Iterator<Item = u8> {
    let length = if value.is_some() { LONGEST } else { HEADER };
    let [l0, l1] = (length as u16).to_ne_bytes();
    let [t0, t1] = attr.to_ne_bytes();
    let [a, b, c, d, e, f, g, h] = value.unwrap_or(0).to_ne_bytes();
    [l0, l1, t0, t1, a, b, c, d, e, f, g, h]
        .into_iter()
        .take(length)
}

/// What comes before a payload of so many bytes, which are less than 64 KB.
pub fn header(attr: u16, payload: usize) -> [u8; HEADER] {
    let [l0, l1] = (payload.wrapping_add(HEADER) as u16).to_ne_bytes();
    let [t0, t1] = attr.to_ne_bytes();
    [l0, l1, t0, t1]
}
