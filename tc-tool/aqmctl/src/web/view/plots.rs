// SPDX-License-Identifier: GPL-2.0

//! The three plots, their legend, and what the cursor reads from them.

use super::{Parts, Query};
use crate::history::notation::{delay, percent, rate};
use crate::history::store::{Kind, Load, Peak, Period, Reader, Series, User};
use crate::shaping::Way;
use crate::web::page::time;
use crate::web::plot::{Frame, Ink, Trace, MARGINS};
use crate::web::verdict::delay_limit;
use anyhow::Result;
use maud::{html, Markup, PreEscaped};
use serde_json::{json, Value};

const COLUMN_PIXELS: u32 = 3;
/// Bytes a second in Mbit/s, and microseconds in ms.
const MEGABITS: f64 = 8e-6;
const MILLIS: f64 = 1e-3;
/// The least top of the delay's scale, so that a calm link looks calm.
const CALM_MILLIS: f64 = 20.0;
/// What is shown to either side of the worst moment.
const AROUND_PEAK: i64 = 150;

/// Those who get a colour, from users that are sorted by their bytes. The colours go by name, so
/// they stay as the ranks change.
pub fn leaders<'a>(users: &[&'a User]) -> Vec<&'a User> {
    let leaves = users.iter().copied().filter(|user| !user.owner.is_group);
    let mut leaders = Vec::from_iter(leaves.take(Ink::USERS.into()));
    leaders.sort_by_key(|user| user.label());
    leaders
}

fn trace(series: &Series, ink: Ink, value: impl Fn(usize, &[Load; 2]) -> Option<f64>) -> Trace<'_> {
    let values = series
        .loads
        .iter()
        .enumerate()
        .map(|(column, loads)| value(column, loads));
    Trace {
        ink,
        series,
        values: values.collect(),
    }
}

/// Draws the parts, and gives what the script needs for the cursor.
pub fn draw(
    reader: &Reader,
    interface: &str,
    query: &Query,
    period: Period,
    (kind, leaders): (Kind, &[&User]),
    parts: &mut Parts,
) -> Result<Value> {
    let columns = i64::from(query.width / COLUMN_PIXELS);
    let fine = reader.series(interface, None, period, columns)?;
    let stacked = reader.series(interface, leaders.first().map(|_| kind), period, columns)?;
    let shares = leaders.iter().map(|user| reader.shares(&stacked, user));
    let shares = shares.collect::<Result<Vec<_>>>()?;
    let frame = Frame {
        period,
        width: query.width,
        zone: query.zone,
    };

    let throughput = |way: Way| {
        let way = way as usize;
        let total = trace(&stacked, Ink::OTHERS, |_, loads| {
            Some(loads[way].rate()? * MEGABITS)
        });
        let layers = (0..shares.len()).rev().map(|layer| {
            trace(&stacked, Ink(layer as u8), |column, loads| {
                let bytes: u64 = shares[..=layer].iter().map(|it| it[column][way]).sum();
                Some(loads[way].per_second(bytes.min(loads[way].bytes))? * MEGABITS)
            })
        });
        let shaper = trace(&fine, Ink::SHAPER, |_, loads| {
            Some(loads[way].bandwidth()? * MEGABITS)
        });
        frame.draw(
            &Vec::from_iter([total].into_iter().chain(layers)),
            &[shaper],
            0.01,
            false,
        )
    };
    let is_watched = |loads: &[Load; 2]| loads.iter().any(|load| load.millis > 0);
    let worst = trace(&fine, Ink::WORST, |_, loads| {
        is_watched(loads).then(|| loads[0].worst.max(loads[1].worst) as f64 * MILLIS)
    });
    let means = [(Way::Upload, Ink::UPLOAD), (Way::Download, Ink::DOWNLOAD)].map(|(way, ink)| {
        trace(&fine, ink, |_, loads| {
            let load = &loads[way as usize];
            (load.millis > 0).then(|| load.delay() * MILLIS)
        })
    });
    let key = |ink: Ink, label: &str| html! { span .key { i class=(ink.class()) {} (label) } };
    let plots = html! {
        @for (title, way) in [("Download", Way::Download), ("Upload", Way::Upload)] {
            figure {
                figcaption { b { (title) } " Mbit/s" (key(Ink::SHAPER, "shaper")) }
                div aria-hidden="true" { (PreEscaped(throughput(way)?)) }
            }
        }
        figure {
            figcaption {
                b { "Delay" } " ms"
                (key(Ink::DOWNLOAD, "down")) (key(Ink::UPLOAD, "up")) (key(Ink::WORST, "worst second"))
            }
            div aria-hidden="true" { (PreEscaped(frame.draw(&[worst], &means, CALM_MILLIS, true)?)) }
        }
        @if !fine.loads.iter().any(is_watched) { p .empty { "Nothing was recorded in this period." } }
    };
    let legend = html! {
        @for (ink, user) in (0..).map(Ink).zip(leaders) {
            li { i class=(ink.class()) {} bdi { (user.label()) } }
        }
        li { i class=(Ink::OTHERS.class()) {} @if leaders.is_empty() { "all traffic" } @else { "others" } }
    };
    let peak = reader.peak(interface, &fine)?;
    let totals = reader.totals(interface, period)?;
    let peak = peak.map(|peak| peak_sentence(&peak, &totals[peak.way as usize], period));
    parts.insert("plots", plots.into_string());
    parts.insert("legend", legend.into_string());
    parts.insert("peak", peak.unwrap_or_default().into_string());

    let users = (0..)
        .map(Ink)
        .zip(leaders)
        .zip(&shares)
        .map(|((ink, user), shares)| {
            let cells = shares.iter().zip(&stacked.loads).map(|(bytes, loads)| {
                let cell = |way: usize| loads[way].per_second(bytes[way]).map(rate);
                (*bytes != [0; 2]).then(|| [cell(1), cell(0)])
            });
            row(user.label(), Some(ink), &stacked, cells)
        });
    let link = |label: &str, cell: fn(&Load) -> Option<String>| {
        let cells = fine.loads.iter().map(|[up, down]| {
            let cells = [down, up].map(|load| cell(load).filter(|_| load.millis > 0));
            cells.iter().any(Option::is_some).then_some(cells)
        });
        row(label, None, &fine, cells)
    };
    let rows = [link("All traffic", |it| it.rate().map(rate))]
        .into_iter()
        .chain(users)
        .chain([
            link("Shaper", |it| it.bandwidth().map(rate)),
            link("Delay here", |it| Some(delay(it.queue_delay()))),
            link("Delay beyond", |it| it.delay_beyond().map(delay)),
            link("Worst second", |it| Some(delay(it.worst as f64))),
            link("Dropped", |it| (it.drops > 0).then(|| percent(it.loss()))),
        ]);
    Ok(json!({ "margins": MARGINS, "step": fine.step, "rows": Vec::from_iter(rows) }))
}

/// A line of the readout, with its two cells for each column.
fn row(
    label: &str,
    ink: Option<Ink>,
    series: &Series,
    cells: impl Iterator<Item = Option<[Option<String>; 2]>>,
) -> Value {
    json!({
        "label": label,
        "swatch": ink.map(Ink::class),
        "start": series.start,
        "step": series.step,
        "cells": Vec::from_iter(cells),
    })
}

fn peak_sentence(peak: &Peak, load: &Load, shown: Period) -> Markup {
    let (way, worst) = (peak.way.name(), peak.delay as f64);
    let (from, to) = (
        (peak.period.from - AROUND_PEAK).max(0),
        peak.period.to + AROUND_PEAK,
    );
    html! {
        @if worst > delay_limit(load) {
            "The delay rose to " b { (delay(worst)) } " for " (way) "s at " (time(peak.period.from)) "."
            @if let Some((name, share)) = &peak.busiest {
                " " b { bdi { (name) } } " had " (percent(*share)) " of them then."
            }
            @if shown.length() > 2 * (to - from) {
                " " button #moment data-from=(from) data-to=(to) { "Show that moment" }
            }
        } @else {
            "The delay stayed low in this period. Its worst second had " b { (delay(worst)) } "."
        }
    }
}
