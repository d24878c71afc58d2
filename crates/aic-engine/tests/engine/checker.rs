//! The checker's verdicts and the flaws it names, and the reasons that `explain` gives.

use crate::model::{Item, Judge, Model, Rule, models, threshold_models};
use crate::{members, seeded, set_of, subsets};
use aic_engine::{Flaw, Limits, Semantics, check, explain};
use proptest::prelude::*;

fn is_true_flaw(flaw: &Flaw, model: &Model, judge: &Judge, set: u32, semantics: Semantics) -> bool {
    let is_part = |atoms: &[u32]| !atoms.is_empty() && set_of(atoms) & !set == 0;
    match flaw {
        Flaw::Violated { rule, pair } => {
            let item = &model.items[*rule as usize];
            let only = pair.map_or(set, |(a, b)| set | !set_of(&[a, b]));
            pair.is_some() == matches!(item, Item::Group(..)) && item.rules().iter().any(|rule| rule.is_violated(only))
        }
        Flaw::Unneeded(atoms) => is_part(atoms) && judge.is_weak(set & !set_of(atoms)),
        Flaw::Unsupported(atom) => is_part(&[*atom]) && !judge.is_supported(*atom, set),
        Flaw::Circular(atoms) => is_part(atoms) && judge.is_closed(set & !set_of(atoms), set, semantics),
    }
}

fn compare(model: &Model, partial: bool) {
    let (program, whole) = (model.program(), model.judge());
    for set in subsets(model.everything()) {
        let counts = |rule: &&Rule| !(partial && rule.is_violated(0) && rule.is_violated(set));
        let judge = Judge::new(whole.rules.iter().filter(counts).cloned().collect());
        for semantics in Semantics::ALL {
            let flaw = check(&program, &members(set), semantics, partial, Limits::default());
            let context = format!("{flaw:?} for {:?} under {semantics:?}", members(set));
            match flaw.unwrap() {
                None => assert!(judge.is_repair(set, semantics), "{context}"),
                Some(flaw) => {
                    assert!(!judge.is_repair(set, semantics), "{context}");
                    assert!(is_true_flaw(&flaw, model, &judge, set, semantics), "{context}");
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(1200))]

    #[test]
    fn check_follows_the_definitions(model in prop_oneof![models(1..=6), threshold_models(1..=6)]) {
        compare(&model, false);
    }

    #[test]
    fn a_partial_check_disregards_what_is_left_alone(model in prop_oneof![models(1..=5), threshold_models(1..=5)]) {
        compare(&model, true);
    }

    #[test]
    fn any_set_gets_one_true_reason_for_each_atom(model in prop_oneof![models(1..=7), threshold_models(1..=7)], set in any::<u32>()) {
        let set = set & model.everything();
        let reasons = explain(&model.program(), &members(set), &());
        let mut atoms: Vec<u32> = reasons.iter().map(|reason| reason.atom).collect();
        atoms.sort_unstable();
        prop_assert_eq!(atoms, members(set));
        for reason in reasons {
            prop_assert_eq!(set_of(&reason.causes) & !set, 0);
            prop_assert!(reason.offered || !model.judge().is_supported(reason.atom, set));
            let Some(id) = reason.rule else { continue };
            let calls = |rule: &Rule| match reason.offered {
                true => rule.does >> reason.atom & 1 == 1,
                false => rule.is_violated(set & !(1 << reason.atom)),
            };
            prop_assert!(model.items[id as usize].rules().iter().any(calls));
        }
    }

    #[test]
    fn a_normalized_repair_is_explained_without_a_circle(model in prop_oneof![models(1..=7), threshold_models(1..=7)]) {
        for set in model.repairs(Semantics::Normalized) {
            let mut before = 0;
            for reason in explain(&model.program(), &members(set), &()) {
                prop_assert_eq!(set_of(&reason.causes) & !before, 0);
                let rules = model.items[reason.rule.unwrap() as usize].rules();
                prop_assert!(rules.iter().any(|rule| rule.supports(reason.atom, set)));
                before |= 1 << reason.atom;
            }
            prop_assert_eq!(before, set);
        }
    }
}
