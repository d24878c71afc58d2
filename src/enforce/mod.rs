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

use pgrx::pg_sys::{F_CURRENT_SETTING_TEXT, F_CURRENT_SETTING_TEXT_BOOL};

use crate::bind::Set;
use crate::budget::Budget;
use crate::catalog::sets::{self, Mode};
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::report::Report;
use crate::pg::session::{self, Snapshot};
use crate::pg::{Oid, lock, names};
use crate::repair::describe;

/// The schemas of a set's tables, in the order of its rules.
pub fn schemas(set: &Set) -> Vec<String> {
    set.named_tables().map(|table| table.name.schema.clone()).collect()
}

/// Fails unless a set's owner owns those of its tables that `is_asked` picks.
///
/// The triggers run the owner's code in the transactions of everyone who writes the table.
pub fn require_ownership(set: &Set, is_asked: impl Fn(Oid) -> bool) -> Result<()> {
    let owner = set.stored.owner();
    let Some(table) = set.named_tables().find(|table| is_asked(table.oid) && !names::owns(owner, table.oid)) else {
        return Ok(());
    };

    let error =
        Error::Forbidden(format!("must be owner of table {} to enforce rule set \"{}\"", table.sql(), set.name()));
    Err(error.detail(format!("The rule set belongs to role \"{}\".", session::role_name(owner))))
}

/// Makes the writers of a set's tables wait.
pub fn lock_writers(set: &Set) {
    lock::writers_of_all(&Vec::from_iter(set.named_tables().flat_map(|table| table.all_relations())));
}

/// Like [`lock_writers`], if the set can be enforced on them.
pub fn lock_tables(set: &Set) -> Result<()> {
    triggers::require_watchable(set)?;
    require_ownership(set, |_| true)?;
    lock_writers(set);
    Ok(())
}

/// Makes the triggers match an enforced set that was just stored under [`lock_tables`], and checks the data.
pub fn establish(set: &Set) -> Result<()> {
    triggers::synchronize(set)?;
    if set.stored.enforcement.validate {
        let problem = format!("cannot enforce rule set \"{}\", since the data violates", set.name());
        let hint = "Repair the data first with aic_apply_best, or leave old violations alone with validate => false.";
        violation(set, &problem, hint)?.map_or(Ok(()), Err)?;
    }

    warn_of_unlogged(set, |_| true);
    warn_of_settings(set);
    set.run(|| advice::warn_of_scans(set))
}

/// Checks the data after a schema change has given the rules another meaning, as redefining them would.
pub fn revalidate(set: &Set) -> Result<()> {
    if !set.stored.enforcement.validate {
        return Ok(());
    }

    // Whoever owns a function or a type may have no right to read the tables, or to make their writers wait.
    let has_rights = set.stored.require_rights().is_ok();
    if has_rights {
        lock_writers(set);
    }

    let problem = format!("with this change, the data of rule set \"{}\" violates", set.name());
    let hint = "Turn enforcement off, make the change, repair the data, and turn it on again.";
    let Some(error) = violation(set, &problem, hint)? else { return Ok(()) };
    refuse(set, error.edit(|report| report.detail = report.detail.take().filter(|_| has_rights)))
}

/// What to do about a commit that was rejected.
fn rejection_hint() -> &'static str {
    match sets::is_restoring() {
        true => "A restore is never repaired. Restore schema and data together, or the data with --disable-triggers.",
        false => "Change the data in the same transaction so that the rule holds, or enforce the set in mode repair.",
    }
}

/// Fails for a violation that a schema change has made, unless the set only warns.
pub fn refuse(set: &Set, error: Error) -> Result<()> {
    if set.stored.enforcement.mode != Mode::Warn {
        return Err(error);
    }

    Report { state: "01000".into(), hint: None, ..error.into() }.warn();
    Ok(())
}

/// Runs `work` on a grounder that has found all violations in the latest state of the tables.
fn with_violations<T>(set: &Set, work: impl FnOnce(&Grounder) -> T) -> Result<T> {
    set.run(|| {
        let _snapshot = Snapshot::latest();
        let budget = Budget::new();
        let mut grounder = Grounder::new(set, &budget, Reach::Heads);
        grounder.find_violations()?;
        Ok(work(&grounder))
    })
}

/// The number of violations in the latest state of the tables.
pub fn count_violations(set: &Set) -> Result<u64> {
    with_violations(set, |grounder| grounder.violation_count())
}

/// The error for the first violation, if there is one. Its message is `problem` and the rule.
fn violation(set: &Set, problem: &str, hint: &str) -> Result<Option<Error>> {
    with_violations(set, |grounder| {
        let (rule, rows) = describe::first_violation(grounder)?;
        let error = Error::Violated(format!("{problem} rule \"{}\"", rule.name));
        Some(check::blame(error.detail(format!("It is violated by {rows}.")).hint(hint), set, rule))
    })
}

/// Warns of the unlogged relations, among those that `is_asked` picks, whose rows a set needs.
pub fn warn_of_unlogged(set: &Set, is_asked: impl Fn(Oid) -> bool) {
    for (_, table) in set.tables.iter().enumerate().filter(|(index, _)| set.has_literal(*index, true)) {
        if let Some(unlogged) = table.relations.iter().find(|relation| relation.unlogged && is_asked(relation.oid)) {
            let message = format!("rule set \"{}\" needs rows of the unlogged table {}", set.name(), unlogged.sql);
            let mut report = Report::new("01000", message);
            report.detail = Some("A crash empties the table, and no commit checks the violations that follow.".into());
            report.hint = Some("Use ALTER TABLE ... SET LOGGED, or run aic_audit after a crash.".into());
            report.warn();
        }
    }
}

fn warn_of_settings(set: &Set) {
    let calls = set.calls();
    if [F_CURRENT_SETTING_TEXT, F_CURRENT_SETTING_TEXT_BOOL].iter().any(|&function| calls.contains(&function.into())) {
        let mut report = Report::new("01000", format!("rule set \"{}\" calls current_setting", set.name()));
        report.detail =
            Some("Each commit is checked under the writer's own value, which the writer can change.".into());
        report.hint = Some("Put the value into the rule, or into a table that the rule names.".into());
        report.warn();
    }
}
