//! The statement triggers of an enforced set. They are ordinary triggers, so dumps keep them.

use std::collections::BTreeSet;

use crate::bind::Set;
use crate::catalog::{self, quietly};
use crate::error::{Error, Result};
use crate::pg::{Oid, names};

/// The end of its name, the sign of the literals that it can violate, and the rest of its definition.
const EVENTS: [(&str, Option<bool>, &str, &str); 5] = [
    ("insert", Some(false), "AFTER INSERT", "REFERENCING NEW TABLE AS new_rows"),
    ("update", None, "AFTER UPDATE", "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    ("delete", Some(true), "AFTER DELETE", "REFERENCING OLD TABLE AS old_rows"),
    ("truncate", Some(true), "BEFORE TRUNCATE", ""),
    ("truncated", Some(true), "AFTER TRUNCATE", ""),
];

pub fn require_watchable(set: &Set) -> Result<()> {
    for table in set.named_tables() {
        let problem = match () {
            () if table.is_foreign => "is a foreign table or has foreign partitions",
            () if !table.is_writable() => "is a materialized view",
            () if table.has_outside_parent => "can be written through a table that it inherits from",
            () => continue,
        };
        let error =
            Error::Unsupported(format!("cannot enforce rule set \"{}\", since {} {problem}", set.name(), table.sql()));
        return Err(error
            .detail("Its rows can change without a trigger here seeing it.")
            .hint("Run aic_audit or aic_apply_best on a schedule."));
    }
    Ok(())
}

/// A name that fits, whatever the set is called.
fn trigger_name(set: &str, event: &str) -> String {
    let fits = set.len() <= 40 && set.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    // FNV-1a, which cannot change with a library.
    let hash = set
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    if fits { format!("aic_{set}_{event}") } else { format!("aic_{hash:016x}_{event}") }
}

fn table_sql(table: u32) -> Result<String> {
    names::table_name(Oid::from(table)).map(|name| name.to_string()).ok_or(Error::TableChanged)
}

fn drop_all<'a>(triggers: impl Iterator<Item = &'a (u32, String)>) -> Result<()> {
    triggers.into_iter().try_for_each(|(table, name)| {
        quietly(&format!("DROP TRIGGER {} ON {}", names::quote(name), table_sql(*table)?))
    })
}

pub fn remove(set: &str) -> Result<()> {
    drop_all(catalog::triggers::of_set(set)?.iter())
}

/// Gives each of the set's tables and partitions the triggers that it needs, and no others.
pub fn synchronize(set: &Set) -> Result<()> {
    let (existing, mut wanted) = (catalog::triggers::of_set(set.name())?, BTreeSet::new());
    for (index, table) in set.tables.iter().enumerate().filter(|(_, table)| table.named) {
        for (event, _, time, rows) in
            EVENTS.into_iter().filter(|event| event.1.is_none_or(|negated| set.has_literal(index, negated)))
        {
            for relation in table.all_relations() {
                let trigger = (relation.to_u32(), trigger_name(set.name(), event));
                if !existing.contains(&trigger) {
                    let (name, table, argument) = (&trigger.1, table_sql(trigger.0)?, names::quote_literal(set.name()));
                    quietly(&format!(
                        "CREATE TRIGGER {name} {time} ON {table} {rows} EXECUTE FUNCTION aic_private.watch({argument})"
                    ))?;
                }
                wanted.insert(trigger);
            }
        }
    }
    drop_all(existing.difference(&wanted))
}
