// SPDX-License-Identifier: GPL-2.0

//! `/view`: the parts of the page for one interface and period, as JSON. It is the script's alone,
//! and may change with any release.

mod plots;
mod query;
mod tables;

pub use query::Query;

use super::verdict::{self, Source};
use crate::history::bell;
use crate::history::store::{self, Files, Kind, Period, Reader, Usage};
use anyhow::Result;
use maud::html;
use serde_json::json;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A longer period, or one that is searched, is widened to whole hours where its minutes have only the busiest.
const WHOLE_FROM_SECONDS: i64 = 6 * 3600;
/// Usage that took longer than this to sum is kept for so many times as long, for sorts and searches.
const SLOW_SUM: Duration = Duration::from_millis(200);
const KEPT_FOR: u32 = 20;

/// HTML, by the id of the element that it fills.
type Parts = BTreeMap<&'static str, String>;

/// Whose usage, of which interface, when, and whether nobody may be missing.
type Question = (Kind, String, query::When, bool);

struct Summed {
    question: Question,
    until: Instant,
    usage: Arc<Usage>,
}

pub struct Views {
    files: Files,
    summed: Mutex<Option<Summed>>,
}

impl Views {
    pub fn new(files: Files) -> Self {
        let summed = Mutex::new(None);
        Self { files, summed }
    }

    pub fn draw(&self, query: &Query) -> Result<String> {
        let source = match self.files.recent {
            None => Source::Copy,
            Some(_) if bell::is_recorder_running() => Source::Running,
            Some(_) => Source::Stopped,
        };
        let reader = Reader::open(&self.files, store::now())?;
        let interfaces = reader.interfaces()?;
        let is_watched = |name: &&String| {
            let status = reader.status(name).ok().flatten();
            status.is_some_and(|status| verdict::is_current(&status, reader.now))
        };
        let interface = (interfaces.iter().find(|&name| *name == query.interface))
            .or_else(|| interfaces.iter().find(is_watched))
            .or(interfaces.first());

        let verdict = verdict::judge(&reader, interface.map(String::as_str), source)?;
        let numbers = html! {
            (verdict.detail)
            @if let Some(fault) = &reader.fault {
                " " strong { "Only the last minutes are shown: " (fault) "." }
            }
        };
        let mut parts = Parts::from([
            (
                "verdict",
                html! { h1 class=(verdict.mood) { (verdict.sentence) } }.into_string(),
            ),
            ("numbers", numbers.into_string()),
        ]);
        let mut view =
            json!({ "now": reader.now, "interfaces": interfaces, "interface": interface });
        if let Some(interface) = interface {
            let period = query.when.period(&reader, source)?;
            let must_be_whole = period.length() >= WHOLE_FROM_SECONDS || !query.search.is_empty();
            let question = |kind| (kind, interface.clone(), query.when, must_be_whole);
            let usage = |kind| self.usage(&reader, question(kind), period);
            let mut kind = query.kind.unwrap_or(Kind::Device);
            let mut found = usage(kind)?;
            if found.users.is_empty() && query.kind.is_none() {
                let classes = usage(Kind::Class)?;
                if !classes.users.is_empty() {
                    (kind, found) = (Kind::Class, classes);
                }
            }
            let matches = tables::matches(&found, &query.search);
            let leaders = plots::leaders(&matches);
            view["plot"] = plots::draw(
                &reader,
                interface,
                query,
                period,
                (kind, &leaders),
                &mut parts,
            )?;
            view["page"] = json!(tables::users(
                query,
                (kind, &found),
                matches,
                &leaders,
                &mut parts
            ));
            parts.insert("totals", tables::totals(&reader.totals(interface, period)?));
            parts.insert(
                "events",
                tables::events(&reader.events(Some(interface), period)?),
            );
            view["kind"] = json!(query::KINDS[kind as usize]);
            (view["from"], view["to"]) = (period.from.into(), period.to.into());
        }
        view["parts"] = json!(parts);
        Ok(view.to_string())
    }

    fn usage(&self, reader: &Reader, question: Question, period: Period) -> Result<Arc<Usage>> {
        let summed = || self.summed.lock().unwrap_or_else(PoisonError::into_inner);
        let began = Instant::now();
        if let Some(known) =
            (summed().as_ref()).filter(|it| it.question == question && began < it.until)
        {
            return Ok(known.usage.clone());
        }
        let (kind, interface, _, must_be_whole) = &question;
        let usage = Arc::new(reader.usage(*kind, Some(interface), period, *must_be_whole)?);
        if began.elapsed() > SLOW_SUM {
            let (until, usage) = (began + began.elapsed() * KEPT_FOR, usage.clone());
            *summed() = Some(Summed {
                question,
                until,
                usage,
            });
        }
        Ok(usage)
    }
}
