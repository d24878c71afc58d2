//! Rows of one table, with no rule involved: all of them, or those with some keys.

use super::{Batched, Found, Scanner};
use crate::error::Result;
use crate::ids::LiteralId;
use crate::ir::Table;
use crate::pg::query::{Batch, Query};
use crate::pg::types::Shape;
use crate::pg::{Type, Value, names};
use crate::plan::Statement;
use crate::plan::sql::{self, BATCH};

const ROW: LiteralId = LiteralId::new(0);

/// Hands `sink` every row of one of a table's relations.
pub fn each_row(table: &Table, relation: usize, mut sink: impl FnMut(Found) -> Result<()>) -> Result<()> {
    table.require_all_rows(relation)?;
    let query = format!("SELECT {} FROM {} {}", sql::row(table, ROW), table.relations[relation].sql, sql::alias(ROW));
    Query::read(&query).expect(&sql::row_types(table).collect::<Vec<_>>()).each(|row| sink(Found::of(row)))
}

impl Scanner<'_> {
    /// Hands `sink` the rows with these keys, once each. Where SQL cannot compare a column, there are more.
    pub fn with_keys(
        &mut self,
        table: &Table,
        keys: &[Vec<Value>],
        mut sink: impl FnMut(Found) -> Result<()>,
    ) -> Result<()> {
        table.require_all_rows(0)?;
        let searched: Vec<usize> = (0..table.key.len()).filter(|&at| is_searched(table, keys, at)).collect();
        let column = |at: usize| &table.columns[table.key[at]];

        let types: Vec<Type> = searched.iter().map(|&at| column(at).ty).collect();
        let mut batch = Batch::new(BATCH, &types);
        for key in keys {
            self.budget.tick()?;
            batch.add(&searched.iter().map(|&at| key[at].clone()).collect::<Vec<_>>());
        }

        let alias = sql::alias(ROW);
        let mut filter = String::from("true");
        for (number, &at) in searched.iter().enumerate() {
            // No operator takes a domain over an enum.
            let ty = column(at).ty;
            let cast = if ty.oid == ty.base { String::new() } else { format!("::{}", Type::plain(ty.base).name()) };
            let equals = names::operator(ty.operators().equal);
            filter += &format!(" AND {alias}.{}{cast} {equals} {BATCH}.c{number}{cast}", column(at).quoted);
        }

        let (row, relation) = (sql::row(table, ROW), table.sql());
        let query = format!("SELECT {row} FROM {relation} {alias} WHERE EXISTS (SELECT FROM {BATCH} WHERE {filter})");
        let job = Batched { statement: &Statement::new(query), relation, types: &types, batch };
        self.run_once(job, &sql::row_types(table).collect::<Vec<_>>(), |row| sink(Found::of(row)))
    }
}

/// Whether the query can compare this column of the key.
fn is_searched(table: &Table, keys: &[Vec<Value>], at: usize) -> bool {
    let column = &table.columns[table.key[at]];
    let is_plain = column.is_hashable() && !matches!(column.ty.shape(), Shape::Composite(_));
    (is_plain || (table.has_key && column.ty.is_ordered())) && keys.iter().all(|key| !key[at].is_null())
}
