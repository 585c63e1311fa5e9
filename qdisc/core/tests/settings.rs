// SPDX-License-Identifier: GPL-2.0

//! What a request does to a qdisc's options.

use aqm_core::aqm::law::Law;
use aqm_core::aqm::laws::{nlred::NlRed, raqm::Raqm, red, KINDS};
use aqm_core::uapi::attribute;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::settings::{Refusal, Settings};
use aqm_core::uapi::shared::{
    DiffServ, FlowMode, DIFFSERV, ECN, FLOWS, FLOW_MODE, LIMIT, MEMLIMIT, OVERHEAD, PROFILE, QREF,
    RAW, TARGET,
};
use proptest::prelude::*;

fn with(settings: &Settings, request: &[(Opt, Option<u64>)]) -> Result<Settings, Refusal> {
    settings.with(request.iter().map(|(opt, value)| (opt.attr, *value)))
}

fn raqm(request: &[(Opt, Option<u64>)]) -> Settings {
    with(&Settings::new(Raqm::KIND), request).unwrap()
}

#[test]
fn options_follow_the_profile_until_given_and_again_after_auto() {
    let given = raqm(&[(LIMIT.erase(), Some(7))]);
    let paper = with(&given, &[(PROFILE.erase(), Some(1))]).unwrap();
    assert_eq!((given.get(&ECN), paper.get(&ECN)), (Some(1), Some(0)));
    assert_eq!(paper.get(&LIMIT), Some(7));
    assert_eq!(
        with(&paper, &[(LIMIT.erase(), None)]).unwrap().get(&LIMIT),
        LIMIT.paper
    );
}

#[test]
fn a_papers_qref_holds_unless_target_is_given() {
    assert_eq!(raqm(&[(PROFILE.erase(), Some(1))]).get(&QREF), Some(50));
    assert_eq!(
        raqm(&[(PROFILE.erase(), Some(1)), (TARGET.erase(), Some(5000))]).get(&QREF),
        Some(0)
    );
}

#[test]
fn raw_and_overhead_undo_each_other_unless_given_together() {
    let framing = |settings: &Settings| (settings.value(&RAW), settings.value(&OVERHEAD));
    let both = raqm(&[(RAW.erase(), Some(1)), (OVERHEAD.erase(), Some(4))]);
    assert_eq!(framing(&both), (true, 4));
    assert_eq!(
        framing(&with(&both, &[(OVERHEAD.erase(), Some(18))]).unwrap()),
        (false, 18)
    );
    assert_eq!(
        framing(&with(&both, &[(RAW.erase(), Some(1))]).unwrap()),
        (true, 0)
    );
}

#[test]
fn the_number_of_flows_and_the_flow_mode_follow_each_other() {
    let shape = |settings: &Settings| (settings.value(&FLOWS), settings.value(&FLOW_MODE));
    let mode = |mode: FlowMode| (FLOW_MODE.erase(), Some(mode as u64));
    let flows = |count| (FLOWS.erase(), Some(count));
    assert_eq!(shape(&raqm(&[])), (1024, FlowMode::Triple));
    for one in [flows(1), mode(FlowMode::Blind), (PROFILE.erase(), Some(1))] {
        assert_eq!(shape(&raqm(&[one])), (1, FlowMode::Blind));
    }
    assert_eq!(shape(&raqm(&[flows(64)])), (64, FlowMode::Flows));
    assert_eq!(
        shape(&raqm(&[mode(FlowMode::Triple)])),
        (1024, FlowMode::Triple)
    );
    let single = raqm(&[flows(1), mode(FlowMode::Blind)]);
    assert_eq!(
        shape(&with(&single, &[flows(64)]).unwrap()),
        (64, FlowMode::Flows)
    );
    assert_eq!(
        shape(&with(&single, &[mode(FlowMode::Hosts)]).unwrap()),
        (1024, FlowMode::Hosts)
    );
}

#[test]
fn the_default_memlimit_follows_a_small_machines_memory() {
    for (megabytes, expected) in [
        (0, 4096),
        (64, 1 << 20),
        (2048, 32 << 20),
        (1 << 20, 32 << 20),
    ] {
        let (mut fitted, mut copy) = (Settings::new(Raqm::KIND), Settings::new(Raqm::KIND));
        fitted.fit_memory(megabytes << 20);
        copy.clone_from(&fitted);
        assert_eq!(copy.value(&MEMLIMIT), expected);
        let given = with(&copy, &[(MEMLIMIT.erase(), Some(1 << 30))]).unwrap();
        assert_eq!(given.value(&MEMLIMIT), 1 << 30);
        let auto = with(&given, &[(MEMLIMIT.erase(), None)]).unwrap();
        assert_eq!(
            (auto.value(&MEMLIMIT), auto.given(&MEMLIMIT)),
            (expected, None)
        );
    }
}

#[test]
fn only_tuned_raqm_has_flow_queues_and_tiers_by_default() {
    for (kind, profile) in KINDS.iter().flat_map(|kind| [(kind, 0), (kind, 1)]) {
        let settings = with(&Settings::new(kind), &[(PROFILE.erase(), Some(profile))]).unwrap();
        let expected = match (kind.name, profile) {
            ("raqm", 0) => (FlowMode::Triple, DiffServ::Three),
            _ => (FlowMode::Blind, DiffServ::BestEffort),
        };
        assert_eq!(
            (settings.value(&FLOW_MODE), settings.value(&DIFFSERV)),
            expected
        );
    }
}

#[test]
fn options_above_63_have_a_mask_of_their_own() {
    const FAR: Opt<u32> = Opt::count(100, "far", "An option of the second block.").range(0, 9);
    const KIND: &Kind = &Kind::new("wide", "", "", aqm_core::options![FAR], &[]);
    let settings = with(
        &Settings::new(KIND),
        &[(FAR.erase(), Some(7)), (LIMIT.erase(), Some(5))],
    )
    .unwrap();
    assert_eq!(settings.value(&FAR), 7);
    let dump = Vec::from_iter(settings.dump());
    for attribute in [
        (100, Some(7)),
        (63, Some(1 << LIMIT.attr)),
        (127, Some(1 << 36)),
    ] {
        assert!(dump.contains(&attribute), "{attribute:?}");
    }
}

#[test]
fn crossed_thresholds_are_refused() {
    let request = [(red::MIN.erase(), Some(30)), (red::MAX.erase(), Some(30))];
    let refusal = with(&Settings::new(NlRed::KIND), &request).unwrap_err();
    assert_eq!(refusal.to_string(), "\"min\" must be below \"max\"");
}

#[test]
fn a_value_out_of_range_is_refused_in_words_that_fit_extack() {
    for kind in KINDS {
        for opt in kind.options() {
            let refusal = with(&Settings::new(kind), &[(*opt, Some(opt.max + 1))]).unwrap_err();
            let text = format!("{}: {refusal}", kind.name);
            assert!(
                text.contains(&format!("\"{}\" must be from", opt.word)),
                "{text}"
            );
            assert!(text.len() < 80, "{text}");
        }
    }
}

proptest! {
    #[test]
    fn any_bytes_give_valid_settings_or_a_reason(
        kind in prop::sample::select(KINDS),
        request in prop::collection::vec((0..64u16, prop::option::of(0..300u64)), 0..4),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..2),
    ) {
        let mut bytes: Vec<u8> =
            request.iter().flat_map(|&(attr, value)| attribute::encode(attr, value)).collect();
        for (index, byte) in damage.iter().filter(|_| !request.is_empty()) {
            *index.get_mut(&mut bytes) = *byte;
        }
        match Settings::new(kind).with_attributes(&bytes) {
            Ok(settings) => {
                prop_assert!(kind.options().all(|opt| settings.get(opt).is_none_or(|v| opt.allows(v))));
            }
            Err(refusal) => prop_assert!((10..70).contains(&refusal.to_string().len())),
        }
    }
}
