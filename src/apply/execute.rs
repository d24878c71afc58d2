//! Runs a plan, checks each row that comes back against it, and writes the log.

use aic_language::Op;

use super::plan::{Item, Plan, Step};
use crate::bind::{Set, Table};
use crate::catalog::log::{Actions, Entry};
use crate::error::{Error, Result};
use crate::pg::query::{Batch, Query};
use crate::pg::report::{self, Report};
use crate::pg::runtime::Runtime;
use crate::pg::session::Snapshot;
use crate::pg::{Oid, Place, Type, Value, index, session, trigger, types};
use crate::repair::values;

/// A longer line of updates that wait for each other takes several statements.
const STEPS_IN_A_STATEMENT: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Call,
    Commit,
}

/// The fields of `aic_applied`.
#[derive(Default)]
pub struct Applied {
    pub log_id: Option<i64>,
    /// Rows, by [`Op`].
    pub counts: [i64; 3],
    pub cost: i64,
}

pub fn execute(set: &Set, plan: &Plan, occasion: Occasion) -> Result<Applied> {
    if plan.steps.is_empty() {
        return Ok(Applied::default());
    }
    let (caller, mut actions, mut counts) = (session::current_role(), Actions::new(), [0; 3]);
    let steps: Vec<(&Step, &Vec<Item>)> = plan.steps.iter().collect();
    if session::keeps_snapshot() {
        // The plan was made from the latest rows, but the statements see the transaction's snapshot.
        let stored = steps.iter().filter(|(step, _)| step.op != Op::Insert && !set.tables[step.table].is_foreign);
        if !index::are_visible(
            Snapshot::of_transaction,
            stored.flat_map(|(_, items)| items.iter().map(|item| item.place)),
        )? {
            return Err(Error::Concurrent);
        }
    }
    set.run_writing(|| {
        let mut exposed = Vec::new();
        let mut statements =
            steps.chunk_by(|a, b| a.0.statement == b.0.statement).flat_map(|steps| steps.chunks(STEPS_IN_A_STATEMENT));
        statements.try_for_each(|steps| {
            report::amend(|| statement(set, steps, &mut actions, &mut exposed), |report| translate(report, occasion))
        })?;
        if !index::are_visible(Snapshot::latest, exposed.into_iter())? {
            let error = Error::Stale("no order of the changes works, so nothing was changed".into());
            return Err(error.detail("The action of a foreign key would change a row that was just written."));
        }
        if occasion == Occasion::Call { refuse_deferred_code(set, caller) } else { Ok(()) }
    })?;
    steps.iter().for_each(|(step, items)| counts[step.op as usize] += items.len() as i64);
    let entry = Entry {
        set: &set.stored,
        by: caller,
        at_commit: occasion == Occasion::Commit,
        semantics: plan.semantics.as_deref(),
        cost: plan.cost,
        undoes: plan.undoes,
    };
    Ok(Applied { log_id: Some(entry.write(actions)?), counts, cost: plan.cost })
}

/// The plan heeded every constraint, so a refusal means that something else got in between.
fn translate(report: &mut Report, occasion: Occasion) {
    let is_constraint = ["23502", "23503", "23505", "23514", "23P01", "27000"].contains(&report.state.as_str());
    // A trigger's own statements, or its RAISE, leave their trace in the context.
    let is_ours = report.context.as_ref().is_none_or(|context| context.starts_with("SQL statement \"WITH step0 "));
    let lost_a_race = ["23503", "23505", "23P01"].contains(&report.state.as_str()) && occasion == Occasion::Commit;
    if is_ours {
        report.context = None;
    }
    if is_constraint && is_ours {
        let cause = std::mem::take(report);
        let error = if lost_a_race {
            Error::Concurrent
        } else {
            Error::Stale(format!("the changes could not be applied: {}", cause.message))
        };
        *report = Report {
            detail: cause.detail,
            constraint: cause.constraint,
            schema: cause.schema,
            table: cause.table,
            ..error.into()
        };
    }
}

/// Before PostgreSQL 18 a deferred trigger runs as whoever commits, which would lend the caller's
/// rights to the owner's code.
fn refuse_deferred_code(set: &Set, caller: Oid) -> Result<()> {
    if cfg!(feature = "pg18") || session::has_rights_of(set.stored.owner(), caller) {
        return Ok(());
    }
    let Some(table) =
        crate::catalog::deferred::tables_with_deferred_code()?.into_iter().find(|&table| trigger::is_pending_on(table))
    else {
        return Ok(());
    };
    let table = crate::pg::names::table_name(table).map(|name| name.to_string()).unwrap_or_default();
    let error = Error::Forbidden(format!(
        "a deferred trigger on {table} would run with your rights instead of the rule set owner's"
    ));
    Err(error.hint(format!("Run SET ROLE {} first.", crate::pg::names::quote(&session::role_name(set.stored.owner())))))
}

fn batch(number: usize, table: &Table, step: &Step, items: &[Item]) -> Batch {
    let fixed = [types::INT4, types::OID, types::TID].map(Type::plain);
    let mut batch = Batch::new(
        &format!("batch{number}"),
        &fixed.into_iter().chain(step.columns.iter().map(|&column| table.columns[column].ty)).collect::<Vec<_>>(),
    );
    let mut row = Vec::new();
    for (item, at) in items.iter().zip(0..) {
        session::check_interrupts();
        row.clear();
        row.extend(
            [Value::from_int(at), item.place.tableoid(), item.place.ctid()]
                .into_iter()
                .chain(item.values.iter().cloned()),
        );
        batch.add(&row);
    }
    if table.is_foreign { batch } else { batch.driving() }
}

/// The step as a query that returns each item's number and its whole row.
fn step_sql(number: usize, table: &Table, step: &Step) -> (String, Option<String>) {
    let (name, batch) = (table.sql(), format!("batch{number} b"));
    let (at_place, row) = (
        "WHERE t.ctid OPERATOR(pg_catalog.=) b.c2 AND t.tableoid OPERATOR(pg_catalog.=) b.c1",
        "ROW(t.*), t.tableoid, t.ctid",
    );
    let list = |each: &dyn Fn(&str, usize) -> String| {
        step.columns
            .iter()
            .zip(3..)
            .map(|(&column, at)| each(&table.columns[column].quoted, at))
            .collect::<Vec<_>>()
            .join(", ")
    };
    match step.op {
        Op::Delete => (format!("DELETE FROM {name} t USING {batch} {at_place} RETURNING b.c0, {row}"), None),
        Op::Update => (
            format!(
                "UPDATE {name} t SET {} FROM {batch} {at_place} RETURNING b.c0, {row}",
                list(&|column, at| format!("{column} = b.c{at}"))
            ),
            Some(format!("SELECT {number}, true, b.c0, {row} FROM {name} t, {batch} {at_place}")),
        ),
        Op::Insert => {
            let columns = if step.columns.is_empty() {
                String::new()
            } else {
                format!("({}) OVERRIDING SYSTEM VALUE", list(&|column, _| column.into()))
            };
            (
                format!(
                    "INSERT INTO {name} AS t {columns} SELECT {} FROM {batch} RETURNING NULL::pg_catalog.int4, {row}",
                    list(&|_, at| format!("b.c{at}"))
                ),
                None,
            )
        }
    }
}

/// Whether only the action of a foreign key could change a row of this table once it is written.
fn is_exposed(set: &Set, table: usize) -> bool {
    set.cascades_to(table) && !set.tables.iter().any(|table| table.has_triggers || table.is_foreign)
}

/// Runs some steps. `exposed` gets the places of the new rows that must be seen to stay as written.
fn statement(set: &Set, steps: &[(&Step, &Vec<Item>)], actions: &mut Actions, exposed: &mut Vec<Place>) -> Result<()> {
    let is_watched: Vec<bool> =
        steps.iter().map(|(step, _)| step.op != Op::Delete && is_exposed(set, step.table)).collect();
    let (mut batches, mut writes, mut reads) = (Vec::new(), Vec::new(), Vec::new());
    for (number, (step, items)) in steps.iter().enumerate() {
        let table = &set.tables[step.table];
        table.require_all_rows(0)?;
        let (write, old_rows) = step_sql(number, table, step);
        batches.push(batch(number, table, step, items));
        writes.push(format!("step{number} AS ({write})"));
        // Each step runs when it is first read, so this is their order.
        reads.extend(old_rows.into_iter().chain([format!("SELECT {number}, false, * FROM step{number}")]));
    }
    let (runtime, mut done, mut old_rows) = (Runtime::default(), vec![0; steps.len()], Vec::new());
    Query::write(&format!("WITH {} {}", writes.join(", "), reads.join(" UNION ALL "))).batches(&batches).each(
        |returned| {
            let number = returned[0].int().unwrap_or_default() as usize;
            let ((step, items), at) = (steps[number], returned[2].int().map_or(done[number], |at| at as usize));
            let table = &set.tables[step.table];
            let row = returned[3]
                .fields_of_types(table.live().iter().map(|column| column.ty.oid))
                .ok_or(Error::TableChanged)?;
            let json = values::object(table, row.iter().enumerate()).store()?;
            if returned[1].is_true() {
                old_rows.resize(items.len(), Value::Null);
                old_rows[at] = json;
                return Ok(());
            }
            let item = items.get(at).ok_or_else(|| interfered(table, step.op))?;
            let differs =
                |(column, value): &(&usize, &Value)| !table.columns[**column].same(&runtime, &row[**column], value);
            if let Some((&column, _)) = step.columns.iter().zip(&item.values).find(differs) {
                return Err(interfered(table, step.op)
                    .detail(format!("Column \"{}\" got another value.", table.columns[column].name)));
            }
            let (old, new) = match step.op {
                Op::Delete => (json, Value::Null),
                Op::Insert => (Value::Null, json),
                Op::Update => (old_rows.get_mut(at).map(std::mem::take).unwrap_or_default(), json),
            };
            actions.add(step.op, table.sql(), item.rule.map(|rule| set.rules[rule as usize].name.as_str()), old, new);
            exposed.extend(is_watched[number].then(|| Place::from_values(&returned[4], &returned[5])));
            done[number] += 1;
            Ok(())
        },
    )?;
    match steps.iter().zip(done).find(|((_, items), done)| items.len() != *done) {
        Some(((step, _), _)) => Err(interfered(&set.tables[step.table], step.op)),
        None => Ok(()),
    }
}

fn interfered(table: &Table, op: Op) -> Error {
    let error = Error::Stale(format!(
        "{} on {} did not have the listed effect, so nothing was changed",
        op.name().to_uppercase(),
        table.sql()
    ));
    error.hint("If a trigger on the table skips rows or changes their values, disable it for this transaction.")
}
