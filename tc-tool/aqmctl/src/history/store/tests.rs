// SPDX-License-Identifier: GPL-2.0

use super::limits::{AGES, BUDGETS, BUSIEST, DEVICES, EVENTS};
use super::*;
use crate::shaping::Way;
use rusqlite::params;
use tempfile::TempDir;

const START: i64 = 1_800_000_000;
const MEGABYTE: u64 = 1_000_000;

struct Bench {
    files: Files,
    writer: Writer,
    directory: TempDir,
}

impl Bench {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let files = Files {
            kept: directory.path().join("disk/history.db"),
            recent: Some(directory.path().join("memory/recent.db")),
        };
        let writer = Writer::new(files.clone());
        Self {
            files,
            writer,
            directory,
        }
    }

    /// A second in which each of `keys` downloads so many bytes.
    fn add(&mut self, time: i64, kind: Kind, keys: impl IntoIterator<Item = (u32, u64)>) {
        let (mut batch, mut load) = (Batch::default(), Load::default());
        for (key, bytes) in keys {
            let owner = Owner::new(kind, "wan", key.to_string());
            batch.add_usage(owner, Way::Download, time, bytes);
            (load.millis, load.bytes) = (1000, load.bytes + bytes);
        }
        batch.add_load("wan", Way::Download, time, load);
        self.writer.add(&batch, time).unwrap();
    }

    fn usage(&self, kind: Kind, from: i64, to: i64, now: i64) -> Usage {
        let reader = Reader::open(&self.files, now).unwrap();
        reader.usage(kind, None, Period { from, to }, true).unwrap()
    }

    /// The bytes of all devices from a time on.
    fn since(&self, from: i64, now: i64) -> u64 {
        let usage = self.usage(Kind::Device, from, now + 1, now);
        usage.users.iter().map(User::total).sum()
    }

    fn disk(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.directory.path().join("disk")).unwrap();
        let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
        paths.sort();
        paths
    }
}

#[test]
fn any_period_s_totals_are_those_of_its_samples_at_every_age() {
    let (mut bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    let age = |random: &mut fastrand::Rng| (360.0 * DAY as f64).powf(random.f64()) as i64;
    let now = START + 400 * DAY;
    let mut samples =
        Vec::from_iter((0..400).map(|_| (now - age(&mut random), random.u64(1..9999))));
    samples.sort_unstable();
    for (count, &(time, bytes)) in samples.iter().enumerate() {
        bench.add(time, Kind::Device, [(1, bytes)]);
        if count % 30 == 29 {
            bench.writer.save(time).unwrap();
        }
    }
    for _ in 0..200 {
        let from = now - age(&mut random);
        let to = if random.bool() {
            now + 1
        } else {
            random.i64(from + 1..=now)
        };
        let usage = bench.usage(Kind::Device, from, to, now);
        let covered = usage.period.from..usage.period.to;
        let within = samples.iter().filter(|it| covered.contains(&it.0));
        let expected: u64 = within.map(|it| it.1).sum();
        let found: u64 = usage.users.iter().map(User::total).sum();
        assert_eq!((found, usage.bytes[1]), (expected, expected), "{covered:?}");
        let slack = if now - from < DAY { STEPS[TENS] } else { DAY };
        assert!(
            (0..slack).contains(&(from - covered.start))
                && (0..slack).contains(&(covered.end - to))
        );
    }
}

#[test]
fn a_crowd_s_smallest_user_is_in_the_totals() {
    let mut bench = Bench::new();
    bench.add(
        START + 70,
        Kind::Device,
        (1..=1000).map(|key| (key, key.into())),
    );
    let usage = bench.usage(Kind::Device, START + 60, START + 80, START + 80);
    assert_eq!(
        (usage.users.len(), usage.rest(), usage.is_partial),
        (1000, [0; 2], false)
    );
}

#[test]
fn what_cannot_be_saved_is_saved_later() {
    let mut bench = Bench::new();
    let obstacle = bench.directory.path().join("disk");
    fs::write(&obstacle, "").unwrap();
    bench.add(START, Kind::Device, [(1, 500)]);
    assert!(bench.writer.save(START).is_err());
    fs::remove_file(obstacle).unwrap();
    bench.writer.save(START + 300).unwrap();
    fs::remove_file(bench.files.recent.as_ref().unwrap()).unwrap();
    assert_eq!(bench.since(START - HOUR, START + 300), 500);
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [
            mode(&bench.files.kept),
            mode(bench.files.kept.parent().unwrap())
        ],
        [0o600, 0o700]
    );
}

#[test]
fn a_damaged_file_is_set_aside_as_it_is() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| *bytes = b"not a database, but long enough to have a header".repeat(9),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes[2 * 4096..][..99].fill(0xff),
        // Another program's `application_id`.
        |bytes| bytes[68] ^= 1,
    ];
    for damage in damages {
        let mut bench = Bench::new();
        bench.add(START, Kind::Device, [(1, 500)]);
        bench.writer.save(START).unwrap();
        let mut bytes = fs::read(&bench.files.kept).unwrap();
        damage(&mut bytes);
        fs::write(&bench.files.kept, &bytes).unwrap();
        bench.add(START + 300, Kind::Device, [(1, 70)]);
        bench.writer.save(START + 300).unwrap();
        assert_eq!(bench.since(START - HOUR, START + 300), 70);
        assert!(fs::read(&bench.disk()[1]).unwrap() == bytes);

        erase(&bench.files).unwrap();
        assert_eq!(
            (bench.disk().len(), bench.since(START - 9, START + 300)),
            (0, 0)
        );
    }
}

#[test]
fn a_later_release_s_file_is_left_alone() {
    let mut bench = Bench::new();
    bench.add(START, Kind::Device, [(1, 500)]);
    bench.writer.save(START).unwrap();
    let db = Connection::open(&bench.files.kept).unwrap();
    db.pragma_update(None, "user_version", VERSION + 1).unwrap();
    let bytes = fs::read(&bench.files.kept).unwrap();
    bench.add(START + 1, Kind::Device, [(1, 500)]);
    let error = format!("{:#}", bench.writer.save(START + 1).unwrap_err());
    assert!(error.contains("version 2"), "{error}");
    assert!(fs::read(&bench.files.kept).unwrap() == bytes && bench.disk().len() == 1);
}

#[test]
fn a_wrong_clock_erases_nothing() {
    let mut bench = Bench::new();
    let times = (0..50).map(|hour| START + hour * HOUR);
    for time in times.chain([START + 3650 * DAY, 5, START + 50 * HOUR]) {
        bench.add(time, Kind::Device, [(1, 10)]);
        bench.writer.save(time).unwrap();
    }
    assert_eq!(bench.since(START, START + 50 * HOUR), 510);
}

/// Fills the file in the order of time, for longer than it keeps anything, with so many owners of each
/// kind always busy. Gives its size, once it has shown that the whole year is still there.
fn size_after_a_year(owners: [i64; 2]) -> u64 {
    let (mut bench, now) = (Bench::new(), START + 430 * DAY);
    bench.add(START, Kind::Device, [(1, 1)]);
    bench.writer.save(START).unwrap();
    let db = Connection::open(&bench.files.kept).unwrap();
    db.execute_batch("PRAGMA synchronous = OFF; BEGIN").unwrap();
    for (kind, count) in Kind::BOTH.into_iter().zip(owners) {
        // A device has the longest name and most addresses. A subscriber has a usual name, and two.
        let (name, addresses) = [(63, 8 * 40), (30, 40)][kind as usize];
        let sql = "INSERT INTO owners VALUES (?, 'enx001122334455', ?, ?, ?, 'a site or a tower', 0, ?, 1 << 40)";
        let mut insert = db.prepare(sql).unwrap();
        for key in 0..count {
            let Owner { id, key, .. } = Owner::new(kind, "wan", format!("{key:017}"));
            (insert.execute(params![
                id,
                key,
                "n".repeat(name),
                "a".repeat(addresses),
                now
            ]))
            .unwrap();
        }
    }
    for _ in 0..EVENTS {
        db.execute(
            "INSERT INTO events VALUES (?, 'wan', 'problem', ?)",
            params![now, "e".repeat(300)],
        )
        .unwrap();
    }
    for (level, step) in STEPS.into_iter().enumerate().skip(1) {
        // A gigabit a second for the link, and a tenth of it for each owner.
        let bytes = 125_000_000 * step;
        for start in (floor(now - AGES[level] - HOUR, step)..now).step_by(step as usize) {
            let sql = "INSERT OR REPLACE INTO links SELECT ?1, ?2, 'enx001122334455', column1, ?3, ?4, ?4 / 999,
                       ?4 / 99999, ?4 / 99999, 125e6, ?4, 0.1, ?3, 0.1, 99999 FROM (VALUES (0), (1))";
            db.prepare_cached(sql)
                .unwrap()
                .execute(params![level, start, step * 1000, bytes])
                .unwrap();
        }
        for (kind, count) in owners.into_iter().enumerate() {
            let count = if level < HOURS {
                count.min(BUSIEST)
            } else {
                count
            };
            // The budget is applied once an hour.
            let buckets = (BUDGETS[kind][level] / count.max(1)).min(AGES[level] / step + 1)
                + (HOUR / step).max(1);
            for start in (0..buckets)
                .rev()
                .map(|back| floor(now, step) - back * step)
            {
                let sql = "INSERT OR REPLACE INTO usage SELECT ?1, ?2, ?3, id, ?4, ?4 FROM owners
                           WHERE id BETWEEN iif(?1, -(1 << 47), 1) AND iif(?1, -1, 1 << 47) ORDER BY id LIMIT ?5";
                db.prepare_cached(sql)
                    .unwrap()
                    .execute(params![kind, level, start, bytes / 10, count])
                    .unwrap();
            }
        }
    }
    db.execute_batch("COMMIT").unwrap();
    bench.add(now, Kind::Device, [(1, 1)]);
    bench.writer.save(now).unwrap();
    for (kind, count) in Kind::BOTH.into_iter().zip(owners) {
        let sql = "SELECT count(*) FROM usage WHERE kind = ? AND level = ?";
        for level in 1..STEPS.len() {
            let rows: i64 = db
                .query_row(sql, [kind as usize, level], |row| row.get(0))
                .unwrap();
            assert!(
                rows <= BUDGETS[kind as usize][level],
                "{kind:?} {level}: {rows}"
            );
        }
        let oldest = bench.usage(kind, now - 366 * DAY, now - 365 * DAY, now);
        assert!(oldest.users.len() as i64 >= count - 2 && oldest.period.length() <= 60 * DAY);
    }
    let size = bench.files.kept.metadata().unwrap().len();
    println!("{owners:?}: {size} bytes");
    size
}

#[test]
fn a_home_s_file_stays_under_20_mb_whatever_its_devices_do() {
    assert!(size_after_a_year([DEVICES, 10]) < 20 * MEGABYTE);
}

#[test]
#[ignore = "it writes over 300 MB, so only make test-all runs it"]
fn a_provider_s_file_stays_under_350_mb() {
    assert!(size_after_a_year([0, 100_000]) < 350 * MEGABYTE);
}

#[test]
fn a_flood_of_addresses_does_not_push_out_the_household() {
    let mut bench = Bench::new();
    bench.add(START, Kind::Device, [(0, MEGABYTE)]);
    bench.writer.save(START).unwrap();
    for second in 1..4 {
        let keys = (second * 3000..).take(3000).map(|key| (key, 60));
        bench.add(START + DAY + i64::from(second), Kind::Device, keys);
    }
    bench.writer.save(START + DAY + 9).unwrap();
    let usage = bench.usage(Kind::Device, START, START + 2 * DAY, START + 2 * DAY);
    assert!(usage.users.len() as i64 <= DEVICES && usage.users[0].total() == MEGABYTE);
    assert_eq!(usage.bytes[1], MEGABYTE + 9000 * 60);
}

#[test]
fn each_of_100_000_classes_has_its_total() {
    let mut bench = Bench::new();
    bench.add(
        START,
        Kind::Class,
        (1..=100_000).map(|key| (key, key.into())),
    );
    bench.writer.save(START).unwrap();
    let usage = bench.usage(Kind::Class, START - DAY, START + 1, START + 1);
    assert_eq!(usage.users.len(), 100_000);
    assert!((usage.users.iter()).all(|user| user.owner.key == user.total().to_string()));
}
