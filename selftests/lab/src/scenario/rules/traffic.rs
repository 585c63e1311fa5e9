// SPDX-License-Identifier: GPL-2.0

//! What a group of traffic must satisfy.

use super::{in_range, require, Checked};
use crate::scenario::{Kind, Options, Setup, Traffic, TrafficOptions, ETHERNET_HEADER};

/// Under IP's 65,535 bytes, with any headers. It bounds a GSO packet too.
const MAX_DATAGRAM: u32 = 65_000;
/// What older kernels allow in one `UDP_SEGMENT` call.
const MAX_GSO_SEGMENTS: u32 = 64;
/// The least that Linux takes.
const MIN_MSS: u32 = 88;
/// In bit/s. An emulated guest forwards little more.
const MAX_UDP_RATE: f64 = 5e8;

pub(super) fn check(setup: &Setup, all: &Options, index: usize) -> Checked {
    let (group, options) = (&setup.traffic[index], &all.traffic[index]);
    keys(group, options)?;
    values(setup, all, group)?;
    addressing(all, group, options)?;
    pages(group, options)?;
    if options.quic {
        quic(setup, group, options)?;
    }
    if let Some(mss) = options.mss {
        let headers = ETHERNET_HEADER + all.network.tcp_ip_headers();
        in_range("mss", mss, MIN_MSS..=setup.packet_size - headers, "")?;
    }
    bursts(setup, group, options)
}

/// Each kind has the keys that it needs and no others.
fn keys(group: &Traffic, options: &TrafficOptions) -> Checked {
    use Kind::*;
    const OWN_SOCKETS: &[Kind] = &[Bulk, Short, Web, Udp, Ping];
    let optional: [(&str, bool, &[Kind]); 25] = [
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
        ("interval", group.interval.is_some(), &[Web, Udp, Ping]),
        ("on", group.on.is_some(), &[Udp]),
        ("off", group.off.is_some(), &[Udp]),
        ("reverse", options.reverse, OWN_SOCKETS),
        ("host", options.host.is_some(), OWN_SOCKETS),
        ("dscp", options.dscp.is_some(), OWN_SOCKETS),
        ("ecn", options.ecn.is_some(), OWN_SOCKETS),
        ("burst", options.burst.is_some(), &[Udp]),
        ("key_burst", options.key_burst.is_some(), &[Udp]),
        ("key_every", options.key_every.is_some(), &[Udp]),
        ("gso", options.gso, &[Udp]),
        ("connections", options.connections.is_some(), &[Web]),
        ("max_size", options.max_size.is_some(), &[Short, Web]),
        ("mss", options.mss.is_some(), &[Bulk, Short, Web]),
        ("quic", options.quic, &[Bulk]),
        ("adaptive", options.adaptive, &[Udp]),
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
        Web => (
            group.think.is_some() != group.interval.is_some(),
            "either `think` or `interval`",
        ),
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

fn values(setup: &Setup, all: &Options, group: &Traffic) -> Checked {
    let max_flows = if group.kind == Kind::Iperf3 {
        128
    } else {
        5000
    };
    in_range("flows", group.flows, 1..=max_flows, "")?;
    in_range("rtt", group.rtt.bounds().1, 0.0..=10.0, "s")?;
    let names: Vec<_> = setup.links.iter().map(|link| &link.name).collect();
    let message = format!("`links` must be consecutive ones of {names:?}");
    require(setup.route(group).is_some(), "links", message)?;
    let (first_start, last_start) = group
        .start
        .as_ref()
        .map_or((0.0, 0.0), |start| start.bounds());
    in_range("start", last_start, 0.0..=setup.duration.0, "s")?;
    if let Some(stop) = &group.stop {
        let message = format!("`stop` must be after the start, {first_start}s");
        require(stop.bounds().1 > first_start, "stop", message)?;
    }
    in_range("port", group.port.unwrap_or(1), 1..=u16::MAX, "")?;
    in_range(
        "arrivals",
        group.arrivals.unwrap_or(1.0),
        0.001..=10_000.0,
        "",
    )?;
    in_range("shape", group.shape.unwrap_or(2.0), 1.01..=100.0, "")?;
    if let Some(size) = group.size {
        // The shortest Ethernet frame, with room for IPv6's longer header.
        let min = if all.network.ipv6 { 84 } else { 64 };
        match group.kind {
            Kind::Udp => in_range("size", size, min..=MAX_DATAGRAM, "")?,
            Kind::Ping => in_range("size", size, min..=setup.packet_size, "")?,
            _ => in_range("size", size, 1..=1_000_000_000, "")?,
        }
    }
    for (key, time) in [
        ("interval", group.interval),
        ("think", group.think),
        ("on", group.on),
        ("off", group.off),
    ] {
        in_range(key, time.map_or(1.0, |time| time.0), 1e-4..=86_400.0, "s")?;
    }
    in_range(
        "rate",
        group.rate.map_or(8.0, |rate| rate.0),
        8.0..=MAX_UDP_RATE,
        "bit",
    )
}

fn addressing(all: &Options, group: &Traffic, options: &TrafficOptions) -> Checked {
    in_range("host", options.host.unwrap_or(1), 1..=254, "")?;
    in_range("dscp", options.dscp.unwrap_or(0), 0..=63, "")?;
    let message = "`reverse` traffic needs a link with `reverse = true`";
    require(
        !options.reverse || all.has_reverse_link(),
        "reverse",
        message,
    )?;
    // Routes go by the receiver's address, and these groups share theirs.
    let message = "with a `host` or a reverse link, a group crosses every link: leave out `links`";
    let shares_address = options.host.is_some() || all.has_reverse_link();
    require(group.links.is_empty() || !shares_address, "links", message)?;
    let (nat, ipv6) = (all.network.nat, all.network.ipv6);
    match group.kind {
        Kind::Iperf3 => require(
            !nat && !ipv6,
            "kind",
            "iperf3 traffic allows neither `nat` nor `ipv6`",
        ),
        Kind::Ping => require(
            !nat || options.reverse,
            "kind",
            "a ping passes `nat` only with `reverse = true`",
        ),
        _ => Ok(()),
    }
}

fn quic(setup: &Setup, group: &Traffic, options: &TrafficOptions) -> Checked {
    // Each flow is a process.
    in_range("flows", group.flows, 1..=64, "")?;
    // QUIC's datagrams have at least 1200 bytes.
    let message = "`quic` needs a `packet_size` of at least 1294, and no `offloads`";
    require(
        setup.packet_size >= 1294 && !setup.offloads,
        "quic",
        message,
    )?;
    for (key, given) in [
        ("reverse", options.reverse),
        ("dscp", options.dscp.is_some()),
        ("ecn", options.ecn.is_some()),
        ("mss", options.mss.is_some()),
    ] {
        require(!given, key, format!("`{key}` does not apply to `quic`"))?;
    }
    let name = setup.congestion(group);
    let message = format!("with `quic`, `congestion` must be bbr, cubic or reno, not `{name}`");
    require(
        ["bbr", "cubic", "reno"].contains(&name),
        "congestion",
        message,
    )
}

fn pages(group: &Traffic, options: &TrafficOptions) -> Checked {
    in_range(
        "connections",
        options.connections.unwrap_or(1),
        1..=1000,
        "",
    )?;
    let Some(max_size) = options.max_size else {
        return Ok(());
    };
    let message = "`max_size` needs a `size`, and no `shape`";
    require(
        group.size.is_some() && group.shape.is_none(),
        "max_size",
        message,
    )?;
    in_range(
        "max_size",
        max_size,
        group.size.unwrap_or(1)..=1_000_000_000,
        "",
    )
}

fn bursts(setup: &Setup, group: &Traffic, options: &TrafficOptions) -> Checked {
    let keyed = options.key_burst.is_some();
    for (key, given) in [
        ("key_burst", keyed),
        ("key_every", options.key_every.is_some()),
    ] {
        let complete = keyed && options.key_every.is_some() && options.burst.is_some();
        require(
            !given || complete,
            key,
            "key frames need `burst`, `key_burst` and `key_every`",
        )?;
    }
    in_range("burst", options.burst.unwrap_or(1), 1..=10_000, "")?;
    in_range("key_burst", options.key_burst.unwrap_or(1), 1..=10_000, "")?;
    in_range("key_every", options.key_every.unwrap_or(2), 2..=10_000, "")?;
    let size = group.size.unwrap_or(setup.packet_size);
    if let Some(interval) = group
        .interval
        .filter(|_| options.burst.is_some() || size > setup.packet_size)
    {
        let shortest = options.mean_burst() * f64::from(size) * 8.0 / MAX_UDP_RATE;
        in_range("interval", interval.0, shortest..=86_400.0, "s")?;
    }
    let message = "`adaptive` needs a `burst`, and allows no `gso`";
    let has_frames = options.burst.is_some() && !options.gso;
    require(!options.adaptive || has_frames, "adaptive", message)?;
    if options.gso {
        let message = "`gso` needs `offloads = true` and a `burst`, and allows no `key_burst`";
        require(
            setup.offloads && options.burst.is_some() && !keyed,
            "gso",
            message,
        )?;
        in_range("size", size, 64..=setup.packet_size, "")?;
        let segments = (MAX_DATAGRAM / size).min(MAX_GSO_SEGMENTS);
        in_range("burst", options.burst.unwrap_or(1), 1..=segments, "")?;
    }
    Ok(())
}
