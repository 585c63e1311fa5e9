// SPDX-License-Identifier: GPL-2.0

//! RED+Tail's two queues on one buffer (section II of the paper).

use super::classifier::Classifier;
use super::lane::Lane;
use super::{Managed, Offer, Storage, Verdict};
use crate::fixed::Ratio;
use crate::laws::redtail::{self, MovingRed, TailParams};
use crate::link::Link;
use crate::platform::{Host, NoMemory, Packet, Platform};
use crate::settings::Settings;
use crate::stat::{ClassStats, Report};
use crate::units::{Nanos, Rate};

const UDP: u8 = 17;
const WEB_PORTS: [u16; 3] = [80, 443, 8080];

/// A RED packet's note: its bucket in the low bits, and above them how many packets must have left
/// the drop-tail queue before it may. That keeps a flow in order when it changes queues.
const BUCKET_BITS: u32 = 16;
/// The bucket of a packet that was not classified by behaviour.
const NO_BUCKET: u16 = u16::MAX;

/// The queues of `redtail`.
pub struct Parallel<P: Platform> {
    params: TailParams,
    link: Link,
    classifier: Classifier<P>,
    tail: Lane<P>,
    red: Managed<P, MovingRed>,
    /// The RED queue's next packet, while it waits for its flow's last in the drop-tail queue.
    waiting: Option<P::Packet>,
    /// Packets into and out of the drop-tail queue.
    tail_in: u64,
    tail_out: u64,
    /// The bytes by which the drop-tail queue is ahead of its share C₁.
    lead: u64,
    classes: [ClassStats; 2],
}

/// Where a packet goes.
#[derive(Clone, Copy)]
pub struct Place {
    bucket: u16,
    /// Its queue within the RED class, or `None` for the drop-tail queue.
    red: Option<u32>,
}

impl<P: Platform> Parallel<P> {
    fn class_mut(&mut self, red: bool) -> &mut ClassStats {
        let [tail_class, red_class] = &mut self.classes;
        if red {
            red_class
        } else {
            tail_class
        }
    }

    /// C₁/C.
    fn tail_share(&self) -> Ratio {
        let queue = self.link.length(self.tail.backlog());
        self.params.share(queue, &self.link)
    }

    fn red_bytes(&self) -> u64 {
        let waiting = self.waiting.as_ref().map_or(0, |packet| packet.tag().wire);
        self.red.bytes().saturating_add(waiting.into())
    }

    /// Does the books for a packet that has been taken from a queue, to be sent or dropped.
    fn removed(&mut self, packet: P::Packet, red: bool, sent: bool) -> P::Packet {
        if !red {
            self.tail_out = self.tail_out.wrapping_add(1);
        } else if let Some(bucket) = self.classifier.bucket(packet.tag().note as u16) {
            bucket.in_red = bucket.in_red.saturating_sub(1);
        }
        let class = self.class_mut(red);
        class.qlen = class.qlen.wrapping_sub(1);
        class.backlog = class.backlog.wrapping_sub(packet.length());
        if sent {
            class.sent_bytes = class.sent_bytes.wrapping_add(packet.length().into());
            class.sent_packets = class.sent_packets.wrapping_add(packet.segments().into());
        } else {
            class.drops = class.drops.wrapping_add(1);
        }
        packet
    }

    fn next_red(&mut self) -> Option<P::Packet> {
        let packet = self.waiting.take().or_else(|| self.red.next())?;
        if packet.tag().note >> BUCKET_BITS > self.tail_out && !self.tail.is_empty() {
            self.waiting = Some(packet);
            return None;
        }
        Some(packet)
    }

    /// A packet of the longer queue, if that is not the arrival's.
    fn evict_across(&mut self, for_red: bool) -> Option<P::Packet> {
        let (tail, red) = (self.tail.backlog().bytes, self.red_bytes());
        let packet = match for_red {
            true if tail > red => self.tail.pop_surplus(),
            false if red > tail => self.red.surrender(),
            _ => None,
        }?;
        Some(self.removed(packet, !for_red, false))
    }
}

impl<P: Platform> Storage<P> for Parallel<P> {
    type Place = Place;
    type Spare = <Managed<P, MovingRed> as Storage<P>>::Spare;

    fn new(settings: &Settings, link: &Link, host: &mut impl Host<P>) -> Result<Self, NoMemory> {
        Ok(Self {
            params: TailParams::new(settings),
            link: *link,
            classifier: Classifier::new()?,
            tail: Lane::new(),
            red: Managed::new(settings, link, host)?,
            waiting: None,
            tail_in: 0,
            tail_out: 0,
            lead: 0,
            classes: Default::default(),
        })
    }

    fn prepare(old: &Settings, new: &Settings) -> Result<Self::Spare, NoMemory> {
        Managed::<P, MovingRed>::prepare(old, new)
    }

    fn change(&mut self, old: &Settings, new: &Settings, spare: &mut Self::Spare, now: Nanos) {
        self.params = TailParams::new(new);
        self.red.change(old, new, spare, now);
    }

    fn follow(&mut self, link: &Link, now: Nanos) {
        self.link = *link;
        self.red.follow(link, now);
        let congested = link.length(self.tail.backlog()) > link.target;
        let slow = if congested {
            Ratio::ZERO
        } else {
            self.params.slow_share
        };
        self.classifier.leak(Rate(slow.times(link.capacity.0)), now);
    }

    fn route(&mut self, packet: &P::Packet, class: Option<u16>, offer: &Offer) -> Place {
        let (mut bucket, mut hash) = (NO_BUCKET, None);
        let bulky = match class {
            Some(1) => false,
            Some(2) => true,
            _ if self.params.by_port => {
                let (protocol, ports) = packet.transport();
                protocol != UDP && !ports.iter().any(|port| WEB_PORTS.contains(port))
            }
            _ => {
                bucket = Classifier::<P>::index(*hash.insert(self.red.hash(packet)));
                self.classifier
                    .is_bulky(bucket, offer.bytes, self.params.bulk_size, offer.now)
            }
        };
        let hash = |key: &_| hash.unwrap_or_else(|| packet.flow_hash(key));
        Place {
            bucket,
            red: bulky.then(|| self.red.place(hash)),
        }
    }

    fn judge(&mut self, place: Place, offer: &Offer, host: &mut impl Host<P>) -> Verdict {
        match place.red {
            Some(queue) => self.red.judge(queue, offer, host),
            None if self.link.length(self.tail.backlog()) > self.link.ceiling => Verdict::Ceiling,
            None => Verdict::Pass,
        }
    }

    fn signalled(&mut self, place: Place, offer: &Offer, dropped: bool) {
        let class = self.class_mut(place.red.is_some());
        class.drops = class.drops.wrapping_add(dropped.into());
        if let Some(queue) = place.red {
            self.red.signalled(queue, offer, dropped);
        }
    }

    fn store(&mut self, place: Place, mut packet: P::Packet) {
        let class = self.class_mut(place.red.is_some());
        class.qlen = class.qlen.wrapping_add(1);
        class.backlog = class.backlog.wrapping_add(packet.length());
        let bucket = self.classifier.bucket(place.bucket);
        let Some(queue) = place.red else {
            self.tail_in = self.tail_in.wrapping_add(1);
            if let Some(bucket) = bucket {
                bucket.last_in_tail = self.tail_in;
            }
            return self.tail.push(packet);
        };
        let after = bucket.map_or(0, |bucket| {
            bucket.in_red = bucket.in_red.saturating_add(1);
            bucket.last_in_tail
        });
        let mut tag = packet.tag();
        tag.note = (after << BUCKET_BITS) | u64::from(place.bucket);
        packet.set_tag(tag);
        self.red.store(queue, packet);
    }

    /// Serves the drop-tail queue first until it is ahead of C₁. Either queue lends the other what
    /// it does not use.
    fn next(&mut self) -> Option<P::Packet> {
        let share = self.tail_share();
        // A packet's worth of lead is free, so that a sparse flow never waits for a turn.
        let tail_turn = !self.tail.is_empty() && self.lead <= self.link.mtu.into();
        if let Some(packet) = (!tail_turn).then(|| self.next_red()).flatten() {
            self.lead = self
                .lead
                .saturating_sub(share.times(packet.tag().wire.into()).max(1));
            return Some(self.removed(packet, true, true));
        }
        let packet = self.tail.pop()?;
        if self.red_bytes() != 0 {
            let beyond_share = (Ratio::ONE - share).times(packet.tag().wire.into());
            self.lead = self.lead.saturating_add(beyond_share);
        }
        Some(self.removed(packet, false, true))
    }

    fn evict(&mut self, place: Place) -> Option<P::Packet> {
        self.evict_across(place.red.is_some()).or_else(|| {
            let packet = self.red.evict(place.red?)?;
            Some(self.removed(packet, true, false))
        })
    }

    fn shed(&mut self) -> Option<P::Packet> {
        let red = self.red_bytes() > self.tail.backlog().bytes;
        let packet = if red {
            self.waiting.take().or_else(|| self.red.shed())
        } else {
            self.tail.pop()
        }?;
        Some(self.removed(packet, red, false))
    }

    fn restart(&mut self) {
        self.classifier.restart();
        self.red.restart();
        (self.tail_in, self.tail_out, self.lead) = (0, 0, 0);
    }

    fn bytes(&self) -> u64 {
        self.red_bytes().saturating_add(self.tail.backlog().bytes)
    }

    fn report(&self, now: Nanos, out: &mut impl Report) {
        self.red.report(now, out);
        let share = if self.tail.is_empty() {
            Ratio::ZERO
        } else {
            self.tail_share()
        };
        out.put(&redtail::TAIL_RATE, share.times(self.link.capacity.0));
        for (class, [qlen, backlog, sent, dropped]) in
            self.classes.iter().zip(&redtail::CLASS_STATS)
        {
            out.put(qlen, class.qlen.into());
            out.put(backlog, class.backlog.into());
            out.put(sent, class.sent_packets);
            out.put(dropped, class.drops);
        }
    }

    fn class(&self, minor: u16) -> Option<ClassStats> {
        self.classes
            .get(usize::from(minor).checked_sub(1)?)
            .copied()
    }
}
