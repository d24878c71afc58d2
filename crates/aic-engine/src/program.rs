//! A ground program as the caller builds it. Whatever is passed in, what is stored keeps the
//! invariants of [`Rules`] and mentions only atoms that have a cost.

use crate::limits::{Error, Result};
use crate::rules::{Rules, View};
use crate::{Atom, Lit};

/// The number of a rule or group: 0, 1, 2… in the order they were added.
pub type RuleId = u32;

/// Indexes are 32 bits wide, and encodings multiply the size of a program by a small factor.
const MAX_SIZE: usize = 1 << 28;

/// Which atom of each pair of a group its head offers.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Offer {
    /// No atom: the pair is a plain constraint.
    Neither,
    /// The atom of the earlier part.
    Earlier,
    /// The atom of the later part.
    Later,
    /// Either atom.
    Both,
}

/// A rule or group as it is stored. One that can never be violated shows an empty clause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleView<'a> {
    /// See [`Program::add_rule`].
    Rule {
        /// The non-updatable part of the body, as clauses.
        when: Vec<&'a [Lit]>,
        /// The flips that the head offers.
        does: &'a [Atom],
        /// The atoms that the head offers to leave as they are.
        keeps: &'a [Atom],
    },
    /// See [`Program::add_group`].
    Group {
        /// The parts that are not empty.
        parts: Vec<&'a [Atom]>,
        /// The head of each pair.
        offer: Offer,
    },
}

/// Ground rules over flips, and what each flip costs. An atom without a cost never flips.
#[derive(Clone, Debug, Default)]
pub struct Program {
    pub(crate) costs: Vec<u64>,
    pub(crate) rules: Rules,
}

impl Program {
    /// A program with no rules, and one atom for each cost. A cost of 0 counts as 1.
    pub fn new(mut costs: Vec<u64>) -> Self {
        costs.iter_mut().for_each(|cost| *cost = (*cost).max(1));
        Self { costs, rules: Rules::default() }
    }

    /// Adds a rule that is violated when every clause of `when` holds, no atom of `does` flips and
    /// every atom of `keeps` flips. Its head offers to flip one of `does` or leave one of `keeps`.
    pub fn add_rule<'a>(&mut self, when: impl IntoIterator<Item = &'a [Lit]>, does: &[Atom], keeps: &[Atom]) -> RuleId {
        let (rules, count) = (&mut self.rules, self.costs.len());
        let known = |atom: Atom| (atom as usize) < count;
        let mut vacuous = !keeps.iter().all(|&atom| known(atom));
        for clause in when {
            let mut holds = false;
            for &lit in clause {
                if known(lit.atom()) {
                    rules.clauses.add(lit);
                } else {
                    holds |= !lit.is_flip();
                }
            }
            rules.clauses.sort_open();
            let open = rules.clauses.open();
            if holds || open.windows(2).any(|pair| pair[0] == !pair[1]) {
                rules.clauses.truncate(rules.clauses.len());
            } else {
                vacuous |= open.is_empty();
                rules.clauses.close();
            }
        }
        if vacuous {
            return self.add_vacuous();
        }
        for set in [does, keeps] {
            set.iter().filter(|&&atom| known(atom)).for_each(|&atom| rules.sets.add(atom));
            rules.sets.sort_open();
            rules.sets.close();
        }
        rules.finish(None);
        self.last_id()
    }

    /// Adds one rule for each pair of atoms from different parts, violated while neither flips, at
    /// the price of the atoms and not of the pairs. The parts must be disjoint; atoms without a
    /// cost are left out.
    pub fn add_group<'a>(&mut self, parts: impl IntoIterator<Item = &'a [Atom]>, offer: Offer) -> RuleId {
        let count = self.costs.len();
        let known = move |atom: &Atom| (*atom as usize) < count;
        let parts = parts.into_iter().map(|part| part.iter().copied().filter(known));
        if self.rules.add_group(parts, offer) { self.last_id() } else { self.add_vacuous() }
    }

    fn add_vacuous(&mut self) -> RuleId {
        self.rules.abandon();
        self.rules.clauses.close();
        self.rules.finish_rule([]);
        self.last_id()
    }

    fn last_id(&self) -> RuleId {
        (self.rules.len() - 1) as RuleId
    }

    /// The bytes that the program holds.
    pub fn memory(&self) -> usize {
        self.costs.len() * size_of::<u64>() + self.rules.memory()
    }

    /// The number of atoms.
    pub fn atom_count(&self) -> usize {
        self.costs.len()
    }

    /// What it costs to flip `atom`; 0 if the program has no such atom.
    pub fn cost(&self, atom: Atom) -> u64 {
        self.costs.get(atom as usize).copied().unwrap_or(0)
    }

    /// The number of rules and groups.
    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    /// The rule or group with that number; a vacuous rule if there is none.
    pub fn rule(&self, id: RuleId) -> RuleView<'_> {
        if id as usize >= self.rules.len() {
            return RuleView::Rule { when: vec![&[]], does: &[], keeps: &[] };
        }
        match self.rules.get(id) {
            View::Rule(rule) => {
                let when = rule.when.iter().collect();
                RuleView::Rule { when, does: rule.does, keeps: rule.keeps }
            }
            View::Group(group) => RuleView::Group { parts: group.parts.iter().collect(), offer: group.offer },
        }
    }

    pub(crate) fn ensure_fits(&self) -> Result<()> {
        if self.costs.len() + self.rules.size() < MAX_SIZE { Ok(()) } else { Err(Error::Memory) }
    }

    /// One flag for each atom, set for those of `atoms`.
    pub(crate) fn flags(&self, atoms: &[Atom]) -> Vec<bool> {
        let mut flags = vec![false; self.costs.len()];
        for &atom in atoms {
            if let Some(flag) = flags.get_mut(atom as usize) {
                *flag = true;
            }
        }
        flags
    }
}
