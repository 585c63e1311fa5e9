// SPDX-License-Identifier: GPL-2.0

//! Sends ICMP probes out of one interface, and matches their replies.
//!
//! A timestamp request (RFC 792) needs a raw socket, and so `CAP_NET_RAW`. Without that, and for
//! IPv6, which has none, echo requests go through a ping socket, which needs no capability.

use super::delay::{Probe, Reply};
use aqm_netlink::attribute::field;
use nix::sys::socket::{
    recvmsg, sendto, setsockopt, socket, sockopt, AddressFamily, ControlMessageOwned, MsgFlags,
    SockFlag, SockProtocol, SockType, SockaddrStorage,
};
use nix::sys::time::TimeSpec;
use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant, SystemTime};

const ECHO: [u8; 2] = [8, 128];
const ECHO_REPLY: [u8; 2] = [0, 129];
const TIMESTAMP: u8 = 13;
const TIMESTAMP_REPLY: u8 = 14;

/// The probes that can await a reply: five seconds' worth.
const MAX_PENDING: usize = 128;

/// The most packets read at a time. A raw socket gets everybody's ICMP.
const MAX_READS: usize = 256;

struct Socket {
    fd: OwnedFd,
    is_raw: bool,
}

impl Socket {
    fn open(device: &str, is_ipv6: bool) -> nix::Result<Self> {
        let (family, protocol, sorts) = match is_ipv6 {
            false => (
                AddressFamily::Inet,
                SockProtocol::Icmp,
                [SockType::Raw, SockType::Datagram],
            ),
            true => (
                AddressFamily::Inet6,
                SockProtocol::IcmpV6,
                [SockType::Datagram, SockType::Raw],
            ),
        };
        let open = |sort| {
            let fd = socket(
                family,
                sort,
                SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC,
                protocol,
            )?;
            Ok(Self {
                fd,
                is_raw: sort == SockType::Raw,
            })
        };
        let socket = open(sorts[0]).or_else(|_: nix::Error| open(sorts[1]))?;
        setsockopt(&socket.fd, sockopt::BindToDevice, &device.into())?;
        setsockopt(&socket.fd, sockopt::ReceiveTimestampns, &true)?;
        Ok(socket)
    }

    /// The next packet's source, and how long ago the kernel received it.
    fn receive(&self, buffer: &mut [u8]) -> nix::Result<Option<(IpAddr, Duration)>> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(TimeSpec));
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
        Ok(source.map(|source| (source, age.unwrap_or_default())))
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
    pub fn open(device: &str, reflectors: &[IpAddr]) -> nix::Result<Self> {
        let opened = [false, true].map(|is_ipv6| {
            let is_needed = reflectors
                .iter()
                .any(|address| address.is_ipv6() == is_ipv6);
            is_needed.then(|| Socket::open(device, is_ipv6)).transpose()
        });
        let random = RandomState::new().hash_one(device);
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

    /// A probe that cannot be sent, for want of a route say, is one that is not answered.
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
        // A timestamp request's three times stay 0, so a reflector cannot pass ours off as its own.
        let mut packet = [0; 20];
        packet[0] = if is_timestamp {
            TIMESTAMP
        } else {
            ECHO[family]
        };
        packet[4..6].copy_from_slice(&self.identifier.to_be_bytes());
        packet[6..8].copy_from_slice(&self.sequence.to_be_bytes());
        let checksum = internet_checksum::checksum(&packet);
        packet[2..4].copy_from_slice(&checksum);

        self.pending.truncate(MAX_PENDING);
        let (sequence, sent) = (self.sequence, start.elapsed());
        self.pending.push_front(Pending {
            reflector,
            sequence,
            sent,
        });
        let address = SockaddrStorage::from(SocketAddr::new(address, 0));
        let _ = sendto(socket.fd.as_raw_fd(), &packet, &address, MsgFlags::empty());
    }

    /// The replies that have come, each to a probe of ours and only once.
    pub fn replies(&mut self, start: Instant) -> Vec<Reply> {
        let mut replies = Vec::new();
        for (family, socket) in self.sockets.iter().enumerate() {
            let Some(socket) = socket else { continue };
            for _ in 0..MAX_READS {
                let mut buffer = [0; 128];
                let Ok(received) = socket.receive(&mut buffer) else {
                    break;
                };
                let Some((source, age)) = received else {
                    continue;
                };
                // Only a raw IPv4 socket gives the IP header.
                let header = if socket.is_raw && family == 0 {
                    usize::from(buffer[0] & 15) * 4
                } else {
                    0
                };
                let icmp = &buffer[header..];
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
