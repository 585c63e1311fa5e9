// SPDX-License-Identifier: GPL-2.0

//! The socket through which root asks each recorder for a sample at once.
//!
//! The caller sends its [`Reason`]. It gets a byte back when the sample is taken, and the end of the stream
//! when readers can see that. Whoever only connects learns that the recorder runs.

use super::store::{private_directory, RUN_DIRECTORY};
use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

const PREFIX: &str = "recorder.";

/// The longest that a change to the shaping waits for a recorder; that one does which ends a qdisc, as
/// 100,000 classes take seconds to read; and that a reader does.
const CHANGE_WAIT: Duration = Duration::from_millis(250);
const LAST_WAIT: Duration = Duration::from_secs(3);
const READER_WAIT: Duration = Duration::from_secs(10);

/// Why a sample is wanted.
#[derive(Clone, Copy)]
pub enum Reason {
    /// To be up to date. A recent sample will do.
    Reading,
    /// A change may restart the hosts' counters, or may just have.
    Change,
    /// A qdisc is about to go, with its classes' counters too.
    End,
}

pub fn listen() -> io::Result<UnixListener> {
    private_directory(RUN_DIRECTORY.as_ref())?;
    let path = Path::new(RUN_DIRECTORY).join(format!("{PREFIX}{}", std::process::id()));
    let _ = fs::remove_file(&path);
    UnixListener::bind(path)
}

/// Why the caller wants a sample, if it does.
pub fn request(mut caller: &UnixStream) -> Option<Reason> {
    let mut byte = [0];
    caller.set_read_timeout(Some(CHANGE_WAIT)).ok()?;
    caller.read_exact(&mut byte).ok()?;
    let reasons = [Reason::Reading, Reason::Change, Reason::End];
    reasons.into_iter().find(|&it| [it as u8] == byte)
}

/// Connects to every recorder, and removes the sockets of those that have ended.
fn recorders() -> impl Iterator<Item = UnixStream> {
    let entries = fs::read_dir(RUN_DIRECTORY).into_iter().flatten().flatten();
    let sockets = entries.filter(|it| it.file_name().to_string_lossy().starts_with(PREFIX));
    sockets.filter_map(|socket| {
        let stream = UnixStream::connect(socket.path());
        if matches!(&stream, Err(error) if error.kind() == ErrorKind::ConnectionRefused) {
            let _ = fs::remove_file(socket.path());
        }
        stream.ok()
    })
}

/// Asks for a sample. A reader waits for the end of each answer, and a change only for its byte.
fn ring(reason: Reason) {
    let (bytes, wait) = match reason {
        Reason::Reading => (u64::MAX, READER_WAIT),
        Reason::Change => (1, CHANGE_WAIT),
        Reason::End => (1, LAST_WAIT),
    };
    for mut recorder in recorders() {
        let _ = (recorder.set_read_timeout(Some(wait)))
            .and_then(|()| recorder.write_all(&[reason as u8]))
            .and_then(|()| io::copy(&mut recorder.take(bytes), &mut io::sink()));
    }
}

#[cfg(feature = "web")]
pub fn is_recorder_running() -> bool {
    recorders().next().is_some()
}

/// Waits until the history has the traffic up to now.
pub fn catch_up() {
    ring(Reason::Reading);
}

/// Has the counters read now, as a change may destroy them, and again when the result is dropped.
pub fn around_change(ends_qdisc: bool) -> impl Sized {
    struct Afterwards;
    impl Drop for Afterwards {
        fn drop(&mut self) {
            ring(Reason::Change);
        }
    }
    match ends_qdisc {
        true => ring(Reason::End),
        false => ring(Reason::Change),
    }
    Afterwards
}
