//! The first repairs of a product of blocks.
//!
//! Cost and the order of ties both add up over disjoint atoms. So the first repair takes the first
//! of each block, and every other is a *detour* from it in a few blocks. With the blocks sorted by
//! their second repair, each detour has one predecessor that is no worse, and a heap does the rest.

use super::blocks::{Blocks, Ranked};
use super::{Listing, Repair};
use crate::limits::{Charge, Error, Meter, Result};
use crate::{Atom, Lit};
use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

/// Orders changes to the first repair at the first atom where they differ: gaining an early atom
/// is best and losing one is worst. No change at all ranks as 0.
fn rank_of(change: Lit) -> i64 {
    let earliness = (1 << 32) - i64::from(change.atom());
    if change.is_flip() { -earliness } else { earliness }
}

#[derive(PartialEq, Eq)]
struct Detour {
    surcharge: i128,
    /// How it differs from the first repair, ascending.
    changes: Vec<Lit>,
    /// The last block that it touches, as a place among the sorted blocks, and the rank taken there.
    place: usize,
    rank: usize,
}

impl Ord for Detour {
    fn cmp(&self, other: &Self) -> Ordering {
        let [a, b] = [self, other].map(|d| d.changes.iter().map(|&c| rank_of(c)).chain([0]));
        self.surcharge.cmp(&other.surcharge).then_with(|| a.cmp(b))
    }
}

impl PartialOrd for Detour {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Lists the repairs that consist of `forced` and one repair of each of `members`.
pub(super) fn list(
    blocks: &mut Blocks,
    forced: &[Atom],
    members: impl Iterator<Item = u32> + Clone,
    max: Option<usize>,
) -> Result<Listing> {
    if max.is_none() {
        let mut count = 1usize;
        if !complete_all(blocks, members.clone())? {
            return Ok(Listing::default());
        }
        for block in members.clone() {
            count = count.saturating_mul(blocks.table(block).len());
        }
        blocks.meter.reserve(count.saturating_mul(size_of::<Repair>()))?;
    }
    let max = max.unwrap_or(usize::MAX);
    let mut charge = blocks.meter.reserve(0)?;
    if max == 0 {
        return Ok(Listing { repairs: Vec::new(), more: blocks.all_repairable(members)? });
    }
    let Some(first) = first_repair(blocks, forced, members.clone(), &mut charge)? else {
        return Ok(Listing::default());
    };
    if max == 1 {
        let mut more = members.clone().any(|block| blocks.table(block).len() > 1);
        for block in members {
            more = more || blocks.has(block, 1)? != Some(false);
        }
        return Ok(Listing { repairs: vec![first], more });
    }
    let (proved, heap) = (first.optimal, BinaryHeap::new());
    let mut walk = Walk { blocks, order: Vec::new(), heap, proved, unknown: false, charge };
    walk.sort_blocks(members, max)?;
    walk.run(first, max)
}

/// Completes the tables of the blocks. Returns false if one has no repair.
pub(super) fn complete_all(blocks: &mut Blocks, members: impl Iterator<Item = u32> + Clone) -> Result<bool> {
    if members.clone().any(|block| !blocks.is_hard(block) && blocks.table(block).len() == 0) {
        return Ok(false);
    }
    // A block with no repair makes the size of the others irrelevant.
    let several = members.clone().filter(|&block| blocks.is_hard(block)).nth(1).is_some();
    if several && !blocks.all_repairable(members.clone())? {
        return Ok(false);
    }
    for block in members {
        blocks.meter.tick(1);
        if blocks.complete(block)?.len() == 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

fn first_repair(
    blocks: &mut Blocks,
    forced: &[Atom],
    members: impl Iterator<Item = u32> + Clone,
    charge: &mut Charge,
) -> Result<Option<Repair>> {
    if !blocks.all_repairable(members.clone())? {
        return Ok(None);
    }
    let (mut atoms, mut optimal) = (forced.to_vec(), true);
    for block in members {
        let Ranked::Row { row, proved } = blocks.ranked(block, 0)? else {
            return Err(Error::Budget);
        };
        optimal &= proved;
        let slots = blocks.split.block_atoms.get(block as usize).len();
        blocks.meter.tick(slots);
        blocks.table(block).for_each_flip(row, slots, |slot| atoms.extend(blocks.split.atoms(block, slot)));
    }
    charge.add(4 * atoms.len())?;
    let program = blocks.split.program;
    sort_atoms(&mut atoms, program.atom_count(), &blocks.meter);
    let cost = atoms.iter().map(|&atom| u128::from(program.cost(atom))).sum();
    Ok(Some(Repair { atoms, cost, optimal }))
}

/// Sorts distinct atoms below `count`, in linear time if they are many.
fn sort_atoms(atoms: &mut Vec<Atom>, count: usize, meter: &Meter) {
    if atoms.len() < 1024.max(count / 256) {
        return atoms.sort_unstable();
    }
    let mut words = vec![0u64; count.div_ceil(64)];
    atoms.drain(..).for_each(|atom| words[atom as usize / 64] |= 1 << (atom % 64));
    for (mut word, index) in words.into_iter().zip(0..) {
        meter.tick(8);
        while word != 0 {
            atoms.push(64 * index + word.trailing_zeros());
            word &= word - 1;
        }
    }
}

struct Walk<'w, 'a> {
    blocks: &'w mut Blocks<'a>,
    /// The blocks that have a second repair, the best such first.
    order: Vec<u32>,
    heap: BinaryHeap<Reverse<Detour>>,
    /// Whether every rank that was looked at so far is proved.
    proved: bool,
    /// Whether the budget hid a rank, so that there may be more repairs than the heap gives.
    unknown: bool,
    charge: Charge,
}

impl Walk<'_, '_> {
    fn row(&mut self, block: u32, rank: usize) -> Result<Option<usize>> {
        match self.blocks.ranked(block, rank)? {
            Ranked::Row { row, proved } => {
                self.proved &= proved;
                return Ok(Some(row));
            }
            Ranked::End => {}
            Ranked::Unknown => (self.proved, self.unknown) = (false, true),
        }
        Ok(None)
    }

    /// How a row differs from the first repair, starting with the lowest atom.
    fn changes(&self, block: u32, row: usize) -> impl Iterator<Item = Lit> {
        let difference = self.blocks.table(block).difference(self.blocks.best(block), row);
        difference
            .flat_map(move |(slot, flips)| self.blocks.split.atoms(block, slot).map(move |atom| Lit::new(atom, flips)))
    }

    /// Keeps the `max` blocks with the best second repairs, since no other can be reached.
    fn sort_blocks(&mut self, members: impl Iterator<Item = u32>, max: usize) -> Result<()> {
        let mut best = BinaryHeap::new();
        for block in members {
            self.blocks.meter.tick(4);
            let Some(row) = self.row(block, 1)? else {
                continue;
            };
            let first_change = self.changes(block, row).next().map_or(0, rank_of);
            let key = (self.blocks.surcharge(block, row), first_change, block);
            if best.len() < max {
                self.charge.add(40)?;
                best.push(key);
            } else if let Some(mut worst) = best.peek_mut()
                && key < *worst
            {
                *worst = key;
            }
        }
        self.order = best.into_sorted_vec().into_iter().map(|key| key.2).collect();
        Ok(())
    }

    /// Queues the detour that adds a rank of the block at `place` to the given changes.
    fn push(&mut self, surcharge: i128, changes: &[Lit], place: usize, rank: usize) -> Result<()> {
        let Some(&block) = self.order.get(place) else {
            return Ok(());
        };
        let Some(row) = self.row(block, rank)? else {
            return Ok(());
        };
        let mut changes: Vec<Lit> = changes.iter().copied().chain(self.changes(block, row)).collect();
        self.charge.add(size_of::<Detour>() + 4 * changes.capacity())?;
        self.blocks.meter.tick(16 + changes.len());
        changes.sort();
        let surcharge = surcharge + self.blocks.surcharge(block, row);
        self.heap.push(Reverse(Detour { surcharge, changes, place, rank }));
        Ok(())
    }

    fn push_successors(&mut self, detour: Detour) -> Result<()> {
        let Detour { mut surcharge, mut changes, place, rank } = detour;
        self.push(surcharge, &changes, place + 1, 1)?;
        let block = self.order[place];
        if let Some(row) = self.row(block, rank)? {
            surcharge -= self.blocks.surcharge(block, row);
        }
        changes.retain(|change| self.blocks.split.block_of[change.atom() as usize] != block);
        if rank == 1 {
            self.push(surcharge, &changes, place + 1, 1)?;
        }
        self.push(surcharge, &changes, place, rank + 1)
    }

    fn run(mut self, first: Repair, max: usize) -> Result<Listing> {
        let mut repairs = vec![first];
        self.push(0, &[], 0, 1)?;
        while let Some(Reverse(detour)) = self.heap.pop() {
            let first = &repairs[0];
            let gained = detour.changes.iter().filter(|change| change.is_flip()).count();
            let len = first.atoms.len() + 2 * gained - detour.changes.len();
            self.charge.add(2 * size_of::<Repair>() + 4 * len)?;
            self.blocks.meter.tick(len);
            let atoms = changed(&first.atoms, &detour.changes, len);
            let cost = first.cost.saturating_add_signed(detour.surcharge);
            repairs.push(Repair { atoms, cost, optimal: self.proved });
            if repairs.len() == max {
                let more = self.unknown
                    || !self.heap.is_empty()
                    || detour.place + 1 < self.order.len()
                    || self.blocks.has(self.order[detour.place], detour.rank + 1)? != Some(false);
                return Ok(Listing { repairs, more });
            }
            self.push_successors(detour)?;
        }
        Ok(Listing { repairs, more: self.unknown })
    }
}

fn changed(mut rest: &[Atom], changes: &[Lit], len: usize) -> Vec<Atom> {
    let mut atoms = Vec::with_capacity(len);
    for change in changes {
        let (before, after) = rest.split_at(rest.partition_point(|&atom| atom < change.atom()));
        atoms.extend_from_slice(before);
        atoms.extend(change.is_flip().then_some(change.atom()));
        rest = &after[usize::from(!change.is_flip())..];
    }
    atoms.extend_from_slice(rest);
    atoms
}
