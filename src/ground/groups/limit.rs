//! Says which rule and which group made a call reach the memory limit.

use crate::budget::Budget;
use crate::error::{Error, Limit, Result};
use crate::ground::describe;
use crate::ir::Set;
use crate::ir::shape::{FIRST, Key};
use crate::pg::{Value, report};
use crate::plan;
use crate::scan::Scanner;

/// A smaller group has too few pairs to be worth naming.
const LARGE_GROUP: i64 = 20;

/// Adds to an error of the memory limit the self-join that was being grounded, and its largest group.
pub fn name_largest_group(set: &Set, budget: &Budget, error: Error) -> Error {
    let is_memory = error.state() == "54000" && error.to_string().starts_with(Limit::Memory.setting());
    match is_memory.then(|| report::attempt(|| largest_group(set, budget))) {
        Some(Ok(Some(detail))) => error.detail(detail).hint(
            "Give the rule a narrower key, or leave out the rows that share a stand-in value. \
             aic_apply_best often needs far less memory than a call that lists or counts repairs.",
        ),
        Some(_) => match budget.rule() {
            Some(id) => error.detail(format!("The last rule to take more was \"{}\".", set.rules[id].name)),
            None => error,
        },
        None => error,
    }
}

fn largest_group(set: &Set, budget: &Budget) -> Result<Option<String>> {
    let Some(rule) = budget.rule().map(|id| &set.rules[id]) else { return Ok(None) };
    let Some(keyed) = plan::any_shape(set, rule).map(|shape| shape.keyed()) else { return Ok(None) };
    let (rows, values) = Scanner::new(set, &Budget::new()).largest_group(rule, keyed)?;

    let table = set.table(&rule.literals[FIRST]);
    let pair = |(key, value): (&Key, &Value)| {
        let text = key.expr.text(|slot| table.columns[slot.column].quoted.clone());
        format!("{} = {}", &text[1..text.len() - 1], describe::value(&key.expr.ty, value))
    };
    let pairs = Vec::from_iter(keyed.keys.iter().zip(&values).map(pair));
    let group = match pairs.is_empty() {
        true => format!("It has no equality, so all {rows} rows of {} are one group", table.sql()),
        false => format!("Its largest group is the {rows} rows of {} with {}", table.sql(), pairs.join(" and ")),
    };
    let detail = format!("The memory for rule \"{}\" grows faster than the rows that it compares. {group}.", rule.name);
    Ok((rows >= LARGE_GROUP).then_some(detail))
}
