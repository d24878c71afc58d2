//! The facts that the grounder and the search rest on, against the paper's definitions alone.

use crate::definitions::{AICS, ANY_HEADS, Instance, NORMAL, Repairs, Rule, dual, instances};
use crate::seeded;
use aic_engine::Semantics::{self, Founded, FoundedWeak, Justified, JustifiedWeak, Normalized};
use proptest::prelude::*;

/// A rule as sets of the actions that change the database.
#[derive(Copy, Clone)]
struct Flips {
    needs: u32,
    ends: u32,
    does: u32,
}

fn flips(instance: &Instance) -> Vec<Flips> {
    let changes = dual(instance.truths(0));
    let of =
        |rule: &Rule| Flips { needs: rule.body & changes, ends: dual(rule.body) & changes, does: rule.head & changes };
    instance.rules.iter().map(of).collect()
}

/// The least set that holds `start` and whatever `step` adds to it for any rule.
fn closure(rules: &[Flips], start: u32, step: impl Fn(Flips, u32) -> u32) -> u32 {
    let grow = |set| rules.iter().fold(set, |set, &rule| set | step(rule, set));
    std::iter::successors(Some(start), |&set| Some(grow(set)).filter(|&next| next != set)).fold(start, |_, set| set)
}

fn reach(rules: &[Flips], brings: impl Fn(Flips) -> u32) -> u32 {
    closure(rules, 0, |rule, set| if rule.needs & !set == 0 { brings(rule) } else { 0 })
}

/// The actions on or after a cycle of the graph from `needs` to `does`.
fn after_cycles(rules: &[Flips]) -> u32 {
    let next = |set| rules.iter().filter(|r| r.needs & set != 0).fold(0, |all, r| all | r.does);
    (0..8).fold(u32::MAX, |set, _| next(set))
}

/// The repairs within `actions` of the rules that need no other, and that `chosen` accepts.
fn repairs_within(instance: &Instance, actions: u32, semantics: Semantics, chosen: impl Fn(Flips) -> bool) -> Repairs {
    let pairs = instance.rules.iter().zip(flips(instance));
    let kept = pairs.filter(|(_, rule)| rule.needs & !actions == 0 && chosen(*rule));
    let part = Instance { rules: kept.map(|(rule, _)| *rule).collect(), ..*instance };
    part.repairs(semantics).into_iter().filter(|repair| repair & !actions == 0).collect()
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn repairs_lie_within_reach(instance in instances(AICS, ANY_HEADS)) {
        let reached = reach(&flips(&instance), |rule| rule.ends);
        for semantics in Semantics::STRICTEST_FIRST {
            let near = repairs_within(&instance, reached, semantics, |_| true);
            prop_assert_eq!(near, instance.repairs(semantics));
        }
    }

    #[test]
    fn heads_narrow_the_reach(instance in instances(AICS, ANY_HEADS)) {
        let rules = flips(&instance);
        let offered = rules.iter().fold(0, |all, rule| all | rule.does);
        let cases = [
            (offered, &[Founded, Justified][..]),
            (after_cycles(&rules), &[Founded, Justified]),
            (0, &[Normalized]),
        ];
        for (followed, all) in cases {
            let reached = reach(&rules, |rule| rule.does | rule.ends & followed);
            for &semantics in all {
                let near = repairs_within(&instance, reached, semantics, |_| true);
                prop_assert_eq!(near, instance.repairs(semantics));
            }
        }
    }

    #[test]
    fn repairs_are_the_product_of_those_of_the_conflicts(
        instance in instances(AICS, ANY_HEADS), index in 0..4usize,
    ) {
        let (semantics, mut rules) = (Semantics::STRICTEST_FIRST[index], flips(&instance));
        let reached = reach(&rules, |rule| rule.ends);
        rules.retain(|rule| rule.needs & !reached == 0);
        let atoms = |rule: Flips| rule.needs | rule.ends;
        let link = |rule, set| if atoms(rule) & set != 0 { atoms(rule) } else { 0 };
        let conflicts: Repairs = rules.iter().map(|&r| closure(&rules, atoms(r), link)).collect();
        let mut product = Repairs::from([0]);
        for conflict in conflicts {
            let belongs = |rule| atoms(rule) & !conflict == 0;
            let own = repairs_within(&instance, conflict, semantics, belongs);
            product = product.iter().flat_map(|a| own.iter().map(move |b| a | b)).collect();
        }
        prop_assert_eq!(product, instance.repairs(semantics));
    }

    #[test]
    fn without_a_cycle_the_semantics_coincide(mut instance in instances(AICS, ANY_HEADS)) {
        while after_cycles(&flips(&instance)) != 0 {
            instance.rules.pop();
        }
        for semantics in [Founded, Justified, JustifiedWeak, Normalized] {
            prop_assert_eq!(instance.repairs(semantics), instance.repairs(FoundedWeak));
        }
    }

    #[test]
    fn normal_rules_are_their_own_normalization(instance in instances(AICS, NORMAL)) {
        prop_assert_eq!(instance.repairs(Justified), instance.repairs(Normalized));
    }

    #[test]
    fn without_keeps_justified_weak_repairs_are_minimal(mut instance in instances(AICS, ANY_HEADS)) {
        let changes = dual(instance.truths(0));
        instance.rules.iter_mut().for_each(|rule| rule.head &= changes);
        prop_assert_eq!(instance.repairs(JustifiedWeak), instance.repairs(Justified));
    }
}
