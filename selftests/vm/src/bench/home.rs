// SPDX-License-Identifier: GPL-2.0

//! A home network: hosts, a masquerading router that `aqmctl` shapes, a modem and a server.

use super::gateway::{configure, expect_aqmctl, FILE};
use anyhow::{ensure, Result};
use aqm_bench::Namespace;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

const SERVER: &str = "192.0.2.1";
const BUSY_HOST: &str = "10.0.0.11";
const QUIET_HOST: &str = "10.0.0.12";

/// The rates to which the file shapes, in bit/s. The modem is a quarter faster, and holds 300 ms.
pub const RATES: [f64; 2] = [2e6, 4e6];
pub const SHAPED: &str = "upload = '2mbit'\ndownload = '4mbit'";

/// The router has `wan`, and the bridge `br0` with the port `lan`.
pub struct Home {
    pub hosts: Namespace,
    pub router: Namespace,
    server: Namespace,
    _modem: Namespace,
}

/// Runs each line of `text`.
pub fn script(namespace: &Namespace, text: &str) -> Result<()> {
    (text.lines()).try_for_each(|line| namespace.run(line).map(drop))
}

impl Home {
    /// With a `vlan`, the router reaches the server through `wan.7`.
    pub fn new(vlan: bool) -> Result<Self> {
        let [hosts, router, modem, server] = [(); 4].map(|()| Namespace::new());
        let (hosts, router, modem, server) = (hosts?, router?, modem?, server?);
        let veth = |name: &str, peer: &str, there: &Namespace| {
            format!(
                "ip link add {name} up type veth peer name {peer} netns {}",
                there.path()
            )
        };
        let attach = |device: &str, address: &str| match vlan {
            true => format!(
                "ip link add {device}.7 link {device} up type vlan id 7
                 ip address add {address}/24 dev {device}.7"
            ),
            false => format!("ip address add {address}/24 dev {device}"),
        };
        script(&router, &format!(
            "{}\n{}\n{}
             ip link add br0 up type bridge
             ip link set lan master br0
             ip address add 10.0.0.1/24 dev br0
             nft add table inet home ; add chain inet home hide {{ type nat hook postrouting priority 100 ; }}
             nft add rule inet home hide ip daddr {SERVER} masquerade",
            veth("wan", "near", &modem),
            veth("lan", "line", &hosts),
            attach("wan", "192.0.2.2"),
        ))?;
        router.sysctl(&[("net.ipv4.ip_forward", "1")])?;
        script(
            &modem,
            &format!(
                "{}
             ip link add both up type bridge
             ip link set near up master both
             ip link set far master both
             tc qdisc add dev far root netem delay 10ms rate 2500kbit limit 64
             tc qdisc add dev near root netem delay 10ms rate 5mbit limit 128",
                veth("far", "line", &server),
            ),
        )?;
        script(
            &server,
            &format!(
                "ip link set line up gso_max_segs 1\n{}",
                attach("line", SERVER)
            ),
        )?;
        script(
            &hosts,
            &format!(
                "ip link set line up gso_max_segs 1
             ip address add {BUSY_HOST}/24 dev line
             ip address add {QUIET_HOST}/24 dev line
             ip route add default via 10.0.0.1"
            ),
        )?;
        // The bridges take a moment to see their ports' carriers.
        thread::sleep(Duration::from_secs(2));
        let home = Self {
            hosts,
            router,
            server,
            _modem: modem,
        };
        ensure!(home.is_answered(7000)?, "the server cannot be reached");
        Ok(home)
    }

    /// Offloads every flow that the router forwards to a flowtable on `wan` and `lan`.
    pub fn add_flowtable(&self) -> Result<()> {
        script(
            &self.router,
            "nft add flowtable inet home fast { hook ingress priority 10 ; devices = { wan, lan } ; }
             nft add chain inet home speed { type filter hook forward priority 10 ; }
             nft add rule inet home speed meta l4proto { tcp, udp } flow add @fast",
        )
    }

    /// Adds a table `t<port>` with a chain on `hook`, which drops what the server sends from `port`.
    pub fn block(&self, port: u16, family: &str, hook: &str) -> Result<()> {
        let table = format!("{family} t{port}");
        script(&self.router, &format!(
            "nft add table {table} ; add chain {table} guard {{ type filter hook {hook} priority 0 ; }}
             nft add rule {table} guard udp sport {port} drop"
        ))
    }

    /// Writes the file, and expects what `aqmctl apply` makes of it.
    pub fn apply(&self, name: &str, lines: &str, status: i32, parts: &[&str]) -> Result<()> {
        configure(&[(name, lines)])?;
        self.expect("apply", status, parts)
    }

    pub fn expect(&self, command: &str, status: i32, parts: &[&str]) -> Result<()> {
        expect_aqmctl(&self.router, &format!("{command} {FILE}"), status, parts)
    }

    /// A socket of the quiet host's, to which the server echoes from `port` until it falls silent.
    fn echoed(&self, port: u16) -> Result<(UdpSocket, thread::JoinHandle<()>)> {
        let bind = |namespace: &Namespace, address| {
            let socket = namespace.enter(|| Ok(UdpSocket::bind(address)?))?;
            socket.set_read_timeout(Some(Duration::from_secs(1)))?;
            anyhow::Ok(socket)
        };
        let (client, server) = (
            bind(&self.hosts, (QUIET_HOST, 0))?,
            bind(&self.server, (SERVER, port))?,
        );
        client.connect((SERVER, port))?;
        let echo = thread::spawn(move || {
            let mut buffer = [0; 200];
            while let Ok((length, from)) = server.recv_from(&mut buffer) {
                let _ = server.send_to(&buffer[..length], from);
            }
        });
        Ok((client, echo))
    }

    /// Whether the server's answers from this port reach a host.
    pub fn is_answered(&self, port: u16) -> Result<bool> {
        Ok(!self.call(port, 3)?.is_empty())
    }

    /// Sends 50 small packets a second, and gives the round trip in ms of each that came back.
    pub fn call(&self, port: u16, packets: u32) -> Result<Vec<f64>> {
        let ((client, echo), start) = (self.echoed(port)?, Instant::now());
        let now = || start.elapsed().as_secs_f64();
        let trips = thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..packets {
                    let _ = client.send(&now().to_ne_bytes().repeat(20));
                    thread::sleep(Duration::from_millis(20));
                }
            });
            let mut sent = [0; 8];
            let trip = || {
                client
                    .recv(&mut sent)
                    .ok()
                    .map(|_| (now() - f64::from_ne_bytes(sent)) * 1e3)
            };
            Vec::from_iter(std::iter::from_fn(trip))
        });
        ensure!(echo.join().is_ok());
        Ok(trips)
    }

    /// Starts so many uploads and as many downloads of the busy host's.
    pub fn load(&self, flows: u32) -> Result<Load> {
        let listener = self.server.enter(|| Ok(TcpListener::bind((SERVER, 0))?))?;
        let (address, mut load) = (listener.local_addr()?, Load::default());
        for way in (0..flows).flat_map(|_| [0, 1]) {
            let client = self.hosts.enter(|| Ok(TcpStream::connect(address)?))?;
            let mut ends = [client, listener.accept()?.0];
            load.streams
                .extend([ends[0].try_clone()?, ends[1].try_clone()?]);
            ends.rotate_left(way);
            let ([mut sender, mut receiver], bytes) = (ends, load.bytes.clone());
            thread::spawn(move || while sender.write_all(&[0; 8192]).is_ok() {});
            thread::spawn(move || {
                while let Ok(length @ 1..) = receiver.read(&mut [0; 8192]) {
                    bytes[way].fetch_add(length as u64, Relaxed);
                }
            });
        }
        Ok(load)
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let _ = self.router.run("aqmctl down");
    }
}

/// Bulk TCP, which ends when this is dropped.
#[derive(Default)]
pub struct Load {
    streams: Vec<TcpStream>,
    bytes: Arc<[AtomicU64; 2]>,
}

impl Load {
    /// What `work` gives, and the goodput up and down meanwhile, in bit/s.
    pub fn beside<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, [f64; 2])> {
        let bits = |way: usize| self.bytes[way].load(Relaxed) as f64 * 8.0;
        let (start, before) = (Instant::now(), [0, 1].map(bits));
        let result = work()?;
        let seconds = start.elapsed().as_secs_f64();
        Ok((
            result,
            [0, 1].map(|way| (bits(way) - before[way]) / seconds),
        ))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        for stream in &self.streams {
            // Without lingering, what is unsent goes with the socket.
            let _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}
