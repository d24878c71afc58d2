//! The program cut into independent pieces, twice over.
//!
//! A *conflict* is a component over the atoms that can flip. Its forced atoms are in each of its
//! repairs, and without them it falls into *blocks*. The repairs of the program are the forced
//! atoms with one repair of each block, unless the forced atoms alone violate a rule.

use super::classes::Classes;
use super::reach::{Fate, fates};
use crate::graph::Partition;
use crate::limits::{Charge, Meter, Result};
use crate::lists::{Lists, Span};
use crate::lit::NONE;
use crate::rules::{Rules, Value, View};
use crate::solve::Block;
use crate::{Atom, Lit, Program, RuleId, Semantics};

pub(super) struct Split<'a> {
    pub program: &'a Program,
    pub semantics: Semantics,
    pub fates: Vec<Fate>,
    pub classes: Classes,
    /// For each open atom its block, and the number of its class there.
    pub block_of: Vec<u32>,
    pub slot: Vec<u32>,
    /// The lowest atom of each class.
    pub block_atoms: Lists<Atom>,
    pub block_rules: Lists<RuleId>,
    pub conflict_rules: Lists<RuleId>,
    pub conflict_blocks: Lists<u32>,
    pub forced: Lists<Atom>,
    /// Pairs of a conflict and a rule of it that is violated whatever the open atoms do, ascending.
    pub broken: Vec<(u32, RuleId)>,
    _charge: Charge,
}

/// How a rule or group stands once some atoms are decided.
enum Standing {
    Settled,
    Broken,
    /// It depends on this open atom, and on others that are now joined with it.
    Open(Atom),
}

/// The atoms of the clauses that no decided atom satisfies.
fn unmet(when: Span<Lit>, value: impl Fn(Atom) -> Value) -> impl Iterator<Item = Atom> {
    let clauses = when.iter().filter(move |clause| !clause.iter().any(|&lit| value(lit.atom()).satisfies(lit)));
    clauses.flatten().map(|lit| lit.atom())
}

fn connect(view: View, value: impl Fn(Atom) -> Value + Copy, sets: &mut Partition) -> Standing {
    let mut first = None;
    let mut join = |atom: Atom| {
        if value(atom).open().is_some() {
            match first {
                Some(first) => sets.join(first, atom),
                None => first = Some(atom),
            }
        }
    };
    match view {
        View::Rule(rule) if rule.is_settled(value) => return Standing::Settled,
        View::Rule(rule) => {
            rule.does.iter().chain(rule.keeps).for_each(|&atom| join(atom));
            unmet(rule.when, value).for_each(join);
        }
        View::Threshold(threshold) if threshold.is_settled(value) => return Standing::Settled,
        View::Threshold(threshold) => {
            threshold.open_heads(value).flatten().for_each(|&atom| join(atom));
            unmet(threshold.when, value).for_each(&mut join);
            if threshold.missing(value) > 0 {
                threshold.terms().for_each(|term| join(term.0.atom()));
            }
        }
        View::Group(group) => {
            if !group.stayers(|atom| value(atom) != Value::Flips).is_some_and(|left| left.clash()) {
                return Standing::Settled;
            }
            group.parts.flat().iter().for_each(|&atom| join(atom));
        }
    }
    first.map_or(Standing::Broken, Standing::Open)
}

impl Fate {
    pub fn value(self, number: Atom) -> Value {
        match self {
            Self::Stays => Value::Stays,
            Self::Flips => Value::Flips,
            Self::Open => Value::Open(number),
        }
    }
}

/// The keys that are not [`NONE`], each with its position.
fn keyed(keys: &[u32]) -> impl Iterator<Item = (u32, u32)> {
    keys.iter().copied().zip(0..).filter(|&(key, _)| key != NONE)
}

/// The conflict of each atom and of each rule, and the number of conflicts.
fn conflicts(rules: &Rules, fates: &[Fate], meter: &Meter) -> (Vec<u32>, Vec<u32>, usize) {
    let value = |atom: Atom| match fates[atom as usize] {
        Fate::Stays => Value::Stays,
        _ => Value::Open(atom),
    };
    let mut sets = Partition::new(fates.len());
    let mut violated = vec![false; fates.len()];
    let (mut anchors, mut lone) = (vec![NONE; rules.len()], Vec::new());
    for (id, view) in rules.iter(meter) {
        match connect(view, value, &mut sets) {
            Standing::Settled => {}
            Standing::Broken => lone.push(id),
            Standing::Open(atom) => {
                anchors[id as usize] = atom;
                violated[atom as usize] |= view.is_violated_at_first();
            }
        }
    }
    for atom in 0..fates.len() {
        meter.tick(1);
        if violated[atom] {
            violated[sets.find(atom as Atom) as usize] = true;
        }
    }
    let (of_atom, count) = sets.number(|root| violated[root as usize]);
    anchors.iter_mut().filter(|a| **a != NONE).for_each(|a| *a = of_atom[*a as usize]);
    lone.iter().zip(count as u32..).for_each(|(&id, conflict)| anchors[id as usize] = conflict);
    (of_atom, anchors, count + lone.len())
}

impl<'a> Split<'a> {
    pub fn new(program: &'a Program, semantics: Semantics, meter: &Meter) -> Result<Self> {
        program.ensure_fits()?;
        let (rules, atoms) = (&program.rules, program.atom_count());
        let watches = 12 * rules.clauses.items().len();
        let mut charge = meter.reserve(24 * atoms + 16 * rules.len() + watches)?;
        let mut fates = fates(rules, atoms, semantics, meter);
        let (conflict_of, mut anchors, conflict_count) = conflicts(rules, &fates, meter);
        let conflict_rules = Lists::bucket(conflict_count, meter, || keyed(&anchors));
        let forced = Lists::bucket(conflict_count, meter, || {
            keyed(&conflict_of).filter(|&(_, atom)| fates[atom as usize] == Fate::Flips)
        });

        let mut sets = Partition::new(atoms);
        // Only a plain weak repair can flip an atom that no rule is left to ask for.
        let mut used = vec![semantics == Semantics::Weak; atoms];
        let mut broken = Vec::new();
        for (id, view) in rules.iter(meter) {
            let conflict = std::mem::replace(&mut anchors[id as usize], NONE);
            if conflict == NONE && !semantics.is_weak() {
                continue;
            }
            match connect(view, |atom| fates[atom as usize].value(atom), &mut sets) {
                Standing::Settled => {}
                Standing::Broken => broken.push((conflict, id)),
                Standing::Open(atom) => {
                    anchors[id as usize] = atom;
                    used[sets.find(atom) as usize] = true;
                }
            }
        }
        broken.sort_unstable();
        let (block_of, blocks) = sets.number(|root| used[root as usize] && fates[root as usize] == Fate::Open);
        for (fate, &block) in fates.iter_mut().zip(&block_of) {
            if *fate == Fate::Open && block == NONE {
                *fate = Fate::Stays;
            }
        }
        let mut classes = Classes::default();
        if semantics != Semantics::Weak && blocks > 0 && rules.clauses.len() > 0 {
            charge.add(17 * atoms)?;
            classes = Classes::new(program, &fates, &mut anchors, meter);
        }
        let block_atoms =
            Lists::bucket(blocks, meter, || keyed(&block_of).filter(|&(_, atom)| classes.is_lowest(atom)));
        let block_rules =
            Lists::bucket(blocks, meter, || keyed(&anchors).map(|(atom, id)| (block_of[atom as usize], id)));
        let conflict_blocks = Lists::bucket(conflict_count, meter, || {
            let conflicts = block_atoms.all().iter().map(|atoms| conflict_of[atoms[0] as usize]);
            conflicts.zip(0..).filter(|&(conflict, _)| conflict != NONE)
        });
        let mut slot = conflict_of;
        for lowest in block_atoms.all().iter() {
            for (&lowest, number) in lowest.iter().zip(0..) {
                for atom in classes.members(lowest) {
                    meter.tick(1);
                    slot[atom as usize] = number;
                }
            }
        }
        let lists = [&block_atoms, &block_rules, &conflict_rules, &conflict_blocks, &forced];
        let listed: usize = lists.map(Lists::memory).iter().sum();
        charge.set(9 * atoms + 8 * broken.len() + classes.memory() + listed)?;
        Ok(Self {
            program,
            semantics,
            fates,
            classes,
            block_of,
            slot,
            block_atoms,
            block_rules,
            conflict_rules,
            conflict_blocks,
            forced,
            broken,
            _charge: charge,
        })
    }

    pub fn block_count(&self) -> u32 {
        self.block_atoms.len() as u32
    }

    /// A rule of the conflict that nothing can satisfy.
    pub fn broken_rule(&self, conflict: usize) -> Option<RuleId> {
        let first = self.broken.partition_point(|entry| (entry.0 as usize) < conflict);
        self.broken.get(first).filter(|entry| entry.0 as usize == conflict).map(|entry| entry.1)
    }

    /// The cost of each atom of a block, by its number there.
    pub fn costs(&self, block: u32) -> impl Fn(Atom) -> u64 + Copy {
        let atoms = self.block_atoms.get(block as usize);
        let costs = self.classes.costs(self.program);
        move |slot| costs[atoms[slot as usize] as usize]
    }

    /// The atoms of the program that an atom of a block stands for, the lowest first.
    pub fn atoms(&self, block: u32, slot: Atom) -> impl Iterator<Item = Atom> {
        self.classes.members(self.block_atoms.get(block as usize)[slot as usize])
    }

    pub fn empty_block(&self) -> Block {
        Block { atoms: 0, rules: Rules::default(), semantics: self.semantics }
    }

    /// Adds a block's rules to `into`, numbering its atoms after those already there.
    pub fn extract(&self, block: u32, into: &mut Block, charge: &mut Charge, meter: &Meter) -> Result<()> {
        let offset = into.atoms as Atom;
        let value = |a: Atom| self.fates[a as usize].value(self.slot[a as usize].wrapping_add(offset));
        for &id in self.block_rules.get(block as usize) {
            let view = self.program.rules.get(id);
            meter.tick(view.size());
            into.rules.add_restricted(view, value);
        }
        into.atoms += self.block_atoms.get(block as usize).len();
        charge.set(into.rules.memory())
    }

    /// Some blocks as one problem, and the memory that it takes.
    pub fn joined(&self, blocks: &[u32], meter: &Meter) -> Result<(Block, Charge)> {
        let (mut joined, mut charge) = (self.empty_block(), meter.reserve(0)?);
        for &block in blocks {
            self.extract(block, &mut joined, &mut charge, meter)?;
        }
        Ok((joined, charge))
    }
}
