//! Takes a log entry back. Its reversed changes go through the same checks and order as a repair's.

use aic_engine::{Flaw, Semantics};
use aic_language::Op;
use rustc_hash::FxHashSet;

use super::{Applied, Plan};
use crate::bind::{self, Set, Table};
use crate::budget::Budget;
use crate::catalog::log::{self, Logged};
use crate::catalog::sets::{self, Stored};
use crate::error::{Error, Result};
use crate::ground::{Cells, ChangeId, Grounder, Reach, RowId};
use crate::pg::{Oid, Value, report};
use crate::repair::{describe, given, values};

pub fn undo(id: i64) -> Result<Applied> {
    let header = log::header(id)?.ok_or_else(|| Error::Missing(format!("log entry {id}")))?;
    let bare = Stored::for_log(&header.rule_set, &header.anchor, header.owner.into());
    bare.require_rights()?;
    let stored = sets::load(&header.rule_set)?.filter(|set| set.anchor == header.anchor).unwrap_or(bare);
    let find =
        |name: &String| given::find_table(name)?.ok_or_else(|| refusal(id, &format!("table {name} no longer exists")));
    let tables: Vec<Oid> = header.tables.iter().map(find).collect::<Result<_>>()?;
    tables.iter().for_each(|&table| crate::pg::lock::table_definition(table));
    let set = bind::tables(stored, &tables)?;
    super::run(&set, || {
        if let Some(later) = log::header(id)?.and_then(|header| header.undone_by) {
            return Err(refusal(id, &format!("log entry {later} has undone it already")));
        }
        let index = |name: &str| {
            header
                .tables
                .iter()
                .position(|own| own == name)
                .and_then(|at| {
                    set.tables.iter().position(|own| own.oid == tables[at]).or_else(|| set.table_of(tables[at]))
                })
                .ok_or(Error::TableChanged)
        };
        Ok(Plan { undoes: Some(id), may_surprise: false, ..plan(&set, id, index)? })
    })
}

fn refusal(id: i64, reason: &str) -> Error {
    Error::Stale(format!("log entry {id} cannot be undone")).detail(describe::sentence(reason))
}

/// The logged values of the columns that the table still has.
fn cells(table: &Table, row: &Value) -> Result<Cells> {
    let fields = log::fields(row)?;
    let logged =
        table.live().iter().enumerate().filter_map(|(index, column)| Some((index, column, fields.get(&column.name)?)));
    logged.map(|(index, column, json)| Ok((index, values::from_json(column, json)?))).collect()
}

struct Reversal {
    table: usize,
    op: Op,
    /// The row before the repair, without its generated columns.
    old: Cells,
    new: Cells,
}

fn plan(set: &Set, id: i64, index: impl Fn(&str) -> Result<usize>) -> Result<Plan> {
    let (budget, mut reversals) = (Budget::new(), Vec::new());
    for Logged { op, table, old_row, new_row } in log::actions(id, &budget)? {
        let table = index(&table)?;
        let own = &set.tables[table];
        let (mut old, new) = report::amend(
            || Ok((cells(own, &old_row)?, cells(own, &new_row)?)),
            |report| {
                if report.state.starts_with("22") {
                    *report =
                        refusal(id, &format!("a logged value no longer fits {}: {}", own.sql(), report.message)).into();
                }
            },
        )?;
        old.retain(|cell| !own.columns[cell.0].is_generated);
        reversals.push(Reversal { table, op, old, new });
        budget.tick()?;
    }
    let mut grounder = Grounder::new(set, &budget, Reach::Heads);
    let mut changes = Vec::new();
    for table in 0..set.tables.len() {
        let own: Vec<&Reversal> = reversals.iter().filter(|reversal| reversal.table == table).collect();
        reverse(&mut grounder, table, &own, &mut changes)?.map_err(|reason| refusal(id, &reason))?;
    }
    let ground = grounder.finish()?;
    let mut atoms: Vec<_> = changes.into_iter().map(|change| ground.atom(change)).collect();
    atoms.sort_unstable();
    if let Some(Flaw::Violated { rule, pair }) =
        aic_engine::check(&ground.program, &atoms, Semantics::Weak, false, budget.limits())?
    {
        return Err(refusal(id, &describe::violation(&ground, rule, pair, "would be")));
    }
    let mut plan = Plan::new(&ground, &atoms, None)?;
    plan.steps.values_mut().flatten().for_each(|item| item.rule = None);
    Ok(plan)
}

/// Adds the changes that reverse the actions on one table, or says why that cannot be done.
fn reverse(
    grounder: &mut Grounder,
    index: usize,
    reversals: &[&Reversal],
    changes: &mut Vec<ChangeId>,
) -> Result<Result<(), String>> {
    let table = &grounder.set.tables[index];
    let (deleted, written): (Vec<&Reversal>, Vec<&Reversal>) =
        reversals.iter().partition(|reversal| reversal.op == Op::Delete);
    let unstorable = || Ok(Err(format!("an old row can no longer be stored in {}", table.sql())));
    for Reversal { old, .. } in deleted {
        let Some(values) = grounder.complete(table, old)? else { return unstorable() };
        changes.push(grounder.add_insertion(index, old.clone(), values, 0));
    }
    if written.is_empty() {
        return Ok(Ok(()));
    }
    let key = |new: &Cells| {
        table
            .key
            .iter()
            .map(|column| new.iter().find(|cell| cell.0 == *column).map(|cell| cell.1.clone()).unwrap_or_default())
            .collect()
    };
    let found = grounder.resolve(index, &written.iter().map(|reversal| key(&reversal.new)).collect::<Vec<_>>())?;
    let mut taken = FxHashSet::<RowId>::default();
    for (Reversal { op, old, new, .. }, rows) in written.into_iter().zip(found) {
        grounder.budget.tick()?;
        let is_own =
            |row: RowId| grounder.rows.place(row).is_some_and(|place| !table.heirs.contains(&place.table.into()));
        let has = |row: RowId, (column, value): &(usize, Value)| {
            table.columns[*column].identical(grounder.rows.value(row, *column), value)
        };
        let Some(row) = rows
            .iter()
            .copied()
            .find(|&row| is_own(row) && !taken.contains(&row) && new.iter().all(|cell| has(row, cell)))
        else {
            let gone = || format!("a row that it wrote in {} has been changed or deleted since", table.sql());
            return Ok(Err(rows
                .first()
                .map_or_else(gone, |&row| format!("row {} has changed since", describe::row(grounder, row)))));
        };
        taken.insert(row);
        let differing: Cells = old.iter().filter(|cell| !has(row, cell)).cloned().collect();
        if *op == Op::Insert {
            changes.push(grounder.deletion(row, true));
        } else if !differing.is_empty() {
            let Some(update) = grounder.update(row, &differing)? else { return unstorable() };
            changes.push(update);
        }
    }
    Ok(Ok(()))
}
