// SPDX-License-Identifier: GPL-2.0

//! The tables of users, totals and events.

use super::query::{Query, Sort, KINDS};
use super::Parts;
use crate::history::notation::{delay, percent, rate, size};
use crate::history::store::{Event, Kind, Load, Usage, User};
use crate::shaping::Way;
use crate::web::page::time;
use crate::web::plot::Ink;
use maud::{html, Markup};
use std::cmp::Reverse;

const PAGE_ROWS: usize = 25;
const EVENT_ROWS: usize = 50;
const SHOWN_ADDRESSES: usize = 2;
/// Bytes that no device accounts for get a row from this share on.
const NOTABLE_REST: f64 = 0.005;

/// The users that have each word of `search` in a name or an address, the busiest first.
pub fn matches<'a>(usage: &'a Usage, search: &str) -> Vec<&'a User> {
    let search = search.to_lowercase();
    let has_words = |user: &&User| {
        let owner = &user.owner;
        let mac = Some(&owner.key).filter(|_| owner.id > 0);
        let texts = [&owner.name, &owner.parent]
            .into_iter()
            .chain(&owner.addresses)
            .chain(mac);
        (search.split_whitespace())
            .all(|word| texts.clone().any(|it| it.to_lowercase().contains(word)))
    };
    usage.users.iter().filter(has_words).collect()
}

/// Draws one page of users. Gives its number, from 0, and how many pages there are.
pub fn users(
    query: &Query,
    (kind, usage): (Kind, &Usage),
    mut users: Vec<&User>,
    leaders: &[&User],
    parts: &mut Parts,
) -> [usize; 2] {
    match query.sort {
        Sort::Total => {}
        Sort::Name => users.sort_by_cached_key(|user| natural(user.label())),
        Sort::Download => users.sort_by_key(|user| Reverse(user.bytes[Way::Download as usize])),
        Sort::Upload => users.sort_by_key(|user| Reverse(user.bytes[Way::Upload as usize])),
    }
    if query.is_reversed {
        users.reverse();
    }
    let pages = users.len().div_ceil(PAGE_ROWS).max(1);
    let page = query.page.min(pages - 1);
    let shown = users.chunks(PAGE_ROWS).nth(page).unwrap_or_default();
    let share = |[up, down]: [u64; 2]| {
        ((up + down) as f64 / (usage.bytes[0] + usage.bytes[1]).max(1) as f64).min(1.0)
    };
    let figures = |bytes @ [up, down]: [u64; 2]| {
        html! {
            td .number { (size(down)) }
            td .number { (size(up)) }
            td .share { meter value=(format!("{:.3}", share(bytes))) aria-hidden="true" {} span { (percent(share(bytes))) } }
        }
    };
    let has_rest = kind == Kind::Device && query.search.is_empty() && page + 1 == pages;
    let rows = html! {
        @for user in shown {
            @let place = leaders.iter().position(|it| std::ptr::eq(*it, *user));
            tr {
                th scope="row" {
                    i class=(place.map_or(Ink::OTHERS, |place| Ink(place as u8)).class()) {}
                    bdi .name { (user.label()) }
                    (particulars(user))
                }
                (figures(user.bytes))
            }
        }
        @if has_rest && share(usage.rest()) >= NOTABLE_REST {
            tr .quiet { th scope="row" { i class=(Ink::OTHERS.class()) {} "Not traced to a device" } (figures(usage.rest())) }
        }
    };
    let noun = KINDS[kind as usize];
    let count = html! {
        @match users.len() {
            0 if !query.search.is_empty() => { "No " (noun) " match the search" }
            0 => { "No " (noun) " had traffic" }
            1 => { "1 " (["device", "class"][kind as usize]) }
            count => { (page * PAGE_ROWS + 1) "–" (page * PAGE_ROWS + shown.len()) " of " (count) " " (noun) }
        }
        ", from " (time(usage.period.from)) " to " (time(usage.period.to)) "."
        @if usage.is_partial { " Only the busiest are kept for so short a time. Search, or zoom out, for the others." }
    };
    parts.insert("rows", rows.into_string());
    parts.insert("count", count.into_string());
    [page, pages]
}

/// A key by which `unit 9` comes before `Unit 10`, and addresses are in order.
fn natural(name: &str) -> Vec<(usize, Vec<u8>)> {
    let name = name.to_lowercase();
    let runs = (name.as_bytes()).chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let key = |run: &[u8]| {
        (
            if run[0].is_ascii_digit() {
                run.len()
            } else {
                usize::MAX
            },
            run.to_vec(),
        )
    };
    runs.map(key).collect()
}

fn particulars(user: &User) -> Markup {
    let owner = &user.owner;
    let addresses = Vec::from_iter(owner.addresses.iter().filter(|&it| it != user.label()));
    let mac = Some(&owner.key).filter(|key| owner.id > 0 && !owner.addresses.contains(key));
    let all = Vec::from_iter(owner.addresses.iter().chain(mac).map(String::as_str));
    html! {
        small title=(all.join("\n")) {
            @if !owner.parent.is_empty() { span { "in " bdi { (owner.parent) } } }
            @if owner.is_group { span { "with the classes in it" } }
            @for address in addresses.iter().take(SHOWN_ADDRESSES) { span { (address) } }
            @if addresses.len() > SHOWN_ADDRESSES { span { "and " (addresses.len() - SHOWN_ADDRESSES) " more" } }
        }
    }
}

pub fn totals([up, down]: &[Load; 2]) -> String {
    type Cell = fn(&Load) -> Option<String>;
    let rows: [(&str, Cell); 8] = [
        ("Bytes", |it| Some(size(it.bytes))),
        ("Mean rate", |it| it.rate().map(rate)),
        ("Peak rate", |it| Some(rate(it.peak as f64))),
        ("Shaper's mean rate", |it| it.bandwidth().map(rate)),
        ("Mean delay here", |it| Some(delay(it.queue_delay()))),
        ("Mean delay beyond", |it| it.delay_beyond().map(delay)),
        ("Worst second's delay", |it| Some(delay(it.worst as f64))),
        ("Packets dropped", |it| Some(percent(it.loss()))),
    ];
    let table = html! {
        table {
            thead { tr { td {} th scope="col" .number { "Download" } th scope="col" .number { "Upload" } } }
            tbody {
                @for (label, cell) in rows {
                    tr {
                        th scope="row" { (label) }
                        @for load in [down, up] {
                            td .number { (cell(load).filter(|_| load.millis > 0).as_deref().unwrap_or("–")) }
                        }
                    }
                }
            }
        }
    };
    table.into_string()
}

pub fn events(events: &[Event]) -> String {
    let list = html! {
        ol {
            @for event in events.iter().rev().take(EVENT_ROWS) {
                li { (time(event.time)) span .tag { (event.kind) } bdi { (event.text) } }
            }
        }
        @if events.is_empty() { p .quiet { "Nothing happened to the shaping in this period." } }
        @if events.len() > EVENT_ROWS {
            p .quiet { "Zoom in to see the " (events.len() - EVENT_ROWS) " before these." }
        }
    };
    list.into_string()
}
