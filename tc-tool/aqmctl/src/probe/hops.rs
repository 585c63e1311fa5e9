// SPDX-License-Identifier: GPL-2.0

//! Finds reflectors, as traceroute does: the first routers beyond the link that answer pings.

use super::icmp::{request, Socket, ECHO};
use super::wan::{addresses, Exit};
use super::{Probe, Prober};
use aqm_netlink::attribute::field;
use nix::sys::socket::SockType;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// Addresses for documentation (RFC 5737 and 3849). No host has them, so a probe follows the default
/// routes into the provider's network, and ends there.
const NOWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 254)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0xffff, 0, 0, 0, 1)),
];

/// Linux sends a host no more errors at once.
const MAX_HOPS: u8 = 6;
const WANTED: usize = 3;
/// A geostationary satellite's round trip, and some.
const WAIT: Duration = Duration::from_millis(900);
/// A router that answers within this many seconds is probably in the same house. Even a modem on
/// USB answers within the second figure.
const NEAR: f64 = 0.001;
const FAR: f64 = 0.004;

/// "Destination unreachable" and "time exceeded", for each family.
const ERRORS: [[u8; 2]; 2] = [[3, 11], [1, 3]];

#[derive(Default)]
pub struct Hops {
    /// The next router, which may be the modem, and so on our side of the link.
    pub first: Option<IpAddr>,
    /// Whether that one is too far away to be in the house.
    pub is_first_far: bool,
    pub beyond: Vec<IpAddr>,
}

impl Hops {
    pub fn best(self) -> Vec<IpAddr> {
        match self.beyond.is_empty() {
            true => Vec::from_iter(self.first),
            false => self.beyond,
        }
    }
}

/// Looks on the way to `server`, or else along the default routes. It takes up to two seconds, and
/// `CAP_NET_RAW`.
pub fn find(exits: &[Exit; 2], server: Option<IpAddr>) -> nix::Result<Hops> {
    // Some providers drop what is sent to no host before any router has answered it.
    let resolver = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let name_servers = (resolver.lines())
        .filter_map(|line| line.strip_prefix("nameserver")?.trim().parse().ok())
        .filter(|it: &IpAddr| !it.is_loopback());
    let routed = NOWHERE.into_iter().chain(name_servers.take(1));
    let routed = routed.filter(|it| exits[usize::from(it.is_ipv6())].has_route);
    let targets = server.map_or_else(|| routed.collect(), |server| vec![server]);
    let routers = trace(exits, &targets)?;
    let round_trips = ping(exits, &Vec::from_iter(routers.iter().map(|it| it.1)))?;
    let answering = routers.into_iter().zip(round_trips);
    Ok(choose(Vec::from_iter(answering.filter_map(
        |((hop, address), time)| Some((hop, address, time?)),
    ))))
}

/// Takes each router's distance in hops, its address and its round trip, the nearest first.
fn choose(routers: Vec<(u8, IpAddr, f64)>) -> Hops {
    let (first, mut others): (Vec<_>, Vec<_>) = routers.into_iter().partition(|it| it.0 == 1);
    if others.iter().any(|it| it.2 >= NEAR) {
        others.retain(|it| it.2 >= NEAR);
    }
    Hops {
        first: first.first().map(|it| it.1),
        is_first_far: first.first().is_some_and(|it| it.2 >= FAR),
        beyond: others.into_iter().take(WANTED).map(|it| it.1).collect(),
    }
}

/// The routers on the ways to `targets` with their distances, the nearest first.
fn trace(exits: &[Exit; 2], targets: &[IpAddr]) -> nix::Result<Vec<(u8, IpAddr)>> {
    let (identifier, mut sockets) = (RandomState::new().hash_one(targets) as u16, Vec::new());
    for &target in targets {
        let family = usize::from(target.is_ipv6());
        let socket = Socket::open(&exits[family], target.is_ipv6(), SockType::Raw)?;
        for hop in 1..=MAX_HOPS {
            socket.set_hop_limit(hop)?;
            socket.send(target, &request(ECHO[family], identifier, hop.into()));
        }
        sockets.push((family, socket));
    }
    thread::sleep(WAIT);

    let mut routers = Vec::new();
    for (family, socket) in sockets {
        for packet in socket.packets() {
            // An error quotes the IP header of our request, and then the request.
            let quoted = 8 + [usize::from(packet.icmp[8] & 15) * 4, 40][family];
            let [kind, _, _, _, high, low, _, hop] = field(&packet.icmp, quoted);
            let is_ours = kind == ECHO[family] && [high, low] == identifier.to_be_bytes();
            if is_ours && ERRORS[family].contains(&packet.icmp[0]) {
                routers.push((hop, packet.source));
            }
        }
    }
    routers.sort();
    let mut seen = Vec::from_iter(addresses().map(|(_, own)| own));
    routers.retain(|&(_, address)| {
        let is_new = !seen.contains(&address);
        seen.push(address);
        is_new
    });
    Ok(routers)
}

/// Each one's least round trip, if it answers.
fn ping(exits: &[Exit; 2], routers: &[IpAddr]) -> nix::Result<Vec<Option<f64>>> {
    let (mut prober, start) = (Prober::open(exits, routers)?, Instant::now());
    let mut times = vec![None; routers.len()];
    while start.elapsed() < WAIT && times.contains(&None) {
        for reflector in 0..routers.len() {
            prober.send(Probe::echo(reflector), start);
        }
        thread::sleep(WAIT / 3);
        for reply in prober.replies(start) {
            let time = reply.received - reply.sent;
            times[reply.reflector] = Some(time.min(times[reply.reflector].unwrap_or(time)));
        }
    }
    Ok(times)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(milliseconds: &[f64]) -> Vec<IpAddr> {
        let routers = (1..).zip(milliseconds);
        let routers = routers.map(|(hop, time)| (hop, router(hop), time / 1e3));
        choose(routers.collect()).best()
    }

    fn router(hop: u8) -> IpAddr {
        IpAddr::from([192, 0, 2, hop])
    }

    #[test]
    fn the_nearest_routers_outside_the_house_are_chosen() {
        assert_eq!(
            chosen(&[1.5, 0.6, 20.0, 21.0, 25.0, 60.0]),
            [3, 4, 5].map(router)
        );
        assert_eq!(chosen(&[0.2, 0.7]), [router(2)]);
        assert_eq!(chosen(&[30.0]), [router(1)]);
    }
}
