//! The rows in memory. Each has the values of its table's kept columns, and is there only once.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use crate::ids::{ChangeId, RowId};
use crate::ir::Table;
use crate::pg::expr::Slot;
use crate::pg::{Place, Value};

/// Updates of one row that can be made together, ascending.
pub type Updates = SmallVec<[ChangeId; 4]>;

/// What a [`RowId`] stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Stored(Place),
    /// With the length of the chain of proposed rows that it ends.
    Proposed(u32),
    /// A stored row after some updates: the row, and an index into the versions.
    Version(RowId, u32),
    /// Values that were in the table at some time, and may no longer be.
    Ghost,
    /// What a binding has for a negated literal: where its stored matches start and end, all of which may vanish.
    Absence(u32, u32),
    /// A result of a query: an index into the outcomes.
    Outcome(u32),
}

/// A result of a query.
#[derive(PartialEq, Eq, Hash)]
pub struct Outcome {
    /// By column. Those that no rule reads are NULL.
    pub values: Box<[Value]>,
    /// The changes of its table under which it is a result, ascending. `None` for a bound of a tally.
    pub assumed: Option<Box<[ChangeId]>>,
}

struct Row {
    table: u32,
    /// Its number among the rows of its table.
    at: u32,
    kind: Kind,
    /// Its deletion if it is stored, its insertion if it is proposed.
    change: Option<ChangeId>,
}

/// All rows, in the order in which they came into memory.
pub struct Rows<'s> {
    tables: &'s [Table],
    rows: Vec<Row>,
    /// By table, one row after the other.
    values: Vec<Vec<Value>>,
    stored: HashTable<RowId>,
    versions: Vec<Updates>,
    versions_of: FxHashMap<RowId, SmallVec<[RowId; 4]>>,
    /// By table, its proposed rows and versions.
    unstored: Vec<Vec<RowId>>,
    members: Vec<RowId>,
    outcomes: Vec<Outcome>,
    outcome_rows: HashTable<(u64, RowId)>,
}

const NULL: &Value = &Value::Null;

impl<'s> Rows<'s> {
    /// The absence with no stored match. It also stands for a literal that has no row yet.
    pub const NONE: RowId = RowId::new(0);

    pub(super) fn new(tables: &'s [Table]) -> Self {
        Self {
            tables,
            rows: vec![Row { table: 0, at: 0, kind: Kind::Absence(0, 0), change: None }],
            values: vec![Vec::new(); tables.len()],
            stored: HashTable::new(),
            versions: Vec::new(),
            versions_of: FxHashMap::default(),
            unstored: vec![Vec::new(); tables.len()],
            members: Vec::new(),
            outcomes: Vec::new(),
            outcome_rows: HashTable::new(),
        }
    }

    /// How many rows of the tables are in memory.
    pub fn stored_count(&self) -> usize {
        self.stored.len()
    }

    /// What a row stands for.
    pub fn kind(&self, row: RowId) -> Kind {
        self.rows[row].kind
    }

    /// The index of its table in the set.
    pub fn table_index(&self, row: RowId) -> usize {
        self.rows[row].table as usize
    }

    /// Its table.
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

    /// Where it is stored, or the row that it is a version of.
    pub fn place(&self, row: RowId) -> Option<Place> {
        match self.kind(self.base(row)) {
            Kind::Stored(place) => Some(place),
            _ => None,
        }
    }

    /// The updates that make a version.
    pub fn updates(&self, row: RowId) -> &[ChangeId] {
        match self.kind(row) {
            Kind::Version(_, index) => &self.versions[index as usize],
            _ => &[],
        }
    }

    /// The versions of a stored row.
    pub fn versions(&self, row: RowId) -> &[RowId] {
        self.versions_of.get(&row).map_or(&[], |versions| versions)
    }

    /// The stored matches that an absence stands for.
    pub fn members(&self, absence: RowId) -> &[RowId] {
        match self.kind(absence) {
            Kind::Absence(start, end) => &self.members[start as usize..end as usize],
            _ => &[],
        }
    }

    /// The result of a query that a row stands for, if it does.
    #[inline]
    pub fn outcome(&self, row: RowId) -> Option<&Outcome> {
        match self.kind(row) {
            Kind::Outcome(index) => Some(&self.outcomes[index as usize]),
            _ => None,
        }
    }

    /// The changes that a version or an outcome takes to be made.
    pub fn assumed(&self, row: RowId) -> &[ChangeId] {
        self.outcome(row).map_or_else(|| self.updates(row), |outcome| outcome.assumed.as_deref().unwrap_or_default())
    }

    /// The proposed rows and versions of a table.
    pub fn unstored(&self, table: usize) -> &[RowId] {
        &self.unstored[table]
    }

    /// The deletion of a stored row or the insertion of a proposed one, if it is known.
    pub fn change(&self, row: RowId) -> Option<ChangeId> {
        self.rows[row].change
    }

    pub(super) fn set_change(&mut self, row: RowId, change: ChangeId) {
        self.rows[row].change = Some(change);
    }

    /// The values of the kept columns.
    #[inline]
    pub fn values(&self, row: RowId) -> &[Value] {
        let Row { table, at, .. } = self.rows[row];
        let width = self.tables[table as usize].kept.len();
        &self.values[table as usize][at as usize * width..][..width]
    }

    /// The value of a kept column.
    #[inline]
    pub fn value(&self, row: RowId, column: usize) -> &Value {
        &self.values(row)[self.table(row).position[column]]
    }

    /// What a slot reads in a row. A proposed row has no stored values.
    #[inline]
    pub fn read(&self, row: RowId, slot: Slot) -> &Value {
        if let Some(outcome) = self.outcome(row) {
            return &outcome.values[slot.column];
        }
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

    fn push(&mut self, table: usize, at: usize, kind: Kind) -> RowId {
        self.rows.push(Row { table: table as u32, at: at as u32, kind, change: None });
        RowId::new(self.rows.len() - 1)
    }

    /// Adds a row with these kept values.
    pub fn add(&mut self, table: usize, kind: Kind, values: impl IntoIterator<Item = Value>) -> RowId {
        let at = self.values[table].len().checked_div(self.tables[table].kept.len()).unwrap_or(0);
        self.values[table].extend(values);

        let row = self.push(table, at, kind);
        if matches!(kind, Kind::Proposed(_) | Kind::Version(..)) {
            self.unstored[table].push(row);
        }
        row
    }

    pub(super) fn add_version(&mut self, base: RowId, updates: Updates, values: Vec<Value>) -> RowId {
        let row = self.add(self.table_index(base), Kind::Version(base, self.versions.len() as u32), values);
        self.versions.push(updates);
        self.versions_of.entry(base).or_default().push(row);
        row
    }

    /// The absence with these stored matches.
    pub fn add_absence(&mut self, members: &[RowId]) -> RowId {
        if members.is_empty() {
            return Self::NONE;
        }

        let start = self.members.len() as u32;
        self.members.extend(members);
        self.push(0, 0, Kind::Absence(start, self.members.len() as u32))
    }

    /// The row for a result of a query. Equal ones of the same types are one.
    pub fn add_outcome(&mut self, outcome: Outcome, types: u64) -> RowId {
        let hash = FxBuildHasher.hash_one((&outcome, types));
        let is_it = |entry: &(u64, RowId)| entry.0 == hash && self.outcome(entry.1) == Some(&outcome);
        if let Some(&(_, row)) = self.outcome_rows.find(hash, is_it) {
            return row;
        }

        let row = self.push(0, 0, Kind::Outcome(self.outcomes.len() as u32));
        self.outcomes.push(outcome);
        self.outcome_rows.insert_unique(hash, (hash, row), |entry| entry.0);
        row
    }

    /// A stored row that is in memory. `values` count only in a table whose places may repeat.
    pub fn find(&self, table: usize, place: Place, values: &[Value]) -> Option<RowId> {
        let own = &self.tables[table];
        let is_it = |&row: &RowId| {
            let is_there = self.kind(row) == Kind::Stored(place) && self.table_index(row) == table;
            is_there && (own.has_places() || self.values(row) == values)
        };
        self.stored.find(identity(own, place, values), is_it).copied()
    }

    /// The stored row at a place, which takes `values` if it is new.
    pub fn intern(&mut self, table: usize, place: Place, values: &mut [Value]) -> RowId {
        if let Some(row) = self.find(table, place, values) {
            return row;
        }

        let hash = identity(&self.tables[table], place, values);
        let row = self.add(table, Kind::Stored(place), values.iter_mut().map(std::mem::take));
        let mut stored = std::mem::take(&mut self.stored);
        stored.insert_unique(hash, row, |&row| {
            identity(self.table(row), self.place(row).unwrap_or_default(), self.values(row))
        });
        self.stored = stored;
        row
    }
}

fn identity(table: &Table, place: Place, values: &[Value]) -> u64 {
    FxBuildHasher.hash_one((place, if table.has_places() { &[] } else { values }))
}
