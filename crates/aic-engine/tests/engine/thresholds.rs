//! A threshold against the rules that it stands for.

use crate::model::{Item, Model, clause, costs, quota, threshold_models};
use crate::search::{compare, compare_conflicts, methods};
use crate::seeded;
use aic_engine::{Limits, Lit, Method, Program, RuleView, Search, Semantics, ThresholdView};
use proptest::collection::vec;
use proptest::prelude::*;

#[test]
fn a_threshold_is_stored_with_one_term_for_each_atom() {
    let mut program = Program::new(vec![1; 3]);
    let terms = [(Lit::stays(1), 2), (Lit::flips(0), 9), (Lit::flips(1), 1), (Lit::stays(7), 2), (Lit::flips(2), 0)];
    let id = program.add_threshold([&[Lit::flips(2)][..]], &terms, 6, &[&[1, 0, 7], &[]]);

    let terms = vec![(Lit::flips(0), 3), (Lit::stays(1), 1)];
    let when = [Lit::flips(2)];
    let stored = ThresholdView { when: vec![&when], terms, at_least: 3, heads: vec![&[0, 1], &[]] };
    assert_eq!(program.threshold(id), Some(stored));
}

#[test]
fn a_bound_out_of_reach_makes_a_vacuous_rule() {
    let mut program = Program::new(vec![1]);
    let id = program.add_threshold([], &[(Lit::stays(0), 1)], 2, &[&[0]]);
    assert_eq!(program.threshold(id), None);
    assert_eq!(program.rule(id), RuleView::Rule { when: vec![&[]], does: &[], keeps: &[] });
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn thresholds_are_exact(
        model in threshold_models(1..=6), method in methods(), first in 0..8usize, formula in vec(clause(7), 0..4),
    ) {
        compare(&model, method, first, &formula);
    }

    #[test]
    fn their_conflicts_multiply_out(model in threshold_models(1..=6), method in methods(), index in 0..4usize) {
        compare_conflicts(&model, Semantics::STRICTEST_FIRST[index], method);
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_lone_quota_is_exact(
        costs in costs(7), item in quota(Just(127)), first in 0..8usize, formula in vec(clause(7), 0..4),
    ) {
        compare(&Model { costs, items: vec![item] }, Method::Fastest, first, &formula);
    }

    /// With too many repairs for a table, so that formulas rank and count them.
    #[test]
    fn a_larger_quota_agrees_with_the_solver(costs in costs(12), item in quota(Just(4095)), max in 1..20usize) {
        let program = Model { costs, items: vec![item] }.program();
        let [a, b] = [Method::Fastest, Method::Solver].map(|method| {
            let mut search = Search::with_method(&program, Semantics::Justified, Limits::default(), method)?;
            let admits = [Lit::flips(0), Lit::stays(0)].map(|lit| search.admits(&[vec![lit]]));
            Ok::<_, aic_engine::Error>((admits, search.tied()?, search.cheapest(Some(max))?, search.count()?))
        });
        prop_assert_eq!(a.unwrap(), b.unwrap());
    }

    #[test]
    fn a_threshold_equals_its_rules(model in threshold_models(7..=9), index in 0..7usize) {
        let items = model.judge().rules.into_iter().map(Item::Rule).collect();
        let expanded = Model { costs: model.costs.clone(), items };
        let [a, b] = [model, expanded].map(|model| {
            let program = model.program();
            Search::new(&program, Semantics::ALL[index], Limits::default())?.cheapest(Some(20))
        });
        prop_assert_eq!(a.unwrap(), b.unwrap());
    }
}
