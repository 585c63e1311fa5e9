// SPDX-License-Identifier: GPL-2.0

//! `rust_aqm.h` compiles, and agrees with the frozen interface.

use std::fs;
use std::process::Command;

const FROZEN: &str = include_str!("../../lib/tests/interface.txt");

/// What holds in every release, beside the frozen list.
const FIXED: [&str; 6] = [
    "RUST_AQM_GIVEN_ATTR(2) == 63 && RUST_AQM_GIVEN_BIT(55) == 1ULL << 55",
    "RUST_AQM_GIVEN_ATTR(66) == 127 && RUST_AQM_GIVEN_BIT(66) == 4",
    "RUST_AQM_DECIMAL_ONE == 1000000000000ULL",
    "RUST_AQM_UNIT_COUNT == 0 && RUST_AQM_UNIT_RATE == 1 && RUST_AQM_UNIT_TIME == 2",
    "RUST_AQM_UNIT_SIZE == 3 && RUST_AQM_UNIT_PACKETS == 4 && RUST_AQM_UNIT_SIGNED == 5",
    "RUST_AQM_UNIT_DECIMAL == 6 && RUST_AQM_UNIT_FLAG == 7 && RUST_AQM_UNIT_ENUM == 8",
];

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {errors}");
    String::from_utf8(output.stdout).unwrap()
}

fn upper(name: &str) -> String {
    name.to_uppercase().replace('-', "_")
}

/// The start of an attribute's macros. The upper half of each block of 64 is the kind's own.
fn prefix(kind: &str, attr: &str) -> String {
    match attr.parse::<u16>().unwrap() % 64 {
        ..32 => "RUST_AQM".into(),
        _ => format!("RUST_AQM_{kind}"),
    }
}

fn attribute(name: &str, attr: &str, unit: &str) -> String {
    let unit = if ["words", "choice"].contains(&unit) {
        "enum"
    } else {
        unit
    };
    upper(&format!(
        "TCA_{name} == {attr} && TCA_{name}_UNIT == RUST_AQM_UNIT_{unit}"
    ))
}

/// A C expression for each line of the frozen list that is about netlink, and not about syntax.
fn conditions() -> Vec<String> {
    let mut conditions = FIXED.map(String::from).to_vec();
    let lines = FROZEN.lines().filter(|line| !line.starts_with('#'));
    let lines = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split(' '))));
    for line in &lines {
        match line[..] {
            ["every", "attribute", attr, "given"] => {
                conditions.push(format!("RUST_AQM_GIVEN_ATTR({attr}) == {attr}"));
            }
            ["tree", "option", attr, word, unit] => {
                let owner = if word == "match" { "" } else { "TREE_" };
                conditions.push(attribute(&format!("RUST_AQM_{owner}{word}"), attr, unit));
            }
            ["tree", "attribute", attr, name] => {
                conditions.push(upper(&format!("TCA_RUST_AQM_TREE_{name} == {attr}")));
            }
            ["every", "class-statistic", attr, key, unit]
            | ["tree", "statistic", attr, key, unit] => {
                conditions.push(attribute(
                    &format!("RUST_AQM_CLASS_STATS_{key}"),
                    attr,
                    unit,
                ));
            }
            ["every", "link" | "preset", ..] | [_, "word", _, _, "auto" | "synonym"] => {}
            [kind, "option", attr, word, unit, _] => {
                let name = format!("{}_{word}", prefix(kind, attr));
                conditions.push(attribute(&name, attr, unit));
                conditions.push(format!(
                    "!strcmp(RUST_AQM_KIND_{}, \"{kind}\")",
                    upper(kind)
                ));
            }
            [kind, "word", attr, keyword, value] => {
                let option = lines
                    .iter()
                    .find(|line| line[..3] == [kind, "option", attr]);
                let (word, unit) = option.map(|line| (line[3], line[4])).unwrap();
                if unit != "flag" {
                    let prefix = prefix(kind, attr);
                    conditions.push(upper(&format!("{prefix}_{word}_{keyword} == {value}")));
                }
            }
            [kind, "statistic", attr, key, unit] => {
                let name = format!("{}_STATS_{key}", prefix(kind, attr));
                conditions.push(attribute(&name, attr, unit));
            }
            [kind, "class", minor] => {
                conditions.push(upper(&format!("RUST_AQM_{kind}_CLASSES >= {minor}")));
            }
            _ => panic!("the header is not checked against {line:?}"),
        }
    }
    conditions
}

#[test]
fn a_c_program_finds_every_frozen_number() {
    let directory = concat!(env!("CARGO_TARGET_TMPDIR"), "/header");
    fs::create_dir_all(directory).unwrap();
    let header = output(Command::new(env!("CARGO_BIN_EXE_aqmctl")).args(["generate", "header"]));
    fs::write(format!("{directory}/rust_aqm.h"), header).unwrap();
    let checks = conditions().into_iter().map(|c| format!("assert({c});"));
    // Beside the kernel's own header, and twice, as a real program would include it.
    let program = format!(
        "#include \"rust_aqm.h\"\n#include <linux/pkt_sched.h>\n#include \"rust_aqm.h\"\n\
         #include <assert.h>\n#include <string.h>\nint main(void) {{\n{}\nreturn 0;\n}}\n",
        Vec::from_iter(checks).join("\n")
    );
    fs::write(format!("{directory}/check.c"), program).unwrap();
    let flags = "-std=c99 -Wall -Wextra -Werror -o check check.c".split(' ');
    output(Command::new("cc").current_dir(directory).args(flags));
    output(&mut Command::new(format!("{directory}/check")));
}
