//! The violations that some written rows take part in, found without scanning the tables.
//!
//! A written row is known only by its values, and may have changed again since. So a violation
//! that it seems to start is found once more from the rows that now have its key.

use std::collections::BTreeSet;

use super::{Grounder, Kind, RowId};
use crate::bind::{Rule, within_rule};
use crate::error::Result;
use crate::pg::Value;

fn reads_places(rule: &Rule, literal: usize, live: usize) -> bool {
    rule.all_conditions()
        .flat_map(|condition| condition.expr.slots())
        .any(|slot| slot.literal == literal && slot.column >= live)
}

impl Grounder<'_> {
    /// `values` are the kept columns of rows that came to a table or, if `lost`, left it.
    pub fn find_violations_of(&mut self, index: usize, lost: bool, values: &[Value]) -> Result<()> {
        let (table, mut ghosts) = (&self.set.tables[index], Vec::new());
        let is_virtual = table.kept_columns().any(|column| column.is_virtual);
        for values in values.chunks_exact(table.kept.len().max(1)) {
            self.budget.tick()?;
            let mut values = std::borrow::Cow::from(&values[..table.kept.len()]);
            if is_virtual {
                self.generate(table, values.to_mut(), |_| true)?;
            }
            ghosts.push(self.rows.add(index, Kind::Ghost, values.iter().cloned()));
        }
        if ghosts.is_empty() { Ok(()) } else { self.start_from(index, lost, &ghosts) }
    }

    /// Records the violations that another grounder has found under the same snapshot.
    pub fn adopt_violations(&mut self, other: &Grounder) -> Result<()> {
        for instance in other.instances.iter() {
            let mut binding = instance.binding.to_vec();
            for literal in self.set.rules[instance.rule].positives() {
                let (rows, row) = (&other.rows, binding[literal]);
                binding[literal] = self.rows.intern(
                    rows.table_index(row),
                    rows.place(row).unwrap_or_default(),
                    &mut rows.values(row).to_vec(),
                );
            }
            self.record_all(instance.rule, &binding)?;
        }
        Ok(())
    }

    fn start_from(&mut self, table: usize, lost: bool, ghosts: &[RowId]) -> Result<()> {
        let live = self.set.tables[table].live().len();
        for (index, rule) in self.set.written() {
            for (seed, _) in rule
                .literals
                .iter()
                .enumerate()
                .filter(|(_, literal)| literal.table == table && literal.negated == lost)
            {
                within_rule(&rule.name, || {
                    let suspects = match reads_places(rule, seed, live) {
                        // A lost row's place is not known, so any violation may be its doing.
                        true if lost => return self.recheck(index),
                        true => ghosts.to_vec(),
                        false => {
                            let bindings = self.join(index, seed, ghosts, true)?;
                            if lost {
                                return self.record_all(index, &bindings);
                            }
                            bindings
                                .iter()
                                .skip(seed)
                                .step_by(rule.literals.len())
                                .copied()
                                .collect::<BTreeSet<_>>()
                                .into_iter()
                                .collect()
                        }
                    };
                    if suspects.is_empty() {
                        return Ok(());
                    }
                    let key = &self.set.tables[table].key;
                    let keys: Vec<_> = suspects
                        .iter()
                        .map(|&ghost| key.iter().map(|&column| self.rows.value(ghost, column).clone()).collect())
                        .collect();
                    let rows = self.resolve(table, &keys)?.concat();
                    let bindings = self.join(index, seed, &rows, true)?;
                    self.record_all(index, &bindings)
                })?;
            }
        }
        Ok(())
    }

    /// Finds all violations of a rule, under the lock of the whole set.
    fn recheck(&mut self, index: usize) -> Result<()> {
        if let Some(locks) = &mut self.locks {
            locks.whole = true;
            if locks.dry {
                return Ok(());
            }
        }
        let bindings = self.query_violations(index)?;
        self.record_all(index, &bindings)
    }
}
