//! The violations that some written rows take part in, found without scanning the tables.
//!
//! A written row is known only by its values, and may have changed again since. So a violation
//! that it seems to start is found once more from the rows that now have its key.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::join::Partners;
use super::{Frontier, Instances};
use crate::error::Result;
use crate::ground::store::{Kind, Rows, Store};
use crate::ids::{LiteralId, RowId, RuleId};
use crate::ir::{Changed, Item, within_rule};
use crate::pg::Value;
use crate::pg::expr::Slot;
use crate::plan::{self, Edge};

/// Fewer pairs of written rows are always compared.
const FEWEST_PAIRS: usize = 100_000;

/// About how many pairs can be compared while a pass reads one row.
const PAIRS_FOR_A_ROW: f64 = 8.0;

impl<'s> Frontier<'s> {
    /// Does the work of [`crate::ground::Grounder::find_violations_around`].
    pub fn start_around(&mut self, store: &mut Store<'s>, rows: &[RowId]) -> Result<()> {
        for (id, rule) in self.set.written() {
            for seed in rule.positives() {
                let is_own = |&row: &RowId| store.rows.table_index(row) == rule.literals[seed].table;
                let mut own: Vec<RowId> = rows.iter().copied().filter(is_own).collect();
                within_rule(&rule.name, || self.leave_to_groups(store, id, seed, &mut own))?;
                within_rule(&rule.name, || self.join_and_record(store, id, seed, &own, Partners::All))?;
            }
        }
        Ok(())
    }

    /// Does the work of [`crate::ground::Grounder::find_violations_of`].
    pub fn start_from_written(
        &mut self,
        store: &mut Store<'s>,
        index: usize,
        lost: bool,
        values: &[Value],
    ) -> Result<()> {
        let table = &self.set.tables[index];
        let has_virtual = table.kept_columns().any(|column| column.is_virtual);
        let mut ghosts = Vec::new();
        for row in values.chunks_exact(table.kept.len() + 1) {
            store.budget.tick()?;
            let mut kept = std::borrow::Cow::from(&row[..table.kept.len()]);
            if has_virtual {
                store.generate(table, kept.to_mut(), |_| true)?;
            }
            ghosts.push((
                store.rows.add(index, Kind::Ghost, kept.iter().cloned()),
                Changed::from(&row[table.kept.len()]),
            ));
        }

        for (id, rule) in self.set.written() {
            for seed in rule.woken_by(index, lost) {
                let waking = Changed::waking(table, &rule.literals[seed], lost);
                let rows: Vec<RowId> =
                    ghosts.iter().filter(|ghost| ghost.1.meets(waking)).map(|ghost| ghost.0).collect();
                if !rows.is_empty() {
                    within_rule(&rule.name, || self.start_from_ghosts(store, id, seed, rows))?;
                }
            }
        }
        Ok(())
    }

    fn start_from_ghosts(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        mut ghosts: Vec<RowId>,
    ) -> Result<()> {
        let rule = &self.set.rules[id];
        let literal = &rule.literals[seed];
        let table = self.set.table(literal);

        // Without validation, a key may have old violations that are to be left alone.
        if self.set.stored.enforcement.validate {
            self.sample_crowded_keys(store, id, seed, &mut ghosts)?;
            if self.favours_whole_pass(store, id, seed, &ghosts)? {
                return self.recheck(store, id, &[]);
            }
        }

        // A ghost's place is not known.
        let reads_place = literal.relevant.iter().any(|&column| column >= table.live().len());
        let is_loose =
            |&own: &LiteralId| rule.literals[own].watch().is_some() && !plan::is_correlated(self.set, rule, own);
        if is_loose(&seed) {
            // A write to any of these tables has the rule checked in full, and no two such checks may run at once.
            let stems = rule.ids().filter(is_loose).filter_map(|own| plan::route(self.set, rule, own).stem.as_ref());
            return self.recheck(store, id, &Vec::from_iter(stems));
        }
        match (!matches!(literal.item, Item::Row), reads_place) {
            (true, true) => return self.recheck(store, id, &[]),
            (true, false) => return self.join_and_record(store, id, seed, &ghosts, Partners::All),
            (false, true) => {}
            (false, false) => {
                let bindings = self.joiner.join(store, id, seed, &ghosts, Partners::All)?;
                let suspects: BTreeSet<RowId> =
                    bindings.chunks_exact(rule.literals.len()).map(|own| own[seed]).collect();
                ghosts = suspects.into_iter().collect();
            }
        }
        if ghosts.is_empty() || self.joiner.is_dry() {
            return Ok(());
        }

        let key = |&ghost: &RowId| table.key.iter().map(|&column| store.rows.value(ghost, column).clone()).collect();
        let keys: Vec<Vec<Value>> = ghosts.iter().map(key).collect();
        let rows = store.resolve(self.scanner(), literal.table, &keys)?.concat();
        self.join_and_record(store, id, seed, &rows, Partners::All)
    }

    /// Whether the written rows of one key make more pairs than it costs to read the table, for a rule that one pass serves.
    fn favours_whole_pass(&mut self, store: &Store, id: RuleId, seed: LiteralId, ghosts: &[RowId]) -> Result<bool> {
        let rule = &self.set.rules[id];
        let has_pass = || plan::overlap(self.set, rule).is_some() || plan::excess(self.set, rule).is_some();
        if ghosts.len().pow(2) < FEWEST_PAIRS
            || !has_pass()
            || rule.tables().any(|own| own != rule.literals[seed].table)
        {
            return Ok(false);
        }

        let route = plan::route(self.set, rule, seed);
        let edges = route.stem.iter().chain(route.steps.iter().take(1).flat_map(|step| &step.edges));
        let Some(edge) = edges.max_by_key(|edge| edge.values.len()) else { return Ok(false) };
        let mut sizes = FxHashMap::<u64, usize>::default();
        for &ghost in ghosts {
            store.budget.tick()?;
            if let Some(hash) = store.runtime.hash_all(&edge.values, |slot| store.rows.read(ghost, slot)) {
                *sizes.entry(hash).or_default() += 1;
            }
        }

        let pairs: usize = sizes.values().map(|size| size.pow(2)).sum();
        Ok(pairs >= FEWEST_PAIRS && pairs as f64 > PAIRS_FOR_A_ROW * self.scanner().estimated_rows(rule)?)
    }

    /// Finds all violations of a rule, under the locks of some edges that have no values or else that of the whole set.
    pub fn recheck(&mut self, store: &mut Store<'s>, id: RuleId, edges: &[&Edge]) -> Result<()> {
        let rule = &self.set.rules[id];
        if let Some(locks) = self.locks() {
            locks.whole |= edges.is_empty();
            let binding = vec![Rows::NONE; rule.literals.len()];
            edges.iter().try_for_each(|edge| locks.want(store, id, edge, &binding, true))?;
        }
        if self.joiner.is_dry() {
            return Ok(());
        }

        let bindings = self.violations(store, rule)?;
        self.record_new(store, id, &bindings)
    }

    /// Records the violations that were found with another store.
    pub fn adopt(&mut self, store: &mut Store<'s>, violations: &Instances, theirs: &Store) -> Result<()> {
        for violation in violations.iter() {
            let mut binding = violation.binding.to_vec();
            for literal in self.set.rules[violation.rule].positives() {
                let row = binding[literal];
                let place = theirs.rows.place(row).unwrap_or_default();
                binding[literal] =
                    store.rows.intern(theirs.rows.table_index(row), place, &mut theirs.rows.values(row).to_vec());
            }
            for (id, _) in self.set.rules[violation.rule].queries() {
                let literal = &self.set.rules[violation.rule].literals[id];
                let output = |&column: &usize| theirs.rows.read(binding[id], Slot::new(id, column)).clone();
                binding[id] =
                    store.add_result(literal, &mut literal.relevant.iter().map(output).collect::<Vec<_>>(), Some(&[]));
            }
            for literal in self.set.rules[violation.rule].negatives() {
                binding[literal] = Rows::NONE;
            }
            self.record_new(store, violation.rule, &binding)?;
        }
        Ok(())
    }
}
