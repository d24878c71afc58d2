//! Who owns the log's entries.
//!
//! A row cannot depend on a role, so each entry names an anchor, and belongs to the anchor's owner.
//! `DROP ROLE`, `REASSIGN OWNED` and `pg_dump` then just work. The anchor is the view of the entry's
//! rule set or, once that is gone, an empty function in the extension's own schema.

use super::sets::lock_name;
use super::{quietly, read_json, text, write};
use crate::error::{Error, Result};
use crate::pg::lock::Side;
use crate::pg::query::Query;
use crate::pg::{Oid, Value, names, session, types};

const PREFIX: &str = "rule_set_owner_";

fn lock(owner: Oid, side: Side) {
    lock_name("owner", &owner.to_u32().to_string(), side);
}

/// A role's functions, each with whether anything names it.
fn functions_of(owner: Oid) -> Result<Vec<(String, bool)>> {
    let sql = "SELECT to_json(ARRAY(
        SELECT json_build_array(anchor, EXISTS (SELECT FROM aic_private.rule_sets s WHERE s.anchor = a.anchor)
                                     OR EXISTS (SELECT FROM aic_private.log l WHERE l.anchor = a.anchor))
        FROM aic_private.anchors a WHERE owner = $1 AND starts_with(anchor, $2) ORDER BY anchor))::text";
    read_json(Query::read(sql).arguments(&[(types::OID, Value::from_oid(owner)), text(PREFIX)]))
}

/// A function that a role owns, which is made if it has none.
pub fn function_of(owner: Oid) -> Result<String> {
    lock(owner, Side::Left);
    let sql = "SELECT to_json(min(anchor::text))::text FROM aic_private.anchors
        WHERE owner = $1 AND starts_with(anchor, $2)";
    if let Some(anchor) = read_json(Query::read(sql).arguments(&[(types::OID, Value::from_oid(owner)), text(PREFIX)]))?
    {
        return Ok(anchor);
    }

    // Entries travel by dumps and replication, so no other database may come to the same name.
    let sql = "SELECT to_json($1 || ('x' || right(gen_random_uuid()::text, 12))::bit(48)::int8)::text";
    let anchor: String = read_json(Query::read(sql).arguments(&[text(PREFIX)]))?;
    create(&anchor, owner)?;
    Ok(anchor)
}

/// Makes a function with this name.
pub fn create(anchor: &str, owner: Oid) -> Result<()> {
    if anchor.strip_prefix(PREFIX).is_none_or(|number| number.parse::<u64>().is_err()) {
        return Err(Error::BadArgument(format!("\"{anchor}\" is not the name of an anchor")));
    }

    let function = format!("FUNCTION aic_private.{}()", names::quote(anchor));
    quietly(&format!("CREATE {function} RETURNS void LANGUAGE sql AS ''"))?;
    quietly(&format!("COMMENT ON {function} IS 'Its owner owns rule sets or log entries of pg_aic'"))?;
    quietly(&format!("ALTER {function} DEPENDS ON EXTENSION pg_aic"))?;
    quietly(&format!("ALTER {function} OWNER TO {}", names::quote(&session::role_name(owner))))
}

/// Hands the entries of a view that goes away to a function of `owner`'s, lest the next view of that name get them.
pub fn hand_over(view: &str, owner: Oid) -> Result<()> {
    let sql = "SELECT to_json(EXISTS (SELECT FROM aic_private.log WHERE anchor = $1::name))::text";
    if read_json(Query::read(sql).arguments(&[text(view)]))? {
        let sql = "UPDATE aic_private.log SET anchor = $2 WHERE anchor = $1::name";
        write(sql, &[text(view), text(&function_of(owner)?)])?;
    }
    Ok(())
}

/// Drops a role's functions that nothing names, so that the role can be dropped.
pub fn drop_unused(owner: Oid) -> Result<()> {
    if functions_of(owner)?.iter().all(|(_, is_used)| *is_used) {
        return Ok(());
    }

    lock(owner, Side::Both);
    for (anchor, _) in functions_of(owner)?.iter().filter(|(_, is_used)| !is_used) {
        quietly(&format!("DROP FUNCTION aic_private.{}()", names::quote(anchor)))?;
    }
    Ok(())
}

/// Deletes the entries whose anchor was dropped with its owner's other objects.
pub fn delete_ownerless_entries() -> Result<()> {
    let ownerless = "FROM aic_private.log WHERE anchor NOT IN (SELECT anchor FROM aic_private.anchors)";
    if read_json(Query::read(&format!("SELECT to_json(EXISTS (SELECT {ownerless}))::text")))? {
        write(&format!("DELETE {ownerless}"), &[])?;
    }
    Ok(())
}
