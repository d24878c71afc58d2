//! Carries a plan out as the set's owner, and writes the log. It does all of it, or fails.

use aic_language::Op;

use super::plan::Plan;
use super::schedule;
use super::statement::{MARK, Part};
use super::writer::{Stampable, Writer};
use crate::bind::Set;
use crate::catalog::deferred;
use crate::catalog::log::Entry;
use crate::error::{Error, Result};
use crate::pg::report::{self, Report};
use crate::pg::session::{self, Snapshot};
use crate::pg::versions::Versions;
use crate::pg::{Oid, confine, names, trigger};
use crate::repair::describe;

/// Who applies a repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// A call, while other writers wait.
    Call,
    /// The check at commit, beside other writers.
    Commit,
}

/// The fields of `aic_applied`.
#[derive(Default)]
pub struct Applied {
    /// The log's entry, unless nothing changed.
    pub log_id: Option<i64>,
    /// Rows, by [`Op`].
    pub counts: [i64; 3],
    /// The sum over the actions.
    pub cost: i64,
    /// Whether a trigger, a rewrite rule or a default may have changed what the rules read.
    pub(super) is_disturbed: bool,
}

/// Makes the changes exactly as they are listed.
pub fn execute(set: &Set, plan: &Plan, occasion: Occasion) -> Result<Applied> {
    execute_stamping(set, plan, occasion, &Stampable::default())
}

/// Like [`execute`], but lets triggers replace the listed values of some columns.
pub(super) fn execute_stamping(set: &Set, plan: &Plan, occasion: Occasion, stampable: &Stampable) -> Result<Applied> {
    if plan.steps.is_empty() {
        return Ok(Applied::default());
    }

    let caller = session::current_role();
    let (writer, counts) = set.run_writing(|| {
        let parts = schedule::parts(set, plan)?;
        require_visible(&parts)?;

        // At a commit the set's owner owns the tables, whose triggers the session has run anyway.
        let is_stronger = occasion == Occasion::Call && !session::has_rights_of(set.stored.owner(), caller);
        let write = || write_in_some_order(set, &parts, occasion, stampable);
        let writer = if is_stronger { confine::confining(write) } else { write() }?;
        if occasion != Occasion::Commit {
            refuse_deferred_code(set, caller)?;
        }

        let mut counts = [0; 3];
        parts.iter().for_each(|part| counts[part.step.op as usize] += part.items.len() as i64);
        Ok((writer, counts))
    })?;
    notice_stamps(set, &writer.stamped);

    let entry = Entry {
        set: &set.stored,
        by: caller,
        at_commit: occasion == Occasion::Commit,
        semantics: plan.semantics.as_deref(),
        cost: plan.cost,
        undoes: plan.undoes,
    };
    let log_id = entry.write(writer.actions, set.plans_for(counts.iter().sum::<i64>() as usize))?;
    Ok(Applied { log_id: Some(log_id), counts, cost: plan.cost, is_disturbed: writer.is_disturbed })
}

/// The plan was made from the latest rows, but the statements see the transaction's snapshot.
fn require_visible(parts: &[Part]) -> Result<()> {
    if !session::keeps_snapshot() {
        return Ok(());
    }

    let _snapshot = Snapshot::of_transaction();
    let mut versions = Versions::default();
    let stored = parts.iter().filter(|part| part.step.op != Op::Insert && !part.table.is_foreign);
    let sees_all = stored.flat_map(|part| part.items).all(|item| versions.is_visible(item.place));
    if sees_all { Ok(()) } else { Err(Error::Concurrent) }
}

fn write_in_some_order<'a>(
    set: &'a Set,
    parts: &[Part],
    occasion: Occasion,
    stampable: &'a Stampable,
) -> Result<Writer<'a>> {
    let write = |writer: &mut Writer, parts: &[Part]| {
        schedule::statements(parts)
            .into_iter()
            .try_for_each(|statement| report::amend(|| writer.run(statement), |report| translate(report, occasion)))
    };

    if let Some(reordered) = schedule::for_references(parts) {
        let mut writer = Writer::new(set, stampable);
        match report::attempt(|| write(&mut writer, &reordered)) {
            Err(error) if ["55000", "40001"].contains(&error.state()) => {}
            result => return result.map(|()| writer),
        }
    }

    let mut writer = Writer::new(set, stampable);
    write(&mut writer, parts)?;
    Ok(writer)
}

/// The plan heeded every constraint, so a refusal means that something else got in between.
fn translate(report: &mut Report, occasion: Occasion) {
    // A trigger's own statements, or its RAISE, come first in the context.
    let innermost = report.context.as_deref().and_then(|context| context.lines().next());
    if innermost.is_some_and(|line| !line.contains(MARK)) {
        return;
    }
    report.context = None;

    let is_between_rows = ["23503", "23505", "23P01"].contains(&report.state.as_str());
    let is_of_one_row = ["23502", "23514", "27000"].contains(&report.state.as_str());
    if !is_between_rows && !is_of_one_row {
        return;
    }

    let cause = std::mem::take(report);
    let error = if is_between_rows && occasion != Occasion::Call {
        Error::Concurrent
    } else {
        Error::Stale(format!("the changes could not be applied: {}", cause.message))
    };
    *report = error.into();
    report.detail = cause.detail;
    report.constraint = cause.constraint;
    report.schema = cause.schema;
    report.table = cause.table;
}

/// Before PostgreSQL 18 a deferred trigger runs as whoever commits, which would lend the caller's
/// rights to the owner's code.
fn refuse_deferred_code(set: &Set, caller: Oid) -> Result<()> {
    let owner = set.stored.owner();
    if cfg!(feature = "pg18") || session::has_rights_of(owner, caller) {
        return Ok(());
    }

    let tables = deferred::tables_with_deferred_code()?;
    let Some(table) = tables.into_iter().find(|&table| trigger::is_pending_on(table)) else { return Ok(()) };

    let table = names::table_name(table).map(|name| name.to_string()).unwrap_or_default();
    let message = format!("a deferred trigger on {table} would run with your rights instead of the rule set owner's");
    Err(Error::Forbidden(message).hint(format!("Run SET ROLE {} first.", names::quote(&session::role_name(owner)))))
}

/// Says which columns did not get their listed values.
fn notice_stamps(set: &Set, stamped: &Stampable) {
    let name = |&(_, table, column): &(Op, usize, usize)| {
        format!("{}.{}", set.tables[table].sql(), set.tables[table].columns[column].quoted)
    };
    let columns: std::collections::BTreeSet<String> = stamped.iter().map(name).collect();
    if columns.is_empty() {
        return;
    }

    let message = format!("a trigger replaced the old values of {}", describe::some(columns.into_iter()));
    Report { hint: Some("aic_log_rows has the old rows.".into()), ..Report::new("00000", message) }.notice();
}
