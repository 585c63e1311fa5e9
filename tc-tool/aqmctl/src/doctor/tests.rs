// SPDX-License-Identifier: GPL-2.0

use super::checks::{self, Status};
use super::machine::Machine;

const RUSTC: &str = "rustc 1.85.1 (4eb161250 2025-03-15)";

fn gateway() -> Machine {
    Machine {
        architecture: "x86_64".into(),
        release: "7.3.4+deb13-amd64".into(),
        config: Some(format!(
            "CONFIG_64BIT=y\nCONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT=\"{RUSTC}\"\n"
        )),
        module_installed: true,
        dkms_version: Some("0.1.0".into()),
        has_headers: true,
        compilers: vec![RUSTC.into()],
        has_metadata: true,
        headers_version: Some("7.3.4-1~bpo13+1".into()),
        certificate: "/var/lib/dkms/mok.pub",
        unknown_to_tc: Some(Vec::new()),
        ..Machine::default()
    }
}

#[track_caller]
fn expect(machine: &Machine, check: &str, status: Status, advice: &str) {
    let findings = checks::all(machine);
    let (_, finding) = findings.iter().find(|(name, _)| *name == check).unwrap();
    assert_eq!(finding.status, status, "{finding:?}");
    assert!(
        finding.remedy.as_ref().unwrap().contains(advice),
        "{finding:?}"
    );
}

#[test]
fn a_ready_gateway_passes_every_check() {
    for (check, finding) in checks::all(&gateway()) {
        assert_eq!(finding.status, Status::Ok, "{check}: {finding:?}");
    }
}

#[test]
fn the_stock_kernel_is_sent_to_backports() {
    let mut machine = gateway();
    machine.release = "6.12.117+deb13-amd64".into();
    machine.config = Some("CONFIG_64BIT=y\nCONFIG_RUST_IS_AVAILABLE=y\n".into());
    expect(&machine, "kernel", Status::Fail, "trixie-backports");
    expect(&machine, "config-rust", Status::Fail, "trixie-backports");
}

#[test]
fn series_compare_as_numbers() {
    let mut machine = gateway();
    machine.release = "7.10-rc1".into();
    expect(&machine, "kernel", Status::Warn, "boot Linux 7.3");
}

#[test]
fn a_32_bit_kernel_fails() {
    let mut machine = gateway();
    machine.architecture = "armv7l".into();
    machine.config = Some("CONFIG_RUST=y\n".into());
    expect(&machine, "architecture", Status::Fail, "64-bit");
}

#[test]
fn another_compiler_fails_only_while_the_module_is_missing() {
    let mut machine = gateway();
    machine.compilers = vec!["rustc 1.99.1".into()];
    expect(&machine, "compiler", Status::Warn, "rustc/trixie");
    machine.module_installed = false;
    expect(&machine, "compiler", Status::Fail, "rustc/trixie");
    expect(
        &machine,
        "module",
        Status::Fail,
        "rust-aqm/0.1.0 -k 7.3.4+deb13-amd64",
    );
}

#[test]
fn missing_source_is_named_with_its_version() {
    let mut machine = gateway();
    (machine.has_metadata, machine.module_installed) = (false, false);
    let advice = "apt install linux-source-7.3=7.3.4-1~bpo13+1";
    expect(&machine, "metadata", Status::Fail, advice);
}

#[test]
fn secure_boot_needs_the_key_enrolled() {
    let mut machine = gateway();
    machine.signatures_enforced = true;
    let advice = "mokutil --import /var/lib/dkms/mok.pub";
    expect(&machine, "secure-boot", Status::Warn, advice);
    machine.key_enrolled = Some(false);
    expect(&machine, "secure-boot", Status::Fail, advice);
}

#[test]
fn a_missing_plugin_warns_of_invalid_json() {
    let mut machine = gateway();
    machine.unknown_to_tc = Some(vec!["raqm"]);
    expect(&machine, "tc-plugin", Status::Warn, "invalid JSON");
}

#[test]
fn the_json_keys_stay_as_released() {
    let report = super::as_json(&checks::all(&gateway()));
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let first = serde_json::json!({
        "check": "architecture", "status": "ok", "found": "x86_64", "remedy": null,
    });
    assert_eq!(report[0], first);
}
