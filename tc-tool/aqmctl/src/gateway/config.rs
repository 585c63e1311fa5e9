// SPDX-License-Identifier: GPL-2.0

//! The configuration file: which interfaces to shape, and how.

use crate::diagnostic::UsageError;
use crate::kinds;
use aqm_core::kind::Kind;
use aqm_core::settings::Settings;
use aqm_core::uapi::shared::{ATM, BANDWIDTH, MPU, OVERHEAD, RAW};
use aqm_tc::Request;
use toml::de::{DeTable, DeValue};
use toml::Spanned;

/// Room for thousands of interfaces, and a bound on what a wrong path makes `apply` read.
pub const MAX_FILE_BYTES: usize = 1 << 20;
const VERSION: &str = "1";
const DEFAULT_KIND: &str = "raqm";
/// `ALTIFNAMSIZ` less its NUL: an alternative name may be this long.
const MAX_NAME_BYTES: usize = 127;
/// An error quotes no more of a line than a terminal shows.
const MAX_QUOTED_CHARS: usize = 80;

const TOP_KEYS: &[&str] = &["version", "interface"];
const INTERFACE_KEYS: &[&str] = &[
    "name",
    "upload",
    "download",
    "link",
    "kind",
    "options",
    "upload-options",
    "download-options",
];

/// One `[[interface]]`.
#[derive(Debug)]
pub struct Interface {
    /// The device's name.
    pub name: String,
    /// The qdisc for egress.
    pub upload: Option<Direction>,
    /// The qdisc for ingress, on an `ifb` device.
    pub download: Option<Direction>,
}

/// One direction's qdisc.
#[derive(Debug)]
pub struct Direction {
    kind: &'static Kind,
    rate: String,
    words: Vec<String>,
}

impl Direction {
    /// A rate in percent is of `device`'s speed.
    pub fn settings(&self, device: &str) -> Result<Settings, aqm_tc::Error> {
        let words = [&self.words[..], &[BANDWIDTH.word.into(), self.rate.clone()]].concat();
        Request::parse(self.kind, &words, Some(device))?.settings()
    }

    /// Whether the rate has the unit that providers use for bits, and `tc` for bytes.
    pub fn counts_bytes(&self) -> bool {
        self.rate.to_ascii_lowercase().ends_with("bps")
    }
}

/// What is wrong, and at which byte of the text.
struct ParseError(usize, String);

type Value<'a> = Spanned<DeValue<'a>>;

fn fault(value: &Value, message: impl ToString) -> ParseError {
    ParseError(value.span().start, message.to_string())
}

/// Reads and checks a whole file.
pub fn read(bytes: &[u8]) -> Result<Vec<Interface>, UsageError> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(UsageError(
            "the file is over 1 MB, which is refused.".into(),
        ));
    }
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_start_matches('\u{feff}');
    document(text).map_err(|ParseError(offset, message)| {
        let before = text.bytes().take(offset);
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        UsageError(format!("line {line}: {message}"))
    })
}

/// Windows editors also save as UTF-16, or in a code page that only comments can need.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

fn document(text: &str) -> Result<Vec<Interface>, ParseError> {
    let top = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let (before, after) = text.split_at_checked(offset).unwrap_or_default();
        let line = before.rsplit('\n').take(1).chain(after.lines().take(1));
        // Escapes show what an editor hides, such as a no-break space.
        let line: String = line.flat_map(str::chars).take(MAX_QUOTED_CHARS).collect();
        ParseError(offset, format!("{}, in {line:?}.", error.message()))
    })?;
    let top = top.get_ref();
    // A later version may have other keys, so this comes before they are checked.
    if let Some(version) = top.get("version") {
        let number = version.get_ref().as_integer().map(|n| n.as_str());
        if number.or(version.get_ref().as_str()) != Some(VERSION) {
            let message = format!("this aqmctl reads only \"version = {VERSION}\".");
            return Err(fault(version, message));
        }
    }
    check_keys(top, TOP_KEYS)?;
    let needed = "each interface needs a section that begins with [[interface]].";
    let list = top.get("interface").ok_or(ParseError(0, needed.into()))?;
    let sections = list.get_ref().as_array().ok_or(fault(list, needed))?;
    let mut interfaces = Vec::new();
    let mut names = std::collections::BTreeSet::new();
    for section in sections.iter() {
        let table = section.get_ref().as_table().ok_or(fault(section, needed))?;
        let new = interface(section, table)?;
        if !names.insert(new.name.clone()) {
            return Err(fault(section, format!("{:?} is named twice.", new.name)));
        }
        interfaces.push(new);
    }
    Ok(interfaces)
}

fn check_keys(table: &DeTable, known: &[&str]) -> Result<(), ParseError> {
    let unknown = table
        .keys()
        .filter(|key| !known.contains(&&**key.get_ref()));
    let Some(key) = unknown.min_by_key(|key| key.span().start) else {
        return Ok(());
    };
    let name: &str = key.get_ref();
    let advice = match aqm_tc::nearest(name, known.iter().copied()) {
        Some(near) => format!("Did you mean \"{near}\"?"),
        None if INTERFACE_KEYS.contains(&name) => "It belongs under [[interface]].".into(),
        None => format!("The keys here are: {}.", known.join(", ")),
    };
    let message = format!("unknown key {name:?}. {advice}");
    Err(ParseError(key.span().start, message))
}

/// The text under `key`, and the value that holds it.
fn string<'a>(
    table: &'a DeTable,
    key: &str,
) -> Result<Option<(&'a str, &'a Value<'a>)>, ParseError> {
    let Some(value) = table.get(key) else {
        return Ok(None);
    };
    let example = match key {
        "name" => "eth0",
        "upload" | "download" => "95mbit",
        "link" => "docsis",
        "kind" => DEFAULT_KIND,
        _ => "gateway",
    };
    let message = format!("{key} takes text in quotes, as in: {key} = \"{example}\"");
    let text = value.get_ref().as_str().ok_or(fault(value, message))?;
    Ok(Some((text.trim(), value)))
}

fn interface(section: &Value, table: &DeTable) -> Result<Interface, ParseError> {
    check_keys(table, INTERFACE_KEYS)?;
    let unnamed = fault(
        section,
        "this interface has no name, as in: name = \"eth0\"",
    );
    let (name, value) = string(table, "name")?.ok_or(unnamed)?;
    let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(forbidden) {
        return Err(fault(value, format!("no device can be called {name:?}.")));
    }
    let (kind, at) = string(table, "kind")?.unwrap_or((DEFAULT_KIND, section));
    let kind = kinds::named(kind).map_err(|error| fault(at, error))?;
    let shared = [words(kind, table, "link")?, words(kind, table, "options")?].concat();
    let direction = |key: &'static str, implied: &[String]| {
        let own = words(kind, table, &format!("{key}-options"))?;
        let Some((rate, value)) = string(table, key)? else {
            return Ok(None);
        };
        let rate = rate_of(key, rate).map_err(|error| fault(value, error))?;
        let words = [implied, &shared, &own].concat();
        let whole = Request::parse(kind, &words, None).and_then(|request| request.settings());
        whole.map_err(|error| fault(section, error))?;
        Ok(Some(Direction { kind, rate, words }))
    };
    let interface = Interface {
        name: name.to_owned(),
        upload: direction("upload", &[])?,
        download: direction("download", &["ingress".to_owned()])?,
    };
    if interface.upload.is_none() && interface.download.is_none() {
        let message =
            format!("{name:?} needs upload, download or both, as in: upload = \"19mbit\"");
        return Err(fault(section, message));
    }
    Ok(interface)
}

/// Checks a rate, in which a space may come before the unit.
fn rate_of(key: &'static str, text: &str) -> Result<String, aqm_tc::Error> {
    let rate = match text.split_whitespace().collect::<Vec<_>>()[..] {
        [number, unit] if !unit.starts_with(|c: char| c.is_ascii_digit()) => {
            [number, unit].concat()
        }
        _ => text.to_owned(),
    };
    let mut option = BANDWIDTH.erase();
    option.word = key;
    // A percentage can only be checked once the device is there and reports its speed.
    let share = rate.strip_suffix('%').and_then(|n| n.parse::<f64>().ok());
    if !share.is_some_and(|share| share > 0.0 && share <= 100.0) {
        aqm_tc::read_value(&option, &rate, None)?;
    }
    Ok(rate)
}

/// The options under `key`, checked by themselves so that an error has their line.
fn words(kind: &'static Kind, table: &DeTable, key: &str) -> Result<Vec<String>, ParseError> {
    let Some((text, value)) = string(table, key)? else {
        return Ok(Vec::new());
    };
    let words: Vec<_> = text.split_whitespace().map(str::to_owned).collect();
    let request = Request::parse(kind, &words, None).map_err(|error| fault(value, error))?;
    let framing = [RAW.attr, OVERHEAD.attr, MPU.attr, ATM.attr];
    for (attr, _) in request.values() {
        if attr == BANDWIDTH.attr {
            return Err(fault(value, "give the rates as upload and download."));
        }
        if key == "link" && !framing.contains(&attr) {
            let message = "link takes a link type such as \"docsis\", or overhead, mpu, atm, ptm \
                           and raw. Other options belong in options.";
            return Err(fault(value, message));
        }
    }
    Ok(words)
}
