// SPDX-License-Identifier: GPL-2.0

//! Single keys from the terminal, whose modes come back however the program is told to end.

use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;
use nix::sys::termios::{
    tcgetattr, tcsetattr, LocalFlags, SetArg, SpecialCharacterIndices, Termios,
};
use nix::unistd::{getpgrp, tcgetpgrp};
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

/// What ends a wait.
#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    Timeout,
    /// `q`, a signal or a hangup.
    Quit,
    /// Down by so many lines.
    Scroll(isize),
    /// Down by so many screens.
    Page(isize),
}

const KEYS: [(&[u8], Input); 12] = [
    (b"q", Input::Quit),
    (b"Q", Input::Quit),
    (b"j", Input::Scroll(1)),
    (b"k", Input::Scroll(-1)),
    (b"\x1b[B", Input::Scroll(1)),
    (b"\x1b[A", Input::Scroll(-1)),
    (b"\x1bOB", Input::Scroll(1)),
    (b"\x1bOA", Input::Scroll(-1)),
    (b" ", Input::Page(1)),
    (b"b", Input::Page(-1)),
    (b"\x1b[6~", Input::Page(1)),
    (b"\x1b[5~", Input::Page(-1)),
];

pub struct Keyboard {
    original: Termios,
    signals: SignalFd,
    /// The last bytes typed, as long as the longest key.
    typed: Vec<u8>,
}

impl Keyboard {
    /// Takes the keyboard, if standard input is a terminal.
    pub fn open() -> nix::Result<Option<Self>> {
        // A job in the background would be stopped for changing the modes.
        let is_foreground = tcgetpgrp(stdin()) == Ok(getpgrp());
        let Some(original) = tcgetattr(stdin()).ok().filter(|_| is_foreground) else {
            return Ok(None);
        };
        let fatal = SigSet::from_iter(FATAL);
        let signals = SignalFd::new(&fatal)?;
        fatal.thread_block()?;
        Ok(Some(Self {
            original,
            signals,
            typed: vec![0; 4],
        }))
    }

    /// Waits for a key, for at most this long.
    pub fn wait(&mut self, time: Duration) -> nix::Result<Input> {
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
                Ok(0) => return Ok(Input::Timeout),
                Ok(_) if sources[0].any() == Some(true) => return Ok(Input::Quit),
                Ok(_) => {}
                Err(Errno::EINTR) => continue,
                Err(errno) => return Err(errno),
            }
            self.typed.rotate_left(1);
            if nix::unistd::read(&input, &mut self.typed[3..])? == 0 {
                return Ok(Input::Quit);
            }
            if let Some(&(_, key)) = KEYS.iter().find(|(bytes, _)| self.typed.ends_with(bytes)) {
                return Ok(key);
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
