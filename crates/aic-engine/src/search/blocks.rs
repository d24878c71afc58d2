//! What is known of each block's repairs.
//!
//! An easy block has a complete table, shared with all blocks of its shape. A hard one has a table
//! of its own that grows in the order of cost, as far as it is asked. Only a few solvers live at a
//! time; one that was dropped is run again from the start, and gives the same repairs.

use super::Method;
use super::split::Split;
use crate::Atom;
use crate::limits::{Charge, Error, Meter, Result};
use crate::solve::{
    Block, Next, Ranker, Table, all_by_solver, all_repairs, closed_form, few_repairs,
};
use rustc_hash::FxHashMap;

/// Larger blocks are unlikely to repeat.
const MAX_SHAPE_SIZE: usize = 1 << 10;
const MAX_SHAPE_MEMORY: usize = 4 << 20;
const LIVE_SOLVERS: usize = 8;

/// A block's table and, if there is a repair, the row of the first.
#[derive(Copy, Clone)]
struct Plan {
    table: u32,
    best: u32,
    is_hard: bool,
}

/// How far a hard block's table has come.
#[derive(Copy, Clone, Default)]
struct Progress {
    /// The rows that are proved to be in the order of cost.
    proved: usize,
    /// Once no row can be added: whether that is because there are no more repairs.
    ended: Option<bool>,
}

/// The repair of some rank in a block.
pub(super) enum Ranked {
    Row { row: usize, proved: bool },
    End,
    Unknown,
}

pub(super) struct Blocks<'a> {
    pub split: Split<'a>,
    pub meter: Meter<'a>,
    method: Method,
    plans: Vec<Plan>,
    tables: Vec<Table>,
    progress: FxHashMap<u32, Progress>,
    /// Blocks with their solvers and the rows that those have given, the last used last.
    live: Vec<(u32, Ranker<'a>, usize)>,
    /// The rows in order, for the easy blocks that were asked beyond their second.
    orders: FxHashMap<u32, Vec<u32>>,
    charge: Charge,
}

impl<'a> Blocks<'a> {
    pub fn new(split: Split<'a>, method: Method, meter: Meter<'a>) -> Result<Self> {
        let count = split.block_count();
        let mut blocks = Self {
            charge: meter.reserve(count as usize * size_of::<Plan>())?,
            plans: Vec::with_capacity(count as usize),
            tables: Vec::new(),
            progress: FxHashMap::default(),
            live: Vec::new(),
            orders: FxHashMap::default(),
            split,
            method,
            meter,
        };
        let mut shapes: FxHashMap<Block, Option<u32>> = FxHashMap::default();
        let (mut shape, mut scratch) = (blocks.split.empty_block(), blocks.meter.reserve(0)?);
        let mut room = MAX_SHAPE_MEMORY.min(blocks.meter.free() / 4);
        let mut cached = blocks.meter.reserve(0)?;
        for block in 0..count {
            shape.atoms = 0;
            shape.rules.clear();
            blocks
                .split
                .extract(block, &mut shape, &mut scratch, &blocks.meter)?;
            let is_small = shape.rules.size() <= MAX_SHAPE_SIZE;
            let table = match is_small.then(|| shapes.get(&shape)).flatten() {
                Some(&table) => table,
                None => {
                    let table = blocks.tabulate(&shape)?;
                    let bytes = 2 * size_of::<Block>() + shape.rules.memory();
                    if is_small && bytes <= room {
                        cached.add(bytes)?;
                        room -= bytes;
                        shapes.insert(shape.clone(), table);
                    }
                    table
                }
            };
            let plan = match table {
                Some(table) => blocks.easy_plan(block, table),
                None => Plan {
                    table: blocks.store(Table::default())?,
                    best: 0,
                    is_hard: true,
                },
            };
            blocks.plans.push(plan);
        }
        Ok(blocks)
    }

    fn tabulate(&mut self, shape: &Block) -> Result<Option<u32>> {
        if self.method == Method::Solver {
            return Ok(None);
        }
        let table = match closed_form(shape) {
            None => few_repairs(shape, &self.meter)?,
            table => table,
        };
        table.map(|table| self.store(table)).transpose()
    }

    fn store(&mut self, table: Table) -> Result<u32> {
        self.charge
            .add(2 * size_of::<Table>() + table.sets.memory())?;
        self.tables.push(table);
        Ok(self.tables.len() as u32 - 1)
    }

    fn easy_plan(&self, block: u32, table: u32) -> Plan {
        let best = self.first_row(block, &self.tables[table as usize], usize::MAX);
        Plan {
            table,
            best: best.unwrap_or(0) as u32,
            is_hard: false,
        }
    }

    fn first_row(&self, block: u32, table: &Table, except: usize) -> Option<usize> {
        self.meter.tick(1 + table.sets.items().len());
        let costs = self.split.costs(block);
        let rows = (0..table.len()).filter(|&row| row != except);
        let scored = rows.map(|row| (table.score(row, costs), row));
        scored
            .min_by(|&a, &b| table.compare(a, b))
            .map(|(_, row)| row)
    }

    pub fn is_hard(&self, block: u32) -> bool {
        self.plans[block as usize].is_hard
    }

    pub fn table(&self, block: u32) -> &Table {
        &self.tables[self.plans[block as usize].table as usize]
    }

    /// The row of the first repair, once it is known.
    pub fn best(&self, block: u32) -> usize {
        self.plans[block as usize].best as usize
    }

    /// By how much a row costs more than the first repair.
    pub fn surcharge(&self, block: u32, row: usize) -> i128 {
        let (table, costs) = (self.table(block), self.split.costs(block));
        table.score(row, costs) - table.score(self.best(block), costs)
    }

    /// Completes the block's table.
    pub fn complete(&mut self, block: u32) -> Result<&Table> {
        if self.is_hard(block) && self.progress(block).ended != Some(true) {
            self.live.clear();
            let (shape, _charge) = self.split.joined(&[block], &self.meter)?;
            let table = match self.method {
                Method::Fastest => all_repairs(&shape, &self.meter)?,
                Method::Solver => all_by_solver(&shape, &self.meter, self.meter.budget())?,
            };
            let table = self.store(table)?;
            self.plans[block as usize] = self.easy_plan(block, table);
        }
        Ok(self.table(block))
    }

    /// Whether the block has a repair of that rank, if the budget lasts to tell.
    pub fn has(&mut self, block: u32, rank: usize) -> Result<Option<bool>> {
        if rank < self.table(block).len() || !self.is_hard(block) {
            return Ok(Some(rank < self.table(block).len()));
        }
        if rank > 0 {
            self.ranked(block, rank - 1)?;
        }
        if let Some(complete) = self.progress(block).ended {
            return Ok(complete.then_some(false));
        }
        let (mut ranker, given) = self.take_ranker(block)?;
        let answer = ranker.has_next()?;
        self.live.push((block, ranker, given));
        if answer != Some(true) {
            self.progress.entry(block).or_default().ended = Some(answer.is_some());
        }
        Ok(answer)
    }

    pub fn ranked(&mut self, block: u32, rank: usize) -> Result<Ranked> {
        if self.is_hard(block) {
            return self.ranked_hard(block, rank);
        }
        let table = &self.tables[self.plans[block as usize].table as usize];
        let row = match rank {
            _ if rank >= table.len() => None,
            0 => Some(self.best(block)),
            1 if table.len() == 2 => Some(1 - self.best(block)),
            1 => self.first_row(block, table, self.best(block)),
            _ => {
                if !self.orders.contains_key(&block) {
                    let _scratch = self.meter.reserve(32 * table.len())?;
                    self.charge.add(64 + 4 * table.len())?;
                    let order = sorted_rows(table, self.split.costs(block), &self.meter);
                    self.orders.insert(block, order);
                }
                Some(self.orders[&block][rank] as usize)
            }
        };
        Ok(row.map_or(Ranked::End, |row| Ranked::Row { row, proved: true }))
    }

    fn progress(&self, block: u32) -> Progress {
        self.progress.get(&block).copied().unwrap_or_default()
    }

    fn ranked_hard(&mut self, block: u32, rank: usize) -> Result<Ranked> {
        let mut progress = self.progress(block);
        while rank >= self.table(block).len() {
            match progress.ended {
                Some(true) => return Ok(Ranked::End),
                Some(false) => return Ok(Ranked::Unknown),
                None => {}
            }
            let (mut ranker, given) = self.take_ranker(block)?;
            match ranker.next()? {
                Next::Repair(atoms, proved) => {
                    self.charge.add(4 + 4 * atoms.len())?;
                    self.tables[self.plans[block as usize].table as usize]
                        .sets
                        .push(atoms);
                    progress.proved += usize::from(proved && progress.proved == given);
                    self.live.push((block, ranker, given + 1));
                }
                Next::End => progress.ended = Some(true),
                Next::Unknown => progress.ended = Some(false),
            }
            self.progress.insert(block, progress);
        }
        Ok(Ranked::Row {
            row: rank,
            proved: rank < progress.proved,
        })
    }

    /// A solver that has given exactly the rows of the block's table, and their number.
    fn take_ranker(&mut self, block: u32) -> Result<(Ranker<'a>, usize)> {
        if let Some(place) = self.live.iter().position(|entry| entry.0 == block) {
            let (_, ranker, given) = self.live.remove(place);
            return Ok((ranker, given));
        }
        if self.live.len() >= LIVE_SOLVERS {
            self.live.remove(0);
        }
        let rows = self.table(block).len();
        let start = |blocks: &Self| {
            let mut ranker = blocks.new_ranker(block)?;
            (0..rows).try_for_each(|_| ranker.next().map(drop))?;
            Ok((ranker, rows))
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
        let costs = (0..shape.atoms as Atom)
            .map(self.split.costs(block))
            .collect();
        Ranker::new(&shape, costs, &self.meter)
    }

    /// Whether two repairs of the block share its lowest cost.
    pub fn is_tied(&mut self, block: u32) -> Result<bool> {
        if self.is_hard(block) && self.progress(block).proved < 2 {
            self.live.clear();
            return self.new_ranker(block)?.finds_tie();
        }
        Ok(match self.ranked(block, 1)? {
            Ranked::Row { row, .. } => self.surcharge(block, row) == 0,
            _ => false,
        })
    }

    /// Whether each of the blocks has a repair. One that has none outweighs one that is unknown.
    pub fn all_repairable(&mut self, blocks: impl Iterator<Item = u32> + Clone) -> Result<bool> {
        let is_empty = |block| !self.is_hard(block) && self.table(block).len() == 0;
        if blocks.clone().any(is_empty) {
            return Ok(false);
        }
        let mut answer = Ok(true);
        for block in blocks {
            self.meter.tick(1);
            match self.has(block, 0)? {
                Some(true) => {}
                Some(false) => return Ok(false),
                None => answer = Err(Error::Budget),
            }
        }
        answer
    }
}

fn sorted_rows(table: &Table, costs: impl Fn(Atom) -> u64 + Copy, meter: &Meter) -> Vec<u32> {
    let score = |row| {
        meter.tick(table.sets.get(row).len());
        (table.score(row, costs), row)
    };
    let mut rows: Vec<_> = (0..table.len()).map(score).collect();
    rows.sort_unstable_by(|&a, &b| {
        meter.tick(2);
        table.compare(a, b)
    });
    rows.into_iter().map(|(_, row)| row as u32).collect()
}
