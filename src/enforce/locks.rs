//! The locks that make two commits that could break a rule together take turns.
//!
//! Each check shares the lock of its set and locks the join values that it looked up. One that
//! would need too many takes the set's lock alone instead.
//!
//! A check never waits while it holds locks out of order: it lets go of its own first, which is safe
//! since it then starts over. So checks alone cannot deadlock.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::journal;
use crate::ground::Locks;
use crate::ir::Set;
use crate::pg::lock::{self, Attempt, Side};

/// How many times [`most`] a transaction may take while an earlier check of its own keeps it from the set's lock.
const WHILE_KEPT_OUT: usize = 8;

/// The locks of one check.
pub struct Held {
    set: u64,
    /// How the set's lock is held.
    whole: Option<Side>,
    values: BTreeMap<u64, Side>,
    most: usize,
}

/// The most value locks of one transaction.
pub fn most() -> usize {
    2 * lock::share_of_lock_table()
}

impl Held {
    /// No locks yet.
    pub fn new(set: &Set) -> Self {
        let key = FxBuildHasher.hash_one(("commit", set.name()));
        Self { set: key, whole: None, values: BTreeMap::new(), most: most() }
    }

    /// What collects the locks of the next pass, unless none are needed any more.
    pub fn collector(&self) -> Option<Locks> {
        let is_needed = self.whole != Some(Side::Both);
        is_needed.then(|| Locks { most: self.most, dry: self.whole.is_none(), ..Locks::default() })
    }

    /// Takes the set's lock alone.
    pub fn take_whole(&mut self) {
        self.release();
        lock::value(self.set, Side::Both);
        self.whole = Some(Side::Both);
    }

    /// Takes the wanted locks. True if any is new, so that what was read may be out of date.
    pub fn take(&mut self, wanted: Locks) -> bool {
        if self.whole == Some(Side::Both) {
            return false;
        }
        if wanted.whole {
            self.take_whole();
            return true;
        }
        if !journal::may_lock(wanted.wanted.keys().copied(), self.most) {
            self.escalate();
            return true;
        }

        let mut missing = BTreeMap::new();
        for (key, side) in wanted.wanted {
            let held = self.values.get(&key).copied();
            let needed = held.map_or(side, |held| held.with(side));
            missing.extend((held != Some(needed)).then_some((key, needed)));
        }
        if self.whole.is_some() && missing.is_empty() {
            return false;
        }

        if self.whole.is_none() || !self.try_values(&missing) {
            let mut all = self.values.clone();
            all.extend(missing);
            self.release();
            self.wait_for(all);
        }
        true
    }

    /// Gives up on value locks, unless waiting for the set's could deadlock.
    fn escalate(&mut self) {
        self.release();
        if lock::try_value(self.set, Side::Both) != Attempt::Busy {
            self.whole = Some(Side::Both);
            return;
        }

        // An earlier check's share must be kept, and another transaction may be waiting for it likewise.
        let share = lock::try_value(self.set, Side::Left);
        self.whole = (share != Attempt::Busy).then_some(Side::Left);
        if share == Attempt::HeldBefore && self.most == most() {
            self.most *= WHILE_KEPT_OUT;
        } else {
            self.take_whole();
        }
    }

    /// Takes further locks for as long as none needs waiting for. False if one does.
    fn try_values(&mut self, locks: &BTreeMap<u64, Side>) -> bool {
        for (&key, &side) in locks {
            if lock::try_value(key, side) == Attempt::Busy {
                return false;
            }
            if let Some(weaker) = self.values.insert(key, side) {
                lock::release_value(key, weaker);
            }
        }
        true
    }

    fn wait_for(&mut self, values: BTreeMap<u64, Side>) {
        lock::value(self.set, Side::Left);
        self.whole = Some(Side::Left);
        values.iter().for_each(|(&key, &side)| lock::value(key, side));
        self.values = values;
    }

    fn release(&mut self) {
        let whole = self.whole.take().map(|side| (self.set, side));
        for (key, side) in std::mem::take(&mut self.values).into_iter().chain(whole) {
            lock::release_value(key, side);
        }
    }
}
