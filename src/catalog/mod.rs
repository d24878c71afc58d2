//! The extension's own tables, and what it reads of the server's catalog.
//!
//! All SQL here runs as the bootstrap superuser, under a search path that nobody can add to, and
//! sees the latest committed state as the server's own catalog lookups do.

pub mod anchors;
pub mod constraints;
pub mod deferred;
pub mod dependents;
pub mod facts;
pub mod holders;
pub mod legacy;
pub mod log;
pub mod sets;
pub mod settings;
pub mod source;
pub mod triggers;
pub mod unvalidated;

use std::ffi::CStr;

use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::pg::ddl::own;
use crate::pg::query::Query;
use crate::pg::session::{self, Acting, Snapshot};
use crate::pg::{Oid, Value, names, types};

/// The schema of the extension's own tables.
pub const SCHEMA: &str = "aic_private";

/// Settings under which the text of catalog expressions is written and read.
pub const SAFE_SETTINGS: &[(&CStr, &str)] = &[
    (c"search_path", "pg_catalog, pg_temp"),
    (c"standard_conforming_strings", "on"),
    (c"quote_all_identifiers", "off"),
    (c"jit", "off"),
];

/// Acts for the catalog until it is dropped.
pub fn enter() -> (Snapshot, Acting) {
    (Snapshot::latest(), Acting::new(session::bootstrap_role(), false, SAFE_SETTINGS))
}

/// One of the extension's tables, unless the extension was dropped.
pub fn own_table(name: &str) -> Option<Oid> {
    names::table_in(names::find_schema(SCHEMA), name)
}

/// One of the extension's private functions without arguments, unless the extension was dropped.
fn own_function(name: &CStr) -> Option<Oid> {
    own::function_in(names::find_schema(SCHEMA), name)
}

/// Whether the database still has the catalog of version 0.1.0.
pub fn is_outdated() -> bool {
    holders::function().is_none() && triggers::function().is_some()
}

/// Runs a query whose one value is JSON text.
fn read_json<T: DeserializeOwned>(query: Query) -> Result<T> {
    let _catalog = enter();
    let json = query.value()?.text().unwrap_or_else(|| "null".into());
    serde_json::from_str(&json).map_err(|_| Error::TableChanged)
}

/// Runs a statement that changes the catalog, and returns its first value.
pub fn write(sql: &str, arguments: &[(Oid, Value)]) -> Result<Value> {
    let _catalog = enter();
    Query::write(sql).arguments(arguments).value()
}

/// A text argument of a query.
pub fn text(value: &str) -> (Oid, Value) {
    (types::TEXT, Value::from_text(value))
}

/// Runs one schema change of our own. No event trigger hears of it.
pub fn quietly(sql: &str) -> Result<()> {
    let _catalog = enter();
    own::run(sql);
    Ok(())
}
