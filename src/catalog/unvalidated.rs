//! Constraints that stored rows may break, though no new row may. They decide whether a repair can be undone.

use serde::Deserialize;

use super::{read_json, text};
use crate::error::Result;
use crate::pg::query::Query;
use crate::pg::{Oid, Value, hooks, types};

/// A foreign key that is `NOT VALID`.
#[derive(Clone, Deserialize)]
pub struct Key {
    oid: u32,
    pub name: String,
    child: u32,
}

impl Key {
    /// The table that has the key.
    pub fn child(&self) -> Oid {
        self.child.into()
    }
}

fn oid_list(tables: impl Iterator<Item = Oid>) -> (Oid, Value) {
    let numbers: Vec<String> = tables.map(|table| table.to_u32().to_string()).collect();
    text(&format!("{{{}}}", numbers.join(",")))
}

/// Whether such a constraint or unique index may bear on a row of these tables.
pub fn any_on(tables: impl Iterator<Item = Oid>) -> Result<bool> {
    let sql = "SELECT (
        EXISTS (SELECT FROM pg_constraint WHERE NOT convalidated AND (
            conrelid = ANY ($1::oid[]) OR confrelid = ANY ($1::oid[])
            OR contypid <> 0 AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = ANY ($1::oid[]) AND atttypid >= 16384)))
        OR EXISTS (SELECT FROM pg_index WHERE indrelid = ANY ($1::oid[]) AND indisunique AND NOT indisvalid))::text";
    read_json(Query::read(sql).arguments(&[oid_list(tables)]))
}

/// The keys of these tables.
pub fn keys_of(tables: impl Iterator<Item = Oid>) -> Result<Vec<Key>> {
    let sql = "SELECT to_json(ARRAY(
        SELECT json_build_object('oid', oid::int8, 'name', conname, 'child', conrelid::int8) FROM pg_constraint
        WHERE conrelid = ANY ($1::oid[]) AND contype = 'f' AND NOT convalidated AND conparentid = 0))::text";
    read_json(Query::read(sql).arguments(&[oid_list(tables)]))
}

/// Runs `work` without the triggers by which the server checks these keys and runs their actions.
///
/// This is what the keys' owner could do by dropping them and adding them again, but it keeps
/// readers going. No other transaction sees it: the triggers are back, or the transaction has failed.
pub fn suspending<T>(keys: &[Key], work: impl FnOnce() -> Result<T>) -> Result<T> {
    if keys.is_empty() {
        return work();
    }

    let suspend = "WITH RECURSIVE keys AS (
            SELECT oid FROM pg_constraint WHERE oid = ANY ($1::oid[]) AND NOT convalidated
            UNION ALL SELECT c.oid FROM keys JOIN pg_constraint c ON conparentid = keys.oid),
        suspended AS (
            UPDATE pg_trigger t SET tgenabled = 'D' FROM pg_trigger was
            WHERE was.oid = t.oid AND t.tgisinternal AND t.tgconstraint IN (TABLE keys)
            RETURNING t.oid::int8, t.tgrelid::int8, was.tgenabled)
        SELECT to_json(ARRAY(SELECT json_build_array(oid, tgrelid, tgenabled) FROM suspended))::text";
    let keys = [oid_list(keys.iter().map(|key| key.oid.into()))];
    let triggers: Vec<(u32, u32, String)> = read_json(Query::write(suspend).arguments(&keys))?;
    let announce = || {
        triggers.iter().for_each(|trigger| hooks::announce_change(trigger.1.into()));
        hooks::next_command();
    };
    announce();

    let result = work()?;

    for (trigger, _, enabled) in &triggers {
        let resume = r#"UPDATE pg_trigger SET tgenabled = $2::"char" WHERE oid = $1"#;
        super::write(resume, &[(types::OID, Value::from_oid((*trigger).into())), text(enabled)])?;
    }
    announce();
    Ok(result)
}
