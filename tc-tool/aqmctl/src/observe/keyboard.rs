// SPDX-License-Identifier: GPL-2.0

//! Single keys from the terminal, whose modes come back however the program is told to end.

use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::termios::{
    tcgetattr, tcsetattr, LocalFlags, SetArg, SpecialCharacterIndices, Termios,
};
use std::io::stdin;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// These are held back until the terminal is restored, and then take their course.
const FATAL: [Signal; 4] = [
    Signal::SIGINT,
    Signal::SIGTERM,
    Signal::SIGHUP,
    Signal::SIGQUIT,
];

pub struct Keyboard {
    original: Termios,
    signals: SignalFd,
}

impl Keyboard {
    /// Takes the keyboard, if standard input is a terminal.
    pub fn open() -> nix::Result<Option<Self>> {
        let Ok(original) = tcgetattr(stdin()) else {
            return Ok(None);
        };
        let fatal = SigSet::from_iter(FATAL);
        let signals = SignalFd::new(&fatal)?;
        fatal.thread_block()?;
        Ok(Some(Self { original, signals }))
    }

    /// Waits for this long, and says whether `q`, a signal or a hangup has cut that short.
    pub fn quits_within(&self, time: Duration) -> nix::Result<bool> {
        // Each time, because a shell resets the modes when it suspends a job.
        let mut modes = self.original.clone();
        modes.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO;
        modes.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        tcsetattr(stdin(), SetArg::TCSANOW, &modes)?;

        let (end, input) = (Instant::now() + time, stdin());
        loop {
            let left = end.saturating_duration_since(Instant::now());
            let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
            let mut sources =
                [self.signals.as_fd(), input.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            match poll(&mut sources, timeout) {
                Ok(0) => return Ok(false),
                Ok(_) if sources[0].any() == Some(true) => return Ok(true),
                Ok(_) => {}
                Err(Errno::EINTR) => continue,
                Err(errno) => return Err(errno),
            }
            let mut keys = [0; 64];
            let count = nix::unistd::read(&input, &mut keys)?;
            if count == 0 || keys[..count].iter().any(|key| b"qQ".contains(key)) {
                return Ok(true);
            }
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        // After a hangup there is no terminal to restore.
        let _ = tcsetattr(stdin(), SetArg::TCSANOW, &self.original);
        let _ = SigSet::from_iter(FATAL).thread_unblock();
    }
}
