// SPDX-License-Identifier: GPL-2.0

//! Questions to the history. A reader sees both databases as they were at one moment.

use super::batch::STATUS_KEY;
use super::limits::AGES;
use super::*;
use crate::names::printable;
use crate::shaping::Way;
use anyhow::Context;
use rusqlite::{params, OpenFlags, Params, Row};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

/// The widths of a series' columns. Each is a whole number of some level's buckets.
#[rustfmt::skip]
const COLUMNS: [i64; 22] = [
    1, 2, 5, 10, 20, 30, MINUTE, 2 * MINUTE, 5 * MINUTE, 10 * MINUTE, 20 * MINUTE, 30 * MINUTE,
    HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 7 * DAY, 30 * DAY, 360 * DAY,
];

/// A copy of a history may come from anywhere, so what is read from it is made printable again.
const MAX_TEXT_BYTES: usize = 1000;

/// From a time up to another, in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period {
    pub from: i64,
    pub to: i64,
}

impl Period {
    pub fn length(self) -> i64 {
        self.to - self.from
    }

    fn widened(self, step: i64) -> Self {
        Self {
            from: floor(self.from, step),
            to: floor(self.to + step - 1, step),
        }
    }
}

/// A link's uploads and downloads in columns of equal width.
pub struct Series {
    pub start: i64,
    pub step: i64,
    pub loads: Vec<[Load; 2]>,
    level: usize,
}

impl Series {
    pub fn period(&self) -> Period {
        Period {
            from: self.start,
            to: self.start + self.step * self.loads.len() as i64,
        }
    }
}

/// A device or a class, with its bytes up and down.
#[derive(Clone, Debug)]
pub struct User {
    pub owner: Owner,
    /// The ids under which they are kept.
    ids: Vec<i64>,
    pub bytes: [u64; 2],
}

impl User {
    /// Its name, or else an address.
    pub fn label(&self) -> &str {
        let Owner {
            name,
            addresses,
            key,
            ..
        } = &self.owner;
        (Some(name).filter(|it| !it.is_empty()).or(addresses.first())).unwrap_or(key)
    }

    pub fn total(&self) -> u64 {
        self.bytes[0] + self.bytes[1]
    }

    fn absorb(&mut self, other: Self) {
        self.owner.inherit(other.owner);
        self.ids.extend(other.ids);
        self.bytes = [0, 1].map(|way| self.bytes[way] + other.bytes[way]);
    }
}

/// Who used the link.
pub struct Usage {
    /// The period that was asked for, widened to whole buckets.
    pub period: Period,
    /// The busiest first.
    pub users: Vec<User>,
    /// The whole link's bytes in that period.
    pub bytes: [u64; 2],
    /// Whether only the busiest were kept for some of it.
    #[cfg_attr(not(feature = "web"), allow(dead_code))]
    pub is_partial: bool,
}

impl Usage {
    /// The bytes that no device accounts for.
    pub fn rest(&self) -> [u64; 2] {
        let known = |way: usize| self.users.iter().map(|user| user.bytes[way]).sum();
        [0, 1].map(|way| self.bytes[way].saturating_sub(known(way)))
    }
}

/// When the delay was highest.
pub struct Peak {
    pub period: Period,
    pub way: Way,
    /// In microseconds.
    pub delay: u64,
    /// Who had most bytes in that direction then, with their share of them.
    pub busiest: Option<(String, f64)>,
}

/// Runs of one level's buckets.
type Cover = Vec<(usize, Period)>;

pub struct Reader {
    db: Connection,
    /// The databases that have anything, the older first.
    schemas: Vec<&'static str>,
    horizons: [[i64; STEPS.len()]; 3],
    is_copy: bool,
    /// The present. For a copy it is the end of the record.
    pub now: i64,
    /// Why the file on the disk is left out.
    pub fault: Option<String>,
}

impl Reader {
    pub fn open(files: &Files, now: i64) -> Result<Self> {
        // SQLite only reads a file that it may not write. Else it can undo what a power cut has left.
        let db = Connection::open_with_flags(":memory:", OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.busy_timeout(BUSY_WAIT)?;
        db.execute_batch("PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF")?;
        let (is_copy, mut schemas, mut fault) = (files.recent.is_none(), Vec::new(), None);
        let recent = files.recent.iter().map(|path| ("recent", path));
        for (schema, path) in [("kept", &files.kept)].into_iter().chain(recent) {
            let attach = || -> Result<bool> {
                match path.metadata() {
                    Err(error) if error.kind() == io::ErrorKind::NotFound && !is_copy => {
                        return Ok(false)
                    }
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                        bail!("it is root's alone, so run this as root or with sudo")
                    }
                    file => ensure!(file?.is_file(), "it is not a file"),
                }
                let path = std::path::absolute(path)?;
                db.execute(&format!("ATTACH ? AS {schema}"), [path.to_string_lossy()])?;
                has_schema(&db, schema)
            };
            match attach().with_context(|| format!("cannot read {}", path.display())) {
                Ok(has_tables) => schemas.extend(has_tables.then_some(schema)),
                Err(error) if is_damage(&error) && !is_copy => fault = Some(format!("{error:#}")),
                Err(error) => return Err(error),
            }
        }
        db.execute_batch("PRAGMA query_only = ON; BEGIN")?;
        let mut reader = Self {
            db,
            schemas,
            horizons: [[i64::MIN; STEPS.len()]; 3],
            is_copy,
            now,
            fault,
        };
        // This takes the locks, in the order in which the writer does.
        let horizons: Vec<(usize, usize, i64)> =
            reader.rows("SELECT * FROM {}.horizons", [], |row| row.try_into())?;
        if is_copy {
            reader.now = reader.extent()?.map_or(now, |extent| extent.to);
        }
        for (kind, level, start) in horizons {
            let place = (reader.horizons.get_mut(kind)).and_then(|it| it.get_mut(level));
            if let Some(horizon) = place.filter(|_| start <= now) {
                *horizon = start.max(*horizon);
            }
        }
        Ok(reader)
    }

    /// Asks each database, whose name stands for the `{}`.
    fn each(
        &self,
        sql: &str,
        values: impl Params + Copy,
        mut take: impl FnMut(&Row) -> rusqlite::Result<()>,
    ) -> Result<()> {
        for schema in &self.schemas {
            let mut ask = || {
                let mut select = self.db.prepare_cached(&sql.replace("{}", schema))?;
                let mut rows = select.query(values)?;
                while let Some(row) = rows.next()? {
                    take(row)?;
                }
                Ok::<_, rusqlite::Error>(())
            };
            ask().context("cannot read the history")?;
        }
        Ok(())
    }

    fn rows<T>(
        &self,
        sql: &str,
        values: impl Params + Copy,
        read: impl Fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, values, |row| read(row).map(|it| all.push(it)))?;
        Ok(all)
    }

    /// The interfaces of which there is a record or a status.
    pub fn interfaces(&self) -> Result<Vec<String>> {
        let sql = "SELECT interface FROM {}.links WHERE level = ?1
                   UNION SELECT substr(key, length(?2) + 1) FROM {}.state WHERE key LIKE ?2 || '%'";
        let names = self.rows(sql, params![STEPS.len() - 1, STATUS_KEY], |row| {
            text(row, 0)
        })?;
        Ok(BTreeSet::from_iter(names).into_iter().collect())
    }

    #[cfg(feature = "web")]
    pub fn status(&self, interface: &str) -> Result<Option<Status>> {
        let sql = "SELECT value FROM {}.state WHERE key = ? || ?";
        let mut values = self.rows(sql, [STATUS_KEY, interface], |row| row.get::<_, String>(0))?;
        Ok(values.pop().and_then(|it| serde_json::from_str(&it).ok()))
    }

    /// From the first record to the last, as exactly as they are still known.
    pub fn extent(&self) -> Result<Option<Period>> {
        let mut extent = None::<Period>;
        for (level, step) in STEPS.into_iter().enumerate().skip(1).rev() {
            let sql = "SELECT min(start) FROM {}.links WHERE level = ?1
                       UNION ALL SELECT max(start) FROM {}.links WHERE level = ?1";
            let starts = self.rows(sql, [level], |row| row.get::<_, Option<i64>>(0))?;
            let starts = starts.into_iter().flatten();
            if let Some((first, last)) = starts.clone().min().zip(starts.max()) {
                let is_whole = self.horizons[LINKS][level] == i64::MIN;
                extent = Some(Period {
                    from: extent.filter(|_| !is_whole).map_or(first, |it| it.from),
                    to: last + step,
                });
            }
        }
        Ok(extent)
    }

    /// Whether a level reaches back to a time, for a kind of usage or else for links.
    fn has(&self, kind: Option<Kind>, level: usize, time: i64) -> bool {
        let horizon = |level: usize| self.horizons[kind.map_or(LINKS, |it| it as usize)][level];
        match level {
            LIVE => self.is_live(time) && time >= horizon(LIVE),
            // The coarsest is the last resort.
            _ => (level..STEPS.len() - 1).all(|level| floor(time, STEPS[level]) >= horizon(level)),
        }
    }

    fn is_live(&self, time: i64) -> bool {
        !self.is_copy && time > self.now - AGES[LIVE]
    }

    /// The fewest buckets from `base` up that make up a period of whole ones.
    fn cover(&self, kind: Option<Kind>, base: usize, period: Period) -> Cover {
        let (mut cover, mut time) = (Cover::new(), period.from);
        while time < period.to {
            let fits = |&level: &usize| {
                let step = STEPS[level];
                time % step == 0 && time + step <= period.to && self.has(kind, level, time)
            };
            let level = (base + 1..STEPS.len()).rfind(fits).unwrap_or(base);
            let to = time + STEPS[level];
            match cover.last_mut() {
                Some((last, run)) if *last == level => run.to = to,
                _ => cover.push((level, Period { from: time, to })),
            }
            time = to;
        }
        cover
    }

    fn is_thinned(&self, kind: Kind, level: usize, period: Period) -> Result<bool> {
        let sql = "SELECT 1 FROM {}.thinned
                   WHERE kind = ? AND level = ? AND start >= ? AND start < ? LIMIT 1";
        let values = params![kind as u8, level, period.from, period.to];
        Ok(!self.rows(sql, values, |_| Ok(()))?.is_empty())
    }

    fn loads(
        &self,
        interface: Option<&str>,
        (level, period): (usize, Period),
        mut take: impl FnMut(i64, usize, Load),
    ) -> Result<()> {
        let sql = "SELECT * FROM {}.links WHERE level = ?1 AND start >= ?2 AND start < ?3
                   AND interface = coalesce(?4, interface)";
        self.each(
            sql,
            params![level, period.from, period.to, interface],
            |row| {
                let load = Load {
                    millis: row.get(4)?,
                    bytes: row.get(5)?,
                    packets: row.get(6)?,
                    drops: row.get(7)?,
                    marks: row.get(8)?,
                    peak: row.get(9)?,
                    allowed: row.get(10)?,
                    waited: row.get(11)?,
                    probed: row.get(12)?,
                    beyond: row.get(13)?,
                    worst: row.get(14)?,
                };
                take(row.get(1)?, usize::from(row.get::<_, bool>(3)?), load);
                Ok(())
            },
        )
    }

    fn sum(&self, interface: Option<&str>, cover: &Cover) -> Result<[Load; 2]> {
        let mut sums = [Load::default(); 2];
        for &run in cover {
            self.loads(interface, run, |_, way, load| sums[way].add(&load))?;
        }
        Ok(sums)
    }

    /// The levels that reach back to the start of a period, the finest first.
    fn levels(&self, kind: Option<Kind>, period: Period) -> impl Iterator<Item = usize> + '_ {
        (0..STEPS.len()).filter(move |&level| self.has(kind, level, period.from))
    }

    /// An interface's uploads and downloads.
    pub fn totals(&self, interface: &str, period: Period) -> Result<[Load; 2]> {
        let base = self.levels(None, period).next().unwrap_or(STEPS.len() - 1);
        let cover = self.cover(None, base, period.widened(STEPS[base]));
        self.sum(Some(interface), &cover)
    }

    /// The usage of one interface, or of all. If it `must_be_whole`, the period is widened until
    /// nobody is missing.
    pub fn usage(
        &self,
        kind: Kind,
        interface: Option<&str>,
        asked: Period,
        must_be_whole: bool,
    ) -> Result<Usage> {
        let (mut period, mut cover, mut is_partial) = (asked, Cover::new(), false);
        for base in self.levels(Some(kind), asked) {
            period = asked.widened(STEPS[base]);
            // Nothing lies after the present, so a larger bucket can stand for the end.
            let step = STEPS
                .into_iter()
                .rfind(|&it| floor(asked.to, it) >= period.from);
            let open = step.filter(|_| asked.to >= self.now && !self.has_future(asked.to));
            let to = open.map_or(period.to, |step| period.widened(step).to);
            cover = self.cover(Some(kind), base, Period { to, ..period });
            is_partial = false;
            for &(level, run) in &cover {
                is_partial |= self.is_thinned(kind, level, run)?;
            }
            if !is_partial || base >= HOURS || (base >= MINUTES && !must_be_whole) {
                break;
            }
        }
        period.to = period.to.min(asked.to.max(self.now));

        let mut bytes = HashMap::<i64, [u64; 2]>::new();
        let sql = "SELECT owner, upload, download FROM {}.usage
                   WHERE kind = ? AND level = ? AND start >= ? AND start < ?";
        for (level, run) in &cover {
            self.each(sql, params![kind as u8, level, run.from, run.to], |row| {
                let sums = bytes.entry(row.get(0)?).or_default();
                *sums = [
                    sums[0] + row.get::<_, u64>(1)?,
                    sums[1] + row.get::<_, u64>(2)?,
                ];
                Ok(())
            })?;
        }
        Ok(Usage {
            period,
            users: self.users(kind, interface, bytes)?,
            bytes: self.sum(interface, &cover)?.map(|load| load.bytes),
            is_partial,
        })
    }

    /// Whether a clock that was set back has left records after this time.
    fn has_future(&self, time: i64) -> bool {
        let sql = "SELECT 1 FROM {}.links WHERE level = ? AND start > ? LIMIT 1";
        let found = self.rows(sql, params![TENS, time], |_| Ok(()));
        found.is_ok_and(|rows| !rows.is_empty())
    }

    fn users(
        &self,
        kind: Kind,
        interface: Option<&str>,
        bytes: HashMap<i64, [u64; 2]>,
    ) -> Result<Vec<User>> {
        let mut users = BTreeMap::<(String, String), User>::new();
        for (id, bytes) in bytes {
            let sql =
                "SELECT * FROM {}.owners WHERE id = ?1 AND interface = coalesce(?2, interface)";
            let versions = self.rows(sql, params![id, interface], |row| {
                let addresses = text(row, 4)?;
                Ok(Owner {
                    id,
                    interface: text(row, 1)?,
                    key: text(row, 2)?,
                    name: text(row, 3)?,
                    addresses: addresses.split_whitespace().map(str::to_owned).collect(),
                    parent: text(row, 5)?,
                    is_group: row.get(6)?,
                })
            })?;
            let newest = versions.into_iter().reduce(|older, mut newer| {
                newer.inherit(older);
                newer
            });
            let Some(owner) = newest else { continue };
            // A device is the same on every link, and a class is one link's.
            let link = if kind == Kind::Class {
                &owner.interface
            } else {
                ""
            };
            let key = (owner.key.clone(), link.to_owned());
            let mut user = User {
                owner,
                ids: vec![id],
                bytes,
            };
            if let Some(twin) = users.remove(&key) {
                user.absorb(twin);
            }
            users.insert(key, user);
        }
        let mut users = Vec::from_iter(users.into_values());
        if kind == Kind::Device {
            users = joined(users);
        }
        users.sort_by_key(|user| std::cmp::Reverse(user.total()));
        Ok(users)
    }

    /// A link in about `most` columns or fewer. With a `kind`, [`Self::shares`] can divide them.
    pub fn series(
        &self,
        interface: &str,
        kind: Option<Kind>,
        period: Period,
        most: i64,
    ) -> Result<Series> {
        // A plot may begin before the live level does, as just after a boot.
        let live = self.is_live(period.from).then_some(LIVE);
        let others = self.levels(kind, period).filter(|&level| level != LIVE);
        let mut levels = Vec::from_iter(live.into_iter().chain(others));
        // A large tree is not read often enough for the finest levels.
        while let Some(kind) = kind.filter(|_| levels[0] < MINUTES) {
            match self.is_thinned(kind, levels[0], period)? {
                true => levels.remove(0),
                false => break,
            };
        }
        let least = STEPS[levels[0]].max(period.length() / most);
        let is_wide = |&step: &i64| step >= least && step % STEPS[levels[0]] == 0;
        let step = COLUMNS.into_iter().find(is_wide).unwrap_or(360 * DAY);
        let level = (levels.iter().rfind(|&&level| step % STEPS[level] == 0)).unwrap_or(&levels[0]);
        let period = period.widened(step);
        let mut loads = vec![[Load::default(); 2]; (period.length() / step) as usize];
        self.loads(Some(interface), (*level, period), |start, way, load| {
            loads[((start - period.from) / step) as usize][way].add(&load);
        })?;
        Ok(Series {
            start: period.from,
            step,
            loads,
            level: *level,
        })
    }

    /// A user's bytes up and down in each column.
    #[cfg(feature = "web")]
    pub fn shares(&self, series: &Series, user: &User) -> Result<Vec<[u64; 2]>> {
        let (mut columns, period) = (vec![[0; 2]; series.loads.len()], series.period());
        // Asking for each bucket by its start spares reading every other owner's rows.
        let sql = "WITH RECURSIVE starts(time) AS (
                       SELECT ?1 UNION ALL SELECT time + ?3 FROM starts WHERE time + ?3 < ?2)
                   SELECT start, upload, download FROM starts CROSS JOIN {}.usage
                   WHERE kind = ?4 AND level = ?5 AND start = time AND owner = ?6";
        for &id in &user.ids {
            let (kind, step) = (Kind::of(id) as u8, STEPS[series.level]);
            let values = params![period.from, period.to, step, kind, series.level, id];
            self.each(sql, values, |row| {
                let (start, upload, download): (i64, u64, u64) = row.try_into()?;
                let sums = &mut columns[((start - period.from) / series.step) as usize];
                *sums = [sums[0] + upload, sums[1] + download];
                Ok(())
            })?;
        }
        Ok(columns)
    }

    /// The worst moment of a series, as exactly as it is still known.
    pub fn peak(&self, interface: &str, series: &Series) -> Result<Option<Peak>> {
        let (mut period, mut worst) = (series.period(), None);
        for level in (0..=series.level).rev() {
            let mut found = None;
            self.loads(Some(interface), (level, period), |start, way, load| {
                found = found.max(Some((load.worst, start, way)));
            })?;
            // A finer level may have lost the moment.
            match found.filter(|it| worst.is_none_or(|(delay, _)| delay == it.0)) {
                Some((delay, from, way)) => {
                    let to = from + STEPS[level];
                    (period, worst) = (Period { from, to }, Some((delay, Way::BOTH[way])));
                }
                None => break,
            }
        }
        let Some((delay, way)) = worst.filter(|&(delay, _)| delay > 0) else {
            return Ok(None);
        };
        Ok(Some(Peak {
            period,
            way,
            delay,
            busiest: self.busiest(interface, way, period.widened(STEPS[TENS]))?,
        }))
    }

    /// The device with most bytes in one direction, or else the class, and its share of them.
    pub fn busiest(
        &self,
        interface: &str,
        way: Way,
        period: Period,
    ) -> Result<Option<(String, f64)>> {
        let way = way as usize;
        for kind in Kind::BOTH {
            let usage = self.usage(kind, Some(interface), period, false)?;
            let users = usage
                .users
                .iter()
                .filter(|it| !it.owner.is_group && it.bytes[way] > 0);
            if let Some(user) = users.max_by_key(|user| user.bytes[way]) {
                let share = user.bytes[way] as f64 / usage.bytes[way].max(user.bytes[way]) as f64;
                return Ok(Some((user.label().into(), share)));
            }
        }
        Ok(None)
    }

    /// The events of one interface or of all, the oldest first.
    pub fn events(&self, interface: Option<&str>, period: Period) -> Result<Vec<Event>> {
        let sql = "SELECT * FROM {}.events WHERE time >= ?1 AND time < ?2
                   AND interface IN ('', coalesce(?3, interface)) ORDER BY rowid";
        self.rows(sql, params![period.from, period.to, interface], |row| {
            Ok(Event {
                time: row.get(0)?,
                interface: text(row, 1)?,
                kind: text(row, 2)?,
                text: text(row, 3)?,
            })
        })
    }
}

fn text(row: &Row, column: usize) -> rusqlite::Result<String> {
    Ok(printable(row.get_ref(column)?.as_str()?, MAX_TEXT_BYTES))
}

/// An address may have been busy before its MAC address was known. It joins the device that has had
/// it, if there is just one. IPv4 addresses then come first.
fn joined(users: Vec<User>) -> Vec<User> {
    let (bare, mut devices): (Vec<_>, Vec<_>) =
        (users.into_iter()).partition(|user| user.owner.key.parse::<IpAddr>().is_ok());
    let mut holders = HashMap::<String, Vec<usize>>::new();
    for (index, device) in devices.iter().enumerate() {
        for address in &device.owner.addresses {
            holders.entry(address.clone()).or_default().push(index);
        }
    }
    for user in bare {
        match holders.get(&user.owner.key).map(Vec::as_slice) {
            Some(&[index]) => devices[index].absorb(user),
            _ => devices.push(user),
        }
    }
    for device in &mut devices {
        device.owner.addresses.sort_by_key(|it| it.contains(':'));
    }
    devices
}
