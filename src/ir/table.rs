//! A table as rules see it. A partition's rows belong to the table at the top of its tree.

use std::cmp::Ordering;

use aic_language::Op;

use super::Assigned;
use crate::catalog::facts::TableFacts;
use crate::error::{Error, Result};
use crate::pg::expr::Expr;
use crate::pg::runtime::{Method, Runtime};
use crate::pg::{Oid, Type, Value, names, types};

/// A table with its partitions and heirs.
pub struct Table {
    pub oid: Oid,
    pub name: names::Qualified,
    /// The live columns, then `ctid` and `tableoid`.
    pub columns: Vec<Column>,
    /// The primary key, or else all live columns.
    pub key: Vec<usize>,
    pub has_key: bool,
    /// The columns of each key that no two rows share.
    pub unique_keys: Vec<Vec<usize>>,
    /// Whether the owner may read only some columns, and so not `ctid`. The key then tells its rows apart.
    pub hides_places: bool,
    /// The expressions of its unique indexes. A row on which one raises an error cannot be stored.
    pub indexed: Vec<Expr>,
    /// The table, then its partitions.
    pub relations: Vec<Relation>,
    pub heirs: Vec<Oid>,
    /// Whether a write through a table outside `heirs` can reach its rows.
    pub has_outside_parent: bool,
    pub is_foreign: bool,
    pub has_triggers: bool,
    /// Whether a written rule names it.
    pub named: bool,
    /// Whether some literal proposes rows for it.
    pub has_proposals: bool,
    /// The columns that some rule updates, ascending.
    pub updated: Vec<usize>,
    /// The columns that written rules read or write, ascending. They tell proposed rows apart.
    pub telling: Vec<usize>,
    /// The columns that a row in memory has, ascending.
    pub kept: Vec<usize>,
    /// Each column's index in `kept`.
    pub position: Vec<usize>,
    /// In the order of the text.
    pub costs: Vec<Cost>,
}

/// A `COST` statement. Literal 0 of its value is the row, and literal 1 the row after an update.
pub struct Cost {
    pub op: Op,
    /// The columns whose update it prices, or none for any other change.
    pub columns: Vec<usize>,
    pub value: Expr,
}

/// A table or one of its partitions.
pub struct Relation {
    pub oid: Oid,
    /// Its qualified name, quoted.
    pub sql: String,
    /// Its `relkind`.
    pub kind: char,
    pub unlogged: bool,
}

/// What a column holds when nothing is given.
pub enum Fallback {
    Null,
    Default(Assigned),
    /// Not known until the row is stored.
    Volatile,
    Generated(Assigned),
}

/// A column, with its type's own ways to compare.
pub struct Column {
    pub name: String,
    pub quoted: String,
    pub number: i16,
    pub ty: Type,
    pub not_null: bool,
    pub is_generated: bool,
    /// Whether it is generated on reading, so that storage does not have it.
    pub is_virtual: bool,
    pub is_always_identity: bool,
    pub fallback: Fallback,
    equality: Option<Method>,
    hashing: Option<Method>,
    order: Option<Method>,
}

impl Column {
    fn new(name: &str, number: i16, ty: Type) -> Self {
        Self {
            name: name.into(),
            quoted: names::quote(name),
            number,
            ty,
            not_null: false,
            is_generated: false,
            is_virtual: false,
            is_always_identity: false,
            fallback: Fallback::Null,
            equality: Method::equality(&ty),
            hashing: Method::hashing(&ty),
            order: Method::order(&ty),
        }
    }

    /// Whether two values are the same to the last bit that their text shows.
    pub fn identical(&self, left: &Value, right: &Value) -> bool {
        left == right
            || (matches!((left, right), (Value::Bytes(_), Value::Bytes(_)))
                && self.ty.output(left) == self.ty.output(right))
    }

    /// The type's equality, under which NULL equals NULL.
    pub fn same(&self, runtime: &Runtime, left: &Value, right: &Value) -> bool {
        self.equality.map_or_else(|| self.identical(left, right), |equality| runtime.equal(equality, left, right))
    }

    /// A hash that agrees with [`Self::same`].
    pub fn hash(&self, runtime: &Runtime, value: &Value, so_far: u64) -> u64 {
        self.hashing.map_or(so_far, |hashing| runtime.hash(hashing, value, so_far))
    }

    /// The type's order, or else that of the text.
    pub fn compare(&self, runtime: &Runtime, left: &Value, right: &Value) -> Ordering {
        let text = |value: &Value| (!value.is_null()).then(|| self.ty.output(value));
        self.order.map_or_else(|| text(left).cmp(&text(right)), |order| runtime.compare(order, left, right))
    }

    /// Whether its type has a hash that agrees with its equality.
    pub fn is_hashable(&self) -> bool {
        self.hashing.is_some()
    }
}

impl Table {
    /// A table of which no rule has been seen yet.
    pub fn new(oid: Oid, facts: &TableFacts) -> Result<Self> {
        let name_of = |oid: Oid| names::table_name(oid).ok_or(Error::TableChanged);
        let live = facts.columns.iter().map(|column| Column {
            not_null: column.not_null,
            is_generated: column.generated != ' ',
            is_virtual: column.generated == 'v',
            is_always_identity: column.identity == 'a',
            ..Column::new(&column.name, column.number, Type::new(column.ty, column.modifier, column.collation))
        });
        let system =
            [Column::new("ctid", -1, Type::plain(types::TID)), Column::new("tableoid", -6, Type::plain(types::OID))];
        let columns: Vec<Column> = live.chain(system).collect();

        // Tables that inherit may repeat their parent's key.
        let has_key = !facts.key.is_empty() && facts.heirs.is_empty();
        let position = |&number: &i16| columns.iter().position(|column| column.number == number);
        let positions = |numbers: &Vec<i16>| numbers.iter().filter_map(position).collect();
        let key = if has_key { positions(&facts.key) } else { (0..facts.columns.len()).collect() };
        let unique_keys = facts.unique_keys.iter().map(positions).collect();

        let relation = |facts: &crate::catalog::facts::RelationFacts| {
            Ok(Relation {
                oid: facts.oid.into(),
                sql: name_of(facts.oid.into())?.to_string(),
                kind: facts.kind,
                unlogged: facts.unlogged,
            })
        };
        Ok(Self {
            oid,
            name: name_of(oid)?,
            columns,
            key,
            has_key,
            unique_keys,
            hides_places: has_key && !names::may_read(crate::pg::session::current_role(), oid),
            indexed: Vec::new(),
            relations: facts.relations.iter().map(relation).collect::<Result<_>>()?,
            heirs: facts.heirs.iter().map(|&heir| heir.into()).collect(),
            has_outside_parent: facts.has_outside_parent,
            is_foreign: facts.is_foreign,
            has_triggers: facts.has_triggers,
            named: false,
            has_proposals: false,
            updated: Vec::new(),
            telling: Vec::new(),
            kept: Vec::new(),
            position: Vec::new(),
            costs: Default::default(),
        })
    }

    /// Its qualified name, quoted.
    pub fn sql(&self) -> &str {
        &self.relations[0].sql
    }

    /// The table, its partitions and its heirs.
    pub fn all_relations(&self) -> impl Iterator<Item = Oid> + '_ {
        self.relations.iter().map(|relation| relation.oid).chain(self.heirs.iter().copied())
    }

    /// The columns without the system's.
    pub fn live(&self) -> &[Column] {
        &self.columns[..self.columns.len() - 2]
    }

    /// The index of the column with this name.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name == name)
    }

    /// The columns that a row in memory has.
    pub fn kept_columns(&self) -> impl Iterator<Item = &Column> {
        self.kept.iter().map(|&column| &self.columns[column])
    }

    /// What a change that sets these cells costs, unless that is 1.
    pub fn cost(&self, op: Op, cells: &[(usize, Value)]) -> Option<&Expr> {
        let costs = || self.costs.iter().filter(|cost| cost.op == op);
        let by_column = costs().find(|cost| cells.iter().any(|cell| cost.columns.contains(&cell.0)));
        by_column.or_else(|| costs().find(|cost| cost.columns.is_empty())).map(|cost| &cost.value)
    }

    /// Whether an action can change it.
    pub fn is_writable(&self) -> bool {
        self.relations[0].kind != 'm'
    }

    /// Whether a place alone tells a row from all others.
    pub fn has_places(&self) -> bool {
        !self.is_foreign && !self.hides_places
    }

    /// The columns, with those that any generated ones among them are made from, ascending.
    pub fn with_sources(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut all = Vec::new();
        for column in columns {
            all.push(column);
            if let Fallback::Generated(generated) = &self.columns[column].fallback {
                all.extend(generated.value.slots().map(|slot| slot.column));
            }
        }
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Whether a relation's rows can be read without the executor, by the current role.
    pub fn is_direct(&self, relation: usize) -> bool {
        let own = &self.relations[relation];
        let plain = relation == 0
            && own.kind == 'r'
            && self.heirs.is_empty()
            && !self.kept_columns().any(|column| column.is_virtual);
        plain && names::shows_all_to(crate::pg::session::current_role(), own.oid)
    }

    /// Fails if the current role would see only some rows of a relation.
    pub fn require_all_rows(&self, relation: usize) -> Result<()> {
        let own = &self.relations[relation];
        if !names::hides_rows(own.oid) {
            return Ok(());
        }
        let error =
            Error::Forbidden(format!("row-level security hides rows of table {} from the rule set's owner", own.sql));
        Err(error.hint("A repair must see every row. Give the owner BYPASSRLS, or let it own the table without FORCE ROW LEVEL SECURITY."))
    }
}
