//! The constraints of one relation, with the server's own trees and operators.
//!
//! What a partition or an heir only has from its parent is left out, since the parent's stands for it.

use crate::pg::catalog::{self, Field};
use crate::pg::{Oid, names};

/// A unique index or an exclusion constraint.
pub struct Unique {
    pub name: String,
    pub relation: Oid,
    /// The stored tree of its `WHERE`.
    pub predicate: Option<String>,
    /// The stored list of its expressions.
    pub expressions: Option<String>,
    /// Whether it is an exclusion constraint.
    pub excludes: bool,
    pub nulls_equal: bool,
    pub deferrable: bool,
    /// Whether writes keep it up to date, as they do unless its build failed early.
    pub is_ready: bool,
    pub keys: Vec<UniqueKey>,
}

/// One column of a [`Unique`].
pub struct UniqueKey {
    /// Its number in the relation, or 0 for the next expression.
    pub column: i16,
    pub collation: Oid,
    /// True of two values that clash.
    pub operator: Oid,
}

/// A condition on each row.
pub struct Check {
    pub name: String,
    pub relation: Oid,
    pub test: Test,
    /// Whether all stored rows are known to pass.
    pub valid: bool,
    /// Whether it binds the rows of heirs too.
    pub is_inherited: bool,
}

/// What a [`Check`] asks.
pub enum Test {
    /// That this stored tree is not false.
    Expression(String),
    /// That the column with this name is not NULL.
    NotNull(String),
}

/// What a foreign key does when its parent row is deleted or gets a new key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyAction {
    Nothing,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

/// A foreign key that is enforced.
pub struct ForeignKey {
    pub oid: Oid,
    pub name: String,
    pub child: Oid,
    pub parent: Oid,
    pub on_delete: KeyAction,
    pub on_update: KeyAction,
    /// `MATCH FULL`.
    pub full: bool,
    pub columns: Vec<KeyColumn>,
}

/// One pair of columns of a [`ForeignKey`].
pub struct KeyColumn {
    pub child: String,
    pub parent: String,
    /// The operator of `parent = child`.
    pub operator: Oid,
    /// Whether `ON DELETE SET …` sets it.
    pub cleared: bool,
}

/// Whether a constraint is enforced, as all are on servers that have no such column.
fn is_enforced(flag: &Field) -> bool {
    flag.text() != "f"
}

/// The unique indexes and exclusion constraints of a relation, by name.
pub fn uniques(relation: Oid) -> Vec<Unique> {
    let columns = [
        "indexrelid",
        "indisunique",
        "indisexclusion",
        "indisready",
        "indimmediate",
        "indnullsnotdistinct",
        "indkey",
        "indclass",
        "indcollation",
        "indexprs",
        "indpred",
    ];
    let mut uniques = Vec::new();
    for [
        index,
        is_unique,
        excludes,
        is_ready,
        is_immediate,
        nulls_equal,
        keys,
        classes,
        collations,
        trees,
        predicate,
    ] in catalog::INDEXES_OF.rows(relation, columns)
    {
        let [name, is_partition] = catalog::CLASS.row(index.oid(), ["relname", "relispartition"]).unwrap_or_default();
        if !(is_unique.is_true() || excludes.is_true()) || is_partition.is_true() {
            continue;
        }

        let operators = match excludes.is_true() {
            true => exclusion_operators(relation, index.oid()),
            false => classes.oids().into_iter().map(catalog::equality_of).collect(),
        };
        let parts = keys.numbers().into_iter().zip(collations.oids()).zip(operators);
        uniques.push(Unique {
            name: name.text().into(),
            relation,
            predicate: predicate.0,
            expressions: trees.0,
            excludes: excludes.is_true(),
            nulls_equal: nulls_equal.is_true(),
            deferrable: !is_immediate.is_true(),
            is_ready: is_ready.is_true(),
            keys: parts.map(|((column, collation), operator)| UniqueKey { column, collation, operator }).collect(),
        });
    }
    uniques.sort_by(|a, b| a.name.cmp(&b.name));
    uniques
}

fn exclusion_operators(relation: Oid, index: Oid) -> Vec<Oid> {
    let constraints = catalog::CONSTRAINTS_OF.rows(relation, ["conindid", "conexclop"]);
    let own = constraints.iter().find(|[own, operators]| own.oid() == index && operators.0.is_some());
    own.map(|[_, operators]| operators.oids()).unwrap_or_default()
}

/// The checks of a relation, by name. Those that it inherits are listed only if it is the `top` of its family.
pub fn checks(relation: Oid, top: bool) -> Vec<Check> {
    let columns =
        ["conname", "contype", "conbin", "conkey", "convalidated", "coninhcount", "connoinherit", "conenforced"];
    let mut checks = Vec::new();
    for [name, kind, tree, key, is_valid, parents, stays_here, enforced] in
        catalog::CONSTRAINTS_OF.rows(relation, columns)
    {
        let column = || names::column_name(relation, *key.numbers().first()?);
        let test = match kind.letter() {
            'c' => tree.0.map(Test::Expression),
            // A valid one is in the column's facts.
            'n' if !is_valid.is_true() => column().map(Test::NotNull),
            _ => None,
        };
        if let Some(test) = test.filter(|_| is_enforced(&enforced) && (top || parents.number::<i32>() == 0)) {
            let name = name.text().into();
            checks.push(Check { name, relation, test, valid: is_valid.is_true(), is_inherited: !stays_here.is_true() });
        }
    }
    checks.sort_by(|a, b| a.name.cmp(&b.name));
    checks
}

/// The foreign keys from a relation and to it, by name.
pub fn foreign_keys(relation: Oid) -> Vec<ForeignKey> {
    // Only its triggers tell which keys refer to a table.
    let triggers = catalog::TRIGGERS_OF.rows(relation, ["tgconstraint"]);
    let declared = catalog::CONSTRAINTS_OF.rows(relation, ["oid"]);
    let mut constraints: Vec<u32> = triggers.iter().chain(&declared).map(|[oid]| oid.number()).collect();
    constraints.retain(|&oid| oid != 0);
    constraints.sort_unstable();
    constraints.dedup();

    let mut keys: Vec<_> = constraints.into_iter().filter_map(|oid| foreign_key(oid.into())).collect();
    keys.sort_by(|a, b| a.name.cmp(&b.name));
    keys
}

fn foreign_key(oid: Oid) -> Option<ForeignKey> {
    let [kind, parent_key, enforced, has_period] =
        catalog::CONSTRAINT.row(oid, ["contype", "conparentid", "conenforced", "conperiod"])?;
    // A key with a PERIOD has no action, so the server's own check is all that it needs.
    if kind.letter() != 'f' || parent_key.oid() != Oid::INVALID || !is_enforced(&enforced) || has_period.is_true() {
        return None;
    }

    let [name, child, parent, on_delete, on_update, matching] = catalog::CONSTRAINT
        .row(oid, ["conname", "conrelid", "confrelid", "confdeltype", "confupdtype", "confmatchtype"])?;
    let [references, targets, operators, cleared] =
        catalog::CONSTRAINT.row(oid, ["conkey", "confkey", "conpfeqop", "confdelsetcols"])?;
    let column = |((reference, target), operator): ((i16, i16), Oid)| {
        Some(KeyColumn {
            child: names::column_name(child.oid(), reference)?,
            parent: names::column_name(parent.oid(), target)?,
            operator,
            cleared: cleared.0.is_none() || cleared.numbers().contains(&reference),
        })
    };
    let pairs = references.numbers().into_iter().zip(targets.numbers()).zip(operators.oids());

    Some(ForeignKey {
        oid,
        name: name.text().into(),
        child: child.oid(),
        parent: parent.oid(),
        on_delete: action(&on_delete),
        on_update: action(&on_update),
        full: matching.letter() == 'f',
        columns: pairs.map(column).collect::<Option<_>>()?,
    })
}

fn action(code: &Field) -> KeyAction {
    match code.letter() {
        'r' => KeyAction::Restrict,
        'c' => KeyAction::Cascade,
        'n' => KeyAction::SetNull,
        'd' => KeyAction::SetDefault,
        _ => KeyAction::Nothing,
    }
}
