// SPDX-License-Identifier: GPL-2.0

//! What `apply --follow` and the other commands tell each other, through files under `/run`.
//!
//! None is needed to shape, and root in a user namespace cannot write there.

use anyhow::{Context, Result};
use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

const DIRECTORY: &str = "/run/aqmctl";

/// The name of a socket that `--follow` holds. Being abstract, it belongs to the network namespace
/// and takes no room under `/run`.
const FOLLOWER: &str = "aqmctl-follow";

/// A number for this network namespace.
pub fn namespace() -> u64 {
    fs::metadata("/proc/self/ns/net").map_or(0, |file| file.ino())
}

/// The file of this name for this network namespace.
pub fn path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{}.{name}", namespace()))
}

/// Writes a file whose readers can do without it.
pub fn write(name: &str, text: &str) {
    let _ = aqm_report::write(&path(name), text);
}

/// Shows that `--follow` runs, for as long as the socket is kept.
pub fn announce_follower() -> Option<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(FOLLOWER).ok()?).ok()
}

pub fn has_follower() -> bool {
    let address = SocketAddr::from_abstract_name(FOLLOWER);
    (address.and_then(|address| UnixDatagram::unbound()?.connect_addr(&address))).is_ok()
}

fn hold_path(device: u32) -> PathBuf {
    path(&format!("{device}.down"))
}

/// Tells `--follow` that a device's shaping is removed on purpose, so that it must not repair it.
/// One that comes back has another index, and is shaped again.
pub fn hold(device: u32) -> Result<()> {
    let held = aqm_report::write(&hold_path(device), "");
    held.or_else(|error| has_follower().then_some(error).map_or(Ok(()), Err))
        .context(
            "nothing was changed, as \"aqmctl apply --follow\" would shape again. Make room in \
             /run, or run \"systemctl stop aqmctl\"",
        )
}

pub fn release(device: u32) {
    let _ = fs::remove_file(hold_path(device));
}

pub fn is_held(device: u32) -> bool {
    hold_path(device).exists()
}
