//! A formula under construction. Every variable beyond the inputs is a gate that is defined in
//! both directions, so the inputs decide all the rest by unit propagation.

use super::Sum;
use crate::limits::Meter;
use crate::lists::{Lists, Span};
use crate::lit::tidy;
use crate::rules::{Rule, Rules, View};
use crate::threshold::Term;
use crate::{Atom, Lit};
use rustc_hash::FxHashMap;

pub(crate) struct Cnf {
    pub clauses: Lists<Lit>,
    inputs: u32,
    vars: u32,
    gates: FxHashMap<Box<[Lit]>, Lit>,
    gate_memory: usize,
    scratch: Vec<Lit>,
}

impl Cnf {
    pub fn new(inputs: usize) -> Self {
        let inputs = inputs as u32;
        let mut clauses = Lists::default();
        clauses.push([Lit::flips(inputs)]);
        let (gates, scratch) = Default::default();
        Self { clauses, inputs, vars: inputs + 1, gates, gate_memory: 0, scratch }
    }

    /// A literal that always holds.
    pub fn truth(&self) -> Lit {
        Lit::flips(self.inputs)
    }

    pub fn inputs(&self) -> usize {
        self.inputs as usize
    }

    pub fn vars(&self) -> usize {
        self.vars as usize
    }

    pub fn size(&self) -> usize {
        self.vars() + self.clauses.items().len()
    }

    pub fn memory(&self) -> usize {
        self.clauses.memory() + self.gate_memory
    }

    /// Puts a clause into `scratch` in its simplest form. Returns false if it always holds.
    fn simplify(&mut self, clause: impl IntoIterator<Item = Lit>) -> bool {
        let truth = self.truth();
        self.scratch.clear();
        self.scratch.extend(clause.into_iter().filter(|&lit| lit != !truth));
        tidy(&mut self.scratch) && !self.scratch.contains(&truth)
    }

    pub fn add(&mut self, clause: impl IntoIterator<Item = Lit>) {
        if self.simplify(clause) {
            self.clauses.push(self.scratch.iter().copied());
        }
    }

    pub fn or(&mut self, lits: impl IntoIterator<Item = Lit>) -> Lit {
        if !self.simplify(lits) {
            return self.truth();
        }
        match self.scratch[..] {
            [] => return !self.truth(),
            [lit] => return lit,
            _ => {}
        }
        if let Some(&gate) = self.gates.get(&self.scratch[..]) {
            return gate;
        }
        let gate = Lit::flips(self.vars);
        self.vars += 1;
        self.scratch.iter().for_each(|&lit| self.clauses.push([!lit, gate]));
        self.clauses.push(self.scratch.iter().copied().chain([!gate]));
        self.gates.insert(self.scratch[..].into(), gate);
        self.gate_memory += 64 + 4 * self.scratch.len();
        gate
    }

    pub fn and(&mut self, lits: impl IntoIterator<Item = Lit>) -> Lit {
        !self.or(lits.into_iter().map(|lit| !lit))
    }

    /// Whether the terms that hold weigh `bound` or more.
    pub fn at_least(&mut self, terms: &[Term], bound: u128, meter: &Meter) -> Lit {
        Sum::new(self, terms, bound..=bound, meter).reaches(self, bound)
    }

    /// For each position, whether any of the literals before it holds.
    pub fn any_before(&mut self, lits: impl Iterator<Item = Lit>, meter: &Meter) -> Vec<Lit> {
        let (mut any, mut last) = (!self.truth(), !self.truth());
        let step = |lit| {
            meter.tick(4);
            any = self.or([any, last]);
            last = lit;
            any
        };
        lits.map(step).collect()
    }

    /// For each position, whether any of the literals after it holds.
    pub fn any_after(&mut self, lits: &[Lit], meter: &Meter) -> Vec<Lit> {
        let mut any = self.any_before(lits.iter().rev().copied(), meter);
        any.reverse();
        any
    }

    /// Appends one literal for each clause of `when` and each atom of `keeps`.
    pub fn conditions(&mut self, rule: Rule, into: &mut Vec<Lit>) {
        into.extend(rule.when.iter().map(|clause| self.or(clause.iter().copied())));
        into.extend(rule.keeps.iter().map(|&atom| Lit::flips(atom)));
    }

    /// For each part of a group, whether one of its atoms stays.
    pub fn survivors(&mut self, parts: Span<Atom>, meter: &Meter) -> Vec<Lit> {
        let survives = |part: &[Atom]| {
            meter.tick(part.len() + 4);
            self.or(part.iter().map(|&atom| Lit::stays(atom)))
        };
        parts.iter().map(survives).collect()
    }

    /// Requires that no rule is violated.
    pub fn add_weak(&mut self, rules: &Rules, meter: &Meter) {
        let mut body = Vec::new();
        for (_, view) in rules.iter(meter) {
            match view {
                View::Rule(rule) => {
                    self.conditions(rule, &mut body);
                    let does = rule.does.iter().map(|&atom| Lit::flips(atom));
                    self.add(body.drain(..).map(|lit| !lit).chain(does));
                }
                View::Group(group) => {
                    let survivors = self.survivors(group.parts, meter);
                    let before = self.any_before(survivors.iter().copied(), meter);
                    survivors.into_iter().zip(before).for_each(|(a, b)| self.add([!a, !b]));
                }
                View::Threshold(threshold) => {
                    self.conditions(threshold.guard(), &mut body);
                    body.push(self.at_least(&Vec::from_iter(threshold.terms()), threshold.at_least, meter));
                    let reached = self.and(body.drain(..));
                    for head in threshold.heads.iter() {
                        self.add(head.iter().map(|&atom| Lit::flips(atom)).chain([!reached]));
                    }
                }
            }
        }
    }
}
