//! Reads a plain table along a B-tree, under the active snapshot.
//!
//! It skips the planner and the executor, so the caller checks rights and row security. It uses the access methods
//! as an index-only scan does, with one fetch at most for an entry.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, IndexScanDescData, IndexTupleData, ScanDirection::ForwardScanDirection};

use super::pointer::{Ptr, follow};
pub use super::relation::Heap;
use super::relation::Relation;
use super::row::RowType;
use super::runtime::Method;
use super::{Oid, Place, Type, Value, session, sys, unless_failing};

/// `BTORDER_PROC`: the number of the comparison among an operator family's functions.
const ORDER_FUNCTION: i16 = 1;

/// Whether the settings let the planner use indexes in every way.
pub fn are_enabled() -> bool {
    sys::enable_indexscan() && sys::enable_indexonlyscan() && sys::enable_bitmapscan()
}

/// The entries that are read at once, under one guard against errors.
const STRETCH: usize = 256;

/// The size of an entry is in these bits of its header.
const SIZE_MASK: u16 = pg_sys::INDEX_SIZE_MASK as u16;

// Without pgrx's guard, which costs more than these do.
unsafe extern "C-unwind" {
    fn index_getnext_tid(scan: *mut IndexScanDescData, direction: pg_sys::ScanDirection::Type) -> pg_sys::ItemPointer;
    fn index_fetch_heap(scan: *mut IndexScanDescData, slot: *mut pg_sys::TupleTableSlot) -> bool;
    fn visibilitymap_get_status(table: pg_sys::Relation, block: u32, buffer: *mut pg_sys::Buffer) -> u8;
}

/// The first column of a B-tree, a stretch of entries at a time, in the index's order.
pub struct Walk {
    /// It lives in the heap's context, and holds its snapshot.
    scan: Ptr<'static, IndexScanDescData>,
    index: Relation,
    visibility: pg_sys::Buffer,
    /// Copies of the entries of one stretch, aligned as on their page.
    entries: Vec<u64>,
    is_done: bool,
    heap: Heap,
}

impl Walk {
    /// Opens an index that the planner has just chosen, so that it is locked, valid and old enough.
    ///
    /// `None` unless it is an ascending B-tree that starts with this column and stores it as the table does.
    pub fn open(heap: Heap, index: Oid, column: i16, ty: &Type) -> Option<Self> {
        // A serializable transaction must lock what it reads, as the executor does.
        if session::is_serializable() {
            return None;
        }
        let index = Relation::open(index).ok().filter(|index| starts_with(index, heap.oid(), column, ty))?;
        let (table, tree) = (heap.relation.data().raw(), index.data().raw());

        // SAFETY: It is a B-tree of this table, and both stay open longer than the scan.
        let begin = |active: Ptr<pg_sys::SnapshotData>| unsafe {
            let snapshot = pg_sys::RegisterSnapshot(active.raw());
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, tree, snapshot, 0, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, tree, snapshot, null_mut(), 0, 0);
            (*scan).xs_want_itup = true;
            pg_sys::index_rescan(scan, null_mut(), 0, null_mut(), 0);
            Ptr::new(scan)
        };
        let scan = heap.context.run(|| session::with_active_snapshot(begin))?;
        Some(Self { scan, index, visibility: 0, entries: Vec::new(), is_done: false, heap })
    }

    /// The operator family, the type that it takes the keys as, and their collation.
    fn class(&self) -> [Oid; 3] {
        let index = self.index.data();
        let firsts = [follow!(index.rd_opfamily), follow!(index.rd_opcintype), follow!(index.rd_indcollation)];
        firsts.map(|first| first.map_or(Oid::INVALID, |first| *first))
    }

    /// The order between this index's keys and another's, if `operator` under `collation` is the equality of both.
    pub fn order(&self, other: &Self, operator: Oid, collation: Oid) -> Option<Method> {
        let [family, own_type, own_collation] = self.class();
        let [other_family, other_type, other_collation] = other.class();
        if family != other_family || own_collation != collation || other_collation != collation {
            return None;
        }

        let strategy = sys::get_op_opfamily_strategy(operator, family);
        let function = sys::get_opfamily_proc(family, own_type, other_type, ORDER_FUNCTION);
        let method = if family == pg_sys::INTEGER_BTREE_FAM_OID {
            Method::INTEGER
        } else {
            Method { function, collation, takes: [own_type, other_type] }
        };
        (strategy == pg_sys::BTEqualStrategyNumber as i32 && function != Oid::INVALID).then_some(method)
    }

    /// Adds the next keys that are not NULL, with `only_visible` those of visible rows. False after the last.
    pub fn read(&mut self, only_visible: bool, keys: &mut Vec<Value>) -> bool {
        if self.is_done {
            return false;
        }
        self.copy_entries(only_visible);

        let scan = self.scan;
        let ty = RowType::new(follow!(scan.xs_itupdesc));
        let mut rest = &self.entries[..];
        while !rest.is_empty() {
            // SAFETY: Whole entries were copied there, one after the other.
            let entry = unsafe { Ptr::new(rest.as_ptr().cast::<IndexTupleData>().cast_mut()) }.expect("it is a slice");
            rest = &rest[usize::from(entry.t_info & SIZE_MASK).div_ceil(8)..];
            keys.extend(Some(first_key(entry, ty)).filter(|key| !key.is_null()));
        }
        true
    }

    /// Copies a stretch. A row is fetched once at most, since a second fetch could mark a live entry dead.
    fn copy_entries(&mut self, only_visible: bool) {
        let (scan, table, slot) = (self.scan.raw(), self.heap.relation.data().raw(), self.heap.slot().raw());
        let Self { entries, visibility, is_done, heap, .. } = self;
        entries.clear();

        // SAFETY: The scan is running, and yields each entry whole and padded to its alignment. The closure
        // owns nothing to drop when an error jumps over it, and does not panic.
        let copy = || unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                for _ in 0..STRETCH {
                    let Some(place) = index_getnext_tid(scan, ForwardScanDirection).as_ref() else {
                        *is_done = true;
                        break;
                    };

                    // Mostly the visibility map knows.
                    let block = Place::from_pointer(Oid::INVALID, place).block;
                    let is_wanted = !only_visible
                        || u32::from(visibilitymap_get_status(table, block, visibility))
                            & pg_sys::VISIBILITYMAP_ALL_VISIBLE
                            != 0
                        || index_fetch_heap(scan, slot);
                    if is_wanted {
                        let entry = (*scan).xs_itup;
                        let words = usize::from((*entry).t_info & SIZE_MASK).div_ceil(8);
                        entries.extend((0..words).map(|word| entry.cast::<u64>().add(word).read_unaligned()));
                    }
                }
            })
        };
        heap.context.run(copy);
    }
}

impl Drop for Walk {
    fn drop(&mut self) {
        // SAFETY: Each was acquired by this value, and is released once.
        unless_failing(|| unsafe {
            if self.visibility != 0 {
                pg_sys::ReleaseBuffer(self.visibility);
            }
            let snapshot = self.scan.xs_snapshot;
            pg_sys::index_endscan(self.scan.raw());
            pg_sys::UnregisterSnapshot(snapshot);
        });
    }
}

/// Whether it is an ascending B-tree of a table that starts with this column and stores it as this type.
fn starts_with(index: &Relation, table: Oid, column: i16, ty: &Type) -> bool {
    let data = index.data();
    let Some(facts) = follow!(data.rd_index) else { return false };
    // SAFETY: Every index has a first column.
    let first = unsafe { *(&raw const (*facts.raw()).indkey.values).cast::<i16>() };

    facts.indrelid == table
        && first == column
        && follow!(data.rd_rel).is_some_and(|class| class.relam == pg_sys::BTREE_AM_OID)
        && follow!(data.rd_indoption).is_some_and(|options| *options & pg_sys::INDOPTION_DESC as i16 == 0)
        && index.columns().attributes[0].atttypid == ty.oid
}

/// Copies the first column of an entry of this type.
#[inline]
fn first_key(entry: Ptr<IndexTupleData>, ty: RowType) -> Value {
    const KEYS: usize = pg_sys::INDEX_MAX_KEYS as usize;
    let own = &ty.attributes[0];

    // SAFETY: Without NULLs the first column follows the header, as `index_getattr` knows. The arrays fit any index.
    unsafe {
        let data = entry
            .raw()
            .cast::<u8>()
            .add(size_of::<IndexTupleData>().next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize));
        let (datum, null) = match own.attlen {
            _ if u32::from(entry.t_info) & pg_sys::INDEX_NULL_MASK != 0 => {
                let (mut datums, mut nulls) = ([Datum::null(); KEYS], [false; KEYS]);
                pg_sys::index_deform_tuple(entry.raw(), ty.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr());
                (datums[0], nulls[0])
            }
            _ if !own.attbyval => (data.into(), false),
            1 => (data.read().into(), false),
            2 => (data.cast::<u16>().read().into(), false),
            4 => (data.cast::<u32>().read().into(), false),
            _ => (data.cast::<Datum>().read(), false),
        };
        Value::read(datum, null, own.atttypid, own.attlen, own.attbyval)
    }
}
