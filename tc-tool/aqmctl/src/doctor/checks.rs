// SPDX-License-Identifier: GPL-2.0

//! What the facts mean.

use super::machine::Machine;

const OLDEST_SERIES: (u32, u32) = (7, 2);
const NEWEST_SERIES: (u32, u32) = (7, 3);
const OTHER_KERNEL: &str = "On Debian 13, add trixie-backports to apt's sources, run this, and \
    reboot:\n  apt install -t trixie-backports linux-image-amd64 linux-headers-amd64";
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

fn architecture(machine: &Machine) -> Finding {
    let name = machine.architecture.as_str();
    let wide = match machine.config {
        Some(_) => machine.option("64BIT").is_some(),
        None => name.contains("64") || name == "s390x",
    };
    match name {
        _ if !wide => Status::Fail.because(
            format!("{name}, with a 32-bit kernel"),
            "The module needs a 64-bit kernel. Use cake on this one.",
        ),
        "x86_64" => ok(name),
        _ => Status::Warn.because(name, "Only x86_64 is tested."),
    }
}

fn kernel(machine: &Machine) -> Finding {
    let found = format!("Linux {}", machine.release);
    let name = |(major, minor)| format!("{major}.{minor}");
    match machine.series() {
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

fn rust(machine: &Machine) -> Finding {
    if machine.module_loaded || machine.option("RUST").is_some() {
        ok("CONFIG_RUST is set")
    } else if machine.config.is_some() {
        Status::Fail.because("the kernel was built without CONFIG_RUST", OTHER_KERNEL)
    } else {
        Status::Warn.because(
            "CONFIG_RUST is unknown: the kernel's configuration was not found",
            "The kernel's headers have a copy.",
        )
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
    let Some(wanted) = machine.option("RUSTC_VERSION_TEXT") else {
        return Status::Warn.because(
            "the kernel names no rustc to match",
            "Check again with a kernel that has CONFIG_RUST, and its headers.",
        );
    };
    if machine.compilers.iter().any(|version| version == wanted) {
        return ok(wanted);
    }
    let present = match machine.compilers.as_slice() {
        [] => "none".to_owned(),
        versions => versions.join(" and "),
    };
    unbuildable(machine).because(
        format!("the kernel was built by {wanted}; this machine has {present}"),
        "The module needs the very same build. On Debian 13, run:\n  \
         apt install --allow-downgrades rustc/trixie rust-src/trixie",
    )
}

fn metadata(machine: &Machine) -> Finding {
    if machine.has_metadata {
        return ok("the kernel's Rust metadata is there");
    }
    let problem = "the Rust metadata is missing from the headers";
    match machine.source_package() {
        Some((package, version)) if machine.has_source => ok(format!(
            "DKMS will make the kernel's Rust metadata from {package} {version}"
        )),
        Some((package, version)) => unbuildable(machine).because(
            format!("{problem}, and apt does not offer the source to make it from"),
            format!(
                "Run: apt update && apt install {package}={version}\n\
                 On Ubuntu: apt install linux-lib-rust-{}",
                machine.release
            ),
        ),
        None => unbuildable(machine).because(
            format!("{problem} (rust/libkernel.rmeta)"),
            "Install the distribution's package of it, or link the kernel's own build tree there.",
        ),
    }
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
