// SPDX-License-Identifier: GPL-2.0

//! Finished runs, kept outside the checkout under a digest of all that decides them.

use super::checkout::Checkout;
use crate::kinds::is_ours;
use crate::{Run, RunResult};
use anyhow::{Context, Result};
use siphasher::sip128::SipHasher;
use std::path::{Path, PathBuf};
use std::{env, fs, io::ErrorKind};

/// Raise this when a change to the lab alters what a run measures: stored runs then lapse.
const METHOD: u32 = 4;

/// What decides how a kind of ours behaves: the modules, and the plugin that reads its words.
const SOURCES: [&str; 3] = ["qdisc", "tc-tool/lib", "tc-tool/plugin"];

pub(super) struct Store {
    directory: PathBuf,
    kernel: String,
    sources: Vec<u128>,
}

fn digest(bytes: &[u8]) -> u128 {
    SipHasher::new().hash(bytes).as_u128()
}

/// A digest of the sources under `directory`. Tests cannot alter a run.
fn sources(directory: &Path) -> Result<u128> {
    let mut entries = fs::read_dir(directory)?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut digests = Vec::new();
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name());
        let is_source = path
            .extension()
            .is_some_and(|e| e == "rs" || e == "c" || e == "h");
        if path.is_dir() && name != "tests" {
            digests.extend(sources(&path)?.to_le_bytes());
        } else if is_source {
            digests.extend(digest(&fs::read(&path)?).to_le_bytes());
        }
    }
    Ok(digest(&digests))
}

impl Store {
    pub fn open(directory: Option<&Path>, checkout: &Checkout, kernel: String) -> Result<Self> {
        let variable = |name| {
            env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(PathBuf::from)
        };
        let cache = variable("XDG_CACHE_HOME").or(variable("HOME").map(|home| home.join(".cache")));
        let directory = directory
            .map(Path::to_path_buf)
            .or(cache.map(|cache| cache.join("rust-aqm/lab")));
        let read = |folder| {
            sources(&checkout.root.join(folder))
                .with_context(|| format!("cannot read the sources in {folder}/"))
        };
        Ok(Store {
            directory: directory.context("HOME is not set: give --store")?,
            kernel,
            sources: SOURCES.into_iter().map(read).collect::<Result<_>>()?,
        })
    }

    /// The names of the variant and the qdisc are left out, so like runs are done once.
    pub fn key(&self, run: &Run) -> Result<String> {
        let qdiscs = run.qdiscs()?;
        let sources = qdiscs
            .iter()
            .any(|qdisc| is_ours(qdisc.kind()))
            .then_some(&self.sources);
        let words = Vec::from_iter(qdiscs.iter().map(|qdisc| (&qdisc.words, qdisc.shapes())));
        let scenario = (run.seed, &run.setup, run.options()?);
        let inputs = serde_json::to_vec(&(METHOD, &self.kernel, sources, words, scenario))?;
        Ok(format!("{:032x}", digest(&inputs)))
    }

    fn path(&self, key: &str) -> PathBuf {
        self.directory.join(format!("{key}.json"))
    }

    /// A damaged entry is as good as none.
    pub fn get(&self, key: &str) -> Option<RunResult> {
        serde_json::from_slice(&fs::read(self.path(key)).ok()?)
            .ok()
            .filter(RunResult::is_whole)
    }

    pub fn forget(&self, key: &str) -> Result<()> {
        match fs::remove_file(self.path(key)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.context("cannot remove a stored run"),
        }
    }

    pub fn put(&self, key: &str, json: &str) -> Result<()> {
        aqm_report::write(&self.path(key), json)
    }
}
