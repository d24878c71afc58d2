//! A ground program as the caller builds it. Whatever is passed in, what is stored keeps the
//! invariants of [`Rules`] and mentions only atoms that have a cost.

use crate::limits::{Error, Result};
use crate::rules::{Rules, Shape, View};
use crate::{Atom, Lit};

/// The number of a rule, group or threshold: 0, 1, 2… in the order they were added.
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

/// A threshold as it is stored. See [`Program::add_threshold`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ThresholdView<'a> {
    /// The clauses that all its rules share.
    pub when: Vec<&'a [Lit]>,
    /// At most one term for each atom, ascending. No weight is 0 or above `at_least`.
    pub terms: Vec<(Lit, u64)>,
    /// The bound, less the weight that was given and always counts.
    pub at_least: u64,
    /// The heads, in the order in which they were given.
    pub heads: Vec<&'a [Atom]>,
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
        let count = self.costs.len();
        let known = move |atom: &Atom| (*atom as usize) < count;
        if !self.add_clauses(when) || !keeps.iter().all(known) {
            return self.add_vacuous();
        }

        self.rules.sets.push_set(does.iter().copied().filter(known));
        self.rules.sets.push_set(keeps.iter().copied());
        self.rules.finish(Shape::Rule);
        self.last_id()
    }

    /// Adds one rule for each of `heads`, at the price of the terms and the heads and not of their
    /// product. An empty head makes a plain constraint.
    ///
    /// A head's rule applies when every clause of `when` holds and the weights of the terms that
    /// hold add up to `at_least` or more, with the atoms of that head read as if they stayed. It is
    /// violated when it applies and none of those atoms flips.
    ///
    /// ```
    /// use aic_engine::{Limits, Lit, Program, Search, Semantics};
    ///
    /// // At most two of five rows may stay, and any may go.
    /// let mut program = Program::new(vec![1; 5]);
    /// let terms = [0, 1, 2, 3, 4].map(|row| (Lit::stays(row), 1));
    /// program.add_threshold([], &terms, 3, &[&[0], &[1], &[2], &[3], &[4]]);
    ///
    /// let mut search = Search::new(&program, Semantics::Justified, Limits::default())?;
    /// assert_eq!(search.count()?, 10u8.into());
    /// # Ok::<(), aic_engine::Error>(())
    /// ```
    pub fn add_threshold<'a>(
        &mut self,
        when: impl IntoIterator<Item = &'a [Lit]>,
        terms: &[(Lit, u64)],
        at_least: u64,
        heads: &[&[Atom]],
    ) -> RuleId {
        let count = self.costs.len();
        let known = move |atom: &Atom| (*atom as usize) < count;
        let (terms, fixed): (Vec<_>, Vec<_>) = terms.iter().partition(|term| known(&term.0.atom()));
        let holding = fixed.iter().filter(|(lit, _): &&(Lit, u64)| !lit.is_flip());
        let at_least = holding.fold(at_least, |left, term| left.saturating_sub(term.1));

        let heads = heads.iter().map(|head| head.iter().copied().filter(known));
        if self.add_clauses(when) && self.rules.finish_threshold(terms, at_least, heads) {
            self.last_id()
        } else {
            self.add_vacuous()
        }
    }

    /// Adds the clauses that can fail. False if one of them cannot hold.
    fn add_clauses<'a>(&mut self, when: impl IntoIterator<Item = &'a [Lit]>) -> bool {
        let clauses = &mut self.rules.clauses;
        for clause in when {
            let mut holds = false;
            for &lit in clause {
                if (lit.atom() as usize) < self.costs.len() {
                    clauses.add(lit);
                } else {
                    holds |= !lit.is_flip();
                }
            }

            clauses.sort_open();
            let open = clauses.open();
            if holds || open.windows(2).any(|pair| pair[0] == !pair[1]) {
                clauses.truncate(clauses.len());
            } else if open.is_empty() {
                return false;
            } else {
                clauses.close();
            }
        }
        true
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

    /// The number of rules, groups and thresholds.
    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    /// The rule or group with that number; a vacuous rule if there is none, or it is a threshold.
    pub fn rule(&self, id: RuleId) -> RuleView<'_> {
        match self.view(id) {
            None | Some(View::Threshold(_)) => RuleView::Rule { when: vec![&[]], does: &[], keeps: &[] },
            Some(View::Rule(rule)) => {
                let when = rule.when.iter().collect();
                RuleView::Rule { when, does: rule.does, keeps: rule.keeps }
            }
            Some(View::Group(group)) => RuleView::Group { parts: group.parts.iter().collect(), offer: group.offer },
        }
    }

    /// The threshold with that number. One that can never be violated is stored as a vacuous rule.
    pub fn threshold(&self, id: RuleId) -> Option<ThresholdView<'_>> {
        let View::Threshold(threshold) = self.view(id)? else {
            return None;
        };
        Some(ThresholdView {
            when: threshold.when.iter().collect(),
            terms: threshold.terms().collect(),
            at_least: threshold.at_least as u64,
            heads: threshold.heads.iter().collect(),
        })
    }

    fn view(&self, id: RuleId) -> Option<View<'_>> {
        ((id as usize) < self.rules.len()).then(|| self.rules.get(id))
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
