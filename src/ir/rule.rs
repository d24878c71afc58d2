//! One rule: its literals, the conditions that join them, and the actions of its head.
//!
//! A rule's own conditions read positive literals only. What a negated literal asks of a match
//! stays with that literal, since it says nothing of the other rows.

use std::any::Any;
use std::cell::OnceCell;

use aic_language::Op;

use super::{Followed, Form, Query, Reading, Watch};
use crate::error::{Error, Result};
use crate::ids::{LiteralId, Literals, RuleId};
use crate::pg::expr::{Expr, Slot};
use crate::pg::runtime::{self, Method};
use crate::pg::{Oid, Type, report, types};

/// Where a rule comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Written,
    /// Every child has a parent. The flags say which changes of a parent have a rule of their own.
    ForeignKey {
        on_delete: bool,
        on_update: bool,
    },
    /// What happens to the children of a deleted row, even if another takes its place.
    OnDelete,
    /// What happens to the children of a row whose key changes. With `cascades` they take the new one.
    OnUpdate {
        cascades: bool,
    },
    /// A unique index or an exclusion constraint. Its two literals are different rows.
    Unique {
        deferrable: bool,
    },
    /// A condition on each row. A row on which it raises an error breaks it too.
    Check {
        valid: bool,
    },
    /// A part of a compound action of this written rule. Its instances are made by the grounder, not by joins.
    Compound(RuleId, Role),
}

/// What a rule does for a compound action. Its first literal is the row that it changes or copies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Copies what the action at this place in the head deletes. The second literal is the archive.
    Archive(usize),
    /// Makes a row that refers to the second literal's refer to the third's.
    Move,
    /// Deletes a row that, once moved, would collide with the second literal's under this unique key.
    Collide(RuleId),
}

/// A body that must not hold, and the changes that may end it.
pub struct Rule {
    pub name: String,
    pub origin: Origin,
    /// Whether it was written as a revision rule, whose head drops what its body contradicts.
    pub revision: bool,
    pub literals: Vec<Literal>,
    /// Those that read positive literals only, the safest first.
    pub conditions: Vec<Condition>,
    pub actions: Vec<Action>,
    derived: OnceCell<Box<dyn Any>>,
}

/// What a literal stands for.
#[derive(Clone)]
pub enum Item {
    /// One row of a table.
    Row,
    /// That no row of a table matches.
    Absence,
    /// One result of a subquery, a view or a function. It has no table.
    Query(Box<Query>),
    /// The rows of a table that such a query reads. It has no row in a binding, and only wakes the rule.
    Watch(Watch),
}

/// One item of a rule's body.
#[derive(Clone)]
pub struct Literal {
    pub name: String,
    pub item: Item,
    /// An index into the set's tables.
    pub table: usize,
    /// The table or partition that it names, in [`super::Table::relations`].
    pub relation: usize,
    /// The one table of a family of inheritance that a constraint binds.
    pub only: Option<Only>,
    pub in_head: bool,
    /// Whether no change of the repair can make a difference to it.
    pub is_fixed: bool,
    /// What makes a row match a literal that is not an [`Item::Row`], the safest first.
    pub conditions: Vec<Condition>,
    /// The values of the row that a negated literal proposes, if it can propose one.
    pub given: Option<Vec<Assigned>>,
    /// The columns whose updates the rule must tell apart, ascending.
    pub relevant: Vec<usize>,
    /// If there are any, it takes only a row in which an update changes the bytes of one of these columns.
    pub rewritten: Vec<usize>,
}

/// A table without those that inherit from it.
#[derive(Clone)]
pub struct Only {
    pub oid: Oid,
    /// Its qualified name, quoted.
    pub sql: String,
}

/// One of the conditions that are joined by `AND`.
#[derive(Clone)]
pub struct Condition {
    pub expr: Expr,
    /// The literals that it reads.
    pub literals: Literals,
    /// Whether it holds for every stored row of the relation that its literal names.
    pub implied: bool,
    pub operation: Option<Operation>,
}

/// `left operator right`, for a strict operator.
#[derive(Clone)]
pub struct Operation {
    pub operator: Oid,
    pub collation: Oid,
    pub sides: [Expr; 2],
    /// Present if the operator is an equality that can be hashed.
    pub hashings: Option<[Method; 2]>,
}

/// One alternative of a head.
pub struct Action {
    pub op: Op,
    pub literal: LiteralId,
    /// The new values, by ascending column. An insertion's include those of its literal.
    pub values: Vec<Assigned>,
    /// For a `MERGE`, the literal whose row takes the place of the deleted one.
    pub merges_into: Option<LiteralId>,
}

/// A value for a column.
#[derive(Clone)]
pub struct Assigned {
    pub column: usize,
    pub value: Expr,
    /// Makes the value fit the column, or fails. It reads the value as its only input.
    pub cast: Option<Expr>,
}

impl Rule {
    /// A rule with no conditions and no head yet.
    pub fn new(name: &str, origin: Origin, literals: Vec<Literal>) -> Self {
        Self {
            name: name.into(),
            origin,
            revision: false,
            literals,
            conditions: Vec::new(),
            actions: Vec::new(),
            derived: OnceCell::new(),
        }
    }

    /// All of its literals.
    pub fn ids(&self) -> impl Iterator<Item = LiteralId> + Clone + use<> {
        (0..self.literals.len()).map(LiteralId::new)
    }

    /// The literals that stand for a row of a table.
    pub fn positives(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.ids().filter(|&id| matches!(self.literals[id].item, Item::Row))
    }

    /// The literals that no row may match.
    pub fn negatives(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.ids().filter(|&id| self.literals[id].is_negated())
    }

    /// The positive literals whose rows the repair may change.
    pub fn live_positives(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.positives().filter(|&id| !self.literals[id].is_fixed)
    }

    /// The subqueries, views and functions, each after those that it reads.
    pub fn queries(&self) -> impl Iterator<Item = (LiteralId, &Query)> + Clone {
        self.ids().filter_map(|id| Some((id, self.literals[id].query()?)))
    }

    /// The queries that see the tables as repaired.
    pub fn followed(&self) -> impl Iterator<Item = (LiteralId, &Followed)> + Clone {
        self.queries().filter_map(|(id, query)| Some((id, query.followed()?)))
    }

    /// The literals that give a binding values: its rows, then the results of its queries.
    pub fn valued(&self) -> impl Iterator<Item = LiteralId> + Clone + '_ {
        self.positives().chain(self.queries().map(|query| query.0))
    }

    /// Whether it has only the rows and absences of tables, as repaired.
    pub fn is_plain(&self) -> bool {
        self.literals.iter().all(|literal| matches!(literal.item, Item::Row | Item::Absence) && !literal.is_fixed)
    }

    /// The literals that have a table.
    pub fn on_tables(&self) -> impl Iterator<Item = &Literal> {
        self.literals.iter().filter(|literal| literal.query().is_none())
    }

    /// The table of each literal that has one.
    pub fn tables(&self) -> impl Iterator<Item = usize> + '_ {
        self.on_tables().map(|literal| literal.table)
    }

    /// The literals at which a table's new row or, if `lost`, its lost row can start a violation.
    pub fn woken_by(&self, table: usize, lost: bool) -> impl Iterator<Item = LiteralId> + '_ {
        let is_woken = move |literal: &Literal| match literal.item {
            Item::Row => !lost,
            Item::Absence => lost,
            Item::Query(_) => false,
            Item::Watch(_) => true,
        };
        self.ids().filter(move |&id| self.literals[id].table == table && is_woken(&self.literals[id]))
    }

    /// Its own conditions, then those of its negated literals.
    pub fn all_conditions(&self) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().chain(self.literals.iter().flat_map(|literal| &literal.conditions))
    }

    /// Its conditions and queries.
    pub fn body(&self) -> impl Iterator<Item = &Expr> {
        let conditions = self.all_conditions().map(|condition| &condition.expr);
        conditions.chain(self.queries().map(|(_, query)| &query.select))
    }

    /// Its body, and the values of its head.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.body().chain(self.actions.iter().flat_map(|action| &action.values).map(|assigned| &assigned.value))
    }

    /// The functions that it calls and that may read tables, each once.
    pub fn unseen_calls(&self) -> Vec<Oid> {
        let mut calls: Vec<Oid> = self.expressions().flat_map(Expr::unseen_calls).collect();
        calls.sort_by_key(|function| function.to_u32());
        calls.dedup();
        calls
    }

    /// Fails if it has a query that a repair can change, and that cannot be followed.
    pub fn require_followable(&self) -> Result<()> {
        for (id, query) in self.queries() {
            let Reading::Refused(reason) = &query.reading else { continue };
            let (what, example) = match query.form {
                Form::Scalar => ("a subquery".into(), "Make it a literal, as in STORED (SELECT ...) s,"),
                _ => (format!("\"{}\"", self.literals[id].name), "Write STORED before it"),
            };
            let error = Error::Unsupported(format!("{what} of rule \"{}\" cannot be read as repaired", self.name));
            let hint = format!("{example} to read the tables as they stand before the repair.");
            return Err(error.detail(reason).hint(hint));
        }
        Ok(())
    }

    /// What a later step has worked out from the rule, which is kept for as long as the rule is.
    pub fn derived<T: Any>(&self, derive: impl FnOnce() -> T) -> &T {
        let derived = self.derived.get_or_init(|| Box::new(derive()));
        derived.downcast_ref().expect("only the planner derives from a rule")
    }
}

impl Literal {
    /// A literal on a table and one of its relations, with no conditions yet.
    pub fn new(name: &str, item: Item, (table, relation): (usize, usize)) -> Self {
        Self {
            name: name.into(),
            item,
            table,
            relation,
            only: None,
            in_head: false,
            is_fixed: false,
            conditions: Vec::new(),
            given: None,
            relevant: Vec::new(),
            rewritten: Vec::new(),
        }
    }

    /// Its query, if it is one.
    pub fn query(&self) -> Option<&Query> {
        match &self.item {
            Item::Query(query) => Some(query),
            _ => None,
        }
    }

    /// What it watches for, if it is an [`Item::Watch`].
    pub fn watch(&self) -> Option<&Watch> {
        match &self.item {
            Item::Watch(watch) => Some(watch),
            _ => None,
        }
    }

    /// Whether it is on a table, and sees it as repaired.
    pub fn follows(&self, table: usize) -> bool {
        self.table == table && !self.is_fixed
    }

    /// Whether it says that no row of a table matches.
    pub fn is_negated(&self) -> bool {
        matches!(self.item, Item::Absence)
    }
}

impl Action {
    /// An action that is not a `MERGE`.
    pub fn new(op: Op, literal: LiteralId, values: Vec<Assigned>) -> Self {
        Self { op, literal, values, merges_into: None }
    }
}

impl Condition {
    /// Whether it is certain to give the same for equal values of a column of this type.
    pub fn reads_by_value(&self, ty: &Type, is_column: impl Fn(Slot) -> bool + Copy) -> bool {
        let is_arithmetic = ty.base == types::NUMERIC && !self.expr.is_partial();
        let compares_as_itself = |operation: &Operation| {
            let is_bare = |side: &Expr| side.column.is_some() || !side.slots().any(is_column);
            operation.sides.iter().all(is_bare)
                && operation.collation == ty.collation
                && runtime::is_comparison_of(operation.operator, ty)
        };
        is_arithmetic
            || self.expr.not_null_column().is_some()
            || self.operation.as_ref().is_some_and(compares_as_itself)
    }

    /// Its operation, if one side reads just `literal` and the other does not, with the index of the first.
    pub fn oriented(&self, literal: LiteralId) -> Option<(&Operation, usize)> {
        let operation = self.operation.as_ref()?;
        let is_own = |&own: &usize| {
            operation.sides[own].literals() == Literals::of(literal)
                && !operation.sides[1 - own].literals().has(literal)
        };
        (0..2).find(is_own).map(|own| (operation, own))
    }
}

/// Runs `work`, and names a rule in its errors.
pub fn within_rule<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| {
        // Our own query says nothing that the rule's name does not.
        let is_ours = |line: &str| line.contains("SELECT ") && (line.contains(" t0") || line.contains(" t1"));
        report.context.take_if(|context| context.lines().next().is_some_and(is_ours));
        report.name(&format!("rule \"{name}\""));
    })
}
