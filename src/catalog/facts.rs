//! What the server's catalog says of a table, read into plain structs.
//!
//! Expressions stay in the server's stored form, and operators stay OIDs. So they mean what they
//! mean to the server, whatever the search path and whoever may use their schemas.

use crate::error::{Error, Result};
use crate::pg::Oid;
use crate::pg::catalog::{self, Field};

/// A table with its partitions.
pub struct TableFacts {
    /// The live columns.
    pub columns: Vec<ColumnFacts>,
    /// The column numbers of the primary key.
    pub key: Vec<i16>,
    /// The column numbers of each primary key and unique constraint that is checked at once.
    pub unique_keys: Vec<Vec<i16>>,
    /// The tables that inherit from it without being partitions.
    pub heirs: Vec<u32>,
    /// Whether it or an heir inherits from some other table.
    pub has_outside_parent: bool,
    /// Whether it has triggers or rewrite rules besides ours and those of its constraints.
    pub has_triggers: bool,
    /// Whether some of its rows are on another server.
    pub is_foreign: bool,
    /// The table itself, then its partitions.
    pub relations: Vec<RelationFacts>,
}

/// A live column.
pub struct ColumnFacts {
    pub name: String,
    pub number: i16,
    pub ty: Oid,
    pub modifier: i32,
    pub collation: Oid,
    pub not_null: bool,
    /// `a` for always, `d` by default, or a space.
    pub identity: char,
    /// `s` for stored, `v` for virtual, or a space.
    pub generated: char,
    /// The stored tree of its default or its type's, or of what it is generated as.
    pub default: Option<String>,
}

/// A table, a partition or an heir.
#[derive(Clone)]
pub struct RelationFacts {
    pub oid: u32,
    /// Its `relkind`.
    pub kind: char,
    pub temporary: bool,
    pub unlogged: bool,
    is_partition: bool,
    has_children: bool,
    has_triggers: bool,
    has_rules: bool,
}

fn relation(oid: Oid) -> Result<RelationFacts> {
    let columns = ["relkind", "relpersistence", "relispartition", "relhassubclass", "relhastriggers", "relhasrules"];
    let [kind, persistence, is_partition, has_children, has_triggers, has_rules] =
        catalog::CLASS.row(oid, columns).ok_or(Error::TableChanged)?;
    Ok(RelationFacts {
        oid: oid.to_u32(),
        kind: kind.letter(),
        temporary: persistence.letter() == 't',
        unlogged: persistence.letter() == 'u',
        is_partition: is_partition.is_true(),
        has_children: has_children.is_true(),
        has_triggers: has_triggers.is_true(),
        has_rules: has_rules.is_true(),
    })
}

/// Reads a table and all that inherits from it. Unless `with_defaults`, its columns have none.
pub fn of_table(table: Oid, with_defaults: bool) -> Result<TableFacts> {
    let family = family(table)?;
    let is_member = |oid: Oid| family.iter().any(|own| own.oid == oid.to_u32());
    let mut plain = family.iter().filter(|own| !own.is_partition || own.oid == table.to_u32());
    let has_outside_parent = plain.any(|own| parents(own.oid.into()).into_iter().any(|parent| !is_member(parent)));

    let (relations, heirs): (Vec<_>, Vec<_>) =
        family.iter().cloned().partition(|own| own.is_partition || own.oid == table.to_u32());
    let (key, unique_keys) = keys(table);
    Ok(TableFacts {
        columns: columns(table, with_defaults),
        key,
        unique_keys,
        heirs: heirs.iter().map(|heir| heir.oid).collect(),
        has_outside_parent,
        has_triggers: family.iter().any(|own| own.has_rules || (own.has_triggers && has_own_triggers(own.oid.into()))),
        is_foreign: family.iter().any(|own| own.kind == 'f'),
        relations,
    })
}

/// A table and its descendants, level by level.
fn family(table: Oid) -> Result<Vec<RelationFacts>> {
    let mut family = vec![relation(table)?];
    let mut seen = rustc_hash::FxHashSet::default();
    let mut next = 0;
    while let Some(parent) = family.get(next) {
        next += 1;
        if !parent.has_children {
            continue;
        }

        let rows = catalog::CHILDREN_OF.rows(parent.oid.into(), ["inhrelid"]);
        let mut children: Vec<u32> = rows.iter().map(|[child]| child.number()).collect();
        children.sort_unstable();
        for child in children.into_iter().filter(|&child| seen.insert(child)) {
            family.push(relation(child.into())?);
        }
    }
    Ok(family)
}

fn parents(table: Oid) -> Vec<Oid> {
    catalog::PARENTS_OF.rows(table, ["inhparent"]).iter().map(|[parent]| parent.oid()).collect()
}

fn has_own_triggers(table: Oid) -> bool {
    let is_ours = |function: &Field| {
        let [name, schema] = catalog::FUNCTION.row(function.oid(), ["proname", "pronamespace"]).unwrap_or_default();
        name.text() == "watch" && schema.oid() == crate::pg::names::find_schema(super::SCHEMA)
    };
    let triggers = catalog::TRIGGERS_OF.rows(table, ["tgisinternal", "tgfoid"]);
    triggers.iter().any(|[is_internal, function]| !is_internal.is_true() && !is_ours(function))
}

/// The live columns of a relation.
pub fn columns(table: Oid, with_defaults: bool) -> Vec<ColumnFacts> {
    let names = [
        "attname",
        "attnum",
        "atttypid",
        "atttypmod",
        "attcollation",
        "attnotnull",
        "attidentity",
        "attgenerated",
        "attisdropped",
    ];
    let defaults = if with_defaults { catalog::DEFAULTS_OF.rows(table, ["adnum", "adbin"]) } else { Vec::new() };

    let mut columns = Vec::new();
    for [name, number, ty, modifier, collation, not_null, identity, generated, is_dropped] in
        catalog::COLUMNS_OF.rows(table, names)
    {
        let number: i16 = number.number();
        if number < 0 || is_dropped.is_true() {
            continue;
        }

        let [type_not_null, type_default] =
            catalog::TYPE.row(ty.oid(), ["typnotnull", "typdefaultbin"]).unwrap_or_default();
        let own_default = defaults.iter().find(|[own, _]| own.number::<i16>() == number);
        let default = own_default.map_or(type_default, |[_, tree]| tree.clone());
        columns.push(ColumnFacts {
            name: name.text().into(),
            number,
            ty: ty.oid(),
            modifier: modifier.number(),
            collation: collation.oid(),
            not_null: not_null.is_true() || type_not_null.is_true(),
            identity: identity.letter(),
            generated: generated.letter(),
            default: default.0.filter(|_| with_defaults),
        });
    }
    columns
}

/// The primary key, and all keys that no two rows ever share.
///
/// Plain unique indexes are left out. They can come and go while others write, and the locks of
/// a commit must not depend on that.
fn keys(table: Oid) -> (Vec<i16>, Vec<Vec<i16>>) {
    let mut primary = Vec::new();
    let mut unique = Vec::new();
    for [kind, columns, is_deferrable, has_period, is_valid] in
        catalog::CONSTRAINTS_OF.rows(table, ["contype", "conkey", "condeferrable", "conperiod", "convalidated"])
    {
        if !matches!(kind.letter(), 'p' | 'u') || has_period.is_true() || !is_valid.is_true() {
            continue;
        }
        if kind.letter() == 'p' {
            primary = columns.numbers();
        }
        if !is_deferrable.is_true() {
            unique.push(columns.numbers());
        }
    }
    (primary, unique)
}

/// The top of the partition tree that a table is in, or the table itself.
pub fn root_of(mut table: Oid) -> Result<Oid> {
    while relation(table)?.is_partition {
        table = *parents(table).first().ok_or(Error::TableChanged)?;
    }
    Ok(table)
}

/// The role that owns a relation.
pub fn owner_of(table: Oid) -> Oid {
    let [owner] = catalog::CLASS.row(table, ["relowner"]).unwrap_or_default();
    owner.oid()
}
