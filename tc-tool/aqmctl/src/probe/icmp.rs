// SPDX-License-Identifier: GPL-2.0

//! Sends ICMP probes out of one interface, and matches their replies.
//!
//! A timestamp request (RFC 792) needs a raw socket, and so `CAP_NET_RAW`. Without that, and for
//! IPv6, which has none, echo requests go through a ping socket, which needs no capability.

use super::{Exit, Probe, Reply};
use aqm_netlink::attribute::field;
use nix::sys::socket::{
    bind, recvmsg, sendto, setsockopt, socket, sockopt, AddressFamily, ControlMessageOwned,
    MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage,
};
use nix::sys::time::TimeSpec;
use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant, SystemTime};

pub(super) const ECHO: [u8; 2] = [8, 128];
const ECHO_REPLY: [u8; 2] = [0, 129];
const TIMESTAMP: u8 = 13;
const TIMESTAMP_REPLY: u8 = 14;

/// The probes that can await a reply: five seconds' worth.
const MAX_PENDING: usize = 256;

/// The most packets read at a time. A raw socket gets everybody's ICMP.
const MAX_READS: usize = 256;

pub(super) struct Socket {
    fd: OwnedFd,
    is_ipv6: bool,
    is_raw: bool,
}

pub(super) struct Packet {
    pub source: IpAddr,
    /// How long ago the kernel received it.
    age: Duration,
    /// The start of the message, padded with zeros.
    pub icmp: [u8; 64],
}

/// A timestamp request's three times stay 0, so a reflector cannot pass ours off as its own.
pub(super) fn request(kind: u8, identifier: u16, sequence: u16) -> [u8; 20] {
    let mut packet = [0; 20];
    packet[0] = kind;
    packet[4..6].copy_from_slice(&identifier.to_be_bytes());
    packet[6..8].copy_from_slice(&sequence.to_be_bytes());
    let checksum = internet_checksum::checksum(&packet);
    packet[2..4].copy_from_slice(&checksum);
    packet
}

impl Socket {
    pub fn open(exit: &Exit, is_ipv6: bool, sort: SockType) -> nix::Result<Self> {
        let (family, protocol) = match is_ipv6 {
            false => (AddressFamily::Inet, SockProtocol::Icmp),
            true => (AddressFamily::Inet6, SockProtocol::IcmpV6),
        };
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let fd = socket(family, sort, flags, protocol)?;
        setsockopt(&fd, sockopt::BindToDevice, &(&exit.device).into())?;
        setsockopt(&fd, sockopt::ReceiveTimestampns, &true)?;
        if let Some(source) = exit.source {
            bind(
                fd.as_raw_fd(),
                &SockaddrStorage::from(SocketAddr::new(source, 0)),
            )?;
        }
        let is_raw = sort == SockType::Raw;
        Ok(Self {
            fd,
            is_ipv6,
            is_raw,
        })
    }

    pub fn set_hop_limit(&self, hops: u8) -> nix::Result<()> {
        match self.is_ipv6 {
            false => setsockopt(&self.fd, sockopt::Ipv4Ttl, &hops.into()),
            true => setsockopt(&self.fd, sockopt::Ipv6Ttl, &hops.into()),
        }
    }

    /// A packet that cannot be sent, for want of a route say, is one that is not answered.
    pub fn send(&self, address: IpAddr, packet: &[u8]) {
        let address = SockaddrStorage::from(SocketAddr::new(address, 0));
        let _ = sendto(self.fd.as_raw_fd(), packet, &address, MsgFlags::empty());
    }

    /// Those that have come.
    pub fn packets(&self) -> impl Iterator<Item = Packet> + '_ {
        (0..MAX_READS).map_while(|_| self.receive().ok()).flatten()
    }

    fn receive(&self) -> nix::Result<Option<Packet>> {
        let (mut buffer, mut control) = ([0; 128], nix::cmsg_space!(TimeSpec));
        let mut parts = [IoSliceMut::new(&mut buffer)];
        let message = recvmsg::<SockaddrStorage>(
            self.fd.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let age = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => {
                (SystemTime::UNIX_EPOCH + time.into()).elapsed().ok()
            }
            _ => None,
        });
        let source = message.address.and_then(|address| {
            let ipv4 = address.as_sockaddr_in().map(|it| it.ip().into());
            ipv4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))
        });
        // Only a raw IPv4 socket gives the IP header.
        let header = match self.is_raw && !self.is_ipv6 {
            true => usize::from(buffer[0] & 15) * 4,
            false => 0,
        };
        Ok(source.map(|source| Packet {
            source,
            age: age.unwrap_or_default(),
            icmp: field(&buffer, header),
        }))
    }
}

/// Fails only if no socket has opened. The reflectors of a family that the kernel lacks are silent.
fn usable<T>(opened: [nix::Result<Option<T>>; 2]) -> nix::Result<[Option<T>; 2]> {
    match opened {
        [Err(errno), Err(_) | Ok(None)] | [Ok(None), Err(errno)] => Err(errno),
        opened => Ok(opened.map(|socket| socket.ok().flatten())),
    }
}

struct Pending {
    reflector: usize,
    sequence: u16,
    sent: Duration,
}

pub struct Prober {
    /// For IPv4 and IPv6, where a reflector needs it and it opens.
    sockets: [Option<Socket>; 2],
    reflectors: Vec<IpAddr>,
    /// These two start at random, so that only who sees a probe can answer it.
    identifier: u16,
    sequence: u16,
    pending: VecDeque<Pending>,
}

impl Prober {
    pub fn open(exits: &[Exit; 2], reflectors: &[IpAddr]) -> nix::Result<Self> {
        let opened = [false, true].map(|is_ipv6| {
            let is_needed = reflectors
                .iter()
                .any(|address| address.is_ipv6() == is_ipv6);
            let open = |sort| Socket::open(&exits[usize::from(is_ipv6)], is_ipv6, sort);
            let either = || match is_ipv6 {
                false => open(SockType::Raw).or_else(|_| open(SockType::Datagram)),
                true => open(SockType::Datagram).or_else(|_| open(SockType::Raw)),
            };
            is_needed.then(either).transpose()
        });
        let random = RandomState::new().hash_one(reflectors);
        Ok(Self {
            sockets: usable(opened)?,
            reflectors: reflectors.to_vec(),
            identifier: random as u16,
            sequence: (random >> 16) as u16,
            pending: VecDeque::new(),
        })
    }

    pub fn has_timestamps(&self, reflector: IpAddr) -> bool {
        reflector.is_ipv4() && self.sockets[0].as_ref().is_some_and(|socket| socket.is_raw)
    }

    pub fn send(
        &mut self,
        Probe {
            reflector,
            is_timestamp,
        }: Probe,
        start: Instant,
    ) {
        let address = self.reflectors[reflector];
        let family = usize::from(address.is_ipv6());
        let Some(socket) = &self.sockets[family] else {
            return;
        };
        self.sequence = self.sequence.wrapping_add(1);
        let kind = if is_timestamp {
            TIMESTAMP
        } else {
            ECHO[family]
        };
        self.pending.truncate(MAX_PENDING);
        let (sequence, sent) = (self.sequence, start.elapsed());
        self.pending.push_front(Pending {
            reflector,
            sequence,
            sent,
        });
        socket.send(address, &request(kind, self.identifier, sequence));
    }

    /// The replies that have come, each to a probe of ours and only once.
    pub fn replies(&mut self, start: Instant) -> Vec<Reply> {
        let mut replies = Vec::new();
        for (family, socket) in self.sockets.iter().enumerate() {
            let Some(socket) = socket else { continue };
            for Packet { source, age, icmp } in socket.packets() {
                let icmp = &icmp[..];
                let is_timestamp = family == 0 && icmp[0] == TIMESTAMP_REPLY;
                // A ping socket has its own identifier, and gets no other's replies.
                let is_ours = !socket.is_raw || field(icmp, 4) == self.identifier.to_be_bytes();
                let answers = |probe: &Pending| {
                    field(icmp, 6) == probe.sequence.to_be_bytes()
                        && self.reflectors[probe.reflector] == source
                };
                let index = self.pending.iter().position(answers);
                let index =
                    index.filter(|_| is_ours && (is_timestamp || icmp[0] == ECHO_REPLY[family]));
                replies.extend(
                    index
                        .and_then(|index| self.pending.remove(index))
                        .map(|probe| Reply {
                            reflector: probe.reflector,
                            sent: probe.sent.as_secs_f64(),
                            // If the date was set meanwhile, the age is wrong.
                            received: (start
                                .elapsed()
                                .checked_sub(age)
                                .filter(|&time| time > probe.sent))
                            .unwrap_or(start.elapsed())
                            .as_secs_f64(),
                            timestamp: is_timestamp
                                .then(|| f64::from(u32::from_be_bytes(field(icmp, 12))) / 1e3),
                        }),
                );
            }
        }
        replies
    }
}

#[cfg(test)]
mod tests {
    use super::usable;
    use nix::errno::Errno::{EAFNOSUPPORT, EPERM};

    #[test]
    fn one_family_is_enough() {
        assert_eq!(
            usable([Ok(Some(4)), Err(EAFNOSUPPORT)]),
            Ok([Some(4), None])
        );
        assert_eq!(usable([Err(EPERM), Ok(Some(6))]), Ok([None, Some(6)]));
        assert_eq!(
            usable::<u8>([Ok(None), Err(EAFNOSUPPORT)]),
            Err(EAFNOSUPPORT)
        );
        assert_eq!(usable::<u8>([Err(EPERM), Err(EAFNOSUPPORT)]), Err(EPERM));
    }
}
