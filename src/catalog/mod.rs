//! The extension's own tables, and what it reads of the server's catalog.
//!
//! All SQL here runs as the bootstrap superuser, under a search path that nobody can add to, and
//! sees the latest committed state as the server's own catalog lookups do.

pub mod constraints;
pub mod deferred;
pub mod facts;
pub mod log;
pub mod sets;
pub mod triggers;
pub mod unvalidated;

use std::cell::Cell;

use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::pg::query::Query;
use crate::pg::session::{self, Acting, Snapshot};
use crate::pg::{Oid, Value, names, types};

pub const SCHEMA: &str = "aic_private";

/// Settings under which the text of catalog expressions is written and read.
pub const SAFE_SETTINGS: &[(&std::ffi::CStr, &str)] =
    &[(c"search_path", "pg_catalog, pg_temp"), (c"standard_conforming_strings", "on"), (c"jit", "off")];

/// Acts for the catalog until it is dropped.
pub fn enter() -> (Snapshot, Acting) {
    (Snapshot::latest(), Acting::new(session::bootstrap_role(), false, SAFE_SETTINGS))
}

/// One of the extension's tables, unless the extension was dropped.
pub fn own_table(name: &str) -> Option<Oid> {
    names::table_in(names::find_schema(SCHEMA), name)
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

pub fn text(value: &str) -> (Oid, Value) {
    (types::TEXT, Value::from_text(value))
}

thread_local! {
    static QUIET: Cell<bool> = const { Cell::new(false) };
}

/// Runs schema changes of our own, which no rule needs to follow.
pub fn quietly(sql: &str) -> Result<()> {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            QUIET.set(self.0);
        }
    }

    let _restore = Restore(QUIET.replace(true));
    let _catalog = enter();
    Query::write(sql).run()
}

/// Whether the schema change at hand is one of [`quietly`].
pub fn is_quiet() -> bool {
    QUIET.get()
}
