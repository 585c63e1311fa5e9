// SPDX-License-Identifier: GPL-2.0

//! The plugin for iproute2's `tc`, which loads `q_<kind>.so` from its library directory and looks
//! up `<kind>_qdisc_util`. This one library serves every kind, through links.

#[allow(unsafe_code, reason = "the boundary with tc")]
mod tc;

use aqm_core::uapi::{attribute, class::HOSTS_HIDDEN, kind::Kind};
use aqm_tc::tree::{class_usage, parse_class, Listed};
use aqm_tc::{ClassUsage, Options, Request, Statistics};
use std::io::{stderr, Write};
use tc::Output;

/// The payload of `TCA_OPTIONS`, or `None` once the user has been told why there is none.
fn parse(
    kind: &'static Kind,
    is_class: bool,
    words: &[String],
    device: Option<&str>,
) -> Option<Vec<u8>> {
    let parsed = match is_class {
        true => parse_class(words, device),
        false => Request::parse(kind, words, device).map(|request| request.attributes()),
    };
    let message = match parsed {
        Ok(attributes) => return Some(attributes),
        Err(error) if !words.iter().any(|word| word == "help") => format!("Error: {error}\n"),
        Err(_) if is_class => class_usage(kind.name),
        Err(_) => aqm_tc::usage(kind),
    };
    // There is nowhere else to report a failure of this.
    let _ = stderr().write_all(message.as_bytes());
    None
}

fn print_options(kind: &'static Kind, bytes: &[u8], out: &Output) {
    let options = Options::decode(kind, bytes);
    let text = if out.has_details() {
        options.to_string()
    } else {
        options.brief()
    };
    out.print(&[text], options.json());
}

fn print_class(bytes: &[u8], out: &Output) {
    if let Some(listed) = Listed::decode(bytes) {
        out.print(&[listed.text()], listed.json());
    }
}

fn print_statistics(kind: &'static Kind, bytes: &[u8], out: &Output) {
    // `tc` asks in the same way for a class.
    if (attribute::decode(bytes).flatten()).any(|(attr, _)| attr == HOSTS_HIDDEN) {
        let note =
            "Hosts are not listed: that needs CAP_NET_ADMIN, so run tc as root or with sudo.";
        // The listing is complete without it.
        let _ = writeln!(stderr(), "{note}");
    }
    if let Some(usage) = ClassUsage::decode(bytes) {
        return out.print(&[usage.line()], usage.json());
    }
    let statistics = Statistics::decode(kind, bytes);
    out.print(&statistics.lines(), statistics.json());
}

macro_rules! export {
    ($($file:ident::$type:ident,)*) => {$(
        export!($file, $type, "", false);
        export!($file, $type, "_mq", false);
        export!($file, $type, "_tree", true);
    )*};
    ($file:ident, $type:ident, $suffix:literal, $is_tree:literal) => {
        const _: () = {
            // `tc` links the structs into a list, so they must be writable.
            #[allow(unsafe_code, reason = "tc finds it by name")]
            #[export_name = concat!(stringify!($file), $suffix, "_qdisc_util")]
            static mut UTIL: tc::QdiscUtil =
                tc::QdiscUtil::new::<tc::Variant<laws::$file::$type, $is_tree>>(concat!(stringify!($file), $suffix, "\0"));
        };
    };
}

const _: () = {
    use aqm_core::aqm::laws;
    aqm_core::with_kinds!(export);
};

#[cfg(feature = "baselines")]
const _: () = {
    use aqm_baselines as laws;
    aqm_baselines::with_baselines!(export);
};
