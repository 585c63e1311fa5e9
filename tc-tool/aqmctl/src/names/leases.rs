// SPDX-License-Identifier: GPL-2.0

//! The lease files of dnsmasq, odhcpd, Kea and systemd-networkd.

use super::MAX_FILE_BYTES;
use crate::text;
use aqm_netlink::Mac;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Where the servers keep their leases: files, and directories of them. Of two leases of an address
/// the later counts, so Kea's come in the order in which it writes them.
const PLACES: [&str; 16] = [
    "/var/lib/misc/dnsmasq.leases",
    "/var/lib/dnsmasq/dnsmasq.leases",
    "/etc/pihole/dhcp.leases",
    "/tmp/dhcp.leases",
    "/tmp/hosts/odhcpd",
    "/tmp/odhcpd.leases",
    "/var/lib/kea/kea-leases4.csv.2",
    "/var/lib/kea/kea-leases4.csv.1",
    "/var/lib/kea/kea-leases4.csv",
    "/var/lib/kea/kea-leases6.csv.2",
    "/var/lib/kea/kea-leases6.csv.1",
    "/var/lib/kea/kea-leases6.csv",
    "/var/lib/kea/dhcp4.leases",
    "/var/lib/kea/dhcp6.leases",
    "/var/lib/systemd/network/dhcp-server-lease",
    "/run/systemd/netif/dhcp-server-lease",
];

const NEVER: u64 = u64::MAX;

#[derive(Debug, PartialEq)]
pub struct Lease {
    pub address: IpAddr,
    pub mac: Option<Mac>,
    /// As the device has sent it. Empty if it sent none.
    pub name: String,
    /// When it ends, in seconds since 1970.
    pub expiry: u64,
}

/// The leases that hold at `now`, from the usual places and from `more`.
pub fn read(more: &[PathBuf], now: u64) -> Vec<Lease> {
    // Anyone can make a file in /tmp.
    let is_trusted = |path: &&Path| {
        !path.starts_with("/tmp") || path.symlink_metadata().is_ok_and(|it| it.uid() == 0)
    };
    let usual = PLACES.iter().map(Path::new).filter(is_trusted);
    let files = usual.chain(more.iter().map(PathBuf::as_path));
    let files = files.flat_map(|path| match fs::read_dir(path) {
        Ok(entries) => Vec::from_iter(entries.flatten().map(|entry| entry.path())),
        Err(_) => vec![path.to_owned()],
    });
    let texts = (files.filter(|path| path.is_file()))
        .filter_map(|path| text::read(&path, MAX_FILE_BYTES).ok());
    current(texts.flat_map(|text| parse(&text)), now)
}

pub fn current(leases: impl Iterator<Item = Lease>, now: u64) -> Vec<Lease> {
    let mut latest = BTreeMap::new();
    latest.extend(leases.map(|lease| (lease.address, lease)));
    Vec::from_iter(latest.into_values().filter(|lease| lease.expiry > now))
}

/// Reads any of the formats, and skips the lines that are no leases.
pub fn parse(text: &str) -> Vec<Lease> {
    if text.starts_with('{') {
        return networkd(text);
    }
    if text.starts_with("address,") {
        return kea(text);
    }
    let lines = text.lines().map(|it| Vec::from_iter(it.split_whitespace()));
    let leases = lines.flat_map(|words| match words[..] {
        ["#", _device, client, sort, name, expiry, _, _, ref addresses @ ..] => {
            odhcpd((sort == "ipv4").then_some(client), name, expiry, addresses)
        }
        [expiry, client, address, name, ..] => {
            Vec::from_iter(dnsmasq(expiry, client, address, name))
        }
        _ => Vec::new(),
    });
    leases.collect()
}

fn dnsmasq(expiry: &str, client: &str, address: &str, name: &str) -> Option<Lease> {
    /// Built for a router without a clock, it writes the lease's length in place of its end.
    const MAX_LENGTH: u64 = 10 * 366 * 86_400;
    let expiry = expiry.parse().ok()?;
    Some(Lease {
        address: address.parse().ok()?,
        mac: Mac::parse(client),
        name: if name == "*" { "" } else { name }.into(),
        expiry: if expiry < MAX_LENGTH { NEVER } else { expiry },
    })
}

fn odhcpd(mac: Option<&str>, name: &str, expiry: &str, addresses: &[&str]) -> Vec<Lease> {
    let mac = mac.and_then(|mac| {
        let digits = u64::from_str_radix(&mac.replace(':', ""), 16).ok()?;
        digits.to_be_bytes().last_chunk().copied().map(Mac)
    });
    // It marks a name that is not a valid host name.
    let name = name.trim_start_matches("broken\\x20");
    let lease = |prefix: &&str| {
        let (address, "32" | "128") = prefix.split_once('/')? else {
            return None;
        };
        Some(Lease {
            address: address.parse().ok()?,
            mac,
            name: if name == "-" { "" } else { name }.into(),
            expiry: expiry.parse::<i64>().ok()?.try_into().unwrap_or(NEVER),
        })
    };
    addresses.iter().filter_map(lease).collect()
}

fn kea(text: &str) -> Vec<Lease> {
    #[derive(Deserialize)]
    struct Row {
        address: IpAddr,
        hwaddr: Option<String>,
        valid_lifetime: u64,
        expire: u64,
        hostname: String,
        state: Option<u8>,
    }
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.quoting(false).flexible(true);
    let rows = reader.from_reader(text.as_bytes()).into_deserialize();
    let lease = |row: Row| Lease {
        address: row.address,
        mac: row.hwaddr.as_deref().and_then(Mac::parse),
        name: row.hostname.trim_end_matches('.').replace("&#x2c", ","),
        // A lease is ended by a later row without a lifetime, or in another state.
        expiry: match (row.valid_lifetime, row.state) {
            (0, _) | (_, Some(1..)) => 0,
            _ => row.expire,
        },
    };
    rows.flatten().map(lease).collect()
}

fn networkd(text: &str) -> Vec<Lease> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "PascalCase")]
    struct File {
        leases: Vec<Entry>,
    }
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "PascalCase")]
    struct Entry {
        address: [u8; 4],
        hardware_address: Vec<u8>,
        hostname: String,
        #[serde(rename = "ExpirationRealtimeUSec")]
        expiry: Option<u64>,
    }
    let file: File = serde_json::from_str(text).unwrap_or_default();
    let lease = |entry: Entry| Lease {
        address: Ipv4Addr::from(entry.address).into(),
        mac: entry.hardware_address.first_chunk().copied().map(Mac),
        name: entry.hostname,
        expiry: entry.expiry.map_or(NEVER, |micros| micros / 1_000_000),
    };
    file.leases.into_iter().map(lease).collect()
}
