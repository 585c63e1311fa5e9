// SPDX-License-Identifier: GPL-2.0

//! The socket through which root asks each recorder for a sample at once.
//!
//! The caller sends a byte. It gets one back when the sample is taken, and the end of the stream when
//! readers can see that. Whoever only connects learns that the recorder runs.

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

pub fn listen() -> io::Result<UnixListener> {
    private_directory(RUN_DIRECTORY.as_ref())?;
    let path = Path::new(RUN_DIRECTORY).join(format!("{PREFIX}{}", std::process::id()));
    let _ = fs::remove_file(&path);
    UnixListener::bind(path)
}

/// Whether the caller wants a sample.
pub fn is_request(mut caller: &UnixStream) -> bool {
    caller.set_read_timeout(Some(CHANGE_WAIT)).is_ok() && caller.read_exact(&mut [0]).is_ok()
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

/// Asks for a sample, and reads up to so many bytes of each answer.
fn ring(bytes: u64, wait: Duration) {
    for mut recorder in recorders() {
        let _ = (recorder.set_read_timeout(Some(wait)))
            .and_then(|()| recorder.write_all(&[0]))
            .and_then(|()| io::copy(&mut recorder.take(bytes), &mut io::sink()));
    }
}

#[cfg(feature = "web")]
pub fn is_recorder_running() -> bool {
    recorders().next().is_some()
}

/// Waits until the history has the traffic up to now.
pub fn catch_up() {
    ring(u64::MAX, READER_WAIT);
}

/// Has the counters read now, as a change may destroy them, and again when the result is dropped.
pub fn around_change(ends_qdisc: bool) -> impl Sized {
    struct Afterwards;
    impl Drop for Afterwards {
        fn drop(&mut self) {
            ring(0, CHANGE_WAIT);
        }
    }
    ring(1, if ends_qdisc { LAST_WAIT } else { CHANGE_WAIT });
    Afterwards
}
