//! Says whether an index serves a step, and which one would, from the server's plan for that step.

use std::ffi::CStr;

use super::{explain, lookup};
use crate::error::Result;
use crate::ids::Literals;
use crate::ir::{Condition, Rule, Set};
use crate::pg::expr::Expr;
use crate::pg::names::where_clause;
use crate::pg::session::{self, Acting};
use crate::plan::sql::{BATCH, Writer};
use crate::plan::{Step, Want};

/// The tables may be small today. Under these settings the planner uses any index that it can.
const ANY_INDEX: &[(&CStr, &str)] = &[
    (c"enable_seqscan", "off"),
    (c"enable_indexscan", "on"),
    (c"enable_bitmapscan", "on"),
    (c"enable_nestloop", "on"),
    (c"enable_hashjoin", "off"),
    (c"enable_mergejoin", "off"),
    (c"enable_material", "off"),
];

/// What a step lacks.
pub enum Advice {
    /// Nothing: it searches an index by its inputs, or has none.
    Served,
    /// This `CREATE INDEX`.
    Index(String),
    /// An equality to search by.
    NoEquality,
}

/// What would keep a step from reading its whole table.
pub fn of_step(set: &Set, rule: &Rule, step: &Step) -> Result<Advice> {
    let is_joined = !step.inputs.is_empty();
    let is_served = |scan: &&explain::Node| scan.search.as_ref().is_some_and(|search| !is_joined || narrows(search));

    let _settings = Acting::new(session::current_role(), true, ANY_INDEX);
    let types = lookup::batch_types(&step.inputs);
    for want in [Want::Any, Want::Few] {
        if explain::for_one_row(&step.statement(set, rule, want).sql, &types)?.scans().iter().all(is_served) {
            return Ok(Advice::Served);
        }
    }

    let keys = step.keys.iter().filter(|key| !is_joined || !key.known.0.inputs.is_empty());
    let keys: Vec<&Expr> = keys.map(|key| &key.own.0).filter(|own| own.is_immutable()).collect();
    Ok(match keys.is_empty() {
        true if is_joined => Advice::NoEquality,
        true => Advice::Served,
        false => Advice::Index(create_index(Writer::new(set, rule), step, &keys)),
    })
}

/// Whether an index condition picks rows by the batch, and not just all rows on one side of it.
fn narrows(search: &str) -> bool {
    let is_bound = |part: &str| [" < ", " <= ", " > ", " >= "].iter().any(|operator| part.contains(operator));
    search.split(" AND ").any(|part| part.contains(BATCH) && !is_bound(part))
}

fn create_index(writer: Writer, step: &Step, keys: &[&Expr]) -> String {
    let table = writer.table(step.literal);
    let text = |expr: &Expr| match expr.column {
        Some(slot) if expr.ty.collation == table.columns[slot.column].ty.collation => {
            table.columns[slot.column].quoted.clone()
        }
        _ => expr.text(|slot| table.columns[slot.column].quoted.clone()),
    };
    let columns: Vec<String> = keys.iter().map(|key| text(key)).collect();

    // An index on a cast of every row would make the table refuse the rows that the rule leaves out.
    let is_guard = |check: &&Condition| {
        let is_stated = !check.implied && check.expr.is_immutable() && !check.expr.is_partial();
        is_stated && check.literals == Literals::of(step.literal)
    };
    let guards = step.checks.iter().filter(is_guard).filter(|_| keys.iter().any(|key| key.is_partial()));
    let guards: Vec<String> = guards.map(|guard| text(&guard.expr)).collect();
    let predicate = where_clause(&guards);

    format!("CREATE INDEX ON {} ({}){predicate};", writer.relation(step.literal), columns.join(", "))
}
