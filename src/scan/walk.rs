//! Finds suspect keys by walking B-trees: those that another index lacks, or that repeat.
//!
//! A walk decides nothing. The rule's own SQL is then run for the suspects, which may be too many
//! but never too few. An index is walked only if the planner would read the same rows in its
//! order, and only for as long as its keys really are in order.

use std::cmp::Ordering;

use super::{Scanner, explain, hashes};
use crate::budget::Budget;
use crate::error::{Report, Result};
use crate::ids::{LiteralId, Literals};
use crate::ir::{Condition, Operation, Rule};
use crate::pg::expr::Expr;
use crate::pg::index::{self, Walk};
use crate::pg::query::Batch;
use crate::pg::runtime::{self, Method, Runtime};
use crate::pg::session::{self, Acting};
use crate::pg::{Oid, Type, Value, names, types};
use crate::plan::sql::{BATCH, Writer};
use crate::settings;

/// How many times the cost of a rule's own query the walks may have in the planner's eyes.
/// They skip the executor, and read no row.
const DISCOUNT: f64 = 4.0;

/// Numbered keys, each once, outside which a rule has no violation.
pub struct Suspects {
    /// The literal whose rows have them.
    pub literal: LiteralId,
    /// That a row of that literal has the key of a row of the batch.
    pub condition: String,
    pub types: [Type; 2],
    pub batch: Batch,
}

impl Suspects {
    fn new(writer: Writer, key: &Expr, collation: Oid) -> Option<Self> {
        let slot = key.column?;
        let ty = writer.table(slot.literal).columns[slot.column].ty;
        if ty.collation != collation || !ty.is_ordered() || ty.oid != ty.base {
            return None;
        }

        let equals = names::operator(ty.operators().equal);
        let types = [Type::plain(types::INT4), ty];
        let condition = format!("{} {equals} {BATCH}.c1", writer.column(slot));
        Some(Self { literal: slot.literal, condition, batch: Batch::new(BATCH, &types), types })
    }

    fn add(&mut self, key: &Value) {
        self.batch.add(&[Value::from_int(self.batch.len() as i64), key.clone()]);
    }
}

/// A walk that checks the order of its keys.
struct Keys<'a> {
    walk: Walk,
    index: Oid,
    /// The planner's cost for reading the same rows in this order.
    cost: f64,
    order: Method,
    runtime: &'a Runtime,
    budget: &'a Budget,
    only_visible: bool,
    /// The keys of the stretch at hand, which are in order, after the last of the one before.
    keys: Vec<Value>,
    /// For each, whether it equals the one before.
    repeats: Vec<bool>,
    /// The place of the next key among them.
    next: usize,
    is_disordered: bool,
}

impl Keys<'_> {
    /// The next key, with whether it equals the one before. There is none after the last, or once one is out of order.
    #[inline]
    fn peek(&mut self) -> Result<Option<(&Value, bool)>> {
        if self.next == self.keys.len() {
            self.refill()?;
        }
        Ok(self.keys.get(self.next).map(|key| (key, self.repeats[self.next])))
    }

    fn refill(&mut self) -> Result<()> {
        self.keys.drain(..self.keys.len().saturating_sub(1));
        self.next = self.keys.len();
        while self.keys.len() == self.next && !self.is_disordered && self.walk.read(self.only_visible, &mut self.keys) {
            self.budget.tick()?;
        }

        self.repeats.clear();
        self.repeats.push(false);
        for pair in self.keys.windows(2) {
            let order = self.runtime.compare(self.order, &pair[0], &pair[1]);
            self.repeats.push(order.is_eq());
            self.is_disordered |= order.is_gt();
        }
        if self.is_disordered {
            self.next = self.keys.len();
        }
        Ok(())
    }

    /// Moves on to `key`, and says whether it is there.
    #[inline]
    fn seek(&mut self, key: &Value, order: Method) -> Result<bool> {
        let runtime = self.runtime;
        while let Some((own, _)) = self.peek()? {
            match runtime.compare(order, own, key) {
                Ordering::Less => self.next += 1,
                found => return Ok(found.is_eq()),
            }
        }
        Ok(false)
    }
}

impl<'s> Scanner<'s> {
    /// For `a, NOT b(key = a.column)`, the values of the column that `b` lacks.
    pub(super) fn missing_keys(&mut self, rule: &Rule) -> Result<Option<Suspects>> {
        let (Some(child), Some(parent), 2) = (rule.positives().next(), rule.negatives().next(), rule.literals.len())
        else {
            return Ok(None);
        };
        let [equality] = &rule.literals[parent].conditions[..] else { return Ok(None) };
        let Some((operation, own)) = equality.oriented(parent) else { return Ok(None) };
        let (key, reference) = (&operation.sides[own], &operation.sides[1 - own]);

        let writer = Writer::new(self.set, rule);
        let runtime = Runtime::default();
        let Some(mut suspects) = Suspects::new(writer, reference, operation.collation) else { return Ok(None) };
        let Some(mut children) = self.keys(writer, reference, operation, &runtime)? else { return Ok(None) };
        let Some(mut parents) = self.keys(writer, key, operation, &runtime)? else { return Ok(None) };
        let Some(order) = parents.walk.order(&children.walk, operation.operator, operation.collation) else {
            return Ok(None);
        };
        let plain = explain::plan(&writer.violations(&writer.row(child), None), &[])?;
        if children.cost + parents.cost > DISCOUNT * plain.cost {
            return Ok(None);
        }

        parents.only_visible = true;
        while let Some((key, repeats)) = children.peek()? {
            if !repeats && !parents.seek(key, order)? {
                suspects.add(key);
            }
            children.next += 1;
        }

        // A key that seems to be missing may stand further on, out of order.
        while suspects.batch.len() > 0 && parents.peek()?.is_some() {
            parents.next += 1;
        }
        Ok((self.trusts(&children) && self.trusts(&parents)).then_some(suspects))
    }

    /// The values of a column that so many entries of its index have, or more.
    pub(super) fn frequent_keys(
        &mut self,
        rule: &Rule,
        (key, equality): (&Expr, &Operation),
        at_least: usize,
    ) -> Result<Option<Suspects>> {
        let writer = Writer::new(self.set, rule);
        let runtime = Runtime::default();
        let Some(mut suspects) = Suspects::new(writer, key, equality.collation) else { return Ok(None) };
        let Some(mut keys) = self.keys(writer, key, equality, &runtime)? else { return Ok(None) };

        let mut entries = 0;
        while let Some((key, repeats)) = keys.peek()? {
            entries = if repeats { entries + 1 } else { 1 };
            if entries == at_least {
                suspects.add(key);
            }
            keys.next += 1;
        }
        Ok(self.trusts(&keys).then_some(suspects))
    }

    /// Opens the index from which the planner would read a column in order, under its literal's own conditions.
    fn keys<'a>(
        &self,
        writer: Writer,
        key: &Expr,
        equality: &Operation,
        runtime: &'a Runtime,
    ) -> Result<Option<Keys<'a>>>
    where
        's: 'a,
    {
        let Some(slot) =
            key.column.filter(|_| settings::shortcuts() && index::are_enabled() && !self.distrusts_indexes)
        else {
            return Ok(None);
        };
        let table = writer.table(slot.literal);
        let column = &table.columns[slot.column];
        if !table.is_direct(writer.rule.literals[slot.literal].relation)
            || !runtime::is_equality_of(equality.operator, &column.ty)
        {
            return Ok(None);
        }

        let is_filter =
            |own: &&Condition| own.literals == Literals::of(slot.literal) && own.expr.not_null_column() != Some(slot);
        let filters = writer.all(writer.rule.conditions.iter().filter(is_filter));
        let (name, source) = (writer.column(slot), writer.source(slot.literal));
        let _serial = Acting::new(session::current_role(), true, &[(c"max_parallel_workers_per_gather", "0")]);
        let plan = explain::plan(&format!("SELECT {name} FROM {source} WHERE {filters} ORDER BY 1"), &[])?;

        let is_whole_index = matches!(plan.kind.as_str(), "Index Scan" | "Index Only Scan") && plan.search.is_none();
        let schema = names::find_schema(&table.name.schema);
        let Some(index) = plan.index.filter(|_| is_whole_index).and_then(|name| names::table_in(schema, &name)) else {
            return Ok(None);
        };
        let Some(walk) = Walk::open(hashes::open(table)?, index, column.number, &column.ty) else { return Ok(None) };
        let Some(order) = walk.order(&walk, equality.operator, equality.collation) else { return Ok(None) };

        let (cost, budget) = (plan.cost, self.budget);
        Ok(Some(Keys {
            walk,
            index,
            cost,
            order,
            runtime,
            budget,
            only_visible: false,
            keys: Vec::new(),
            repeats: Vec::new(),
            next: 0,
            is_disordered: false,
        }))
    }

    /// Whether a walk found its index in order. If not, it warns, and the call goes on without indexes.
    fn trusts(&mut self, keys: &Keys) -> bool {
        if keys.is_disordered {
            let name = names::table_name(keys.index).map(|name| name.to_string()).unwrap_or_default();
            let detail =
                Some("The tables are read without indexes instead. A change of collation can cause this.".into());
            let hint = Some(format!("Run REINDEX INDEX {name}."));
            Report { detail, hint, ..Report::new("01000", format!("index {name} is out of order")) }.warn();
            self.distrusts_indexes = true;
        }
        !keys.is_disordered
    }
}
