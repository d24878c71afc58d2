//! A procedure that commits. Nothing of the server's that it holds may outlast one of its transactions.

use std::time::{Duration, Instant};

use pgrx::pg_sys;

use super::call::Call;
use super::pointer::Ptr;
use super::{memory, session, sys, unless_failing};
use crate::error::{Error, Report, Result};

/// The right to end transactions, until it is dropped.
pub struct Transactions(());

impl Transactions {
    /// Fails unless the procedure was called where it can commit.
    pub fn of(call: &Call, name: &str) -> Result<Self> {
        let is_atomic = call.context::<pg_sys::CallContext>().is_none_or(|context| context.atomic);
        if is_atomic || sys::IsSubTransaction() {
            let report = Report::new("2D000", format!("{name} cannot run inside a transaction block"));
            let error = Error::Reported(Box::new(report));
            return Err(error.hint("It commits after each batch. Send the CALL alone, with autocommit on."));
        }

        // SAFETY: This is how PL/pgSQL connects for such a call.
        unsafe { pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32) };
        Ok(Self(()))
    }

    /// Commits, and starts a transaction that is READ COMMITTED whatever the default.
    pub fn commit(&self) {
        // SAFETY: The connection is nonatomic, and the new transaction has no snapshot yet.
        unsafe {
            pg_sys::SPI_commit();
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
        }
    }

    /// Runs `work` under a snapshot, and commits unless it fails.
    pub fn run<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: It lasts until the commit below.
        let context = unsafe { Ptr::new(pg_sys::CurTransactionContext) }.expect("a transaction is running");
        let result = memory::within(context, || {
            let _snapshot = session::Snapshot::latest();
            work()
        })?;

        self.commit();
        Ok(result)
    }

    /// Waits, as `pg_sleep` does. Between transactions that holds no snapshot and no lock.
    pub fn sleep(&self, duration: Duration) {
        const LONGEST: Duration = Duration::from_secs(60);
        let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
        let start = Instant::now();

        while let Some(left) = duration.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
            let milliseconds = left.min(LONGEST).as_millis().max(1);
            // SAFETY: The latch is this backend's own.
            unsafe {
                pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds as _, pg_sys::PG_WAIT_EXTENSION);
                pg_sys::ResetLatch(pg_sys::MyLatch);
            }
            session::check_interrupts();
        }
    }
}

impl Drop for Transactions {
    fn drop(&mut self) {
        // SAFETY: It ends the connection that `of` made. After an error the abort does.
        unless_failing(|| _ = unsafe { pg_sys::SPI_finish() });
    }
}
