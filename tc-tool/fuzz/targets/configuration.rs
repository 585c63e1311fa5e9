// SPDX-License-Identifier: GPL-2.0

//! A file is refused with a line, or all that it says can be sent to the kernel.

#![no_main]

#[path = "../../aqmctl/src/gateway/config.rs"]
mod config;
#[path = "../../aqmctl/src/kinds.rs"]
mod kinds;

#[derive(Debug)]
struct Misuse(String);

impl std::fmt::Display for Misuse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match config::read(bytes) {
    Err(Misuse(message)) => assert!(message.starts_with("line "), "{message}"),
    Ok(interfaces) => {
        for direction in interfaces
            .iter()
            .flat_map(|i| i.upload.iter().chain(&i.download))
        {
            // Only a rate in percent is left to be judged on the device.
            if let Err(error) = direction.settings("none0") {
                assert!(error.to_string().contains('%'), "{error}");
            }
        }
    }
});
