// SPDX-License-Identifier: GPL-2.0

//! The filter that redirects packets to an `ifb` device.

use crate::error::Result;
use crate::filter::Hook;
use crate::handle::Handle;
use crate::qdisc::tc_message;
use crate::socket::Netlink;
use netlink_packet_core::{DefaultNla, NLM_F_CREATE};
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionMirror, TcActionMirrorOption, TcActionOption,
    TcActionType, TcAttribute, TcFilterU32, TcFilterU32Option, TcMessage, TcMirror,
    TcMirrorActionType, TcOption, TcU32OptionFlags, TcU32Selector, TcU32SelectorFlags,
};
use netlink_packet_route::RouteNetlinkMessage::{DelTrafficFilter, NewTrafficFilter};

const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();
const TCA_GACT_PARMS: u16 = 2;
/// A `struct tc_gact` whose verdict is `continue`.
const GACT_CONTINUE: [i32; 5] = [0, 0, -1, 0, 0];

/// The place of a filter in a device's first chain.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// The device's `ifindex`.
    pub device: u32,
    /// The side of it.
    pub hook: Hook,
    /// The filter's priority.
    pub priority: u16,
}

impl Slot {
    fn message(self) -> TcMessage {
        let mut message = tc_message(self.device, self.hook.block(), Handle::NONE);
        message.header.info = (u32::from(self.priority) << 16) | u32::from(EVERY_PROTOCOL);
        message
    }
}

impl Netlink {
    /// Adds a rule that redirects to `ifb`, with `cookie` on its action. It takes every packet, or
    /// those that arrived by the device `indev`.
    pub fn add_redirect(
        &mut self,
        slot: Slot,
        indev: Option<&str>,
        ifb: u32,
        cookie: &[u8],
    ) -> Result<()> {
        let mut mirror = TcMirror::default();
        mirror.generic.action = TcActionType::Stolen;
        mirror.eaction = TcMirrorActionType::EgressRedir;
        mirror.ifindex = ifb;
        let mirror = TcActionOption::Mirror(TcActionMirrorOption::Parms(mirror));
        self.add_rule(slot, indev, TcActionMirror::KIND, mirror, cookie)
    }

    /// Adds a rule that does nothing to the packets that come back from the `ifb` device.
    ///
    /// `ifb` flags them so that the next action which matches is skipped. On egress that would be
    /// somebody else's on a lower device, such as a firewall's `drop`, unless this one comes first.
    pub fn add_return(&mut self, slot: Slot, ifb: &str, cookie: &[u8]) -> Result<()> {
        let parameters = GACT_CONTINUE.map(i32::to_ne_bytes).concat();
        let gact = TcActionOption::Other(DefaultNla::new(TCA_GACT_PARMS, parameters));
        self.add_rule(slot, Some(ifb), "gact", gact, cookie)
    }

    /// Deletes a filter of any kind, with all its rules.
    pub fn delete_filter(&mut self, slot: Slot) -> Result<()> {
        self.execute(DelTrafficFilter(slot.message()), 0)
    }

    /// The classifier is `u32`, which the most kernels have.
    fn add_rule(
        &mut self,
        slot: Slot,
        indev: Option<&str>,
        kind: &str,
        parameters: TcActionOption,
        cookie: &[u8],
    ) -> Result<()> {
        let mut action = TcAction::default();
        action.attributes = vec![
            TcActionAttribute::Kind(kind.to_owned()),
            TcActionAttribute::Options(vec![parameters]),
            TcActionAttribute::Cookie(cookie.to_vec()),
        ];
        let mut selector = TcU32Selector::default();
        selector.flags = TcU32SelectorFlags::Terminal;
        let options = [
            TcFilterU32Option::Selector(selector),
            TcFilterU32Option::Flags(TcU32OptionFlags::SkipHw),
            TcFilterU32Option::Action(vec![action]),
        ];
        let indev = indev.map(|name| TcFilterU32Option::Indev(format!("{name}\0").into_bytes()));
        let options = options.into_iter().chain(indev).map(TcOption::U32);
        let mut message = slot.message();
        message.attributes = vec![
            TcAttribute::Kind(TcFilterU32::KIND.to_owned()),
            TcAttribute::Options(options.collect()),
        ];
        self.execute(NewTrafficFilter(message), NLM_F_CREATE)
    }
}
