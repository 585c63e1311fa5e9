// SPDX-License-Identifier: GPL-2.0

//! Arithmetic that cannot overflow or divide by zero, since either would panic in the kernel.

mod elementary;
pub mod fixed;
pub mod units;
