// SPDX-License-Identifier: GPL-2.0

//! Splits a datagram from the kernel into messages.

use crate::attribute::{find, string, u32_at};
use netlink_packet_core::{NetlinkBuffer, NLM_F_ACK_TLVS, NLM_F_CAPPED};

const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const NLMSG_HEADER: usize = 16;
const NLMSGERR_ATTR_MSG: u16 = 1;
const NLM_F_DUMP_INTR: u16 = 0x10;

/// One message from the kernel.
pub struct Reply<'a> {
    /// The sequence number of its request.
    pub sequence: u32,
    /// What was being dumped changed meanwhile.
    pub interrupted: bool,
    /// What it carries.
    pub content: Content<'a>,
}

/// The payload of a message.
pub enum Content<'a> {
    /// A device, qdisc, class or filter, undecoded.
    Object(&'a [u8]),
    /// An acknowledgement, an error or the end of a dump.
    End {
        /// A positive error number, or 0.
        errno: i32,
        /// The `extack` message. With an `errno` of 0 it is a warning.
        text: Option<String>,
    },
}

/// The messages of one datagram, up to the first malformed one.
pub fn replies(mut datagram: &[u8]) -> impl Iterator<Item = Reply<'_>> {
    std::iter::from_fn(move || {
        let header = NetlinkBuffer::new_checked(datagram).ok()?;
        let (length, flags) = (header.length() as usize, header.flags());
        let body = datagram.get(NLMSG_HEADER..length)?;
        let content = match header.message_type() {
            NLMSG_DONE => end(body, flags, 0)?,
            NLMSG_ERROR if flags & NLM_F_CAPPED != 0 => end(body, flags, NLMSG_HEADER)?,
            NLMSG_ERROR => end(body, flags, u32_at(body, 4)? as usize)?,
            _ => Content::Object(body),
        };
        let reply = Reply {
            sequence: header.sequence_number(),
            interrupted: flags & NLM_F_DUMP_INTR != 0,
            content,
        };
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or(&[]);
        Some(reply)
    })
}

/// An error number, then `echoed` bytes of the request, then `extack`'s attributes.
fn end(body: &[u8], flags: u16, echoed: usize) -> Option<Content<'_>> {
    let extack = body.get(4..)?.get(echoed.checked_next_multiple_of(4)?..);
    let extack = extack.filter(|_| flags & NLM_F_ACK_TLVS != 0);
    Some(Content::End {
        errno: (u32_at(body, 0)? as i32).saturating_neg(),
        text: extack.and_then(|bytes| find(bytes, NLMSGERR_ATTR_MSG).map(string)),
    })
}
