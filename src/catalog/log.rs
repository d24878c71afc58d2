//! The log of applied repairs, with whole old and new rows.

use std::collections::BTreeMap;

use aic_language::Op;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::sets::{self, Stored};
use super::{read_json, text};
use crate::error::{Error, Result};
use crate::pg::query::{Batch, KeptPlan, Query};
use crate::pg::{Oid, Type, Value, names, session, types};

/// What follows the name of a logged column once that is dropped.
pub const DROPPED: &str = " (dropped)";

/// What follows it once `ALTER COLUMN … USING` has computed the column anew.
pub const RECOMPUTED: &str = " (recomputed)";

/// One changed row.
pub struct Action<'a> {
    pub op: Op,
    /// The table's qualified name.
    pub table: &'a str,
    pub rule: Option<&'a str>,
    /// The whole row as `jsonb`, or NULL for an insertion.
    pub old_row: Value,
    /// The whole row as `jsonb`, or NULL for a deletion.
    pub new_row: Value,
    /// The columns that a trigger has changed, and not the action.
    pub stamped: &'a [&'a str],
}

/// The actions of an entry that is being made. They spill to disk beyond `work_mem`.
pub struct Actions {
    batch: Batch,
    count: i64,
    /// The latest op, table and rule, which most actions repeat.
    names: [(String, Value); 3],
}

impl Actions {
    /// None yet.
    pub fn new() -> Self {
        let columns =
            [types::INT4, types::TEXT, types::TEXT, types::TEXT, types::JSONB, types::JSONB, types::TEXT_ARRAY];
        Self { batch: Batch::new("actions", &columns.map(Type::plain)), count: 0, names: Default::default() }
    }

    /// Appends one.
    pub fn add(&mut self, action: Action) {
        self.count += 1;
        for (latest, name) in self.names.iter_mut().zip([Some(action.op.name()), Some(action.table), action.rule]) {
            if name.is_none() || Some(latest.0.as_str()) != name {
                *latest = (name.unwrap_or_default().into(), Value::from_optional_text(name));
            }
        }

        let [(_, op), (_, table), (_, rule)] = &self.names;
        self.batch.add(&[
            Value::from_int(self.count),
            op.clone(),
            table.clone(),
            rule.clone(),
            action.old_row,
            action.new_row,
            if action.stamped.is_empty() { Value::Null } else { Value::from_texts(action.stamped) },
        ]);
    }
}

/// An entry to write.
pub struct Entry<'a> {
    pub set: &'a Stored,
    pub by: Oid,
    pub at_commit: bool,
    pub semantics: Option<&'a str>,
    pub cost: i64,
    pub undoes: Option<i64>,
}

impl Entry<'_> {
    /// Returns its id.
    pub fn write(&self, actions: Actions, plans: Option<&KeptPlan>) -> Result<i64> {
        let ([owned_by, owner], [stamped, stamps]) =
            if has_stamps() { ([", owned_by", ", $8"], [", stamped", ", c6"]) } else { Default::default() };
        let sql = format!(
            r#"WITH entry AS (
                INSERT INTO aic_private.log (rule_set, anchor, applied_by, at_commit, semantics, cost, undoes{owned_by})
                VALUES ($1, $2, $3, $4, $5, $6, $7{owner}) ON CONFLICT DO NOTHING RETURNING id),
            actions AS (
                INSERT INTO aic_private.log_actions (log_id, position, op, "table", rule, old_row, new_row{stamped})
                SELECT id, c0, c1, c2, c3, c4, c5{stamps} FROM entry, actions)
            TABLE entry"#
        );
        let arguments = [
            text(&self.set.name),
            text(&self.set.anchor),
            text(&session::role_name(self.by)),
            (types::BOOL, Value::from_bool(self.at_commit)),
            (types::TEXT, Value::from_optional_text(self.semantics)),
            number(self.cost),
            (types::INT8, self.undoes.map_or(Value::Null, Value::from_int)),
            text(&session::role_name(self.set.owner())),
        ];

        let _catalog = super::enter();
        let batches = [actions.batch];
        loop {
            if let Some(id) = Query::write(&sql).arguments(&arguments).batches(&batches).plan(plans).value()?.int() {
                return Ok(id);
            }

            // A restore over an existing log has set the sequence back.
            let forward = "SELECT setval('aic_private.log_ids', greatest(max(id), nextval('aic_private.log_ids')))
                FROM aic_private.log";
            Query::write(forward).run()?;
        }
    }
}

/// Notes how many violations of keys that are `NOT VALID` an entry has ended.
pub fn set_orphans(id: i64, orphans: u64) -> Result<()> {
    if !has_stamps() {
        return Ok(());
    }
    let sql = "UPDATE aic_private.log SET orphans = $2 WHERE id = $1";
    super::write(sql, &[number(id), number(orphans as i64)]).map(drop)
}

/// An entry without its rows.
#[derive(Deserialize, PartialEq)]
pub struct Header {
    pub id: i64,
    rule_set: String,
    anchor: String,
    owner: u32,
    /// The names of the tables that it changed.
    pub tables: Vec<String>,
    pub undone_by: Option<i64>,
    /// What [`set_orphans`] noted.
    pub orphans: Option<u64>,
}

impl Header {
    /// The set that wrote the entry, or one without rules that stands in for it. The caller must have its rights.
    pub fn set(&self) -> Result<Stored> {
        let bare = Stored::for_log(&self.rule_set, &self.anchor, self.owner.into());
        bare.require_rights()?;
        Ok(sets::load(&self.rule_set)?.filter(|set| set.owner() == bare.owner()).unwrap_or(bare))
    }
}

/// Fails if there is no such entry.
pub fn header(id: i64) -> Result<Header> {
    let sql = r#"SELECT to_json(entry)::text FROM (
        SELECT id, rule_set, anchor, owner::int8, to_json(log) -> 'orphans' AS orphans,
               (SELECT min(id) FROM aic_private.log WHERE undoes = $1) AS undone_by,
               ARRAY(SELECT DISTINCT "table" FROM aic_private.log_actions WHERE log_id = $1 ORDER BY 1) AS tables
        FROM aic_private.log JOIN aic_private.anchors USING (anchor) WHERE id = $1) entry"#;
    let header: Option<Header> = read_json(Query::read(sql).arguments(&[number(id)]))?;
    header.ok_or_else(|| Error::Missing(format!("log entry {id}")))
}

/// An action as it is read back.
pub struct Logged {
    pub op: Op,
    pub table: String,
    pub old_row: Fields,
    pub new_row: Fields,
    pub stamped: Vec<String>,
}

/// The columns of a logged row. A row that is not there has none.
pub type Fields = BTreeMap<String, Box<RawValue>>;

/// Hands `sink` the actions of an entry in their order. It runs as the role that called.
pub fn each_action(id: i64, mut sink: impl FnMut(Logged) -> Result<()>) -> Result<()> {
    let stamped = if has_stamps() { "to_json(stamped)" } else { "NULL" };
    let sql = format!(
        r#"SELECT op, "table", old_row, new_row, {stamped}::text
        FROM aic_private.log_actions WHERE log_id = $1 ORDER BY position"#
    );
    let columns = [types::TEXT, types::TEXT, types::JSONB, types::JSONB, types::TEXT];

    let mut batch = Batch::new("actions", &columns.map(Type::plain));
    {
        let _catalog = super::enter();
        Query::read(&sql).arguments(&[number(id)]).each(|row| {
            batch.add(row);
            Ok(())
        })?;
    }

    let damaged = || Error::Stale(format!("log entry {id} is damaged"));
    let fields = |row: &Value| match row.is_null() {
        true => Ok(Fields::new()),
        false => serde_json::from_str(&Type::plain(types::JSONB).output(row)).map_err(|_| damaged()),
    };
    Query::read("TABLE actions").batches(&[batch]).each(|row| {
        let op = row[0].text().unwrap_or_default();
        sink(Logged {
            op: Op::ALL.into_iter().find(|own| own.name() == op).ok_or_else(damaged)?,
            table: row[1].text().unwrap_or_default(),
            old_row: fields(&row[2])?,
            new_row: fields(&row[3])?,
            stamped: row[4].text().and_then(|names| serde_json::from_str(&names).ok()).unwrap_or_default(),
        })
    })
}

/// Until the extension is updated, the log of version 0.1.0 lacks the columns `orphans`, `owned_by` and `stamped`.
fn has_stamps() -> bool {
    super::own_table("log_actions").is_some_and(|actions| names::column_type(actions, "stamped").is_some())
}

fn number(number: i64) -> (Oid, Value) {
    (types::INT8, Value::from_int(number))
}
