// SPDX-License-Identifier: GPL-2.0

//! `aqmctl`: sets up and watches rust-aqm's qdiscs. `docs/aqmctl.md` is its manual.

#![forbid(unsafe_code)]

#[cfg(feature = "analysis")]
mod analyze;
mod autorate;
mod classes;
mod cli;
mod diagnostic;
mod doctor;
mod gateway;
#[cfg(feature = "generate")]
mod generate;
mod history;
mod kernel;
mod kinds;
mod measure;
mod modify;
mod names;
mod observe;
mod place;
mod probe;
mod runtime;
mod shaping;
mod show;
mod text;
#[cfg(feature = "web")]
mod web;

pub use cli::main;
pub use diagnostic::UsageError;
pub use gateway::config;
