// SPDX-License-Identifier: GPL-2.0

//! A home behind a modem with a long FIFO: a host, the gateway, the modem, and the far end.

use super::{gateway::eventually, pppoe, repeat};
use anyhow::Result;
use aqm_bench::{Batch, Daemon, Namespace};
use socket2::SockRef;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

pub const REFLECTORS: [&str; 3] = ["10.9.2.11", "10.9.2.12", "10.9.2.13"];
const HOST: &str = "10.9.0.2";
pub const SERVER: &str = "10.9.2.2";

const FLOWS: usize = 4;
const GAME_HERTZ: f64 = 60.0;
/// The payload of a game, in Mbit/s.
pub const GAME_MBIT: f64 = GAME_HERTZ * 96.0 * 8e-6;
/// How often the link's rate can change, on a wire and on a radio.
const CHANGES_HERTZ: [f64; 2] = [4.0, 20.0];

pub struct Home {
    pub host: Namespace,
    /// Its interface `wan` faces the modem.
    pub gateway: Namespace,
    pub far: Namespace,
    /// Its interface `inner` faces the gateway.
    pub modem: Namespace,
    /// The addresses of the host and of the far end.
    pub ends: [&'static str; 2],
    /// The seconds at the start of a load that the game's figures leave out.
    pub warm_up: f64,
    tc: Batch,
    is_radio: bool,
    daemons: Vec<Daemon>,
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

pub fn set_round_trip(far: &Namespace, ms: u32) -> Result<()> {
    far.run(&format!(
        "tc qdisc replace dev eth0 root netem delay {ms}ms limit 100000"
    ))
    .map(drop)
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
        scripts[2].push("route add 10.9.0.0/24 via 10.9.1.1".into());
        // The far end has no default route, like the last router of a provider.
        let routes = [
            ("default", 1),
            ("default", 3),
            ("default", 5),
            ("10.9.0.0/16", 4),
        ];
        for ((namespace, mut script), (network, router)) in [&host, &gateway, &modem, &far]
            .into_iter()
            .zip(scripts)
            .zip(routes)
        {
            script.push(format!("route add {network} via {}", addresses[router]));
            namespace.batch("ip", &script)?;
            namespace.sysctl(&[
                ("net.ipv4.ip_forward", "1"),
                ("net.ipv4.tcp_congestion_control", "cubic"),
            ])?;
        }
        set_round_trip(&far, 30)?;
        let mut home = Self {
            host,
            gateway,
            far,
            tc: Batch::new(&modem, "tc")?,
            modem,
            ends: [HOST, SERVER],
            warm_up: 0.0,
            is_radio: false,
            daemons: Vec::new(),
            rates: [0.0; 2],
        };
        home.set_rates(rates)?;
        Ok(home)
    }

    /// The round trip is 40 ms, and the FIFO holds 300 ms of `mbit` whatever the rate.
    pub fn with_radio(mbit: f64) -> Result<Self> {
        let mut home = Self::new([mbit; 2])?;
        (home.is_radio, home.rates) = (true, [0.0; 2]);
        set_round_trip(&home.far, 40)?;
        for device in ["outer", "inner"] {
            let limit = mbit * 125e3 * 0.3;
            for line in [
                format!("qdisc replace dev {device} root handle 2: htb default 1"),
                format!(
                    "class add dev {device} parent 2: classid 2:1 htb rate {mbit}mbit quantum 1600"
                ),
                format!("qdisc add dev {device} parent 2:1 handle 3: bfifo limit {limit:.0}"),
            ] {
                home.tc.run(&line)?;
            }
        }
        Ok(home)
    }

    /// Moves the addresses to a VLAN, `wan.7`.
    pub fn add_vlan(&self) -> Result<()> {
        for (namespace, device, address, route) in [
            (&self.gateway, "wan", "10.9.1.1", "default via 10.9.1.2"),
            (&self.modem, "inner", "10.9.1.2", "10.9.0.0/24 via 10.9.1.1"),
        ] {
            let script = [
                format!("address flush dev {device}"),
                format!("link add link {device} name {device}.7 up type vlan id 7"),
                format!("address add {address}/24 dev {device}.7"),
                format!("route add {route}"),
            ];
            namespace.batch("ip", &script)?;
        }
        Ok(())
    }

    /// Moves them to a PPPoE session, `ppp0`.
    pub fn add_pppoe(&mut self) -> Result<()> {
        for (namespace, device, address, network) in [
            (&self.gateway, "wan", "10.9.1.1 peer 10.9.1.2", "default"),
            (
                &self.modem,
                "inner",
                "10.9.1.2 peer 10.9.1.1",
                "10.9.0.0/24",
            ),
        ] {
            self.daemons.push(pppoe::open(namespace, device)?);
            let script = [
                format!("address flush dev {device}"),
                format!("address add {address} dev ppp0"),
                format!("route add {network} dev ppp0"),
            ];
            namespace.batch("ip", &script)?;
        }
        eventually(|| self.host.run(&format!("ping -c 1 -W 1 {SERVER}"))).map(drop)
    }

    /// Makes the loads use IPv6, and leaves the gateway no other default route.
    pub fn add_ipv6(&mut self) -> Result<()> {
        self.gateway.run("ip route del default")?;
        for (namespace, addresses, routes) in [
            (
                &self.host,
                &["0::2/64 dev eth0"][..],
                &["default via 2001:db8::1"][..],
            ),
            (
                &self.gateway,
                &["0::1/64 dev lan", "1::1/64 dev wan"],
                &["default via 2001:db8:1::2"],
            ),
            (
                &self.modem,
                &["1::2/64 dev inner", "2::1/64 dev outer"],
                &[
                    "default via 2001:db8:2::2",
                    "2001:db8::/64 via 2001:db8:1::1",
                ],
            ),
            (
                &self.far,
                &["2::2/64 dev eth0"],
                &["2001:db8::/44 via 2001:db8:2::1"],
            ),
        ] {
            namespace.sysctl(&[
                ("net.ipv6.conf.all.disable_ipv6", "0"),
                ("net.ipv6.conf.all.forwarding", "1"),
            ])?;
            let addresses = addresses
                .iter()
                .map(|it| format!("address add 2001:db8:{it} nodad"));
            let routes = routes.iter().map(|it| format!("route add {it}"));
            namespace.batch("ip", &Vec::from_iter(addresses.chain(routes)))?;
        }
        self.ends = ["2001:db8::2", "2001:db8:2::2"];
        eventually(|| self.host.run("ping -c 1 -W 1 2001:db8:2::2")).map(drop)
    }

    pub fn set_rates(&mut self, rates: [f64; 2]) -> Result<()> {
        for ((device, old), new) in ["outer", "inner"]
            .into_iter()
            .zip(&mut self.rates)
            .zip(rates)
        {
            if std::mem::replace(old, new) != new {
                self.tc.run(&match self.is_radio {
                    true => format!(
                        "class change dev {device} parent 2: classid 2:1 htb rate {new:.3}mbit burst 1600 cburst 1600 quantum 1600"
                    ),
                    false => format!(
                        "qdisc replace dev {device} root handle 1: tbf rate {new:.3}mbit burst 1600 latency 300ms"
                    ),
                })?;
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
            (&self.host, &self.far, self.ends[1]),
            (&self.far, &self.host, self.ends[0]),
        ];
        let ways = (0..2).filter(|&way| loaded[way]);
        let loads = ways.map(|way| Ok((way, Load::open(ends[way].0, ends[way].1, ends[way].2)?)));
        let (loads, mut bits) = (loads.collect::<Result<Vec<_>>>()?, [0.0; 2]);
        let hertz = CHANGES_HERTZ[usize::from(self.is_radio)];
        let span = self.warm_up..seconds;
        thread::scope(|scope| {
            let games = Vec::from_iter(
                loads
                    .iter()
                    .map(|(_, load)| load.start(scope, span.clone())),
            );
            let other = scope.spawn(meanwhile);
            let changes = repeat(hertz, seconds, |tick| {
                let rates = rates(f64::from(tick) / hertz);
                bits = [0, 1].map(|way| bits[way] + rates[way] * 1e6 / hertz);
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
            let server = UdpSocket::bind(if address.contains(':') {
                "[::]:0"
            } else {
                "0.0.0.0:0"
            })?;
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
        game: Range<f64>,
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
            repeat(GAME_HERTZ, game.end, |_| {
                let time = start.elapsed().as_secs_f64().to_ne_bytes();
                Ok(server.send(&[time; 12].concat()).map(drop)?)
            })
        });
        scope.spawn(move || {
            let (mut delays, mut time) = (Vec::new(), [0; 8]);
            while player.recv(&mut time).is_ok() {
                let sent = f64::from_ne_bytes(time);
                delays.push((sent, (start.elapsed().as_secs_f64() - sent) * 1e3));
            }
            let least = delays.iter().map(|it| it.1).fold(f64::MAX, f64::min);
            delays.retain(|it| it.0 >= game.start);
            let mut delays = Vec::from_iter(delays.into_iter().map(|it| it.1 - least));
            delays.sort_by(f64::total_cmp);
            [50, 95].map(|percent| {
                delays
                    .get(delays.len() * percent / 100)
                    .map_or(f64::NAN, |&delay| delay)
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
