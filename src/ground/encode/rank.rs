//! The order of the atoms, which breaks ties, and their costs.
//!
//! It depends on the rules and the values alone, so it is the same however the rows are stored.

use std::cmp::Ordering;

use crate::error::{Error, Result};
use crate::ground::describe;
use crate::ground::store::{Change, Store};
use crate::ids::{ChangeId, RuleId};
use crate::pg::{Value, session};

/// The changes by rule, place in the head, table and key.
pub fn ranked(store: &Store) -> Result<Vec<ChangeId>> {
    let tables = &store.set.tables;
    let table_ranks: Vec<u32> =
        tables.iter().map(|table| tables.iter().filter(|other| other.name < table.name).count() as u32).collect();

    // Most keys start with an integer, which decides without a call of the server.
    let prefix = |id: ChangeId| {
        let Change { row, rank, .. } = store.changes[id];
        let table = store.rows.table(row);
        let integer_key = table.key.first().filter(|&&column| table.columns[column].ty.is_integer());
        let first = integer_key.and_then(|&column| store.rows.value(row, column).int());
        let unoffered = (RuleId::new(u32::MAX as usize), 0);
        (rank.unwrap_or(unoffered), table_ranks[store.rows.table_index(row)], first.unwrap_or(i64::MIN))
    };

    store.budget.reserve(32 * store.changes.ids().len())?;
    let mut order: Vec<_> = store.changes.ids().map(|id| (prefix(id), id)).collect();
    order.sort_unstable_by(|a, b| {
        session::check_interrupts();
        a.0.cmp(&b.0).then_with(|| compare(store, &store.changes[a.1], &store.changes[b.1]))
    });
    Ok(order.into_iter().map(|entry| entry.1).collect())
}

/// The order of two changes of one table.
fn compare(store: &Store, a: &Change, b: &Change) -> Ordering {
    let table = store.rows.table(a.row);
    let by_value = |column: usize, a: &Value, b: &Value| table.columns[column].compare(&store.runtime, a, b);
    let by_key = table
        .key
        .iter()
        .map(|&column| by_value(column, store.rows.value(a.row, column), store.rows.value(b.row, column)));
    let by_cells = a.cells.iter().zip(&b.cells).map(|(a, b)| a.0.cmp(&b.0).then_with(|| by_value(a.0, &a.1, &b.1)));

    let last_resort =
        |change: &Change| (change.cells.len(), store.rows.values(change.row), store.rows.place(change.row));
    let decisive = by_key.chain([a.op.cmp(&b.op)]).chain(by_cells).find(|order| order.is_ne());
    decisive.unwrap_or_else(|| last_resort(a).cmp(&last_resort(b)))
}

/// What a change costs.
pub fn cost(store: &Store, id: ChangeId) -> Result<u64> {
    store.budget.tick()?;
    let change = &store.changes[id];
    let table = store.rows.table(change.row);
    let Some(cost) = table.cost(change.op, &change.cells).filter(|_| change.followed) else { return Ok(1) };

    let updated = store.rows.versions(change.row).iter().find(|&&version| store.rows.updates(version) == [id]);
    let binding = [change.row, updated.copied().unwrap_or(change.row)];
    match store.runtime.evaluate(cost, store.rows.reader(&binding)).int() {
        Some(cost @ 1..) => Ok(cost as u64),
        wrong => {
            let op = change.op.name().to_uppercase();
            let cost = wrong.map_or("NULL".into(), |cost| cost.to_string());
            let error = Error::BadArgument(format!("COST {op} is {cost} for {}", describe::row(store, change.row)));
            Err(error.hint("A cost must be 1 or more. greatest(1, …) makes sure of that."))
        }
    }
}
