// SPDX-License-Identifier: GPL-2.0

//! `aqmctl show`, in the text and the JSON of `tc qdisc show`. Of other kinds than ours it prints
//! what all qdiscs have.

use crate::kinds;
use crate::place::Selection;
use anyhow::Result;
use aqm_netlink::{Counters, Handle, Qdisc};
use aqm_tc::{Json, Options, Statistics};
use serde::ser::{Error, Serialize, Serializer};
use serde_json::value::RawValue;
use std::io::{stdout, Write};

pub fn run(selection: &Selection, stats: bool, details: bool, json: bool) -> Result<()> {
    let mut reader = selection.open()?;
    let qdiscs = reader.read()?;
    let shown = qdiscs.iter().map(|(device, qdisc)| {
        let device = (!reader.names_a_device()).then_some(device.as_str());
        (device, qdisc)
    });
    let bytes = if json {
        let objects = shown.map(|(device, qdisc)| Object::new(device, qdisc, stats));
        json_lines([Vec::from_iter(objects)])?
    } else {
        String::from_iter(shown.map(|(device, qdisc)| text(device, qdisc, stats, details))).into()
    };
    Ok(stdout().write_all(&bytes)?)
}

/// Each value as JSON, on a line of its own.
pub fn json_lines(values: impl IntoIterator<Item = impl Serialize>) -> Result<Vec<u8>> {
    let mut lines = Vec::new();
    for value in values {
        serde_json::to_writer(&mut lines, &value)?;
        lines.push(b'\n');
    }
    Ok(lines)
}

/// Options or statistics as a JSON object. They keep their order and their digits, as in `tc`.
pub struct Members(Vec<(String, String)>);

impl Members {
    /// The kernel's counters, and then these.
    pub fn after(counters: &Counters, own: impl Iterator<Item = (String, Json)>) -> Self {
        let counters = (counters.named()).map(|(key, value)| (key.to_owned(), value.to_string()));
        Self([counters.into(), Self::of(own).0].concat())
    }

    /// The same with one more.
    pub fn and(mut self, key: &str, value: impl Into<serde_json::Value>) -> Self {
        self.0.push((key.to_owned(), value.into().to_string()));
        self
    }

    fn of(members: impl Iterator<Item = (String, Json)>) -> Self {
        Self(Vec::from_iter(
            members.map(|(key, value)| (key, value.to_string())),
        ))
    }
}

impl Serialize for Members {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let members = (self.0.iter()).map(|(key, value)| Ok((key, serde_json::from_str(value)?)));
        let members: serde_json::Result<Vec<(_, &RawValue)>> = members.collect();
        serializer.collect_map(members.map_err(S::Error::custom)?)
    }
}

/// A qdisc in `tc -j`.
#[derive(serde::Serialize)]
pub struct Object<'a> {
    kind: &'a str,
    handle: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    dev: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    root: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refcnt: Option<u32>,
    options: Members,
    #[serde(flatten)]
    statistics: Option<Members>,
}

impl<'a> Object<'a> {
    pub fn new(device: Option<&'a str>, qdisc: &'a Qdisc, stats: bool) -> Self {
        let kind = kinds::find(&qdisc.kind);
        let options = kind.map(|kind| Options::decode(kind, &qdisc.options));
        let own = kind.map(|kind| Statistics::decode(kind, &qdisc.counters.app));
        let own = own.iter().flat_map(Statistics::json);
        let has_parent = ![Handle::NONE, Handle::ROOT].contains(&qdisc.parent);
        Self {
            kind: &qdisc.kind,
            handle: qdisc.handle.to_string(),
            dev: device,
            root: qdisc.parent == Handle::ROOT,
            parent: has_parent.then(|| qdisc.parent.to_string()),
            refcnt: Some(qdisc.references).filter(|&count| count != 1),
            options: Members::of(options.iter().flat_map(Options::json)),
            statistics: stats.then(|| Members::after(&qdisc.counters, own)),
        }
    }
}

fn text(device: Option<&str>, qdisc: &Qdisc, stats: bool, details: bool) -> String {
    let mut first = format!("qdisc {} {} ", qdisc.kind, qdisc.handle);
    if let Some(device) = device {
        first += &format!("dev {device} ");
    }
    match qdisc.parent {
        Handle::NONE => {}
        Handle::ROOT => first += "root ",
        parent => first += &format!("parent {parent} "),
    }
    if qdisc.references != 1 {
        first += &format!("refcnt {} ", qdisc.references);
    }
    let kind = kinds::find(&qdisc.kind);
    let options = kind.map(|kind| Options::decode(kind, &qdisc.options));
    first.extend(options.map(|options| {
        if details {
            options.to_string()
        } else {
            options.brief()
        }
    }));
    let mut lines = vec![first];
    if stats {
        lines.extend(counters(&qdisc.counters));
        let own = kind.map(|kind| Statistics::decode(kind, &qdisc.counters.app).lines());
        lines.extend(own.unwrap_or_default());
    }
    lines.join("\n") + "\n"
}

fn counters(counters: &Counters) -> [String; 2] {
    let Counters {
        sent_bytes: bytes,
        sent_packets: packets,
        drops,
        overlimits,
        requeues,
        backlog,
        qlen,
        ..
    } = *counters;
    [
        format!(
            " Sent {bytes} bytes {packets} pkt (dropped {drops}, overlimits {overlimits} \
             requeues {requeues}) "
        ),
        format!(
            " backlog {} {qlen}p requeues {requeues}",
            size(backlog.into())
        ),
    ]
}

/// `tc` rounds a backlog that is close to a whole number of larger units.
fn size(bytes: u64) -> String {
    let units = [(1 << 20, 1024, "Mb"), (1 << 10, 16, "Kb")];
    let rounded = units.into_iter().find_map(|(unit, slack, name)| {
        let count = (bytes + unit / 2) / unit;
        (bytes >= unit && bytes.abs_diff(count * unit) < slack).then(|| format!("{count}{name}"))
    });
    rounded.unwrap_or_else(|| format!("{bytes}b"))
}
