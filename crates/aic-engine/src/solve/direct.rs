//! All the repairs of a block at once: by formula for a lone head or group, by case analysis where
//! there are few cases, and otherwise from the solver.

use super::encode::Encoding;
use super::oracle::{Oracle, Outcome};
use super::{Block, Quota, Table};
use crate::limits::{Budget, Error, Meter, Result};
use crate::rules::{Group, View};
use crate::sat::{Brancher, Step};
use crate::{Atom, Offer, Semantics};

/// The work, in literals, that case analysis may take on a block before it counts as hard.
const EASY_WORK: usize = 1 << 19;
/// The atoms that the table of a quota may hold before the quota counts as hard.
const EASY_QUOTA: usize = 1 << 11;
/// The dead ends that each repair found makes up for, when all are wanted.
const DEAD_ENDS_PER_REPAIR: usize = 8;

/// What case analysis came to.
#[derive(Copy, Clone)]
pub(crate) enum Cases<T = Table> {
    All(T),
    /// It gave up, having seen so many repairs.
    AtLeast(usize),
}

/// The repairs of a block that is one violated rule that offers all its atoms, or one group.
pub(crate) fn closed_form(block: &Block) -> Option<Table> {
    if block.rules.len() != 1 || block.semantics == Semantics::Weak {
        return None;
    }
    let view = block.rules.get(0);
    match view {
        View::Group(group) => lone_group(group, block),
        View::Rule(rule)
            if rule.does.len() == block.atoms && view.size() == block.atoms + 1 && view.is_violated_at_first() =>
        {
            let mut table = Table::default();
            rule.does.iter().for_each(|&atom| table.sets.push([atom]));
            Some(table)
        }
        View::Rule(_) | View::Threshold(_) => None,
    }
}

/// One part stays, and it must offer all the others.
fn lone_group(group: Group, block: &Block) -> Option<Table> {
    if group.parts.flat().len() != block.atoms {
        return None;
    }
    let mut table = Table { inverted: true, ..Table::default() };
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
pub(crate) fn few_repairs(block: &Block, meter: &Meter) -> Result<Cases> {
    if let Some(quota) = Quota::new(block) {
        let table = quota.table(EASY_QUOTA, meter, &mut Budget(u64::MAX))?;
        return Ok(table.map_or(Cases::AtLeast(2), Cases::All));
    }
    let cases = (EASY_WORK / (block.rules.size() + 1)).clamp(8, 256);
    let free = 8 * (cases * block.rules.size()) as u64;
    let mut budget = Budget(meter.steps.saturating_add(free));
    match by_cases(block, meter, &mut budget, |found, failed| found + failed <= cases) {
        Err(Error::Budget) => Ok(Cases::AtLeast(0)),
        other => other,
    }
}

/// The repairs of any block, or an error.
pub(crate) fn all_repairs(block: &Block, meter: &Meter) -> Result<Table> {
    let mut budget = meter.budget();
    if let Some(quota) = Quota::new(block) {
        if let Some(count) = quota.count(meter) {
            meter.reserve(usize::try_from(count * 8u8).map_err(|_| Error::Memory)?)?;
        }
        return quota.table(usize::MAX, meter, &mut budget)?.ok_or(Error::Memory);
    }
    // While repairs are dense, case analysis lists them faster than a solver that must block each.
    let is_fruitful = |found, failed| failed <= 64 + DEAD_ENDS_PER_REPAIR * found;
    if let Cases::All(table) = by_cases(block, meter, &mut budget, is_fruitful)? {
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
        table.push(atoms)?;
    }
    Ok(table)
}

fn by_cases(
    block: &Block,
    meter: &Meter,
    budget: &mut Budget,
    goes_on: impl Fn(usize, usize) -> bool,
) -> Result<Cases> {
    let encoding = Encoding::new(block, meter)?;
    let mut brancher = Brancher::new(&encoding.cnf, meter)?;
    let (mut table, mut charge) = (Table::default(), meter.reserve(0)?);
    let (mut model, mut failed) = (Vec::new(), 0);
    while goes_on(table.len(), failed) {
        budget.ensure()?;
        budget.spend(block.atoms as u64);
        match brancher.step() {
            Step::Done => return Ok(Cases::All(table)),
            Step::DeadEnd => failed += 1,
            Step::Model => {
                meter.tick(block.atoms);
                model.clear();
                model.extend((0..block.atoms as Atom).map(|atom| brancher.is_true(atom)));
                if encoding.refute(block, &model, meter, budget)?.is_some() {
                    failed += DEAD_ENDS_PER_REPAIR;
                    continue;
                }
                table.push((0..block.atoms as Atom).filter(|&atom| model[atom as usize]))?;
                charge.set(table.sets.memory())?;
            }
        }
    }
    Ok(Cases::AtLeast(table.len()))
}
