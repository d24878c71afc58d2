//! The rows in memory. Each has the values of its table's kept columns, and is there only once.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use super::ChangeId;
use crate::bind::Table;
use crate::pg::expr::Slot;
use crate::pg::{Place, Value};

pub type RowId = u32;

/// Updates of one row that can be made together, ascending.
pub type Updates = SmallVec<[ChangeId; 4]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Stored(Place),
    /// With the length of the chain of proposed rows that it ends.
    Proposed(u32),
    /// A stored row after some updates: the row, and an index into the versions.
    Version(RowId, u32),
    /// Values that were in the table at some time, and may no longer be.
    Ghost,
}

struct Row {
    table: u32,
    /// Its number among the rows of its table.
    at: u32,
    kind: Kind,
    /// Its deletion if it is stored, its insertion if it is proposed.
    change: Option<ChangeId>,
}

pub struct Rows<'s> {
    tables: &'s [Table],
    rows: Vec<Row>,
    values: Vec<Vec<Value>>,
    stored: HashTable<RowId>,
    versions: Vec<Updates>,
    versions_of: FxHashMap<RowId, Vec<RowId>>,
    /// By table, its proposed rows and versions.
    unstored: Vec<Vec<RowId>>,
}

const NULL: &Value = &Value::Null;

impl<'s> Rows<'s> {
    pub fn new(tables: &'s [Table]) -> Self {
        let (values, unstored) = (vec![Vec::new(); tables.len()], vec![Vec::new(); tables.len()]);
        Self {
            tables,
            rows: Vec::new(),
            values,
            stored: HashTable::new(),
            versions: Vec::new(),
            versions_of: FxHashMap::default(),
            unstored,
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn kind(&self, row: RowId) -> Kind {
        self.rows[row as usize].kind
    }

    pub fn table_index(&self, row: RowId) -> usize {
        self.rows[row as usize].table as usize
    }

    pub fn table(&self, row: RowId) -> &'s Table {
        &self.tables[self.table_index(row)]
    }

    /// The stored row of a version, or the row itself.
    pub fn base(&self, row: RowId) -> RowId {
        match self.kind(row) {
            Kind::Version(base, _) => base,
            _ => row,
        }
    }

    pub fn place(&self, row: RowId) -> Option<Place> {
        match self.kind(self.base(row)) {
            Kind::Stored(place) => Some(place),
            _ => None,
        }
    }

    pub fn updates(&self, row: RowId) -> &[ChangeId] {
        match self.kind(row) {
            Kind::Version(_, index) => &self.versions[index as usize],
            _ => &[],
        }
    }

    pub fn versions(&self, row: RowId) -> &[RowId] {
        self.versions_of.get(&row).map_or(&[], Vec::as_slice)
    }

    pub fn unstored(&self, table: usize) -> &[RowId] {
        &self.unstored[table]
    }

    /// The deletion of a stored row or the insertion of a proposed one, if it is known.
    pub fn change(&self, row: RowId) -> Option<ChangeId> {
        self.rows[row as usize].change
    }

    pub fn set_change(&mut self, row: RowId, change: ChangeId) {
        self.rows[row as usize].change = Some(change);
    }

    /// The values of the kept columns.
    #[inline]
    pub fn values(&self, row: RowId) -> &[Value] {
        let Row { table, at, .. } = self.rows[row as usize];
        let width = self.tables[table as usize].kept.len();
        &self.values[table as usize][at as usize * width..][..width]
    }

    #[inline]
    pub fn value(&self, row: RowId, column: usize) -> &Value {
        &self.values(row)[self.table(row).position[column]]
    }

    /// What a slot reads in a row. A proposed row has no stored values.
    #[inline]
    pub fn read(&self, row: RowId, slot: Slot) -> &Value {
        match slot.stored {
            false => self.value(row, slot.column),
            true if matches!(self.kind(row), Kind::Proposed(_)) => NULL,
            true => self.value(self.base(row), slot.column),
        }
    }

    /// What slots read when each literal has its row in `binding`.
    #[inline]
    pub fn reader<'a>(&'a self, binding: &'a [RowId]) -> impl Fn(Slot) -> &'a Value + Copy {
        move |slot| self.read(binding[slot.literal], slot)
    }

    pub fn add(&mut self, table: usize, kind: Kind, values: impl IntoIterator<Item = Value>) -> RowId {
        let (row, store) = (self.rows.len() as RowId, &mut self.values[table]);
        let at = store.len().checked_div(self.tables[table].kept.len()).unwrap_or(0) as u32;
        store.extend(values);
        self.rows.push(Row { table: table as u32, at, kind, change: None });
        if matches!(kind, Kind::Proposed(_) | Kind::Version(..)) {
            self.unstored[table].push(row);
        }
        row
    }

    pub fn add_version(&mut self, base: RowId, updates: Updates, values: Vec<Value>) -> RowId {
        let row = self.add(self.table_index(base), Kind::Version(base, self.versions.len() as u32), values);
        self.versions.push(updates);
        self.versions_of.entry(base).or_default().push(row);
        row
    }

    /// A stored row that is in memory. `values` count only on another server, where places may repeat.
    pub fn find(&self, table: usize, place: Place, values: &[Value]) -> Option<RowId> {
        let is_it = |&row: &RowId| {
            self.kind(row) == Kind::Stored(place) && (!self.tables[table].is_foreign || self.values(row) == values)
        };
        self.stored.find(identity(&self.tables[table], place, values), is_it).copied()
    }

    /// The stored row at a place, which takes `values` if it is new.
    pub fn intern(&mut self, table: usize, place: Place, values: &mut [Value]) -> RowId {
        self.find(table, place, values).unwrap_or_else(|| {
            let hash = identity(&self.tables[table], place, values);
            let row = self.add(table, Kind::Stored(place), values.iter_mut().map(std::mem::take));
            let mut stored = std::mem::take(&mut self.stored);
            stored.insert_unique(hash, row, |&row| {
                identity(self.table(row), self.place(row).unwrap_or_default(), self.values(row))
            });
            self.stored = stored;
            row
        })
    }
}

fn identity(table: &Table, place: Place, values: &[Value]) -> u64 {
    FxBuildHasher.hash_one((place, if table.is_foreign { values } else { &[] }))
}
