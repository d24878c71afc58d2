//! The proposed rows and versions that match a step, which no query can find.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Store;
use crate::error::Result;
use crate::ids::{Literals, RowId};
use crate::ir::{Rule, Table};
use crate::pg::Value;
use crate::pg::expr::Slot;
use crate::plan::Step;

/// For each step that was asked, by its address, the rows of its table by the hash of their keys.
#[derive(Default)]
pub struct Unstored(FxHashMap<usize, Filed>);

#[derive(Default)]
struct Filed {
    /// How many of the table's unstored rows have been looked at.
    seen: usize,
    by_hash: FxHashMap<u64, SmallVec<[RowId; 2]>>,
}

impl Unstored {
    /// Adds the rows that match a binding to `found`.
    pub fn find(
        &mut self,
        store: &Store,
        rule: &Rule,
        step: &Step,
        binding: &[RowId],
        found: &mut Vec<RowId>,
    ) -> Result<()> {
        let literal = &rule.literals[step.literal];
        let all = store.rows.unstored(literal.table);
        if all.is_empty() || literal.is_fixed {
            return Ok(());
        }

        let filed = self.0.entry(std::ptr::from_ref(step).addr()).or_default();
        for &row in &all[filed.seen..] {
            store.budget.tick()?;
            filed.seen += 1;
            if let Some(hash) = store.fits(row, literal).then(|| store.own_hash(step, row)).flatten() {
                filed.by_hash.entry(hash).or_default().push(row);
            }
        }

        let hash = store.runtime.hash_all(step.keys.iter().map(|key| &key.known), store.rows.reader(binding));
        for &row in hash.and_then(|hash| filed.by_hash.get(&hash)).into_iter().flatten() {
            store.budget.tick()?;
            found.extend(store.matches(step, binding, row).then_some(row));
        }
        Ok(())
    }
}

impl Store<'_> {
    /// The hash under which a step finds a row, unless the row's own values rule it out.
    pub(in crate::ground) fn own_hash(&self, step: &Step, row: RowId) -> Option<u64> {
        let read = |slot| self.rows.read(row, slot);
        let mut own_checks = step.checks.iter().filter(|check| check.literals == Literals::of(step.literal));
        let passes = own_checks.all(|check| self.runtime.holds(&check.expr, read));
        passes.then(|| self.runtime.hash_all(step.keys.iter().map(|key| &key.own), read))?
    }

    /// Whether a row in memory passes a step's checks.
    pub(in crate::ground) fn matches(&self, step: &Step, binding: &[RowId], row: RowId) -> bool {
        let read =
            |slot: Slot| self.rows.read(if slot.literal == step.literal { row } else { binding[slot.literal] }, slot);
        step.checks.iter().all(|check| self.runtime.holds(&check.expr, read))
    }

    /// Whether a row with these kept values would pass a step's checks.
    pub(in crate::ground) fn would_match(
        &self,
        table: &Table,
        step: &Step,
        binding: &[RowId],
        values: &[Value],
    ) -> bool {
        let read = |slot: Slot| match slot.literal == step.literal {
            true => &values[table.position[slot.column]],
            false => self.rows.read(binding[slot.literal], slot),
        };
        step.checks.iter().all(|check| self.runtime.holds(&check.expr, read))
    }
}
