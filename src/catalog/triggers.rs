//! The triggers that watch for rule sets. Each has its set's name as its argument.

use super::{holders, own_function};
use crate::error::{Error, Result};
use crate::pg::ddl::own::{self, Trigger};
use crate::pg::session::{self, Acting, Snapshot};
use crate::pg::{Oid, names};

/// The function that they call.
pub fn function() -> Option<Oid> {
    own_function(c"watch")
}

/// Those of a set.
pub fn of_set(set: &str) -> Vec<Trigger> {
    let all = function().map(own::triggers_calling).unwrap_or_default();
    all.into_iter().filter(|trigger| trigger.argument == set).collect()
}

/// Those on a table.
pub fn on_table(table: Oid) -> Vec<Trigger> {
    let function = function();
    own::triggers_on(table).into_iter().filter(|trigger| Some(trigger.function) == function).collect()
}

/// Makes one. `head` is its `CREATE TRIGGER` up to the table, and `rows` its `REFERENCING` clause.
pub fn create(set: &str, table: Oid, head: &str, rows: &str) -> Result<()> {
    let function = function().ok_or(Error::TableChanged)?;

    // Version 0.1.0 gave nobody else the right to use the function. A statement trigger evaluates nothing.
    let owner = holders::owner_of(table).ok_or(Error::TableChanged)?;
    let role = if super::is_outdated() { session::bootstrap_role() } else { owner };

    let _snapshot = Snapshot::latest();
    let _role = Acting::new(role, true, super::SAFE_SETTINGS);
    own::create_trigger(
        table,
        function,
        &format!("{head} ON t {rows} EXECUTE FUNCTION f({})", names::quote_literal(set)),
    );
    Ok(())
}

/// Drops one.
pub fn drop(trigger: &Trigger) {
    let _snapshot = Snapshot::latest();
    own::drop_trigger(trigger);
}
