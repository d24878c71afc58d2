//! A block as clauses. Every repair satisfies them, and a model is a repair once it passes the
//! block's [`Test`]s. Where no atom can help to support itself there are none to pass.
//!
//! A failed test yields a set of atoms that can go. Its loop formula then says that any flip among
//! them needs a reason from outside the set, which rules out many more candidates than the one.

use super::{Block, sums};
use crate::check::{Test, removable_sets};
use crate::limits::{Budget, Charge, Meter, Result};
use crate::lists::Lists;
use crate::rules::{Group, Rule, View};
use crate::sat::Cnf;
use crate::watch::Watch;
use crate::{Atom, Lit, Offer, Semantics};

/// Rules up to this size are encoded atom by atom, longer ones through shared chains of gates.
const SHORT: usize = 12;
/// The loop formulas learned from one candidate.
const MAX_LOOPS: usize = 64;

pub(crate) struct Encoding {
    pub cnf: Cnf,
    tests: Vec<Test>,
    /// For each atom, the rules and groups that it can end. Built on first use.
    ended: Option<Lists<u32>>,
    charge: Charge,
}

/// A test that a candidate failed, with the sets of atoms that can go.
pub(crate) struct Refutation(Test, Vec<Vec<Atom>>);

impl Encoding {
    pub fn new(block: &Block, meter: &Meter) -> Result<Self> {
        let mut charge = meter.reserve(32 * block.rules.size() + 16 * block.atoms)?;
        for (_, view) in block.rules.iter(meter) {
            if let View::Threshold(threshold) = view {
                charge.add(sums::memory(threshold))?;
            }
        }
        let mut tests = Vec::new();
        let semantics = block.semantics;
        if semantics == Semantics::Minimal || is_cyclic(block, meter) {
            tests.extend(Test::grounding(semantics));
            if Test::needs_minimality(semantics, &block.rules, meter) {
                tests.push(Test::Minimal);
            }
        }
        let mut encoding = Self { cnf: Cnf::new(block.atoms), tests, ended: None, charge };
        encoding.cnf.add_weak(&block.rules, meter);
        if semantics != Semantics::Weak {
            encoding.add_support(block, meter)?;
        }
        encoding.charge.set(encoding.cnf.memory())?;
        Ok(encoding)
    }

    /// Requires that each flip has a rule that would be violated without it, and unless heads are
    /// ignored, that offers it.
    fn add_support(&mut self, block: &Block, meter: &Meter) -> Result<()> {
        let heads = block.semantics.follows_heads();
        let (mut reasons, mut body) = (Vec::new(), Vec::new());
        for (_, view) in block.rules.iter(meter) {
            self.charge.set(self.cnf.memory() + 12 * reasons.len() + 64 * view.size())?;
            let cnf = &mut self.cnf;
            body.clear();
            match view {
                View::Group(group) => {
                    let offer = if heads { group.offer } else { Offer::Both };
                    for (part, sides) in group.parts.iter().zip(partners(cnf, group, offer, meter)) {
                        let reason = cnf.or(sides);
                        reasons.extend(part.iter().map(|&atom| (atom, reason)));
                    }
                }
                View::Threshold(threshold) if heads => sums::head_reasons(cnf, threshold, meter, &mut reasons),
                View::Threshold(threshold) => sums::end_reasons(cnf, threshold, meter, &mut reasons),
                View::Rule(rule) if heads && rule.does.is_empty() => {}
                View::Rule(rule) if heads => {
                    cnf.conditions(rule, &mut body);
                    let applies = cnf.and(body.drain(..));
                    body.extend(rule.does.iter().map(|&atom| Lit::stays(atom)));
                    all_but_one(cnf, applies, &body, meter, |index, reason| {
                        reasons.push((rule.does[index], reason));
                    });
                }
                View::Rule(rule) if view.size() <= SHORT => {
                    for atom in rule.ends() {
                        reasons.push((atom, outside_reason(cnf, rule, Test::Minimal, |a| a == atom)));
                    }
                }
                View::Rule(rule) => long_rule_reasons(cnf, rule, meter, &mut reasons),
            }
        }
        let reasons = Lists::bucket(block.atoms, meter, || reasons.iter().copied());
        for (any_of, atom) in reasons.all().iter().zip(0..) {
            meter.tick(1 + any_of.len());
            self.cnf.add(any_of.iter().copied().chain([Lit::stays(atom)]));
        }
        Ok(())
    }

    /// Why a model of the clauses is no repair, if it is none.
    pub fn refute(
        &self,
        block: &Block,
        model: &[bool],
        meter: &Meter,
        budget: &mut Budget,
    ) -> Result<Option<Refutation>> {
        for &test in &self.tests {
            budget.spend(2 * block.rules.size() as u64);
            let sets = removable_sets(&block.rules, model, test, MAX_LOOPS, meter, Some(budget))?;
            if !sets.is_empty() {
                return Ok(Some(Refutation(test, sets)));
            }
        }
        Ok(None)
    }

    /// Adds the loop formulas of a refutation.
    pub fn learn(&mut self, block: &Block, refutation: Refutation, meter: &Meter) -> Result<()> {
        let Refutation(test, sets) = refutation;
        let ended = self.ended.get_or_insert_with(|| index_ends(block, meter));
        let cnf = &mut self.cnf;
        for set in sets {
            let inside = |atom: Atom| set.binary_search(&atom).is_ok();
            let mut ids: Vec<u32> = set.iter().flat_map(|&a| ended.get(a as usize)).copied().collect();
            ids.sort_unstable();
            ids.dedup();
            let mut reasons = Vec::new();
            for view in ids.into_iter().map(|id| block.rules.get(id)) {
                meter.tick(8 * view.size());
                match view {
                    View::Rule(rule) => reasons.push(outside_reason(cnf, rule, test, inside)),
                    View::Group(group) => group_reasons(cnf, group, test, inside, meter, &mut reasons),
                    View::Threshold(threshold) => {
                        self.charge.set(cnf.memory() + sums::memory(threshold))?;
                        reasons.push(sums::outside_reason(cnf, threshold, test, inside, meter));
                    }
                }
            }
            let any = cnf.or(reasons);
            set.iter().for_each(|&atom| cnf.add([Lit::stays(atom), any]));
            self.charge.set(cnf.memory() + ended.memory())?;
        }
        Ok(())
    }
}

/// Whether the graph from `needs` to `does` has a cycle.
pub(super) fn is_cyclic(block: &Block, meter: &Meter) -> bool {
    let does = |id: u32| match block.rules.get(id) {
        View::Rule(rule) => rule.does,
        View::Threshold(threshold) => threshold.heads.flat(),
        View::Group(_) => &[],
    };
    let mut watch = Watch::new(block.atoms, block.rules.len());
    let mut pending = vec![0u32; block.atoms];
    for (id, view) in block.rules.iter(meter) {
        match view {
            View::Rule(rule) => rule.needs().for_each(|atom| watch.wait(id, [atom])),
            View::Threshold(threshold) => threshold.needs().for_each(|atom| watch.wait(id, [atom])),
            View::Group(_) => {}
        }
        if !watch.is_awake(id) {
            does(id).iter().for_each(|&atom| pending[atom as usize] += 1);
        }
    }
    let mut free: Vec<Atom> = (0..block.atoms as Atom).filter(|&a| pending[a as usize] == 0).collect();
    while let Some(atom) = free.pop() {
        meter.tick(1);
        watch.release(atom, |id| {
            for &atom in does(id) {
                pending[atom as usize] -= 1;
                if pending[atom as usize] == 0 {
                    free.push(atom);
                }
            }
        });
    }
    pending.iter().any(|&count| count > 0)
}

fn index_ends(block: &Block, meter: &Meter) -> Lists<u32> {
    let mut pairs = Vec::new();
    for (id, view) in block.rules.iter(meter) {
        match view {
            View::Rule(rule) => pairs.extend(rule.ends().map(|atom| (atom, id))),
            View::Group(group) => pairs.extend(group.parts.flat().iter().map(|&atom| (atom, id))),
            View::Threshold(threshold) => pairs.extend(threshold.ends().map(|atom| (atom, id))),
        }
    }
    Lists::bucket(block.atoms, meter, || pairs.iter().copied())
}

/// For each of `lits`, reports a literal for "`shared` and all the others hold".
pub(super) fn all_but_one(cnf: &mut Cnf, shared: Lit, lits: &[Lit], meter: &Meter, mut report: impl FnMut(usize, Lit)) {
    if lits.len() <= SHORT {
        for index in 0..lits.len() {
            let others = lits[..index].iter().chain(&lits[index + 1..]).copied();
            report(index, cnf.and(others.chain([shared])));
        }
        return;
    }
    let failures: Vec<Lit> = lits.iter().map(|&lit| !lit).collect();
    let before = cnf.any_before(failures.iter().copied(), meter);
    let after = cnf.any_after(&failures, meter);
    for index in 0..lits.len() {
        meter.tick(4);
        report(index, cnf.and([shared, !before[index], !after[index]]));
    }
}

/// For each atom that can end a long rule, a condition that holds if the rule would be violated
/// without it. The condition may hold in other cases too, which the test of minimality catches.
fn long_rule_reasons(cnf: &mut Cnf, rule: Rule, meter: &Meter, reasons: &mut Vec<(Atom, Lit)>) {
    let mut ends: Vec<Atom> = rule.ends().collect();
    ends.sort_unstable();
    let repeats = |atom| ends.get(ends.partition_point(|&a| a < atom) + 1) == Some(&atom);
    let mut clauses: Vec<&[Lit]> = rule.when.iter().collect();
    let does: Vec<Lit> = rule.does.iter().map(|&atom| Lit::stays(atom)).collect();
    clauses.sort_unstable();
    clauses.extend(does.chunks(1));
    let body: Vec<Lit> = clauses.iter().map(|clause| cnf.or(clause.iter().copied())).collect();
    let kept = cnf.and(rule.keeps.iter().map(|&atom| Lit::flips(atom)));
    let truth = cnf.truth();
    all_but_one(cnf, kept, &body, meter, |index, reason| {
        for atom in clauses[index].iter().filter(|lit| !lit.is_flip()).map(|lit| lit.atom()) {
            reasons.push((atom, if repeats(atom) { truth } else { reason }));
        }
    });
}

/// For each part, whether an atom stays in an earlier and in a later part that `offer` pairs it with.
fn partners(cnf: &mut Cnf, group: Group, offer: Offer, meter: &Meter) -> Vec<[Lit; 2]> {
    let survivors = cnf.survivors(group.parts, meter);
    let mut sides = vec![[!cnf.truth(); 2]; survivors.len()];
    if matches!(offer, Offer::Later | Offer::Both) {
        let before = cnf.any_before(survivors.iter().copied(), meter);
        sides.iter_mut().zip(before).for_each(|(side, any)| side[0] = any);
    }
    if matches!(offer, Offer::Earlier | Offer::Both) {
        let after = cnf.any_after(&survivors, meter);
        sides.iter_mut().zip(after).for_each(|(side, any)| side[1] = any);
    }
    sides
}

/// Holds if taking the atoms `inside` from the candidate makes it fail `rule` under `test`.
fn outside_reason(cnf: &mut Cnf, rule: Rule, test: Test, inside: impl Fn(Atom) -> bool) -> Lit {
    let offers = rule.does.iter().any(|&atom| inside(atom));
    let loses_keep = rule.keeps.iter().any(|&atom| inside(atom));
    if (test != Test::Minimal && !offers) || (test != Test::Justified && loses_keep) {
        return !cnf.truth();
    }
    let mut body: Vec<Lit> = rule.keeps.iter().map(|&atom| Lit::flips(atom)).collect();
    guard_outside(cnf, rule, test, &inside, &mut body);
    head_outside(cnf, rule.does, test, &inside, &mut body);
    cnf.and(body)
}

/// Appends the conditions for `when` to hold, under `test`, without the atoms `inside`.
pub(super) fn guard_outside(cnf: &mut Cnf, rule: Rule, test: Test, inside: impl Fn(Atom) -> bool, body: &mut Vec<Lit>) {
    for clause in rule.when.iter() {
        if test != Test::Minimal || !clause.iter().any(|l| !l.is_flip() && inside(l.atom())) {
            body.push(cnf.or(clause.iter().copied().filter(|l| !l.is_flip() || !inside(l.atom()))));
        }
    }
}

/// Appends the conditions for a head to ask for a flip, under `test`, that only the atoms `inside` give.
pub(super) fn head_outside(
    cnf: &mut Cnf,
    does: &[Atom],
    test: Test,
    inside: impl Fn(Atom) -> bool,
    body: &mut Vec<Lit>,
) {
    body.extend(does.iter().filter(|&&atom| !inside(atom)).map(|&atom| Lit::stays(atom)));
    if test == Test::Normalized {
        // A split rule applies only while the head's other atoms stay, inside the set or not.
        let mut any = !cnf.truth();
        for lit in does.iter().filter(|&&atom| inside(atom)).map(|&atom| Lit::flips(atom)) {
            body.push(!cnf.and([any, lit]));
            any = cnf.or([any, lit]);
        }
    }
}

/// [`outside_reason`] for the pairs of a group.
fn group_reasons(
    cnf: &mut Cnf,
    group: Group,
    test: Test,
    inside: impl Fn(Atom) -> bool + Copy,
    meter: &Meter,
    reasons: &mut Vec<Lit>,
) {
    let offer = if test == Test::Minimal { Offer::Both } else { group.offer };
    let spans_parts = group.stayers(inside).is_some_and(|members| members.clash());
    if spans_parts && offer == Offer::Both && test != Test::Normalized {
        return reasons.push(cnf.truth());
    }
    for (part, sides) in group.parts.iter().zip(partners(cnf, group, offer, meter)) {
        let flipped = cnf.or(part.iter().filter(|&&atom| inside(atom)).map(|&a| Lit::flips(a)));
        let partner = cnf.or(sides);
        reasons.push(cnf.and([flipped, partner]));
    }
}
