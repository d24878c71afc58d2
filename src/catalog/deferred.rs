//! Users' code that waits for the commit.

use crate::error::Result;
use crate::pg::Oid;
use crate::pg::query::Query;

/// The tables with a deferrable trigger that can run a user's code. Foreign keys switch to the table's owner.
pub fn tables_with_deferred_code() -> Result<Vec<Oid>> {
    let sql = "SELECT to_json(ARRAY(SELECT DISTINCT tgrelid::int8 FROM pg_trigger
        WHERE tgdeferrable AND tgfoid <> 'aic_private.check_commit'::regproc AND (NOT tgisinternal OR EXISTS (
            SELECT FROM pg_index WHERE indexrelid = tgconstrindid AND (indexprs IS NOT NULL OR indpred IS NOT NULL)))))::text";
    Ok(super::read_json::<Vec<u32>>(Query::read(sql))?.into_iter().map(Oid::from).collect())
}
