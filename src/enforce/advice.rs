//! Warns where a commit would have to scan a table, and gives the index that avoids it.

use std::collections::BTreeSet;

use crate::bind::Set;
use crate::ground::route;
use crate::pg::report::Report;

pub fn warn_of_scans(set: &Set) {
    let mut warned = BTreeSet::new();
    for (_, rule) in set.written() {
        let steps = (0..rule.literals.len()).flat_map(|seed| &route::from(set, rule, seed).steps);
        for step in steps
            .chain(rule.negatives().map(|literal| route::absence(set, rule, literal)))
            .filter(|step| !step.is_indexed)
        {
            let table = &set.tables[rule.literals[step.literal].table];
            let relation = &table.relations[rule.literals[step.literal].relation].sql;
            let joins = step.keys.iter().filter(|key| step.inputs.is_empty() || !key.known.0.inputs.is_empty());
            let columns: Vec<String> = joins
                .map(|key| {
                    key.own.0.column.map_or_else(
                        || key.own.0.sql(|slot| table.columns[slot.column].quoted.clone()),
                        |slot| table.columns[slot.column].quoted.clone(),
                    )
                })
                .collect();
            let message = match columns.is_empty() {
                true if step.inputs.is_empty() => continue,
                true => format!(
                    "rule \"{}\" has no equality join with {relation}, so commits will scan it and wait for each other",
                    rule.name
                ),
                false => format!("no index serves rule \"{}\", so commits will scan {relation}", rule.name),
            };
            let hint = (!columns.is_empty()).then(|| format!("CREATE INDEX ON {relation} ({});", columns.join(", ")));
            if warned.insert(hint.clone().unwrap_or_else(|| message.clone())) {
                Report { hint, ..Report::new("01000", message) }.warn();
            }
        }
    }
}
