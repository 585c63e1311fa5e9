// SPDX-License-Identifier: GPL-2.0

//! Reads an interface's classes from its files, and again only when those have changed.

use super::draft::{Drafts, Source};
use super::hierarchy::Hierarchy;
use super::{network, subscribers};
use crate::text;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// Room for the most classes, at 500 bytes each.
const MAX_FILE_BYTES: usize = 128 << 20;

/// A file that is written in place is short for a moment, and would then read as fewer subscribers.
/// So a change is taken up only once the file has rested for this long.
const REST: Duration = Duration::from_secs(2);

/// What the configuration says of an interface's classes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sources {
    /// Its `[[interface.class]]`.
    pub written: Drafts,
    pub network: Option<PathBuf>,
    pub subscribers: Option<PathBuf>,
}

/// A hierarchy, or a line for each mistake.
type Outcome = Result<Arc<Hierarchy>, Vec<String>>;

/// A file's inode, its size and when it last changed.
type Stamp = Option<(u64, u64, Duration)>;

impl Sources {
    /// Whether it names any class, or a file of them.
    pub fn is_tree(&self) -> bool {
        *self != Self::default()
    }

    /// The other files' paths are relative to the directory of the `configuration`.
    fn paths(&self, configuration: &Path) -> [Option<PathBuf>; 2] {
        let directory = configuration.parent().unwrap_or(configuration);
        [&self.network, &self.subscribers].map(|path| Some(directory.join(path.as_ref()?)))
    }

    fn stamps(&self, configuration: &Path) -> [Stamp; 2] {
        self.paths(configuration).map(|path| {
            let file = fs::metadata(path?).ok()?;
            let changed = Duration::new(file.ctime() as u64, file.ctime_nsec() as u32);
            Some((file.ino(), file.len(), changed))
        })
    }

    fn read(&self, configuration: &Path) -> Outcome {
        let (mut drafts, paths) = (self.written.clone(), self.paths(configuration));
        let (mut unreadable, mut is_whole) = (Vec::new(), true);
        for (path, read) in paths.iter().zip([network::read, subscribers::read]) {
            match path.as_ref().map(|path| text::read(path, MAX_FILE_BYTES)) {
                Some(Ok(text)) => is_whole &= read(&text, &mut drafts),
                Some(Err(error)) => unreadable.push(format!("{error:#}")),
                None => {}
            }
        }
        // With a part missing, most parents would seem to be.
        if is_whole && unreadable.is_empty() {
            let hierarchy = Hierarchy::new(&mut drafts);
            if drafts.mistakes.is_empty() {
                return Ok(Arc::new(hierarchy));
            }
        }
        drafts.mistakes.sort_by_key(|it| (it.0, it.1));
        let lines = drafts.mistakes.iter().map(|(source, line, message)| {
            let file = match source {
                Source::Configuration => None,
                Source::Network => paths[0].as_deref(),
                Source::Subscribers => paths[1].as_deref(),
            };
            let file = file.unwrap_or(configuration).display();
            format!("{file}: line {line}: {message}")
        });
        Err(unreadable.into_iter().chain(lines).collect())
    }
}

/// What was last read for each interface.
#[derive(Default)]
pub struct Cache(Vec<(Sources, [Stamp; 2], Outcome)>);

impl Cache {
    /// The classes of the `index`th interface that has any.
    pub fn read(&mut self, index: usize, sources: &Sources, configuration: &Path) -> Outcome {
        let stamps = sources.stamps(configuration);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let is_fresh = (stamps.iter().flatten()).any(|stamp| now.abs_diff(stamp.2) < REST);
        let known = self.0.get(index).filter(|known| known.0 == *sources);
        if let Some((.., outcome)) = known.filter(|known| known.1 == stamps || is_fresh) {
            return outcome.clone();
        }
        let outcome = sources.read(configuration);
        if let Some((.., before)) = known.filter(|_| sources.stamps(configuration) != stamps) {
            return before.clone();
        }
        // A file can change again within the tick of its stamp.
        let stamps = stamps.map(|stamp| stamp.filter(|_| !is_fresh));
        let entry = (sources.clone(), stamps, outcome.clone());
        match self.0.get_mut(index) {
            Some(place) => *place = entry,
            None => self.0.push(entry),
        }
        outcome
    }
}
