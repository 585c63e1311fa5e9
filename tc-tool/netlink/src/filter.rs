// SPDX-License-Identifier: GPL-2.0

//! Ingress filters, and the one that redirects every packet to an `ifb` device.

use crate::attribute::{find, string, u32_at};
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
const TCA_MATCHALL_ACT: u16 = 2;
const FIRST_ACTION: u16 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_ACT_COOKIE: u16 = 6;
const TCA_MIRRED_PARMS: u16 = 2;
/// The offset of `ifindex` in `struct tc_mirred`.
const MIRRED_DEVICE: usize = 24;

/// The parent of ingress filters, under `clsact` and under `ingress` alike.
const INGRESS_BLOCK: Handle = Handle(0xffff_fff2);
const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();

/// A filter of any kind.
#[derive(Clone, Debug)]
pub struct Filter {
    /// Its chain. Classification starts in chain 0.
    pub chain: u32,
    /// Its place in the chain: the lowest runs first.
    pub priority: u16,
    /// If it hands every packet to `mirred` with a cookie: the device's index, and the cookie.
    pub redirect: Option<(u32, Vec<u8>)>,
}

impl Filter {
    /// Decodes the body of an `RTM_NEWTFILTER`.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let top = body.get(TCMSG..)?;
        Some(Self {
            chain: find(top, TCA_CHAIN).and_then(|c| u32_at(c, 0)).unwrap_or(0),
            priority: (u32_at(body, 16)? >> 16) as u16,
            redirect: Self::redirect(top),
        })
    }

    fn redirect(top: &[u8]) -> Option<(u32, Vec<u8>)> {
        let is = |bytes, number, kind| find(bytes, number).filter(|name| string(name) == kind);
        is(top, TCA_KIND, "matchall")?;
        let path = [TCA_OPTIONS, TCA_MATCHALL_ACT, FIRST_ACTION];
        let action = path.into_iter().try_fold(top, find)?;
        is(action, TCA_ACT_KIND, "mirred")?;
        let parameters = find(find(action, TCA_ACT_OPTIONS)?, TCA_MIRRED_PARMS)?;
        let cookie = find(action, TCA_ACT_COOKIE)?.to_vec();
        Some((u32_at(parameters, MIRRED_DEVICE)?, cookie))
    }
}

impl Netlink {
    /// A device's ingress filters.
    pub fn ingress_filters(&mut self, device: u32) -> Result<Vec<Filter>> {
        let request = GetTrafficFilter(tc_message(device, INGRESS_BLOCK, Handle::NONE));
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
