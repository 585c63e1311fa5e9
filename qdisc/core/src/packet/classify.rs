// SPDX-License-Identifier: GPL-2.0

//! Reads a packet's headers once, and only the fields that the options need.

use super::diffserv::CS7;
use super::ip::{self, Ip};
use super::tcp::Ack;
use crate::platform::{Address, Cb, FiveTuple, Packet, Platform};
use crate::uapi::class::MAX_HOSTS;
use crate::uapi::settings::Settings;
use crate::uapi::shared::{
    AckFilter, DiffServ, FlowMode, ACK_FILTER, DIFFSERV, FLOWS, FLOW_MODE, FWMARK, L4S, NAT, WASH,
};
use crate::uapi::tree::MATCH;

/// With less than an IPv4 header and its ports, the headers may lie in a page.
const MIN_HEADERS: usize = 24;

/// What `skb->priority` and the `tc` filters say of a packet. 0 says nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overrides {
    /// The minor number of a priority whose major number is this qdisc's.
    pub priority: u16,
    /// The class ID that a filter gave.
    pub classid: u32,
}

/// The fields that a kind's scheduler reads, whatever the options.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub(crate) flow_hash: bool,
    pub(crate) ports: bool,
    pub(crate) ecn: bool,
}

/// What was read. A field that nothing needs is 0.
#[derive(Clone, Copy, Default)]
pub struct Headers {
    /// The hash of its flow.
    pub(crate) flow: u32,
    /// The hash that chooses its queue: of its flow or of its hosts, as the flow mode has it.
    pub(crate) queue: u32,
    pub(crate) protocol: u8,
    pub(crate) ports: [u16; 2],
    /// The kind's own class that an override names, from 1.
    pub(crate) class: u16,
    /// The host that a filter names, from 1.
    pub(crate) major: u16,
    /// As in [`Cb`].
    pub(crate) tier: u16,
    pub(crate) account: u8,
    /// In a tree, its class's index and that class's leaf.
    pub(crate) tree_class: u32,
    pub(crate) leaf: u16,
    /// The bits for [`Cb::flags`].
    pub(crate) flags: u8,
}

/// A host as the host table knows it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct HostKey {
    pub(crate) address: Address,
    /// An index into the words of [`SIDE`](crate::uapi::class::SIDE).
    pub(crate) side: u8,
}

impl HostKey {
    const FILTER: u8 = 2;

    #[inline]
    pub(crate) fn hash<P: Platform>(&self, key: &[u64; 2]) -> u32 {
        P::hash(&[self.address[1], self.address[0]], key)
    }
}

/// A packet's source and destination, where they are isolated.
pub(crate) type Hosts = [Option<HostKey>; 2];

impl FlowMode {
    /// The mode in effect: one queue isolates nothing, and a class's hosts are those that find it.
    #[inline(never)]
    pub(crate) fn of(settings: &Settings) -> Self {
        match (settings.value(&FLOW_MODE), settings.optional(&MATCH)) {
            _ if settings.value(&FLOWS) < 2 => Self::Blind,
            (Self::Triple, Some(0)) => Self::DualSrcHost,
            (Self::Triple, Some(_)) => Self::DualDstHost,
            (mode, _) => mode,
        }
    }

    /// Whether sources are isolated, and whether destinations are.
    pub(crate) fn sides(self) -> [bool; 2] {
        match self {
            Self::Blind | Self::Flows => [false, false],
            Self::SrcHost | Self::DualSrcHost => [true, false],
            Self::DstHost | Self::DualDstHost => [false, true],
            Self::Hosts | Self::Triple => [true, true],
        }
    }

    pub(crate) fn has_hosts(self) -> bool {
        !matches!(self, Self::Blind | Self::Flows)
    }

    /// Whether each flow has a queue, as opposed to each host or all together.
    fn has_flows(self) -> bool {
        matches!(
            self,
            Self::Flows | Self::DualSrcHost | Self::DualDstHost | Self::Triple
        )
    }
}

/// Plain TCP and UDP are read from `ip`, at a fraction of the flow dissector's cost.
#[inline]
fn five_tuple(packet: &impl Packet, ip: Option<&Ip<'_>>) -> Option<FiveTuple> {
    let plain = ip.and_then(|ip| {
        Some(FiveTuple {
            addresses: ip.addresses,
            protocol: ip.protocol,
            port_bytes: ip.port_bytes()?,
        })
    });
    plain.or_else(|| packet.dissect())
}

#[inline(never)]
fn inner_addresses(packet: &impl Packet) -> [Address; 2] {
    let tuple = five_tuple(packet, Ip::parse(packet.network_header()).as_ref());
    tuple.map(|tuple| tuple.addresses).unwrap_or_default()
}

/// The options that sort packets.
pub(crate) struct Classifier {
    pub(crate) key: [u64; 2],
    fwmark: u32,
    own_classes: u16,
    needs: Needs,
    mode: FlowMode,
    diffserv: DiffServ,
    nat: bool,
    wash: bool,
    ack_filter: bool,
    /// [`Cb::L4S`] if that option is on.
    l4s: u8,
    /// Whether anything is read but the flow's hash.
    reads_more: bool,
}

impl Classifier {
    pub(crate) fn new(settings: &Settings, mut needs: Needs, key: [u64; 2]) -> Self {
        let (mode, diffserv) = (FlowMode::of(settings), settings.value(&DIFFSERV));
        let (wash, ack_filter) = (
            settings.value(&WASH),
            settings.value(&ACK_FILTER) != AckFilter::Off,
        );
        let own_classes = settings.kind().classes.len() as u16;
        let l4s = settings.value(&L4S);
        needs.flow_hash |= mode.has_flows();
        Self {
            key,
            fwmark: settings.value(&FWMARK),
            own_classes,
            needs,
            mode,
            diffserv,
            nat: settings.value(&NAT),
            wash,
            ack_filter,
            l4s: if l4s { Cb::L4S } else { 0 },
            reads_more: needs.ports
                || l4s
                || needs.ecn
                || wash
                || ack_filter
                || mode.has_hosts()
                || diffserv != DiffServ::BestEffort,
        }
    }

    pub(crate) fn has_hosts(&self) -> bool {
        self.mode.has_hosts()
    }

    /// Whether no packet is looked at.
    pub(crate) fn is_blind(&self) -> bool {
        !self.reads_more && !self.needs.flow_hash
    }

    /// Reads a packet, and washes it.
    #[inline]
    pub(crate) fn classify<P: Platform>(
        &self,
        packet: &mut P::Packet,
        overrides: Overrides,
    ) -> Headers {
        if self.reads_more || overrides != Overrides::default() {
            return self.read_all::<P>(packet, overrides);
        }
        let mut headers = Headers::default();
        if self.needs.flow_hash {
            let tuple = five_tuple(packet, Ip::parse(packet.network_header()).as_ref());
            headers.flow = self.flow_hash::<P>(packet, tuple);
            headers.queue = headers.flow;
        }
        headers
    }

    /// TCP and UDP are hashed here, so that a flow has one hash however its packets were read.
    #[inline]
    fn flow_hash<P: Platform>(&self, packet: &P::Packet, tuple: Option<FiveTuple>) -> u32 {
        // A tunnel's hash tells its inner flows apart. TCP's own changes with each timeout, which
        // would move the flow to another queue.
        if tuple.is_none_or(|tuple| tuple.protocol != ip::TCP) {
            if let Some(hash) = packet.l4_hash() {
                // It is a hash already, so multiplying by the secret is enough to hide its queue.
                return (u64::from(hash).wrapping_mul(self.key[0] | 1) >> 32) as u32;
            }
        }
        let Some(tuple) = tuple.filter(|tuple| matches!(tuple.protocol, ip::TCP | ip::UDP)) else {
            return self.portless_hash::<P>(packet);
        };
        // With the protocol folded in, an IPv4 flow is three words, which saves a round.
        let ports = u64::from(u32::from_ne_bytes(tuple.port_bytes) ^ u32::from(tuple.protocol));
        match tuple.addresses {
            [[0, from], [0, to]] => {
                P::hash(&[(from << 32) | u64::from(to as u32), ports], &self.key)
            }
            [[a, b], [c, d]] => P::hash(&[a, b, c, d, ports], &self.key),
        }
    }

    /// Without ports, NAT makes all its hosts' packets to one server look like one flow.
    #[inline(never)]
    fn portless_hash<P: Platform>(&self, packet: &P::Packet) -> u32 {
        let hash = packet.flow_hash(&self.key);
        match self.nat.then(|| packet.addresses_before_nat()).flatten() {
            Some([[_, from], [_, to]]) => P::hash(&[from, to, hash.into()], &self.key),
            None => hash,
        }
    }

    #[inline(never)]
    fn read_all<P: Platform>(&self, packet: &mut P::Packet, overrides: Overrides) -> Headers {
        let mut header = packet.network_header();
        if header.1.len() < MIN_HEADERS {
            packet.pull_headers();
            header = packet.network_header();
        }
        let (ip, dsfield) = (Ip::parse(header), ip::dsfield(header));
        let mut headers = Headers {
            flags: dsfield.unwrap_or(0) & Cb::ECN,
            ..Headers::default()
        };
        // ECT(1) and CE share the low bit. A CE packet may have been either kind, and being early
        // harms a classic flow less than being late harms a scalable one.
        if headers.flags & 1 != 0 {
            headers.flags |= self.l4s;
        }

        // A kind with classes of its own takes a filter's minor number for one of those.
        let (mut major, mut minor) = ((overrides.classid >> 16) as u16, overrides.classid as u16);
        if self.own_classes != 0 {
            let own = |minor: &u16| (1..=self.own_classes).contains(minor);
            headers.class = [overrides.priority, minor]
                .into_iter()
                .find(own)
                .unwrap_or(0);
            (major, minor) = (0, 0);
        }

        if self.needs.flow_hash {
            headers.flow = self.flow_hash::<P>(packet, five_tuple(packet, ip.as_ref()));
            headers.queue = headers.flow;
        }
        if self.mode.has_hosts() && (1..=MAX_HOSTS).contains(&major) {
            headers.major = major;
        }
        if self.mode.has_hosts() && !self.mode.has_flows() {
            let hosts = self.hosts(packet, &headers);
            let [[a, b], [c, d]] = hosts.map(|host| host.unwrap_or_default().address);
            headers.queue = P::hash(&[a, b, c, d], &self.key);
        }
        // `cake` ignores numbers beyond its own tables.
        if (1..=MAX_HOSTS).contains(&minor) {
            headers.queue = P::hash(&[minor.into(), 1], &self.key);
        }
        if self.needs.ports {
            let plain = ip.as_ref().and_then(|ip| Some((ip.protocol, ip.ports()?)));
            (headers.protocol, headers.ports) = plain.unwrap_or_else(|| packet.transport());
        }
        if self.ack_filter && ip.as_ref().is_some_and(Ack::is_ack) {
            headers.flags |= Cb::ACK;
        }

        let dscp = dsfield.map(|dsfield| dsfield >> 2);
        if self.diffserv != DiffServ::BestEffort {
            // Without ARP nothing else gets through, so it counts as network control.
            let dscp = dscp.unwrap_or(if header.0 == ip::ARP { CS7 } else { 0 });
            headers.account = self.tier(packet, overrides.priority, dscp);
            headers.tier = headers.account.into();
        }
        // A flow has a queue for each tier and host that it is given. The factor is 2³²/φ.
        let given = (u32::from(headers.major) << 8) | u32::from(headers.tier);
        headers.queue ^= given.wrapping_mul(0x9e37_79b9);
        if self.wash && dscp.is_some_and(|dscp| dscp != 0) {
            packet.wash();
        }
        headers
    }

    /// The hosts of a packet that has been classified.
    #[inline(never)]
    pub(crate) fn hosts(&self, packet: &impl Packet, headers: &Headers) -> Hosts {
        if !self.mode.has_hosts() {
            return [None; 2];
        }
        if headers.major != 0 {
            return [
                Some(HostKey {
                    address: [0, headers.major.into()],
                    side: HostKey::FILTER,
                }),
                None,
            ];
        }
        let addresses = self.nat.then(|| packet.addresses_before_nat()).flatten();
        let [source, destination] = addresses.unwrap_or_else(|| inner_addresses(packet));
        let [by_source, by_destination] = self.mode.sides();
        [
            by_source.then_some(HostKey {
                address: source,
                side: 0,
            }),
            by_destination.then_some(HostKey {
                address: destination,
                side: 1,
            }),
        ]
    }

    /// The addresses that find a packet's class. Those inside a tunnel are its sender's to choose.
    #[inline]
    pub(crate) fn outer_addresses(&self, packet: &impl Packet) -> Option<[Address; 2]> {
        let addresses = self.nat.then(|| packet.addresses_before_nat()).flatten();
        addresses
            .or_else(|| Some(Ip::parse(packet.network_header())?.addresses))
            .or_else(|| packet.outer_addresses())
    }

    /// The firewall mark decides, then `skb->priority`, then the DSCP.
    #[inline]
    fn tier(&self, packet: &impl Packet, priority: u16, dscp: u8) -> u8 {
        let by_dscp = self.diffserv.tier(dscp);
        let mark = match self.fwmark {
            0 => 0,
            mask => (packet.fwmark() & mask).wrapping_shr(mask.trailing_zeros()),
        };
        if mark | u32::from(priority) == 0 {
            return by_dscp;
        }
        let numbers = [mark, priority.saturating_sub(self.own_classes).into()];
        let named = numbers
            .into_iter()
            .find(|number| (1..=self.diffserv.tiers().into()).contains(number));
        named.map_or(by_dscp, |number| number.wrapping_sub(1) as u8)
    }
}
