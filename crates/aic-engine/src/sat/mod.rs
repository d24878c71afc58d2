//! Clauses and the two ways to satisfy them: plain branching where that ends at once, and CaDiCaL.
//!
//! Variables are numbered like atoms, and [`Lit::flips`] is the positive literal.

mod branch;
mod cnf;
mod solver;
mod sum;
mod totalizer;

pub(crate) use branch::{Brancher, Step};
pub(crate) use cnf::Cnf;
pub(crate) use solver::{Answer, Solver};
pub(crate) use sum::Sum;
pub(crate) use totalizer::Totalizer;

use crate::limits::{Budget, Meter, Result};
use crate::{Atom, Lit};

/// Dead ends that cost about as much as starting the solver.
const PATIENCE: usize = 64;

/// A value for each input of `cnf` that satisfies it, with a leaning to false.
pub(crate) fn find_model(cnf: &Cnf, meter: &Meter, budget: &mut Budget) -> Result<Option<Vec<bool>>> {
    let inputs = 0..cnf.inputs() as Atom;
    let mut brancher = Brancher::new(cnf, meter)?;
    for _ in 0..((1 << 18) / cnf.size()).clamp(2, PATIENCE) {
        match brancher.step() {
            Step::Model => return Ok(Some(inputs.map(|var| brancher.is_true(var)).collect())),
            Step::DeadEnd => budget.spend(cnf.size() as u64),
            Step::Done => return Ok(None),
        }
    }
    drop(brancher);
    let mut solver = Solver::new(cnf.vars(), meter)?;
    for clause in cnf.clauses.all().iter() {
        solver.add(clause)?;
    }
    Ok(match solver.solve(&[], &[], budget)? {
        Answer::Model => Some(inputs.map(|var| solver.holds(Lit::flips(var))).collect()),
        Answer::Core(_) => None,
    })
}
