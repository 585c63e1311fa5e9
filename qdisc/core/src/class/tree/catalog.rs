// SPDX-License-Identifier: GPL-2.0

//! The classes as they were described, and how a description is read.

use super::node::Shape;
use crate::math::units::Rate;
use crate::packet::prefixes::partition_point;
use crate::platform::{NoMemory, Platform};
use crate::uapi::attribute;
use crate::uapi::settings::Refusal;
use crate::uapi::tree::{self, Prefix, ID, IP, MAX_CLASS_PREFIXES, MAX_NAME, NAME, PARENT};
use core::fmt;

/// The bytes of an [`IP`] attribute.
pub(super) const PREFIX_BYTES: usize = 4 + Prefix::BYTES;

/// Why an edit changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// An allocation failed.
    NoMemory,
    /// The request is malformed, out of range or out of turn.
    Request(Refusal),
    /// The class with this id has this fault.
    Class(u32, &'static str),
    /// These two classes, which may be one, have the same prefix.
    SamePrefix([u32; 2]),
}

impl From<NoMemory> for Refused {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// The text fits an `extack` message. Ids are in hexadecimal, as `tc` writes minor numbers.
impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoMemory => f.write_str("out of memory"),
            Self::Request(refusal) => refusal.fmt(f),
            Self::Class(id, fault) => write!(f, "class :{id:x} {fault}"),
            Self::SamePrefix([a, b]) => write!(f, "classes :{a:x} and :{b:x} have the same \"ip\""),
        }
    }
}

pub(super) const fn conflict(reason: &'static str) -> Refused {
    Refused::Request(Refusal::Conflict(reason))
}

/// Shows each attribute's number and payload to `visit`.
#[inline(never)]
pub(super) fn each_attribute<'a>(
    bytes: &'a [u8],
    visit: &mut dyn FnMut(u16, &'a [u8]) -> Result<(), Refused>,
) -> Result<(), Refused> {
    /// `NLA_F_NESTED`, which a sender may set.
    const NESTED: u16 = 1 << 15;
    for item in attribute::payloads(bytes) {
        let (attr, payload) = item.map_err(|_| Refused::Request(Refusal::Truncated))?;
        visit(attr & !NESTED, payload)?;
    }
    Ok(())
}

/// The number in a payload. Without one it is 0.
#[inline(never)]
pub(super) fn number(payload: &[u8]) -> Result<u64, Refused> {
    match attribute::value(0, payload) {
        Ok(value) => Ok(value.unwrap_or(0)),
        Err(_) => Err(conflict("a number takes 4 or 8 bytes")),
    }
}

#[inline(never)]
pub(super) fn id(payload: &[u8]) -> Result<u32, Refused> {
    u32::try_from(number(payload)?).map_err(|_| conflict("an id has 32 bits"))
}

pub(super) fn prefix(payload: &[u8]) -> Result<Prefix, Refused> {
    Prefix::from_bytes(payload).ok_or(conflict("\"ip\" is not a prefix"))
}

/// One class, or in a load the deletion of one.
pub(super) struct Record<P: Platform> {
    pub(super) id: u32,
    pub(super) parent: u32,
    pub(super) shape: Shape,
    pub(super) is_deleted: bool,
    /// Its index in the tree.
    pub(super) class: u32,
    /// Its [`NAME`] attribute, which takes `name_bytes`, and then its [`IP`] attributes.
    pub(super) details: Option<P::Table<u8>>,
    pub(super) name_bytes: u16,
}

impl<P: Platform> Record<P> {
    pub(super) fn new(id: u32) -> Self {
        Self {
            id,
            parent: 0,
            shape: Shape::default(),
            is_deleted: false,
            class: super::ROOT,
            details: None,
            name_bytes: 0,
        }
    }

    /// Its name's attribute, and those of its prefixes.
    #[inline(never)]
    pub(super) fn details(&self) -> (&[u8], &[u8]) {
        let details = self.details.as_deref().unwrap_or_default();
        (details.split_at_checked(self.name_bytes.into())).unwrap_or_default()
    }

    pub(super) fn prefix_count(&self) -> usize {
        self.details().1.len() / PREFIX_BYTES
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = Prefix> + '_ {
        let attributes = attribute::payloads(self.details().1).flatten();
        attributes.filter_map(|(_, payload)| Prefix::from_bytes(payload))
    }

    /// This class after the attributes in `bytes`.
    #[inline(never)]
    pub(super) fn with(&self, bytes: &[u8]) -> Result<Self, Refused> {
        let mut new = Self {
            details: None,
            ..*self
        };
        let (mut name, mut prefixes) = (None, None::<usize>);
        each_attribute(bytes, &mut |attr, payload| {
            match attr {
                ID => new.id = id(payload)?,
                PARENT => new.parent = id(payload)?,
                NAME if payload.len() > MAX_NAME => {
                    return Err(conflict("\"name\" takes at most 255 bytes"))
                }
                NAME => name = Some(payload),
                IP if payload.is_empty() => prefixes = prefixes.or(Some(0)),
                IP => prefixes = prefix(payload).map(|_| prefixes.unwrap_or(0).checked_add(1))?,
                _ => {
                    let (shape, mut options) = (&mut new.shape, tree::OPTIONS.iter());
                    let opt = options.find(|opt| opt.attr == attr);
                    let opt = opt.ok_or(Refused::Request(Refusal::Unknown(attr)))?;
                    match number(payload)? {
                        value if !opt.allows(value) => {
                            return Err(Refused::Request(Refusal::Range(opt)))
                        }
                        value if attr == tree::MIN.attr => shape.min = Rate(value),
                        value if attr == tree::MAX.attr => shape.max = Rate(value),
                        value => shape.weight = value,
                    }
                }
            }
            Ok(())
        })?;
        if new.shape.max.0 != 0 && new.shape.min > new.shape.max {
            return Err(Refused::Class(new.id, "has \"min\" above \"max\""));
        }
        if prefixes > Some(MAX_CLASS_PREFIXES) {
            return Err(Refused::Class(new.id, "has more than 1024 prefixes"));
        }

        let (old_name, old_prefixes) = self.details();
        let name_bytes = name.map_or(old_name.len(), |name| name.len().wrapping_add(7) & !3);
        let prefix_bytes = prefixes.map_or(old_prefixes.len(), |n| n.wrapping_mul(PREFIX_BYTES));
        let mut details = P::table(name_bytes.wrapping_add(prefix_bytes), || 0)?;
        let mut rest = &mut *details;
        let mut put = |attr, payload: &[u8]| {
            for part in [&attribute::header(attr, payload.len()), payload] {
                (rest.iter_mut().zip(part)).for_each(|(place, byte)| *place = *byte);
                let after = core::mem::take(&mut rest).get_mut(part.len().wrapping_add(3) & !3..);
                rest = after.unwrap_or_default();
            }
        };
        let name = name.or(attribute::payloads(old_name)
            .flatten()
            .next()
            .map(|it| it.1));
        name.into_iter().for_each(|name| put(NAME, name));
        each_attribute(
            prefixes.map_or(old_prefixes, |_| bytes),
            &mut |attr, payload| {
                if attr == IP && !payload.is_empty() {
                    put(IP, payload);
                }
                Ok(())
            },
        )?;
        (new.details, new.name_bytes) = (Some(details), name_bytes as u16);
        Ok(new)
    }
}

/// A load that has begun.
pub(super) struct Load<P: Platform> {
    pub(super) number: u64,
    pub(super) replaces: bool,
    /// As many as were announced, of which `received` have come.
    pub(super) records: P::Table<Record<P>>,
    pub(super) received: usize,
    pub(super) prefixes: usize,
}

pub(super) struct Catalog<P: Platform> {
    /// In the order of their ids.
    pub(super) records: Option<P::Table<Record<P>>>,
    /// The number of the load that made them.
    pub(super) number: u64,
    pub(super) pending: Option<Load<P>>,
}

impl<P: Platform> Default for Catalog<P> {
    fn default() -> Self {
        Self {
            records: None,
            number: 0,
            pending: None,
        }
    }
}

impl<P: Platform> Catalog<P> {
    pub(super) fn records(&self) -> &[Record<P>] {
        self.records.as_deref().unwrap_or_default()
    }

    pub(super) fn get(&self, id: u32) -> Option<&Record<P>> {
        self.records().get(find(self.records(), id)?)
    }
}

/// The position of an id among records that are in order.
#[inline(never)]
pub(super) fn find<P: Platform>(records: &[Record<P>], id: u32) -> Option<usize> {
    let position = partition_point(records, |record| record.id < id);
    (records.get(position)?.id == id).then_some(position)
}
