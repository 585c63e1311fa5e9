// SPDX-License-Identifier: GPL-2.0

//! Other programs' hooks that our redirect would skip, or that would keep packets from our qdiscs.
//!
//! An arrival meets tcx programs, then `tc`'s filters, then nftables' ingress chains and flowtables.
//! One that comes back from an `ifb` device skips all of those, and also the egress chains of the
//! device to which it is then forwarded. A packet that leaves meets the egress chains first, then
//! tcx programs and then filters, so a redirect there skips nothing of nftables'.

use super::port::Port;
use super::problem::{Part, Problem, Severity};
use super::snapshot::Snapshot;
use aqm_netlink::{tcx_programs, DeviceHook, Filter, Hook, Link, Role};

fn name(hook: &DeviceHook) -> String {
    format!("\"{}\"", hook.name.escape_debug())
}

fn side(hook: Hook) -> &'static str {
    match hook {
        Hook::Ingress => "ingress",
        Hook::Egress => "egress",
    }
}

/// Says that `victim` is being skipped, or would be.
fn harm(part: &Part, victim: &str, is_redirected: bool, remedy: String) -> Problem {
    let cause = match is_redirected {
        true => format!("{victim} is being skipped by shaped packets"),
        false => format!("it is not shaped, as that would switch off {victim}"),
    };
    part.problem(Severity::Harm, cause, remedy)
}

/// A flowtable that forwards the interface's packets without their passing through it.
pub fn bypass(snapshot: &Snapshot, part: &Part, link: &Link) -> Option<Problem> {
    let (below, own) = (snapshot.stack.below(link.index), &link.name);
    snapshot.nftables().find_map(|(hook, device)| {
        let (table, lower) = (name(hook), &device.name);
        let (cause, remedy) = match hook.role {
            Role::HardwareFlowtable if device.index == link.index => (
                format!("the nftables flowtable {table} has the hardware forward {own}'s packets, past the shaper"),
                "Take \"flags offload\" out of it.".to_owned(),
            ),
            Role::Flowtable | Role::HardwareFlowtable if below.contains(&device.index) => (
                format!("the nftables flowtable {table} forwards packets straight to and from {lower}, past the shaper on {own}"),
                format!("Take {lower} out of the flowtable's devices, or shape {lower} in place of {own}."),
            ),
            _ => return None,
        };
        Some(part.problem(Severity::Refusal, cause, remedy))
    })
}

/// The chains and flowtables that a redirect on the interface's ingress skips.
pub fn in_nftables(
    snapshot: &Snapshot,
    part: &Part,
    link: &Link,
    is_redirected: bool,
) -> Vec<Problem> {
    let (below, own) = (snapshot.stack.below(link.index), &link.name);
    // A bridge's port gets a routed packet from the bridge, which has ended the skipping.
    let is_next = |device: &Link| {
        let bridge = device.master.and_then(|master| snapshot.link(master));
        let is_behind =
            bridge.is_some_and(|it| it.kind == "bridge") && device.master != link.master;
        let is_way_in =
            device.index == link.index || (link.kind != "bridge" && below.contains(&device.index));
        !(is_behind || is_way_in || device.is_loopback || device.kind == "ifb")
    };
    let problems = snapshot.nftables().filter_map(|(hook, device)| {
        let victim = |hook_side| {
            let (chain, device) = (name(hook), &device.name);
            format!("the nftables chain {chain} on the {hook_side} hook of {device}")
        };
        let lan = "Name the ports that face the LAN, as in lan = [\"br0\"], and downloads are shaped as they leave those.";
        match hook.role {
            Role::Chain(Hook::Ingress) if device.index == link.index => {
                let remedy = format!(
                    "{lan} Or move the rules, each with \"iifname {own}\", to a chain of an inet \
                     table with \"hook prerouting priority -450\"."
                );
                Some(harm(part, &victim("ingress"), is_redirected, remedy))
            }
            Role::Chain(Hook::Egress) if is_next(device) => {
                Some(harm(part, &victim("egress"), is_redirected, lan.into()))
            }
            Role::Flowtable if device.index == link.index => Some(part.problem(
                Severity::Note,
                format!("shaped packets skip the nftables flowtable {}", name(hook)),
                "They are still forwarded, and with lan they keep its speed.",
            )),
            _ => None,
        }
    });
    problems.collect()
}

/// What is wrong with a redirect of this `priority` among a device's other filters and programs.
pub fn beside_redirect(
    snapshot: &Snapshot,
    part: &Part,
    (link, port): (&Link, &Port),
    (hook, priority): (Hook, u16),
    is_redirected: bool,
) -> Vec<Problem> {
    let mut problems = Vec::new();
    for filter in port.others_on(hook).filter(|filter| filter.is_rule) {
        let (device, side, at) = (&link.name, side(hook), filter.priority);
        let which = format!("the {} filter of priority {at} on {device}", filter.kind);
        let delete = format!("run: tc filter del dev {device} {side} prio {at}");
        if at > priority && !filter.does_nothing {
            let remedy = format!("Give it a lower priority, or {delete}");
            problems.push(harm(part, &which, is_redirected, remedy));
        } else if at < priority && (filter.takes_all || filter.kind == "bpf") {
            let (severity, effect, advice) = effect(snapshot, filter);
            let cause = format!("{which} comes before the redirect, and {effect}");
            problems.push(part.problem(severity, cause, format!("{advice}, or {delete}")));
        }
    }
    problems.dedup_by(|a, b| a.cause == b.cause);
    if let Some(id) = tcx_programs(link.index, hook).first() {
        let device = &link.name;
        problems.push(part.problem(
            Severity::Doubt,
            format!("the tcx program of id {id} on {device} comes before the redirect, and may end classification"),
            format!("Let it return TCX_NEXT, or detach it; see: bpftool net show dev {device}"),
        ));
    }
    problems
}

/// What a filter that may take every packet does with them, and how to stop it.
fn effect(snapshot: &Snapshot, filter: &Filter) -> (Severity, String, &'static str) {
    let target = filter.mirred.and_then(|device| snapshot.link(device));
    let advice = match target {
        Some(target) if target.name.starts_with("ifb4") => "That is sqm-scripts' work: stop it",
        _ => "Let it end with \"continue\"",
    };
    let (severity, effect) = match target {
        _ if !filter.takes_all => (Severity::Doubt, "may end classification".into()),
        Some(target) => (
            Severity::Refusal,
            format!("sends every packet to {}", target.name),
        ),
        None => (
            Severity::Refusal,
            "ends classification for every packet".into(),
        ),
    };
    (severity, effect, advice)
}
