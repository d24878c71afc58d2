//! Finds stored rows by their key: the primary key, or else all columns.

use rustc_hash::FxHashMap;

use super::{Grounder, RowId, sql};
use crate::bind::Table;
use crate::error::Result;
use crate::pg::query::{Batch, Query};
use crate::pg::{Type, Value, names};

impl Grounder<'_> {
    /// For each key, the rows that have it, in the order of their places.
    /// Without a primary key the values must be identical, and not just equal.
    pub fn resolve(&mut self, index: usize, keys: &[Vec<Value>]) -> Result<Vec<Vec<RowId>>> {
        let table = &self.set.tables[index];
        table.require_all_rows(0)?;
        let columns = || table.key.iter().map(|&column| &table.columns[column]);
        let hash = |runtime: &_, key: &mut dyn Iterator<Item = &Value>| {
            columns().zip(key).fold(0, |hash, (column, value)| column.hash(runtime, value, hash))
        };
        let searched = searched(table, keys);
        let mut batch =
            Batch::new(sql::BATCH, &searched.iter().map(|&at| table.columns[table.key[at]].ty).collect::<Vec<_>>());
        let mut wanted: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
        for (number, key) in keys.iter().enumerate() {
            self.budget.tick()?;
            wanted.entry(hash(&self.runtime, &mut key.iter())).or_default().push(number);
            batch.add(&searched.iter().map(|&at| key[at].clone()).collect::<Vec<_>>());
        }
        let equal = |(number, &at): (usize, &usize)| {
            let column = &table.columns[table.key[at]];
            format!(" AND t0.{} {} b.c{number}", column.quoted, names::operator(column.ty.operators().equal))
        };
        let filter: String = searched.iter().enumerate().map(equal).collect();
        let text = format!(
            "SELECT {} FROM {} t0 WHERE EXISTS (SELECT FROM {} b WHERE true{filter})",
            sql::row(table, 0),
            table.sql(),
            sql::BATCH
        );
        let mut found = vec![Vec::new(); keys.len()];
        Query::read(&text).batches(&[batch]).expect(&sql::row_types(table).collect::<Vec<Type>>()).each(|row| {
            let (place, values) = sql::split_row(row);
            let key: Vec<Value> = table.key.iter().map(|&column| values[table.position[column]].clone()).collect();
            for &number in wanted.get(&hash(&self.runtime, &mut key.iter())).into_iter().flatten() {
                self.budget.tick()?;
                let mut pairs = columns().zip(key.iter().zip(&keys[number]));
                if pairs.all(
                    |(column, (a, b))| {
                        if table.has_key { column.same(&self.runtime, a, b) } else { column.identical(a, b) }
                    },
                ) {
                    found[number].push(self.rows.intern(index, place, &mut values.to_vec()));
                }
            }
            self.budget.tick()
        })?;
        found.iter_mut().for_each(|rows| rows.sort_by_key(|&row| self.rows.place(row)));
        Ok(found)
    }
}

/// The positions in the key that the query compares. The rest is compared here.
fn searched(table: &Table, keys: &[Vec<Value>]) -> Vec<usize> {
    let usable = |&at: &usize| {
        let column = &table.columns[table.key[at]];
        let plain = column.is_hashable() && !matches!(column.ty.shape(), crate::pg::types::Shape::Composite(_));
        (plain || (table.has_key && column.ty.is_ordered())) && keys.iter().all(|key| !key[at].is_null())
    };
    (0..table.key.len()).filter(usable).collect()
}
