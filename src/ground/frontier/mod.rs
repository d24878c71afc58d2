//! Finds the instances in reach, round after round.
//!
//! Each round joins only what the last one has added, so every binding is met when its last row
//! comes into reach. Recording a binding offers its head, which adds the next round's changes.

mod bounds;
mod compound;
mod contexts;
mod first;
mod heads;
mod instances;
mod join;
mod latent;
mod lineage;
mod locks;
mod members;
mod ranking;
mod tally;
mod written;

use std::cell::OnceCell;

use aic_language::Op;
use rustc_hash::FxHashSet;

pub use bounds::Bounds;
pub use compound::{Compounds, Need};
pub use contexts::{Contexts, Mode};
pub use instances::{Head, Instance, Instances};
pub use locks::Locks;
pub use tally::Threshold;

use super::groups::Groups;
use super::store::News;
use super::{Reach, Store, encode};
use crate::budget::Budget;
use crate::error::Result;
use crate::ids::{ChangeId, LiteralId, RowId, RuleId};
use crate::ir::{Literal, Origin, Rule, Set, cycles, within_rule};
use crate::scan::Scanner;
use join::{Joiner, Partners};
use latent::Latent;
use lineage::Lineage;

/// The instances so far, and the means to find more.
pub struct Frontier<'s> {
    set: &'s Set,
    reach: Reach,
    pub instances: Instances,
    pub groups: Groups<'s>,
    joiner: Joiner<'s>,
    latent: Latent<'s>,
    lineage: Lineage,
    pub compounds: Compounds,
    /// The changes of a given document. They are to be judged, so none is ruled out beforehand.
    pub considered: FxHashSet<ChangeId>,
    circular: OnceCell<FxHashSet<cycles::Node>>,
}

impl<'s> Frontier<'s> {
    /// A frontier that has no instance yet.
    pub fn new(set: &'s Set, budget: &'s Budget, reach: Reach) -> Self {
        // With one action a head, justified repairs are normalized ones. No query follows what no head offers.
        let reach = match reach {
            Reach::Circles if set.rules.iter().all(|rule| rule.actions.len() <= 1) => Reach::Heads,
            Reach::Ends | Reach::Everything if set.needs_heads().is_some() => Reach::Founded,
            reach => reach,
        };

        Self {
            set,
            reach,
            instances: Instances::default(),
            groups: Groups::default(),
            joiner: Joiner::new(set, budget),
            latent: Latent::default(),
            lineage: Lineage::default(),
            compounds: Compounds::default(),
            considered: FxHashSet::default(),
            circular: OnceCell::new(),
        }
    }

    /// Which changes it follows.
    pub fn reach(&self) -> Reach {
        self.reach
    }

    /// What reads the stored rows.
    pub fn scanner(&mut self) -> &mut Scanner<'s> {
        &mut self.joiner.scanner
    }

    /// What is known of the followed queries.
    pub fn contexts(&self) -> &Contexts {
        &self.joiner.contexts
    }

    /// Where locks are collected, if anywhere.
    pub fn locks(&mut self) -> &mut Option<Locks> {
        &mut self.joiner.locks
    }

    /// Closes the tables that are open, which would block some commands.
    pub fn stop_reading(&mut self, store: &Store<'s>) {
        self.joiner.scanner = Scanner::new(self.set, store.budget);
        self.report(store);
    }

    fn report(&self, store: &Store) {
        store.budget.count(store.rows.stored_count(), self.instances.len());
    }

    /// Whether changes of a kind may support each other in a circle that matters to this reach.
    pub fn is_circular(&self, node: cycles::Node) -> bool {
        self.reach > Reach::Heads && self.circular.get_or_init(|| cycles::circular(self.set)).contains(&node)
    }

    /// Whether deletions or insertions in a table are followed even where no head offers them.
    pub fn follows_unoffered(&self, table: usize, op: Op) -> bool {
        let follows = match self.reach {
            Reach::Heads => false,
            Reach::Circles | Reach::Founded => self.is_circular((table, op, 0)),
            Reach::Ends | Reach::Everything => true,
        };
        follows && self.set.tables[table].is_writable()
    }

    /// Follows changes until no new one comes into reach.
    pub fn spread(&mut self, store: &mut Store<'s>) -> Result<()> {
        store.budget.enter("following changes");
        self.set.rules.iter().try_for_each(Rule::require_followable)?;
        self.start_groups(store)?;
        let mut readers = readers(self.set);
        readers.iter_mut().for_each(|own| own.retain(|&(rule, _)| !self.groups.has(rule)));

        // Each of the later steps wants all that the earlier ones can find.
        loop {
            self.follow_news(store, &readers)?;
            let goes_on =
                self.follow_compounds(store)? || self.try_large_groups(store)? || self.release_parked(store)?;
            if !goes_on {
                return Ok(());
            }
        }
    }

    /// Evaluates the queries over large groups for the changes that the program so far leaves open. True if any is new.
    fn try_large_groups(&mut self, store: &mut Store<'s>) -> Result<bool> {
        let large = self.joiner.contexts.large(store);
        if large.is_empty() {
            return Ok(false);
        }

        let tried = self.joiner.contexts.cases();
        let bounds = Bounds::of(store, self, &encode::program(store, self)?)?;
        self.joiner.contexts.bounds = Some(bounds);
        store.take_news();
        for ((id, watch), rows) in large {
            within_rule(&self.set.rules[id].name, || self.join_and_record(store, id, watch, &rows, Partners::All))?;
        }
        self.joiner.contexts.bounds = None;
        Ok(self.joiner.contexts.cases() > tried)
    }

    fn follow_news(&mut self, store: &mut Store<'s>, readers: &[Vec<(RuleId, LiteralId)>]) -> Result<()> {
        loop {
            self.ask_latent(store)?;
            let round = store.take_news();
            if round.is_empty() && !self.settle_groups(store)? {
                return Ok(());
            }

            self.report(store);
            for (table, news) in round {
                for &(rule, literal) in &readers[table] {
                    within_rule(&self.set.rules[rule].name, || self.follow(store, rule, literal, &news))?;
                }
                self.follow_latent(store, table, &news)?;
            }
        }
    }

    /// Records the instances of one rule that have something new at one literal.
    fn follow(&mut self, store: &mut Store<'s>, id: RuleId, seed: LiteralId, news: &News) -> Result<()> {
        let rule = &self.set.rules[id];
        let literal = &rule.literals[seed];
        if literal.watch().is_some() {
            return self.join_and_record(store, id, seed, &changed_rows(store, literal, news), Partners::All);
        }
        if !literal.is_negated() {
            let mut rows: Vec<RowId> = news.appeared.iter().copied().filter(|&row| store.fits(row, literal)).collect();
            let crowded = self.take_crowds(store, id, seed, &mut rows)?;
            self.join_and_record(store, id, seed, &crowded, Partners::Stored)?;
            return self.join_and_record(store, id, seed, &rows, Partners::All);
        }

        // Where a key has an action, another rule sees to its stored children.
        let partners = |has_action: bool| if has_action { Partners::Unstored } else { Partners::All };
        let (on_delete, on_update) = match rule.origin {
            Origin::ForeignKey { on_delete, on_update } => (on_delete, on_update),
            _ => (false, false),
        };
        let relevant = news.updates.iter().filter(|&&update| store.changes.touches(update, &literal.relevant));
        let updated: Vec<RowId> = relevant.map(|&update| store.changes[update].row).collect();
        self.join_and_record(store, id, seed, &news.deleted, partners(on_delete))?;
        self.join_and_record(store, id, seed, &updated, partners(on_update))
    }

    fn join_and_record(
        &mut self,
        store: &mut Store<'s>,
        id: RuleId,
        seed: LiteralId,
        rows: &[RowId],
        partners: Partners,
    ) -> Result<()> {
        if !rows.is_empty() {
            store.budget.work_on(id);
        }
        let bindings = self.joiner.join(store, id, seed, rows, partners)?;
        self.record_new(store, id, &bindings)
    }

    /// Notes the locks for joining some rows of a self-join, if any are collected. False if no table is to be read.
    pub(super) fn lock_partners(&mut self, store: &Store, id: RuleId, seed: LiteralId, rows: &[RowId]) -> Result<bool> {
        let edge = &crate::plan::route(self.set, &self.set.rules[id], seed).steps[0].edges[0];
        if let Some(locks) = self.locks() {
            locks.want(store, id, edge, &Vec::from_iter(rows.iter().flat_map(|&row| [row, row])), false)?;
        }
        Ok(!self.joiner.is_dry())
    }
}

/// The new rows, and each state of the stored rows that have a new change, as a literal sees them.
fn changed_rows(store: &Store, literal: &Literal, news: &News) -> Vec<RowId> {
    let updates = news.updates.iter().filter(|&&update| store.changes.touches(update, &literal.relevant));
    let stored = news.deleted.iter().copied().chain(updates.map(|&update| store.changes[update].row));
    let states = stored.flat_map(|row| [row].into_iter().chain(store.rows.versions(row).iter().copied()));

    let proposed = news.appeared.iter().copied().filter(|&row| store.rows.place(row).is_none());
    states.chain(proposed).filter(|&row| store.fits(row, literal)).collect()
}

/// For each table, the literals that a change of it is followed from.
fn readers(set: &Set) -> Vec<Vec<(RuleId, LiteralId)>> {
    let mut readers = vec![Vec::new(); set.tables.len()];
    for (id, rule) in set.all_rules() {
        // A unique key is symmetric, so one of its literals is enough to start from.
        let starts = match rule.origin {
            Origin::Unique { .. } => 1,
            Origin::Compound(..) => 0,
            _ => rule.literals.len(),
        };
        let can_change =
            |&literal: &LiteralId| !rule.literals[literal].is_fixed && rule.literals[literal].query().is_none();
        for literal in rule.ids().take(starts).filter(can_change) {
            readers[rule.literals[literal].table].push((id, literal));
        }
    }
    readers
}
