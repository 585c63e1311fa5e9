// SPDX-License-Identifier: GPL-2.0

//! Whether the link is well, in a sentence.

use super::page::time;
use crate::history::notation::{delay, percent, rate};
use crate::history::store::{Load, Period, Reader, Status};
use crate::shaping::Way;
use anyhow::Result;
use maud::{html, Markup};

/// The seconds that are judged, and those after which a recorder that is silent has stalled.
const WINDOW: i64 = 10;
const STALE: i64 = 30;
/// The delay, in microseconds, at which calls and games begin to suffer. A slow link is allowed the
/// time of a few full packets.
const HIGH_DELAY: f64 = 30e3;
const FEW_PACKETS: f64 = 4.0 * 1514.0;
/// A loss that no sender which heeds it would cause, and the fewest drops that show it.
const HIGH_LOSS: f64 = 0.2;
const MIN_DROPS: u64 = 100;

/// Nobody is called the busiest while less than this part of the rate is in use.
const BUSY: f64 = 0.05;

/// What writes the history.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Running,
    Stopped,
    /// Nothing does, as it is a copy.
    Copy,
}

pub struct Verdict {
    /// `well`, `poor`, `bad` or `unknown`.
    pub mood: &'static str,
    pub sentence: String,
    pub detail: Markup,
}

fn verdict(mood: &'static str, sentence: impl Into<String>, detail: Markup) -> Verdict {
    let sentence = sentence.into();
    Verdict {
        mood,
        sentence,
        detail,
    }
}

/// The delay above which a direction is slow.
pub fn delay_limit(load: &Load) -> f64 {
    (load.bandwidth()).map_or(HIGH_DELAY, |rate| HIGH_DELAY.max(FEW_PACKETS / rate * 1e6))
}

pub fn is_current(status: &Status, now: i64) -> bool {
    (now - status.time).abs() <= STALE
}

pub fn judge(reader: &Reader, interface: Option<&str>, source: Source) -> Result<Verdict> {
    let start = html! { code { "systemctl start aqmctl" } " starts it." };
    let Some(interface) = interface else {
        let detail = match source {
            Source::Running => html! {
                "The daemon has only just started, or its file says " code { "history = false" } "."
            },
            Source::Stopped => {
                html! { "The daemon that keeps the history is not running. " (start) }
            }
            Source::Copy => html! { "This copy of a history is empty." },
        };
        return Ok(verdict("unknown", "There is no data yet.", detail));
    };
    let status = reader.status(interface)?;
    let extent = reader.extent()?.map(|extent| extent.to.min(reader.now));
    let last = status.as_ref().map(|it| it.time).or(extent);
    let since = html! { @if let Some(last) = last { "The record ends at " (time(last)) ". " } };
    Ok(
        match (source, status.filter(|it| is_current(it, reader.now))) {
            (Source::Stopped, _) => verdict(
                "bad",
                "The daemon has stopped.",
                html! { (since) "The link may not be shaped. " (start) },
            ),
            (Source::Running, None) => verdict(
                "unknown",
                format!("Nothing is being recorded of {interface}."),
                html! { (since) "The daemon runs, and its log may say why." },
            ),
            (Source::Running, Some(status)) => match fault(interface, &status) {
                Some(fault) => fault,
                None => traffic(reader, interface, false)?,
            },
            (Source::Copy, _) => traffic(reader, interface, true)?,
        },
    )
}

fn fault(interface: &str, status: &Status) -> Option<Verdict> {
    let cause = html! {
        @for fault in status.faults.iter().take(3) { (fault) " " }
        code { "aqmctl status" } " says more."
    };
    let sentence = match &status.unshaped[..] {
        _ if !status.is_present => format!("The link is down: there is no device {interface}."),
        [way] => format!("The link's {way}s are not shaped."),
        [_, ..] => "The link is not shaped.".into(),
        [] if status.is_silent => {
            let detail = html! { "Nothing beyond the link answers the probes." };
            return Some(verdict("bad", "The link may be down.", detail));
        }
        [] if status.faults.is_empty() => {
            let (cause, remedy) = status.doubts.first()?;
            let detail = html! { "It seems that " (cause) ". " (remedy) };
            return Some(verdict(
                "poor",
                "The link's rate may be set too high.",
                detail,
            ));
        }
        [] => "The shaping is not as the file asks.".into(),
    };
    Some(verdict("bad", sentence, cause))
}

fn traffic(reader: &Reader, interface: &str, is_copy: bool) -> Result<Verdict> {
    let period = Period {
        from: reader.now - WINDOW,
        to: reader.now + 1,
    };
    let loads = reader.totals(interface, period)?;
    if loads.iter().all(|load| load.millis == 0) {
        let detail = html! { "Nothing of this link was measured in the last seconds." };
        return Ok(verdict("unknown", "There is no data yet.", detail));
    }
    let [up, down] = &loads;
    let fullness = |load: &Load| load.bytes as f64 / load.allowed.max(1) as f64;
    let way =
        Way::BOTH[usize::from(down.delay() / delay_limit(down) >= up.delay() / delay_limit(up))];
    let is_lossy = |&way: &Way| {
        let load = &loads[way as usize];
        load.loss() > HIGH_LOSS && load.drops >= MIN_DROPS
    };
    let (load, lossy) = (&loads[way as usize], Way::BOTH.into_iter().find(is_lossy));
    let (link, is) = match is_copy {
        true => ("At the end of this record the link", "was"),
        false => ("The link", "is"),
    };
    let (mood, state, way) = if load.delay() > delay_limit(load) {
        let place = match load.delay_beyond() > Some(load.queue_delay()) {
            true => "beyond this router",
            false => "in this router",
        };
        ("poor", format!("slow: {}s queue {place}", way.name()), way)
    } else if let Some(way) = lossy {
        ("poor", format!("overloaded with {}s", way.name()), way)
    } else {
        (
            "well",
            "well".into(),
            Way::BOTH[usize::from(fullness(down) >= fullness(up))],
        )
    };
    let busiest = reader.busiest(interface, way, period)?;
    let detail = html! {
        b { (rate(down.rate().unwrap_or(0.0))) } " down and " b { (rate(up.rate().unwrap_or(0.0))) } " up, with "
        b { (delay(up.delay().max(down.delay()))) } " of delay"
        @if let Some(way) = lossy { " and " b { (percent(loads[way as usize].loss())) } " loss" }
        "."
        @if let Some((name, _)) = busiest.filter(|_| fullness(&loads[way as usize]) > BUSY) {
            " " bdi { (name) } " " (is) " the busiest."
        }
    };
    Ok(verdict(mood, format!("{link} {is} {state}."), detail))
}
