//! Checks the rules on the result of a repair, where the plan cannot tell all that they will see.

use super::plan::Plan;
use crate::bind::Set;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::ground::{Grounder, Reach};
use crate::pg::versions;
use crate::repair::describe;

/// Fails if the applied plan has left a violation. The active snapshot is the one that it was planned under.
pub fn confirm(set: &Set, plan: &Plan) -> Result<()> {
    let budget = Budget::new();
    let mut grounder = Grounder::new(set, &budget, Reach::Heads);
    versions::with_own_changes(|| grounder.find_violations())?;

    let is_worse = grounder.violation_count() > plan.violations_left;
    let Some((rule, rows)) = describe::first_violation(&grounder).filter(|_| is_worse) else { return Ok(()) };

    let hint = match set.reads_unseen() {
        true => "Functions and STORED see the tables as they were before the repair. A subquery sees them as repaired.",
        false => "A trigger or a column default changed what the rules read.",
    };
    let error = Error::Stale(format!("the repair left {} violated, so it was not applied", describe::rule(rule)));
    Err(error.detail(format!("It is violated by {rows}.")).hint(hint))
}
