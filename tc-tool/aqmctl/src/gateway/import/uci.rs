// SPDX-License-Identifier: GPL-2.0

//! OpenWrt's `/etc/config/sqm`.

use super::queue::{Queue, VARIABLES};
use crate::diagnostic::UsageError;

/// A quote that is still open after so many bytes will not be closed.
const MAX_LINE_BYTES: usize = 4096;

pub fn is_uci(text: &str) -> bool {
    (text.lines()).any(|line| line.split_whitespace().next() == Some("config"))
}

/// Each line's number and words. A line goes on while a quote is open, or after a backslash.
fn lines(text: &str) -> Result<Vec<(usize, Vec<String>)>, UsageError> {
    let (mut all, mut open, mut first) = (Vec::new(), String::new(), 1);
    for (number, line) in (1..).zip(text.lines()) {
        open += line;
        match shlex::split(&open) {
            None if open.len() > MAX_LINE_BYTES => break,
            None => open += "\n",
            Some(words) => {
                all.extend((!words.is_empty()).then_some((first, words)));
                (open, first) = (String::new(), number + 1);
            }
        }
    }
    match open.is_empty() {
        true => Ok(all),
        false => Err(UsageError(format!("line {first}: a quote is not closed."))),
    }
}

pub fn read(text: &str) -> Result<Vec<Queue>, UsageError> {
    let (mut queues, mut is_in_queue) = (Vec::<Queue>::new(), false);
    for (number, words) in lines(text)? {
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            ["config", sort] | ["config", sort, _] => {
                is_in_queue = sort == "queue";
                queues.extend(is_in_queue.then(Queue::default));
            }
            [verb @ ("option" | "list"), key, value] => {
                let Some(queue) = queues.last_mut().filter(|_| is_in_queue) else {
                    continue;
                };
                let variable = VARIABLES.iter().find(|(option, _)| *option == key);
                let key = variable.map_or(key, |(_, variable)| variable);
                let earlier = queue.get(key).filter(|_| verb == "list");
                if earlier.is_some_and(|it| it.len() > MAX_LINE_BYTES) {
                    return Err(UsageError(format!("line {number}: the list is too long.")));
                }
                queue.set(key, &format!("{} {value}", earlier.unwrap_or("")));
            }
            ["package", _] | ["option", _] => {}
            _ => {
                let line = String::from_iter(words.join(" ").chars().take(80));
                return Err(UsageError(format!(
                    "line {number}: {line:?} is no option with one value, as in: option upload '19000'"
                )));
            }
        }
    }
    Ok(queues)
}
