//! The queries of the grounder. Every name is quoted, and values travel in batches.

use super::route::Step;
use crate::bind::{Condition, Origin, Rule, Set, Table};
use crate::error::Result;
use crate::pg::expr::Slot;
use crate::pg::session::{self, Acting};
use crate::pg::{Place, Type, Value, types};

/// The name of the batch that a query reads. Its first column numbers the rows.
pub const BATCH: &str = "aic_batch";

/// The query's name for the table of a literal.
pub fn alias(literal: usize) -> String {
    format!("t{literal}")
}

pub fn column(set: &Set, rule: &Rule, slot: Slot) -> String {
    format!("{}.{}", alias(slot.literal), set.tables[rule.literals[slot.literal].table].columns[slot.column].quoted)
}

/// A literal's table with its alias.
pub fn source(set: &Set, rule: &Rule, literal: usize) -> Result<String> {
    let (table, relation) = (&set.tables[rule.literals[literal].table], rule.literals[literal].relation);
    table.require_all_rows(relation)?;
    // Keys do not reach into the tables that inherit.
    let only = if table.heirs.is_empty() || rule.origin == Origin::Written { "" } else { "ONLY " };
    Ok(format!("{only}{} {}", table.relations[relation].sql, alias(literal)))
}

pub fn all<'a>(conditions: impl IntoIterator<Item = &'a Condition>, name: impl Fn(Slot) -> String) -> String {
    let parts: Vec<_> = conditions
        .into_iter()
        .filter(|condition| !condition.implied)
        .map(|condition| condition.expr.sql(&name))
        .collect();
    if parts.is_empty() { "true".into() } else { parts.join(" AND ") }
}

/// The place and the kept columns of a literal's row.
pub fn row(table: &Table, literal: usize) -> String {
    let names = ["tableoid", "ctid"].into_iter().chain(table.kept_columns().map(|column| column.quoted.as_str()));
    names.map(|name| format!("{}.{name}", alias(literal))).collect::<Vec<_>>().join(", ")
}

/// The types of [`row`].
pub fn row_types(table: &Table) -> impl Iterator<Item = Type> {
    [types::OID, types::TID].map(Type::plain).into_iter().chain(table.kept_columns().map(|column| column.ty))
}

/// Takes the result of [`row`] apart.
pub fn split_row(values: &mut [Value]) -> (Place, &mut [Value]) {
    (Place::from_values(&values[0], &values[1]), &mut values[2..])
}

/// `SELECT what` for each violation of a rule.
pub fn violations(set: &Set, rule: &Rule, what: &str) -> Result<String> {
    let name = |slot| column(set, rule, slot);
    let sources = rule.positives().map(|literal| source(set, rule, literal)).collect::<Result<Vec<_>>>()?;
    let mut from = if sources.is_empty() { "(SELECT) nothing".into() } else { sources.join(" CROSS JOIN ") };
    let mut filter = all(&rule.conditions, name);
    for literal in rule.negatives() {
        let (source, matches) = (source(set, rule, literal)?, all(&rule.literals[literal].conditions, name));
        // postgres_fdw sends outer joins to its server, but not anti-joins.
        if set.tables[rule.literals[literal].table].is_foreign {
            from += &format!(" LEFT JOIN {source} ON {matches}");
            filter += &format!(" AND {}.ctid IS NULL", alias(literal));
        } else {
            filter += &format!(" AND NOT EXISTS (SELECT FROM {source} WHERE {matches})");
        }
    }
    Ok(format!("SELECT {what} FROM {from} WHERE {filter}"))
}

/// Lets the planner join the shards of a rule's tables where they lie, until it is dropped.
pub fn shardwise(set: &Set, rule: &Rule) -> Option<Acting> {
    let settings = [(c"enable_partitionwise_join", "on"), (c"enable_partitionwise_aggregate", "on")];
    rule.literals
        .iter()
        .any(|literal| set.tables[literal.table].is_foreign)
        .then(|| Acting::new(session::current_role(), true, &settings))
}

/// For each row of the batch, the matches of a step, or with `any` just its number if it has one.
pub fn step(set: &Set, rule: &Rule, step: &Step, any: bool) -> Result<String> {
    let name = |slot: Slot| match step.inputs.iter().position(|input| input.0 == slot) {
        Some(input) => format!("b.c{}", input + 1),
        None => column(set, rule, slot),
    };
    let (source, matches) = (source(set, rule, step.literal)?, all(&step.checks, name));
    Ok(match any {
        true => format!("SELECT b.c0 FROM {BATCH} b WHERE EXISTS (SELECT FROM {source} WHERE {matches})"),
        false => format!(
            "SELECT b.c0, {} FROM {BATCH} b JOIN {source} ON {matches}",
            row(&set.tables[rule.literals[step.literal].table], step.literal)
        ),
    })
}
