//! The trigger functions, and what the triggers of the catalog call.

use crate::catalog::{anchors, legacy, sets};
use crate::error::{Error, Result};
use crate::pg::Value;
use crate::pg::call::{Call, export};
use crate::pg::ddl::{Command, own};
use crate::pg::trigger::Firing;
use crate::{enforce, follow};

export! {
    aic_catalog_changed => catalog_changed,
    aic_rule_set => rule_set,
    aic_restore_sets => restore_sets,
    aic_anchor_of => anchor_of,
    aic_lacks_triggers => lacks_triggers,
    aic_watch => watch,
    aic_check_commit => check_commit,
    aic_before_ddl => before_ddl,
    aic_after_ddl => after_ddl,
}

/// Only the catalog of version 0.1.0 has this trigger.
pub fn catalog_changed(call: &Call) -> Result<Value> {
    Firing::of(call)?;
    sets::announce();
    Ok(Value::Null)
}

/// The trigger that holds a set's definition. It fires only if someone writes to the set's view.
pub fn rule_set(call: &Call) -> Result<Value> {
    Firing::of(call)?;
    Err(Error::Forbidden("a rule set cannot be changed with INSERT".into()).hint("Use aic_define."))
}

pub fn restore_sets(call: &Call) -> Result<Value> {
    Firing::of(call)?;
    legacy::convert()?;

    // In a restore, the triggers are still to come.
    if own::is_installing() {
        follow::turn_off_unwatched()?;
    }
    Ok(Value::Null)
}

pub fn anchor_of(call: &Call) -> Result<Value> {
    Ok(Value::from_text(&anchors::function_of(call.required(0, "owner")?.oid())?))
}

pub fn lacks_triggers(call: &Call) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    sets::load(&name)?.map_or(Ok(()), |set| set.require_rights())?;
    follow::lacks_triggers(&name).map(Value::from_bool)
}

pub fn watch(call: &Call) -> Result<Value> {
    enforce::watch::statement(&Firing::of(call)?).map(|()| Value::Null)
}

pub fn check_commit(call: &Call) -> Result<Value> {
    Firing::of(call)?;
    enforce::check::run().map(|()| Value::Null)
}

pub fn before_ddl(call: &Call) -> Result<Value> {
    follow::before(Command::of(call)?).map(|()| Value::Null)
}

pub fn after_ddl(call: &Call) -> Result<Value> {
    follow::after(Command::identity(call)?).map(|()| Value::Null)
}
