//! The engine against the paper's definitions, and the paper's theorems on the engine's answers.

use crate::definitions::{
    AICS, ANY_HEADS, Instance, MIXED, NORMAL, REVISIONS, Repairs, Rule, dual, instances, names, shift, solve,
};
use crate::{seeded, subsets};
use aic_engine::Semantics::{self, Founded, FoundedWeak, Justified, JustifiedWeak, Minimal, Normalized, Weak};
use aic_engine::notation::{Form, rewrite};
use aic_engine::{Limits, Request};
use proptest::array::uniform6;
use proptest::collection::vec;
use proptest::prelude::*;

fn rewritten(text: &str, form: Form, atoms: u32) -> String {
    let names = names(atoms);
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    rewrite(text, form, &names, Limits::default()).unwrap()
}

fn solve_as(instance: &Instance, form: Form, semantics: Semantics) -> Repairs {
    solve(instance.database, &rewritten(&instance.text(), form, 0), Request::One(semantics))
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn repairs_follow_the_definitions(instance in instances(AICS, ANY_HEADS)) {
        for semantics in Semantics::ALL {
            prop_assert_eq!(instance.solve(semantics), instance.repairs(semantics), "{:?}", semantics);
        }
    }

    #[test]
    fn revisions_follow_the_definitions(instance in instances(REVISIONS, ANY_HEADS)) {
        for semantics in Semantics::ALL {
            prop_assert_eq!(instance.solve(semantics), instance.repairs(semantics), "{:?}", semantics);
        }
    }

    #[test]
    fn supported_revisions_are_the_founded_weak_ones(instance in instances(REVISIONS, NORMAL)) {
        let supported = instance.supported();
        prop_assert_eq!(&instance.solve(FoundedWeak), &supported);
        prop_assert_eq!(solve(instance.database, &instance.text(), Request::Supported), supported);
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_semantics_include_each_other(instance in instances(MIXED, ANY_HEADS)) {
        let chains = [
            &[Normalized, Justified, Founded, Minimal, Weak][..],
            &[Justified, JustifiedWeak, FoundedWeak, Weak],
            &[Founded, FoundedWeak],
        ];
        for pair in chains.into_iter().flat_map(|chain| chain.windows(2)) {
            prop_assert!(instance.solve(pair[0]).is_subset(&instance.solve(pair[1])), "{:?}", pair);
        }
    }

    #[test]
    fn strictest_is_the_first_with_a_repair(instance in instances(MIXED, ANY_HEADS)) {
        let mut each = Semantics::STRICTEST_FIRST.into_iter().map(|s| instance.repairs(s));
        let first = each.find(|repairs| !repairs.is_empty()).unwrap_or_default();
        prop_assert_eq!(solve(instance.database, &instance.text(), Request::Strictest), first);
    }

    #[test]
    fn justified_weak_repairs_of_normal_rules_are_minimal(instance in instances(MIXED, NORMAL)) {
        prop_assert_eq!(instance.solve(JustifiedWeak), instance.solve(Justified));
    }

    #[test]
    fn justified_weak_repairs_are_minimal_if_every_action_changes_something(
        mut instance in instances(MIXED, ANY_HEADS),
    ) {
        let changes = dual(instance.truths(0));
        instance.rules.iter_mut().for_each(|rule| rule.head &= changes);
        prop_assert_eq!(instance.solve(JustifiedWeak), instance.solve(Justified));
    }

    #[test]
    fn normalization_narrows_only_the_justified_repairs(instance in instances(MIXED, ANY_HEADS)) {
        let normalized = |semantics| solve_as(&instance, Form::Normalized, semantics);
        for semantics in [Weak, Minimal, FoundedWeak, Founded] {
            prop_assert_eq!(normalized(semantics), instance.solve(semantics));
        }
        for semantics in [JustifiedWeak, Justified] {
            prop_assert!(normalized(semantics).is_subset(&instance.solve(semantics)));
            prop_assert_eq!(normalized(semantics), instance.solve(Normalized));
        }
    }

    #[test]
    fn revisions_and_repairs_match(instance in instances(MIXED, ANY_HEADS), index in 0..7usize) {
        let semantics = Semantics::ALL[index];
        for form in [Form::Proper, Form::Aic, Form::Revision] {
            let wanted = instance.repairs(semantics);
            prop_assert_eq!(solve_as(&instance, form, semantics), wanted, "{:?}", form);
        }
    }

    #[test]
    fn answer_sets_are_the_justified_weak_repairs(rules in vec(uniform6(0..32u32), 1..8)) {
        // Each rule is a head, a positive and a negative body, with no atom in two of them.
        let simple = |[a, b, c, d, e, f]: [u32; 6]| [a & b, c & d & !a, e & f & !a & !c];
        let rules: Vec<[u32; 3]> = rules.into_iter().map(simple).collect();
        let satisfies_reduct = |set: u32, model: u32| {
            rules.iter().all(|[head, pos, neg]| neg & model != 0 || pos & !set != 0 || head & set != 0)
        };
        let is_answer_set = |&model: &u32| {
            subsets(model).all(|set| satisfies_reduct(set, model) == (set == model))
        };
        let aic = |&[head, pos, neg]: &[u32; 3]| {
            Rule { is_revision: false, body: pos | dual(neg | head), head }
        };
        let instance = Instance { database: 0, rules: rules.iter().map(aic).collect() };
        let answer_sets: Repairs = subsets(31).filter(is_answer_set).collect();
        prop_assert_eq!(instance.solve(JustifiedWeak), answer_sets);
    }

    #[test]
    fn shifting_moves_the_repairs_along(instance in instances(MIXED, ANY_HEADS), by in 0..32u32) {
        // An atom that only the database names would drop out of the instance.
        let by = by & Instance { database: 0, ..instance.clone() }.atoms();
        let text = rewritten(&instance.text(), Form::Shifted, by);
        for semantics in Semantics::ALL {
            let moved: Repairs = instance.solve(semantics).iter().map(|&r| shift(r, by)).collect();
            prop_assert_eq!(solve(instance.database ^ by, &text, Request::One(semantics)), moved);
        }
    }
}
