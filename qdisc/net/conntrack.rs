// SPDX-License-Identifier: GPL-2.0

//! The hosts at the two ends of a connection that this machine's IPv4 NAT translates.
//!
//! Conntrack keeps each direction of a connection as its packets arrive, untranslated. So the
//! source of one direction and the source of the other are the real hosts, on whichever side of
//! the NAT a packet is seen. A routed packet carries its connection. One on an `ifb`, or from a
//! flowtable, does not, and may or may not have been translated yet.

use super::bindings;
use super::headers::{FlowKeys, ETH_P_IP, ETH_P_IPV6};
use super::skb::SkBuff;
use core::mem::size_of;

const IPPROTO_IPIP: u8 = 4;
const IPPROTO_TCP: u8 = 6;
const IPPROTO_UDP: u8 = 17;
const IPPROTO_GRE: u8 = 47;

/// A source and a destination.
pub(crate) type Ends = [[u8; 4]; 2];

/// What conntrack tells the packets of a direction by.
#[derive(Clone, Copy)]
struct Tuple {
    ends: Ends,
    protocol: u8,
    /// The start of the transport header: the ports, or ICMP's identifier.
    transport: [u8; 8],
}

impl Tuple {
    /// That of an answer, in a protocol that has ports or nothing at all to tell connections by.
    fn inverted(self) -> Self {
        let ([source, destination], [a, b, c, d, e, f, g, h]) = (self.ends, self.transport);
        Self {
            ends: [destination, source],
            transport: match self.protocol {
                IPPROTO_GRE => self.transport,
                _ => [c, d, a, b, e, f, g, h],
            },
            ..self
        }
    }
}

/// The real source and destination of the direction `own`, if the connection is translated.
fn real_ends(own: Ends, other: Ends) -> Option<Ends> {
    (own != [other[1], other[0]]).then_some([own[0], other[0]])
}

impl SkBuff {
    /// The packet's real source and destination, if this machine translates either.
    pub(crate) fn ends_behind_nat(&self) -> Option<Ends> {
        let attached = self.attached_connection();
        if let Some(ends) = attached.and_then(|[own, other]| real_ends(own, other)) {
            return Some(ends);
        }
        // Plain TCP and UDP are spared the dissector.
        match self.inner_header() {
            (ETH_P_IPV6, [_, _, _, _, _, _, IPPROTO_TCP | IPPROTO_UDP, ..]) => None,
            (ETH_P_IP, [0x45, _, _, _, _, _, 0 | 0x40, 0, _, protocol, _, _, rest @ ..])
                if matches!(*protocol, IPPROTO_TCP | IPPROTO_UDP) && rest.len() >= 16 =>
            {
                let (source, rest) = rest.split_first_chunk()?;
                let (destination, rest) = rest.split_first_chunk()?;
                let tuple = Tuple {
                    ends: [*source, *destination],
                    protocol: *protocol,
                    transport: *rest.first_chunk()?,
                };
                attached.is_none().then(|| self.look_up(tuple))?
            }
            _ => self.dissect_and_look_up(attached.is_some()),
        }
    }

    /// A translated tunnel belongs to the host at its end, whatever it holds. One that ends on this
    /// machine may hold translated packets, and an attached connection is the tunnel's own.
    #[inline(never)]
    fn dissect_and_look_up(&self, has_connection: bool) -> Option<Ends> {
        let (protocol, outer) = self.protocol_and_tuple(false);
        let outer = outer.filter(|_| !has_connection);
        if let Some(ends) = outer.and_then(|outer| self.look_up(outer)) {
            return Some(ends);
        }
        matches!(protocol, IPPROTO_IPIP | IPPROTO_GRE)
            .then(|| self.look_up(self.protocol_and_tuple(true).1?))?
    }

    /// Inlined, its keys would stay on the stack through the lookup.
    #[inline(never)]
    fn protocol_and_tuple(&self, enters_tunnels: bool) -> (u8, Option<Tuple>) {
        let keys = self.flow_keys(enters_tunnels);
        (keys.protocol(), self.tuple(&keys))
    }

    fn tuple(&self, keys: &FlowKeys) -> Option<Tuple> {
        let (offset, mut transport) = (keys.ipv4_transport_offset()?, [0; 8]);
        let to = transport.as_mut_ptr().cast();
        // SAFETY: The packet is valid, and there is room for 8 bytes. If it has fewer, none is copied.
        unsafe { bindings::skb_copy_bits(self.as_ptr(), offset.into(), to, 8) };
        Some(Tuple {
            ends: keys.addresses()?.map(|[.., a, b, c, d]| [a, b, c, d]),
            protocol: keys.protocol(),
            transport,
        })
    }

    /// A packet that has yet to be translated matches its own direction. One that has been is the
    /// inverse of the other direction.
    #[inline(always)]
    fn look_up(&self, tuple: Tuple) -> Option<Ends> {
        if let Some(other) = self.other_direction(tuple) {
            return real_ends(tuple.ends, other);
        }
        let answer = tuple.inverted();
        real_ends(self.other_direction(answer)?, answer.ends)
    }

    /// The ends of the packet's own direction and of the other, if it carries its connection.
    fn attached_connection(&self) -> Option<[Ends; 2]> {
        let mut words = [0; 4];
        // SAFETY: The packet is valid and holds its connection, and there is room for four words.
        let is_attached =
            unsafe { bindings::aqm_nf_ct_attached(self.as_ptr(), words.as_mut_ptr()) };
        let [a, b, c, d] = words.map(u32::to_ne_bytes);
        is_attached.then_some([[a, b], [c, d]])
    }

    /// The ends of the direction opposite to `tuple`, if conntrack has such a connection.
    fn other_direction(&self, tuple: Tuple) -> Option<Ends> {
        let ([[a, b, c, d], [e, f, g, h]], [i, j, k, l, m, n, o, p]) =
            (tuple.ends, tuple.transport);
        let header = [0x45, 0, 0, 28, 0, 0, 0, 0, 0, tuple.protocol, 0, 0];
        let mut packet = Probe(header, [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p]);
        let (bytes, len, mut words) = ((&raw mut packet).cast(), size_of::<Probe>() as u32, [0; 2]);
        // SAFETY: The packet is valid and is being sent, so it has a device. There are `len` bytes
        // at `bytes`, and room for two words.
        unsafe { bindings::aqm_nf_ct_lookup(self.as_ptr(), bytes, len, words.as_mut_ptr()) }
            .then(|| words.map(u32::to_ne_bytes))
    }
}

/// An IPv4 header up to its addresses, and what follows. C reads it by words.
#[repr(C, align(4))]
struct Probe([u8; 12], [u8; 16]);
