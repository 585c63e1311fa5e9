// SPDX-License-Identifier: GPL-2.0

//! The configuration file: which interfaces to shape, and how.
//!
//! `schema` has the keys and their types. Here their values are checked, and put together.

mod class;
mod invalid;
mod naming;
mod rate;
mod schema;
#[cfg(test)]
mod tests;

use crate::classes::{Cache, Hierarchy, Sources};
use crate::diagnostic::{log, UsageError};
use crate::shaping::{Range, Way};
use crate::text::Lines;
use crate::{kinds, text};
use anyhow::Context;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::settings::Settings;
use aqm_core::uapi::shared::{FlowMode, ATM, BANDWIDTH, FLOWS, FLOW_MODE, MPU, OVERHEAD, RAW};
use aqm_tc::Request;
use invalid::Invalid;
use schema::{Section, Text, TextOr};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use toml::Spanned;

/// Room for thousands of interfaces, and a bound on what a wrong path makes `apply` read.
pub const MAX_FILE_BYTES: usize = 1 << 20;
/// More would only take longer to try when some die.
const MAX_REFLECTORS: usize = 32;
const DEFAULT_KIND: &str = "raqm";
/// `ALTIFNAMSIZ` less its NUL: an alternative name may be this long.
const MAX_NAME_BYTES: usize = 127;

const REFLECTORS: &str = "reflectors = [\"192.0.2.1\", \"192.0.2.2\"]";
const LINKS: &str = "Write \"docsis\" for cable, \"ethernet\" for fibre, \"overhead 46 mpu 84\" for \
                     fibre with PPPoE, \"pppoe-ptm\" or \"bridged-ptm\" for VDSL2, \"conservative\" \
                     for ADSL, or \"overhead 0\" for LTE and 5G. Add \"ether-vlan\" for a VLAN tag.";

#[derive(Clone, Copy, PartialEq)]
enum Version {
    /// As `One`, but a number without a unit must be too large to mean kbit/s.
    Unstated,
    /// Options that name a flow mode get no `gateway`, and a number without a unit is bit/s.
    One,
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
    /// The ports on whose egress downloads are shaped. Without any, that is done as they arrive.
    pub lan: Vec<String>,
    /// Whether the tree for downloads is the root of the only such port, with no `ifb` device.
    pub(crate) is_on_port: bool,
    pub(crate) classes: Arc<Hierarchy>,
    sources: Sources,
    /// The hosts beyond the link that rate control probes.
    pub reflectors: Vec<IpAddr>,
    /// Whether it is no fault if the device is absent or down.
    pub optional: bool,
    /// Whether `--follow` keeps a history of it.
    pub history: bool,
    /// What its file says of devices' names.
    pub(crate) names: Arc<crate::names::Given>,
    /// The file that it is from.
    pub file: PathBuf,
    /// What is valid, but probably not what was meant.
    warnings: Vec<String>,
}

impl Interface {
    /// Whether it has classes of its own, or a file of subscribers.
    pub(crate) fn has_classes(&self) -> bool {
        self.sources.is_tree()
    }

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

pub(crate) fn load(path: &Path) -> anyhow::Result<Vec<Interface>> {
    reload(path, &mut Cache::default())
}

/// The same, with the classes from `cache` if their files have not changed.
pub(crate) fn reload(path: &Path, cache: &mut Cache) -> anyhow::Result<Vec<Interface>> {
    let text = text::read(path, MAX_FILE_BYTES).map_err(|error| match path.exists() {
        true => error,
        false => error.context("there is no configuration (aqmctl(8) has an example)"),
    })?;
    let mut interfaces = parse(&text).with_context(|| path.display().to_string())?;
    (interfaces.iter_mut()).for_each(|interface| interface.file = path.to_owned());
    read_classes(interfaces.iter_mut(), cache)?;
    Ok(interfaces)
}

/// Reads and checks a whole file, but not the files of subscribers that it names.
pub fn read(bytes: &[u8]) -> Result<Vec<Interface>, UsageError> {
    let mut interfaces = parse(&text::decode(bytes, MAX_FILE_BYTES)?)?;
    let whole = (interfaces.iter_mut()).filter(|it| it.sources.subscribers.is_none());
    read_classes(whole, &mut Cache::default())?;
    Ok(interfaces)
}

fn read_classes<'a>(
    interfaces: impl Iterator<Item = &'a mut Interface>,
    cache: &mut Cache,
) -> Result<(), UsageError> {
    let mut mistakes = Vec::new();
    for (index, it) in interfaces.filter(|it| it.sources.is_tree()).enumerate() {
        match cache.read(index, &it.sources, &it.file) {
            Ok(classes) => it.classes = classes,
            Err(more) => mistakes.extend(more),
        }
    }
    match &mistakes[..] {
        [] => Ok(()),
        [one] => Err(UsageError(one.clone())),
        all => Err(UsageError(format!(
            "the classes have {} mistakes:\n{}",
            all.len(),
            all.join("\n")
        ))),
    }
}

/// Whether any class has a MAC address.
pub(crate) fn has_macs(interfaces: &[Interface]) -> bool {
    interfaces.iter().any(|it| it.classes.has_macs())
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

fn parse(text: &str) -> Result<Vec<Interface>, UsageError> {
    interfaces(text).map_err(|invalid| invalid.placed(text))
}

fn interfaces(text: &str) -> Result<Vec<Interface>, Invalid> {
    let explain = |error| Invalid::from_toml(&error, text);
    let version = version(&toml::from_str(text).map_err(explain)?)?;
    let file: schema::File = toml::from_str(text).map_err(explain)?;
    if file.interface.is_empty() {
        let message = "each interface needs a section that begins with [[interface]].";
        return Err(Invalid::at(&Spanned::new(0..0, ()), message));
    }
    let (mut names, lines) = (BTreeSet::new(), Lines::new(text));
    let given = Arc::new(naming::given(&file)?);
    let checked = file.interface.iter().map(|section| {
        let mut new = interface(section, version, &lines)?;
        new.history = section.get_ref().history.or(file.history).unwrap_or(true);
        new.names = given.clone();
        let twice = || Invalid::at(section, format!("{:?} is named twice.", new.name));
        match names.insert(new.name.clone()) {
            true => Ok(new),
            false => Err(twice()),
        }
    });
    let mut interfaces = checked.collect::<Result<Vec<_>, _>>()?;
    // A port has one root qdisc, so those who share a port need their `ifb` devices.
    let named = (interfaces.iter()).flat_map(|it| it.lan.iter().chain([&it.name]));
    let named = Vec::from_iter(named.map(|name| name.to_ascii_lowercase()));
    for interface in interfaces.iter_mut().filter(|it| it.is_on_port) {
        let port = interface.lan[0].to_ascii_lowercase();
        interface.is_on_port = named.iter().filter(|&name| *name == port).count() == 1;
    }
    Ok(interfaces)
}

fn version(header: &schema::Header) -> Result<Version, Invalid> {
    let Some(value) = &header.version else {
        return Ok(Version::Unstated);
    };
    let quoted = value.get_ref().as_str().and_then(|text| text.parse().ok());
    match value.get_ref().as_integer().or(quoted) {
        Some(1) => Ok(Version::One),
        Some(2) => Ok(Version::Two),
        _ => Err(Invalid::at(
            value,
            "this aqmctl reads only \"version = 1\" and \"version = 2\".",
        )),
    }
}

fn interface(
    section: &Spanned<Section>,
    version: Version,
    lines: &Lines,
) -> Result<Interface, Invalid> {
    let keys = section.get_ref();
    let wrong = |message: String| Err(Invalid::at(section, message));
    let Some(name) = keys.name.as_ref().map(device_name).transpose()? else {
        return wrong("this interface has no name, as in: name = \"eth0\"".into());
    };
    if keys.upload.is_none() && keys.download.is_none() {
        return wrong(format!(
            "{name:?} needs upload, download or both, as in: upload = \"19mbit\""
        ));
    }
    let mut warnings = Vec::new();
    let [upload, download] = Way::BOTH.map(|way| direction(section, way, version, &mut warnings));
    let (upload, download) = (upload?, download?);
    if upload.is_none() && download.is_none() {
        warnings.push("neither direction has a rate, so nothing is shaped.".into());
    }
    let reflectors = (keys.reflectors.as_ref()).map_or(Ok(Vec::new()), reflectors)?;
    let mut lan = (keys.lan.as_ref()).map_or(Ok(Vec::new()), |ports| lan(ports, &name))?;
    lan.retain(|_| download.is_some());
    let is_shaped = [upload.is_some(), download.is_some()];
    let sources = class::sources(keys, is_shaped, lines)?;
    for way in Way::BOTH {
        if sources.subscribers.is_some() && !is_shaped[way as usize] {
            let way = way.name();
            warnings.push(format!(
                "{way} has no rate, so its subscribers' plans do not apply."
            ));
        }
    }
    Ok(Interface {
        file: PathBuf::new(),
        is_on_port: sources.subscribers.is_some() && lan.len() == 1,
        classes: Arc::default(),
        sources,
        lan,
        name,
        upload,
        download,
        reflectors,
        optional: keys.optional,
        history: true,
        names: Default::default(),
        warnings,
    })
}

fn device_name(value: &Text) -> Result<String, Invalid> {
    let name = value.get_ref().trim();
    let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(forbidden) {
        let message = format!("no device can be called {name:?}.");
        return Err(Invalid::at(value, message));
    }
    Ok(name.to_owned())
}

fn lan(value: &Spanned<TextOr<Vec<Text>>>, interface: &str) -> Result<Vec<String>, Invalid> {
    let ports = match value.get_ref() {
        TextOr::Text(name) => vec![device_name(&Spanned::new(value.span(), name.clone()))?],
        TextOr::Other(names) => names.iter().map(device_name).collect::<Result<_, _>>()?,
    };
    if ports.is_empty() || ports.iter().any(|port| port == interface) {
        let message = format!(
            "lan takes the ports by which downloads from {interface:?} leave, as in: lan = [\"br0\", \"guest0\"]"
        );
        return Err(Invalid::at(value, message));
    }
    Ok(ports)
}

/// Nothing if it is unshaped. Its options are checked all the same.
fn direction(
    section: &Spanned<Section>,
    way: Way,
    version: Version,
    warnings: &mut Vec<String>,
) -> Result<Option<Direction>, Invalid> {
    let keys = section.get_ref();
    let default = Spanned::new(section.span(), DEFAULT_KIND.to_owned());
    let named = keys.kind.as_ref().unwrap_or(&default);
    let name = named.get_ref().trim().to_ascii_lowercase();
    let mut kind = kinds::named(&name).map_err(|error| Invalid::at(named, error))?;
    if keys.subscribers.is_some() || !keys.class.is_empty() {
        kind = kinds::tree(kind);
    }
    let multiqueue = keys.multiqueue || kinds::is_multiqueue(&name);
    if multiqueue && kind.is_tree() {
        let message = "a tree of classes runs on one core, so it cannot be multiqueue.";
        return Err(Invalid::at(section, message));
    }

    let (rate, own) = match way {
        Way::Upload => (&keys.upload, &keys.upload_options),
        Way::Download => (&keys.download, &keys.download_options),
    };
    let mut words = implied(keys, way, kind);
    words.extend(link(kind, &keys.link)?);
    let mut names_flows = false;
    for value in [&keys.options, own].into_iter().flatten() {
        let (more, attributes) = options(kind, value)?;
        names_flows |= attributes.contains(&FLOWS.attr) || attributes.contains(&FLOW_MODE.attr);
        words.extend(more);
    }
    if version == Version::Two || !names_flows {
        words.insert(0, "gateway".into());
    }

    let rate = (rate.as_ref()).map(|rate| rate::of_direction(way.name(), rate, version, warnings));
    let Some(rate) = rate.transpose()?.flatten() else {
        return Ok(None);
    };
    let whole = Request::parse(kind, &words, None).and_then(|request| request.settings());
    let settings = whole.map_err(|error| Invalid::at(section, error))?;
    let has_one_queue = settings.value(&FLOWS) < 2 || settings.value(&FLOW_MODE) == FlowMode::Blind;
    if rate.range.is_some() && has_one_queue {
        let message = format!(
            "a range for {} needs flow queueing, or the probes would wait in our own queue.",
            way.name()
        );
        return Err(Invalid::at(section, message));
    }
    Ok(Some(Direction {
        kind,
        multiqueue,
        rate: rate.word,
        words,
        range: rate.range,
    }))
}

/// The words that follow from where a direction is shaped.
fn implied(keys: &Section, way: Way, kind: &Kind) -> Vec<String> {
    let is_download = way == Way::Download;
    let words = [
        (!is_download && kind.is_tree(), "match src"),
        (is_download && kind.is_tree(), "match dst"),
        (is_download && keys.subscribers.is_none(), "ingress"),
        // A provider's downloads have yet to cross their bottleneck.
        (
            is_download && keys.subscribers.is_some(),
            "dual-dsthost besteffort",
        ),
        // A packet that leaves for the LAN has its host's own address.
        (is_download && keys.lan.is_some(), "nonat"),
    ];
    let chosen = words
        .iter()
        .filter(|it| it.0)
        .flat_map(|it| it.1.split(' '));
    chosen.map(str::to_owned).collect()
}

/// The words of `value`, and the attributes that they set. They are checked by themselves so that
/// an error has their line.
fn options(kind: &'static Kind, value: &Text) -> Result<(Vec<String>, Vec<u16>), Invalid> {
    let words = Vec::from_iter(value.get_ref().split_whitespace().map(str::to_owned));
    let request = Request::parse(kind, &words, None).map_err(|error| Invalid::at(value, error))?;
    let attributes = Vec::from_iter(request.values().map(|(attr, _)| attr));
    if attributes.contains(&BANDWIDTH.attr) {
        return Err(Invalid::at(value, "give the rates as upload and download."));
    }
    Ok((words, attributes))
}

fn link(kind: &'static Kind, value: &Option<Text>) -> Result<Vec<String>, Invalid> {
    let Some(value) = value else {
        return Ok(Vec::new());
    };
    // The nearest word would be a poor guess here: "pppoe" runs over fibre as well as over DSL.
    let is_known = |word: &&str| {
        !word.starts_with(char::is_alphabetic)
            || aqm_tc::words(kind).any(|known| known.eq_ignore_ascii_case(word))
    };
    let unknown = value.get_ref().split_whitespace().find(|it| !is_known(it));
    let (words, attributes) = options(kind, value).map_err(|invalid| match unknown {
        Some(word) => Invalid::at(value, format!("{word:?} is no link type. {LINKS}")),
        None => invalid,
    })?;
    let framing = [RAW.attr, OVERHEAD.attr, MPU.attr, ATM.attr];
    if attributes.iter().any(|attr| !framing.contains(attr)) {
        let message = format!("link takes framing, and other options belong in options. {LINKS}");
        return Err(Invalid::at(value, message));
    }
    Ok(words)
}

fn reflectors(list: &Spanned<Vec<Text>>) -> Result<Vec<IpAddr>, Invalid> {
    let usage =
        format!("reflectors takes 1 to {MAX_REFLECTORS} hosts' IP addresses, as in: {REFLECTORS}");
    if list.get_ref().len() > MAX_REFLECTORS {
        return Err(Invalid::at(list, usage));
    }
    let is_remote = |it: &IpAddr| {
        !(it.is_unspecified()
            || it.is_loopback()
            || it.is_multicast()
            || *it == IpAddr::from([255; 4]))
    };
    let mut addresses = Vec::new();
    for entry in list.get_ref() {
        let text = entry.get_ref();
        let address = text.trim().parse().ok().map(|it: IpAddr| it.to_canonical());
        let Some(address) = address.filter(is_remote) else {
            let message = format!("{text:?} is not a remote host's address. {usage}");
            return Err(Invalid::at(entry, message));
        };
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}
