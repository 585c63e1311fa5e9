// SPDX-License-Identifier: GPL-2.0

//! A file is refused with a line, or all that it says can be sent to the kernel.

#![no_main]

use aqmctl::{config, UsageError};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match config::read(bytes) {
    Err(UsageError(message)) => assert!(message.starts_with("line "), "{message}"),
    Ok(interfaces) => {
        for direction in interfaces
            .iter()
            .flat_map(|i| i.upload.iter().chain(&i.download))
        {
            // Only a rate in percent is left unchecked until the device is known.
            if let Err(error) = direction.settings("none0") {
                assert!(error.to_string().contains('%'), "{error}");
            }
        }
    }
});
