//! The changes in reach, which become the engine's atoms. Equal proposals are one change.

use std::ops::Index;

use aic_language::Op;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::rows::Updates;
use super::{Grounder, Kind, RowId};
use crate::bind::{Assigned, Fallback, Literal, Table};
use crate::error::{Error, Limit, Result};
use crate::pg::expr::Slot;
use crate::pg::runtime::Runtime;
use crate::pg::{Value, report};
use crate::settings;

pub type ChangeId = u32;

/// New values, by ascending column.
pub type Cells = Vec<(usize, Value)>;

/// The rule, and the place in its head, that offers a change.
pub type Rank = (u32, u32);

pub struct Change {
    pub op: Op,
    /// The stored row, or the proposed one.
    pub row: RowId,
    /// The first offer, if there is any.
    pub rank: Option<Rank>,
    /// Whether more than one rule offers it.
    pub shared: bool,
    /// One that is not followed is in no repair, and only stands for its row in a group.
    pub followed: bool,
    /// What an update sets, or what the rule gives a new row.
    pub cells: Box<[(usize, Value)]>,
}

#[derive(Default)]
pub struct Changes {
    all: Vec<Change>,
    /// Insertions and updates by the hash of their values.
    by_value: FxHashMap<u64, SmallVec<[ChangeId; 2]>>,
    updates: FxHashMap<RowId, RowUpdates>,
    /// The tables that have a stored row with a change in reach.
    touched: rustc_hash::FxHashSet<usize>,
}

#[derive(Default)]
struct RowUpdates {
    all: Vec<ChangeId>,
    /// The last round that gave the row an update, and how many rounds did.
    round: u32,
    rounds: u32,
}

impl Index<ChangeId> for Changes {
    type Output = Change;

    fn index(&self, change: ChangeId) -> &Change {
        &self.all[change as usize]
    }
}

impl Changes {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn updates_of(&self, row: RowId) -> &[ChangeId] {
        self.updates.get(&row).map_or(&[], |updates| &updates.all)
    }

    pub fn updated_rows(&self) -> impl Iterator<Item = RowId> {
        self.updates.keys().copied()
    }

    pub fn any_in(&self, table: usize) -> bool {
        self.touched.contains(&table)
    }

    /// Whether an update sets one of these ascending columns.
    pub fn touches(&self, update: ChangeId, columns: &[usize]) -> bool {
        self[update].cells.iter().any(|(column, _)| columns.binary_search(column).is_ok())
    }

    /// Whether two updates are of one cell.
    pub fn clash(&self, one: ChangeId, other: ChangeId) -> bool {
        let sets = |column: usize| self[other].cells.iter().any(|cell| cell.0 == column);
        self[one].row == self[other].row && self[one].cells.iter().any(|cell| sets(cell.0))
    }

    fn add(&mut self, op: Op, row: RowId, cells: Cells) -> ChangeId {
        self.all.push(Change { op, row, rank: None, shared: false, followed: op != Op::Delete, cells: cells.into() });
        self.all.len() as ChangeId - 1
    }

    /// Notes an offer. Of values that are equal but differ, the same ones win in any order of offers.
    pub fn offer(&mut self, change: ChangeId, rank: Rank, cells: Cells) {
        let change = &mut self.all[change as usize];
        change.shared |= change.rank.is_some_and(|first| first.0 != rank.0);
        if change.rank.is_none_or(|first| (rank, &cells[..]) < (first, &change.cells[..])) {
            (change.rank, change.cells) = (Some(rank), cells.into());
        }
    }
}

/// The value that a column would get, or `None` if it cannot hold it.
fn assigned<'v>(runtime: &Runtime, assigned: &Assigned, read: impl Fn(Slot) -> &'v Value) -> Result<Option<Value>> {
    let value = runtime.evaluate(&assigned.value, read);
    let Some(cast) = &assigned.cast else { return Ok(Some(value)) };
    runtime.start();
    match report::attempt(|| Ok(runtime.evaluate(cast, |_| &value))) {
        Err(error) if matches!(&error.state()[..2], "22" | "23") => Ok(None),
        result => result.map(Some),
    }
}

/// Whether a new row's column has no value until the row is stored.
pub fn is_unknown(table: &Table, cells: &[(usize, Value)], column: usize) -> bool {
    match &table.columns[column].fallback {
        Fallback::Volatile => cells.iter().all(|cell| cell.0 != column),
        Fallback::Generated(generated) => generated.value.slots().any(|slot| is_unknown(table, cells, slot.column)),
        _ => false,
    }
}

impl Grounder<'_> {
    /// Whether a literal tells this row from the others of the same stored row.
    pub(super) fn fits(&self, row: RowId, literal: &Literal) -> bool {
        self.rows.updates(row).iter().all(|&update| self.changes.touches(update, &literal.relevant))
    }

    /// Whether a change in reach may take a stored row out of a negated literal's matches.
    pub(super) fn may_vanish(&self, row: RowId, literal: &Literal) -> bool {
        self.rows.change(row).is_some_and(|change| self.changes[change].followed)
            || self.changes.updates_of(row).iter().any(|&update| self.changes.touches(update, &literal.relevant))
    }

    pub fn deletion(&mut self, row: RowId, follow: bool) -> ChangeId {
        let change = self.rows.change(row).unwrap_or_else(|| self.changes.add(Op::Delete, row, Vec::new()));
        self.rows.set_change(row, change);
        if follow && !std::mem::replace(&mut self.changes.all[change as usize].followed, true) {
            self.changes.touched.insert(self.rows.table_index(row));
            self.news.entry(self.rows.table_index(row)).or_default().deleted.push(row);
        }
        change
    }

    /// Evaluates an action's values, unless their columns cannot hold them.
    pub(super) fn cells(&self, table: &Table, values: &[Assigned], binding: &[RowId]) -> Result<Option<Cells>> {
        let mut cells = Vec::with_capacity(values.len());
        for value in values {
            match assigned(&self.runtime, value, self.rows.reader(binding))? {
                Some(new) if !(new.is_null() && table.columns[value.column].not_null) => {
                    cells.push((value.column, new))
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(cells))
    }

    /// Computes the generated columns that are `known`. False if the row could not be stored.
    pub(super) fn generate(&self, table: &Table, values: &mut [Value], known: impl Fn(usize) -> bool) -> Result<bool> {
        for (position, &column) in table.kept.iter().enumerate() {
            if let (Fallback::Generated(generated), true) = (&table.columns[column].fallback, known(column)) {
                match assigned(&self.runtime, generated, |slot| &values[table.position[slot.column]])? {
                    Some(value) if !(value.is_null() && table.columns[column].not_null) => values[position] = value,
                    _ => return Ok(false),
                }
            }
        }
        Ok(true)
    }

    /// Whether a new row would get this value without being given it.
    pub fn is_default(&self, table: &Table, (column, value): &(usize, Value)) -> bool {
        match &table.columns[*column].fallback {
            Fallback::Null => value.is_null(),
            Fallback::Default(default) => assigned(&self.runtime, default, |_| &Value::Null)
                .is_ok_and(|own| own.is_some_and(|own| table.columns[*column].identical(&own, value))),
            _ => false,
        }
    }

    /// The kept values of a new row with these cells, unless it could not be stored.
    pub fn complete(&self, table: &Table, cells: &[(usize, Value)]) -> Result<Option<Vec<Value>>> {
        let mut values = vec![Value::Null; table.kept.len()];
        for (column, own) in table.live().iter().enumerate() {
            let (position, given) = (table.position[column], cells.iter().find(|cell| cell.0 == column));
            let value = match (given, &own.fallback) {
                (Some(cell), _) => Some(cell.1.clone()),
                (None, Fallback::Null) => Some(Value::Null),
                (None, Fallback::Default(default)) if position < values.len() => {
                    assigned(&self.runtime, default, |_| &Value::Null)?
                }
                _ => continue,
            };
            match value {
                Some(value) if !(value.is_null() && own.not_null) => {
                    values.get_mut(position).into_iter().for_each(|kept| *kept = value.clone())
                }
                _ => return Ok(None),
            }
        }
        Ok(self.generate(table, &mut values, |column| !is_unknown(table, cells, column))?.then_some(values))
    }

    /// Whether written rules cannot tell a row from these values.
    pub(super) fn agrees(&self, row: RowId, values: &[Value]) -> bool {
        let table = self.rows.table(row);
        table.telling.iter().all(|&column| {
            table.columns[column].same(&self.runtime, self.rows.value(row, column), &values[table.position[column]])
        })
    }

    pub fn insertion_hash(&self, index: usize, values: &[Value]) -> u64 {
        let table = &self.set.tables[index];
        table.telling.iter().fold(index as u64, |hash, &column| {
            table.columns[column].hash(&self.runtime, &values[table.position[column]], hash)
        })
    }

    pub fn find_insertion(&self, table: usize, values: &[Value]) -> Option<ChangeId> {
        let is_it = |change: &Change| {
            change.op == Op::Insert && self.rows.table_index(change.row) == table && self.agrees(change.row, values)
        };
        self.changes
            .by_value
            .get(&self.insertion_hash(table, values))?
            .iter()
            .copied()
            .find(|&change| is_it(&self.changes[change]))
    }

    /// Proposes a row, even if an equal one is proposed already.
    pub fn add_insertion(&mut self, table: usize, cells: Cells, values: Vec<Value>, depth: u32) -> ChangeId {
        let hash = self.insertion_hash(table, &values);
        let row = self.rows.add(table, Kind::Proposed(depth), values);
        let change = self.changes.add(Op::Insert, row, cells);
        self.rows.set_change(row, change);
        self.changes.by_value.entry(hash).or_default().push(change);
        self.news.entry(table).or_default().appeared.push(row);
        change
    }

    fn update_hash(&self, row: RowId, cells: &[(usize, Value)]) -> u64 {
        let columns = &self.rows.table(row).columns;
        cells.iter().fold(!u64::from(row), |hash, (column, value)| columns[*column].hash(&self.runtime, value, hash))
    }

    pub fn find_update(&self, row: RowId, cells: &[(usize, Value)]) -> Option<ChangeId> {
        let columns = &self.rows.table(row).columns;
        let same =
            |(a, b): (&(usize, Value), &(usize, Value))| a.0 == b.0 && columns[a.0].same(&self.runtime, &a.1, &b.1);
        let is_it = |change: &Change| {
            change.op == Op::Update
                && change.row == row
                && change.cells.len() == cells.len()
                && change.cells.iter().zip(cells).all(same)
        };
        self.changes
            .by_value
            .get(&self.update_hash(row, cells))?
            .iter()
            .copied()
            .find(|&change| is_it(&self.changes[change]))
    }

    /// The values of a row after an update, unless they could not be stored.
    pub fn updated(&self, table: &Table, values: &[Value], cells: &[(usize, Value)]) -> Result<Option<Vec<Value>>> {
        let mut values = values.to_vec();
        cells.iter().for_each(|(column, value)| values[table.position[*column]] = value.clone());
        Ok(self.generate(table, &mut values, |_| true)?.then_some(values))
    }

    /// Proposes an update of a stored row, unless the result could not be stored.
    pub fn update(&mut self, row: RowId, cells: &Cells) -> Result<Option<ChangeId>> {
        if let Some(change) = self.find_update(row, cells) {
            return Ok(Some(change));
        }
        let Some(values) = self.updated(self.rows.table(row), self.rows.values(row), cells)? else { return Ok(None) };
        let (table, hash) = (self.rows.table_index(row), self.update_hash(row, cells));
        let change = self.changes.add(Op::Update, row, cells.clone());
        self.changes.by_value.entry(hash).or_default().push(change);
        self.changes.touched.insert(table);
        let updates = self.changes.updates.entry(row).or_default();
        updates.all.push(change);
        updates.rounds += u32::from(std::mem::replace(&mut updates.round, self.round) != self.round);
        if updates.rounds > settings::MAX_INSERT_DEPTH.get().max(1) as u32 {
            return Err(Error::Limit(Limit::InsertDepth).detail("Updates keep proposing new values for one row."));
        }
        self.news.entry(table).or_default().updates.push(change);
        self.add_versions(change, values)?;
        Ok(Some(change))
    }

    /// Adds the versions that a new update makes, where some literal can tell them apart.
    fn add_versions(&mut self, update: ChangeId, alone: Vec<Value>) -> Result<()> {
        let (row, set) = (self.changes[update].row, self.set);
        let table = self.rows.table_index(row);
        let mut versions: Vec<(Updates, Vec<Value>)> = vec![([update].into_iter().collect(), alone)];
        for &version in self.rows.versions(row) {
            self.budget.tick()?;
            let others = self.rows.updates(version);
            let reads_all = |literal: &Literal| {
                literal.table == table && self.changes.touches(update, &literal.relevant) && self.fits(version, literal)
            };
            if others.iter().all(|&other| !self.changes.clash(other, update))
                && set.rules.iter().flat_map(|rule| &rule.literals).any(reads_all)
            {
                let values =
                    self.updated(&set.tables[table], self.rows.values(version), &self.changes[update].cells)?;
                versions.extend(values.map(|values| (others.iter().copied().chain([update]).collect(), values)));
            }
        }
        for (updates, values) in versions {
            let version = self.rows.add_version(row, updates, values);
            self.news.entry(table).or_default().appeared.push(version);
        }
        Ok(())
    }
}
