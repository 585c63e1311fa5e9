// SPDX-License-Identifier: GPL-2.0

//! From a qdisc's counters to the traffic since they were last read. They start again when the
//! qdisc is replaced, and a host's also when its entry has gone to another host.

use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::net::IpAddr;

/// The kernel stops listing a host ten minutes after its last packet, and keeps its counters. One
/// that goes in under this many seconds has lost its entry.
const LISTED_SECONDS: i64 = 540;
/// The kernel's tables hold fewer hosts than this.
const MAX_UNLISTED: usize = 4096;
/// A qdisc's last moments are shared out as the ones before, up to this many times their bytes.
const MAX_EXTRAPOLATION: f64 = 1.5;

/// The counters of a whole qdisc.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// Its device and its handle.
    pub place: (u32, u32),
    pub bytes: u64,
    pub packets: u64,
    pub drops: u32,
    pub marks: u64,
}

impl Totals {
    /// What has been added since `old`, if that is of the same qdisc.
    pub fn since(&self, old: &Self) -> Option<Self> {
        (self.place == old.place).then_some(Self {
            place: self.place,
            bytes: self.bytes.checked_sub(old.bytes)?,
            packets: self.packets.checked_sub(old.packets)?,
            // It wraps. And it leaves out filtered ACKs, which are not read in the same instant.
            drops: (self.drops.wrapping_sub(old.drops) as i32).max(0) as u32,
            marks: self.marks.saturating_sub(old.marks),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Member {
    Host(IpAddr),
    Class(u32),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Host {
    bytes: u64,
    /// When that last changed.
    active: i64,
}

/// The counters of one qdisc's hosts and classes.
#[derive(Default, Serialize, Deserialize)]
pub struct Members {
    hosts: HashMap<IpAddr, Host>,
    classes: HashMap<u32, u64>,
    /// The qdisc's bytes since its members were last read.
    #[serde(skip)]
    pub unread: u64,
    /// What no host accounted for that time. The qdisc's counters are read a moment after theirs.
    #[serde(skip)]
    carried: u64,
    /// The qdisc's bytes then, and each member's.
    #[serde(skip)]
    last: (u64, Vec<(Member, u64)>),
}

impl Members {
    /// Takes the members' counters, and gives the bytes of each that has sent any.
    pub fn advance(&mut self, counters: &[(Member, u64)], now: i64) -> &[(Member, u64)] {
        let (mut hosts, mut classes) = (HashMap::new(), HashMap::new());
        let (mut sent, mut newcomers) = (Vec::new(), Vec::new());
        let mut unexplained = self.unread + self.carried;
        for &(member, bytes) in counters {
            match member {
                Member::Class(id) => {
                    let old = self.classes.get(&id).filter(|&&old| old <= bytes);
                    // No class has sent more than the qdisc, whatever an edit has done to the tree.
                    let most = self.unread + self.last.0;
                    sent.push((member, (bytes - old.unwrap_or(&0)).min(most)));
                    classes.insert(id, bytes);
                }
                Member::Host(address) => {
                    let old = self.hosts.remove(&address).filter(|old| old.bytes <= bytes);
                    match old.map(|old| bytes - old.bytes) {
                        Some(more) => {
                            unexplained = unexplained.saturating_sub(more);
                            sent.push((member, more));
                        }
                        None => newcomers.push((bytes, member)),
                    }
                    let new = Host { bytes, active: now };
                    hosts.insert(address, old.filter(|it| it.bytes == bytes).unwrap_or(new));
                }
            }
        }
        // Such a counter may also hold older bytes: those of the host's other tiers, or of a time
        // before the recorder ran. It cannot have sent more than the qdisc has.
        newcomers.sort_unstable();
        for (bytes, member) in newcomers {
            let bytes = bytes.min(unexplained);
            unexplained -= bytes;
            sent.push((member, bytes));
        }

        let mut unlisted = Vec::from_iter(self.hosts.drain());
        unlisted.retain(|(_, host)| (now - host.active).abs() >= LISTED_SECONDS);
        unlisted.sort_unstable_by_key(|(_, host)| -host.active);
        hosts.extend(unlisted.into_iter().take(MAX_UNLISTED));
        (self.hosts, self.classes) = (hosts, classes);
        self.carried = unexplained.min(self.unread);
        sent.retain(|&(_, bytes)| bytes != 0);
        self.last = (std::mem::take(&mut self.unread), sent);
        &self.last.1
    }

    /// An estimate of who has sent the bytes that are unread, for a qdisc that has gone.
    pub fn extrapolate(self) -> Vec<(Member, u64)> {
        let (bytes, sent) = self.last;
        let ratio = (self.unread as f64 / bytes.max(1) as f64).min(MAX_EXTRAPOLATION);
        let scaled = |(member, bytes)| (member, (bytes as f64 * ratio) as u64);
        (sent.into_iter().map(scaled).filter(|it| it.1 != 0)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> Member {
        Member::Host([10, 0, 0, number].into())
    }

    /// Each step is a time, the qdisc's bytes since the step before, and host 1's counter.
    fn sent_by_one_host(steps: &[(i64, u64, Option<u64>)]) -> u64 {
        let mut members = Members::default();
        let step = |&(time, bytes, counter): &(i64, u64, Option<u64>)| {
            members.unread += bytes;
            let listed = Vec::from_iter(counter.map(|bytes| (host(1), bytes)));
            members.advance(&listed, time).first().map_or(0, |it| it.1)
        };
        steps.iter().map(step).sum()
    }

    #[test]
    fn a_host_that_was_only_idle_is_not_counted_twice() {
        let steps = [(0, 500, Some(500)), (601, 0, None), (9000, 9999, Some(600))];
        assert_eq!(sent_by_one_host(&steps), 600);
    }

    #[test]
    fn a_host_that_lost_its_entry_starts_again() {
        let larger = [(0, 500, Some(500)), (5, 0, None), (9, 600, Some(600))];
        assert_eq!(sent_by_one_host(&larger), 1100);
        assert_eq!(
            sent_by_one_host(&[(0, 500, Some(500)), (1, 90, Some(90))]),
            590
        );
    }

    #[test]
    fn old_bytes_in_a_counter_are_not_new_traffic() {
        let one_tier_has_gone = [(0, 9000, Some(9000)), (1, 10, Some(8000))];
        assert_eq!(sent_by_one_host(&one_tier_has_gone), 9010);
        assert_eq!(sent_by_one_host(&[(0, 70, Some(1 << 40))]), 70);
    }

    #[test]
    fn a_packet_between_the_two_reads_still_counts_for_its_host() {
        assert_eq!(sent_by_one_host(&[(0, 70, None), (1, 0, Some(70))]), 70);
    }

    #[test]
    fn a_deleted_qdisc_s_last_bytes_go_to_those_who_were_sending() {
        let mut members = Members {
            unread: 4000,
            ..Members::default()
        };
        let class = Member::Class(7);
        members.advance(&[(class, 4000), (host(1), 1000), (host(2), 3000)], 0);
        members.unread = 400;
        assert_eq!(
            members.extrapolate(),
            [(class, 400), (host(1), 100), (host(2), 300)]
        );
    }
}
