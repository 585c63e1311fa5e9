// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl generate` writes.

use aqm_core::aqm::laws::KINDS;
use std::process::Command;
use std::{env, fs};

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && errors.is_empty(),
        "{command:?}: {errors}"
    );
    String::from_utf8(output.stdout).unwrap()
}

fn generate(arguments: &[&str]) -> String {
    output(
        Command::new(env!("CARGO_BIN_EXE_aqmctl"))
            .arg("generate")
            .args(arguments),
    )
}

/// The files of `generate share`, in a directory of the test's own.
fn share(test: &str) -> String {
    let directory = format!("{}/{test}", env!("CARGO_TARGET_TMPDIR"));
    let _ = fs::remove_dir_all(&directory);
    generate(&["share", &directory]);
    directory
}

#[test]
fn the_reference_of_options_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/options.md");
    let page = generate(&["options"]);
    if env::var_os("AQM_REGENERATE").is_some() {
        fs::write(path, &page).unwrap();
    }
    let current = fs::read_to_string(path).unwrap() == page;
    assert!(
        current,
        "docs/options.md is out of date: run `make generated`"
    );
}

#[test]
fn man_pages_render_without_a_warning_and_name_everything() {
    let share = share("man");
    let render = |name: &str| {
        let page = format!("{share}/man/man8/{name}.8");
        output(Command::new("groff").args(["-man", "-ww", "-Tascii", "-P-cbou", &page]))
    };
    for kind in KINDS {
        let page = render(&format!("tc-{}", kind.name));
        let unwrapped = Vec::from_iter(page.split_whitespace()).join(" ");
        let options = kind.options().map(aqm_tc::syntax);
        for text in options.chain(kind.stats().map(|stat| stat.key.to_owned())) {
            assert!(unwrapped.contains(&text), "{}: {text}", kind.name);
        }
        let examples = page
            .lines()
            .filter(|line| line.contains(" dev eth0 ") && line.contains(kind.name));
        let examples = Vec::from_iter(examples);
        assert!(!examples.is_empty());
        for line in examples {
            let words = line
                .split_whitespace()
                .skip_while(|word| *word != kind.name)
                .skip(1);
            let request = aqm_tc::Request::parse(kind, &Vec::from_iter(words), None);
            assert!(
                request.and_then(|request| request.settings()).is_ok(),
                "{line}"
            );
        }
    }
    let page = render("aqmctl");
    for text in ["--dry-run", "--interval", "[[interface]]", "EXIT STATUS"] {
        assert!(page.contains(text), "{text}");
    }
}

#[test]
fn bash_completes_commands_and_words() {
    let script = share("completions") + "/bash-completion/completions/aqmctl";
    let complete = |line: &str| {
        let call = format!(
            ". \"$0\"; COMP_WORDS=({line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _aqmctl aqmctl \"${{COMP_WORDS[-1]}}\" \"${{COMP_WORDS[-2]}}\"; echo \"${{COMPREPLY[@]}}\""
        );
        output(Command::new("bash").args(["-c", &call, &script]))
    };
    assert_eq!(complete("aqmctl wa"), "watch\n");
    assert_eq!(
        complete("aqmctl add dev eth0 root raqm bandw"),
        "bandwidth\n"
    );
}
