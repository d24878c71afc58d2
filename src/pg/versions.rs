//! What became of the row at a place, and locks on rows. No value of a row leaves this module, so
//! it needs no rights.
//!
//! Every place that is asked for was seen under a snapshot that is still held, or was written by
//! this transaction, so vacuum has not given it to another row.

use pgrx::pg_sys::{self, LockTupleMode, LockWaitPolicy};

use super::relation::{Heap, Seen};
use super::session::{self, Snapshot};
use super::{Place, Value};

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

/// The values of a version, whether or not it is still visible.
fn values(heap: &Heap, place: Place) -> Option<Vec<Value>> {
    heap.fetch_version(place, Seen::Ever).then(|| {
        let row = heap.row();
        let live = row.ty.attributes.iter().enumerate().filter(|(_, column)| !column.attisdropped);
        live.map(|(index, _)| row.value(index)).collect()
    })
}

/// Looks at places under the active snapshot. It is fastest if those of one table come together.
#[derive(Default)]
pub struct Versions(Option<Heap>);

impl Versions {
    fn table_of(&mut self, place: Place) -> &Heap {
        session::check_interrupts();
        self.0.take_if(|heap| heap.oid().to_u32() != place.table);
        self.0.get_or_insert_with(|| Heap::existing(place.table))
    }

    /// Whether the active snapshot sees the row.
    pub fn is_visible(&mut self, place: Place) -> bool {
        self.table_of(place).fetch(place)
    }

    /// Where the row is now, unless it was deleted or has moved to another partition.
    pub fn latest(&mut self, place: Place) -> Option<Place> {
        self.table_of(place).latest(place)
    }

    /// Whether the row is still there with the same bytes, perhaps in a new version.
    pub fn is_unchanged(&mut self, place: Place) -> bool {
        let Some(latest) = self.latest(place) else { return false };
        let heap = self.table_of(place);
        values(heap, place) == values(heap, latest)
    }

    /// Waits for a lock on a row of the active snapshot. If the row has changed since, it returns
    /// false, and under READ COMMITTED locks the latest version instead.
    pub fn lock(&mut self, place: Place, strength: Strength) -> bool {
        self.acquire(place, strength, LockWaitPolicy::LockWaitBlock) == Some(true)
    }

    /// Like [`Self::lock`], but returns `None` where that would wait.
    pub fn try_lock(&mut self, place: Place, strength: Strength) -> Option<bool> {
        self.acquire(place, strength, LockWaitPolicy::LockWaitSkip)
    }

    /// Whether it is certain that no transaction which the active snapshot does not see has locked or changed the row.
    pub fn is_untouched(&mut self, place: Place) -> bool {
        let heap = self.table_of(place);
        if !heap.fetch(place) || !std::ptr::eq(heap.slot().tts_ops, &raw const pg_sys::TTSOpsBufferHeapTuple) {
            return false;
        }

        // SAFETY: a slot of this kind holds a heap tuple, whose page stays pinned. Each field is read in one piece.
        let (last, flags) = unsafe {
            let header = (*pg_sys::ExecFetchSlotHeapTuple(heap.slot().raw(), false, std::ptr::null_mut())).t_data;
            (
                (&raw const (*header).t_choice.t_heap.t_xmax).read_volatile(),
                (&raw const (*header).t_infomask).read_volatile(),
            )
        };

        // SAFETY: the snapshot is an MVCC one, and the number is that of one transaction, or 0.
        let is_unseen =
            || session::with_active_snapshot(|active| unsafe { pg_sys::XidInMVCCSnapshot(last, active.raw()) });
        u32::from(flags) & pg_sys::HEAP_XMAX_IS_MULTI == 0 && !is_unseen()
    }

    fn acquire(&mut self, place: Place, strength: Strength, wait: LockWaitPolicy::Type) -> Option<bool> {
        let mode = match strength {
            Strength::Share => LockTupleMode::LockTupleShare,
            Strength::Update => LockTupleMode::LockTupleNoKeyExclusive,
            Strength::Delete => LockTupleMode::LockTupleExclusive,
        };
        self.table_of(place).lock(place, mode, wait, !session::keeps_snapshot())
    }
}

/// Runs `work` under the active snapshot, to which this transaction's later changes are added.
pub fn with_own_changes<T>(work: impl FnOnce() -> T) -> T {
    let _snapshot = Snapshot::with_own_changes();
    work()
}
