//! Groups around some stored rows, for a batch or a partial repair. All violations of their keys count.
//!
//! As at commit, a few instances stand for each key until changes are followed, and then its group is read.

use super::written::MANY_WRITTEN;
use crate::error::Result;
use crate::ground::frontier::Frontier;
use crate::ground::store::Store;
use crate::ids::{LiteralId, RowId, RuleId};

impl<'s> Frontier<'s> {
    /// Takes from `rows` those whose violations at a literal are found, or will be, by group.
    pub(in crate::ground) fn leave_to_groups(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        rows: &mut Vec<RowId>,
    ) -> Result<()> {
        if self.groups.has(id) {
            rows.clear();
        }
        if rows.is_empty() || self.groups.is_started {
            return Ok(());
        }

        // Even one row of a dependency brings its whole group into reach.
        let is_dependency = self.systems(store.set).iter().any(|system| system.has(id));
        self.groups.has_samples |= is_dependency;
        self.sample_keys(store, id, seed, rows, if is_dependency { 1 } else { MANY_WRITTEN })
    }
}
