// SPDX-License-Identifier: GPL-2.0

//! The filters of `ingress` and `clsact`.

use crate::attribute::{self, find, string, u32_at};
use crate::error::Result;
use crate::handle::Handle;
use crate::qdisc::{tc_request, TCA_KIND, TCA_OPTIONS, TCMSG};
use crate::socket::Netlink;

const TCA_CHAIN: u16 = 11;
pub(crate) const TCA_ACT_KIND: u16 = 1;
pub(crate) const TCA_ACT_OPTIONS: u16 = 2;
pub(crate) const TCA_ACT_COOKIE: u16 = 6;
pub(crate) const TCA_U32_SEL: u16 = 5;
pub(crate) const TCA_U32_ACT: u16 = 7;
pub(crate) const TCA_U32_INDEV: u16 = 8;
const TCA_U32_MARK: u16 = 10;
const TCA_BASIC_EMATCHES: u16 = 2;
/// The attributes of a `flower` filter that are no keys: its class, actions and flags.
const FLOWER_NON_KEYS: [u16; 4] = [1, 3, 22, 86];
const TCA_FLOWER_KEY_ETH_TYPE: u16 = 8;
/// `TC_ACT_UNSPEC`, which `tc` calls `continue`.
pub(crate) const CONTINUE: u32 = u32::MAX;
/// `TC_ACT_SHOT`, which `tc` calls `drop`.
const DROP: u32 = 2;
/// The offset of the verdict in every action's parameters.
const VERDICT: usize = 8;
/// The offset of `ifindex` in `struct tc_mirred`.
const MIRRED_DEVICE: usize = 24;

/// Where a device's packets meet filters, tcx programs and nftables' chains.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    /// As they arrive.
    Ingress,
    /// As they leave, before the root qdisc.
    Egress,
}

impl Hook {
    /// The parent of its filters. That of ingress filters is the same under `clsact` and `ingress`.
    pub(crate) fn block(self) -> Handle {
        match self {
            Self::Ingress => Handle(0xffff_fff2),
            Self::Egress => Handle(0xffff_fff3),
        }
    }
}

/// A filter of any kind.
#[derive(Clone, Debug)]
pub struct Filter {
    /// Its chain. Classification starts in chain 0.
    pub chain: u32,
    /// Its place in the chain: the lowest runs first.
    pub priority: u16,
    /// Its classifier, such as `u32`.
    pub kind: String,
    /// Whether it is one of the classifier's rules, and not the classifier itself.
    pub is_rule: bool,
    /// Whether it matches every IP packet, or all of one version, and passes it on beside any later
    /// filter.
    pub takes_all: bool,
    /// Whether its only action is `continue`.
    pub does_nothing: bool,
    /// The device by which a `u32` rule's packets must have arrived, while that is there.
    pub indev: Option<String>,
    /// The index of the device to which its last action sends packets, or 0 once that has gone.
    pub mirred: Option<u32>,
    /// The mark that its owner gave its last action, or nothing.
    pub cookie: Vec<u8>,
}

impl Filter {
    /// Decodes the body of an `RTM_NEWTFILTER`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let (top, info) = (body.get(TCMSG..)?, u32_at(body, 16)?);
        let kind = string(find(top, TCA_KIND)?);
        // `u32` dumps its hash tables too, which have no selector.
        let options = find(top, TCA_OPTIONS);
        let rule = options.filter(|options| kind != "u32" || find(options, TCA_U32_SEL).is_some());
        let actions = rule.map(|rule| actions(&kind, rule)).unwrap_or_default();
        let last = actions.last().copied().unwrap_or_default();
        let last_kind = find(last, TCA_ACT_KIND).map(string).unwrap_or_default();
        let field = |offset| u32_at(parameters(last)?, offset);
        let protocols = [libc::ETH_P_ALL, libc::ETH_P_IP, libc::ETH_P_IPV6];
        let indev = rule.and_then(|rule| find(rule, TCA_U32_INDEV));
        Some(Self {
            chain: find(top, TCA_CHAIN).and_then(|c| u32_at(c, 0)).unwrap_or(0),
            priority: (info >> 16) as u16,
            is_rule: rule.is_some(),
            takes_all: protocols.contains(&u16::from_be(info as u16).into())
                && rule.is_some_and(|rule| matches_all(&kind, rule))
                && !matches!(field(VERDICT), Some(CONTINUE | DROP)),
            does_nothing: (actions.len(), last_kind.as_str(), field(VERDICT))
                == (1, "gact", Some(CONTINUE)),
            indev: indev.filter(|_| kind == "u32").map(string),
            mirred: field(MIRRED_DEVICE).filter(|_| last_kind == "mirred"),
            cookie: find(last, TCA_ACT_COOKIE).unwrap_or_default().to_vec(),
            kind,
        })
    }
}

fn actions<'a>(classifier: &str, options: &'a [u8]) -> Vec<&'a [u8]> {
    let list = match classifier {
        "matchall" => find(options, 2),
        "basic" | "flower" => find(options, 3),
        "u32" => find(options, TCA_U32_ACT),
        _ => None,
    };
    Vec::from_iter(attribute::iter(list.unwrap_or_default()).map(|(_, action)| action))
}

/// The struct that begins with an action's verdict. Each kind has its own number for it.
fn parameters(action: &[u8]) -> Option<&[u8]> {
    let options = find(action, TCA_ACT_OPTIONS)?;
    match string(find(action, TCA_ACT_KIND)?).as_str() {
        "connmark" | "csum" | "ct" | "nat" => find(options, 1),
        "ctinfo" => find(options, 3),
        "pedit" => find(options, 4).or(find(options, 2)),
        "police" => None,
        _ => find(options, 2),
    }
}

fn matches_all(classifier: &str, options: &[u8]) -> bool {
    match classifier {
        "matchall" => true,
        "basic" => find(options, TCA_BASIC_EMATCHES).is_none(),
        "flower" => attribute::iter(options)
            .all(|(key, _)| FLOWER_NON_KEYS.contains(&key) || key == TCA_FLOWER_KEY_ETH_TYPE),
        // A selector and each of its keys take 16 bytes. A key begins with its mask.
        "u32" => find(options, TCA_U32_SEL).is_some_and(|selector| {
            let is_terminal = selector.first().is_some_and(|flags| flags & 1 != 0);
            is_terminal
                && find(options, TCA_U32_INDEV)
                    .or(find(options, TCA_U32_MARK))
                    .is_none()
                && selector
                    .chunks(16)
                    .skip(1)
                    .all(|key| u32_at(key, 0) == Some(0))
        }),
        _ => false,
    }
}

impl Netlink {
    /// A device's filters, the first to run first. Only `clsact` has any on egress.
    pub fn filters(&mut self, device: u32, hook: Hook) -> Result<Vec<Filter>> {
        let request = tc_request(libc::RTM_GETTFILTER, device, hook.block(), Handle::NONE);
        self.dump(&request, Filter::decode)
    }
}
