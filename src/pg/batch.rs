//! Sets of rows that go into a query as a named relation.

use pgrx::pg_sys;

use super::memory::Context;
use super::pointer::Ptr;
use super::row::Store;
use super::{Type, Value, sys, text, unless_failing};

/// Rows that a query reads under a name, as a trigger reads a transition table.
/// The columns are called `c0`, `c1` and so on. It must not outlive the subtransaction that made it.
pub struct Batch {
    pub(super) name: String,
    pub(super) columns: Vec<Type>,
    /// It lives in `_context`.
    store: Store<'static>,
    rows: usize,
    is_driving: bool,
    _context: Context,
}

impl Batch {
    /// An empty batch.
    pub fn new(name: &str, columns: &[Type]) -> Self {
        assert!(columns.len() <= i16::MAX as usize, "a batch has too many columns");
        let context = Context::new();

        // SAFETY: each attribute is filled in before the descriptor is used, and the batch keeps the context.
        let store = context.run(|| unsafe {
            let desc = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for (index, ty) in columns.iter().enumerate() {
                let number = index as i16 + 1;
                let name = format!("c{index}\0");
                pg_sys::TupleDescInitEntry(desc, number, name.as_ptr().cast(), ty.oid, ty.modifier, 0);
                pg_sys::TupleDescInitEntryCollation(desc, number, ty.collation);
            }
            Store::new(Ptr::new(pg_sys::tuplestore_begin_heap(false, false, sys::work_mem())), Ptr::new(desc))
        });
        Self { name: name.into(), columns: columns.into(), store, rows: 0, is_driving: false, _context: context }
    }

    /// Adds a row. A value that does not fit its column's type raises an error.
    pub fn add(&mut self, row: &[Value]) {
        self.store.add(row);
        self.rows += 1;
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows
    }

    /// Tells the planner of one row, so that it looks each row up instead of scanning the other table.
    pub fn driving(mut self) -> Self {
        self.is_driving = true;
        self
    }

    /// The number of rows to plan for. For a kept plan it is within a factor of two: 1, 2, 8, 32 and so on.
    pub(super) fn estimate(&self, is_kept: bool) -> usize {
        match self.rows {
            _ if self.is_driving => 1,
            rows if !is_kept => rows,
            0 | 1 => 1,
            rows => 1 << ((rows - 1).ilog2() | 1),
        }
    }

    /// The relation as SPI takes it. It points into this batch, and its name lies in the current memory context.
    pub(super) fn relation(&self, is_kept: bool) -> pg_sys::EphemeralNamedRelationData {
        let md = pg_sys::EphemeralNamedRelationMetadataData {
            name: text::palloced(&self.name),
            tupdesc: self.store.ty.raw(),
            enrtuples: self.estimate(is_kept) as f64,
            ..Default::default()
        };
        pg_sys::EphemeralNamedRelationData { md, reldata: self.store.tuples.raw().cast() }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // SAFETY: the store is this batch's own, and no query is reading it.
        unless_failing(|| unsafe { pg_sys::tuplestore_end(self.store.tuples.raw()) });
    }
}
