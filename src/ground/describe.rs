//! Rows and changes in words.

use aic_language::Op;

use super::store::{Change, Kind, Store};
use crate::ids::RowId;
use crate::ir::{Column, Table};
use crate::pg::types::Shape;
use crate::pg::{Type, Value, names};

const LONGEST_VALUE: usize = 60;
const MOST_COLUMNS: usize = 8;

/// A value as SQL would write it, cut short if it is long.
pub fn value(ty: &Type, value: &Value) -> String {
    if value.is_null() {
        return "NULL".into();
    }

    let mut text = ty.output(value);
    if let Some((cut, _)) = text.char_indices().nth(LONGEST_VALUE) {
        text.replace_range(cut.., "...");
    }
    match ty.shape() {
        Shape::Bool => value.is_true().to_string(),
        Shape::Integer | Shape::Decimal => text,
        _ => names::quote_literal(&text.replace(char::is_control, " ")),
    }
}

fn cells<'a>(cells: impl Iterator<Item = (&'a Column, &'a Value)>) -> String {
    let shown = |(at, (column, own)): (usize, (&Column, &Value))| {
        if at < MOST_COLUMNS { format!("{} = {}", column.quoted, value(&column.ty, own)) } else { "...".into() }
    };
    cells.take(MOST_COLUMNS + 1).enumerate().map(shown).collect::<Vec<_>>().join(", ")
}

fn new_cells(table: &Table, change: &Change) -> String {
    cells(change.cells.iter().map(|(column, value)| (&table.columns[*column], value)))
}

/// A table's name, with its schema unless the rules' search path starts there.
pub fn table(store: &Store, table: &Table) -> String {
    let is_first = store.set.stored.search_path.first() == Some(&table.name.schema);
    if is_first { names::quote(&table.name.name) } else { table.sql().into() }
}

/// A stored row by its key, or a proposed one by its values.
pub fn row(store: &Store, row: RowId) -> String {
    let Store { rows, changes, .. } = store;
    let own = rows.table(row);
    let name = table(store, own);
    if let (Kind::Proposed(_), Some(insertion)) = (rows.kind(row), rows.change(row)) {
        return format!("{name}({})", new_cells(own, &changes[insertion]));
    }

    let key = cells(own.key.iter().map(|&column| (&own.columns[column], rows.value(rows.base(row), column))));
    let updates: Vec<String> = rows.updates(row).iter().map(|&update| new_cells(own, &changes[update])).collect();
    if updates.is_empty() { format!("{name}({key})") } else { format!("{name}({key}) with {}", updates.join(", ")) }
}

/// A change as an order, such as `delete orders(id = 7)`.
pub fn change(store: &Store, change: &Change) -> String {
    let action = format!("{} {}", change.op.name(), row(store, change.row));
    match change.op {
        Op::Update => format!("{action} set {}", new_cells(store.rows.table(change.row), change)),
        _ => action,
    }
}
