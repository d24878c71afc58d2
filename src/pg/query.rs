//! SQL through SPI. Rows stream to the caller, and sets of values go in as named relations.
//!
//! A kept plan is run only with the text and the types that it was prepared for.

use std::cell::RefCell;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys;
use smallvec::SmallVec;

pub use super::batch::Batch;
use super::pointer::Ptr;
use super::row::{Row, RowType};
use super::{Oid, Type, Value, report, text};
use crate::error::{Error, Result};

/// The most plans that one [`KeptPlan`] holds.
const VARIANTS: usize = 8;

/// Holds the latest plans between transactions, one for each text and size of its batches.
/// The server plans again when the tables change. The query may run within itself.
#[derive(Default)]
pub struct KeptPlan(RefCell<Vec<Rc<Prepared>>>);

/// A plan with all that it was made for.
struct Prepared {
    raw: pg_sys::SPIPlanPtr,
    sql: String,
    arguments: Vec<Oid>,
    /// The name, columns and estimated rows of each.
    batches: Vec<(String, Vec<Type>, usize)>,
}

impl Prepared {
    fn serves(&self, query: &Query) -> bool {
        let own = self.batches.iter().map(|(name, columns, rows)| (name, columns, *rows));
        let given = query.batches.iter().map(|batch| (&batch.name, &batch.columns, batch.estimate(true)));

        own.eq(given) && self.arguments.iter().eq(query.arguments.iter().map(|(ty, _)| ty)) && self.sql == query.sql
    }
}

impl Drop for Prepared {
    fn drop(&mut self) {
        // SAFETY: the plan was kept, and each run of it holds this value.
        unsafe { pg_sys::SPI_freeplan(self.raw) };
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
    is_serial: bool,
    expected: &'a [Type],
}

impl<'a> Query<'a> {
    /// A statement that changes nothing.
    pub fn read(sql: &'a str) -> Self {
        Self { sql, ..Self::default() }
    }

    /// Any statement.
    pub fn write(sql: &'a str) -> Self {
        Self { sql, writes: true, ..Self::default() }
    }

    /// The types and values of `$1`, `$2` and so on.
    pub fn arguments(self, arguments: &'a [(Oid, Value)]) -> Self {
        Self { arguments, ..self }
    }

    /// The relations that it reads by name.
    pub fn batches(self, batches: &'a [Batch]) -> Self {
        Self { batches, ..self }
    }

    /// Where to keep the plan for the next run. A kept plan is serial.
    pub fn plan(self, plan: Option<&'a KeptPlan>) -> Self {
        Self { plan, ..self }
    }

    /// Forbids parallel workers. While they run, a sink may not write, take a snapshot, start a subtransaction or,
    /// since that might do any of these, run a user's function.
    pub fn serial(self) -> Self {
        Self { is_serial: true, ..self }
    }

    /// The types of the result's first columns. A table may have changed since they were read.
    pub fn expect(self, expected: &'a [Type]) -> Self {
        Self { expected, ..self }
    }

    /// Runs it and ignores its rows.
    pub fn run(self) -> Result<()> {
        self.each(|_| Ok(()))
    }

    /// The first value of the last row, or NULL.
    pub fn value(self) -> Result<Value> {
        let mut first = Value::Null;
        self.each(|row| {
            first = row.first_mut().map(std::mem::take).unwrap_or_default();
            Ok(())
        })?;
        Ok(first)
    }

    /// Hands each row to `sink`. An error of the sink ends a read in good order, and is raised inside a write.
    pub fn each(self, mut sink: impl FnMut(&mut [Value]) -> Result<()>) -> Result<()> {
        let mut failure = None;
        let mut until_failure = |row: &mut [Value]| match sink(row) {
            Ok(()) => Ok(true),
            Err(error) if self.writes => Err(error),
            Err(error) => {
                failure = Some(error);
                Ok(false)
            }
        };

        self.execute(&mut Receiver::new(&mut until_failure, self.expected))?;
        failure.map_or(Ok(()), Err)
    }

    fn is_parallel(&self) -> bool {
        !self.is_serial && self.plan.is_none()
    }

    fn execute(&self, receiver: &mut Receiver) -> Result<()> {
        // SAFETY: all that the connection is given outlives it. After an error the abort ends it, and reads none of it.
        let status = unsafe {
            pg_sys::SPI_connect();
            let mut relations: SmallVec<[_; 2]> =
                self.batches.iter().map(|batch| batch.relation(self.plan.is_some())).collect();
            for relation in &mut relations {
                pg_sys::SPI_register_relation(relation);
            }

            let kept = self.plan.map(|plans| self.kept(plans));
            let plan = kept.as_ref().map_or_else(|| self.prepare(false), |kept| kept.raw);
            let options = pg_sys::SPIExecuteOptions {
                params: parameters(self.arguments.iter().map(|(ty, value)| (*ty, value))),
                read_only: !self.writes,
                dest: std::ptr::from_mut(receiver).cast(),
                ..Default::default()
            };

            let status = pg_sys::SPI_execute_plan_extended(plan, &options);
            pg_sys::SPI_finish();
            status
        };
        if status < 0 { Err(Error::Internal(format!("SPI failed with status {status}"))) } else { Ok(()) }
    }

    /// The plan among `plans` for this run, which is added if there is none.
    fn kept(&self, plans: &KeptPlan) -> Rc<Prepared> {
        if let Some(prepared) = plans.0.borrow().iter().find(|prepared| prepared.serves(self)) {
            return prepared.clone();
        }

        let shape = |batch: &Batch| (batch.name.clone(), batch.columns.clone(), batch.estimate(true));
        let prepared = Rc::new(Prepared {
            raw: self.prepare(true),
            sql: self.sql.into(),
            arguments: self.arguments.iter().map(|(ty, _)| *ty).collect(),
            batches: self.batches.iter().map(shape).collect(),
        });

        let mut plans = plans.0.borrow_mut();
        plans.truncate(VARIANTS - 1);
        plans.insert(0, prepared.clone());
        prepared
    }

    /// A plan that lasts as long as the SPI connection or, with `keep`, until it is freed.
    fn prepare(&self, keep: bool) -> pg_sys::SPIPlanPtr {
        let sql = text::c_string(self.sql);
        let mut types: Vec<Oid> = self.arguments.iter().map(|(ty, _)| *ty).collect();
        let options = if self.is_parallel() { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };

        // SAFETY: SPI copies the text and the types. Without a connection it returns null, which it refuses later.
        unsafe {
            let plan = pg_sys::SPI_prepare_cursor(sql.as_ptr(), types.len() as i32, types.as_mut_ptr(), options);
            if keep {
                pg_sys::SPI_keepplan(plan);
            }
            plan
        }
    }
}

/// A list of parameters in the current memory context, or null for none. It borrows from the values.
pub(super) fn parameters<'v>(values: impl ExactSizeIterator<Item = (Oid, &'v Value)>) -> pg_sys::ParamListInfo {
    let count = values.len();
    if count == 0 {
        return null_mut();
    }

    // SAFETY: the list has room for that many, and no more are written.
    unsafe {
        let list = pg_sys::makeParamList(count as i32);
        let first = (&raw mut (*list).params).cast::<pg_sys::ParamExternData>();
        for (index, (ptype, value)) in values.take(count).enumerate() {
            let (isnull, pflags) = (value.is_null(), pg_sys::PARAM_FLAG_CONST as u16);
            first.add(index).write(pg_sys::ParamExternData { value: value.datum_as(ptype), isnull, pflags, ptype });
        }
        list
    }
}

/// Takes a row, and tells whether it wants more.
type Sink<'a> = &'a mut dyn FnMut(&mut [Value]) -> Result<bool>;

/// A `DestReceiver` with our fields after the server's.
#[repr(C)]
struct Receiver<'a> {
    base: pg_sys::DestReceiver,
    sink: Sink<'a>,
    expected: &'a [Type],
    row: Vec<Value>,
}

impl<'a> Receiver<'a> {
    fn new(sink: Sink<'a>, expected: &'a [Type]) -> Self {
        let base = pg_sys::DestReceiver {
            receiveSlot: Some(receive),
            rStartup: Some(start),
            rShutdown: Some(nothing),
            rDestroy: Some(nothing),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        Self { base, sink, expected, row: Vec::new() }
    }

    fn start(&mut self, found: RowType) -> Result<()> {
        self.row.resize(found.attributes.len(), Value::Null);

        let fits = self.expected.iter().zip(found.attributes).all(|(ty, found)| ty.oid == found.atttypid);
        if fits { Ok(()) } else { Err(Error::TableChanged) }
    }

    fn receive(&mut self, row: Option<Row>) -> Result<bool> {
        let row = row.expect("the executor sends a row");
        for (index, value) in self.row.iter_mut().enumerate().rev() {
            *value = row.value(index);
        }
        (self.sink)(&mut self.row)
    }
}

unsafe extern "C-unwind" fn start(receiver: *mut pg_sys::DestReceiver, _: i32, desc: pg_sys::TupleDesc) {
    // SAFETY: the executor calls this with our receiver and the result's descriptor.
    unsafe { report::boundary(|| (*receiver.cast::<Receiver>()).start(RowType::new(Ptr::new(desc)))) }
}

unsafe extern "C-unwind" fn receive(slot: *mut pg_sys::TupleTableSlot, receiver: *mut pg_sys::DestReceiver) -> bool {
    // SAFETY: the executor calls this with our receiver and a slot that it leaves alone meanwhile.
    unsafe { report::boundary(|| (*receiver.cast::<Receiver>()).receive(Ptr::new(slot).map(Row::new))) }
}

extern "C-unwind" fn nothing(_: *mut pg_sys::DestReceiver) {}
