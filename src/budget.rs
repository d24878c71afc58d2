//! The limits of one call: memory, cancellation, and notices of progress.

use std::cell::Cell;
use std::time::{Duration, Instant};

use aic_engine::{Host, Limits};

use crate::error::{Error, Limit, Report, Result};
use crate::ids::RuleId;
use crate::pg::{memory, session};
use crate::settings;

/// Ticks between two looks at the clock.
const CLOCK_EVERY: u32 = 1024;

/// What one call may still use.
pub struct Budget {
    ceiling: usize,
    ticks: Cell<u32>,
    next_notice: Cell<Option<Instant>>,
    phase: Cell<&'static str>,
    /// The rows in reach and the ground rules so far.
    counts: Cell<(usize, usize)>,
    rule: Cell<Option<RuleId>>,
}

impl Budget {
    /// A budget of `aic.memory_limit` beyond what is allocated now.
    pub fn new() -> Self {
        Self {
            ceiling: memory::allocated().saturating_add(settings::memory_limit()),
            ticks: Cell::new(0),
            next_notice: Cell::new(None),
            phase: Cell::new("searching"),
            counts: Cell::new((0, 0)),
            rule: Cell::new(None),
        }
    }

    /// A budget of no more than so many bytes.
    pub fn at_most(bytes: usize) -> Self {
        let budget = Self::new();
        Self { ceiling: budget.ceiling.min(memory::allocated().saturating_add(bytes)), ..budget }
    }

    /// Names the work for the notices of progress.
    pub fn enter(&self, phase: &'static str) {
        self.phase.set(phase);
        self.report();
    }

    /// Gives the notices of progress their figures.
    pub fn count(&self, rows: usize, rules: usize) {
        self.counts.set((rows, rules));
    }

    /// Notes the rule whose work takes the memory from now on.
    pub fn work_on(&self, rule: RuleId) {
        self.rule.set(Some(rule));
    }

    /// The rule that was last worked on.
    pub fn rule(&self) -> Option<RuleId> {
        self.rule.get()
    }

    /// Called for each small step of work.
    #[inline]
    pub fn tick(&self) -> Result<()> {
        session::check_interrupts();
        self.ticks.set(self.ticks.get().wrapping_add(1));
        if self.ticks.get().is_multiple_of(CLOCK_EVERY) {
            self.report();
        }
        self.reserve(0)
    }

    /// Fails unless so many more bytes fit.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        match memory::allocated().saturating_add(bytes) <= self.ceiling {
            true => Ok(()),
            false => Err(Error::Limit(Limit::Memory)),
        }
    }

    /// What is left for the engine.
    pub fn limits(&self) -> Limits<'_> {
        let memory = self.ceiling.saturating_sub(memory::allocated());
        Limits { memory, steps: settings::SEARCH_BUDGET.get() as u64, host: self }
    }

    fn report(&self) {
        let (interval, now) = (settings::PROGRESS_INTERVAL.get(), Instant::now());
        let due = self.next_notice.get();
        if interval == 0 || due.is_some_and(|due| now < due) {
            return;
        }
        self.next_notice.set(Some(now + Duration::from_millis(interval as u64)));
        if due.is_some() {
            let counts = match self.counts.get() {
                (0, 0) => String::new(),
                (rows, rules) => format!(": {rows} rows in reach, {rules} ground rules"),
            };
            Report::new("00000", format!("pg_aic is {}{counts}", self.phase.get())).notice();
        }
    }
}

impl Host for Budget {
    fn interrupted(&self) -> bool {
        session::interrupt_pending()
    }

    fn checkpoint(&self) {
        session::check_interrupts();
        self.report();
    }
}
