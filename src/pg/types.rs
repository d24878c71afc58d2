//! What the server knows of a type, and its text forms.

use pgrx::pg_sys::{self, InvalidOid};

use super::memory::scratch;
use super::sys::{self, Out};
use super::{Oid, Value, report, row, text};
use crate::error::Error;

pub use pg_sys::{BOOLOID as BOOL, INT2OID as INT2, INT4OID as INT4, INT8OID as INT8, OIDOID as OID, TIDOID as TID};
pub use pg_sys::{JSONBOID as JSONB, NUMERICOID as NUMERIC, TEXTARRAYOID as TEXT_ARRAY, TEXTOID as TEXT};

/// A type as a column or an expression has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub oid: Oid,
    pub modifier: i32,
    pub collation: Oid,
    /// The type under any domains.
    pub base: Oid,
    pub(super) length: i16,
    pub(super) by_value: bool,
}

/// How a type's values are built, as far as JSON cares.
pub enum Shape {
    Bool,
    Integer,
    /// `numeric` and the floats.
    Decimal,
    /// `text` and the like, whose contents are their text.
    Text,
    DateTime,
    Json,
    Array(Type),
    /// The name and type of each field.
    Composite(Vec<(String, Type)>),
    Other,
}

/// The operators and support functions of a type's default operator classes; 0 where absent.
#[derive(Clone, Copy)]
pub struct Operators {
    pub equal: Oid,
    pub less: Oid,
    pub greater: Oid,
    pub(super) equal_function: Oid,
    pub(super) compare_function: Oid,
    pub(super) hash_function: Oid,
    /// That of its B-trees.
    pub(super) family: Oid,
}

impl Type {
    /// Reads a type from the catalog. It raises an error if there is none.
    pub fn new(oid: Oid, modifier: i32, collation: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        sys::get_typlenbyval(oid, Out(&mut length), Out(&mut by_value));
        Self { oid, modifier, collation, base: sys::getBaseType(oid), length, by_value }
    }

    /// A type without a modifier, under its own collation.
    pub fn plain(oid: Oid) -> Self {
        Self::new(oid, -1, sys::get_typcollation(oid))
    }

    /// Its default operators.
    pub fn operators(&self) -> Operators {
        let flags = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR;
        let flags = flags | pg_sys::TYPECACHE_CMP_PROC | pg_sys::TYPECACHE_HASH_PROC;
        // SAFETY: the lookup fails or returns an entry, and entries are never freed.
        let entry = unsafe { *pg_sys::lookup_type_cache(self.base, flags as i32) };

        Operators {
            equal: entry.eq_opr,
            less: entry.lt_opr,
            greater: entry.gt_opr,
            equal_function: sys::get_opcode(entry.eq_opr),
            compare_function: entry.cmp_proc,
            hash_function: entry.hash_proc,
            family: entry.btree_opf,
        }
    }

    /// Whether its values can be sorted.
    pub fn is_ordered(&self) -> bool {
        self.operators().compare_function != InvalidOid
    }

    /// Whether `min` and `max` exist for it in every supported server.
    pub fn has_extremes(&self) -> bool {
        matches!(self.shape(), Shape::Integer | Shape::Decimal | Shape::Text | Shape::DateTime)
    }

    /// Whether equal values have equal bytes.
    pub fn has_binary_equality(&self) -> bool {
        let is_text = [TEXT, pg_sys::VARCHAROID].contains(&self.base) && self.collation != InvalidOid;
        let is_plain = [pg_sys::UUIDOID, pg_sys::BYTEAOID, BOOL].contains(&self.base)
            || matches!(self.shape(), Shape::Integer | Shape::DateTime);
        is_plain || (is_text && sys::get_collation_isdeterministic(self.collation))
    }

    /// Whether it is `smallint`, `integer` or `bigint`.
    pub fn is_integer(&self) -> bool {
        [INT2, INT4, INT8].contains(&self.base)
    }

    /// How its values are built.
    pub fn shape(&self) -> Shape {
        match self.base {
            BOOL => Shape::Bool,
            _ if self.is_integer() => Shape::Integer,
            NUMERIC | pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => Shape::Decimal,
            TEXT | pg_sys::VARCHAROID | pg_sys::BPCHAROID => Shape::Text,
            pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Shape::DateTime,
            JSONB | pg_sys::JSONOID => Shape::Json,
            pg_sys::INT2VECTOROID | pg_sys::OIDVECTOROID => Shape::Other,
            base => match sys::get_element_type(base) {
                Oid::INVALID if sys::get_typ_typrelid(base) != Oid::INVALID => Shape::Composite(row::field_types(base)),
                Oid::INVALID => Shape::Other,
                element => Shape::Array(Self::plain(element)),
            },
        }
    }

    /// What separates values of this type in an array's text.
    pub fn delimiter(&self) -> char {
        let mut delimiter = 0;
        sys::get_type_io_data(
            self.oid,
            pg_sys::IOFuncSelector::IOFunc_input,
            Out(&mut 0),
            Out(&mut false),
            Out(&mut 0),
            Out(&mut delimiter),
            Out(&mut Oid::default()),
            Out(&mut Oid::default()),
        );
        char::from(delimiter as u8)
    }

    /// The datum of a value of this type that is not NULL, or else an error.
    fn datum_of(&self, value: &Value) -> pg_sys::Datum {
        assert!(!value.is_null(), "NULL has no text");
        value.datum_as(self.base)
    }

    /// The text of a value that is not NULL.
    pub fn output(&self, value: &Value) -> String {
        output(self.base, value)
    }

    /// Reads a value. A domain's constraints are not checked.
    pub fn input(&self, literal: &str) -> Value {
        let (mut function, mut parameter, mut modifier) = (InvalidOid, InvalidOid, self.modifier);
        let base = sys::getBaseTypeAndTypmod(self.oid, Out(&mut modifier));
        sys::getTypeInputInfo(base, Out(&mut function), Out(&mut parameter));

        // SAFETY: the function reads a C string and returns a datum of the base type, whose layout a domain shares.
        scratch(|| unsafe {
            let datum = pg_sys::OidInputFunctionCall(function, text::palloced(literal), parameter, modifier);
            Value::read(datum, false, base, self.length, self.by_value)
        })
    }

    /// A date or timestamp as `to_jsonb` writes it.
    pub fn iso_8601(&self, value: &Value) -> String {
        let (datum, buffer, zone) = (self.datum_of(value), std::ptr::null_mut(), std::ptr::null());

        // SAFETY: the datum is of that type. The server refuses any that is no date or time, and allocates the buffer.
        scratch(|| unsafe { text::from_c(pg_sys::JsonEncodeDateTime(buffer, datum, self.base, zone)) })
            .unwrap_or_default()
    }

    /// An array of one dimension, of values of this type that are not NULL.
    pub(super) fn array_of(&self, values: &[Value]) -> Value {
        let mut datums: Vec<_> = values.iter().map(|value| self.datum_of(value)).collect();
        let count = i32::try_from(datums.len()).unwrap_or(i32::MAX);
        let (length, by_value, alignment) = layout(self.oid);
        let ty = sys::get_array_type(self.oid);

        // SAFETY: there are at least `count` datums, of this type and layout.
        scratch(|| unsafe {
            let array =
                pg_sys::construct_array(datums.as_mut_ptr(), count, self.oid, length.into(), by_value, alignment);
            Value::read(array.into(), false, ty, -1, false)
        })
    }

    /// The lengths and the elements of an array of this type's values, unless some dimension
    /// does not start at 1.
    pub fn elements_of(&self, array: &Value) -> Option<(Vec<usize>, Vec<Value>)> {
        let Some(own) = array.type_oid().filter(|&ty| sys::get_base_element_type(ty) != InvalidOid) else {
            report::raise(Error::Internal("a value is not an array".into()));
        };

        // An array starts with its dimensions, an offset, its elements' type, and each length and each start.
        let mut header = array.contents().as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let dimensions = header.next()? as usize;
        let element = Oid::from(header.nth(1)?);
        let lengths = header.by_ref().take(dimensions).map(|length| length as usize).collect();
        if header.take(dimensions).any(|start| start != 1) {
            return None;
        }

        let array = array.datum_as(own).cast_mut_ptr();
        let (length, by_value, alignment) = layout(element);
        let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: it is an array of elements with this layout, and the server returns `count` datums and flags.
        let values: Vec<Value> = scratch(|| unsafe {
            pg_sys::deconstruct_array(
                array,
                element,
                length.into(),
                by_value,
                alignment,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            (0..count as usize)
                .map(|at| Value::read(*datums.add(at), *nulls.add(at), element, length, by_value))
                .collect()
        });

        values.iter().for_each(|value| value.require(self.oid));
        Some((lengths, values))
    }

    /// Its name for use in SQL, without a modifier.
    pub fn name(&self) -> String {
        sys::format_type_with_typemod(self.oid, -1).unwrap_or_default()
    }

    /// The table whose row type this is, or 0.
    pub fn table(&self) -> Oid {
        sys::get_typ_typrelid(self.oid)
    }
}

/// The text of a value of type `ty` that is not NULL.
pub(super) fn output(ty: Oid, value: &Value) -> String {
    assert!(!value.is_null(), "NULL has no text");
    let datum = value.datum_as(ty);
    let mut function = InvalidOid;
    sys::getTypeOutputInfo(ty, Out(&mut function), Out(&mut false));

    // SAFETY: the datum is of the function's type, and the result is a C string.
    scratch(|| unsafe { text::from_c(pg_sys::OidOutputFunctionCall(function, datum)) }).unwrap_or_default()
}

/// The types that a function is declared to take.
pub(super) fn arguments_of(function: Oid) -> Vec<Oid> {
    let (mut declared, mut count) = (std::ptr::null_mut(), 0);

    // SAFETY: the server fails, or allocates an array of `count` types.
    scratch(|| unsafe {
        pg_sys::get_func_signature(function, &mut declared, &mut count);
        std::slice::from_raw_parts(declared, count as usize).to_vec()
    })
}

/// A type's `typlen`, `typbyval` and `typalign`.
fn layout(ty: Oid) -> (i16, bool, std::ffi::c_char) {
    let (mut length, mut by_value, mut alignment) = (0, false, 0);
    sys::get_typlenbyvalalign(ty, Out(&mut length), Out(&mut by_value), Out(&mut alignment));
    (length, by_value, alignment)
}
