// SPDX-License-Identifier: GPL-2.0

//! The handles of qdiscs and classes, such as `1:` and `1:a`.

use std::fmt;

/// A major number in the upper half, and a minor number in the lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle(pub u32);

impl Handle {
    /// What the kernel's default qdiscs have.
    pub const NONE: Self = Self(0);
    /// The parent of a root qdisc.
    pub const ROOT: Self = Self(0xffff_ffff);
    /// The parent of `ingress` and `clsact`.
    pub const INGRESS: Self = Self(0xffff_fff1);

    /// Reads a qdisc's handle: `1:`, `1:0` or `1`.
    pub fn of_qdisc(text: &str) -> Option<Self> {
        let class = match text {
            "none" => Self::NONE,
            _ if text.contains(':') => Self::of_class(text)?,
            _ => Self(half(text)? << 16),
        };
        (class.0 & 0xffff == 0).then_some(class)
    }

    /// Reads a parent: `1:a`, `1:`, `:a` or `root`.
    pub fn of_class(text: &str) -> Option<Self> {
        if text == "root" {
            return Some(Self::ROOT);
        }
        let (major, minor) = text.split_once(':').filter(|_| text != ":")?;
        let optional = |text: &str| if text.is_empty() { Some(0) } else { half(text) };
        Some(Self((optional(major)? << 16) | optional(minor)?))
    }
}

fn half(text: &str) -> Option<u32> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    u16::from_str_radix(digits, 16).ok().map(Into::into)
}

impl fmt::Display for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 >> 16, self.0 & 0xffff) {
            (0xffff, 0xffff) => f.write_str("root"),
            (major, 0) => write!(f, "{major:x}:"),
            (0, minor) => write!(f, ":{minor:x}"),
            (major, minor) => write!(f, "{major:x}:{minor:x}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Handle;

    #[test]
    fn handles_are_hexadecimal() {
        for (text, value) in [
            ("1:", 0x1_0000),
            ("1:a", 0x1_000a),
            ("ffff:", 0xffff_0000),
            (":10", 0x10),
            ("root", !0),
        ] {
            assert_eq!(Handle::of_class(text), Some(Handle(value)));
            assert_eq!(Handle(value).to_string(), text);
        }
        assert_eq!(Handle::of_qdisc("10"), Some(Handle(0x10_0000)));
        for text in ["", ":", "10000:", "1:10000", "-1:", "g:", "1:2:3"] {
            assert_eq!(
                Handle::of_class(text).or(Handle::of_qdisc(text)),
                None,
                "{text}"
            );
        }
    }
}
