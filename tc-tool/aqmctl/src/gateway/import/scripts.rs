// SPDX-License-Identifier: GPL-2.0

//! What sqm-scripts' scripts make of a queue's settings, in our words.

use super::queue::Queue;
use crate::diagnostic::UsageError;
use crate::kinds;
use crate::shaping::Way;
use aqm_core::uapi::shared::{DIFFSERV, FLOW_MODE, OVERHEAD, TARGET};
use aqm_tc::Request;

/// One direction's qdisc.
#[derive(Clone)]
pub struct Shaping {
    pub rate: String,
    pub link: String,
    pub options: String,
}

/// A queue, and the script that it names.
pub struct Script<'a> {
    queue: &'a Queue,
    pub notes: Vec<String>,
    is_cake: bool,
    has_tiers: bool,
    washes: bool,
    /// Whether it gives `cake` the words of `EGRESS_CAKE_OPTS` and `INGRESS_CAKE_OPTS`.
    has_cake_options: bool,
}

fn parse(words: &str) -> Result<Request, UsageError> {
    let words = Vec::from_iter(words.split_whitespace());
    Request::parse(kinds::named("raqm")?, &words, None).map_err(|it| UsageError(it.to_string()))
}

/// Whether any of the phrases sets this attribute.
fn sets(phrases: &[String], attr: u16) -> bool {
    let mut requests = phrases.iter().filter_map(|phrase| parse(phrase).ok());
    requests.any(|request| request.values().any(|(it, _)| it == attr))
}

impl<'a> Script<'a> {
    pub fn new(queue: &'a Queue) -> Self {
        let names_cake = queue.get("QDISC").map(|it| it.starts_with("cake"));
        let name = queue.get("SCRIPT").unwrap_or(match names_cake {
            Some(false) => "simple.qos",
            _ => "piece_of_cake.qos",
        });
        let (names_cake, mut notes) = (names_cake == Some(true), Vec::new());
        let (is_cake, has_tiers, washes) = match name {
            "piece_of_cake.qos" => (true, false, true),
            "layer_cake.qos" | "raqm.qos" => (true, true, true),
            "simple.qos" => (names_cake, true, true),
            "simplest.qos" => (names_cake, false, false),
            "simplest_tbf.qos" => (false, false, false),
            _ => {
                notes.push(format!(
                    "the script {name:?} is not known, so its own rules are not carried over."
                ));
                (names_cake || name.contains("cake"), true, true)
            }
        };
        Self {
            queue,
            notes,
            is_cake,
            has_tiers,
            washes,
            has_cake_options: is_cake && !name.starts_with("simple"),
        }
    }

    pub fn is_multiqueue(&self) -> bool {
        let names_it = self.queue.get("QDISC") == Some("cake_mq");
        (self.queue.get("USE_MQ") == Some("1") || names_it) && self.is_cake
    }

    /// Nothing if the direction is unshaped.
    pub fn shaping(&mut self, way: Way) -> Result<Option<Shaping>, UsageError> {
        let mut rate = self.rate(way)?;
        let (link, mut options) = (self.link()?, self.options(way)?);
        // They follow the script's own `bandwidth`, and the last one counts.
        options.retain(|phrase| {
            let named =
                (phrase.strip_prefix("bandwidth ")).or((phrase == "unlimited").then_some("0"));
            if let Some((rate, named)) = rate.as_mut().zip(named) {
                *rate = in_bits(named);
            }
            named.is_none()
        });
        if link.starts_with("raw") && sets(&options, OVERHEAD.attr) {
            return Err(UsageError(
                "both LLAM and the qdisc's options add an overhead. Keep one of them.".into(),
            ));
        }
        Ok(rate.filter(|rate| rate != "0").map(|rate| Shaping {
            rate,
            link,
            options: options.join(" "),
        }))
    }

    fn rate(&self, way: Way) -> Result<Option<String>, UsageError> {
        let key = ["UPLINK", "DOWNLINK"][way as usize];
        let text = self.queue.get(key).unwrap_or("");
        match text.parse::<u64>() {
            Ok(0) => Ok(None),
            Ok(kbit) => Ok(Some(format!("{kbit}kbit"))),
            Err(_) if text.eq_ignore_ascii_case("unlimited") => Ok(None),
            Err(_) => Err(UsageError(format!(
                "{key} or \"option {}\" must be a whole number of kbit/s without separators, such \
                 as 19000, or 0 for unshaped, and not {text:?}.",
                way.name()
            ))),
        }
    }

    /// `cake` adds the overhead to the IP packet. A size table or `htb` adds it to the whole frame.
    fn link(&mut self) -> Result<String, UsageError> {
        let [layer, mechanism, overhead, mpu] = ["LINKLAYER", "LLAM", "OVERHEAD", "STAB_MPU"]
            .map(|key| self.queue.get(key).map(str::to_ascii_lowercase));
        let coding = match layer.as_deref().unwrap_or("none") {
            "none" => return Ok(String::new()),
            "atm" | "adsl" => "atm ",
            "ethernet" => "",
            other => {
                (self.notes).push(format!("the link layer {other:?} is taken for ethernet."));
                ""
            }
        };
        let raw = match (mechanism.as_deref().unwrap_or("default"), self.is_cake) {
            ("default" | "cake", true) => "",
            ("default" | "htb_private", false) | ("tc_stab", _) => "raw ",
            (other, _) => {
                self.notes.push(format!(
                    "sqm-scripts counts no overhead with the mechanism {other:?} and this qdisc, \
                     so there is none here."
                ));
                return Ok(String::new());
            }
        };
        let mut words = format!(
            "{raw}{coding}overhead {}",
            overhead.as_deref().unwrap_or("0")
        );
        words.extend(mpu.filter(|it| it != "0").map(|it| format!(" mpu {it}")));
        parse(&words).map_err(|error| UsageError(format!("OVERHEAD or STAB_MPU: {error}")))?;
        Ok(words)
    }

    /// What the script gives its qdisc, in its order, as the last of two words counts.
    fn options(&mut self, way: Way) -> Result<Vec<String>, UsageError> {
        let (queue, [cake, prefix]) = (
            self.queue,
            [["EGRESS", "E"], ["INGRESS", "I"]][way as usize],
        );
        let is_on = |keys: &[&str]| queue.first(keys) != Some("0") && way == Way::Download;
        let ignores_dscp = is_on(&["IGNORE_DSCP_INGRESS", "IGNORE_DSCP", "SQUASH_INGRESS"]);
        let washes = is_on(&["ZERO_DSCP_INGRESS", "ZERO_DSCP", "SQUASH_DSCP"]) && self.washes;

        let mut phrases = self.phrases(&format!("{cake}_CAKE_OPTS"), self.has_cake_options)?;
        phrases.extend((!self.has_tiers || ignores_dscp).then(|| "besteffort".into()));
        phrases.extend(washes.then(|| "wash".into()));
        phrases.extend(self.codel_options(prefix));
        phrases.extend(self.phrases(&format!("{prefix}QDISC_OPTS"), true)?);

        // Unlike our `rtt`, CoDel's `interval` leaves the target alone.
        let has_interval = phrases.iter().any(|phrase| phrase.starts_with("rtt "));
        if !self.is_cake && has_interval && !sets(&phrases, TARGET.attr) {
            phrases.push("target 5ms".into());
        }
        // `gateway` takes the interface to face the provider, but sqm-scripts also shapes those that
        // face guests. `cake`'s own default shares between the hosts on either side.
        for (attr, default) in [
            (FLOW_MODE.attr, "triple-isolate"),
            (DIFFSERV.attr, "diffserv3"),
        ] {
            if !sets(&phrases, attr) {
                phrases.insert(0, default.into());
            }
        }
        Ok(phrases)
    }

    /// The settings that sqm-scripts gives to every qdisc but `cake`.
    fn codel_options(&mut self, prefix: &str) -> Vec<String> {
        let [ecn, target, limit] = ["ECN", "TARGET", "LIMIT"].map(|key| format!("{prefix}{key}"));
        let ecn = self.queue.get(&ecn);
        let target = self.queue.get(&target).map(str::to_ascii_lowercase);
        let limit = self.queue.first(&[&limit, "LIMIT"]);
        let mut phrases = Vec::new();
        if self.is_cake {
            return phrases;
        }
        phrases.extend(
            ecn.filter(|it| it.eq_ignore_ascii_case("noecn"))
                .map(|_| "noecn".into()),
        );
        match target.as_deref() {
            None | Some("auto" | "default") => {}
            Some(time) if time.ends_with(char::is_alphabetic) => {
                phrases.push(format!("target {}", time.replace(' ', "")));
            }
            Some(other) => self.notes.push(format!(
                "the target {other:?} has no unit, so sqm-scripts ignores it, and it is left out."
            )),
        }
        phrases.extend(limit.map(|limit| format!("limit {limit}")));
        phrases
    }

    /// The options in a variable, each with its value. Those that we do not have become notes.
    fn phrases(&mut self, key: &str, is_used: bool) -> Result<Vec<String>, UsageError> {
        let text = self.queue.get(key).filter(|_| is_used).unwrap_or("");
        let mut phrases = Vec::<Vec<String>>::new();
        for word in text.to_ascii_lowercase().split_whitespace() {
            let is_value = word.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c));
            match (phrases.last_mut(), word) {
                (Some(phrase), _) if is_value => phrase.push(word.into()),
                (_, "interval") => phrases.push(vec!["rtt".into()]),
                (_, "memory_limit") => phrases.push(vec!["memlimit".into()]),
                _ => phrases.push(vec![word.into()]),
            }
        }
        let (kind, mut known) = (kinds::named("raqm")?, Vec::new());
        for words in phrases {
            let phrase = words.join(" ");
            match parse(&phrase) {
                Ok(_) => known.push(phrase),
                Err(error) if aqm_tc::words(kind).any(|word| word == words[0]) => {
                    return Err(UsageError(format!("{key}: {error}")));
                }
                Err(_) if phrase == "autorate-ingress" => self.notes.push(format!(
                    "{phrase:?} is not carried over. Give download a range, and reflectors."
                )),
                Err(_) => (self.notes).push(format!("the option {phrase:?} is not carried over.")),
            }
        }
        Ok(known)
    }
}

/// A rate of `tc`'s in the file's spelling, which has no bare numbers and no bytes.
fn in_bits(rate: &str) -> String {
    let bytes = parse(&format!("bandwidth {rate}")).ok();
    match bytes.and_then(|request| request.values().next()?.1) {
        None | Some(0) => "0".into(),
        Some(bytes) if bytes % 125 == 0 => format!("{}kbit", bytes / 125),
        Some(bytes) => format!("{}bit", bytes * 8),
    }
}
