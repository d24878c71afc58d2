//! Warns where a commit would have to scan a table, and gives the index that avoids it.

use std::collections::BTreeSet;

use crate::error::{Report, Result};
use crate::ir::{Rule, Set};
use crate::pg::catalog;
use crate::plan::sql::Writer;
use crate::plan::{self, Step};
use crate::scan::advice::{self, Advice};

/// Raises a warning for each step of a commit that no index serves, once for each remedy.
pub fn warn_of_scans(set: &Set) -> Result<()> {
    let mut warned = BTreeSet::new();
    for (_, rule) in set.written() {
        warn_of_functions(rule);
        let (correlated, whole): (Vec<_>, Vec<_>) = rule
            .ids()
            .filter(|&id| rule.literals[id].watch().is_some())
            .partition(|&id| plan::is_correlated(set, rule, id));
        for table in whole.into_iter().map(|watch| Writer::new(set, rule).relation(watch)).collect::<BTreeSet<_>>() {
            let message = format!("any write to {table} will check rule \"{}\" in full", rule.name);
            let detail = Some("A query of the rule reads that table with no equality to the rule's other rows.".into());
            Report { detail, ..Report::new("01000", message) }.warn();
        }

        let leaves = || rule.negatives().chain(correlated.iter().copied());
        let routes = rule.positives().chain(leaves()).flat_map(|seed| &plan::route(set, rule, seed).steps);
        let steps = routes.chain(leaves().map(|literal| plan::absence(set, rule, literal)));
        for step in steps.filter(|step| rule.literals[step.literal].query().is_none()) {
            if let Some(warning) = warning(set, rule, step)?
                && warned.insert(warning.hint.clone().unwrap_or_else(|| warning.message.clone()))
            {
                warning.warn();
            }
        }
    }
    Ok(())
}

fn warn_of_functions(rule: &Rule) {
    for function in rule.unseen_calls() {
        let message =
            format!("function {} of rule \"{}\" may read tables", catalog::function_name(function), rule.name);
        let detail = Some("A commit does not notice a change in what a function reads.".into());
        let hint = Some("Write its query in the rule as a subquery, or mark it IMMUTABLE if it reads none.".into());
        Report { detail, hint, ..Report::new("01000", message) }.warn();
    }
}

fn warning(set: &Set, rule: &Rule, step: &Step) -> Result<Option<Report>> {
    let (name, table) = (&rule.name, Writer::new(set, rule).relation(step.literal));
    let (message, hint) = match advice::of_step(set, rule, step)? {
        Advice::Served => return Ok(None),
        Advice::Index(create) => {
            (format!("no index serves rule \"{name}\", so commits will scan {table}"), Some(create))
        }
        Advice::NoEquality => {
            let outcome = "so commits will scan it and wait for each other";
            (format!("rule \"{name}\" has no equality join with {table}, {outcome}"), None)
        }
    };
    Ok(Some(Report { hint, ..Report::new("01000", message) }))
}
