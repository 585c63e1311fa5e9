// SPDX-License-Identifier: GPL-2.0

//! Joins the core's tree to the kernel's classes.
//!
//! A dump's first messages are the tree's [`Position`]s. Those of the tiers and the hosts follow
//! from [`Position::END`], by the minor numbers that they have in a plain qdisc.

use super::{change, now, Linux};
use crate::aqm::discipline::AnyKind;
use crate::class::tree::{Edit, Lock, Position, Refused, Step, Tree};
use crate::math::units::Nanos;
use crate::net::netlink::{Buffer, ExtAck, OptionsDump, StatsDump};
use crate::net::operations::Operations;
use crate::net::qdisc::{Reader, Writer};
use crate::net::runtime::{Result, EINVAL, EMSGSIZE, ENOMEM, ERANGE};
use crate::net::services;
use crate::net::tree::{ClassRequest, Classful};
use crate::platform::NoMemory;
use crate::qdisc::{room_for, Qdisc};
use crate::uapi::attribute;
use crate::uapi::class::HOSTS_HIDDEN;
use crate::uapi::settings::Refusal;
use crate::uapi::tree::NO_MINOR;

/// Room for the numbers of a class, or for its statistics.
type Numbers = Buffer<{ 8 * attribute::LONGEST }>;

fn append(numbers: &mut Numbers, attr: u16, value: Option<u64>) {
    numbers.extend(attribute::encode(attr, value));
}

struct Editor<'a, 'b, 'c, A: AnyKind>(&'a mut Writer<'b, Qdisc<Linux, A>>, &'a mut ExtAck<'c>);

impl<A: AnyKind> Lock<Linux> for Editor<'_, '_, '_, A> {
    fn hold(&mut self, work: &mut dyn FnMut(&mut Tree<Linux>, Nanos)) {
        // A qdisc that a request can name has its state.
        _ = (self.0).write(0, |qdisc, _| qdisc.tree_mut().map(|tree| work(tree, now())));
        self.0.cond_resched();
    }

    fn reserve(&mut self, classes: usize) -> Result<(), NoMemory> {
        let room = room_for(classes);
        match self.0.write(0, |qdisc, _| qdisc.room()) {
            Ok(old) if old >= room => Ok(()),
            _ => change(self.0, &[], room, self.1).map_err(|_| NoMemory),
        }
    }
}

/// The minor number that a tier's or a host's message stands for.
fn plain_minor(message: u32) -> Option<u16> {
    u16::try_from(message.checked_sub(Position::END.0)?).ok()
}

impl<A: AnyKind> Classful for Qdisc<Linux, A>
where
    Self: Send,
{
    #[inline(never)]
    fn find_class(this: &mut Reader<'_, Self>, minor: u16) -> Option<u32> {
        let id = Some(minor).filter(|&minor| minor != NO_MINOR)?.into();
        let position = this.read(0, |qdisc| qdisc.tree()?.position_of(id));
        Some(position.ok()??.0)
    }

    fn edit(
        this: &mut Writer<'_, Self>,
        request: ClassRequest<'_>,
        extack: &mut ExtAck<'_>,
    ) -> Result {
        let edit = match request {
            ClassRequest::Change {
                minor: NO_MINOR, ..
            } => {
                extack.say("a class's minor number must be from 1 to fffe");
                return Err(ERANGE);
            }
            ClassRequest::Change {
                minor: 0, options, ..
            } => Edit::Root {
                attributes: options,
                thread: services::thread(),
            },
            ClassRequest::Change {
                minor,
                parent,
                options,
            } => Edit::Class {
                id: minor.into(),
                parent: parent.map(Into::into),
                attributes: options,
            },
            ClassRequest::Delete(message) => {
                let ids = this.write(0, |qdisc, _| qdisc.tree()?.ids_at(Position(message)))?;
                Edit::Delete(ids.ok_or(EINVAL)?[0])
            }
        };
        let outcome = edit.apply(&mut Editor(this, extack));
        // A class may now send sooner than the timer says.
        this.write(0, |qdisc, context| {
            if let Some(time) = qdisc.next_departure(now()) {
                context.watchdog_schedule(time.0);
            }
        })?;
        outcome.map_err(|refused| {
            extack.say(refused);
            match refused {
                Refused::NoMemory => ENOMEM,
                Refused::Request(Refusal::Range(_)) => ERANGE,
                _ => EINVAL,
            }
        })
    }

    fn next_message(this: &mut Reader<'_, Self>, mut from: u32) -> Option<u32> {
        let thread = services::thread();
        let mut has_hosts = true;
        while from < Position::END.0 {
            let step = |qdisc: &Self| Some(qdisc.tree()?.step(Position(from), thread, now()));
            match this.read(0, step).ok()?? {
                Step::List(position) => return Some(position.0),
                Step::Resume(position) => from = position.0,
                Step::End { has_hosts: has } => (from, has_hosts) = (Position::END.0, has),
            }
        }
        let after = plain_minor(from)
            .filter(|_| has_hosts)
            .map(|minor| minor.saturating_sub(1));
        let minor = after.and_then(|minor| Self::class_after(this, minor));
        if minor.is_none() {
            _ = this.note(0, |qdisc| {
                qdisc.tree_mut().map(|tree| tree.end_dump(thread))
            });
        }
        Position::END.0.checked_add(minor?.into())
    }

    fn dump_class(
        this: &mut Reader<'_, Self>,
        message: u32,
        out: Option<OptionsDump<'_>>,
    ) -> Result<Option<[u16; 2]>> {
        if plain_minor(message).is_some() {
            return Ok(Some([NO_MINOR, 0]));
        }
        this.read(0, |qdisc| {
            let (tree, position) = (qdisc.tree().ok_or(EINVAL)?, Position(message));
            if let Some(out) = out {
                let mut numbers = Numbers::new();
                let mut number = |attr, value| append(&mut numbers, attr, value);
                let [name, prefixes] = tree.describe(position, services::thread(), &mut number);
                out.put_parts(&[numbers.whole().ok_or(EMSGSIZE)?, name, prefixes])?;
            }
            let minor = |id: u32| id.min(NO_MINOR.into()) as u16;
            Ok(tree.ids_at(position).map(|ids| ids.map(minor)))
        })?
    }

    fn dump_message_stats(
        this: &mut Reader<'_, Self>,
        message: u32,
        is_private: bool,
        mut out: StatsDump<'_>,
    ) -> Result {
        if !is_private && message != Position::ROOT.0 {
            return Ok(());
        }
        if let Some(minor) = plain_minor(message) {
            return Self::dump_class_stats(this, minor, out);
        }
        let mut numbers = Numbers::new();
        let report = |qdisc: &Self| {
            qdisc.report_class(Position(message), now(), &mut |stat, value| {
                append(&mut numbers, stat.attr, Some(value))
            })
        };
        let Some(class) = this.read(0, report)? else {
            return Ok(());
        };
        if !this.is_net_admin() {
            append(&mut numbers, HOSTS_HIDDEN, Some(1));
        }
        out.put_class(&class.into())?;
        out.put(&numbers)
    }
}
