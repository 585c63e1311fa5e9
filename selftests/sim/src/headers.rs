// SPDX-License-Identifier: GPL-2.0

//! The headers of simulated packets.

/// TCP's ACK flag.
pub const ACK: u16 = 0x10;

/// The IP and TCP headers of a segment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Segment {
    /// Whether it is IPv6, in `fd00::/8`, as opposed to IPv4, in `10.0.0.0/8`.
    pub is_ipv6: bool,
    /// The last bytes of its source and of its destination.
    pub hosts: [u16; 2],
    /// Its source port.
    pub port: u16,
    /// The DSCP and the ECN field.
    pub dsfield: u8,
    /// The acknowledgement number.
    pub number: u32,
    /// The twelve bits after the data offset.
    pub flags: u16,
    /// At most 40 bytes of TCP options.
    pub options: Vec<u8>,
    /// The bytes of data that follow the headers.
    pub data: u16,
}

impl Segment {
    /// The bytes from the IP header on, without the data.
    pub fn bytes(&self) -> Vec<u8> {
        let mut options = self.options.clone();
        options.resize(options.len().next_multiple_of(4), 0);
        let tcp = 20 + options.len() as u16;
        let mut bytes = Vec::new();
        if self.is_ipv6 {
            bytes.extend((0x6000_0000 | (u32::from(self.dsfield) << 20)).to_be_bytes());
            bytes.extend((tcp + self.data).to_be_bytes());
            bytes.extend([6, 64]);
            bytes.extend(
                self.hosts
                    .iter()
                    .flat_map(|&host| ((0xfd << 120) | u128::from(host)).to_be_bytes()),
            );
        } else {
            bytes.extend([0x45, self.dsfield]);
            bytes.extend((20 + tcp + self.data).to_be_bytes());
            bytes.extend([0, 0, 0x40, 0, 64, 6, 0, 0]);
            bytes.extend(
                self.hosts
                    .iter()
                    .flat_map(|&host| ((10 << 24) | u32::from(host)).to_be_bytes()),
            );
        }
        bytes.extend([self.port, 443].map(u16::to_be_bytes).as_flattened());
        bytes.extend([1, self.number].map(u32::to_be_bytes).as_flattened());
        bytes.extend(
            [(tcp << 10) | self.flags, 1000, 0, 0]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        bytes.extend(options);
        bytes
    }
}
