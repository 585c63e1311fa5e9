// SPDX-License-Identifier: GPL-2.0

//! nftables' chains and flowtables on devices' ingress hooks.

use crate::attribute::{self, field, find, string};
use crate::error::Result;
use crate::socket::Netlink;
use netlink_packet_core::NetlinkSerializable;
use netlink_sys::protocols::NETLINK_NETFILTER;

/// The size of `struct nfgenmsg`, whose first byte is the family.
const NFGENMSG: usize = 4;
const NFT_MSG_GETCHAIN: u16 = 4;
const NFT_MSG_GETFLOWTABLE: u16 = 23;
const NFTA_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_DEVICE_PREFIX: u16 = 2;
const NF_NETDEV_INGRESS: u32 = 0;
const NF_INET_INGRESS: u32 = 5;

/// A request for all objects of one sort, in every family.
#[derive(Clone)]
struct Dump(u16);

impl NetlinkSerializable for Dump {
    fn message_type(&self) -> u16 {
        ((libc::NFNL_SUBSYS_NFTABLES as u16) << 8) | self.0
    }

    fn buffer_len(&self) -> usize {
        NFGENMSG
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

/// A chain or a flowtable that takes packets as a device receives them.
#[derive(Clone, Debug)]
pub struct IngressHook {
    /// Its family, table and name, as `nft list` takes them.
    pub name: String,
    /// Whether it is a flowtable, which only forwards faster.
    pub is_flowtable: bool,
    /// Each device's name, and whether that is only the start of it.
    devices: Vec<(String, bool)>,
}

impl IngressHook {
    /// All of them in this network namespace. It takes `CAP_NET_ADMIN`.
    pub fn list() -> Result<Vec<Self>> {
        let list = || -> Result<_> {
            let mut netlink = Netlink::of_protocol(NETLINK_NETFILTER)?;
            let mut hooks = netlink.dump(&Dump(NFT_MSG_GETCHAIN), Self::decode_chain)?;
            hooks.extend(netlink.dump(&Dump(NFT_MSG_GETFLOWTABLE), Self::decode_flowtable)?);
            Ok(hooks)
        };
        let without_nftables = [libc::EPROTONOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL];
        match list() {
            Err(error) if without_nftables.contains(&error.errno) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// Decodes the body of an `NFT_MSG_NEWCHAIN`, if it is such a chain.
    pub fn decode_chain(body: &[u8]) -> Option<Self> {
        let hook = find(body.get(NFGENMSG..)?, NFTA_CHAIN_HOOK)?;
        let number = u32::from_be_bytes(field(find(hook, NFTA_HOOK_HOOKNUM)?, 0));
        if !matches!(
            (family(body), number),
            ("netdev", NF_NETDEV_INGRESS) | ("inet", NF_INET_INGRESS)
        ) {
            return None;
        }
        let mut devices = devices(find(hook, NFTA_HOOK_DEVS));
        devices.extend(find(hook, NFTA_HOOK_DEV).map(|name| (string(name), false)));
        Some(Self {
            name: name(body, NFTA_CHAIN_NAME)?,
            is_flowtable: false,
            devices,
        })
    }

    /// Decodes the body of an `NFT_MSG_NEWFLOWTABLE`.
    pub fn decode_flowtable(body: &[u8]) -> Option<Self> {
        let hook = find(body.get(NFGENMSG..)?, NFTA_FLOWTABLE_HOOK)?;
        Some(Self {
            name: name(body, NFTA_FLOWTABLE_NAME)?,
            is_flowtable: true,
            devices: devices(find(hook, NFTA_FLOWTABLE_HOOK_DEVS)),
        })
    }

    /// Whether it is on the device of this name.
    pub fn is_on(&self, device: &str) -> bool {
        self.devices
            .iter()
            .any(|(name, is_prefix)| name == device || (*is_prefix && device.starts_with(name)))
    }
}

fn family(body: &[u8]) -> &'static str {
    match body.first().map(|&family| family.into()) {
        Some(libc::NFPROTO_NETDEV) => "netdev",
        Some(libc::NFPROTO_IPV4) => "ip",
        Some(libc::NFPROTO_IPV6) => "ip6",
        Some(libc::NFPROTO_INET) => "inet",
        _ => "other",
    }
}

fn name(body: &[u8], attribute: u16) -> Option<String> {
    let text = |number| find(body.get(NFGENMSG..)?, number).map(string);
    Some(format!(
        "{} {} {}",
        family(body),
        text(NFTA_TABLE)?,
        text(attribute)?
    ))
}

fn devices(list: Option<&[u8]>) -> Vec<(String, bool)> {
    let entries = attribute::iter(list.unwrap_or_default());
    Vec::from_iter(entries.map(|(sort, name)| (string(name), sort == NFTA_DEVICE_PREFIX)))
}
