//! The trigger functions.

use crate::catalog::cache;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::call::Call;
use crate::pg::ddl::Command;
use crate::pg::trigger::Firing;
use crate::{enforce, follow};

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
