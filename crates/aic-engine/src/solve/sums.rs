//! The support clauses and loop formulas of thresholds.
//!
//! The heads of a threshold share one [`Sum`]. Undoing a head's flip only moves the bound that the
//! sum is compared with.

use super::encode::{all_but_one, guard_outside, head_outside};
use crate::check::Test;
use crate::limits::Meter;
use crate::sat::{Cnf, Sum};
use crate::threshold::{Term, Threshold};
use crate::{Atom, Lit};
use std::ops::RangeInclusive;

/// The bounds that undoing one flip can lead to.
fn bounds(threshold: Threshold) -> RangeInclusive<u128> {
    let heaviest = |flips| {
        let terms = threshold.terms().filter(|term| term.0.is_flip() == flips);
        terms.map(|term| u128::from(term.1)).max().unwrap_or(0)
    };
    threshold.at_least - heaviest(false)..=threshold.at_least + heaviest(true)
}

/// About the bytes that one sum of a threshold adds to a formula.
pub(super) fn memory(threshold: Threshold) -> usize {
    Sum::memory(&Vec::from_iter(threshold.terms()), bounds(threshold))
}

/// For each atom of a head, a condition that holds exactly if that head supports its flip.
pub(super) fn head_reasons(cnf: &mut Cnf, threshold: Threshold, meter: &Meter, reasons: &mut Vec<(Atom, Lit)>) {
    let sum = Sum::new(cnf, &Vec::from_iter(threshold.terms()), bounds(threshold), meter);
    let mut body = Vec::new();
    cnf.conditions(threshold.guard(), &mut body);
    let guard = cnf.and(body);

    for head in threshold.heads.iter() {
        meter.tick(8 * head.len());
        let stays: Vec<Lit> = head.iter().map(|&atom| Lit::stays(atom)).collect();
        let mut alone = Vec::new();
        all_but_one(cnf, guard, &stays, meter, |_, lit| alone.push(lit));

        for (&atom, alone) in head.iter().zip(alone) {
            let reached = sum.reaches(cnf, threshold.bound_without(atom));
            reasons.push((atom, cnf.and([alone, reached])));
        }
    }
}

/// For each atom that can end a violation, a condition that holds if there would be one without it.
/// It may hold in other cases too, which the test of minimality catches.
pub(super) fn end_reasons(cnf: &mut Cnf, threshold: Threshold, meter: &Meter, reasons: &mut Vec<(Atom, Lit)>) {
    let sum = Sum::new(cnf, &Vec::from_iter(threshold.terms()), bounds(threshold), meter);
    for atom in threshold.ends() {
        meter.tick(4);
        reasons.push((atom, sum.reaches(cnf, threshold.bound_without(atom))));
    }
}

/// The terms, with those that `undone` picks read as if their atoms stayed.
fn undo(cnf: &Cnf, threshold: Threshold, undone: impl Fn(Lit) -> bool) -> Vec<Term> {
    let read = |(lit, weight): Term| match (undone(lit), lit.is_flip()) {
        (false, _) => (lit, weight),
        (true, true) => (!cnf.truth(), weight),
        (true, false) => (cnf.truth(), weight),
    };
    threshold.terms().map(read).collect()
}

/// Holds if taking the atoms `inside` from the candidate makes it fail some head under `test`.
pub(super) fn outside_reason(
    cnf: &mut Cnf,
    threshold: Threshold,
    test: Test,
    inside: impl Fn(Atom) -> bool + Copy,
    meter: &Meter,
) -> Lit {
    // Only the test of minimality lets an atom that is taken out count as one that stays.
    let is_lost = |lit: Lit| inside(lit.atom()) && (lit.is_flip() || test == Test::Minimal);
    let terms = undo(cnf, threshold, is_lost);
    let shared = Sum::new(cnf, &terms, bounds(threshold), meter);
    let reached = shared.reaches(cnf, threshold.at_least);

    let mut failures = Vec::new();
    for head in threshold.heads.iter() {
        meter.tick(8 + head.len());
        if test != Test::Minimal && !head.iter().any(|&atom| inside(atom)) {
            continue;
        }

        let is_regained =
            |&atom: &Atom| test != Test::Minimal && inside(atom) && threshold.weight(Lit::stays(atom)) > 0;
        let regained: Vec<Atom> = head.iter().copied().filter(is_regained).collect();
        let reached = match regained[..] {
            [] => reached,
            [atom] => {
                let nearly = shared.reaches(cnf, threshold.bound_without(atom));
                let once_undone = cnf.and([Lit::flips(atom), nearly]);
                cnf.or([reached, once_undone])
            }
            _ => {
                let terms = undo(cnf, threshold, |lit| is_lost(lit) || regained.binary_search(&lit.atom()).is_ok());
                cnf.at_least(&terms, threshold.at_least, meter)
            }
        };

        let mut body = vec![reached];
        head_outside(cnf, head, test, inside, &mut body);
        failures.push(cnf.and(body));
    }

    let mut body = vec![cnf.or(failures)];
    guard_outside(cnf, threshold.guard(), test, inside, &mut body);
    cnf.and(body)
}
