// SPDX-License-Identifier: GPL-2.0

//! LibreQoS's `ShapedDevices.csv`: a row for each device, and a class for each circuit.

use super::draft::{from_megabits, show_rate, Draft, Drafts, Limits, Parent, Source};
use crate::text::Lines;
use aqm_core::math::fixed::DECIMAL_ONE;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::tree::{MAX, MAX_CLASSES, MIN, WEIGHT};
use aqm_tc::tree::parse_prefix;
use csv::{Reader, ReaderBuilder, StringRecord};
use std::collections::hash_map::{Entry, HashMap};

/// The columns that are read. Others, such as `MAC` and `sqm`, are passed over.
#[derive(Clone, Copy, PartialEq)]
enum Column {
    Circuit,
    Name,
    Parent,
    ParentId,
    AnchorId,
    Ipv4,
    Ipv6,
    UploadMin,
    DownloadMin,
    UploadMax,
    DownloadMax,
}
use Column::{AnchorId, Circuit, Ipv4, Ipv6, Name, ParentId};
use Column::{DownloadMax, DownloadMin, UploadMax, UploadMin};

const HEADERS: [(Column, &str); 11] = [
    (Circuit, "Circuit ID"),
    (Name, "Circuit Name"),
    (Column::Parent, "Parent Node"),
    (ParentId, "Parent Node ID"),
    (AnchorId, "Anchor Node ID"),
    (Ipv4, "IPv4"),
    (Ipv6, "IPv6"),
    (UploadMin, "Upload Min Mbps"),
    (DownloadMin, "Download Min Mbps"),
    (UploadMax, "Upload Max Mbps"),
    (DownloadMax, "Download Max Mbps"),
];

/// Without one of these a misspelt header would silently cost a plan or an address.
const REQUIRED: [Column; 7] = [
    Circuit,
    Ipv4,
    Ipv6,
    UploadMin,
    DownloadMin,
    UploadMax,
    DownloadMax,
];

/// A title or comments may take this many lines before the header.
const MAX_PREAMBLE: usize = 1000;

/// Where each column is in a row.
#[derive(Clone, Copy)]
struct Layout([Option<usize>; HEADERS.len()]);

impl Layout {
    fn of(header: &StringRecord) -> Self {
        let plain = |text: &str| {
            let letters = String::from_iter(text.chars().filter(char::is_ascii_alphanumeric));
            let letters = letters.to_ascii_lowercase();
            letters.trim_end_matches("mbps").to_owned()
        };
        let cells = Vec::from_iter(header.iter().map(plain));
        Self(HEADERS.map(|(_, name)| cells.iter().position(|cell| *cell == plain(name))))
    }

    fn missing(&self) -> Vec<&'static str> {
        let missing = REQUIRED.iter().filter(|&&it| self.0[it as usize].is_none());
        missing.map(|&it| HEADERS[it as usize].1).collect()
    }

    /// The layout from before the two columns of ids were added.
    fn without_ids(mut self) -> Self {
        let ids = [ParentId, AnchorId].map(|it| self.0[it as usize].take());
        for place in self.0.iter_mut().flatten() {
            *place -= ids.iter().flatten().filter(|&id| id < place).count();
        }
        self
    }

    fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        let cell = self.0[column as usize].and_then(|place| row.get(place));
        cell.unwrap_or_default().trim()
    }

    fn addresses(self, row: &StringRecord) -> impl Iterator<Item = &str> {
        let is_gap = |c: char| c == ',' || c == ';' || c.is_whitespace();
        let lists = [Ipv4, Ipv6].map(|column| self.cell(row, column));
        (lists.into_iter().flat_map(move |list| list.split(is_gap))).filter(|it| !it.is_empty())
    }

    /// LibreQoS's own example has rows without the columns of ids below a header with them.
    fn of_row(self, row: &StringRecord) -> Self {
        if !(self.cell(row, UploadMax).is_empty() && self.cell(row, DownloadMax).is_empty()) {
            return self;
        }
        let older = self.without_ids();
        match older.addresses(row).any(|it| parse_prefix(it).is_ok()) {
            true => older,
            false => self,
        }
    }
}

fn reader(text: &str, delimiter: u8) -> Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false);
    (builder.flexible(true).comment(Some(b'#'))).from_reader(text.as_bytes())
}

struct Header {
    /// The offset of the line after it.
    end: usize,
    delimiter: u8,
    layout: Layout,
}

/// The first line that has the required columns, or else the one that comes nearest.
fn find_header(text: &str) -> Option<Header> {
    let (mut end, mut best) = (0, None::<Header>);
    for line in text.split_inclusive('\n').take(MAX_PREAMBLE) {
        end += line.len();
        // A spreadsheet separates with whatever its language does not use in numbers.
        for delimiter in *b",;\t" {
            let Some(Ok(row)) = reader(line.trim_start_matches('#'), delimiter)
                .records()
                .next()
            else {
                continue;
            };
            let layout = Layout::of(&row);
            let missing = layout.missing().len();
            if (best.as_ref()).is_none_or(|best| missing < best.layout.missing().len()) {
                best = Some(Header {
                    end,
                    delimiter,
                    layout,
                });
            }
            if missing == 0 {
                return best;
            }
        }
    }
    best
}

/// Returns whether it was read to its end.
pub fn read(text: &str, drafts: &mut Drafts) -> bool {
    let (lines, header) = (Lines::new(text), find_header(text));
    let missing = (header.as_ref()).map_or_else(
        || Layout([None; HEADERS.len()]).missing(),
        |it| it.layout.missing(),
    );
    let line = header.as_ref().map_or(1, |it| lines.at(it.end - 1));
    let Some(header) = header.filter(|_| missing.is_empty()) else {
        let message = format!("the header lacks these columns: {}.", missing.join(", "));
        drafts.mistake(Source::Subscribers, line, message);
        return false;
    };

    let mut rows = reader(&text[header.end..], header.delimiter);
    let (mut cells, mut circuits) = (StringRecord::new(), HashMap::new());
    // Text in memory, in rows of any length, cannot fail to be read.
    while let Ok(true) = rows.read_record(&mut cells) {
        // A row's position is before the comments and the empty lines that were skipped for it.
        let start = header.end + cells.position().map_or(0, |it| it.byte() as usize);
        let skipped = text[start..].lines();
        let skipped = skipped.take_while(|it| it.is_empty() || it.starts_with('#'));
        let mut row = Row {
            cells: &cells,
            layout: header.layout.of_row(&cells),
            line: lines.at(start) + skipped.count(),
            has_decimal_commas: header.delimiter == b';',
            drafts,
        };
        // A spreadsheet puts a comment in quotes, and keeps the commas of an empty row.
        let first = cells.iter().map(str::trim).find(|cell| !cell.is_empty());
        if first.is_none() || cells[0].trim_start().starts_with('#') {
            continue;
        }
        row.add(&mut circuits);
        if row.drafts.all.len() > MAX_CLASSES as usize {
            row.mistake(format!("a tree has at most {MAX_CLASSES} classes."));
            return false;
        }
    }
    // No packet could find a circuit without an address, such as a spreadsheet's row of totals.
    (drafts.all).retain(|it| it.source != Source::Subscribers || !it.prefixes.is_empty());
    true
}

struct Row<'a> {
    cells: &'a StringRecord,
    layout: Layout,
    line: usize,
    has_decimal_commas: bool,
    drafts: &'a mut Drafts,
}

impl<'a> Row<'a> {
    fn cell(&self, column: Column) -> &'a str {
        self.layout.cell(self.cells, column)
    }

    fn mistake(&mut self, message: impl Into<String>) {
        self.drafts.mistake(Source::Subscribers, self.line, message);
    }

    /// Adds its addresses to its circuit, which is made if this is its first row.
    fn add(&mut self, circuits: &mut HashMap<String, usize>) {
        let (id, line) = (self.cell(Circuit), self.line);
        if id.is_empty() {
            return self.mistake("the row has no Circuit ID.");
        } else if id.contains("E+") && id.replace(',', ".").parse::<f64>().is_ok() {
            return self.mistake(format!(
                "a spreadsheet has rounded the Circuit ID to {id:?}. Format that column as text."
            ));
        } else if self.cells.as_slice().contains('\n') && self.cells.iter().any(holds_row) {
            return self.mistake("a quotation mark is not closed, and takes in the next rows.");
        }
        let (parent, limits) = (self.parent(), self.limits());
        let index = match circuits.entry(id.to_owned()) {
            Entry::Occupied(known) => {
                self.compare(*known.get(), &parent, limits);
                *known.get()
            }
            Entry::Vacant(new) => {
                for column in [DownloadMax, UploadMax] {
                    if self.cell(column).is_empty() {
                        let name = HEADERS[column as usize].1;
                        self.mistake(format!("circuit {id:?} has no {name}."));
                    }
                }
                let name = Some(self.cell(Name)).filter(|name| !name.is_empty());
                self.drafts.all.push(Draft {
                    name: name.unwrap_or(id).to_owned(),
                    parent,
                    limits,
                    ..Draft::new(Source::Subscribers, line, id)
                });
                *new.insert(self.drafts.all.len() - 1)
            }
        };
        for address in self.layout.addresses(self.cells) {
            match parse_prefix(address) {
                Ok(prefix) => self.drafts.all[index].prefixes.push((prefix, line)),
                Err(error) => self.mistake(error.to_string()),
            }
        }
    }

    /// A circuit's later rows may leave its parent and its rates out, but not contradict them.
    fn compare(&mut self, index: usize, parent: &Parent, limits: [Limits; 2]) {
        let first = &self.drafts.all[index];
        let rates = |[up, down]: [Limits; 2]| [up.min, down.min, up.max, down.max];
        let pairs = rates(limits).into_iter().zip(rates(first.limits));
        let columns = [UploadMin, DownloadMin, UploadMax, DownloadMax].into_iter();
        let mut differences = Vec::from_iter(
            (columns
                .zip(pairs)
                .filter(|(_, (own, other))| *own != 0 && own != other))
            .map(|(column, (_, other))| (column, show_rate(other))),
        );
        let plain = |parent: &Parent| match parent {
            Parent::Named { ids, name } => Some((ids.clone(), name.to_lowercase())),
            _ => None,
        };
        if plain(parent).is_some_and(|own| Some(own) != plain(&first.parent)) {
            differences.push((Column::Parent, "another".to_owned()));
        }
        let (id, line) = (first.key.clone(), first.line);
        for (column, other) in differences {
            let (name, own) = (HEADERS[column as usize].1, self.cell(column));
            self.mistake(format!(
                "circuit {id:?} has the {name} {own:?} here, and {other} in line {line}."
            ));
        }
    }

    fn parent(&self) -> Parent {
        let [name, anchor, id] = [Column::Parent, AnchorId, ParentId].map(|it| self.cell(it));
        let name = Some(name).filter(|name| !name.eq_ignore_ascii_case("none"));
        match (name.unwrap_or_default(), anchor, id) {
            ("", "", "") => Parent::Top,
            (name, ..) => Parent::Named {
                ids: [anchor.to_owned(), id.to_owned()],
                name: name.to_owned(),
            },
        }
    }

    /// A subscriber counts as one host for each Mbit/s of its maximum.
    fn limits(&mut self) -> [Limits; 2] {
        [[UploadMin, UploadMax], [DownloadMin, DownloadMax]].map(|[min, max]| {
            let (min, max) = (self.rate(min, &MIN.erase()), self.rate(max, &MAX.erase()));
            let weight = max.saturating_mul(DECIMAL_ONE / 125_000);
            let weight = weight.clamp(WEIGHT.min, WEIGHT.max);
            Limits { min, max, weight }
        })
    }

    /// 0 for an empty cell, and after a mistake.
    fn rate(&mut self, column: Column, opt: &Opt) -> u64 {
        let (name, text) = (HEADERS[column as usize].1, self.cell(column));
        if text.is_empty() {
            return 0;
        }
        let mark = if self.has_decimal_commas { '.' } else { ',' };
        let may_be_thousands = (text.split_once(mark)).is_some_and(|(whole, rest)| {
            (1..=3).contains(&whole.len()) && whole != "0" && rest.len() == 3
        });
        let rate = match text.replace(',', ".").parse() {
            Ok(_) if may_be_thousands => Err(format!(
                "the mark in {name} {text:?} may stand for thousands. Write the number without such marks."
            )),
            Ok(megabits) => from_megabits(name, megabits, opt),
            Err(_) => Err(format!("{name} is {text:?}. Write a plain number, such as 2.5.")),
        };
        rate.map_err(|why| self.mistake(why)).unwrap_or(0)
    }
}

/// Whether the second line of a cell has as many cells of its own as a row.
fn holds_row(cell: &str) -> bool {
    let line = cell.lines().nth(1).unwrap_or_default();
    let cells = || line.split([',', ';', '\t']).map(str::trim);
    cells().count() > REQUIRED.len() && cells().any(|cell| cell.parse::<f64>().is_ok())
}
