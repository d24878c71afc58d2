//! The steps of a search: each may be cancelled or may fail alone, and long work says where it is.

use std::time::{Duration, Instant};

use super::schema::Table;
use crate::error::{Error, Result};
use crate::pg::report::{self, Report};
use crate::pg::session;
use crate::settings;

/// Counts the steps of the current phase.
pub struct Progress {
    last_notice: Instant,
    phase: &'static str,
    done: usize,
    steps: usize,
}

impl Progress {
    /// Starts the clock.
    pub fn new() -> Self {
        Self { last_notice: Instant::now(), phase: "", done: 0, steps: 0 }
    }

    /// Starts a phase of so many steps.
    pub fn start(&mut self, phase: &'static str, steps: usize) {
        (self.phase, self.done, self.steps) = (phase, 0, steps);
    }

    /// Runs a step that reads a table. If it fails, as on a foreign table whose server is down, the rest go on.
    pub fn step<T>(&mut self, table: &Table, work: impl FnOnce() -> Result<T>) -> Option<T> {
        self.step_on(&table.sql, work)
    }

    /// Like [`Self::step`], given the table's name.
    pub fn step_on<T>(&mut self, table: &str, work: impl FnOnce() -> Result<T>) -> Option<T> {
        session::check_interrupts();
        self.done += 1;

        let interval = Duration::from_millis(settings::PROGRESS_INTERVAL.get() as u64);
        if !interval.is_zero() && self.last_notice.elapsed() >= interval {
            self.last_notice = Instant::now();
            Report::new("00000", format!("pg_aic is {}: {} of {}", self.phase, self.done, self.steps)).notice();
        }

        // Rolling a step back frees its locks, which thousands of tables would run out of.
        let mut outcome = None;
        let ending = report::attempt(|| -> Result<()> {
            outcome = Some(work()?);
            Err(Error::TableChanged)
        });

        if let (None, Err(error)) = (&outcome, ending) {
            let message = format!("some rules for table {table} may be missing");
            let detail = Some(format!("While {}: {error}.", self.phase));
            Report { detail, ..Report::new("01000", message) }.warn();
        }
        outcome
    }
}
