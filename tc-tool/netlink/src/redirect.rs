// SPDX-License-Identifier: GPL-2.0

//! The filter that redirects packets to an `ifb` device.

use crate::error::Result;
use crate::filter::{
    Hook, CONTINUE, TCA_ACT_COOKIE, TCA_ACT_KIND, TCA_ACT_OPTIONS, TCA_U32_ACT, TCA_U32_INDEV,
    TCA_U32_SEL,
};
use crate::qdisc::{TCA_KIND, TCA_OPTIONS};
use crate::request::{encode, structure, terminated, Request};
use crate::socket::Netlink;
use netlink_packet_core::{NLA_F_NESTED, NLM_F_CREATE};

const EVERY_PROTOCOL: u16 = (libc::ETH_P_ALL as u16).to_be();
/// `TCA_GACT_PARMS` and `TCA_MIRRED_PARMS`.
const PARAMETERS: u16 = 2;
const TC_ACT_STOLEN: u32 = 4;
const TCA_EGRESS_REDIR: u32 = 1;
const TCA_U32_FLAGS: u16 = 11;
const TCA_CLS_FLAGS_SKIP_HW: u32 = 1;
/// A `struct tc_u32_sel` with `TC_U32_TERMINAL` and no keys, which matches every packet.
const EVERY_PACKET: [u8; 16] = [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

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
    fn request(self, sort: u16) -> Request {
        let info = (u32::from(self.priority) << 16) | u32::from(EVERY_PROTOCOL);
        Request::new(
            sort,
            &structure(&[0, self.device, 0, self.hook.block().0, info]),
        )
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
        let tc_mirred = [0, 0, TC_ACT_STOLEN, 0, 0, TCA_EGRESS_REDIR, ifb];
        self.add_rule(slot, indev, "mirred", &tc_mirred, cookie)
    }

    /// Adds a rule that does nothing to the packets that come back from the `ifb` device.
    ///
    /// `ifb` flags them so that the next action which matches is skipped. On egress that would be
    /// somebody else's on a lower device, such as a firewall's `drop`, unless this one comes first.
    pub fn add_return(&mut self, slot: Slot, ifb: &str, cookie: &[u8]) -> Result<()> {
        let tc_gact = [0, 0, CONTINUE, 0, 0];
        self.add_rule(slot, Some(ifb), "gact", &tc_gact, cookie)
    }

    /// Deletes a filter of any kind, with all its rules.
    pub fn delete_filter(&mut self, slot: Slot) -> Result<()> {
        self.execute(&slot.request(libc::RTM_DELTFILTER), 0)
    }

    /// The classifier is `u32`, which the most kernels have.
    fn add_rule(
        &mut self,
        slot: Slot,
        indev: Option<&str>,
        kind: &str,
        parameters: &[u32],
        cookie: &[u8],
    ) -> Result<()> {
        let parameters = encode(PARAMETERS, &structure(parameters));
        let action = [
            encode(TCA_ACT_KIND, &terminated(kind)),
            encode(TCA_ACT_OPTIONS | NLA_F_NESTED, &parameters),
            encode(TCA_ACT_COOKIE, cookie),
        ];
        let options = [
            encode(TCA_U32_SEL, &EVERY_PACKET),
            encode(TCA_U32_FLAGS, &TCA_CLS_FLAGS_SKIP_HW.to_ne_bytes()),
            // A list's attributes have the numbers of their places.
            encode(TCA_U32_ACT, &encode(1, &action.concat())),
            indev.map_or_else(Vec::new, |name| encode(TCA_U32_INDEV, &terminated(name))),
        ];
        let request = slot
            .request(libc::RTM_NEWTFILTER)
            .with(TCA_KIND, &terminated("u32"))
            .with(TCA_OPTIONS, &options.concat());
        self.execute(&request, NLM_F_CREATE)
    }
}
