//! Checks the rules on the result of a repair, where the plan cannot tell all that they will see.
//!
//! The active snapshot is the one that the plan was made under. The result is that snapshot with this
//! transaction's changes, so what others have committed meanwhile is not laid to the repair.

use std::hash::{Hash, Hasher};

use super::{Applied, Plan};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ir::{Rule, Set, within_rule};
use crate::pg::versions;
use crate::repair::describe;
use crate::scan::{self, Found};

/// Fails if an applied plan has left a violation other than those that it left alone.
pub fn confirm(set: &Set, plan: &Plan, applied: &Applied) -> Result<()> {
    let is_unforeseen = applied.is_disturbed || set.reads_unseen();

    set.run(|| match plan.partial {
        None if is_unforeseen || plan.may_surprise => {
            set.written().try_for_each(|(_, rule)| refuse_any(set, rule, |_| true))
        }
        // A full check is out of proportion here, so it needs a trigger that did write what the rules read.
        Some(ended) if is_unforeseen || plan.tables().any(|table| set.tables[table].is_foreign) => compare(set, ended),
        _ => Ok(()),
    })
}

/// Fails if the result has a violation that is new, or if fewer have gone than the plan ends.
fn compare(set: &Set, ended: u64) -> Result<()> {
    let budget = Budget::new();
    let mut gone = 0;
    let mut still_violated = None;

    for (_, rule) in set.written() {
        let mut left = Vec::new();
        let note = |rows: &mut [Found]| {
            left.push(identity(set, rule, rows));
            budget.tick()
        };
        versions::with_own_changes(|| each_violation(set, rule, note))?;
        left.sort_unstable();

        // For the first of each run of equal identities, how many of the run were there before.
        let mut known = vec![0u32; left.len()];
        each_violation(set, rule, |rows| {
            let identity = identity(set, rule, rows);
            let first = left.partition_point(|&own| own < identity);
            match left.get(first + known.get(first).map_or(0, |&count| count as usize)) {
                Some(&own) if own == identity => known[first] += 1,
                _ => gone += 1,
            }
            Ok(())
        })?;

        let mut first = 0;
        for run in left.chunk_by(u64::eq) {
            if run.len() > known[first] as usize {
                refuse_any(set, rule, |identity| identity == run[0])?;
            }
            first += run.len();
        }
        still_violated = still_violated.or((!left.is_empty()).then_some(rule));
    }

    match still_violated.filter(|_| gone < ended) {
        Some(rule) => Err(refusal(set, rule)),
        None => Ok(()),
    }
}

/// Fails for the first violation in the result whose identity is wanted.
fn refuse_any(set: &Set, rule: &Rule, is_wanted: impl Fn(u64) -> bool) -> Result<()> {
    let mut first = None;
    let note = |rows: &mut [Found]| {
        if first.is_none() && is_wanted(identity(set, rule, rows)) {
            first = Some(described(set, rule, rows));
        }
        Ok(())
    };
    versions::with_own_changes(|| each_violation(set, rule, note))?;

    match first {
        None => Ok(()),
        Some(rows) if rows.is_empty() => Err(refusal(set, rule)),
        Some(rows) => Err(refusal(set, rule).detail(format!("It is violated by {}.", rows.join(" and ")))),
    }
}

fn each_violation(set: &Set, rule: &Rule, sink: impl FnMut(&mut [Found]) -> Result<()>) -> Result<()> {
    within_rule(&rule.name, || scan::each_violation(set, rule, sink))
}

/// What tells a violation from others, and stays while its rows are updated or stamped.
fn identity(set: &Set, rule: &Rule, rows: &[Found]) -> u64 {
    let mut hasher = std::hash::DefaultHasher::new();
    for (literal, row) in rule.positives().zip(rows) {
        let table = set.table(&rule.literals[literal]);
        let columns = if table.has_key { &table.key } else { &table.telling };

        let is_steady = |&&column: &&usize| !table.updated.contains(&column) && !table.columns[column].is_generated;
        columns.iter().filter(is_steady).for_each(|&column| row.values[table.position[column]].hash(&mut hasher));
    }
    hasher.finish()
}

fn described(set: &Set, rule: &Rule, rows: &[Found]) -> Vec<String> {
    let mut described = Vec::new();
    for (literal, row) in rule.positives().zip(rows) {
        let table = set.table(&rule.literals[literal]);
        let cell = |&column: &usize| {
            let own = &table.columns[column];
            format!("{} = {}", own.quoted, describe::value(&own.ty, &row.values[table.position[column]]))
        };
        described.push(format!("{}({})", table.sql(), describe::some(table.key.iter().map(cell))));
    }
    described
}

fn refusal(set: &Set, rule: &Rule) -> Error {
    let hint = match set.reads_unseen() {
        true => "Functions and STORED see the tables as they were before the repair. A subquery sees them as repaired.",
        false => "A trigger or a column default changed what the rules read.",
    };
    Error::Stale(format!("the repair left {} violated, so it was not applied", describe::rule(rule))).hint(hint)
}
