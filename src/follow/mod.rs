//! Makes rule sets follow schema changes, or refuses the change.
//!
//! Rules are stored as text. Before a command, each set in its [`scope`] is bound to learn what its
//! names mean. After it, the text is written again with the new names, and bound once more as a
//! check. No other set is bound, so a command pays only for the rules that it may affect.

mod extensions;
mod holders;
mod log;
mod rewrite;
mod scope;
mod triggers;
mod writes;

pub use triggers::{lacks_triggers, turn_off_unwatched};

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use crate::bind::cache;
use crate::bind::{Depth, Set};
use crate::catalog::sets::{self, Stored};
use crate::enforce::journal;
use crate::error::Result;
use crate::pg::ddl::{Command, Rename, Script, own};
use crate::pg::report::Report;
use crate::pg::{Oid, hooks};
use scope::Scope;

/// A command that fails never ends, so only this many are remembered.
const MOST_NESTED: usize = 32;

/// What was learnt before a command.
struct Started {
    command: Command,
    scope: Scope,
    /// The sets in its scope.
    stored: Vec<Stored>,
    /// For each of them.
    grantees: Vec<Vec<Oid>>,
    /// Those of them that could be bound.
    bound: Vec<(Rc<Set>, writes::Noted)>,
    triggers: triggers::Noted,
    extensions: Option<extensions::Noted>,
}

thread_local! {
    static STARTED: ManuallyDrop<RefCell<Vec<Started>>> = Default::default();
}

/// Runs before every schema change.
pub fn before(mut command: Command) -> Result<()> {
    if own::is_in_script() {
        let script = STARTED.with(|started| started.borrow().iter().rev().find_map(|outer| outer.command.script));
        script.into_iter().for_each(|script| command.leave_to(script));
    }

    if !command.is_harmless() || command.triggers.is_some() {
        command.lock_ahead();
    }

    let listing = if command.is_harmless() { Rc::default() } else { cache::listing()? };
    let scope = Scope::of(&command, !listing.is_empty())?;
    let stored = scope.select(&listing);

    let mut bound = Vec::new();
    for set in &stored {
        if let Some(set) = outline_before(&set.name, &command)? {
            let noted = writes::before(&set, &command)?;
            bound.push((set, noted));
        }
    }

    let grantees = holders::before(&command, &stored)?;
    let triggers = triggers::before(&command)?;
    let extensions = (command.script == Some(Script::Install)).then(extensions::before).transpose()?;
    let _forgotten = STARTED.with(|started| {
        let mut started = started.borrow_mut();
        started.push(Started { command, scope, stored, grantees, bound, triggers, extensions });
        (started.len() > MOST_NESTED).then(|| started.remove(0))
    });
    Ok(())
}

/// A set's names, unless it cannot be bound. A set that is broken must not block the command that may mend it.
fn outline(name: &str) -> Result<Option<Rc<Set>>> {
    match cache::get(name, Depth::Outline, |_| Ok(())) {
        // Waiting and running out of something say nothing about the set.
        Err(error) if ["40", "53", "55", "57", "58"].contains(&&error.state()[..2]) => Err(error),
        bound => Ok(bound.ok().flatten()),
    }
}

/// Like [`outline`]. Two renames in one set take turns here, where the second can still start from the first.
fn outline_before(name: &str, command: &Command) -> Result<Option<Rc<Set>>> {
    let set = outline(name)?;
    let renames_own = |set: &Rc<Set>| command.targets.relations.iter().any(|&relation| set.uses(relation));
    if command.rename.is_none() || !set.as_ref().is_some_and(renames_own) {
        return Ok(set);
    }

    sets::lock_definition(name);
    outline(name)
}

/// Runs after every schema change.
pub fn after(identity: usize) -> Result<()> {
    let mut ended = STARTED.with(|started| {
        let mut started = started.borrow_mut();
        let at = started.iter().rposition(|started| started.command.identity == identity);
        at.map(|at| started.split_off(at)).unwrap_or_default().into_iter()
    });
    let Some(started) = ended.next() else { return Ok(()) };
    let command = &started.command;
    hooks::next_command();

    // The server tells no table that a domain has a new check, a type a new name, or that an heir has left.
    let renames_type = matches!(command.rename, Some(Rename::Schema { .. } | Rename::Other));
    if command.alters_type || renames_type || (!command.targets.is_empty() && !started.stored.is_empty()) {
        sets::announce();
    }

    triggers::after(command, &started.triggers)?;
    holders::after(command, &started.stored, &started.grantees)?;
    log::follow(command)?;
    started.extensions.as_ref().map_or(Ok(()), extensions::after)?;
    refuse_unseen_sets(&started)?;

    let redefined = writes::Redefined::by(command, &started.bound)?;
    for (old, noted) in &started.bound {
        if rewrite::follow(old, command)? {
            writes::after(old, command, noted, &redefined)?;
        }
    }

    if command.publishes_all {
        warn_of_publication();
    }
    journal::queue_check()
}

/// Fails if another transaction has made or changed a set while the command waited, and the command may harm it.
fn refuse_unseen_sets(started: &Started) -> Result<()> {
    if started.command.is_harmless() {
        return Ok(());
    }

    for set in started.scope.select(&cache::listing()?) {
        let bound = started.bound.iter().map(|(old, _)| &old.stored);
        let is_seen = started.stored.iter().chain(bound).any(|old| old.is_same_version(&set));
        if !is_seen && !set.is_own && (set.is_enforced() || outline(&set.name)?.is_none()) {
            return Err(sets::changed_meanwhile(&set.name));
        }
    }
    Ok(())
}

fn warn_of_publication() {
    let mut report = Report::new("01000", "this publication includes the tables of pg_aic's log");
    report.detail = Some("A subscriber that lacks the extension will stop at them.".into());
    report.hint = Some("Create the extension on each subscriber, or publish FOR TABLES IN SCHEMA.".into());
    report.warn();
}
