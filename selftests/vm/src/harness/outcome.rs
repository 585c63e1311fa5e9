// SPDX-License-Identifier: GPL-2.0

//! What a guest tells the host: one line of JSON for each event, among the cases' own output.

use serde::{Deserialize, Serialize};
use std::fmt;

/// How a case ended.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Passed,
    Failed(String),
    Skipped(String),
}

/// The error of a case that cannot run in this guest, and why.
#[derive(Debug)]
pub struct Skip(pub &'static str);

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl From<anyhow::Result<()>> for Outcome {
    fn from(result: anyhow::Result<()>) -> Self {
        match result {
            Ok(()) => Self::Passed,
            Err(error) if error.is::<Skip>() => Self::Skipped(error.to_string()),
            Err(error) => Self::Failed(format!("{error:#}")),
        }
    }
}

/// A step of a guest's work.
#[derive(Serialize, Deserialize)]
pub enum Event {
    /// The case of this name begins.
    Began(String),
    /// One of the results of a case that runs another harness, such as KUnit.
    Part(String, Outcome),
    /// The case is over.
    Ended(Outcome),
}

impl Event {
    pub fn send(&self) {
        println!("\n{}", serde_json::json!(self));
    }
}
