//! Open tables, and their rows by place. This skips the executor, so the caller checks rights and row security.
//!
//! A table stays locked until the transaction ends. After an error the abort closes it.

use pgrx::pg_sys::{self, RelationData, TM_Result, TupleTableSlot};

use super::memory::Context;
use super::pointer::Ptr;
use super::row::{Row, RowType};
use super::{Oid, Place, Value, report, session, sys, unless_failing};
use crate::error::{Error, Result};

/// An open table, index or view.
pub(super) struct Relation(Ptr<'static, RelationData>);

impl Relation {
    /// Waits for a lock on it, and fails if it is gone by then.
    pub fn open(oid: Oid) -> Result<Self> {
        // SAFETY: an open relation stays in the cache, and is lent only as long as this value.
        let relation = unsafe { Ptr::new(pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32)) };
        relation.map(Self).ok_or(Error::TableChanged)
    }

    /// Like [`Self::open`], and raises the error.
    pub fn existing(oid: Oid) -> Self {
        Self::open(oid).unwrap_or_else(|error| report::raise(error))
    }

    pub fn data(&self) -> Ptr<'_, RelationData> {
        self.0
    }

    pub fn columns(&self) -> RowType<'_> {
        RowType::of_relation(self.data())
    }

    /// Gives up the lock now, as is usual for a catalog.
    pub fn release(self) {
        let oid = self.0.rd_id;
        drop(self);
        sys::UnlockRelationOid(oid, pg_sys::AccessShareLock as i32);
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // SAFETY: this value opened it.
        unless_failing(|| unsafe { pg_sys::relation_close(self.0.raw(), pg_sys::NoLock as i32) });
    }
}

/// Which version of a row counts.
#[derive(Clone, Copy)]
pub(super) enum Seen {
    /// The one that the active snapshot shows.
    Now,
    /// Any, be it dead. Its toasted values may be gone, unless some snapshot still shows it.
    Ever,
}

/// An open table, with the row that was last found in it.
pub struct Heap {
    /// It lives in `context`.
    slot: Ptr<'static, TupleTableSlot>,
    pub(super) relation: Relation,
    pub(super) context: Context,
}

impl Heap {
    /// Opens a table whose columns with these numbers still have these types.
    pub fn open(table: Oid, columns: impl IntoIterator<Item = (i16, Oid)>) -> Result<Self> {
        let relation = Relation::open(table)?;
        let found = relation.columns().attributes;
        let fits = |(number, ty): (i16, Oid)| {
            number < 0 || found.get((number as usize).wrapping_sub(1)).is_some_and(|own| own.atttypid == ty)
        };
        if !columns.into_iter().all(fits) {
            return Err(Error::TableChanged);
        }

        let context = Context::new();
        // SAFETY: the slot is dropped before its context and its table.
        let slot =
            context.run(|| unsafe { Ptr::new(pg_sys::table_slot_create(relation.0.raw(), std::ptr::null_mut())) });
        Ok(Self { slot: slot.expect("a table has a slot"), relation, context })
    }

    /// Like [`Self::open`] for any columns, and raises the error.
    pub(super) fn existing(table: u32) -> Self {
        Self::open(table.into(), []).unwrap_or_else(|error| report::raise(error))
    }

    pub(super) fn oid(&self) -> Oid {
        self.relation.0.rd_id
    }

    /// A slot of the table's own kind.
    pub(super) fn slot(&self) -> Ptr<'_, TupleTableSlot> {
        self.slot
    }

    /// Whether the table could have a row there. One block number would make it grow instead.
    fn may_hold(&self, place: Place) -> bool {
        !self.relation.0.rd_tableam.is_null() && place.block != pg_sys::InvalidBlockNumber && place.offset > 0
    }

    /// Finds the row at a place, if it is visible.
    pub fn fetch(&self, place: Place) -> bool {
        self.fetch_version(place, Seen::Now)
    }

    pub(super) fn fetch_version(&self, place: Place, seen: Seen) -> bool {
        let (table, slot) = (self.relation.0.raw(), self.slot.raw());
        // SAFETY: the table has an access method, which checks the place, and the slot is of its kind.
        let fetch =
            |snapshot| unsafe { pg_sys::table_tuple_fetch_row_version(table, &mut place.pointer(), snapshot, slot) };

        self.may_hold(place)
            && match seen {
                Seen::Now => session::with_active_snapshot(|active| fetch(active.raw())),
                Seen::Ever => fetch(&raw mut pg_sys::SnapshotAnyData),
            }
    }

    /// Locks a row of the active snapshot, and says whether the row is still as that shows it.
    /// If not, `follows` locks its latest version instead. `None` if it would have to wait and may not.
    pub(super) fn lock(
        &self,
        place: Place,
        mode: pg_sys::LockTupleMode::Type,
        wait: pg_sys::LockWaitPolicy::Type,
        follows: bool,
    ) -> Option<bool> {
        assert!(self.may_hold(place), "a row to lock has a place");
        sys::LockRelationOid(self.oid(), pg_sys::RowShareLock as i32);

        let (table, slot, command) = (self.relation.0.raw(), self.slot.raw(), sys::GetCurrentCommandId(true));
        let flags = if follows { pg_sys::TUPLE_LOCK_FLAG_FIND_LAST_VERSION as u8 } else { 0 };
        let mut failure = pg_sys::TM_FailureData::default();

        // SAFETY: as in the executor's LockRows. The row was seen under a snapshot that is held, so it is still there.
        let lock = |active: Ptr<pg_sys::SnapshotData>| unsafe {
            pg_sys::table_tuple_lock(
                table,
                &mut place.pointer(),
                active.raw(),
                slot,
                command,
                mode,
                wait,
                flags,
                &mut failure,
            )
        };
        let result = self.context.run(|| session::with_active_snapshot(lock));
        (result != TM_Result::TM_WouldBlock).then_some(result == TM_Result::TM_Ok && !failure.traversed)
    }

    /// The place of the latest version of a row that the active snapshot shows. `None` if it shows none in this table.
    pub(super) fn latest(&self, place: Place) -> Option<Place> {
        if self.fetch(place) {
            return Some(place);
        }
        if !self.fetch_version(place, Seen::Ever) {
            return None;
        }

        let mut pointer = place.pointer();
        // SAFETY: the table has a row at this place, and the scan ends before the table closes.
        let follow = |active: Ptr<pg_sys::SnapshotData>| unsafe {
            let scan = pg_sys::table_beginscan_tid(self.relation.0.raw(), active.raw());
            pg_sys::table_tuple_get_latest_tid(scan, &mut pointer);
            pg_sys::table_endscan(scan);
        };
        self.context.run(|| session::with_active_snapshot(follow));

        Some(Place::from_pointer(self.oid(), &pointer)).filter(|&latest| self.fetch(latest))
    }

    /// The row that was found.
    pub(super) fn row(&self) -> Row<'_> {
        Row::new(self.slot)
    }

    /// Whether this transaction has written the row that was found.
    pub fn is_own(&self) -> bool {
        self.row().is_own()
    }

    /// A column of the row that was found, by its number in the table.
    pub fn value(&self, number: i16) -> Value {
        let place = || Place::from_pointer(self.oid(), &self.slot.tts_tid);
        match i32::from(number) {
            pg_sys::SelfItemPointerAttributeNumber => place().ctid(),
            pg_sys::TableOidAttributeNumber => place().tableoid(),
            _ => self.row().value(number as usize - 1),
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: this value made the slot.
        unless_failing(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot.raw()) });
    }
}
