// SPDX-License-Identifier: GPL-2.0

//! Why a request failed.

use std::{fmt, io};

/// The kernel's refusal of a request, or a failure of the socket.
#[derive(Debug)]
pub struct Error {
    /// A positive error number.
    pub errno: i32,
    /// The kernel's `extack` message, or what this crate was doing.
    pub reason: Option<String>,
}

/// The outcome of a request.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(errno: i32, reason: impl Into<String>) -> Self {
        let reason = Some(reason.into());
        Self { errno, reason }
    }

    pub(crate) fn malformed() -> Self {
        Self::new(libc::EBADMSG, "the kernel's reply is malformed")
    }

    /// Whether the kernel has no such kind of qdisc, and no module for it.
    pub fn is_unknown_kind(&self) -> bool {
        let unknown = |reason: &String| reason.contains("qdisc kind is unknown");
        self.errno == libc::ENOENT && self.reason.as_ref().is_none_or(unknown)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self {
            errno: error.raw_os_error().unwrap_or(libc::EIO),
            reason: None,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.reason {
            Some(reason) => write!(f, "{}.", reason.trim_end_matches('.')),
            None => write!(f, "{}.", io::Error::from_raw_os_error(self.errno)),
        }
    }
}

impl std::error::Error for Error {}
