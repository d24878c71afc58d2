//! Errors and notices across the border between C and Rust.
//!
//! pgrx keeps only part of a server error: it drops the context, the constraint's name and any
//! SQLSTATE that it does not know. So [`boundary`] copies each error whole while it is reported.

use std::any::Any;
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, panic::CaughtError};

use super::text;
use crate::error::{Error, Result};

unsafe extern "C-unwind" {
    // Without pgrx's guard, so that the error leaves by longjmp.
    fn ThrowErrorData(data: *mut pg_sys::ErrorData);
}

/// A message with the fields of the server's protocol.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub state: String,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    pub context: Option<String>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
    /// Where in the parsed text the error lies, in characters from 1, or 0.
    pub position: usize,
}

impl Report {
    pub fn new(state: &str, message: impl Into<String>) -> Self {
        Self { state: state.into(), message: message.into(), ..Self::default() }
    }

    /// Adds a line to the context, after the more specific ones.
    pub fn add_context(&mut self, line: &str) {
        self.context = Some(self.context.take().map_or_else(|| line.into(), |c| format!("{c}\n{line}")));
    }

    /// Adds a line to the context, unless the message says as much.
    pub fn name(&mut self, subject: &str) {
        if !self.message.contains(subject) {
            self.add_context(subject);
        }
    }

    pub fn notice(&self) {
        unsafe { pg_sys::ThrowErrorData(self.to_c(pg_sys::NOTICE)) }
    }

    pub fn warn(&self) {
        unsafe { pg_sys::ThrowErrorData(self.to_c(pg_sys::WARNING)) }
    }

    fn to_c(&self, level: u32) -> *mut pg_sys::ErrorData {
        let copy = |field: Option<&String>| -> *mut c_char {
            field.map_or(null_mut(), |field| {
                let bytes = text::unescape(&field.replace('\0', "\\0"));
                unsafe { pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len()) }
            })
        };
        let digits = self.state.bytes().rev();
        let data = pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: digits.fold(0, |code, digit| code << 6 | (i32::from(digit) - 48) & 63),
            message: copy(Some(&self.message)),
            detail: copy(self.detail.as_ref()),
            hint: copy(self.hint.as_ref()),
            context: copy(self.context.as_ref()),
            schema_name: copy(self.schema.as_ref()),
            table_name: copy(self.table.as_ref()),
            column_name: copy(self.column.as_ref()),
            constraint_name: copy(self.constraint.as_ref()),
            filename: c"pg_aic".as_ptr(),
            ..Default::default()
        };
        unsafe {
            let copy = pg_sys::palloc(size_of_val(&data)).cast::<pg_sys::ErrorData>();
            copy.write(data);
            copy
        }
    }

    unsafe fn from_c(data: &pg_sys::ErrorData) -> Self {
        let copy =
            |field: *mut c_char| (!field.is_null()).then(|| text::escaped(unsafe { CStr::from_ptr(field) }.to_bytes()));
        Self {
            state: state_of(data.sqlerrcode),
            message: copy(data.message).unwrap_or_default(),
            detail: copy(data.detail),
            hint: copy(data.hint),
            context: copy(data.context),
            schema: copy(data.schema_name),
            table: copy(data.table_name),
            column: copy(data.column_name),
            constraint: copy(data.constraint_name),
            position: data.cursorpos.max(data.internalpos) as usize,
        }
    }
}

fn state_of(code: i32) -> String {
    (0..5).map(|place| char::from((code >> (6 * place) & 63) as u8 + b'0')).collect()
}

thread_local! {
    /// The latest server error, with the source line that reported it.
    static LATEST: Cell<Option<(u32, Report)>> = const { Cell::new(None) };
}

unsafe extern "C-unwind" fn remember(_: *mut c_void) {
    unsafe {
        let previous = pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        let data = pg_sys::CopyErrorData();
        if (*data).elevel == pg_sys::PGERROR as i32 {
            LATEST.set(Some(((*data).lineno as u32, Report::from_c(&*data))));
        }
        pg_sys::FreeErrorData(data);
        pg_sys::MemoryContextSwitchTo(previous);
    }
}

fn from_panic(payload: Box<dyn Any + Send>) -> Report {
    if let Some(report) = payload.downcast_ref::<Report>() {
        return report.clone();
    }
    if let Some(CaughtError::PostgresError(caught)) = payload.downcast_ref() {
        return match LATEST.take() {
            Some((line, report)) if line == caught.line_number() => report,
            _ => Report::new(&state_of(caught.sql_error_code() as i32), caught.message()),
        };
    }
    let message = payload.downcast_ref::<String>().map(String::as_str);
    let message = message.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    Report::new("XX000", format!("internal error in pg_aic: {message}"))
}

/// Runs `work`, with a server error as the outer `Err`. That error must end in an abort.
pub(super) fn catch<T>(work: impl FnOnce() -> T) -> std::result::Result<T, Box<Report>> {
    unsafe {
        let (previous, context) = (pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        let mut callback = pg_sys::ErrorContextCallback { previous, callback: Some(remember), arg: null_mut() };
        pg_sys::error_context_stack = &raw mut callback;
        let result = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = previous;
        result.map_err(|payload| {
            pg_sys::CurrentMemoryContext = context;
            Box::new(from_panic(payload))
        })
    }
}

/// Wraps Rust code that the server calls. The caller's frame must hold nothing to drop.
pub(super) unsafe fn boundary<T>(work: impl FnOnce() -> Result<T>) -> T {
    let data = match catch(work) {
        Ok(Ok(value)) => return value,
        Ok(Err(error)) => raisable(error.into()),
        Err(report) => raisable(*report),
    };
    unsafe { ThrowErrorData(data) };
    unreachable!("an error returned")
}

fn raisable(report: Report) -> *mut pg_sys::ErrorData {
    // Encoding the message may fail in turn, with a message that needs no encoding.
    catch(|| report.to_c(pg_sys::PGERROR)).unwrap_or_else(|second| second.to_c(pg_sys::PGERROR))
}

/// Lets `edit` change any error of `work` on its way up, the server's errors included.
pub fn amend<T>(work: impl FnOnce() -> Result<T>, edit: impl FnOnce(&mut Report)) -> Result<T> {
    match catch(work) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) => Err(error.edit(edit)),
        Err(mut report) => {
            edit(&mut report);
            resume_unwind(report)
        }
    }
}

/// Runs `work` in a subtransaction, so that the caller can go on after a server error.
/// A cancellation is never caught.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let result = catch(work).unwrap_or_else(|report| Err(Error::Reported(report)));
        match result {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        match result {
            Err(Error::Reported(report)) if report.state.starts_with("57") => resume_unwind(report),
            result => result,
        }
    }
}
