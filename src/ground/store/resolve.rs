//! Finds stored rows by their key: the primary key, or else all columns.

use rustc_hash::FxHashMap;

use super::Store;
use crate::error::Result;
use crate::ids::RowId;
use crate::ir::Table;
use crate::pg::Value;
use crate::scan::{Found, Scanner};

impl Store<'_> {
    /// Does the work of [`crate::ground::Grounder::resolve`].
    pub(in crate::ground) fn resolve(
        &mut self,
        scanner: &mut Scanner,
        index: usize,
        keys: &[Vec<Value>],
    ) -> Result<Vec<Vec<RowId>>> {
        let table = &self.set.tables[index];
        let mut wanted: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
        for (number, key) in keys.iter().enumerate() {
            self.budget.tick()?;
            wanted.entry(self.key_hash(table, key)).or_default().push(number);
        }

        let mut found = vec![Vec::new(); keys.len()];
        scanner.with_keys(table, keys, |Found { place, values }| {
            let key: Vec<Value> = table.key.iter().map(|&column| values[table.position[column]].clone()).collect();
            for &number in wanted.get(&self.key_hash(table, &key)).into_iter().flatten() {
                self.budget.tick()?;
                if self.is_same_key(table, &key, &keys[number]) {
                    found[number].push(self.rows.intern(index, place, &mut values.to_vec()));
                }
            }
            self.budget.tick()
        })?;

        for rows in &mut found {
            rows.sort_by_key(|&row| self.rows.place(row));
        }
        Ok(found)
    }

    fn key_hash(&self, table: &Table, key: &[Value]) -> u64 {
        table
            .key
            .iter()
            .zip(key)
            .fold(0, |hash, (&column, value)| table.columns[column].hash(&self.runtime, value, hash))
    }

    fn is_same_key(&self, table: &Table, one: &[Value], other: &[Value]) -> bool {
        table.key.iter().zip(one.iter().zip(other)).all(|(&column, (a, b))| match table.has_key {
            true => table.columns[column].same(&self.runtime, a, b),
            false => table.columns[column].identical(a, b),
        })
    }
}
