//! Triggers: what a statement changed, and queueing the check for the commit.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, RelationData, TriggerData, TupleTableSlot, Tuplestorestate};

use super::call::Call;
use super::memory::scratch;
use super::pointer::{self, Ptr, follow};
use super::relation::{Heap, Seen};
use super::row::{Row, RowType};
use super::{Oid, Place, Value, node, sys, unless_failing};
use crate::error::{Error, Result};

/// One firing of a trigger.
pub struct Firing<'a> {
    data: Ptr<'a, TriggerData>,
    table: Ptr<'a, RelationData>,
}

impl<'a> Firing<'a> {
    /// Fails unless the call is that of a trigger.
    pub fn of(call: &'a Call) -> Result<Self> {
        let firing =
            call.context::<TriggerData>().and_then(|data| Some(Self { data, table: follow!(data.tg_relation)? }));
        firing.ok_or_else(|| Error::Unsupported("this function can only run as a trigger".into()))
    }

    /// The table that the trigger is on.
    pub fn table(&self) -> Oid {
        self.table.rd_id
    }

    /// The trigger's first argument.
    pub fn argument(&self) -> Option<String> {
        let data = self.data;
        let trigger = follow!(data.tg_trigger).filter(|trigger| trigger.tgnargs > 0)?;
        pointer::string(pointer::first(follow!(trigger.tgargs)))
    }

    /// The transition tables of old and of new rows.
    fn stores(&self) -> [Option<Ptr<'a, Tuplestorestate>>; 2] {
        let data = self.data;
        [follow!(data.tg_oldtable), follow!(data.tg_newtable)]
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
        !self.is_truncate() && self.stores().into_iter().flatten().all(|store| sys::tuplestore_tuple_count(store) == 0)
    }

    /// Where the table has the column with this name and type.
    pub fn position(&self, name: &str, ty: Oid) -> Option<usize> {
        let columns = RowType::of_relation(self.table);
        columns.position(name).filter(|&index| columns.attributes[index].atttypid == ty)
    }

    /// The rows that the statement deleted, or updated as they were.
    pub fn old_rows(&self) -> Option<Transition<'a>> {
        self.transition(self.stores()[0]?)
    }

    /// The rows that the statement inserted, or updated as they are.
    pub fn new_rows(&self) -> Option<Transition<'a>> {
        self.transition(self.stores()[1]?)
    }

    fn transition(&self, store: Ptr<'a, Tuplestorestate>) -> Option<Transition<'a>> {
        let desc = RowType::of_relation(self.table).raw();

        // SAFETY: a transition table holds rows of the trigger's table. The executor reads one in the same way.
        unsafe {
            let pointer = pg_sys::tuplestore_alloc_read_pointer(store.raw(), pg_sys::EXEC_FLAG_REWIND as i32);
            pg_sys::tuplestore_select_read_pointer(store.raw(), pointer);
            pg_sys::tuplestore_rescan(store.raw());

            let slot = Ptr::new(pg_sys::MakeSingleTupleTableSlot(desc, &raw const pg_sys::TTSOpsMinimalTuple))?;
            Some(Transition { store, pointer, slot })
        }
    }
}

/// Reads a transition table, and leaves other readers where they are.
pub struct Transition<'a> {
    store: Ptr<'a, Tuplestorestate>,
    pointer: i32,
    slot: Ptr<'a, TupleTableSlot>,
}

impl Transition<'_> {
    /// Reads the next row's columns at `positions` into `row`, with NULL for a missing position.
    pub fn read(&mut self, positions: &[Option<usize>], row: &mut Vec<Value>) -> bool {
        // SAFETY: the read pointer and the slot are ours, and the row is copied before the store is used again.
        let found = unsafe {
            pg_sys::tuplestore_select_read_pointer(self.store.raw(), self.pointer);
            pg_sys::tuplestore_gettupleslot(self.store.raw(), true, false, self.slot.raw()).then(|| Row::new(self.slot))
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
        unless_failing(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot.raw()) });
    }
}

/// Queues a table's `AFTER INSERT` triggers for a row that it already has, so nothing is written.
pub fn queue(table: Oid) -> Result<()> {
    let heap = Heap::open(table, [])?;

    // The row is never changed, so no snapshot is needed to read it.
    if !heap.fetch_version(Place { table: table.to_u32(), block: 0, offset: 1 }, Seen::Ever) {
        return Err(Error::Stale("the table aic_private.commit_hook has lost its row".into()));
    }

    // SAFETY: these are the steps of `ExecSimpleRelationInsert` around the insertion, with a row of an open table.
    heap.context.run(|| unsafe {
        let executor = pg_sys::CreateExecutorState();
        let target = node::make(&heap.context, pg_sys::ResultRelInfo::default()).raw();
        pg_sys::InitResultRelInfo(target, heap.relation.data().raw(), 0, null_mut(), 0);

        pg_sys::AfterTriggerBeginQuery();
        pg_sys::ExecARInsertTriggers(executor, target, heap.slot().raw(), null_mut(), null_mut());
        pg_sys::AfterTriggerEndQuery(executor);

        pg_sys::ExecCloseResultRelations(executor);
        pg_sys::ExecResetTupleTable((*executor).es_tupleTable, false);
        pg_sys::FreeExecutorState(executor);
    });
    Ok(())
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
