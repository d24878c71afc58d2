//! The row locks of a batch.
//!
//! A snapshot stays good for a row that nobody has locked or changed between the snapshot and our
//! lock. Otherwise that transaction may have mended it, perhaps in another table, and the batch
//! must look again. It keeps its locks meanwhile, so the next look finds the row untouched.

use rustc_hash::FxHashMap;

use crate::ground::{Grounder, RowId};
use crate::ir::Set;
use crate::pg::versions::{Strength, Versions};
use crate::pg::{Place, writes};

/// What is held, and whether the snapshot of the pass at hand is still good.
pub struct Locks {
    held: FxHashMap<Place, Strength>,
    /// For each table, whether its rows are locked. The owner must have a right that would let it.
    lockable: Vec<bool>,
    pub is_outrun: bool,
}

impl Locks {
    /// None yet.
    pub fn new(set: &Set) -> Self {
        let lockable = set.tables.iter().map(|table| {
            table.is_writable() && !table.is_foreign && writes::may_lock_rows(set.stored.owner(), table.oid)
        });
        Self { held: FxHashMap::default(), lockable: lockable.collect(), is_outrun: false }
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
    pub fn take(&mut self, grounder: &Grounder, rows: Vec<(RowId, Strength)>) {
        let placed = |(row, strength)| Some((self.place_of(grounder, row)?, strength));
        let mut wanted: Vec<(Place, Strength)> = rows.into_iter().filter_map(placed).collect();
        wanted.sort_unstable_by_key(|&(place, strength)| (place, std::cmp::Reverse(strength)));

        let mut versions = Versions::default();
        for (place, strength) in wanted {
            self.acquire(&mut versions, place, strength, |versions| Some(versions.lock(place, strength)));
        }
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
