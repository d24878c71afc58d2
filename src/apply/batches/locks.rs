//! The row locks of a batch.
//!
//! A snapshot stays good for a row that nobody has locked or changed between the snapshot and our
//! lock. Otherwise that transaction may have mended it, perhaps in another table, and the batch
//! must look again. It keeps its locks meanwhile, so the next look finds the row untouched.

use rustc_hash::FxHashMap;

use crate::apply::reliance::Queried;
use crate::error::Result;
use crate::ground::{Grounder, RowId};
use crate::ir::Set;
use crate::pg::versions::{Strength, Versions};
use crate::pg::{Place, lock, writes};

/// A query that is not tied to its instance may read so many rows before their table is locked in their place.
const MOST_QUERIED_ROWS: usize = 10_000;

/// What is held, and whether the snapshot of the pass at hand is still good.
pub struct Locks {
    held: FxHashMap<Place, Strength>,
    /// For each table, whether its rows are locked. The owner must have a right that would let it.
    lockable: Vec<bool>,
    /// The tables whose writers wait.
    whole_tables: Vec<usize>,
    pub is_outrun: bool,
}

impl Locks {
    /// None yet.
    pub fn new(set: &Set) -> Self {
        let lockable = set.tables.iter().map(|table| {
            table.is_writable() && !table.is_foreign && writes::may_lock_rows(set.stored.owner(), table.oid)
        });
        Self { held: FxHashMap::default(), lockable: lockable.collect(), whole_tables: Vec::new(), is_outrun: false }
    }

    /// Where a row is to be locked, if it is.
    fn place_of(&self, grounder: &Grounder, row: RowId) -> Option<Place> {
        grounder.rows.place(row).filter(|_| self.lockable[grounder.rows.table_index(row)])
    }

    /// Locks a row unless another transaction holds it.
    pub fn try_take(&mut self, versions: &mut Versions, grounder: &Grounder, row: RowId, strength: Strength) -> bool {
        let Some(place) = self.place_of(grounder, row) else { return true };
        self.acquire(versions, place, strength, |versions| versions.try_lock(place, strength))
    }

    /// Locks rows in the order of their places, each with the greatest strength that is asked for it.
    pub fn take(
        &mut self,
        grounder: &Grounder,
        rows: impl Iterator<Item = (RowId, Strength)>,
        queried: &[Queried],
    ) -> Result<()> {
        let placed = |(row, strength)| Some((self.place_of(grounder, row)?, strength));
        let mut wanted: Vec<(Place, Strength)> = rows.filter_map(placed).collect();
        for own in queried {
            wanted.extend(self.places_of(grounder, own)?.into_iter().map(|place| (place, Strength::Share)));
        }
        wanted.sort_unstable_by_key(|&(place, strength)| (place, std::cmp::Reverse(strength)));

        let mut versions = Versions::default();
        for (place, strength) in wanted {
            self.acquire(&mut versions, place, strength, |versions| Some(versions.lock(place, strength)));
        }
        Ok(())
    }

    /// The rows to lock for a query. If it reads much of a table, that table's writers wait instead.
    fn places_of(&mut self, grounder: &Grounder, queried: &Queried) -> Result<Vec<Place>> {
        let mut places = Vec::new();
        if !self.lockable[queried.table] || self.whole_tables.contains(&queried.table) {
            return Ok(places);
        }
        queried.each(grounder, |found| places.push(found.place))?;

        let table = &grounder.set.tables[queried.table];
        let is_much = !queried.is_correlated() && places.len() > MOST_QUERIED_ROWS;
        if is_much && writes::may_lock_table(grounder.set.stored.owner(), table.oid) {
            table.all_relations().for_each(lock::table_writers);
            self.whole_tables.push(queried.table);
            self.is_outrun = true;
            places.clear();
        }
        Ok(places)
    }

    /// False if `lock` would have had to wait.
    fn acquire(
        &mut self,
        versions: &mut Versions,
        place: Place,
        strength: Strength,
        lock: impl FnOnce(&mut Versions) -> Option<bool>,
    ) -> bool {
        let held = self.held.get(&place).copied();
        if held >= Some(strength) {
            return true;
        }

        let is_untouched = held.is_some() || versions.is_untouched(place);
        let Some(is_current) = lock(versions) else { return false };
        if is_current {
            self.held.insert(place, strength);
        }
        self.is_outrun |= !is_untouched || !is_current;
        true
    }
}
