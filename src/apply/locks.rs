//! The locks of a call that applies a repair. A set's owner never gets a lock here that its rights
//! would not give it in SQL, so a role that can only read a table cannot make its writers wait.

use std::rc::Rc;

use aic_language::Op;

use super::plan::Plan;
use crate::bind::{Set, Table, cache};
use crate::error::{Error, Result};
use crate::pg::versions::{Strength, Versions};
use crate::pg::{Oid, lock, writes};

/// The set, bound under its locks. Nobody can change it until the transaction ends.
pub fn locked_set(name: &str) -> Result<Rc<Set>> {
    cache::for_writer(name, |set| {
        lock_tables(set);
        Ok(())
    })
}

/// Makes other writers of the set's tables wait, and of those that its keys cascade to.
pub fn lock_tables(set: &Set) {
    let mut relations = Vec::new();
    for (index, table) in set.tables.iter().enumerate() {
        if table.named || set.cascades_to(index) {
            relations.extend(table.all_relations().map(|relation| (relation, table)));
        }
    }
    relations.sort_by_key(|(relation, _)| relation.to_u32());

    let mut lockable = Vec::new();
    for (relation, table) in relations {
        match is_lockable(set, table, relation) {
            true => lockable.push(relation),
            false => lock::table_definition(relation),
        }
    }
    lock::writers_of_all(&lockable);
}

fn is_lockable(set: &Set, table: &Table, relation: Oid) -> bool {
    [table.oid, relation].into_iter().any(|own| writes::may_lock_table(set.stored.owner(), own))
}

/// Locks the rows that a plan changes in tables whose writers do not wait. Fails if one has changed.
pub fn lock_unguarded_rows(set: &Set, plan: &Plan) -> Result<()> {
    let mut versions = Versions::default();
    for (step, items) in plan.steps.iter().filter(|(step, _)| step.op == Op::Update) {
        let table = &set.tables[step.table];
        let is_guarded = is_lockable(set, table, table.oid);
        if is_guarded || table.is_foreign || !writes::may_lock_rows(set.stored.owner(), table.oid) {
            continue;
        }
        if !items.iter().all(|item| versions.lock(item.place, Strength::Update)) {
            return Err(Error::Concurrent);
        }
    }
    Ok(())
}
