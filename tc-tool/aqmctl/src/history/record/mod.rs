// SPDX-License-Identifier: GPL-2.0

//! The recorder's threads. One samples, one writes, and two wait for the bell and for signals.
//! None of them is ever waited for without a limit.

mod counters;
mod dump;
mod sampler;

use super::store::{now, Batch, Event, Files, Writer};
use super::{bell, Happening, Orders};
use crate::diagnostic::log;
use crate::names::printable;
use nix::sys::signal::{raise, SigSet, Signal};
use sampler::Sampler;
use std::collections::BTreeSet;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

/// The time between writes to the disk.
const SAVE_GAP: Duration = Duration::from_secs(300);
/// The longest that a stop waits for the last of them.
const STOP_WAIT: Duration = Duration::from_secs(20);
/// The most events between two samples, and the longest text of one.
const MAX_NOTES: usize = 64;
const MAX_NOTE_BYTES: usize = 300;
/// A writer that is stuck must not use up the follower's descriptors.
const MAX_WAITERS: usize = 8;
/// The writer yields to everything else on the router.
const NICENESS: i32 = 10;

/// The events since the last sample.
static NOTES: Mutex<Vec<Event>> = Mutex::new(Vec::new());

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps an event of an interface, or with `""` of all.
pub fn note(interface: &str, happening: Happening, text: impl std::fmt::Display) {
    let event = Event {
        time: now(),
        interface: interface.into(),
        kind: happening.name().into(),
        text: printable(&text.to_string(), MAX_NOTE_BYTES),
    };
    let mut notes = locked(&NOTES);
    if notes.len() < MAX_NOTES {
        notes.push(event);
    }
}

enum Request {
    Orders(Orders),
    Faults(Vec<String>),
    Sample(UnixStream, bell::Reason),
    /// The sender is dropped when all is on the disk.
    Stop(Sender<()>),
}

/// What the sampler leaves for the writer.
#[derive(Default)]
struct Pending {
    batch: Batch,
    /// Whoever waits until it is written learns so by the drop.
    waiters: Vec<Box<dyn Send>>,
    must_save: bool,
}

/// The follower's end of the recorder.
pub struct Recorder {
    requests: Sender<Request>,
    orders: Orders,
    complaints: BTreeSet<String>,
}

impl Recorder {
    /// Call it before any other thread is made, as that would take the signals that stop the process.
    pub fn start() -> Self {
        let (requests, received) = mpsc::channel();
        if let Err(error) = spawn_threads(&requests, received) {
            log(format_args!("Warning: no history is kept: {error}"));
        }
        Self {
            requests,
            orders: Orders::default(),
            complaints: BTreeSet::new(),
        }
    }

    pub fn order(&mut self, orders: Orders) {
        if orders != self.orders {
            self.orders = orders.clone();
            let _ = self.requests.send(Request::Orders(orders));
        }
    }

    /// Takes all that the follower has to complain of now.
    pub fn report(&mut self, complaints: &BTreeSet<String>) {
        if *complaints != self.complaints {
            for new in complaints.difference(&self.complaints) {
                note("", Happening::Problem, new);
            }
            self.complaints = complaints.clone();
            let errors = (complaints.iter()).filter_map(|it| it.strip_prefix("Error: "));
            let faults = errors.map(|it| printable(it, MAX_NOTE_BYTES));
            let _ = self.requests.send(Request::Faults(faults.collect()));
        }
    }
}

fn spawn_threads(requests: &Sender<Request>, received: Receiver<Request>) -> std::io::Result<()> {
    fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        thread::Builder::new()
            .name(name.into())
            .spawn(work)
            .map(drop)
    }
    // Blocked, a limit on the size of files fails the write and spares the process.
    SigSet::from(Signal::SIGXFSZ).thread_block()?;
    let stops = Signal::SIGTERM | Signal::SIGINT;
    stops.thread_block()?;
    let sender = requests.clone();
    spawn("signals", move || await_stops(stops, &sender)).inspect_err(|_| {
        let _ = stops.thread_unblock();
    })?;

    let (pending, (wake, woken)) = (Arc::<Mutex<Pending>>::default(), mpsc::sync_channel(1));
    let shared = pending.clone();
    spawn("writer", move || write(&shared, &woken))?;
    spawn("sampler", move || sample(&received, &pending, &wake))?;
    // Where there is no room for the socket, the writer says so.
    let (Ok(listener), sender) = (bell::listen(), requests.clone()) else {
        return Ok(());
    };
    spawn("bell", move || {
        for caller in listener.incoming() {
            match caller {
                Ok(caller) => {
                    if let Some(reason) = bell::request(&caller) {
                        drop(sender.send(Request::Sample(caller, reason)));
                    }
                }
                Err(_) => thread::sleep(Duration::from_secs(1)),
            }
        }
    })
}

/// Has the history saved, and then lets the signal do what it would have done.
fn await_stops(stops: SigSet, requests: &Sender<Request>) {
    while let Ok(signal) = stops.wait() {
        let (waiter, saved) = mpsc::channel();
        let _ = requests.send(Request::Stop(waiter));
        let _ = saved.recv_timeout(STOP_WAIT);
        let _ = (stops.thread_unblock())
            .and_then(|()| raise(signal))
            .and_then(|()| stops.thread_block());
    }
}

fn sample(requests: &Receiver<Request>, pending: &Mutex<Pending>, wake: &SyncSender<()>) {
    // Each sample then covers one second of the clock.
    let next_second = || {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Instant::now() + Duration::from_nanos((1_002_000_000 - time.subsec_nanos()).into())
    };
    let (mut sampler, mut due) = (Sampler::new(Files::usual()), next_second());
    loop {
        let request = match requests.recv_timeout(due.saturating_duration_since(Instant::now())) {
            Err(RecvTimeoutError::Disconnected) => return,
            request => request.ok(),
        };
        let (mut waiter, mut must_save) = (None::<Box<dyn Send>>, false);
        let mut batch = match request {
            None => {
                due = next_second();
                sampler.sample(false)
            }
            Some(Request::Faults(faults)) => {
                sampler.faults = faults;
                continue;
            }
            Some(Request::Orders(orders)) => sampler.follow(orders),
            Some(Request::Sample(mut caller, reason)) => {
                let batch = sampler.sample_for(reason);
                let _ = caller.write_all(&[0]);
                waiter = Some(Box::new(caller));
                batch
            }
            Some(Request::Stop(stop)) => {
                note("", Happening::Stop, "aqmctl apply --follow stopped");
                waiter = Some(Box::new(stop));
                must_save = true;
                sampler.sample(true)
            }
        };
        batch.events = std::mem::take(&mut *locked(&NOTES));
        batch
            .events
            .retain(|event| sampler.watches(&event.interface));
        let mut pending = locked(pending);
        pending.batch.absorb(batch);
        pending.must_save |= must_save;
        if must_save || pending.waiters.len() < MAX_WAITERS {
            pending.waiters.extend(waiter);
        }
        let _ = wake.try_send(());
    }
}

fn write(pending: &Mutex<Pending>, woken: &Receiver<()>) {
    let _ = rustix::process::nice(NICENESS);
    let (mut writer, mut saved) = (Writer::new(Files::usual()), Instant::now());
    let (mut adding, mut saving) = (Trouble::default(), Trouble::default());
    for () in woken {
        let taken = std::mem::take(&mut *locked(pending));
        if !taken.batch.is_empty() && !adding.is_over(writer.add(&taken.batch, now())) {
            let newer = &mut locked(pending).batch;
            let newer_part = std::mem::replace(newer, taken.batch);
            newer.absorb(newer_part);
        }
        if taken.must_save || saved.elapsed() >= SAVE_GAP {
            saving.is_over(writer.save(now()));
            saved = Instant::now();
        }
    }
}

/// Logs a failure once, however often it is tried again.
#[derive(Default)]
struct Trouble(Option<String>);

impl Trouble {
    fn is_over(&mut self, outcome: anyhow::Result<()>) -> bool {
        let failure = outcome.err().map(|error| format!("{error:#}"));
        if let Some(text) = failure.as_ref().filter(|_| failure != self.0) {
            let text = format!("Warning: {text}. The shaping goes on.");
            note("", Happening::Problem, &text);
            log(text);
        }
        self.0 = failure;
        self.0.is_none()
    }
}
