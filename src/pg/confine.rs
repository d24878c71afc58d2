//! Keeps one role's triggers from leaving anything in the session of another.
//!
//! A security-restricted operation does that, but cannot queue the deferred checks that a repair
//! needs. All that it forbids is done by utility commands, so a hook restricts just those.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys::{self, NodeTag};

use super::Oid;

thread_local! {
    static IS_CONFINED: Cell<bool> = const { Cell::new(false) };
    /// Once the hook is set, the one that it replaced.
    static PREVIOUS: Cell<Option<pg_sys::ProcessUtility_hook_type>> = const { Cell::new(None) };
}

/// Runs `work` so that it can make no held cursor, temporary table or prepared statement.
pub fn confining<T>(work: impl FnOnce() -> T) -> T {
    struct Leave(bool);
    impl Drop for Leave {
        fn drop(&mut self) {
            IS_CONFINED.set(self.0);
        }
    }

    if PREVIOUS.get().is_none() {
        // SAFETY: A backend has one thread. The hook stays for good, so others may chain to it.
        PREVIOUS.set(Some(unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility)) }));
    }
    let _leave = Leave(IS_CONFINED.replace(true));
    work()
}

// Without pgrx's guard, so that an error leaves by longjmp.
unsafe extern "C-unwind" {
    fn GetUserIdAndSecContext(role: *mut Oid, flags: *mut i32);
    fn SetUserIdAndSecContext(role: Oid, flags: i32);
    fn standard_ProcessUtility(
        statement: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

unsafe extern "C-unwind" fn on_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let next = PREVIOUS.get().flatten().unwrap_or(standard_ProcessUtility);
    let (mut role, mut flags) = (Oid::INVALID, 0);

    // SAFETY: The server passes a utility statement. This frame holds nothing to drop when an error
    // jumps over it, and the abort then restores the flags.
    unsafe {
        // These only run further statements, which come here on their own.
        let is_block = matches!((*(*statement).utilityStmt).type_, NodeTag::T_CallStmt | NodeTag::T_DoStmt);
        let is_restricted = IS_CONFINED.get() && !is_block;
        if is_restricted {
            GetUserIdAndSecContext(&mut role, &mut flags);
            SetUserIdAndSecContext(role, flags | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        }

        next(statement, text, is_read_only, context, parameters, environment, receiver, completion);
        if is_restricted {
            SetUserIdAndSecContext(role, flags);
        }
    }
}
