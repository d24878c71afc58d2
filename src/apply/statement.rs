//! The SQL of a plan's steps. Rows are named by their places, and values travel in batches.
//!
//! Each query yields, for each row, the number of its step and of its item, the whole row and its place.

use aic_language::Op;

use super::plan::{Item, Step};
use crate::bind::Table;
use crate::pg::query::Batch;
use crate::pg::writes::Rewriting;
use crate::pg::{Place, Type, Value, session, types};

/// Opens every statement, so that an error's context tells it from the statements of triggers.
pub const MARK: &str = "/* pg_aic repair */";

/// The columns of a batch ahead of the new values: the item's number, and its place.
const FIXED: usize = 3;

/// A step with all that is needed to write it.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub step: &'a Step,
    pub items: &'a [Item],
    pub table: &'a Table,
    pub rewriting: Rewriting,
}

impl Part<'_> {
    /// Whether its statement can have `RETURNING`.
    pub fn returns_rows(&self) -> bool {
        self.rewriting < Rewriting::Sometimes
    }

    /// The items as a relation. `place_of` gives each one's place, or leaves it out.
    pub fn batch(&self, number: usize, place_of: impl Fn(usize) -> Option<Place>) -> Batch {
        // A value of the base type is checked against its domain when it is stored.
        let unchecked = |&column: &usize| {
            let ty = self.table.columns[column].ty;
            Type::new(ty.base, -1, ty.collation)
        };
        let mut columns = [types::INT4, types::OID, types::TID].map(Type::plain).to_vec();
        columns.extend(self.step.columns.iter().map(unchecked));

        let mut batch = Batch::new(&format!("batch{number}"), &columns);
        let mut row = Vec::new();
        for (at, item) in self.items.iter().enumerate() {
            session::check_interrupts();
            let Some(place) = place_of(at) else { continue };

            row.clear();
            row.extend([Value::from_int(at as i64), place.tableoid(), place.ctid()]);
            row.extend(item.values.iter().cloned());
            batch.add(&row);
        }
        if self.table.is_foreign { batch } else { batch.driving() }
    }

    /// The query for the rows at the batch's places.
    pub fn read(&self) -> String {
        format!("{MARK} SELECT {} FROM {} t, batch0 b WHERE {}", yielded(0, "b.c0"), self.table.sql(), self.filter())
    }

    /// The statement that makes the changes.
    fn write(&self, number: usize) -> String {
        let table = self.table.sql();
        let names = self.step.columns.iter().map(|&column| self.table.columns[column].quoted.as_str());
        let values = (0..names.len()).map(|at| format!("b.c{}", FIXED + at));

        let change = match self.step.op {
            Op::Delete => format!("DELETE FROM {table} t USING batch{number} b WHERE {}", self.filter()),
            Op::Update => {
                let assignments = list(names.zip(values).map(|(name, value)| format!("{name} = {value}")));
                format!("UPDATE {table} t SET {assignments} FROM batch{number} b WHERE {}", self.filter())
            }
            Op::Insert => {
                let columns = insert_columns(names);
                format!("INSERT INTO {table} AS t{columns} SELECT {} FROM batch{number} b", list(values))
            }
        };
        if !self.returns_rows() {
            return change;
        }

        // An insertion cannot return its input, but keeps its order.
        let item = if self.step.op == Op::Insert { "NULL::pg_catalog.int4" } else { "b.c0" };
        format!("{change} RETURNING {}", yielded(number, item))
    }

    /// The condition that joins the table `t` to the batch `b`.
    fn filter(&self) -> String {
        "t.ctid OPERATOR(pg_catalog.=) b.c2 AND t.tableoid OPERATOR(pg_catalog.=) b.c1".into()
    }
}

/// One statement that makes the changes of all the parts, in their order.
pub fn write(parts: &[Part]) -> String {
    if let [only] = parts {
        return format!("{MARK} {}", only.write(0));
    }

    // Each step runs when it is first read.
    let steps = parts.iter().enumerate().map(|(number, part)| format!("step{number} AS ({})", part.write(number)));
    let reads: Vec<String> = (0..parts.len()).map(|number| format!("TABLE step{number}")).collect();
    format!("{MARK} WITH {} {}", list(steps), reads.join(" UNION ALL "))
}

fn yielded(number: usize, item: &str) -> String {
    format!("{number}, {item}, ROW(t.*), t.tableoid, t.ctid")
}

/// What follows the table's name in an `INSERT` that gives these columns.
pub fn insert_columns<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    match names.len() {
        0 => String::new(),
        _ => format!(" ({}) OVERRIDING SYSTEM VALUE", list(names.map(String::from))),
    }
}

/// The items with commas between them.
pub fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
