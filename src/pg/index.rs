//! Reads of a plain table through a B-tree or by place, under the active snapshot.
//!
//! They skip the planner and the executor, so the caller checks rights and row security.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ScanDirection::ForwardScanDirection};

use super::memory::Context;
use super::session::Snapshot;
use super::{Oid, Place, Value, attributes, unless_failing, value};
use crate::error::{Error, Result};

const EQUAL: i32 = pg_sys::BTEqualStrategyNumber as i32;

/// How one column of an index is searched for a value.
#[derive(Clone, Copy)]
pub struct Search {
    function: Oid,
    value_type: Oid,
    collation: Oid,
}

impl Search {
    /// The search for `column operator value`, if that is equality in the index's operator family.
    /// With `flipped` the column is the operator's right side.
    pub fn new(family: Oid, operator: Oid, flipped: bool, collation: Oid) -> Option<Self> {
        unsafe {
            let operator = if flipped { pg_sys::get_commutator(operator) } else { operator };
            if operator == Oid::INVALID || pg_sys::get_op_opfamily_strategy(operator, family) != EQUAL {
                return None;
            }
            let (mut strategy, mut left, mut value_type) = (0, Oid::INVALID, Oid::INVALID);
            pg_sys::get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut value_type);
            Some(Self { function: pg_sys::get_opcode(operator), value_type, collation })
        }
    }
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

    pub fn place(&self) -> Place {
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

/// A scan of a B-tree.
pub struct Scan {
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    keys: Vec<pg_sys::ScanKeyData>,
    /// The keys point into these.
    values: Vec<Value>,
    pub heap: Heap,
}

impl Scan {
    /// `None` if the index is gone, or too new for this transaction to trust.
    pub fn open(heap: Heap, index: Oid, searches: &[Search]) -> Option<Self> {
        unsafe {
            let index = pg_sys::try_relation_open(index, pg_sys::AccessShareLock as i32);
            let facts = index.as_ref()?.rd_index.as_ref()?;
            let made_by = (*(*(*index).rd_indextuple).t_data).t_choice.t_heap.t_xmin;
            if !facts.indisvalid
                || (facts.indcheckxmin && !pg_sys::TransactionIdPrecedes(made_by, pg_sys::TransactionXmin))
            {
                pg_sys::relation_close(index, pg_sys::NoLock as i32);
                return None;
            }
            let (snapshot, count) = (pg_sys::GetActiveSnapshot(), searches.len() as i32);
            let mut keys = vec![pg_sys::ScanKeyData::default(); searches.len()];
            let scan = heap.context.run(|| {
                for ((key, search), number) in keys.iter_mut().zip(searches).zip(1..) {
                    let (ty, none) = (search.value_type, pg_sys::Datum::null());
                    pg_sys::ScanKeyEntryInitialize(
                        key,
                        0,
                        number,
                        EQUAL as u16,
                        ty,
                        search.collation,
                        search.function,
                        none,
                    );
                }
                #[cfg(not(feature = "pg18"))]
                return pg_sys::index_beginscan(heap.relation, index, snapshot, count, 0);
                #[cfg(feature = "pg18")]
                return pg_sys::index_beginscan(heap.relation, index, snapshot, null_mut(), count, 0);
            });
            Some(Self { index, scan, keys, values: Vec::new(), heap })
        }
    }

    /// Starts over, with one value that is not NULL for each search.
    pub fn seek(&mut self, values: impl IntoIterator<Item = Value>) {
        self.values.clear();
        self.values.extend(values);
        for (key, value) in self.keys.iter_mut().zip(&self.values) {
            key.sk_argument = value.datum();
        }
        let (keys, count) = (self.keys.as_mut_ptr(), self.keys.len() as i32);
        self.heap.context.run(|| unsafe { pg_sys::index_rescan(self.scan, keys, count, null_mut(), 0) });
    }

    /// Moves to the next visible row, which [`Self::heap`] then holds.
    pub fn next_row(&mut self) -> bool {
        self.heap.context.run(|| unsafe { pg_sys::index_getnext_slot(self.scan, ForwardScanDirection, self.heap.slot) })
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        unless_failing(|| unsafe {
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
