//! Reads of a plain table through a B-tree or by place, under the active snapshot.
//!
//! They skip the planner and the executor, so the caller checks rights and row security.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ScanDirection::ForwardScanDirection};

use super::memory::Context;
use super::runtime::{Method, Runtime};
use super::session::Snapshot;
use super::{Oid, Place, Type, Value, attributes, unless_failing, value};
use crate::error::{Error, Result};

const EQUAL: i32 = pg_sys::BTEqualStrategyNumber as i32;

/// How one column of an index is searched for a value.
#[derive(Clone, Copy)]
pub struct Search {
    function: Oid,
    value_type: Oid,
    collation: Oid,
    /// The order between the column's values and the searched ones.
    order: Oid,
    integers: bool,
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
            let order = pg_sys::get_opfamily_proc(family, left, value_type, 1);
            Some(Self {
                function: pg_sys::get_opcode(operator),
                value_type,
                collation,
                order,
                integers: family == pg_sys::INTEGER_BTREE_FAM_OID,
            })
        }
    }

    pub fn order(&self) -> Option<Method> {
        let method = Method { function: self.order, collation: self.collation };
        if self.integers { Some(Method::INTEGER) } else { (self.order != Oid::INVALID).then_some(method) }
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
    visibility: pg_sys::Buffer,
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
            (*scan).xs_want_itup = searches.is_empty();
            Some(Self { index, scan, keys, values: Vec::new(), visibility: 0, heap })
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

    /// Moves to the next entry, whose row may not be visible.
    #[inline]
    pub fn next_entry(&mut self) -> bool {
        self.heap.context.run(|| unsafe { !pg_sys::index_getnext_tid(self.scan, ForwardScanDirection).is_null() })
    }

    /// Whether the entry's row is visible. Mostly the visibility map knows.
    #[inline]
    pub fn is_visible(&mut self) -> bool {
        unsafe {
            let block = Place::from_pointer(Oid::INVALID, &(*self.scan).xs_heaptid).block;
            // A serializable transaction must read the row to lock it.
            let status = pg_sys::visibilitymap_get_status(self.heap.relation, block, &mut self.visibility);
            if u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0 && !super::session::is_serializable() {
                return true;
            }
        }
        self.fetch_row()
    }

    /// Reads the entry's row into [`Self::heap`], if it is visible.
    pub fn fetch_row(&mut self) -> bool {
        self.heap.context.run(|| unsafe { pg_sys::index_fetch_heap(self.scan, self.heap.slot) })
    }

    pub fn pages(&self) -> u32 {
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.index, pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// The first column of the entry, in a scan without searches. It lasts until the next move.
    #[inline]
    pub fn key(&self) -> Key {
        unsafe {
            let (tuple, desc) = ((*self.scan).xs_itup, (*self.scan).xs_itupdesc);
            let attribute = &attributes(desc)[0];
            let (length, by_value) = (attribute.attlen, attribute.attbyval);
            if u32::from((*tuple).t_info) & pg_sys::INDEX_NULL_MASK != 0 {
                let (mut datums, mut nulls) = ([pg_sys::Datum::null(); 32], [false; 32]);
                pg_sys::index_deform_tuple(tuple, desc, datums.as_mut_ptr(), nulls.as_mut_ptr());
                return Key { datum: datums[0], null: nulls[0], length, by_value };
            }
            let data = tuple.cast::<u8>().add(size_of::<pg_sys::IndexTupleData>());
            let datum = match (by_value, length) {
                (true, 1) => (data.cast::<i8>().read() as usize).into(),
                (true, 2) => (data.cast::<i16>().read() as usize).into(),
                (true, 4) => (data.cast::<i32>().read() as usize).into(),
                (true, _) => data.cast::<usize>().read().into(),
                (false, _) => data.into(),
            };
            Key { datum, null: false, length, by_value }
        }
    }

    /// Whether the index keeps its first column as the table does.
    pub fn stores(&self, ty: &Type) -> bool {
        let attribute = unsafe { &attributes((*self.index).rd_att)[0] };
        (attribute.attlen, attribute.attbyval) == (ty.length, ty.by_value)
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        unless_failing(|| unsafe {
            if self.visibility != 0 {
                pg_sys::ReleaseBuffer(self.visibility);
            }
            pg_sys::index_endscan(self.scan);
            pg_sys::relation_close(self.index, pg_sys::NoLock as i32);
        });
    }
}

/// A value inside an index page's copy.
#[derive(Clone, Copy)]
pub struct Key {
    datum: pg_sys::Datum,
    null: bool,
    length: i16,
    by_value: bool,
}

impl Key {
    pub fn is_null(self) -> bool {
        self.null
    }

    #[inline]
    pub fn value(self) -> Value {
        unsafe { Value::copy(self.datum, self.null, self.length, self.by_value) }
    }

    /// Whether it has the same bytes as the last key that was given `last`.
    #[inline]
    pub fn repeats(self, last: &mut Option<Vec<u8>>) -> bool {
        let (word, start) = (self.datum.value().to_ne_bytes(), self.datum.cast_mut_ptr::<u8>());
        let expanded;
        let bytes = match (self.by_value, self.length) {
            (true, _) => &word[..],
            (false, -1) if unsafe { value::is_plain(start) } => unsafe { pgrx::varlena_to_byte_slice(start.cast()) },
            (false, -1) => {
                expanded = self.value();
                expanded.contents()
            }
            (false, length) => unsafe { std::slice::from_raw_parts(start, length as usize) },
        };
        let repeats = last.as_deref() == Some(bytes);
        bytes.clone_into(last.get_or_insert_default());
        repeats
    }

    /// The order of this key and a value, neither of them NULL.
    #[inline]
    pub fn compare(self, runtime: &Runtime, order: Method, other: &Value) -> std::cmp::Ordering {
        match order {
            Method::INTEGER => Some(self.datum.value() as i64).cmp(&other.int()),
            _ => (runtime.call(order, self.datum, other.datum()) as i32).cmp(&0),
        }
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
