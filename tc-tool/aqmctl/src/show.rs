// SPDX-License-Identifier: GPL-2.0

//! `aqmctl show`, in the text and the JSON of `tc qdisc show`. Of other kinds than ours it prints
//! what all qdiscs have.

use crate::kinds;
use crate::place::Selection;
use anyhow::Result;
use aqm_netlink::{Counters, Handle, Qdisc};
use aqm_tc::{Options, Statistics};
use std::fmt::{self, Display};
use std::io::{stdout, Write};

pub fn run(selection: &Selection, stats: bool, details: bool, json: bool) -> Result<()> {
    let mut reader = selection.open()?;
    let qdiscs = reader.read()?;
    let shown = qdiscs.iter().map(|(device, qdisc)| {
        let device = (!reader.names_a_device()).then_some(device.as_str());
        if json {
            object(device, qdisc, stats).to_string()
        } else {
            text(device, qdisc, stats, details)
        }
    });
    let shown: Vec<_> = shown.collect();
    if json {
        writeln!(stdout(), "[{}]", shown.join(","))?;
    } else {
        write!(stdout(), "{}", shown.concat())?;
    }
    Ok(())
}

/// A JSON object that keeps the order of its members and the digits of their values.
#[derive(Default)]
pub struct Object(Vec<String>);

impl Object {
    /// Adds a member whose `value` is already JSON.
    pub fn put(&mut self, key: &str, value: impl Display) {
        self.0.push(format!("\"{key}\":{value}"));
    }

    /// This object's members, and then the other's.
    pub fn followed_by(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn put_text(&mut self, key: &str, text: impl Display) {
        self.put(key, serde_json::Value::String(text.to_string()));
    }
}

impl Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{}}}", self.0.join(","))
    }
}

pub fn object(device: Option<&str>, qdisc: &Qdisc, stats: bool) -> Object {
    let mut object = Object::default();
    object.put_text("kind", &qdisc.kind);
    object.put_text("handle", qdisc.handle);
    if let Some(device) = device {
        object.put_text("dev", device);
    }
    match qdisc.parent {
        Handle::NONE => {}
        Handle::ROOT => object.put("root", true),
        parent => object.put_text("parent", parent),
    }
    if qdisc.references != 1 {
        object.put("refcnt", qdisc.references);
    }
    let kind = kinds::find(&qdisc.kind);
    let mut options = Object::default();
    if let Some(kind) = kind {
        for (key, value) in Options::decode(kind, &qdisc.options).json() {
            options.put(&key, value);
        }
    }
    object.put("options", options);
    if stats {
        for (key, value) in qdisc.counters.named() {
            object.put(key, value);
        }
        if let Some(kind) = kind {
            for (key, value) in Statistics::decode(kind, &qdisc.counters.app).json() {
                object.put(&key, value);
            }
        }
    }
    object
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
