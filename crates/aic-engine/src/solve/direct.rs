//! All the repairs of a block at once: by formula for a lone group, by case analysis where there
//! are few cases, and otherwise from the solver.

use super::encode::Encoding;
use super::oracle::{Oracle, Outcome};
use super::{Block, Table};
use crate::limits::{Budget, Error, Meter, Result};
use crate::rules::View;
use crate::sat::{Brancher, Step};
use crate::{Atom, Offer, Semantics};

/// The work, in literals, that case analysis may take on a block before it counts as hard.
const EASY_WORK: usize = 1 << 19;
/// The dead ends that each repair found makes up for, when all are wanted.
const DEAD_ENDS_PER_REPAIR: usize = 8;

/// The repairs of a block that is one group: one part stays, and it must offer all the others.
pub(crate) fn closed_form(block: &Block) -> Option<Table> {
    if block.rules.len() != 1 || block.semantics == Semantics::Weak {
        return None;
    }
    let View::Group(group) = block.rules.get(0) else {
        return None;
    };
    if group.parts.flat().len() != block.atoms {
        return None;
    }
    let mut table = Table {
        inverted: true,
        ..Table::default()
    };
    for (index, part) in group.parts.iter().enumerate() {
        let may_stay = match group.offer {
            Offer::Neither => false,
            Offer::Earlier | Offer::Later => !group.offers(index),
            Offer::Both => true,
        };
        if may_stay || block.semantics == Semantics::Minimal {
            table.sets.push(part.iter().copied());
        }
    }
    Some(table)
}

/// The repairs of a block, if work in proportion to its size finds them all.
pub(crate) fn few_repairs(block: &Block, meter: &Meter) -> Result<Option<Table>> {
    let cases = (EASY_WORK / (block.rules.size() + 1)).clamp(8, 256);
    let mut budget = Budget(
        meter
            .steps
            .saturating_add(8 * (cases * block.rules.size()) as u64),
    );
    match by_cases(block, meter, &mut budget, |found, failed| {
        found + failed <= cases
    }) {
        Err(Error::Budget) => Ok(None),
        other => other,
    }
}

/// The repairs of any block, or an error.
pub(crate) fn all_repairs(block: &Block, meter: &Meter) -> Result<Table> {
    let mut budget = meter.budget();
    // While repairs are dense, case analysis lists them faster than a solver that must block each.
    let is_fruitful = |found, failed| failed <= 64 + DEAD_ENDS_PER_REPAIR * found;
    if let Some(table) = by_cases(block, meter, &mut budget, is_fruitful)? {
        return Ok(table);
    }
    all_by_solver(block, meter, budget)
}

/// The repairs of any block, each ruled out once it is found.
pub(crate) fn all_by_solver(block: &Block, meter: &Meter, mut budget: Budget) -> Result<Table> {
    let mut oracle = Oracle::new(block, meter)?;
    let (mut table, mut charge) = (Table::default(), meter.reserve(0)?);
    while let Outcome::Repair(atoms) = oracle.solve(&[], &[], &mut budget)? {
        charge.add(4 * atoms.len() + 4)?;
        oracle.exclude(&atoms)?;
        table.sets.push(atoms);
    }
    Ok(table)
}

fn by_cases(
    block: &Block,
    meter: &Meter,
    budget: &mut Budget,
    goes_on: impl Fn(usize, usize) -> bool,
) -> Result<Option<Table>> {
    let encoding = Encoding::new(block, meter)?;
    let mut brancher = Brancher::new(&encoding.cnf, meter)?;
    let (mut table, mut charge) = (Table::default(), meter.reserve(0)?);
    let (mut model, mut failed) = (Vec::new(), 0);
    while goes_on(table.len(), failed) {
        budget.ensure()?;
        budget.spend(block.atoms as u64);
        match brancher.step() {
            Step::Done => return Ok(Some(table)),
            Step::DeadEnd => failed += 1,
            Step::Model => {
                meter.tick(block.atoms);
                model.clear();
                model.extend((0..block.atoms as Atom).map(|atom| brancher.is_true(atom)));
                if encoding.refute(block, &model, meter, budget)?.is_some() {
                    failed += DEAD_ENDS_PER_REPAIR;
                    continue;
                }
                table
                    .sets
                    .push((0..block.atoms as Atom).filter(|&atom| model[atom as usize]));
                charge.set(table.sets.memory())?;
                if table.sets.items().len() > i32::MAX as usize {
                    return Err(Error::Memory);
                }
            }
        }
    }
    Ok(None)
}
