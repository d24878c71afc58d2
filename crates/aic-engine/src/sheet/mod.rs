//! Dependencies between the columns of one table, mended by copying values from row to row.
//!
//! A [`Dependency`] stands for one rule for each two rows: where they agree on the keys and differ
//! in the value, the second may take the value of the first. A cell changes at most once. Listing
//! those rules takes time by the square of a group, so a [`Sheet`] offers two ways around it:
//! [`Sheet::reach`] gives far fewer rules that have the same repairs, and [`Sheet::vote`] goes
//! straight to the first repair.

mod derive;
mod greedy;
mod packing;
mod pairs;
mod reach;
mod vote;

pub use pairs::Pair;
pub use reach::{Offered, Reach};
pub use vote::{Order, Step, Vote};

use crate::Limits;
use crate::graph::Partition;
use crate::limits::Meter;
use crate::lists::Lists;
use crate::lit::NONE;
use rustc_hash::FxHashMap;

/// The number of a row.
pub type Row = u32;

/// The value of a cell that has none. Other values are numbered from 1, column by column.
pub const NULL: u32 = 0;

/// The role of a row that others may take their value from.
pub const SOURCE: u32 = 1;
/// The role of a row that may take the value of another.
pub const TARGET: u32 = 2;

/// Rows that agree on some columns must agree on another.
#[derive(Clone, Debug)]
pub struct Dependency {
    /// The columns that make a group. A row with [`NULL`] in one of them is in no group.
    pub keys: Vec<usize>,
    /// The column that is updated, which is none of the keys.
    pub value: usize,
    /// Whether [`NULL`] is a value like any other there. If not, a row that has it takes no part.
    /// Dependencies of one column must agree on this.
    pub counts_null: bool,
    /// A column that holds each row's roles, [`SOURCE`] and [`TARGET`], as bits. Without one, every
    /// row has both.
    pub roles: Option<usize>,
}

/// A new value for one cell.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Update {
    /// The cell's row.
    pub row: Row,
    /// The cell's column.
    pub column: usize,
    /// The value that it gets.
    pub value: u32,
}

/// Rows of numbered values, and the dependencies among their columns.
#[derive(Clone, Debug, Default)]
pub struct Sheet {
    /// Each column's cells, which are as many in all.
    pub columns: Vec<Vec<u32>>,
    /// The dependencies, in the order of their rules.
    pub dependencies: Vec<Dependency>,
}

/// The cells of a sheet at some time, column by column.
type Cells = [Vec<u32>];

/// A number for each row, or [`NONE`].
struct Groups {
    of: Vec<u32>,
    count: usize,
}

impl Groups {
    /// Numbers the rows by their cells in some columns. A row that has [`NONE`] in one gets no number.
    fn new(rows: usize, columns: impl Iterator<Item = impl Fn(usize) -> u32>, meter: &Meter) -> Self {
        let mut of = vec![0; rows];
        for (place, cell) in columns.enumerate() {
            let is_dense = place == 0 && (0..rows).map(&cell).all(|cell| cell == NONE || cell as usize <= rows);
            let mut numbers = FxHashMap::default();
            for (row, group) in of.iter_mut().enumerate() {
                meter.tick(1);
                let next = numbers.len() as u32;
                *group = match (*group, cell(row)) {
                    (NONE, _) | (_, NONE) => NONE,
                    (_, cell) if is_dense => cell,
                    both => *numbers.entry(both).or_insert(next),
                };
            }
        }

        let count = of.iter().filter(|&&group| group != NONE).max().map_or(0, |&last| last as usize + 1);
        Self { of, count }
    }

    /// The rows that have a number, each with it.
    fn members(&self) -> impl Iterator<Item = (usize, usize)> + '_ {
        self.of.iter().enumerate().filter(|(_, group)| **group != NONE).map(|(row, &group)| (row, group as usize))
    }

    /// Joins the rows of each group.
    fn join(&self, sets: &mut Partition, meter: &Meter) {
        let mut first = vec![NONE; self.count];
        for (row, group) in self.members() {
            meter.tick(1);
            match first[group] {
                NONE => first[group] = row as Row,
                other => sets.join(other, row as Row),
            }
        }
    }
}

/// A key's cell, for [`Groups::new`].
fn key(value: u32) -> u32 {
    if value == NULL { NONE } else { value }
}

/// The ordered pairs of a source and a target that differ, given each row's value and roles.
fn differing(rows: &mut [(u32, u32)]) -> u64 {
    let pairs = |rows: &[(u32, u32)]| {
        let count = |role| rows.iter().filter(|row| row.1 & role != 0).count() as u64;
        count(SOURCE) * count(TARGET)
    };
    rows.sort_unstable();
    pairs(rows) - rows.chunk_by(|a, b| a.0 == b.0).map(pairs).sum::<u64>()
}

/// A source and a target that differ, given each row's value and roles, the earliest rows preferred.
fn example(rows: &[usize], cells: impl Fn(usize) -> (u32, u32)) -> Option<(usize, usize)> {
    let first = |role: u32, unlike: Option<usize>| {
        let differs = |row: usize| unlike.is_none_or(|other| cells(other).0 != cells(row).0);
        rows.iter().copied().find(|&row| cells(row).1 & role != 0 && differs(row))
    };
    let from_source = first(SOURCE, None).and_then(|source| Some((source, first(TARGET, Some(source))?)));
    from_source.or_else(|| first(TARGET, None).and_then(|target| Some((first(SOURCE, Some(target))?, target))))
}

impl Sheet {
    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Vec::len)
    }

    /// How many ordered pairs of rows violate a dependency, and one of them as a source and a target.
    pub fn violations(&self, dependency: &Dependency, limits: Limits) -> (u64, Option<(Row, Row)>) {
        let meter = Meter::new(limits);
        let groups = self.groups(dependency, &self.columns, &meter);
        let members = Lists::bucket(groups.count, &meter, || groups.members().map(|(row, group)| (group as u32, row)));
        let cells = |row: usize| (self.columns[dependency.value][row], self.roles(dependency, row));

        let mut count = 0;
        let mut first = None;
        for rows in members.all().iter() {
            meter.tick(1 + rows.len());
            if let Some((source, target)) = example(rows, cells) {
                count += differing(&mut Vec::from_iter(rows.iter().copied().map(cells)));
                first = first.or(Some((source as Row, target as Row)));
            }
        }
        (count, first)
    }

    /// The roles of a row, which no update changes.
    fn roles(&self, dependency: &Dependency, row: usize) -> u32 {
        if !dependency.counts_null && self.columns[dependency.value][row] == NULL {
            return 0;
        }
        dependency.roles.map_or(SOURCE | TARGET, |column| self.columns[column][row])
    }

    /// Whether the value of a dependency can help to decide its own keys.
    fn is_circular(&self, dependency: &Dependency) -> bool {
        let mut decided = vec![dependency.value];
        loop {
            let is_next = |other: &&Dependency| {
                !decided.contains(&other.value) && other.keys.iter().any(|key| decided.contains(key))
            };
            match self.dependencies.iter().find(is_next) {
                Some(next) => decided.push(next.value),
                None => return dependency.keys.iter().any(|key| decided.contains(key)),
            }
        }
    }

    fn is_updated(&self, column: usize) -> bool {
        self.dependencies.iter().any(|dependency| dependency.value == column)
    }

    /// The group of each row that takes part in a dependency.
    fn groups(&self, dependency: &Dependency, cells: &Cells, meter: &Meter) -> Groups {
        let keys = dependency.keys.iter().map(|&column| move |row: usize| key(cells[column][row]));
        let mut groups = Groups::new(self.rows(), keys, meter);
        (0..self.rows()).filter(|&row| self.roles(dependency, row) == 0).for_each(|row| groups.of[row] = NONE);
        groups
    }

    /// A sheet of some of the rows, in that order. Its values keep their numbers.
    fn select(&self, rows: &[Row]) -> Self {
        let cells = |column: &Vec<u32>| rows.iter().map(|&row| column[row as usize]).collect();
        Self { columns: self.columns.iter().map(cells).collect(), dependencies: self.dependencies.clone() }
    }

    /// For each column that is updated, the lowest row whose cell there is equal to each row's in
    /// every weak repair that keeps the `lasting` rows. The others' lists are empty.
    fn classes(&self, lasting: impl Fn(usize) -> bool, meter: &Meter) -> Vec<Vec<Row>> {
        let rows = self.rows();
        let alone = |column| if self.is_updated(column) { (0..rows as Row).collect() } else { Vec::new() };
        let mut classes: Vec<Vec<Row>> = (0..self.columns.len()).map(alone).collect();
        let keeps_null = |column: usize| self.dependencies.iter().any(|own| own.value == column && !own.counts_null);
        let is_sure: Vec<bool> =
            (0..self.columns.len()).map(|column| keeps_null(column) || !self.columns[column].contains(&NULL)).collect();

        let mut stale = vec![true; self.dependencies.len()];
        while let Some(index) = stale.iter().position(|&is_stale| is_stale) {
            stale[index] = false;
            let dependency = &self.dependencies[index];

            // Cells that are equal may all become NULL, and then they make no group.
            let class = |column: usize, row: usize| match (self.columns[column][row], classes[column].get(row)) {
                (NULL, _) => NONE,
                (value, None) => value,
                (_, Some(&class)) if is_sure[column] => class,
                _ => NONE,
            };
            let mut groups = Groups::new(rows, dependency.keys.iter().map(|&key| move |row| class(key, row)), meter);
            let is_loose = |&row: &usize| self.roles(dependency, row) != SOURCE | TARGET || !lasting(row);
            (0..rows).filter(is_loose).for_each(|row| groups.of[row] = NONE);

            let mut sets = Partition::from_lowest(classes[dependency.value].clone());
            groups.join(&mut sets, meter);
            let mut joined = sets.lowest();
            if self.has_fixed_keys(dependency.value) && self.all_last(dependency.value, &lasting) {
                self.join_constants(dependency.value, &mut joined, &stale, meter);
            }

            if joined != classes[dependency.value] {
                classes[dependency.value] = joined;
                let readers = self.dependencies.iter().map(|other| other.keys.contains(&dependency.value));
                stale.iter_mut().zip(readers).for_each(|(is_stale, reads)| *is_stale |= reads);
            }
        }
        classes
    }

    /// Whether no update moves a row between the groups that decide a column.
    fn has_fixed_keys(&self, column: usize) -> bool {
        let deciding = self.dependencies.iter().filter(|dependency| dependency.value == column);
        deciding.flat_map(|dependency| &dependency.keys).all(|&key| !self.is_updated(key))
    }

    /// Whether each row that takes part in deciding a column lasts, and has both roles.
    fn all_last(&self, column: usize, lasting: impl Fn(usize) -> bool) -> bool {
        let is_plain = |dependency, row| match self.roles(dependency, row) {
            0 => true,
            roles => roles == SOURCE | TARGET && lasting(row),
        };
        let mut deciding = self.dependencies.iter().filter(|dependency| dependency.value == column);
        deciding.all(|dependency| (0..self.rows()).all(|row| is_plain(dependency, row)))
    }

    /// Joins the classes that hold one value, the same, and can get no other.
    fn join_constants(&self, column: usize, classes: &mut [Row], stale: &[bool], meter: &Meter) {
        if self.dependencies.iter().zip(stale).any(|(dependency, &is_stale)| is_stale && dependency.value == column) {
            return;
        }

        let cells = &self.columns[column];
        let mut is_mixed = vec![false; cells.len()];
        for (&class, &cell) in classes.iter().zip(cells) {
            is_mixed[class as usize] |= cells[class as usize] != cell;
        }

        let mut first = FxHashMap::default();
        for (class, &cell) in classes.iter_mut().zip(cells) {
            meter.tick(1);
            if !is_mixed[*class as usize] {
                *class = *first.entry(cell).or_insert(*class);
            }
        }
    }
}
