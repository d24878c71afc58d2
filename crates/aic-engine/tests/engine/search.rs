//! Every answer of a search, by every method, against the repairs that trying all sets gives.

use crate::model::{
    Clause, Item, Model, Rule, cascading_models, clause, costs, group, layered_models, models, two_way_models,
};
use crate::{members, seeded, set_of};
use aic_engine::{Limits, Listing, Lit, Method, Search, Semantics};
use proptest::collection::vec;
use proptest::prelude::*;

fn sets(model: &Model, listing: &Listing) -> Vec<u32> {
    for repair in &listing.repairs {
        assert!(repair.optimal && repair.atoms.is_sorted());
        assert_eq!(repair.cost, model.cost(set_of(&repair.atoms)));
    }
    listing.repairs.iter().map(|repair| set_of(&repair.atoms)).collect()
}

/// Asks one search all the questions, starting at `first`, since each leaves state for the next.
pub fn compare(model: &Model, method: Method, first: usize, formula: &[Clause]) {
    let program = model.program();
    for semantics in Semantics::ALL {
        let wanted = model.repairs(semantics);
        let limits = Limits::default();
        let mut search = Search::with_method(&program, semantics, limits, method).unwrap();
        for question in (first..first + 8).map(|question| question % 8) {
            let context = format!("question {question} under {semantics:?}");
            match question {
                0..=2 => {
                    let max = [1, 2 + first, first % 3][question];
                    let listing = search.cheapest(Some(max)).unwrap();
                    assert_eq!(sets(model, &listing), wanted[..max.min(wanted.len())], "{context}");
                    assert_eq!(listing.more, wanted.len() > max, "{context}");
                }
                3 => {
                    let is_tied = matches!(wanted[..], [a, b, ..] if model.cost(a) == model.cost(b));
                    assert_eq!(search.tied(), Ok(is_tied), "{context}");
                }
                4 => {
                    for part in formula.chunks(1).chain([formula]) {
                        let cnf: Vec<Vec<Lit>> = part.iter().map(|clause| clause.lits()).collect();
                        let admits = wanted.iter().any(|&set| part.iter().all(|c| c.holds(set)));
                        assert_eq!(search.admits(&cnf), Ok(admits), "{context}");
                    }
                }
                5 => assert_eq!(search.is_repairable(), Ok(!wanted.is_empty()), "{context}"),
                6 => assert_eq!(search.count(), Ok(wanted.len().into()), "{context}"),
                _ => {
                    let listing = search.cheapest(None).unwrap();
                    assert_eq!(sets(model, &listing), wanted, "{context}");
                    assert!(!listing.more, "{context}");
                }
            }
        }
    }
}

/// The repairs of each conflict are those of its violations alone, and multiply out to the whole.
pub fn compare_conflicts(model: &Model, semantics: Semantics, method: Method) {
    let (program, judge) = (model.program(), model.judge());
    let mut search = Search::with_method(&program, semantics, Limits::default(), method).unwrap();
    let unrepairable = search.unrepairable().unwrap();
    let (mut product, mut violations) = (vec![0], Vec::new());
    for conflict in 0..search.conflict_count() {
        let first = sets(model, &search.cheapest_of(conflict, Some(2)).unwrap());
        let mut all = sets(model, &search.cheapest_of(conflict, None).unwrap());
        model.sort(&mut all);
        assert_eq!(first, all[..all.len().min(2)]);
        assert_eq!(unrepairable.contains(&conflict), all.is_empty());
        assert_eq!(search.dead_end(conflict).unwrap().is_empty(), !all.is_empty());

        let own = search.violations(conflict);
        assert!(!own.is_empty());
        for &set in &all {
            let mut rules = own.iter().flat_map(|&id| model.items[id as usize].rules());
            assert!(!rules.any(|rule| rule.is_violated(set)));
            let is_left_alone = |rule: &&Rule| rule.is_violated(0) && rule.is_violated(set);
            let rest = judge.rules.iter().filter(|rule| !is_left_alone(rule)).cloned().collect();
            assert!(crate::model::Judge::new(rest).is_repair(set, semantics));
        }
        violations.extend(own);
        product = product.iter().flat_map(|a| all.iter().map(move |b| a | b)).collect();
    }
    model.sort(&mut product);
    assert_eq!(product, model.repairs(semantics));
    violations.sort_unstable();
    let is_violated = |item: &Item| item.rules().iter().any(|rule| rule.is_violated(0));
    let ids = (0..).zip(&model.items).filter(|(_, item)| is_violated(item)).map(|(id, _)| id);
    assert_eq!(violations, ids.collect::<Vec<u32>>());
}

pub fn methods() -> impl Strategy<Value = Method> {
    prop_oneof![Just(Method::Fastest), Just(Method::Kernel), Just(Method::Solver)]
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn the_fastest_method_is_exact(
        model in models(1..=7), first in 0..8usize, formula in vec(clause(8), 0..4),
    ) {
        compare(&model, Method::Fastest, first, &formula);
    }

    #[test]
    fn conflicts_multiply_out(model in models(1..=7), method in methods(), index in 0..4usize) {
        compare_conflicts(&model, Semantics::STRICTEST_FIRST[index], method);
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn the_solver_is_exact(
        model in models(2..=7), first in 0..8usize, formula in vec(clause(8), 0..4),
    ) {
        compare(&model, Method::Solver, first, &formula);
    }

    #[test]
    fn kernels_are_exact(
        model in two_way_models(8), first in 0..8usize, formula in vec(clause(8), 0..2),
    ) {
        compare(&model, Method::Kernel, first, &formula);
    }

    #[test]
    fn kernels_agree_with_the_solver(model in two_way_models(30), index in 0..4usize) {
        let (program, semantics) = (model.program(), Semantics::STRICTEST_FIRST[index]);
        let [a, b] = [Method::Kernel, Method::Solver].map(|method| {
            let mut search = Search::with_method(&program, semantics, Limits::default(), method)?;
            Ok::<_, aic_engine::Error>((search.tied()?, search.cheapest(Some(14))?))
        });
        prop_assert_eq!(a.unwrap(), b.unwrap());
    }

    #[test]
    fn a_lone_group_is_exact(
        costs in costs(6), item in group(6, 4), first in 0..8usize, formula in vec(clause(6), 0..4),
    ) {
        compare(&Model { costs, items: vec![item] }, Method::Fastest, first, &formula);
    }

    #[test]
    fn a_group_equals_its_pairs(model in models(3..=9), extra in group(3, 4), index in 0..7usize) {
        let mut grouped = model;
        grouped.items.push(extra);
        let items = grouped.judge().rules.into_iter().map(Item::Rule).collect();
        let paired = Model { costs: grouped.costs.clone(), items };
        let [a, b] = [grouped, paired].map(|model| {
            let program = model.program();
            Search::new(&program, Semantics::ALL[index], Limits::default())?.cheapest(Some(20))
        });
        prop_assert_eq!(a.unwrap(), b.unwrap());
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn many_choices_are_exact(
        model in layered_models(10), method in methods(), first in 0..8usize,
        formula in vec(clause(10), 0..5),
    ) {
        compare(&model, method, first, &formula);
    }

    #[test]
    fn cascades_are_exact(
        model in cascading_models(), method in methods(), first in 0..8usize,
        formula in vec(clause(8), 0..4),
    ) {
        compare(&model, method, first, &formula);
    }

    #[test]
    fn overlapping_groups_are_exact(
        costs in costs(9), items in vec(group(9, 7), 2..5), method in methods(),
        first in 0..8usize,
    ) {
        compare(&Model { costs, items }, method, first, &[]);
    }

    /// Too large to try every set, and with enough repairs that no table holds them.
    #[test]
    fn methods_agree_on_larger_programs(
        model in prop_oneof![layered_models(30), models(24..=30)], index in 0..7usize,
    ) {
        let (program, semantics) = (model.program(), Semantics::ALL[index]);
        let [a, b] = [Method::Fastest, Method::Solver].map(|method| {
            let mut search = Search::with_method(&program, semantics, Limits::default(), method)?;
            Ok::<_, aic_engine::Error>((search.cheapest(Some(6))?, search.tied()?))
        });
        prop_assert!(a.is_ok());
        prop_assert_eq!(a, b);
    }

    /// Short of steps, the order may not be proved, but it is still the same every time.
    #[test]
    fn a_short_budget_gives_true_repairs_in_a_fixed_order(
        model in layered_models(24), steps in 1000..40_000u64, turn in 1..20usize,
    ) {
        let limits = Limits { steps, ..Limits::default() };
        let list = |model: &Model, max| {
            let program = model.program();
            Search::with_method(&program, Semantics::Justified, limits, Method::Solver)?
                .cheapest(Some(max))
        };
        let mut turned = model.clone();
        turned.items.rotate_left(turn % model.items.len());
        turned.items.reverse();
        prop_assert_eq!(list(&model, 4), list(&turned, 4));
        if let (Ok(long), Ok(short)) = (list(&model, 4), list(&model, 1)) {
            prop_assert_eq!(long.repairs.first(), short.repairs.first());
            let judge = model.judge();
            for set in long.repairs.iter().map(|repair| set_of(&repair.atoms)) {
                prop_assert!(judge.is_weak(set));
                prop_assert!(members(set).into_iter().all(|atom| judge.is_supported(atom, set)));
            }
        }
    }
}
