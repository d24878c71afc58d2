//! Case analysis with unit propagation, for formulas that have few cases. It learns nothing and
//! starts in linear time; the caller counts its steps and turns to the solver when they mount.
//!
//! The cases are taken in an order that does not depend on the order of the clauses.

use super::Cnf;
use crate::limits::{Charge, Meter, Result};
use crate::lists::Lists;
use crate::{Atom, Lit};
use std::cmp::Reverse;

pub(crate) enum Step {
    Model,
    DeadEnd,
    /// Every case has been seen.
    Done,
}

pub(crate) struct Brancher<'a> {
    clauses: &'a Lists<Lit>,
    meter: &'a Meter<'a>,
    /// For each literal, the clauses that hold it.
    occurrences: Lists<u32>,
    /// For each clause, how many of its literals the propagated part of the trail has not refuted.
    left: Vec<u32>,
    holds: Vec<bool>,
    trail: Vec<Lit>,
    propagated: usize,
    /// The inputs, the most mentioned first: they tend to decide the others.
    order: Vec<Atom>,
    /// The decisions whose other case is still to come, as places in `trail` and `order`.
    decisions: Vec<(u32, u32)>,
    started: bool,
    _charge: Charge,
}

impl<'a> Brancher<'a> {
    pub fn new(cnf: &'a Cnf, meter: &'a Meter<'a>) -> Result<Self> {
        let clauses = &cnf.clauses;
        let _charge = meter.reserve(clauses.memory() + 26 * cnf.vars())?;
        let occurrences = Lists::bucket(2 * cnf.vars(), meter, || {
            let numbered = clauses.all().iter().zip(0..);
            numbered.flat_map(|(clause, id)| clause.iter().map(move |l| (l.index() as u32, id)))
        });
        let mut order: Vec<Atom> = (0..cnf.inputs() as Atom).collect();
        order.sort_by_key(|&var| {
            meter.tick(1);
            let index = Lit::flips(var).index();
            Reverse(occurrences.span(index..index + 2).flat().len())
        });
        Ok(Self {
            clauses,
            meter,
            occurrences,
            left: clauses.all().iter().map(|clause| clause.len() as u32).collect(),
            holds: vec![false; 2 * cnf.vars()],
            trail: Vec::with_capacity(cnf.vars()),
            propagated: 0,
            order,
            decisions: Vec::new(),
            started: false,
            _charge,
        })
    }

    pub fn is_true(&self, var: Atom) -> bool {
        self.holds[Lit::flips(var).index()]
    }

    /// Follows the next case to its end.
    pub fn step(&mut self) -> Step {
        let mut next = 0;
        if !std::mem::replace(&mut self.started, true) {
            for clause in self.clauses.all().iter() {
                match *clause {
                    [] => return Step::Done,
                    [lit] if self.is_open(lit.atom()) => self.assign(lit),
                    _ => {}
                }
            }
        } else if let Some((height, place)) = self.decisions.pop() {
            self.undo(height as usize);
            next = place as usize;
            self.assign(Lit::flips(self.order[next]));
        } else {
            return Step::Done;
        }
        while self.propagate() {
            let Some(skip) = self.order[next..].iter().position(|&var| self.is_open(var)) else {
                return Step::Model;
            };
            next += skip;
            self.decisions.push((self.trail.len() as u32, next as u32));
            self.assign(Lit::stays(self.order[next]));
        }
        Step::DeadEnd
    }

    fn is_open(&self, var: Atom) -> bool {
        !self.is_true(var) && !self.holds[Lit::stays(var).index()]
    }

    fn assign(&mut self, lit: Lit) {
        self.holds[lit.index()] = true;
        self.trail.push(lit);
    }

    fn propagate(&mut self) -> bool {
        let mut consistent = true;
        while consistent && let Some(&lit) = self.trail.get(self.propagated) {
            self.propagated += 1;
            let touched = self.occurrences.get((!lit).index());
            self.meter.tick(1 + touched.len());
            for &clause in touched {
                self.left[clause as usize] -= 1;
                if self.left[clause as usize] > 1 {
                    continue;
                }
                let lits = self.clauses.get(clause as usize);
                match lits.iter().find(|&&lit| !self.holds[(!lit).index()]) {
                    None => consistent = false,
                    Some(&unit) if !self.holds[unit.index()] => {
                        self.holds[unit.index()] = true;
                        self.trail.push(unit);
                    }
                    Some(_) => {}
                }
            }
        }
        consistent
    }

    fn undo(&mut self, height: usize) {
        for &lit in &self.trail[height..self.propagated] {
            let touched = self.occurrences.get((!lit).index());
            self.meter.tick(1 + touched.len());
            touched.iter().for_each(|&clause| self.left[clause as usize] += 1);
        }
        self.trail.drain(height..).for_each(|lit| self.holds[lit.index()] = false);
        self.propagated = height;
    }
}
