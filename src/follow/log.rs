//! Keeps the names in the log current, so that old entries can still be undone.

use crate::catalog::{text, write};
use crate::error::Result;

/// Follows a table to its new name or, if the names end in a dot, a schema.
pub fn rename_table(old: &str, new: &str) -> Result<()> {
    let sql = r#"UPDATE aic_private.log_actions SET "table" = $2 || substr("table", length($1) + 1)
        WHERE "table" = $1 OR (right($1, 1) = '.' AND starts_with("table", $1))"#;
    write(sql, &[text(old), text(new)]).map(drop)
}

pub fn rename_column(table: &str, old: &str, new: &str) -> Result<()> {
    let sql = r#"UPDATE aic_private.log_actions
        SET old_row = old_row - $2 || jsonb_build_object($3, old_row -> $2), new_row = new_row - $2 || jsonb_build_object($3, new_row -> $2)
        WHERE "table" = $1 AND coalesce(old_row, new_row) ? $2"#;
    write(sql, &[text(table), text(old), text(new)]).map(drop)
}
