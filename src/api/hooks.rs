//! The trigger functions.

use crate::bind::cache;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::call::{Call, export};
use crate::pg::ddl::Command;
use crate::pg::trigger::Firing;
use crate::{enforce, follow};

export! {
    aic_catalog_changed => catalog_changed,
    aic_watch => watch,
    aic_check_commit => check_commit,
    aic_before_ddl => before_ddl,
    aic_after_ddl => after_ddl,
}

pub fn catalog_changed(call: &Call) -> Result<Value> {
    Firing::of(call)?;
    cache::announce();
    Ok(Value::Null)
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
