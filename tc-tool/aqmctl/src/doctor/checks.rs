// SPDX-License-Identifier: GPL-2.0

//! What the facts mean.

use super::machine::Machine;

const OLDEST_SERIES: (u32, u32) = (6, 12);
const NEWEST_SERIES: (u32, u32) = (7, 3);
const OLDEST_RUSTC: (u32, u32) = (1, 85);
const OLDEST_BINDGEN: (u32, u32) = (0, 71);
const OTHER_KERNEL: &str = "Boot a kernel from 6.12 on, such as Debian 13's default one. See \
    /usr/share/doc/rust-aqm/kernels.md.";
const INSTALL: &str = "Install the packages of \"make deb\", or run \"make install\".";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Ok,
    /// The qdiscs can run, but something is unknown or will not work.
    Warn,
    Fail,
}

impl Status {
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warn => "warn",
            Self::Fail => "fail",
        }
    }

    fn because(self, found: impl Into<String>, remedy: impl Into<String>) -> Finding {
        Finding {
            status: self,
            found: found.into(),
            remedy: Some(remedy.into()),
        }
    }
}

#[derive(Debug)]
pub struct Finding {
    pub status: Status,
    pub found: String,
    pub remedy: Option<String>,
}

fn ok(found: impl Into<String>) -> Finding {
    Finding {
        status: Status::Ok,
        found: found.into(),
        remedy: None,
    }
}

/// Each check's name and finding, causes before their effects.
pub fn all(machine: &Machine) -> Vec<(&'static str, Finding)> {
    let mut findings = vec![
        ("architecture", architecture(machine)),
        ("kernel", kernel(machine)),
        ("config-rust", rust(machine)),
    ];
    // What a build needs depends on the kernel, so it is moot while that must be replaced.
    let buildable = findings.iter().all(|(_, f)| f.status != Status::Fail);
    if buildable {
        findings.push(("headers", headers(machine)));
    }
    findings.push(("compiler", compiler(machine)));
    if buildable && machine.has_headers {
        findings.push(("metadata", metadata(machine)));
    }
    findings.extend([
        ("module", module(machine, buildable)),
        ("downloads", downloads(machine)),
        ("secure-boot", secure_boot(machine)),
        ("tc-plugin", plugin(machine)),
    ]);
    findings
}

/// A missing build dependency matters less once the module is there.
fn unbuildable(machine: &Machine) -> Status {
    if machine.module_loaded || machine.module_installed {
        Status::Warn
    } else {
        Status::Fail
    }
}

/// The first two numbers of a version, such as `6.12.9` or `rustc 1.85.1`.
fn series(version: &str) -> Option<(u32, u32)> {
    let version = version.trim_start_matches(|c: char| !c.is_ascii_digit());
    let mut numbers = version.split(|c: char| !c.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

/// The compiler with which the module can be built on the kernel's own Rust crate.
fn kernels_compiler(machine: &Machine) -> Option<&str> {
    machine.option("64BIT")?;
    let wanted = machine
        .option("RUST")
        .and(machine.option("RUSTC_VERSION_TEXT"))?;
    let is_there = machine
        .compilers
        .iter()
        .any(|rustc| rustc.version == wanted);
    (machine.has_metadata && is_there && series(wanted) >= Some(OLDEST_RUSTC)).then_some(wanted)
}

fn architecture(machine: &Machine) -> Finding {
    let name = machine.architecture.as_str();
    let wide = match machine.config {
        Some(_) => machine.option("64BIT").is_some(),
        None => name.contains("64") || name == "s390x",
    };
    match name {
        "armv7l" | "mips" => ok(name),
        _ if !wide => Status::Fail.because(
            format!("{name}, with a 32-bit kernel"),
            "On 32 bits, the module needs ARMv7 or MIPS32. Use a 64-bit kernel, or cake.",
        ),
        "x86_64" | "aarch64" => ok(name),
        _ => {
            let needs = match (kernels_compiler(machine), machine.option("RUST")) {
                (Some(_), _) => "",
                (None, Some(_)) => {
                    " Others need the kernel's Rust metadata, and the rustc that built it."
                }
                (None, None) => {
                    " Others need a kernel with CONFIG_RUST, its Rust metadata, and the rustc that \
                     built it."
                }
            };
            Status::Warn.because(
                name,
                format!("Only x86_64, aarch64, armv7l and mips are tested.{needs}"),
            )
        }
    }
}

fn kernel(machine: &Machine) -> Finding {
    let found = format!("Linux {}", machine.release);
    let name = |(major, minor)| format!("{major}.{minor}");
    match series(&machine.release) {
        Some(series) if series < OLDEST_SERIES => Status::Fail.because(
            format!("{found} is older than {}", name(OLDEST_SERIES)),
            OTHER_KERNEL,
        ),
        Some(series) if series <= NEWEST_SERIES => ok(found),
        _ => Status::Warn.because(
            format!("{found} is untested"),
            format!(
                "If the module does not build, upgrade rust-aqm or boot Linux {}.",
                name(NEWEST_SERIES)
            ),
        ),
    }
}

/// The options that `qdisc/choose-build` refuses.
fn rust(machine: &Machine) -> Finding {
    let is_set = |name| machine.option(name).is_some();
    let is_standalone = kernels_compiler(machine).is_none();
    let obstacles = [
        ("RANDSTRUCT", true),
        ("CFI", is_standalone),
        ("CFI_CLANG", is_standalone),
        ("KMSAN", is_standalone),
        ("KASAN", !is_set("RUST")),
    ];
    let is_missing = |name: &&str| machine.config.is_some() && machine.option(name).is_none();
    if let Some(name) = ["MODULES", "NET_SCHED", "NET_CLS"]
        .into_iter()
        .find(is_missing)
    {
        unbuildable(machine).because(
            format!("the module cannot be built for this kernel, which lacks CONFIG_{name}"),
            "Boot a kernel with it. See /usr/share/doc/rust-aqm/kernels.md.",
        )
    } else if let Some((name, _)) = obstacles.iter().find(|(name, bars)| *bars && is_set(name)) {
        unbuildable(machine).because(
            format!("the module cannot be built for this kernel, which has CONFIG_{name}"),
            "Boot a kernel without it. See /usr/share/doc/rust-aqm/kernels.md.",
        )
    } else if is_set("RUST") {
        ok("CONFIG_RUST is set")
    } else {
        ok("CONFIG_RUST is not needed")
    }
}

fn headers(machine: &Machine) -> Finding {
    let release = &machine.release;
    if machine.has_headers {
        return ok(format!("/lib/modules/{release}/build"));
    }
    unbuildable(machine).because(
        "missing, so DKMS cannot build for this kernel",
        format!("Run: apt install linux-headers-{release}"),
    )
}

fn compiler(machine: &Machine) -> Finding {
    let recent = (machine.compilers.iter()).filter(|c| series(&c.version) >= Some(OLDEST_RUSTC));
    let with_source = recent.clone().find(|rustc| rustc.has_source);
    let rustc = kernels_compiler(machine).or(with_source.map(|rustc| rustc.version.as_str()));
    let bindgen = (machine.bindgen.as_deref()).filter(|text| series(text) >= Some(OLDEST_BINDGEN));
    let (missing, packages) = match (rustc, bindgen) {
        (Some(rustc), Some(bindgen)) => return ok(format!("{rustc}, {bindgen}")),
        (Some(_), None) => ("there is no bindgen 0.71 or later", "bindgen"),
        (None, _) if recent.count() > 0 => ("Rust's source is missing", "rust-src bindgen"),
        (None, _) => ("there is no rustc 1.85 or later", "rustc rust-src bindgen"),
    };
    unbuildable(machine).because(
        format!("{missing}, so DKMS cannot build"),
        format!("On Debian 13, run: apt install {packages}"),
    )
}

fn metadata(machine: &Machine) -> Finding {
    ok(match kernels_compiler(machine) {
        Some(_) => "the kernel's Rust metadata is there, and rustc matches it",
        None => "not needed: the module builds stand-alone, from the headers",
    })
}

fn module(machine: &Machine, buildable: bool) -> Finding {
    if machine.module_loaded {
        return ok("sch_aqm is loaded");
    }
    if machine.module_installed {
        return ok("sch_aqm is installed, and loads when it is first used");
    }
    let release = &machine.release;
    let remedy = match &machine.dkms_version {
        None if !buildable => format!("It needs a suitable kernel first. {INSTALL}"),
        None => INSTALL.to_owned(),
        Some(_) if !buildable => "DKMS builds it when a suitable kernel is installed.".to_owned(),
        Some(version) => format!(
            "Fix any failure above, and run:\n  \
             dkms install --force rust-aqm/{version} -k {release} && systemctl restart aqmctl\n\
             A failed build leaves /var/lib/dkms/rust-aqm/{version}/build/make.log."
        ),
    };
    Status::Fail.because(format!("there is no sch_aqm for Linux {release}"), remedy)
}

fn downloads(machine: &Machine) -> Finding {
    if machine.missing_modules.is_empty() {
        return ok("the kernel has the ifb device, and the filter that redirects to it");
    }
    let (modules, options): (Vec<_>, Vec<_>) = machine.missing_modules.iter().copied().unzip();
    Status::Fail.because(
        format!("they cannot be shaped without {}", modules.join(", ")),
        format!(
            "Install the kernel's modules, and see that /etc/modprobe.d does not forbid them.\n\
             A kernel of your own needs CONFIG_{}.",
            options.join(", CONFIG_")
        ),
    )
}

fn secure_boot(machine: &Machine) -> Finding {
    let enrol = format!(
        "Run this, reboot, and choose \"Enroll MOK\" on the console:\n  mokutil --import {}",
        machine.certificate
    );
    let rule = "modules must be signed";
    match machine.key_enrolled {
        _ if !machine.signatures_enforced => ok("off: modules need no trusted signature"),
        _ if machine.module_loaded => ok(format!("{rule}, and the kernel accepted this one")),
        Some(true) => ok(format!("{rule}, and DKMS's key is enrolled")),
        Some(false) => {
            Status::Fail.because(format!("{rule}, but DKMS's key is not enrolled"), enrol)
        }
        None => Status::Warn.because(
            format!("{rule}; whether DKMS's key is enrolled cannot be read"),
            format!("If \"modprobe sch_aqm\" says that the key was rejected:\n{enrol}"),
        ),
    }
}

fn plugin(machine: &Machine) -> Finding {
    let directory = machine.tc_directory.as_ref();
    let directory = directory.map_or("its directory".into(), |path| path.to_string_lossy());
    match machine.unknown_to_tc.as_deref() {
        Some([]) => ok(format!("tc loads every kind from {directory}")),
        Some(kinds) => Status::Warn.because(
            format!(
                "tc loads no plugin for {} from {directory}",
                kinds.join(", ")
            ),
            format!(
                "aqmctl works without it, but tc takes no options and tc -j prints invalid JSON.\n\
                 {INSTALL}\nIf the files q_KIND.so are elsewhere, name the place in TC_LIB_DIR."
            ),
        ),
        None => Status::Warn.because(
            "tc is not installed",
            "aqmctl works without it. Run: apt install iproute2",
        ),
    }
}
