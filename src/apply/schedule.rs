//! Which steps of a plan share a statement.
//!
//! Foreign keys are checked at the end of a statement, so steps share one wherever they can. A table
//! with a rewrite rule cannot be written inside `WITH`, and then the order of the steps matters.

use std::collections::hash_map::Entry;
use std::rc::Rc;

use aic_language::Op;
use rustc_hash::FxHashMap;

use super::plan::Plan;
use super::pruning::Pruning;
use super::statement::Part;
use crate::bind::Set;
use crate::error::{Error, Result};
use crate::pg::writes::{self, Rewriting};

/// A longer line of updates that wait for each other takes several statements.
const STEPS_IN_A_STATEMENT: usize = 1000;

/// The steps of a plan, in its order.
pub fn parts<'a>(set: &'a Set, plan: &'a Plan) -> Result<Vec<Part<'a>>> {
    let mut parts = Vec::new();
    let mut prunings = FxHashMap::<usize, Rc<Pruning>>::default();
    for (step, items) in &plan.steps {
        let table = &set.tables[step.table];
        let rewriting = writes::rewriting(table.oid, step.op);

        // Only a stored row of this server can be looked at afterwards, to see what the rule did.
        let can_follow = step.op != Op::Insert && !table.is_foreign;
        if rewriting == Rewriting::Instead || (rewriting == Rewriting::Sometimes && !can_follow) {
            let op = step.op.name().to_uppercase();
            let error = Error::Unsupported(format!("a DO INSTEAD rule replaces {op} on table {}", table.sql()));
            return Err(error.hint("Use ALTER TABLE ... DISABLE RULE for this transaction."));
        }

        let pruning = match prunings.entry(step.table) {
            _ if step.op == Op::Insert => Rc::default(),
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(unknown) => unknown.insert(Rc::new(Pruning::of(table)?)).clone(),
        };
        parts.push(Part { step, items, table, rewriting, pruning });
    }
    Ok(parts)
}

/// The order to try before the plan's own, if rewrite rules keep steps apart.
///
/// It inserts, then updates, then deletes, as foreign keys want it. The plan's order suits unique keys.
pub fn for_references<'a>(parts: &[Part<'a>]) -> Option<Vec<Part<'a>>> {
    let is_split = parts.iter().any(|part| part.rewriting != Rewriting::Nothing);
    let is_mixed = parts.iter().any(|part| part.step.op != parts[0].step.op);
    if !is_split || !is_mixed {
        return None;
    }

    let mut parts = parts.to_vec();
    parts.sort_by_key(|part| (part.step.statement, part.step.op != Op::Insert, part.step.op == Op::Delete));
    Some(parts)
}

/// The parts of each statement, on this server.
pub fn statements<'p, 'a>(parts: &'p [Part<'a>]) -> Vec<&'p [Part<'a>]> {
    // Where nothing looks at the tables between the steps, each is faster on its own.
    let is_observed = |part: &Part| part.table.is_foreign || part.table.all_relations().any(writes::has_any_trigger);
    match parts.len() > 1 && parts.iter().any(is_observed) {
        true => shared_statements(parts).collect(),
        false => parts.chunks(1).collect(),
    }
}

/// The parts of each statement, with as many in one as can be.
pub fn shared_statements<'p, 'a>(parts: &'p [Part<'a>]) -> impl Iterator<Item = &'p [Part<'a>]> {
    let can_share = |one: &Part, other: &Part| {
        one.step.statement == other.step.statement && one.rewriting.max(other.rewriting) == Rewriting::Nothing
    };
    parts.chunk_by(can_share).flat_map(|parts| parts.chunks(STEPS_IN_A_STATEMENT))
}
