//! Which updates the value of an update follows from.
//!
//! A cell changes once at most. So a value that could only follow from another proposed value of its
//! own cell is in no repair, and proposing it would never end where the data has a loop.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::ground::store::Store;
use crate::ids::{ChangeId, RowId, RuleId};
use crate::ir::Action;

/// The most ways to one value that are kept.
const MOST_WAYS: usize = 8;

type Sources = SmallVec<[ChangeId; 2]>;

/// The ways to each update, and the bindings that wait for another way.
#[derive(Default)]
pub struct Lineage {
    /// An update that follows from the stored rows alone has no entry.
    ways: FxHashMap<ChangeId, Vec<Sources>>,
    /// The number of changes when the last one was noted. A lower one was noted before.
    noted: usize,
    parked: BTreeSet<(RuleId, Vec<RowId>)>,
}

/// The updates whose values an action reads.
fn sources(store: &Store, action: &Action, binding: &[RowId]) -> Sources {
    let mut sources = Sources::new();
    for slot in action.values.iter().flat_map(|assigned| assigned.value.slots()) {
        let row = binding[slot.literal];
        let is_read = |&&change: &&ChangeId| match store.rows.outcome(row) {
            Some(_) => store.changes[change].op == aic_language::Op::Update,
            None => store.changes.touches(change, &store.rows.table(row).with_sources([slot.column])),
        };
        sources.extend(store.rows.assumed(row).iter().filter(is_read).copied());
    }
    sources.sort_unstable();
    sources.dedup();
    sources
}

impl Lineage {
    /// Notes that a binding leads to an update.
    pub fn note(&mut self, store: &Store, update: ChangeId, action: &Action, binding: &[RowId]) {
        let is_new = update.index() >= self.noted;
        self.noted = self.noted.max(update.index() + 1);
        if !is_new && !self.ways.contains_key(&update) {
            return;
        }

        let sources = sources(store, action, binding);
        if sources.is_empty() {
            self.ways.remove(&update);
            return;
        }
        let ways = self.ways.entry(update).or_default();
        if ways.len() < MOST_WAYS && !ways.contains(&sources) {
            ways.push(sources);
        }
    }

    /// Whether the value that an action gives for a binding can only follow from an update of a cell that it sets.
    pub fn is_circular(&self, store: &Store, action: &Action, binding: &[RowId]) -> bool {
        let row = store.rows.base(binding[action.literal]);
        if action.op != aic_language::Op::Update || store.changes.updates_of(row).is_empty() {
            return false;
        }

        let columns: Vec<usize> = action.values.iter().map(|assigned| assigned.column).collect();
        let is_rival = |change: ChangeId| store.changes[change].row == row && store.changes.touches(change, &columns);
        let sources = sources(store, action, binding);
        let can_be_offered = !store.rows.updates(binding[action.literal]).iter().any(|&update| is_rival(update));
        can_be_offered && !self.follow_without(&sources, is_rival)
    }

    /// Whether some updates all follow from the stored rows without one for which `is_rival` holds.
    fn follow_without(&self, wanted: &[ChangeId], is_rival: impl Fn(ChangeId) -> bool) -> bool {
        let mut ancestors: BTreeSet<ChangeId> = wanted.iter().copied().collect();
        let mut pending = wanted.to_vec();
        while let Some(update) = pending.pop() {
            let sources = self.ways.get(&update).into_iter().flatten().flatten();
            pending.extend(sources.filter(|&&source| ancestors.insert(source)));
        }

        // The first way to an update leads to earlier ones, so one pass mostly does.
        let mut derived = FxHashSet::default();
        loop {
            let known = derived.len();
            for &update in ancestors.iter().filter(|&&update| !is_rival(update)) {
                let is_open = |way: &Sources| way.iter().all(|source| derived.contains(source));
                if self.ways.get(&update).is_none_or(|ways| ways.iter().any(is_open)) {
                    derived.insert(update);
                }
            }
            let follows = wanted.iter().all(|update| derived.contains(update));
            if follows || derived.len() == known {
                return follows;
            }
        }
    }

    /// Keeps a binding until no other way to its values can turn up.
    pub fn park(&mut self, rule: RuleId, binding: &[RowId]) {
        self.parked.insert((rule, binding.to_vec()));
    }

    /// Takes the parked bindings.
    pub fn take_parked(&mut self) -> BTreeSet<(RuleId, Vec<RowId>)> {
        std::mem::take(&mut self.parked)
    }
}
