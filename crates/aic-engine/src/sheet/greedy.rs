//! A good repair of a sheet whose cheapest cannot be proved.
//!
//! Rows are accepted one by one, those that agree most with the majorities first. The accepted rows
//! always satisfy the dependencies, and each new row makes the fewest changes that it can copy from
//! them. So what comes out is justified.

use super::{Dependency, NULL, Sheet};
use crate::limits::Meter;
use rustc_hash::FxHashMap;
use std::cmp::Reverse;

/// The cases that may be tried for one row.
const MAX_CASES: usize = 1000;

/// For each key of one dependency, a value.
type Law = FxHashMap<Vec<u32>, u32>;

/// The cells of one row, with those that may change no more.
#[derive(Clone)]
struct Draft {
    cells: Vec<u32>,
    is_frozen: Vec<bool>,
    changes: usize,
}

struct Greedy<'a> {
    sheet: &'a Sheet,
    meter: &'a Meter<'a>,
    /// What the accepted rows say.
    laws: Vec<Law>,
    /// What most rows say at first, of the earliest row if there is a tie.
    majorities: Vec<Law>,
}

/// New cells for each column, unless some row fits in no way. Every row must have both roles or none.
pub(super) fn repair(sheet: &Sheet, meter: &Meter) -> Option<Vec<Vec<u32>>> {
    let majorities = sheet.dependencies.iter().map(|dependency| majorities(sheet, dependency, meter)).collect();
    let mut greedy = Greedy { sheet, meter, laws: vec![Law::default(); sheet.dependencies.len()], majorities };
    let mut waiting: Vec<usize> = (0..sheet.rows()).collect();
    waiting.sort_by_cached_key(|&row| greedy.dissents(row, &cells_of(sheet, row)).count());

    // A row waits while it would set a law against a majority, since a later row may do better.
    let mut columns = sheet.columns.clone();
    for is_last_call in [false, false, true] {
        waiting.retain(|&row| {
            let Some(cells) = greedy.fit(row) else { return true };
            let overrules = |(index, key): (usize, Vec<u32>)| !greedy.laws[index].contains_key(&key);
            if !is_last_call && greedy.dissents(row, &cells).any(overrules) {
                return true;
            }

            greedy.accept(row, &cells);
            columns.iter_mut().zip(cells).for_each(|(column, cell)| column[row] = cell);
            false
        });
    }
    waiting.is_empty().then_some(columns)
}

fn cells_of(sheet: &Sheet, row: usize) -> Vec<u32> {
    sheet.columns.iter().map(|column| column[row]).collect()
}

/// The key that a row has with these cells, if it takes part.
fn key_of(sheet: &Sheet, dependency: &Dependency, row: usize, cells: &[u32]) -> Option<Vec<u32>> {
    let key: Vec<u32> = dependency.keys.iter().map(|&column| cells[column]).collect();
    (sheet.roles(dependency, row) != 0 && !key.contains(&NULL)).then_some(key)
}

fn majorities(sheet: &Sheet, dependency: &Dependency, meter: &Meter) -> Law {
    let mut tallies: FxHashMap<(Vec<u32>, u32), (usize, Reverse<usize>)> = FxHashMap::default();
    for row in 0..sheet.rows() {
        meter.tick(sheet.columns.len());
        let cells = cells_of(sheet, row);
        if let Some(key) = key_of(sheet, dependency, row, &cells) {
            tallies.entry((key, cells[dependency.value])).or_insert((0, Reverse(row))).0 += 1;
        }
    }

    // The last value of a key wins.
    let mut tallies = Vec::from_iter(tallies);
    tallies.sort_unstable_by_key(|entry| entry.1);
    tallies.into_iter().map(|(pair, _)| pair).collect()
}

impl Greedy<'_> {
    /// The dependencies in which these cells go against some laws, each with the row's key.
    fn against<'s>(
        &'s self,
        laws: &'s [Law],
        row: usize,
        cells: &'s [u32],
    ) -> impl Iterator<Item = (usize, Vec<u32>)> + 's {
        self.meter.tick(4 * laws.len());
        self.sheet.dependencies.iter().enumerate().filter_map(move |(index, dependency)| {
            let key = key_of(self.sheet, dependency, row, cells)?;
            (*laws[index].get(&key)? != cells[dependency.value]).then_some((index, key))
        })
    }

    fn dissents<'s>(&'s self, row: usize, cells: &'s [u32]) -> impl Iterator<Item = (usize, Vec<u32>)> + 's {
        self.against(&self.majorities, row, cells)
    }

    fn accept(&mut self, row: usize, cells: &[u32]) {
        for (law, dependency) in self.laws.iter_mut().zip(&self.sheet.dependencies) {
            if let Some(key) = key_of(self.sheet, dependency, row, cells) {
                law.insert(key, cells[dependency.value]);
            }
        }
    }

    /// The cells of a row after the fewest changes that make it obey the laws.
    fn fit(&self, row: usize) -> Option<Vec<u32>> {
        let is_frozen = (0..self.sheet.columns.len()).map(|column| !self.sheet.is_updated(column)).collect();
        let mut open = vec![Draft { cells: cells_of(self.sheet, row), is_frozen, changes: 0 }];
        let mut best: Option<Draft> = None;

        for _ in 0..MAX_CASES {
            let Some(draft) = open.pop() else { break };
            if best.as_ref().is_some_and(|best| best.changes <= draft.changes) {
                continue;
            }

            let mut broken: Vec<(usize, Vec<u32>)> = self.against(&self.laws, row, &draft.cells).collect();
            if broken.is_empty() {
                best = Some(draft);
                continue;
            }

            // A law whose keys cannot change leaves no choice.
            let is_binding = |index: usize| self.sheet.dependencies[index].keys.iter().all(|&key| draft.is_frozen[key]);
            if let Some(place) = broken.iter().position(|law| is_binding(law.0)) {
                broken = vec![broken.swap_remove(place)];
            }
            open.extend(broken.iter().rev().filter_map(|(index, key)| self.obey(&draft, *index, key)));
        }
        best.map(|best| best.cells)
    }

    /// The draft with the value of a law. The keys that called for it must then stay as they are.
    fn obey(&self, draft: &Draft, index: usize, key: &[u32]) -> Option<Draft> {
        let dependency = &self.sheet.dependencies[index];
        if draft.is_frozen[dependency.value] {
            return None;
        }

        let mut draft = draft.clone();
        draft.cells[dependency.value] = self.laws[index][key];
        dependency.keys.iter().chain([&dependency.value]).for_each(|&column| draft.is_frozen[column] = true);
        draft.changes += 1;
        Some(draft)
    }
}
