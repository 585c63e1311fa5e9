// SPDX-License-Identifier: GPL-2.0

//! A packet's network header: finding it, dissecting it, and writing its DS field.

use super::bindings;
use super::runtime::ffi::c_int;
use super::skb::SkBuff;

const ETH_HLEN: usize = 14;
pub(super) const ETH_P_IP: u16 = 0x0800;
pub(super) const ETH_P_IPV6: u16 = 0x86dd;
const ETH_P_8021Q: u16 = 0x8100;
const ETH_P_8021AD: u16 = 0x88a8;

/// As many VLAN tags as the kernel's own parser follows.
const VLAN_MAX_DEPTH: usize = 8;

/// Enough for those tags, IPv6, and TCP with all its options.
const MAX_HEADERS: usize = 32 + 40 + 60;

/// A source and a destination, with IPv4 mapped into IPv6.
pub(crate) type Addresses = [[u8; 16]; 2];

impl SkBuff {
    /// Whether a VLAN tag is among the packet's bytes, and not beside them.
    #[inline(always)]
    fn has_vlan_header(&self) -> bool {
        matches!(self.protocol(), ETH_P_8021Q | ETH_P_8021AD)
    }

    /// Where the header of `skb->protocol` starts. On receipt the network header is the first tag
    /// that was not stripped, but a packet socket or a VLAN device puts it after the tags.
    fn protocol_offset(&self) -> usize {
        match self.has_vlan_header() {
            true => self.network_offset().min(ETH_HLEN),
            false => self.network_offset(),
        }
    }

    #[inline(never)]
    fn past_vlan_tags(&self) -> (u16, usize) {
        let mut offset = self.protocol_offset();
        for _ in 0..VLAN_MAX_DEPTH {
            let Some(&[_, _, high, low]) =
                self.linear().get(offset..).and_then(<[u8]>::first_chunk)
            else {
                break;
            };
            offset = offset.wrapping_add(4);
            match u16::from_be_bytes([high, low]) {
                ETH_P_8021Q | ETH_P_8021AD => {}
                ethertype => return (ethertype, offset),
            }
        }
        (0, usize::MAX)
    }

    /// The EtherType past any VLAN tags, and where that protocol's header starts.
    #[inline(always)]
    fn locate(&self) -> (u16, usize) {
        if self.has_vlan_header() {
            self.past_vlan_tags()
        } else {
            (self.protocol(), self.network_offset())
        }
    }

    /// That EtherType, and the linear bytes from that header on.
    #[inline(always)]
    pub(crate) fn inner_header(&self) -> (u16, &[u8]) {
        let (ethertype, offset) = self.locate();
        (ethertype, self.linear().get(offset..).unwrap_or_default())
    }

    /// `pskb_may_pull()` for the network and transport headers.
    #[inline(never)]
    pub(crate) fn may_pull_headers(&mut self) {
        let end = self
            .protocol_offset()
            .saturating_add(MAX_HEADERS)
            .min(self.len() as usize);
        // SAFETY: The packet is valid and ours. The helper leaves a shared one alone.
        unsafe { bindings::aqm_pskb_may_pull(self.as_ptr(), end as u32) };
    }

    /// Replaces the outer IP header's DS field, if `change` gives another. A clone gets a header of
    /// its own first. Returns whether the field is now what `change` gave.
    pub(crate) fn change_dsfield(&mut self, change: impl FnOnce(u8) -> Option<u8>) -> bool {
        let header_len = |ethertype| if ethertype == ETH_P_IP { 20 } else { 40 };
        let (ethertype, header) = self.inner_header();
        if header.len() < header_len(ethertype) {
            self.may_pull_headers();
        }
        let ((ethertype, offset), (_, header)) = (self.locate(), self.inner_header());
        let old = match (ethertype, header.get(..header_len(ethertype))) {
            (ETH_P_IP, Some(&[_, tos, ..])) => tos,
            (ETH_P_IPV6, Some(&[high, low, ..])) => (high << 4) | (low >> 4),
            _ => return false,
        };
        match change(old) {
            None => false,
            Some(new) if new == old => true,
            // SAFETY: The packet is valid and ours, and a whole header of that version is linear at
            // `offset`.
            Some(new) => unsafe {
                bindings::aqm_skb_set_dsfield(
                    self.as_ptr(),
                    offset as u32,
                    ethertype == ETH_P_IPV6,
                    new,
                )
            },
        }
    }

    /// What the flow dissector finds past VLAN tags and PPPoE, and in tunnels if it enters them.
    #[inline(never)]
    pub(crate) fn flow_keys(&self, enters_tunnels: bool) -> FlowKeys {
        let offset = Some(self.protocol_offset()).filter(|&offset| offset <= self.len() as usize);
        let offset = offset.unwrap_or(0) as c_int;
        // SAFETY: Zeroes are valid keys, and what the dissector starts from.
        let mut keys: bindings::flow_keys = unsafe { core::mem::zeroed() };
        // SAFETY: The packet is valid, and the dissector checks each read against its length.
        unsafe { bindings::aqm_skb_flow_dissect(self.as_ptr(), &mut keys, offset, enters_tunnels) };
        FlowKeys(keys)
    }
}

/// `struct flow_keys`, as the dissector has filled it in.
pub(crate) struct FlowKeys(bindings::flow_keys);

impl FlowKeys {
    /// SipHash of all the keys.
    pub(crate) fn hash(mut self, key: &[u64; 2]) -> u32 {
        let key = bindings::siphash_key_t { key: *key };
        // SAFETY: Both arguments outlive the call.
        unsafe { bindings::flow_hash_from_keys_seed(&mut self.0, &key) }
    }

    /// The IP protocol, or 0.
    pub(crate) fn protocol(&self) -> u8 {
        self.0.basic.ip_proto
    }

    /// The two ports as they lie in the packet, or zeroes.
    pub(crate) fn port_bytes(&self) -> [u8; 4] {
        // SAFETY: The keys outlive the call.
        unsafe { bindings::aqm_flow_keys_ports(&self.0) }.to_ne_bytes()
    }

    pub(crate) fn addresses(&self) -> Option<Addresses> {
        let mut addresses = Addresses::default();
        // SAFETY: The keys outlive the call, and there is room for the 32 bytes that it writes.
        unsafe { bindings::aqm_flow_keys_addresses(&self.0, addresses.as_mut_ptr().cast()) }
            .then_some(addresses)
    }

    /// Where the transport header starts, in an IPv4 packet that has one.
    pub(super) fn ipv4_transport_offset(&self) -> Option<u16> {
        // SAFETY: The keys outlive the call.
        unsafe { bindings::aqm_flow_keys_start_ipv4(&self.0) }.then_some(self.0.control.thoff)
    }
}
