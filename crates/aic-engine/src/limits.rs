//! Memory, effort and cancellation. Effort is counted and never timed, so results repeat. Memory
//! is reserved by estimate before it is allocated, and comes back when its [`Charge`] is dropped.

use std::{cell::Cell, rc::Rc};

/// The effort that one conflict gets unless the caller says otherwise.
pub const DEFAULT_STEPS: u64 = 400_000_000;

/// Units of work between two checkpoints. A unit takes well under a microsecond.
const CHECKPOINT_INTERVAL: usize = 1 << 14;

/// The caller's means to cancel. `()` never does.
pub trait Host {
    /// Whether [`Host::checkpoint`] has something to do. Called under C++ frames: must not unwind.
    fn interrupted(&self) -> bool;

    /// Called regularly, and never under C++ frames. It may unwind; if it returns, work resumes.
    fn checkpoint(&self);
}

impl Host for () {
    fn interrupted(&self) -> bool {
        false
    }

    fn checkpoint(&self) {}
}

/// What one search or check may use. The default is 1 GiB, [`DEFAULT_STEPS`] and no cancellation.
#[derive(Clone, Copy)]
pub struct Limits<'h> {
    /// Bytes for the search and its results, the SAT solver's estimated share included.
    pub memory: usize,
    /// Effort for each conflict. Work that is linear in the size of the conflict is free.
    pub steps: u64,
    /// Who may cancel.
    pub host: &'h dyn Host,
}

impl Default for Limits<'_> {
    fn default() -> Self {
        Self { memory: 1 << 30, steps: DEFAULT_STEPS, host: &() }
    }
}

/// A limit was reached.
#[derive(Copy, Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// [`Limits::memory`] is too small.
    #[error("the search needs more memory than its limit allows")]
    Memory,
    /// [`Limits::steps`] ran out before the answer was known.
    #[error("the search budget ended before the answer was known")]
    Budget,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

struct Counters {
    free: Cell<usize>,
    work: Cell<usize>,
}

/// The limits in use. Clones share one account.
#[derive(Clone)]
pub(crate) struct Meter<'h> {
    pub host: &'h dyn Host,
    pub steps: u64,
    counters: Rc<Counters>,
}

impl<'h> Meter<'h> {
    pub fn new(limits: Limits<'h>) -> Self {
        let counters = Counters { free: Cell::new(limits.memory), work: Cell::new(0) };
        Self { host: limits.host, steps: limits.steps, counters: Rc::new(counters) }
    }

    /// Notes some work, and lets the host in once enough has passed.
    #[inline]
    pub fn tick(&self, units: usize) {
        let work = self.counters.work.get() + units;
        if work < CHECKPOINT_INTERVAL {
            self.counters.work.set(work);
        } else {
            self.counters.work.set(0);
            self.host.checkpoint();
        }
    }

    pub fn free(&self) -> usize {
        self.counters.free.get()
    }

    pub fn reserve(&self, bytes: usize) -> Result<Charge> {
        let mut charge = Charge { bytes: 0, counters: Rc::clone(&self.counters) };
        charge.add(bytes)?;
        Ok(charge)
    }

    pub fn budget(&self) -> Budget {
        Budget(self.steps)
    }
}

/// Memory that is reserved for as long as this value lives.
pub(crate) struct Charge {
    bytes: usize,
    counters: Rc<Counters>,
}

impl Charge {
    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.set(self.bytes.checked_add(bytes).ok_or(Error::Memory)?)
    }

    pub fn set(&mut self, bytes: usize) -> Result<()> {
        let free = (self.counters.free.get() + self.bytes).checked_sub(bytes);
        self.counters.free.set(free.ok_or(Error::Memory)?);
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.counters.free.set(self.counters.free.get() + self.bytes);
    }
}

/// The steps left for one question. Work is paid for afterwards, so no finished answer is lost.
#[derive(Copy, Clone)]
pub(crate) struct Budget(pub u64);

impl Budget {
    pub fn spend(&mut self, steps: u64) {
        self.0 = self.0.saturating_sub(steps);
    }

    pub fn ensure(self) -> Result<()> {
        if self.0 == 0 { Err(Error::Budget) } else { Ok(()) }
    }
}
