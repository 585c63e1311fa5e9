// SPDX-License-Identifier: GPL-2.0

//! The page's frame: its controls, and the places for the parts that `view` draws.

use maud::{html, Markup, DOCTYPE};

pub const STYLE: &str = include_str!("page.css");
pub const SCRIPT: &str = include_str!("page.js");

/// Each button's label, and the seconds up to now that it shows.
const SPANS: [(&str, &str); 7] = [
    ("Live", "300"),
    ("Hour", "3600"),
    ("Last night", "night"),
    ("Day", "86400"),
    ("Week", "604800"),
    ("Month", "2592000"),
    ("Year", "31536000"),
];

/// A time, which the script writes in the reader's own zone and language.
pub fn time(seconds: i64) -> Markup {
    html! { time data-at=(seconds) {} }
}

pub fn html(token: &str) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "aqmctl" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href={ "page.css?token=" (token) };
                script defer src={ "page.js?token=" (token) } {}
            }
            body {
                main {
                    header {
                        div #verdict role="status" { h1 { "Reading the history…" } }
                        select #interface aria-label="Interface" hidden {}
                    }
                    p #numbers {}
                    noscript { p { "This page needs JavaScript. \"aqmctl history\" prints the same." } }
                    div #record hidden {
                        (period())
                        section .card aria-label="Throughput and delay" {
                            div #chart tabindex="0" role="group" aria-describedby="hint"
                                aria-label="Plots of download, upload and delay" {
                                div #plots {}
                                div #selection hidden {}
                                div #cursor hidden {}
                                div #readout role="status" hidden {}
                            }
                            ul #legend {}
                            p #peak {}
                            p #hint .quiet {
                                "Drag across a plot to zoom in. "
                                span { "With the keyboard, ← and → move through the plots, Enter zooms in and − zooms out." }
                            }
                        }
                        (users())
                        div .pair {
                            section .card { h2 { "Totals" } div #totals {} }
                            section .card { h2 { "Events" } div #events {} }
                        }
                    }
                }
            }
        }
    };
    page.into_string()
}

fn period() -> Markup {
    html! {
        nav aria-label="Period" {
            div .switch #spans {
                @for (label, span) in SPANS { button data-span=(span) { (label) } }
            }
            div #steps {
                button #earlier aria-label="Earlier" title="Earlier" { "‹" }
                button #pick aria-expanded="false" aria-controls="times" title="Choose the times" {}
                button #later aria-label="Later" title="Later" { "›" }
                button #wider { "Zoom out" }
            }
            form #times hidden {
                label { "From " input #from type="datetime-local" required; }
                label { "To " input #to type="datetime-local" required; }
                button { "Show" }
            }
        }
    }
}

fn users() -> Markup {
    html! {
        section .card aria-labelledby="who" {
            div .bar {
                h2 #who { "Who used it" }
                div .switch #kinds {
                    button data-kind="devices" { "Devices" }
                    button data-kind="classes" { "Classes" }
                }
                input #search type="search" maxlength="200" placeholder="Name or address"
                    aria-label="Search names and addresses";
            }
            table #users {
                thead { tr {
                    th scope="col" data-sort="name" { button { "Name" } }
                    th scope="col" .number data-sort="download" { button { "Download" } }
                    th scope="col" .number data-sort="upload" { button { "Upload" } }
                    th scope="col" .share data-sort="total" { button { "Share" } }
                } }
                tbody #rows {}
            }
            div .bar {
                p #count .quiet {}
                div #pages {
                    button #previous { "Previous" }
                    button #next { "Next" }
                }
            }
        }
    }
}
