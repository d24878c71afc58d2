//! What the server's catalog says of a table, read once into plain structs.

use serde::Deserialize;

use crate::error::Result;
use crate::pg::query::{KeptPlan, Query};
use crate::pg::session::{self, Acting, Snapshot};
use crate::pg::{Oid, Value, types};

/// A table with its partitions.
#[derive(Deserialize)]
pub struct TableFacts {
    pub columns: Vec<ColumnFacts>,
    /// The column numbers of the primary key.
    pub key: Vec<i16>,
    /// The tables that inherit from it without being partitions.
    pub heirs: Vec<u32>,
    /// Whether it or an heir inherits from some other table.
    pub has_outside_parent: bool,
    /// Whether it has triggers besides ours and those of its constraints.
    pub has_triggers: bool,
    /// Whether some of its rows are on another server.
    pub is_foreign: bool,
    /// The table itself, then its partitions.
    pub relations: Vec<RelationFacts>,
    pub uniques: Vec<Unique>,
    pub checks: Vec<Check>,
    /// Those from it and those to it.
    pub foreign_keys: Vec<ForeignKey>,
}

#[derive(Deserialize)]
pub struct ColumnFacts {
    pub name: String,
    pub number: i16,
    pub ty: u32,
    pub modifier: i32,
    pub collation: u32,
    pub not_null: bool,
    /// `a` for always, `d` by default, or empty.
    pub identity: String,
    /// `s` for stored, `v` for virtual, or empty.
    pub generated: String,
    /// The default, or what a generated column is generated as.
    pub default: Option<String>,
}

#[derive(Deserialize)]
pub struct RelationFacts {
    pub oid: u32,
    /// Its `relkind`.
    pub kind: char,
    pub temporary: bool,
    /// The condition for a row to lie in this partition.
    pub bound: Option<String>,
    pub indexes: Vec<Index>,
}

#[derive(Clone, Deserialize)]
pub struct Index {
    pub oid: u32,
    /// Whether it is a B-tree of all rows.
    pub ordered: bool,
    /// Whether no two rows ever share a key.
    pub unique: bool,
    pub columns: Vec<IndexColumn>,
}

#[derive(Clone, Deserialize)]
pub struct IndexColumn {
    /// `None` for an expression.
    pub name: Option<String>,
    pub family: u32,
    pub collation: u32,
}

/// A unique index or an exclusion constraint.
#[derive(Clone, Deserialize)]
pub struct Unique {
    pub name: String,
    pub relation: u32,
    pub predicate: Option<String>,
    pub nulls_equal: bool,
    pub deferrable: bool,
    pub keys: Vec<UniqueKey>,
}

#[derive(Clone, Deserialize)]
pub struct UniqueKey {
    pub expression: String,
    pub collation: u32,
    /// Its schema and its name.
    pub operator: [String; 2],
}

#[derive(Clone, Deserialize)]
pub struct Check {
    pub name: String,
    pub relation: u32,
    pub expression: String,
    pub valid: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum KeyAction {
    #[serde(rename = "a")]
    Nothing,
    #[serde(rename = "r")]
    Restrict,
    #[serde(rename = "c")]
    Cascade,
    #[serde(rename = "n")]
    SetNull,
    #[serde(rename = "d")]
    SetDefault,
}

#[derive(Clone, Deserialize)]
pub struct ForeignKey {
    pub oid: u32,
    pub name: String,
    pub child: u32,
    pub parent: u32,
    pub on_delete: KeyAction,
    pub on_update: KeyAction,
    /// `MATCH FULL`.
    pub full: bool,
    pub columns: Vec<KeyColumn>,
}

#[derive(Clone, Deserialize)]
pub struct KeyColumn {
    pub child: String,
    pub parent: String,
    pub collation: u32,
    /// The schema and name of `parent = child`.
    pub operator: [String; 2],
    /// Whether `ON DELETE SET …` sets it.
    pub cleared: bool,
}

thread_local! {
    static TABLE: std::mem::ManuallyDrop<KeptPlan> = Default::default();
    static ROOT: std::mem::ManuallyDrop<KeptPlan> = Default::default();
}

/// Unless `whole`, it locks nothing and has no expressions, indexes or constraints.
pub fn of_table(table: Oid, whole: bool) -> Result<TableFacts> {
    let arguments = [(types::OID, Value::from_oid(table)), (types::BOOL, Value::from_bool(whole))];

    // Deparsing folds the table's expressions, so it must not happen as the superuser.
    let _snapshot = Snapshot::latest();
    let _settings = Acting::new(session::current_role(), true, super::SAFE_SETTINGS);
    let json =
        TABLE.with(|plan| Query::read(include_str!("table.sql")).arguments(&arguments).plan(Some(plan)).value())?;
    serde_json::from_str(&json.text().unwrap_or_default()).map_err(|_| crate::error::Error::TableChanged)
}

/// The top of the partition tree that a table is in, or the table itself.
pub fn root_of(table: Oid) -> Result<Oid> {
    let (sql, arguments) = ("SELECT coalesce(pg_partition_root($1)::oid, $1)", [(types::OID, Value::from_oid(table))]);
    let _catalog = super::enter();
    ROOT.with(|plan| Ok(Query::read(sql).arguments(&arguments).plan(Some(plan)).value()?.oid()))
}

/// The role that owns a relation.
pub fn owner_of(table: Oid) -> Oid {
    let [owner] = crate::pg::catalog::CLASS.row(table, ["relowner"]).unwrap_or_default();
    owner.oid()
}
