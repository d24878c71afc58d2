//! SQL values that Rust owns.
//!
//! A value is a whole datum of the type that it carries: only this folder makes values, and it gives one to the
//! server only through [`Value::datum_as`], which checks that type.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::io::{self, Read};
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum};

use super::{Oid, Type, row, text, types};

/// A datum, detoasted. `==`, `Hash` and `Ord` see its bytes and not its type; SQL's equality is in `Runtime`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Value {
    #[default]
    Null,
    /// Of a type that is passed by value.
    Word(Typed<u64>),
    /// Of any other type. It is padded with zeros, and aligned for any type.
    Bytes(Typed<Rc<[u64]>>),
}

const _: () = assert!(size_of::<Value>() <= 24);

/// The data of a value with its type.
#[derive(Clone, Debug)]
pub struct Typed<T> {
    data: T,
    ty: Oid,
    /// Whether the data start with their length.
    is_varlena: bool,
}

impl<T: PartialEq> PartialEq for Typed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.data == other.data
    }
}

impl<T: Eq> Eq for Typed<T> {}

impl<T: Ord> PartialOrd for Typed<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T: Ord> Ord for Typed<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.data.cmp(&other.data)
    }
}

impl<T: Hash> Hash for Typed<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.data.hash(state);
    }
}

const HEADER: usize = pg_sys::VARHDRSZ;

impl Value {
    fn word(ty: Oid, data: u64) -> Self {
        Self::Word(Typed { data, ty, is_varlena: false })
    }

    fn joined(ty: Oid, header: &[u8], contents: &[u8]) -> Self {
        let count = (header.len() + contents.len()).div_ceil(8);
        let mut data: Rc<[u64]> = std::iter::repeat_n(0, count).collect();

        if let Some(words) = Rc::get_mut(&mut data) {
            // SAFETY: any bytes are a `u64`, and the other way round.
            let bytes = unsafe { words.align_to_mut::<u8>().1 };
            bytes[..header.len()].copy_from_slice(header);
            bytes[header.len()..][..contents.len()].copy_from_slice(contents);
        }
        Self::Bytes(Typed { data, ty, is_varlena: !header.is_empty() })
    }

    /// A value of a type of fixed length. The bytes must be valid for it.
    pub(super) fn fixed(ty: Oid, bytes: &[u8]) -> Self {
        Self::joined(ty, &[], bytes)
    }

    /// A value of a type of variable length. The contents must be valid for it.
    pub(super) fn varlena(ty: Oid, contents: &[u8]) -> Self {
        Self::joined(ty, &varlena_header(contents.len()), contents)
    }

    /// Copies a datum.
    ///
    /// # Safety
    /// Unless it is `null`, the datum is one of type `ty`, which has this `typlen` and `typbyval`.
    #[inline]
    pub(super) unsafe fn read(datum: Datum, null: bool, ty: Oid, length: i16, by_value: bool) -> Self {
        if null {
            return Self::Null;
        }
        if by_value {
            // The unused high bits differ between the server's ways to make a datum.
            let unused = 64 - 8 * length as u32;
            return Self::word(ty, ((datum.value() as i64) << unused >> unused) as u64);
        }

        let start = datum.cast_mut_ptr::<u8>();
        // SAFETY: the datum points to as many bytes as `length` tells how to count.
        unsafe {
            let is_short = |start| pgrx::varatt_is_1b(start) && !pgrx::varatt_is_1b_e(start);
            match length {
                -1 if pgrx::varatt_is_4b_u(start.cast()) || is_short(start.cast()) => {
                    Self::varlena(ty, pgrx::varlena_to_byte_slice(start.cast()))
                }
                -1 => super::memory::scratch(|| {
                    Self::varlena(ty, pgrx::varlena_to_byte_slice(pg_sys::pg_detoast_datum_packed(start.cast())))
                }),
                -2 => Self::fixed(ty, std::ffi::CStr::from_ptr(start.cast()).to_bytes_with_nul()),
                _ => Self::fixed(ty, std::slice::from_raw_parts(start, length as usize)),
            }
        }
    }

    /// A `text`.
    pub fn from_text(text: &str) -> Self {
        Self::varlena(types::TEXT, &text::encode(text))
    }

    /// A `text`, or NULL.
    pub fn from_optional_text(text: Option<&str>) -> Self {
        text.map_or(Self::Null, Self::from_text)
    }

    /// A `bigint`, which also serves as any narrower integer that it fits.
    pub fn from_int(number: i64) -> Self {
        Self::word(types::INT8, number as u64)
    }

    /// A `boolean`.
    pub fn from_bool(flag: bool) -> Self {
        Self::word(types::BOOL, flag.into())
    }

    /// An `oid`.
    pub fn from_oid(oid: Oid) -> Self {
        Self::word(types::OID, i64::from(oid.to_u32() as i32) as u64)
    }

    /// A `text[]`.
    pub fn from_texts<S: AsRef<str>>(texts: &[S]) -> Self {
        let values: Vec<_> = texts.iter().map(|text| Self::from_text(text.as_ref())).collect();
        Type::plain(types::TEXT).array_of(&values)
    }

    /// The type that it was made with, unless it is NULL.
    #[inline]
    pub(super) fn type_oid(&self) -> Option<Oid> {
        match self {
            Self::Null => None,
            Self::Word(word) => Some(word.ty),
            Self::Bytes(bytes) => Some(bytes.ty),
        }
    }

    /// Raises an error unless the server may take this for a value of type `ty`.
    #[inline]
    pub(super) fn require(&self, ty: Oid) {
        if let Some(own) = self.type_oid().filter(|&own| own != ty) {
            super::fit::require(own, self.int(), ty);
        }
    }

    /// The datum as one of type `ty`, or else an error. It is valid as long as this value.
    #[inline]
    pub(super) fn datum_as(&self, ty: Oid) -> Datum {
        self.require(ty);
        match self {
            Self::Null => Datum::null(),
            Self::Word(word) => Datum::from(word.data as usize),
            Self::Bytes(bytes) => Datum::from(bytes.data.as_ptr()),
        }
    }

    /// Whether it is SQL's NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Whether a `boolean` is true.
    pub fn is_true(&self) -> bool {
        self.int().is_some_and(|number| number != 0)
    }

    /// The number of an integer type.
    pub fn int(&self) -> Option<i64> {
        match self {
            Self::Word(word) => Some(word.data as i64),
            _ => None,
        }
    }

    /// The number of an `oid`, or 0 for NULL.
    pub fn oid(&self) -> Oid {
        Oid::from(self.int().unwrap_or(0) as u32)
    }

    /// The data with their padding.
    pub(super) fn bytes(&self) -> &[u8] {
        let words = match self {
            Self::Null => &[],
            Self::Word(word) => std::slice::from_ref(&word.data),
            Self::Bytes(bytes) => &*bytes.data,
        };
        // SAFETY: a `u64` is eight initialised bytes.
        unsafe { words.align_to::<u8>().1 }
    }

    /// The contents of a value of a variable-length type. Any other has none.
    pub fn contents(&self) -> &[u8] {
        let bytes = self.bytes();
        match (self, bytes.first_chunk()) {
            (Self::Bytes(Typed { is_varlena: true, .. }), Some(&header)) => &bytes[HEADER..varlena_size(header)],
            _ => &[],
        }
    }

    /// The string of a `text`.
    pub fn text(&self) -> Option<String> {
        (!self.is_null()).then(|| text::decode(self.contents()))
    }

    /// The fields of a value of a composite type. NULL has none.
    pub fn fields(&self) -> Vec<Self> {
        row::fields(self).into_iter().map(|(_, field)| field).collect()
    }

    /// The fields of a row, if they have these types.
    pub fn fields_of_types(&self, types: impl Iterator<Item = Oid>) -> Option<Vec<Self>> {
        let (found, fields): (Vec<Oid>, Vec<Self>) = row::fields(self).into_iter().unzip();
        found.into_iter().eq(types).then_some(fields)
    }

    /// Appends the form that [`Self::restore`] reads: the type, the kind and number of words, and the words.
    pub(super) fn save(&self, out: &mut Vec<u8>) {
        let kind = match self {
            Self::Null => 0,
            Self::Word(_) => 1,
            Self::Bytes(bytes) => 2 + u32::from(bytes.is_varlena),
        };
        let words = self.bytes().len() as u32 / 8;

        out.extend(self.type_oid().unwrap_or_default().to_u32().to_ne_bytes());
        out.extend((words << 2 | kind).to_ne_bytes());
        out.extend(self.bytes());
    }

    /// Reads a value that this process has saved.
    pub(super) fn restore(input: &mut impl Read) -> io::Result<Self> {
        let ty = Oid::from(u32::from_ne_bytes(take(input)?));
        let shape = u32::from_ne_bytes(take(input)?);
        let mut word = || take(input).map(u64::from_ne_bytes);

        Ok(match shape & 3 {
            0 => Self::Null,
            1 => Self::word(ty, word()?),
            kind => {
                let data = (0..shape >> 2).map(|_| word()).collect::<io::Result<_>>()?;
                Self::Bytes(Typed { data, ty, is_varlena: kind == 3 })
            }
        })
    }
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

/// The header of a plain datum of variable length. It raises an error for one of 1 GB or more.
pub(super) fn varlena_header(contents: usize) -> [u8; HEADER] {
    let size = HEADER + contents;
    if size >= 1 << 30 {
        super::report::raise(crate::error::Error::TooLarge("a value is larger than 1 GB".into()));
    }
    (if cfg!(target_endian = "little") { size << 2 } else { size } as u32).to_ne_bytes()
}

fn varlena_size(header: [u8; HEADER]) -> usize {
    let header = u32::from_ne_bytes(header) as usize;
    if cfg!(target_endian = "little") { header >> 2 } else { header }
}
