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

/// The error by which a case says that it cannot run here, and why.
#[derive(Debug)]
pub struct Skip(pub String);

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Skip {}

impl From<anyhow::Result<()>> for Outcome {
    fn from(result: anyhow::Result<()>) -> Self {
        match result.map_err(|error| error.downcast()) {
            Ok(()) => Self::Passed,
            Err(Ok(Skip(reason))) => Self::Skipped(reason),
            Err(Err(error)) => Self::Failed(format!("{error:#}")),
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
