//! SQL values that Rust owns. A value does not know its type: its column does.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum};

use super::{Oid, Type, text};

/// A datum, detoasted. `==` and `Hash` see its bytes; SQL's equality is in `Runtime`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Value {
    #[default]
    Null,
    Word(u64),
    /// Padded with zeros, and aligned for any type.
    Bytes(Rc<[u64]>),
}

const HEADER: usize = pg_sys::VARHDRSZ;

impl Value {
    /// Copies a datum of a type with this `typlen` and `typbyval`.
    pub(super) unsafe fn copy(datum: Datum, null: bool, length: i16, by_value: bool) -> Self {
        if null {
            return Self::Null;
        }
        if by_value {
            // The unused high bits differ between the server's ways to make a datum.
            let unused = 64 - 8 * length as u32;
            return Self::Word(((datum.value() as i64) << unused >> unused) as u64);
        }
        unsafe {
            let start = datum.cast_mut_ptr::<u8>();
            match length {
                -1 => {
                    let packed =
                        if is_plain(start) { start.cast() } else { pg_sys::pg_detoast_datum_packed(start.cast()) };
                    let value = Self::varlena(pgrx::varlena_to_byte_slice(packed));
                    if packed.cast() != start {
                        pg_sys::pfree(packed.cast());
                    }
                    value
                }
                -2 => Self::joined(&[], std::ffi::CStr::from_ptr(start.cast()).to_bytes_with_nul()),
                _ => Self::joined(&[], std::slice::from_raw_parts(start, length as usize)),
            }
        }
    }

    pub(super) unsafe fn of(datum: Datum, null: bool, ty: &Type) -> Self {
        unsafe { Self::copy(datum, null, ty.length, ty.by_value) }
    }

    fn joined(head: &[u8], tail: &[u8]) -> Self {
        let mut words: Rc<[u64]> = std::iter::repeat_n(0, (head.len() + tail.len()).div_ceil(8)).collect();
        if let Some(words) = Rc::get_mut(&mut words) {
            let bytes = unsafe { words.align_to_mut::<u8>().1 };
            bytes[..head.len()].copy_from_slice(head);
            bytes[head.len()..][..tail.len()].copy_from_slice(tail);
        }
        Self::Bytes(words)
    }

    /// A value of a variable-length type, from its contents of less than 1 GB.
    pub fn varlena(contents: &[u8]) -> Self {
        Self::joined(&varlena_header(contents.len()), contents)
    }

    pub fn from_text(text: &str) -> Self {
        Self::varlena(&text::encode(text))
    }

    pub fn from_optional_text(text: Option<&str>) -> Self {
        text.map_or(Self::Null, Self::from_text)
    }

    pub fn from_int(number: i64) -> Self {
        Self::Word(number as u64)
    }

    pub fn from_bool(flag: bool) -> Self {
        Self::Word(flag.into())
    }

    pub fn from_oid(oid: Oid) -> Self {
        Self::from_int((oid.to_u32() as i32).into())
    }

    /// A `text[]`.
    pub fn from_texts<S: AsRef<str>>(texts: &[S]) -> Self {
        let values: Vec<_> = texts.iter().map(|text| Self::from_text(text.as_ref())).collect();
        let mut datums: Vec<_> = values.iter().map(Self::datum).collect();
        super::memory::scratch(|| unsafe {
            let count = datums.len() as i32;
            let array = pg_sys::construct_array(datums.as_mut_ptr(), count, pg_sys::TEXTOID, -1, false, b'i' as _);
            Self::copy(array.into(), false, -1, false)
        })
    }

    /// The datum, which borrows from this value.
    pub(super) fn datum(&self) -> Datum {
        match self {
            Self::Null => Datum::null(),
            Self::Word(word) => Datum::from(*word as usize),
            Self::Bytes(words) => Datum::from(words.as_ptr()),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Self::Word(word) if *word != 0)
    }

    /// The number of an integer type.
    pub fn int(&self) -> Option<i64> {
        match self {
            Self::Word(word) => Some(*word as i64),
            _ => None,
        }
    }

    pub fn oid(&self) -> Oid {
        Oid::from(self.int().unwrap_or(0) as u32)
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(words) => unsafe { words.align_to::<u8>().1 },
            _ => &[],
        }
    }

    /// The contents of a value of a variable-length type.
    pub fn contents(&self) -> &[u8] {
        let bytes = self.bytes();
        let size = if bytes.is_empty() { 0 } else { unsafe { pgrx::varsize_4b(bytes.as_ptr().cast()) } };
        bytes.get(HEADER..size).unwrap_or_default()
    }

    /// The type and value of each field of a row.
    fn typed_fields(&self) -> Vec<(Oid, Self)> {
        unsafe {
            let header = self.datum().cast_mut_ptr::<pg_sys::HeapTupleHeaderData>();
            let kind = (*header).t_choice.t_datum;
            let desc = pg_sys::lookup_rowtype_tupdesc(kind.datum_typeid, kind.datum_typmod);
            let attributes = super::attributes(desc);
            let mut tuple = pg_sys::HeapTupleData {
                t_len: (HEADER + self.contents().len()) as u32,
                t_data: header,
                ..Default::default()
            };
            let (mut datums, mut nulls) = (vec![Datum::null(); attributes.len()], vec![false; attributes.len()]);
            pg_sys::heap_deform_tuple(&mut tuple, desc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            let live =
                attributes.iter().zip(datums.into_iter().zip(nulls)).filter(|(attribute, _)| !attribute.attisdropped);
            let fields =
                live.map(|(a, (datum, null))| (a.atttypid, Self::copy(datum, null, a.attlen, a.attbyval))).collect();
            if (*desc).tdrefcount >= 0 {
                pg_sys::DecrTupleDescRefCount(desc);
            }
            fields
        }
    }

    /// The fields of a value of a composite type.
    pub fn fields(&self) -> Vec<Self> {
        self.typed_fields().into_iter().map(|field| field.1).collect()
    }

    /// The fields of a row, if they have these types.
    pub fn fields_of_types(&self, types: impl Iterator<Item = Oid>) -> Option<Vec<Self>> {
        let fields = self.typed_fields();
        fields.iter().map(|field| field.0).eq(types).then(|| fields.into_iter().map(|field| field.1).collect())
    }

    /// The string of a `text`.
    pub fn text(&self) -> Option<String> {
        (!self.is_null()).then(|| text::decode(self.contents()))
    }
}

/// Whether a datum of variable length is neither compressed nor stored elsewhere.
pub(super) unsafe fn is_plain(start: *const u8) -> bool {
    unsafe {
        pgrx::varatt_is_4b_u(start.cast()) || (pgrx::varatt_is_1b(start.cast()) && !pgrx::varatt_is_1b_e(start.cast()))
    }
}

pub(super) fn varlena_header(contents: usize) -> [u8; HEADER] {
    let size = (HEADER + contents) as u32;
    (if cfg!(target_endian = "little") { size << 2 } else { size }).to_ne_bytes()
}

/// Where a row is stored: its `tableoid` and `ctid`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub table: u32,
    pub block: u32,
    pub offset: u16,
}

impl Place {
    pub fn from_values(tableoid: &Value, ctid: &Value) -> Self {
        let half = |at: usize| ctid.bytes().get(at..at + 2).map_or(0, |b| u16::from_ne_bytes([b[0], b[1]]));
        let block = u32::from(half(0)) << 16 | u32::from(half(2));
        Self { table: tableoid.oid().to_u32(), block, offset: half(4) }
    }

    pub(super) fn from_pointer(table: Oid, pointer: &pg_sys::ItemPointerData) -> Self {
        let block = u32::from(pointer.ip_blkid.bi_hi) << 16 | u32::from(pointer.ip_blkid.bi_lo);
        Self { table: table.to_u32(), block, offset: pointer.ip_posid }
    }

    pub(super) fn pointer(self) -> pg_sys::ItemPointerData {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (self.block >> 16) as u16, bi_lo: self.block as u16 };
        pg_sys::ItemPointerData { ip_blkid, ip_posid: self.offset }
    }

    pub fn tableoid(self) -> Value {
        Value::from_oid(self.table.into())
    }

    pub fn ctid(self) -> Value {
        let halves = [(self.block >> 16) as u16, self.block as u16, self.offset];
        Value::joined(&[], halves.map(u16::to_ne_bytes).as_flattened())
    }

    /// The `ctid` as SQL writes it.
    pub fn ctid_text(self) -> String {
        format!("({},{})", self.block, self.offset)
    }
}

/// Copies the column at `index` out of a slot.
pub(super) unsafe fn from_slot(slot: *mut pg_sys::TupleTableSlot, index: usize) -> Value {
    unsafe {
        if (*slot).tts_nvalid as usize <= index {
            pg_sys::slot_getsomeattrs_int(slot, index as i32 + 1);
        }
        let attribute = &super::attributes((*slot).tts_tupleDescriptor)[index];
        let (datum, null) = (*(*slot).tts_values.add(index), *(*slot).tts_isnull.add(index));
        Value::copy(datum, null, attribute.attlen, attribute.attbyval)
    }
}

/// Appends a row to a tuplestore of the row type `desc`.
pub(super) unsafe fn store_row(store: *mut pg_sys::Tuplestorestate, desc: pg_sys::TupleDesc, row: &[Value]) {
    assert_eq!(row.len(), unsafe { (*desc).natts } as usize, "a row does not fit its type");
    let mut datums: smallvec::SmallVec<[Datum; 8]> = row.iter().map(Value::datum).collect();
    let mut nulls: smallvec::SmallVec<[bool; 8]> = row.iter().map(Value::is_null).collect();
    unsafe { pg_sys::tuplestore_putvalues(store, desc, datums.as_mut_ptr(), nulls.as_mut_ptr()) }
}
