//! The violations of a rule on overlaps, by one pass over the rows in the order of their starts.
//!
//! A row that ends before another starts also ends before all later ones do, so only the rows that
//! are still open are kept. Each pair of them is then judged by all of the rule's conditions.

use super::groups::{all_hold, either_filter, has_keys, of_first};
use super::{Found, Scanner};
use crate::error::Result;
use crate::ir::shape::{FIRST, Overlap, Span};
use crate::ir::{Rule, Table};
use crate::pg::query::Query;
use crate::pg::runtime::Runtime;
use crate::pg::{Type, Value};
use crate::plan::sql::{self, Writer};

/// Where the parts of a row of the query lie: the row, its keys, and the start and end of a span that is no range.
struct Layout<'a> {
    table: &'a Table,
    shape: &'a Overlap,
    runtime: Runtime,
    keys_start: usize,
    keys_end: usize,
}

impl Layout<'_> {
    fn values<'r>(&self, row: &'r [Value]) -> &'r [Value] {
        &row[2..self.keys_start]
    }

    fn have_one_key(&self, a: &[Value], b: &[Value]) -> bool {
        let mut keys = self.shape.keyed.keys.iter().zip(self.keys_start..);
        keys.all(|(key, at)| self.runtime.equal(key.equality, &a[at], &b[at]))
    }

    /// Whether a row can overlap one that starts no earlier.
    fn reaches(&self, open: &[Value], next: &[Value]) -> bool {
        let (order, is_strict) = match &self.shape.span {
            Span::Range { overlap, .. } => {
                let rows = [self.values(open), self.values(next)];
                return self.runtime.holds(overlap, |slot| &rows[slot.literal][self.table.position[slot.column]]);
            }
            Span::Bounds { order, is_strict, .. } => (*order, *is_strict),
            Span::Period { order, .. } => (*order, false),
        };

        let (start, end) = (&next[self.keys_end], &open[self.keys_end + 1]);
        let gap = self.runtime.compare(order, start, end);
        !start.is_null() && (gap.is_lt() || (gap.is_eq() && !is_strict))
    }
}

impl Scanner<'_> {
    /// Hands `sink` the two rows of each violation. Parallel workers may be running.
    pub(super) fn sweep(
        &mut self,
        rule: &Rule,
        shape: &Overlap,
        mut sink: impl FnMut(&mut [Found]) -> Result<()>,
    ) -> Result<()> {
        self.require_all_rows(rule)?;
        let writer = Writer::new(self.set, rule);
        let table = writer.table(FIRST);
        let keys_start = 2 + table.kept.len();
        let layout = Layout {
            table,
            shape,
            runtime: Runtime::default(),
            keys_start,
            keys_end: keys_start + shape.keyed.keys.len(),
        };

        let budget = self.budget;
        let mut judge = |rows: [&[Value]; 2]| {
            budget.tick()?;
            if !all_hold(&layout.runtime, table, &rule.conditions, rows.map(|row| layout.values(row))) {
                return Ok(());
            }
            let [mut a, mut b] = rows.map(|row| row[..keys_start].to_vec());
            sink(&mut [Found::of(&mut a), Found::of(&mut b)])
        };

        let (query, types) = sorted_rows(writer, shape);
        let mut open: Vec<Vec<Value>> = Vec::new();
        let _settings = self.settings(rule);
        Query::read(&query).expect(&types).each(|row| {
            budget.tick()?;
            if open.last().is_some_and(|last| !layout.have_one_key(last, row)) {
                open.clear();
            }
            open.retain(|own| layout.reaches(own, row));

            for own in &open {
                judge([own, row])?;
                judge([row, own])?;
            }
            if !shape.pairs_two_rows {
                judge([row, row])?;
            }
            open.push(row.iter_mut().map(std::mem::take).collect());
            Ok(())
        })
    }
}

/// The query for the rows that can be in a violation, by key and start, and its types.
fn sorted_rows(writer: Writer, shape: &Overlap) -> (String, Vec<Type>) {
    let sql = |expr| of_first(writer, expr);
    let (start, bounds) = match &shape.span {
        Span::Range { range, .. } => (sql(range), None),
        Span::Bounds { start, end, .. } => (sql(start), Some((sql(end), start.ty))),
        Span::Period { ends: [one, other], .. } => {
            let ends = format!("({}, {})", sql(one), sql(other));
            (format!("LEAST{ends}"), Some((format!("GREATEST{ends}"), one.ty)))
        }
    };

    let keys = &shape.keyed.keys;
    let mut order = Vec::from_iter(keys.iter().map(|key| sql(&key.expr)));
    let mut outputs = [&[writer.row(FIRST)], &order[..]].concat();
    let mut types = Vec::from_iter(sql::row_types(writer.table(FIRST)).chain(keys.iter().map(|key| key.expr.ty)));
    if let Some((end, ty)) = bounds {
        outputs.extend([start.clone(), end]);
        types.extend([ty, ty]);
    }
    order.push(start);

    let (outputs, order) = (outputs.join(", "), order.join(", "));
    let filter = format!("{} AND {}", either_filter(writer, &shape.keyed), has_keys(writer, &shape.keyed));
    (format!("SELECT {outputs} FROM {} WHERE {filter} ORDER BY {order}", writer.source(FIRST)), types)
}
