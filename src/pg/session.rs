//! Who code runs as, under which settings and snapshot, and for how long.
//!
//! Each guard undoes its change when it is dropped. After an error the abort does.

use std::cell::Cell;
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};

use super::pointer::Ptr;
use super::sys::{self, Out};
use super::{Oid, unless_failing};

/// The role whose rights count now.
pub fn current_role() -> Oid {
    sys::GetUserId()
}

/// The role of the session, outside any function that runs as another.
pub fn outer_role() -> Oid {
    sys::GetOuterUserId()
}

/// The superuser that the cluster was made with. It writes the extension's own tables.
pub fn bootstrap_role() -> Oid {
    Oid::from(pg_sys::BOOTSTRAP_SUPERUSERID)
}

/// Whether `role` has the rights of `other`, as a member or a superuser.
pub fn has_rights_of(role: Oid, other: Oid) -> bool {
    sys::has_privs_of_role(role, other)
}

/// A role's name, which is empty once it is dropped.
pub fn role_name(role: Oid) -> String {
    sys::GetUserNameFromId(role, true).unwrap_or_default()
}

/// Whether the transaction keeps one snapshot throughout.
pub fn keeps_snapshot() -> bool {
    sys::XactIsoLevel() >= pg_sys::XACT_REPEATABLE_READ as i32
}

/// Whether the transaction is `SERIALIZABLE`.
pub fn is_serializable() -> bool {
    sys::XactIsoLevel() == pg_sys::XACT_SERIALIZABLE as i32
}

/// Fails in a read-only transaction and on a standby.
pub fn require_writable(function: &CStr) {
    sys::PreventCommandIfReadOnly(function);
}

/// The current value of a setting, or nothing if the session does not know it.
pub fn setting(name: &CStr) -> String {
    sys::GetConfigOption(name, true, false).unwrap_or_default()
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
        let (mut previous, mut flags) = (Oid::INVALID, 0);
        sys::GetUserIdAndSecContext(Out(&mut previous), Out(&mut flags));

        let restriction = if restricted { pg_sys::SECURITY_RESTRICTED_OPERATION } else { 0 };
        sys::SetUserIdAndSecContext(role, flags | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | restriction) as i32);
        let acting = Self { role: previous, flags, level: sys::NewGUCNestLevel() };

        let (context, source) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION);
        for (name, value) in settings.iter().filter(|(name, value)| setting(name) != *value) {
            sys::set_config_option(name, value, context, source, GucAction::GUC_ACTION_SAVE, true, 0, false);
        }
        acting
    }
}

impl Drop for Acting {
    fn drop(&mut self) {
        unless_failing(|| {
            sys::AtEOXact_GUC(false, self.level);
            sys::SetUserIdAndSecContext(self.role, self.flags);
        });
    }
}

/// The active snapshot, until it is dropped.
pub struct Snapshot(());

impl Snapshot {
    /// Sees all that is committed now and this transaction's own changes, at any isolation level.
    pub fn latest() -> Self {
        sys::CommandCounterIncrement();
        // SAFETY: the server's own snapshot, which it copies.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot()) };
        Self(())
    }

    /// What a statement of the transaction would see.
    pub fn of_transaction() -> Self {
        // SAFETY: the server's own snapshot, which it copies or counts a reference to.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot()) };
        Self(())
    }

    /// The active one, to which this transaction's later changes are added.
    pub(super) fn with_own_changes() -> Self {
        sys::CommandCounterIncrement();
        // SAFETY: the copy is this value's own, so its command number may be changed.
        with_active_snapshot(|active| unsafe {
            pg_sys::PushCopiedSnapshot(active.raw());
            pg_sys::UpdateActiveSnapshotCommandId();
        });
        Self(())
    }
}

/// Lends the active snapshot. It raises an error if there is none.
#[inline]
pub(super) fn with_active_snapshot<T>(work: impl FnOnce(Ptr<pg_sys::SnapshotData>) -> T) -> T {
    // SAFETY: there is one, and only who pushed it pops it, which is outside `work`.
    let active = sys::ActiveSnapshotSet().then(|| unsafe { Ptr::new(pg_sys::GetActiveSnapshot()) });
    work(active.flatten().expect("a snapshot is active"))
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        // SAFETY: this value pushed one, and an abort that would pop it has not happened.
        unless_failing(|| unsafe { pg_sys::PopActiveSnapshot() });
    }
}

/// Runs `work` so that what it opens belongs to the transaction, and outlasts any subtransaction.
pub(super) fn owned_by_transaction<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: both owners exist throughout. After an error the abort sets the owner anew.
    unsafe {
        let previous = (&raw mut pg_sys::CurrentResourceOwner).replace(pg_sys::TopTransactionResourceOwner);
        let result = work();
        pg_sys::CurrentResourceOwner = previous;
        result
    }
}

/// Whether a cancellation or another interrupt may be waiting.
#[inline]
pub fn interrupt_pending() -> bool {
    sys::InterruptPending() != 0
}

/// Fails if the statement was cancelled.
#[inline]
pub fn check_interrupts() {
    if interrupt_pending() {
        sys::ProcessInterrupts();
    }
}

/// Fails before recursion overflows the stack.
pub fn check_stack() {
    sys::check_stack_depth();
}

/// The requests that the server's signal handlers leave for the next check of interrupts.
enum Request {
    Cancel,
    End,
}

fn set_request(request: Request, is_pending: bool) {
    let flag = match request {
        Request::Cancel => &raw mut pg_sys::QueryCancelPending,
        Request::End => &raw mut pg_sys::ProcDiePending,
    };
    // SAFETY: these flags may be written at any time. A check that finds no request does nothing.
    unsafe {
        flag.write_volatile(is_pending.into());
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

/// Ends the connection at the next check of interrupts.
pub(super) fn end_soon() {
    set_request(Request::End, true);
}

/// One of the server's timers, which only `RegisterTimeout` makes.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Timer(u32);

// pgrx has no bindings of timeout.h. These raise no error short of ending the process.
unsafe extern "C-unwind" {
    fn RegisterTimeout(id: u32, handler: extern "C" fn()) -> Timer;
    safe fn enable_timeout_after(timer: Timer, milliseconds: i32);
    safe fn disable_timeout(timer: Timer, keep_indicator: bool);
}

/// Any number from `USER_TIMEOUT` on asks for a free timer. That is 12 up to PostgreSQL 16, and 13 in 17 and 18.
const ANY_TIMER: u32 = 20;

static EXPIRED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static TIMER: Cell<Option<Timer>> = const { Cell::new(None) };
}

/// Runs in a signal handler, which also sets the process's latch. It cannot panic.
extern "C" fn expire() {
    EXPIRED.store(true, Relaxed);
    set_request(Request::Cancel, true);
}

/// Cancels the work in progress after a time, unless it is dropped first. There is one at a time.
pub struct Deadline(Timer);

impl Deadline {
    /// With 0 it never expires.
    pub fn after(milliseconds: i32) -> Self {
        // SAFETY: the handler only writes flags, as a signal handler may.
        let timer = TIMER.get().unwrap_or_else(|| unsafe { RegisterTimeout(ANY_TIMER, expire) });
        TIMER.set(Some(timer));

        let deadline = Self(timer);
        deadline.restart(milliseconds);
        deadline
    }

    /// Starts its time anew.
    pub fn restart(&self, milliseconds: i32) {
        EXPIRED.store(false, Relaxed);
        if milliseconds > 0 {
            enable_timeout_after(self.0, milliseconds);
        }
    }

    /// Whether its time has come.
    pub fn expired(&self) -> bool {
        EXPIRED.load(Relaxed)
    }
}

impl Drop for Deadline {
    fn drop(&mut self) {
        disable_timeout(self.0, false);

        // Work that finished just in time must not cancel what follows it.
        if self.expired() {
            set_request(Request::Cancel, false);
        }
    }
}
