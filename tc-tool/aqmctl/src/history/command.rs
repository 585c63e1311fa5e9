// SPDX-License-Identifier: GPL-2.0

//! `aqmctl history`.

use super::bell;
use super::notation::{delay, percent, rate, size};
use super::store::{self, Event, Files, Kind, Load, Peak, Period, Reader, Series, Usage, User};
use crate::diagnostic::{log, say, UsageError};
use crate::names::{Given, Identity, Names};
use crate::shaping::Way;
use anyhow::{ensure, Context, Result};
use aqm_report::{spreadsheet_text, Table};
use jiff::civil::{DateTime, Time};
use jiff::{tz::TimeZone, Span, Timestamp, ZonedDateTime};
use serde_json::{json, Value};
use std::io::{stdout, Write};
use std::path::PathBuf;

/// The most rows of a table in the text, and the most samples of an interface in JSON.
const ROWS: usize = 24;
const SAMPLES: i64 = 360;
const DOWN_AND_UP: [Way; 2] = [Way::Download, Way::Upload];

const NOTHING: &str = "Nothing is recorded for that time. \"aqmctl apply --follow\" keeps the \
                       history, unless its file says \"history = false\".";

#[derive(clap::Args)]
pub struct History {
    /// From when: so long ago (90m, 8h, 7d, 1y), 22:00, yesterday, or 2026-03-01 22:00
    #[arg(
        long,
        value_name = "TIME",
        default_value = "24h",
        allow_hyphen_values = true
    )]
    since: String,
    /// Up to when, in the same forms
    #[arg(
        long,
        value_name = "TIME",
        default_value = "now",
        allow_hyphen_values = true
    )]
    until: String,
    /// Only this interface
    interface: Option<String>,
    /// Print every device's and class's bytes as CSV
    #[arg(long)]
    csv: bool,
    /// Read a copy of a history, and count times back from its end
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Erase the whole history
    #[arg(long, conflicts_with_all = ["since", "until", "interface", "csv", "file"])]
    erase: bool,
}

struct Link {
    name: String,
    totals: [Load; 2],
    series: Series,
    peak: Option<Peak>,
}

struct Report {
    period: Period,
    links: Vec<Link>,
    devices: Usage,
    classes: Usage,
    events: Vec<Event>,
}

impl History {
    pub fn run(&self, json: bool) -> Result<()> {
        ensure!(
            !(json && self.csv),
            UsageError("--csv contradicts -j.".into())
        );
        let files = Files::of(self.file.as_deref());
        if self.erase {
            store::erase(&files).context("cannot erase the history, which takes root")?;
            match json {
                true => say(json!({ "erased": true })),
                false => say("The history is erased."),
            }
            return Ok(());
        }
        self.period(store::now())?;
        if self.file.is_none() {
            bell::catch_up();
        }
        let mut report = self.report(&files, if json { SAMPLES } else { ROWS as i64 })?;
        if self.file.is_none() {
            name_the_rest(&mut report.devices.users)?;
        }
        if report.links.is_empty() {
            log(NOTHING);
        }
        let text = match (json, self.csv) {
            (true, _) => format!("{}\n", report.json()),
            (_, true) => report.csv()?,
            _ => report.text(),
        };
        Ok(stdout().write_all(text.as_bytes())?)
    }

    fn period(&self, now: i64) -> Result<Period> {
        let clock = Timestamp::from_second(now)?.to_zoned_datetime(TimeZone::system());
        let read = |flag: &str, text: &str| {
            moment(text, &clock).ok_or_else(|| {
                UsageError(format!(
                    "{flag}: {text:?} is not a time. Write how long ago, as in 90m, 8h, 7d or 1y; \
                     or 22:00, today, yesterday, or \"2026-03-01 22:00\"."
                ))
            })
        };
        let (from, to) = (read("--since", &self.since)?, read("--until", &self.until)?);
        // The present second has begun.
        let to = if to >= now { now + 1 } else { to };
        let order = "--since must be before --until, and before now.";
        ensure!(from < to, UsageError(order.into()));
        Ok(Period {
            from: from.max(0),
            to: to.max(1),
        })
    }

    /// All is read before any is printed, so that a slow terminal does not hold up the recorder.
    fn report(&self, files: &Files, columns: i64) -> Result<Report> {
        let reader = Reader::open(files, store::now())?;
        if let Some(fault) = &reader.fault {
            log(format_args!("Warning: {fault}. It is left out."));
        }
        let (asked, only) = (self.period(reader.now)?, self.interface.as_deref());
        let mut names = reader.interfaces()?;
        if let Some(name) = only {
            ensure!(
                names.is_empty() || names.iter().any(|it| it == name),
                "there is no history of {name:?}, only of: {}",
                names.join(", ")
            );
            names.retain(|it| it == name);
        }
        let first = reader.extent()?.map_or(asked.from, |it| it.from);
        let usage = |kind, period| reader.usage(kind, only, period, true);
        let (mut devices, mut classes) = (usage(Kind::Device, asked)?, usage(Kind::Class, asked)?);
        // Each kind may have had to widen the period, and all figures must be of one.
        let found = [&devices, &classes]
            .into_iter()
            .filter(|it| !it.users.is_empty());
        let widest = found.map(|it| it.period).max_by_key(|it| it.length());
        let period = widest.unwrap_or(asked);
        for (kind, found) in Kind::BOTH.into_iter().zip([&mut devices, &mut classes]) {
            if found.period != period {
                *found = usage(kind, period)?;
            }
        }
        let shown = Period {
            from: first.clamp(period.from, period.to - 1),
            ..period
        };
        let mut links = Vec::new();
        for name in names {
            let totals = reader.totals(&name, period)?;
            if totals.iter().any(|load| load.millis > 0) {
                let series = reader.series(&name, None, shown, columns)?;
                let peak = reader.peak(&name, &reader.series(&name, None, shown, 2000)?)?;
                links.push(Link {
                    name,
                    totals,
                    series,
                    peak,
                });
            }
        }
        let events = reader.events(only, period)?;
        Ok(Report {
            period,
            links,
            devices,
            classes,
            events,
        })
    }
}

/// A device may have got its name since it was last busy.
fn name_the_rest(devices: &mut [User]) -> Result<()> {
    let names = Names::read(&*Given::load(None)?);
    for device in devices.iter_mut().filter(|it| it.owner.name.is_empty()) {
        let name = Identity::parse(&device.owner.key).and_then(|it| names.name(it));
        device.owner.name = name.unwrap_or("").into();
    }
    Ok(())
}

/// A time that a user has typed, in seconds since 1970. A time of day is the latest such.
fn moment(text: &str, now: &ZonedDateTime) -> Option<i64> {
    let (text, zone) = (text.trim(), now.time_zone().clone());
    let time = match &*text.to_ascii_lowercase() {
        "now" => now.clone(),
        "today" => now.start_of_day().ok()?,
        "yesterday" => now.yesterday().ok()?.start_of_day().ok()?,
        lower => {
            let digits = lower
                .strip_prefix('@')
                .or(Some(lower).filter(|it| it.len() == 10));
            if let Some(seconds) = digits.and_then(|it| it.parse::<u32>().ok()) {
                return Some(seconds.into());
            } else if let Ok(span) = lower.parse::<Span>() {
                now.checked_sub(span.abs()).ok()?
            } else if let Ok(time) = text.parse::<Timestamp>() {
                time.to_zoned_datetime(zone)
            } else if let Ok(time) = text.parse::<DateTime>() {
                time.to_zoned_datetime(zone).ok()?
            } else {
                let padding = if text.find(':')? == 1 { "0" } else { "" };
                let time: Time = format!("{padding}{text}").parse().ok()?;
                let day = if time <= now.time() {
                    now.date()
                } else {
                    now.date().yesterday().ok()?
                };
                day.to_datetime(time).to_zoned_datetime(zone).ok()?
            }
        }
    };
    Some(time.timestamp().as_second())
}

fn local(time: i64) -> String {
    let time = Timestamp::from_second(time).unwrap_or_default();
    (time
        .to_zoned_datetime(TimeZone::system())
        .strftime("%Y-%m-%d %H:%M:%S"))
    .to_string()
}

fn or_dash(value: Option<f64>, show: fn(f64) -> String) -> String {
    value.map_or_else(|| "-".into(), show)
}

impl Link {
    fn text(&self) -> String {
        let headings = [
            "",
            "bytes",
            "mean rate",
            "peak rate",
            "shaper",
            "delay",
            "worst",
            "drops",
        ];
        let mut totals = Table::new(headings);
        for way in DOWN_AND_UP
            .into_iter()
            .filter(|&way| self.totals[way as usize].millis > 0)
        {
            let load = &self.totals[way as usize];
            totals.row([
                way.name().into(),
                size(load.bytes),
                or_dash(load.rate(), rate),
                rate(load.peak as f64),
                or_dash(load.bandwidth(), rate),
                delay(load.delay()),
                delay(load.worst as f64),
                format!("{} ({})", load.drops, percent(load.loss())),
            ]);
        }
        let mut times = Table::new(["from", "download", "upload", "delay", "worst", "drops"]);
        for (time, [up, down]) in self.columns() {
            times.row([
                local(time),
                or_dash(down.rate(), rate),
                or_dash(up.rate(), rate),
                delay(up.delay().max(down.delay())),
                delay(up.worst.max(down.worst) as f64),
                (up.drops + down.drops).to_string(),
            ]);
        }
        let mut text = format!("\n{}\n{}\n{}", self.name, totals.plain(), times.plain());
        if let Some(peak) = &self.peak {
            let (way, worst) = (peak.way.name(), delay(peak.delay as f64));
            text += &format!(
                "\n  The delay was highest at {}: {worst} for {way}s.",
                local(peak.period.from)
            );
            if let Some((name, share)) = &peak.busiest {
                text += &format!(" {name} had {} of them then.", percent(*share));
            }
            text += "\n";
        }
        text
    }

    /// The columns in which it was watched.
    fn columns(&self) -> impl Iterator<Item = (i64, &[Load; 2])> {
        let times = (self.series.start..).step_by(self.series.step as usize);
        (times.zip(&self.series.loads)).filter(|(_, loads)| loads.iter().any(|it| it.millis > 0))
    }

    fn json(&self) -> Value {
        let direction = |load: &Load| {
            (load.millis > 0).then(|| {
                json!({
                    "seconds": load.millis as f64 / 1e3,
                    "bytes": load.bytes,
                    "packets": load.packets,
                    "drops": load.drops,
                    "marks": load.marks,
                    "rate": load.rate().map(f64::round),
                    "peak_rate": load.peak,
                    "bandwidth": load.bandwidth().map(f64::round),
                    "delay": load.queue_delay().round(),
                    "delay_beyond": load.delay_beyond().map(f64::round),
                    "worst_delay": load.worst,
                })
            })
        };
        let sample = |(time, [up, down]): (i64, &[Load; 2])| json!({ "time": time, "download": direction(down), "upload": direction(up) });
        json!({
            "name": self.name,
            "download": direction(&self.totals[Way::Download as usize]),
            "upload": direction(&self.totals[Way::Upload as usize]),
            "step": self.series.step,
            "samples": Vec::from_iter(self.columns().map(sample)),
        })
    }
}

impl Report {
    fn text(&self) -> String {
        if self.links.is_empty() && self.events.is_empty() {
            return String::new();
        }
        let mut text = format!(
            "From {} to {}\n",
            local(self.period.from),
            local(self.period.to)
        );
        text.extend(self.links.iter().map(Link::text));
        for (usage, heading) in [(&self.devices, "device"), (&self.classes, "class")] {
            let mut table = Table::new([heading, "download", "upload", "addresses"]);
            for user in usage.users.iter().take(ROWS) {
                let ([up, down], addresses) = (user.bytes.map(size), &user.owner.addresses);
                let mut shown = addresses[..addresses.len().min(2)].join(" ");
                if addresses.len() > 2 {
                    shown += &format!(" and {} more", addresses.len() - 2);
                }
                table.row([user.label().into(), down, up, shown]);
            }
            if !table.is_empty() {
                text += &format!("\n{}", table.plain());
            }
            if let more @ 1.. = usage.users.len().saturating_sub(ROWS) {
                text += &format!("  and {more} more, which --csv and -j list\n");
            }
        }
        let mut events = Table::new(["time", "interface", "event", ""]);
        for it in &self.events[self.events.len().saturating_sub(ROWS)..] {
            events.row([&local(it.time), &it.interface, &it.kind, &it.text]);
        }
        if !events.is_empty() {
            text += &format!("\n{}", events.plain());
        }
        if let more @ 1.. = self.events.len().saturating_sub(ROWS) {
            text += &format!("  and {more} earlier, which -j lists\n");
        }
        text
    }

    fn json(&self) -> Value {
        let user = |user: &User| {
            let mut object = json!({
                "name": user.label(),
                "addresses": user.owner.addresses,
                "download_bytes": user.bytes[Way::Download as usize],
                "upload_bytes": user.bytes[Way::Upload as usize],
            });
            let owner = &user.owner;
            if owner.id < 0 {
                object["interface"] = json!(owner.interface);
                object["parent"] = json!(Some(&owner.parent).filter(|it| !it.is_empty()));
            } else {
                let is_mac = matches!(Identity::parse(&owner.key), Some(Identity::Mac(_)));
                object["mac"] = json!(is_mac.then_some(&owner.key));
            }
            object
        };
        let [upload, download] = self.devices.rest();
        json!({
            "since": self.period.from,
            "until": self.period.to,
            "interfaces": Vec::from_iter(self.links.iter().map(Link::json)),
            "hosts": Vec::from_iter(self.devices.users.iter().map(user)),
            "other": { "download_bytes": download, "upload_bytes": upload },
            "classes": Vec::from_iter(self.classes.users.iter().map(user)),
            "events": self.events,
        })
    }

    fn csv(&self) -> Result<String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record([
            "kind",
            "name",
            "addresses",
            "download_bytes",
            "upload_bytes",
        ])?;
        for (usage, kind) in [(&self.devices, "host"), (&self.classes, "class")] {
            for user in &usage.users {
                let ([up, down], addresses) = (user.bytes, user.owner.addresses.join(" "));
                let [name, addresses] = [user.label(), &addresses].map(spreadsheet_text);
                writer.serialize((kind, name, addresses, down, up))?;
            }
        }
        Ok(String::from_utf8(writer.into_inner()?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_type_them() {
        let now = "2026-03-02T08:00:00+01:00".parse::<Timestamp>().unwrap();
        let zoned = now.to_zoned_datetime(TimeZone::fixed(jiff::tz::offset(1)));
        let ago = |text| moment(text, &zoned).map(|time| now.as_second() - time);
        for (text, minutes) in [
            ("90m", 90),
            ("1h30m", 90),
            ("1.5H", 90),
            ("2 hours ago", 120),
            ("-2h", 120),
            ("7d", 7 * 1440),
            ("1y", 365 * 1440),
            ("7:30", 30),
            ("22:00", 600),
            ("today", 480),
            ("Yesterday", 480 + 1440),
            ("2026-03-02", 480),
            ("2026-03-01 22:00", 600),
            ("2026-03-02T06:00:00Z", 60),
            ("@1772434740", 1),
        ] {
            assert_eq!(ago(text), Some(minutes * 60), "{text}");
        }
        for text in ["", "5", "25:00", "last night", "99999y", "2026-02-30"] {
            assert_eq!(ago(text), None, "{text}");
        }
    }
}
