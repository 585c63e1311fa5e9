// SPDX-License-Identifier: GPL-2.0

//! What a scenario must satisfy beyond its types.

use super::setup::{Kind, Qdisc, Setup, Traffic, LINK_RATE};
use std::fmt::Display;
use std::ops::RangeInclusive;

/// A broken rule: the dotted path of the key at fault, and what is wrong.
pub(super) struct Fault {
    pub key: String,
    pub message: String,
}

type Verdict = Result<(), Fault>;

fn require(holds: bool, key: &str, message: impl Display) -> Verdict {
    if holds {
        return Ok(());
    }
    Err(Fault {
        key: key.into(),
        message: message.to_string(),
    })
}

fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
    unit: &str,
) -> Verdict {
    let (word, low, high) = (
        key.rsplit('.').next().unwrap_or(key),
        range.start(),
        range.end(),
    );
    let message = format!("`{word}` must be from {low}{unit} to {high}{unit}, not {value}{unit}");
    require(range.contains(&value), key, message)
}

fn distinct<'a>(table: &str, names: impl Iterator<Item = &'a String>) -> Verdict {
    let mut seen = Vec::new();
    for (index, name) in names.enumerate() {
        let message =
            format!("another `{table}` is called `{name}`: give this one a `name` of its own");
        require(
            !seen.contains(&name),
            &format!("{table}.{index}.name"),
            message,
        )?;
        seen.push(name);
    }
    Ok(())
}

/// The words become one line of a `tc` batch.
fn words(key: &str, qdisc: &Qdisc, rate_changes: bool) -> Verdict {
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

pub(super) fn check(setup: &Setup, qdiscs: &[Qdisc]) -> Verdict {
    let end = setup.duration.0;
    within("duration", end, 0.1..=86_400.0, "s")?;
    within("packet_size", setup.packet_size, 200..=9014, "")?;
    within("sample", setup.sample.0, (end / 1e7).max(1e-4)..=end, "s")?;
    within("link", setup.links.len(), 1..=8, " entries")?;
    within("traffic", setup.traffic.len(), 1..=64, " entries")?;
    within("qdisc", qdiscs.len(), 1..=64, " entries")?;
    distinct("link", setup.links.iter().map(|link| &link.name))?;
    distinct("traffic", setup.traffic.iter().map(|group| &group.name))?;
    distinct("window", setup.windows.iter().map(|window| &window.name))?;
    distinct("qdisc", qdiscs.iter().map(|qdisc| &qdisc.name))?;

    let changing =
        (setup.links.iter()).any(|link| link.qdisc.is_none() && !link.changes.is_empty());
    for (index, qdisc) in qdiscs.iter().enumerate() {
        words(&format!("qdisc.{index}.words"), qdisc, changing)?;
    }
    for (index, link) in setup.links.iter().enumerate() {
        if let Some(own) = &link.qdisc {
            words(
                &format!("link.{index}.qdisc"),
                &Qdisc::new(own),
                !link.changes.is_empty(),
            )?;
        }
        let mut since = 0.0;
        for (step, change) in link.changes.iter().enumerate() {
            within(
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
        within(&format!("window.{index}.to"), to, 0.0..=end, "s")?;
        require(
            from < to,
            &format!("window.{index}.from"),
            format!("`from` must be before {to}s"),
        )?;
    }
    for (index, group) in setup.traffic.iter().enumerate() {
        (keys(group).and_then(|()| values(setup, group))).map_err(|fault| Fault {
            key: format!("traffic.{index}.{}", fault.key),
            ..fault
        })?;
    }
    Ok(())
}

/// Each kind has the keys that it needs and no others.
fn keys(group: &Traffic) -> Verdict {
    use Kind::*;
    let optional: [(&str, bool, &[Kind]); 12] = [
        ("flows", group.flows != 1, &[Bulk, Iperf3, Web, Udp, Ping]),
        (
            "port",
            group.port.is_some(),
            &[Bulk, Iperf3, Short, Web, Udp],
        ),
        (
            "congestion",
            group.congestion.is_some(),
            &[Bulk, Iperf3, Short, Web],
        ),
        ("arrivals", group.arrivals.is_some(), &[Short]),
        ("lasts", group.lasts.is_some(), &[Short]),
        ("size", group.size.is_some(), &[Short, Web, Udp, Ping]),
        ("shape", group.shape.is_some(), &[Short, Web]),
        ("think", group.think.is_some(), &[Web]),
        ("rate", group.rate.is_some(), &[Udp]),
        ("interval", group.interval.is_some(), &[Udp, Ping]),
        ("on", group.on.is_some(), &[Udp]),
        ("off", group.off.is_some(), &[Udp]),
    ];
    let kind = format!("{:?}", group.kind).to_lowercase();
    for (key, given, kinds) in optional {
        let message = format!("`{key}` does not apply to {kind} traffic");
        require(!given || kinds.contains(&group.kind), key, message)?;
    }
    let (complete, needs) = match group.kind {
        Short => (
            group.arrivals.is_some() && group.size.is_some() != group.lasts.is_some(),
            "`arrivals`, and either `size` or `lasts`",
        ),
        Web => (group.think.is_some(), "`think`"),
        Udp => (
            group.rate.is_some() != group.interval.is_some()
                && group.on.is_some() == group.off.is_some(),
            "either `rate` or `interval`, and both or neither of `on` and `off`",
        ),
        Iperf3 => (
            ([Some(&group.rtt), group.start.as_ref(), group.stop.as_ref()]
                .into_iter()
                .flatten())
            .all(|spread| spread.bounds().0 == spread.bounds().1),
            "one `rtt`, `start` and `stop` for all its flows",
        ),
        Bulk | Ping => (true, ""),
    };
    require(complete, "kind", format!("{kind} traffic needs {needs}"))
}

fn values(setup: &Setup, group: &Traffic) -> Verdict {
    let most_flows = if group.kind == Kind::Iperf3 {
        128
    } else {
        5000
    };
    within("flows", group.flows, 1..=most_flows, "")?;
    within("rtt", group.rtt.bounds().1, 0.0..=10.0, "s")?;
    let names: Vec<_> = setup.links.iter().map(|link| &link.name).collect();
    let message = format!("`links` must be consecutive ones of {names:?}");
    require(setup.route(group).is_some(), "links", message)?;
    let (first_start, last_start) = group
        .start
        .as_ref()
        .map_or((0.0, 0.0), |start| start.bounds());
    within("start", last_start, 0.0..=setup.duration.0, "s")?;
    if let Some(stop) = &group.stop {
        let message = format!("`stop` must be after the start, {first_start}s");
        require(stop.bounds().1 > first_start, "stop", message)?;
    }
    within("port", group.port.unwrap_or(1), 1..=u16::MAX, "")?;
    within(
        "arrivals",
        group.arrivals.unwrap_or(1.0),
        0.001..=10_000.0,
        "",
    )?;
    within("shape", group.shape.unwrap_or(2.0), 1.01..=100.0, "")?;
    if let Some(size) = group.size {
        match group.kind {
            Kind::Udp | Kind::Ping => within("size", size, 64..=setup.packet_size, "")?,
            _ => within("size", size, 1..=1_000_000_000, "")?,
        }
    }
    for (key, time) in [
        ("interval", group.interval),
        ("think", group.think),
        ("on", group.on),
        ("off", group.off),
    ] {
        within(key, time.map_or(1.0, |time| time.0), 1e-4..=86_400.0, "s")?;
    }
    within(
        "rate",
        group.rate.map_or(8.0, |rate| rate.0),
        8.0..=5e8,
        "bit",
    )
}
