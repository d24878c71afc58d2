//! Repair or rejection at every commit.
//!
//! Statement triggers note the written rows in the [`journal`]. A deferred trigger then runs the
//! [`check`], which grounds the rules from those rows under [`locks`] on their join values.

mod advice;
pub mod check;
pub mod journal;
mod locks;
pub mod triggers;
mod verdict;
pub mod watch;
mod written;

use crate::bind::Set;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::session::{self, Snapshot};
use crate::pg::{lock, names};
use crate::repair::{self, describe};

/// Makes the triggers match a set that was just stored, and checks what its enforcement asks for.
pub fn establish(set: &Set) -> Result<()> {
    if !set.stored.is_enforced() {
        return triggers::remove(set.name());
    }
    let request = repair::parse_request(&set.stored.enforcement.semantics)?;
    repair::refuse_weak(request, "aic_enforce")?;
    triggers::require_watchable(set)?;
    for table in set.named_tables() {
        // The triggers run the owner's code in the transactions of everyone who writes the table.
        if !names::owns(set.stored.owner(), table.oid) {
            let error = Error::Forbidden(format!(
                "must be owner of table {} to enforce rule set \"{}\"",
                table.sql(),
                set.name()
            ));
            return Err(
                error.detail(format!("The rule set belongs to role \"{}\".", session::role_name(set.stored.owner())))
            );
        }
    }
    set.named_tables().flat_map(|table| table.all_relations()).for_each(lock::table_writers);
    triggers::synchronize(set)?;
    set.run(|| {
        if set.stored.enforcement.validate {
            validate(set)?;
        }
        advice::warn_of_scans(set)
    })
}

fn validate(set: &Set) -> Result<()> {
    let (_snapshot, budget) = (Snapshot::latest(), Budget::new());
    let mut grounder = Grounder::new(set, &budget, Reach::Heads);
    grounder.find_violations()?;
    let Some((rule, rows)) = describe::first_violation(&grounder) else { return Ok(()) };
    let error = Error::Violated(format!(
        "cannot enforce rule set \"{}\", since the data violates rule \"{}\"",
        set.name(),
        rule.name
    ));
    let hint = "Repair the data first with aic_apply_best, or leave old violations alone with validate => false.";
    Err(check::blame(error.detail(format!("It is violated by {rows}.")).hint(hint), set, rule))
}
