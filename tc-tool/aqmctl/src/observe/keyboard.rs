// SPDX-License-Identifier: GPL-2.0

//! Single keys from the terminal, whose modes come back however the program is told to end.

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};
use nix::sys::signal::{killpg, SigSet};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{getpgrp, tcgetpgrp};
use ratatui::termion::raw::{IntoRawMode, RawTerminal};
use std::io::{stdin, stdout, Stdout};
use std::os::fd::AsFd;
use std::time::Duration;

/// These are held back until the terminal is restored, and then take their course.
const SIGNALS: [Signal; 5] = [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP];

#[derive(Clone, Copy)]
pub enum Input {
    /// `q`, or a hangup.
    Quit,
    /// Down by so many lines.
    Scroll(isize),
    /// Down by so many screens.
    Page(isize),
    /// One of [`SIGNALS`] is waiting for the keyboard to be dropped.
    Signal,
}

/// termion's own parser panics on a sequence that comes in pieces, as on a serial console.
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

/// Control with C, Z and the backslash. In raw mode the terminal leaves it to us to signal the job.
const SIGNAL_KEYS: [(u8, Signal); 3] = [(0x03, SIGINT), (0x1a, SIGTSTP), (0x1c, SIGQUIT)];

pub struct Keyboard {
    /// Fields are dropped in order, so the modes come back first.
    _modes: RawTerminal<Stdout>,
    signals: HeldSignals,
    /// The last bytes typed, as long as the longest key.
    typed: [u8; 4],
}

struct HeldSignals(SignalFd);

impl Keyboard {
    /// Takes the keyboard, unless it is no terminal or belongs to another job.
    pub fn open() -> Result<Option<Self>> {
        if tcgetpgrp(stdin()) != Ok(getpgrp()) {
            return Ok(None);
        }
        let held = SigSet::from_iter(SIGNALS);
        let signals = HeldSignals(SignalFd::new(&held)?);
        held.thread_block()?;
        let _modes = stdout().into_raw_mode()?;
        Ok(Some(Self {
            _modes,
            signals,
            typed: [0; 4],
        }))
    }

    /// Waits for a byte or a signal, for at most this long.
    pub fn wait(&mut self, time: Duration) -> Result<Option<Input>> {
        let input = stdin();
        let mut sources =
            [self.signals.0.as_fd(), input.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let timeout = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        match poll(&mut sources, timeout) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            ready => ready?,
        };
        if sources[0].any() == Some(true) {
            return Ok(Some(Input::Signal));
        }
        self.typed.rotate_left(1);
        if nix::unistd::read(&input, &mut self.typed[3..])? == 0 {
            return Ok(Some(Input::Quit));
        }
        if let Some(&(_, signal)) = SIGNAL_KEYS.iter().find(|(byte, _)| *byte == self.typed[3]) {
            killpg(getpgrp(), signal)?;
            return Ok(Some(Input::Signal));
        }
        let key = KEYS.iter().find(|(bytes, _)| self.typed.ends_with(bytes));
        Ok(key.map(|&(_, input)| input))
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        let _ = SigSet::from_iter(SIGNALS).thread_unblock();
    }
}
