// SPDX-License-Identifier: GPL-2.0

//! The facts about this machine. Gathering them needs no privilege and changes nothing.

use aqm_core::aqm::laws::KINDS;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

const SECURE_BOOT: &str = "efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c";
const ENROLLED_KEYS: [&str; 2] = [
    "mok-variables/MokListRT",
    "efivars/MokListRT-605dab50-e046-4300-abb6-3dd810dd8b23",
];
/// Where DKMS keeps its certificate on Ubuntu, and elsewhere.
const CERTIFICATES: [&str; 2] = ["/var/lib/shim-signed/mok/MOK.der", "/var/lib/dkms/mok.pub"];

/// The kernel's modules that `apply` needs to shape downloads, each with its option.
const DOWNLOAD_MODULES: [(&str, &str); 5] = [
    ("ifb", "IFB"),
    ("sch_ingress", "NET_SCH_INGRESS"),
    ("cls_u32", "NET_CLS_U32"),
    ("act_mirred", "NET_ACT_MIRRED"),
    ("act_gact", "NET_ACT_GACT"),
];

/// An installed `rustc`.
#[derive(Clone, PartialEq, PartialOrd, Eq, Ord)]
pub struct Compiler {
    /// What it prints as its version.
    pub version: String,
    /// Whether the source of its `core` is installed.
    pub has_source: bool,
}

#[derive(Default)]
pub struct Machine {
    pub architecture: String,
    pub release: String,
    /// The text of the kernel's `.config`.
    pub config: Option<String>,
    pub module_loaded: bool,
    pub module_installed: bool,
    /// Those of the kernel's modules for downloads that it cannot load, each with its option.
    pub missing_modules: Vec<(&'static str, &'static str)>,
    /// The version of the module's source that DKMS has.
    pub dkms_version: Option<String>,
    pub has_headers: bool,
    pub compilers: Vec<Compiler>,
    /// What `bindgen` prints as its version.
    pub bindgen: Option<String>,
    /// Whether the headers have the metadata of a kernel crate that is new enough.
    pub has_metadata: bool,
    pub signatures_enforced: bool,
    pub certificate: &'static str,
    /// `None` if the certificate or the firmware's list cannot be read.
    pub key_enrolled: Option<bool>,
    /// The kinds whose plugin `tc` does not load. `None` without a `tc`.
    pub unknown_to_tc: Option<Vec<&'static str>>,
    pub tc_directory: Option<PathBuf>,
}

impl Machine {
    pub fn examine() -> Self {
        let release = text("/proc/sys/kernel/osrelease").unwrap_or_default();
        let modules = Path::new("/lib/modules").join(&release);
        let headers = modules.join("build");
        let configs = [
            PathBuf::from(format!("/boot/config-{release}")),
            modules.join("config"),
            headers.join(".config"),
        ];
        let certificate = CERTIFICATES.into_iter().find(|c| Path::new(c).exists());
        let certificate = certificate.unwrap_or(CERTIFICATES[1]);
        let mut machine = Self {
            missing_modules: Vec::new(),
            architecture: printed("uname", &["-m"]).unwrap_or_else(|| env::consts::ARCH.into()),
            config: (configs.iter().find_map(text))
                .or_else(|| printed("zcat", &["/proc/config.gz"])),
            module_loaded: Path::new("/sys/module/sch_aqm").exists(),
            module_installed: is_installed(&modules),
            dkms_version: names_in("/var/lib/dkms/rust-aqm")
                .find(|name| !name.starts_with("kernel-") && name != "original_module"),
            has_headers: headers.join("Makefile").exists(),
            compilers: compilers(),
            bindgen: printed("bindgen", &["--version"]),
            has_metadata: fs::read(headers.join("rust/libkernel.rmeta"))
                .is_ok_and(|bytes| is_new_enough(&bytes)),
            signatures_enforced: signatures_enforced(),
            certificate,
            key_enrolled: is_enrolled(certificate),
            unknown_to_tc: unknown_to_tc(),
            tc_directory: tc_directory(),
            release,
        };
        let missing = DOWNLOAD_MODULES
            .into_iter()
            .filter(|(module, option)| machine.option(option) != Some("y") && !can_load(module));
        machine.missing_modules = missing.collect();
        machine
    }

    /// The value of `CONFIG_<name>`, if it is set.
    pub fn option(&self, name: &str) -> Option<&str> {
        let prefix = format!("CONFIG_{name}=");
        let mut lines = self.config.as_ref()?.lines();
        lines.find_map(|line| Some(line.strip_prefix(&prefix)?.trim_matches('"')))
    }
}

/// Whether the kernel crate has the item that `qdisc/choose-build` looks for.
pub(super) fn is_new_enough(metadata: &[u8]) -> bool {
    let item = b"push_within_capacity";
    metadata.windows(item.len()).any(|bytes| bytes == item)
}

fn text(path: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

fn names_in(directory: &str) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

fn run(program: &str, arguments: &[&str]) -> Option<Output> {
    // A user's PATH often omits sbin.
    let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin".into());
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new(program);
    command.args(arguments).env("PATH", path).output().ok()
}

/// The output of a command that succeeds and prints something.
fn printed(program: &str, arguments: &[&str]) -> Option<String> {
    let output = run(program, arguments).filter(|output| output.status.success())?;
    let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
    (!text.is_empty()).then_some(text)
}

fn is_installed(modules: &Path) -> bool {
    let index = text(modules.join("modules.dep")).unwrap_or_default();
    let mut files = index.lines().filter_map(|line| line.split(':').next());
    files.any(|file| file.contains("/sch_aqm.ko") && modules.join(file).exists())
}

/// Whether a module is loaded or built in, or `modprobe` would load it.
fn can_load(module: &str) -> bool {
    let succeeds = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        ["insmod", file, ..] => Path::new(file).exists(),
        ["install", command, ..] => !command.ends_with("false") && !command.ends_with("true"),
        _ => true,
    };
    Path::new("/sys/module").join(module).exists()
        || printed("modprobe", &["--show-depends", module])
            .is_some_and(|commands| commands.lines().all(succeeds))
}

/// The same candidates as the DKMS build tries.
fn compilers() -> Vec<Compiler> {
    let is_rustc = |name: &String| match name.strip_prefix("rustc-") {
        Some(version) => version.starts_with(|c: char| c.is_ascii_digit()),
        None => name == "rustc",
    };
    let packaged = names_in("/usr/bin").filter(is_rustc);
    let programs = packaged.map(|name| format!("/usr/bin/{name}"));
    let examine = |program: String| {
        let sysroot = PathBuf::from(printed(&program, &["--print", "sysroot"])?);
        Some(Compiler {
            version: printed(&program, &["--version"])?,
            has_source: sysroot.join("lib/rustlib/src/rust/library/core").exists(),
        })
    };
    let mut compilers = Vec::from_iter(programs.chain(["rustc".into()]).filter_map(examine));
    compilers.sort();
    compilers.dedup();
    compilers
}

fn firmware(variable: &str) -> Option<Vec<u8>> {
    fs::read(Path::new("/sys/firmware/efi").join(variable)).ok()
}

fn signatures_enforced() -> bool {
    // The variable's value follows four bytes of attributes.
    firmware(SECURE_BOOT).is_some_and(|bytes| bytes.get(4) == Some(&1))
        || text("/sys/module/module/parameters/sig_enforce").is_some_and(|value| value == "Y")
        || text("/sys/kernel/security/lockdown").is_some_and(|modes| !modes.contains("[none]"))
}

fn is_enrolled(certificate: &str) -> Option<bool> {
    let ours = fs::read(certificate).ok().filter(|der| !der.is_empty())?;
    let list = ENROLLED_KEYS.into_iter().find_map(firmware)?;
    Some(list.windows(ours.len()).any(|bytes| bytes == ours))
}

/// Asks `tc` itself, since it is silent about a plugin that is there but does not load.
fn unknown_to_tc() -> Option<Vec<&'static str>> {
    let mut unknown = Vec::new();
    for kind in KINDS {
        let help = run("tc", &["qdisc", "add", kind.name, "help"])?;
        if !help.stderr.starts_with(b"Usage") {
            unknown.push(kind.name);
        }
    }
    Some(unknown)
}

fn tc_directory() -> Option<PathBuf> {
    let multiarch = names_in("/usr/lib").filter(|name| name.contains("-linux-"));
    let mut usual = (multiarch.map(|name| format!("/usr/lib/{name}/tc")))
        .chain(["/usr/lib64/tc".into(), "/usr/lib/tc".into()])
        .map(PathBuf::from);
    let chosen = env::var_os("TC_LIB_DIR").map(PathBuf::from);
    chosen.or_else(|| usual.find(|directory| directory.is_dir()))
}
