//! Plans as SQL. Every name is quoted, and values travel in batches.

use super::{FEW, Step, Want};
use crate::ids::{LiteralId, Literals};
use crate::ir::shape::Excess;
use crate::ir::{Condition, Query, Rule, Set, Table};
use crate::pg::expr::{Expr, Slot};
use crate::pg::{Type, types};

/// The name of the batch that a query reads. Its columns are `c0`, `c1` and so on.
pub const BATCH: &str = "aic_batch";

/// The query's name for the row of a literal.
pub fn alias(literal: LiteralId) -> String {
    format!("t{}", literal.index())
}

/// The place and the kept columns of a literal's row.
pub fn row(table: &Table, literal: LiteralId) -> String {
    let alias = alias(literal);
    let place = match table.hides_places {
        true => format!("'{}'::pg_catalog.oid, '(0,0)'::pg_catalog.tid", table.oid.to_u32()),
        false => format!("{alias}.tableoid, {alias}.ctid"),
    };
    table.kept_columns().fold(place, |row, column| format!("{row}, {alias}.{}", column.quoted))
}

/// The types of [`row`].
pub fn row_types(table: &Table) -> impl Iterator<Item = Type> {
    [types::OID, types::TID].map(Type::plain).into_iter().chain(table.kept_columns().map(|column| column.ty))
}

/// Writes the parts of one rule.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub set: &'a Set,
    pub rule: &'a Rule,
    /// The columns that come from the batch, after the one that numbers its rows.
    inputs: &'a [(Slot, Type)],
    /// Whether it writes the rule's one query for all violations, in which subqueries stand where they are used.
    is_whole: bool,
    /// The queries that are computed for all groups at once.
    pub(super) grouped: Literals,
    /// The shape of the rule, if the batch has its suspects, each with a count as its first column.
    pub excess: Option<&'a Excess>,
    /// Whether it keeps the planner from seeing which columns it reads.
    is_opaque: bool,
}

impl<'a> Writer<'a> {
    /// A writer for a query in which each literal has its own table.
    pub fn new(set: &'a Set, rule: &'a Rule) -> Self {
        Self { set, rule, inputs: &[], is_whole: true, grouped: Literals::NONE, excess: None, is_opaque: false }
    }

    /// The same, with these correlated aggregates computed in one pass each.
    pub fn grouping(self, grouped: Literals) -> Self {
        Self { grouped, ..self }
    }

    /// The same, for a batch with the suspects of this shape.
    pub fn counting(self, excess: &'a Excess) -> Self {
        Self { excess: Some(excess), ..self }
    }

    /// The same, with columns for which the planner neither takes an index nor believes one that is unique.
    pub fn opaque(self) -> Self {
        Self { is_opaque: true, ..self }
    }

    /// A writer for a query that gets these columns from its batch.
    pub(super) fn over(set: &'a Set, rule: &'a Rule, inputs: &'a [(Slot, Type)]) -> Self {
        Self { inputs, is_whole: false, ..Self::new(set, rule) }
    }

    /// The table of a literal.
    pub fn table(self, literal: LiteralId) -> &'a Table {
        self.set.table(&self.rule.literals[literal])
    }

    /// A column of a literal.
    pub fn column(self, slot: Slot) -> String {
        if let Some(input) = self.inputs.iter().position(|input| input.0 == slot) {
            return format!("{BATCH}.c{}", input + 1);
        }

        let alias = alias(slot.literal);
        match self.rule.literals[slot.literal].query() {
            None => {
                let column = format!("{alias}.{}", self.table(slot.literal).columns[slot.column].quoted);
                if self.is_opaque { format!("COALESCE({column}, {column})") } else { column }
            }
            Some(query) => {
                let inlined = self.is_whole.then(|| self.inlined(slot.literal, query, slot.column)).flatten();
                inlined.unwrap_or_else(|| format!("{alias}.c{}", slot.column))
            }
        }
    }

    /// An expression, in parentheses.
    pub fn expr(self, expr: &Expr) -> String {
        expr.sql(|slot| self.column(slot))
    }

    /// The conditions joined by `AND`.
    pub fn all<'c>(self, conditions: impl IntoIterator<Item = &'c Condition>) -> String {
        let stated = conditions.into_iter().filter(|condition| !condition.implied);
        let parts: Vec<String> = stated.map(|condition| self.expr(&condition.expr)).collect();
        if parts.is_empty() { "true".into() } else { parts.join(" AND ") }
    }

    /// A literal's table, without an alias.
    pub fn relation(self, literal: LiteralId) -> String {
        let own = &self.rule.literals[literal];
        match &own.only {
            Some(only) => format!("ONLY {}", only.sql),
            None => self.table(literal).relations[own.relation].sql.clone(),
        }
    }

    /// A literal's table with its alias.
    pub fn source(self, literal: LiteralId) -> String {
        format!("{} {}", self.relation(literal), alias(literal))
    }

    /// The place and the kept columns of a literal's row.
    pub fn row(self, literal: LiteralId) -> String {
        row(self.table(literal), literal)
    }

    /// `SELECT what` for each violation. With `suspects`, only for those in which that condition on the batch holds.
    pub fn violations(self, what: &str, suspects: Option<&str>) -> String {
        let batch = suspects.map(|_| BATCH.to_owned());
        let sources: Vec<String> = batch.into_iter().chain(self.rule.positives().map(|own| self.source(own))).collect();
        let mut from = if sources.is_empty() { "(SELECT) nothing".into() } else { sources.join(" CROSS JOIN ") };
        let mut filter = self.all(&self.rule.conditions);
        filter.extend(suspects.map(|suspects| format!(" AND {suspects}")));

        for (literal, query) in self.rule.queries() {
            let (source, condition) = self.joined(literal, query);
            from += &source;
            filter.extend(condition.map(|condition| format!(" AND {condition}")));
        }
        for literal in self.rule.negatives() {
            let source = self.source(literal);
            let matches = self.all(&self.rule.literals[literal].conditions);

            // postgres_fdw sends outer joins to its server, but not anti-joins.
            if self.table(literal).is_foreign {
                from += &format!(" LEFT JOIN {source} ON {matches}");
                filter += &format!(" AND {}.ctid IS NULL", alias(literal));
            } else {
                filter += &format!(" AND NOT EXISTS (SELECT FROM {source} WHERE {matches})");
            }
        }
        format!("SELECT {what} FROM {from} WHERE {filter}")
    }
}

/// The query of a step: the number of a batch's row, and unless [`Want::Any`] a row or result that matches it.
pub fn step(set: &Set, rule: &Rule, step: &Step, want: Want) -> String {
    let writer = Writer::over(set, rule, &step.inputs);
    let matches = writer.all(&step.checks);
    if let Some(query) = rule.literals[step.literal].query() {
        return format!("{} WHERE {matches}", results(writer, step.literal, query, &query.select, ""));
    }

    let source = writer.source(step.literal);
    let row = writer.row(step.literal);
    if let Some((literal, conditions)) = &step.through
        && let Some(query) = rule.literals[*literal].query()
    {
        let (results, narrowing) = (writer.lateral(*literal, query, &query.select, ""), writer.all(conditions));
        return format!(
            "SELECT {BATCH}.c0, {row} FROM {BATCH} CROSS JOIN {source} {results} WHERE {matches} AND {narrowing}"
        );
    }

    match want {
        Want::All => format!("SELECT {BATCH}.c0, {row} FROM {BATCH} JOIN {source} ON {matches}"),
        Want::Any => format!("SELECT {BATCH}.c0 FROM {BATCH} WHERE EXISTS (SELECT FROM {source} WHERE {matches})"),
        Want::Few => format!(
            "SELECT {BATCH}.c0, few.* FROM {BATCH}, LATERAL (SELECT {row} FROM {source} WHERE {matches} LIMIT {FEW}) few"
        ),
    }
}

/// The number of a batch's row with each result that a query has for it.
pub fn results(writer: Writer, literal: LiteralId, query: &Query, select: &Expr, with: &str) -> String {
    let outputs: String = writer.outputs(literal).iter().map(|output| format!(", {output}")).collect();
    format!("SELECT {BATCH}.c0{outputs} FROM {BATCH} {}", writer.lateral(literal, query, select, with))
}
