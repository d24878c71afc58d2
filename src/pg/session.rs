//! Who code runs as, under which settings and snapshot, and for how long.

use std::cell::Cell;
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys;

use super::{Oid, text, unless_failing};

pub fn current_role() -> Oid {
    unsafe { pg_sys::GetUserId() }
}

/// The role of the session, outside any function that runs as another.
pub fn outer_role() -> Oid {
    unsafe { pg_sys::GetOuterUserId() }
}

/// The superuser that the cluster was made with. It writes the extension's own tables.
pub fn bootstrap_role() -> Oid {
    Oid::from(pg_sys::BOOTSTRAP_SUPERUSERID)
}

/// Whether `role` has the rights of `other`, as a member or a superuser.
pub fn has_rights_of(role: Oid, other: Oid) -> bool {
    unsafe { pg_sys::has_privs_of_role(role, other) }
}

pub fn role_name(role: Oid) -> String {
    unsafe { text::from_c(pg_sys::GetUserNameFromId(role, true)).unwrap_or_default() }
}

/// Whether the transaction keeps one snapshot throughout.
pub fn keeps_snapshot() -> bool {
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

pub fn is_serializable() -> bool {
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Fails in a read-only transaction and on a standby.
pub fn require_writable(function: &CStr) {
    unsafe { pg_sys::PreventCommandIfReadOnly(function.as_ptr()) }
}

pub fn setting(name: &CStr) -> String {
    unsafe { text::from_c(pg_sys::GetConfigOption(name.as_ptr(), false, false)).unwrap_or_default() }
}

/// Another role and other settings, until it is dropped. Whatever the code within sets is undone.
pub struct Acting {
    role: Oid,
    flags: i32,
    level: i32,
}

impl Acting {
    /// Restricted code can leave nothing behind in the session, but cannot queue deferred triggers.
    pub fn new(role: Oid, restricted: bool, settings: &[(&CStr, &str)]) -> Self {
        unsafe {
            let (mut previous, mut flags) = (Oid::INVALID, 0);
            pg_sys::GetUserIdAndSecContext(&mut previous, &mut flags);
            let restriction = if restricted { pg_sys::SECURITY_RESTRICTED_OPERATION } else { 0 };
            pg_sys::SetUserIdAndSecContext(role, flags | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | restriction) as i32);
            let acting = Self { role: previous, flags, level: pg_sys::NewGUCNestLevel() };
            for (name, value) in settings {
                let current = pg_sys::GetConfigOption(name.as_ptr(), false, false);
                if current.is_null() || CStr::from_ptr(current).to_bytes() != value.as_bytes() {
                    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
                    let (value, action) = (text::c_string(value), pg_sys::GucAction::GUC_ACTION_SAVE);
                    pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false);
                }
            }
            acting
        }
    }
}

impl Drop for Acting {
    fn drop(&mut self) {
        unless_failing(|| unsafe {
            pg_sys::AtEOXact_GUC(false, self.level);
            pg_sys::SetUserIdAndSecContext(self.role, self.flags);
        });
    }
}

/// The active snapshot, until it is dropped.
pub struct Snapshot(());

impl Snapshot {
    /// Sees all that is committed now and this transaction's own changes, at any isolation level.
    pub fn latest() -> Self {
        unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        }
        Self(())
    }

    /// What a statement of the transaction would see.
    pub fn of_transaction() -> Self {
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot()) };
        Self(())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        unless_failing(|| unsafe { pg_sys::PopActiveSnapshot() });
    }
}

/// Whether a cancellation or another interrupt may be waiting.
pub fn interrupt_pending() -> bool {
    unsafe { (&raw const pg_sys::InterruptPending).read_volatile() != 0 }
}

/// Fails if the statement was cancelled.
pub fn check_interrupts() {
    if interrupt_pending() {
        unsafe { pg_sys::ProcessInterrupts() }
    }
}

/// Fails before recursion overflows the stack.
pub fn check_stack() {
    unsafe { pg_sys::check_stack_depth() }
}

unsafe extern "C-unwind" {
    fn RegisterTimeout(id: u32, handler: unsafe extern "C-unwind" fn()) -> u32;
    fn enable_timeout_after(id: u32, milliseconds: i32);
    fn disable_timeout(id: u32, keep_indicator: bool);
}

/// `USER_TIMEOUT` of timeout.h, which asks for a free timer.
const ANY_TIMER: u32 = if cfg!(feature = "pg18") { 13 } else { 12 };

static EXPIRED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static TIMER: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Runs in a signal handler, after which the server sets the process's latch.
unsafe extern "C-unwind" fn expire() {
    EXPIRED.store(true, Relaxed);
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

/// Cancels the work in progress after a time, unless it is dropped first.
pub struct Deadline(u32);

impl Deadline {
    pub fn after(milliseconds: i32) -> Self {
        let timer = TIMER.get().unwrap_or_else(|| unsafe { RegisterTimeout(ANY_TIMER, expire) });
        TIMER.set(Some(timer));
        EXPIRED.store(false, Relaxed);
        if milliseconds > 0 {
            unsafe { enable_timeout_after(timer, milliseconds) };
        }
        Self(timer)
    }

    pub fn expired(&self) -> bool {
        EXPIRED.load(Relaxed)
    }
}

impl Drop for Deadline {
    fn drop(&mut self) {
        unsafe {
            disable_timeout(self.0, false);
            // Work that finished just in time must not cancel what follows it.
            if self.expired() {
                (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
            }
        }
    }
}
