//! Brings changes into reach. Equal proposals are one change.

use aic_language::Op;

use super::{Cells, Change, Kind, Store, Updates};
use crate::error::{Error, Limit, Result};
use crate::ids::{ChangeId, RowId};
use crate::ir::Literal;
use crate::pg::Value;
use crate::settings;

impl Store<'_> {
    /// The deletion of a stored row. Unless it is to `follow`, it leads to nothing and is in no repair.
    pub fn deletion(&mut self, row: RowId, follow: bool) -> ChangeId {
        let change = self.rows.change(row).unwrap_or_else(|| self.changes.add(Op::Delete, row, Vec::new()));
        self.rows.set_change(row, change);

        let table = self.rows.table_index(row);
        if follow && self.changes.follow(change, table) {
            self.news(table).deleted.push(row);
        }
        change
    }

    /// Whether written rules cannot tell a row from these kept values.
    pub fn agrees(&self, row: RowId, values: &[Value]) -> bool {
        let table = self.rows.table(row);
        let agrees = |&column: &usize| {
            self.are_alike(row, column, self.rows.value(row, column), &values[table.position[column]])
        };
        table.telling.iter().all(agrees)
    }

    /// Whether two values for a column of a row's table are equal, and no rule minds how they are spelt.
    fn are_alike(&self, row: RowId, column: usize, one: &Value, other: &Value) -> bool {
        let own = &self.rows.table(row).columns[column];
        own.same(&self.runtime, one, other)
            && (own.identical(one, other) || !self.set.minds_spelling(self.rows.table_index(row), column))
    }

    /// A hash of a new row's kept values that is the same for rows that agree, in every backend.
    pub fn insertion_hash(&self, index: usize, values: &[Value]) -> u64 {
        let table = &self.set.tables[index];
        table.telling.iter().fold(index as u64, |hash, &column| {
            table.columns[column].hash(&self.runtime, &values[table.position[column]], hash)
        })
    }

    /// The insertion of a row that agrees with these kept values, if it is in reach.
    pub fn find_insertion(&self, table: usize, values: &[Value]) -> Option<ChangeId> {
        self.changes.find(self.insertion_hash(table, values), |change| {
            change.op == Op::Insert && self.rows.table_index(change.row) == table && self.agrees(change.row, values)
        })
    }

    /// Proposes a row, even if an equal one is proposed already. It ends a chain of `depth` proposed rows.
    pub fn add_insertion(&mut self, table: usize, cells: Cells, values: Vec<Value>, depth: u32) -> ChangeId {
        let hash = self.insertion_hash(table, &values);
        let row = self.rows.add(table, Kind::Proposed(depth), values);
        let change = self.changes.add(Op::Insert, row, cells);

        self.rows.set_change(row, change);
        self.changes.file_under(hash, change);
        self.news(table).appeared.push(row);
        change
    }

    fn update_hash(&self, row: RowId, cells: &[(usize, Value)]) -> u64 {
        let columns = &self.rows.table(row).columns;
        let start = !(row.index() as u64);
        cells.iter().fold(start, |hash, (column, value)| columns[*column].hash(&self.runtime, value, hash))
    }

    /// The update of a stored row to equal values, if it is in reach.
    pub fn find_update(&self, row: RowId, cells: &[(usize, Value)]) -> Option<ChangeId> {
        let same = |(a, b): (&(usize, Value), &(usize, Value))| a.0 == b.0 && self.are_alike(row, a.0, &a.1, &b.1);
        let has_cells = |change: &Change| change.cells.len() == cells.len() && change.cells.iter().zip(cells).all(same);
        self.changes.find(self.update_hash(row, cells), |change| {
            change.op == Op::Update && change.row == row && has_cells(change)
        })
    }

    /// Proposes an update of a stored row, unless the result could not be stored.
    pub fn update(&mut self, row: RowId, cells: &Cells) -> Result<Option<ChangeId>> {
        if let Some(change) = self.find_update(row, cells) {
            return Ok(Some(change));
        }
        let Some(values) = self.updated(self.rows.table(row), self.rows.values(row), cells)? else { return Ok(None) };

        let table = self.rows.table_index(row);
        let change = self.changes.add(Op::Update, row, cells.clone());
        self.changes.file_under(self.update_hash(row, cells), change);
        if self.changes.file_update(change, table, self.round) > settings::MAX_INSERT_DEPTH.get().max(1) as u32 {
            return Err(Error::Limit(Limit::InsertDepth).detail("Updates keep proposing new values for one row."));
        }

        self.news(table).updates.push(change);
        self.add_versions(change, values)?;
        Ok(Some(change))
    }

    /// Adds the version that an update makes `alone`, and one with each other version that some literal reads it with.
    fn add_versions(&mut self, update: ChangeId, alone: Vec<Value>) -> Result<()> {
        let row = self.changes[update].row;
        let table = self.rows.table_index(row);

        let mut versions: Vec<(Updates, Vec<Value>)> = vec![([update].into_iter().collect(), alone)];
        for &version in self.rows.versions(row) {
            self.budget.tick()?;
            let others = self.rows.updates(version);
            if others.iter().any(|&other| self.changes.clash(other, update)) {
                continue;
            }

            let reads_all = |literal: &Literal| {
                let reads = |&change: &ChangeId| self.changes.touches(change, &literal.relevant);
                literal.follows(table) && reads(&update) && others.iter().all(reads)
            };
            if self.set.rules.iter().flat_map(|rule| &rule.literals).any(reads_all) {
                let values =
                    self.updated(self.rows.table(row), self.rows.values(version), &self.changes[update].cells)?;
                versions.extend(values.map(|values| (others.iter().copied().chain([update]).collect(), values)));
            }
        }

        for (updates, values) in versions {
            let version = self.rows.add_version(row, updates, values);
            self.news(table).appeared.push(version);
        }
        Ok(())
    }
}
