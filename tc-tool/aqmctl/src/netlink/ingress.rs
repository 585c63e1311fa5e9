// SPDX-License-Identifier: GPL-2.0

//! What shaping downloads takes: an `ifb` device, and a filter that redirects arrivals to it.

use super::reply::Filter;
use super::{advise, tc_message, Netlink};
use crate::handle::Handle;
use anyhow::{Context, Result};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterMatchAll, TcFilterMatchAllOption, TcMessage, TcMirror,
    TcMirrorActionType, TcOption,
};
use netlink_packet_route::RouteNetlinkMessage::{
    self, DelLink, DelTrafficFilter, GetTrafficFilter, NewLink, NewTrafficFilter, SetLink,
};

/// The parent of filters on arrivals, under `clsact` and under `ingress` alike.
const ARRIVALS: Handle = Handle(0xffff_fff2);
const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();

impl Netlink {
    fn order(&mut self, request: RouteNetlinkMessage, flags: u16) -> Result<()> {
        let answer = self.ask(request, flags);
        answer.map(drop).map_err(|error| advise(error, ""))
    }

    /// Makes an `ifb` device that is up and has this alias, or none.
    pub fn add_ifb(&mut self, name: &str, alias: &str) -> Result<()> {
        let mut message = LinkMessage::default();
        message.attributes = vec![
            LinkAttribute::IfName(name.to_owned()),
            LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Ifb)]),
        ];
        self.order(NewLink(message), NLM_F_CREATE | NLM_F_EXCL)?;
        // The kernel takes no alias for a new device.
        let device = self.device(name)?.index;
        self.raise(device, alias).or_else(|error| {
            self.delete_link(device).context(format!("{error:#}"))?;
            Err(error)
        })
    }

    /// Brings a device up and sets its alias.
    pub fn raise(&mut self, device: u32, alias: &str) -> Result<()> {
        let mut message = link_message(device);
        message.header.flags = LinkFlags::Up;
        message.header.change_mask = LinkFlags::Up;
        message.attributes = vec![LinkAttribute::IfAlias(alias.to_owned())];
        self.order(SetLink(message), 0)
    }

    pub fn delete_link(&mut self, device: u32) -> Result<()> {
        self.order(DelLink(link_message(device)), 0)
    }

    pub fn ingress_filters(&mut self, device: u32) -> Result<Vec<Filter>> {
        let request = GetTrafficFilter(tc_message(device, ARRIVALS, Handle::NONE));
        let bodies = self.dump(&request)?;
        Ok(bodies.iter().filter_map(|b| Filter::decode(b)).collect())
    }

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
        self.order(NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn delete_redirect(&mut self, device: u32, priority: u16) -> Result<()> {
        self.order(DelTrafficFilter(match_all(device, priority)), 0)
    }
}

fn link_message(device: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = device;
    message
}

fn match_all(device: u32, priority: u16) -> TcMessage {
    let mut message = tc_message(device, ARRIVALS, Handle::NONE);
    message.header.info = (u32::from(priority) << 16) | u32::from(EVERY_PROTOCOL);
    message.attributes = vec![TcAttribute::Kind(TcFilterMatchAll::KIND.to_owned())];
    message
}
