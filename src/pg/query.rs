//! SQL through SPI. Rows stream to the caller, and sets of values go in as named relations.

use std::ptr::null_mut;

use pgrx::pg_sys;

use super::memory::Context;
use super::{Oid, Type, Value, report, text, unless_failing, value};
use crate::error::{Error, Result};

/// Rows that a query reads under a name, as a trigger reads a transition table.
/// The columns are called `c0`, `c1` and so on.
pub struct Batch {
    name: String,
    store: *mut pg_sys::Tuplestorestate,
    desc: pg_sys::TupleDesc,
    rows: usize,
    _context: Context,
}

impl Batch {
    pub fn new(name: &str, columns: &[Type]) -> Self {
        let context = Context::for_call();
        let (store, desc) = context.run(|| unsafe {
            let desc = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for (index, ty) in columns.iter().enumerate() {
                let (number, name) = (index as i16 + 1, text::c_string(&format!("c{index}")));
                pg_sys::TupleDescInitEntry(desc, number, name.as_ptr(), ty.oid, ty.modifier, 0);
                pg_sys::TupleDescInitEntryCollation(desc, number, ty.collation);
            }
            #[cfg(feature = "pg18")]
            (0..columns.len() as i32).for_each(|index| pg_sys::populate_compact_attribute(desc, index));
            (pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem), desc)
        });
        Self { name: name.into(), store, desc, rows: 0, _context: context }
    }

    pub fn add(&mut self, row: &[Value]) {
        unsafe { value::store_row(self.store, self.desc, row) };
        self.rows += 1;
    }

    /// Tells the planner of one row, so that it looks each row up instead of scanning the other table.
    pub fn driving(mut self) -> Self {
        self.rows = 1;
        self
    }

    unsafe fn register(&self) {
        unsafe {
            let relation = pg_sys::palloc0(size_of::<pg_sys::EphemeralNamedRelationData>());
            let relation = &mut *relation.cast::<pg_sys::EphemeralNamedRelationData>();
            relation.md.name = text::palloced(&self.name);
            relation.md.tupdesc = self.desc;
            relation.md.enrtuples = self.rows as f64;
            relation.reldata = self.store.cast();
            pg_sys::SPI_register_relation(relation);
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        unless_failing(|| unsafe { pg_sys::tuplestore_end(self.store) });
    }
}

/// Holds a query's plan between transactions. The server plans again when its tables change.
#[derive(Default)]
pub struct KeptPlan(std::cell::Cell<pg_sys::SPIPlanPtr>);

impl Drop for KeptPlan {
    fn drop(&mut self) {
        if !self.0.get().is_null() {
            unsafe { pg_sys::SPI_freeplan(self.0.get()) };
        }
    }
}

/// One statement. A read uses the active snapshot; a write takes its own.
#[derive(Default)]
pub struct Query<'a> {
    sql: &'a str,
    writes: bool,
    arguments: &'a [(Oid, Value)],
    batches: &'a [Batch],
    plan: Option<&'a KeptPlan>,
    expected: Option<&'a [Type]>,
}

impl<'a> Query<'a> {
    pub fn read(sql: &'a str) -> Self {
        Self { sql, ..Self::default() }
    }

    pub fn write(sql: &'a str) -> Self {
        Self { sql, writes: true, ..Self::default() }
    }

    /// The types and values of `$1`, `$2` and so on.
    pub fn arguments(self, arguments: &'a [(Oid, Value)]) -> Self {
        Self { arguments, ..self }
    }

    pub fn batches(self, batches: &'a [Batch]) -> Self {
        Self { batches, ..self }
    }

    pub fn plan(self, plan: Option<&'a KeptPlan>) -> Self {
        Self { plan, ..self }
    }

    /// The types of the result's first columns. A table may have changed since they were read.
    pub fn expect(self, types: &'a [Type]) -> Self {
        Self { expected: Some(types), ..self }
    }

    pub fn run(self) -> Result<()> {
        self.each(|_| Ok(()))
    }

    /// The first value of the result, or NULL.
    pub fn value(self) -> Result<Value> {
        let mut first = Value::Null;
        self.each(|row| {
            first = std::mem::take(&mut row[0]);
            Ok(())
        })?;
        Ok(first)
    }

    /// Hands each row to `sink`, which may run while parallel workers do.
    pub fn each(self, mut sink: impl FnMut(&mut [Value]) -> Result<()>) -> Result<()> {
        let mut receiver = Receiver {
            base: pg_sys::DestReceiver {
                receiveSlot: Some(receive),
                rStartup: Some(start),
                rShutdown: Some(nothing),
                rDestroy: Some(nothing),
                mydest: pg_sys::CommandDest::DestTuplestore,
            },
            sink: &mut sink,
            expected: self.expected.unwrap_or_default(),
            row: Vec::new(),
        };
        unsafe {
            pg_sys::SPI_connect();
            self.batches.iter().for_each(|batch| batch.register());
            let options = pg_sys::SPIExecuteOptions {
                params: self.parameters(),
                read_only: !self.writes,
                dest: (&raw mut receiver).cast(),
                ..Default::default()
            };
            let status = pg_sys::SPI_execute_plan_extended(self.prepare(), &options);
            pg_sys::SPI_finish();
            assert!(status > 0, "SPI failed with status {status}");
        }
        Ok(())
    }

    unsafe fn prepare(&self) -> pg_sys::SPIPlanPtr {
        if let Some(kept) = self.plan.map(|kept| kept.0.get()).filter(|plan| !plan.is_null()) {
            return kept;
        }
        let mut types: Vec<Oid> = self.arguments.iter().map(|argument| argument.0).collect();
        let options = if self.plan.is_some() { 0 } else { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 };
        unsafe {
            let sql = text::palloced(self.sql);
            let plan = pg_sys::SPI_prepare_cursor(sql, types.len() as i32, types.as_mut_ptr(), options);
            if let Some(kept) = self.plan {
                pg_sys::SPI_keepplan(plan);
                kept.0.set(plan);
            }
            plan
        }
    }

    unsafe fn parameters(&self) -> pg_sys::ParamListInfo {
        if self.arguments.is_empty() {
            return null_mut();
        }
        unsafe {
            let list = pg_sys::makeParamList(self.arguments.len() as i32);
            for (slot, (ptype, value)) in
                (*list).params.as_mut_slice(self.arguments.len()).iter_mut().zip(self.arguments)
            {
                let pflags = pg_sys::PARAM_FLAG_CONST as u16;
                *slot =
                    pg_sys::ParamExternData { value: value.datum(), isnull: value.is_null(), pflags, ptype: *ptype };
            }
            list
        }
    }
}

#[repr(C)]
struct Receiver<'a> {
    base: pg_sys::DestReceiver,
    sink: &'a mut dyn FnMut(&mut [Value]) -> Result<()>,
    expected: &'a [Type],
    row: Vec<Value>,
}

unsafe extern "C-unwind" fn start(receiver: *mut pg_sys::DestReceiver, _: i32, desc: pg_sys::TupleDesc) {
    unsafe {
        report::boundary(|| {
            let receiver = &mut *receiver.cast::<Receiver>();
            let found = super::attributes(desc);
            receiver.row.resize(found.len(), Value::Null);
            let fits = |(ty, found): (&Type, &pg_sys::FormData_pg_attribute)| ty.oid == found.atttypid;
            receiver.expected.iter().zip(found).all(fits).then_some(()).ok_or(Error::TableChanged)
        })
    }
}

unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, receiver: *mut pg_sys::DestReceiver) -> bool {
    unsafe {
        report::boundary(|| {
            let receiver = &mut *receiver.cast::<Receiver>();
            // From the last column, so that the tuple is taken apart once.
            for (index, value) in receiver.row.iter_mut().enumerate().rev() {
                *value = value::from_slot(slot, index);
            }
            (receiver.sink)(&mut receiver.row).map(|()| true)
        })
    }
}

unsafe extern "C-unwind" fn nothing(_: *mut pg_sys::DestReceiver) {}
