//! Warns of functions in new rules that read what the set changes. They see the tables as they stand.

use aic_language::Op;

use super::queries;
use crate::error::Report;
use crate::ir::{Set, Table};
use crate::pg::{Oid, catalog};

/// Raises a warning for each function of a rule whose body names a table that the set can change.
pub fn warn_of_stale_reads(set: &Set) {
    let possible = queries::possible_changes(&set.rules);
    let can_change = |index: usize| possible.iter().any(|&(table, _, _): &(usize, Op, usize)| table == index);

    for (_, rule) in set.written() {
        for function in rule.unseen_calls() {
            let changed = set.tables.iter().enumerate().filter(|&(index, _)| can_change(index));
            let Some(table) = changed.map(|own| own.1).find(|table| names_table(function, table)) else { continue };

            let (name, table) = (catalog::function_name(function), table.sql());
            let message =
                format!("function {name} of rule \"{}\" reads {table}, which the rule set can change", rule.name);
            let detail = Some("A function sees the table as it stands before the repair.".into());
            let hint = Some("Write its query in the rule as a subquery, which sees the table as repaired.".into());
            Report { detail, hint, ..Report::new("01000", message) }.warn();
        }
    }
}

/// Whether a function's body, as a tree or as text, has a table's name.
fn names_table(function: Oid, table: &Table) -> bool {
    let [tree, text] = catalog::FUNCTION.row(function, ["prosqlbody", "prosrc"]).unwrap_or_default();
    let mut words = text.text().split(|c: char| !(c.is_alphanumeric() || c == '_'));
    tree.text().contains(&format!(":relid {} ", table.oid.to_u32()))
        || words.any(|word| word.eq_ignore_ascii_case(&table.name.name))
}
