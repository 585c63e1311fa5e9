// SPDX-License-Identifier: GPL-2.0

//! Where packets wait, and in what order they leave.

mod classifier;
mod flows;
mod lane;
mod managed;
mod parallel;

pub use managed::Managed;
pub use parallel::Parallel;
pub(crate) use sealed::{Offer, Storage, Verdict};

use crate::kind::Kind;
use crate::law::Law;
use crate::platform::Platform;

/// A kind of qdisc as a type. Every [`Law`] is one.
pub trait Discipline: 'static {
    /// Its name, options and statistics.
    const KIND: &'static Kind;

    /// Its queues.
    type Queue<P: Platform>: Storage<P>;
}

impl<L: Law> Discipline for L {
    const KIND: &'static Kind = L::KIND;
    type Queue<P: Platform> = Managed<P, L>;
}

/// The core's own: other crates can neither name nor implement these.
mod sealed {
    use crate::link::Link;
    use crate::platform::{Host, NoMemory, Platform};
    use crate::settings::Settings;
    use crate::stat::{ClassStats, Report};
    use crate::units::Nanos;

    /// A packet that asks to be queued.
    #[derive(Clone, Copy)]
    pub struct Offer {
        pub(crate) now: Nanos,
        /// Its bytes on the link.
        pub(crate) bytes: u32,
        pub(crate) segments: u32,
    }

    /// What should become of it.
    #[derive(Clone, Copy, PartialEq)]
    pub enum Verdict {
        /// Queue it.
        Pass,
        /// Mark it, or drop it if that cannot be done.
        Mark,
        /// Drop it, as the law says.
        Drop,
        /// Drop it, whatever the law says.
        Ceiling,
    }

    /// A set of queues and their laws.
    ///
    /// A packet is routed, then judged, then either stored or refused.
    pub trait Storage<P: Platform>: Sized {
        /// Names one of the queues.
        type Place: Copy;

        /// What a change needs allocated beforehand. Afterwards it holds what is to be freed.
        type Spare;

        /// Makes empty queues. [`Self::follow`] comes before any packet.
        fn new(settings: &Settings, link: &Link, host: &mut impl Host<P>)
            -> Result<Self, NoMemory>;

        /// Allocates for a change.
        fn prepare(old: &Settings, new: &Settings) -> Result<Self::Spare, NoMemory>;

        /// Takes new options, and keeps the packets.
        fn change(&mut self, old: &Settings, new: &Settings, spare: &mut Self::Spare, now: Nanos);

        /// Takes the latest figures of the link.
        fn follow(&mut self, link: &Link, now: Nanos);

        /// Counts a packet that finds every queue empty, and gives its place, if the verdict is
        /// sure to be "pass". Such a packet is neither routed nor judged.
        fn wave_through(&mut self, _bytes: u32) -> Option<Self::Place> {
            None
        }

        /// Chooses a packet's queue. `class` is what a filter or `skb->priority` asked for.
        fn route(&mut self, packet: &P::Packet, class: Option<u16>, offer: &Offer) -> Self::Place;

        /// Asks the queue's law.
        fn judge(&mut self, place: Self::Place, offer: &Offer, host: &mut impl Host<P>) -> Verdict;

        /// The packet last judged has been marked, or dropped.
        fn signalled(&mut self, place: Self::Place, offer: &Offer, dropped: bool);

        /// Queues a packet, which has its tag.
        fn store(&mut self, place: Self::Place, packet: P::Packet);

        /// Takes the next packet to send.
        fn next(&mut self) -> Option<P::Packet>;

        /// Gives up a packet of a queue that is much longer than `place`, and never its last.
        fn evict(&mut self, place: Self::Place) -> Option<P::Packet>;

        /// Gives up any packet, to be dropped.
        fn shed(&mut self) -> Option<P::Packet>;

        /// Returns every law to its first state. The queues are empty.
        fn restart(&mut self);

        /// The bytes that all queued packets take on the link.
        fn bytes(&self) -> u64;

        /// Reports `prob`, `active_flows` and the kind's own statistics.
        fn report(&self, now: Nanos, out: &mut impl Report);

        /// The state of class `:minor`.
        fn class(&self, _minor: u16) -> Option<ClassStats> {
            None
        }
    }
}
