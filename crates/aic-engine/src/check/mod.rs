//! Whether a given set is a repair, and if not, why. This follows the definitions one by one and
//! uses nothing of the search.

mod subset;

pub(crate) use subset::{Test, removable_sets};

use crate::limits::{Meter, Result};
use crate::rules::{Rule, Rules, View};
use crate::{Atom, Limits, Program, RuleId, Semantics};

/// Why a set is no repair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// A rule is still violated, or newly so.
    Violated {
        /// The rule, group or threshold.
        rule: RuleId,
        /// For a group, two atoms that both stay, the one of the earlier part first.
        pair: Option<(Atom, Atom)>,
    },
    /// These atoms can be left out.
    Unneeded(Vec<Atom>),
    /// No head supports this atom.
    Unsupported(Atom),
    /// These atoms are supported only by each other.
    Circular(Vec<Atom>),
}

/// Finds a flaw of `atoms` as a repair, or `None` if it is one. Of several flaws it reports the
/// kind that [`Flaw`] lists first.
///
/// With `partial`, the rules and pairs that are violated both before and after are disregarded.
pub fn check(
    program: &Program,
    atoms: &[Atom],
    semantics: Semantics,
    partial: bool,
    limits: Limits,
) -> Result<Option<Flaw>> {
    program.ensure_fits()?;
    let (rules, meter) = (&program.rules, Meter::new(limits));
    let _charge = meter.reserve(2 * program.atom_count())?;
    let set = program.flags(atoms);
    if let Some(flaw) = violation(rules, &set, partial, &meter) {
        return Ok(Some(flaw));
    }
    if let Some(&unknown) = atoms.iter().find(|&&atom| atom as usize >= set.len()) {
        return Ok(Some(Flaw::Unsupported(unknown)));
    }
    let removable = |test| Ok(removable_sets(rules, &set, test, 1, &meter, None)?.pop());
    let mut flaw = None;
    if semantics.follows_heads() {
        flaw = unsupported(rules, &set, &meter).map(Flaw::Unsupported);
    }
    let grounding = Test::grounding(semantics);
    if let (None, Some(test)) = (&flaw, grounding) {
        flaw = removable(test)?.map(Flaw::Circular);
    }
    let may_shrink = flaw.is_some() || Test::needs_minimality(semantics, rules, &meter);
    if !semantics.is_weak() && may_shrink {
        flaw = removable(Test::Minimal)?.map(Flaw::Unneeded).or(flaw);
    }
    Ok(flaw)
}

/// Whether the set leaves a violation as it found it.
fn is_left_alone(rule: Rule, set: &[bool]) -> bool {
    rule.is_violated(|atom| set[atom as usize]) && rule.is_violated(|_| false)
}

fn violation(rules: &Rules, set: &[bool], partial: bool, meter: &Meter) -> Option<Flaw> {
    rules.iter(meter).find_map(|(id, view)| match view {
        View::Rule(rule) => {
            let counts = rule.is_violated(|atom| set[atom as usize]) && !(partial && is_left_alone(rule, set));
            counts.then_some(Flaw::Violated { rule: id, pair: None })
        }
        // Its heads are all violated at first, or none is.
        View::Threshold(threshold) => {
            let counts = threshold.is_violated(|atom| set[atom as usize]) && !(partial && view.is_violated_at_first());
            counts.then_some(Flaw::Violated { rule: id, pair: None })
        }
        // Every pair is violated at first.
        View::Group(_) if partial => None,
        View::Group(group) => {
            let stayers = group.stayers(|atom| !set[atom as usize])?;
            let pair = Some((stayers.first.1, stayers.last.1));
            stayers.clash().then_some(Flaw::Violated { rule: id, pair })
        }
    })
}

fn unsupported(rules: &Rules, set: &[bool], meter: &Meter) -> Option<Atom> {
    let flips = |atom: Atom| set[atom as usize];
    let mut lacking = set.to_vec();
    for (_, view) in rules.iter(meter) {
        match view {
            View::Rule(rule) => {
                let mut done = rule.does.iter().filter(|&&atom| flips(atom));
                if let (Some(&atom), None) = (done.next(), done.next())
                    && rule.applies(flips)
                {
                    lacking[atom as usize] = false;
                }
            }
            View::Threshold(threshold) if !threshold.guard().applies(flips) => {}
            View::Threshold(threshold) => {
                let sum = threshold.sum(|lit| lit.holds(set));
                for head in threshold.heads.iter() {
                    let mut done = head.iter().filter(|&&atom| flips(atom));
                    if let (Some(&atom), None) = (done.next(), done.next())
                        && sum >= threshold.bound_without(atom)
                    {
                        lacking[atom as usize] = false;
                    }
                }
            }
            View::Group(group) => {
                let Some(stayers) = group.stayers(|atom| !flips(atom)) else {
                    continue;
                };
                for (index, part) in group.parts.iter().enumerate() {
                    if stayers.partner(index, group.offer).is_some() {
                        part.iter().for_each(|&atom| lacking[atom as usize] = false);
                    }
                }
            }
        }
    }
    lacking.iter().position(|&lacks| lacks).map(|atom| atom as Atom)
}
