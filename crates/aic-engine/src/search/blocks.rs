//! What is known of each block's repairs.
//!
//! An easy block has a complete table, shared with all blocks of its shape. A hard one has a table
//! of its own that grows in the order of cost, as far as it is asked.

use super::Method;
use super::hard::Progress;
use super::split::Split;
use crate::Atom;
use crate::limits::{Charge, Error, Meter, Result};
use crate::solve::{Block, Cases, Quota, Ranker, Table, all_by_solver, all_repairs, closed_form, few_repairs};
use rustc_hash::FxHashMap;

/// Larger blocks are unlikely to repeat.
const MAX_SHAPE_SIZE: usize = 1 << 10;
const MAX_SHAPE_MEMORY: usize = 4 << 20;

/// A block's table and, if there is a repair, the row of the first.
#[derive(Copy, Clone)]
struct Plan {
    table: u32,
    best: u32,
    is_hard: bool,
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
    /// Whether hard blocks are cut down to their kernels.
    pub cuts: bool,
    plans: Vec<Plan>,
    tables: Vec<Table>,
    pub progress: FxHashMap<u32, Progress>,
    /// Blocks with their solvers, the last used last.
    pub live: Vec<(u32, Ranker<'a>)>,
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
            cuts: method != Method::Solver,
            split,
            method,
            meter,
        };
        let mut shapes: FxHashMap<Block, Cases<u32>> = FxHashMap::default();
        let (mut shape, mut scratch) = (blocks.split.empty_block(), blocks.meter.reserve(0)?);
        let mut room = MAX_SHAPE_MEMORY.min(blocks.meter.free() / 4);
        let mut cached = blocks.meter.reserve(0)?;
        for block in 0..count {
            shape.atoms = 0;
            shape.rules.clear();
            blocks.split.extract(block, &mut shape, &mut scratch, &blocks.meter)?;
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
                Cases::All(table) => blocks.easy_plan(block, table),
                Cases::AtLeast(seen) => {
                    blocks.charge.add(2 * size_of::<Progress>())?;
                    blocks.progress(block).seen = seen;
                    blocks.progress(block).is_quota = method == Method::Fastest && Quota::new(&shape).is_some();
                    Plan { table: blocks.store(Table::default())?, best: 0, is_hard: true }
                }
            };
            blocks.plans.push(plan);
        }
        Ok(blocks)
    }

    fn tabulate(&mut self, shape: &Block) -> Result<Cases<u32>> {
        if self.method != Method::Fastest {
            return Ok(Cases::AtLeast(0));
        }
        let cases = match closed_form(shape) {
            Some(table) => Cases::All(table),
            None => few_repairs(shape, &self.meter)?,
        };
        Ok(match cases {
            Cases::All(table) => Cases::All(self.store(table)?),
            Cases::AtLeast(seen) => Cases::AtLeast(seen),
        })
    }

    /// Adds a repair to the table of a hard block.
    pub fn push_row(&mut self, block: u32, atoms: &[Atom]) -> Result<()> {
        self.charge.add(4 + 4 * atoms.len())?;
        self.tables[self.plans[block as usize].table as usize].push(atoms.iter().copied())
    }

    fn store(&mut self, table: Table) -> Result<u32> {
        self.charge.add(2 * size_of::<Table>() + table.sets.memory())?;
        self.tables.push(table);
        Ok(self.tables.len() as u32 - 1)
    }

    fn easy_plan(&self, block: u32, table: u32) -> Plan {
        let best = self.first_row(block, &self.tables[table as usize], usize::MAX);
        Plan { table, best: best.unwrap_or(0) as u32, is_hard: false }
    }

    fn first_row(&self, block: u32, table: &Table, except: usize) -> Option<usize> {
        self.meter.tick(1 + table.sets.items().len());
        let costs = self.split.costs(block);
        let rows = (0..table.len()).filter(|&row| row != except);
        let scored = rows.map(|row| (table.score(row, costs), row));
        scored.min_by(|&a, &b| table.compare(a, b)).map(|(_, row)| row)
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
                Method::Kernel | Method::Solver => all_by_solver(&shape, &self.meter, self.meter.budget())?,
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
        self.has_hard(block, rank)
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

    /// Whether two repairs of the block share its lowest cost.
    pub fn is_tied(&mut self, block: u32) -> Result<bool> {
        if self.is_hard(block) {
            return self.is_tied_hard(block);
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
