//! The body of an instance as clauses over changes, with its head undone.
//!
//! Clauses need only be right for changes that can be made together, since other rules exclude
//! the rest. That keeps them short where a cell has many proposed values.

use aic_engine::{Atom, Lit};

use super::rows::Updates;
use super::{ChangeId, Grounder, Head, Kind, RowId, route};
use crate::bind::{Literal, Origin, Rule};
use crate::error::Result;
use crate::pg::session;

/// Clauses, one after the other.
#[derive(Clone, Default, PartialEq)]
pub struct Clauses {
    lits: Vec<Lit>,
    ends: Vec<usize>,
}

impl Clauses {
    pub fn clear(&mut self) {
        self.lits.clear();
        self.ends.clear();
    }

    pub fn add(&mut self, clause: impl IntoIterator<Item = Lit>) {
        self.lits.extend(clause);
        self.ends.push(self.lits.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Lit]> {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.lits[start..end])
    }
}

/// One way for an instance to be violated: the updates of its rows, and what its negated literals then ask.
pub struct Case {
    pub updates: Updates,
    pub absent: Clauses,
}

/// Writes the body of one instance.
pub struct Body<'a> {
    pub atom_of: &'a [Atom],
    pub head: &'a [Head],
}

impl Body<'_> {
    fn flips(&self, change: ChangeId) -> Lit {
        Lit::flips(self.atom_of[change as usize])
    }

    fn offers(&self, change: ChangeId) -> bool {
        self.head.contains(&Head::Does(change))
    }

    fn names(&self, change: ChangeId) -> bool {
        self.offers(change) || self.head.contains(&Head::Keeps(change))
    }

    /// The updates that a literal tells apart on a stored row, less the head's.
    pub fn open_updates<'g>(
        &'g self,
        grounder: &'g Grounder,
        row: RowId,
        literal: &'g Literal,
    ) -> impl Iterator<Item = ChangeId> + 'g {
        let changes = &grounder.changes;
        changes
            .updates_of(row)
            .iter()
            .copied()
            .filter(|&update| changes.touches(update, &literal.relevant) && !self.offers(update))
    }

    /// Each positive row is there.
    pub fn present(&self, grounder: &Grounder, rule: &Rule, binding: &[RowId], clauses: &mut Clauses) {
        for row in rule.positives().map(|literal| grounder.rows.base(binding[literal])) {
            match (grounder.rows.kind(row), grounder.rows.change(row)) {
                (Kind::Stored(_), Some(deletion)) if !self.offers(deletion) => clauses.add([!self.flips(deletion)]),
                (Kind::Proposed(_), Some(insertion)) if !self.head.contains(&Head::Keeps(insertion)) => {
                    clauses.add([self.flips(insertion)])
                }
                _ => {}
            }
        }
    }

    /// No match of a negated literal is there.
    pub fn absent(&self, grounder: &mut Grounder, rule: &Rule, binding: &[RowId], clauses: &mut Clauses) -> Result<()> {
        for index in rule.negatives() {
            let mut unstored = Vec::new();
            if rule.origin != Origin::OnDelete {
                grounder.unstored(rule, route::absence(grounder.set, rule, index), binding, &mut unstored)?;
            }
            for &row in grounder.instances.members(binding[index]).iter().chain(&unstored) {
                grounder.budget.tick()?;
                let (base, applied) = (grounder.rows.base(row), grounder.rows.updates(row));
                match (grounder.rows.kind(row), grounder.rows.change(base)) {
                    (Kind::Proposed(_), Some(insertion)) if !self.offers(insertion) => {
                        clauses.add([!self.flips(insertion)])
                    }
                    (Kind::Proposed(_), _) => {}
                    (_, Some(deletion)) if self.head.contains(&Head::Keeps(deletion)) => {}
                    _ if applied.iter().any(|&update| self.names(update)) => {}
                    (_, deletion) => {
                        let others = self.open_updates(grounder, base, &rule.literals[index]);
                        let others = others
                            .filter(|&other| applied.iter().all(|&update| !grounder.changes.clash(update, other)));
                        let undone = applied.iter().map(|&update| !self.flips(update));
                        clauses.add(deletion.into_iter().chain(others).map(|change| self.flips(change)).chain(undone));
                    }
                }
            }
        }
        Ok(())
    }

    /// Adds clauses that hold just where the `open` updates are those of a case, and its clauses hold.
    /// Each clause starts with `unless`.
    pub fn one_of(
        &self,
        grounder: &Grounder,
        mut cases: Vec<&Case>,
        open: &[ChangeId],
        unless: &mut Vec<Lit>,
        clauses: &mut Clauses,
    ) -> Result<()> {
        session::check_stack();
        let has = |case: &Case, update: ChangeId| case.updates.contains(&update);
        let excludes = |case: &Case, update: ChangeId| {
            case.updates.iter().any(|&other| other != update && grounder.changes.clash(other, update))
        };
        let mut undecided = Vec::new();
        for &update in open {
            grounder.budget.tick()?;
            let (with, without): (Vec<&Case>, Vec<&Case>) = cases.iter().partition(|case| has(case, update));
            let free = without.iter().filter(|case| !excludes(case, update)).count();
            let is_twin = |one: &Case, other: &Case| {
                one.updates.iter().filter(|&&own| own != update).eq(&other.updates) && one.absent == other.absent
            };
            if with.len() == free && with.iter().all(|one| without.iter().any(|other| is_twin(one, other))) && free > 0
            {
                // It makes no difference.
                cases = without;
            } else if with.is_empty() || without.is_empty() {
                let lit = if with.is_empty() { !self.flips(update) } else { self.flips(update) };
                let is_implied = with.is_empty() && cases.iter().all(|case| excludes(case, update));
                if !is_implied || !self.is_forced_out(grounder, &cases, update) {
                    clauses.add(unless.iter().copied().chain([lit]));
                }
            } else {
                undecided.push(update);
            }
        }
        let Some((&update, rest)) = undecided.split_first() else {
            cases
                .iter()
                .take(1)
                .flat_map(|case| case.absent.iter())
                .for_each(|clause| clauses.add(unless.iter().chain(clause).copied()));
            return Ok(());
        };
        for (applied, lit) in [(true, !self.flips(update)), (false, self.flips(update))] {
            unless.push(lit);
            let branch: Vec<&Case> = cases.iter().copied().filter(|case| has(case, update) == applied).collect();
            match branch.is_empty() {
                true => clauses.add(unless.iter().copied()),
                false => self.one_of(grounder, branch, rest, unless, clauses)?,
            }
            unless.pop();
        }
        Ok(())
    }

    /// Whether one update that all cases have rules this one out.
    fn is_forced_out(&self, grounder: &Grounder, cases: &[&Case], update: ChangeId) -> bool {
        let common = cases[0].updates.iter().filter(|other| cases.iter().all(|case| case.updates.contains(other)));
        common.into_iter().any(|&other| grounder.changes.clash(other, update))
    }
}
