// SPDX-License-Identifier: GPL-2.0

//! The section that every scenario gets.

use super::{escape, Report};
use crate::results::distinct;
use crate::Results;

/// With more variants than this, each one's set-up and plots are folded away.
const UNFOLDED: usize = 6;

const METHOD: &str = "A figure is its mean over the seeds, ± the margin of its 95 % confidence \
    interval by Student's t. A link's goodput is that of the groups whose data crosses it. Plots \
    over time show the first seed, and each panel has its own scale, which may cut off a peak in \
    the warm-up. The other plots are of the first window, and the distribution of the first seed.";
const DROPS: &str =
    "The law is the queue manager itself. Our kinds share guards that drop whatever \
    it says: `ceiling`, which `paper` and `ceiling 0` turn off, and `limit` with `memlimit`.";

impl Report {
    /// Adds a section with a scenario's tables, set-up and plots, unless it has no runs.
    pub fn scenario(&mut self, results: &Results) -> &mut Self {
        if results.runs.is_empty() {
            return self;
        }
        let has_own_page = self.title == escape(&results.title);
        if !has_own_page {
            self.heading(&results.title);
        }
        let kernels = distinct(results.runs.iter().map(|result| result.kernel.as_str()));
        let method = format!("Linux {} in virtual time. {METHOD}", kernels.join(" and "));
        self.text(&results.description).text(&method);
        for warning in results.warnings() {
            self.html(format!("<p class=\"warning\">{}</p>\n", escape(&warning)));
        }
        for (heading, text, table) in [
            ("Links", "", results.link_table()),
            ("Traffic", "", results.group_table()),
            ("Drops by cause", DROPS, results.drop_table()),
        ] {
            if !table.is_empty() {
                self.html(format!("<h3>{heading}</h3>\n"))
                    .text(text)
                    .table(&table);
            }
        }
        self.html("<h3>Set-up and plots</h3>\n".into());
        let variants = results.variants();
        for variant in &variants {
            let open = if variants.len() <= UNFOLDED {
                " open"
            } else {
                ""
            };
            let name = escape(if variant.is_empty() {
                &results.name
            } else {
                variant
            });
            self.html(format!("<details{open}><summary>{name}</summary>\n"));
            self.table(&results.setup_table(variant));
            let first = results.runs.iter().find(|r| r.run.variant == *variant);
            let links = first.map_or(&[][..], |result| &result.series);
            for (index, link) in links.iter().enumerate() {
                let link = if links.len() > 1 {
                    link.name.as_str()
                } else {
                    ""
                };
                if !link.is_empty() {
                    self.html(format!("<h4>{}</h4>\n", escape(link)));
                }
                let scenario = if has_own_page { "" } else { &results.name };
                for chart in results.link_charts(variant, index) {
                    self.figure(&format!("{scenario} {variant} {link}"), chart);
                }
            }
            self.html("</details>\n".into());
        }
        self
    }
}
