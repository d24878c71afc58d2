//! Changes of triggers, after which a set that says it is enforced must still be.
//!
//! Dropping a set's trigger turns the set off. Disabling one does so until it is enabled again, as
//! restores and test fixtures do, and for good if the data then has violations. Replacing one is
//! refused, and its name does not matter.

use std::rc::Rc;

use super::holders::{adopt, end};
use crate::bind::{Depth, Set, cache};
use crate::catalog::sets::{self, Mode, Stored};
use crate::catalog::{self, dependents, holders, legacy, triggers};
use crate::enforce;
use crate::error::{Error, Result};
use crate::pg::ddl::own::{self, Trigger};
use crate::pg::ddl::{Command, TriggerChange};
use crate::pg::report::Report;
use crate::pg::{Oid, names};

/// The triggers of ours that a table had before a command.
#[derive(Default)]
pub struct Noted {
    watchers: Vec<Trigger>,
    /// The set that it held.
    held: Option<Stored>,
}

/// Notes the triggers that a command may change.
pub fn before(command: &Command) -> Result<Noted> {
    let Some(change) = &command.triggers else { return Ok(Noted::default()) };
    if matches!(change, TriggerChange::Create { replaces: false, .. }) {
        return Ok(Noted::default());
    }

    let watchers = triggers::on_table(command.altered);
    let definitions = holders::definitions_on(command.altered);
    if let TriggerChange::Create { name, .. } = change
        && watchers.iter().chain(&definitions).any(|trigger| trigger.name == *name)
    {
        let error = Error::InUse(format!("cannot replace trigger \"{name}\" because a rule set needs it"));
        return Err(error.hint("Use aic_define, aic_enforce or aic_drop."));
    }

    Ok(Noted { watchers, held: definitions.first().and_then(|definition| Stored::read(definition).ok()) })
}

/// Makes the sets say what a command has done to their triggers.
pub fn after(command: &Command, noted: &Noted) -> Result<()> {
    match command.triggers {
        None => Ok(()),
        Some(TriggerChange::Create { .. }) => adopt_new(),
        Some(TriggerChange::Drop) => dropped(noted),
        Some(TriggerChange::Switch) => {
            keep_own_switched_on(command.altered)?;
            switched(noted)
        }
    }
}

fn adopt_new() -> Result<()> {
    let function = holders::function();
    let written = dependents::written()?.into_iter().filter_map(|(_, object)| own::trigger(object.into()));
    written.filter(|trigger| Some(trigger.function) == function).try_for_each(|definition| adopt(&definition))
}

/// The set of a trigger, if it needs one like it there. Anyone can make a trigger that names a set.
fn set_needing(watcher: &Trigger) -> Result<Option<Rc<Set>>> {
    let set = super::outline(&watcher.argument)?;
    Ok(set.filter(|set| set.stored.is_watched() && enforce::triggers::is_needed(set, watcher)))
}

fn warn_off(set: &str, detail: String, hint: &str) {
    let message = format!("rule set \"{set}\" is no longer enforced");
    Report { detail: Some(detail), hint: Some(hint.into()), ..Report::new("01000", message) }.warn();
}

fn describe(watcher: &Trigger) -> String {
    let table = names::table_name(watcher.table).map(|name| name.to_string()).unwrap_or_default();
    format!("Its trigger {} on {table}", names::quote(&watcher.name))
}

/// The set's other triggers stay, and do nothing, since a script may go on to drop them by name.
pub fn turn_off(name: &str, detail: String) -> Result<()> {
    sets::lock_definition(name);
    let Some(mut set) = sets::load(name)? else { return Ok(()) };
    set.enforcement.mode = Mode::Off;
    set.suspended = false;
    sets::save(&mut set, None)?;

    warn_off(name, detail, "aic_enforce turns it on again.");
    Ok(())
}

/// Whether a set that can be bound lacks a trigger, as after the restore of only a part of its tables.
pub fn lacks_triggers(name: &str) -> Result<bool> {
    Ok(super::outline(name)?.is_some_and(|set| !enforce::triggers::are_complete(&set)))
}

/// Turns off the sets that lack a trigger. Version 0.1.0 let those be dropped and disabled.
pub fn turn_off_unwatched() -> Result<()> {
    for stored in cache::listing()?.iter().filter(|set| set.is_enforced()) {
        if lacks_triggers(&stored.name)? {
            turn_off(&stored.name, "Some of its triggers had been dropped or disabled.".into())?;
        }
    }
    Ok(())
}

fn dropped(noted: &Noted) -> Result<()> {
    if let Some(set) = noted.held.as_ref().filter(|set| holders::definitions_on(set.holder).is_empty()) {
        return end(set);
    }

    for watcher in noted.watchers.iter().filter(|watcher| own::trigger(watcher.oid).is_none()) {
        if set_needing(watcher)?.is_some() {
            turn_off(&watcher.argument, format!("{} was dropped.", describe(watcher)))?;
        }
    }
    Ok(())
}

fn switched(noted: &Noted) -> Result<()> {
    let is_switched = |old: &&Trigger| own::trigger(old.oid).is_some_and(|now| now.is_enabled != old.is_enabled);
    for watcher in noted.watchers.iter().filter(is_switched) {
        let Some(bound) = set_needing(watcher)? else { continue };

        sets::lock_definition(bound.name());
        let Some(mut set) = sets::load(bound.name())? else { continue };
        let is_disabled = |own: &Trigger| !own.is_enabled && enforce::triggers::is_needed(&bound, own);
        let suspended = triggers::of_set(&set.name).iter().any(is_disabled);
        if suspended == set.suspended {
            continue;
        }

        if catalog::is_outdated() {
            return Err(legacy::needs_upgrade("disabling the trigger of a rule set"));
        }
        set.suspended = suspended;
        sets::save(&mut set, None)?;

        // A restore switches each table's triggers in turn, and the data is whole only at its end.
        match suspended {
            _ if sets::is_restoring() => {}
            true => warn_off(&set.name, format!("{} was disabled.", describe(watcher)), "Enable it again."),
            false => check_resumed(&set)?,
        }
    }
    Ok(())
}

/// A validated set takes any violation for a new one, so a later commit could repair rows that it never wrote.
fn check_resumed(stored: &Stored) -> Result<()> {
    if !stored.enforcement.validate || stored.enforcement.mode == Mode::Warn {
        return Ok(());
    }
    let Some(set) = cache::get(&stored.name, Depth::Whole, |_| Ok(()))? else { return Ok(()) };

    enforce::lock_writers(&set);
    if enforce::count_violations(&set)? == 0 {
        return Ok(());
    }
    turn_off(set.name(), "Rows that were written while its triggers were disabled violate its rules.".into())
}

/// A restore with `--disable-triggers` switches those of the extension's tables too, which take its rows.
fn keep_own_switched_on(table: Oid) -> Result<()> {
    let Some(name) = names::table_name(table).filter(|name| name.schema == catalog::SCHEMA) else { return Ok(()) };
    for trigger in own::triggers_on(table) {
        match trigger.name.as_str() {
            "restore" => catalog::quietly(&format!("ALTER TABLE {name} ENABLE ALWAYS TRIGGER restore"))?,
            "replicate" => catalog::quietly(&format!("ALTER TABLE {name} ENABLE REPLICA TRIGGER replicate"))?,
            _ => {}
        }
    }
    Ok(())
}
