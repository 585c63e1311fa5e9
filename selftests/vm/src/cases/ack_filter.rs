// SPDX-License-Identifier: GPL-2.0

//! The ACK filter, on real frames.

use crate::bench::frame::{Offload, Wrapping, ECE};
use crate::bench::Ack;
use crate::cases::prelude::*;

inventory::submit!(File(|suite| {
    suite
        .each(Stock, only_redundant_acks_are_dropped, kinds_and_flows())
        .sample(2);
}));

const SACK: &[u8] = &[1, 1, 5, 10, 0, 1, 0, 0, 0, 1, 5, 0];
const ACCURATE_ECN: &[u8] = &[172, 8, 0, 0, 1, 0, 0, 9];
const EXPERIMENT: &[u8] = &[253, 4, 0xab, 0xcd];

/// The ACK in the middle of a row, which is the one that carries news.
const NEWS: u16 = 5;
const COUNT: u16 = 12;
const LONG: usize = 1514;

/// Queues a row of ACKs behind a long packet, and gives the places of those that arrive. That one
/// waits too, behind another on the link: an enqueue never drops a qdisc's only packet.
fn survivors(bench: &mut Bench, wrapping: Wrapping, news: Ack) -> Result<Vec<u16>> {
    let before = bench.near.subject()?;
    bench.source.burst(Frame::udp(LONG), 2)?;
    for place in 0..COUNT {
        let ack = if place == NEWS { news } else { Ack::nth(place) };
        (bench.source).send_bytes(Offload::default(), &ack.bytes(wrapping))?;
    }
    let arrivals = bench.drain()?;
    let acks = arrivals.iter().filter(|it| it.bytes.len() < LONG);
    let places = Vec::from_iter(acks.map(|it| Ack::place(&it.bytes)));
    let after = bench.near.subject()?;
    let missing = u64::from(COUNT) - places.len() as u64;
    for stat in [&shared::ACK_DROPS, &shared::DROPPED] {
        let counted = after.stat(stat) - before.stat(stat);
        ensure!(counted == missing, "{} {counted}: {places:?}", stat.key);
    }
    ensure!(places.is_sorted(), "reordered: {places:?}");
    Ok(places)
}

fn only_redundant_acks_are_dropped(subject: &Subject) -> Result<()> {
    let plain = Ack::nth(NEWS);
    let with = |options| Ack { options, ..plain };
    let number = Ack::nth(NEWS - 1).number;
    let news = [
        ("SACK", with(SACK)),
        ("AccECN", with(ACCURATE_ECN)),
        ("an unknown option", with(EXPERIMENT)),
        (
            "ECE",
            Ack {
                flags: ECE,
                ..plain
            },
        ),
        ("a duplicate", Ack { number, ..plain }),
    ];
    let mut bench = Bench::bare("")?;
    for (word, kept) in [
        ("no-ack-filter", COUNT),
        ("ack-filter", 2),
        ("ack-filter-aggressive", 1),
    ] {
        bench.patient(subject, &format!("bandwidth 400kbit {word}"))?;
        for wrapping in [Wrapping::Ipv4, Wrapping::Ipv6] {
            let places = survivors(&mut bench, wrapping, plain)?;
            ensure!(
                places == Vec::from_iter(COUNT - kept..COUNT),
                "{word} over {wrapping} left {places:?}"
            );
            for (what, ack) in news {
                let places = survivors(&mut bench, wrapping, ack)?;
                let is_thinned = places.len() < COUNT.into();
                ensure!(
                    places.contains(&NEWS)
                        && places.ends_with(&[COUNT - 1])
                        && is_thinned == (kept < COUNT),
                    "{word} over {wrapping}, with {what} at {NEWS}, left {places:?}"
                );
            }
        }
    }
    Ok(())
}
