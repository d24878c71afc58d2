//! What chaining alone decides. Every repair lies within the atoms that are not [`Fate::Stays`] and
//! holds all that are [`Fate::Flips`]. The latter are derived from the heads without any choice, so
//! they need no further support and every subset that a test considers holds them too.

use crate::limits::Meter;
use crate::rules::{Rules, View};
use crate::watch::Watch;
use crate::{Atom, Lit, Offer, Semantics};

#[derive(Copy, Clone, PartialEq, Eq)]
pub(super) enum Fate {
    Stays,
    Flips,
    Open,
}

pub(super) fn fates(rules: &Rules, atoms: usize, semantics: Semantics, meter: &Meter) -> Vec<Fate> {
    let possible = match semantics {
        Semantics::Weak => vec![true; atoms],
        Semantics::FoundedWeak => offered(rules, atoms, meter),
        Semantics::Founded => {
            // Support may be circular, so follow every end that some head offers.
            let offered = offered(rules, atoms, meter);
            reach(rules, atoms, semantics, |atom| offered[atom as usize], meter)
        }
        _ => reach(rules, atoms, semantics, |_| true, meter),
    };
    let fate = |possible| if possible { Fate::Open } else { Fate::Stays };
    let mut fates: Vec<Fate> = possible.into_iter().map(fate).collect();
    force(rules, &mut fates, semantics, meter);
    fates
}

fn offered(rules: &Rules, atoms: usize, meter: &Meter) -> Vec<bool> {
    let mut offered = vec![false; atoms];
    let mut mark = |atoms: &[Atom]| atoms.iter().for_each(|&atom| offered[atom as usize] = true);
    for (_, view) in rules.iter(meter) {
        match view {
            View::Rule(rule) => mark(rule.does),
            View::Threshold(threshold) => mark(threshold.heads.flat()),
            View::Group(group) => {
                let parts = group.parts.iter().enumerate();
                parts.filter(|(index, _)| group.offers(*index)).for_each(|(_, part)| mark(part));
            }
        }
    }
    offered
}

/// The allowed atoms that the violations can lead to.
fn reach(
    rules: &Rules,
    atoms: usize,
    semantics: Semantics,
    allowed: impl Fn(Atom) -> bool,
    meter: &Meter,
) -> Vec<bool> {
    let all_ends = matches!(semantics, Semantics::Minimal | Semantics::Founded);
    // A justified head may act while one of its `keeps` has yet to be derived.
    let waits_for_keeps = !matches!(semantics, Semantics::Justified | Semantics::JustifiedWeak);
    let mut reached = vec![false; atoms];
    let mut fire = |view: View, queue: &mut Vec<Atom>| {
        let mut bring = |atom: Atom| {
            if allowed(atom) && !std::mem::replace(&mut reached[atom as usize], true) {
                queue.push(atom);
            }
        };
        match view {
            View::Rule(rule) if all_ends => rule.ends().for_each(bring),
            View::Rule(rule) => rule.does.iter().copied().for_each(bring),
            View::Threshold(threshold) if all_ends => threshold.ends().for_each(bring),
            View::Threshold(threshold) => threshold.heads.flat().iter().copied().for_each(bring),
            View::Group(group) => {
                for (index, part) in group.parts.iter().enumerate() {
                    if all_ends || group.offers(index) {
                        part.iter().copied().for_each(&mut bring);
                    }
                }
            }
        }
    };
    let (mut watch, mut queue) = (Watch::new(atoms, rules.len()), Vec::new());
    for (id, view) in rules.iter(meter) {
        let rule = match view {
            View::Rule(rule) => Some(rule),
            View::Group(_) => None,
            View::Threshold(threshold) => {
                // Waking at the first flip that counts brings in too much at worst.
                if threshold.sum(|lit| !lit.is_flip()) < threshold.at_least {
                    watch.wait(id, threshold.terms().filter(|term| term.0.is_flip()).map(|term| term.0.atom()));
                }
                Some(threshold.guard())
            }
        };
        if let Some(rule) = rule {
            for clause in rule.when.iter().filter(|c| c.iter().all(|lit| lit.is_flip())) {
                watch.wait(id, clause.iter().map(|lit| lit.atom()));
            }
            if waits_for_keeps {
                rule.keeps.iter().for_each(|&atom| watch.wait(id, [atom]));
            }
        }
        if watch.is_awake(id) {
            fire(view, &mut queue);
        }
    }
    while let Some(atom) = queue.pop() {
        meter.tick(1);
        watch.release(atom, |id| {
            meter.tick(2);
            fire(rules.get(id), &mut queue);
        });
    }
    reached
}

/// Marks the atoms that are the only way out of a rule that is sure to apply.
fn force(rules: &Rules, fates: &mut [Fate], semantics: Semantics, meter: &Meter) {
    fn only_way(head: &[Atom], fates: &[Fate]) -> Option<Atom> {
        let mut ways = head.iter().filter(|&&atom| fates[atom as usize] != Fate::Stays);
        ways.next().copied().filter(|_| ways.next().is_none())
    }

    let mut queue = Vec::new();
    for (_, view) in rules.iter(meter) {
        let stays = |l: &Lit| !l.is_flip() && fates[l.atom() as usize] == Fate::Stays;
        match view {
            View::Threshold(threshold) => {
                let is_reached = threshold.sum(|lit| stays(&lit)) >= threshold.at_least;
                if is_reached && threshold.when.iter().all(|clause| clause.iter().any(stays)) {
                    queue.extend(threshold.heads.iter().filter_map(|head| only_way(head, fates)));
                }
            }
            View::Rule(rule) => {
                if rule.keeps.is_empty() && rule.when.iter().all(|clause| clause.iter().any(stays)) {
                    queue.extend(only_way(rule.does, fates));
                }
            }
            View::Group(group) => {
                let offer = if semantics.follows_heads() { group.offer } else { Offer::Both };
                let stayers = group.stayers(|atom| fates[atom as usize] == Fate::Stays);
                for (index, part) in group.parts.iter().enumerate() {
                    if stayers.is_some_and(|stayers| stayers.partner(index, offer).is_some()) {
                        queue.extend_from_slice(part);
                    }
                }
            }
        }
    }
    if queue.is_empty() {
        return;
    }
    let mut watch = Watch::new(fates.len(), rules.len());
    for (id, view) in rules.iter(meter) {
        let View::Rule(rule) = view else { continue };
        if only_way(rule.does, fates).is_none() {
            continue;
        }
        for clause in rule.when.iter() {
            if !clause.iter().any(|l| !l.is_flip() && fates[l.atom() as usize] == Fate::Stays) {
                watch.wait(id, clause.iter().filter(|l| l.is_flip()).map(|lit| lit.atom()));
            }
        }
        rule.keeps.iter().for_each(|&atom| watch.wait(id, [atom]));
    }
    while let Some(atom) = queue.pop() {
        meter.tick(1);
        if fates[atom as usize] == Fate::Open {
            fates[atom as usize] = Fate::Flips;
            watch.release(atom, |id| {
                meter.tick(2);
                if let View::Rule(rule) = rules.get(id) {
                    queue.extend(only_way(rule.does, fates));
                }
            });
        }
    }
}
