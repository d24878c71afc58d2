//! What became of the row at a place, and locks on rows. No value of a row leaves this module, so
//! it needs no rights.
//!
//! Every place that is asked for was seen under a snapshot that is still held, or was written by
//! this transaction, so vacuum has not given it to another row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, TM_Result};

use super::memory::Context;
use super::{Oid, Place, Value, attributes, session, unless_failing, value};

/// How strongly a row is locked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    /// `FOR SHARE`
    Share,
    /// `FOR NO KEY UPDATE`
    Update,
    /// `FOR UPDATE`
    Delete,
}

/// A table that is open for the places of its rows.
struct Open {
    oid: u32,
    relation: pg_sys::Relation,
    slot: *mut pg_sys::TupleTableSlot,
    context: Context,
}

impl Open {
    fn new(oid: u32) -> Self {
        let context = Context::for_call();

        // SAFETY: It raises an error if there is no such table.
        let relation = unsafe { pg_sys::table_open(Oid::from(oid), pg_sys::AccessShareLock as i32) };
        // SAFETY: The relation is open, and the context lives as long as the slot.
        let slot = context.run(|| unsafe { pg_sys::table_slot_create(relation, null_mut()) });
        Self { oid, relation, slot, context }
    }

    /// Puts a row into the slot, if the snapshot sees it.
    fn fetch(&self, place: Place, snapshot: pg_sys::Snapshot) -> bool {
        // SAFETY: The relation has storage, since it held the row, and the slot is of its kind.
        unsafe {
            !(*self.relation).rd_tableam.is_null()
                && pg_sys::table_tuple_fetch_row_version(self.relation, &mut place.pointer(), snapshot, self.slot)
        }
    }

    /// The values of a version, whether or not it is still visible.
    fn values(&self, place: Place) -> Option<Vec<Value>> {
        self.fetch(place, &raw mut pg_sys::SnapshotAnyData).then(|| {
            // SAFETY: The slot holds a row of the open relation, and only its live columns are read.
            unsafe {
                let columns = attributes((*self.relation).rd_att).iter().enumerate();
                let live = columns.filter(|(_, column)| !column.attisdropped);
                live.map(|(index, _)| value::from_slot(self.slot, index)).collect()
            }
        })
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // SAFETY: Both were made by `new`, and are not used again.
        unless_failing(|| unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::table_close(self.relation, pg_sys::NoLock as i32);
        });
    }
}

/// Looks at places under the active snapshot. It is fastest if those of one table come together.
#[derive(Default)]
pub struct Versions(Option<Open>);

impl Versions {
    fn table_of(&mut self, place: Place) -> &Open {
        session::check_interrupts();
        self.0.take_if(|open| open.oid != place.table);
        self.0.get_or_insert_with(|| Open::new(place.table))
    }

    /// Whether the active snapshot sees the row.
    pub fn is_visible(&mut self, place: Place) -> bool {
        self.table_of(place).fetch(place, active_snapshot())
    }

    /// Where the row is now, unless it was deleted or has moved to another partition.
    pub fn latest(&mut self, place: Place) -> Option<Place> {
        let open = self.table_of(place);
        if open.fetch(place, active_snapshot()) {
            return Some(place);
        }
        if !open.fetch(place, &raw mut pg_sys::SnapshotAnyData) {
            return None;
        }

        let mut pointer = place.pointer();
        // SAFETY: The relation has a row at this place, and the scan ends before the relation closes.
        open.context.run(|| unsafe {
            let scan = pg_sys::table_beginscan_tid(open.relation, active_snapshot());
            pg_sys::table_tuple_get_latest_tid(scan, &mut pointer);
            pg_sys::table_endscan(scan);
        });

        let latest = Place::from_pointer(place.table.into(), &pointer);
        open.fetch(latest, active_snapshot()).then_some(latest)
    }

    /// Whether the row is still there with the same bytes, perhaps in a new version.
    pub fn is_unchanged(&mut self, place: Place) -> bool {
        let Some(latest) = self.latest(place) else { return false };
        let open = self.table_of(place);
        open.values(place) == open.values(latest)
    }

    /// Waits for a lock on a row of the active snapshot. If the row has changed since, it returns
    /// false, and under READ COMMITTED locks the latest version instead.
    pub fn lock(&mut self, place: Place, strength: Strength) -> bool {
        self.acquire(place, strength, pg_sys::LockWaitPolicy::LockWaitBlock) == Some(true)
    }

    /// Like [`Self::lock`], but returns `None` where that would wait.
    pub fn try_lock(&mut self, place: Place, strength: Strength) -> Option<bool> {
        self.acquire(place, strength, pg_sys::LockWaitPolicy::LockWaitSkip)
    }

    fn acquire(&mut self, place: Place, strength: Strength, wait: pg_sys::LockWaitPolicy::Type) -> Option<bool> {
        let mode = match strength {
            Strength::Share => pg_sys::LockTupleMode::LockTupleShare,
            Strength::Update => pg_sys::LockTupleMode::LockTupleNoKeyExclusive,
            Strength::Delete => pg_sys::LockTupleMode::LockTupleExclusive,
        };
        let flags = if session::keeps_snapshot() { 0 } else { pg_sys::TUPLE_LOCK_FLAG_FIND_LAST_VERSION as u8 };
        let open = self.table_of(place);
        let mut failure = pg_sys::TM_FailureData::default();

        // SAFETY: As in the executor's LockRows: the table is locked first, and the slot is of its kind.
        let result = open.context.run(|| unsafe {
            pg_sys::LockRelationOid(place.table.into(), pg_sys::RowShareLock as i32);
            let command = pg_sys::GetCurrentCommandId(true);
            let (row, snapshot) = (&mut place.pointer(), active_snapshot());
            pg_sys::table_tuple_lock(open.relation, row, snapshot, open.slot, command, mode, wait, flags, &mut failure)
        });
        (result != TM_Result::TM_WouldBlock).then_some(result == TM_Result::TM_Ok && !failure.traversed)
    }
}

fn active_snapshot() -> pg_sys::Snapshot {
    // SAFETY: Every SQL function and trigger runs under a snapshot.
    unsafe { pg_sys::GetActiveSnapshot() }
}

/// Runs `work` under the active snapshot, to which this transaction's later changes are added.
pub fn with_own_changes<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: The copy is this function's own, so its command number may be changed.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(active_snapshot());
        pg_sys::UpdateActiveSnapshotCommandId();
    }
    let result = work();

    // SAFETY: It was pushed above. After an error the abort pops it.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}
