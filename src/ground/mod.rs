//! From typed rules and live tables to the engine's ground rules. `docs/grounding.md` follows one rule.
//!
//! Grounding starts from the violations and follows each change that comes into reach, a batch of
//! rows at a time. Rows that no change can touch stay in their tables. It has three parts:
//!
//! - the [`Store`] holds the rows and changes in reach;
//! - the frontier finds the instances that they lead to, and with them further changes;
//! - the encoder writes those instances as the engine's rules.

pub mod describe;
mod encode;
mod frontier;
mod groups;
mod store;

use std::ops::{Deref, DerefMut};

use aic_engine::Semantics;

pub use crate::ids::{ChangeId, RowId};
pub use encode::{Ground, Source};
pub use frontier::{Head, Instance, Instances, Locks};
pub use groups::{Aim, Group, Groups, name_largest_group};
pub use store::{Cells, Kind, Obstacle, Store, is_unknown};

use crate::budget::Budget;
use crate::error::Result;
use crate::ir::Set;
use crate::pg::Value;
use frontier::Frontier;

/// Which changes are followed. Each is wide enough for the semantics of those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// What heads offer.
    Heads,
    /// Also the deletions and insertions that may be offered in a circle of support.
    Circles,
    /// Also such updates.
    Founded,
    /// Whatever ends a violation.
    Ends,
    /// Every row of the rules' tables.
    Everything,
}

impl Reach {
    /// The least that a semantics needs.
    pub fn of(semantics: Semantics) -> Self {
        match semantics {
            Semantics::Normalized => Self::Heads,
            Semantics::Justified => Self::Circles,
            Semantics::Founded => Self::Founded,
            Semantics::Minimal => Self::Ends,
            _ => Self::Everything,
        }
    }
}

/// A grounding in progress. It points to its [`Store`], to which callers may add changes of their own.
pub struct Grounder<'s> {
    store: Store<'s>,
    frontier: Frontier<'s>,
}

impl<'s> Deref for Grounder<'s> {
    type Target = Store<'s>;

    fn deref(&self) -> &Store<'s> {
        &self.store
    }
}

impl DerefMut for Grounder<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.store
    }
}

impl<'s> Grounder<'s> {
    /// A grounding with nothing in reach. The caller acts as the set's owner.
    pub fn new(set: &'s Set, budget: &'s Budget, reach: Reach) -> Self {
        Self { store: Store::new(set, budget), frontier: Frontier::new(set, budget, reach) }
    }

    /// Grounds all that is in reach of the violations.
    pub fn ground(set: &'s Set, budget: &'s Budget, reach: Reach) -> Result<Ground<'s>> {
        let mut grounder = Self::new(set, budget, reach);
        grounder.find_violations()?;
        grounder.finish()
    }

    /// Says which repairs the program must hold, before changes are followed.
    pub fn aim_at(&mut self, aim: Aim) {
        self.frontier.groups.aim = aim;
    }

    /// Makes the program fit to judge a document with this change, whether or not a rule calls for it.
    pub fn consider(&mut self, change: ChangeId) {
        self.frontier.considered.insert(change);
    }

    /// Starts from all violations.
    pub fn find_violations(&mut self) -> Result<()> {
        self.frontier.start(&mut self.store)
    }

    /// Starts from all violations of one rule.
    pub fn find_violations_of_rule(&mut self, id: crate::ids::RuleId) -> Result<()> {
        let rule = &self.store.set.rules[id];
        crate::ir::within_rule(&rule.name, || self.frontier.recheck(&mut self.store, id, &[]))
    }

    /// Starts from the violations that these stored rows take part in.
    pub fn find_violations_around(&mut self, rows: &[RowId]) -> Result<()> {
        self.frontier.start_around(&mut self.store, rows)
    }

    /// Starts from the violations that rows have started by coming to a table or, if `lost`, by leaving it.
    ///
    /// `values` has for each row its kept columns, and then which of them a statement has changed.
    pub fn find_violations_of(&mut self, table: usize, lost: bool, values: &[Value]) -> Result<()> {
        self.frontier.start_from_written(&mut self.store, table, lost, values)
    }

    /// Starts from the violations that another grounder has found under the same snapshot.
    pub fn adopt_violations(&mut self, other: &Grounder) -> Result<()> {
        self.frontier.groups.has_samples |= other.frontier.groups.has_samples;
        self.frontier.adopt(&mut self.store, &other.frontier.instances, &other.store)
    }

    /// For each key, the stored rows that have it, in the order of their places.
    /// Without a primary key the values must be identical, and not just equal.
    pub fn resolve(&mut self, table: usize, keys: &[Vec<Value>]) -> Result<Vec<Vec<RowId>>> {
        self.store.resolve(self.frontier.scanner(), table, keys)
    }

    /// Where the locks of what is read from now on are collected, if anywhere.
    pub fn locks(&mut self) -> &mut Option<Locks> {
        self.frontier.locks()
    }

    /// The instances so far.
    pub fn instances(&self) -> &Instances {
        &self.frontier.instances
    }

    /// The violations that were found by group.
    pub fn groups(&self) -> &Groups<'s> {
        &self.frontier.groups
    }

    /// The number of violations, until changes are followed.
    pub fn violation_count(&self) -> u64 {
        self.groups().violation_count(self.instances().len())
    }

    /// Follows changes until no new one comes into reach.
    pub fn spread(&mut self) -> Result<()> {
        self.frontier.spread(&mut self.store)
    }

    /// Follows all that is in reach, and writes the program.
    pub fn finish(mut self) -> Result<Ground<'s>> {
        self.spread()?;
        self.frontier.stop_reading(&self.store);
        encode::encode(self)
    }
}
