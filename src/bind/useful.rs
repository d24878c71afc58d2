//! Refuses an action of which the text shows that it is never offered or never helps.

use aic_language::Op;

use crate::error::{Error, Result};
use crate::ids::Literals;
use crate::ir::{Action, Assigned, Fallback, Rule, Table};
use crate::pg::Value;
use crate::pg::runtime::Runtime;

pub fn require(table: &Table, rule: &Rule, action: &Action) -> Result<()> {
    match action.op {
        Op::Delete => Ok(()),
        Op::Insert => storable(table, action).and_then(|()| matching(table, rule, action)),
        Op::Update => effective(table, rule, action),
    }
}

fn given(action: &Action, column: usize) -> Option<&Assigned> {
    action.values.iter().find(|value| value.column == column)
}

fn storable(table: &Table, action: &Action) -> Result<()> {
    let is_null = |column: usize| {
        given(action, column)
            .map_or(matches!(table.columns[column].fallback, Fallback::Null), |own| own.value.is_null_constant())
    };
    let Some(column) = (0..table.live().len()).find(|&column| table.columns[column].not_null && is_null(column)) else {
        return Ok(());
    };
    let message =
        format!("INSERT would leave NULL in the NOT NULL column \"{}\" of {}", table.columns[column].name, table.sql());
    Err(Error::InvalidRule(message).hint("Give the column a value in the action, or a default in the table."))
}

/// Tries the literal's own conditions on the constants that the rule gives the new row.
fn matching(table: &Table, rule: &Rule, action: &Action) -> Result<()> {
    let runtime = Runtime::default();
    let constant = |column: usize| {
        let own = given(action, column)
            .filter(|own| own.value.inputs.is_empty() && own.value.is_immutable() && own.cast.is_none())?;
        Some((column, runtime.evaluate(&own.value, |_| &Value::Null)))
    };
    for condition in rule.literals[action.literal]
        .conditions
        .iter()
        .filter(|condition| condition.literals == Literals::of(action.literal))
    {
        let values: Option<Vec<_>> = condition.expr.slots().map(|slot| constant(slot.column)).collect();
        let Some(values) = values.filter(|_| condition.expr.is_immutable()) else { continue };
        if !runtime.holds(&condition.expr, |slot| {
            values.iter().find(|value| value.0 == slot.column).map_or(&Value::Null, |value| &value.1)
        }) {
            let error = Error::InvalidRule(format!(
                "INSERT cannot fix the rule, since its row of {} would not match the literal",
                table.sql()
            ));
            return Err(error.hint("Give the row values that meet the literal's WHERE."));
        }
    }
    Ok(())
}

fn effective(table: &Table, rule: &Rule, action: &Action) -> Result<()> {
    let slots = rule.all_conditions().flat_map(|condition| condition.expr.slots());
    let own = slots.filter(|slot| rule.literals[slot.literal].table == rule.literals[action.literal].table);
    let read = table.with_sources(own.map(|slot| slot.column));
    if action.values.iter().any(|value| read.contains(&value.column)) {
        return Ok(());
    }
    let error = Error::InvalidRule("UPDATE cannot fix the rule, since it sets no column that the rule reads".into());
    Err(error.hint("Add a condition that the new value makes false."))
}
