//! From typed rules and live tables to the engine's ground rules.
//!
//! Grounding starts from the violations and follows each change that comes into reach, a batch of
//! rows at a time. Rows that no change can touch stay in their tables.

mod body;
mod changes;
mod cycles;
mod first;
mod groups;
mod head;
mod join;
mod latent;
mod lookup;
mod program;
mod resolve;
pub mod route;
mod rows;
mod seeds;
pub mod sql;

use aic_engine::Semantics;
use aic_language::Op;
use rustc_hash::{FxHashMap, FxHashSet};

pub use changes::{Cells, Change, ChangeId, Changes, is_unknown};
pub use groups::Group;
pub use head::{Head, Instance, Instances};
pub use join::Locks;
pub use program::{Ground, Source};
pub use rows::{Kind, RowId, Rows};

use crate::bind::{Origin, Set, within_rule};
use crate::budget::Budget;
use crate::error::Result;
use crate::pg::runtime::Runtime;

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

/// What has come into reach for one table, and is still to be followed.
#[derive(Default)]
struct News {
    /// Proposed rows, and versions of stored rows.
    appeared: Vec<RowId>,
    deleted: Vec<RowId>,
    updates: Vec<ChangeId>,
    /// Stored rows whose latent updates are wanted.
    asked: Vec<RowId>,
}

pub struct Grounder<'s> {
    pub set: &'s Set,
    pub budget: &'s Budget,
    pub rows: Rows<'s>,
    pub changes: Changes,
    pub locks: Option<Locks>,
    reach: Reach,
    pub instances: Instances,
    pub groups: Vec<Group>,
    news: FxHashMap<usize, News>,
    round: u32,
    circular: std::cell::OnceCell<FxHashMap<cycles::Node, usize>>,
    latent: Vec<latent::Latent<'s>>,
    asked: FxHashSet<RowId>,
    /// The instances whose rows have been asked for their latent updates.
    examined: Option<usize>,
    lookups: lookup::Lookups,
    pub runtime: Runtime,
}

impl<'s> Grounder<'s> {
    pub fn new(set: &'s Set, budget: &'s Budget, reach: Reach) -> Self {
        Self {
            set,
            budget,
            rows: Rows::new(&set.tables),
            changes: Changes::default(),
            locks: None,
            reach,
            instances: Instances::default(),
            groups: Vec::new(),
            news: FxHashMap::default(),
            round: 0,
            circular: Default::default(),
            latent: Vec::new(),
            asked: FxHashSet::default(),
            examined: None,
            lookups: Default::default(),
            runtime: Runtime::default(),
        }
    }

    /// Grounds all that is in reach of the violations.
    pub fn ground(set: &'s Set, budget: &'s Budget, reach: Reach) -> Result<Ground<'s>> {
        let mut grounder = Self::new(set, budget, reach);
        grounder.find_violations()?;
        grounder.finish()
    }

    /// The number of violations, until changes are followed.
    pub fn violation_count(&self) -> u64 {
        self.instances.len() as u64 + self.groups.iter().map(Group::violations).sum::<u64>()
    }

    fn is_circular(&self, node: cycles::Node) -> bool {
        self.circular.get_or_init(|| cycles::circular(self.set)).contains_key(&node)
    }

    fn follows_unoffered(&self, table: usize, op: Op) -> bool {
        self.set.tables[table].is_writable()
            && match self.reach {
                Reach::Heads => false,
                Reach::Circles | Reach::Founded => self.is_circular((table, op, 0)),
                Reach::Ends | Reach::Everything => true,
            }
    }

    /// Follows changes until no new one comes into reach.
    pub fn spread(&mut self) -> Result<()> {
        self.budget.enter("following changes");
        let (set, mut news) = (self.set, FxHashMap::default());
        let mut readers: Vec<Vec<(usize, usize)>> = vec![Vec::new(); set.tables.len()];
        for (index, rule) in set.rules.iter().enumerate() {
            // A unique key is symmetric, so one of its literals is enough to start from.
            let starts = if matches!(rule.origin, Origin::Unique { .. }) { 1 } else { rule.literals.len() };
            (0..starts).for_each(|literal| readers[rule.literals[literal].table].push((index, literal)));
        }
        loop {
            self.ask_latent()?;
            if self.news.is_empty() {
                return Ok(());
            }
            self.round += 1;
            self.budget.count(self.rows.len(), self.instances.len());
            std::mem::swap(&mut news, &mut self.news);
            for (table, news) in news.drain() {
                for &(rule, literal) in &readers[table] {
                    self.follow(rule, literal, &news)?;
                }
                self.follow_latent(table, &news.appeared, &news.asked)?;
            }
        }
    }

    /// Records the instances of one rule that have something new at one literal.
    fn follow(&mut self, index: usize, seed: usize, news: &News) -> Result<()> {
        let rule = &self.set.rules[index];
        let literal = &rule.literals[seed];
        let starts: [(Vec<RowId>, bool); 2] = if literal.negated {
            let relevant = news.updates.iter().filter(|&&update| self.changes.touches(update, &literal.relevant));
            let (on_delete, on_update) = match rule.origin {
                Origin::ForeignKey { on_delete, on_update } => (on_delete, on_update),
                _ => (false, false),
            };
            // Where a key has an action, another rule sees to its stored children.
            [
                (news.deleted.clone(), !on_delete),
                (relevant.map(|&update| self.changes[update].row).collect(), !on_update),
            ]
        } else {
            [(news.appeared.iter().copied().filter(|&row| self.fits(row, literal)).collect(), true), (Vec::new(), true)]
        };
        for (rows, with_stored) in starts.iter().filter(|start| !start.0.is_empty()) {
            within_rule(&rule.name, || {
                let bindings = self.join(index, seed, rows, *with_stored)?;
                self.record_all(index, &bindings)
            })?;
        }
        Ok(())
    }
}
