// SPDX-License-Identifier: GPL-2.0

//! The kinds of qdisc that this build knows.

use crate::diagnostic::UsageError;
use aqm_core::uapi::kind::Kind;
use std::sync::LazyLock;

#[cfg(feature = "baselines")]
const BASELINES: &[&Kind] = aqm_baselines::KINDS;
#[cfg(not(feature = "baselines"))]
const BASELINES: &[&Kind] = &[];

pub fn all() -> impl Iterator<Item = &'static Kind> {
    aqm_core::aqm::laws::KINDS.iter().chain(BASELINES).copied()
}

/// The name by which the kernel knows a kind, its tree, or its root for `multiqueue` devices.
pub fn name(kind: &Kind, multiqueue: bool) -> String {
    let suffix = match (kind.is_tree(), multiqueue) {
        (true, _) => Kind::TREE_SUFFIX,
        (false, true) => Kind::MULTIQUEUE_SUFFIX,
        (false, false) => "",
    };
    format!("{}{suffix}", kind.name)
}

pub fn tree(kind: &'static Kind) -> &'static Kind {
    static TREES: LazyLock<Vec<Kind>> = LazyLock::new(|| all().map(Kind::tree).collect());
    TREES.iter().find(|it| it.name == kind.name).unwrap_or(kind)
}

pub fn is_tree(name: &str) -> bool {
    find(name).is_some_and(Kind::is_tree)
}

pub fn is_multiqueue(name: &str) -> bool {
    name.ends_with(Kind::MULTIQUEUE_SUFFIX)
}

/// The kind of a qdisc, which may be its multiqueue root or its tree.
pub fn find(name: &str) -> Option<&'static Kind> {
    if let Some(name) = name.strip_suffix(Kind::TREE_SUFFIX) {
        return all().find(|kind| kind.name == name).map(tree);
    }
    let name = name.strip_suffix(Kind::MULTIQUEUE_SUFFIX).unwrap_or(name);
    all().find(|kind| kind.name == name)
}

/// The kind that the user named, in any letter case.
pub fn named(name: &str) -> Result<&'static Kind, UsageError> {
    find(&name.to_ascii_lowercase()).ok_or_else(|| {
        let names: Vec<_> = all().map(|kind| kind.name).collect();
        let guess = aqm_tc::nearest(name, names.iter().copied());
        let guess = guess.map(|near| format!(" Did you mean \"{near}\"?"));
        UsageError(format!(
            "{name:?} is not one of the kinds {}.{}",
            names.join(", "),
            guess.unwrap_or_default()
        ))
    })
}

/// The list at the foot of `--help`.
pub fn overview() -> String {
    let line = |text, kind: &Kind| format!("{text}\n  {:<8} {}", kind.name, kind.summary);
    all().fold("Kinds:".to_owned(), line) + "\nKIND_mq is a root with an instance for each transmit queue, and one bandwidth for them all.\nKIND_tree has classes that guarantee and limit rates."
}
