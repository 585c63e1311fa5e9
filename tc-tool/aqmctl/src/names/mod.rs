// SPDX-License-Identifier: GPL-2.0

//! Which addresses are one device, and what it is called.
//!
//! The neighbour table groups addresses by their MAC address. A name comes from the configuration,
//! or else from a DHCP lease, the hosts file, or a class that has no other host.

mod leases;
#[cfg(test)]
mod tests;

use crate::gateway::{config, CONFIGURATION};
use crate::text;
use anyhow::Context;
use aqm_netlink::{Mac, Netlink};
use leases::Lease;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

const HOSTS: &str = "/etc/hosts";
const ROUTER: &str = "this router";

/// Room for a provider's leases, and for a hosts file that blocks advertisers.
const MAX_FILE_BYTES: usize = 64 << 20;
/// The longest label of a host name.
const MAX_NAME_BYTES: usize = 63;
/// Addresses that have left the neighbour table stay with their device, up to this many in all.
const MAX_REMEMBERED: usize = 16_384;

/// What tells one device from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Identity {
    Mac(Mac),
    /// One that is behind another router, or on a link without MAC addresses.
    Address(IpAddr),
    Router,
}

impl Identity {
    /// Reads an IP address or a MAC address.
    pub fn parse(text: &str) -> Option<Self> {
        let address = text.parse().map(|it: IpAddr| it.to_canonical());
        (address.ok().map(Self::Address)).or_else(|| Mac::parse(text).map(Self::Mac))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac) => mac.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Router => f.write_str("router"),
        }
    }
}

/// What the configuration says of names.
#[derive(Debug, Default, PartialEq)]
pub struct Given {
    pub names: BTreeMap<Identity, String>,
    /// The names of the classes that have just this host.
    pub classes: BTreeMap<Identity, String>,
    /// Lease files beside those in the usual places.
    pub leases: Vec<PathBuf>,
}

impl Given {
    /// Those of a file, or else of the usual one. That need not be there, or be right.
    pub fn load(file: Option<&Path>) -> anyhow::Result<Arc<Self>> {
        let read = |path: &Path| {
            let text = text::read(path, config::MAX_FILE_BYTES)?;
            config::read(text.as_bytes()).with_context(|| path.display().to_string())
        };
        let interfaces = match file {
            Some(file) => read(file)?,
            None => read(CONFIGURATION.as_ref()).unwrap_or_default(),
        };
        Ok((interfaces.first()).map_or_else(Arc::default, |it| it.names.clone()))
    }
}

/// The devices around this router. Every name is [`printable`].
#[derive(Default)]
pub struct Names {
    identities: HashMap<IpAddr, Identity>,
    names: HashMap<Identity, String>,
}

impl Names {
    pub fn read(given: &Given) -> Self {
        let mut names = Self::default();
        names.refresh(given);
        names
    }

    /// Looks again. What cannot be read gives no names.
    pub fn refresh(&mut self, given: &Given) {
        let neighbours = Netlink::open().and_then(|mut netlink| netlink.neighbours());
        let neighbours = (neighbours.into_iter().flatten())
            .filter_map(|it| Some((it.address, Identity::Mac(it.mac?))));
        let own = nix::ifaddrs::getifaddrs().into_iter().flatten();
        let own = own.filter_map(|it| {
            let address = it.address?;
            let ipv4 = address.as_sockaddr_in().map(|it| it.ip().into());
            let address = ipv4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))?;
            Some((address, Identity::Router))
        });
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let leases = leases::read(&given.leases, now.as_secs());
        let hosts = text::read(HOSTS.as_ref(), MAX_FILE_BYTES).unwrap_or_default();
        self.learn(neighbours.chain(own), given, &leases, &hosts);
    }

    fn learn(
        &mut self,
        seen: impl Iterator<Item = (IpAddr, Identity)>,
        given: &Given,
        leases: &[Lease],
        hosts: &str,
    ) {
        if self.identities.len() > MAX_REMEMBERED {
            self.identities.clear();
        }
        let leased = (leases.iter()).filter_map(|it| Some((it.address, Identity::Mac(it.mac?))));
        self.identities.extend(leased.chain(seen));

        let [configured, classes] = [&given.names, &given.classes]
            .map(|names| names.iter().map(|(&host, name)| (host, &**name)));
        // A lease's name is its holder's, whoever uses the address now.
        let leased = leases.iter().map(|it| {
            let host = it.mac.map_or(Identity::Address(it.address), Identity::Mac);
            (host, &*it.name)
        });
        let listed = hosts.lines().filter_map(|line| {
            let mut words = line.split('#').next()?.split_whitespace();
            let address: IpAddr = words.next()?.parse().ok()?;
            let is_host = !address.is_unspecified() && !address.is_loopback();
            is_host.then_some((Identity::Address(address), words.next()?))
        });
        self.names = HashMap::new();
        for (host, name) in configured.chain(leased).chain(listed).chain(classes) {
            let host = match host {
                Identity::Address(address) => self.identity(address),
                _ => host,
            };
            let name = printable(name.trim(), MAX_NAME_BYTES);
            if !name.is_empty() {
                self.names.entry(host).or_insert(name);
            }
        }
        (self.names.entry(Identity::Router)).or_insert_with(|| ROUTER.into());
    }

    /// The device that has this address.
    pub fn identity(&self, address: IpAddr) -> Identity {
        let known = self.identities.get(&address).copied();
        known.unwrap_or(Identity::Address(address))
    }

    /// The name of the device that has this address.
    pub fn of(&self, address: IpAddr) -> Option<&str> {
        self.name(self.identity(address))
    }

    /// The addresses of the devices with this name, whatever its case.
    pub fn find(&self, name: &str) -> BTreeSet<IpAddr> {
        let bare = self.names.keys().filter_map(|device| match device {
            Identity::Address(address) => Some(address),
            _ => None,
        });
        let (addresses, name) = (
            self.identities.keys().chain(bare).copied(),
            name.to_lowercase(),
        );
        addresses
            .filter(|&it| self.of(it).is_some_and(|own| own.to_lowercase() == name))
            .collect()
    }

    pub fn name(&self, device: Identity) -> Option<&str> {
        self.names.get(&device).map(String::as_str)
    }
}

/// At most `max_bytes` of a name that a stranger may have chosen. Nothing in it can steer a terminal,
/// end a line, or reorder the text around it.
pub fn printable(name: &str, max_bytes: usize) -> String {
    let is_unseen = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let name = name.replace(is_unseen, "?");
    let mut starts = (0..=max_bytes.min(name.len())).rev();
    starts.find_map(|end| name.get(..end)).unwrap_or("").into()
}
