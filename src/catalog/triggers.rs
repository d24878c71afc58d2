//! The triggers that watch for rule sets.

use crate::error::Result;
use crate::pg::query::Query;

/// The table and name of each trigger that watches for a rule set.
pub fn of_set(set: &str) -> Result<std::collections::BTreeSet<(u32, String)>> {
    let sql = r"SELECT to_json(ARRAY(SELECT json_build_array(tgrelid::int8, tgname) FROM pg_trigger
        WHERE tgfoid = 'aic_private.watch'::regproc AND tgargs = convert_to($1, getdatabaseencoding()) || '\x00'::bytea))::text";
    super::read_json(Query::read(sql).arguments(&[super::text(set)]))
}
