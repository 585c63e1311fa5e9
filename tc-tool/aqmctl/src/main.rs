// SPDX-License-Identifier: GPL-2.0

//! The `aqmctl` binary.

fn main() -> std::process::ExitCode {
    aqmctl::main()
}
