//! Schema changes that write rows: a partition comes or goes, or a column is converted.

use std::rc::Rc;

use crate::bind::{Depth, Set};
use crate::catalog::cache;
use crate::enforce::{triggers, watch};
use crate::error::{Error, Result};
use crate::pg::ddl::Command;
use crate::pg::{Oid, lock, names, session};

fn enforced(name: &str) -> Result<Option<Rc<Set>>> {
    Ok(cache::get(name, Depth::Whole, |_| Ok(()))?.filter(|set| set.stored.is_enforced()))
}

/// The partitions that `DROP TABLE` takes away, as far as the caller may drop them.
fn doomed(old: &Set, command: &Command) -> Result<Vec<Oid>> {
    let is_partition = |&table: &Oid| {
        old.table_of(table).is_some_and(|index| old.tables[index].oid != table)
            && names::owns(session::current_role(), table)
    };
    let mut all = Vec::new();
    for table in command.dropped_tables.iter().copied().filter(is_partition) {
        lock::table_writers(table);
        let facts = crate::catalog::facts::of_table(table, false)?;
        all.extend(facts.relations.iter().map(|relation| relation.oid).chain(facts.heirs).map(Oid::from));
    }
    Ok(all)
}

/// Where old violations are left alone, the rows of a dropped partition must be read while they exist.
pub fn before(old: &Set, command: &mut Command) -> Result<()> {
    if old.stored.is_enforced() && !old.stored.enforcement.validate {
        for relation in doomed(old, command)? {
            if let Some((set, table)) =
                enforced(old.name())?.and_then(|set| set.table_of(relation).map(|table| (set, table)))
            {
                watch::relation(&set, table, relation, true)?;
                command.noted.push(relation);
            }
        }
    }
    Ok(())
}

pub fn after(old: &Set, command: &Command, is_touched: bool) -> Result<()> {
    if !old.stored.is_enforced() || !is_touched {
        return Ok(());
    }
    let Some(outline) = cache::get(old.name(), Depth::Outline, |_| Ok(()))?.filter(|set| set.stored.is_enforced())
    else {
        return Ok(());
    };
    triggers::require_watchable(&outline)?;
    let relations = |set: &Set| set.named_tables().flat_map(|table| table.all_relations()).collect::<Vec<_>>();
    if relations(old) == relations(&outline) && !command.converts {
        return Ok(());
    }
    let Some(set) = enforced(old.name())? else { return Ok(()) };
    triggers::synchronize(&set)?;
    if command.converts && set.stored.enforcement.validate {
        return watch::everything(&set, || Error::TableChanged);
    }
    for (index, table) in set.tables.iter().enumerate().filter(|(_, table)| table.named) {
        let before: Vec<Oid> =
            old.table_of(table.oid).map(|own| old.tables[own].all_relations().collect()).unwrap_or_default();
        // A partition that was just created has no rows.
        for relation in table.all_relations().filter(|relation| command.alters && !old.uses(*relation)) {
            watch::relation(&set, index, relation, false)?;
        }
        for relation in before
            .into_iter()
            .filter(|relation| set.table_of(*relation) != Some(index) && !command.noted.contains(relation))
        {
            watch::relation(&set, index, relation, true)?;
        }
    }
    Ok(())
}
