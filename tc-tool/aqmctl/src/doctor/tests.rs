// SPDX-License-Identifier: GPL-2.0

use super::checks::{self, Status};
use super::machine::{is_new_enough, Compiler, Machine};

const RUSTC: &str = "rustc 1.85.1 (4eb161250 2025-03-15)";
const NEEDED: &str = "CONFIG_64BIT=y\nCONFIG_MODULES=y\nCONFIG_NET_SCHED=y\nCONFIG_NET_CLS=y\n";

fn rustc(version: &str, has_source: bool) -> Vec<Compiler> {
    let version = version.into();
    vec![Compiler {
        version,
        has_source,
    }]
}

fn gateway() -> Machine {
    Machine {
        architecture: "x86_64".into(),
        release: "7.3.4+deb13-amd64".into(),
        config: Some(format!(
            "{NEEDED}CONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT=\"{RUSTC}\"\n"
        )),
        module_installed: true,
        dkms_version: Some("0.1.0".into()),
        has_headers: true,
        compilers: rustc(RUSTC, false),
        bindgen: Some("bindgen 0.71.1".into()),
        has_metadata: true,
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

/// Debian 13 as it comes, with the packages installed.
fn stock(architecture: &str) -> Machine {
    Machine {
        architecture: architecture.into(),
        release: "6.12.117+deb13".into(),
        config: Some(format!("{NEEDED}CONFIG_RUST_IS_AVAILABLE=y\n")),
        compilers: rustc("rustc 1.100.0", true),
        has_metadata: false,
        ..gateway()
    }
}

#[test]
fn a_ready_gateway_passes_every_check() {
    for machine in [gateway(), stock("x86_64"), stock("aarch64")] {
        for (check, finding) in checks::all(&machine) {
            assert_eq!(finding.status, Status::Ok, "{check}: {finding:?}");
        }
    }
}

#[test]
fn a_kernel_before_6_12_fails() {
    let mut machine = stock("x86_64");
    machine.release = "6.6.74".into();
    expect(&machine, "kernel", Status::Fail, "from 6.12 on");
}

#[test]
fn config_rust_is_advised_only_where_it_is_missing_and_needed() {
    let advises = |machine: &Machine| {
        let mut remedies = checks::all(machine).into_iter().flat_map(|(_, f)| f.remedy);
        remedies.any(|remedy| remedy.contains("CONFIG_RUST"))
    };
    let faults: [fn(&mut Machine); 6] = [
        |it| it.release = "6.6.74".into(),
        |it| it.has_headers = false,
        |it| it.has_metadata = false,
        |it| it.compilers.clear(),
        |it| it.dkms_version = None,
        |it| it.config = it.config.take().map(|text| text + "CONFIG_CFI=y\n"),
    ];
    let machines: [(fn() -> Machine, _, _); 4] = [
        (gateway, "x86_64", false),
        (gateway, "riscv64", false),
        (|| stock(""), "x86_64", false),
        (|| stock(""), "riscv64", true),
    ];
    for (make, architecture, is_needed) in machines {
        for (number, fault) in faults.iter().enumerate() {
            let mut machine = make();
            (machine.architecture, machine.module_installed) = (architecture.into(), false);
            fault(&mut machine);
            assert_eq!(advises(&machine), is_needed, "{architecture}: {number}");
        }
    }
}

#[test]
fn cfi_bars_only_the_stand_alone_build() {
    let mut machine = gateway();
    machine.module_installed = false;
    machine.config = machine.config.map(|text| text + "CONFIG_CFI=y\n");
    let findings = checks::all(&machine);
    let mut failed = findings.iter().filter(|(_, f)| f.status != Status::Ok);
    assert!(failed.all(|&(check, _)| check == "module"), "{findings:?}");
    machine.has_metadata = false;
    expect(&machine, "config-rust", Status::Fail, "a kernel without it");
}

#[test]
fn a_kernel_without_modules_or_traffic_control_fails() {
    for name in ["MODULES", "NET_SCHED", "NET_CLS"] {
        let mut machine = gateway();
        machine.module_installed = false;
        machine.config = Some(NEEDED.replace(&format!("CONFIG_{name}=y\n"), ""));
        expect(&machine, "config-rust", Status::Fail, "a kernel with it");
    }
}

#[test]
fn the_kernel_crate_is_judged_as_the_build_judges_it() {
    let script = include_str!("../../../../qdisc/choose-build");
    let test = script
        .lines()
        .find(|line| line.contains("grep") && line.contains("libkernel.rmeta"));
    assert!(is_new_enough(test.unwrap().as_bytes()));
    assert!(!is_new_enough(b"rust\0push\0with_capacity"));
}

#[test]
fn series_compare_as_numbers() {
    let mut machine = gateway();
    machine.release = "7.10-rc1".into();
    expect(&machine, "kernel", Status::Warn, "boot Linux 7.3");
}

#[test]
fn a_32_bit_kernel_fails_unless_it_is_a_routers() {
    for mut machine in [stock("armv7l"), stock("mips")] {
        machine.config = Some(NEEDED.replace("CONFIG_64BIT=y\n", ""));
        assert!((checks::all(&machine).iter()).all(|(_, it)| it.status == Status::Ok));
    }
    let mut machine = gateway();
    machine.architecture = "i686".into();
    machine.config = Some("CONFIG_RUST=y\n".into());
    expect(&machine, "architecture", Status::Fail, "64-bit");
}

#[test]
fn an_old_compiler_fails_only_while_the_module_is_missing() {
    let mut machine = gateway();
    machine.compilers = rustc("rustc 1.63.0", true);
    expect(&machine, "compiler", Status::Warn, "install rustc");
    machine.module_installed = false;
    expect(&machine, "compiler", Status::Fail, "install rustc");
    expect(
        &machine,
        "module",
        Status::Fail,
        "rust-aqm/0.1.0 -k 7.3.4+deb13-amd64",
    );
}

#[test]
fn the_stand_alone_build_needs_rusts_source_and_bindgen() {
    let mut machine = stock("x86_64");
    machine.bindgen = Some("bindgen 0.66.1".into());
    expect(&machine, "compiler", Status::Warn, "install bindgen");
    machine.compilers = rustc(RUSTC, false);
    expect(&machine, "compiler", Status::Warn, "install rust-src");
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

#[test]
fn a_kernel_that_cannot_redirect_downloads_fails() {
    let mut machine = gateway();
    machine.missing_modules = vec![("cls_u32", "NET_CLS_U32")];
    expect(&machine, "downloads", Status::Fail, "CONFIG_NET_CLS_U32");
}
