// SPDX-License-Identifier: GPL-2.0

//! The queues of one tier: which packet goes next, and which is dropped or marked.
//!
//! **Order.** Hosts share the tier, and a host's flows share its part. Both levels are a
//! [`Round`](round::Round) of start-time fair queueing: a member has a tag that grows with each byte
//! it sends, and the least tag goes next. One that has sent less than the others has a few packets
//! of credit, so it goes first, and pays for that like anyone else. No share can be taken.
//!
//! **Tables.** All tiers draw their flows and hosts from one [`Pool`](pool::Pool). When queues or
//! buffer run out, the host that holds most gives way, and only its own flows share a queue.
//!
//! **Signals.** The tier's law sees the standing backlog, and decides how many packets to drop or
//! mark. Each flow's own queue decides whether it takes one, and none that is clearly below its share
//! ([`load`]) does. A flow is in one of two [phases](state::Phase):
//!
//! - *Burst.* It was below its share when its queue began. The law does not see that queue, and it
//!   loses nothing for as long as the queue does not stand ([`burst`]).
//! - *Standing.* It takes the law's signals, ever more often while it does not answer them. Once it has
//!   missed one, the law no longer sees it, and it is signalled at its own pace ([`signal`]). After a
//!   few it is unresponsive, and is held to the ceiling.
//!
//! With `flowblind` a tier is a [`Single`](single::Single) queue, whose law judges arrivals as the
//! papers have it.

mod ack_filter;
mod burst;
mod coupling;
pub(crate) mod fifo;
pub(crate) mod hosts;
mod load;
pub(crate) mod pool;
mod queueing;
mod round;
mod signal;
pub(crate) mod single;
mod state;
mod table;
mod tail;

/// The most packets that one dequeue drops, which bounds its time under the lock.
const MAX_DEQUEUE_DROPS: usize = 64;
