// SPDX-License-Identifier: GPL-2.0

//! The laws, one to a file.

use crate::aqm::discipline::Discipline;
use crate::uapi::kind::Kind;

pub mod red;

/// The register of kinds, as `file::Type`; the file's name is the kind's. The module, the `tc`
/// plugin and `aqmctl` each pass in a macro of their own and get the list.
#[macro_export]
macro_rules! with_kinds {
    ($then:ident) => {
        $then! {
            raqm::Raqm,
            rqaqm::RqAqm,
            api::Api,
            redtail::RedTail,
            nlred::NlRed,
        }
    };
}

macro_rules! declare {
    ($($file:ident::$type:ident,)*) => {
        $(pub mod $file;)*

        /// Every kind of `sch_aqm`.
        pub const KINDS: &[&Kind] = &[$(<$file::$type as Discipline>::KIND),*];

        /// The tree of each.
        pub const TREE_KINDS: &[&Kind] = &[$(&<$file::$type as Discipline>::KIND.tree()),*];
    };
}

with_kinds!(declare);
