//! Turns a log entry's actions into the changes that reverse them. A row that the entry wrote must
//! still be as it was written, but for the columns that triggers stamp.

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::{Bound, refusal};
use crate::apply::writer::Stampable;
use crate::bind::Table;
use crate::catalog::log::{self, Fields, Logged};
use crate::error::{Error, Result};
use crate::ground::{Cells, ChangeId, Grounder, RowId};
use crate::pg::{Value, report, writes};
use crate::repair::{describe, values};

/// The changes that take an entry back.
#[derive(Default)]
pub struct Reversed {
    pub changes: Vec<ChangeId>,
    /// The columns that the updates restore, though a trigger had changed them.
    pub stampable: Stampable,
}

/// A logged action, in the columns that its table still has.
struct Action {
    op: Op,
    /// The row before, without its generated columns.
    old: Cells,
    new: Cells,
    stamped: Vec<usize>,
}

/// Proposes the changes to the grounder, or fails with the reason why there are none.
pub fn reverse(bound: &Bound, grounder: &mut Grounder) -> Result<Reversed> {
    let id = bound.header.id;
    let mut actions: Vec<Vec<Action>> = bound.set.tables.iter().map(|_| Vec::new()).collect();
    log::each_action(id, |logged| {
        let index = bound.table(&logged.table)?;
        let table = &bound.set.tables[index];
        refuse_recomputed(id, table, &logged)?;
        actions[index].push(fitting(id, table, || Action::read(table, &logged))?);
        grounder.budget.tick()
    })?;

    let mut reversed = Reversed::default();
    for (index, actions) in actions.into_iter().enumerate() {
        let (deleted, written): (Vec<_>, Vec<_>) = actions.into_iter().partition(|action| action.op == Op::Delete);
        let mut reverser = Reverser { id, index, table: &bound.set.tables[index], grounder, reversed: &mut reversed };

        deleted.into_iter().try_for_each(|action| reverser.bring_back(action))?;
        reverser.take_back(&written)?;
    }
    Ok(reversed)
}

/// Fails if the table's own values have been computed anew since, and the logged ones have not.
fn refuse_recomputed(id: i64, table: &Table, logged: &Logged) -> Result<()> {
    let names = logged.old_row.keys().chain(logged.new_row.keys());
    let Some(column) = names.filter_map(|name| name.strip_suffix(log::RECOMPUTED)).next() else { return Ok(()) };

    let reason = format!("column \"{column}\" of {} has been computed anew since", table.sql());
    Err(refusal(id, &reason).hint("aic_log_actions has the old values."))
}

/// Runs `work`, and refuses the undo if a column's type refuses a value.
fn fitting<T>(id: i64, table: &Table, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| {
        if report.state.starts_with("22") || report.state.starts_with("23") {
            *report = refusal(id, &format!("a logged value does not fit {}: {}", table.sql(), report.message)).into();
        }
    })
}

impl Action {
    fn read(table: &Table, logged: &Logged) -> Result<Self> {
        let mut old = cells(table, &logged.old_row)?;
        old.retain(|cell| !table.columns[cell.0].is_generated);

        let stamped = logged.stamped.iter().filter_map(|name| table.column(name)).collect();
        Ok(Self { op: logged.op, old, new: cells(table, &logged.new_row)?, stamped })
    }

    fn key(&self, table: &Table) -> Vec<Value> {
        let value = |&column: &usize| self.new.iter().find(|cell| cell.0 == column).map(|cell| cell.1.clone());
        table.key.iter().map(|column| value(column).unwrap_or_default()).collect()
    }
}

fn cells(table: &Table, fields: &Fields) -> Result<Cells> {
    let mut cells = Cells::new();
    for (index, column) in table.live().iter().enumerate() {
        if let Some(json) = fields.get(&column.name) {
            cells.push((index, values::from_json(column, json)?));
        }
    }
    Ok(cells)
}

/// Reverses the actions on one table.
struct Reverser<'a, 's> {
    id: i64,
    index: usize,
    table: &'a Table,
    grounder: &'a mut Grounder<'s>,
    reversed: &'a mut Reversed,
}

impl Reverser<'_, '_> {
    /// Inserts a deleted row.
    fn bring_back(&mut self, action: Action) -> Result<()> {
        self.check_domains(&action.old)?;
        let values = self.grounder.complete(self.table, &action.old)?.ok_or_else(|| self.unstorable())?;

        self.reversed.changes.push(self.grounder.add_insertion(self.index, action.old, values, 0));
        self.grounder.budget.tick()
    }

    /// Deletes the inserted rows, and gives the updated ones their old values.
    fn take_back(&mut self, actions: &[Action]) -> Result<()> {
        if actions.is_empty() {
            return Ok(());
        }
        let keys: Vec<_> = actions.iter().map(|action| action.key(self.table)).collect();
        let found = self.grounder.resolve(self.index, &keys)?;

        let mut taken = FxHashSet::<RowId>::default();
        for (action, rows) in actions.iter().zip(found) {
            self.grounder.budget.tick()?;
            let row = rows.iter().copied().find(|&row| !taken.contains(&row) && self.is_as_written(row, action));
            let row = row.ok_or_else(|| self.changed_since(rows.first().copied()))?;
            taken.insert(row);

            match action.op {
                Op::Insert => self.reversed.changes.push(self.grounder.deletion(row, true)),
                _ => self.restore(row, action)?,
            }
        }
        Ok(())
    }

    fn restore(&mut self, row: RowId, action: &Action) -> Result<()> {
        // A stamp that has been replaced since is not this entry's to take back.
        let is_restamped = |column: usize| {
            action.stamped.contains(&column) && action.new.iter().any(|new| new.0 == column && !self.has(row, new))
        };
        let differs = |cell: &&(usize, Value)| !self.has(row, cell) && !is_restamped(cell.0);
        let cells: Cells = action.old.iter().filter(differs).cloned().collect();
        if cells.is_empty() {
            return Ok(());
        }

        self.check_domains(&cells)?;
        let update = self.grounder.update(row, &cells)?.ok_or_else(|| self.unstorable())?;
        self.reversed.changes.push(update);
        self.reversed.stampable.extend(action.stamped.iter().map(|&column| (Op::Update, self.index, column)));
        Ok(())
    }

    fn has(&self, row: RowId, (column, value): &(usize, Value)) -> bool {
        self.table.columns[*column].identical(self.grounder.rows.value(row, *column), value)
    }

    fn is_as_written(&self, row: RowId, action: &Action) -> bool {
        let is_own = self.grounder.rows.place(row).is_some_and(|place| !self.table.heirs.contains(&place.table.into()));
        is_own && action.new.iter().all(|cell| action.stamped.contains(&cell.0) || self.has(row, cell))
    }

    fn check_domains(&self, cells: &Cells) -> Result<()> {
        fitting(self.id, self.table, || {
            cells.iter().for_each(|(column, value)| writes::check_domain(&self.table.columns[*column].ty, value));
            Ok(())
        })
    }

    fn unstorable(&self) -> Error {
        refusal(self.id, &format!("an old row cannot be stored in {}", self.table.sql()))
    }

    fn changed_since(&self, row: Option<RowId>) -> Error {
        let reason = match row {
            Some(row) => format!("row {} has changed since", describe::row(self.grounder, row)),
            None => format!("a row that it wrote in {} has been changed or deleted since", self.table.sql()),
        };
        refusal(self.id, &reason)
    }
}
