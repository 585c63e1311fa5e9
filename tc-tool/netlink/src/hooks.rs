// SPDX-License-Identifier: GPL-2.0

//! nftables' chains and flowtables on devices' ingress and egress hooks.

use crate::attribute::{self, field, find, string};
use crate::error::Result;
use crate::filter::Hook;
use crate::link::Link;
use crate::request::Request;
use crate::socket::Netlink;
use netlink_sys::protocols::NETLINK_NETFILTER;

/// The size of `struct nfgenmsg`, whose first byte is the family.
const NFGENMSG: usize = 4;
const NFT_MSG_GETTABLE: u16 = 1;
const NFT_MSG_GETCHAIN: u16 = 4;
const NFT_MSG_GETFLOWTABLE: u16 = 23;
/// The table's name, in a table, a chain and a flowtable alike.
const NFTA_TABLE: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
const NFTA_FLOWTABLE_NAME: u16 = 2;
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_FLAGS: u16 = 7;
const NFT_FLOWTABLE_HW_OFFLOAD: u32 = 1;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;
const NFTA_DEVICE_PREFIX: u16 = 2;
const NF_NETDEV_INGRESS: u32 = 0;
const NF_NETDEV_EGRESS: u32 = 1;
const NF_INET_INGRESS: u32 = 5;

/// A request for all objects of one sort, in every family.
fn listing(message: u16) -> Request {
    let sort = ((libc::NFNL_SUBSYS_NFTABLES as u16) << 8) | message;
    Request::new(sort, &[0; NFGENMSG])
}

/// What nftables does with a device's packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// A chain filters them.
    Chain(Hook),
    /// A flowtable forwards them, straight to the lowest device on their way.
    Flowtable,
    /// A flowtable has the hardware forward them.
    HardwareFlowtable,
}

/// A chain or a flowtable that is attached to devices.
#[derive(Clone, Debug)]
pub struct DeviceHook {
    /// Its family and table.
    table: String,
    /// Its family, table and name, as `nft list` takes them.
    pub name: String,
    /// What it does.
    pub role: Role,
    /// Each device's name, and whether that is only the start of it.
    devices: Vec<(String, bool)>,
}

impl DeviceHook {
    /// Those of this network namespace whose table is not dormant. It takes `CAP_NET_ADMIN`.
    pub fn list() -> Result<Vec<Self>> {
        let list = || -> Result<_> {
            let mut netlink = Netlink::of_protocol(NETLINK_NETFILTER)?;
            let mut hooks = netlink.dump(&listing(NFT_MSG_GETCHAIN), Self::decode_chain)?;
            hooks.extend(netlink.dump(&listing(NFT_MSG_GETFLOWTABLE), Self::decode_flowtable)?);
            if !hooks.is_empty() {
                let dormant = netlink.dump(&listing(NFT_MSG_GETTABLE), dormant_table)?;
                hooks.retain(|hook| !dormant.contains(&hook.table));
            }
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
        let side = match (family(body), number(find(hook, NFTA_HOOK_HOOKNUM)?)) {
            ("netdev", NF_NETDEV_INGRESS) | ("inet", NF_INET_INGRESS) => Hook::Ingress,
            ("netdev", NF_NETDEV_EGRESS) => Hook::Egress,
            _ => return None,
        };
        let mut devices = devices(find(hook, NFTA_HOOK_DEVS));
        devices.extend(find(hook, NFTA_HOOK_DEV).map(|name| (string(name), false)));
        Self::new(body, NFTA_CHAIN_NAME, Role::Chain(side), devices)
    }

    /// Decodes the body of an `NFT_MSG_NEWFLOWTABLE`.
    pub fn decode_flowtable(body: &[u8]) -> Option<Self> {
        let top = body.get(NFGENMSG..)?;
        let flags = find(top, NFTA_FLOWTABLE_FLAGS).map_or(0, number);
        let role = match flags & NFT_FLOWTABLE_HW_OFFLOAD {
            0 => Role::Flowtable,
            _ => Role::HardwareFlowtable,
        };
        let list = find(find(top, NFTA_FLOWTABLE_HOOK)?, NFTA_FLOWTABLE_HOOK_DEVS);
        Self::new(body, NFTA_FLOWTABLE_NAME, role, devices(list))
    }

    fn new(body: &[u8], name: u16, role: Role, devices: Vec<(String, bool)>) -> Option<Self> {
        let (table, name) = (table(body)?, find(body.get(NFGENMSG..)?, name)?);
        Some(Self {
            name: format!("{table} {}", string(name)),
            table,
            role,
            devices,
        })
    }

    /// Whether it is on this device.
    pub fn is_on(&self, link: &Link) -> bool {
        let is_start = |start: &String| link.names().any(|name| name.starts_with(start));
        (self.devices.iter())
            .any(|(name, is_prefix)| link.is_called(name) || (*is_prefix && is_start(name)))
    }
}

fn number(payload: &[u8]) -> u32 {
    u32::from_be_bytes(field(payload, 0))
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

fn table(body: &[u8]) -> Option<String> {
    let name = find(body.get(NFGENMSG..)?, NFTA_TABLE)?;
    Some(format!("{} {}", family(body), string(name)))
}

fn dormant_table(body: &[u8]) -> Option<String> {
    let flags = number(find(body.get(NFGENMSG..)?, NFTA_TABLE_FLAGS)?);
    table(body).filter(|_| flags & NFT_TABLE_F_DORMANT != 0)
}

fn devices(list: Option<&[u8]>) -> Vec<(String, bool)> {
    let entries = attribute::iter(list.unwrap_or_default());
    Vec::from_iter(entries.map(|(sort, name)| (string(name), sort == NFTA_DEVICE_PREFIX)))
}
