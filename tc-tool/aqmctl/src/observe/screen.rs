// SPDX-License-Identifier: GPL-2.0

//! Standard output as a picture that is drawn again and again.

use std::io::{self, stdout, IsTerminal, Write};

/// The part of the terminal that may be drawn on.
#[derive(Clone, Copy)]
pub struct Screen {
    pub columns: usize,
    pub rows: usize,
}

impl Screen {
    /// The terminal at its present size, unless the output goes elsewhere.
    pub fn find() -> Option<Self> {
        let draws = stdout().is_terminal() && std::env::var("TERM").is_ok_and(|t| t != "dumb");
        draws.then(|| {
            let (rows, columns) = console::Term::stdout().size();
            // The last row and column stay empty, so that nothing scrolls or wraps.
            Self {
                columns: usize::from(columns).saturating_sub(1),
                rows: usize::from(rows).saturating_sub(1),
            }
        })
    }

    /// The escapes and text that draw over the last picture.
    pub fn picture(self, lines: &[String]) -> String {
        let waiting = ["Waiting for a qdisc to come back.".to_owned()];
        let lines = if lines.is_empty() { &waiting } else { lines };
        let mut text = "\x1b[H".to_owned();
        for line in lines.iter().take(self.rows) {
            text.extend(line.chars().take(self.columns));
            text += "\x1b[K\n";
        }
        text + "\x1b[J"
    }
}

/// Writes at once, also into a pipe.
pub fn show(text: &str) -> io::Result<()> {
    let mut out = stdout().lock();
    out.write_all(text.as_bytes())?;
    out.flush()
}
