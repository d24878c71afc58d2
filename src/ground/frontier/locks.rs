//! Collects the locks that make a check's reads safe against other commits. Taking them is up to `enforce`.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::error::Result;
use crate::ground::Store;
use crate::ids::{RowId, RuleId};
use crate::pg::lock::Side;
use crate::plan::Edge;

/// The join values that a check depends on, as locks.
#[derive(Default)]
pub struct Locks {
    pub wanted: FxHashMap<u64, Side>,
    /// No more are collected than one over this.
    pub most: usize,
    /// Whether to collect the first locks only, and read no table.
    pub dry: bool,
    /// Whether the check read whole tables.
    pub whole: bool,
}

impl Locks {
    /// Wants the values that some bindings have on an edge. With `alone`, it wants them from both sides.
    pub(super) fn want(
        &mut self,
        store: &Store,
        rule: RuleId,
        edge: &Edge,
        bindings: &[RowId],
        alone: bool,
    ) -> Result<()> {
        let side = if alone { Side::Both } else { edge.side };
        let name = FxBuildHasher.hash_one((store.set.name(), rule, edge.ends));

        for binding in bindings.chunks_exact(store.set.rules[rule].literals.len()) {
            store.budget.tick()?;
            if self.wanted.len() > self.most {
                break;
            }
            if let Some(hash) = store.runtime.hash_all(&edge.values, store.rows.reader(binding)) {
                let held = self.wanted.entry(FxBuildHasher.hash_one((name, hash))).or_insert(side);
                *held = held.with(side);
            }
        }
        Ok(())
    }
}
