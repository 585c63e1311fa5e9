// SPDX-License-Identifier: GPL-2.0

//! The file that `aqmctl import --output` writes.

use std::{fs, process::Command};

#[test]
fn the_output_is_whole_or_untouched() -> anyhow::Result<()> {
    let directory = tempfile::tempdir()?;
    let path = |name| directory.path().join(name);
    let import = |line: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_aqmctl"));
        command
            .current_dir(&directory)
            .args(["import", "--output", "out"]);
        let output = command.args(line.split(' ')).output()?;
        anyhow::Ok((output.status.code(), String::from_utf8(output.stderr)?))
    };
    fs::write(path("wan.iface.conf"), "UPLINK=900\nDOWNLINK=8000")?;
    fs::write(path("lte.iface.conf"), "UPLINK=5000\nDOWNLINK=0")?;
    assert_eq!(import("wan.iface.conf typo")?.0, Some(1));
    assert_eq!(fs::read_dir(&directory)?.count(), 2);

    assert_eq!(
        import("wan.iface.conf lte.iface.conf")?,
        (Some(0), "".into())
    );
    let both = fs::read(path("out"))?;
    let names = aqmctl::config::read(&both)?.into_iter().map(|it| it.name);
    assert_eq!(Vec::from_iter(names), ["wan", "lte"]);

    let (status, message) = import("lte.iface.conf")?;
    assert!(
        status == Some(2) && message.contains("--force"),
        "{message}"
    );
    assert_eq!(import("--force typo")?.0, Some(1));
    assert_eq!(fs::read(path("out"))?, both);

    assert_eq!(import("--force lte.iface.conf")?.0, Some(0));
    assert_eq!(aqmctl::config::read(&fs::read(path("out"))?)?.len(), 1);
    assert_eq!(fs::read_dir(&directory)?.count(), 3);
    Ok(())
}
