// SPDX-License-Identifier: GPL-2.0

//! Reads the watched qdiscs, and books what has happened since the last time.

use super::counters::{Member, Members, Totals};
use super::dump::{Classes, Dump};
use super::note;
use crate::autorate::State;
use crate::gateway::HANDLES;
use crate::history::bell::Reason;
use crate::history::notation::duration;
use crate::history::store::{self, Batch, Files, Kind, Load, Owner, Status};
use crate::history::{Happening, Orders};
use crate::names::Names;
use crate::observe::sampler::{readings, Reading};
use crate::place::{QdiscReader, Selection};
use crate::shaping::{Shaper, Way};
use crate::{kinds, runtime};
use anyhow::{bail, Result};
use aqm_core::uapi::shared::{ACK_DROPS, DELAY, ECN_MARK};
use aqm_netlink::{Deletions, Qdisc};
use aqm_tc::Statistics;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

/// A qdisc with more hosts and classes than this has them read only once in so many seconds.
const MANY_MEMBERS: usize = 1500;
const SLOW_SECONDS: i64 = 60;
/// A recorder that starts within this many seconds of the last one's end counts the traffic between.
const MAX_RESTART_SECONDS: i64 = 600;
/// The time after which names are looked up again, even if no new address has come.
const NAMES_LAST: Duration = Duration::from_secs(15);
/// Work that others can cause, a sample or a search for names, rests for this many times its length.
const REST: u32 = 10;
/// A smaller step of the clock is no event.
const CLOCK_JUMP_SECONDS: f64 = 10.0;
/// How often a sample is begun again because a qdisc went meanwhile.
const ATTEMPTS: usize = 3;

/// One direction of one interface.
struct Meter {
    device: String,
    /// `None` before the first look, when the counters hold traffic of an unknown time.
    totals: Option<Totals>,
    members: Members,
    classes: Classes,
    /// When `totals` were read.
    read: Instant,
    /// When `members` were read, if they are too many to read each time.
    slow_since: Option<i64>,
    /// Whether any reflector has answered.
    has_heard: bool,
}

/// When some work ended, and how long it took.
#[derive(Default)]
struct Pace(Option<(Instant, Duration)>);

impl Pace {
    fn since(began: Instant) -> Self {
        Self(Some((Instant::now(), began.elapsed())))
    }

    fn has_rested(&self, least: Duration) -> bool {
        (self.0).is_none_or(|(ended, length)| ended.elapsed() >= least.max(length * REST))
    }
}

pub struct Sampler {
    files: Files,
    orders: Orders,
    /// The follower's errors.
    pub faults: Vec<String>,
    kernel: Option<(QdiscReader, Deletions)>,
    meters: BTreeMap<(String, Way), Meter>,
    names: Names,
    /// The addresses that have been active since the names were looked up.
    named: HashSet<IpAddr>,
    naming: Pace,
    sampling: Pace,
    /// Both clocks at the last sample.
    clocks: (Instant, f64),
    /// What the keys of this network namespace's state begin with.
    prefix: String,
}

fn wall_clock() -> f64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).as_secs_f64()
}

impl Sampler {
    pub fn new(files: Files) -> Self {
        Self {
            files,
            orders: Orders::default(),
            faults: Vec::new(),
            kernel: None,
            meters: BTreeMap::new(),
            names: Names::default(),
            named: HashSet::new(),
            naming: Pace::default(),
            sampling: Pace::default(),
            clocks: (Instant::now(), wall_clock()),
            prefix: runtime::namespace().to_string(),
        }
    }

    /// Whether events of this interface are kept. `""` stands for any.
    pub fn watches(&self, interface: &str) -> bool {
        (self.orders.interfaces.iter()).any(|it| interface.is_empty() || it.name == interface)
    }

    /// Takes new orders, and a sample.
    pub fn follow(&mut self, orders: Orders) -> Batch {
        let mut batch = self.sample(true);
        if !self.watches("") {
            note(
                "",
                Happening::Start,
                "aqmctl apply --follow began to record",
            );
        }
        let (mut old, mut saved) = (std::mem::take(&mut self.meters), None);
        for interface in &orders.interfaces {
            for (way, device) in Way::BOTH.into_iter().zip(interface.devices.clone()) {
                let (Some(device), key) = (device, (interface.name.clone(), way)) else {
                    continue;
                };
                let meter = old.remove(&key).unwrap_or_else(|| {
                    let saved = saved.get_or_insert_with(|| store::saved_state(&self.files));
                    Meter::resume(saved, &state_key(&self.prefix, &key))
                });
                self.meters.insert(key, Meter { device, ..meter });
            }
        }
        // A device may have been renamed.
        (self.orders, self.kernel, self.naming) = (orders, None, Pace::default());
        batch.absorb(self.sample(true));
        batch
    }

    /// Soon after another sample, it reads only what would otherwise be lost.
    pub fn sample_for(&mut self, reason: Reason) -> Batch {
        match (reason, self.sampling.has_rested(Duration::ZERO)) {
            (Reason::End, _) | (_, true) => self.sample(true),
            (Reason::Change, false) => self.sample(false),
            (Reason::Reading, false) => Batch::default(),
        }
    }

    /// Unless it `is_whole`, a large tree's classes may be left for later.
    pub fn sample(&mut self, is_whole: bool) -> Batch {
        let (began, clock, mut batch) = (Instant::now(), wall_clock(), Batch::default());
        let (before, clock_before) = std::mem::replace(&mut self.clocks, (began, clock));
        let elapsed = (began - before).as_secs_f64();
        let jump = clock - clock_before - elapsed;
        if jump.abs() > CLOCK_JUMP_SECONDS {
            let way = if jump > 0.0 { "forward" } else { "back" };
            let text = format!("the clock was set {way} by {}", duration(jump.abs() as i64));
            note("", Happening::Clock, text);
        }
        let time = (clock - elapsed.min(1.0) / 2.0) as i64;
        // Nothing is lost by a failure, as the next sample has the same counters.
        if self.watches("") && self.try_sample(time, is_whole, &mut batch).is_err() {
            self.kernel = None;
        }
        self.sampling = Pace::since(began);
        batch
    }

    fn try_sample(&mut self, time: i64, is_whole: bool, batch: &mut Batch) -> Result<()> {
        let (mut readings, mut dumps) = self.read(time, is_whole, batch)?;
        let mut statuses = BTreeMap::new();
        for interface in &self.orders.interfaces {
            let status = Status {
                time,
                is_present: interface.index.is_some(),
                faults: self.faults.clone(),
                ..Status::default()
            };
            statuses.insert(interface.name.clone(), status);
        }
        for key in Vec::from_iter(self.meters.keys().cloned()) {
            let (Some(meter), Some(status)) = (self.meters.get_mut(&key), statuses.get_mut(&key.0))
            else {
                continue;
            };
            let Some(reading) = readings.remove(&meter.device) else {
                status.unshaped.push(key.1.name().into());
                (meter.totals, meter.read) = (Some(Totals::default()), Instant::now());
                meter.members = Members::default();
                continue;
            };
            if let Some(control) = reading.control {
                meter.has_heard |= control.reflectors > 0;
                status.is_silent |= meter.has_heard && control.reflectors == 0;
                let doubt = control.fault.map(|fault| fault.explain());
                (status.doubts).extend(doubt.map(|(cause, remedy)| (cause.into(), remedy.into())));
            }
            let (dump, is_first) = (dumps.remove(&meter.device), meter.totals.is_none());
            if is_first && dump.is_none() {
                continue;
            }
            let mut load = meter.advance(totals(&reading.qdisc));
            if let Some(dump) = &dump {
                meter.slow_since = (dump.counters.len() > MANY_MEMBERS).then_some(time);
            }
            let sojourn = dump.as_ref().and_then(|dump| dump.sojourn);
            measure(
                &mut load,
                &reading,
                sojourn.filter(|_| meter.slow_since.is_none()),
            );
            batch.add_load(&key.0, key.1, time, load);
            let state_key = state_key(&self.prefix, &key);
            if meter.slow_since.is_some() {
                batch.lumps.insert(time);
            }
            let Some(dump) = dump else { continue };
            meter.classes = dump.classes;
            let sent = meter.members.advance(&dump.counters, time).to_vec();
            let state = serde_json::to_string(&(time, meter.totals, &meter.members))?;
            batch.state.insert(state_key, state);
            if !is_first {
                self.book(&key, time, &sent, batch);
            }
        }
        for (interface, status) in statuses {
            batch.set_status(&interface, &status);
        }
        Ok(())
    }

    /// The watched qdiscs and their members, each by the name of its device. The qdiscs' own counters
    /// are read last, so they include whatever their members' do.
    fn read(
        &mut self,
        time: i64,
        is_whole: bool,
        batch: &mut Batch,
    ) -> Result<(HashMap<String, Reading>, HashMap<String, Dump>)> {
        let is_due = |since: i64| is_whole || since / SLOW_SECONDS != (time + 1) / SLOW_SECONDS;
        let due = (self.meters.iter())
            .filter(|(_, meter)| meter.slow_since.is_none_or(|since| is_due(since + 1)));
        let due = HashMap::<_, _>::from_iter(due.map(|(key, meter)| (meter.device.clone(), key.1)));
        let is_root = |it: &Reading| HANDLES.contains(&it.qdisc.handle);
        for _ in 0..ATTEMPTS {
            let (reader, deletions) = match &mut self.kernel {
                Some(kernel) => kernel,
                none => none.insert((Selection::default().open()?, Deletions::open()?)),
            };
            let mut dumps = HashMap::new();
            for reading in readings(reader)?.into_iter().filter(is_root) {
                if let Some(&way) = due.get(&reading.device) {
                    let dump = Dump::read(reader.netlink(), &reading, way)?;
                    dumps.extend(dump.map(|dump| (reading.device, dump)));
                }
            }
            let after = readings(reader)?.into_iter().filter(is_root);
            let mut deleted = deletions.take();
            deleted.retain(|qdisc| HANDLES.contains(&qdisc.handle));
            if deleted.is_empty() {
                let after = after.map(|it| (it.device.clone(), it));
                return Ok((after.collect(), dumps));
            }
            (deleted.iter()).for_each(|qdisc| self.close(qdisc, time, batch));
        }
        bail!("the qdiscs keep changing")
    }

    /// Books the last traffic of a qdisc, which the kernel has given with the news of its deletion.
    fn close(&mut self, qdisc: &Qdisc, time: i64, batch: &mut Batch) {
        let last = totals(qdisc);
        let is_its = |meter: &Meter| meter.totals.is_some_and(|it| it.place == last.place);
        if let Some((key, meter)) = self.meters.iter_mut().find(|(_, meter)| is_its(meter)) {
            let key = key.clone();
            let mut load = meter.advance(last);
            load.measured(Shaper::found(qdisc).rate(), 0, None);
            batch.add_load(&key.0, key.1, time, load);
            meter.totals = Some(Totals::default());
            let sent = std::mem::take(&mut meter.members).extrapolate();
            self.book(&key, time, &sent, batch);
        }
    }

    fn book(&mut self, key: &(String, Way), time: i64, sent: &[(Member, u64)], batch: &mut Batch) {
        let addresses = sent.iter().filter_map(|&(member, _)| match member {
            Member::Host(address) => Some(address),
            Member::Class(_) => None,
        });
        let has_newcomer = addresses.clone().any(|it| !self.named.contains(&it));
        let least = if has_newcomer {
            Duration::ZERO
        } else {
            NAMES_LAST
        };
        if addresses.clone().next().is_some() && self.naming.has_rested(least) {
            let began = Instant::now();
            self.names.refresh(&self.orders.names);
            self.naming = Pace::since(began);
            if self.named.len() > MANY_MEMBERS {
                self.named.clear();
            }
            self.named.extend(addresses);
        }
        for &(member, bytes) in sent {
            let owner = match member {
                Member::Host(address) => {
                    let device = self.names.identity(address);
                    Owner {
                        name: self.names.name(device).unwrap_or("").into(),
                        addresses: vec![address.to_string()],
                        ..Owner::new(Kind::Device, &key.0, device.to_string())
                    }
                }
                Member::Class(id) => self.meters[key].classes.owner(&key.0, id),
            };
            batch.add_usage(owner, key.1, time, bytes);
        }
    }
}

impl Meter {
    /// Goes on from the counters that the last recorder left, if it has only just ended.
    fn resume(saved: &HashMap<String, String>, key: &str) -> Self {
        let state = saved.get(key).and_then(|it| serde_json::from_str(it).ok());
        let age = |time: i64| store::now() - time - 1;
        let is_recent = |(time, ..): &(i64, _, _)| (-1..MAX_RESTART_SECONDS).contains(&age(*time));
        let (time, totals, members) = state.filter(is_recent).unwrap_or_default();
        let age = Duration::from_secs(age(time).clamp(0, MAX_RESTART_SECONDS) as u64);
        Self {
            device: String::new(),
            totals,
            members,
            classes: Classes::default(),
            read: Instant::now().checked_sub(age).unwrap_or_else(Instant::now),
            slow_since: None,
            has_heard: false,
        }
    }

    /// What the qdisc has done since the last reading.
    fn advance(&mut self, totals: Totals) -> Load {
        let before = std::mem::replace(&mut self.read, Instant::now());
        let Some(old) = self.totals.replace(totals) else {
            return Load::default();
        };
        let more = totals.since(&old).unwrap_or_else(|| {
            self.members = Members::default();
            totals
        });
        self.members.unread += more.bytes;
        Load {
            millis: ((self.read - before).as_secs_f64() * 1e3).round() as u64,
            bytes: more.bytes,
            packets: more.packets,
            drops: more.drops.into(),
            marks: more.marks,
            ..Load::default()
        }
    }
}

fn state_key(prefix: &str, (interface, way): &(String, Way)) -> String {
    format!("counters/{prefix}/{interface}/{}", way.name())
}

fn totals(qdisc: &Qdisc) -> Totals {
    let counters = &qdisc.counters;
    let own = kinds::find(&qdisc.kind).map(|kind| Statistics::decode(kind, &counters.app));
    let stat = |stat| own.as_ref().and_then(|own| own.get(stat)).unwrap_or(0);
    Totals {
        place: (qdisc.device, qdisc.handle.0),
        bytes: counters.sent_bytes,
        packets: counters.sent_packets,
        drops: counters.drops.wrapping_sub(stat(&ACK_DROPS) as u32),
        marks: stat(&ECN_MARK),
    }
}

/// Adds the shaper's rate and the delays. The tiers know how long packets have waited. Without
/// them, or while none leaves, it is the time that the backlog needs.
fn measure(load: &mut Load, reading: &Reading, sojourn: Option<u64>) {
    let backlog = reading.statistics.as_ref().and_then(|it| it.get(&DELAY));
    // `cake`, where it stands in, tells only its bytes.
    let bytes = u64::from(reading.qdisc.counters.backlog);
    let backlog = backlog.or(reading.bandwidth().map(|rate| bytes * 1_000_000 / rate));
    let queue = (sojourn.filter(|_| load.packets > 0).or(backlog)).unwrap_or(0);
    // An idle link is hardly probed, so its figure is old.
    let beyond = (reading.control).filter(|it| it.reflectors > 0 && it.state != State::Idle);
    load.measured(reading.bandwidth(), queue, beyond.map(|it| it.delay));
}
