//! Schema changes that write rows: a partition comes or goes, or a column is converted.

use std::rc::Rc;

use crate::bind::cache;
use crate::bind::{Depth, Set};
use crate::budget::Budget;
use crate::enforce::journal::{self, Content};
use crate::enforce::{check, triggers, watch};
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::ddl::Command;
use crate::pg::session::Snapshot;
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

/// What had to be learnt before the command, for a set that leaves old violations alone.
#[derive(Default)]
pub struct Noted {
    /// The partitions whose rows are in the journal as lost.
    dropped: Vec<Oid>,
    violations: u64,
}

/// Whether a command changes the type of a column that a set keeps.
fn is_converted(set: &Set, command: &Command) -> bool {
    let kept = set.table_of(command.altered).into_iter().flat_map(|table| set.tables[table].kept_columns());
    kept.into_iter().any(|column| command.converted.contains(&column.name))
}

fn violations(set: &Set) -> Result<u64> {
    set.run(|| {
        let (_snapshot, budget) = (Snapshot::latest(), Budget::new());
        let mut grounder = Grounder::new(set, &budget, Reach::Heads);
        grounder.find_violations().map(|()| grounder.violation_count())
    })
}

pub fn before(old: &Set, command: &Command) -> Result<Noted> {
    let mut noted = Noted::default();
    let is_needed = old.table_of(command.altered).is_some_and(|table| old.has_literal(table, true));
    if old.stored.is_enforced() && command.detaches_concurrently && is_needed {
        let error = Error::Unsupported(format!(
            "cannot detach concurrently from a table that rule set \"{}\" needs rows of",
            old.name()
        ));
        return Err(error
            .detail("The rows would be gone before the rules are checked.")
            .hint("Leave out CONCURRENTLY."));
    }
    if !old.stored.is_enforced() || old.stored.enforcement.validate {
        return Ok(noted);
    }
    if is_converted(old, command) && names::owns(session::current_role(), command.altered) {
        // The rows in the journal have the old type.
        if journal::is_open(old.name()) {
            check::run()?;
        }
        if !command.computes {
            lock::table_writers(command.altered);
            noted.violations = enforced(old.name())?.map_or(Ok(0), |set| violations(&set))?;
        }
    }
    for relation in doomed(old, command)? {
        if let Some((set, table)) =
            enforced(old.name())?.and_then(|set| set.table_of(relation).map(|table| (set, table)))
        {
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
    } else if violations(set)? > noted.violations {
        let error =
            Error::Violated(format!("rule set \"{}\" is violated after the column's values are converted", set.name()));
        let detail = "With validate => false, violations of converted values cannot be told from old ones.";
        return Err(error
            .detail(detail)
            .hint("Repair the old violations first, or turn enforcement off for the change."));
    }
    Ok(())
}

pub fn after(old: &Set, command: &Command, noted: &Noted, is_touched: bool) -> Result<()> {
    if !old.stored.is_enforced() || !is_touched {
        return Ok(());
    }
    let Some(outline) = cache::get(old.name(), Depth::Outline, |_| Ok(()))?.filter(|set| set.stored.is_enforced())
    else {
        return Ok(());
    };
    // Rules that came meanwhile are a parallel restore's, which brings their triggers too.
    if outline.stored.rules.len() > old.stored.rules.len() {
        return Ok(());
    }
    triggers::require_watchable(&outline)?;
    let relations = |set: &Set| set.named_tables().flat_map(|table| table.all_relations()).collect::<Vec<_>>();
    if relations(old) == relations(&outline) && !is_converted(old, command) {
        return Ok(());
    }
    let Some(set) = enforced(old.name())? else { return Ok(()) };
    triggers::synchronize(&set)?;
    if is_converted(old, command) {
        converted(&set, noted)?;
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
            .filter(|relation| set.table_of(*relation) != Some(index) && !noted.dropped.contains(relation))
        {
            watch::relation(&set, index, relation, true)?;
        }
    }
    Ok(())
}
