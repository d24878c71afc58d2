//! The violations of a limit on a count, from one grouped pass for the keys that have enough rows.
//!
//! The suspects then go to the rule's own query as a batch, so that the planner knows how few they are.

use super::{Batched, COUNT, Scanner, explain};
use crate::error::Result;
use crate::ids::LiteralId;
use crate::ir::shape::{Excess, Rank, Rest};
use crate::pg::expr::Expr;
use crate::pg::query::{Batch, Query};
use crate::pg::runtime::Runtime;
use crate::pg::{Type, Value, names, types};
use crate::plan::sql::{self, BATCH, Writer};
use crate::plan::{self, Statement};

/// Under a higher limit the keys are so few that grouping them is fast.
const LARGEST_WALKED_LIMIT: usize = 100;

impl Scanner<'_> {
    /// A writer that starts from the keys with enough rows, if the rule has that shape and the planner finds it cheaper.
    pub(super) fn counting_writer<'r>(&self, plain: Writer<'r>) -> Result<Option<Writer<'r>>> {
        let Some(shape) = plan::excess(self.set, plain.rule) else { return Ok(None) };

        // A key without rows has no group.
        if shape.bound.holds(&Runtime::default(), 0) {
            return Ok(None);
        }

        let cost = |query: &str| explain::plan(query, &[]).map(|plan| plan.cost);
        Ok((cost(&full_keys(plain, shape))? < cost(&plain.violations(COUNT, None))?).then(|| plain.counting(shape)))
    }

    /// Like [`Self::select_by`], for a [`Self::counting_writer`].
    pub(super) fn select_excess(
        &mut self,
        writer: Writer,
        shape: &Excess,
        (what, tail): (&str, &str),
        result: &[Type],
        sink: impl FnMut(&mut [Value]) -> Result<()>,
    ) -> Result<()> {
        let count = Type::plain(types::INT8);
        let mut types = Vec::from_iter([count].into_iter().chain(shape.keys.iter().map(|key| key.own.ty)));
        let mut batch = self.full_keys(writer, shape, &types)?;

        let _settings = self.settings(writer.rule);
        let relation = writer.relation(writer.rule.positives().next().unwrap_or(shape.watch));
        let mut condition = has_key(writer, shape, false);
        let by_place = match &shape.rest {
            Rest::Ahead(rank) => Some((rank.literal, ranked_rows(writer, shape, rank))),
            Rest::Unlisted(literal) => Some((*literal, unlisted_rows(writer, shape, *literal))),
            Rest::All | Rest::Other => None,
        };
        if let Some((literal, rows)) = by_place {
            let key_types =
                std::mem::replace(&mut types, vec![count, Type::plain(types::OID), Type::plain(types::TID)]);
            let keys = std::mem::replace(&mut batch, Batch::new(BATCH, &types));
            let statement = Statement::new(rows);
            let budget = self.budget;

            let job = Batched { statement: &statement, relation: &relation, types: &key_types, batch: keys };
            self.run_once(job, &types, |row| {
                batch.add(row);
                budget.tick()
            })?;

            let (row, equals) = (sql::alias(literal), "OPERATOR(pg_catalog.=)");
            condition = format!("{row}.tableoid {equals} {BATCH}.c1 AND {row}.ctid {equals} {BATCH}.c2");
        }

        let statement = Statement::new(writer.violations(what, Some(&condition)) + tail);
        self.run_once(Batched { statement: &statement, relation: &relation, types: &types, batch }, result, sink)
    }

    /// A count and the values of each key whose rows may be enough. The count is true where the rule reads it.
    fn full_keys(&mut self, writer: Writer, shape: &Excess, types: &[Type]) -> Result<Batch> {
        let (budget, mut batch) = (self.budget, Batch::new(BATCH, types));
        let mut add = |row: &mut [Value]| {
            batch.add(row);
            budget.tick()
        };

        let suspects = match (&shape.keys[..], fewest_rows(shape)) {
            ([key], Some(rows)) if shape.filters.is_empty() => {
                self.frequent_keys(writer.rule, (&key.own, &key.operation), rows)?
            }
            _ => None,
        };
        let _settings = self.settings(writer.rule);
        let Some(suspects) = suspects else {
            Query::read(&full_keys(writer, shape)).expect(types).each(add)?;
            return Ok(batch);
        };

        let (source, total) = (writer.source(shape.watch), count(writer, shape, "true"));
        let statement = Statement::new(match shape.rest {
            Rest::All => format!("SELECT (SELECT {total} FROM {source} WHERE {}), c1 FROM {BATCH}", suspects.condition),
            _ => format!("SELECT 0::pg_catalog.int8, c1 FROM {BATCH}"),
        });
        let relation = writer.relation(shape.watch);
        let job = Batched { statement: &statement, relation: &relation, types: &suspects.types, batch: suspects.batch };
        self.run_once(job, types, &mut add)?;
        Ok(batch)
    }
}

/// How many rows a key must have for a violation, unless that is very many.
fn fewest_rows(shape: &Excess) -> Option<usize> {
    let runtime = Runtime::default();
    let is_enough = |&rows: &usize| shape.bound.holds(&runtime, rows);

    // A row is not ahead of itself.
    let is_uncounted = matches!(&shape.rest, Rest::Ahead(rank) if !rank.counts_ties);
    (1..=LARGEST_WALKED_LIMIT).find(is_enough).map(|rows| rows + usize::from(is_uncounted))
}

/// The count of the rows for which `filter` holds too.
fn count(writer: Writer, shape: &Excess, filter: &str) -> String {
    let (own_filter, value) = &shape.counted;
    let value = value.as_ref().map_or("*".into(), |value| writer.expr(value));
    let own_filter = own_filter.as_ref().map_or("true".into(), |own| writer.expr(own));
    format!("pg_catalog.count({value}) FILTER (WHERE {own_filter} AND {filter})")
}

/// The query for the count and the values of each key whose rows are enough for the bound.
fn full_keys(writer: Writer, shape: &Excess) -> String {
    let total = count(writer, shape, "true");
    let keys = Vec::from_iter(shape.keys.iter().map(|key| writer.expr(&key.own)));
    let outputs: String = keys.iter().map(|key| format!(", {key}")).collect();
    let groups = if keys.is_empty() { "()".into() } else { keys.join(", ") };

    let (source, filters) = (writer.source(shape.watch), writer.all(&shape.filters));
    let is_enough = shape.bound.sql(&total);
    format!("SELECT {total}{outputs} FROM {source} WHERE {filters} GROUP BY {groups} HAVING {is_enough}")
}

/// That the rule's rows, or with `is_counted` a counted row, have the key of a row of the batch.
fn has_key(writer: Writer, shape: &Excess, is_counted: bool) -> String {
    let mut condition = String::from("true");
    for (key, number) in shape.keys.iter().zip(1..) {
        let mut sides = [format!("{BATCH}.c{number}"), writer.expr(if is_counted { &key.own } else { &key.outer })];
        if !key.is_own_left {
            sides.reverse();
        }
        condition += &format!(" AND {} {} {}", sides[0], names::operator(key.operation.operator), sides[1]);
    }
    condition
}

/// The query for the count and the place of each row of the batch's keys that has too many ahead of it.
fn ranked_rows(writer: Writer, shape: &Excess, rank: &Rank) -> String {
    let sorted = |term: &Expr| format!("{}{}", writer.expr(term), if rank.descending { " DESC" } else { "" });
    let order = Vec::from_iter(rank.terms.iter().map(sorted)).join(", ");
    let keys = Vec::from_iter((1..=shape.keys.len()).map(|number| format!("{BATCH}.c{number}"))).join(", ");
    let partition = if keys.is_empty() { keys } else { format!("PARTITION BY {keys}") };
    let last = if rank.counts_ties { "CURRENT ROW" } else { "1 PRECEDING" };
    let window = format!("{partition} ORDER BY {order} GROUPS BETWEEN UNBOUNDED PRECEDING AND {last}");

    let (row, source) = (sql::alias(shape.watch), writer.source(shape.watch));
    let total = count(writer, shape, &writer.all(&shape.filters));
    let is_ranked = format!("{} IS DISTINCT FROM NULL", writer.expr(&rank.terms[0]));
    format!(
        "SELECT * FROM (SELECT {total} OVER ({window}) AS total, {row}.tableoid, {row}.ctid \
         FROM {BATCH} JOIN {source} ON {} WHERE {is_ranked}) ranked WHERE {}",
        has_key(writer, shape, true),
        shape.bound.sql("ranked.total")
    )
}

/// The query for the place of each row of the batch's keys that the rule's query does not list.
///
/// That query reads its key from the batch, so the server runs it once a key and not once a row.
fn unlisted_rows(writer: Writer, shape: &Excess, literal: LiteralId) -> String {
    let column = |slot| match shape.keys.iter().position(|key| key.outer.column == Some(slot)) {
        Some(at) => format!("{BATCH}.c{}", at + 1),
        None => writer.column(slot),
    };
    let is_listed: String = writer.rule.queries().map(|(_, query)| query.select.sql(column)).collect();

    let (row, source) = (sql::alias(literal), writer.source(literal));
    format!(
        "SELECT {BATCH}.c0, unlisted.* FROM {BATCH}, LATERAL (SELECT {row}.tableoid, {row}.ctid FROM {source} \
         WHERE {} AND NOT {is_listed} OFFSET 0) unlisted",
        has_key(writer, shape, false)
    )
}
