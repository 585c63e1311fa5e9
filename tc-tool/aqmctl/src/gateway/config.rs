// SPDX-License-Identifier: GPL-2.0

//! The configuration file: which interfaces to shape, and how.

use super::rate;
use crate::diagnostic::{log, UsageError};
use crate::kinds;
use crate::shaping::{Range, Way};
use anyhow::Context;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{FlowMode, ATM, BANDWIDTH, FLOWS, FLOW_MODE, MPU, OVERHEAD, RAW};
use aqm_tc::Request;
use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;
use toml::de::{DeTable, DeValue};
use toml::Spanned;

/// Room for thousands of interfaces, and a bound on what a wrong path makes `apply` read.
pub const MAX_FILE_BYTES: usize = 1 << 20;
/// More would only take longer to try when some die.
const MAX_REFLECTORS: usize = 32;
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
    "reflectors",
    "multiqueue",
];
const VERSION_2_KEYS: &[&str] = &["reflectors", "multiqueue"];
const RANGE_KEYS: &[&str] = &["min", "max", "start"];

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    /// `gateway` is the default, a rate needs its unit, and it may be a range.
    Two,
}

/// One `[[interface]]`.
#[derive(Debug)]
pub struct Interface {
    /// The device's name.
    pub name: String,
    /// The qdisc for egress.
    pub upload: Option<Direction>,
    /// The qdisc for ingress, on an `ifb` device.
    pub download: Option<Direction>,
    /// The hosts beyond the link that rate control probes.
    pub reflectors: Vec<IpAddr>,
    /// What is valid, but probably not what was meant.
    warnings: Vec<String>,
}

impl Interface {
    pub(crate) fn direction(&self, way: Way) -> Option<&Direction> {
        [&self.upload, &self.download][way as usize].as_ref()
    }
}

/// One direction's qdisc.
#[derive(Debug)]
pub struct Direction {
    kind: &'static Kind,
    /// Whether it is `<kind>_mq`.
    pub(crate) multiqueue: bool,
    rate: String,
    words: Vec<String>,
    /// The bounds within which the rate is controlled. It starts at `rate`.
    pub range: Option<Range>,
}

impl Direction {
    /// A rate in percent is of `device`'s speed.
    pub fn settings(&self, device: &str) -> Result<Settings, aqm_tc::Error> {
        let words = [&self.words[..], &[BANDWIDTH.word.into(), self.rate.clone()]].concat();
        Request::parse(self.kind, &words, Some(device))?.settings()
    }
}

/// What is wrong, and at which byte of the text.
struct ParseError(usize, String);

type Value<'a> = Spanned<DeValue<'a>>;

fn fault(value: &Value, message: impl ToString) -> ParseError {
    ParseError(value.span().start, message.to_string())
}

/// A file's bytes, or just enough of them to tell that it is too long.
pub(super) fn bytes_of(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn load(path: &Path) -> anyhow::Result<Vec<Interface>> {
    let shown = path.display();
    let bytes = bytes_of(path)
        .with_context(|| format!("cannot read {shown} (aqmctl(8) has an example)"))?;
    read(&bytes).with_context(|| shown.to_string())
}

/// The lines that [`warn`] logs.
pub(super) fn warnings(interfaces: &[Interface]) -> impl Iterator<Item = String> + '_ {
    interfaces
        .iter()
        .flat_map(|Interface { name, warnings, .. }| {
            warnings
                .iter()
                .map(move |warning| format!("Warning: {name}: {warning}"))
        })
}

pub(crate) fn warn(interfaces: &[Interface]) {
    warnings(interfaces).for_each(log);
}

/// A file's text, however it was saved.
pub(super) fn text_of(bytes: &[u8]) -> Result<String, UsageError> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(UsageError(
            "the file is over 1 MB, which is refused.".into(),
        ));
    }
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Reads and checks a whole file.
pub fn read(bytes: &[u8]) -> Result<Vec<Interface>, UsageError> {
    let text = text_of(bytes)?;
    document(&text).map_err(|ParseError(offset, message)| {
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
    let version = top.get("version").map_or(Ok(Version::One), |value| {
        let number = value.get_ref().as_integer().map(|n| n.as_str());
        match number.or(value.get_ref().as_str()) {
            Some("1") => Ok(Version::One),
            Some("2") => Ok(Version::Two),
            _ => Err(fault(
                value,
                "this aqmctl reads only \"version = 1\" and \"version = 2\".",
            )),
        }
    })?;
    check_keys(top, TOP_KEYS)?;
    let needed = "each interface needs a section that begins with [[interface]].";
    let list = top.get("interface").ok_or(ParseError(0, needed.into()))?;
    let sections = list.get_ref().as_array().ok_or(fault(list, needed))?;
    let mut interfaces = Vec::new();
    let mut names = std::collections::BTreeSet::new();
    for section in sections.iter() {
        let table = section.get_ref().as_table().ok_or(fault(section, needed))?;
        let new = interface(section, table, version)?;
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
        "upload" | "download" | "min" | "max" | "start" => "95mbit",
        "link" => "docsis",
        "kind" => DEFAULT_KIND,
        _ => "gateway",
    };
    let message = format!("{key} takes text in quotes, as in: {key} = \"{example}\"");
    let text = value.get_ref().as_str().ok_or(fault(value, message))?;
    Ok(Some((text.trim(), value)))
}

fn interface(section: &Value, table: &DeTable, version: Version) -> Result<Interface, ParseError> {
    check_keys(table, INTERFACE_KEYS)?;
    let is_newer = |(key, value): &(&Spanned<toml::de::DeString>, &Value)| {
        VERSION_2_KEYS.contains(&&**key.get_ref())
            || (value.get_ref().is_table()
                && Way::BOTH.iter().any(|way| way.name() == key.get_ref()))
    };
    if let Some((key, value)) = table
        .iter()
        .find(is_newer)
        .filter(|_| version == Version::One)
    {
        let message = format!(
            "this {} needs \"version = 2\" at the top of the file.",
            key.get_ref()
        );
        return Err(fault(value, message));
    }
    let multiqueue = table.get("multiqueue").map_or(Ok(false), |value| {
        let flag = value.get_ref().as_bool();
        flag.ok_or_else(|| fault(value, "multiqueue takes true or false, without quotes."))
    })?;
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
    let multiqueue = multiqueue || kinds::is_multiqueue(&kind.to_ascii_lowercase());
    let kind = kinds::named(kind).map_err(|error| fault(at, error))?;
    let preset = Vec::from_iter((version == Version::Two).then(|| "gateway".to_owned()));
    let shared = [
        preset,
        words(kind, table, "link")?,
        words(kind, table, "options")?,
    ]
    .concat();
    let mut warnings = Vec::new();
    let mut direction = |key: &'static str, implied: &[String]| {
        let own = words(kind, table, &format!("{key}-options"))?;
        let Some((rate, range)) = rates(table, key, version, &mut warnings)? else {
            return Ok(None);
        };
        let words = [implied, &shared, &own].concat();
        let whole = Request::parse(kind, &words, None).and_then(|request| request.settings());
        let settings = whole.map_err(|error| fault(section, error))?;
        if range.is_some()
            && (settings.value(&FLOWS) < 2 || settings.value(&FLOW_MODE) == FlowMode::Blind)
        {
            let message = format!(
                "a range for {key} needs flow queueing, or the probes would wait in our own queue."
            );
            return Err(fault(section, message));
        }
        Ok(Some(Direction {
            kind,
            multiqueue,
            rate,
            words,
            range,
        }))
    };
    let (upload, download) = (
        direction("upload", &[])?,
        direction("download", &["ingress".to_owned()])?,
    );
    if Way::BOTH.iter().all(|way| table.get(way.name()).is_none()) {
        let message =
            format!("{name:?} needs upload, download or both, as in: upload = \"19mbit\"");
        return Err(fault(section, message));
    }
    let reflectors = table.get("reflectors").map_or(Ok(Vec::new()), reflectors)?;
    if reflectors.is_empty() && upload.iter().chain(&download).any(|it| it.range.is_some()) {
        let message =
            format!("a range needs hosts beyond the link that answer pings, as in: {REFLECTORS}");
        return Err(fault(section, message));
    }
    Ok(Interface {
        name: name.to_owned(),
        upload,
        download,
        reflectors,
        warnings,
    })
}

const REFLECTORS: &str = "reflectors = [\"192.0.2.1\", \"192.0.2.2\"]";

fn reflectors(value: &Value) -> Result<Vec<IpAddr>, ParseError> {
    let wrong = |value, what: &str| {
        fault(value, format!("{what}reflectors takes 1 to {MAX_REFLECTORS} hosts' IP addresses, as in: {REFLECTORS}"))
    };
    let list = value
        .get_ref()
        .as_array()
        .filter(|list| list.len() <= MAX_REFLECTORS);
    let mut addresses = Vec::new();
    for entry in list.ok_or_else(|| wrong(value, ""))?.iter() {
        let text = entry.get_ref().as_str().ok_or_else(|| wrong(entry, ""))?;
        let is_remote = |it: &IpAddr| {
            !(it.is_unspecified()
                || it.is_loopback()
                || it.is_multicast()
                || *it == IpAddr::from([255; 4]))
        };
        let address = text
            .trim()
            .parse()
            .ok()
            .map(|it: IpAddr| it.to_canonical())
            .filter(is_remote);
        let address = address
            .ok_or_else(|| wrong(entry, &format!("{text:?} is not a remote host's address. ")))?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

/// A direction's rate, or its first rate and its range; nothing if it is unshaped.
fn rates(
    table: &DeTable,
    key: &'static str,
    version: Version,
    warnings: &mut Vec<String>,
) -> Result<Option<(String, Option<Range>)>, ParseError> {
    let Some((value, bounds)) = table
        .get(key)
        .and_then(|it| Some((it, it.get_ref().as_table()?)))
    else {
        let rate = one_rate(table, key, version, warnings)?;
        return Ok(rate
            .filter(|rate| !rate::is_zero(rate))
            .map(|rate| (rate, None)));
    };
    check_keys(bounds, RANGE_KEYS)?;
    let wrong = |what: &str| {
        fault(
            value,
            format!("{what}, as in: {key} = {{ min = \"5mbit\", max = \"60mbit\" }}"),
        )
    };
    let mut bound = |key| {
        let rate = one_rate(bounds, key, version, warnings)?;
        let rate = rate.map(|rate| {
            rate::read(key, &rate)
                .ok()
                .flatten()
                .filter(|&rate| rate != 0)
        });
        rate.map(|rate| {
            rate.ok_or_else(|| wrong(&format!("{key} takes a rate in bit/s, from 8Kbit")))
        })
        .transpose()
    };
    let (min, max, start) = (bound("min")?, bound("max")?, bound("start")?);
    let (min, max) = min
        .zip(max)
        .ok_or_else(|| wrong("a range needs min and max"))?;
    if min > max || start.is_some_and(|start| !(min..=max).contains(&start)) {
        return Err(wrong("min must be at most max, and start between them"));
    }
    let range = Range { min, max };
    Ok(Some((
        format!("{}bps", start.unwrap_or(range.middle())),
        Some(range),
    )))
}

fn one_rate(
    table: &DeTable,
    key: &'static str,
    version: Version,
    warnings: &mut Vec<String>,
) -> Result<Option<String>, ParseError> {
    let Some((text, value)) = string(table, key)? else {
        return Ok(None);
    };
    let rate = rate::joined(text);
    let advice = rate::without_unit(key, &rate).filter(|_| !rate::is_zero(&rate));
    if let Some(advice) = advice.as_ref().filter(|_| version == Version::Two) {
        return Err(fault(value, advice));
    }
    if !rate::is_share(&rate) {
        rate::read(key, &rate).map_err(|error| {
            fault(
                value,
                format!("{error} {}", advice.as_deref().unwrap_or("")).trim_end(),
            )
        })?;
    }
    warnings.extend(advice);
    if rate.eq_ignore_ascii_case("auto") {
        warnings.push(format!(
            "{key} = \"auto\" sets no rate, so the qdisc limits nothing. To follow the link's rate, \
             use \"version = 2\" and a range, as in: {key} = {{ min = \"5mbit\", max = \"60mbit\" }}"
        ));
    }
    if rate.to_ascii_lowercase().ends_with("bps") {
        warnings.push("as in tc, a rate in \"bps\" counts bytes. For bits, write \"bit\".".into());
    }
    Ok(Some(rate))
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
