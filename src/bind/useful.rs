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

/// Refuses a new row that a NOT NULL column would reject.
fn storable(table: &Table, action: &Action) -> Result<()> {
    let is_null = |column: usize| match given(action, column) {
        Some(own) => own.value.is_null_constant(),
        None => matches!(table.columns[column].fallback, Fallback::Null),
    };
    let Some(place) = (0..table.live().len()).find(|&place| table.columns[place].not_null && is_null(place)) else {
        return Ok(());
    };

    let column = &table.columns[place];
    let mut hint = String::from("Give the column a value in the action, or a default in the table.");
    if table.has_triggers && given(action, place).is_none() {
        // A trigger may replace a default, but not a value that the repair lists.
        hint += &format!(
            " If a trigger fills it, any default will do, since the trigger replaces it: ALTER TABLE {} ALTER {} SET DEFAULT ...",
            table.sql(),
            column.quoted,
        );
    }

    let message = format!("INSERT would leave NULL in the NOT NULL column \"{}\" of {}", column.name, table.sql());
    Err(Error::InvalidRule(message).hint(hint))
}

/// Tries the literal's own conditions on the constants that the rule gives the new row.
fn matching(table: &Table, rule: &Rule, action: &Action) -> Result<()> {
    let runtime = Runtime::default();
    let is_constant = |own: &&Assigned| own.value.inputs.is_empty() && own.value.is_immutable() && own.cast.is_none();
    let constant = |column: usize| {
        let own = given(action, column).filter(is_constant)?;
        Some((column, runtime.evaluate(&own.value, |_| &Value::Null)))
    };

    let conditions = rule.literals[action.literal].conditions.iter();
    for condition in conditions.filter(|condition| condition.literals == Literals::of(action.literal)) {
        let values: Option<Vec<_>> = condition.expr.slots().map(|slot| constant(slot.column)).collect();
        let Some(values) = values.filter(|_| condition.expr.is_immutable()) else { continue };

        let value_of =
            |column: usize| values.iter().find(|value| value.0 == column).map_or(&Value::Null, |value| &value.1);
        if !runtime.holds(&condition.expr, |slot| value_of(slot.column)) {
            let message =
                format!("INSERT cannot fix the rule, since its row of {} would not match the literal", table.sql());
            return Err(Error::InvalidRule(message).hint("Give the row values that meet the literal's WHERE."));
        }
    }
    Ok(())
}

/// Refuses an update that the rule would not notice.
fn effective(table: &Table, rule: &Rule, action: &Action) -> Result<()> {
    let slots = rule.body().flat_map(|expr| expr.slots());
    let own = slots.filter(|slot| rule.literals[slot.literal].table == rule.literals[action.literal].table);
    let watches = rule.on_tables().filter(|literal| literal.table == rule.literals[action.literal].table);
    let read =
        table.with_sources(own.map(|slot| slot.column).chain(watches.flat_map(|literal| literal.relevant.clone())));
    if action.values.iter().any(|value| read.contains(&value.column)) {
        return Ok(());
    }
    let error = Error::InvalidRule("UPDATE cannot fix the rule, since it sets no column that the rule reads".into());
    Err(error.hint("Add a condition that the new value makes false."))
}
