//! The body of an instance as clauses over changes, with its head undone.
//!
//! Clauses need only be right for changes that can be made together, since other rules exclude
//! the rest. That keeps them short where a cell has many proposed values.

use aic_engine::{Atom, Lit};

use crate::error::Result;
use crate::ground::Head;
use crate::ground::frontier::{Compounds, Need};
use crate::ground::store::{Kind, Store, Unstored, Updates};
use crate::ids::{ChangeId, RowId};
use crate::ir::{Literal, Origin, Rule};
use crate::pg::session;
use crate::plan;

/// Clauses, one after the other.
#[derive(Clone, Default, PartialEq)]
pub struct Clauses {
    lits: Vec<Lit>,
    ends: Vec<usize>,
}

impl Clauses {
    /// Removes all clauses.
    pub fn clear(&mut self) {
        self.lits.clear();
        self.ends.clear();
    }

    /// Adds a clause.
    pub fn add(&mut self, clause: impl IntoIterator<Item = Lit>) {
        self.lits.extend(clause);
        self.ends.push(self.lits.len());
    }

    /// Each clause.
    pub fn iter(&self) -> impl Iterator<Item = &[Lit]> {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.lits[start..end])
    }
}

/// One way for an instance to be violated: the changes that are made, and what its negated literals then ask.
pub struct Case {
    /// Ascending.
    changes: Updates,
    absent: Clauses,
}

impl Case {
    fn has(&self, change: ChangeId) -> bool {
        self.changes.contains(&change)
    }

    /// Whether `other` is this case without `change`.
    fn is_twin(&self, other: &Self, change: ChangeId) -> bool {
        self.changes.iter().filter(|&&own| own != change).eq(&other.changes) && self.absent == other.absent
    }
}

/// Writes the body of one instance.
pub struct Body<'a, 's> {
    pub store: &'a Store<'s>,
    pub rule: &'a Rule,
    pub atom_of: &'a [Atom],
    pub head: &'a [Head],
}

impl Body<'_, '_> {
    fn flips(&self, change: ChangeId) -> Lit {
        Lit::flips(self.atom_of[change])
    }

    fn offers(&self, change: ChangeId) -> bool {
        self.head.contains(&Head::Does(change))
    }

    fn keeps(&self, change: ChangeId) -> bool {
        self.head.contains(&Head::Keeps(change))
    }

    /// The updates that a literal tells apart on a stored row, less the head's.
    fn open_updates(&self, row: RowId, literal: &Literal) -> impl Iterator<Item = ChangeId> {
        let changes = &self.store.changes;
        let updates = changes.updates_of(row).iter().copied();
        updates.filter(|&update| changes.touches(update, &literal.relevant) && !self.offers(update))
    }

    /// The changes that decide which case of the instance holds, ascending.
    pub fn open_changes(&self, binding: &[RowId]) -> Vec<ChangeId> {
        let of_literal =
            |literal| self.open_updates(self.store.rows.base(binding[literal]), &self.rule.literals[literal]);
        let mut open: Vec<ChangeId> = self.rule.live_positives().flat_map(of_literal).collect();
        open.sort_unstable();
        open.dedup();
        open
    }

    /// The case that one binding stands for.
    pub fn case(&self, unstored: &mut Unstored, binding: &[RowId]) -> Result<Case> {
        let updates = self.rule.live_positives().flat_map(|literal| self.store.rows.updates(binding[literal]));
        let mut case = Case { changes: updates.copied().collect(), absent: Clauses::default() };
        case.changes.sort_unstable();
        case.changes.dedup();

        self.absent(unstored, binding, &mut case.absent)?;
        Ok(case)
    }

    /// Says that the rows of a binding are there in just its versions, and that no negated literal has a match.
    pub fn exactly(&self, unstored: &mut Unstored, binding: &[RowId], clauses: &mut Clauses) -> Result<()> {
        self.present(binding, clauses);

        let case = self.case(unstored, binding)?;
        for change in self.open_changes(binding) {
            clauses.add([if case.has(change) { self.flips(change) } else { !self.flips(change) }]);
        }
        case.absent.iter().for_each(|clause| clauses.add(clause.iter().copied()));
        Ok(())
    }

    /// The literal for a need, or `None` if it is always met.
    fn need(&self, need: Need) -> Option<Lit> {
        let rows = &self.store.rows;
        match need {
            Need::Made(change) => Some(self.flips(change)),
            Need::Kept(row) if rows.place(row).is_some() => rows.change(row).map(|deletion| !self.flips(deletion)),
            Need::Kept(row) => rows.change(row).map(|insertion| self.flips(insertion)),
        }
    }

    /// Says what a compound action asks of an instance: its own needs, or that no merge takes the place of a key's action.
    pub fn compound(&self, compounds: &Compounds, number: usize, binding: &[RowId], clauses: &mut Clauses) {
        for &need in compounds.needs(number).unwrap_or_default() {
            self.need(need).into_iter().for_each(|lit| clauses.add([lit]));
        }

        let parents = self.rule.negatives().filter(|_| self.rule.origin == Origin::OnDelete);
        for &parent in parents.flat_map(|literal| self.store.rows.members(binding[literal])) {
            for target in compounds.targets(parent) {
                let needs = target.needs.iter().copied().chain([Need::Kept(self.store.rows.base(target.row))]);
                clauses.add(needs.filter_map(|need| self.need(need)).map(|lit| !lit));
            }
        }
    }

    /// Says that each positive row is there.
    pub fn present(&self, binding: &[RowId], clauses: &mut Clauses) {
        let rows = &self.store.rows;
        for row in self.rule.live_positives().map(|literal| rows.base(binding[literal])) {
            match (rows.kind(row), rows.change(row)) {
                (Kind::Stored(_), Some(deletion)) if !self.offers(deletion) => clauses.add([!self.flips(deletion)]),
                (Kind::Proposed(_), Some(insertion)) if !self.keeps(insertion) => clauses.add([self.flips(insertion)]),
                _ => {}
            }
        }
    }

    /// Says that no match of a negated literal is there.
    pub fn absent(&self, unstored: &mut Unstored, binding: &[RowId], clauses: &mut Clauses) -> Result<()> {
        for literal in self.rule.negatives() {
            // It is the deletion of the referenced row that counts, even if another takes its place.
            let mut others = Vec::new();
            if self.rule.origin != Origin::OnDelete {
                let step = plan::absence(self.store.set, self.rule, literal);
                unstored.find(self.store, self.rule, step, binding, &mut others)?;
            }

            for &row in self.store.rows.members(binding[literal]).iter().chain(&others) {
                self.store.budget.tick()?;
                self.not_there(row, &self.rule.literals[literal], clauses);
            }
        }
        Ok(())
    }

    /// Says that one match is not there as it is.
    fn not_there(&self, row: RowId, literal: &Literal, clauses: &mut Clauses) {
        let Store { rows, changes, .. } = self.store;
        let base = rows.base(row);
        let applied = rows.updates(row);

        match (rows.kind(row), rows.change(base)) {
            (Kind::Proposed(_), Some(insertion)) if !self.offers(insertion) => clauses.add([!self.flips(insertion)]),
            (Kind::Proposed(_), _) => {}
            (_, Some(deletion)) if self.keeps(deletion) => {}
            _ if applied.iter().any(|&update| self.offers(update) || self.keeps(update)) => {}
            (_, deletion) => {
                let combines = |&other: &ChangeId| applied.iter().all(|&update| !changes.clash(update, other));
                let further = deletion.into_iter().chain(self.open_updates(base, literal).filter(combines));
                let undone = applied.iter().map(|&update| !self.flips(update));
                clauses.add(further.map(|change| self.flips(change)).chain(undone));
            }
        }
    }

    /// Adds clauses that hold just where the `open` changes are those of a case, and its clauses hold.
    /// Each clause starts with `unless`.
    pub fn one_of(
        &self,
        mut cases: Vec<&Case>,
        open: &[ChangeId],
        unless: &mut Vec<Lit>,
        clauses: &mut Clauses,
    ) -> Result<()> {
        session::check_stack();
        let mut undecided = Vec::new();
        for &change in open {
            self.store.budget.tick()?;
            let (with, without): (Vec<&Case>, Vec<&Case>) = cases.iter().partition(|case| case.has(change));
            if self.makes_no_difference(change, &with, &without) {
                cases = without;
            } else if without.is_empty() {
                clauses.add(unless.iter().copied().chain([self.flips(change)]));
            } else if !with.is_empty() {
                undecided.push(change);
            } else if !self.is_ruled_out(&cases, change) {
                clauses.add(unless.iter().copied().chain([!self.flips(change)]));
            }
        }

        let Some((&change, rest)) = undecided.split_first() else {
            for clause in cases.iter().take(1).flat_map(|case| case.absent.iter()) {
                clauses.add(unless.iter().chain(clause).copied());
            }
            return Ok(());
        };
        for (is_made, otherwise) in [(true, !self.flips(change)), (false, self.flips(change))] {
            let branch: Vec<&Case> = cases.iter().copied().filter(|case| case.has(change) == is_made).collect();
            unless.push(otherwise);
            match branch.is_empty() {
                true => clauses.add(unless.iter().copied()),
                false => self.one_of(branch, rest, unless, clauses)?,
            }
            unless.pop();
        }
        Ok(())
    }

    /// Whether a case has a change that cannot be made together with this one.
    fn excludes(&self, case: &Case, change: ChangeId) -> bool {
        case.changes.iter().any(|&other| other != change && self.store.changes.clash(other, change))
    }

    /// Whether each case that could have a change also stands with it.
    fn makes_no_difference(&self, change: ChangeId, with: &[&Case], without: &[&Case]) -> bool {
        let free = without.iter().filter(|case| !self.excludes(case, change)).count();
        free > 0 && with.len() == free && with.iter().all(|one| without.iter().any(|other| one.is_twin(other, change)))
    }

    /// Whether one change that all cases have rules this one out.
    fn is_ruled_out(&self, cases: &[&Case], change: ChangeId) -> bool {
        let mut common = cases[0].changes.iter().filter(|&&other| cases.iter().all(|case| case.has(other)));
        common.any(|&other| self.store.changes.clash(other, change))
    }
}
