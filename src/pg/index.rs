//! Reads of a plain table by place or along a B-tree, under the active snapshot.
//!
//! They skip the planner and the executor, so the caller checks rights and row security.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ScanDirection::ForwardScanDirection};

use super::memory::Context;
use super::runtime::Method;
use super::session::Snapshot;
use super::{Oid, Place, Type, Value, attributes, unless_failing, value};
use crate::error::{Error, Result};

/// Whether the settings let the planner use indexes in every way.
pub fn are_enabled() -> bool {
    // SAFETY: A backend has one thread.
    unsafe { pg_sys::enable_indexscan && pg_sys::enable_indexonlyscan && pg_sys::enable_bitmapscan }
}

/// An open table, with the row that was last found in it.
pub struct Heap {
    pub(super) relation: pg_sys::Relation,
    pub(super) slot: *mut pg_sys::TupleTableSlot,
    pub(super) context: Context,
}

impl Heap {
    /// Opens a table whose columns with these numbers still have these types.
    pub fn open(table: Oid, columns: impl IntoIterator<Item = (i16, Oid)>) -> Result<Self> {
        let context = Context::for_call();
        unsafe {
            let relation = pg_sys::try_relation_open(table, pg_sys::AccessShareLock as i32);
            if relation.is_null() {
                return Err(Error::TableChanged);
            }
            let heap =
                Self { relation, slot: context.run(|| pg_sys::table_slot_create(relation, null_mut())), context };
            let found = attributes((*relation).rd_att);
            let fits = |(number, ty): (i16, Oid)| {
                number < 0 || found.get(number as usize - 1).is_some_and(|a| a.atttypid == ty)
            };
            columns.into_iter().all(fits).then_some(heap).ok_or(Error::TableChanged)
        }
    }

    /// Finds the row at a place, if it is visible.
    pub fn fetch(&self, place: Place) -> bool {
        unsafe {
            pg_sys::table_tuple_fetch_row_version(
                self.relation,
                &mut place.pointer(),
                pg_sys::GetActiveSnapshot(),
                self.slot,
            )
        }
    }

    /// Whether this transaction has written the row that was found.
    pub fn is_own(&self) -> bool {
        let mut is_null = false;
        // SAFETY: The slot holds a row of a table, whose access method gives its `xmin`.
        unsafe {
            let system_column = (*(*self.slot).tts_ops).getsysattr.expect("a table's slot has system columns");
            let number = pg_sys::MinTransactionIdAttributeNumber;
            let writer = pg_sys::ffi::pg_guard_ffi_boundary(|| system_column(self.slot, number, &mut is_null));
            pg_sys::TransactionIdIsCurrentTransactionId((writer.value() as u32).into())
        }
    }

    fn place(&self) -> Place {
        // SAFETY: The relation is open, and the slot is its own.
        unsafe { Place::from_pointer((*self.relation).rd_id, &(*self.slot).tts_tid) }
    }

    /// A column of the row that was found, by its number in the table.
    pub fn value(&self, number: i16) -> Value {
        match i32::from(number) {
            pg_sys::SelfItemPointerAttributeNumber => self.place().ctid(),
            pg_sys::TableOidAttributeNumber => self.place().tableoid(),
            _ => unsafe { value::from_slot(self.slot, number as usize - 1) },
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        unless_failing(|| unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::relation_close(self.relation, pg_sys::NoLock as i32);
        });
    }
}

/// The first column of a B-tree, entry by entry in the index's order.
pub struct Walk {
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    visibility: pg_sys::Buffer,
    /// Whether the entry's row is visible, once that is known. A second fetch could mark a live entry dead.
    is_visible: Option<bool>,
    heap: Heap,
}

impl Walk {
    /// Opens an index that the planner has just chosen, so that it is locked, valid and old enough.
    ///
    /// `None` unless it is an ascending B-tree that starts with this column and stores it as the table does.
    pub fn open(heap: Heap, index: Oid, column: i16, ty: &Type) -> Option<Self> {
        // SAFETY: The relation is read as an index only if it has `rd_index`, and every index has one column.
        unsafe {
            // A serializable transaction must lock what it reads, as the executor does.
            if pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 {
                return None;
            }

            let index = pg_sys::try_relation_open(index, pg_sys::AccessShareLock as i32);
            let fits = index.as_ref()?.rd_index.as_ref().is_some_and(|facts| {
                let stored = &attributes((*index).rd_att)[0];
                facts.indrelid == (*heap.relation).rd_id
                    && facts.indkey.values.as_slice(1)[0] == column
                    && (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID
                    && *(*index).rd_indoption & pg_sys::INDOPTION_DESC as i16 == 0
                    && stored.atttypid == ty.oid
            });
            if !fits {
                pg_sys::relation_close(index, pg_sys::NoLock as i32);
                return None;
            }

            let snapshot = pg_sys::GetActiveSnapshot();
            let scan = heap.context.run(|| {
                #[cfg(not(feature = "pg18"))]
                let scan = pg_sys::index_beginscan(heap.relation, index, snapshot, 0, 0);
                #[cfg(feature = "pg18")]
                let scan = pg_sys::index_beginscan(heap.relation, index, snapshot, null_mut(), 0, 0);
                (*scan).xs_want_itup = true;
                pg_sys::index_rescan(scan, null_mut(), 0, null_mut(), 0);
                scan
            });
            Some(Self { index, scan, visibility: 0, is_visible: None, heap })
        }
    }

    /// The operator family, the type that it takes the keys as, and their collation.
    fn class(&self) -> (Oid, Oid, Oid) {
        // SAFETY: Every index has one column.
        unsafe { (*(*self.index).rd_opfamily, *(*self.index).rd_opcintype, *(*self.index).rd_indcollation) }
    }

    /// The order between this index's keys and another's, if `operator` under `collation` is the equality of both.
    pub fn order(&self, other: &Self, operator: Oid, collation: Oid) -> Option<Method> {
        let (family, own_type, own_collation) = self.class();
        let (other_family, other_type, other_collation) = other.class();
        if family != other_family || own_collation != collation || other_collation != collation {
            return None;
        }

        // SAFETY: Both only search caches.
        let (strategy, function) = unsafe {
            let strategy = pg_sys::get_op_opfamily_strategy(operator, family);
            (strategy, pg_sys::get_opfamily_proc(family, own_type, other_type, 1))
        };
        let method =
            if family == pg_sys::INTEGER_BTREE_FAM_OID { Method::INTEGER } else { Method { function, collation } };
        (strategy == pg_sys::BTEqualStrategyNumber as i32 && function != Oid::INVALID).then_some(method)
    }

    /// Moves to the next entry that is not NULL, and returns its key. Its row may not be visible.
    #[inline]
    pub fn next(&mut self) -> Option<Value> {
        self.is_visible = None;

        // SAFETY: The scan wants index tuples, so `xs_itup` is the entry until the next move. The key is copied.
        self.heap.context.run(|| unsafe {
            loop {
                pg_sys::index_getnext_tid(self.scan, ForwardScanDirection).as_ref()?;
                let (tuple, desc) = ((*self.scan).xs_itup, (*self.scan).xs_itupdesc);
                let mut datums = [std::mem::MaybeUninit::<pg_sys::Datum>::uninit(); pg_sys::INDEX_MAX_KEYS as usize];
                let mut nulls = [false; pg_sys::INDEX_MAX_KEYS as usize];
                pg_sys::index_deform_tuple(tuple, desc, datums.as_mut_ptr().cast(), nulls.as_mut_ptr());
                if !nulls[0] {
                    let stored = &attributes(desc)[0];
                    return Some(Value::read(
                        datums[0].assume_init(),
                        false,
                        stored.atttypid,
                        stored.attlen,
                        stored.attbyval,
                    ));
                }
                super::session::check_interrupts();
            }
        })
    }

    /// Whether the entry's row is visible. Mostly the visibility map knows.
    #[inline]
    pub fn is_visible(&mut self) -> bool {
        // SAFETY: The scan is on an entry, whose row is fetched once at most, as in an index-only scan.
        *self.is_visible.get_or_insert_with(|| unsafe {
            let block = Place::from_pointer(Oid::INVALID, &(*self.scan).xs_heaptid).block;
            let status = pg_sys::visibilitymap_get_status(self.heap.relation, block, &mut self.visibility);
            u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0
                || self.heap.context.run(|| pg_sys::index_fetch_heap(self.scan, self.heap.slot))
        })
    }
}

impl Drop for Walk {
    fn drop(&mut self) {
        // SAFETY: Each was acquired by this value, and is released once.
        unless_failing(|| unsafe {
            if self.visibility != 0 {
                pg_sys::ReleaseBuffer(self.visibility);
            }
            pg_sys::index_endscan(self.scan);
            pg_sys::relation_close(self.index, pg_sys::NoLock as i32);
        });
    }
}

/// Whether a snapshot shows the rows at these places.
pub fn are_visible(snapshot: fn() -> Snapshot, places: impl Iterator<Item = Place>) -> Result<bool> {
    let (_snapshot, mut open) = (snapshot(), None::<(u32, Heap)>);
    for place in places {
        super::session::check_interrupts();
        if open.as_ref().is_none_or(|open| open.0 != place.table) {
            open = Some((place.table, Heap::open(place.table.into(), [])?));
        }
        if !open.as_ref().is_some_and(|open| open.1.fetch(place)) {
            return Ok(false);
        }
    }
    Ok(true)
}
