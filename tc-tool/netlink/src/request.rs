// SPDX-License-Identifier: GPL-2.0

//! What is sent to the kernel.
//!
//! `netlink-packet-route` has these messages as types, but links the code for every attribute of
//! every kind of device, which would be a tenth of a router's `aqmctl`.

use netlink_packet_core::{DefaultNla, Emitable, NetlinkSerializable};

/// A message without its netlink header.
pub(crate) struct Request {
    sort: u16,
    body: Vec<u8>,
}

impl Request {
    /// A message of a type such as `RTM_GETLINK`, which begins with its family's `header`.
    pub(crate) fn new(sort: u16, header: &[u8]) -> Self {
        let body = header.to_vec();
        Self { sort, body }
    }

    /// Appends an attribute.
    pub(crate) fn with(mut self, number: u16, payload: &[u8]) -> Self {
        self.body.extend(encode(number, payload));
        self
    }
}

/// An attribute with its padding, to nest in another.
pub(crate) fn encode(number: u16, payload: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(number, payload.to_vec());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

/// The payload of a string.
pub(crate) fn terminated(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

/// A structure whose fields all have 32 bits.
pub(crate) fn structure(fields: &[u32]) -> Vec<u8> {
    Vec::from_iter(fields.iter().flat_map(|field| field.to_ne_bytes()))
}

impl NetlinkSerializable for &Request {
    fn message_type(&self) -> u16 {
        self.sort
    }

    fn buffer_len(&self) -> usize {
        self.body.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.body);
    }
}
