// SPDX-License-Identifier: GPL-2.0

//! Options are refused, or the kernel takes them and shows options that mean the same.

#![no_main]

use aqm_core::{aqm::laws::KINDS, uapi::attribute, uapi::settings::Settings};
use aqm_tc::{Options, Request};

fn show(settings: &Settings) -> String {
    let dump = settings.dump();
    let bytes = Vec::from_iter(dump.flat_map(|(attr, value)| attribute::encode(attr, value)));
    Options::decode(settings.kind(), &bytes).to_string()
}

libfuzzer_sys::fuzz_target!(|line: &str| {
    // One kind for each input keeps the runs short.
    let kind = KINDS[line.len() % KINDS.len()];
    let parse = |line: &str| Request::parse(kind, &Vec::from_iter(line.split(' ')), None);
    let Ok(request) = parse(line) else { return };
    for (attr, value) in request.values() {
        assert!(value.is_none_or(|value| kind.option(attr).unwrap().allows(value)));
    }
    if let Ok(settings) = request.settings() {
        let text = show(&settings);
        let pasted = parse(text.trim_end()).and_then(|request| request.settings());
        assert_eq!(show(&pasted.unwrap()), text);
    }
});
