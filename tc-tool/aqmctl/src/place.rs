// SPDX-License-Identifier: GPL-2.0

//! The arguments that name a qdisc's attach point: `dev`, `root`, `parent` and `handle`.

use crate::diagnostic::UsageError;
use crate::kernel;
use anyhow::Result;
use aqm_netlink::{Handle, Link, Netlink, Qdisc};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Unless a device is named, a qdisc that comes on another is noticed after at most this time.
const SEARCH_GAP: Duration = Duration::from_secs(5);

pub const WORDS: [&str; 4] = ["dev", "root", "parent", "handle"];

#[derive(Default)]
pub struct AttachPoint {
    pub device: Option<String>,
    pub parent: Option<Handle>,
    pub handle: Option<Handle>,
}

impl AttachPoint {
    /// Reads the leading arguments that name an attach point, and returns the others too.
    pub fn read(mut words: &[String]) -> Result<(Self, &[String]), UsageError> {
        let mut place = Self::default();
        while let [word, rest @ ..] = words {
            let mut rest = rest.iter();
            let repeated = match word.as_str() {
                "dev" => {
                    let name = value(word, rest.next(), "eth0", |name| Some(name.to_owned()))?;
                    place.device.replace(name).is_some()
                }
                "handle" => {
                    let example = "1: (hexadecimal, up to ffff:)";
                    let handle = value(word, rest.next(), example, Handle::of_qdisc)?;
                    place.handle.replace(handle).is_some()
                }
                "parent" => {
                    let example = "1:a (hexadecimal, each half up to ffff)";
                    let parent = value(word, rest.next(), example, Handle::of_class)?;
                    place.parent.replace(parent).is_some()
                }
                "root" => place.parent.replace(Handle::ROOT).is_some(),
                "ingress" | "clsact" => place.parent.replace(Handle::INGRESS).is_some(),
                _ => break,
            };
            if repeated {
                return Err(UsageError(format!(
                    "\"{word}\" repeats or contradicts an earlier argument."
                )));
            }
            words = rest.as_slice();
        }
        Ok((place, words))
    }
}

fn value<T>(
    word: &str,
    text: Option<&String>,
    example: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Result<T, UsageError> {
    let refuse =
        |fault: String| UsageError(format!("{word}: {fault}. An example: {word} {example}."));
    let text = text.ok_or_else(|| refuse("the value is missing".into()))?;
    read(text).ok_or_else(|| refuse(format!("{text:?} is not valid")))
}

/// The arguments that choose among the qdiscs of this network namespace.
#[derive(clap::Args, Default)]
pub struct Selection {
    /// Which qdiscs: [dev DEVICE] [root | parent ID | handle ID]
    #[arg(value_name = "WORD")]
    words: Vec<String>,
}

impl Selection {
    pub fn open(&self) -> Result<QdiscReader> {
        let (place, rest) = AttachPoint::read(&self.words)?;
        if let [word, ..] = rest {
            let words = "[dev DEVICE] [root | parent ID | handle ID]";
            return Err(UsageError(format!("{word:?} is not among the arguments {words}.")).into());
        }
        let mut netlink = kernel::connect()?;
        let named = place.device.as_ref().map(|name| netlink.device(name));
        let named = named.transpose()?;
        Ok(QdiscReader {
            netlink,
            links: named.map(|link| (link.index, link)).into_iter().collect(),
            place,
            found: Vec::new(),
            searched: Instant::now(),
        })
    }
}

/// Reads the chosen qdiscs, as often as it is asked to.
pub struct QdiscReader {
    netlink: Netlink,
    place: AttachPoint,
    links: BTreeMap<u32, Link>,
    /// The device, parent and handle of the qdiscs that the last dump found, and when that was.
    found: Vec<(u32, Handle, Handle)>,
    searched: Instant,
}

impl QdiscReader {
    pub fn names_a_device(&self) -> bool {
        self.place.device.is_some()
    }

    pub fn netlink(&mut self) -> &mut Netlink {
        &mut self.netlink
    }

    /// Asks for just the qdiscs that were there before, if the arguments single them out. A dump
    /// takes as long as there are qdiscs.
    fn read_again(&mut self) -> Option<Vec<Qdisc>> {
        let is_singled_out = self.place.handle.is_some() || self.place.parent.is_some();
        let is_current = self.names_a_device() || self.searched.elapsed() < SEARCH_GAP;
        if !is_singled_out || !is_current || self.found.is_empty() {
            return None;
        }
        let read = |&(device, parent, handle): &_| {
            let qdisc = self.netlink.qdisc(device, handle).ok()?;
            // Asked by its handle, the kernel leaves the parent out.
            Some(Qdisc { parent, ..qdisc })
        };
        self.found.iter().map(read).collect()
    }

    /// Each qdisc with the name of its device.
    pub fn read(&mut self) -> Result<Vec<(String, Qdisc)>> {
        let mut qdiscs = match self.read_again() {
            Some(qdiscs) => qdiscs,
            None => {
                self.searched = Instant::now();
                self.netlink.qdiscs()?
            }
        };
        let chosen = |wanted: Option<Handle>, found| wanted.is_none_or(|wanted| wanted == found);
        qdiscs
            .retain(|q| chosen(self.place.parent, q.parent) && chosen(self.place.handle, q.handle));
        // A device that comes back, as PPP's do, has a new index.
        if qdiscs.iter().any(|q| !self.links.contains_key(&q.device)) {
            let links = self.netlink.links()?.into_iter();
            self.links = links.map(|link| (link.index, link)).collect();
        }
        let named = qdiscs.into_iter().filter_map(|qdisc| {
            let link = self.links.get(&qdisc.device)?;
            let wanted = self.place.device.as_ref();
            let wanted = wanted.is_none_or(|name| link.is_called(name));
            wanted.then(|| (link.name.clone(), qdisc))
        });
        let named = Vec::from_iter(named);
        self.found = Vec::from_iter(named.iter().map(|(_, q)| (q.device, q.parent, q.handle)));
        Ok(named)
    }
}
