// SPDX-License-Identifier: GPL-2.0

//! The history's two SQLite databases, which have one schema.
//!
//! Each sample is added to a bucket of every level, so the levels agree and none is derived from
//! another. `limits` says how much of each is kept. A total over a period takes the largest buckets
//! that fit in it.

mod batch;
mod limits;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use batch::{Batch, Event, Kind, Load, Owner, Status};
pub use read::{Peak, Period, Reader, Series, Usage, User};
pub use write::{erase, saved_state, Writer};

use anyhow::{bail, ensure, Result};
use rusqlite::{Connection, ErrorCode};
use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub const RUN_DIRECTORY: &str = "/run/aqmctl/history";
const FILE: &str = "/var/lib/aqmctl/history.db";

/// `user_version`. A change to the schema raises it, and brings older files up to date.
const VERSION: i32 = 1;
/// `application_id`: "aqmh".
const APPLICATION: i32 = 0x6171_6d68;
const SCHEMA: &str = include_str!("schema.sql");

/// How long a reader and the writer wait for each other.
const BUSY_WAIT: Duration = Duration::from_secs(15);

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// The seconds in a bucket of each level. Each divides the next.
const STEPS: [i64; 6] = [1, 10, MINUTE, HOUR, DAY, 30 * DAY];
/// The levels by name. The first stays in memory.
const LIVE: usize = 0;
const TENS: usize = 1;
const MINUTES: usize = 2;
const HOURS: usize = 3;

/// The kind of the links' horizons, after those of [`Kind`].
const LINKS: usize = 2;

/// Seconds since 1970.
pub fn now() -> i64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).as_secs() as i64
}

fn floor(time: i64, step: i64) -> i64 {
    time - time.rem_euclid(step)
}

#[derive(Clone)]
pub struct Files {
    /// On the disk.
    pub kept: PathBuf,
    /// In memory: what is not on the disk yet. A copy of a history has none.
    pub recent: Option<PathBuf>,
}

impl Files {
    pub fn usual() -> Self {
        Self {
            kept: FILE.into(),
            recent: Some(Path::new(RUN_DIRECTORY).join("recent.db")),
        }
    }

    /// A copy of a history, or else this machine's own.
    pub fn of(copy: Option<&Path>) -> Self {
        copy.map_or_else(Self::usual, |copy| Self {
            kept: copy.into(),
            recent: None,
        })
    }
}

/// Makes a directory that only its owner can enter. Its parent gets the usual mode.
pub fn private_directory(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    match path.metadata()?.permissions().mode() & 0o077 {
        0 => Ok(()),
        _ => fs::set_permissions(path, Permissions::from_mode(0o700)),
    }
}

/// A file that SQLite can read, but that is not a whole history.
#[derive(Debug)]
struct Damaged(String);

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Damaged {}

fn is_damage(error: &anyhow::Error) -> bool {
    let code = (error.downcast_ref()).and_then(rusqlite::Error::sqlite_error_code);
    let codes = [ErrorCode::DatabaseCorrupt, ErrorCode::NotADatabase];
    error.is::<Damaged>() || code.is_some_and(|code| codes.contains(&code))
}

/// Whether a database has the tables, as opposed to being new. Anything else is an error.
fn has_schema(db: &Connection, schema: &str) -> Result<bool> {
    let number = |sql: String| db.query_row(&sql, [], |row| row.get::<_, i32>(0));
    let tables = number(format!(
        "SELECT count(*) FROM {schema}.sqlite_schema WHERE type = 'table'"
    ))?;
    let application = number(format!("PRAGMA {schema}.application_id"))?;
    let version = number(format!("PRAGMA {schema}.user_version"))?;
    if (tables, application, version) == (0, 0, 0) {
        return Ok(false);
    }
    if application == APPLICATION && version > VERSION {
        bail!("it has version {version} of the schema, and this aqmctl knows only up to {VERSION}");
    }
    let is_whole = tables as usize >= SCHEMA.matches("CREATE TABLE").count();
    ensure!(
        (application, version) == (APPLICATION, VERSION) && is_whole,
        Damaged("it is not a history of aqmctl's".into())
    );
    Ok(true)
}
