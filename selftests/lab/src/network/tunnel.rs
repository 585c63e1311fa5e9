// SPDX-License-Identifier: GPL-2.0

//! One WireGuard tunnel between the sender and the receiver, which carries every path.

use super::{Namespace, Network, Path};
use crate::scenario::Tunnel;
use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::SockRef;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, UdpSocket};
use std::{env, fs, thread, time::Duration};

pub(super) const DEVICE: &str = "wg0";
/// The outer IPv4 and UDP headers, and WireGuard's header and tag.
pub(super) const OVERHEAD: u32 = 60;
const WIREGUARD_PORT: u16 = 51820;
const RELAY_PORT: u16 = 51821;
/// Holds any burst, so that only the link loses datagrams.
const RELAY_BYTES: usize = 64 << 20;

/// Passes datagrams between a host's WireGuard and the other host's relay. WireGuard leaves the
/// inner flow's hash on a packet and veth carries it across, as no real link does. A copy has none.
#[derive(Debug)]
pub(super) struct Relay(UdpSocket);

impl Relay {
    fn start(host: &Namespace, mut remote: SocketAddr) -> Result<Self> {
        let socket = host.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, RELAY_PORT))?))?;
        setsockopt(&socket, RcvBufForce, &RELAY_BYTES)?;
        let relay = Relay(socket.try_clone()?);
        let local = SocketAddr::from((Ipv4Addr::LOCALHOST, WIREGUARD_PORT));
        thread::spawn(move || {
            let mut buffer = vec![0; u16::MAX.into()];
            while let (length @ 1.., from) = socket.recv_from(&mut buffer)? {
                // Behind NAT, the other host's address is known only from what it sends.
                let to = if from == local { remote } else { local };
                remote = if from == local { remote } else { from };
                socket.send_to(&buffer[..length], to)?;
            }
            std::io::Result::Ok(())
        });
        Ok(relay)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        // This wakes the thread, although it fails on a socket that is not connected.
        let _ = SockRef::from(&self.0).shutdown(Shutdown::Both);
    }
}

/// Gives a host's end a new key, and tells the public one.
fn add_key(host: &Namespace) -> Result<String> {
    let file = env::temp_dir().join(format!("wireguard-{}", std::process::id()));
    fs::write(&file, host.run("wg genkey")?)?;
    let key = file.display();
    host.run(&format!(
        "wg set {DEVICE} listen-port {WIREGUARD_PORT} private-key {key}"
    ))?;
    fs::remove_file(file)?;
    host.run(&format!("wg show {DEVICE} public-key"))
}

impl Network {
    /// Joins the hosts' devices over `carrier`, and waits for their handshake.
    pub(super) fn open_tunnel(&self, tunnel: Tunnel, carrier: &Path) -> Result<Vec<Relay>> {
        let keys = [add_key(&self.receiver)?, add_key(&self.sender)?];
        let ends = [
            (&self.sender, carrier.receiver, ""),
            // The receiver may be behind NAT, so it speaks first.
            (&self.receiver, carrier.sender, "persistent-keepalive 25"),
        ];
        let mut relays = Vec::new();
        for ((host, other, keepalive), key) in ends.into_iter().zip(keys) {
            let endpoint = match tunnel {
                Tunnel::Local => SocketAddr::from((other, WIREGUARD_PORT)),
                Tunnel::Remote => {
                    relays.push(Relay::start(host, (other, RELAY_PORT).into())?);
                    (Ipv4Addr::LOCALHOST, RELAY_PORT).into()
                }
            };
            host.run(&format!(
                "wg set {DEVICE} peer {key} allowed-ips 0.0.0.0/0 endpoint {endpoint} {keepalive}"
            ))?;
        }
        thread::sleep(Duration::from_secs_f64(1.0 + 2.0 * carrier.rtt.0));
        Ok(relays)
    }
}
