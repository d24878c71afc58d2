//! The rows and changes in reach.
//!
//! Each row and each change is here once: a stored row by its place, a proposal by its values under
//! their types' own equality. Whatever is added is also put into the news, for the frontier to follow.

mod changes;
mod proposals;
mod resolve;
mod rows;
mod unstored;
mod values;

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

pub use changes::{Cells, Change, Changes};
pub use rows::{Kind, Outcome, Rows, Updates};
pub use unstored::Unstored;
pub use values::{Obstacle, is_unknown};

use crate::budget::Budget;
use crate::ids::{ChangeId, RowId};
use crate::ir::{Literal, Set};
use crate::pg::Value;
use crate::pg::runtime::Runtime;

/// What has come into reach for one table, and is still to be followed.
#[derive(Default)]
pub struct News {
    /// Proposed rows, and versions of stored rows.
    pub appeared: Vec<RowId>,
    pub deleted: Vec<RowId>,
    pub updates: Vec<ChangeId>,
    /// Stored rows whose latent updates are wanted.
    pub asked: Vec<RowId>,
}

/// All that a grounding holds of the data.
pub struct Store<'s> {
    pub set: &'s Set,
    pub budget: &'s Budget,
    pub rows: Rows<'s>,
    pub changes: Changes,
    pub runtime: Runtime,
    /// By table.
    news: FxHashMap<usize, News>,
    /// How often the news were taken.
    round: u32,
}

impl<'s> Store<'s> {
    pub(super) fn new(set: &'s Set, budget: &'s Budget) -> Self {
        Self {
            set,
            budget,
            rows: Rows::new(&set.tables),
            changes: Changes::default(),
            runtime: Runtime::default(),
            news: FxHashMap::default(),
            round: 0,
        }
    }

    /// The news of a table, to add to.
    pub(super) fn news(&mut self, table: usize) -> &mut News {
        self.news.entry(table).or_default()
    }

    /// The number of the round at hand.
    pub(super) fn round(&self) -> u32 {
        self.round
    }

    /// Starts a round with the news so far, by table.
    pub(super) fn take_news(&mut self) -> FxHashMap<usize, News> {
        self.round += 1;
        std::mem::take(&mut self.news)
    }

    /// The order of two rows of one table by its key.
    pub(super) fn compare_keys(&self, a: RowId, b: RowId) -> Ordering {
        let table = self.rows.table(a);
        let by_column =
            |&own: &usize| table.columns[own].compare(&self.runtime, self.rows.value(a, own), self.rows.value(b, own));
        table.key.iter().map(by_column).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Whether a literal takes this row, and tells it from the other versions of the same stored row.
    pub(super) fn fits(&self, row: RowId, literal: &Literal) -> bool {
        let is_rewritten =
            |&column: &usize| self.rows.value(row, column) != self.rows.value(self.rows.base(row), column);
        self.rows.updates(row).iter().all(|&update| self.changes.touches(update, &literal.relevant))
            && (literal.rewritten.is_empty() || literal.rewritten.iter().any(is_rewritten))
    }

    /// The row for a result of the query at a literal, of which `outputs` are the columns that its rule reads.
    pub(super) fn add_result(
        &mut self,
        literal: &Literal,
        outputs: &mut [Value],
        assumed: Option<&[ChangeId]>,
    ) -> RowId {
        let mut values = vec![Value::Null; literal.query().map_or(0, |query| query.columns.len())];
        for (&column, output) in literal.relevant.iter().zip(outputs) {
            values[column] = std::mem::take(output);
        }

        let outcome = Outcome { values: values.into(), assumed: assumed.map(Box::from) };
        self.rows.add_outcome(outcome, std::ptr::from_ref(literal).addr() as u64)
    }

    /// Whether a change in reach may take a stored row out of a negated literal's matches.
    pub(super) fn may_vanish(&self, row: RowId, literal: &Literal) -> bool {
        let is_deleted = self.rows.change(row).is_some_and(|change| self.changes[change].followed);
        let is_updated =
            || self.changes.updates_of(row).iter().any(|&update| self.changes.touches(update, &literal.relevant));
        !literal.is_fixed && (is_deleted || is_updated())
    }
}
