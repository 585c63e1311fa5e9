// SPDX-License-Identifier: GPL-2.0

//! The queue managers of rust-aqm.

#![no_std]
