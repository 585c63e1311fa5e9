// SPDX-License-Identifier: GPL-2.0

//! The terminal as a picture that is drawn again and again. The last picture stays.

use super::keyboard::{Input, Keyboard};
use super::sampler::Sampler;
use anyhow::Result;
use ratatui::backend::TermionBackend;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::widgets::Widget;
use ratatui::{Terminal, TerminalOptions, Viewport};
use std::io::{stdout, BufWriter, IsTerminal, Stdout};

/// For a serial console, which reports no size.
const USUAL_SIZE: (u16, u16) = (80, 24);

pub struct Screen {
    /// `None` until the screen has been cleared for us.
    terminal: Option<Terminal<TermionBackend<BufWriter<Stdout>>>>,
    keyboard: Option<Keyboard>,
    /// The first line shown of a list that does not fit.
    top: usize,
}

/// One picture, which is filled from the top.
pub struct Page<'a> {
    buffer: &'a mut Buffer,
    /// What is still empty.
    pub rest: Rect,
    top: &'a mut usize,
}

impl Screen {
    /// Standard output, if it is a terminal that can draw.
    pub fn open() -> Option<Self> {
        let draws = stdout().is_terminal() && std::env::var("TERM").is_ok_and(|t| t != "dumb");
        draws.then_some(Self {
            terminal: None,
            keyboard: None,
            top: 0,
        })
    }

    /// Shows a picture until the next sample is due. Returns false if the user has quit.
    pub fn show(&mut self, sampler: &Sampler, picture: impl Fn(&mut Page)) -> Result<bool> {
        loop {
            if self.keyboard.is_none() {
                self.keyboard = Keyboard::open()?;
            }
            let page = self.draw(&picture)?.saturating_sub(1) as isize;
            let Some(keyboard) = &mut self.keyboard else {
                return Ok(true);
            };
            match keyboard.wait(sampler.until_next())? {
                Some(Input::Quit) => return Ok(false),
                Some(Input::Scroll(lines)) => self.top = self.top.saturating_add_signed(lines),
                Some(Input::Page(n)) => self.top = self.top.saturating_add_signed(n * page),
                // If it only suspends us, the shell has used the screen by the time we go on.
                Some(Input::Signal) => (self.keyboard, self.terminal) = (None, None),
                None => {}
            }
            // A wait is in whole milliseconds.
            if sampler.until_next().as_millis() == 0 {
                return Ok(true);
            }
        }
    }

    /// Returns the rows that a picture may have.
    fn draw(&mut self, picture: impl Fn(&mut Page)) -> Result<u16> {
        let size = ratatui::termion::terminal_size().ok();
        let (columns, rows) = (size.filter(|&(x, y)| x.min(y) != 0)).unwrap_or(USUAL_SIZE);
        let area = Rect::new(0, 0, columns, rows);
        let fits = |terminal: &mut Terminal<_>| terminal.get_frame().area() == area;
        let mut terminal = match self.terminal.take_if(fits) {
            Some(terminal) => terminal,
            None => {
                let backend = TermionBackend::new(BufWriter::new(stdout()));
                let viewport = Viewport::Fixed(area);
                let mut terminal = Terminal::with_options(backend, TerminalOptions { viewport })?;
                terminal.clear()?;
                terminal
            }
        };
        terminal.draw(|frame| {
            // The last row is for the cursor, and in the end for the shell's prompt.
            let mut page = Page {
                buffer: frame.buffer_mut(),
                rest: Rect::new(0, 0, columns, rows - 1),
                top: &mut self.top,
            };
            picture(&mut page);
            if page.rest.y == 0 {
                page.line("Waiting for a qdisc to come back.");
            }
            let below = page.rest.as_position();
            frame.set_cursor_position(below);
        })?;
        self.terminal = Some(terminal);
        Ok(rows - 1)
    }
}

impl Page<'_> {
    pub fn line(&mut self, text: &str) {
        self.beside([text], 0, "");
    }

    /// A line for each label, and a widget that fills those lines from the column `indent` on.
    pub fn beside<T: AsRef<str>>(
        &mut self,
        labels: impl IntoIterator<Item = T>,
        indent: u16,
        widget: impl Widget,
    ) {
        let start = self.rest;
        for (label, row) in labels.into_iter().zip(start.rows()) {
            label.as_ref().render(row, self.buffer);
            self.rest.y += 1;
            self.rest.height -= 1;
        }
        let width = start.width.saturating_sub(indent);
        let area = Rect::new(indent, start.y, width, self.rest.y - start.y);
        if !area.is_empty() {
            widget.render(area, self.buffer);
        }
    }

    /// Lines that scroll if they do not fit.
    pub fn list(&mut self, lines: &[&str]) {
        let (all, room) = (lines.len(), usize::from(self.rest.height));
        let rows = match all > room {
            true => room.saturating_sub(1).max(1),
            false => all,
        };
        *self.top = (*self.top).min(all - rows);
        let (top, last) = (*self.top, *self.top + rows);
        lines[top..last].iter().for_each(|line| self.line(line));
        if rows < all {
            self.line(&format!(
                "Lines {} to {last} of {all}, the busiest first. ↑ ↓ PgUp PgDn scroll, q quits.",
                top + 1
            ));
        }
    }
}
