// SPDX-License-Identifier: GPL-2.0

//! Seeded messages, well formed or not: each is applied whole, or refused whole with a reason.
//! They are sent as root and as `nobody` in a user namespace, and all options are read back.

use crate::bench::modules::{is_loaded, MODULE};
use crate::bench::subject::any_value;
use crate::bench::values::{encode, Values};
use crate::cases::prelude::*;
use crate::harness::guest::unprivileged;
use aqm_core::{uapi::kind::Kind, uapi::settings::Settings};
use aqm_netlink::attribute::encode as attribute;
use fastrand::Rng;

inventory::submit!(File(|suite| {
    suite
        .each(Debug, a_message_is_applied_or_refused_whole, kinds())
        .cost(8)
        .sample(2);
    suite
        .each(Debug, so_is_one_from_a_user_namespace, kinds())
        .cost(10)
        .sample(1);
    suite.add(Debug, options_of_any_length_are_safe).cost(3);
}));

/// Enough to draw each way of being malformed about twenty times.
const MESSAGES: u32 = 400;

/// Some of a kind's options, each in range or `auto`. They may contradict each other.
pub fn any_request(kind: &Kind, random: &mut Rng) -> Values {
    let mut options = Vec::from_iter(kind.options());
    random.shuffle(&mut options);
    options.truncate(random.usize(1..6));
    let mut request = Values::from_iter(options.iter().map(|opt| {
        (
            opt.attr,
            Some(any_value(opt, random)).filter(|_| random.u8(..4) != 0),
        )
    }));
    // The largest tables are slow to allocate under the sanitizers, and have a case of their own.
    if let Some(Some(flows)) = request.get_mut(&shared::FLOWS.attr) {
        *flows = (*flows).min(2048);
    }
    request
}

/// Bytes that no module may accept, to follow a valid request.
fn malformed_suffix(kind: &Kind, request: &Values, random: &mut Rng) -> Vec<u8> {
    let options = Vec::from_iter(kind.options());
    let opt = options[random.usize(..options.len())];
    let mut one = encode([(opt.attr, Some(opt.min))]);
    match random.u8(..7) {
        0 => {
            let length = [1, 2, 3, 5, 7, 9, 12, 16, 1000][random.usize(..9)];
            attribute(opt.attr, &vec![1; length])
        }
        1 => encode(request.clone().into_iter().take(1)),
        2 => encode([(
            [0, 31, 56, 62, 63, 64, 0x3fff][random.usize(..7)],
            Some(random.u64(..)),
        )]),
        3 => {
            let extremes = [
                opt.min.wrapping_sub(1),
                opt.max + 1,
                1 << 63,
                u64::MAX,
                u32::MAX.into(),
            ];
            let outside = extremes.into_iter().filter(|&value| !opt.allows(value));
            encode([(opt.attr, random.choice(Vec::from_iter(outside)))])
        }
        4 => one[..random.usize(1..one.len())].into(),
        5 => {
            let length: u16 = [0, 1, 3, 13, 0x7fff, 0xffff][random.usize(..6)];
            one[..2].copy_from_slice(&length.to_ne_bytes());
            one
        }
        _ => attribute(opt.attr | libc::NLA_F_NESTED as u16, &one),
    }
}

fn a_message_is_applied_or_refused_whole(subject: &Subject) -> Result<()> {
    let (kind, mut random) = (subject.kind, random());
    let mut bench = Bench::new(kind.name)?;
    let (mut settings, mut applied) = (Settings::new(kind), 0);
    for index in 0..MESSAGES {
        let request = any_request(kind, &mut random);
        let mut bytes = encode(request.clone());
        let malformed = random.u8(..5) < 2;
        if malformed {
            bytes.extend(malformed_suffix(kind, &request, &mut random));
        } else if random.u8(..4) == 0 {
            let place = random.usize(..bytes.len());
            bytes[place] ^= 1 << random.u8(..8);
        }
        // One in eight makes a new qdisc, which must leave the old one alone if it fails.
        let (anew, netlink) = (random.u8(..8) == 0, &mut bench.near.netlink);
        let handle = netlink.qdiscs()?[0].handle;
        let (expected, answer) = if anew || handle != HANDLE {
            let other = if handle == HANDLE {
                OTHER_HANDLE
            } else {
                HANDLE
            };
            (
                Settings::new(kind).with_attributes(&bytes),
                netlink.graft(other, kind.name, &bytes),
            )
        } else {
            (
                settings.with_attributes(&bytes),
                netlink.change(kind.name, &bytes),
            )
        };
        let message = format!("message {index}, {bytes:02x?},");
        match (expected, answer) {
            (Ok(next), Ok(())) if !malformed => (settings, applied) = (next, applied + 1),
            (Err(_), Err(refused)) => {
                ensure!(refused.reason.is_some(), "{message} got no reason")
            }
            (_, answer) => bail!("{message} got {answer:?}"),
        }
        let dumped = netlink.qdiscs()?[0].options();
        ensure!(
            dumped == Values::from_iter(settings.dump()),
            "{message} left {dumped:?}"
        );
        bench.source.send(
            Frame::udp(200)
                .to_port(random.u16(..8))
                .times(random.usize(1..3)),
        )?;
    }
    expect(
        "the share applied",
        f64::from(applied) / f64::from(MESSAGES),
        0.25..0.75,
    )?;
    bench.near.netlink.delete_root()?;
    bench.near.netlink.graft(HANDLE, kind.name, &[])?;
    bench.carries_traffic()
}

fn so_is_one_from_a_user_namespace(subject: &Subject) -> Result<()> {
    if !is_loaded(MODULE)? {
        Bench::new(subject.kind.name)?;
    }
    unprivileged(|| a_message_is_applied_or_refused_whole(subject))
}

fn options_of_any_length_are_safe() -> Result<()> {
    let (mut bench, mut random) = (Bench::bare("")?, random());
    for subject in kinds() {
        bench.near.root(subject.kind.name)?;
        let netlink = &mut bench.near.netlink;
        let before = netlink.subject()?.options();
        netlink.change(subject.kind.name, &[])?;
        for length in (1..24).chain([4095, 65_000]) {
            let noise = Vec::from_iter((0..length).map(|_| random.u8(128..)));
            let errno = netlink
                .change(subject.kind.name, &noise)
                .err()
                .map(|refused| refused.errno);
            ensure!(
                matches!(errno, Some(libc::EINVAL | libc::EOPNOTSUPP)),
                "{length} bytes of noise got {errno:?}"
            );
        }
        ensure!(
            netlink.subject()?.options() == before,
            "noise changed {subject}"
        );
    }
    Ok(())
}
