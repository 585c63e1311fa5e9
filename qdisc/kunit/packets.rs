// SPDX-License-Identifier: GPL-2.0

//! The adapter, with real `sk_buff`s in a real `struct Qdisc`.

use crate::adapter::Linux;
use crate::aqm::discipline::Discipline;
use crate::aqm::laws as kinds;
use crate::aqm::laws::raqm::{self, Raqm};
use crate::aqm::laws::redtail::{self, RedTail};
use crate::net::fixture::{self, Detached, CONGESTED, OVERFLOWED, QUEUED};
use crate::net::skb::SkBuff;
use crate::qdisc::Qdisc;
use crate::uapi::attribute;
use crate::uapi::option::{decimal, Opt};
use crate::uapi::shared::{DIFFSERV, ECN, FLOWS, FLOW_MODE, LIMIT, OVERLOAD, PROFILE, SPLIT_GSO};
use kernel::macros::kunit_tests;
use kernel::prelude::*;

const HEADERS: usize = 54;
/// Where the ECN bits and the low byte of the destination port are.
const TOS: usize = 15;
const PORT: usize = 37;
const ECT: u8 = 2;
const CE: u8 = 3;

/// Options under which `raqm` marks every packet that it can, and drops the rest.
const SIGNAL_ALL: [(Opt, u64); 5] = [
    (PROFILE.erase(), 1),
    (raqm::MODE.erase(), 1),
    (raqm::START_PROB.erase(), decimal(1, 0)),
    (ECN.erase(), 1),
    (OVERLOAD.erase(), decimal(1, 0)),
];

/// Ethernet, IPv4 and TCP headers and a payload of zeroes.
fn frame(port: u8, ecn: u8, payload: usize) -> Result<KVec<u8>> {
    let mut bytes = KVec::from_elem(0, HEADERS + payload, GFP_KERNEL)?;
    let [high, low] = (40 + payload as u16).to_be_bytes();
    bytes[12..24].copy_from_slice(&[0x08, 0x00, 0x45, ecn, high, low, 0, 0, 0x40, 0, 64, 6]);
    (bytes[34], bytes[PORT], bytes[46]) = (0x80, port, 0x50);
    Ok(bytes)
}

fn tcp(port: u8, ecn: u8) -> Result<SkBuff> {
    fixture::packet(&frame(port, ecn, 1000 - HEADERS)?)
}

fn set(qdisc: &mut Detached, options: &[(Opt, u64)]) -> Result {
    qdisc.change(
        options
            .iter()
            .flat_map(|(opt, value)| attribute::encode(opt.attr, Some(*value))),
    )
}

crate::any_aqm!(Linux, raqm::Raqm, redtail::RedTail,);

fn qdisc<D: Discipline>(options: &[(Opt, u64)]) -> Result<Detached> {
    let mut qdisc = Detached::new::<Qdisc<Linux, AnyAqm>>(D::KIND.name)?;
    // One queue, whatever the kind's defaults, unless `options` ask for more.
    set(&mut qdisc, &[(FLOW_MODE.erase(), 0), (DIFFSERV.erase(), 0)])?;
    set(&mut qdisc, options)?;
    Ok(qdisc)
}

/// The status of `enqueue`, and how many packets it dropped.
fn offer(qdisc: &mut Detached, skb: SkBuff) -> Result<(u32, usize)> {
    qdisc
        .enqueue(skb)
        .map(|(status, dropped)| (status, dropped.count()))
}

fn fill(qdisc: &mut Detached, ports: &[u8]) -> Result {
    ports
        .iter()
        .try_for_each(|&port| offer(qdisc, tcp(port, 0)?).map(drop))
}

fn next_byte(qdisc: &mut Detached, at: usize) -> Option<u8> {
    qdisc.dequeue().map(|skb| skb.linear()[at])
}

#[kunit_tests(aqm_adapter)]
mod tests {
    use super::*;

    #[test]
    fn packets_leave_in_order_and_the_counts_follow() -> Result {
        let mut qdisc = qdisc::<Raqm>(&[])?;
        fill(&mut qdisc, &[1, 2, 3])?;
        assert_eq!(qdisc.counts(), (3, 3000, 0));
        for port in [Some(1), Some(2), Some(3), None] {
            assert_eq!(next_byte(&mut qdisc, PORT), port);
        }
        assert_eq!(qdisc.counts(), (0, 0, 0));
        Ok(())
    }

    #[test]
    fn a_full_queue_refuses_the_arrival() -> Result {
        let mut qdisc = qdisc::<Raqm>(&[(LIMIT.erase(), 2)])?;
        fill(&mut qdisc, &[1, 2])?;
        assert_eq!(offer(&mut qdisc, tcp(3, 0)?)?, (OVERFLOWED, 1));
        assert_eq!(qdisc.counts(), (2, 2000, 1));
        Ok(())
    }

    #[test]
    fn a_signalled_packet_is_marked_if_it_can_be_and_else_dropped() -> Result {
        let mut qdisc = qdisc::<Raqm>(&SIGNAL_ALL)?;
        assert_eq!(offer(&mut qdisc, tcp(1, ECT)?)?, (QUEUED, 0));
        assert_eq!(next_byte(&mut qdisc, TOS), Some(CE));
        assert_eq!(offer(&mut qdisc, tcp(1, 0)?)?, (CONGESTED, 1));
        let truncated = fixture::packet(&frame(1, ECT, 0)?[..20])?;
        assert_eq!(offer(&mut qdisc, truncated)?, (CONGESTED, 1));
        Ok(())
    }

    #[test]
    fn marking_a_clone_leaves_the_original_alone() -> Result {
        let mut qdisc = qdisc::<Raqm>(&SIGNAL_ALL)?;
        let original = tcp(1, ECT)?;
        assert_eq!(offer(&mut qdisc, fixture::clone(&original)?)?, (QUEUED, 0));
        assert_eq!(next_byte(&mut qdisc, TOS), Some(CE));
        assert_eq!(original.linear()[TOS], ECT);
        Ok(())
    }

    #[test]
    fn a_gso_packet_is_split_and_counted_by_its_segments() -> Result {
        let gso = || fixture::gso_packet(&frame(1, 0, 3500)?, 1000);
        let mut qdisc = qdisc::<Raqm>(&[(SPLIT_GSO.erase(), 1), (LIMIT.erase(), 3)])?;
        assert_eq!(offer(&mut qdisc, gso()?)?, (QUEUED, 1));
        assert_eq!(qdisc.counts(), (3, 3 * 1054, 1));
        qdisc.reset();
        set(&mut qdisc, &[(SPLIT_GSO.erase(), 0)])?;
        assert_eq!(offer(&mut qdisc, gso()?)?, (QUEUED, 0));
        assert_eq!(qdisc.counts(), (1, 3500 + 4 * 54, 1));
        Ok(())
    }

    #[test]
    fn a_smaller_limit_drops_the_peeked_packet_first() -> Result {
        let mut qdisc = qdisc::<Raqm>(&[])?;
        fill(&mut qdisc, &[1, 2, 3, 4])?;
        assert!(qdisc.peek());
        assert_eq!(qdisc.counts(), (4, 4000, 0));
        set(&mut qdisc, &[(LIMIT.erase(), 2)])?;
        assert_eq!(qdisc.counts(), (2, 2000, 2));
        assert_eq!(next_byte(&mut qdisc, PORT), Some(3));
        Ok(())
    }

    #[test]
    fn a_request_with_one_bad_option_changes_nothing() -> Result {
        let mut qdisc = qdisc::<Raqm>(&[])?;
        fill(&mut qdisc, &[1, 2])?;
        assert_eq!(
            set(&mut qdisc, &[(LIMIT.erase(), 1), (FLOWS.erase(), 0)]),
            Err(ERANGE)
        );
        assert_eq!(qdisc.change([9, 0, 8, 0]), Err(EINVAL));
        assert_eq!(qdisc.counts(), (2, 2000, 0));
        Ok(())
    }

    #[test]
    fn at_the_limit_a_sparse_flow_displaces_a_bulk_one() -> Result {
        let mut qdisc = qdisc::<Raqm>(&[(FLOWS.erase(), 1024), (LIMIT.erase(), 4)])?;
        fill(&mut qdisc, &[1, 1, 1, 1])?;
        assert_eq!(offer(&mut qdisc, tcp(2, 0)?)?, (QUEUED, 1));
        assert_eq!(qdisc.counts(), (4, 4000, 1));
        Ok(())
    }

    #[test]
    fn redtail_serves_web_ports_first() -> Result {
        let mut qdisc = qdisc::<RedTail>(&[(redtail::CLASSIFY.erase(), 1)])?;
        fill(&mut qdisc, &[21, 21, 80])?;
        for port in [80, 21, 21] {
            assert_eq!(next_byte(&mut qdisc, PORT), Some(port));
        }
        Ok(())
    }
}
