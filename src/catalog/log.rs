//! The log of applied repairs, with whole old and new rows.

use std::collections::BTreeMap;

use aic_language::Op;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::sets::Stored;
use super::{read_json, text};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::pg::query::{Batch, Query};
use crate::pg::{Oid, Type, Value, session, types};

/// The actions of an entry that is being made.
pub struct Actions {
    batch: Batch,
    count: i64,
}

impl Actions {
    pub fn new() -> Self {
        let columns = [types::INT4, types::TEXT, types::TEXT, types::TEXT, types::JSONB, types::JSONB];
        Self { batch: Batch::new("actions", &columns.map(Type::plain)), count: 0 }
    }

    pub fn add(&mut self, op: Op, table: &str, rule: Option<&str>, old_row: Value, new_row: Value) {
        self.count += 1;
        self.batch.add(&[
            Value::from_int(self.count),
            Value::from_text(op.name()),
            Value::from_text(table),
            Value::from_optional_text(rule),
            old_row,
            new_row,
        ]);
    }
}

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
    pub fn write(&self, actions: Actions) -> Result<i64> {
        let sql = "WITH entry AS (
                INSERT INTO aic_private.log (rule_set, anchor, applied_by, at_commit, semantics, cost, undoes)
                VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING id),
            actions AS (INSERT INTO aic_private.log_actions SELECT (TABLE entry), * FROM actions)
            TABLE entry";
        let arguments = [
            text(&self.set.name),
            text(&self.set.anchor),
            text(&session::role_name(self.by)),
            (types::BOOL, Value::from_bool(self.at_commit)),
            (types::TEXT, Value::from_optional_text(self.semantics)),
            (types::INT8, Value::from_int(self.cost)),
            (types::INT8, self.undoes.map_or(Value::Null, Value::from_int)),
        ];
        let _catalog = super::enter();
        Ok(Query::write(sql).arguments(&arguments).batches(&[actions.batch]).value()?.int().unwrap_or_default())
    }
}

#[derive(Deserialize)]
pub struct Header {
    pub rule_set: String,
    pub anchor: String,
    pub owner: u32,
    pub tables: Vec<String>,
    pub undone_by: Option<i64>,
}

pub fn header(id: i64) -> Result<Option<Header>> {
    let sql = r#"SELECT to_json(entry)::text FROM (
        SELECT rule_set, anchor, owner::int8, (SELECT min(id) FROM aic_private.log WHERE undoes = $1) AS undone_by,
               ARRAY(SELECT DISTINCT "table" FROM aic_private.log_actions WHERE log_id = $1) AS tables
        FROM aic_private.log JOIN aic_private.anchors USING (anchor) WHERE id = $1) entry"#;
    read_json(Query::read(sql).arguments(&[(types::INT8, Value::from_int(id))]))
}

pub struct Logged {
    pub op: Op,
    pub table: String,
    pub old_row: Value,
    pub new_row: Value,
}

pub fn actions(id: i64, budget: &Budget) -> Result<Vec<Logged>> {
    let sql =
        r#"SELECT op, "table", old_row, new_row FROM aic_private.log_actions WHERE log_id = $1 ORDER BY position"#;
    let (_catalog, mut actions) = (super::enter(), Vec::new());
    Query::read(sql).arguments(&[(types::INT8, Value::from_int(id))]).each(|row| {
        let [op, table] = [&row[0], &row[1]].map(|value| value.text().unwrap_or_default());
        let op = Op::ALL
            .into_iter()
            .find(|own| own.name() == op)
            .ok_or_else(|| Error::Stale(format!("log entry {id} has an unknown op")))?;
        actions.push(Logged { op, table, old_row: row[2].clone(), new_row: row[3].clone() });
        budget.tick()
    })?;
    Ok(actions)
}

/// The columns of a logged row, of which NULL has none.
pub fn fields(row: &Value) -> Result<BTreeMap<String, Box<RawValue>>> {
    let text = if row.is_null() { "{}".into() } else { Type::plain(types::JSONB).output(row) };
    serde_json::from_str(&text).map_err(|_| Error::Stale("a logged row is not a JSON object".into()))
}
