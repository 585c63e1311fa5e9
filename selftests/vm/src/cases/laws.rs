// SPDX-License-Identifier: GPL-2.0

//! Each law holds a queue against real TCP.

use crate::bench::modules::{try_unload, MODULE};
use crate::bench::scenario::{run, sampled};
use crate::cases::prelude::*;
use aqm_lab::LinkSummary;

inventory::submit!(File(|suite| {
    suite
        .add(Stock, raqm_keeps_a_full_link_under_10_ms)
        .cost(18);
    let places = ["root", "htb"];
    let tuned = kinds_with(&["flowblind besteffort noecn", "flowblind besteffort ecn"]);
    let tuned = cross(tuned, &places);
    suite
        .each(UserMode, early_signals_hold_a_full_link, tuned)
        .cost(8)
        .sample(3);
    let paper = cross(kinds_with(&["paper noecn", "paper ecn"]), &places);
    suite
        .each(UserMode, early_signals_hold_a_full_link, paper)
        .cost(22)
        .sample(1);
    suite
        .each(
            Stock,
            capacity_is_measured_as_it_changes,
            single_queues_and_defaults(),
        )
        .cost(5)
        .sample(1);
}));

/// How the senders were told to slow down, in packets.
struct Signals {
    early: f64,
    marked: f64,
    at_ceiling: f64,
    at_limit: f64,
}

impl Signals {
    fn of(link: &LinkSummary) -> Result<Self> {
        let growth = |stat| sampled(link, stat).map(|samples| samples.max - samples.min);
        let (at_ceiling, at_limit) = (growth(&shared::OVER_CEILING)?, growth(&shared::OVERLIMIT)?);
        Ok(Self {
            early: growth(&shared::DROPPED)? - at_ceiling - at_limit,
            marked: growth(&shared::ECN_MARK)?,
            at_ceiling,
            at_limit,
        })
    }
}

fn raqm_keeps_a_full_link_under_10_ms() -> Result<()> {
    let traffic = "{ kind = 'iperf3', flows = 4, rtt = '40ms', congestion = 'cubic' }";
    let result = run(
        "raqm bandwidth 20mbit",
        "20mbit",
        "duration = '12s'",
        traffic,
    )?;
    let link = result.steady().link();
    expect("mean delay in ms", link.delay_ms.mean, ..10.0)?;
    expect("utilisation", link.utilisation, 0.9..=1.01)?;
    try_unload(MODULE).context("the module does not unload")
}

fn early_signals_hold_a_full_link(With(subject, place): &With<&str>) -> Result<()> {
    let ecn = subject.words.ends_with(" ecn");
    // The papers' laws start slowly: RAQM's takes one step a second.
    let (from, to) = if subject.words.starts_with("paper") {
        (20, 28)
    } else {
        (6, 12)
    };
    let words = match *place {
        "root" => format!("{subject} bandwidth 10mbit"),
        _ => subject.to_string(),
    };
    let settings =
        format!("duration = {to}\necn = {ecn}\nwindow = [{{ name = 'steady', from = {from} }}]");
    let result = run(
        &words,
        "10mbit",
        &settings,
        "{ kind = 'iperf3', flows = 20, rtt = '100ms' }",
    )?;
    let link = result.steady().link();
    let signals = Signals::of(link)?;
    println!("mean delay in ms: {:.1}", link.delay_ms.mean);
    expect("utilisation", link.utilisation, 0.85..=1.01)?;
    expect("drops at the limit", signals.at_limit, ..=0.0)?;
    let drops = signals.early + signals.at_ceiling;
    if ecn {
        expect(
            "marks' share of the signals",
            signals.marked / (signals.marked + drops),
            0.75..,
        )
    } else {
        expect("marks", signals.marked, ..=0.0)?;
        expect(
            "the law's share of the drops",
            signals.early / drops,
            0.75..,
        )
    }
}

fn capacity_is_measured_as_it_changes(subject: &Subject) -> Result<()> {
    let settings = "duration = 12
        link = [{ rate = '6mbit', changes = [{ at = 4, rate = '2mbit' }, { at = 8, rate = '4mbit' }] }]
        window = [{ name = '6', from = 2, to = 4 }, { name = '2', from = 6, to = 8 }, { name = '4', from = 10 }]";
    let result = run(
        &subject.to_string(),
        "",
        settings,
        "{ kind = 'iperf3', flows = 4, rtt = '40ms' }",
    )?;
    result.windows.iter().try_for_each(|window| {
        let measured = sampled(window.link(), &shared::LINK_RATE)?.p50 * 8e-6;
        let what = format!("link_rate over {} Mbit/s", window.name);
        expect(&what, measured / window.name.parse::<f64>()?, 0.95..=1.05)
    })
}
