//! Errors and notices across the border between C and Rust.
//!
//! No panic reaches C and no `longjmp` crosses a Rust frame that holds something: pgrx turns the server's errors
//! into panics, and [`boundary`] turns those back. pgrx drops an error's context, the names of its objects and any
//! SQLSTATE that it does not know, so each error is also copied whole while the server reports it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::{CStr, CString, c_char, c_void};
use std::hash::BuildHasher;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, ErrorData, panic::CaughtError};
use rustc_hash::FxBuildHasher;

use super::memory::Context;
use super::{session, text};
pub use crate::error::Report;
use crate::error::{Error, Result};

// Without pgrx's guard, which would take an error out of the server's hands.
unsafe extern "C-unwind" {
    fn ThrowErrorData(data: *mut ErrorData);
    fn CopyErrorData() -> *mut ErrorData;
    fn MemoryContextReset(context: pg_sys::MemoryContext);
}

/// How many errors a function may handle between catching one and raising it again, for that one to stay whole.
const REMEMBERED: usize = 64;

thread_local! {
    /// How many calls of [`catch`] are running.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// The latest server errors of the running call, each under its [`fingerprint`].
    static SEEN: RefCell<VecDeque<(u64, Report)>> = const { RefCell::new(VecDeque::new()) };
    /// Where the server copies an error to. Freeing its copy would leave some fields behind.
    static COPIES: Cell<pg_sys::MemoryContext> = const { Cell::new(null_mut()) };
    /// The text of the error that was raised last, since the frame that raises it cannot hold any.
    static RAISED: Cell<Vec<CString>> = const { Cell::new(Vec::new()) };
}

/// Sets aside the memory for copying errors. Called once.
pub(super) fn prepare() {
    COPIES.set(ManuallyDrop::new(Context::new()).data().raw());
}

impl Report {
    /// Whether it is about locks, rights, resources or cancellation, so that its message quotes no value.
    pub fn is_about_no_values(&self) -> bool {
        ["40", "53", "54", "57", "55P03", "42501"].iter().any(|start| self.state.starts_with(start))
    }

    /// Sends it as a `NOTICE`.
    pub fn notice(&self) {
        self.send(pg_sys::NOTICE);
    }

    /// Sends it as a `WARNING`.
    pub fn warn(&self) {
        self.send(pg_sys::WARNING);
    }

    fn send(&self, level: u32) {
        let (mut data, _strings) = self.to_c(level);
        // SAFETY: the fields point into `_strings`, and the server copies them.
        unsafe { pg_sys::ThrowErrorData(&mut data) }
    }

    /// The server's form, with the strings that it points into.
    fn to_c(&self, level: u32) -> (ErrorData, Vec<CString>) {
        let mut strings = Vec::new();
        let mut keep = |field: Option<&String>| -> *mut c_char {
            let Some(field) = field else { return null_mut() };
            strings.push(CString::new(text::unescape(&field.replace('\0', "\\0"))).unwrap_or_default());
            strings[strings.len() - 1].as_ptr().cast_mut()
        };

        let data = ErrorData {
            elevel: level as i32,
            sqlerrcode: code_of(&self.state),
            message: keep(Some(&self.message)),
            detail: keep(self.detail.as_ref()),
            hint: keep(self.hint.as_ref()),
            context: keep(self.context.as_ref()),
            schema_name: keep(self.schema.as_ref()),
            table_name: keep(self.table.as_ref()),
            column_name: keep(self.column.as_ref()),
            datatype_name: keep(self.datatype.as_ref()),
            constraint_name: keep(self.constraint.as_ref()),
            filename: c"pg_aic".as_ptr(),
            ..Default::default()
        };
        (data, strings)
    }
}

fn state_of(code: i32) -> String {
    (0..5).map(|place| char::from((code >> (6 * place) & 63) as u8 + b'0')).collect()
}

fn code_of(state: &str) -> i32 {
    state.bytes().rev().fold(0, |code, digit| code << 6 | (i32::from(digit) - 48) & 63)
}

/// Tells errors apart by all that pgrx keeps of them.
fn fingerprint(code: PgSqlErrorCode, line: u32, texts: [Option<&str>; 3]) -> u64 {
    FxBuildHasher.hash_one((code as i32, line, texts))
}

/// Adds an error to [`SEEN`].
///
/// # Safety
/// It is a whole copy from the server.
unsafe fn note(data: &ErrorData) {
    // SAFETY: each of the fields is null or a C string.
    let field = |field: *mut c_char| (!field.is_null()).then(|| unsafe { CStr::from_ptr(field) });
    let copy = |pointer| field(pointer).map(|field| text::escaped(field.to_bytes()));

    let texts = [data.message, data.detail, data.hint].map(|pointer| field(pointer).map(CStr::to_string_lossy));
    let key = fingerprint(data.sqlerrcode.into(), data.lineno as u32, texts.each_ref().map(Option::as_deref));
    let report = Report {
        state: state_of(data.sqlerrcode),
        message: copy(data.message).unwrap_or_default(),
        detail: copy(data.detail),
        hint: copy(data.hint),
        context: copy(data.context),
        schema: copy(data.schema_name),
        table: copy(data.table_name),
        column: copy(data.column_name),
        datatype: copy(data.datatype_name),
        constraint: copy(data.constraint_name),
        position: data.cursorpos.max(data.internalpos) as usize,
    };

    SEEN.with_borrow_mut(|seen| {
        seen.retain(|(other, _)| *other != key);
        seen.truncate(REMEMBERED);
        seen.push_front((key, report));
    });
}

/// The server calls this for each message that it reports within [`catch`], but not for an error raised again.
unsafe extern "C-unwind" fn remember(depth: *mut c_void) {
    // The innermost copy has the context up to here. The server adds the rest when the error is passed on.
    if depth.addr() != DEPTH.get() || COPIES.get().is_null() {
        return;
    }

    // SAFETY: a message is being reported, as `CopyErrorData` needs. If that fails, it leaves a frame that holds
    // nothing, and whoever catches the error restores the memory context.
    unsafe {
        let previous = (&raw mut pg_sys::CurrentMemoryContext).replace(COPIES.get());
        let data = &*CopyErrorData();
        pg_sys::CurrentMemoryContext = previous;

        if data.elevel == pg_sys::PGERROR as i32 {
            _ = catch_unwind(AssertUnwindSafe(|| note(data)));
        }
        MemoryContextReset(COPIES.get());
    }
}

fn from_panic(payload: Box<dyn Any + Send>) -> Box<Report> {
    let payload = match payload.downcast::<Report>() {
        Ok(report) => return report,
        Err(payload) => payload,
    };

    if let Some(CaughtError::PostgresError(caught)) = payload.downcast_ref() {
        let texts = [Some(caught.message()), caught.detail(), caught.hint()];
        let key = fingerprint(caught.sql_error_code(), caught.line_number(), texts);
        let whole = SEEN.with_borrow(|seen| seen.iter().find(|(other, _)| *other == key).cloned());

        return Box::new(whole.map(|(_, report)| report).unwrap_or_else(|| Report {
            detail: caught.detail().map(String::from),
            hint: caught.hint().map(String::from),
            ..Report::new(&state_of(caught.sql_error_code() as i32), caught.message())
        }));
    }

    let message = payload.downcast_ref::<String>().map(String::as_str);
    let message = message.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    Box::new(Error::Internal(message.into()).into())
}

/// Runs `work`, with a server error or a panic as `Err`. That error must end in an abort.
#[inline]
pub(super) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Box<Report>> {
    let depth = DEPTH.get() + 1;
    let arg = std::ptr::without_provenance_mut(depth);
    let mut callback = pg_sys::ErrorContextCallback { previous: null_mut(), callback: Some(remember), arg };
    DEPTH.set(depth);

    // SAFETY: nothing leaves `catch_unwind` but by returning, so the callback is off the stack before it is gone.
    let result = unsafe {
        let (previous, context) = (pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        callback.previous = previous;
        pg_sys::error_context_stack = &raw mut callback;

        let result = catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = previous;
        result.inspect_err(|_| pg_sys::CurrentMemoryContext = context)
    };

    DEPTH.set(depth - 1);
    let result = result.map_err(from_panic);
    if depth == 1 {
        _ = SEEN.try_with(RefCell::take);
    }
    result
}

/// Raises an error from code that cannot return one. It unwinds as the server's errors do.
#[cold]
pub(super) fn raise(error: Error) -> ! {
    resume_unwind(Box::new(Report::from(error)))
}

/// Wraps Rust code that the server calls, and raises its error in the server.
///
/// # Safety
/// The frames between here and the server hold nothing to drop.
#[inline]
pub(super) unsafe fn boundary<T>(work: impl FnOnce() -> Result<T>) -> T {
    let mut data = match catch(work) {
        Ok(Ok(value)) => return value,
        Ok(Err(error)) => raisable(error.into()),
        Err(report) => raisable(*report),
    };

    // SAFETY: the fields point into `RAISED`. The `longjmp` skips this frame and the caller's, which hold nothing.
    unsafe { ThrowErrorData(&mut data) };
    unreachable!("an error returned")
}

#[cold]
fn raisable(report: Report) -> ErrorData {
    // Encoding the message may fail in turn, with a message that needs no encoding.
    let (data, strings) = catch(|| report.to_c(pg_sys::PGERROR)).unwrap_or_else(|second| second.to_c(pg_sys::PGERROR));
    RAISED.set(strings);
    data
}

/// Wraps Rust code that the server calls where it can take no error, as after a commit.
/// A failure leaves our state unknown, so it ends the connection at the next safe point.
pub(super) fn last_resort(work: impl FnOnce()) {
    if let Err(report) = catch(work) {
        session::end_soon();
        _ = catch(|| report.warn());
    }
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
/// A cancellation is never caught. It fails in the sink of a query that is not `serial`.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    match attempt_even_if_cancelled(work) {
        Err(Error::Reported(report)) if report.state.starts_with("57") => resume_unwind(report),
        result => result,
    }
}

/// Like [`attempt`], for a caller that has cancelled the work itself. It must pass on any other cancellation.
pub fn attempt_even_if_cancelled<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: these are the steps of PL/pgSQL's exception blocks, and `catch` always returns to end the subtransaction.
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
        result
    }
}
