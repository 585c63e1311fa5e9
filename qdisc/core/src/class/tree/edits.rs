// SPDX-License-Identifier: GPL-2.0

//! The requests that change a tree. Their callers exclude each other and the dumps, as RTNL does.

use super::catalog::{self, conflict, each_attribute, Catalog, Load, Record, Refused};
use super::commit::{commit, TOO_MANY_CLASSES, TOO_MANY_PREFIXES};
use super::listing::Selection;
use super::Tree;
use crate::math::units::Nanos;
use crate::platform::{NoMemory, Platform};
use crate::uapi::settings::Refusal;
use crate::uapi::tree::*;

/// A tree that the packet path is using.
pub trait Lock<P: Platform> {
    /// Runs `work`, which is short and neither allocates nor frees, while no packet moves.
    fn hold(&mut self, work: &mut dyn FnMut(&mut Tree<P>, Nanos));

    /// Makes room for the packets of a tree of so many classes. The edit may still be refused.
    fn reserve(&mut self, classes: usize) -> Result<(), NoMemory>;
}

/// A request.
#[derive(Clone, Copy, Debug)]
pub enum Edit<'a> {
    /// Adds or changes one class. What the attributes leave out stays, as does a parent of `None`.
    Class {
        /// Its id.
        id: u32,
        /// Its parent's.
        parent: Option<u32>,
        /// The payload of `TCA_OPTIONS`.
        attributes: &'a [u8],
    },
    /// Deletes the class with this id.
    Delete(u32),
    /// A request to the qdisc's own handle: part of a load, or a selection.
    Root {
        /// The payload of `TCA_OPTIONS`.
        attributes: &'a [u8],
        /// A number that only the sending thread has.
        thread: u64,
    },
}

impl Edit<'_> {
    /// Applies the whole request or nothing. It may sleep.
    pub fn apply<P: Platform>(self, lock: &mut dyn Lock<P>) -> Result<(), Refused> {
        let mut catalog = Catalog::default();
        let swap = |lock: &mut dyn Lock<P>, catalog: &mut Catalog<P>| {
            lock.hold(&mut |tree, _| core::mem::swap(&mut tree.catalog, catalog));
        };
        swap(lock, &mut catalog);
        let result = self.apply_to(&mut catalog, lock);
        swap(lock, &mut catalog);
        result
    }

    fn apply_to<P: Platform>(
        self,
        catalog: &mut Catalog<P>,
        lock: &mut dyn Lock<P>,
    ) -> Result<(), Refused> {
        let record = match self {
            Self::Root { attributes, thread } => return to_root(attributes, thread, catalog, lock),
            Self::Delete(id) => deletion(id),
            Self::Class {
                id,
                parent,
                attributes,
            } => {
                let new = Record::new(id);
                let record = catalog.get(id).unwrap_or(&new).with(attributes)?;
                Record {
                    id,
                    parent: parent.unwrap_or(record.parent),
                    ..record
                }
            }
        };
        commit(catalog, &mut [record], false, lock)?;
        catalog.number = 0;
        Ok(())
    }
}

fn deletion<P: Platform>(id: u32) -> Record<P> {
    Record {
        is_deleted: true,
        ..Record::new(id)
    }
}

#[inline(never)]
fn to_root<P: Platform>(
    attributes: &[u8],
    thread: u64,
    catalog: &mut Catalog<P>,
    lock: &mut dyn Lock<P>,
) -> Result<(), Refused> {
    let (mut number, mut count, mut replaces, mut commits) = (None, None, false, false);
    let mut selection = None;
    let read = each_attribute(attributes, &mut |attr, payload| {
        match attr {
            LOAD => number = Some(catalog::number(payload)?),
            BEGIN => count = Some(catalog::number(payload)?),
            REPLACE => replaces = true,
            COMMIT => commits = true,
            CLASS | DELETE => {}
            SELECT_ID | SELECT_ADDRESS | SELECT_ACTIVE => selection = Some((attr, payload)),
            _ if OPTIONS.iter().any(|opt| opt.attr == attr) || [NAME, IP].contains(&attr) => {
                return Err(conflict("a class needs a \"classid\", such as 1:2"))
            }
            _ => return Err(Refused::Request(Refusal::Unknown(attr))),
        }
        Ok(())
    });
    // A request that is no part of the pending load leaves it alone.
    let mut load = (catalog.pending).take_if(|load| count.is_some() || Some(load.number) == number);
    read?;
    let Some(number) = number else {
        let (attr, payload) =
            selection.ok_or(conflict("a class needs a \"classid\", such as 1:2"))?;
        let selection = Selection::new(attr, payload, thread, catalog, lock)?;
        lock.hold(&mut |tree, _| tree.selection = Some(selection));
        return Ok(());
    };
    if let Some(count) = count {
        // A difference can delete each class and add as many.
        if count > u64::from(MAX_CLASSES) << u8::from(!replaces) {
            return Err(TOO_MANY_CLASSES);
        }
        drop(load.take());
        load = Some(Load {
            number,
            replaces,
            records: P::table(count as usize, || Record::new(0))?,
            received: 0,
            prefixes: 0,
        });
    }
    let mut load = load.ok_or(conflict("this load has not begun, or another has since"))?;
    each_attribute(attributes, &mut |attr, payload| {
        let record = match attr {
            CLASS => Record::new(0).with(payload)?,
            DELETE => deletion(catalog::id(payload)?),
            _ => return Ok(()),
        };
        load.prefixes = load.prefixes.saturating_add(record.prefix_count());
        if load.prefixes > MAX_PREFIXES as usize {
            return Err(TOO_MANY_PREFIXES);
        }
        let place = load.records.get_mut(load.received);
        *place.ok_or(conflict("the load has more classes than it began with"))? = record;
        load.received = load.received.wrapping_add(1);
        Ok(())
    })?;
    if !commits {
        catalog.pending = Some(load);
        return Ok(());
    }
    if load.received != load.records.len() {
        return Err(conflict("the load has fewer classes than it began with"));
    }
    commit(catalog, &mut load.records, load.replaces, lock)?;
    catalog.number = number;
    Ok(())
}
