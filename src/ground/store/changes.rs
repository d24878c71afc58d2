//! The changes in reach, which become the engine's atoms.

use std::ops::Index;

use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::ids::{ChangeId, RowId, RuleId};
use crate::pg::Value;

/// New values, by ascending column.
pub type Cells = Vec<(usize, Value)>;

/// The rule, and the place in its head, that offers a change.
pub type Rank = (RuleId, u32);

/// The deletion of a stored row, one update of it, or the insertion of a proposed row.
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

/// All changes, in the order in which they came into reach.
#[derive(Default)]
pub struct Changes {
    all: Vec<Change>,
    /// Insertions and updates by the hash of their values.
    by_value: FxHashMap<u64, SmallVec<[ChangeId; 2]>>,
    updates: FxHashMap<RowId, RowUpdates>,
    /// The tables that have a stored row with a change in reach.
    touched: FxHashSet<usize>,
}

#[derive(Default)]
struct RowUpdates {
    all: SmallVec<[ChangeId; 4]>,
    /// The last round that gave the row an update.
    round: u32,
    /// How many rounds did.
    rounds: u32,
}

impl Index<ChangeId> for Changes {
    type Output = Change;

    fn index(&self, change: ChangeId) -> &Change {
        &self.all[change]
    }
}

impl Changes {
    /// Every change.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = ChangeId> + use<> {
        (0..self.all.len()).map(ChangeId::new)
    }

    /// The updates of a stored row, ascending.
    pub fn updates_of(&self, row: RowId) -> &[ChangeId] {
        self.updates.get(&row).map_or(&[], |updates| &updates.all)
    }

    /// The stored rows that have an update.
    pub fn updated_rows(&self) -> impl Iterator<Item = RowId> {
        self.updates.keys().copied()
    }

    /// Whether some stored row of a table may be deleted or updated.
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

    /// Notes an offer. Of values that are equal but differ, the same ones win in any order of offers.
    pub fn offer(&mut self, change: ChangeId, rank: Rank, cells: Cells) {
        let change = &mut self.all[change];
        change.shared |= change.rank.is_some_and(|first| first.0 != rank.0);
        if change.rank.is_none_or(|first| (rank, &cells[..]) < (first, &change.cells[..])) {
            change.rank = Some(rank);
            change.cells = cells.into();
        }
    }

    pub(super) fn add(&mut self, op: Op, row: RowId, cells: Cells) -> ChangeId {
        self.all.push(Change { op, row, rank: None, shared: false, followed: op != Op::Delete, cells: cells.into() });
        ChangeId::new(self.all.len() - 1)
    }

    /// Marks the deletion of a row of `table` as followed. False if it was already.
    pub(super) fn follow(&mut self, deletion: ChangeId, table: usize) -> bool {
        self.touched.insert(table);
        !std::mem::replace(&mut self.all[deletion].followed, true)
    }

    /// Files an update with its row, and returns in how many rounds that row has got one.
    pub(super) fn file_update(&mut self, update: ChangeId, table: usize, round: u32) -> u32 {
        self.touched.insert(table);
        let updates = self.updates.entry(self.all[update].row).or_default();
        updates.all.push(update);
        updates.rounds += u32::from(std::mem::replace(&mut updates.round, round) != round);
        updates.rounds
    }

    pub(super) fn file_under(&mut self, hash: u64, change: ChangeId) {
        self.by_value.entry(hash).or_default().push(change);
    }

    /// The first change under this hash for which `is_it` holds.
    pub(super) fn find(&self, hash: u64, is_it: impl Fn(&Change) -> bool) -> Option<ChangeId> {
        self.by_value.get(&hash)?.iter().copied().find(|&change| is_it(&self[change]))
    }
}
