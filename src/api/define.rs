//! Defining, enforcing and dropping rule sets.

use crate::bind::{self, Depth};
use crate::catalog::sets::{self, Enforcement, Mode, Stored};
use crate::enforce::{self, triggers};
use crate::error::{Error, Result};
use crate::pg::call::{Call, export};
use crate::pg::report::Report;
use crate::pg::{Value, session, types};

export! {
    aic_define => define,
    aic_drop => drop,
    aic_enforce => enforce,
    aic_import_constraints => import_constraints,
}

/// A name must fit an index entry and a trigger's argument.
const LONGEST_NAME: usize = 1000;

/// Locks a set for change, and reads it. Rights come first, so that nobody else can make its owner wait.
fn locked(name: &str) -> Result<Option<Stored>> {
    let read = || sets::load(name)?.map(|set| set.require_rights().map(|()| set)).transpose();
    read()?;
    sets::lock(name, true);
    read()
}

pub fn define(call: &Call) -> Result<Value> {
    let (name, text) = (call.text(0, "rule_set")?, call.text(1, "rules")?);
    if name.is_empty() || name.len() > LONGEST_NAME {
        return Err(Error::BadArgument(format!("the name of a rule set must have 1 to {LONGEST_NAME} bytes")));
    }
    session::require_writable(c"aic_define()");
    let (set, syntax) = bind::new(Stored::draft(&name, locked(&name)?.as_ref()), &text)?;
    let statements = bind::statements(&syntax, &set.mentions, None);
    let mut stored = set.stored.clone();
    stored.rules = statements.rules.into_iter().map(|rule| rule.0).collect();
    stored.costs = statements.costs.into_iter().map(|cost| cost.0).collect();
    if stored.source().len() > aic_language::MAX_TEXT {
        return Err(Error::TooLarge("the rule text is longer than 16 MB once its names are qualified".into()));
    }
    sets::save(&mut stored)?;
    if stored.is_enforced() {
        enforce::establish(&bind::stored(stored, Depth::Whole)?)?;
    }
    Ok(Value::from_int(syntax.rules.len() as i64))
}

pub fn drop(call: &Call) -> Result<Value> {
    let (name, if_exists) = (call.text(0, "rule_set")?, call.flag(1, "if_exists")?);
    session::require_writable(c"aic_drop()");
    match locked(&name)? {
        Some(set) => triggers::remove(&name).and_then(|()| sets::remove(&set))?,
        None if if_exists => Report::new("00000", format!("rule set \"{name}\" does not exist, skipping")).notice(),
        None => return Err(sets::missing(&name)),
    }
    Ok(Value::Null)
}

pub fn enforce(call: &Call) -> Result<Value> {
    let (name, mode, on_tie) =
        (call.text(0, "rule_set")?, call.text(1, "mode")?.to_lowercase(), call.text(3, "on_tie")?.to_lowercase());
    let unknown =
        || Error::BadArgument(format!("unknown mode \"{mode:.64}\"")).hint("Use repair, reject, warn or off.");
    let mode = Mode::ALL.into_iter().find(|own| own.name() == mode).ok_or_else(unknown)?;
    if !["error", "first", "keep_writes"].contains(&on_tie.as_str()) {
        return Err(
            Error::BadArgument(format!("unknown on_tie \"{on_tie:.64}\"")).hint("Use error, first or keep_writes.")
        );
    }
    crate::repair::refuse_weak(super::semantics(call, 2)?, "aic_enforce")?;
    let (semantics, max_actions, validate) =
        (call.text(2, "semantics")?.to_lowercase(), call.limit(4, "max_actions")?, call.flag(5, "validate")?);
    session::require_writable(c"aic_enforce()");
    let mut stored = locked(&name)?.ok_or_else(|| sets::missing(&name))?;
    stored.enforcement = Enforcement { mode, semantics, on_tie, max_actions, validate };
    sets::save(&mut stored)?;
    match mode {
        Mode::Off => triggers::remove(&name)?,
        _ => enforce::establish(&*crate::bind::cache::for_caller(&name)?)?,
    }
    Ok(Value::Null)
}

pub fn import_constraints(call: &Call) -> Result<Value> {
    let tables: Vec<_> = call.array(0, "tables", types::OID)?.iter().map(Value::oid).collect();
    Ok(Value::from_text(&bind::import(&tables)?))
}
