//! The server's callbacks for transactions and catalog changes.
//!
//! Only the one before a commit may raise an error. A failure in any other ends the connection.

use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, SubXactEvent, SysCacheIdentifier, XactEvent};

use super::{Oid, fit, report, sys};
use crate::error::Result;

/// Makes a misspelt setting with this prefix an error.
pub fn reserve_settings(prefix: &CStr) {
    sys::MarkGUCPrefixReserved(prefix);
}

/// The caches of the objects, other than tables, whose changes are reported.
///
/// Types and constraints are left out, since every new table brings some. An event trigger announces their changes.
const CACHES: [SysCacheIdentifier::Type; 5] = [
    SysCacheIdentifier::PROCOID,
    SysCacheIdentifier::OPEROID,
    SysCacheIdentifier::ENUMOID,
    SysCacheIdentifier::NAMESPACEOID,
    SysCacheIdentifier::COLLOID,
];

/// What the extension wants to hear of. Only `before_commit` may call the server.
#[derive(Clone, Copy)]
pub struct Listeners {
    /// The transaction is about to commit or to be prepared.
    pub before_commit: fn() -> Result<()>,
    /// It was committed, prepared or rolled back.
    pub transaction_ended: fn(),
    /// This subtransaction and all later ones were rolled back.
    pub rolled_back: fn(u32),
    /// A table's definition changed, or with `None` anything may have.
    pub changed: fn(Option<Oid>),
}

thread_local! {
    static LISTENERS: Cell<Option<Listeners>> = const { Cell::new(None) };
    static TRANSACTIONS: Cell<u64> = const { Cell::new(0) };
}

/// Registers the callbacks. Called once.
pub fn listen(listeners: Listeners) {
    LISTENERS.set(Some(listeners));

    // SAFETY: the callbacks last as long as the process, and follow no pointer.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(on_table), pg_sys::Datum::null());
        for cache in CACHES {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(on_catalog), pg_sys::Datum::null());
        }
    }
}

unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _: *mut c_void) {
    let Some(listeners) = LISTENERS.get() else { return };
    match event {
        // SAFETY: the server called this frame, which holds nothing.
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe {
            report::boundary(listeners.before_commit)
        },
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_ABORT | XactEvent::XACT_EVENT_PREPARE => {
            report::last_resort(listeners.transaction_ended);
            report::last_resort(fit::forget);
            TRANSACTIONS.set(TRANSACTIONS.get().wrapping_add(1));
        }
        _ => {}
    }
}

extern "C-unwind" fn on_subtransaction(event: SubXactEvent::Type, id: u32, _: u32, _: *mut c_void) {
    if let Some(listeners) = LISTENERS.get().filter(|_| event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB) {
        report::last_resort(|| (listeners.rolled_back)(id));
    }
}

extern "C-unwind" fn on_table(_: pg_sys::Datum, table: Oid) {
    if let Some(listeners) = LISTENERS.get() {
        report::last_resort(|| (listeners.changed)((table != Oid::INVALID).then_some(table)));
    }
}

extern "C-unwind" fn on_catalog(argument: pg_sys::Datum, _: i32, _: u32) {
    on_table(argument, Oid::INVALID);
}

/// Tells the transactions of this backend apart.
pub(super) fn transaction() -> u64 {
    TRANSACTIONS.get()
}

/// The number of the current subtransaction. The transaction itself is 1.
pub fn subtransaction() -> u32 {
    sys::GetCurrentSubTransactionId()
}

/// Tells this backend at the end of the command, and all others at commit, that a table changed.
pub fn announce_change(table: Oid) {
    sys::CacheInvalidateRelcacheByRelid(table);
}

/// Hears of the changes that other backends have committed.
pub fn catch_up() {
    sys::AcceptInvalidationMessages();
}

/// Makes what the transaction has done so far visible to it.
pub fn next_command() {
    sys::CommandCounterIncrement();
}

/// Runs the function that starts the library.
///
/// # Safety
/// The caller is called by the server, and holds nothing to drop.
pub unsafe fn start(function: fn()) {
    let work = || {
        report::prepare();
        function();
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { report::boundary(work) }
}

/// Exports the function that the server calls when it loads the library.
macro_rules! on_load {
    ($function:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn _PG_init() {
            // SAFETY: only the server calls this.
            unsafe { $crate::pg::hooks::start($function) }
        }
    };
}
pub(crate) use on_load;
