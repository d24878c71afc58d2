//! Schema changes that can start a violation: a partition comes or goes, a column is converted, or
//! something that a rule reads through is redefined.

use std::rc::Rc;

use pgrx::pg_sys::{F_ROW_TO_JSON_RECORD, F_ROW_TO_JSON_RECORD_BOOL, F_TO_JSON, F_TO_JSONB};
use rustc_hash::FxHashSet;

use crate::bind::cache;
use crate::bind::{Depth, Set, Table};
use crate::catalog::{dependents, facts};
use crate::enforce::journal::{self, Content};
use crate::enforce::{self, check, triggers, watch};
use crate::error::{Error, Result};
use crate::pg::ddl::{Command, Redefinition, Rename};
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
        let facts = facts::of_table(table, false)?;
        all.extend(facts.relations.iter().map(|relation| relation.oid).chain(facts.heirs).map(Oid::from));
    }
    Ok(all)
}

/// What had to be learnt before the command, for a set that leaves old violations alone.
#[derive(Default)]
pub struct Noted {
    /// The partitions whose rows are in the journal as lost.
    dropped: Vec<Oid>,
    violations: u64,
}

/// The objects that may give other results since a command.
pub struct Redefined(FxHashSet<Oid>);

impl Redefined {
    /// Those of a command that has just run, if one of `sets` is enforced.
    pub fn by(command: &Command, sets: &[(Rc<Set>, Noted)]) -> Result<Self> {
        let matters = command.redefines.is_some() && sets.iter().any(|(set, _)| set.stored.is_enforced());
        let objects = if matters { dependents::of_written()? } else { Vec::new() };
        Ok(Self(objects.iter().map(|object| object.oid.into()).collect()))
    }

    fn affects(&self, set: &Set, command: &Command) -> bool {
        // These are used through constants and settings, which leave no trace but their names.
        command.redefines == Some(Redefinition::Vocabulary)
            || self.0.iter().any(|&object| set.uses(object))
            || !self.0.is_disjoint(&set.calls())
    }
}

/// Whether a command gives new values to a column that a set keeps.
fn is_converted(set: &Set, command: &Command) -> bool {
    let is_altered = |index: usize| command.alters_type || set.table_of(command.altered) == Some(index);
    let altered = set.tables.iter().enumerate().filter(|(index, _)| is_altered(*index));
    altered.flat_map(|(_, table)| table.kept_columns()).any(|column| command.converted.contains(&column.name))
}

fn refuse_concurrent_detach(set: &Set, command: &Command) -> Result<()> {
    let is_needed = set.table_of(command.altered).is_some_and(|table| set.has_literal(table, true));
    if !command.detaches_concurrently || !is_needed {
        return Ok(());
    }

    let message = format!("cannot detach concurrently from a table that rule set \"{}\" needs rows of", set.name());
    Err(Error::Unsupported(message)
        .detail("The rows would be gone before the rules are checked.")
        .hint("Leave out CONCURRENTLY."))
}

/// Learns what the command will destroy, or refuses it.
pub fn before(old: &Set, command: &Command) -> Result<Noted> {
    let mut noted = Noted::default();
    if !old.stored.is_enforced() {
        return Ok(noted);
    }

    refuse_concurrent_detach(old, command)?;
    if old.stored.enforcement.validate {
        return Ok(noted);
    }

    if is_converted(old, command) && names::owns(session::current_role(), command.altered) {
        // The rows in the journal have the old type.
        if journal::is_open(old.name()) {
            check::run()?;
        }
        if !command.computes {
            noted.violations = enforced(old.name())?.map_or(Ok(0), |set| enforce::count_violations(&set))?;
        }
    }

    for relation in doomed(old, command)? {
        let Some(set) = enforced(old.name())? else { break };
        if let Some(table) = set.table_of(relation) {
            watch::relation(&set, table, relation, true)?;
            noted.dropped.push(relation);
        }
    }
    Ok(noted)
}

/// New values may violate the rules, and the rows that they replace are gone.
fn converted(set: &Set, noted: &Noted) -> Result<()> {
    if set.stored.enforcement.validate {
        journal::add(set, Content::Everything, 0);
        return Ok(());
    }
    if enforce::count_violations(set)? <= noted.violations {
        return Ok(());
    }

    let error =
        Error::Violated(format!("rule set \"{}\" is violated after the column's values are converted", set.name()));
    enforce::refuse(
        set,
        error
            .detail("With validate => false, violations of converted values cannot be told from old ones.")
            .hint("Repair the old violations first, or turn enforcement off for the change."),
    )
}

fn relations(set: &Set) -> Vec<Oid> {
    set.named_tables().flat_map(|table| table.all_relations()).collect()
}

/// The columns that the rules read. Those that read whole rows see a column come or go.
fn columns(set: &Set) -> Vec<i16> {
    set.named_tables().flat_map(|table| table.telling.iter().map(|&column| table.columns[column].number)).collect()
}

/// Whether a command renames a column that the rules may read as a key of JSON.
fn sees_rename(set: &Set, command: &Command) -> bool {
    let Some(Rename::Column { table, .. }) = command.rename else { return false };
    let is_read_whole = |table: &Table| table.telling.len() >= table.live().len();
    let makes_json = |function| set.calls().contains(&Oid::from(function));

    set.table_of(table).is_some_and(|index| is_read_whole(&set.tables[index]))
        && [F_TO_JSON, F_TO_JSONB, F_ROW_TO_JSON_RECORD, F_ROW_TO_JSON_RECORD_BOOL].into_iter().any(makes_json)
}

/// Notes the rows of the partitions that have come or gone.
fn note_partitions(old: &Set, set: &Set, command: &Command, noted: &Noted) -> Result<()> {
    for (index, table) in set.tables.iter().enumerate().filter(|(_, table)| table.named) {
        // A partition that was just created has no rows.
        for relation in table.all_relations().filter(|&relation| command.attaches && !old.uses(relation)) {
            watch::relation(set, index, relation, false)?;
        }

        let before = old.table_of(table.oid).into_iter().flat_map(|own| old.tables[own].all_relations());
        for relation in before.filter(|own| set.table_of(*own) != Some(index) && !noted.dropped.contains(own)) {
            watch::relation(set, index, relation, true)?;
        }
    }
    Ok(())
}

/// Keeps a set enforced after a command, and has what the command wrote checked.
pub fn after(old: &Set, command: &Command, noted: &Noted, redefined: &Redefined) -> Result<()> {
    if !old.stored.is_watched() {
        return Ok(());
    }
    let Some(new) = super::outline(old.name())?.filter(|set| set.stored.is_watched()) else { return Ok(()) };

    triggers::require_watchable(&new)?;
    let is_rearranged = relations(old) != relations(&new);
    let is_redefined = redefined.affects(&new, command);
    if is_rearranged || is_redefined {
        enforce::require_ownership(&new, |table| old.table_of(table).is_none() && is_redefined)?;
        triggers::synchronize(&new)?;
    }

    let is_new = |relation| !old.uses(relation) || (command.makes_unlogged && relation == command.altered);
    enforce::warn_of_unlogged(&new, is_new);

    let is_widened =
        !is_rearranged && old.stored.rules.len() == new.stored.rules.len() && columns(old) != columns(&new);
    let is_reshaped = is_widened || sees_rename(&new, command);
    let is_converted = is_converted(old, command) || (is_reshaped && new.stored.enforcement.validate);
    if !is_rearranged && !is_redefined && !is_converted {
        return Ok(());
    }

    let Some(set) = enforced(old.name())? else { return Ok(()) };
    if is_converted {
        converted(&set, noted)?;
    }
    if is_redefined {
        enforce::revalidate(&set)?;
    }
    note_partitions(old, &set, command, noted)
}
