//! Atoms that flip together, so that a cascade costs a block no more than the choice at its top.
//!
//! An atom *follows* another if its flip ends one rule only, "if the other flips, so does this".
//! Except in a plain weak repair, it then flips exactly when the other does. A class goes by its
//! lowest atom, which keeps the order of ties.

use super::reach::Fate;
use crate::graph::Partition;
use crate::limits::Meter;
use crate::lit::NONE;
use crate::rules::{Rule, View};
use crate::{Atom, Program};

/// Both arrays are empty where no atom follows another.
#[derive(Default)]
pub(super) struct Classes {
    /// For each atom, another of its class, in one chain from the lowest.
    next: Vec<Atom>,
    /// For the lowest atom of each class the cost of them all, and 0 for the others.
    costs: Vec<u64>,
}

impl Classes {
    /// Finds the classes among the rules that have an anchor, and unanchors those that define them.
    pub fn new(program: &Program, fates: &[Fate], anchors: &mut [Atom], meter: &Meter) -> Self {
        let rules = &program.rules;
        let mut links = Vec::new();
        for (id, &anchor) in (0..).zip(&*anchors) {
            meter.tick(1);
            if anchor != NONE
                && let View::Rule(rule) = rules.get(id)
            {
                links.extend(link(rule, fates).map(|(follower, leader)| (id, follower, leader)));
            }
        }
        let total = || program.costs.iter().try_fold(0u64, |sum, &cost| sum.checked_add(cost));
        if links.is_empty() || total().is_none() {
            return Self::default();
        }
        let (roles, mut sets) = (roles(program, anchors, meter), Partition::new(fates.len()));
        for (id, follower, leader) in links {
            meter.tick(2);
            // The link that closes a circle stays a rule, since it decides what is grounded.
            if roles[follower as usize] == 1 && sets.find(follower) != sets.find(leader) {
                sets.join(follower, leader);
                anchors[id as usize] = NONE;
            }
        }
        let (mut next, mut costs) = (vec![NONE; fates.len()], program.costs.clone());
        for atom in 0..fates.len() {
            meter.tick(1);
            let lowest = sets.find(atom as Atom) as usize;
            if lowest != atom {
                next[atom] = std::mem::replace(&mut next[lowest], atom as Atom);
                costs[lowest] += std::mem::take(&mut costs[atom]);
            }
        }
        Self { next, costs }
    }

    pub fn is_lowest(&self, atom: Atom) -> bool {
        self.costs.get(atom as usize) != Some(&0)
    }

    /// The atoms of a class, the lowest first.
    pub fn members(&self, lowest: Atom) -> impl Iterator<Item = Atom> {
        let next = |&atom: &Atom| self.next.get(atom as usize).copied().filter(|&next| next != NONE);
        std::iter::successors(Some(lowest), next)
    }

    /// The cost of each class, by its lowest atom.
    pub fn costs<'a>(&'a self, program: &'a Program) -> &'a [u64] {
        if self.costs.is_empty() { &program.costs } else { &self.costs }
    }

    pub fn memory(&self) -> usize {
        12 * self.next.len()
    }
}

/// If what is left of a rule is "this flips if that does": this atom and that.
fn link(rule: Rule, fates: &[Fate]) -> Option<(Atom, Atom)> {
    let fate = |atom: Atom| fates[atom as usize];
    let ([follower], []) = (rule.does, rule.keeps) else {
        return None;
    };
    let mut unmet =
        rule.when.iter().filter(|clause| !clause.iter().any(|&lit| fate(lit.atom()).value(0).satisfies(lit)));
    let mut open = unmet.next()?.iter().filter(|lit| fate(lit.atom()) == Fate::Open);
    let leader = open.next()?;
    let is_link = leader.is_flip() && fate(*follower) == Fate::Open && open.next().is_none() && unmet.next().is_none();
    is_link.then_some((*follower, leader.atom()))
}

/// For each atom, how often it occurs other than in a clause of flips alone.
fn roles(program: &Program, anchors: &[Atom], meter: &Meter) -> Vec<u8> {
    let mut roles = vec![0u8; program.atom_count()];
    let mut count = |atom: Atom| roles[atom as usize] = roles[atom as usize].saturating_add(1);
    for (id, view) in program.rules.iter(meter) {
        let rule = match view {
            _ if anchors[id as usize] == NONE => continue,
            View::Group(group) => {
                group.parts.flat().iter().copied().for_each(&mut count);
                continue;
            }
            View::Threshold(threshold) => {
                threshold.heads.flat().iter().copied().for_each(&mut count);
                threshold.terms().for_each(|term| count(term.0.atom()));
                threshold.guard()
            }
            View::Rule(rule) => rule,
        };
        rule.does.iter().chain(rule.keeps).copied().for_each(&mut count);
        let mixed = rule.when.iter().filter(|c| !c.iter().all(|lit| lit.is_flip()));
        mixed.flatten().for_each(|lit| count(lit.atom()));
    }
    roles
}
