// SPDX-License-Identifier: GPL-2.0

//! Other programs' hooks that our redirect would skip, or that would keep packets from it.
//!
//! An arrival meets tcx programs, then `tc`'s filters, then nftables' ingress hook. One that comes
//! back from an `ifb` device skips all three.

use super::problem::{Problem, Severity};
use super::snapshot::Snapshot;
use crate::shaping::Way;
use aqm_netlink::{tcx_programs, Filter, Hook, Link};

fn problem(link: &Link, severity: Severity, cause: String, remedy: String) -> Problem {
    Problem::new(&link.name, Way::Download, severity, cause, remedy)
}

/// The chains and flowtables that the redirect would switch off.
pub fn in_nftables<'a>(
    snapshot: &'a Snapshot,
    link: &'a Link,
) -> impl Iterator<Item = Problem> + 'a {
    let hooks = snapshot.nftables.iter().flatten();
    let names = || [&link.name].into_iter().chain(&link.altnames);
    hooks.filter(move |hook| names().any(|name| hook.is_on(name))).map(|hook| {
        let name = hook.name.escape_debug();
        if hook.is_flowtable {
            let cause = format!("shaped packets pass by the nftables flowtable \"{name}\"");
            let remedy = "They are still forwarded, without its speed.".into();
            return problem(link, Severity::Note, cause, remedy);
        }
        let cause = format!(
            "it is not shaped, as that would switch off the nftables chain \"{name}\" on its ingress hook"
        );
        let remedy = format!(
            "Move the rules, each with \"iifname {}\", to a chain of an inet table with \
             \"hook prerouting priority -450\", or leave download out.",
            link.name
        );
        problem(link, Severity::Refusal, cause, remedy)
    })
}

/// Those of the filters that run before ours and may take every packet.
pub fn among_filters<'a>(
    snapshot: &Snapshot,
    link: &Link,
    earlier: impl Iterator<Item = &'a Filter>,
) -> Vec<Problem> {
    let mut problems = Vec::new();
    for filter in earlier.filter(|filter| filter.takes_all || filter.kind == "bpf") {
        let (kind, priority) = (&filter.kind, filter.priority);
        let target = filter
            .mirred
            .as_ref()
            .and_then(|mirred| snapshot.link(mirred.device));
        let (severity, effect) = match target {
            _ if !filter.takes_all => (Severity::Doubt, "may end classification".into()),
            Some(target) => (
                Severity::Fault,
                format!("sends every packet to {}", target.name),
            ),
            None => (
                Severity::Fault,
                "ends classification for every packet".into(),
            ),
        };
        let cause = format!(
            "the {kind} filter of priority {priority} comes before the redirect, and {effect}"
        );
        let advice = match target {
            Some(target) if target.name.starts_with("ifb4") => {
                "That is sqm-scripts' work: stop it,"
            }
            _ => "Let it end with \"continue\",",
        };
        let remedy = format!(
            "{advice} or run: tc filter del dev {} ingress prio {priority}",
            link.name
        );
        problems.push(problem(link, severity, cause, remedy));
    }
    // A classifier is dumped once for itself and once for each of its rules.
    problems.dedup_by(|a, b| a.cause == b.cause);
    problems
}

/// The tcx programs on the device's ingress.
pub fn in_tcx(link: &Link) -> Option<Problem> {
    let id = *tcx_programs(link.index, Hook::Ingress).first()?;
    let cause =
        format!("the tcx program of id {id} comes before the redirect, and may end classification");
    let remedy = format!(
        "Let it return TCX_NEXT, or detach it; see: bpftool net show dev {}",
        link.name
    );
    Some(problem(link, Severity::Doubt, cause, remedy))
}
