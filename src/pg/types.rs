//! What the server knows of a type, and its text forms.

use std::ffi::CStr;

use pgrx::pg_sys::{self, InvalidOid};

use super::memory::scratch;
use super::{Oid, Value, text};

pub use pg_sys::{BOOLOID as BOOL, INT4OID as INT4, INT8OID as INT8, OIDOID as OID, TIDOID as TID};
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
    pub unequal: Oid,
    pub(super) equal_function: Oid,
    pub(super) compare_function: Oid,
    pub(super) hash_function: Oid,
}

impl Type {
    pub fn new(oid: Oid, modifier: i32, collation: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        unsafe {
            pg_sys::get_typlenbyval(oid, &mut length, &mut by_value);
            Self { oid, modifier, collation, base: pg_sys::getBaseType(oid), length, by_value }
        }
    }

    pub fn plain(oid: Oid) -> Self {
        Self::new(oid, -1, unsafe { pg_sys::get_typcollation(oid) })
    }

    pub fn operators(&self) -> Operators {
        let flags = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR;
        let flags = flags | pg_sys::TYPECACHE_CMP_PROC | pg_sys::TYPECACHE_HASH_PROC;
        unsafe {
            let entry = *pg_sys::lookup_type_cache(self.base, flags as i32);
            Operators {
                equal: entry.eq_opr,
                less: entry.lt_opr,
                greater: entry.gt_opr,
                unequal: pg_sys::get_negator(entry.eq_opr),
                equal_function: pg_sys::get_opcode(entry.eq_opr),
                compare_function: entry.cmp_proc,
                hash_function: entry.hash_proc,
            }
        }
    }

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
        let plain = [pg_sys::UUIDOID, pg_sys::BYTEAOID, BOOL].contains(&self.base)
            || matches!(self.shape(), Shape::Integer | Shape::DateTime);
        plain || (is_text && unsafe { pg_sys::get_collation_isdeterministic(self.collation) })
    }

    pub fn is_integer(&self) -> bool {
        [pg_sys::INT2OID, INT4, INT8].contains(&self.base)
    }

    pub fn shape(&self) -> Shape {
        match self.base {
            BOOL => Shape::Bool,
            _ if self.is_integer() => Shape::Integer,
            NUMERIC | pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => Shape::Decimal,
            TEXT | pg_sys::VARCHAROID | pg_sys::BPCHAROID => Shape::Text,
            pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Shape::DateTime,
            JSONB | pg_sys::JSONOID => Shape::Json,
            pg_sys::INT2VECTOROID | pg_sys::OIDVECTOROID => Shape::Other,
            base => unsafe {
                match pg_sys::get_element_type(base) {
                    Oid::INVALID if pg_sys::get_typ_typrelid(base) != Oid::INVALID => Shape::Composite(fields(base)),
                    Oid::INVALID => Shape::Other,
                    element => Shape::Array(Self::plain(element)),
                }
            },
        }
    }

    /// What separates values of this type in an array's text.
    pub fn delimiter(&self) -> char {
        let (mut length, mut by_value, mut align, mut delimiter) = (0, false, 0, 0);
        let (mut parameter, mut function) = (InvalidOid, InvalidOid);
        let which = pg_sys::IOFuncSelector::IOFunc_input;
        unsafe {
            let (l, v, a, d) = (&mut length, &mut by_value, &mut align, &mut delimiter);
            pg_sys::get_type_io_data(self.oid, which, l, v, a, d, &mut parameter, &mut function);
        }
        char::from(delimiter as u8)
    }

    /// The text of a value that is not NULL.
    pub fn output(&self, value: &Value) -> String {
        assert!(!value.is_null(), "NULL has no text");
        scratch(|| unsafe {
            let (mut function, mut variable) = (InvalidOid, false);
            pg_sys::getTypeOutputInfo(self.base, &mut function, &mut variable);
            text::decode(CStr::from_ptr(pg_sys::OidOutputFunctionCall(function, value.datum())).to_bytes())
        })
    }

    /// Reads a value. Domains are not checked: storing it does that.
    pub fn input(&self, literal: &str) -> Value {
        scratch(|| unsafe {
            let (mut function, mut parameter, mut modifier) = (InvalidOid, InvalidOid, self.modifier);
            pg_sys::getBaseTypeAndTypmod(self.oid, &mut modifier);
            pg_sys::getTypeInputInfo(self.base, &mut function, &mut parameter);
            let datum = pg_sys::OidInputFunctionCall(function, text::palloced(literal), parameter, modifier);
            Value::of(datum, false, self)
        })
    }

    /// A date or timestamp as `to_jsonb` writes it.
    pub fn iso_8601(&self, value: &Value) -> String {
        scratch(|| unsafe {
            let written = pg_sys::JsonEncodeDateTime(std::ptr::null_mut(), value.datum(), self.base, std::ptr::null());
            text::from_c(written).unwrap_or_default()
        })
    }

    /// The lengths and the elements of an array of this type's values, unless some dimension
    /// does not start at 1.
    pub fn elements_of(&self, array: &Value) -> Option<(Vec<usize>, Vec<Value>)> {
        scratch(|| unsafe {
            let array = array.datum().cast_mut_ptr::<pg_sys::ArrayType>();
            let dimensions = (*array).ndim as usize;
            let bounds = std::slice::from_raw_parts(array.add(1).cast::<i32>(), 2 * dimensions);
            let (lengths, starts) = bounds.split_at(dimensions);
            if starts.iter().any(|&start| start != 1) {
                return None;
            }
            let (mut length, mut by_value, mut align) = (0, false, 0);
            let element = (*array).elemtype;
            pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
            let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
            let (d, n) = (&mut datums, &mut nulls);
            pg_sys::deconstruct_array(array, element, length.into(), by_value, align, d, n, &mut count);
            let values = (0..count as usize).map(|i| Value::of(*datums.add(i), *nulls.add(i), self));
            Some((lengths.iter().map(|&length| length as usize).collect(), values.collect()))
        })
    }

    /// Its name for use in SQL, without a modifier.
    pub fn name(&self) -> String {
        scratch(|| unsafe { text::from_c(pg_sys::format_type_with_typemod(self.oid, -1)).unwrap_or_default() })
    }

    /// The table whose row type this is, or 0.
    pub fn table(&self) -> Oid {
        unsafe { pg_sys::get_typ_typrelid(self.oid) }
    }
}

fn fields(composite: Oid) -> Vec<(String, Type)> {
    scratch(|| unsafe {
        let desc = pg_sys::lookup_rowtype_tupdesc_copy(composite, -1);
        let live = super::attributes(desc).iter().filter(|attribute| !attribute.attisdropped);
        live.map(|a| {
            let name = text::from_c(a.attname.data.as_ptr()).unwrap_or_default();
            (name, Type::new(a.atttypid, a.atttypmod, a.attcollation))
        })
        .collect()
    })
}
