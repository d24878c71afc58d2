//! The SQL of a plan's steps. Rows are named by their places, and values travel in batches.
//!
//! Each query yields, for each row, the number of its step, that of its item if the query knows it,
//! its place, and then the row.

use std::rc::Rc;

use aic_language::Op;

use super::plan::{Item, Step};
use super::pruning::Pruning;
use crate::ir::Table;
use crate::pg::query::Batch;
use crate::pg::writes::Rewriting;
use crate::pg::{Place, Type, Value, session, types};

/// Opens every statement, so that an error's context tells it from the statements of triggers.
pub const MARK: &str = "/* pg_aic repair */";

/// The columns of a batch ahead of the values: the item's number, and its place.
const FIXED: usize = 3;

const NO_ITEM: &str = "NULL::pg_catalog.int4";

/// How a query yields a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// As one value.
    Whole,
    /// A column at a time, which is faster, but only for one table.
    Columns,
}

/// A step with all that is needed to write it.
#[derive(Clone)]
pub struct Part<'a> {
    pub step: &'a Step,
    /// In the order of their places.
    pub items: &'a [Item],
    pub table: &'a Table,
    pub rewriting: Rewriting,
    pub pruning: Rc<Pruning>,
}

impl Part<'_> {
    /// Whether its statement can have `RETURNING`.
    pub fn returns_rows(&self) -> bool {
        self.rewriting < Rewriting::Sometimes
    }

    /// Whether one scan over a list of places does the step, which is much faster than a join.
    fn is_by_list(&self) -> bool {
        let is_one_heap = self.table.all_relations().count() == 1 && !self.table.is_foreign;
        self.step.op == Op::Delete && is_one_heap && session::setting(c"enable_tidscan") == "on"
    }

    /// The items as a relation. `place_of` gives each one's place, or leaves it out.
    pub fn batch(&self, number: usize, place_of: impl Fn(usize) -> Option<Place>) -> Batch {
        // A value of the base type is checked against its domain when it is stored.
        let unchecked = |column: usize| {
            let ty = self.table.columns[column].ty;
            Type::new(ty.base, -1, ty.collation)
        };
        let mut columns = [types::INT4, types::OID, types::TID].map(Type::plain).to_vec();
        columns.extend(self.step.columns.iter().map(|&column| unchecked(column)));
        columns.extend(self.pruning.inputs.iter().map(|&at| self.table.columns[self.table.key[at]].ty));

        let mut batch = Batch::new(&format!("batch{number}"), &columns);
        let mut row = Vec::new();
        for (at, item) in self.items.iter().enumerate() {
            session::check_interrupts();
            let Some(place) = place_of(at) else { continue };

            row.clear();
            row.extend([Value::from_int(at as i64), place.tableoid(), place.ctid()]);
            row.extend(item.values.iter().cloned());
            row.extend(self.pruning.inputs.iter().map(|&at| item.key[at].clone()));
            batch.add(&row);
        }
        if self.table.is_foreign { batch } else { batch.driving() }
    }

    /// The query for the whole rows at the places of batch 0.
    pub fn read(&self) -> String {
        format!("{MARK} SELECT {} FROM {} t, {}", yielded(0, "b.c0", Form::Whole), self.table.sql(), self.join(0))
    }

    /// The statement that makes the changes.
    fn write(&self, number: usize, form: Form) -> String {
        let table = self.table.sql();
        let names = self.step.columns.iter().map(|&column| self.table.columns[column].quoted.as_str());
        let values = (0..names.len()).map(|at| format!("b.c{}", FIXED + at));

        let (change, item) = match self.step.op {
            Op::Delete if self.is_by_list() => {
                let places = format!("ARRAY(SELECT b.c2 FROM batch{number} b)");
                (format!("DELETE FROM {table} t WHERE t.ctid OPERATOR(pg_catalog.=) ANY ({places})"), NO_ITEM)
            }
            Op::Delete => (format!("DELETE FROM {table} t USING {}", self.join(number)), "b.c0"),
            Op::Update => {
                let assignments = list(names.zip(values).map(|(name, value)| format!("{name} = {value}")));
                (format!("UPDATE {table} t SET {assignments} FROM {}", self.join(number)), "b.c0")
            }
            Op::Insert => {
                let columns = insert_columns(names);
                (format!("INSERT INTO {table} AS t{columns} SELECT {} FROM batch{number} b", list(values)), NO_ITEM)
            }
        };
        if self.returns_rows() { format!("{change} RETURNING {}", yielded(number, item, form)) } else { change }
    }

    /// The batch as `b`, and the `WHERE` that joins the table `t` to it.
    fn join(&self, number: usize) -> String {
        let at_place = "t.ctid OPERATOR(pg_catalog.=) b.c2 AND t.tableoid OPERATOR(pg_catalog.=) b.c1";
        let keys = self.pruning.source(self.table, FIXED + self.step.columns.len());
        format!("batch{number} b{keys} WHERE {at_place}{}", self.pruning.filter())
    }

    /// The item of a row that came back without its number, after `done` others.
    pub fn item_of(&self, place: Place, done: usize) -> Option<usize> {
        let is_next = self.items.get(done).is_some_and(|item| self.step.op == Op::Insert || item.place == place);
        match self.step.op {
            _ if is_next => Some(done),
            Op::Insert => None,
            _ => self.items.binary_search_by_key(&place, |item| item.place).ok(),
        }
    }
}

/// One statement that makes the changes of all the parts, in their order. Several need [`Form::Whole`].
pub fn write(parts: &[Part], form: Form) -> String {
    if let [only] = parts {
        return format!("{MARK} {}", only.write(0, form));
    }

    // Each step runs when it is first read.
    let step = |(number, part): (usize, &Part)| format!("step{number} AS ({})", part.write(number, form));
    let reads: Vec<String> = (0..parts.len()).map(|number| format!("TABLE step{number}")).collect();
    format!("{MARK} WITH {} {}", list(parts.iter().enumerate().map(step)), reads.join(" UNION ALL "))
}

fn yielded(number: usize, item: &str, form: Form) -> String {
    let row = if form == Form::Whole { "ROW(t.*)" } else { "t.*" };
    format!("{number}, {item}, t.tableoid, t.ctid, {row}")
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
