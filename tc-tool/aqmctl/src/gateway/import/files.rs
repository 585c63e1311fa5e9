// SPDX-License-Identifier: GPL-2.0

//! sqm-scripts' two formats: shell variables, and OpenWrt's UCI. Neither is run.

use crate::diagnostic::UsageError;
use std::collections::BTreeMap;

/// UCI's options, and the variables that they become.
const VARIABLES: [(&str, &str); 23] = [
    ("enabled", "ENABLED"),
    ("interface", "IFACE"),
    ("upload", "UPLINK"),
    ("download", "DOWNLINK"),
    ("qdisc", "QDISC"),
    ("script", "SCRIPT"),
    ("linklayer", "LINKLAYER"),
    ("overhead", "OVERHEAD"),
    ("linklayer_adaptation_mechanism", "LLAM"),
    ("tcMTU", "STAB_MTU"),
    ("tcTSIZE", "STAB_TSIZE"),
    ("tcMPU", "STAB_MPU"),
    ("ilimit", "ILIMIT"),
    ("elimit", "ELIMIT"),
    ("itarget", "ITARGET"),
    ("etarget", "ETARGET"),
    ("target", "TARGET"),
    ("ingress_ecn", "IECN"),
    ("egress_ecn", "EECN"),
    ("iqdisc_opts", "IQDISC_OPTS"),
    ("eqdisc_opts", "EQDISC_OPTS"),
    ("squash_dscp", "ZERO_DSCP_INGRESS"),
    ("squash_ingress", "IGNORE_DSCP_INGRESS"),
];

/// One interface's variables.
#[derive(Default)]
pub struct Queue(BTreeMap<String, String>);

impl Queue {
    /// An empty value is none.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0
            .get(key)
            .map(|value| value.trim())
            .filter(|value| !value.is_empty())
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.0.keys().filter(|key| self.get(key).is_some())
    }

    fn set(&mut self, key: &str, value: &str) {
        self.0.insert(key.into(), value.into());
    }

    /// Puts in the values of `$NAME` and `${NAME}`, if those are all that the shell would expand.
    fn expanded(&self, mut text: &str) -> Option<String> {
        let mut done = String::new();
        while let Some((before, rest)) = text.split_once('$') {
            let end = rest.find(|c| !is_in_name(c)).unwrap_or(rest.len());
            let name;
            (name, text) = rest
                .strip_prefix('{')
                .map_or(Some(rest.split_at(end)), |rest| rest.split_once('}'))?;
            // A value that doubles on each line must not fill the memory.
            if name.is_empty() || !name.chars().all(is_in_name) || done.len() > MAX_VALUE_BYTES {
                return None;
            }
            done.extend([before, self.get(name).unwrap_or("")]);
        }
        Some(done + text).filter(|value| !value.contains('`') && value.len() <= MAX_VALUE_BYTES)
    }
}

const MAX_VALUE_BYTES: usize = 4096;

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Each line's number and words. A line goes on while a quote is open, or after a backslash.
fn lines(text: &str) -> Result<Vec<(usize, Vec<String>)>, UsageError> {
    let (mut all, mut open, mut first) = (Vec::new(), String::new(), 1);
    for (number, line) in (1..).zip(text.lines()) {
        open += line;
        match shlex::split(&open) {
            None if open.len() > MAX_VALUE_BYTES => break,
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

/// The queues of a file. `interface` is from its name, and `defaults` is `default.conf`.
pub fn read(
    text: &str,
    interface: Option<&str>,
    defaults: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<Vec<Queue>, UsageError> {
    let own = lines(text)?;
    let queues = if own.iter().any(|(_, words)| words[0] == "config") {
        uci(&own, notes)
    } else {
        let mut queue = Queue::default();
        queue.set("ENABLED", "1");
        queue.set("IFACE", interface.unwrap_or(""));
        let defaults = lines(defaults.unwrap_or(""))
            .map_err(|error| UsageError(format!("default.conf: {error}")))?;
        assign(&mut queue, &defaults, "default.conf, line", notes);
        assign(&mut queue, &own, "line", notes);
        Vec::from_iter((queue.keys().count() > 2).then_some(queue))
    };
    if queues.is_empty() {
        let message =
            "it has none of sqm-scripts' settings, such as \"UPLINK=19000\" or \"config queue\".";
        return Err(UsageError(message.into()));
    }
    Ok(queues)
}

fn assign(queue: &mut Queue, lines: &[(usize, Vec<String>)], place: &str, notes: &mut Vec<String>) {
    for (number, words) in lines {
        let mut assignments = words
            .iter()
            .filter(|word| !["export", "readonly", ";"].contains(&word.as_str()));
        let is_understood = assignments.all(|word| {
            let pair = word.trim_end_matches(';').split_once('=');
            let pair = pair.filter(|(name, _)| !name.is_empty() && name.chars().all(is_in_name));
            let value = pair.and_then(|(_, value)| queue.expanded(value));
            pair.zip(value)
                .map(|((name, _), value)| queue.set(name, &value))
                .is_some()
        });
        if !is_understood {
            notes.push(format!(
                "{place} {number} is more than an assignment, and is not run."
            ));
        }
    }
}

fn uci(lines: &[(usize, Vec<String>)], notes: &mut Vec<String>) -> Vec<Queue> {
    let (mut queues, mut is_in_queue) = (Vec::<Queue>::new(), false);
    for (number, words) in lines {
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            ["config", sort, ..] => {
                is_in_queue = sort == "queue";
                queues.extend(is_in_queue.then(Queue::default));
            }
            ["option", key, value] => {
                let variable = VARIABLES.iter().find(|(option, _)| *option == key);
                if let Some(queue) = queues.last_mut().filter(|_| is_in_queue) {
                    queue.set(variable.map_or(key, |(_, variable)| variable), value);
                }
            }
            ["package", _] | ["option", _] => {}
            _ => notes.push(format!(
                "line {number} is no option with one value, and is left out."
            )),
        }
    }
    queues
}
