//! Triggers: what a statement changed, and queueing the check for the commit.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use super::index::Heap;
use super::memory::scratch;
use super::{Oid, Value, attributes, new_node, text, unless_failing, value};
use crate::error::{Error, Result};

/// One firing of a trigger.
pub struct Firing<'a>(&'a pg_sys::TriggerData);

impl<'a> Firing<'a> {
    pub fn of(call: &'a Call) -> Result<Self> {
        match unsafe { (*call.info).context.as_ref() } {
            Some(node) if node.type_ == NodeTag::T_TriggerData => Ok(Self(unsafe { &*(*call.info).context.cast() })),
            _ => Err(Error::Unsupported("this function can only run as a trigger".into())),
        }
    }

    pub fn table(&self) -> Oid {
        unsafe { (*self.0.tg_relation).rd_id }
    }

    pub fn argument(&self) -> Option<String> {
        unsafe { ((*self.0.tg_trigger).tgnargs > 0).then(|| text::from_c(*(*self.0.tg_trigger).tgargs))? }
    }

    pub fn is_before(&self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_BEFORE
    }

    pub fn is_truncate(&self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_TRUNCATE
    }

    /// Whether the statement changed no row.
    pub fn is_empty(&self) -> bool {
        let empty = |store: *mut pg_sys::Tuplestorestate| {
            store.is_null() || unsafe { pg_sys::tuplestore_tuple_count(store) } == 0
        };
        !self.is_truncate() && empty(self.0.tg_oldtable) && empty(self.0.tg_newtable)
    }

    /// Where the table has the column with this name and type.
    pub fn position(&self, name: &str, ty: Oid) -> Option<usize> {
        let name = text::encode(name);
        unsafe {
            let named = |a: &pg_sys::FormData_pg_attribute| {
                std::ffi::CStr::from_ptr(a.attname.data.as_ptr()).to_bytes() == &*name
            };
            attributes((*self.0.tg_relation).rd_att).iter().position(|a| a.atttypid == ty && named(a))
        }
    }

    pub fn old_rows(&self) -> Option<Transition> {
        Transition::new(self.0.tg_oldtable, self.0.tg_relation)
    }

    pub fn new_rows(&self) -> Option<Transition> {
        Transition::new(self.0.tg_newtable, self.0.tg_relation)
    }
}

/// Reads a transition table, and leaves other readers where they are.
pub struct Transition {
    store: *mut pg_sys::Tuplestorestate,
    pointer: i32,
    slot: *mut pg_sys::TupleTableSlot,
}

impl Transition {
    fn new(store: *mut pg_sys::Tuplestorestate, table: pg_sys::Relation) -> Option<Self> {
        (!store.is_null()).then(|| unsafe {
            let pointer = pg_sys::tuplestore_alloc_read_pointer(store, pg_sys::EXEC_FLAG_REWIND as i32);
            pg_sys::tuplestore_select_read_pointer(store, pointer);
            pg_sys::tuplestore_rescan(store);
            Self {
                store,
                pointer,
                slot: pg_sys::MakeSingleTupleTableSlot((*table).rd_att, &raw const pg_sys::TTSOpsMinimalTuple),
            }
        })
    }

    /// Reads the next row's columns at `positions` into `row`, with NULL for a missing position.
    pub fn read(&mut self, positions: &[Option<usize>], row: &mut Vec<Value>) -> bool {
        row.clear();
        unsafe {
            pg_sys::tuplestore_select_read_pointer(self.store, self.pointer);
            let found = pg_sys::tuplestore_gettupleslot(self.store, true, false, self.slot);
            if found {
                row.extend(positions.iter().map(|at| at.map_or(Value::Null, |at| value::from_slot(self.slot, at))));
            }
            found
        }
    }
}

impl Drop for Transition {
    fn drop(&mut self) {
        unless_failing(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot) });
    }
}

/// Queues a table's `AFTER INSERT` triggers for a row that it already has, so nothing is written.
pub fn queue(table: Oid) -> Result<()> {
    let heap = Heap::open(table, [])?;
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
    scratch(|| unsafe { pg_sys::OidFunctionCall0Coll(pg_sys::F_PG_TRIGGER_DEPTH.into(), Oid::INVALID).value() as i32 })
}

/// Whether a table has triggers that wait for the commit.
pub fn is_pending_on(table: Oid) -> bool {
    unsafe { pg_sys::AfterTriggerPendingOnRel(table) }
}
