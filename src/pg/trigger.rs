//! Triggers: what a statement changed, and queueing the check for the commit.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use super::index::Heap;
use super::memory::scratch;
use super::row::{self, Row, RowType};
use super::{Oid, Value, new_node, sys, text, unless_failing};
use crate::error::{Error, Result};

/// One firing of a trigger.
pub struct Firing<'a> {
    data: &'a pg_sys::TriggerData,
    table: Oid,
    columns: RowType<'a>,
    argument: Option<String>,
    /// The rows in its transition tables.
    rows: i64,
}

impl<'a> Firing<'a> {
    /// Fails unless the call is that of a trigger.
    pub fn of(call: &'a Call) -> Result<Self> {
        // SAFETY: a node has the type that its tag says, and all that a trigger is given lasts for its call.
        unsafe {
            let context = (*call.info).context;
            if context.is_null() || (*context).type_ != NodeTag::T_TriggerData {
                return Err(Error::Unsupported("this function can only run as a trigger".into()));
            }

            let data = &*context.cast::<pg_sys::TriggerData>();
            let (table, trigger) = (&*data.tg_relation, &*data.tg_trigger);
            let argument = if trigger.tgnargs > 0 { text::from_c(*trigger.tgargs) } else { None };
            let stores = [data.tg_oldtable, data.tg_newtable].into_iter().filter(|store| !store.is_null());
            let rows = stores.map(|store| pg_sys::tuplestore_tuple_count(store)).sum();
            Ok(Self { data, table: table.rd_id, columns: RowType::new(table.rd_att), argument, rows })
        }
    }

    /// The table that the trigger is on.
    pub fn table(&self) -> Oid {
        self.table
    }

    /// The trigger's first argument.
    pub fn argument(&self) -> Option<String> {
        self.argument.clone()
    }

    /// Whether it fires before the statement.
    pub fn is_before(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_BEFORE
    }

    /// Whether the statement is `TRUNCATE`.
    pub fn is_truncate(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_TRUNCATE
    }

    /// Whether the statement changed no row.
    pub fn is_empty(&self) -> bool {
        !self.is_truncate() && self.rows == 0
    }

    /// Where the table has the column with this name and type.
    pub fn position(&self, name: &str, ty: Oid) -> Option<usize> {
        let name = text::encode(name);
        self.columns.attributes.iter().position(|column| column.atttypid == ty && *row::name_of(column) == *name)
    }

    /// The rows that the statement deleted, or updated as they were.
    pub fn old_rows(&self) -> Option<Transition<'a>> {
        self.transition(self.data.tg_oldtable)
    }

    /// The rows that the statement inserted, or updated as they are.
    pub fn new_rows(&self) -> Option<Transition<'a>> {
        self.transition(self.data.tg_newtable)
    }

    fn transition(&self, store: *mut pg_sys::Tuplestorestate) -> Option<Transition<'a>> {
        // SAFETY: a transition table holds rows of the trigger's table. The executor reads one in the same way.
        (!store.is_null()).then(|| unsafe {
            let pointer = pg_sys::tuplestore_alloc_read_pointer(store, pg_sys::EXEC_FLAG_REWIND as i32);
            pg_sys::tuplestore_select_read_pointer(store, pointer);
            pg_sys::tuplestore_rescan(store);

            let slot = pg_sys::MakeSingleTupleTableSlot(self.columns.raw(), &raw const pg_sys::TTSOpsMinimalTuple);
            Transition { store, pointer, slot, firing: PhantomData }
        })
    }
}

/// Reads a transition table, and leaves other readers where they are.
pub struct Transition<'a> {
    store: *mut pg_sys::Tuplestorestate,
    pointer: i32,
    slot: *mut pg_sys::TupleTableSlot,
    firing: PhantomData<&'a Call>,
}

impl Transition<'_> {
    /// Reads the next row's columns at `positions` into `row`, with NULL for a missing position.
    pub fn read(&mut self, positions: &[Option<usize>], row: &mut Vec<Value>) -> bool {
        // SAFETY: the read pointer and the slot are ours, and the row is copied before the store is used again.
        let found = unsafe {
            pg_sys::tuplestore_select_read_pointer(self.store, self.pointer);
            pg_sys::tuplestore_gettupleslot(self.store, true, false, self.slot).then(|| Row::new(self.slot))
        };

        row.clear();
        if let Some(found) = found {
            row.extend(positions.iter().map(|at| at.map_or(Value::Null, |at| found.value(at))));
        }
        found.is_some()
    }
}

impl Drop for Transition<'_> {
    fn drop(&mut self) {
        // SAFETY: the slot is ours.
        unless_failing(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot) });
    }
}

/// Queues a table's `AFTER INSERT` triggers for a row that it already has, so nothing is written.
pub fn queue(table: Oid) -> Result<()> {
    let heap = Heap::open(table, [])?;

    // SAFETY: these are the steps of `ExecSimpleRelationInsert` around the insertion, on an open table.
    heap.context.run(|| unsafe {
        // The row is never changed, so no snapshot is needed to read it.
        let first = pg_sys::ItemPointerData { ip_blkid: Default::default(), ip_posid: 1 };
        let any = &raw mut pg_sys::SnapshotAnyData;
        if !pg_sys::table_tuple_fetch_row_version(heap.relation, &mut { first }, any, heap.slot) {
            return Err(Error::Stale("the table aic_private.commit_hook has lost its row".into()));
        }
        let executor = pg_sys::CreateExecutorState();
        let target = new_node::<pg_sys::ResultRelInfo>(NodeTag::T_ResultRelInfo);
        pg_sys::InitResultRelInfo(target, heap.relation, 0, null_mut(), 0);
        pg_sys::AfterTriggerBeginQuery();
        pg_sys::ExecARInsertTriggers(executor, target, heap.slot, null_mut(), null_mut());
        pg_sys::AfterTriggerEndQuery(executor);
        pg_sys::ExecCloseResultRelations(executor);
        pg_sys::ExecResetTupleTable((*executor).es_tupleTable, false);
        pg_sys::FreeExecutorState(executor);
        Ok(())
    })
}

/// How many triggers are running, one inside the other.
pub fn depth() -> i32 {
    // SAFETY: the function takes no argument and returns an `integer`.
    scratch(|| unsafe { pg_sys::OidFunctionCall0Coll(pg_sys::F_PG_TRIGGER_DEPTH.into(), Oid::INVALID).value() as i32 })
}

/// Whether a table has triggers that wait for the commit.
pub fn is_pending_on(table: Oid) -> bool {
    sys::AfterTriggerPendingOnRel(table)
}
