// SPDX-License-Identifier: GPL-2.0

//! A kind of qdisc as a type, and the choice between kinds at run time.

use super::controller::Controller;
use super::law::Law;
use super::manager::QueueManager;
use crate::platform::Platform;
use crate::uapi::kind::Kind;
use core::marker::PhantomData;

/// A kind of qdisc as a type. Every [`Law`] is one.
pub trait Discipline: 'static {
    /// Its name, options and statistics.
    const KIND: &'static Kind;

    /// `Managed<P, A>`, where `A` is its AQM.
    type Queue<P: Platform>: ManagedBy;
}

impl<L: Law> Discipline for L {
    const KIND: &'static Kind = L::KIND;
    type Queue<P: Platform> = Managed<P, Controller<L>>;
}

/// Queues that the AQM `A` manages.
pub struct Managed<P, A>(PhantomData<(P, A)>);

/// Names the AQM of a [`Managed`].
pub trait ManagedBy {
    /// That AQM.
    type Aqm: QueueManager;
}

impl<P, A: QueueManager> ManagedBy for Managed<P, A> {
    type Aqm = A;
}

/// The AQM of the kind `D`.
pub type AqmOf<P, D> = <<D as Discipline>::Queue<P> as ManagedBy>::Aqm;

/// An AQM that is one of several kinds'.
pub trait AnyKind: QueueManager {
    /// Those kinds.
    const KINDS: &'static [&'static Kind];
    /// The tree of each.
    const TREE_KINDS: &'static [&'static Kind];
}

/// Declares `AnyAqm`, the AQM of whichever `kinds::file::Type` a qdisc's settings are for, on the
/// platform `$platform`. So one copy of the packet path serves them all, and it makes no indirect call.
#[macro_export]
macro_rules! any_aqm {
    ($platform:ty, $first_file:ident::$first:ident, $($file:ident::$type:ident,)*) => {
        $crate::any_aqm!(@ $platform, $first; $first_file::$first, $($file::$type,)*);
    };
    (@ $platform:ty, $first:ident; $($file:ident::$type:ident,)*) => {
        #[allow(unreachable_pub, reason = "a module exports nothing")]
        pub use any_aqm::AnyAqm;

        #[allow(missing_docs, unreachable_pub, reason = "a variant is its kind")]
        #[allow(private_interfaces, reason = "a module exports nothing")]
        mod any_aqm {
            use super::*;
            use $crate::aqm::discipline::AqmOf;
            use $crate::aqm::prelude::*;

            $(type $type = AqmOf<$platform, kinds::$file::$type>;)*

            /// The state of one kind's AQM.
            #[derive(Clone)]
            pub enum AnyAqm {
                $($type($type),)*
            }

            pub enum Params {
                $($type(<$type as QueueManager>::Params),)*
            }

            impl $crate::aqm::discipline::AnyKind for AnyAqm {
                const KINDS: &'static [&'static Kind] = &[$(<kinds::$file::$type as Discipline>::KIND),*];
                const TREE_KINDS: &'static [&'static Kind] = &[$(&<kinds::$file::$type as Discipline>::KIND.tree()),*];
            }

            impl QueueManager for AnyAqm {
                type Params = Params;

                fn params(settings: &Settings) -> Params {
                    $(if settings.kind().name == <kinds::$file::$type as Discipline>::KIND.name {
                        return Params::$type(<$type as QueueManager>::params(settings));
                    })*
                    Params::$first(<$first as QueueManager>::params(settings))
                }

                fn new(params: &Params) -> Self {
                    match params {
                        $(Params::$type(params) => Self::$type(<$type as QueueManager>::new(params)),)*
                    }
                }

                fn reads_packets(params: &Params) -> bool {
                    match params {
                        $(Params::$type(params) => <$type as QueueManager>::reads_packets(params),)*
                    }
                }

                #[inline]
                fn on_enqueue(&mut self, params: &Params, link: &Link, offer: &Offer, random: impl FnOnce() -> u32) -> Verdict {
                    match (self, params) {
                        $((Self::$type(aqm), Params::$type(params)) => aqm.on_enqueue(params, link, offer, random),)*
                        _ => Verdict::Pass,
                    }
                }

                fn on_dequeue(&mut self, params: &Params, link: &Link, departure: &Departure) -> Verdict {
                    match (self, params) {
                        $((Self::$type(aqm), Params::$type(params)) => QueueManager::on_dequeue(aqm, params, link, departure),)*
                        _ => Verdict::Pass,
                    }
                }

                fn on_signal(&mut self, bytes: u32, dropped: bool) {
                    match self {
                        $(Self::$type(aqm) => aqm.on_signal(bytes, dropped),)*
                    }
                }

                fn on_overflow(&mut self, params: &Params) {
                    match (self, params) {
                        $((Self::$type(aqm), Params::$type(params)) => QueueManager::on_overflow(aqm, params),)*
                        _ => {}
                    }
                }

                #[inline]
                fn on_bypass(&mut self, bytes: u32) -> bool {
                    match self {
                        $(Self::$type(aqm) => aqm.on_bypass(bytes),)*
                    }
                }

                fn on_change(&mut self, params: &Params, now: Nanos) {
                    match (self, params) {
                        $((Self::$type(aqm), Params::$type(params)) => aqm.on_change(params, now),)*
                        _ => {}
                    }
                }

                fn aim(params: &Params, link: Link) -> Link {
                    match params {
                        $(Params::$type(params) => <$type as QueueManager>::aim(params, link),)*
                    }
                }

                fn min_ceiling(params: &Params, link: &Link) -> Packets {
                    match params {
                        $(Params::$type(params) => <$type as QueueManager>::min_ceiling(params, link),)*
                    }
                }

                fn report(&self, params: &Params, link: &Link, backlog: WireBacklog, now: Nanos, out: &mut impl Report) {
                    match (self, params) {
                        $((Self::$type(aqm), Params::$type(params)) => QueueManager::report(aqm, params, link, backlog, now, out),)*
                        _ => {}
                    }
                }
            }
        }
    };
}
