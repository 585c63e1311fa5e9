// SPDX-License-Identifier: GPL-2.0

//! Two devices behind a masquerading router, and datagrams of which every byte is known.

use super::gateway::{Follower, FILE};
use super::home::script;
use anyhow::{ensure, Context, Result};
use aqm_bench::Namespace;
use serde_json::Value;
use std::net::{IpAddr, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;
use std::{fs, thread};

pub const PHONE_MAC: &str = "02:00:00:00:00:11";
pub const PHONE: [&str; 3] = ["10.0.0.11", "fd00::11", "fd00::111"];
pub const LAPTOP: &str = "10.0.0.12";

/// The bytes of each frame, as a qdisc counts them.
pub const FRAME: u64 = 1000;
const GAP: Duration = Duration::from_millis(5);

/// The laptop also has every address of 10.9.0.0/16, as if they were hosts behind it.
pub struct Household {
    pub router: Namespace,
    phone: Namespace,
    laptop: Namespace,
    server: Namespace,
}

impl Household {
    /// Any earlier history is erased.
    pub fn new() -> Result<Self> {
        let [router, phone, laptop, server] = [(); 4].map(|()| Namespace::new());
        let (router, phone, laptop, server) = (router?, phone?, laptop?, server?);
        for namespace in [&router, &phone, &server] {
            namespace.sysctl(&[("net.ipv6.conf.default.disable_ipv6", "0")])?;
        }
        let [at_phone, at_laptop, at_server] = [&phone, &laptop, &server].map(Namespace::path);
        script(&router, &format!(
            "aqmctl history --erase
             ip link add br0 up type bridge mcast_snooping 0
             ip link add wan up type veth peer name line netns {at_server}
             ip link add lan1 up master br0 type veth peer name line address {PHONE_MAC} netns {at_phone}
             ip link add lan2 up master br0 type veth peer name line netns {at_laptop}
             ip address add 192.0.2.2/24 dev wan
             ip address add 2001:db8::2/64 dev wan nodad
             ip address add 10.0.0.1/24 dev br0
             ip address add fd00::1/64 dev br0 nodad
             ip route add 10.9.0.0/16 via {LAPTOP}
             nft add table ip home ; add chain ip home hide {{ type nat hook postrouting priority 100 ; }}
             nft add rule ip home hide oifname wan masquerade"
        ))?;
        router.sysctl(&[
            ("net.ipv4.ip_forward", "1"),
            ("net.ipv6.conf.all.forwarding", "1"),
        ])?;
        script(
            &server,
            "ip link set line up
            ip address add 192.0.2.1/24 dev line
            ip address add 2001:db8::1/64 dev line nodad
            ip route add fd00::/64 via 2001:db8::2",
        )?;
        script(
            &phone,
            "ip link set line up
            ip address add 10.0.0.11/24 dev line
            ip address add fd00::11/64 dev line nodad
            ip address add fd00::111/64 dev line nodad
            ip route add default via 10.0.0.1
            ip route add default via fd00::1",
        )?;
        script(
            &laptop,
            "ip link set line up
            ip link set lo up
            ip address add 10.0.0.12/24 dev line
            ip route add local 10.9.0.0/16 dev lo
            ip route add default via 10.0.0.1",
        )?;
        thread::sleep(Duration::from_secs(4));
        Ok(Self {
            router,
            phone,
            laptop,
            server,
        })
    }

    /// Writes the file: `top`, and then `wan`'s section, which ends with `rest`.
    pub fn configure(&self, top: &str, rest: &str) -> Result<()> {
        let section = "[[interface]]\nname = 'wan'\nupload = '20mbit'\ndownload = '50mbit'";
        Ok(fs::write(
            FILE,
            format!("version = 2\n{top}\n{section}\n{rest}\n"),
        )?)
    }

    /// Starts the daemon with the unit's capabilities, and waits as systemd does until it is ready.
    pub fn follow(&self) -> Result<Follower> {
        let wrapper = "setpriv --bounding-set -all,+net_admin,+net_raw,+dac_read_search";
        let path = "/tmp/follow.notify";
        let _ = fs::remove_file(path);
        let socket = UnixDatagram::bind(path)?;
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        let wrapper = format!("env NOTIFY_SOCKET={path} {wrapper}");
        let follower = Follower::spawn(&self.router, &wrapper)?;
        (socket.recv(&mut [0; 64])).context("the daemon did not get ready")?;
        thread::sleep(Duration::from_secs(2));
        Ok(follower)
    }

    /// Sends so many frames up from an address, and twice as many down to it. None may be lost.
    pub fn exchange(&self, address: &str, frames: u64) -> Result<()> {
        let host = if PHONE.contains(&address) {
            &self.phone
        } else {
            &self.laptop
        };
        let address: IpAddr = address.parse()?;
        let (far, headers) = if address.is_ipv4() {
            ("192.0.2.1", 42)
        } else {
            ("2001:db8::1", 62)
        };
        let client = host.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
        let server = self.server.enter(|| Ok(UdpSocket::bind((far, 7000))?))?;
        client.set_read_timeout(Some(Duration::from_secs(3)))?;
        server.set_read_timeout(Some(Duration::from_secs(3)))?;
        let mut payload = vec![0; FRAME as usize - headers];
        for _ in 0..frames {
            client.send_to(&payload, server.local_addr()?)?;
            let (_, from) = server
                .recv_from(&mut payload)
                .context("an upload was lost")?;
            for _ in 0..2 {
                server.send_to(&payload, from)?;
                client.recv(&mut payload).context("a download was lost")?;
            }
            thread::sleep(GAP);
        }
        Ok(())
    }

    /// What `aqmctl -j history` prints.
    pub fn history(&self, arguments: &str) -> Result<Value> {
        let text = self.router.run(&format!("aqmctl -j history {arguments}"))?;
        Ok(serde_json::from_str(&text)?)
    }

    /// Fails unless the history gives the device with this address so many exchanges, to 1 %.
    pub fn expect_frames(&self, address: &str, frames: u64) -> Result<Value> {
        let history = self.history("")?;
        let has_it = |host: &&Value| list(&host["addresses"]).contains(&address.into());
        let host = list(&history["hosts"]).iter().find(has_it);
        let host = host.with_context(|| format!("{address} is not in {}", history["hosts"]))?;
        expect_exchanges(host, frames)?;
        Ok(host.clone())
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Fails unless a host or a class has the bytes of so many exchanges, to 1 %.
pub fn expect_exchanges(user: &Value, frames: u64) -> Result<()> {
    for (key, frames) in [("upload_bytes", frames), ("download_bytes", 2 * frames)] {
        let (found, sent) = (user[key].as_u64().unwrap_or(0), frames * FRAME);
        println!("{} {key}: {found} of {sent}", user["name"]);
        ensure!(
            found.abs_diff(sent) * 100 <= sent,
            "{key} should be {sent}: {user}"
        );
    }
    Ok(())
}

impl Drop for Household {
    fn drop(&mut self) {
        let _ = self.router.run("aqmctl down");
    }
}
