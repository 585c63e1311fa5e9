// SPDX-License-Identifier: GPL-2.0

//! Adds samples to the database in memory, and moves them to the one on the disk.

use super::batch::latest;
use super::*;
use crate::diagnostic::log;
use crate::history::{note, Happening};
use anyhow::Context;
use rusqlite::functions::FunctionFlags;
use rusqlite::{params, OpenFlags, TransactionBehavior};
use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

/// The most memory that the recent samples take while the disk is full: 128 MB.
const MAX_RECENT_PAGES: u32 = 32_768;

const ADD_LINKS: &str = "ON CONFLICT DO UPDATE SET
    millis = millis + excluded.millis, bytes = bytes + excluded.bytes,
    packets = packets + excluded.packets, drops = drops + excluded.drops,
    marks = marks + excluded.marks, peak = max(peak, excluded.peak),
    allowed = allowed + excluded.allowed, waited = waited + excluded.waited,
    probed = probed + excluded.probed, beyond = beyond + excluded.beyond,
    worst = max(worst, excluded.worst)";
const ADD_USAGE: &str = "ON CONFLICT DO UPDATE SET
    upload = upload + excluded.upload, download = download + excluded.download";
const ADD_OWNERS: &str = "ON CONFLICT DO UPDATE SET
    name = iif(excluded.name = '', name, excluded.name),
    addresses = iif(id > 0, latest(excluded.addresses || ' ' || addresses), excluded.addresses),
    parent = excluded.parent, is_group = excluded.is_group,
    seen = excluded.seen, bytes = bytes + excluded.bytes";

pub struct Writer {
    files: Files,
    recent: Option<Connection>,
    /// Whether this writer has added anything. One that has not leaves the disk alone.
    has_added: bool,
    /// The day on which the whole file was last checked, and the hour in which it was last trimmed.
    checked: Option<i64>,
    expired: Option<i64>,
}

impl Writer {
    pub fn new(files: Files) -> Self {
        Self {
            files,
            recent: None,
            has_added: false,
            checked: None,
            expired: None,
        }
    }

    fn recent_path(&self) -> Result<PathBuf> {
        self.files.recent.clone().context("a copy is only read")
    }

    /// Adds all of a batch, or nothing. It writes to no disk, but to set a damaged file aside.
    pub fn add(&mut self, batch: &Batch, now: i64) -> Result<()> {
        if !std::mem::replace(&mut self.has_added, true) {
            // Whatever else is wrong with the file is reported when it is first written.
            let _ = self.check(now);
        }
        let path = self.recent_path()?;
        let recent = self.recent.take();
        let recent = recent.map_or_else(|| open_recent(&path, now), Ok);
        match recent.and_then(|mut db| insert(&mut db, batch, now).map(|()| db)) {
            Ok(db) => self.recent = Some(db),
            Err(error) => {
                if is_damage(&error) {
                    let _ = fs::remove_file(&path);
                }
                return Err(error).context(format!("cannot record in {}", path.display()));
            }
        }
        Ok(())
    }

    /// Moves what has been added to the disk, in one transaction. After a failure it stays in memory.
    pub fn save(&mut self, now: i64) -> Result<()> {
        if self.recent.is_none() {
            return Ok(());
        }
        let mut outcome = self.check(now).and_then(|()| self.move_recent(now));
        if outcome.as_ref().is_err_and(is_damage) {
            // Either database may be the cause, and the check tells which.
            self.checked = None;
            outcome = self.check(now).and_then(|()| self.move_recent(now));
        }
        match (&outcome, &self.recent) {
            (Err(error), _) if is_damage(error) => {
                self.recent = None;
                fs::remove_file(self.recent_path()?)?;
            }
            (Err(_), Some(recent)) => drop(limits::expire(recent, now)),
            _ => {}
        }
        outcome.with_context(|| format!("cannot save the history in {}", self.files.kept.display()))
    }

    /// Reads the whole file once a day, and sets it aside if it is damaged.
    fn check(&mut self, now: i64) -> Result<()> {
        let path = &self.files.kept;
        if self.checked == Some(now / DAY) || !path.exists() {
            return Ok(());
        }
        match verify(path) {
            Err(error) if is_damage(&error) => {
                let (name, aside) = (path.display(), set_aside(path, now)?);
                let aside = aside.display();
                let text = format!("Warning: {name} is damaged ({error}), so it is now {aside}, and a new history begins.");
                note("", Happening::Problem, &text);
                log(text);
            }
            outcome => outcome?,
        }
        self.checked = Some(now / DAY);
        Ok(())
    }

    fn move_recent(&mut self, now: i64) -> Result<()> {
        // The file on the disk is the main one, so the journal that joins the two outlasts a power cut.
        let mut db = open(&self.files.kept)?;
        db.execute(
            "ATTACH ? AS recent",
            [self.recent_path()?.to_string_lossy()],
        )?;
        let db = db.transaction_with_behavior(TransactionBehavior::Exclusive)?;
        make_schema(&db)?;
        let sql = "SELECT DISTINCT kind, level, start FROM recent.usage WHERE level > 0";
        let bucket = |row: &rusqlite::Row| row.try_into();
        let buckets: rusqlite::Result<Vec<(usize, usize, i64)>> =
            db.prepare(sql)?.query_map([], bucket)?.collect();
        db.execute_batch(&format!(
            "INSERT INTO main.links SELECT * FROM recent.links WHERE level > 0 {ADD_LINKS};
             INSERT INTO main.usage SELECT * FROM recent.usage WHERE level > 0 {ADD_USAGE};
             INSERT INTO main.owners SELECT * FROM recent.owners WHERE true {ADD_OWNERS};
             INSERT OR IGNORE INTO main.thinned SELECT * FROM recent.thinned WHERE level > 0;
             INSERT INTO main.horizons SELECT * FROM recent.horizons WHERE level > 0
                 ON CONFLICT DO UPDATE SET start = max(start, excluded.start);
             INSERT INTO main.events SELECT * FROM recent.events;
             DELETE FROM recent.links WHERE level > 0;
             DELETE FROM recent.usage WHERE level > 0;
             DELETE FROM recent.thinned WHERE level > 0;
             DELETE FROM recent.horizons WHERE level > 0;
             DELETE FROM recent.owners;
             DELETE FROM recent.events;"
        ))?;
        for (kind, level, start) in buckets? {
            limits::thin(&db, Kind::BOTH[kind & 1], level, start)?;
        }
        limits::limit_devices_and_events(&db)?;
        if self.expired != Some(now / HOUR) {
            limits::expire(&db, now)?;
        }
        db.commit()?;
        self.expired = Some(now / HOUR);
        Ok(())
    }
}

/// Opens a database that only its owner can read, and makes the file if need be.
fn open(path: &Path) -> Result<Connection> {
    path.parent().map_or(Ok(()), private_directory)?;
    // Closing a file that was there would release the locks of this process's other connections.
    match File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
    {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
        _ => {}
    }
    if path.metadata()?.permissions().mode() & 0o077 != 0 {
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
    }
    let db = open_existing(path)?;
    db.create_scalar_function("latest", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
        let addresses: String = call.get(0)?;
        Ok(Vec::from_iter(latest(addresses.split_whitespace())).join(" "))
    })?;
    Ok(db)
}

fn open_existing(path: &Path) -> Result<Connection> {
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    db.busy_timeout(BUSY_WAIT)?;
    db.set_prepared_statement_cache_capacity(32);
    db.execute_batch("PRAGMA temp_store = MEMORY")?;
    Ok(db)
}

/// Makes the tables of the main database if it is new, and says whether it was.
fn make_schema(db: &Connection) -> Result<bool> {
    let is_new = !has_schema(db, "main")?;
    if is_new {
        db.execute_batch(&format!(
            "{SCHEMA} PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {VERSION};"
        ))?;
    }
    Ok(is_new)
}

fn open_recent(path: &Path, now: i64) -> Result<Connection> {
    let mut db = open(path)?;
    db.execute_batch("PRAGMA synchronous = OFF")?;
    db.pragma_update(None, "max_page_count", MAX_RECENT_PAGES)?;
    let first = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if make_schema(&first)? {
        first.execute(
            "INSERT INTO horizons VALUES (0, 0, ?1), (1, 0, ?1), (2, 0, ?1)",
            [now],
        )?;
    }
    first.commit()?;
    Ok(db)
}

fn insert(db: &mut Connection, batch: &Batch, now: i64) -> Result<()> {
    let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let levels = || STEPS.into_iter().enumerate();
    let values = ["?"; 15].join(", ");
    let mut add = db.prepare_cached(&format!("INSERT INTO links VALUES ({values}) {ADD_LINKS}"))?;
    for ((time, interface, way), it) in &batch.links {
        for (level, step) in levels() {
            #[rustfmt::skip]
            add.execute(params![
                level, floor(*time, step), interface, *way as u8, it.millis, it.bytes, it.packets,
                it.drops, it.marks, it.peak, it.allowed, it.waited, it.probed, it.beyond, it.worst,
            ])?;
        }
    }

    add = db.prepare_cached(&format!(
        "INSERT INTO usage VALUES (?, ?, ?, ?, ?, ?) {ADD_USAGE}"
    ))?;
    let (mut buckets, mut totals) = (BTreeSet::new(), HashMap::<i64, u64>::new());
    for (level, step) in levels() {
        for (&(time, owner), &[upload, download]) in &batch.usage {
            let (kind, start) = (Kind::of(owner) as usize, floor(time, step));
            if level == LIVE {
                *totals.entry(owner).or_default() += upload + download;
            }
            if level >= MINUTES || !batch.lumps.contains(&time) {
                add.execute(params![kind, level, start, owner, upload, download])?;
                buckets.insert((kind, level, start));
            }
        }
    }
    for (kind, level, start) in buckets {
        limits::thin(&db, Kind::BOTH[kind], level, start)?;
    }
    for &time in &batch.lumps {
        for (level, step) in levels().take(MINUTES) {
            let mark = |kind| limits::mark_thinned(&db, kind, level, floor(time, step));
            Kind::BOTH.into_iter().try_for_each(mark)?;
        }
    }

    let values = ["?"; 9].join(", ");
    add = db.prepare_cached(&format!(
        "INSERT INTO owners VALUES ({values}) {ADD_OWNERS}"
    ))?;
    for (id, it) in &batch.owners {
        let addresses = Vec::from_iter(latest(it.addresses.iter().map(String::as_str))).join(" ");
        let bytes = totals.get(id).unwrap_or(&0);
        #[rustfmt::skip]
        add.execute(params![id, it.interface, it.key, it.name, addresses, it.parent, it.is_group, now, bytes])?;
    }
    add = db.prepare_cached("INSERT INTO events VALUES (?, ?, ?, ?)")?;
    for it in &batch.events {
        add.execute(params![it.time, it.interface, it.kind, it.text])?;
    }
    add = db.prepare_cached("INSERT OR REPLACE INTO state VALUES (?, ?)")?;
    for entry in &batch.state {
        add.execute(entry)?;
    }
    drop(add);
    limits::limit_devices_and_events(&db)?;
    limits::expire_live(&db, now)?;
    Ok(db.commit()?)
}

fn verify(path: &Path) -> Result<()> {
    let db = open_existing(path)?;
    has_schema(&db, "main")?;
    let finding: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    let last_line = finding.lines().last().unwrap_or_default();
    ensure!(finding == "ok", Damaged(last_line.into()));
    Ok(())
}

/// Gives a file, and its journal, a name that nothing has.
fn set_aside(path: &Path, now: i64) -> io::Result<PathBuf> {
    let suffixed = |path: &Path, suffix: String| {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        PathBuf::from(name)
    };
    let mut names = (now..).map(|number| suffixed(path, format!(".damaged-{number}")));
    let aside = names.find(|name| !name.exists()).unwrap_or_default();
    fs::rename(path, &aside)?;
    let [journal, moved] = [path, &aside].map(|path| suffixed(path, "-journal".into()));
    let _ = fs::rename(journal, moved);
    Ok(aside)
}

/// What the recorders have left in memory for those that follow them.
pub fn saved_state(files: &Files) -> HashMap<String, String> {
    let read = |path: &Path| -> Result<_> {
        let db = open_existing(path)?;
        let mut select = db.prepare("SELECT key, value FROM state")?;
        let entries = select.query_map([], |row| <(String, String)>::try_from(row))?;
        Ok(entries.collect::<rusqlite::Result<_>>()?)
    };
    (files.recent.as_deref().and_then(|path| read(path).ok())).unwrap_or_default()
}

/// Erases the history, and the files that were set aside. A recorder goes on with an empty one.
pub fn erase(files: &Files) -> Result<()> {
    let remove_kept = || -> Result<()> {
        let name = files
            .kept
            .file_name()
            .unwrap_or_default()
            .as_encoded_bytes();
        let entries = match fs::read_dir(files.kept.parent().unwrap_or(&files.kept)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            if entry.file_name().as_encoded_bytes().starts_with(name) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    };
    let Some(path) = &files.recent else {
        return remove_kept();
    };
    if !path.try_exists()? {
        return remove_kept();
    }
    // The lock keeps a recorder from saving between the two steps.
    let cleared = open_existing(path).and_then(|db| {
        db.execute_batch(
            "PRAGMA secure_delete = ON; BEGIN EXCLUSIVE;
             DELETE FROM links; DELETE FROM usage; DELETE FROM owners; DELETE FROM events;
             DELETE FROM thinned; DELETE FROM horizons WHERE level > 0; DELETE FROM state;",
        )?;
        Ok(db)
    });
    remove_kept()?;
    match cleared {
        Ok(db) => Ok(db.execute_batch("COMMIT; VACUUM")?),
        Err(_) => Ok(fs::remove_file(path)?),
    }
}
