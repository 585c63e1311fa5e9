// SPDX-License-Identifier: GPL-2.0

//! What is read from packets. They come from anyone, so every read is checked.

pub(crate) mod classify;
pub(crate) mod diffserv;
pub(crate) mod ip;
pub(crate) mod prefixes;
pub(crate) mod tcp;
