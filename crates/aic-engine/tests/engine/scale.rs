//! Large programs on a small stack. Work is measured in checkpoints, which repeat exactly.

use crate::limits::Counter;
use crate::shapes::{
    add_quota, cascade, cascading_quota, clique, pairs, path, quotas, ring, star, weighted_quota, wide,
};
use aic_engine::{Limits, Lit, Program, Search, Semantics, check, explain};
use num_bigint::BigUint;

const ATOMS: u32 = 8_000;

/// Finds, checks and explains the cheapest repair. Returns the checkpoints that this took.
fn work(program: &Program, cost: u32, semantics: Semantics) -> usize {
    let host = Counter::default();
    let limits = Limits { host: &host, ..Limits::default() };
    let listing = Search::new(program, semantics, limits).unwrap().cheapest(Some(2)).unwrap();
    let best = &listing.repairs[0];
    assert_eq!((best.cost, best.optimal), (cost.into(), true));
    assert_eq!(check(program, &best.atoms, semantics, false, limits), Ok(None));
    assert_eq!(explain(program, &best.atoms, &host).len(), best.atoms.len());
    host.seen.get()
}

fn assert_linear(shape: fn(u32) -> Program, cost: fn(u32) -> u32) {
    let run = move || {
        for semantics in Semantics::STRICTEST_FIRST {
            let [small, large] = [ATOMS, 4 * ATOMS].map(|n| work(&shape(n), cost(n), semantics));
            assert!(large <= 6 * (small + 1), "{small} then {large} under {semantics:?}");
        }
    };
    let thread = std::thread::Builder::new().stack_size(256 << 10).spawn(run);
    thread.unwrap().join().unwrap();
}

#[test]
fn many_tiny_conflicts() {
    assert_linear(pairs, |atoms| atoms / 2);
}

#[test]
fn a_deep_forced_cascade() {
    assert_linear(|atoms| cascade(atoms, &[1]), |atoms| atoms - 1);
}

#[test]
fn a_deep_cascade_under_a_choice() {
    assert_linear(|atoms| cascade(atoms, &[0, 1]), |_| 1);
}

#[test]
fn a_long_circle_of_support() {
    assert_linear(ring, |_| 1);
}

#[test]
fn one_parent_for_many_orphans() {
    assert_linear(star, |_| 1);
}

#[test]
fn a_wide_head() {
    assert_linear(wide, |_| 1);
}

#[test]
fn a_long_chain_of_overlaps() {
    assert_linear(path, |atoms| atoms / 2);
}

#[test]
fn a_large_group() {
    assert_linear(|atoms| clique(atoms, 4), |atoms| atoms - 4);
}

#[test]
fn many_small_quotas() {
    assert_linear(|atoms| quotas(atoms, 8, 1), |atoms| atoms / 8 * 3);
    assert_linear(|atoms| quotas(atoms, 20, 2), |atoms| atoms);
}

#[test]
fn a_large_quota() {
    assert_linear(|atoms| quotas(atoms, atoms, 1), |atoms| atoms - 5);
    assert_linear(|atoms| quotas(atoms, atoms, 2), |atoms| atoms / 2 * 3 - 10);
    assert_linear(cascading_quota, |atoms| atoms - 10);
}

#[test]
fn a_large_quota_is_counted_and_asked_by_formula() {
    let program = quotas(2000, 2000, 1);
    let mut search = Search::new(&program, Semantics::Justified, Limits { steps: 1, ..Limits::default() }).unwrap();
    assert_eq!(search.count(), Ok(265_335_665_000_400u64.into()));
    assert_eq!(search.tied(), Ok(true));
    assert!((0..2000).all(|atom| search.admits(&[vec![Lit::stays(atom)]]) == Ok(true)));
}

#[test]
fn the_first_repair_of_a_large_sum_needs_no_solver() {
    let program = weighted_quota(ATOMS);
    let limits = Limits { steps: 1, ..Limits::default() };
    let best =
        Search::new(&program, Semantics::Justified, limits).unwrap().cheapest(Some(1)).unwrap().repairs.remove(0);
    assert_eq!((best.cost, best.optimal), (ATOMS.div_ceil(3).into(), true));
    assert_eq!(check(&program, &best.atoms, Semantics::Justified, false, limits), Ok(None));
}

#[test]
fn overlapping_quotas_are_proved() {
    let mut program = quotas(400, 400, 1);
    add_quota(&mut program, &Vec::from_iter(200..400), 2);
    let mut search = Search::new(&program, Semantics::Justified, Limits::default()).unwrap();
    let best = search.cheapest(Some(1)).unwrap().repairs.remove(0);
    assert_eq!((best.cost, best.optimal), (395, true));
}

#[test]
fn what_can_flip_is_found_in_a_few_calls() {
    let program = path(ATOMS);
    let limits = Limits { steps: 2000 * u64::from(ATOMS), ..Limits::default() };
    let mut search = Search::new(&program, Semantics::Justified, limits).unwrap();
    assert!((0..ATOMS).all(|atom| search.admits(&[vec![Lit::flips(atom)]]) == Ok(true)));
}

#[test]
fn counting_lists_nothing() {
    let program = pairs(ATOMS);
    let mut search = Search::new(&program, Semantics::Justified, Limits::default()).unwrap();
    assert_eq!(search.count(), Ok(BigUint::from(2u8).pow(ATOMS / 2)));
}
