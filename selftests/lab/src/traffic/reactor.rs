// SPDX-License-Identifier: GPL-2.0

//! One epoll and one timer for all of a run's sockets and events.

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

const TIMER: u64 = u64::MAX;

/// Who an event is for, and what it means to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Token {
    pub owner: u8,
    pub action: u8,
    pub index: u32,
}

impl Token {
    pub fn new(owner: u8, action: u8, index: usize) -> Self {
        Token {
            owner,
            action,
            index: index as u32,
        }
    }

    fn pack(self) -> u64 {
        (u64::from(self.owner) << 40) | (u64::from(self.action) << 32) | u64::from(self.index)
    }

    fn unpack(data: u64) -> Self {
        Token::new((data >> 40) as u8, (data >> 32) as u8, data as u32 as usize)
    }
}

/// Times are seconds since [`Reactor::begin`].
pub(crate) struct Reactor {
    epoll: Epoll,
    timer: TimerFd,
    armed: bool,
    origin: Instant,
    /// The same instant by the clock that stamps packets.
    pub wall_origin: SystemTime,
    /// Times as their bits, which order as non-negative floats do.
    agenda: BinaryHeap<Reverse<(u64, Token)>>,
    ready: Vec<Token>,
    /// The longest that a timed event has waited.
    pub late: f64,
}

impl Reactor {
    pub fn new() -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        epoll.add(
            &timer,
            EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, TIMER),
        )?;
        Ok(Reactor {
            epoll,
            timer,
            armed: false,
            origin: Instant::now(),
            wall_origin: SystemTime::now(),
            agenda: BinaryHeap::new(),
            ready: Vec::new(),
            late: 0.0,
        })
    }

    pub fn begin(&mut self) {
        (self.origin, self.wall_origin) = (Instant::now(), SystemTime::now());
    }

    pub fn now(&self) -> f64 {
        self.origin.elapsed().as_secs_f64()
    }

    pub fn at(&mut self, time: f64, token: Token) {
        let entry = Reverse((time.abs().to_bits(), token));
        self.armed &= self.agenda.peek().is_some_and(|first| *first > entry);
        self.agenda.push(entry);
    }

    /// Reports `flags` on the socket until it is closed.
    pub fn watch(&self, socket: impl AsFd, flags: EpollFlags, token: Token) -> Result<()> {
        Ok(self
            .epoll
            .add(socket, EpollEvent::new(flags, token.pack()))?)
    }

    /// Waits for an event. A timed one comes with the time that it was set for.
    pub fn next(&mut self) -> Result<(f64, Token)> {
        loop {
            let now = self.now();
            let first = self
                .agenda
                .peek()
                .map(|&Reverse((bits, token))| (f64::from_bits(bits), token));
            if let Some((time, token)) = first.filter(|&(time, _)| time <= now) {
                self.agenda.pop();
                self.armed = false;
                self.late = self.late.max(now - time);
                return Ok((time, token));
            }
            if let Some(token) = self.ready.pop() {
                return Ok((now, token));
            }
            if let Some((time, _)) = first.filter(|_| !self.armed) {
                // A wait of zero would disarm the timer.
                let wait = Duration::from_secs_f64(time - now) + Duration::from_nanos(1);
                (self.timer).set(
                    Expiration::OneShot(TimeSpec::from(wait)),
                    TimerSetTimeFlags::empty(),
                )?;
                self.armed = true;
            }
            let mut events = [EpollEvent::empty(); 16];
            let count = match self.epoll.wait(&mut events, EpollTimeout::NONE) {
                Err(Errno::EINTR) => 0,
                result => result?,
            };
            for event in &events[..count] {
                match event.data() {
                    TIMER => self.armed = false,
                    data => self.ready.push(Token::unpack(data)),
                }
            }
        }
    }
}
