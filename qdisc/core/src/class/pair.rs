// SPDX-License-Identifier: GPL-2.0

//! Which of `redtail`'s two classes a packet is in.

pub(crate) mod options;

use super::bulky::FlowClassifier;
use crate::aqm::link::{Link, WireBacklog};
use crate::math::fixed::Ratio;
use crate::math::units::{Nanos, Rate};
use crate::packet::classify::{Headers, Needs};
use crate::packet::ip::UDP;
use crate::platform::{Cb, Platform};
use crate::uapi::settings::Settings;
use options::{BULK_SIZE, CLASSIFY, MAX_SHARE, MIN_SHARE, PUSH_OUT, SLOW_SHARE};

const WEB_PORTS: [u16; 3] = [80, 443, 8080];

/// Whether the packet numbered `a` came before `b`.
pub(crate) fn is_before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[derive(Default)]
pub(crate) struct PairOptions {
    /// C₁min and C₁max, over C.
    pub(crate) shares: [Ratio; 2],
    slow_share: Ratio,
    bulk_size: u32,
    pub(crate) needs: Needs,
    pub(crate) pushes_out: bool,
    is_paper: bool,
}

impl PairOptions {
    /// In a kind without classes they ask for nothing.
    pub(crate) fn new(settings: &Settings) -> Self {
        if settings.kind().classes.is_empty() {
            return Self::default();
        }
        let ports = settings.value(&CLASSIFY);
        Self {
            shares: [settings.value(&MIN_SHARE), settings.value(&MAX_SHARE)],
            slow_share: settings.value(&SLOW_SHARE),
            bulk_size: settings.value(&BULK_SIZE),
            needs: Needs {
                flow_hash: !ports,
                ports,
                ecn: false,
            },
            pushes_out: settings.value(&PUSH_OUT),
            is_paper: settings.is_paper(),
        }
    }

    /// Whether a packet is of the drop-tail class and, if its flow's last was not, that one's number.
    pub(super) fn classify<P: Platform>(
        &self,
        classifier: &mut FlowClassifier<P>,
        headers: &Headers,
        cb: &Cb,
    ) -> (bool, Option<u32>) {
        let is_tail = match headers.class {
            // A scalable flow needs marks from its first packets on, and that class has none.
            0 if cb.has(Cb::L4S) => false,
            0 if self.needs.ports => {
                headers.protocol == UDP || headers.ports.iter().any(|port| WEB_PORTS.contains(port))
            }
            0 => {
                let (is_bulky, moved) = classifier.count(headers.flow, cb, self.bulk_size.into());
                return (!is_bulky, moved);
            }
            class => class == 1,
        };
        (is_tail, None)
    }

    /// Flows that fill the drop-tail class together are not slow, however small each one's share.
    pub(super) fn leak<P: Platform>(
        &self,
        classifier: &mut FlowClassifier<P>,
        link: &Link,
        in_tail: WireBacklog,
        now: Nanos,
    ) {
        let is_congested = link.length(in_tail) > link.target;
        let slow = self
            .slow_share
            .times(if is_congested { 0 } else { link.capacity.0 });
        // A tunnel's TCP flow gets a new hash with each timeout, and would fill that class again and
        // again (`neighbours-tunnel/tunnel local`).
        classifier.tolerance = match is_congested && !self.is_paper {
            true => link.mtu.saturating_mul(2).into(),
            false => u64::MAX,
        };
        classifier.leak(Rate(slow), link.capacity, now);
    }
}
