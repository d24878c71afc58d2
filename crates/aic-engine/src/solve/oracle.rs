//! The solver loaded with a block: it guesses, the checker tests, and each failure adds loop
//! formulas. Only true repairs come out.
//!
//! Atoms that the clauses make equivalent share one variable of the solver, so a cascade costs it
//! no more than the choice at its top.

use super::Block;
use super::encode::Encoding;
use crate::graph::strong_components;
use crate::limits::{Budget, Charge, Meter, Result};
use crate::lists::Lists;
use crate::lit::tidy;
use crate::sat::{Answer, Cnf, Solver, Sum};
use crate::threshold::Term;
use crate::{Atom, Lit};

pub(crate) enum Outcome {
    /// The flips of a repair, ascending.
    Repair(Vec<Atom>),
    /// Assumptions under which no repair is left.
    Core(Vec<Lit>),
}

/// Assumptions and cores are literals of the solver; [`Oracle::lit`] translates.
pub(crate) struct Oracle<'h> {
    pub block: Block,
    pub solver: Solver<'h>,
    encoding: Encoding,
    /// For each variable of the encoding, its literal in the solver.
    names: Vec<Lit>,
    meter: Meter<'h>,
    _charge: Charge,
}

impl<'h> Oracle<'h> {
    pub fn new(block: &Block, meter: &Meter<'h>) -> Result<Self> {
        let _charge = meter.reserve(2 * block.rules.memory() + 8 * block.atoms)?;
        // What the solver finds first must not depend on the order in which rules were added.
        let block = Block { rules: block.rules.canonical(meter), ..*block };
        let encoding = Encoding::new(&block, meter)?;
        let (names, vars) = merge_equivalents(&encoding.cnf, meter)?;
        let solver = Solver::new(vars, meter)?;
        let mut oracle = Self { block, solver, encoding, names, meter: meter.clone(), _charge };
        oracle.flush()?;
        Ok(oracle)
    }

    pub fn lit(&self, lit: Lit) -> Lit {
        let name = self.names[lit.atom() as usize];
        if lit.is_flip() { name } else { !name }
    }

    /// Moves the encoding's new clauses to the solver.
    fn flush(&mut self) -> Result<()> {
        while self.names.len() < self.encoding.cnf.vars() {
            self.names.push(self.solver.fresh()?);
        }
        let mut clause = Vec::new();
        for lits in std::mem::take(&mut self.encoding.cnf.clauses).all().iter() {
            self.meter.tick(lits.len());
            clause.clear();
            clause.extend(lits.iter().map(|&lit| self.lit(lit)));
            if tidy(&mut clause) {
                self.solver.add(&clause)?;
            }
        }
        Ok(())
    }

    /// A literal of the solver that holds exactly if the clause over atoms does.
    pub fn clause(&mut self, clause: impl IntoIterator<Item = Lit>) -> Result<Lit> {
        let gate = self.encoding.cnf.or(clause);
        self.flush()?;
        Ok(self.lit(gate))
    }

    /// For each number from 1 to `most`, a literal of the solver that holds exactly if at least so
    /// many of the terms do.
    pub fn counts(&mut self, terms: &[Term], most: u128) -> Result<Vec<Lit>> {
        let _charge = self.meter.reserve(Sum::memory(terms, 1..=most))?;
        let cnf = &mut self.encoding.cnf;
        let sum = Sum::new(cnf, terms, 1..=most, &self.meter);
        let gates: Vec<Lit> = (1..=most).map(|count| sum.reaches(cnf, count)).collect();

        self.flush()?;
        Ok(gates.into_iter().map(|gate| self.lit(gate)).collect())
    }

    /// Looks for a repair in which all of `assumed` hold, and one of `any_of` unless it is empty.
    pub fn solve(&mut self, assumed: &[Lit], any_of: &[Lit], budget: &mut Budget) -> Result<Outcome> {
        loop {
            if let Answer::Core(core) = self.solver.solve(assumed, any_of, budget)? {
                return Ok(Outcome::Core(core));
            }
            let names = &self.names[..self.block.atoms];
            let read = |&name: &Lit| {
                self.meter.tick(1);
                self.solver.holds(name)
            };
            let model: Vec<bool> = names.iter().map(read).collect();
            budget.spend(2 * model.len() as u64);
            let Some(refutation) = self.encoding.refute(&self.block, &model, &self.meter, budget)? else {
                let atoms = (0..model.len() as Atom).filter(|&atom| model[atom as usize]);
                return Ok(Outcome::Repair(atoms.collect()));
            };
            self.encoding.learn(&self.block, refutation, &self.meter)?;
            self.flush()?;
        }
    }

    /// Rules out one repair.
    pub fn exclude(&mut self, repair: &[Atom]) -> Result<()> {
        let mut clause: Vec<Lit> = repair.iter().map(|&atom| self.lit(Lit::stays(atom))).collect();
        if self.block.semantics.is_weak() {
            let others = (0..self.block.atoms as Atom).filter(|a| repair.binary_search(a).is_err());
            clause.extend(others.map(|atom| self.lit(Lit::flips(atom))));
        }
        tidy(&mut clause);
        self.solver.add(&clause)
    }
}

/// Gives the literals on each cycle of binary clauses one name. Returns each variable's name and
/// the number of names.
fn merge_equivalents(cnf: &Cnf, meter: &Meter) -> Result<(Vec<Lit>, usize)> {
    let _charge = meter.reserve(cnf.clauses.memory() + 56 * cnf.vars())?;
    let implications = Lists::bucket(2 * cnf.vars(), meter, || {
        let binary = cnf.clauses.all().iter().filter(|clause| clause.len() == 2);
        let edge = |from: Lit, to: Lit| ((!from).index() as u32, to.index() as u32);
        binary.flat_map(move |clause| [edge(clause[0], clause[1]), edge(clause[1], clause[0])])
    });
    let (component, count) = strong_components(&implications, meter);
    let mut name_of = vec![None; count];
    let mut vars = 0;
    let name = |var: Atom| {
        let [positive, negative] = [Lit::flips(var), Lit::stays(var)].map(|lit| component[lit.index()] as usize);
        if let Some(name) = name_of[positive] {
            return name;
        }
        let name = Lit::flips(vars);
        vars += 1;
        // A literal that is equivalent to its negation is left for the solver to refute.
        if positive != negative {
            (name_of[positive], name_of[negative]) = (Some(name), Some(!name));
        }
        name
    };
    let names = (0..cnf.vars() as Atom).map(name).collect();
    Ok((names, vars as usize))
}
