//! The server's forms of a row: its type, a slot that holds it, a store of many, and a composite value.
//!
//! Values leave with the type of their column, and enter only if they have it.

use pgrx::pg_sys::{self, Datum, FormData_pg_attribute as Attribute, TupleDescData, TupleTableSlot, Tuplestorestate};
use smallvec::SmallVec;

use super::memory::scratch;
use super::pointer::{Ptr, follow};
use super::{Oid, Type, Value, report, sys, text};
use crate::error::Error;

/// A borrowed tuple descriptor.
#[derive(Clone, Copy)]
pub(super) struct RowType<'a> {
    desc: Ptr<'a, TupleDescData>,
    /// Dropped ones included.
    pub attributes: &'a [Attribute],
}

/// A row as the server's functions take it. The datums borrow from its values.
pub(super) struct Datums {
    pub datums: SmallVec<[Datum; 8]>,
    pub nulls: SmallVec<[bool; 8]>,
}

impl<'a> RowType<'a> {
    /// It raises an error for `None`.
    #[inline]
    pub fn new(desc: Option<Ptr<'a, TupleDescData>>) -> Self {
        let desc = desc.expect("a row has a type");
        let count = desc.natts as usize;

        // SAFETY: this is where `TupleDescAttr` finds the attributes.
        let attributes = unsafe {
            #[cfg(not(feature = "pg18"))]
            let first = (&raw const (*desc.raw()).attrs).cast();
            #[cfg(feature = "pg18")]
            let first = (&raw const (*desc.raw()).compact_attrs).cast::<pg_sys::CompactAttribute>().add(count).cast();
            std::slice::from_raw_parts(first, count)
        };
        Self { desc, attributes }
    }

    pub fn of_relation(relation: Ptr<'a, pg_sys::RelationData>) -> Self {
        Self::new(follow!(relation.rd_att))
    }

    pub fn raw(self) -> pg_sys::TupleDesc {
        self.desc.raw()
    }

    /// The index of the attribute with this name.
    pub fn position(self, name: &str) -> Option<usize> {
        let name = text::encode(name);
        self.attributes.iter().position(|attribute| name_of(attribute).eq(name.iter().copied()))
    }

    /// The attributes that are not dropped.
    pub fn live(self) -> impl Iterator<Item = &'a Attribute> {
        self.attributes.iter().filter(|attribute| !attribute.attisdropped)
    }

    /// Checks a row, which has a value for each attribute that is not dropped.
    pub fn datums(self, row: &[Value]) -> Datums {
        let mut values = row.iter();
        let mut formed = Datums { datums: SmallVec::new(), nulls: SmallVec::new() };
        let misfit = || report::raise(Error::Internal("a row does not fit its type".into()));

        for attribute in self.attributes {
            let value = if attribute.attisdropped { &Value::Null } else { values.next().unwrap_or_else(misfit) };
            formed.datums.push(value.datum_as(attribute.atttypid));
            formed.nulls.push(value.is_null());
        }
        if values.next().is_some() {
            misfit();
        }
        formed
    }
}

/// An attribute's name, in the database's encoding.
fn name_of(attribute: &Attribute) -> impl Iterator<Item = u8> {
    attribute.attname.data.iter().map(|&byte| byte as u8).take_while(|&byte| byte != 0)
}

/// The row that a slot holds.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    slot: Ptr<'a, TupleTableSlot>,
    pub ty: RowType<'a>,
}

impl<'a> Row<'a> {
    #[inline]
    pub fn new(slot: Ptr<'a, TupleTableSlot>) -> Self {
        Self { slot, ty: RowType::new(follow!(slot.tts_tupleDescriptor)) }
    }

    /// Whether the slot has no row. Reading one then raises an error.
    #[inline]
    pub fn is_empty(self) -> bool {
        u32::from(self.slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0
    }

    /// Copies a column. Reading the last one first takes the row apart only once.
    #[inline]
    pub fn value(self, index: usize) -> Value {
        assert!(!self.is_empty(), "a slot has no row");
        let attribute = &self.ty.attributes[index];

        // SAFETY: the index is within the descriptor, and the slot's arrays are filled that far before they are read.
        unsafe {
            if self.slot.tts_nvalid as usize <= index {
                pg_sys::slot_getsomeattrs_int(self.slot.raw(), index as i32 + 1);
            }
            let datum = *self.slot.tts_values.add(index);
            let null = *self.slot.tts_isnull.add(index);
            Value::read(datum, null, attribute.atttypid, attribute.attlen, attribute.attbyval)
        }
    }

    /// Copies the column with this name. It is NULL if there is none.
    pub fn named(self, name: &str) -> Value {
        self.ty.position(name).map_or(Value::Null, |index| self.value(index))
    }

    /// The transaction that wrote a table's row. For any other row it raises an error.
    pub fn writer(self) -> pg_sys::TransactionId {
        assert!(!self.is_empty(), "a slot has no row");
        let xmin = pg_sys::MinTransactionIdAttributeNumber;

        // SAFETY: every kind of slot answers this, and the datum is a number.
        let writer = unsafe { pg_sys::slot_getsysattr(self.slot.raw(), xmin, &mut false) };
        (writer.value() as u32).into()
    }

    /// Whether this transaction has written a table's row.
    pub fn is_own(self) -> bool {
        sys::TransactionIdIsCurrentTransactionId(self.writer())
    }
}

/// A borrowed tuplestore with the type of its rows. It spills to disk beyond `work_mem`.
pub(super) struct Store<'a> {
    pub tuples: Ptr<'a, Tuplestorestate>,
    pub ty: RowType<'a>,
}

impl<'a> Store<'a> {
    /// It raises an error for `None`.
    pub fn new(tuples: Option<Ptr<'a, Tuplestorestate>>, desc: Option<Ptr<'a, TupleDescData>>) -> Self {
        Self { tuples: tuples.expect("a store exists"), ty: RowType::new(desc) }
    }

    pub fn add(&self, row: &[Value]) {
        let Datums { mut datums, mut nulls } = self.ty.datums(row);
        // SAFETY: there is a datum of the right type for each attribute, and the store copies them.
        unsafe {
            pg_sys::tuplestore_putvalues(self.tuples.raw(), self.ty.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr())
        }
    }
}

/// Lends the descriptor of a composite type, or with a modifier of a registered `record`.
fn with_type<T>(ty: Oid, modifier: i32, work: impl FnOnce(RowType) -> T) -> T {
    // SAFETY: the lookup fails or returns a descriptor that is pinned until it is released, by us or by an abort.
    unsafe {
        let desc = pg_sys::lookup_rowtype_tupdesc(ty, modifier);
        let result = work(RowType::new(Ptr::new(desc)));
        if (*desc).tdrefcount >= 0 {
            pg_sys::DecrTupleDescRefCount(desc);
        }
        result
    }
}

/// The name and type of each field of a composite type.
pub(super) fn field_types(composite: Oid) -> Vec<(String, Type)> {
    let field = |own: &Attribute| {
        (text::decode(&name_of(own).collect::<Vec<_>>()), Type::new(own.atttypid, own.atttypmod, own.attcollation))
    };
    with_type(composite, -1, |ty| ty.live().map(field).collect())
}

/// The type and value of each field of a composite value.
pub(super) fn fields(value: &Value) -> Vec<(Oid, Value)> {
    let Some(own) = value.type_oid() else { return Vec::new() };
    if !sys::type_is_rowtype(own) {
        report::raise(Error::Internal("a value is not a row".into()));
    }

    let header = value.datum_as(own).cast_mut_ptr::<pg_sys::HeapTupleHeaderData>();
    // SAFETY: a composite value is a tuple whose header names its type.
    let kind = unsafe { (*header).t_choice.t_datum };
    let length = (pg_sys::VARHDRSZ + value.contents().len()) as u32;
    let mut tuple = pg_sys::HeapTupleData { t_len: length, t_data: header, ..Default::default() };

    with_type(kind.datum_typeid, kind.datum_typmod, |ty| {
        let mut datums = vec![Datum::null(); ty.attributes.len()];
        let mut nulls = vec![false; ty.attributes.len()];
        let live = ty.attributes.iter().enumerate().filter(|(_, own)| !own.attisdropped);

        // SAFETY: the descriptor is the tuple's own, and the arrays have room for each of its attributes.
        unsafe {
            pg_sys::heap_deform_tuple(&mut tuple, ty.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr());
            live.map(|(at, own)| {
                (own.atttypid, Value::read(datums[at], nulls[at], own.atttypid, own.attlen, own.attbyval))
            })
            .collect()
        }
    })
}

/// A composite value of a type that the server knows, by name or as a registered `record`.
pub(super) fn composite(ty: RowType, fields: &[Value]) -> Value {
    let Datums { mut datums, mut nulls } = ty.datums(fields);

    // SAFETY: there is a datum of the right type for each attribute, and none is toasted.
    scratch(|| unsafe {
        let tuple = pg_sys::heap_form_tuple(ty.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr());
        Value::read((*tuple).t_data.into(), false, ty.desc.tdtypeid, -1, false)
    })
}
