//! The bindings in reach, with their heads, in flat arrays.
//!
//! A binding has one [`RowId`] for each literal of its rule. Those that differ only in the versions
//! of their rows are merged into one instance by the encoder.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use crate::ids::{ChangeId, RowId, RuleId};
use crate::ir::Rule;

/// One action of an instance's head.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Head {
    Does(ChangeId),
    /// The action only says not to make this change.
    Keeps(ChangeId),
}

/// A rule with a row for each literal.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub rule: RuleId,
    pub binding: &'a [RowId],
    pub head: &'a [Head],
}

#[derive(Clone, Copy)]
struct Entry {
    rule: RuleId,
    binding_end: usize,
    head_end: usize,
}

/// All instances, in the order in which they were found.
#[derive(Default)]
pub struct Instances {
    entries: Vec<Entry>,
    bindings: Vec<RowId>,
    heads: Vec<Head>,
    /// The hash and the number of each that may be found again.
    seen: HashTable<(u64, u32)>,
}

impl Instances {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The instance with this number.
    pub fn get(&self, number: usize) -> Instance<'_> {
        let before = number.checked_sub(1).map(|before| self.entries[before]);
        let entry = self.entries[number];
        Instance {
            rule: entry.rule,
            binding: &self.bindings[before.map_or(0, |before| before.binding_end)..entry.binding_end],
            head: &self.heads[before.map_or(0, |before| before.head_end)..entry.head_end],
        }
    }

    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = Instance<'_>> {
        (0..self.len()).map(|number| self.get(number))
    }

    pub(super) fn add(&mut self, rule: RuleId, binding: &[RowId], head: &[Head]) {
        self.bindings.extend(binding);
        self.heads.extend(head);
        self.entries.push(Entry { rule, binding_end: self.bindings.len(), head_end: self.heads.len() });
    }

    /// Whether an instance with the same rows and results was remembered.
    pub(super) fn knows(&self, id: RuleId, rule: &Rule, binding: &[RowId]) -> bool {
        let hash = hash(id, rule, binding);
        let is_same = |known: Instance| known.rule == id && rule.valued().all(|own| known.binding[own] == binding[own]);
        self.seen.find(hash, |entry| entry.0 == hash && is_same(self.get(entry.1 as usize))).is_some()
    }

    /// Remembers the last instance, for [`Self::knows`].
    pub(super) fn remember_last(&mut self, rule: &Rule) {
        let number = self.len() - 1;
        let last = self.get(number);
        let hash = hash(last.rule, rule, last.binding);
        self.seen.insert_unique(hash, (hash, number as u32), |entry| entry.0);
    }
}

fn hash(id: RuleId, rule: &Rule, binding: &[RowId]) -> u64 {
    rule.valued().fold(id.index() as u64, |hash, literal| FxBuildHasher.hash_one((hash, binding[literal])))
}
