//! rustsat's incremental totalizer, fed to the engine's solver. It is built only as high as it is asked.

use super::Solver;
use super::solver::{convert, exhausted, revert};
use crate::Lit;
use crate::limits::Result;
use rustsat::encodings::card::{self, BoundUpper, BoundUpperIncremental};
use rustsat::instances::{BasicVarManager, Cnf, ManageVars};
use rustsat::types::Var;

pub(crate) struct Totalizer(card::Totalizer);

impl Totalizer {
    pub fn new(inputs: impl Iterator<Item = Lit>) -> Self {
        Self(inputs.map(convert).collect())
    }

    /// A literal that holds if more than `count` inputs do, unless there are not that many.
    pub fn exceeds(&mut self, count: usize, solver: &mut Solver) -> Result<Option<Lit>> {
        let mut clauses = Cnf::new();
        let mut vars = BasicVarManager::from_next_free(Var::new(solver.vars()));
        self.0.encode_ub_change(count..=count, &mut clauses, &mut vars).map_err(exhausted)?;

        while solver.vars() < vars.n_used() {
            solver.fresh()?;
        }
        for clause in clauses {
            solver.add(&Vec::from_iter(clause.into_iter().map(revert)))?;
        }

        let at_most = self.0.enforce_ub(count).map_err(exhausted)?;
        Ok(at_most.first().map(|&lit| !revert(lit)))
    }
}
