//! The values that a change would store, as the server would compute and check them.
//!
//! A change whose row the server would refuse outright is never proposed.

use super::{Cells, Store};
use crate::error::Result;
use crate::ids::RowId;
use crate::ir::{Action, Assigned, Condition, Fallback, Table};
use crate::pg::Value;
use crate::pg::expr::Slot;

/// Why an action is not offered for some rows.
#[derive(Clone, Copy)]
pub enum Obstacle {
    /// This column cannot hold the new value.
    Unfit(usize),
    /// Another update has set this column already.
    Updated(usize),
    /// The row has these values already.
    Idle,
    /// The row is only proposed.
    Proposed,
}

/// Whether a new row's column has no value until the row is stored.
pub fn is_unknown(table: &Table, cells: &[(usize, Value)], column: usize) -> bool {
    match &table.columns[column].fallback {
        Fallback::Volatile => cells.iter().all(|cell| cell.0 != column),
        Fallback::Generated(generated) => generated.value.slots().any(|slot| is_unknown(table, cells, slot.column)),
        _ => false,
    }
}

impl Store<'_> {
    /// A value as its column would hold it, unless it cannot.
    fn fitted(&self, table: &Table, assigned: &Assigned, value: Value) -> Result<Option<Value>> {
        let value = match &assigned.cast {
            Some(cast) => self.runtime.attempt(cast, |_| &value)?,
            None => Some(value),
        };
        Ok(value.filter(|value| !(value.is_null() && table.columns[assigned.column].not_null)))
    }

    /// The value of a default or a generated column, unless the server would fail on it.
    fn computed<'v>(&self, table: &Table, own: &Assigned, read: impl Fn(Slot) -> &'v Value) -> Result<Option<Value>> {
        self.runtime.attempt(&own.value, read)?.map_or(Ok(None), |value| self.fitted(table, own, value))
    }

    /// Whether some conditions are true for a binding. One that fails on its values is not.
    pub fn meets_all(&self, conditions: &[Condition], binding: &[RowId]) -> Result<bool> {
        for condition in conditions {
            if !self.runtime.attempt(&condition.expr, self.rows.reader(binding))?.is_some_and(|own| own.is_true()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Evaluates the values of a head for a binding.
    pub fn cells(&self, table: &Table, values: &[Assigned], binding: &[RowId]) -> Result<Result<Cells, Obstacle>> {
        let mut cells = Vec::with_capacity(values.len());
        for assigned in values {
            let value = self.runtime.evaluate(&assigned.value, self.rows.reader(binding));
            let Some(value) = self.fitted(table, assigned, value)? else {
                return Ok(Err(Obstacle::Unfit(assigned.column)));
            };
            cells.push((assigned.column, value));
        }
        Ok(Ok(cells))
    }

    /// What an `UPDATE` would set for a binding. A cell changes once at most, and only in a stored row.
    pub fn new_cells(&self, action: &Action, binding: &[RowId]) -> Result<Result<Cells, Obstacle>> {
        let row = binding[action.literal];
        if self.rows.place(row).is_none() {
            return Ok(Err(Obstacle::Proposed));
        }

        let is_updated =
            |column: usize| self.rows.updates(row).iter().any(|&update| self.changes.touches(update, &[column]));
        if let Some(assigned) = action.values.iter().find(|assigned| is_updated(assigned.column)) {
            return Ok(Err(Obstacle::Updated(assigned.column)));
        }

        let cells = self.cells(self.rows.table(row), &action.values, binding)?;
        Ok(cells.and_then(|cells| if self.has_cells(row, &cells) { Err(Obstacle::Idle) } else { Ok(cells) }))
    }

    /// Whether a row has just these values.
    pub fn has_cells(&self, row: RowId, cells: &[(usize, Value)]) -> bool {
        let columns = &self.rows.table(row).columns;
        cells.iter().all(|(column, value)| columns[*column].identical(value, self.rows.value(row, *column)))
    }

    /// Computes the generated columns that are `known`. False if the row could not be stored.
    pub fn generate(&self, table: &Table, values: &mut [Value], known: impl Fn(usize) -> bool) -> Result<bool> {
        for (position, &column) in table.kept.iter().enumerate() {
            if let Fallback::Generated(generated) = &table.columns[column].fallback
                && known(column)
            {
                let read = |slot: Slot| &values[table.position[slot.column]];
                let Some(value) = self.computed(table, generated, read)? else { return Ok(false) };
                values[position] = value;
            }
        }

        for entry in table.indexed.iter().filter(|entry| entry.slots().all(|slot| known(slot.column))) {
            if self.runtime.attempt(entry, |slot| &values[table.position[slot.column]])?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a new row would get this value without being given it.
    pub fn is_default(&self, table: &Table, (column, value): &(usize, Value)) -> bool {
        let own = &table.columns[*column];
        match &own.fallback {
            Fallback::Null => value.is_null(),
            Fallback::Default(default) => {
                let default = self.computed(table, default, |_| &Value::Null).ok().flatten();
                default.is_some_and(|default| own.identical(&default, value))
            }
            _ => false,
        }
    }

    /// The kept values of a new row with these cells, unless it could not be stored.
    pub fn complete(&self, table: &Table, cells: &[(usize, Value)]) -> Result<Option<Vec<Value>>> {
        let mut values = vec![Value::Null; table.kept.len()];
        for (column, own) in table.live().iter().enumerate() {
            let value = match (cells.iter().find(|cell| cell.0 == column), &own.fallback) {
                (Some(cell), _) => Some(cell.1.clone()),
                (None, Fallback::Null) => Some(Value::Null),
                (None, Fallback::Default(default)) => self.computed(table, default, |_| &Value::Null)?,
                _ => continue,
            };

            let Some(value) = value.filter(|value| !(value.is_null() && own.not_null)) else { return Ok(None) };
            if let Some(kept) = values.get_mut(table.position[column]) {
                *kept = value;
            }
        }

        let is_storable = self.generate(table, &mut values, |column| !is_unknown(table, cells, column))?;
        Ok(is_storable.then_some(values))
    }

    /// The kept values of a row after an update, unless they could not be stored.
    pub fn updated(&self, table: &Table, values: &[Value], cells: &[(usize, Value)]) -> Result<Option<Vec<Value>>> {
        let mut values = values.to_vec();
        for (column, value) in cells {
            values[table.position[*column]] = value.clone();
        }
        Ok(self.generate(table, &mut values, |_| true)?.then_some(values))
    }
}
