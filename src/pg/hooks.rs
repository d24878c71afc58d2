//! Settings, and the server's callbacks for transactions and catalog changes.

use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use pgrx::pg_sys::{self, SubXactEvent, SysCacheIdentifier, XactEvent};

use super::{Oid, report};
use crate::error::Result;

pub enum Unit {
    Count,
    Kilobytes,
    Milliseconds,
}

/// An integer that any role may set.
pub struct Setting(AtomicI32);

impl Setting {
    pub const fn new(default: i32) -> Self {
        Self(AtomicI32::new(default))
    }

    pub fn get(&self) -> i32 {
        self.0.load(Relaxed)
    }

    pub fn register(&'static self, name: &'static CStr, purpose: &'static CStr, least: i32, unit: Unit) {
        let flags = match unit {
            Unit::Count => 0,
            Unit::Kilobytes => pg_sys::GUC_UNIT_KB,
            Unit::Milliseconds => pg_sys::GUC_UNIT_MS,
        };
        let (name, purpose, anyone) = (name.as_ptr(), purpose.as_ptr(), pg_sys::GucContext::PGC_USERSET);
        let (value, default) = (self.0.as_ptr(), self.get());
        unsafe {
            pg_sys::DefineCustomIntVariable(
                name,
                purpose,
                null(),
                value,
                default,
                least,
                i32::MAX,
                anyone,
                flags as i32,
                None,
                None,
                None,
            );
        }
    }
}

/// Makes a misspelt setting with this prefix an error.
pub fn reserve_settings(prefix: &CStr) {
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// What the extension wants to hear of. Only `before_commit` may call the server.
#[derive(Clone, Copy)]
pub struct Listeners {
    pub before_commit: fn() -> Result<()>,
    pub transaction_ended: fn(),
    /// This subtransaction and all later ones were rolled back.
    pub rolled_back: fn(u32),
    /// A table's definition changed, or with `None` anything may have.
    pub changed: fn(Option<Oid>),
}

thread_local! {
    static LISTENERS: Cell<Option<Listeners>> = const { Cell::new(None) };
}

pub fn listen(listeners: Listeners) {
    LISTENERS.set(Some(listeners));
    let caches = [SysCacheIdentifier::PROCOID, SysCacheIdentifier::OPEROID, SysCacheIdentifier::ENUMOID];
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(on_table), pg_sys::Datum::null());
        for cache in caches.into_iter().chain([SysCacheIdentifier::NAMESPACEOID]) {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(on_catalog), pg_sys::Datum::null());
        }
    }
}

unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _: *mut c_void) {
    let Some(listeners) = LISTENERS.get() else { return };
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe {
            report::boundary(listeners.before_commit)
        },
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_ABORT | XactEvent::XACT_EVENT_PREPARE => {
            (listeners.transaction_ended)()
        }
        _ => {}
    }
}

unsafe extern "C-unwind" fn on_subtransaction(event: SubXactEvent::Type, id: u32, _: u32, _: *mut c_void) {
    if let Some(listeners) = LISTENERS.get().filter(|_| event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB) {
        (listeners.rolled_back)(id);
    }
}

unsafe extern "C-unwind" fn on_table(_: pg_sys::Datum, table: Oid) {
    if let Some(listeners) = LISTENERS.get() {
        (listeners.changed)(Some(table).filter(|&table| table != Oid::INVALID));
    }
}

unsafe extern "C-unwind" fn on_catalog(argument: pg_sys::Datum, _: i32, _: u32) {
    unsafe { on_table(argument, Oid::INVALID) }
}

/// The number of the current subtransaction. The transaction itself is 1.
pub fn subtransaction() -> u32 {
    unsafe { pg_sys::GetCurrentSubTransactionId() }
}

/// Tells this backend at the end of the command, and all others at commit, that a table changed.
pub fn announce_change(table: Oid) {
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(table) }
}

/// Hears of the changes that other backends have committed.
pub fn catch_up() {
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// Makes what the transaction has done so far visible to it.
pub fn next_command() {
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// # Safety
/// Only the server may be the caller's caller.
pub unsafe fn start(function: fn()) {
    let work = || {
        function();
        Ok(())
    };
    unsafe { report::boundary(work) }
}

/// Exports the function that the server calls when it loads the library.
macro_rules! on_load {
    ($function:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn _PG_init() {
            unsafe { $crate::pg::hooks::start($function) }
        }
    };
}
pub(crate) use on_load;
