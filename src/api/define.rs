//! Defining, enforcing, sharing and dropping rule sets.
//!
//! Each call locks the set's name, then its tables, and saves last. A schema change holds a table
//! and then saves, so the two do not deadlock.

use std::cell::Cell;
use std::rc::Rc;

use crate::bind::{self, Depth, Set, cache};
use crate::catalog::sets::{self, Enforcement, Mode, Stored};
use crate::catalog::{holders, source};
use crate::enforce::{self, triggers};
use crate::error::{Error, Result};
use crate::pg::call::{Call, export};
use crate::pg::report::Report;
use crate::pg::{Value, lock, session, types};

export! {
    aic_define => define,
    aic_drop => drop,
    aic_enforce => enforce,
    aic_source => source,
    aic_grant => grant,
    aic_revoke => revoke,
    aic_import_constraints => import_constraints,
}

/// A name must fit an index entry and a trigger's argument.
const LONGEST_NAME: usize = 1000;

/// A set that the caller may change.
fn owned(name: &str) -> Result<Option<Stored>> {
    sets::load(name)?.map(|set| set.require_rights().map(|()| set)).transpose()
}

/// Locks a set for change, and reads it. Rights come first, so that nobody else can make its owner wait.
fn locked(name: &str) -> Result<Option<Stored>> {
    owned(name)?;
    sets::lock(name, true);
    owned(name)
}

/// Keeps what a set uses as it was bound and, if it is to be enforced, the rows of its tables too.
fn lock_uses(set: &Set, is_watched: bool) -> Result<()> {
    if is_watched {
        enforce::lock_tables(set)?;
    }

    cache::relations(set).into_iter().for_each(lock::table_definition);
    set.calls().into_iter().for_each(lock::call_definition);
    Ok(())
}

/// Saves a set whose tables are those of `bound`, and makes its triggers match.
fn save(mut stored: Stored, bound: &Set) -> Result<()> {
    stored.suspended = false;
    stored.settings.keep_those_of(bound.calls())?;
    sets::save(&mut stored, Some(&enforce::schemas(bound)))?;

    if stored.is_watched() {
        return enforce::establish(&bind::stored(stored, Depth::Whole)?);
    }

    // Some may be left from before, as after a restore of the tables alone.
    triggers::remove(&stored.name);
    Ok(())
}

pub fn define(call: &Call) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    let text = call.text(1, "rules")?;
    if name.is_empty() || name.len() > LONGEST_NAME {
        return Err(Error::BadArgument(format!("the name of a rule set must have 1 to {LONGEST_NAME} bytes")));
    }

    session::require_writable(c"aic_define()");
    let old = locked(&name)?;

    let parsed = Cell::new(None);
    let bind = || {
        let (set, syntax) = bind::new(Stored::draft(&name, owned(&name)?.as_ref()), &text)?;
        parsed.set(Some(syntax));
        Ok(Some(Rc::new(set)))
    };
    let set = cache::until_stable(bind, |set| lock_uses(set, set.stored.is_watched()))?;
    let (set, syntax) = set.zip(parsed.take()).ok_or(Error::TableChanged)?;

    let statements = bind::statements(&syntax, &set.mentions, None);
    let mut stored = set.stored.clone();
    stored.rules = statements.rules.into_iter().map(|rule| rule.0).collect();
    stored.costs = statements.costs.into_iter().map(|cost| cost.0).collect();
    if stored.source().len() > aic_language::MAX_TEXT {
        return Err(Error::TooLarge("the rule text is longer than 16 MB once its names are qualified".into()));
    }

    save(stored, &set)?;
    if syntax.rules.is_empty() {
        warn_of_no_rules(&name, old.as_ref());
    }
    Ok(Value::from_int(syntax.rules.len() as i64))
}

/// An empty file or a stray `--` must not wipe a set unnoticed, nor for good.
fn warn_of_no_rules(name: &str, old: Option<&Stored>) {
    let mut report = Report::new("01000", format!("rule set \"{name}\" now has no rules"));
    report.detail = old.filter(|old| !old.rules.is_empty()).map(|old| format!("It had:\n{}", old.source().trim_end()));
    report.hint = Some("The text holds no rule. A comment that starts with -- runs to the end of its line.".into());
    report.warn();
}

pub fn drop(call: &Call) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    let if_exists = call.flag(1, "if_exists")?;
    session::require_writable(c"aic_drop()");

    match locked(&name)? {
        Some(set) => {
            triggers::remove(&name);
            sets::remove(&set)?;
        }
        None if if_exists => Report::new("00000", format!("rule set \"{name}\" does not exist, skipping")).notice(),
        None => return Err(sets::missing(&name)),
    }
    Ok(Value::Null)
}

/// The arguments of `aic_enforce` after the set's name.
fn enforcement(call: &Call) -> Result<Enforcement> {
    let mode = call.text(1, "mode")?.to_lowercase();
    let Some(mode) = Mode::ALL.into_iter().find(|own| own.name() == mode) else {
        return Err(Error::BadArgument(format!("unknown mode \"{mode:.64}\"")).hint("Use repair, reject, warn or off."));
    };

    let on_tie = call.text(3, "on_tie")?.to_lowercase();
    if !["error", "first", "keep_writes"].contains(&on_tie.as_str()) {
        let error = Error::BadArgument(format!("unknown on_tie \"{on_tie:.64}\""));
        return Err(error.hint("Use error, first or keep_writes."));
    }

    crate::repair::refuse_weak(super::semantics(call, 2)?, "aic_enforce")?;
    Ok(Enforcement {
        mode,
        semantics: call.text(2, "semantics")?.to_lowercase(),
        on_tie,
        max_actions: call.limit(4, "max_actions")?,
        validate: call.flag(5, "validate")?,
    })
}

pub fn enforce(call: &Call) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    let enforcement = enforcement(call)?;
    session::require_writable(c"aic_enforce()");
    locked(&name)?.ok_or_else(|| sets::missing(&name))?;

    // Turning a set off must work even if it cannot be bound.
    if enforcement.mode == Mode::Off {
        triggers::remove(&name);
        let mut stored = owned(&name)?.ok_or_else(|| sets::missing(&name))?;
        stored.enforcement = enforcement;
        stored.suspended = false;
        return sets::save(&mut stored, None).map(|()| Value::Null);
    }

    let set =
        cache::until_stable(|| cache::get(&name, Depth::Whole, Stored::require_rights), |set| lock_uses(set, true))?;
    let set = set.ok_or_else(|| sets::missing(&name))?;
    let mut stored = set.stored.clone();
    stored.enforcement = enforcement;
    save(stored, &set).map(|()| Value::Null)
}

pub fn source(call: &Call) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    let set = owned(&name)?.ok_or_else(|| sets::missing(&name))?;
    Ok(Value::from_text(&source::of(&set)?))
}

fn set_granted(call: &Call, is_granted: bool) -> Result<Value> {
    let name = call.text(0, "rule_set")?;
    let role = call.required(1, "role")?.oid();
    if session::role_name(role).is_empty() {
        return Err(Error::Missing(format!("role with OID {}", role.to_u32())));
    }

    let set = locked(&name)?.ok_or_else(|| sets::missing(&name))?;
    holders::set_granted(set.holder, role, is_granted).map(|()| Value::Null)
}

pub fn grant(call: &Call) -> Result<Value> {
    session::require_writable(c"aic_grant()");
    set_granted(call, true)
}

pub fn revoke(call: &Call) -> Result<Value> {
    session::require_writable(c"aic_revoke()");
    set_granted(call, false)
}

pub fn import_constraints(call: &Call) -> Result<Value> {
    let tables: Vec<_> = call.array(0, "tables", types::OID)?.iter().map(Value::oid).collect();
    Ok(Value::from_text(&bind::import(&tables)?))
}
