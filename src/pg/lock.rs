//! Locks on tables, rows and values. They are held until the transaction ends.

use pgrx::pg_sys;

use super::relation::Heap;
use super::sys::{self, Out};
use super::{Oid, Place, Value, catalog, session};

/// Keeps a table's definition as it is.
pub fn table_definition(table: Oid) {
    sys::LockRelationOid(table, pg_sys::AccessShareLock as i32);
}

/// Locks a table as a statement that writes to it does.
pub fn table_for_writing(table: Oid) {
    sys::LockRelationOid(table, pg_sys::RowExclusiveLock as i32);
}

/// Keeps a function, operator or type from being dropped or renamed.
pub fn call_definition(call: Oid) {
    if call.to_u32() < pg_sys::FirstNormalObjectId {
        return;
    }

    for class in [pg_sys::ProcedureRelationId, pg_sys::OperatorRelationId, pg_sys::TypeRelationId] {
        sys::LockDatabaseObject(class, call, 0, pg_sys::AccessShareLock as i32);
    }
}

/// Makes other writers of a table wait, and no readers.
pub fn table_writers(table: Oid) {
    sys::LockRelationOid(table, pg_sys::ShareRowExclusiveLock as i32);
}

/// Like [`table_writers`] for several tables. As long as it can, it waits only while it holds none of them, so that
/// it makes no deadlock with a writer that takes them in another order.
pub fn writers_of_all(tables: &[Oid]) {
    const MOST_TRIES: usize = 50;
    let mode = pg_sys::ShareRowExclusiveLock as i32;
    let Some(mut busy) = tables.first().copied() else { return };

    for _ in 0..MOST_TRIES {
        table_writers(busy);
        let taken = tables.iter().take_while(|&&table| sys::ConditionalLockRelationOid(table, mode)).count();
        let Some(&next) = tables.get(taken) else { return };

        tables[..taken].iter().chain([&busy]).for_each(|&table| sys::UnlockRelationOid(table, mode));
        busy = next;
    }
    tables.iter().copied().for_each(table_writers);
}

/// Whether another transaction has given a table new storage that the active snapshot predates.
pub fn is_rewritten_since_snapshot(table: Oid) -> bool {
    // SAFETY: The result is null or a row of `pg_class`, which is read before it is released.
    let (writer, storage) = unsafe {
        let current = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        if current.is_null() {
            return false;
        }
        let writer = pg_sys::HeapTupleHeaderGetXmin((*current).t_data);
        let storage = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(current)).relfilenode;
        pg_sys::ReleaseSysCache(current);
        (writer, storage)
    };
    if !sys::ActiveSnapshotSet() || sys::TransactionIdIsCurrentTransactionId(writer) {
        return false;
    }

    session::with_active_snapshot(|active| {
        let mut seen = storage;
        if sys::XidInMVCCSnapshot(writer, active) {
            catalog::CLASS.scan(&Value::from_oid(table), Some(active), |row| seen = row.named("relfilenode").oid());
        }
        seen != storage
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
    /// The mode that conflicts with all that either does.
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
        locktag_field1: sys::MyDatabaseId().to_u32(),
        locktag_field2: (key >> 32) as u32,
        locktag_field3: key as u32,
        locktag_field4: SPACE,
        locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
        locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
    };
    (tag, mode as i32)
}

fn acquire(key: u64, side: Side, wait: bool) -> Attempt {
    let (mut tag, mode) = advisory(key, side);
    match sys::LockAcquire(Out(&mut tag), mode, false, !wait) {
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
    let (mut tag, mode) = advisory(key, side);
    sys::LockRelease(Out(&mut tag), mode, false);
}

/// Whether this transaction has written the visible row at a place.
pub fn is_own_row(place: Place) -> bool {
    Heap::open(place.table.into(), []).is_ok_and(|heap| heap.fetch(place) && heap.is_own())
}

/// How many locks the lock table sets aside for one transaction.
pub fn share_of_lock_table() -> usize {
    sys::max_locks_per_xact() as usize
}

/// Locks a row of the active snapshot as `FOR UPDATE` does. False if it has changed since.
pub fn row(place: Place) -> bool {
    let (mode, wait) = (pg_sys::LockTupleMode::LockTupleExclusive, pg_sys::LockWaitPolicy::LockWaitBlock);
    Heap::existing(place.table).lock(place, mode, wait, false) == Some(true)
}
