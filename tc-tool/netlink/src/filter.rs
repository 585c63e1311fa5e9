// SPDX-License-Identifier: GPL-2.0

//! The filters of `ingress` and `clsact`, and the one that redirects every packet to an `ifb` device.

use crate::attribute::{self, find, string, u32_at};
use crate::error::Result;
use crate::handle::Handle;
use crate::qdisc::{tc_message, TCA_KIND, TCA_OPTIONS, TCMSG};
use crate::socket::Netlink;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterMatchAll, TcFilterMatchAllOption, TcMessage, TcMirror,
    TcMirrorActionType, TcOption,
};
use netlink_packet_route::RouteNetlinkMessage::{
    DelTrafficFilter, GetTrafficFilter, NewTrafficFilter,
};

const TCA_CHAIN: u16 = 11;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_ACT_COOKIE: u16 = 6;
const TCA_U32_SEL: u16 = 5;
const TCA_BASIC_EMATCHES: u16 = 2;
/// The attributes of a `flower` filter that are no keys: its class, actions and flags.
const FLOWER_NON_KEYS: [u16; 4] = [1, 3, 22, 86];
const TCA_FLOWER_KEY_ETH_TYPE: u16 = 8;
/// `TC_ACT_UNSPEC`, which `tc` calls `continue`.
const CONTINUE: u32 = u32::MAX;
/// The offset of the verdict in every action's parameters.
const VERDICT: usize = 8;
/// The offset of `ifindex` in `struct tc_mirred`.
const MIRRED_DEVICE: usize = 24;

/// The parent of ingress filters, under `clsact` and under `ingress` alike.
const INGRESS_BLOCK: Handle = Handle(0xffff_fff2);
const EGRESS_BLOCK: Handle = Handle(0xffff_fff3);
const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();

/// Where a device's packets meet filters, tcx programs and nftables' chains.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hook {
    /// As they arrive.
    Ingress,
    /// As they leave, before the root qdisc.
    Egress,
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
    /// Whether it matches every IP packet, or all of one version, and lets no later filter run.
    pub takes_all: bool,
    /// Its last action, if that sends packets to another device.
    pub mirred: Option<Mirred>,
}

/// A `mirred` action.
#[derive(Clone, Debug)]
pub struct Mirred {
    /// The index of its target, or 0 once that has been deleted.
    pub device: u32,
    /// The mark that its owner gave it, or nothing.
    pub cookie: Vec<u8>,
}

impl Filter {
    /// Decodes the body of an `RTM_NEWTFILTER`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let (top, info) = (body.get(TCMSG..)?, u32_at(body, 16)?);
        let (kind, options) = (string(find(top, TCA_KIND)?), find(top, TCA_OPTIONS));
        let action = options.and_then(|options| last_action(&kind, options));
        let protocols = [libc::ETH_P_ALL, libc::ETH_P_IP, libc::ETH_P_IPV6];
        let verdict = action.and_then(parameters).and_then(|p| u32_at(p, VERDICT));
        Some(Self {
            chain: find(top, TCA_CHAIN).and_then(|c| u32_at(c, 0)).unwrap_or(0),
            priority: (info >> 16) as u16,
            takes_all: protocols.contains(&u16::from_be(info as u16).into())
                && options.is_some_and(|options| matches_all(&kind, options))
                && verdict != Some(CONTINUE),
            mirred: action.and_then(Mirred::decode),
            kind,
        })
    }
}

impl Mirred {
    fn decode(action: &[u8]) -> Option<Self> {
        find(action, TCA_ACT_KIND).filter(|kind| string(kind) == "mirred")?;
        Some(Self {
            device: u32_at(parameters(action)?, MIRRED_DEVICE)?,
            cookie: find(action, TCA_ACT_COOKIE).unwrap_or_default().to_vec(),
        })
    }
}

fn last_action<'a>(classifier: &str, options: &'a [u8]) -> Option<&'a [u8]> {
    let actions = match classifier {
        "matchall" => 2,
        "basic" | "flower" => 3,
        "u32" => 7,
        _ => return None,
    };
    Some(attribute::iter(find(options, actions)?).last()?.1)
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
                && selector
                    .chunks(16)
                    .skip(1)
                    .all(|key| u32_at(key, 0) == Some(0))
        }),
        _ => false,
    }
}

impl Netlink {
    /// A device's ingress filters, the first to run first.
    pub fn ingress_filters(&mut self, device: u32) -> Result<Vec<Filter>> {
        self.filters(device, INGRESS_BLOCK)
    }

    /// The egress filters of a device that has `clsact`.
    pub fn egress_filters(&mut self, device: u32) -> Result<Vec<Filter>> {
        self.filters(device, EGRESS_BLOCK)
    }

    fn filters(&mut self, device: u32, block: Handle) -> Result<Vec<Filter>> {
        let request = GetTrafficFilter(tc_message(device, block, Handle::NONE));
        self.dump(&request, Filter::decode)
    }

    /// Adds a `matchall` filter that redirects to `ifb`, with `cookie` on its action.
    pub fn add_redirect(
        &mut self,
        device: u32,
        priority: u16,
        ifb: u32,
        cookie: &[u8],
    ) -> Result<()> {
        let mut mirror = TcMirror::default();
        mirror.generic.action = TcActionType::Stolen;
        mirror.eaction = TcMirrorActionType::EgressRedir;
        mirror.ifindex = ifb;
        let mirror = TcActionOption::Mirror(TcActionMirrorOption::Parms(mirror));
        let mut action = TcAction::default();
        action.attributes = vec![
            TcActionAttribute::Kind(TcActionMirror::KIND.to_owned()),
            TcActionAttribute::Options(vec![mirror]),
            TcActionAttribute::Cookie(cookie.to_vec()),
        ];
        let action = TcOption::MatchAll(TcFilterMatchAllOption::Action(vec![action]));
        let mut message = match_all(device, priority);
        message.attributes.push(TcAttribute::Options(vec![action]));
        self.execute(NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    /// Deletes that filter.
    pub fn delete_redirect(&mut self, device: u32, priority: u16) -> Result<()> {
        self.execute(DelTrafficFilter(match_all(device, priority)), 0)
    }
}

fn match_all(device: u32, priority: u16) -> TcMessage {
    let mut message = tc_message(device, INGRESS_BLOCK, Handle::NONE);
    message.header.info = (u32::from(priority) << 16) | u32::from(EVERY_PROTOCOL);
    message.attributes = vec![TcAttribute::Kind(TcFilterMatchAll::KIND.to_owned())];
    message
}
