// SPDX-License-Identifier: GPL-2.0

//! A home behind a modem with a long FIFO: a host, the gateway, the modem, and the far end.

use super::repeat;
use anyhow::Result;
use aqm_bench::{Batch, Namespace};
use socket2::SockRef;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

pub const REFLECTORS: [&str; 3] = ["10.9.2.11", "10.9.2.12", "10.9.2.13"];
const HOST: &str = "10.9.0.2";
const SERVER: &str = "10.9.2.2";

const FLOWS: usize = 4;
const GAME_HERTZ: f64 = 60.0;
/// How often the link's rate can change.
const CHANGES_HERTZ: f64 = 4.0;

pub struct Home {
    host: Namespace,
    /// Its interface `wan` faces the modem.
    pub gateway: Namespace,
    pub far: Namespace,
    modem: Batch,
    /// Mbit/s up and down.
    rates: [f64; 2],
}

/// What one direction carried.
pub struct Outcome {
    /// TCP's payload over what the link could have carried.
    pub goodput: f64,
    /// The game's one-way delay above its least, in ms: the median, and the 95th percentile.
    pub game: [f64; 2],
}

impl Home {
    /// The round trip is 30 ms.
    pub fn new(rates: [f64; 2]) -> Result<Self> {
        let [host, gateway, modem, far] = [(); 4].map(|()| Namespace::new());
        let (host, gateway, modem, far) = (host?, gateway?, modem?, far?);
        let chain = [
            (&host, "eth0"),
            (&gateway, "lan"),
            (&gateway, "wan"),
            (&modem, "inner"),
            (&modem, "outer"),
            (&far, "eth0"),
        ];
        let addresses = [HOST, "10.9.0.1", "10.9.1.1", "10.9.1.2", "10.9.2.1", SERVER];
        let mut scripts = [const { Vec::new() }; 4];
        for (index, ((_, device), address)) in chain.iter().zip(addresses).enumerate() {
            let script = &mut scripts[index.div_ceil(2)];
            if let Some((other, peer)) = chain.get(index + 1).filter(|_| index % 2 == 0) {
                script.push(format!(
                    "link add {device} type veth peer name {peer} netns {}",
                    other.path()
                ));
            }
            script.push(format!("link set {device} gso_max_segs 1 up"));
            script.push(format!("address add {address}/24 dev {device}"));
        }
        scripts[3].extend(REFLECTORS.map(|address| format!("address add {address}/24 dev eth0")));
        let routers = [1, 3, 2, 4].map(|index| addresses[index]);
        for ((namespace, mut script), router) in [&host, &gateway, &modem, &far]
            .into_iter()
            .zip(scripts)
            .zip(routers)
        {
            script.push(format!("route add default via {router}"));
            namespace.batch("ip", &script)?;
            namespace.sysctl(&[
                ("net.ipv4.ip_forward", "1"),
                ("net.ipv4.tcp_congestion_control", "cubic"),
            ])?;
        }
        far.run("tc qdisc add dev eth0 root netem delay 30ms limit 100000")?;
        let mut home = Self {
            host,
            gateway,
            far,
            modem: Batch::new(&modem, "tc")?,
            rates: [0.0; 2],
        };
        home.set_rates(rates)?;
        Ok(home)
    }

    fn set_rates(&mut self, rates: [f64; 2]) -> Result<()> {
        for ((device, old), new) in ["outer", "inner"]
            .into_iter()
            .zip(&mut self.rates)
            .zip(rates)
        {
            if std::mem::replace(old, new) != new {
                let tbf = format!("tbf rate {new:.3}mbit burst 1600 latency 300ms");
                self.modem
                    .run(&format!("qdisc replace dev {device} root handle 1: {tbf}"))?;
            }
        }
        Ok(())
    }

    /// Loads the chosen directions with CUBIC flows and a game each, while the link has `rates` by the
    /// second. `meanwhile` runs beside that.
    pub fn load(
        &mut self,
        loaded: [bool; 2],
        seconds: f64,
        mut rates: impl FnMut(f64) -> [f64; 2],
        meanwhile: impl FnOnce() -> Result<()> + Send,
    ) -> Result<Vec<Outcome>> {
        let ends = [
            (&self.host, &self.far, SERVER),
            (&self.far, &self.host, HOST),
        ];
        let ways = (0..2).filter(|&way| loaded[way]);
        let loads = ways.map(|way| Ok((way, Load::open(ends[way].0, ends[way].1, ends[way].2)?)));
        let (loads, mut bits) = (loads.collect::<Result<Vec<_>>>()?, [0.0; 2]);
        thread::scope(|scope| {
            let games = Vec::from_iter(loads.iter().map(|(_, load)| load.start(scope, seconds)));
            let other = scope.spawn(meanwhile);
            let changes = repeat(CHANGES_HERTZ, seconds, |tick| {
                let rates = rates(f64::from(tick) / CHANGES_HERTZ);
                bits = [0, 1].map(|way| bits[way] + rates[way] * 1e6 / CHANGES_HERTZ);
                self.set_rates(rates)
            });
            let goodputs = Vec::from_iter(
                loads
                    .iter()
                    .map(|(way, load)| load.stop() as f64 * 8.0 / bits[*way]),
            );
            changes?;
            other.join().expect("the case does not panic")?;
            let games = games
                .into_iter()
                .map(|game| game.join().expect("the game does not panic"));
            Ok(Vec::from_iter(
                goodputs
                    .into_iter()
                    .zip(games)
                    .map(|(goodput, game)| Outcome { goodput, game }),
            ))
        })
    }
}

/// One direction's sockets, each as its sender and its receiver.
struct Load {
    flows: Vec<[TcpStream; 2]>,
    game: [UdpSocket; 2],
    received: AtomicU64,
}

impl Load {
    fn open(from: &Namespace, to: &Namespace, address: &str) -> Result<Self> {
        let (listener, player) = to.enter(|| {
            Ok((
                TcpListener::bind((address, 0))?,
                UdpSocket::bind((address, 0))?,
            ))
        })?;
        player.set_read_timeout(Some(Duration::from_secs(1)))?;
        from.enter(|| {
            let flow = |_| {
                Ok([
                    TcpStream::connect(listener.local_addr()?)?,
                    listener.accept()?.0,
                ])
            };
            let server = UdpSocket::bind("0.0.0.0:0")?;
            server.connect(player.local_addr()?)?;
            let flows = (0..FLOWS).map(flow).collect::<Result<_>>()?;
            Ok(Self {
                flows,
                game: [server, player],
                received: AtomicU64::new(0),
            })
        })
    }

    fn start<'a>(
        &'a self,
        scope: &'a thread::Scope<'a, '_>,
        seconds: f64,
    ) -> thread::ScopedJoinHandle<'a, [f64; 2]> {
        for [sender, receiver] in &self.flows {
            let (mut sender, mut receiver) = (sender, receiver);
            scope.spawn(move || while sender.write_all(&[0; 1 << 14]).is_ok() {});
            scope.spawn(move || {
                let mut buffer = [0; 1 << 14];
                while let Ok(count @ 1..) = receiver.read(&mut buffer) {
                    self.received.fetch_add(count as u64, Relaxed);
                }
            });
        }
        let ([server, player], start) = (&self.game, Instant::now());
        scope.spawn(move || {
            repeat(GAME_HERTZ, seconds, |_| {
                let time = start.elapsed().as_secs_f64().to_ne_bytes();
                Ok(server.send(&[time; 12].concat()).map(drop)?)
            })
        });
        scope.spawn(move || {
            let (mut delays, mut time) = (Vec::new(), [0; 8]);
            while player.recv(&mut time).is_ok() {
                delays.push((start.elapsed().as_secs_f64() - f64::from_ne_bytes(time)) * 1e3);
            }
            delays.sort_by(f64::total_cmp);
            [50, 95].map(|percent| {
                delays
                    .get(delays.len() * percent / 100)
                    .map_or(f64::NAN, |delay| delay - delays[0])
            })
        })
    }

    /// Ends the flows, and gives the bytes that have come.
    fn stop(&self) -> u64 {
        let received = self.received.load(Relaxed);
        for socket in self.flows.iter().flatten() {
            // What is still in the buffers is dropped, and not sent.
            let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
            let _ = socket.shutdown(Shutdown::Both);
        }
        received
    }
}
