//! The statement triggers of an enforced set. They are ordinary triggers, so dumps keep them.

use rustc_hash::FxHashMap;

use crate::bind::Set;
use crate::catalog::{holders, triggers};
use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::ddl::own::Trigger;

/// One of the triggers that a table may need.
struct Event {
    /// The end of its name.
    name: &'static str,
    /// The sign of the literals that it can violate, or `None` for both.
    negated: Option<bool>,
    time: &'static str,
    /// What `time` is in `pg_trigger`.
    kind: i16,
    /// Whether it needs the old rows, and the new ones.
    transitions: (bool, bool),
}

const EVENTS: [Event; 5] = [
    Event { name: "insert", negated: Some(false), time: "AFTER INSERT", kind: 4, transitions: (false, true) },
    Event { name: "update", negated: None, time: "AFTER UPDATE", kind: 16, transitions: (true, true) },
    Event { name: "delete", negated: Some(true), time: "AFTER DELETE", kind: 8, transitions: (true, false) },
    Event { name: "truncate", negated: Some(true), time: "BEFORE TRUNCATE", kind: 34, transitions: (false, false) },
    Event { name: "truncated", negated: Some(true), time: "AFTER TRUNCATE", kind: 32, transitions: (false, false) },
];

impl Event {
    fn is_served_by(&self, trigger: &Trigger) -> bool {
        trigger.kind == self.kind && trigger.transitions == self.transitions && !trigger.is_narrowed
    }

    fn referencing(&self) -> &'static str {
        match self.transitions {
            (false, false) => "",
            (false, true) => "REFERENCING NEW TABLE AS new_rows",
            (true, false) => "REFERENCING OLD TABLE AS old_rows",
            (true, true) => "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows",
        }
    }
}

/// The events that a set must hear of on one of its tables.
fn events(set: &Set, table: usize) -> impl Iterator<Item = &'static Event> {
    let is_needed = move |event: &&Event| event.negated.is_none_or(|negated| set.has_literal(table, negated));
    EVENTS.iter().filter(move |_| set.tables[table].named).filter(is_needed)
}

/// Whether a set needs a trigger like this one, where it is.
pub fn is_needed(set: &Set, trigger: &Trigger) -> bool {
    set.table_of(trigger.table).is_some_and(|table| events(set, table).any(|event| event.is_served_by(trigger)))
}

/// Fails if one of a set's tables can change unseen.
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

/// Drops all triggers of a set.
pub fn remove(set: &str) {
    triggers::of_set(set).iter().for_each(triggers::drop);
}

/// Splits off the triggers that a set has no need of, and lists those that it lacks.
fn compare(set: &Set) -> (Vec<Trigger>, Vec<(Oid, &'static Event)>) {
    let mut existing = FxHashMap::<Oid, Vec<Trigger>>::default();
    for trigger in triggers::of_set(set.name()) {
        existing.entry(trigger.table).or_default().push(trigger);
    }

    let mut missing = Vec::new();
    for (index, table) in set.tables.iter().enumerate() {
        for relation in table.all_relations() {
            let own = existing.entry(relation).or_default();
            for event in events(set, index) {
                match own.iter().position(|own| event.is_served_by(own) && (own.is_enabled || set.stored.suspended)) {
                    Some(at) => _ = own.swap_remove(at),
                    None => missing.push((relation, event)),
                }
            }
        }
    }

    let mut needless: Vec<Trigger> = existing.into_values().flatten().collect();
    needless.sort_by_key(|trigger| trigger.table.to_u32());
    (needless, missing)
}

/// Whether a set has all the triggers that it needs.
pub fn are_complete(set: &Set) -> bool {
    compare(set).1.is_empty()
}

/// Gives each of the set's tables and partitions the triggers that it needs, and no others.
///
/// Unless the set is suspended, they are all enabled.
pub fn synchronize(set: &Set) -> Result<()> {
    let (needless, missing) = compare(set);
    needless.iter().for_each(triggers::drop);

    missing.into_iter().try_for_each(|(relation, event)| {
        let head = format!("CREATE TRIGGER aic_{}_{} {}", holders::short_name(set.name()), event.name, event.time);
        triggers::create(set.name(), relation, &head, event.referencing())
    })
}
