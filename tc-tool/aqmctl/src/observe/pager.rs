// SPDX-License-Identifier: GPL-2.0

//! Shows more lines than a terminal has, and takes the keys that scroll them.

use super::keyboard::{Input, Keyboard};
use super::sampler::Sampler;
use super::screen::{self, Screen};
use anyhow::Result;

pub struct Pager {
    keyboard: Option<Keyboard>,
    /// The first line shown.
    top: usize,
}

impl Pager {
    pub fn open() -> Result<Self> {
        let keyboard = Screen::find()
            .map(|_| Keyboard::open())
            .transpose()?
            .flatten();
        Ok(Self { keyboard, top: 0 })
    }

    /// Shows the lines until the next sample is due. Returns false if the user has quit.
    pub fn show(&mut self, screen: Screen, lines: &[String], sampler: &Sampler) -> Result<bool> {
        let rows = match lines.len() > screen.rows {
            true => screen.rows.saturating_sub(1).max(1),
            false => lines.len(),
        };
        loop {
            self.top = self.top.min(lines.len() - rows);
            let mut shown = lines[self.top..][..rows].to_vec();
            if rows < lines.len() {
                let (first, last, all) = (self.top + 1, self.top + rows, lines.len());
                shown.push(format!("Lines {first} to {last} of {all}, the busiest first. ↑ ↓ PgUp PgDn scroll, q quits."));
            }
            screen::show(&screen.picture(&shown))?;
            let input = self
                .keyboard
                .as_mut()
                .map(|keyboard| keyboard.wait(sampler.until_next()));
            let step = match input.transpose()? {
                None | Some(Input::Timeout) => return Ok(true),
                Some(Input::Quit) => return Ok(false),
                Some(Input::Scroll(lines)) => lines,
                Some(Input::Page(pages)) => pages * rows as isize,
            };
            self.top = self.top.saturating_add_signed(step);
        }
    }
}
