//! The syntax tree of a rule set. Every span points into [`RuleSet::source`].

use std::fmt;

use crate::quote_name;

/// A range of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Span {
    /// The first byte.
    pub start: usize,
    /// The byte after the last.
    pub end: usize,
}

impl Span {
    /// The text that this span covers in the source it came from.
    pub fn of(self, source: &str) -> &str {
        &source[self.start..self.end]
    }
}

/// An SQL identifier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    /// The name, folded or unquoted as in SQL, but not truncated.
    pub text: String,
    /// Where it is written, with its quotes.
    pub span: Span,
}

/// A table's name as written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableName {
    /// The schema, if one is given.
    pub schema: Option<Name>,
    /// The table.
    pub name: Name,
}

impl TableName {
    /// Where the name is written, with its schema.
    pub fn span(&self) -> Span {
        let start = self.schema.as_ref().unwrap_or(&self.name).span.start;
        Span { start, end: self.name.span.end }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", quote_name(&schema.text))?;
        }
        f.write_str(&quote_name(&self.name.text))
    }
}

/// `column = expr`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Assignment {
    /// A column of the literal's table.
    pub column: Name,
    /// The expression: balanced, never empty, and without a leading or trailing comment.
    pub value: Span,
}

/// A kind of change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Op {
    /// Remove a row.
    Delete,
    /// Add a row.
    Insert,
    /// Change some columns of a row.
    Update,
}

impl Op {
    /// Every kind of change.
    pub const ALL: [Op; 3] = [Op::Delete, Op::Insert, Op::Update];

    /// The word for it in a repair document.
    pub fn name(self) -> &'static str {
        match self {
            Op::Delete => "delete",
            Op::Insert => "insert",
            Op::Update => "update",
        }
    }
}

/// Where a literal's rows come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The table or view that [`Literal::table`] names.
    Table,
    /// A query, without its outer parentheses. It is balanced, as an expression is.
    Query(Span),
    /// A function call, with any `WITH ORDINALITY` and without the alias.
    Call(Span),
}

/// A pattern for a row that is there or, if negated, is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Literal {
    /// Whether it stands for "no row matches".
    pub negated: bool,
    /// Whether it came from the head of a revision rule.
    pub in_head: bool,
    /// Whether it reads the tables as they stand before the repair.
    pub stored: bool,
    /// Where its rows come from.
    pub source: Source,
    /// The table, or a call's function, or a query's alias.
    pub table: TableName,
    /// The alias, if one is given. A query or a call always has one.
    pub alias: Option<Name>,
    /// The column names or definitions after a query's or a call's alias, with their parentheses.
    pub columns: Option<Span>,
    /// The `column = expr` pairs in its parentheses.
    pub matches: Vec<Assignment>,
    /// The `WHERE` in its parentheses.
    pub filter: Option<Span>,
    /// The literal, with its `NOT`, `IN`, `OUT` or `STORED`.
    pub span: Span,
}

impl Literal {
    /// The name it goes by: its alias, or else its table's.
    pub fn name(&self) -> &str {
        &self.alias.as_ref().unwrap_or(&self.table.name).text
    }
}

/// Where a deleted row goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Into {
    /// `DELETE t INTO archive`: its values are inserted into this table.
    Archive(TableName),
    /// `MERGE b INTO a`: the rows that refer to it come to refer to another.
    Merge {
        /// The index in [`Rule::literals`] of the row that stays.
        literal: usize,
        /// The reference as written, only where it names the literal by its table.
        reference: Option<TableName>,
    },
}

/// One alternative of a rule's head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Action {
    /// The kind of change.
    pub op: Op,
    /// The index in [`Rule::literals`] of the literal that it changes.
    pub literal: usize,
    /// The reference as written, only where it names the literal by its table.
    pub reference: Option<TableName>,
    /// An `INSERT`'s own values, or an `UPDATE`'s new ones.
    pub values: Vec<Assignment>,
    /// What makes a deletion a compound action.
    pub into: Option<Into>,
    /// The action, or the head fact that it stands for.
    pub span: Span,
}

/// An active integrity constraint, or a revision rule translated to one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The given name, or `rule_<position>`.
    pub name: String,
    /// The statement with its label, without the semicolon and outer comments.
    pub span: Span,
    /// The body in the order of the text, so a revision rule's head facts come first. Never empty.
    pub literals: Vec<Literal>,
    /// The rule's `WHERE`.
    pub condition: Option<Span>,
    /// The head.
    pub actions: Vec<Action>,
    /// Whether it was written as a revision rule.
    pub revision: bool,
}

/// A `COST` statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cost {
    /// The kind of change that it prices.
    pub op: Op,
    /// The table.
    pub table: TableName,
    /// The columns whose update it prices. Empty if it lists none.
    pub columns: Vec<Name>,
    /// An expression over the table's row.
    pub value: Span,
    /// The statement.
    pub span: Span,
}

/// A parsed rule text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSet {
    /// The text, with the byte-order marks and no-break spaces between its tokens made plain.
    pub source: String,
    /// The rules, in order.
    pub rules: Vec<Rule>,
    /// The `COST` statements, in order.
    pub costs: Vec<Cost>,
}
