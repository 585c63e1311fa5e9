// SPDX-License-Identifier: GPL-2.0

//! The tables that every scenario gets, and the warnings above them.

use super::observations::{Cell, Subject};
use super::Table;
use crate::{kinds, mean, Interval, Kind, Results};
use std::collections::BTreeMap;

/// A window's edges may each cut a few packets, or a GSO packet.
const SPARE_BYTES: f64 = 2.0 * 65_536.0;
const MAX_LATE_MS: f64 = 20.0;
/// Fewer signals than this in a run say nothing about who makes them.
const MIN_GUARD_DROPS: f64 = 10.0;

/// The mean over the seeds, with its confidence interval if there are several.
pub(crate) fn show(values: &[f64], scale: f64, decimals: usize) -> String {
    match Interval::of(values.iter().map(|value| value * scale)) {
        Some(interval) => format!("{interval:.decimals$}"),
        None => String::new(),
    }
}

/// The same, unless every seed has 0.
fn show_if_any(values: &[f64], scale: f64, decimals: usize) -> String {
    match values.iter().any(|&value| value > 0.0) {
        true => show(values, scale, decimals),
        false => String::new(),
    }
}

impl Cell<'_> {
    /// Its variant and qdisc, and the subject's window and link unless they are the only ones.
    fn label(&self, subject: Subject) -> [String; 4] {
        let first = self.first();
        let [window, link, _] = subject.names(first);
        let among = |name: &str, count| {
            if count > 1 {
                name.into()
            } else {
                String::new()
            }
        };
        [
            first.run.variant.clone(),
            first.run.qdisc.name.clone(),
            among(window, first.windows.len()),
            among(link, first.series.len()),
        ]
    }

    fn links(&self) -> impl Iterator<Item = Subject> + '_ {
        (self.values.keys().copied()).filter(|s| s.link.is_some() && s.group.is_none())
    }

    /// A group on the link where its data waits longest.
    fn bottleneck(&self, group: Subject) -> Option<Subject> {
        let (first, index) = (self.first(), group.group?);
        let links =
            (0..first.series.len()).filter(|&link| first.run.groups_on(link).contains(&index));
        let wait =
            |&at: &Subject| mean(self.get(at, "sojourn_mean_ms").iter().copied()).unwrap_or(0.0);
        let crossings = links.map(Some).map(|link| Subject { link, ..group });
        crossings.max_by(|a, b| wait(a).total_cmp(&wait(b)))
    }

    /// The drops at the ceiling and at the limit, if they outnumber the law's drops and marks.
    fn guard_drops(&self, link: Subject) -> Option<[f64; 2]> {
        let qdiscs = self.first().run.qdiscs().ok()?;
        kinds::find(qdiscs.get(link.link?)?.kind())?;
        let of = |metric| mean(self.get(link, metric).iter().copied()).unwrap_or(0.0);
        let (ceiling, limit) = (of("drops_at_ceiling"), of("drops_at_limit"));
        let law = of("drops_by_law") + of("marks_by_law");
        (ceiling + limit > law.max(MIN_GUARD_DROPS)).then_some([ceiling, limit])
    }
}

const LABELS: [&str; 4] = ["variant", "qdisc", "window", "link"];

impl Results {
    /// Each link in each window, as means over the seeds with 95 % confidence intervals.
    pub fn link_table(&self) -> Table {
        let mut table = Table::new(LABELS.iter().chain(&[
            "sojourn, ms",
            "p99, ms",
            "backlog, ms",
            "backlog p99",
            "queue, packets",
            "its s.d.",
            "utilisation",
            "loss, %",
            "marked, %",
            "goodput, Mbit/s",
            "Jain",
        ]));
        for cell in self.cells() {
            for link in cell.links() {
                let of = |metric| cell.get(link, metric);
                // Results of the first release have no sojourn times.
                let backlog = |metric| match of("sojourn_mean_ms") {
                    [] => show(of(metric), 1.0, 1),
                    _ => String::new(),
                };
                let deviation = mean(of("queue_deviation_packets").iter().copied());
                table.row(cell.label(link).into_iter().chain([
                    show(of("sojourn_mean_ms"), 1.0, 1),
                    show(of("sojourn_p99_ms"), 1.0, 1),
                    backlog("backlog_mean_ms"),
                    backlog("backlog_p99_ms"),
                    show(of("queue_mean_packets"), 1.0, 1),
                    show(deviation.as_slice(), 1.0, 1),
                    show(of("utilisation"), 1.0, 3),
                    show(of("loss"), 100.0, 2),
                    show_if_any(of("marked"), 100.0, 2),
                    show(of("goodput_bps"), 1e-6, 2),
                    show(of("jain"), 1.0, 3),
                ]));
            }
        }
        table.without_empty_columns()
    }

    /// Each group in each window, likewise; empty if all traffic is one bulk group.
    pub fn group_table(&self) -> Table {
        let mut table = Table::new(LABELS.iter().chain(&[
            "traffic",
            "goodput, Mbit/s",
            "loss, %",
            "marked, %",
            "sojourn, ms",
            "sojourn p99",
            "delay, ms",
            "delay p99",
            "completion, ms",
            "median",
            "p99",
            "unfinished",
        ]));
        for cell in self.cells() {
            let first = cell.first();
            if matches!(&first.run.setup.traffic[..], [only] if only.kind == Kind::Bulk) {
                continue;
            }
            for &group in (cell.values.keys()).filter(|s| s.link.is_none() && s.group.is_some()) {
                let of = |metric| cell.get(group, metric);
                let bottleneck = cell.bottleneck(group);
                let sojourn =
                    |metric| show(bottleneck.map_or(&[], |at| cell.get(at, metric)), 1.0, 2);
                table.row(cell.label(group).into_iter().chain([
                    group.names(first)[2].into(),
                    show(of("goodput_bps"), 1e-6, 3),
                    show(of("loss"), 100.0, 2),
                    show_if_any(of("marked"), 100.0, 2),
                    sojourn("sojourn_mean_ms"),
                    sojourn("sojourn_p99_ms"),
                    show(of("delay_mean_ms"), 1.0, 2),
                    show(of("delay_p99_ms"), 1.0, 2),
                    show(of("completion_mean_ms"), 1.0, 0),
                    show(of("completion_p50_ms"), 1.0, 0),
                    show(of("completion_p99_ms"), 1.0, 0),
                    show(of("unfinished"), 1.0, 0),
                ]));
            }
        }
        table.without_empty_columns()
    }

    /// The packets that each link dropped in each window, by cause, as means over the seeds.
    pub fn drop_table(&self) -> Table {
        let mut table = Table::new(LABELS.iter().chain(&[
            "drops",
            "by the law",
            "at the ceiling",
            "at the limit",
            "redundant ACKs",
            "the law's marks",
            "note",
        ]));
        for cell in self.cells() {
            for link in cell.links() {
                let of = |metric| mean(cell.get(link, metric).iter().copied());
                let count = |count: Option<f64>| show(count.as_slice(), 1.0, 0);
                let any = |metric| of(metric).filter(|&count| count > 0.0);
                let note = match (cell.guard_drops(link), of("drops_by_law")) {
                    (Some(_), _) => "mostly the shared guards, not the law",
                    (_, None) => "its drops are not counted by cause",
                    _ => "",
                };
                if any("dropped_packets").is_some() {
                    table.row(cell.label(link).into_iter().chain([
                        count(of("dropped_packets")),
                        count(of("drops_by_law")),
                        count(of("drops_at_ceiling")),
                        count(of("drops_at_limit")),
                        count(any("drops_of_acks")),
                        count(any("marks_by_law")),
                        note.into(),
                    ]));
                }
            }
        }
        table.without_empty_columns()
    }

    /// What a reader must know before trusting the tables: figures that cannot be, a guest that
    /// fell behind, and drops that the shared guards made in place of the law.
    pub fn warnings(&self) -> Vec<String> {
        // The first case of each sort for each qdisc, and how many there are.
        let mut found = BTreeMap::<(&str, u8), (String, usize)>::new();
        for cell in self.cells() {
            let run = &cell.seeds[0].run;
            let mut warn = |sort, subject, text: String| {
                let label = cell
                    .label(subject)
                    .into_iter()
                    .filter(|part| !part.is_empty());
                let text = format!("{}: {text}", Vec::from_iter(label).join(", "));
                found.entry((&run.qdisc.name, sort)).or_insert((text, 0)).1 += 1;
            };
            for link in cell.links() {
                let used = cell
                    .get(link, "utilisation")
                    .iter()
                    .copied()
                    .fold(0.0, f64::max);
                let window = &cell.first().windows[link.window.min(cell.first().windows.len() - 1)];
                let setup = link.link.and_then(|index| run.setup.links.get(index));
                let bits = setup.map_or(0.0, |link| link.bits(window.from_s, window.to_s));
                if used > 1.01 + SPARE_BYTES * 8.0 / bits {
                    let text = "so the qdisc does not hold the link's rate, and the figures are not of that link.";
                    warn(0, link, format!("the utilisation is {used:.2}, {text}"));
                }
                if let Some([ceiling, limit]) = cell.guard_drops(link) {
                    let law = mean(cell.get(link, "drops_by_law").iter().copied()).unwrap_or(0.0);
                    let text = format!(
                        "the shared guards, not the law, made {:.0} % of the drops: {ceiling:.0} at \
                         `ceiling` and {limit:.0} at `limit` or `memlimit`.",
                        100.0 * (ceiling + limit) / (ceiling + limit + law)
                    );
                    warn(1, link, text);
                }
            }
            let late = cell.seeds.iter().map(|r| r.late_ms).fold(0.0, f64::max);
            if let Some(link) = cell.links().next().filter(|_| late > MAX_LATE_MS) {
                warn(
                    2,
                    link,
                    format!("the guest fell {late:.0} ms behind, which distorts the traffic."),
                );
            }
        }
        let sentences = found.into_values().map(|(text, count)| match count {
            1 => text,
            _ => format!("{text} This qdisc has {count} such rows."),
        });
        sentences.collect()
    }
}
