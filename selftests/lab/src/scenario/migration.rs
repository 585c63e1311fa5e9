// SPDX-License-Identifier: GPL-2.0

//! Rewrites a qdisc's words from a scenario of version 1, so that they mean what they did.
//!
//! In version 1 the order of words did not matter, and `raqm` had one queue and a target of 5 ms.

use super::LINK_RATE;
use crate::kinds;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{DIFFSERV, FLOWS, FLOW_MODE, RTT, TARGET};
use aqm_tc::{link_types, presets, Request};

/// The same qdisc in today's words. A mistake is left in them, for the rules to report.
pub(super) fn from_version_1(line: &str) -> String {
    let mut words = line.split_whitespace();
    let Some((name, kind)) = words.next().and_then(|it| Some((it, kinds::find(it)?))) else {
        return line.into();
    };
    let options = in_order_of_precedence(&Vec::from_iter(words));
    let defaults = settings(kind, &options).map(|settings| former_defaults(&settings));
    let mut line = vec![name];
    line.extend(options.split_whitespace());
    line.extend(defaults.into_iter().flatten());
    line.join(" ")
}

/// `raw` gave way to a link type, and both to named options, as did a round trip's name. VLAN tags
/// were added last.
fn in_order_of_precedence(words: &[&str]) -> String {
    let (mut round_trip, mut raw, mut link_type) = (String::new(), "", "");
    let (mut named, mut tags) = (Vec::new(), Vec::new());
    for (index, &typed) in words.iter().enumerate() {
        let word = typed.to_ascii_lowercase();
        let is_reset = (words.get(index + 1)).is_some_and(|it| it.eq_ignore_ascii_case("auto"));
        match word.as_str() {
            "gateway" => named.push(typed),
            "raw" if !is_reset => raw = typed,
            "ether-vlan" => tags.push(typed),
            "interplanetary" => round_trip = "rtt 10s target 10s".into(),
            _ if link_types().any(|(link, _)| link == word) => link_type = typed,
            _ => match presets().find(|(preset, _)| *preset == word) {
                Some((_, meaning)) => round_trip = meaning,
                None => named.push(typed),
            },
        }
    }
    [vec![&round_trip, raw, link_type], named, tags]
        .concat()
        .join(" ")
}

fn settings(kind: &'static Kind, options: &str) -> Option<Settings> {
    let options = options.replace(LINK_RATE, "1mbit");
    let words = Vec::from_iter(options.split_whitespace());
    Request::parse(kind, &words, None).ok()?.settings().ok()
}

/// The words for the defaults that were in effect and have changed.
fn former_defaults(settings: &Settings) -> Vec<&'static str> {
    if settings.kind().name != "raqm" || settings.is_paper() {
        return Vec::new();
    }
    let has_mode = settings
        .given(&FLOW_MODE)
        .or(settings.given(&FLOWS))
        .is_some();
    let follows_rtt = settings.given(&RTT).is_some() && settings.given(&TARGET).is_none();
    let words = [
        (!has_mode).then_some("flowblind"),
        settings.given(&DIFFSERV).is_none().then_some("besteffort"),
        follows_rtt.then_some("target 5ms"),
    ];
    words.into_iter().flatten().collect()
}
