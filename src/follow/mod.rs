//! Makes rule sets follow schema changes, or refuses the change.
//!
//! Rules are stored as text. Before a command, each set is bound to learn what its names mean.
//! After it, the text is written again with the new names, and bound once more as a check.

mod log;
mod rewrite;
mod writes;

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use crate::bind::cache;
use crate::bind::{Depth, Set};
use crate::catalog::{self, sets};
use crate::enforce::{journal, triggers};
use crate::error::Result;
use crate::pg::ddl::{Command, Rename};
use crate::pg::report::{self, Report};
use crate::pg::{hooks, names};

/// A command that fails never ends, so only this many are remembered.
const MOST_NESTED: usize = 32;

struct Started {
    command: Command,
    sets: Vec<(Rc<Set>, writes::Noted)>,
}

thread_local! {
    static STARTED: ManuallyDrop<RefCell<Vec<Started>>> = Default::default();
}

pub fn before(command: Command) -> Result<()> {
    if catalog::is_quiet() {
        return Ok(());
    }
    let (mut sets, names) = (Vec::new(), if command.is_harmless { Default::default() } else { cache::names()? });
    for (name, _) in names.iter() {
        // A set that is broken already must not block the command that may mend it.
        let bind = || report::attempt(|| cache::get(name, Depth::Outline, |_| Ok(()))).ok().flatten();
        if let Some(set) = cache::fresh(name, Depth::Outline).or_else(bind) {
            let noted = writes::before(&set, &command)?;
            sets.push((set, noted));
        }
    }
    let _forgotten = STARTED.with(|started| {
        let mut started = started.borrow_mut();
        started.push(Started { command, sets });
        (started.len() > MOST_NESTED).then(|| started.remove(0))
    });
    Ok(())
}

pub fn after(identity: usize) -> Result<()> {
    let mut ended = STARTED.with(|started| {
        let mut started = started.borrow_mut();
        let at = started.iter().rposition(|started| started.command.identity == identity && !catalog::is_quiet());
        at.map(|at| started.split_off(at)).unwrap_or_default().into_iter()
    });
    let Some(Started { command, sets }) = ended.next() else { return Ok(()) };
    hooks::next_command();
    if command.drops_owned {
        for name in sets::remove_ownerless()? {
            triggers::remove(&name)?;
            Report::new("00000", format!("drop cascades to rule set \"{name}\"")).notice();
        }
    }
    let schema = command.rename.as_ref().map(follow_in_log).transpose()?.flatten();
    for (old, noted) in sets {
        let is_untouched = cache::fresh(old.name(), Depth::Outline).is_some_and(|now| Rc::ptr_eq(&now, &old));
        if command.alters || !is_untouched {
            rewrite::follow(&old, &command, schema)?;
            writes::after(&old, &command, &noted, !is_untouched)?;
        }
    }
    if command.rename.is_some() {
        // The queries of a bound set may spell the old name of a type or a collation.
        cache::announce();
    }
    journal::queue_check()
}

/// Keeps the log's names current, so that old entries can still be undone.
/// Returns the old and new name if a schema was renamed.
fn follow_in_log(rename: &Rename) -> Result<Option<(&str, &str)>> {
    match rename {
        Rename::Schema { old, new } => {
            log::rename_table(&format!("{}.", names::quote(old)), &format!("{}.", names::quote(new)))?;
            return Ok(Some((old, new)));
        }
        Rename::Table { table, old } => {
            names::table_name(*table).map_or(Ok(()), |new| log::rename_table(&old.to_string(), &new.to_string()))?
        }
        Rename::Column { table, old, new } => {
            names::table_name(*table).map_or(Ok(()), |table| log::rename_column(&table.to_string(), old, new))?
        }
        Rename::Other => {}
    }
    Ok(None)
}
