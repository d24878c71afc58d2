//! Warns where a commit would have to scan a table, and gives the index that avoids it.

use std::collections::BTreeSet;

use crate::error::{Report, Result};
use crate::ir::{Rule, Set};
use crate::plan::sql::Writer;
use crate::plan::{self, Step};
use crate::scan::advice::{self, Advice};

/// Raises a warning for each step of a commit that no index serves, once for each remedy.
pub fn warn_of_scans(set: &Set) -> Result<()> {
    let mut warned = BTreeSet::new();
    for (_, rule) in set.written() {
        let routes = rule.ids().flat_map(|seed| &plan::route(set, rule, seed).steps);
        for step in routes.chain(rule.negatives().map(|literal| plan::absence(set, rule, literal))) {
            if let Some(warning) = warning(set, rule, step)?
                && warned.insert(warning.hint.clone().unwrap_or_else(|| warning.message.clone()))
            {
                warning.warn();
            }
        }
    }
    Ok(())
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
