//! The repairs of a hard block, found in the order of cost and only as far as they are asked.
//!
//! The block's kernel, if it has one, gives those of the lowest cost, and a quota has formulas. A solver gives the rest, and
//! starts only once the kernel has no more. Only a few solvers live at a time; one that was dropped
//! is run again from the start, and gives the same repairs.

use super::blocks::{Blocks, Ranked};
use super::{Listing, Method, Search};
use crate::Atom;
use crate::limits::{Error, Result};
use crate::solve::{Kernel, Next, Quota, Ranker};

const LIVE_SOLVERS: usize = 8;

/// How far a hard block's table has come.
#[derive(Copy, Clone, Default)]
pub(super) struct Progress {
    /// How many repairs there are at least.
    pub seen: usize,
    /// Whether the block is a [`Quota`].
    pub is_quota: bool,
    /// Once the kernel or the quota has no more: the rows that it gave.
    from_kernel: Option<usize>,
    /// The rows that are proved to be in the order of cost.
    proved: usize,
    /// Once no row can be added: whether that is because there are no more repairs.
    pub ended: Option<bool>,
}

impl<'a> Blocks<'a> {
    pub(super) fn progress(&mut self, block: u32) -> &mut Progress {
        self.progress.entry(block).or_default()
    }

    pub(super) fn has_hard(&mut self, block: u32, rank: usize) -> Result<Option<bool>> {
        if rank < self.progress(block).seen {
            return Ok(Some(true));
        }
        if rank > 0 {
            self.ranked_hard(block, rank - 1)?;
        }
        self.ask_kernel(block, rank)?;
        if rank < self.table(block).len() {
            return Ok(Some(true));
        }
        if let Some(complete) = self.progress(block).ended {
            return Ok(complete.then_some(false));
        }
        let mut ranker = self.take_ranker(block)?;
        let answer = ranker.has_next()?;
        self.live.push((block, ranker));
        if answer != Some(true) {
            self.progress(block).ended = Some(answer.is_some());
        }
        Ok(answer)
    }

    pub(super) fn ranked_hard(&mut self, block: u32, rank: usize) -> Result<Ranked> {
        self.ask_kernel(block, rank)?;
        while rank >= self.table(block).len() {
            match self.progress(block).ended {
                Some(true) => return Ok(Ranked::End),
                Some(false) => return Ok(Ranked::Unknown),
                None => {}
            }
            let mut ranker = self.take_ranker(block)?;
            match ranker.next()? {
                Next::Repair(atoms, proved) => {
                    self.add_row(block, &atoms, proved)?;
                    self.live.push((block, ranker));
                }
                Next::End => self.progress(block).ended = Some(true),
                Next::Unknown => self.progress(block).ended = Some(false),
            }
        }
        Ok(Ranked::Row { row: rank, proved: rank < self.progress(block).proved })
    }

    pub(super) fn is_tied_hard(&mut self, block: u32) -> Result<bool> {
        if self.progress(block).proved >= 2 {
            return Ok(self.surcharge(block, 1) == 0);
        }
        if let Some(is_tied) = self.quota(block)?.and_then(|quota| quota.is_tied(&self.costs(block))) {
            return Ok(is_tied);
        }
        self.live.clear();
        match self.kernel(block)? {
            Some(kernel) => self.search(&kernel)?.tied(),
            None => self.new_ranker(block)?.finds_tie(),
        }
    }

    fn add_row(&mut self, block: u32, atoms: &[Atom], is_proved: bool) -> Result<()> {
        let row = self.table(block).len();
        self.push_row(block, atoms)?;
        let progress = self.progress(block);
        progress.proved += usize::from(is_proved && progress.proved == row);
        Ok(())
    }

    fn costs(&self, block: u32) -> Vec<u64> {
        let atoms = self.split.block_atoms.get(block as usize).len();
        (0..atoms as Atom).map(self.split.costs(block)).collect()
    }

    /// The block as a quota, if it is one that has too many repairs for a table.
    pub(super) fn quota(&self, block: u32) -> Result<Option<Quota>> {
        if !self.is_hard(block) || !self.progress.get(&block).is_some_and(|progress| progress.is_quota) {
            return Ok(None);
        }
        Ok(Quota::new(&self.split.joined(&[block], &self.meter)?.0))
    }

    fn kernel(&self, block: u32) -> Result<Option<Kernel>> {
        if !self.cuts {
            return Ok(None);
        }
        let (shape, mut charge) = self.split.joined(&[block], &self.meter)?;
        charge.add(8 * shape.atoms)?;
        Kernel::new(&shape, &self.costs(block), &self.meter)
    }

    fn search<'k>(&self, kernel: &'k Kernel) -> Result<Search<'k>>
    where
        'a: 'k,
    {
        let semantics = self.split.semantics;
        let mut search = Search::start(&kernel.program, semantics, self.meter.clone(), Method::Fastest)?;
        // A second cut would rarely decide more, and the depth of calls must not follow the input.
        search.blocks.cuts = false;
        Ok(search)
    }

    /// Adds rows from the kernel until there is one of that rank, or the kernel has no more.
    fn ask_kernel(&mut self, block: u32, rank: usize) -> Result<()> {
        while self.progress(block).from_kernel.is_none() && rank >= self.table(block).len() {
            let rows = self.table(block).len();
            let max = if rows == 0 { 1 } else { (4 * rows).max(12) };
            if let Some(quota) = self.quota(block)? {
                let repairs = quota.first(&self.costs(block), max, &self.meter)?;
                repairs.iter().skip(rows).try_for_each(|atoms| self.add_row(block, atoms, true))?;
                if quota.is_even() && repairs.len() < max {
                    self.progress(block).ended = Some(true);
                }
            } else if let Some(kernel) = self.kernel(block)? {
                let Listing { repairs, .. } = match self.search(&kernel)?.cheapest(Some(max)) {
                    Err(Error::Budget) => Listing::default(),
                    listing => listing?,
                };
                let ties = repairs.iter().take_while(|repair| repair.cost == repairs[0].cost);
                for repair in ties.skip(rows) {
                    let atoms: Vec<Atom> = kernel.expand(&repair.atoms, &self.meter).collect();
                    self.add_row(block, &atoms, repair.optimal)?;
                }
            }
            let rows = self.table(block).len();
            self.progress(block).from_kernel = (rows < max).then_some(rows);
        }
        Ok(())
    }

    /// A solver that has given or ruled out exactly the rows of the block's table.
    fn take_ranker(&mut self, block: u32) -> Result<Ranker<'a>> {
        if let Some(place) = self.live.iter().position(|entry| entry.0 == block) {
            return Ok(self.live.remove(place).1);
        }
        if self.live.len() >= LIVE_SOLVERS {
            self.live.remove(0);
        }
        let from_kernel = self.progress(block).from_kernel.unwrap_or(0);
        let start = |blocks: &Self| {
            let (mut ranker, table) = (blocks.new_ranker(block)?, blocks.table(block));
            (0..from_kernel).try_for_each(|row| ranker.exclude(table.sets.get(row)))?;
            (from_kernel..table.len()).try_for_each(|_| ranker.next().map(drop))?;
            Ok(ranker)
        };
        match start(self) {
            Err(Error::Memory) if !self.live.is_empty() => {
                self.live.clear();
                start(self)
            }
            started => started,
        }
    }

    fn new_ranker(&self, block: u32) -> Result<Ranker<'a>> {
        let (shape, _charge) = self.split.joined(&[block], &self.meter)?;
        Ranker::new(&shape, self.costs(block), &self.meter)
    }
}
