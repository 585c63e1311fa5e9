// SPDX-License-Identifier: GPL-2.0

//! Wrong command lines, which are refused before the kernel is asked for anything.

use std::process::Command;

#[test]
fn a_wrong_command_line_exits_with_2_and_names_the_fault() {
    for (line, fault) in [
        ("add root raqm", "\"dev\" is missing"),
        ("add dev none0 raqm", "\"root\" or \"parent\" is missing"),
        ("add dev none0 root", "the kind is missing"),
        ("add dev none0 root parent 1: raqm", "\"parent\" repeats"),
        ("add dev none0 rot raqm", "mean \"root\""),
        ("add dev none0 root ramq", "mean \"raqm\""),
        ("add dev none0 root handle 10000: raqm", "up to ffff:"),
        ("add dev none0 root handle 1:1 raqm", "handle: \"1:1\""),
        ("change dev none0 root raqm bandwidth -5mbit", "is negative"),
        ("del dev", "dev: the value is missing"),
        ("show none0", "[dev DEVICE]"),
        ("record --interval 9ms", "10ms to 3600s"),
        ("record --append", "--output"),
        ("record --append --force --output none", "--force"),
        ("-j record --format csv", "contradicts"),
        ("-j metrics", "no JSON"),
        ("-j import none", "no JSON"),
        ("test --iperf3 host:0", "port from 1 to 65535"),
        ("test --url ftp://host/file", "http://"),
        ("setup --reflector localhost", "remote host's IP address"),
        ("history --since lately", "\"lately\" is not a time"),
        ("history --since 1h --until 2h", "must be before"),
        ("history --erase --since 1h", "--since"),
        ("web --listen 1.2.3:80", "a port up to 65535"),
        ("watch --count 0", "--count"),
        ("apply --dry-run /dev/zero", "over 1 MB"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_aqmctl"));
        let output = command.args(line.split(' ')).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(message.contains(fault), "{line}: {message}");
        assert_eq!(
            (output.status.code(), output.stdout.len()),
            (Some(2), 0),
            "{line}"
        );
    }
}

#[test]
fn setup_does_not_replace_a_file_that_has_classes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text =
        "[[interface]]\nname = 'wan'\nupload = '1mbit'\n[[interface.class]]\nname = 'work'\n";
    std::fs::write(&file, text).unwrap();
    let mut setup = Command::new(env!("CARGO_BIN_EXE_aqmctl"));
    setup.args(["setup", "no-such-device", "--force", "--output"]);
    let output = setup.arg(file.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("has classes"));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), text);
}
