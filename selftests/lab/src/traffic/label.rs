// SPDX-License-Identifier: GPL-2.0

//! The payload of the lab's datagrams.

/// Says which datagram this is. It repeats through the payload, so that every fragment has it:
/// fragments start at multiples of its size.
#[derive(Clone, Copy)]
pub(crate) struct Label {
    pub group: u8,
    /// Counts the group's datagrams.
    pub number: u64,
}

impl Label {
    pub const BYTES: usize = 8;

    pub fn fill(self, payload: &mut [u8]) {
        let bytes = ((self.number << 8) | u64::from(self.group)).to_le_bytes();
        let (start, rest) = payload.split_at_mut(payload.len() / Self::BYTES * Self::BYTES);
        for chunk in start.chunks_exact_mut(Self::BYTES) {
            chunk.copy_from_slice(&bytes);
        }
        rest.fill(0);
    }

    pub fn read(payload: &[u8]) -> Option<Self> {
        let word = u64::from_le_bytes(*payload.first_chunk()?);
        Some(Label {
            group: word as u8,
            number: word >> 8,
        })
    }
}
