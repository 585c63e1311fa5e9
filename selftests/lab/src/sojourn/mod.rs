// SPDX-License-Identifier: GPL-2.0

//! Each packet's sojourn time and fate at a bottleneck, whatever its qdisc.
//!
//! A packet socket on the router sees a packet when it is received and again when the qdisc hands
//! it to the device, and the kernel stamps both copies. The difference is the sojourn time.

mod packet;
mod tally;
mod tap;

use crate::scenario::ETHERNET_HEADER;
use crate::Namespace;
use anyhow::Result;
use packet::Packet;
use std::collections::BTreeMap;
use std::{net::IpAddr, ops::Range, time::SystemTime};
use tally::{Departure, Tally};
use tap::{Event, Tap};

/// A packet that has not left after this many seconds was dropped, and is forgotten. TCP gives up
/// on a segment after 120 s.
const MAX_SOJOURN: f64 = 300.0;

/// Which packets cross a link, and whose they are.
pub(crate) struct Crossing {
    /// The groups that cross it, by their addresses on the sender. NAT leaves these alone.
    pub groups: BTreeMap<IpAddr, usize>,
    /// Whether the link leads to the sender.
    pub reverse: bool,
    /// For each group, the size of the IP packets that a GSO packet stands for.
    pub segment_sizes: Vec<u32>,
    /// For each group, whether its datagrams are encrypted, and so have no label.
    pub encrypted: Vec<bool>,
}

struct Arrival {
    time: f64,
    /// What has yet to leave: a qdisc may split a GSO packet.
    bytes: u32,
    is_marked: bool,
}

/// Pairs departures with arrivals. Times are seconds into the run.
struct Matcher {
    crossing: Crossing,
    /// By [`Packet::stream`] and [`Packet::position`].
    queued: BTreeMap<(u64, u64), Arrival>,
    tally: Tally,
}

impl Matcher {
    fn observe(&mut self, event: Event, time: f64, packet: &Packet) {
        let address = match self.crossing.reverse {
            false => packet.source,
            true => packet.destination,
        };
        let Some(&group) = self.crossing.groups.get(&address) else {
            return;
        };
        let key = match self.crossing.encrypted[group] {
            true => (packet.tail, 0),
            false => (packet.stream, packet.position),
        };
        let bytes = packet.payload.max(1);
        let segments = packet.segments(self.crossing.segment_sizes[group]);
        if event == Event::Arrival {
            self.tally.arrive(group, time, segments);
            // Duplicate ACKs of one millisecond are alike, and share the first one's time.
            let arrival = Arrival {
                time,
                bytes: 0,
                is_marked: packet.is_marked,
            };
            self.queued.entry(key).or_insert(arrival).bytes += bytes;
            return;
        }
        // A segment lies at or after the start of the GSO packet that it was cut from.
        let mut candidates = self.queued.range_mut((key.0, 0)..=key);
        let Some((&key, arrival)) = candidates.next_back() else {
            return;
        };
        let departure = Departure {
            arrival: arrival.time,
            time,
            segments,
            bytes: packet.payload + segments * (packet.headers + ETHERNET_HEADER),
            marked: packet.is_marked && !arrival.is_marked,
        };
        self.tally.depart(group, departure);
        arrival.bytes = arrival.bytes.saturating_sub(bytes);
        if arrival.bytes == 0 {
            self.queued.remove(&key);
        }
    }
}

/// The sojourn times on one link.
pub(crate) struct Sojourns {
    tap: Tap,
    matcher: Matcher,
    /// When dropped packets were last forgotten.
    purged: f64,
}

impl Sojourns {
    /// Starts to watch `device`. `windows` are the spans of the run to summarise.
    pub fn new(
        router: &Namespace,
        device: &str,
        crossing: Crossing,
        windows: Vec<Range<f64>>,
    ) -> Result<Self> {
        Ok(Sojourns {
            tap: Tap::open(router, device)?,
            matcher: Matcher {
                crossing,
                queued: BTreeMap::new(),
                tally: Tally::new(windows),
            },
            purged: 0.0,
        })
    }

    /// Takes in the packets seen up to `now`, in a run that began at `origin`.
    pub fn collect(&mut self, origin: SystemTime, now: f64) -> Result<()> {
        self.tap.drain(|event, stamp, head| {
            if let (Ok(time), Some(packet)) = (stamp.duration_since(origin), Packet::parse(head)) {
                self.matcher.observe(event, time.as_secs_f64(), &packet);
            }
        })?;
        if now > self.purged + MAX_SOJOURN {
            (self.matcher.queued).retain(|_, arrival| arrival.time > now - MAX_SOJOURN);
            self.purged = now;
        }
        Ok(())
    }

    pub fn tally(&mut self) -> &mut Tally {
        &mut self.matcher.tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUPS: &[&str] = &["a", "b"];

    fn matcher() -> Matcher {
        Matcher {
            crossing: Crossing {
                groups: BTreeMap::from([([10, 1, 0, 1].into(), 0), ([10, 1, 0, 2].into(), 1)]),
                reverse: false,
                segment_sizes: vec![1500, 224],
                encrypted: vec![false; 2],
            },
            queued: BTreeMap::new(),
            tally: Tally::new(vec![0.0..1.0, 1.0..2.0]),
        }
    }

    fn packet(host: u8, position: u64, payload: u32) -> Packet {
        Packet {
            source: [10, 1, 0, host].into(),
            destination: [10, 2, 0, host].into(),
            stream: host.into(),
            position,
            tail: 0,
            headers: 52,
            payload,
            is_marked: false,
        }
    }

    #[test]
    fn each_segment_of_a_gso_packet_counts_from_its_arrival() {
        let mut matcher = matcher();
        matcher.observe(Event::Arrival, 0.5, &packet(1, 1000, 4 * 1448));
        matcher.observe(Event::Departure, 0.625, &packet(1, 1000, 1448));
        matcher.observe(Event::Departure, 1.0, &packet(1, 2448, 3 * 1448));
        let sojourns = &matcher.tally.summary(0, GROUPS)["sojourn_ms"];
        assert_eq!(
            (sojourns.count, sojourns.min, sojourns.p50),
            (4, 125.0, 500.0)
        );
        assert_eq!(matcher.tally.summary(1, GROUPS)["sojourn_ms"].count, 0);
        assert!(matcher.queued.is_empty());
    }

    #[test]
    fn a_gso_packet_of_small_segments_loses_each_that_does_not_leave() {
        let mut matcher = matcher();
        matcher.observe(Event::Arrival, 0.5, &packet(2, 0, 4 * 172));
        matcher.observe(Event::Departure, 0.75, &packet(2, 0, 172));
        assert_eq!(matcher.tally.summary(0, GROUPS)["lost.b"].mean, 0.75);
    }

    #[test]
    fn drops_and_overtaking_do_not_shift_other_packets_times() {
        let mut matcher = matcher();
        matcher.observe(Event::Arrival, 0.0, &packet(1, 0, 1448));
        matcher.observe(Event::Arrival, 0.25, &packet(1, 1448, 1448));
        matcher.observe(Event::Arrival, 0.5, &packet(2, 0, 172));
        matcher.observe(Event::Departure, 0.5, &packet(2, 0, 172));
        matcher.observe(Event::Departure, 0.75, &packet(1, 1448, 1448));
        let stats = matcher.tally.summary(0, GROUPS);
        let worst = ["sojourn_ms.a", "sojourn_ms.b"].map(|key| stats[key].max);
        assert_eq!((worst, stats["sojourn_ms"].count), ([500.0, 0.0], 2));
        assert_eq!((stats["lost.a"].mean, stats["lost.b"].mean), (0.5, 0.0));
    }

    #[test]
    fn only_this_links_marks_count() {
        let mut matcher = matcher();
        for (position, before, after) in [(0, false, true), (1, true, true), (2, false, false)] {
            for (event, is_marked) in [(Event::Arrival, before), (Event::Departure, after)] {
                let packet = Packet {
                    is_marked,
                    ..packet(1, position, 1)
                };
                matcher.observe(event, 0.5, &packet);
            }
        }
        assert_eq!(matcher.tally.summary(0, GROUPS)["marked.a"].mean, 1.0 / 3.0);
    }

    #[test]
    fn a_groups_series_has_its_losses_at_arrival_and_its_rate_at_departure() {
        let mut matcher = matcher();
        for time in [0.0, 0.5, 1.0] {
            matcher.tally.add_point(time);
        }
        matcher.observe(Event::Arrival, 0.125, &packet(1, 0, 1448));
        matcher.observe(Event::Arrival, 0.25, &packet(1, 1448, 1448));
        matcher.observe(Event::Departure, 0.75, &packet(1, 1448, 1448));
        let series = matcher.tally.series(GROUPS);
        assert_eq!(series["lost.a"], [0.5, 0.0]);
        assert_eq!(series["sent_bps.a"], [0.0, 1514.0 * 16.0]);
        assert_eq!(series["sojourn_ms"], [0.0, 500.0]);
        assert!(!series.contains_key("sent_bps.b"));
    }
}
