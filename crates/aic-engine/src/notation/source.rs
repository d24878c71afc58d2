//! A parsed program. Its literals speak of truth, not of flips: [`Lit::flips`] is `a`, `+a` or
//! `in(a)`. Bodies and heads keep their written order, without repeats.

use super::Error;
use super::parse::{Parser, excerpt};
use crate::limits::{Charge, Meter};
use crate::lists::Lists;
use crate::{Atom, Lit};
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;

const MAX_TEXT: usize = 64 << 20;

/// Up to this length, scanning a list of literals beats hashing it.
const SHORT: usize = 16;

pub(super) struct Source {
    names: Vec<Rc<str>>,
    numbers: FxHashMap<Rc<str>, Atom>,
    /// Each statement's body, then its head.
    lits: Lists<Lit>,
    is_revision: Vec<bool>,
    charge: Charge,
}

#[derive(Copy, Clone)]
pub(super) struct Statement<'a> {
    pub is_revision: bool,
    pub body: &'a [Lit],
    pub head: &'a [Lit],
}

/// A test for membership in `lits` that takes constant time.
pub(super) fn member_of<'a>(lits: &'a [Lit], meter: &Meter) -> impl Fn(Lit) -> bool + use<'a> {
    let hashed = lits.iter().copied().inspect(|_| meter.tick(1));
    let set: Option<FxHashSet<Lit>> = (lits.len() > SHORT).then(|| hashed.collect());
    move |lit| set.as_ref().map_or_else(|| lits.contains(&lit), |set| set.contains(&lit))
}

impl Statement<'_> {
    /// Writes the proper revision rule that means the same. Its body is the non-updatable literals.
    pub fn proper(self, body: &mut Vec<Lit>, head: &mut Vec<Lit>, meter: &Meter) {
        body.clear();
        head.clear();
        let (whole, pruned, other, rest) = match self.is_revision {
            true => (body, head, self.body, self.head),
            false => (head, body, self.head, self.body),
        };
        let is_in_other = member_of(other, meter);
        whole.extend_from_slice(other);
        pruned.extend(rest.iter().inspect(|_| meter.tick(1)).filter(|&&lit| !is_in_other(!lit)));
    }
}

impl Source {
    pub fn parse(text: &str, meter: &Meter) -> Result<Self, Error> {
        if text.len() > MAX_TEXT {
            return Err(Error::TooLong);
        }
        let (names, numbers, lits, is_revision) = Default::default();
        let mut source = Self { names, numbers, lits, is_revision, charge: meter.reserve(0)? };
        Parser::new(text, meter).program(&mut source)?;
        Ok(source)
    }

    pub fn memory(&self) -> usize {
        self.lits.memory() + 8 * self.names.len()
    }

    pub fn name(&self, atom: Atom) -> &str {
        &self.names[atom as usize]
    }

    pub fn intern(&mut self, name: &str) -> Result<Atom, Error> {
        if let Some(&atom) = self.numbers.get(name) {
            return Ok(atom);
        }
        self.charge.add(96 + name.len())?;
        let (atom, name) = (self.names.len() as Atom, Rc::<str>::from(name));
        self.names.push(Rc::clone(&name));
        self.numbers.insert(name, atom);
        Ok(atom)
    }

    pub fn add(&mut self, statement: Statement, meter: &Meter) -> Result<(), Error> {
        for lits in [statement.body, statement.head] {
            self.charge.add(8 + 4 * lits.len())?;
            let mut seen = FxHashSet::default();
            let is_new = |&(index, lit): &(usize, Lit)| {
                meter.tick(1);
                if lits.len() > SHORT { seen.insert(lit) } else { !lits[..index].contains(&lit) }
            };
            self.lits.push(lits.iter().copied().enumerate().filter(is_new).map(|(_, lit)| lit));
        }
        self.is_revision.push(statement.is_revision);
        Ok(())
    }

    pub fn statements(&self) -> impl Iterator<Item = Statement<'_>> {
        self.is_revision.iter().enumerate().map(|(index, &is_revision)| Statement {
            is_revision,
            body: self.lits.get(2 * index),
            head: self.lits.get(2 * index + 1),
        })
    }

    /// Adds the given atoms, and returns a flag for every atom that says whether it is among them.
    pub fn mark(&mut self, atoms: &[&str], kind: &str, meter: &Meter) -> Result<Vec<bool>, Error> {
        let mut flags = vec![false; self.names.len()];
        for text in atoms {
            let atom = Parser::new(text, meter).lone_atom(self).map_err(|error| match error {
                Error::Syntax { message, .. } => {
                    Error::Argument(format!("invalid {kind} \"{}\": {message}", excerpt(text, 0)))
                }
                other => other,
            })?;
            flags.resize(self.names.len(), false);
            flags[atom as usize] = true;
        }
        Ok(flags)
    }
}
