//! Instances that miss the same rows, as one threshold: "every team has a lead".
//!
//! Each member's instance says that none of the team is made a lead, which is the square of the team
//! if it is written out. All of them share those clauses, and differ only in the head that is undone.

use std::collections::BTreeMap;

use aic_engine::{Atom, Lit};
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

use super::body::{Body, Clauses};
use super::{Encoder, Source};
use crate::error::Result;
use crate::ground::store::{Kind, Store};
use crate::ground::{Head, Instance};
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Origin, Rule};
use crate::pg::Value;
use crate::{plan, settings};

/// Fewer instances, or fewer shared clauses, are written out.
const FEWEST: usize = 4;

/// What the instances with the same missing rows share.
struct Shared {
    /// The changes that each would give them a match, ascending.
    terms: Vec<Atom>,
    clauses: Clauses,
    /// The atoms of `clauses`.
    mentioned: FxHashSet<Atom>,
}

/// Instances with the same body, but for the deletion of the row that the head updates.
#[derive(Default)]
struct Bundle {
    instances: Vec<u32>,
    heads: Vec<Vec<Atom>>,
    /// That such a row is not deleted, for those that can be.
    survivals: Vec<Lit>,
}

/// The one negated literal of a written rule, if all others are rows.
fn sole_absence(rule: &Rule) -> Option<LiteralId> {
    let is_sole =
        rule.origin == Origin::Written && rule.is_plain() && rule.positives().count() + 1 == rule.literals.len();
    rule.negatives().next().filter(|_| is_sole)
}

/// Whether a binding has the version of a row that is itself the match that it misses.
fn matches_itself(store: &Store, rule: &Rule, absence: LiteralId, binding: &[RowId]) -> bool {
    let literal = &rule.literals[absence];
    let is_match = |row: RowId| {
        let Kind::Version(base, _) = store.rows.kind(row) else { return false };
        let is_decided = |update: &ChangeId| {
            store.rows.updates(row).contains(update) == store.changes.touches(*update, &literal.relevant)
        };
        store.rows.table_index(row) == literal.table
            && store.changes.updates_of(base).iter().all(is_decided)
            && store.matches(plan::absence(store.set, rule, absence), binding, row)
    };
    rule.positives().any(|own| is_match(binding[own]))
}

impl Encoder<'_, '_> {
    /// Adds the instances that can be bundled. Returns their numbers, and those of bindings that cannot hold.
    pub(super) fn add_bundles(&mut self) -> Result<FxHashSet<u32>> {
        let store = self.store;
        let has_many =
            |rule: &Rule, absence: &LiteralId| store.rows.unstored(rule.literals[*absence].table).len() >= FEWEST;
        let absence = |rule: &Rule| sole_absence(rule).filter(|own| settings::shortcuts() && has_many(rule, own));
        let absences: Vec<Option<LiteralId>> = store.set.rules.iter().map(absence).collect();

        let mut done = FxHashSet::default();
        let mut alike: FxHashMap<(RuleId, Vec<Value>), Vec<u32>> = FxHashMap::default();
        for (Instance { rule: id, binding, head }, number) in self.frontier.instances.iter().zip(0..) {
            let Some(absence) = absences[id] else { continue };
            store.budget.tick()?;
            let rule = &store.set.rules[id];
            if head.is_empty() && matches_itself(store, rule, absence, binding) {
                done.insert(number);
                continue;
            }

            let is_plain = rule.positives().all(|own| store.rows.updates(binding[own]).is_empty())
                && head.iter().all(|own| matches!(own, Head::Does(_)))
                && Body { store, rule, atom_of: self.atom_of, head }.open_changes(binding).is_empty();
            if is_plain {
                let inputs = plan::absence(store.set, rule, absence).inputs.iter();
                let inputs = inputs.map(|&(slot, _)| store.rows.read(binding[slot.literal], slot).clone());
                alike.entry((id, inputs.collect())).or_default().push(number);
            }
        }

        let mut alike: Vec<Vec<u32>> = alike.into_values().filter(|numbers| numbers.len() >= FEWEST).collect();
        alike.sort_unstable();
        for numbers in alike {
            let shared = self.shared(self.frontier.instances.get(numbers[0] as usize))?;
            if shared.terms.len() >= FEWEST {
                self.add_alike(&numbers, &shared, &mut done)?;
            }
        }
        Ok(done)
    }

    /// The clauses of an instance's negated literal, with no head undone.
    fn shared(&mut self, instance: Instance) -> Result<Shared> {
        let store = self.store;
        let body = Body { store, rule: &store.set.rules[instance.rule], atom_of: self.atom_of, head: &[] };
        self.clauses.clear();
        body.absent(&mut self.unstored, instance.binding, &mut self.clauses)?;

        // A row that is deleted is not updated, so a clause need not mention both.
        let change = |lit: &Lit| &store.changes[self.change_of[lit.atom() as usize]];
        let mut shared = Shared { terms: Vec::new(), clauses: Clauses::default(), mentioned: FxHashSet::default() };
        for clause in self.clauses.iter() {
            match clause {
                [only] if !only.is_flip() => shared.terms.push(only.atom()),
                [gone, made] if change(gone).op == Op::Delete && !made.is_flip() => shared.terms.push(made.atom()),
                _ => {
                    shared.clauses.add(clause.iter().copied());
                    shared.mentioned.extend(clause.iter().map(|lit| lit.atom()));
                }
            }
        }
        shared.terms.sort_unstable();
        shared.terms.dedup();
        Ok(shared)
    }

    /// Adds those of some instances whose heads leave the shared clauses as they are.
    fn add_alike(&mut self, numbers: &[u32], shared: &Shared, done: &mut FxHashSet<u32>) -> Result<()> {
        let store = self.store;
        let mut bundles: BTreeMap<(Vec<Lit>, bool), Bundle> = BTreeMap::new();
        for &number in numbers {
            store.budget.tick()?;
            let Instance { rule, binding, head } = self.frontier.instances.get(number as usize);
            let changes = head.iter().map(|(Head::Does(change) | Head::Keeps(change))| *change);
            let atoms = Vec::from_iter(changes.clone().map(|change| self.atom_of[change]));
            if atoms.iter().any(|atom| shared.mentioned.contains(atom)) {
                continue;
            }

            self.clauses.clear();
            Body { store, rule: &store.set.rules[rule], atom_of: self.atom_of, head }
                .present(binding, &mut self.clauses);

            // Where no term flips, no such head does. It is then enough that one of their rows is left.
            let is_within = !atoms.is_empty() && atoms.iter().all(|atom| shared.terms.binary_search(atom).is_ok());
            let is_own = |lit: &Lit| {
                let row = store.changes[self.change_of[lit.atom() as usize]].row;
                is_within && !lit.is_flip() && changes.clone().all(|change| store.changes[change].row == row)
            };
            let (own, present): (Vec<Lit>, Vec<Lit>) = self.clauses.iter().flatten().partition(|lit| is_own(lit));

            let bundle = bundles.entry((present, is_within)).or_default();
            bundle.instances.push(number);
            bundle.heads.push(atoms);
            bundle.survivals.extend(own.first());
        }

        let terms = Vec::from_iter(shared.terms.iter().map(|&atom| (Lit::stays(atom), 1)));
        for ((present, _), bundle) in bundles.into_iter().filter(|entry| entry.1.instances.len() > 1) {
            store.budget.tick()?;
            let survival = (bundle.survivals.len() == bundle.heads.len()).then_some(&bundle.survivals[..]);
            let when = present.chunks(1).chain(survival).chain(shared.clauses.iter());
            self.program.add_threshold(
                when,
                &terms,
                terms.len() as u64,
                &Vec::from_iter(bundle.heads.iter().map(Vec::as_slice)),
            );

            done.extend(&bundle.instances);
            self.sources.push(Source::Bundle(self.bundles.len() as u32));
            self.bundles.push(bundle.instances);
        }
        Ok(())
    }

    /// Says in one threshold for each cell that it changes once at most, if a row has too many updates for pairs.
    pub(super) fn add_crowded_cells(&mut self, updates: &[ChangeId]) -> bool {
        if updates.len() <= 2 * FEWEST {
            return false;
        }

        let mut by_column: BTreeMap<usize, Vec<(Lit, u64)>> = BTreeMap::new();
        for &update in updates {
            for (column, _) in &self.store.changes[update].cells {
                by_column.entry(*column).or_default().push((Lit::flips(self.atom_of[update]), 1));
            }
        }
        for terms in by_column.values().filter(|terms| terms.len() > 1) {
            self.program.add_threshold([], terms, 2, &[&[]]);
            self.sources.push(Source::Exclusion);
        }
        true
    }
}
