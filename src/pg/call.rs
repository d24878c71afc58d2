//! Calls from SQL: arguments in, values and rows out.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use super::{Oid, Type, Value, memory, report, value};
use crate::error::{Error, Result};

/// Exports Rust functions of type `fn(&Call) -> Result<Value>` for `LANGUAGE C`.
macro_rules! export {
    ($($name:ident => $function:path,)*) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                unsafe { $crate::pg::call::enter(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

/// Runs an exported function.
///
/// # Safety
/// `info` comes from the server, for a function whose SQL signature `function` follows.
pub unsafe fn enter(info: FunctionCallInfo, function: fn(&Call) -> Result<Value>) -> Datum {
    unsafe {
        report::boundary(|| {
            pg_sys::check_stack_depth();
            let value = function(&Call { info })?;
            // Triggers and set-returning functions return a null pointer, not NULL.
            (*info).isnull = false;
            Ok(match &value {
                Value::Bytes(words) => {
                    let copy = pg_sys::palloc(size_of_val(&**words)).cast::<u64>();
                    copy.copy_from_nonoverlapping(words.as_ptr(), words.len());
                    copy.into()
                }
                _ => value.datum(),
            })
        })
    }
}

/// One call of an exported function.
pub struct Call {
    pub(super) info: FunctionCallInfo,
}

impl Call {
    /// The type of an argument as declared, or as passed for a polymorphic one.
    pub fn argument_type(&self, index: usize) -> Type {
        unsafe {
            let mut oid = pg_sys::get_fn_expr_argtype((*self.info).flinfo, index as i32);
            if oid == Oid::INVALID {
                let (mut declared, mut count) = (std::ptr::null_mut(), 0);
                pg_sys::get_func_signature((*(*self.info).flinfo).fn_oid, &mut declared, &mut count);
                oid = *declared.add(index);
            }
            Type::plain(oid)
        }
    }

    /// An argument, which may be NULL.
    pub fn optional(&self, index: usize) -> Value {
        unsafe {
            let argument = (*self.info).args.as_slice((*self.info).nargs as usize)[index];
            Value::of(argument.value, argument.isnull, &self.argument_type(index))
        }
    }

    /// An argument that must not be NULL.
    pub fn required(&self, index: usize, name: &str) -> Result<Value> {
        let value = Some(self.optional(index)).filter(|value| !value.is_null());
        value.ok_or_else(|| Error::BadArgument(format!("{name} must not be null")))
    }

    pub fn text(&self, index: usize, name: &str) -> Result<String> {
        Ok(self.required(index, name)?.text().unwrap_or_default())
    }

    pub fn flag(&self, index: usize, name: &str) -> Result<bool> {
        Ok(self.required(index, name)?.is_true())
    }

    /// A count that must not be negative. NULL means no limit.
    pub fn limit(&self, index: usize, name: &str) -> Result<Option<usize>> {
        let negative = |_| Error::BadArgument(format!("{name} must not be negative"));
        self.optional(index).int().map(usize::try_from).transpose().map_err(negative)
    }

    /// The elements of an array argument without NULLs.
    pub fn array(&self, index: usize, name: &str, element: Oid) -> Result<Vec<Value>> {
        let elements = Type::plain(element).elements_of(&self.required(index, name)?);
        match elements {
            Some((_, values)) if !values.iter().any(Value::is_null) => Ok(values),
            _ => Err(Error::BadArgument(format!("{name} must be an array that starts at 1 and has no null"))),
        }
    }

    /// The row type of the result. A scalar result is a row of one column.
    unsafe fn result_type(&self) -> pg_sys::TupleDesc {
        unsafe {
            let (mut oid, mut desc) = (Oid::INVALID, std::ptr::null_mut());
            pg_sys::get_call_result_type(self.info, &mut oid, &mut desc);
            if desc.is_null() {
                desc = pg_sys::CreateTemplateTupleDesc(1);
                pg_sys::TupleDescInitEntry(desc, 1, c"value".as_ptr(), oid, -1, 0);
            }
            desc
        }
    }

    /// The result of a function that returns one row.
    pub fn record(&self, fields: &[Value]) -> Value {
        let mut datums: Vec<_> = fields.iter().map(Value::datum).collect();
        let mut nulls: Vec<_> = fields.iter().map(Value::is_null).collect();
        memory::scratch(|| unsafe {
            let desc = pg_sys::BlessTupleDesc(self.result_type());
            assert_eq!((*desc).natts as usize, fields.len(), "a row does not fit its type");
            let tuple = pg_sys::heap_form_tuple(desc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            Value::copy(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data), false, -1, false)
        })
    }

    /// Makes the result of a set-returning function from the rows that `fill` adds.
    pub fn rows(&self, fill: impl FnOnce(&Rows) -> Result<()>) -> Result<Value> {
        unsafe {
            let result = (*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let mode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
            if result.is_null() || (*result).allowedModes & mode as i32 == 0 {
                return Err(Error::Unsupported("a set-returning function was called where no set fits".into()));
            }
            let random = (*result).allowedModes & pg_sys::SetFunctionReturnMode::SFRM_Materialize_Random as i32 != 0;
            let rows = memory::within((*(*result).econtext).ecxt_per_query_memory, || Rows {
                desc: pg_sys::CreateTupleDescCopy(self.result_type()),
                store: pg_sys::tuplestore_begin_heap(random, false, pg_sys::work_mem),
            });
            fill(&rows)?;
            (*result).returnMode = mode;
            (*result).setResult = rows.store;
            (*result).setDesc = rows.desc;
            Ok(Value::Null)
        }
    }
}

/// The result of a set-returning function. It spills to disk beyond `work_mem`.
pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    desc: pg_sys::TupleDesc,
}

impl Rows {
    /// Adds a row, with a value for each column that is not dropped.
    pub fn add(&self, row: &[Value]) -> Result<()> {
        super::session::check_interrupts();
        unsafe {
            let attributes = super::attributes(self.desc);
            if attributes.len() == row.len() {
                value::store_row(self.store, self.desc, row);
                return Ok(());
            }
            let mut values = row.iter().cloned();
            let spread = attributes.iter().map(|a| if a.attisdropped { None } else { values.next() });
            value::store_row(self.store, self.desc, &spread.map(Option::unwrap_or_default).collect::<Vec<_>>());
        }
        Ok(())
    }
}
