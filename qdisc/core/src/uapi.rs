// SPDX-License-Identifier: GPL-2.0

//! The interface to user space. Each option and statistic is declared once, and the kernel's
//! validation and dumps, the `tc` grammar, JSON, the man pages and the C header follow from that.

pub mod attribute;
pub mod class;
pub mod kind;
pub mod option;
pub mod settings;
pub mod shared;
pub mod stat;
pub mod tree;
pub mod values;

/// Text for the manuals, which the module leaves out.
const fn prose(text: &'static str) -> &'static str {
    if cfg!(MODULE) {
        ""
    } else {
        text
    }
}
