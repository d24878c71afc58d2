//! A subquery, a view or a function as an item of a rule.
//!
//! Each is a lateral relation with columns `c0`, `c1` and so on. A subquery inside an expression is
//! one with one row and one column, so no other expression of a rule holds a query.

use super::Condition;
use crate::ids::{LiteralId, Literals};
use crate::pg::expr::{Expr, Slot};
use crate::pg::runtime::Method;
use crate::pg::summary::SortKey;
use crate::pg::{Oid, Type};

/// What the rows of a query come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// One result for each row that matches its literal.
    Rows,
    /// One result without columns if no row matches its literal.
    NoRows,
    /// One result, which is the value of an expression.
    Scalar,
}

/// A query of a rule.
#[derive(Clone)]
pub struct Query {
    /// The expression of [`Form::Scalar`], or else `EXISTS (query)`.
    pub select: Expr,
    pub form: Form,
    /// The name and the type of each column.
    pub columns: Vec<(String, Type)>,
    /// What it and its literal's conditions read of other literals, ascending.
    pub inputs: Vec<(Slot, Type)>,
    /// The view that its literal names, which has the same columns.
    pub named_view: Option<Oid>,
    /// The views that it reads, also through others.
    pub views: Vec<Oid>,
    /// Whether it is a function whose one column also stands for its row.
    pub is_call: bool,
    /// Whether it reads the tables as they stand before the repair.
    pub is_stored: bool,
    pub reading: Reading,
    pub grouped: Option<Grouped>,
    pub tally: Option<Tally>,
}

/// What the changes of a repair can do to a query.
#[derive(Clone)]
pub enum Reading {
    /// Nothing.
    Fixed,
    Followed(Followed),
    /// They can change it in a way that cannot be followed, as this sentence says.
    Refused(String),
}

/// A query that reads one table which the repair can change.
#[derive(Clone)]
pub struct Followed {
    /// The literal for the rows of that table.
    pub watch: LiteralId,
    /// Like [`Query::select`], with the `WITH` query [`Followed::STATE`] in that table's place.
    pub select: Expr,
    pub top: Option<Top>,
}

/// The order in which only the first rows of a followed query count. Its keys read the row of the watch.
#[derive(Clone)]
pub struct Top {
    pub keys: Vec<(SortKey<Expr>, Method)>,
    pub count: usize,
    /// Whether it matters which of two tied rows comes first.
    pub tells_ties_apart: bool,
    /// For `value IN (query)`, where the query gives a column of each of those rows: the value, and that column.
    pub listed: Option<[Slot; 2]>,
}

/// A query that adds up the rows of its one table, and that the rule only compares with a bound.
#[derive(Clone)]
pub struct Tally {
    /// The literal for the rows of that table.
    pub watch: LiteralId,
    pub total: Total,
    /// The `FILTER` of its aggregate.
    pub filter: Option<Expr>,
    /// The condition on it, which changes once at most as the total grows. [`Form::NoRows`] has none.
    pub bound: Option<Expr>,
}

/// What a [`Tally`] adds up. Its expressions read the row of the watch.
#[derive(Clone)]
pub enum Total {
    /// Whether there is any row.
    Exists,
    /// The rows that have a value, or all rows.
    Count(Option<Expr>),
    /// A value. With `or_zero` the sum of no values is 0 and not NULL.
    Sum { value: Expr, or_zero: bool },
}

/// A correlated aggregate as one pass over all of its groups.
#[derive(Clone)]
pub struct Grouped {
    /// `EXISTS` of the query without its correlation, with a further column for each key.
    pub groups: Expr,
    /// `EXISTS` of the query over no rows.
    pub empty: Expr,
    /// The operator of `key = value` for each key, and that value.
    pub keys: Vec<(Oid, Expr)>,
}

/// The rows of one table that a query may read. Its literal's conditions are the equalities and filters.
#[derive(Clone)]
pub struct Watch {
    pub query: LiteralId,
    /// The query's other conditions on those rows.
    pub residual: Vec<Condition>,
}

impl Tally {
    /// Whether a row can only add one to it.
    pub fn is_count(&self) -> bool {
        !matches!(self.total, Total::Sum { .. })
    }
}

impl Followed {
    /// The name of the table as a repair would leave it.
    pub const STATE: &str = "aic_state";
}

impl Query {
    /// The literals whose rows it needs.
    pub fn needs(&self) -> Literals {
        self.inputs.iter().map(|input| input.0.literal).collect()
    }

    /// How it is followed, if it is.
    pub fn followed(&self) -> Option<&Followed> {
        match &self.reading {
            Reading::Followed(followed) => Some(followed),
            _ => None,
        }
    }
}
