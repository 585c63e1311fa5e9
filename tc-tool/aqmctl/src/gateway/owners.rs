// SPDX-License-Identifier: GPL-2.0

//! Which file has shaped each device, so that one file never removes another's work.
//!
//! A qdisc has no room for such a mark, so the record is under `/run`. A device that it does not
//! list is the default file's.

use super::goal::Goal;
use super::CONFIGURATION;
use crate::runtime;
use crate::shaping::Way;
use std::collections::BTreeMap;
use std::fs;
use std::path::{self, Path};

const RECORD: &str = "owners.json";

/// The record, as one file sees it.
pub struct Owners {
    /// By the name of the device that has the qdisc.
    files: BTreeMap<String, String>,
    own: String,
    is_default: bool,
}

impl Owners {
    pub fn read(file: &Path) -> Self {
        let record = fs::read(runtime::path(RECORD)).unwrap_or_default();
        let own = identity(file);
        Self {
            files: serde_json::from_slice(&record).unwrap_or_default(),
            is_default: own == identity(Path::new(CONFIGURATION)),
            own,
        }
    }

    pub fn is_own(&self, device: &str) -> bool {
        let owner = self.files.get(device);
        owner.map_or(self.is_default, |owner| *owner == self.own)
    }

    /// Whether another file is known to have shaped it.
    pub fn is_foreign(&self, device: &str) -> bool {
        (self.files.get(device)).is_some_and(|owner| *owner != self.own)
    }

    /// Records that the file shapes these goals' directions, and no others.
    pub fn claim(&self, goals: &[Goal]) {
        let mut files = self.files.clone();
        files.retain(|_, owner| *owner != self.own);
        for goal in goals {
            let is_shaped = |way: &Way| goal.interface.direction(*way).is_some();
            for way in Way::BOTH.into_iter().filter(is_shaped) {
                files.insert(goal.device(way), self.own.clone());
            }
        }
        if files != self.files {
            runtime::write(RECORD, &serde_json::json!(files).to_string());
        }
    }
}

/// The file's absolute path. If it is a link, it stays the same file when that is pointed elsewhere.
fn identity(file: &Path) -> String {
    let file = path::absolute(file).unwrap_or_else(|_| file.to_owned());
    let directory = file.parent().and_then(|it| it.canonicalize().ok());
    let whole = directory
        .zip(file.file_name())
        .map(|(it, name)| it.join(name));
    whole.as_ref().unwrap_or(&file).to_string_lossy().into()
}
