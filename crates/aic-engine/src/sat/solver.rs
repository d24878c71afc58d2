//! CaDiCaL under the engine's limits.
//!
//! A call runs in slices whose lengths depend on counted work alone, and the host gets its
//! checkpoint between them. So an interrupt that turns out to be harmless does not change the
//! search. The terminator is the last resort, for a slice that keeps the host waiting.

use crate::Lit;
use crate::limits::{Budget, Charge, Error, Meter, Result};
use rustsat::solvers::{ControlSignal, PhaseLit, Solve, SolveIncremental, SolverResult, Terminate};
use rustsat::types::{Lit as SatLit, TernaryVal};
use rustsat_cadical::{CaDiCaL, Limit, Statistic};
use std::time::{Duration, Instant};
use std::{cell::Cell, rc::Rc};

/// The steps that a slice aims at.
const SLICE_STEPS: u64 = 1_000_000;
/// The conflicts that a slice may take however much they cost, so that it makes headway.
const MIN_SLICE: u64 = 20;
/// How long a slice may keep an interrupt waiting.
const GRACE: Duration = Duration::from_millis(50);

const BASE_BYTES: usize = 32 << 10;
const VAR_BYTES: usize = 288;
const CLAUSE_BYTES: usize = 80;
const LEARNED_BYTES: usize = 240;

/// The steps that a conflict and a call cost beyond the propagation that the solver counts.
const CONFLICT_STEPS: u64 = 100;
const CALL_STEPS: u64 = 200;

pub(crate) enum Answer {
    Model,
    /// Assumptions that cannot hold together with the clauses and the temporary clause.
    Core(Vec<Lit>),
}

pub(crate) struct Solver<'h> {
    inner: CaDiCaL<'h, 'static>,
    meter: Meter<'h>,
    interrupted_at: Rc<Cell<Option<Instant>>>,
    vars: u32,
    /// The conflicts that the next slice may take.
    slice: u64,
    buffer: Vec<SatLit>,
    given: Charge,
    learned: Charge,
}

pub(super) fn convert(lit: Lit) -> SatLit {
    SatLit::new(lit.atom(), !lit.is_flip())
}

pub(super) fn revert(lit: SatLit) -> Lit {
    Lit::new(lit.vidx32(), lit.is_pos())
}

/// With valid arguments, the solver fails only for lack of memory.
pub(super) fn exhausted<E>(_: E) -> Error {
    Error::Memory
}

impl<'h> Solver<'h> {
    pub fn new(vars: usize, meter: &Meter<'h>) -> Result<Self> {
        let given = meter.reserve(BASE_BYTES + vars * VAR_BYTES)?;
        let mut inner = CaDiCaL::default();
        // Repairs are small, so start from "stays". The other passes would run at every call.
        for option in ["phase", "lucky", "preprocesslight"] {
            inner.set_option(option, 0).map_err(exhausted)?;
        }
        // The counted steps leave out variable elimination, so keep it in proportion to them.
        for (option, value) in [("elimmineff", 0), ("elimeffort", 100)] {
            inner.set_option(option, value).map_err(exhausted)?;
        }
        // The other mode restarts very often, and each restart decides all assumptions again.
        inner.set_option("stabilizeonly", 1).map_err(exhausted)?;
        let interrupted_at = Rc::new(Cell::new(None));
        let (host, since) = (meter.host, Rc::clone(&interrupted_at));
        inner.attach_terminator(move || {
            if host.interrupted() {
                let start = since.get().unwrap_or_else(Instant::now);
                since.set(Some(start));
                if start.elapsed() >= GRACE {
                    return ControlSignal::Terminate;
                }
            }
            ControlSignal::Continue
        });
        Ok(Self {
            inner,
            meter: meter.clone(),
            interrupted_at,
            vars: vars as u32,
            slice: (SLICE_STEPS / (vars as u64 + 1)).clamp(MIN_SLICE, 200),
            buffer: Vec::new(),
            given,
            learned: meter.reserve(0)?,
        })
    }

    pub fn vars(&self) -> u32 {
        self.vars
    }

    pub fn fresh(&mut self) -> Result<Lit> {
        if self.vars >= rustsat::types::Var::MAX_IDX {
            return Err(Error::Memory);
        }
        self.given.add(VAR_BYTES)?;
        self.vars += 1;
        Ok(Lit::flips(self.vars - 1))
    }

    pub fn add(&mut self, clause: &[Lit]) -> Result<()> {
        self.meter.tick(4 + clause.len());
        self.given.add(CLAUSE_BYTES + 4 * clause.len())?;
        self.buffer.clear();
        self.buffer.extend(clause.iter().copied().map(convert));
        self.inner.add_clause_ref(&self.buffer[..]).map_err(exhausted)
    }

    /// Makes the solver try `lit` before its negation from now on.
    pub fn prefer(&mut self, lit: Lit) -> Result<()> {
        self.meter.tick(1);
        self.inner.phase_lit(convert(lit)).map_err(exhausted)
    }

    /// Whether `lit` holds in the model that was just found.
    pub fn holds(&self, lit: Lit) -> bool {
        let value = self.inner.lit_val(SatLit::positive(lit.atom()));
        matches!(value, Ok(TernaryVal::True)) == lit.is_flip()
    }

    /// Looks for a model in which all of `assumed` hold, and one of `any_of` unless it is empty.
    pub fn solve(&mut self, assumed: &[Lit], any_of: &[Lit], budget: &mut Budget) -> Result<Answer> {
        let assumed: Vec<SatLit> = assumed.iter().copied().map(convert).collect();
        let any_of: Vec<SatLit> = any_of.iter().copied().map(convert).collect();
        loop {
            budget.ensure()?;
            self.meter.host.checkpoint();
            self.interrupted_at.set(None);
            let slice = self.slice.min(1 + budget.0 / CONFLICT_STEPS);
            self.inner.set_limit(Limit::Conflicts(slice as i32)).map_err(exhausted)?;
            if !any_of.is_empty() {
                self.inner.add_tmp_clause(&any_of[..]).map_err(exhausted)?;
            }
            let before = self.steps();
            let result = self.inner.solve_assumps(&assumed).map_err(exhausted)?;
            let steps = self.steps() - before + CALL_STEPS + 2 * assumed.len() as u64 + u64::from(self.vars);
            budget.spend(steps);
            self.learned.set(self.inner.get_redundant() as usize * LEARNED_BYTES)?;
            match result {
                SolverResult::Sat => return Ok(Answer::Model),
                SolverResult::Unsat => {
                    let core = self.inner.core().map_err(exhausted)?;
                    return Ok(Answer::Core(core.into_iter().map(|lit| !revert(lit)).collect()));
                }
                SolverResult::Interrupted => {
                    self.slice = (slice * SLICE_STEPS / steps).clamp(MIN_SLICE, MIN_SLICE + 2 * slice);
                }
            }
        }
    }

    fn steps(&self) -> u64 {
        let read = |statistic| self.inner.get_statistic(statistic);
        read(Statistic::Ticks) + read(Statistic::Propagations) + CONFLICT_STEPS * read(Statistic::Conflicts)
    }
}
