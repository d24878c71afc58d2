//! Locks on tables, rows and values. They are held until the transaction ends.

use pgrx::pg_sys;

use super::{Oid, Place, memory};

/// Keeps a table's definition as it is.
pub fn table_definition(table: Oid) {
    // SAFETY: Any OID can be locked, whether or not it is a table's.
    unsafe { pg_sys::LockRelationOid(table, pg_sys::AccessShareLock as i32) }
}

/// Locks a table as a statement that writes to it does.
pub fn table_for_writing(table: Oid) {
    // SAFETY: Any OID can be locked, whether or not it is a table's.
    unsafe { pg_sys::LockRelationOid(table, pg_sys::RowExclusiveLock as i32) }
}

/// Keeps a function, operator or type from being dropped or renamed.
pub fn call_definition(call: Oid) {
    if call.to_u32() < pg_sys::FirstNormalObjectId {
        return;
    }

    for class in [pg_sys::ProcedureRelationId, pg_sys::OperatorRelationId, pg_sys::TypeRelationId] {
        // SAFETY: Any OID can be locked, whether or not that catalog has it.
        unsafe { pg_sys::LockDatabaseObject(class, call, 0, pg_sys::AccessShareLock as i32) }
    }
}

/// Makes other writers of a table wait, and no readers.
pub fn table_writers(table: Oid) {
    // SAFETY: Any OID can be locked, whether or not it is a table's.
    unsafe { pg_sys::LockRelationOid(table, pg_sys::ShareRowExclusiveLock as i32) }
}

/// Whether another transaction has given a table new storage that the active snapshot predates.
pub fn is_rewritten_since_snapshot(table: Oid) -> bool {
    // SAFETY: Both tuples are rows of pg_class, and each is read before it is released.
    memory::scratch(|| unsafe {
        let storage = |tuple| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(tuple)).relfilenode;
        let current = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        if current.is_null() {
            return false;
        }
        let writer = pg_sys::HeapTupleHeaderGetXmin((*current).t_data);
        let now = storage(current);
        pg_sys::ReleaseSysCache(current);

        let snapshot = if pg_sys::ActiveSnapshotSet() { pg_sys::GetActiveSnapshot() } else { return false };
        if pg_sys::TransactionIdIsCurrentTransactionId(writer) || !pg_sys::XidInMVCCSnapshot(writer, snapshot) {
            return false;
        }

        let lock = pg_sys::AccessShareLock as i32;
        let catalog = pg_sys::table_open(pg_sys::RelationRelationId, lock);
        let mut key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), table.into());
        let scan = pg_sys::systable_beginscan(catalog, pg_sys::ClassOidIndexId.into(), true, snapshot, 1, &mut key);
        let seen = pg_sys::systable_getnext(scan);
        let is_rewritten = !seen.is_null() && storage(seen) != now;

        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
        is_rewritten
    })
}

/// The modes of a value lock. `Left` and `Right` wait for each other but not for themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
    Both,
}

impl Side {
    pub fn with(self, other: Self) -> Self {
        if self == other { self } else { Self::Both }
    }
}

/// What came of asking for a lock without waiting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    Busy,
    Taken,
    /// The transaction had it already, and now has it once more.
    HeldBefore,
}

/// An advisory lock in a key space that `pg_advisory_lock` cannot name, and the mode for a side.
fn advisory(key: u64, side: Side) -> (pg_sys::LOCKTAG, i32) {
    const SPACE: u16 = 0xA1C;
    let mode = match side {
        Side::Left => pg_sys::ShareLock,
        Side::Right => pg_sys::RowExclusiveLock,
        Side::Both => pg_sys::ShareRowExclusiveLock,
    };
    let tag = pg_sys::LOCKTAG {
        // SAFETY: It is fixed when the backend starts.
        locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
        locktag_field2: (key >> 32) as u32,
        locktag_field3: key as u32,
        locktag_field4: SPACE,
        locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
        locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
    };
    (tag, mode as i32)
}

fn acquire(key: u64, side: Side, wait: bool) -> Attempt {
    let (tag, mode) = advisory(key, side);
    // SAFETY: The tag is complete, and the server copies it.
    match unsafe { pg_sys::LockAcquire(&tag, mode, false, !wait) } {
        pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL => Attempt::Busy,
        pg_sys::LockAcquireResult::LOCKACQUIRE_OK => Attempt::Taken,
        _ => Attempt::HeldBefore,
    }
}

/// Waits for a value lock.
pub fn value(key: u64, side: Side) {
    acquire(key, side, true);
}

/// Takes a value lock if that needs no waiting.
pub fn try_value(key: u64, side: Side) -> Attempt {
    acquire(key, side, false)
}

/// Takes back one use of a value lock that this subtransaction has taken.
pub fn release_value(key: u64, side: Side) {
    let (tag, mode) = advisory(key, side);
    // SAFETY: The tag is complete, and the server only warns of a lock that is not held.
    unsafe { pg_sys::LockRelease(&tag, mode, false) };
}

/// Whether this transaction has written the visible row at a place.
pub fn is_own_row(place: Place) -> bool {
    super::index::Heap::open(place.table.into(), []).is_ok_and(|heap| heap.fetch(place) && heap.is_own())
}

/// How many locks the lock table sets aside for one transaction.
pub fn share_of_lock_table() -> usize {
    // SAFETY: The setting is fixed when the server starts.
    unsafe { pg_sys::max_locks_per_xact as usize }
}

/// Locks a row of the active snapshot as `FOR UPDATE` does. False if it has changed since.
pub fn row(place: Place) -> bool {
    // SAFETY: The place was read under the active snapshot, and the slot is of the open table's kind.
    memory::scratch(|| unsafe {
        let table = pg_sys::table_open(place.table.into(), pg_sys::RowShareLock as i32);
        let slot = pg_sys::table_slot_create(table, std::ptr::null_mut());
        let result = pg_sys::table_tuple_lock(
            table,
            &mut place.pointer(),
            pg_sys::GetActiveSnapshot(),
            slot,
            pg_sys::GetCurrentCommandId(true),
            pg_sys::LockTupleMode::LockTupleExclusive,
            pg_sys::LockWaitPolicy::LockWaitBlock,
            0,
            &mut Default::default(),
        );
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        result == pg_sys::TM_Result::TM_Ok
    })
}
