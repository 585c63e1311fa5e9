// SPDX-License-Identifier: GPL-2.0

//! What a scenario must satisfy beyond its types.

pub(super) mod doubts;
mod traffic;

use super::options::{Options, Pause, QdiscOptions};
use super::setup::{Link, Qdisc, Setup, ETHERNET_HEADER, LINK_RATE};
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;

/// A broken rule: the dotted path of the key at fault, and what is wrong.
pub(super) struct Fault {
    pub key: String,
    pub message: String,
}

type Checked = Result<(), Fault>;

fn require(holds: bool, key: &str, message: impl Display) -> Checked {
    if holds {
        return Ok(());
    }
    Err(Fault {
        key: key.into(),
        message: message.to_string(),
    })
}

fn in_range<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
    unit: &str,
) -> Checked {
    let (word, low, high) = (
        key.rsplit('.').next().unwrap_or(key),
        range.start(),
        range.end(),
    );
    let message = format!("`{word}` must be from {low}{unit} to {high}{unit}, not {value}{unit}");
    require(range.contains(&value), key, message)
}

fn distinct<'a>(table: &str, names: impl Iterator<Item = &'a String>) -> Checked {
    let mut seen = BTreeSet::new();
    for (index, name) in names.enumerate() {
        let message =
            format!("another `{table}` is called `{name}`: give this one a `name` of its own");
        require(seen.insert(name), &format!("{table}.{index}.name"), message)?;
    }
    Ok(())
}

/// The words become one line of a `tc` batch.
fn words(key: &str, qdisc: &Qdisc, rate_changes: bool) -> Checked {
    let one_line = !qdisc.kind().is_empty() && !qdisc.words.contains(['\n', '\r', '#', '\\']);
    require(
        one_line,
        key,
        "a qdisc is its kind and options, on one line",
    )?;
    let follows = !(rate_changes && qdisc.shapes()) || qdisc.words.contains(LINK_RATE);
    require(
        follows,
        key,
        format!("the link's rate changes, so write the qdisc's as {LINK_RATE}"),
    )
}

/// The bounds on a scenario's size, which come before any work that grows with it.
pub(super) fn check_sizes(setup: &Setup, qdiscs: &[Qdisc]) -> Checked {
    let end = setup.duration.0;
    in_range("duration", end, 0.1..=86_400.0, "s")?;
    in_range("packet_size", setup.packet_size, 200..=9014, "")?;
    in_range("sample", setup.sample.0, (end / 1e7).max(1e-4)..=end, "s")?;
    in_range("link", setup.links.len(), 1..=8, " entries")?;
    in_range("traffic", setup.traffic.len(), 1..=64, " entries")?;
    in_range("qdisc", qdiscs.len(), 1..=64, " entries")?;
    in_range("window", setup.windows.len(), 1..=1000, " entries")?;
    distinct("link", setup.links.iter().map(|link| &link.name))?;
    distinct("traffic", setup.traffic.iter().map(|group| &group.name))?;
    distinct("window", setup.windows.iter().map(|window| &window.name))?;
    distinct("qdisc", qdiscs.iter().map(|qdisc| &qdisc.name))
}

/// The qdisc on each link that has none of its own, with the key of its words.
pub(super) fn compared<'a>(
    index: usize,
    (qdisc, QdiscOptions { reverse }): &'a (Qdisc, QdiscOptions),
    setup: &'a Setup,
    options: &'a Options,
) -> impl Iterator<Item = (String, Qdisc, &'a Link)> {
    let links = (setup.links.iter().zip(&options.links)).filter(|(link, _)| link.qdisc.is_none());
    links.map(
        move |(link, options)| match reverse.as_ref().filter(|_| options.reverse) {
            Some(reverse) => (format!("qdisc.{index}.reverse"), Qdisc::new(reverse), link),
            None => (format!("qdisc.{index}.words"), qdisc.clone(), link),
        },
    )
}

/// The same for the links that have their own.
pub(super) fn fixed(setup: &Setup) -> impl Iterator<Item = (String, Qdisc, &Link)> {
    setup.links.iter().enumerate().filter_map(|(index, link)| {
        Some((
            format!("link.{index}.qdisc"),
            Qdisc::new(link.qdisc.as_ref()?),
            link,
        ))
    })
}

pub(super) fn check_qdisc(
    index: usize,
    entry: &(Qdisc, QdiscOptions),
    setup: &Setup,
    options: &Options,
) -> Checked {
    let key = |word| format!("qdisc.{index}.{word}");
    words(&key("words"), &entry.0, false)?;
    let message = "`reverse` needs a link with `reverse = true`";
    require(
        entry.1.reverse.is_none() || options.has_reverse_link(),
        &key("reverse"),
        message,
    )?;
    compared(index, entry, setup, options)
        .try_for_each(|(key, qdisc, link)| words(&key, &qdisc, !link.changes.is_empty()))
}

/// All groups share the tunnel's one path.
fn tunnel(setup: &Setup, options: &Options) -> Checked {
    let message = "`wireguard` needs IPv4";
    require(!options.network.ipv6, "wireguard", message)?;
    let (rtt, _) = setup.traffic[0].rtt.bounds();
    for (index, (group, options)) in setup.traffic.iter().zip(&options.traffic).enumerate() {
        let key = |word| format!("traffic.{index}.{word}");
        let message = "with `wireguard`, all groups have one `rtt`";
        require(group.rtt.bounds() == (rtt, rtt), &key("rtt"), message)?;
        for (word, given) in [
            ("links", !group.links.is_empty()),
            ("ecn", options.ecn.is_some()),
        ] {
            let message = format!("`{word}` does not apply inside `wireguard`");
            require(!given, &key(word), message)?;
        }
    }
    require(!setup.ecn, "ecn", "`ecn` does not apply inside `wireguard`")
}

fn network(setup: &Setup, options: &Options) -> Checked {
    let network = options.network;
    in_range(
        "first_window",
        network.first_window.unwrap_or(1),
        1..=1000,
        "",
    )?;
    let message = "`nat` needs a link with `reverse = true`, and IPv4";
    require(
        !network.nat || (options.has_reverse_link() && !network.ipv6),
        "nat",
        message,
    )?;
    if network.ipv6 {
        // IPv6's least MTU is 1280.
        in_range("packet_size", setup.packet_size, 1294..=9014, "")?;
    }
    if network.wireguard.is_some() {
        tunnel(setup, options)?;
    }
    let host_mtu = setup.packet_size - ETHERNET_HEADER;
    for (index, link) in options.links.iter().enumerate() {
        let key = |word| format!("link.{index}.{word}");
        let is_last = index > 0 && index == options.links.len() - 1;
        let message = "only the last link can have `reverse`, and another must come before it";
        require(!link.reverse || is_last, &key("reverse"), message)?;
        in_range(
            &key("mtu"),
            link.mtu.unwrap_or(host_mtu),
            host_mtu..=65_535,
            "",
        )?;
        if let Some(Pause { open, shut }) = link.pause {
            // taprio counts an entry's nanoseconds, and their sum, in 31 bits.
            in_range(&key("pause.open"), open.0, 0.001..=1.0, "s")?;
            in_range(&key("pause.shut"), shut.0, 0.001..=1.0, "s")?;
        }
    }
    Ok(())
}

pub(super) fn check(setup: &Setup, options: &Options) -> Checked {
    let end = setup.duration.0;
    network(setup, options)?;
    fixed(setup)
        .try_for_each(|(key, qdisc, link)| words(&key, &qdisc, !link.changes.is_empty()))?;
    for (index, link) in setup.links.iter().enumerate() {
        let mut since = 0.0;
        for (step, change) in link.changes.iter().enumerate() {
            in_range(
                &format!("link.{index}.changes.{step}.at"),
                change.at.0,
                since..=end,
                "s",
            )?;
            since = change.at.0;
        }
    }
    for (index, window) in setup.windows.iter().enumerate() {
        let (from, to) = setup.span(window);
        in_range(&format!("window.{index}.to"), to, 0.0..=end, "s")?;
        require(
            from < to,
            &format!("window.{index}.from"),
            format!("`from` must be before {to}s"),
        )?;
    }
    for index in 0..setup.traffic.len() {
        traffic::check(setup, options, index).map_err(|fault| Fault {
            key: format!("traffic.{index}.{}", fault.key),
            ..fault
        })?;
    }
    Ok(())
}
