// SPDX-License-Identifier: GPL-2.0

//! What a run would trip on, or turn into nonsense. A file with such a fault still opens, so that
//! its other runs can be done.

use super::{require, Checked};
use crate::kinds;
use crate::scenario::{Kind, Link, Options, Qdisc, Rate, Setup, LINK_RATE};
use aqm_tc::Request;
use std::collections::BTreeSet;

const CONGESTION_CONTROLS: &str =
    "bbr bic cdg cubic dctcp highspeed htcp hybla illinois lp nv reno scalable vegas veno westwood yeah";
/// Each takes two of the guest's 262,144 descriptors.
const MAX_SOCKETS: u64 = 130_000;
/// Between two addresses, as Linux has 28,232 ephemeral ports.
const MAX_SOCKETS_ON_A_PATH: u64 = 28_000;

fn unknown(what: &str, typed: &str, known: impl Iterator<Item = &'static str> + Clone) -> String {
    match aqm_tc::nearest(typed, known.clone()) {
        Some(near) => format!("there is no {what} `{typed}`: did you mean `{near}`?"),
        None => format!(
            "there is no {what} `{typed}`; there are {}",
            Vec::from_iter(known).join(", ")
        ),
    }
}

/// The rate that `bandwidth` gives, in bit/s, if it is not the link's own.
fn bandwidth(qdisc: &Qdisc) -> Option<f64> {
    let words = Vec::from_iter(qdisc.words.split_whitespace());
    let named = |word: &&str| word.eq_ignore_ascii_case("bandwidth");
    let text = words.get(words.iter().rposition(named)? + 1)?;
    let rate = aqm_tc::parse_bits_per_second(text).or(text.parse().ok());
    match rate {
        Some(0.0) => Some(f64::INFINITY),
        _ if text.eq_ignore_ascii_case("unlimited") => Some(f64::INFINITY),
        rate => rate,
    }
}

/// Whether the guest has this kind, ours take these options, and the link keeps its rate.
pub(in crate::scenario) fn qdisc(key: &str, qdisc: &Qdisc, link: &Link) -> Checked {
    let name = qdisc.kind();
    if let Some(kind) = kinds::find(name) {
        let rates = link.changes.iter().map(|change| change.rate.0);
        let (slowest, fastest) = rates.fold((link.rate.0, link.rate.0), |(low, high), rate| {
            (low.min(rate), high.max(rate))
        });
        for rate in [slowest, fastest] {
            let line = qdisc.words.replace(LINK_RATE, &Rate(rate).to_string());
            let words = Vec::from_iter(line.split_whitespace().skip(1));
            if let Err(error) = Request::parse(kind, &words, None).and_then(|r| r.settings()) {
                return require(false, key, format!("{name}: {error}"));
            }
        }
    } else if kinds::is_ours(name) {
        return require(false, key, unknown("kind of qdisc", name, kinds::names()));
    }
    require(
        !name.ends_with(aqm_core::uapi::kind::Kind::MULTIQUEUE_SUFFIX) || qdisc.shapes(),
        key,
        format!("`{name}` works only as the root: give it `bandwidth {LINK_RATE}`"),
    )?;
    let holds = !qdisc.shapes() || bandwidth(qdisc).is_none_or(|rate| rate <= link.rate.0);
    let message = format!(
        "this qdisc shapes `{}` itself, so its `bandwidth` must be at most the link's {}: write {LINK_RATE}",
        link.name,
        link.rate.rounded()
    );
    require(holds, key, message)
}

pub(in crate::scenario) fn comparison(setup: &Setup) -> Checked {
    let message = "every link has a `qdisc` of its own, so those to compare are on none";
    let has_room = setup.links.iter().any(|link| link.qdisc.is_none());
    require(has_room, "link.0.qdisc", message)
}

pub(in crate::scenario) fn traffic(setup: &Setup, options: &Options) -> Checked {
    let (mut sockets, mut ports) = (0, BTreeSet::new());
    for (index, (group, options)) in setup.traffic.iter().zip(&options.traffic).enumerate() {
        let key = |word| format!("traffic.{index}.{word}");
        let (name, mut known) = (setup.congestion(group), CONGESTION_CONTROLS.split(' '));
        if !matches!(group.kind, Kind::Udp | Kind::Ping) && !known.any(|known| known == name) {
            let key = match group.congestion {
                Some(_) => key("congestion"),
                None => "congestion".into(),
            };
            let known = CONGESTION_CONTROLS.split(' ');
            return require(false, &key, unknown("congestion control", name, known));
        }
        let (own, count) = match group.arrivals.zip(group.lasts.as_ref()) {
            Some((arrivals, lasts)) => {
                let longest = lasts.bounds().1.min(setup.duration.0);
                ((arrivals * longest) as u64, key("arrivals"))
            }
            None => {
                let connections = options.connections.unwrap_or(1);
                (
                    u64::from(group.flows) * u64::from(connections),
                    key("flows"),
                )
            }
        };
        sockets += own;
        let message =
            format!("all groups may have {MAX_SOCKETS} connections at once, not {sockets}");
        require(sockets <= MAX_SOCKETS, &count, message)?;
        let each = own / group.path_rtts().len().max(1) as u64;
        let message = format!(
            "a group may have {MAX_SOCKETS_ON_A_PATH} connections at once for each `rtt`, not {each}"
        );
        require(each <= MAX_SOCKETS_ON_A_PATH, &count, message)?;
        if let (Kind::Iperf3, Some(stop)) = (group.kind, &group.stop) {
            let start = group.start.as_ref().map_or(0.0, |start| start.bounds().0);
            let seconds = stop.bounds().0 - start;
            let message = "iperf3 runs for whole seconds, from `start` to `stop`";
            require(
                (seconds - seconds.round()).abs() < 1e-6,
                &key("stop"),
                message,
            )?;
        }
        if let (Kind::Udp, Some(host), Some(port), false) =
            (group.kind, options.host, group.port, options.reverse)
        {
            let message = format!("another udp group of host {host} has `port` {port}");
            require(ports.insert((host, port)), &key("port"), message)?;
        }
    }
    Ok(())
}
