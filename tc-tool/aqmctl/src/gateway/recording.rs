// SPDX-License-Identifier: GPL-2.0

//! What `apply --follow` tells the history.

use super::config::Interface;
use super::goal::{Goal, Wanted};
use super::marks::shaping_device;
use super::step::Step;
use crate::history::{note, Happening, Orders, Watched};
use crate::shaping::Way;
use aqm_tc::tree::Class;

/// An optional interface is watched only while it is there.
pub fn orders(goals: &[Goal], absent: &[&Interface]) -> Orders {
    let present = goals.iter().map(|goal| (goal.interface, Some(goal)));
    let missing = absent
        .iter()
        .filter(|it| !it.optional)
        .map(|&it| (it, None));
    let mut orders = Orders::default();
    for (interface, goal) in present.chain(missing).filter(|(it, _)| it.history) {
        let name = goal.map_or(&interface.name, |goal| &goal.link.name);
        let device = |way| goal.map_or_else(|| shaping_device(name, way), |goal| goal.device(way));
        orders.names = interface.names.clone();
        orders.interfaces.push(Watched {
            name: name.clone(),
            index: goal.map(|goal| goal.link.index),
            devices: Way::BOTH.map(|way| interface.direction(way).map(|_| device(way))),
        });
    }
    orders
}

/// Notes the steps that have reached a goal, from what had been `applied` before.
pub fn note_steps(goal: &Goal, applied: Option<&[Option<Wanted>; 2]>, steps: &[Step]) {
    let (name, is_same) = (&goal.link.name, applied == goal.ways.as_ref().ok());
    let pair = applied.zip(goal.ways.as_ref().ok());
    // A class that follows a MAC address gains and loses addresses all day.
    if !is_same
        && goal.interface.classes.has_macs()
        && pair.is_some_and(|(old, new)| less_addresses(old) == less_addresses(new))
    {
        return;
    }
    let happening = match applied {
        None => Happening::Start,
        Some(_) if is_same => Happening::Repair,
        Some(_) => Happening::Reload,
    };
    match steps {
        [] if applied.is_some() && !is_same => {
            note(name, happening, "the file's new settings are in effect")
        }
        [] => {}
        _ if applied.is_none() => note(name, happening, format_args!("{name} is shaped")),
        _ => steps.iter().for_each(|step| note(name, happening, step)),
    }
}

fn less_addresses(ways: &[Option<Wanted>; 2]) -> [Option<Wanted>; 2] {
    let mut ways = ways.clone();
    for tree in ways
        .iter_mut()
        .flatten()
        .filter_map(|it| it.classes.as_mut())
    {
        tree.digest = 0;
        let bare = |class: &Class| Class {
            prefixes: Vec::new(),
            ..class.clone()
        };
        tree.classes = tree.classes.iter().map(bare).collect();
    }
    ways
}
