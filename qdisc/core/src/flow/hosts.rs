// SPDX-License-Identifier: GPL-2.0

//! The table of hosts. A host has an entry for each tier that it uses.

use super::load::{Epoch, Loads};
use super::round::{Member, Round, Turn, NONE};
use crate::math::units::Nanos;
use crate::packet::classify::HostKey;
use crate::platform::{Address, NoMemory, Platform};
use crate::stats::account::Account;

/// A host may take any of this many neighbouring entries. The first sets hold each tier's
/// default host, which has the flows that have no other.
pub(crate) const WAYS: usize = 8;

/// The hosts that are listed for one set of entries.
pub(crate) type Listing = [Option<HostKey>; WAYS];

/// The side of an entry that stands for no address.
const UNUSED: u8 = u8::MAX;

/// It takes 128 bytes.
pub(super) struct Host {
    address: Address,
    side: u8,
    /// Whether its tag has been moved forward, for a sparse flow.
    pub(super) is_advanced: bool,
    /// Its place among its tier's hosts. The parent is the tier.
    pub(super) turn: Turn,
    /// Its flows that have packets.
    pub(super) flows: Round,
    /// Those, and the ones that wait in the round of their other end.
    pub(super) ends: u16,
    /// Its own load, and that of its heaviest flow.
    pub(super) loads: Loads<2>,
    /// How much of the buffer its flows hold.
    pub(super) footprint: u32,
    /// A flow that is, or lately was, its longest. A flow that builds a queue keeps arriving, so
    /// comparing at each arrival finds it without a search.
    pub(super) longest: u16,
    pub(super) account: Account,
}

impl Host {
    fn new(key: HostKey, tier: u16, epoch: Epoch) -> Self {
        Self {
            address: key.address,
            side: key.side,
            is_advanced: false,
            turn: Turn::new(tier),
            flows: Round::EMPTY,
            ends: 0,
            loads: Loads::new(epoch),
            footprint: 0,
            longest: NONE,
            account: Account::default(),
        }
    }

    fn key(&self) -> Option<HostKey> {
        let (address, side) = (self.address, self.side);
        (side != UNUSED).then_some(HostKey { address, side })
    }
}

impl Member for Host {
    #[inline]
    fn turn(&mut self) -> &mut Turn {
        &mut self.turn
    }
}

pub(crate) struct HostTable<P: Platform> {
    pub(super) entries: P::Table<Host>,
    /// It changes whenever an entry passes to another host.
    pub(super) generation: u8,
    /// The sets that follow the default hosts.
    first_set: u16,
    sets: u16,
}

impl<P: Platform> HostTable<P> {
    /// A table for so many tiers, with about so many `hosts` besides.
    pub(super) fn new(tiers: u16, hosts: u16) -> Result<Self, NoMemory> {
        let first_set = tiers.div_ceil(WAYS as u16);
        let sets = hosts.div_ceil(WAYS as u16).saturating_sub(1);
        let len = first_set.wrapping_add(sets).wrapping_mul(WAYS as u16);
        let mut tiers = 0..NONE;
        let nobody = HostKey {
            address: [0; 2],
            side: UNUSED,
        };
        Ok(Self {
            entries: P::table(len.into(), || {
                Host::new(nobody, tiers.next().unwrap_or(0), 0)
            })?,
            generation: 0,
            first_set,
            sets,
        })
    }

    #[inline]
    pub(super) fn get(&self, index: u16) -> Option<&Host> {
        self.entries.get(usize::from(index))
    }

    #[inline]
    pub(super) fn get_mut(&mut self, index: u16) -> Option<&mut Host> {
        self.entries.get_mut(usize::from(index))
    }

    /// A host's entry in a tier, whose `hosts` it may join. A new one replaces the host that has
    /// been idle longest, other than `spared`. There is none if all of its set have packets.
    pub(super) fn find(
        &mut self,
        key: HostKey,
        secret: &[u64; 2],
        (tier, hosts): (u16, &Round),
        spared: u16,
        now: Nanos,
    ) -> Option<u16> {
        let set = (u64::from(key.hash::<P>(secret)).wrapping_mul(self.sets.into()) >> 32) as u16;
        let first = set.wrapping_add(self.first_set).wrapping_mul(WAYS as u16);
        let ways = || (first..=NONE).zip(self.set(first.into()));
        let is_own = |host: &Host| host.key() == Some(key) && host.turn.parent == tier;
        if let Some((index, _)) = ways().find(|(_, host)| is_own(host)) {
            return Some(index);
        }
        let epoch = super::load::epoch(now);
        let (index, _) = ways()
            .filter(|&(index, host)| host.ends == 0 && index != spared)
            .max_by_key(|(_, host)| {
                let [load, _] = host.loads.at(epoch);
                (host.side == UNUSED, host.loads.age(epoch), !load)
            })?;
        self.generation = self.generation.wrapping_add(1);
        let host = self.get_mut(index)?;
        *host = Host::new(key, tier, epoch);
        host.account.advance(now);
        hosts.welcome(&mut host.turn);
        Some(index)
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The set that has the entry `index`.
    fn set(&self, index: usize) -> &[Host] {
        let first = index & !(WAYS - 1);
        (self.entries.get(first..first.wrapping_add(WAYS))).unwrap_or_default()
    }

    /// Adds the recent hosts of the set that has the entry `index` to those of other tables. Each
    /// is listed at its own entry if that is free.
    pub(crate) fn list(&self, index: usize, now: Nanos, listing: &mut Listing) {
        for (way, host) in (0..WAYS).zip(self.set(index)) {
            let key = host.key();
            if key.is_some() && host.account.is_recent(now) && !listing.contains(&key) {
                let (before, after) = listing.split_at_mut_checked(way).unwrap_or_default();
                if let Some(free) = after.iter_mut().chain(before).find(|place| place.is_none()) {
                    *free = key;
                }
            }
        }
    }

    /// The accounts of a host in the set that has the entry `index`.
    pub(crate) fn accounts(&self, index: usize, key: HostKey) -> impl Iterator<Item = &Account> {
        let own = (self.set(index).iter()).filter(move |host| host.key() == Some(key));
        own.map(|host| &host.account)
    }
}
