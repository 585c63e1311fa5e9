// SPDX-License-Identifier: GPL-2.0

//! How much is kept. Every table has a bound, whatever the traffic and the clock do.

use super::{floor, Kind, DAY, HOUR, HOURS, LINKS, LIVE, MINUTE, STEPS};
use rusqlite::{params, Connection, OptionalExtension, Result};

/// How long each level is kept. The last two reach back a year from any day.
pub const AGES: [i64; STEPS.len()] = [
    10 * MINUTE,
    2 * DAY,
    3 * DAY,
    45 * DAY,
    400 * DAY,
    400 * DAY,
];

/// The most owners of one kind in a bucket that is shorter than an hour.
pub const BUSIEST: i64 = 48;
/// The most devices and classes that are told apart, and the most events.
pub const DEVICES: i64 = 3072;
const CLASSES: i64 = 300_000;
pub const EVENTS: i64 = 2000;

/// The most rows of usage for each kind and level. The oldest buckets give way, as the coarser levels
/// still have their bytes. A minute's hold a day of full buckets.
pub const BUDGETS: [[i64; STEPS.len()]; 2] = [
    [0, 30_000, 75_000, 40_000, 40_000, 15 * DEVICES],
    [0, 20_000, 75_000, 2_600_000, 3_200_000, 15 * CLASSES],
];

/// A clock must have run for this many hours before anything is too old by it. Else one wrong answer
/// from a time server would erase the year.
const TRUSTED_HOURS: i64 = 48;

/// Leaves a bucket only its busiest owners, if it has too many.
pub fn thin(db: &Connection, kind: Kind, level: usize, start: i64) -> Result<()> {
    let most = match kind {
        _ if level < HOURS => BUSIEST,
        Kind::Device => DEVICES,
        Kind::Class => return Ok(()),
    };
    let mut delete = db.prepare_cached(
        "DELETE FROM main.usage WHERE kind = ?1 AND level = ?2 AND start = ?3 AND owner IN (
            SELECT owner FROM main.usage WHERE kind = ?1 AND level = ?2 AND start = ?3
            ORDER BY upload + download DESC LIMIT -1 OFFSET ?4)",
    )?;
    match delete.execute(params![kind as u8, level, start, most])? {
        0 => Ok(()),
        _ => mark_thinned(db, kind, level, start),
    }
}

pub fn mark_thinned(db: &Connection, kind: Kind, level: usize, start: i64) -> Result<()> {
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO main.thinned VALUES (?, ?, ?)")?;
    insert.execute(params![kind as u8, level, start]).map(drop)
}

/// Half of the devices that stay are those with the most bytes, and half the latest of the others.
/// So a flood of new addresses cannot push out the household, nor the household a new device.
pub fn limit_devices_and_events(db: &Connection) -> Result<()> {
    let mut count = db.prepare_cached("SELECT count(*) FROM main.owners WHERE id > 0")?;
    if count.query_row([], |row| row.get::<_, i64>(0))? > DEVICES {
        db.execute(
            "DELETE FROM main.owners WHERE id IN (
                SELECT id FROM (SELECT id, seen, bytes FROM main.owners WHERE id > 0
                                ORDER BY bytes DESC LIMIT -1 OFFSET ?1)
                ORDER BY seen / 3600 DESC, bytes DESC LIMIT -1 OFFSET ?1)",
            [DEVICES / 2],
        )?;
    }
    let mut delete = db.prepare_cached(
        "DELETE FROM main.events WHERE rowid <= (SELECT max(rowid) FROM main.events) - ?",
    )?;
    delete.execute([EVENTS]).map(drop)
}

/// Deletes the seconds that are too old, or that a clock which was set back has left ahead.
pub fn expire_live(db: &Connection, now: i64) -> Result<()> {
    for rows in [
        "links WHERE",
        "usage WHERE kind IN (0, 1) AND",
        "thinned WHERE kind IN (0, 1) AND",
    ] {
        for (test, time) in [("<", now - AGES[LIVE]), (">", now + MINUTE)] {
            let sql = format!("DELETE FROM {rows} level = {LIVE} AND start {test} ?");
            db.prepare_cached(&sql)?.execute([time])?;
        }
    }
    Ok(())
}

/// Deletes what is too old or over its budget, from all levels but the live one.
pub fn expire(db: &Connection, now: i64) -> Result<()> {
    let trusted: Option<i64> = db.query_row(
        "SELECT min(start) + count(*) * ?1 FROM (
            SELECT DISTINCT start FROM main.links WHERE level = ?2 AND start <= ?3
            ORDER BY start DESC LIMIT ?4)",
        params![HOUR, HOURS, now, TRUSTED_HOURS],
        |row| row.get(0),
    )?;
    let trusted = trusted.unwrap_or(0).min(now);
    for (level, step) in STEPS.into_iter().enumerate().skip(1) {
        let oldest = floor(trusted - AGES[level], step);
        let sql = "DELETE FROM main.links WHERE level = ? AND start < ?";
        let has_aged = db.execute(sql, params![level, oldest])? > 0;
        let advance = |kind: usize, horizon: i64| {
            db.execute(
                "INSERT INTO main.horizons VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE
                 SET start = iif(start > ?4, ?3, max(start, ?3))",
                params![kind, level, horizon, now],
            )
        };
        if has_aged {
            advance(LINKS, oldest)?;
        }
        for kind in Kind::BOTH {
            let over = db.query_row(
                "SELECT start FROM main.usage WHERE kind = ? AND level = ?
                 ORDER BY start DESC LIMIT 1 OFFSET ?",
                params![kind as u8, level, BUDGETS[kind as usize][level]],
                |row| row.get::<_, i64>(0),
            );
            let over = over.optional()?;
            let horizon = over.map_or(oldest, |over| oldest.max(over + step));
            let values = params![kind as u8, level, horizon];
            for table in ["usage", "thinned"] {
                let sql =
                    format!("DELETE FROM main.{table} WHERE kind = ? AND level = ? AND start < ?");
                db.execute(&sql, values)?;
            }
            if has_aged || over.is_some() {
                advance(kind as usize, horizon)?;
            }
        }
    }
    let oldest = trusted - AGES[STEPS.len() - 1];
    db.execute("DELETE FROM main.events WHERE time < ?", [oldest])?;
    db.execute(
        "DELETE FROM main.owners WHERE seen < ? OR id IN (
            SELECT id FROM main.owners WHERE id < 0 ORDER BY seen DESC LIMIT -1 OFFSET ?)",
        [oldest, CLASSES],
    )?;
    Ok(())
}
