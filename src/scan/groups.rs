//! The rows of a self-join's keys that may hold violations, one key after the other.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::shaped::SELECTIVE;
use super::{Batched, Found, Scanner, explain};
use crate::catalog::constraints::{self, UniqueKey};
use crate::error::Result;
use crate::ids::LiteralId;
use crate::ir::shape::{FIRST, Key, Keyed, Nulls, SECOND, SelfJoin, Term};
use crate::ir::{Condition, Rule, Table};
use crate::pg::expr::{Expr, Slot};
use crate::pg::query::{Batch, Query};
use crate::pg::runtime::Runtime;
use crate::pg::types::Shape;
use crate::pg::{Place, Type, Value, names, session, types};
use crate::plan::sql::{self, BATCH, Writer};
use crate::plan::{self, Statement};

/// So few rows on one side make few pairs, even with a large group on the other.
const FEW_ROWS: f64 = 32.0;

/// The values that a row has for some keys.
pub type KeyValues = SmallVec<[Value; 1]>;

/// Which keys are read.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// All in which two rows differ, and perhaps others.
    Disputed,
    /// These, each of which is there once.
    Only(&'a [KeyValues]),
}

/// A row of a key.
pub struct Member {
    pub place: Place,
    pub values: Vec<Value>,
    terms: SmallVec<[Value; 1]>,
}

/// The rows of one key that meet the filters of either literal.
#[derive(Default)]
pub struct Members {
    /// From the smallest to the greatest. Those with equal terms form a *part*.
    pub sorted: Vec<Member>,
    /// Where each part ends.
    pub ends: Vec<u32>,
    /// Those with a NULL that makes them fit no part.
    pub irregular: Vec<Member>,
}

impl Members {
    /// The rows of each part.
    pub fn parts(&self) -> impl Iterator<Item = &[Member]> + Clone {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.sorted[start as usize..end as usize])
    }

    fn add(&mut self, runtime: &Runtime, table: &Table, shape: &SelfJoin, found: Found) {
        let terms: SmallVec<[Value; 1]> =
            shape.terms.iter().map(|term| evaluate(runtime, table, &term.expr, found.values)).collect();
        let has = |nulls| shape.terms.iter().zip(&terms).any(|(term, value)| term.nulls == nulls && value.is_null());
        if !has(Nulls::Inert) {
            let list = if has(Nulls::Irregular) { &mut self.irregular } else { &mut self.sorted };
            list.push(Member {
                place: found.place,
                values: found.values.iter_mut().map(std::mem::take).collect(),
                terms,
            });
        }
    }

    fn sort(&mut self, runtime: &Runtime, shape: &SelfJoin) {
        let compare = |a: &Member, b: &Member| {
            session::check_interrupts();
            let by_term = |(term, (a, b)): (&Term, (&Value, &Value))| {
                let order = if a == b { Ordering::Equal } else { runtime.compare(term.order, a, b) };
                if term.descending { order.reverse() } else { order }
            };
            let mut orders = shape.terms.iter().zip(a.terms.iter().zip(&b.terms)).map(by_term);
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        self.sorted.sort_by(compare);

        for part in self.sorted.chunk_by(|a, b| compare(a, b).is_eq()) {
            self.ends.push(self.ends.last().unwrap_or(&0) + part.len() as u32);
        }
    }
}

/// An expression of either literal of a self-join, for a row with these kept values.
pub fn evaluate(runtime: &Runtime, table: &Table, expr: &Expr, values: &[Value]) -> Value {
    runtime.evaluate(expr, |slot| &values[table.position[slot.column]])
}

/// Whether conditions hold with these kept values for the two literals.
pub fn all_hold(runtime: &Runtime, table: &Table, conditions: &[Condition], rows: [&[Value]; 2]) -> bool {
    conditions.iter().all(|own| runtime.holds(&own.expr, |slot| &rows[slot.literal][table.position[slot.column]]))
}

/// The SQL of an expression of either literal, for the row of the first.
pub(super) fn of_first(writer: Writer, expr: &Expr) -> String {
    expr.sql(|slot| writer.column(Slot { literal: FIRST, ..slot }))
}

/// The SQL that says that the row of the first literal meets the filters of either.
pub(super) fn either_filter(writer: Writer, keyed: &Keyed) -> String {
    let all = |literal: LiteralId| {
        let stated = keyed.filters[literal].iter().filter(|filter| !filter.implied);
        stated.fold(String::from("true"), |all, filter| format!("{all} AND {}", of_first(writer, &filter.expr)))
    };
    if keyed.is_symmetric { all(FIRST) } else { format!("(({}) OR ({}))", all(FIRST), all(SECOND)) }
}

impl Scanner<'_> {
    /// Hands `sink` the rows of each key in which two rows may be a violation. Parallel workers may be running.
    pub fn each_group(
        &mut self,
        rule: &Rule,
        shape: &SelfJoin,
        scope: Scope,
        mut sink: impl FnMut(Members) -> Result<()>,
    ) -> Result<()> {
        let table = self.set.table(&rule.literals[FIRST]);
        let runtime = Runtime::default();
        let mut close = |mut members: Members| {
            members.sort(&runtime, shape);
            if members.ends.len() + members.irregular.len() > 1 { sink(members) } else { Ok(()) }
        };

        let mut members = Members::default();
        let mut current = None;
        self.members(rule, shape, scope, " ORDER BY 1", |key, found| {
            if current.replace(key) != Some(key) {
                close(std::mem::take(&mut members))?;
            }
            members.add(&runtime, table, shape, found);
            Ok(())
        })?;
        close(members)
    }

    /// Hands `sink` the rows of the keys in which two rows differ, and perhaps of others, in any order.
    pub fn disputed_rows(
        &mut self,
        rule: &Rule,
        shape: &SelfJoin,
        mut sink: impl FnMut(Found) -> Result<()>,
    ) -> Result<()> {
        self.members(rule, shape, Scope::Disputed, "", |_, found| sink(found))
    }

    /// Hands `sink` the rows that have one of `values` for some keys, and meet one of `filters` if there are any.
    pub fn rows_with(
        &mut self,
        rule: &Rule,
        keys: &[Key],
        filters: Option<&Keyed>,
        values: &[KeyValues],
        mut sink: impl FnMut(Found) -> Result<()>,
    ) -> Result<()> {
        self.require_all_rows(rule)?;
        let (types, batch) = numbered(keys, values);
        let writer = Writer::new(self.set, rule);
        let filter = filters.map_or("true".into(), |keyed| either_filter(writer, keyed));
        let query = select(writer, BATCH, &join(writer, FIRST, keys, BATCH), &filter);
        self.read_members(writer, query, Some((&types, batch)), |_, found| sink(found))
    }

    /// Hands `sink` every row of a self-join's table.
    pub fn all_rows(&self, rule: &Rule, mut sink: impl FnMut(Found) -> Result<()>) -> Result<()> {
        let literal = &rule.literals[FIRST];
        super::each_row(self.set.table(literal), literal.relation, |found| {
            self.budget.tick().and_then(|()| sink(found))
        })
    }

    /// How many rows the planner takes a rule's first table to have.
    pub fn estimated_rows(&self, rule: &Rule) -> Result<f64> {
        let first = rule.ids().find(|&own| rule.literals[own].query().is_none()).unwrap_or(FIRST);
        let relation = Writer::new(self.set, rule).relation(first);
        Ok(explain::plan(&format!("SELECT FROM {relation} OFFSET 0"), &[])?.rows)
    }

    /// The number of a rule's violations, if its shape tells it without a join.
    pub(super) fn count_by_shape(&mut self, rule: &Rule) -> Result<Option<i64>> {
        if let Some(shape) = plan::overlap(self.set, rule) {
            let mut count = 0;
            self.sweep(rule, shape, |_| {
                count += 1;
                Ok(())
            })?;
            return Ok(Some(count));
        }

        // Another server can count where its rows lie.
        let shape = plan::self_join(self.set, rule).filter(|_| !self.set.table(&rule.literals[FIRST]).is_foreign);
        match shape {
            Some(shape) if !self.has_selective_side(rule, shape)? => self.count_groups(rule, shape).map(Some),
            _ => Ok(None),
        }
    }

    /// Whether one literal's own filters leave so few rows that a join from those beats a pass over all keys.
    pub fn has_selective_side(&self, rule: &Rule, shape: &SelfJoin) -> Result<bool> {
        if shape.keyed.is_symmetric {
            return Ok(false);
        }

        let writer = Writer::new(self.set, rule);
        let rows = |literal: LiteralId| {
            let (source, filter) = (writer.source(literal), writer.all(&shape.keyed.filters[literal]));
            explain::plan(&format!("SELECT FROM {source} WHERE {filter} OFFSET 0"), &[]).map(|plan| plan.rows)
        };
        Ok(rows(FIRST)?.min(rows(SECOND)?) <= FEW_ROWS.min(SELECTIVE * self.estimated_rows(rule)?))
    }

    fn count_groups(&mut self, rule: &Rule, shape: &SelfJoin) -> Result<i64> {
        let table = self.set.table(&rule.literals[FIRST]);
        let runtime = Runtime::default();
        let budget = self.budget;
        let passing = |part: &[Member], literal: LiteralId| {
            let passes = |own: &&Member| all_hold(&runtime, table, &shape.keyed.filters[literal], [&own.values[..]; 2]);
            (if shape.keyed.is_symmetric { part.len() } else { part.iter().filter(passes).count() }) as i64
        };

        let mut count = 0;
        self.each_group(rule, shape, Scope::Disputed, |members| {
            for (earlier, later) in shape.orders() {
                let mut before = 0;
                for part in members.parts() {
                    count += before * passing(part, later);
                    before += passing(part, earlier);
                }
            }

            for (at, one) in members.irregular.iter().enumerate() {
                for other in members.sorted.iter().chain(&members.irregular[..at]) {
                    budget.tick()?;
                    let orders = [[&one.values[..], &other.values], [&other.values, &one.values]];
                    count +=
                        orders.into_iter().filter(|&rows| all_hold(&runtime, table, &rule.conditions, rows)).count()
                            as i64;
                }
            }
            Ok(())
        })?;
        Ok(count)
    }

    /// Hands `sink` rows with the numbers of their keys. `tail` ends the query.
    fn members(
        &mut self,
        rule: &Rule,
        shape: &SelfJoin,
        scope: Scope,
        tail: &str,
        sink: impl FnMut(i64, Found) -> Result<()>,
    ) -> Result<()> {
        self.require_all_rows(rule)?;
        let writer = Writer::new(self.set, rule);
        let keys = &shape.keyed.keys;
        let filter = either_filter(writer, &shape.keyed) + tail;

        if let Scope::Only(values) = scope {
            let (types, batch) = numbered(keys, values);
            let query = select(writer, BATCH, &join(writer, FIRST, keys, BATCH), &filter);
            return self.read_members(writer, query, Some((&types, batch)), sink);
        }

        // Only a damaged index lets its key repeat, and a join that relies on it would end at the first row.
        let is_unique = may_be_unique(writer.table(FIRST), keys);

        // Where a head copies values, most keys repeat by design.
        let repeats_offend = shape.smaller.is_some() || rule.actions.iter().all(|action| action.values.is_empty());
        if let [Key { expr, operation: Some(equality), .. }] = &keys[..]
            && shape.keyed.is_symmetric
            && repeats_offend
            && let Some(suspects) = self.frequent_keys(rule, (expr, equality), 2)?
            && !(is_unique && suspects.batch.len() > 0)
        {
            let query = select(writer, BATCH, &suspects.condition, &filter);
            return self.read_members(writer, query, Some((&suspects.types, suspects.batch)), sink);
        }

        let keyed = if is_unique { writer.opaque() } else { writer };
        let members = select(writer, "disputed", &join(keyed, FIRST, keys, "disputed"), &filter);
        let query = format!("WITH disputed AS MATERIALIZED ({}) {members}", disputed_keys(keyed, shape));
        self.read_members(writer, query, None, sink)
    }

    fn read_members(
        &mut self,
        writer: Writer,
        query: String,
        batch: Option<(&[Type], Batch)>,
        mut sink: impl FnMut(i64, Found) -> Result<()>,
    ) -> Result<()> {
        let result: Vec<Type> =
            [Type::plain(types::INT8)].into_iter().chain(sql::row_types(writer.table(FIRST))).collect();
        let budget = self.budget;
        let receive = |row: &mut [Value]| {
            budget.tick()?;
            sink(row[0].int().unwrap_or_default(), Found::of(&mut row[1..]))
        };

        let _settings = self.settings(writer.rule);
        let Some((types, batch)) = batch else {
            return Query::read(&query).expect(&result).each(receive);
        };
        let job = Batched { statement: &Statement::new(query), relation: &writer.relation(FIRST), types, batch };
        self.run_once(job, &result, receive)
    }

    /// The key that the most rows share, and their number.
    pub fn largest_group(&mut self, rule: &Rule, keyed: &Keyed) -> Result<(i64, Vec<Value>)> {
        let writer = Writer::new(self.set, rule);
        let keys: String = keyed.keys.iter().map(|key| format!(", {}", of_first(writer, &key.expr))).collect();
        let query = format!(
            "SELECT pg_catalog.count(*){keys} FROM {} WHERE {} GROUP BY (){keys} HAVING {} ORDER BY 1 DESC LIMIT 1",
            writer.source(FIRST),
            either_filter(writer, keyed),
            has_keys(writer, keyed),
        );

        let mut largest = (0, Vec::new());
        Query::read(&query).each(|row| {
            largest = (row[0].int().unwrap_or_default(), row[1..].to_vec());
            Ok(())
        })?;
        Ok(largest)
    }
}

/// The SQL that says that no key of the first literal's row is a NULL that agrees with nothing.
pub(super) fn has_keys(writer: Writer, keyed: &Keyed) -> String {
    let strict = keyed.keys.iter().filter(|key| !key.matches_null);
    strict.fold(String::from("true"), |all, key| {
        format!("{all} AND {} IS DISTINCT FROM NULL", of_first(writer, &key.expr))
    })
}

/// Whether a unique index may cover some keys.
fn may_be_unique(table: &Table, keys: &[Key]) -> bool {
    let is_covered = |own: &UniqueKey| {
        let number = |key: &Key| key.expr.column.map_or(0, |slot| table.columns[slot.column].number);
        keys.iter().any(|key| number(key) == own.column)
    };
    constraints::uniques(table.oid).iter().any(|index| index.keys.iter().all(is_covered))
}

/// The query for the rows that join a relation of numbered keys.
fn select(writer: Writer, keys: &str, join: &str, filter: &str) -> String {
    let (row, source) = (writer.row(FIRST), writer.source(FIRST));
    format!("SELECT {keys}.c0::pg_catalog.int8, {row} FROM {keys} JOIN {source} ON {join} WHERE {filter}")
}

/// A batch of numbered keys, and its types.
pub(super) fn numbered(keys: &[Key], values: &[KeyValues]) -> (Vec<Type>, Batch) {
    let types: Vec<Type> = [Type::plain(types::INT8)].into_iter().chain(keys.iter().map(|key| key.expr.ty)).collect();
    let mut batch = Batch::new(BATCH, &types);
    for (key, number) in values.iter().zip(0..) {
        session::check_interrupts();
        batch.add(&Vec::from_iter([Value::from_int(number)].into_iter().chain(key.iter().cloned())));
    }
    (types, batch)
}

/// The condition that a literal's row has the keys that `relation` has after their number.
pub(super) fn join(writer: Writer, literal: LiteralId, keys: &[Key], relation: &str) -> String {
    let mut join = String::from("true");
    for (key, number) in keys.iter().zip(1..) {
        let own = key.expr.sql(|slot| writer.column(Slot { literal, ..slot }));
        // Unlike IS NOT DISTINCT FROM, an equality of arrays can be hashed.
        join += &match key.matches_null {
            true => format!(" AND ARRAY[{own}] OPERATOR(pg_catalog.=) ARRAY[{relation}.c{number}]"),
            false => format!(" AND {own} {} {relation}.c{number}", names::operator(key.expr.ty.operators().equal)),
        };
    }
    join
}

/// The query for the keys whose rows may differ, numbered.
fn disputed_keys(writer: Writer, shape: &SelfJoin) -> String {
    let mut outputs = String::from("pg_catalog.row_number() OVER () AS c0");
    let mut grouping = Vec::new();
    for (key, number) in shape.keyed.keys.iter().zip(1..) {
        let key = of_first(writer, &key.expr);
        outputs += &format!(", {key} AS c{number}");
        grouping.push(key);
    }

    let grouping = if grouping.is_empty() { "()".into() } else { grouping.join(", ") };
    let differ = Vec::from_iter(shape.terms.iter().map(|term| may_differ(writer, term))).join(" OR ");
    let (source, filter) = (writer.source(FIRST), either_filter(writer, &shape.keyed));
    format!("SELECT {outputs} FROM {source} WHERE {filter} GROUP BY {grouping} HAVING {differ}")
}

/// The aggregate that tells whether a term can make two rows of a key a violation.
fn may_differ(writer: Writer, term: &Term) -> String {
    let (table, ty) = (writer.table(FIRST), &term.expr.ty);
    let value = of_first(writer, &term.expr);
    let is_own_key = |column: usize| table.has_key && table.key == [column];
    let more = "OPERATOR(pg_catalog.>)";
    if term.column(table).is_some_and(is_own_key) {
        return format!("pg_catalog.count(*) {more} 1");
    }

    // Bytes are the fastest to compare.
    let is_bytewise = matches!(ty.shape(), Shape::Text) && ty.has_binary_equality();
    let ordered = if is_bytewise { format!("{value} COLLATE pg_catalog.\"C\"") } else { value.clone() };
    let differ = match ty.has_extremes() {
        true => format!("pg_catalog.max({ordered}) {more} pg_catalog.min({ordered})"),
        false => format!("pg_catalog.count(DISTINCT {value}) {more} 1"),
    };

    let (rows, known) = ("pg_catalog.count(*)", format!("pg_catalog.count({value})"));
    match term.nulls {
        _ if term.column(table).is_some_and(|column| table.columns[column].not_null) => differ,
        Nulls::Inert => differ,
        Nulls::Counted => format!("{differ} OR ({rows} {more} {known} AND {known} {more} 0)"),
        Nulls::Irregular => format!("{differ} OR ({rows} {more} {known} AND {rows} {more} 1)"),
    }
}
