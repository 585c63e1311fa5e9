// SPDX-License-Identifier: GPL-2.0

//! Loads, differences and dumps, against a map of what the tree should be.

use crate::{Bench, ALLOCATIONS_LEFT};
use aqm_core::class::tree::{Edit, Head, Refused, Sent};
use aqm_core::math::units::Nanos;
use aqm_core::uapi::tree::{MAX_CLASSES, MAX_LEVELS};
use aqm_tc::tree::{load, parse_class, parse_prefix, Class, Prefix, Select};
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

fn class(id: u32, parent: u32, prefixes: &[&str]) -> Class {
    let mut prefixes = Vec::from_iter(prefixes.iter().map(|text| parse_prefix(text).unwrap()));
    prefixes.sort();
    Class {
        id,
        parent,
        prefixes,
        ..Class::default()
    }
}

fn is_valid(classes: &BTreeMap<u32, Class>) -> bool {
    let mut prefixes = BTreeSet::new();
    classes.values().all(|class| {
        let path = std::iter::successors(Some(class), |class| classes.get(&class.parent));
        path.take(MAX_LEVELS as usize).any(|it| it.parent == 0)
            && class.prefixes.iter().all(|prefix| prefixes.insert(*prefix))
    })
}

/// Few enough addresses that prefixes nest and collide, in and around IPv4's range.
fn random_prefix(random: &mut fastrand::Rng, least: u8) -> Prefix {
    let base = [0, 0xffff_0a00_0000, 0x2001 << 112, 0xffff_0000_0000][random.usize(..4)];
    let length = [0, 64, 96, 104, 122, 124, 126, 128][random.usize(..8)].max(least);
    let mask = u128::MAX.checked_shl(128 - u32::from(length)).unwrap_or(0);
    Prefix::new((base | random.u128(..256)) & mask, length).unwrap()
}

fn random_class(random: &mut fastrand::Rng, ids: &[u32]) -> Class {
    let rate = |random: &mut fastrand::Rng| [0, 1000, 1_250_000_000_000][random.usize(..3)];
    let max = rate(random);
    Class {
        id: random.u32(1..24) * [1, 0x0aaa_aaaa][random.usize(..2)],
        parent: *ids.get(random.usize(..=ids.len())).unwrap_or(&0),
        name: "é".repeat(random.usize(..4)),
        min: rate(random).min(max),
        max,
        weight: [0, 10u64.pow(10), 10u64.pow(18)][random.usize(..3)],
        prefixes: Vec::from_iter((0..random.usize(..3)).map(|_| random_prefix(random, 0))),
    }
}

#[test]
fn any_edit_is_applied_whole_or_refused_whole_and_strands_no_packet() {
    let (mut applied, mut refused) = (0, 0);
    for seed in 0..150 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (mut bench, mut model) = (Bench::new(), BTreeMap::<u32, Class>::new());
        let mut queued = BTreeMap::<u32, u32>::new();
        let send = |bench: &mut Bench, queued: &mut BTreeMap<u32, u32>| match crate::next(
            &mut bench.tree,
            bench.now,
        ) {
            Ok(class) => {
                let left = queued.remove(&class).expect("it has a packet") - 1;
                queued.extend((left != 0).then_some((class, left)));
                let sent = Sent {
                    wire: 1514,
                    length: 1514,
                    segments: 1,
                    sojourn: Nanos::ZERO,
                    hosts: 1,
                };
                let head = if left == 0 { Head::Empty } else { Head::Bulk };
                bench.tree.sent(class, &sent, head, bench.now).unwrap();
            }
            Err(wake) => bench.now = wake.expect("a class that waits has a timer"),
        };
        for _ in 0..60 {
            let ids = Vec::from_iter(model.keys().copied());
            let changes = (0..random.usize(..4)).map(|_| random_class(random, &ids));
            let mut changes = BTreeMap::from_iter(changes.map(|class| (class.id, class)));
            let deleted = ids.iter().filter(|id| !changes.contains_key(id));
            let deleted = Vec::from_iter(deleted.copied().filter(|_| random.u8(..10) == 0));
            let mut next = model.clone();
            next.retain(|id, _| !deleted.contains(id));
            next.extend(changes.clone());
            let is_whole = random.bool();
            if is_whole {
                changes = next.clone();
            }
            let mut changes = Vec::from_iter(changes.into_values());
            random.shuffle(&mut changes);

            ALLOCATIONS_LEFT
                .set([usize::MAX, random.usize(..12)][usize::from(random.u8(..5) == 0)]);
            let result = bench.load(&changes, (!is_whole).then_some(&deleted));
            ALLOCATIONS_LEFT.set(usize::MAX);
            if result != Err(Refused::NoMemory) {
                assert_eq!(result.is_ok(), is_valid(&next), "seed {seed}: {result:?}");
            }
            match result {
                Ok(()) => (model, applied) = (next, applied + 1),
                Err(_) => refused += 1,
            }
            assert_eq!(bench.classes(), Vec::from_iter(model.values().cloned()));

            for _ in 0..8 {
                let address = random_prefix(random, 128).address();
                let all = model
                    .values()
                    .flat_map(|it| it.prefixes.iter().map(|p| (p, it.id)));
                let longest = all.filter(|(prefix, _)| prefix.contains(address));
                let expected = longest.max_by_key(|(prefix, _)| prefix.length());
                let found = bench.select(Select::Address(std::net::Ipv6Addr::from(address).into()));
                assert_eq!(found.0, expected.map_or(0, |it| it.1), "seed {seed}");
                let halves = [(address >> 64) as u64, address as u64];
                let class = bench.tree.class_of_address(halves).map_or(0, |it| it.0);
                *queued.entry(class).or_default() += 1;
                let head = [Head::Bulk, Head::Sparse][random.usize(..2)];
                bench.tree.set_head(class, head, bench.now);
            }
            (0..8).for_each(|_| send(&mut bench, &mut queued));
        }
        while !queued.is_empty() {
            send(&mut bench, &mut queued);
        }
        assert_eq!(crate::next(&mut bench.tree, bench.now), Err(None));
    }
    assert!(applied > 2000 && refused > 2000, "{applied}, {refused}");
}

#[test]
fn a_mistake_is_named() {
    let chain = |levels| Vec::from_iter((1..=levels).map(|id| class(id, id - 1, &[])));
    let backwards = Class {
        min: 2000,
        max: 1000,
        ..class(0x1a, 0, &[])
    };
    let mut bench = Bench::new();
    bench.load(&chain(MAX_LEVELS), None).unwrap();
    for (classes, text) in [
        (chain(33), "class :21 is in a loop, or below 32 levels"),
        (
            vec![class(1, 1, &[])],
            "class :1 is in a loop, or below 32 levels",
        ),
        (vec![class(1, 7, &[])], "class :1 would have no parent"),
        (
            vec![class(2, 0, &[]); 2],
            "class :2 is given twice, or has no id",
        ),
        (
            vec![class(0, 0, &[])],
            "class :0 is given twice, or has no id",
        ),
        (vec![backwards], "class :1a has \"min\" above \"max\""),
        (
            vec![class(1, 0, &["10.0.0.0/8"]), class(2, 1, &["10.0.0.0/8"])],
            "have the same \"ip\"",
        ),
    ] {
        let refusal = bench.load(&classes, None).unwrap_err().to_string();
        assert!(refusal.ends_with(text), "{refusal}");
    }
    assert_eq!(bench.classes(), chain(MAX_LEVELS));
}

fn subscribers(count: u32) -> Vec<Class> {
    let subscriber = |id: u32| Class {
        prefixes: Vec::from_iter(Prefix::new(0xffff_6440_0000 + u128::from(id), 128)),
        max: 12_500_000,
        ..class(id, id / 64, &[])
    };
    (1..=count).map(subscriber).collect()
}

#[test]
fn the_largest_tree_loads_and_one_more_class_is_refused_at_once() {
    let (mut bench, mut classes) = (Bench::new(), subscribers(MAX_CLASSES + 1));
    let refusal = bench.request(&load(1, &classes, None)[0]).unwrap_err();
    assert_eq!(refusal.to_string(), "a tree has at most 250000 classes");
    let last = classes.pop().unwrap();
    bench.load(&classes, None).unwrap();
    assert_eq!(bench.load(&[last], Some(&[])), Err(refusal));
    assert!(bench.classes() == classes);
    assert_eq!(
        bench.select(Select::Id(200_000)),
        (200_000, vec![48, 3125, 200_000])
    );
    assert_eq!(bench.select(Select::Active), (0, vec![]));
}

#[test]
fn an_unfinished_load_changes_nothing_and_gives_way_to_the_next() {
    let (mut bench, old, new) = (Bench::new(), subscribers(3), subscribers(5000));
    bench.load(&old, None).unwrap();
    let [first, second] = [7, 8].map(|number| load(number, &new, None));
    let (last, start) = first.split_last().unwrap();
    start.iter().for_each(|part| bench.request(part).unwrap());
    assert_eq!(bench.classes(), old);
    bench.request(&second[0]).unwrap();
    bench.request(last).unwrap_err();
    assert_eq!(bench.classes(), old);
    (second[1..].iter()).for_each(|part| bench.request(part).unwrap());
    assert!(bench.classes() == new);
    assert_eq!(bench.dump()[0].load, Some(8));

    // A part is lost.
    bench.request(&first[0]).unwrap();
    bench.request(last).unwrap_err();
}

#[test]
fn a_change_of_one_class_keeps_what_it_does_not_name() {
    let mut bench = Bench::new();
    let mut change = |id, parent, words: &str| {
        let attributes = &parse_class(&Vec::from_iter(words.split_whitespace()), None).unwrap();
        let edit = Edit::Class {
            id,
            parent,
            attributes,
        };
        edit.apply(&mut bench).unwrap();
        bench.dump().pop().unwrap().text()
    };
    change(1, Some(0), "");
    let words = "name a min 1Mbit max 5Mbit weight 0.5 ip 10.0.0.0/8 ip 2001:db8::/32 ";
    assert_eq!(change(2, Some(1), words), words);
    assert_eq!(change(2, None, "max 9mbit"), words.replace("5M", "9M"));
    let words = "min none weight none ip 10.0.0.1";
    assert_eq!(change(2, None, words), "name a max 9Mbit ip 10.0.0.1 ");
    let words = "max unlimited ip none name \u{1b}[2J";
    assert_eq!(change(2, None, words), "name \"\\u{1b}[2J\" ");
    assert_eq!(bench.classes()[1].parent, 1);
}

#[test]
fn a_class_with_many_prefixes_is_listed_whole() {
    let mut bench = Bench::new();
    for count in [63, 64, 65, 1024] {
        let mut classes = [class(1, 0, &[]), class(2, 0, &["10.0.0.1"])];
        classes[0].prefixes = (0..count).filter_map(|n| Prefix::new(n, 128)).collect();
        bench.load(&classes, None).unwrap();
        assert_eq!(bench.classes(), classes);
    }
}

proptest! {
    #[test]
    fn a_damaged_load_is_refused_or_gives_a_valid_tree(
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let (mut bench, old) = (Bench::new(), subscribers(2));
        bench.load(&old, None).unwrap();
        let new = [class(3, 1, &["10.0.0.0/8"]), class(4, 3, &["::1"])];
        let mut request = load(1, &new, Some(&[2])).remove(0);
        for (place, byte) in damage {
            *place.get_mut(&mut request) = byte;
        }
        let result = bench.request(&request);
        let classes = bench.classes();
        prop_assert!(result.is_ok() || classes == old);
        prop_assert!(is_valid(&classes.into_iter().map(|it| (it.id, it)).collect()));
    }
}
