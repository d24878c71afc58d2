//! Typed rules: every name is resolved and every expression is checked by the server.

use std::cell::OnceCell;

use aic_language::Op;
use rustc_hash::FxHashSet;

use super::Mention;
use super::table::Table;
use crate::catalog::sets::Stored;
use crate::error::Result;
use crate::ground::route::Routes;
use crate::pg::expr::Expr;
use crate::pg::runtime::Method;
use crate::pg::{Oid, report};

/// A rule set with the constraints of the tables that it can change.
pub struct Set {
    pub stored: Stored,
    pub tables: Vec<Table>,
    /// The written rules, then the tables' own constraints.
    pub rules: Vec<Rule>,
    /// The names in the rule text that stand for tables and columns.
    pub mentions: Vec<Mention>,
    /// Two bindings with the same layout keep the same columns of the same tables.
    pub layout: u64,
    pub(super) path: String,
    pub(super) relations: FxHashSet<Oid>,
}

impl Set {
    pub fn name(&self) -> &str {
        &self.stored.name
    }

    pub fn uses(&self, relation: Oid) -> bool {
        self.relations.contains(&relation)
    }

    pub fn written(&self) -> impl Iterator<Item = (usize, &Rule)> {
        self.rules.iter().enumerate().take_while(|(_, rule)| rule.origin == Origin::Written)
    }

    /// The tables that written rules name.
    pub fn named_tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(|table| table.named)
    }

    /// The index of the table that is, or has as a partition, this relation.
    pub fn table_of(&self, relation: Oid) -> Option<usize> {
        self.tables.iter().position(|table| table.all_relations().any(|own| own == relation))
    }

    /// The functions, operators and domains that the written statements run.
    pub fn calls(&self) -> FxHashSet<Oid> {
        let conditions = self.written().flat_map(|(_, rule)| rule.all_conditions()).map(|condition| &condition.expr);
        let values = self
            .written()
            .flat_map(|(_, rule)| &rule.actions)
            .flat_map(|action| &action.values)
            .map(|value| &value.value);
        let costs = self.tables.iter().flat_map(|table| table.costs.iter().flatten());
        conditions.chain(values).chain(costs).flat_map(Expr::calls).collect()
    }

    /// Whether a written rule calls a function that may read tables, so that a change can break it unforeseen.
    pub fn reads_unseen(&self) -> bool {
        let mut conditions = self.written().flat_map(|(_, rule)| rule.all_conditions());
        conditions.any(|condition| {
            condition.expr.calls().iter().any(|&call| call.to_u32() >= pgrx::pg_sys::FirstNormalObjectId)
        })
    }

    /// Whether the action of some foreign key changes a table.
    pub fn cascades_to(&self, table: usize) -> bool {
        let mut native = self.rules.iter().filter(|rule| rule.origin != Origin::Written);
        native.any(|rule| rule.actions.iter().any(|action| rule.literals[action.literal].table == table))
    }

    /// Whether a written rule has a literal of this sign on a table.
    pub fn has_literal(&self, table: usize, negated: bool) -> bool {
        self.written()
            .flat_map(|(_, rule)| &rule.literals)
            .any(|literal| literal.table == table && literal.negated == negated)
    }

    /// Runs `work` as the owner, and names the set in its errors.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _owner = self.stored.act(&self.path, true);
        within_set(self.name(), work)
    }

    /// Like [`Self::run`], for writes. They may queue deferred triggers.
    pub fn run_writing<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _owner = self.stored.act(&self.path, false);
        within_set(self.name(), work)
    }
}

pub(super) fn within_set<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| report.name(&format!("rule set \"{name}\"")))
}

/// Runs `work`, and names a rule in its errors.
pub fn within_rule<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| {
        // Our own query says nothing that the rule's name does not.
        report.context.take_if(|context| {
            context.starts_with("SQL statement") && context.ends_with('"') && context.contains(" t0")
        });
        report.name(&format!("rule \"{name}\""));
    })
}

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
    /// What happens to the children of a row whose key changes.
    OnUpdate,
    /// A unique index or an exclusion constraint. Its two literals are different rows.
    Unique {
        deferrable: bool,
    },
    Check,
}

pub struct Rule {
    pub name: String,
    pub origin: Origin,
    pub revision: bool,
    pub literals: Vec<Literal>,
    /// Those that read positive literals only.
    pub conditions: Vec<Condition>,
    pub actions: Vec<Action>,
    pub routes: OnceCell<Routes>,
}

impl Rule {
    pub fn new(name: &str, origin: Origin, literals: Vec<Literal>) -> Self {
        Self {
            name: name.into(),
            origin,
            revision: false,
            literals,
            conditions: Vec::new(),
            actions: Vec::new(),
            routes: OnceCell::new(),
        }
    }

    pub fn positives(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.literals.len()).filter(|&index| !self.literals[index].negated)
    }

    pub fn negatives(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.literals.len()).filter(|&index| self.literals[index].negated)
    }

    pub fn all_conditions(&self) -> impl Iterator<Item = &Condition> {
        self.conditions.iter().chain(self.literals.iter().flat_map(|literal| &literal.conditions))
    }
}

pub struct Literal {
    pub name: String,
    pub table: usize,
    /// The table or partition that it names, in [`Table::relations`].
    pub relation: usize,
    pub negated: bool,
    pub in_head: bool,
    /// What makes a row match a negated literal.
    pub conditions: Vec<Condition>,
    /// The values of the row that a negated literal proposes, if it can propose one.
    pub given: Option<Vec<Assigned>>,
    /// The columns whose updates the rule must tell apart, ascending.
    pub relevant: Vec<usize>,
}

impl Literal {
    pub fn new(name: &str, (table, relation): (usize, usize), negated: bool) -> Self {
        Self {
            name: name.into(),
            table,
            relation,
            negated,
            in_head: false,
            conditions: Vec::new(),
            given: None,
            relevant: Vec::new(),
        }
    }
}

#[derive(Clone)]
pub struct Condition {
    pub expr: Expr,
    /// One bit for each literal that it reads.
    pub literals: u64,
    /// Whether it holds for every stored row of the partition that its literal names.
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

pub struct Action {
    pub op: Op,
    pub literal: usize,
    /// The new values, by ascending column. An insertion's include those of its literal.
    pub values: Vec<Assigned>,
}

/// A value for a column.
#[derive(Clone)]
pub struct Assigned {
    pub column: usize,
    pub value: Expr,
    /// Makes the value fit the column, or fails. It reads the value as its only input.
    pub cast: Option<Expr>,
}
