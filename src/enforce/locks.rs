//! The locks that make two commits that could break a rule together take turns.
//!
//! Each check shares the lock of its set and locks the join values that it looked up. One that
//! would need too many takes the set's lock alone instead.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::journal;
use crate::bind::Set;
use crate::ground::Locks;
use crate::pg::lock::{self, Side};

pub struct Held {
    set: u64,
    /// How the set's lock is held.
    whole: Option<Side>,
    values: FxHashMap<u64, Side>,
}

/// The most value locks of one transaction.
pub fn most() -> usize {
    2 * lock::share_of_lock_table()
}

impl Held {
    pub fn new(set: &Set) -> Self {
        Self { set: FxBuildHasher.hash_one(("commit", set.name())), whole: None, values: FxHashMap::default() }
    }

    /// What collects the locks of the next pass, unless none are needed any more.
    pub fn collector(&self) -> Option<Locks> {
        (self.whole != Some(Side::Both)).then(|| Locks { most: most(), dry: self.whole.is_none(), ..Locks::default() })
    }

    pub fn take_whole(&mut self) {
        lock::value(self.set, Side::Both);
        self.whole = Some(Side::Both);
    }

    /// Takes the locks in a fixed order. True if any is new, so that what was read may be out of date.
    pub fn take(&mut self, wanted: Locks) -> bool {
        if self.whole == Some(Side::Both) {
            return false;
        }
        if wanted.whole || !journal::may_lock(wanted.wanted.keys().copied(), most()) {
            self.take_whole();
            return true;
        }
        let is_first = self.whole.replace(Side::Left).is_none();
        if is_first {
            lock::value(self.set, Side::Left);
        }
        let needed = |(key, side): (u64, Side)| match self.values.get(&key) {
            Some(&held) => (held.with(side) != held).then_some((key, Side::Both)),
            None => Some((key, side)),
        };
        let mut missing: Vec<(u64, Side)> = wanted.wanted.into_iter().filter_map(needed).collect();
        missing.sort_unstable_by_key(|lock| lock.0);
        missing.iter().for_each(|&(key, side)| lock::value(key, side));
        self.values.extend(missing.iter().copied());
        is_first || !missing.is_empty()
    }
}
