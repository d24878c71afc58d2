//! Queries for the violations of shaped rules, in place of joins that can take time by the square of a group.

use super::groups::{KeyValues, join, numbered};
use super::{Batched, Found, Scanner, explain};
use crate::error::Result;
use crate::ir::shape::{FIRST, Lack, Overlap, SECOND};
use crate::pg::expr::{Expr, Slot};
use crate::pg::query::{Batch, Query};
use crate::pg::{Type, Value, types};
use crate::plan::sql::{self, BATCH, Writer};
use crate::plan::{self, Statement};

/// A rule whose own filter leaves less than this share of its table is better served by searches.
pub(super) const SELECTIVE: f64 = 0.02;

impl Scanner<'_> {
    /// Like [`Self::select_by`]. False, with nothing done, if the rule's shape offers no better way.
    pub(super) fn select_by_shape(
        &mut self,
        writer: Writer,
        what: &str,
        result: &[Type],
        tail: &str,
        sink: &mut impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<bool> {
        let rule = writer.rule;
        if let Some(shape) = plan::overlap(self.set, rule).filter(|_| writer.table(FIRST).has_places()) {
            self.select_swept(writer, shape, what, result, tail, sink)?;
            return Ok(true);
        }

        let Some(shape) = plan::lack(self.set, rule) else { return Ok(false) };
        let (source, filter) = (writer.source(shape.member), writer.all(&rule.conditions));
        let rows = |filter: &str| {
            explain::plan(&format!("SELECT FROM {source} WHERE {filter} OFFSET 0"), &[]).map(|plan| plan.rows)
        };
        if rows(&filter)? < SELECTIVE * rows("true")? {
            return Ok(false);
        }

        // As a batch, the keys tell the planner how few they are.
        let _settings = self.settings(rule);
        let mut keys: Vec<KeyValues> = Vec::new();
        let key_types = Vec::from_iter(shape.keys.iter().map(|key| key.expr.ty));
        Query::read(&lacking_keys(writer, shape)).expect(&key_types).each(|row| {
            keys.push(row.iter_mut().map(std::mem::take).collect());
            self.budget.tick()
        })?;

        let (types, batch) = numbered(&shape.keys, &keys);
        let join = join(writer, shape.member, &shape.keys, BATCH);
        let statement =
            Statement::new(format!("SELECT {what} FROM {BATCH} JOIN {source} ON {join} WHERE {filter}{tail}"));
        let relation = writer.relation(shape.member);
        self.run_once(Batched { statement: &statement, relation: &relation, types: &types, batch }, result, sink)?;
        Ok(true)
    }

    /// Finds the pairs by a sweep, and then reads them again by their places.
    fn select_swept(
        &mut self,
        writer: Writer,
        shape: &Overlap,
        what: &str,
        result: &[Type],
        tail: &str,
        sink: &mut impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let types = [types::OID, types::TID, types::OID, types::TID].map(Type::plain);
        let mut places = Vec::new();
        self.sweep(writer.rule, shape, |pair: &mut [Found]| {
            places.push([pair[0].place, pair[1].place]);
            Ok(())
        })?;

        let mut batch = Batch::new(BATCH, &types);
        for [a, b] in places {
            self.budget.tick()?;
            batch.add(&[a.tableoid(), a.ctid(), b.tableoid(), b.ctid()]);
        }

        let at = |literal, first: usize| {
            let (alias, equals) = (sql::alias(literal), "OPERATOR(pg_catalog.=)");
            let place =
                format!("{alias}.tableoid {equals} {BATCH}.c{first} AND {alias}.ctid {equals} {BATCH}.c{}", first + 1);
            format!("JOIN {} ON {place}", writer.source(literal))
        };
        let query = format!("SELECT {what} FROM {BATCH} {} {}{tail}", at(FIRST, 0), at(SECOND, 2));
        let job =
            Batched { statement: &Statement::new(query), relation: &writer.relation(FIRST), types: &types, batch };
        self.run_once(job, result, sink)
    }
}

/// The query for the keys that have no wanted row.
fn lacking_keys(writer: Writer, shape: &Lack) -> String {
    let sql = |expr: &Expr| expr.sql(|slot| writer.column(Slot { literal: shape.member, ..slot }));
    let keys = Vec::from_iter(shape.keys.iter().map(|key| sql(&key.expr)));

    let stated = shape.wanted.iter().filter(|condition| !condition.implied);
    let wanted = stated.fold(String::from("true"), |all, condition| format!("{all} AND {}", sql(&condition.expr)));
    format!(
        "SELECT {} FROM {} GROUP BY {} HAVING pg_catalog.bool_or({wanted}) IS NOT TRUE",
        keys.join(", "),
        writer.source(shape.member),
        keys.join(", ")
    )
}
