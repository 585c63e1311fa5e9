// SPDX-License-Identifier: GPL-2.0

//! The decoders, on replies that no kernel is needed for.

use aqm_netlink::attribute::encode as attribute;
use aqm_netlink::reply::{replies, Content};
use aqm_netlink::{Filter, Link, Mac, Neighbour, Qdisc};
use proptest::collection::vec;
use proptest::prelude::*;

fn message(sort: u16, flags: u16, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u32 + 16).to_ne_bytes();
    [
        &length[..],
        &sort.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        body,
    ]
    .concat()
}

/// A `struct tcmsg`, a kind, options that are no attributes, and 2^32 packets.
fn foreign_qdisc() -> Vec<u8> {
    let stats = [
        attribute(1, &[0; 16]),
        attribute(8, &(1u64 << 32).to_ne_bytes()),
    ];
    let attributes = [
        attribute(1, b"sfq\0"),
        attribute(2, &[0xff; 7]),
        attribute(7, &stats.concat()),
    ];
    [vec![0; 20], attributes.concat()].concat()
}

/// `-EINVAL`, the request, and a reason.
fn refusal() -> Vec<u8> {
    let request = message(36, 0, &[0; 20]);
    let body = [
        &(-22i32).to_ne_bytes()[..],
        &request,
        &attribute(1, b"too slow\0"),
    ];
    message(2, 0x200, &body.concat())
}

#[test]
fn a_qdisc_with_unreadable_options_is_still_listed() {
    let qdisc = Qdisc::decode(&foreign_qdisc()).unwrap();
    assert_eq!(
        (qdisc.kind.as_str(), qdisc.counters.sent_packets),
        ("sfq", 1 << 32)
    );
}

#[test]
fn a_refusal_keeps_its_reason() {
    let datagram = refusal();
    let content = replies(&datagram).next().unwrap().content;
    assert!(matches!(content, Content::End { errno: 22, text: Some(text) } if text == "too slow"));
}

#[test]
fn only_one_station_s_address_counts_as_a_neighbour_s() {
    let decode = |family: i32, address: &[u8], mac: &[u8]| {
        let header = [&[family as u8, 0, 0, 0][..], &7u32.to_ne_bytes(), &[0; 4]].concat();
        Neighbour::decode(&[header, attribute(1, address), attribute(2, mac)].concat())
    };
    let station = [2, 0, 0, 0, 0xab, 1];
    let found = decode(libc::AF_INET, &[192, 0, 2, 1], &station).unwrap();
    assert_eq!((found.device, found.address), (7, [192, 0, 2, 1].into()));
    assert_eq!(found.mac.unwrap().to_string(), "02:00:00:00:ab:01");
    for mac in [&[0x33, 0x33, 0, 0, 0, 1][..], &[0; 6], &[10, 0, 0, 1]] {
        assert_eq!(decode(libc::AF_INET6, &[0xff; 16], mac).unwrap().mac, None);
    }
    assert_eq!(decode(libc::AF_BRIDGE, &[192, 0, 2, 1], &station), None);
    assert_eq!(Mac::parse("2-0-00-00-AB-01"), Some(Mac(station)));
    for text in [
        "",
        "02:00:00:00:ab",
        "02:00:00:00:ab:001",
        "+2:0:0:0:0:1",
        "1:2:3:4:5:6:7:8",
    ] {
        assert_eq!(Mac::parse(text), None, "{text}");
    }
}

proptest! {
    #[test]
    fn damaged_replies_never_panic_or_loop(
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..12),
        cut in 0..40usize,
        noise in vec(any::<u8>(), 0..64),
    ) {
        let mut datagram = [message(36, 0, &foreign_qdisc()), refusal(), noise].concat();
        for (index, byte) in damage {
            *index.get_mut(&mut datagram) = byte;
        }
        datagram.truncate(datagram.len() - cut);
        for (count, reply) in replies(&datagram).enumerate() {
            prop_assert!(count < datagram.len() / 16);
            if let Content::Object(body) = reply.content {
                let _ = (Qdisc::decode(body), Link::decode(body), Filter::decode(body));
                let _ = Neighbour::decode(body);
            }
        }
    }
}
