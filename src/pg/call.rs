//! Calls from SQL: arguments in, values and rows out.
//!
//! Types come from the function's declaration in the catalog, so one that disagrees with our code is an error.
//! pgrx's own exports would raise the server's errors without their context.

use pgrx::pg_sys::{self, Datum, FmgrInfo, FunctionCallInfo, FunctionCallInfoBaseData};

use super::memory::scratch;
use super::node::Tagged;
use super::pointer::{Ptr, follow};
use super::row::{self, RowType, Store};
use super::{Oid, Type, Value, report, session, sys, types};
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
                // SAFETY: only the server calls this.
                unsafe { $crate::pg::call::enter(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

/// Runs an exported function.
///
/// # Safety
/// The caller is called by the server's function manager with `info`, and holds nothing to drop.
pub unsafe fn enter(info: FunctionCallInfo, function: fn(&Call) -> Result<Value>) -> Datum {
    // SAFETY: `info` lasts for the call, and the copy has room for the value's bytes.
    unsafe {
        report::boundary(|| {
            session::check_stack();
            let call = Call { info: Ptr::new(info).expect("a function is called") };
            let value = function(&call)?;

            let ty = call.result_type();
            // These return a null pointer, not NULL.
            let has_no_value = [pg_sys::TRIGGEROID, pg_sys::EVENT_TRIGGEROID, pg_sys::VOIDOID].contains(&ty);
            (*info).isnull = value.is_null() && !has_no_value;

            let datum = value.datum_as(ty);
            if !matches!(value, Value::Bytes(_)) {
                return Ok(datum);
            }
            let copy = pg_sys::palloc(value.bytes().len()).cast::<u8>();
            copy.copy_from_nonoverlapping(value.bytes().as_ptr(), value.bytes().len());
            Ok(copy.into())
        })
    }
}

/// One call of an exported function.
pub struct Call {
    /// `enter` lends this value only while the call runs.
    info: Ptr<'static, FunctionCallInfoBaseData>,
}

impl Call {
    fn data(&self) -> Ptr<'_, FunctionCallInfoBaseData> {
        self.info
    }

    fn function(&self) -> Ptr<'_, FmgrInfo> {
        let call = self.data();
        follow!(call.flinfo).expect("a function is called through the catalog")
    }

    /// What the server says about the occasion of the call, if it is a `T`.
    pub(super) fn context<T: Tagged>(&self) -> Option<Ptr<'_, T>> {
        let call = self.data();
        follow!(call.context)?.cast()
    }

    fn result_type(&self) -> Oid {
        match sys::get_fn_expr_rettype(self.function()) {
            Oid::INVALID => sys::get_func_rettype(self.function().fn_oid),
            ty => ty,
        }
    }

    fn has_argument(&self, index: usize) -> bool {
        index < self.data().nargs as usize
    }

    /// The type of an argument as declared, or as passed for a polymorphic one.
    pub fn argument_type(&self, index: usize) -> Type {
        Type::plain(match sys::get_fn_expr_argtype(self.function(), index as i32) {
            Oid::INVALID => types::arguments_of(self.function().fn_oid)[index],
            passed => passed,
        })
    }

    /// An argument, which may be NULL. So is one that the installed version of the function does not have yet.
    pub fn optional(&self, index: usize) -> Value {
        if !self.has_argument(index) {
            return Value::Null;
        }

        let ty = self.argument_type(index);
        // SAFETY: the call has this argument, and of this type.
        unsafe {
            let argument = *(&raw const (*self.info.raw()).args).cast::<pg_sys::NullableDatum>().add(index);
            Value::read(argument.value, argument.isnull, ty.oid, ty.length, ty.by_value)
        }
    }

    /// An argument that must not be NULL.
    pub fn required(&self, index: usize, name: &str) -> Result<Value> {
        if !self.has_argument(index) {
            let error = Error::Stale("the installed version of pg_aic is older than its library".into());
            return Err(error.hint("Run ALTER EXTENSION pg_aic UPDATE."));
        }

        let value = Some(self.optional(index)).filter(|value| !value.is_null());
        value.ok_or_else(|| Error::BadArgument(format!("{name} must not be null")))
    }

    /// A `text` that must not be NULL.
    pub fn text(&self, index: usize, name: &str) -> Result<String> {
        Ok(self.required(index, name)?.text().unwrap_or_default())
    }

    /// A `boolean` that must not be NULL.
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

    /// The result of a function that returns one row.
    pub fn record(&self, fields: &[Value]) -> Value {
        scratch(|| {
            let mut desc = std::ptr::null_mut();
            // SAFETY: the server makes the descriptor in the scratch context, if the result is a row.
            let ty = unsafe {
                pg_sys::get_call_result_type(self.info.raw(), std::ptr::null_mut(), &mut desc);
                assert!(!desc.is_null(), "a function does not return a row");
                RowType::new(Ptr::new(pg_sys::BlessTupleDesc(desc)))
            };
            row::composite(ty, fields)
        })
    }

    /// Makes the result of a set-returning function from the rows that `fill` adds.
    pub fn rows(&self, fill: impl FnOnce(&Rows) -> Result<()>) -> Result<Value> {
        // The expected descriptor also serves a scalar result, as a row of one column.
        let call = self.data();
        sys::InitMaterializedSRF(call, pg_sys::MAT_SRF_USE_EXPECTED_DESC);

        let result = follow!(call.resultinfo).and_then(Ptr::cast::<pg_sys::ReturnSetInfo>).expect("a set is wanted");
        let store = Store::new(follow!(result.setResult), follow!(result.setDesc));
        fill(&Rows(store)).map(|()| Value::Null)
    }
}

/// The result of a set-returning function. It spills to disk beyond `work_mem`.
pub struct Rows<'a>(Store<'a>);

impl Rows<'_> {
    /// Adds a row, with a value for each column that is not dropped.
    pub fn add(&self, row: &[Value]) -> Result<()> {
        session::check_interrupts();
        self.0.add(row);
        Ok(())
    }
}
