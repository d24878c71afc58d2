//! Whether some repair satisfies a formula, given that there is a repair.
//!
//! Blocks are independent, so only those that the formula mentions are asked, and only those that
//! its clauses link are asked together. Single literals are answered from what a block's repairs
//! are known to show, which is worked out once for all its atoms.

use super::blocks::Blocks;
use super::reach::Fate;
use crate::graph::Partition;
use crate::limits::{Charge, Result};
use crate::lit::tidy;
use crate::sat::{Cnf, find_model};
use crate::solve::{Oracle, Outcome};
use crate::{Atom, Lit};
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

pub(super) struct Queries<'a> {
    /// For each literal of a surveyed block, whether it holds in some repair.
    possible: Vec<bool>,
    /// The solver that was used last, and its blocks.
    live: Option<(Vec<u32>, Oracle<'a>)>,
    _charge: Charge,
}

impl<'a> Queries<'a> {
    pub fn new(blocks: &Blocks<'a>) -> Result<Self> {
        let literals = 2 * blocks.split.fates.len();
        let _charge = blocks.meter.reserve(literals)?;
        Ok(Self { possible: vec![false; literals], live: None, _charge })
    }

    pub fn admits(&mut self, blocks: &Blocks<'a>, cnf: &[Vec<Lit>]) -> Result<bool> {
        let fate = |lit: &Lit| *blocks.split.fates.get(lit.atom() as usize).unwrap_or(&Fate::Stays);
        let mut clauses = Vec::new();
        for clause in cnf {
            blocks.meter.tick(4 + clause.len());
            if clause.iter().any(|lit| fate(lit).value(0).satisfies(*lit)) {
                continue;
            }
            let (mut open, mut is_sure) = (Vec::new(), false);
            for &lit in clause.iter().filter(|lit| fate(lit) == Fate::Open) {
                self.survey(blocks, lit.atom())?;
                is_sure |= !self.possible[(!lit).index()];
                if self.possible[lit.index()] {
                    if cnf.len() == 1 {
                        return Ok(true);
                    }
                    open.push(lit);
                }
            }
            if open.is_empty() {
                return Ok(false);
            }
            if !is_sure && tidy(&mut open) {
                clauses.push(open);
            }
        }
        if clauses.len() <= 1 {
            return Ok(true);
        }

        let block_of = |lit: &Lit| blocks.split.block_of[lit.atom() as usize];
        let touched = sorted(clauses.iter().flatten().map(block_of));
        let place = |lit: &Lit| touched.partition_point(|&block| block < block_of(lit)) as u32;
        let mut linked = Partition::new(touched.len());
        for clause in &clauses {
            clause.iter().for_each(|lit| linked.join(place(&clause[0]), place(lit)));
        }
        let (link, _) = linked.number(|_| true);
        let link_of = |clause: &Vec<Lit>| link[place(&clause[0]) as usize];
        clauses.sort_by_key(link_of);
        for together in clauses.chunk_by(|a, b| link_of(a) == link_of(b)) {
            let members = sorted(together.iter().flatten().map(block_of));
            let holds = if together.len() == 1 {
                true
            } else if members.iter().any(|&block| blocks.is_hard(block)) {
                self.ask_solver(blocks, &members, together)?
            } else {
                ask_tables(blocks, &members, together)?
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn oracle(&mut self, blocks: &Blocks<'a>, members: &[u32]) -> Result<&mut Oracle<'a>> {
        let kept = self.live.take().filter(|live| live.0 == members);
        let live = match kept {
            Some(live) => live,
            None => {
                let (joined, _charge) = blocks.split.joined(members, &blocks.meter)?;
                (members.to_vec(), Oracle::new(&joined, &blocks.meter)?)
            }
        };
        Ok(&mut self.live.insert(live).1)
    }

    /// Works out `possible` for the block of `atom`, unless that is done.
    fn survey(&mut self, blocks: &Blocks<'a>, atom: Atom) -> Result<()> {
        if self.possible[Lit::flips(atom).index()] || self.possible[Lit::stays(atom).index()] {
            return Ok(());
        }
        let block = blocks.split.block_of[atom as usize];
        let names = blocks.split.block_atoms.get(block as usize);
        let _charge = blocks.meter.reserve(16 * names.len())?;
        if let Some(possible) = blocks.quota(block)?.and_then(|quota| quota.possible(names.len())) {
            for lit in possible {
                for name in blocks.split.atoms(block, lit.atom()) {
                    self.possible[Lit::new(name, lit.is_flip()).index()] = true;
                }
            }
            return Ok(());
        }
        // How many of the repairs seen list each atom.
        let (mut listed, mut rows) = (vec![0u32; names.len()], 0);
        let mut inverted = false;
        if blocks.is_hard(block) {
            let oracle = self.oracle(blocks, &[block])?;
            let (mut unseen, mut budget) = (Vec::new(), blocks.meter.budget());
            while let Outcome::Repair(atoms) = oracle.solve(&[], &unseen, &mut budget)? {
                atoms.iter().for_each(|&slot| listed[slot as usize] += 1);
                rows += 1;
                let one_sided = listed.iter().zip(0..).filter(|&(&n, _)| n == 0 || n == rows);
                unseen = sorted(one_sided.map(|(&n, slot)| oracle.lit(Lit::new(slot, n == 0))));
                if unseen.is_empty() {
                    break;
                }
                // Left to itself the solver would change its last model just enough to show one more.
                for slot in 0..names.len() as Atom {
                    let coin = FxBuildHasher.hash_one((rows, slot)).count_ones() & 1 == 0;
                    oracle.solver.prefer(oracle.lit(Lit::new(slot, coin)))?;
                }
                unseen.iter().try_for_each(|&lit| oracle.solver.prefer(lit))?;
            }
        } else {
            let table = blocks.table(block);
            blocks.meter.tick(table.sets.items().len());
            table.sets.items().iter().for_each(|&slot| listed[slot as usize] += 1);
            (rows, inverted) = (table.len() as u32, table.inverted);
        }
        for (slot, count) in (0..).zip(listed) {
            for name in blocks.split.atoms(block, slot) {
                blocks.meter.tick(1);
                self.possible[Lit::new(name, !inverted).index()] = count > 0;
                self.possible[Lit::new(name, inverted).index()] = count < rows;
            }
        }
        Ok(())
    }

    fn ask_solver(&mut self, blocks: &Blocks<'a>, members: &[u32], clauses: &[Vec<Lit>]) -> Result<bool> {
        let split = &blocks.split;
        let mut offsets = vec![0];
        for (index, &block) in members.iter().enumerate() {
            offsets.push(offsets[index] + split.block_atoms.get(block as usize).len() as Atom);
        }
        let rename = |lit: &Lit| {
            let atom = lit.atom() as usize;
            let offset = offsets[members.partition_point(|&block| block < split.block_of[atom])];
            Lit::new(offset + split.slot[atom], lit.is_flip())
        };
        let oracle = self.oracle(blocks, members)?;
        let gates = clauses.iter().map(|clause| oracle.clause(clause.iter().map(rename)));
        let assumed = gates.collect::<Result<Vec<Lit>>>()?;
        let outcome = oracle.solve(&assumed, &[], &mut blocks.meter.budget())?;
        Ok(matches!(outcome, Outcome::Repair(_)))
    }
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.collect();
    items.sort_unstable();
    items.dedup();
    items
}

fn ask_tables(blocks: &Blocks, members: &[u32], clauses: &[Vec<Lit>]) -> Result<bool> {
    let (split, meter) = (&blocks.split, &blocks.meter);
    let key = |lit: &Lit| (split.block_of[lit.atom() as usize], split.slot[lit.atom() as usize]);
    if let [block] = *members {
        let table = blocks.table(block);
        return Ok((0..table.len()).any(|row| {
            meter.tick(clauses.len());
            let holds = |lit: &Lit| table.flips(row, key(lit).1) == lit.is_flip();
            clauses.iter().all(|clause| clause.iter().any(holds))
        }));
    }
    let inputs = sorted(clauses.iter().flatten().map(key));
    let input = |key| inputs.partition_point(|&other| other < key) as Atom;
    let mut cnf = Cnf::new(inputs.len());
    let mut charge = meter.reserve(0)?;
    for clause in clauses {
        cnf.add(clause.iter().map(|lit| Lit::new(input(key(lit)), lit.is_flip())));
    }
    for asked in inputs.chunk_by(|a, b| a.0 == b.0) {
        let (table, first) = (blocks.table(asked[0].0), input(asked[0]));
        let mut rows = Vec::new();
        for row in 0..table.len() {
            meter.tick(4 * asked.len());
            let values = asked.iter().map(|&(_, slot)| table.flips(row, slot));
            rows.push(cnf.and(values.zip(first..).map(|(flips, var)| Lit::new(var, flips))));
            charge.set(cnf.memory())?;
        }
        cnf.add(rows);
    }
    Ok(find_model(&cnf, meter, &mut meter.budget())?.is_some())
}
