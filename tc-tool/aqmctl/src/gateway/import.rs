// SPDX-License-Identifier: GPL-2.0

//! `aqmctl import`: our configuration from one of sqm-scripts.

mod files;
#[cfg(test)]
mod tests;

use super::config;
use crate::diagnostic::{log, say, UsageError};
use crate::kinds;
use crate::shaping::Way;
use anyhow::{Context, Result};
use aqm_tc::Request;
use files::Queue;
use std::path::{Path, PathBuf};

const SHELL_SUFFIX: &str = ".iface.conf";

/// Settings of sqm-scripts itself, or of the way in which it gives the framing to `htb`.
const IRRELEVANT: [&str; 12] = [
    "QDISC",
    "LLAM",
    "STAB_MTU",
    "STAB_TSIZE",
    "SQM_DEBUG",
    "SQM_VERBOSITY_MAX",
    "debug_logging",
    "verbosity",
    "qdisc_advanced",
    "qdisc_really_really_advanced",
    "linklayer_advanced",
    "ENABLED",
];

#[derive(clap::Args)]
pub struct Import {
    /// /etc/sqm/INTERFACE.iface.conf, or OpenWrt's /etc/config/sqm
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
}

impl Import {
    pub fn run(&self) -> Result<()> {
        let read = |path: &Path| crate::text::read(path, config::MAX_FILE_BYTES);
        let text = read(&self.file)?;
        let name = self.file.file_name().unwrap_or_default().to_string_lossy();
        let interface = name.strip_suffix(SHELL_SUFFIX);
        // sqm-scripts reads this file first, so an interface's own may even be empty.
        let defaults = self.file.with_file_name("default.conf");
        let defaults = (interface.is_some() && defaults.exists())
            .then(|| read(&defaults))
            .transpose()?;
        let (configuration, notes) = translate(&text, interface, defaults.as_deref())
            .with_context(|| self.file.display().to_string())?;
        notes
            .iter()
            .for_each(|note| log(format_args!("Warning: {note}")));
        say(configuration.trim_end());
        Ok(())
    }
}

/// The configuration, and what could not be carried over.
fn translate(
    text: &str,
    interface: Option<&str>,
    defaults: Option<&str>,
) -> Result<(String, Vec<String>), UsageError> {
    let (mut configuration, mut notes) = ("version = 2\n".to_owned(), Vec::new());
    let queues = files::read(text, interface, defaults, &mut notes)?;
    let is_enabled = |queue: &Queue| queue.get("ENABLED") == Some("1");
    let has_enabled = queues.iter().any(is_enabled);
    let mut names = std::collections::BTreeSet::new();
    let mut first_fault = None;
    for queue in &queues {
        let name = queue.get("IFACE").ok_or(UsageError(format!(
            "it names no interface. sqm-scripts takes that from \"option interface\", or from a file name such as eth0{SHELL_SUFFIX}."
        )));
        let mut section = Section {
            queue,
            read: vec!["IFACE"],
            notes: Vec::new(),
        };
        let (name, lines) = match name.and_then(|name| Ok((name, section.lines(name)?))) {
            Err(error) if !is_enabled(queue) => {
                notes.push(format!("a disabled queue is left out: {error}"));
                first_fault.get_or_insert(error);
                continue;
            }
            read => read?,
        };
        // If sqm-scripts shapes nothing, it has probably been switched off to make way for us.
        let is_wanted = (is_enabled(queue) || !has_enabled) && names.insert(name);
        match (is_wanted, is_enabled(queue)) {
            (true, true) => {}
            (true, false) => section
                .notes
                .push("it is disabled in sqm-scripts, and will be shaped here.".into()),
            (false, _) => {
                section.notes =
                    vec!["a queue that is disabled or repeated is commented out.".into()]
            }
        }
        configuration += "\n";
        for note in section.notes {
            configuration += &format!("# {note}\n");
            notes.push(format!("{}: {note}", name.escape_debug()));
        }
        for line in lines {
            configuration += &format!("{}{line}\n", if is_wanted { "" } else { "# " });
        }
    }
    if let Some(error) = first_fault.filter(|_| names.is_empty()) {
        return Err(error);
    }
    config::read(configuration.as_bytes())
        .map_err(|error| UsageError(format!("this cannot be used:\n{configuration}\n{error}")))?;
    Ok((configuration, notes))
}

/// One queue on its way to an `[[interface]]`.
struct Section<'a> {
    queue: &'a Queue,
    read: Vec<&'static str>,
    notes: Vec<String>,
}

impl<'a> Section<'a> {
    /// The first of these settings that is given.
    fn get(&mut self, keys: &[&'static str]) -> Option<&'a str> {
        self.read.extend(keys);
        keys.iter().find_map(|key| self.queue.get(key))
    }

    fn lines(&mut self, name: &str) -> Result<Vec<String>, UsageError> {
        let mut values = vec![("name".to_owned(), name.to_owned())];
        for (way, key) in Way::BOTH.into_iter().zip(["UPLINK", "DOWNLINK"]) {
            let way = way.name();
            let rate = self.get(&[key]).map(|text| {
                text.parse::<f64>()
                    .ok()
                    .filter(|kbit| *kbit >= 0.0)
                    .ok_or(text)
            });
            let rate = rate.unwrap_or(Err("")).map_err(|text| {
                UsageError(format!("{name:?}: {key} or \"option {way}\" must be a number of kbit/s, or 0, and not {text:?}."))
            })?;
            values.push((
                way.to_owned(),
                if rate == 0.0 {
                    "0".to_owned()
                } else {
                    format!("{rate}kbit")
                },
            ));
        }
        values.push(("link".to_owned(), self.link()));
        values.extend(Way::BOTH.map(|way| {
            (
                format!("{}-options", way.name()),
                self.options(way).join(" "),
            )
        }));
        let is_left = |key: &&String| {
            !self.read.contains(&key.as_str()) && !IRRELEVANT.contains(&key.as_str())
        };
        for key in Vec::from_iter(self.queue.keys().filter(is_left)) {
            self.notes.push(format!("{key:?} is not carried over."));
        }
        self.notes.dedup();

        values.retain(|(_, value)| !value.is_empty());
        let lines = values
            .iter()
            .map(|(key, value)| format!("{key} = {}", serde_json::json!(value)));
        Ok(Vec::from_iter(
            ["[[interface]]".to_owned()].into_iter().chain(lines),
        ))
    }

    fn link(&mut self) -> String {
        let [layer, overhead, mpu] =
            ["LINKLAYER", "OVERHEAD", "STAB_MPU"].map(|key| self.get(&[key]));
        let coding = match layer.unwrap_or("none") {
            "none" => return String::new(),
            "atm" | "adsl" => "atm ",
            "ethernet" => "",
            other => {
                self.notes
                    .push(format!("the link layer {other:?} is taken for ethernet."));
                ""
            }
        };
        let words = format!(
            "{coding}overhead {} mpu {}",
            overhead.unwrap_or("0"),
            mpu.unwrap_or("0")
        );
        self.known(&words)
            .join(" ")
            .trim_end_matches(" mpu 0")
            .to_owned()
    }

    /// What sqm-scripts gives its qdisc. The last of two words that contradict each other counts.
    fn options(&mut self, way: Way) -> Vec<String> {
        let [cake, extra, ecn, target, limit] = match way {
            Way::Upload => [
                "EGRESS_CAKE_OPTS",
                "EQDISC_OPTS",
                "EECN",
                "ETARGET",
                "ELIMIT",
            ],
            Way::Download => [
                "INGRESS_CAKE_OPTS",
                "IQDISC_OPTS",
                "IECN",
                "ITARGET",
                "ILIMIT",
            ],
        };
        let script = self.get(&["SCRIPT"]).unwrap_or("piece_of_cake.qos");
        let has_tiers = match script {
            "piece_of_cake.qos" | "simplest.qos" | "simplest_tbf.qos" => false,
            "layer_cake.qos" | "simple.qos" => true,
            _ => {
                self.notes.push(format!(
                    "the script {script:?} is not known, so its own rules are not carried over."
                ));
                true
            }
        };
        let is_on = |value: Option<&str>| way == Way::Download && value != Some("0");
        let ignores_dscp =
            is_on(self.get(&["IGNORE_DSCP_INGRESS", "IGNORE_DSCP", "SQUASH_INGRESS"]));
        let washes = is_on(self.get(&["ZERO_DSCP_INGRESS", "ZERO_DSCP", "SQUASH_DSCP"]));
        let mut words = Vec::from_iter(self.get(&[cake]).map(str::to_owned));
        if !has_tiers || ignores_dscp {
            words.push("besteffort".into());
        } else if words.is_empty() {
            words.push("diffserv3".into());
        }
        words.extend(washes.then(|| "wash".into()));

        // With cake, sqm-scripts ignores these three.
        let is_cake = script.contains("cake") || self.queue.get("QDISC") == Some("cake");
        let (ecn, target, limit) = (
            self.get(&[ecn]),
            self.get(&[target, "TARGET"]),
            self.get(&[limit, "LIMIT"]),
        );
        if !is_cake {
            words.extend(
                ecn.filter(|ecn| ecn.eq_ignore_ascii_case("noecn"))
                    .map(|_| "noecn".into()),
            );
            words.extend(
                target
                    .filter(|it| !["auto", "default"].contains(it))
                    .map(|it| format!("target {it}")),
            );
            words.extend(limit.map(|limit| format!("limit {limit}")));
        }
        words.extend(self.get(&[extra]).map(str::to_owned));
        self.known(&words.join(" "))
    }

    /// Those of the options that our kinds take, each with its value.
    fn known(&mut self, text: &str) -> Vec<String> {
        let mut phrases = Vec::<Vec<&str>>::new();
        for word in text.split_whitespace() {
            match phrases
                .last_mut()
                .filter(|_| !word.starts_with(char::is_alphabetic))
            {
                Some(phrase) => phrase.push(word),
                None => phrases.push(vec![word]),
            }
        }
        let mut known = Vec::new();
        for phrase in phrases {
            let is_rate = ["bandwidth", "unlimited"].contains(&phrase[0]);
            let is_taken =
                kinds::find("raqm").is_some_and(|kind| Request::parse(kind, &phrase, None).is_ok());
            let phrase = phrase.join(" ");
            match phrase.as_str() {
                "autorate-ingress" => self.notes.push(
                    "\"autorate-ingress\" is not carried over. Give download a range, and reflectors.".into(),
                ),
                _ if is_rate || !is_taken => self.notes.push(format!("the option {phrase:?} is not carried over.")),
                _ => known.push(phrase),
            }
        }
        known
    }
}
