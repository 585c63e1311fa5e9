// SPDX-License-Identifier: GPL-2.0

//! The register of the baselines.

use crate::aqm::discipline::Discipline;
use crate::uapi::kind::Kind;

/// Passes the list of baselines to a macro, as `with_kinds!` does the kinds of `sch_aqm`.
#[macro_export]
macro_rules! with_baselines {
    ($then:ident) => {
        $then! {
            pi::Pi,
            rem::Rem,
            avq::Avq,
            rcodel::CoDel,
            blue::Blue,
            pi2::Pi2,
        }
    };
}

macro_rules! declare {
    ($($file:ident::$type:ident,)*) => {
        $(pub mod $file;)*

        /// Every kind of `sch_aqm_baselines`.
        pub const KINDS: &[&Kind] = &[$(<$file::$type as Discipline>::KIND),*];
    };
}

with_baselines!(declare);
