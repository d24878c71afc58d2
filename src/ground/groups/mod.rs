//! Self-joins on equal keys, grounded by group so that the cost follows the rows and not the pairs.
//!
//! Each way here gives the repairs that the rule's pairs would give. A rule, a key or a row that a
//! way does not fit is left to the frontier, pair by pair.
//!
//! - [`removal`]: the head takes a row out of its group, as in `a.id < b.id => DELETE b`.
//! - [`star`]: the same with a filter on one side, as in `a.id < b.id AND NOT b.locked => DELETE b`.
//! - [`system`]: the head copies a value, as in `a.city <> b.city => UPDATE b SET city = a.city`.
//! - [`crowd`]: many updates would give their rows one unique key.

mod around;
mod crowd;
mod limit;
mod removal;
mod sheet;
mod star;
mod system;
mod written;

use aic_language::Op;
use rustc_hash::FxHashMap;

pub use limit::name_largest_group;
pub use removal::Group;
pub use system::{Aim, Pair};

use super::frontier::Frontier;
use super::store::Store;
use super::{Instance, Reach};
use crate::error::Result;
use crate::ids::RuleId;
use crate::ir::shape::{self, FIRST};
use crate::ir::{Set, within_rule};
use crate::plan;
use crate::scan::groups::Scope;
use crowd::Crowd;
use star::Star;
use system::System;

/// All that is grounded by group.
#[derive(Default)]
pub struct Groups<'s> {
    pub aim: Aim,
    pub removals: Vec<Group>,
    pub systems: Vec<System<'s>>,
    pub crowds: Vec<Crowd>,
    stars: Vec<Star>,
    /// The instances that stand for another number of violations than one.
    weights: FxHashMap<u32, u64>,
    /// Whether all violations are known, or those of written rows were looked up by key.
    is_started: bool,
    /// Whether some instances only stand for the keys of many written rows.
    pub has_samples: bool,
}

impl Groups<'_> {
    /// Whether a rule belongs to a system, so that the frontier has nothing to do for it.
    pub fn has(&self, rule: RuleId) -> bool {
        self.systems.iter().any(|system| system.has(rule))
    }

    /// Whether they stand for no violation.
    pub fn is_empty(&self) -> bool {
        self.removals.is_empty() && self.examples().next().is_none()
    }

    /// How many violations an instance stands for, if it is one.
    pub fn weight(&self, instance: u32) -> u64 {
        self.weights.get(&instance).copied().unwrap_or(1)
    }

    /// How many violations they stand for, together with so many instances.
    pub fn violation_count(&self, instances: usize) -> u64 {
        let of_instances = (instances - self.weights.len()) as u64 + self.weights.values().sum::<u64>();
        let of_systems = self.systems.iter().flat_map(System::violations).map(|pair| pair.violations);
        of_instances + self.removals.iter().map(Group::violations).chain(of_systems).sum::<u64>()
    }

    /// One violation of each rule of a system that has any.
    pub fn examples(&self) -> impl Iterator<Item = Instance<'_>> {
        self.systems.iter().flat_map(System::violations).map(Pair::instance)
    }

    /// Whether the program lacks the updates that are not in the first repair.
    pub fn is_pruned(&self) -> bool {
        self.systems.iter().any(System::is_pruned)
    }

    /// Whether it is proved that none of the updates that the program lacks makes a cheaper repair.
    pub fn is_proved(&self) -> bool {
        self.systems.iter().all(System::is_proved)
    }
}

impl<'s> Frontier<'s> {
    /// The systems that this reach lets be grounded apart. A wider one also brings in what their heads do not offer.
    fn systems(&self, set: &'s Set) -> Vec<System<'s>> {
        let mut systems = shape::systems(set, |rule| plan::self_join(set, rule));
        systems.retain(|system| {
            let table = system[0].rule.literals[FIRST].table;
            // Leaders give the same repairs as the pairs, but other conflicts.
            let fits_aim = matches!(self.groups.aim, Aim::First | Aim::Few) || !system[0].has_leader();
            fits_aim
                && self.reach() <= Reach::Founded
                && [Op::Delete, Op::Insert].iter().all(|&op| !self.follows_unoffered(table, op))
        });
        systems.into_iter().map(|dependencies| System::new(set, dependencies)).collect()
    }

    /// Finds the violations of the systems. It comes before [`Self::find_by_group`].
    pub(super) fn find_systems(&mut self, store: &mut Store<'s>) -> Result<()> {
        self.groups.is_started = true;
        for mut system in self.systems(store.set) {
            if system.read_all(store, self.scanner())? {
                self.groups.systems.push(system);
            }
        }
        Ok(())
    }

    /// Finds the violations of a rule by group. False if it has to be done pair by pair.
    pub(super) fn find_by_group(&mut self, store: &mut Store<'s>, id: RuleId) -> Result<bool> {
        store.budget.work_on(id);
        Ok(self.groups.has(id) || self.find_removals(store, id, Scope::Disputed)? || self.find_stars(store, id)?)
    }

    /// Brings the groups up to date with the changes in reach. False if that adds nothing to follow.
    pub(super) fn settle_groups(&mut self, store: &mut Store<'s>) -> Result<bool> {
        let known = self.instances.len();
        self.loosen_removals(store)?;
        self.loosen_stars(store)?;
        self.loosen_crowds(store)?;

        let Self { groups: Groups { systems, aim, .. }, instances, .. } = self;
        let mut has_grown = instances.len() > known;
        for system in systems {
            has_grown |= within_rule(system.name(), || system.propose(store, aim, instances))?;
        }
        Ok(has_grown)
    }
}
