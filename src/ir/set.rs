//! A bound rule set: its tables, its rules, and the names that its text depends on.

use std::hash::BuildHasher;

use aic_language::Span;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{Literal, Origin, Rule, Table};
use crate::catalog::sets::Stored;
use crate::error::Result;
use crate::ids::RuleId;
use crate::pg::expr::{Expr, Slot};
use crate::pg::query::KeptPlan;
use crate::pg::{Oid, index, report};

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
    /// The plans of the small writes that repairs have made.
    write_plans: KeptPlan,
    path: String,
    relations: FxHashSet<Oid>,
}

/// A piece of rule text that depends on the names of the schema.
#[derive(Clone)]
pub struct Mention {
    pub span: Span,
    pub meaning: Meaning,
}

/// What a [`Mention`] stands for.
#[derive(Clone)]
pub enum Meaning {
    Table(Oid),
    /// A table's bare name, standing for its literal.
    Alias(Oid),
    Column(Oid, i16),
    /// The empty place before a column of the literal with this name.
    Unqualified(String),
    /// An expression, which may name functions and types with their schemas.
    Expression,
    /// An expression with subqueries or, if `is_query`, a query. It is written anew from its tree, as a view is.
    Tree {
        expr: Expr,
        is_query: bool,
        /// For each of its inputs, the name of the literal and that of the column.
        names: Vec<[Name; 2]>,
    },
}

/// A name that may change with the schema.
#[derive(Clone)]
pub enum Name {
    Fixed(String),
    Table(Oid),
    Column(Oid, i16),
}

impl Set {
    /// Puts together what a binding has found.
    pub fn new(stored: Stored, tables: Vec<Table>, rules: Vec<Rule>, mentions: Vec<Mention>) -> Self {
        let kept =
            |table: &Table| table.kept_columns().map(|column| (column.number, column.ty.oid)).collect::<Vec<_>>();
        let named: Vec<_> = tables.iter().filter(|table| table.named).map(|table| (table.oid, kept(table))).collect();

        Self {
            layout: FxBuildHasher.hash_one(named),
            write_plans: KeptPlan::default(),
            path: stored.path_setting(),
            relations: tables.iter().flat_map(Table::all_relations).chain(views(&rules)).collect(),
            stored,
            tables,
            rules,
            mentions,
        }
    }

    /// The name that it was defined under.
    pub fn name(&self) -> &str {
        &self.stored.name
    }

    /// Whether a change to this relation may change what the set means.
    pub fn uses(&self, relation: Oid) -> bool {
        self.relations.contains(&relation)
    }

    /// All rules and constraints.
    pub fn all_rules(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.rules.iter().enumerate().map(|(index, rule)| (RuleId::new(index), rule))
    }

    /// The rules of the text, in its order.
    pub fn written(&self) -> impl Iterator<Item = (RuleId, &Rule)> {
        self.all_rules().take_while(|(_, rule)| rule.origin == Origin::Written)
    }

    /// The table of a literal.
    pub fn table(&self, literal: &Literal) -> &Table {
        &self.tables[literal.table]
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
        let in_rules = self.written().flat_map(|(_, rule)| rule.expressions());
        let in_costs = self.tables.iter().flat_map(|table| &table.costs).map(|cost| &cost.value);
        in_rules.chain(in_costs).flat_map(Expr::calls).collect()
    }

    /// The views that the written rules name or read.
    pub fn views(&self) -> impl Iterator<Item = Oid> {
        views(&self.rules)
    }

    /// Whether a change can break a written rule unforeseen: through a function that may read tables, or `STORED`.
    pub fn reads_unseen(&self) -> bool {
        self.written().any(|(_, rule)| {
            let is_stored =
                |literal: &Literal| literal.is_fixed && literal.watch().is_none() && literal.query().is_none();
            rule.literals.iter().any(is_stored)
                || rule.queries().any(|(_, query)| query.is_stored)
                || !rule.unseen_calls().is_empty()
        })
    }

    /// A rule with a query that would have to follow any change of a table, and not just those of heads.
    pub fn needs_heads(&self) -> Option<&Rule> {
        let reads_as_repaired = |rule: &&Rule| {
            let mut watches = rule.literals.iter().filter_map(Literal::watch);
            watches.any(|watch| rule.literals[watch.query].query().is_some_and(|query| !query.is_stored))
        };
        self.rules.iter().find(reads_as_repaired)
    }

    /// Whether some condition may tell apart two values of a column that its type holds equal, as `k::text` can.
    pub fn minds_spelling(&self, table: usize, column: usize) -> bool {
        let ty = &self.tables[table].columns[column].ty;
        self.rules.iter().any(|rule| {
            let is_column = |slot: Slot| slot.column == column && rule.literals[slot.literal].table == table;
            let residuals = rule.literals.iter().filter_map(Literal::watch).flat_map(|watch| &watch.residual);

            let mut conditions = rule.all_conditions().chain(residuals);
            conditions
                .any(|condition| condition.expr.slots().any(is_column) && !condition.reads_by_value(ty, is_column))
        })
    }

    /// Whether the action of some foreign key, or a part of a compound action, changes a table.
    pub fn cascades_to(&self, table: usize) -> bool {
        let mut native = self.rules.iter().filter(|rule| rule.origin != Origin::Written);
        native.any(|rule| rule.actions.iter().any(|action| rule.literals[action.literal].table == table))
    }

    /// Whether a written rule can come to be violated when a table gains a row or, if `lost`, loses one.
    pub fn has_literal(&self, table: usize, lost: bool) -> bool {
        self.written().any(|(_, rule)| rule.woken_by(table, lost).next().is_some())
    }

    /// Where to keep the plan of a statement that writes so many rows, if planning it would take longer than that.
    pub fn plans_for(&self, rows: usize) -> Option<&KeptPlan> {
        const FEW_ROWS: usize = 8;
        (rows <= FEW_ROWS && index::are_enabled()).then_some(&self.write_plans)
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

/// The views that some rules read.
fn views(rules: &[Rule]) -> impl Iterator<Item = Oid> {
    rules.iter().flat_map(Rule::queries).flat_map(|(_, query)| query.views.iter().copied())
}

/// Runs `work`, and names a rule set in its errors.
pub fn within_set<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    report::amend(work, |report| report.name(&format!("rule set \"{name}\"")))
}
