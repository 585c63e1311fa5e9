// SPDX-License-Identifier: GPL-2.0

//! What an interface reveals of its framing, and the sizes of a full TCP segment on it.

use crate::probe::Wan;

/// Ethernet's header, checksum, preamble and gap; and its shortest frame with those.
const ETHERNET: u32 = 38;
const ETHERNET_MPU: u32 = 84;
const ETHERNET_HEADER: u32 = 14;
const VLAN_TAG: u32 = 4;
const PPPOE: u32 = 8;

/// IP's and TCP's headers with timestamps, for each family.
const HEADERS: [u32; 2] = [52, 72];
/// The Internet carries no larger packet, whatever the interface would.
const MAX_MTU: u32 = 1500;

#[derive(Clone, Copy)]
pub struct Framing {
    is_ethernet: bool,
    tags: u32,
    is_pppoe: bool,
    /// The bytes of each packet that the interface counts, but that are not TCP's payload.
    pub counted_headers: f64,
    /// A full segment's payload.
    pub segment: f64,
    mtu: u32,
}

impl Framing {
    pub fn of(wan: &Wan, is_ipv6: bool) -> Self {
        let has = |hardware| wan.stack.iter().any(|it| it.hardware == hardware);
        let is_ethernet = has(libc::ARPHRD_ETHER);
        let headers = HEADERS[usize::from(is_ipv6)];
        let mtus = wan.stack.iter().map(|it| it.link.mtu);
        let mtu = mtus.fold(MAX_MTU, u32::min).max(2 * headers);
        let is_pppoe = is_ethernet && has(libc::ARPHRD_PPP);
        let link_header = match wan.layer.hardware {
            libc::ARPHRD_ETHER => ETHERNET_HEADER + PPPOE * u32::from(is_pppoe),
            _ => 0,
        };
        Self {
            is_ethernet,
            tags: wan.stack.iter().filter(|it| it.link.kind == "vlan").count() as u32,
            is_pppoe,
            counted_headers: f64::from(headers + link_header),
            segment: f64::from(mtu - headers),
            mtu,
        }
    }

    fn overhead(self) -> u32 {
        u32::from(self.is_ethernet) * ETHERNET
            + self.tags * VLAN_TAG
            + u32::from(self.is_pppoe) * PPPOE
    }

    /// The share of a shaper's rate that is payload, with this framing.
    pub fn efficiency(self) -> f64 {
        self.segment / f64::from(self.mtu + self.overhead())
    }

    /// The value of `link` in the file.
    pub fn words(self) -> Option<String> {
        match self.overhead() {
            0 => None,
            ETHERNET => Some("ethernet".into()),
            overhead => Some(format!("overhead {overhead} mpu {ETHERNET_MPU}")),
        }
    }

    pub fn name(self) -> &'static str {
        match (self.is_ethernet, self.is_pppoe, self.tags > 0) {
            (false, ..) => "bare IP",
            (true, false, false) => "Ethernet",
            (true, false, true) => "Ethernet with a VLAN",
            (true, true, false) => "PPPoE",
            (true, true, true) => "PPPoE on a VLAN",
        }
    }
}
