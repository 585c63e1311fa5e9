// SPDX-License-Identifier: GPL-2.0

//! What each link did, and who used it.
//!
//! `apply --follow` samples its qdiscs each second (`record`), on threads of their own, so that
//! nothing here can hold up the shaping. The samples are summed in a database in memory, under
//! `/run`, and move to one on disk every five minutes (`store`). Readers see both as one.
//!
//! Without the feature `history`, what the rest of the program calls here does nothing.

#![cfg_attr(not(feature = "history"), allow(dead_code))]

#[cfg(feature = "history")]
pub mod bell;
#[cfg(feature = "history")]
mod command;
#[cfg(feature = "history")]
pub mod notation;
#[cfg(feature = "history")]
mod record;
#[cfg(feature = "history")]
pub mod store;

#[cfg(feature = "history")]
pub use {bell::around_change, command::History, record::note, record::Recorder};

#[cfg(not(feature = "history"))]
pub use absent::*;

use crate::names::Given;
use std::sync::Arc;

/// An interface of which a history is kept.
#[derive(Clone, PartialEq)]
pub struct Watched {
    /// Its device's name.
    pub name: String,
    /// Its `ifindex`, if it is there.
    pub index: Option<u32>,
    /// The devices whose root qdiscs should shape its uploads and its downloads.
    pub devices: [Option<String>; 2],
}

/// What the recorder is to do.
#[derive(Clone, Default, PartialEq)]
pub struct Orders {
    pub interfaces: Vec<Watched>,
    pub names: Arc<Given>,
}

/// What sort of thing has happened.
#[derive(Clone, Copy)]
pub enum Happening {
    Start,
    Stop,
    Reload,
    Repair,
    Reflector,
    Problem,
    Clock,
}

impl Happening {
    fn name(self) -> &'static str {
        let names = [
            "start",
            "stop",
            "reload",
            "repair",
            "reflector",
            "problem",
            "clock",
        ];
        names[self as usize]
    }
}

#[cfg(not(feature = "history"))]
mod absent {
    pub struct Recorder;

    impl Recorder {
        pub fn start() -> Self {
            Self
        }

        pub fn order(&mut self, _: super::Orders) {}

        pub fn report(&mut self, _: &std::collections::BTreeSet<String>) {}
    }

    pub fn note(_: &str, _: super::Happening, _: impl std::fmt::Display) {}

    pub fn around_change(_: bool) -> impl Sized {}
}
