// SPDX-License-Identifier: GPL-2.0

//! The kinds of qdisc that a guest has, and what each one's statistics hold.

use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::{decimal, Unit};
use aqm_core::{aqm::laws::KINDS, uapi::shared, uapi::stat::Stat};
use aqm_netlink::attribute::{self, field};
use aqm_netlink::Counters;

/// Linux's own qdiscs. Any other kind is built from this checkout.
const LINUX_KINDS: &str = "bfifo cake cake_mq cbs choke codel drr dualpi2 etf ets fq fq_codel \
    fq_pie gred hfsc hhf htb multiq netem pfifo pfifo_fast pfifo_head_drop pie plug prio qfq red \
    sfb sfq skbprio tbf";

/// One of the kernel's figures for a class.
pub(crate) struct ClassStat {
    pub key: &'static str,
    pub counter: bool,
    pub read: fn(&Counters) -> f64,
}

const fn class_stat(key: &'static str, counter: bool, read: fn(&Counters) -> f64) -> ClassStat {
    ClassStat { key, counter, read }
}

pub(crate) const CLASS_STATS: [ClassStat; 5] = [
    class_stat("qlen", false, |class| class.qlen.into()),
    class_stat("backlog", false, |class| class.backlog.into()),
    class_stat("packets", true, |class| class.sent_packets as f64),
    class_stat("bytes", true, |class| class.sent_bytes as f64),
    class_stat("drops", true, |class| class.drops.into()),
];

pub(crate) fn is_ours(kind: &str) -> bool {
    LINUX_KINDS.split(' ').all(|name| name != kind)
}

fn ours() -> impl Iterator<Item = &'static Kind> + Clone {
    KINDS.iter().chain(aqm_baselines::KINDS).copied()
}

/// The tables of a kind of ours, a baseline too.
pub(crate) fn find(name: &str) -> Option<&'static Kind> {
    let name = name.strip_suffix(Kind::MULTIQUEUE_SUFFIX).unwrap_or(name);
    ours().find(|kind| kind.name == name)
}

pub(crate) fn names() -> impl Iterator<Item = &'static str> + Clone {
    ours().map(|kind| kind.name).chain(LINUX_KINDS.split(' '))
}

/// A statistic as `tc -j` shows it.
fn value(stat: &Stat, payload: &[u8]) -> f64 {
    let raw = u64::from_ne_bytes(field(payload, 0));
    match stat.unit {
        Unit::Decimal => raw as f64 / decimal(1, 0) as f64,
        Unit::Signed => raw as i64 as f64,
        _ => raw as f64,
    }
}

/// Gives `put` all that a kind of ours declares. Of Linux's it gives the drops at the limit, where
/// the kind counts them, and `pie`'s probability.
pub(crate) fn statistics(kind: &str, qdisc: &Counters, mut put: impl FnMut(&'static str, f64)) {
    if let Some(kind) = find(kind) {
        for (number, payload) in attribute::iter(&qdisc.app) {
            if let Some(stat) = kind.stats().find(|stat| stat.attr == number) {
                put(stat.key, value(stat, payload));
            }
        }
        return;
    }
    // Offsets in the `tc_*_xstats` of `linux/pkt_sched.h`.
    let word = |offset| f64::from(u32::from_ne_bytes(field(&qdisc.app, offset)));
    let overlimit = match kind {
        "pfifo" | "bfifo" | "pfifo_fast" | "pfifo_head_drop" => qdisc.drops.into(),
        "pie" => {
            let prob = u64::from_ne_bytes(field(&qdisc.app, 0)) as f64 / u64::MAX as f64;
            put(shared::PROB.key, prob);
            word(28)
        }
        "codel" => word(20),
        "fq_codel" | "fq_pie" => word(8),
        "red" => word(4),
        _ => return,
    };
    put(shared::OVERLIMIT.key, overlimit);
}
