//! Keeps the names in the log current, so that old entries can still be undone.

use crate::catalog::{self, log, text};
use crate::error::{Error, Result};
use crate::pg::ddl::{Command, Rename};
use crate::pg::query::Query;
use crate::pg::{Oid, Value, session, types};

/// The name that the table `c` of the schema `n` has in the log.
const LOGGED_NAME: &str =
    "format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace";

/// That the table `c` is not an heir which has kept the column `$2` as its own.
const HAS_LOST_IT: &str =
    "(c.oid = $1 OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = $2 AND attislocal))";

/// Follows a command that has just run.
pub fn follow(command: &Command) -> Result<()> {
    let mark = |name: &String, mark: &str, tables: &str| {
        rename_column(&[oid(&command.altered), text(name), text(&format!("{name}{mark}"))], tables)
    };

    // A later column of that name is another, and the old values of a recomputed one are out of date.
    command.dropped_columns.iter().try_for_each(|name| mark(name, log::DROPPED, HAS_LOST_IT))?;
    command.recomputed.iter().try_for_each(|name| mark(name, log::RECOMPUTED, "true"))?;
    command.rename.as_ref().map_or(Ok(()), follow_rename)
}

fn oid(table: &Oid) -> (Oid, Value) {
    (types::OID, Value::from_oid(*table))
}

fn follow_rename(rename: &Rename) -> Result<()> {
    match rename {
        Rename::Schema { old, new } => update(
            r#""table" = quote_ident($2) || substr("table", length(quote_ident($1)) + 1)"#,
            r#"starts_with("table", quote_ident($1) || '.')"#,
            &[text(old), text(new)],
        ),
        Rename::Table { table, old } => update(
            &format!(r#""table" = (SELECT {LOGGED_NAME} WHERE c.oid = $1)"#),
            r#""table" = format('%I.%I', $2, $3)"#,
            &[oid(table), text(&old.schema), text(&old.name)],
        ),
        Rename::Column { table, old, new } => rename_column(&[oid(table), text(old), text(new)], "true"),
        Rename::Other => Ok(()),
    }
}

/// A column is renamed in a table's heirs too, and an attribute in the tables of its type. `tables` narrows those down.
fn rename_column(arguments: &[(Oid, Value)], tables: &str) -> Result<()> {
    let condition = format!(
        r#"coalesce(old_row, new_row) ? $2 AND "table" IN (
            WITH RECURSIVE tables AS (
                SELECT $1 AS oid
                UNION SELECT objid FROM pg_depend
                WHERE (classid, refclassid, objsubid) = ('pg_class'::regclass, 'pg_type'::regclass, 0)
                  AND refobjid = (SELECT reltype FROM pg_class WHERE oid = $1)
                UNION SELECT inhrelid FROM pg_inherits JOIN tables ON inhparent = tables.oid)
            SELECT {LOGGED_NAME} WHERE c.oid IN (TABLE tables) AND {tables})"#
    );

    let rows = "old_row = old_row - $2 || jsonb_build_object($3, old_row -> $2),
        new_row = new_row - $2 || jsonb_build_object($3, new_row -> $2)";
    let stamps = if catalog::is_outdated() { "" } else { ", stamped = array_replace(stamped, $2, $3)" };
    update(&format!("{rows}{stamps}"), &condition, arguments)
}

/// It looks first, since most renames concern no entry, and then need neither a write nor its locks.
fn update(assignments: &str, condition: &str, arguments: &[(Oid, Value)]) -> Result<()> {
    let is_due = || {
        let _catalog = catalog::enter();
        let exists = format!("SELECT EXISTS (SELECT FROM aic_private.log_actions WHERE {condition})");
        Query::read(&exists).arguments(arguments).value().map(|exists| exists.is_true())
    };
    if !is_due()? {
        return Ok(());
    }

    catalog::write(&format!("UPDATE aic_private.log_actions SET {assignments} WHERE {condition}"), arguments)?;

    // The transaction's snapshot may not show the latest entries.
    if session::keeps_snapshot() && is_due()? { Err(Error::Concurrent) } else { Ok(()) }
}
