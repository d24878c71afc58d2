//! The SQL of a rule's subqueries, views and functions.

use super::sql::{BATCH, Writer, alias};
use crate::ids::LiteralId;
use crate::ir::shape::Rest;
use crate::ir::{Followed, Form, Grouped, Query};
use crate::pg::expr::Expr;
use crate::pg::names;

/// The name of the batch that holds, for each numbered case, the rows that a followed query reads.
pub const ROWS: &str = "aic_rows";

/// `(c0, c1, …)`, or nothing for no columns.
fn column_list(count: usize) -> String {
    let columns: Vec<String> = (0..count).map(|column| format!("c{column}")).collect();
    if count == 0 { String::new() } else { format!(" ({})", columns.join(", ")) }
}

fn group_alias(literal: LiteralId) -> String {
    format!("g{}", literal.index())
}

impl Writer<'_> {
    /// `select` under the literal's alias.
    fn named(self, literal: LiteralId, query: &Query, select: &Expr) -> String {
        format!("{} {}{}", select.query_sql(|slot| self.column(slot)), alias(literal), column_list(query.columns.len()))
    }

    /// The condition of a query of [`Form::NoRows`].
    fn no_rows(self, literal: LiteralId, query: &Query, select: &Expr) -> String {
        let matches = self.all(&self.rule.literals[literal].conditions);
        format!("NOT EXISTS (SELECT FROM {} WHERE {matches})", self.named(literal, query, select))
    }

    /// The columns of a query that its rule reads.
    pub fn outputs(self, literal: LiteralId) -> Vec<String> {
        self.rule.literals[literal]
            .relevant
            .iter()
            .map(|&column| self.column(crate::pg::expr::Slot::new(literal, column)))
            .collect()
    }

    /// A lateral join with the results of a query, for which `select` stands. `with` goes before it.
    pub fn lateral(self, literal: LiteralId, query: &Query, select: &Expr, with: &str) -> String {
        let results = match query.form {
            Form::Scalar => format!("SELECT {} AS c0", self.expr(select)),
            Form::NoRows => format!("SELECT WHERE {}", self.no_rows(literal, query, select)),
            Form::Rows => {
                let matches = self.all(&self.rule.literals[literal].conditions);
                format!(
                    "SELECT {} FROM {} WHERE {matches}",
                    self.outputs(literal).join(", "),
                    self.named(literal, query, select)
                )
            }
        };
        format!("CROSS JOIN LATERAL ({with}{results}) {}", alias(literal))
    }

    /// The `WITH` that gives a followed query the rows of one case of the batch.
    pub fn state(self, followed: &Followed) -> String {
        let watch = &self.rule.literals[followed.watch];
        let column = |(&column, number): (&usize, usize)| {
            format!("c{number} AS {}", self.set.table(watch).columns[column].quoted)
        };
        let columns: Vec<String> = watch.relevant.iter().zip(1..).map(column).collect();

        let rows = format!("SELECT {} FROM {ROWS} WHERE c0 OPERATOR(pg_catalog.=) {BATCH}.c0", columns.join(", "));
        format!("WITH {} AS NOT MATERIALIZED ({rows}) ", Followed::STATE)
    }

    /// A column of a query in the rule's query for all violations, unless it is a plain column there.
    pub(super) fn inlined(self, literal: LiteralId, query: &Query, column: usize) -> Option<String> {
        match self.excess.map(|excess| &excess.rest) {
            Some(Rest::All | Rest::Ahead(_)) => return Some(format!("{BATCH}.c0")),
            Some(Rest::Unlisted(_)) => return Some("false".into()),
            // Reading the batch keeps the planner from running it for rows that are no suspects.
            Some(Rest::Other) if query.form == Form::Scalar => {
                return Some(format!("(CASE WHEN {BATCH}.c0 IS NOT NULL THEN {} END)", self.expr(&query.select)));
            }
            _ => {}
        }

        let Some(grouped) = query.grouped.as_ref().filter(|_| self.grouped.has(literal)) else {
            return (query.form == Form::Scalar).then(|| self.expr(&query.select));
        };

        // A key with no rows has no group, and gets what the query makes of none.
        let (groups, width) = (group_alias(literal), query.columns.len());
        let empty = format!(
            "(SELECT c{column} FROM {} empty{})",
            grouped.empty.query_sql(|_| String::new()),
            column_list(width)
        );
        Some(format!("(CASE WHEN {groups}.found THEN {groups}.c{column} ELSE {empty} END)"))
    }

    /// What a query adds to the `FROM` and to the `WHERE` of the rule's query for all violations.
    pub(super) fn joined(self, literal: LiteralId, query: &Query) -> (String, Option<String>) {
        if self.excess.is_some_and(|excess| !matches!(excess.rest, Rest::Other)) {
            return (String::new(), None);
        }

        let matches = || Some(self.all(&self.rule.literals[literal].conditions));
        match (query.form, query.grouped.as_ref().filter(|_| self.grouped.has(literal))) {
            (_, Some(grouped)) => (self.groups(literal, query, grouped), matches()),
            (Form::Rows, _) => {
                (format!(" CROSS JOIN LATERAL {}", self.named(literal, query, &query.select)), matches())
            }
            (Form::NoRows, _) => (String::new(), Some(self.no_rows(literal, query, &query.select))),
            (Form::Scalar, _) => (String::new(), None),
        }
    }

    fn groups(self, literal: LiteralId, query: &Query, grouped: &Grouped) -> String {
        let (name, width) = (group_alias(literal), query.columns.len());
        let positions: Vec<String> = (1..=grouped.keys.len()).map(|key| (width + key).to_string()).collect();
        let ungrouped = grouped.groups.query_sql(|_| String::new());
        let groups = format!("{} GROUP BY {})", &ungrouped[..ungrouped.len() - 1], positions.join(", "));

        let equality = |((operator, value), column): (&(_, Expr), usize)| {
            format!("{name}.c{column} {} {}", names::operator(*operator), self.expr(value))
        };
        let on: Vec<String> = grouped.keys.iter().zip(width..).map(equality).collect();
        let columns = column_list(width + grouped.keys.len());
        format!(" LEFT JOIN (SELECT true AS found, * FROM {groups} grouped{columns}) {name} ON {}", on.join(" AND "))
    }
}
